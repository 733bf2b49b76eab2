"""The filter and smoother of any one-dimensional model, by quadrature on a grid that is refined to convergence."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pis.contract.asking import offers, periods_of
from pis.contract.protocols import AdditiveNoise, GaussianStart, InitialDensity, TransitionDensity
from pis.contract.steps import at
from pis.core.linalg import log_normal
from pis.core.summaries import describe, wrap
from pis.core.types import Array, Estimate, Rng
from pis.machine.jit import kernel
from pis.machine.vector_math import exp

_FIRST_NODES, _MOST_NODES = 65, 8200
_TOLERANCE = 1e-5  # between successive grids: in posterior standard deviations, and in log-evidence a step
_EDGE_MASS = 1e-10
_MOST_WORK = 3e11  # steps times nodes squared, on one grid
_MOST_STORED = 2e8  # numbers that smoothing may keep


class _Unresolved(Exception):
    """The grid is too narrow (at the edge `side`) or too coarse (side 0)."""

    def __init__(self, side: int) -> None:
        self.side = side


@kernel
def _gaussian_rows(means: Array, variance: float, nodes: Array, out: Array) -> Array:
    scale = (nodes[1] - nodes[0]) / math.sqrt(2 * math.pi * variance)
    rate = -0.5 / variance
    for i in range(means.size):
        row, mean = out[i], means[i]
        for j in range(nodes.size):
            row[j] = scale * exp(max(rate * (nodes[j] - mean) ** 2, -600.0))  # subnormal numbers are slow
    return out


def _transitions(model: TransitionDensity, nodes: Array) -> Callable[[int, slice], Array]:
    """(t, sources) -> the probability of moving from each of those nodes to each node."""
    spacing = nodes[1] - nodes[0]

    def build(t: int, sources: slice) -> Array:
        old = nodes[sources]
        log_density = model.log_transition(
            np.tile(nodes, len(old))[:, None], np.repeat(old, len(nodes))[:, None], t
        )
        return np.exp(np.maximum(log_density, -600.0)).reshape(len(old), -1) * spacing

    def build_additive(model: AdditiveNoise, t: int, sources: slice) -> Array:
        means = model.transition_mean(nodes[sources, None], t)[:, 0].copy()
        return _gaussian_rows(means, at(model.transition_cov, t)[0, 0], nodes, buffer[: len(means)])

    buffer = np.empty((len(nodes), len(nodes)))
    chosen = partial(build_additive, model) if offers(model, AdditiveNoise) else build
    if not model.time_invariant:
        return chosen
    matrix = chosen(1, slice(None))
    return lambda t, sources: matrix[sources]


def _support(mass: Array) -> slice:
    kept = (mass > 1e-30).nonzero()[0]
    return slice(kept[0], kept[-1] + 1)


def _moments(masses: Array, nodes: Array, periods: Array) -> tuple[Array, Array]:
    """An angle's grid runs along the line, through as many turns as it needs."""
    if periods.any():
        moments = np.array([describe(nodes[:, None], mass, np.empty(0), periods)[:2] for mass in masses])
        return moments[:, 0, 0], np.sqrt(moments[:, 1, 0])
    mean = masses @ nodes
    return mean, np.sqrt((masses * (nodes - mean[:, None]) ** 2).sum(axis=1))


def _pass(model: TransitionDensity, y: Array, nodes: Array, smooth: bool) -> Estimate:
    transition, points = _transitions(model, nodes), nodes[:, None]
    if offers(model, InitialDensity):
        mass = np.exp(model.log_initial(points)) * (nodes[1] - nodes[0])
        if not mass.sum() > 1e-3:
            raise _Unresolved(0)
        predicted = mass[_support(mass)] @ transition(1, _support(mass))
    elif offers(model, GaussianStart):  # x_0 is known
        predicted = np.exp(model.log_transition(points, np.full_like(points, model.initial_mean[0]), 1))
        if offers(model, AdditiveNoise):  # on the line, where log_transition may wrap
            centre = model.transition_mean(model.initial_mean[None], 1)
            predicted = np.exp(log_normal(points - centre, at(model.transition_cov, 1)))
        predicted *= nodes[1] - nodes[0]
    observed = (~np.isnan(y)).sum(axis=1) > 0
    mean, sd, increments = np.empty((3, len(y)))
    chunk = len(y) if smooth else 512
    masses = np.empty((min(chunk, len(y)), len(nodes)))
    for first in range(0, len(y), chunk):
        rows = range(first, min(first + chunk, len(y)))
        for t in rows:
            mass, peak = predicted, 0.0
            if observed[t]:
                scores = model.log_likelihood(y[t], points, t + 1)
                peak = scores.max()
                mass = predicted * np.exp(scores - peak) if peak > -math.inf else 0 * predicted
            total = mass.sum()
            if not total > 1e-240:
                raise _Unresolved(0)
            mass = np.divide(mass, total, out=masses[t - first])
            increments[t] = peak + math.log(total)
            if t + 1 < len(y):
                sources = _support(mass)
                predicted = mass[sources] @ transition(t + 2, sources)
        done = masses[: len(rows)]
        low, high = done[:, 0].max(), done[:, -1].max()
        if max(low, high) > _EDGE_MASS:
            raise _Unresolved(-1 if low > high else 1)
        mean[first : rows.stop], sd[first : rows.stop] = _moments(done, nodes, periods_of(model))
    estimate = Estimate(mean[:, None], sd[:, None], log_evidence=float(increments.sum()))
    if smooth:
        for t in range(len(y) - 2, -1, -1):
            sources = _support(masses[t])
            matrix = transition(t + 2, sources)
            ratio = masses[t + 1] / (masses[t, sources] @ matrix + 1e-300)
            masses[t, sources] *= matrix @ ratio
        mean, sd = _moments(masses, nodes, periods_of(model))
        estimate.smoothed = Estimate(mean[:, None], sd[:, None])
    return estimate


def _prior_range(model: TransitionDensity, steps: int, rng: Rng) -> tuple[float, float]:
    x = model.sample_initial(200, rng)
    low, high = x.min(), x.max()
    for t in range(1, min(steps, 100) + 1):
        x = model.sample_transition(x, t, rng)
        low, high = min(low, x.min()), max(high, x.max())
    return low - 0.5 * (high - low), high + 0.5 * (high - low)


def _agree(coarse: Estimate, fine: Estimate, periods: Array) -> bool:
    gap = np.abs(wrap(coarse.mean - fine.mean, periods)) + np.abs(coarse.sd - fine.sd)
    drift = abs((coarse.log_evidence or 0.0) - (fine.log_evidence or 0.0))
    return bool((gap < _TOLERANCE * fine.sd).all()) and drift < _TOLERANCE * len(gap)


def grid_filter(model: TransitionDensity, y: Array, rng: Rng, smooth: bool = False) -> Estimate | None:
    """None if the largest grid allowed does not converge."""
    low, high = _prior_range(model, len(y), rng)
    count, coarse = _FIRST_NODES, None
    while (
        count <= _MOST_NODES
        and count**2 * len(y) <= _MOST_WORK
        and math.isfinite(high - low)
        and not (smooth and count * len(y) > _MOST_STORED)
    ):
        try:
            fine = _pass(model, y, np.linspace(low, high, count), smooth)
        except _Unresolved as problem:
            width, coarse = high - low, None
            low, high = low - 0.25 * width * (problem.side <= 0), high + 0.25 * width * (problem.side >= 0)
            count = int(count * (1.5 if problem.side else 2))
            continue
        if coarse is not None and _agree(coarse, fine, periods_of(model)):
            return fine
        coarse, count = fine, int(1.5 * count)
    return None
