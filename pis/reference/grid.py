"""The filter and smoother of any one-dimensional model, by quadrature on a grid that is refined to convergence.

This is the point-mass filter of Bucy and Senne (1971), with Kitagawa's (1987) smoother.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from pis.contract.asking import offers, periods_of
from pis.contract.protocols import AdditiveNoise, GaussianStart, InitialDensity, TransitionDensity
from pis.contract.steps import at
from pis.core.linalg import log_normal
from pis.core.summaries import describe, wrap
from pis.core.types import Array, Estimate, Rng
from pis.machine.jit import kernel
from pis.machine.vector_math import exp

_FIRST_NODES = 65
_MOST_NODES = 8200  # whose transition matrix is half a gigabyte
_MOST_WORK = 3e11  # steps times nodes squared, on one grid
_MOST_STORED = 2e8  # numbers that smoothing may keep
_CHUNK = 512  # steps whose masses are kept at once, unless smoothing
_TOLERANCE = 1e-5  # between successive grids: in posterior standard deviations, and in log-evidence a step
_REFINEMENT = 1.5  # of the number of nodes, from one grid to the next
_WIDENING = 0.25  # of the grid's width, at an edge that mass has reached

# The first grid covers this many paths of the prior for this many steps, and half as much again on each side.
_SCOUTS = 200
_SCOUTED_STEPS = 100

# A grid fails if it has more than this at an edge, or less of the initial law or of a step's evidence.
_EDGE_MASS = 1e-10
_LEAST_INITIAL_MASS = 1e-3
_LEAST_EVIDENCE = 1e-240  # well above what _LOWEST_LOG alone would give

_LOWEST_LOG = -600.0  # of a transition's density, since subnormal numbers are slow
_NEGLIGIBLE_MASS = 1e-30  # nodes at the ends with less are not moved on
_TINY = 1e-300  # turns 0 / 0 into 0

Transitions = Callable[
    [int, slice], Array
]  # (t, sources) -> the probability of moving from those nodes to each


class _Unresolved(Exception):
    """The grid is too narrow at one edge. If neither is named, it has missed the mass altogether."""

    def __init__(self, edge: Literal["low", "high"] | None = None) -> None:
        self.edge = edge


class _Grid(NamedTuple):
    low: float
    high: float
    size: int

    def nodes(self) -> Array:
        return np.linspace(self.low, self.high, self.size)

    def refined(self) -> "_Grid":
        return self._replace(size=int(_REFINEMENT * self.size))

    def widened(self, edge: str | None) -> "_Grid":
        margin = _WIDENING * (self.high - self.low)
        if edge == "low":
            return self.refined()._replace(low=self.low - margin)
        if edge == "high":
            return self.refined()._replace(high=self.high + margin)
        return _Grid(self.low - margin, self.high + margin, 2 * self.size)

    def is_affordable(self, steps: int, smooth: bool) -> bool:
        if smooth and self.size * steps > _MOST_STORED:
            return False
        small = self.size <= _MOST_NODES and self.size**2 * steps <= _MOST_WORK
        return small and math.isfinite(self.high - self.low)


@kernel
def _gaussian_rows(means: Array, variance: float, nodes: Array, out: Array) -> Array:
    scale = (nodes[1] - nodes[0]) / math.sqrt(2 * math.pi * variance)
    rate = -0.5 / variance
    for i in range(means.size):
        row = out[i]
        mean = means[i]
        for j in range(nodes.size):
            row[j] = scale * exp(max(rate * (nodes[j] - mean) ** 2, _LOWEST_LOG))
    return out


def _from_density(model: TransitionDensity, nodes: Array, t: int, sources: slice) -> Array:
    old = nodes[sources]
    log_density = model.log_transition(
        np.tile(nodes, len(old))[:, None], np.repeat(old, len(nodes))[:, None], t
    )
    return np.exp(np.maximum(log_density, _LOWEST_LOG)).reshape(len(old), -1) * (nodes[1] - nodes[0])


def _from_means(model: AdditiveNoise, nodes: Array, buffer: Array, t: int, sources: slice) -> Array:
    means = model.transition_mean(nodes[sources, None], t)[:, 0].copy()
    return _gaussian_rows(means, at(model.transition_cov, t)[0, 0], nodes, buffer[: len(means)])


def _transitions(model: TransitionDensity, nodes: Array) -> Transitions:
    build: Transitions
    if offers(model, AdditiveNoise):
        build = partial(_from_means, model, nodes, np.empty((len(nodes), len(nodes))))
    else:
        build = partial(_from_density, model, nodes)
    if not model.time_invariant:
        return build
    matrix = build(1, slice(None))
    return lambda t, sources: matrix[sources]


def _support(mass: Array) -> slice:
    kept = (mass > _NEGLIGIBLE_MASS).nonzero()[0]
    return slice(kept[0], kept[-1] + 1)


def _moments(masses: Array, nodes: Array, periods: Array) -> tuple[Array, Array]:
    """An angle's grid runs along the line, through as many turns as it needs."""
    if periods.any():
        moments = np.array([describe(nodes[:, None], mass, np.empty(0), periods)[:2] for mass in masses])
        return moments[:, 0, 0], np.sqrt(moments[:, 1, 0])
    mean = masses @ nodes
    return mean, np.sqrt((masses * (nodes - mean[:, None]) ** 2).sum(axis=1))


def _predict(mass: Array, transitions: Transitions, t: int) -> Array:
    sources = _support(mass)
    return mass[sources] @ transitions(t, sources)


def _first_prediction(model: TransitionDensity, nodes: Array, transitions: Transitions) -> Array:
    points = nodes[:, None]
    spacing = nodes[1] - nodes[0]
    if offers(model, InitialDensity):
        mass = np.exp(model.log_initial(points)) * spacing
        if not mass.sum() > _LEAST_INITIAL_MASS:
            raise _Unresolved
        return _predict(mass, transitions, 1)
    assert offers(model, GaussianStart)  # with no variance, so x_0 is known
    if offers(model, AdditiveNoise):  # on the line, where log_transition may wrap
        centre = model.transition_mean(model.initial_mean[None], 1)
        log_density = log_normal(points - centre, at(model.transition_cov, 1))
    else:
        log_density = model.log_transition(points, np.full_like(points, model.initial_mean[0]), 1)
    return np.exp(log_density) * spacing


def _update(predicted: Array, scores: Array | None, out: Array) -> float:
    """Fill out with the filtered masses, and return log p(y_t | past). A missing row has no scores."""
    mass = predicted
    peak = 0.0
    if scores is not None:
        peak = scores.max()
        if not peak > -math.inf:
            raise _Unresolved
        mass = predicted * np.exp(scores - peak)
    total = mass.sum()
    if not total > _LEAST_EVIDENCE:
        raise _Unresolved
    np.divide(mass, total, out=out)
    return peak + math.log(total)


def _check_edges(masses: Array) -> None:
    low = masses[:, 0].max()
    high = masses[:, -1].max()
    if max(low, high) > _EDGE_MASS:
        raise _Unresolved("low" if low > high else "high")


def _smooth(masses: Array, transitions: Transitions) -> None:
    """Turn all the steps' filtered masses into smoothed ones."""
    for row in range(len(masses) - 2, -1, -1):
        sources = _support(masses[row])
        matrix = transitions(row + 2, sources)
        predicted = masses[row, sources] @ matrix
        masses[row, sources] *= matrix @ (masses[row + 1] / (predicted + _TINY))


def _on_grid(model: TransitionDensity, y: Array, nodes: Array, smooth: bool) -> Estimate:
    transitions = _transitions(model, nodes)
    points = nodes[:, None]
    periods = periods_of(model)
    observed = np.count_nonzero(~np.isnan(y), axis=1) > 0
    mean = np.empty(len(y))
    sd = np.empty(len(y))
    increments = np.empty(len(y))
    chunk = len(y) if smooth else min(_CHUNK, len(y))
    buffer = np.empty((chunk, len(nodes)))
    predicted = _first_prediction(model, nodes, transitions)
    for first in range(0, len(y), chunk):
        stop = min(first + chunk, len(y))
        masses = buffer[: stop - first]
        for row, mass in enumerate(masses, first):
            t = row + 1
            scores = model.log_likelihood(y[row], points, t) if observed[row] else None
            increments[row] = _update(predicted, scores, out=mass)
            if t < len(y):
                predicted = _predict(mass, transitions, t + 1)
        _check_edges(masses)
        mean[first:stop], sd[first:stop] = _moments(masses, nodes, periods)
    estimate = Estimate(mean[:, None], sd[:, None], log_evidence=float(increments.sum()))
    if smooth:
        _smooth(buffer, transitions)
        mean, sd = _moments(buffer, nodes, periods)
        estimate.smoothed = Estimate(mean[:, None], sd[:, None])
    return estimate


def _first_grid(model: TransitionDensity, steps: int, rng: Rng) -> _Grid:
    x = model.sample_initial(_SCOUTS, rng)
    low = x.min()
    high = x.max()
    for t in range(1, min(steps, _SCOUTED_STEPS) + 1):
        x = model.sample_transition(x, t, rng)
        low = min(low, x.min())
        high = max(high, x.max())
    margin = (high - low) / 2
    return _Grid(low - margin, high + margin, _FIRST_NODES)


def _agree(coarse: Estimate, fine: Estimate, periods: Array) -> bool:
    gap = np.abs(wrap(coarse.mean - fine.mean, periods)) + np.abs(coarse.sd - fine.sd)
    drift = abs((coarse.log_evidence or 0.0) - (fine.log_evidence or 0.0))
    return bool((gap < _TOLERANCE * fine.sd).all()) and drift < _TOLERANCE * len(gap)


def grid_filter(model: TransitionDensity, y: Array, rng: Rng, smooth: bool = False) -> Estimate | None:
    """None if the largest grid allowed does not converge."""
    grid = _first_grid(model, len(y), rng)
    coarse = None
    while grid.is_affordable(len(y), smooth):
        try:
            fine = _on_grid(model, y, grid.nodes(), smooth)
        except _Unresolved as problem:
            grid = grid.widened(problem.edge)
            coarse = None
            continue
        if coarse is not None and _agree(coarse, fine, periods_of(model)):
            return fine
        grid = grid.refined()
        coarse = fine
    return None
