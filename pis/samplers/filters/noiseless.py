"""States that have no noise, such as a regression coefficient. Resampling thins their values, and nothing renews them."""

import math

import numpy as np

from pis.contract.protocols import StateSpace
from pis.core.findings import About, Finding, Gravity
from pis.core.resampling import draw_ancestors
from pis.core.types import Array
from pis.samplers.diagnostics import NOISELESS, listed

_PROBES = 16  # particles that show whether a variable has noise
_LEAST_PROBED_STEPS = 3
_SAMPLED = 256  # of the last particles, among which the different values are counted
_LEAST_VALUES = 20  # fewer leave a mean uncertain by a quarter of its sd
# Jitter copies the cloud's covariance, which takes so many particles for each variable.
_LEAST_ESS_A_STATE = 10
_MOST_DRIFT = 0.3  # sds


def _noiseless_rows(model: StateSpace, steps: int) -> Array:
    """Those that are continuous and unknown, and in which copies of one particle stay alike.

    Noise may reach a variable through others, a step for each.
    """
    rng = np.random.default_rng(0)
    starts = model.sample_initial(_PROBES, rng)
    x = np.vstack([starts, np.repeat(starts[:1], _PROBES, axis=0)])
    for t in range(1, min(steps, max(_LEAST_PROBED_STEPS, len(model.variables))) + 1):
        x = model.sample_transition(x, t, rng)
    x = x[:, : len(model.variables)]
    all_differ = np.diff(np.sort(x[:_PROBES], axis=0), axis=0).all(axis=0)
    copies_agree = np.isclose(x[_PROBES:], x[_PROBES], rtol=1e-12, atol=0).all(axis=0)
    return np.flatnonzero(all_differ & copies_agree)


def _effective_values(state: Array, weights: Array) -> Array:
    """For each row, the effective sample size once equal values are merged, as far as a sample shows it."""
    sample = np.sort(state[:, draw_ancestors(weights, np.random.default_rng(0), _SAMPLED)], axis=1)
    gaps = np.diff(sample, axis=1)
    values = np.full(len(state), np.inf)
    for row in np.flatnonzero(np.count_nonzero(gaps, axis=1) < _SAMPLED / 2):
        _, counts = np.unique(sample[row], return_counts=True)
        values[row] = _SAMPLED**2 / (counts @ counts)
    return values


def thinned_warning(model: StateSpace, state: Array, weights: Array, steps: int) -> Finding | None:
    """From the last particles (rows, n) of a filter without jitter."""
    values = _effective_values(state[: len(model.variables)], weights)
    if not (values < _LEAST_VALUES).any():
        return None
    rows = [row for row in _noiseless_rows(model, steps) if values[row] < _LEAST_VALUES]
    if not rows:
        return None
    return _finding(
        model,
        rows,
        f"resampling has left the worth of {values[rows].min():.0f} different value(s)",
        way_out="Keep them alive with sampler=bootstrap sampler.regularize=1 particles=auto.",
    )


def starved_warning(model: StateSpace, ess: Array, resampled: Array) -> Finding | None:
    """Of a filter with jitter, which gives back different values, but forgets no error of their mean or spread.

    `resampled` says which steps began with resampling. Each adds 1 / ESS to the mean's variance, in the state's own.
    """
    drift = math.sqrt((1 / ess[:-1][resampled[1:]]).sum())
    if drift <= _MOST_DRIFT and ess.min() >= _LEAST_ESS_A_STATE * len(model.variables):
        return None
    rows = _noiseless_rows(model, len(ess)).tolist()
    if not rows:
        return None
    if ess.min() < _LEAST_ESS_A_STATE * len(rows):
        cause = f"at step {ess.argmin() + 1} their jitter rested on an effective sample of {ess.min():.1f}"
        return _finding(model, rows, cause, way_out="Narrow their initial law, or use more particles.")
    if drift > _MOST_DRIFT:
        cause = f"despite the jitter, resampling has moved them by about {drift:.1g} standard deviations"
        return _finding(model, rows, cause, way_out="Use more particles.")
    return None


def _finding(model: StateSpace, rows: list[int], cause: str, way_out: str) -> Finding:
    names = listed([model.variables[row] for row in rows])
    return Finding(
        NOISELESS,
        About.STATES,
        Gravity.GRAVE,
        message=f"States that have no noise have collapsed ({names}): {cause}, so their means and spreads are "
        "unreliable, as is what depends on them.",
        way_out=way_out,
    )
