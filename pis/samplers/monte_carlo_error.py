"""The Monte Carlo error of an equal mixture of runs, in its own standard deviations, from how the runs differ.

Runs at neighbouring draws of the parameters come one after another, so successive differences (von Neumann 1941)
measure the error that such stratified draws leave. A quantile's error is that of its level, over the density there.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pis.core.summaries import near, normal_quantiles
from pis.core.types import Array, Estimate
from pis.samplers.row_blocks import row_blocks

_ROUNDING = 1e-9  # an sd below this share of its mean is none
_TINY = 1e-300
_DENSITY_WINDOW = 0.25  # sds to either side of a quantile
_LEAST_DENSITY = 0.25  # of a Gaussian's at that level: between two modes a quantile is only loosely defined
_WORST_STEP = 3  # times the usual error is allowed, since the largest of many noisy errors overstates


class Error(NamedTuple):
    of_runs: float = 0.0  # more runs or particles lessen it
    of_posterior: float = 0.0  # left by the learner's own draws, however many of them are used

    @property
    def total(self) -> float:
        return math.hypot(self.of_runs, self.of_posterior)


def cell_errors(
    means: Array, shares_below: Callable[[Array], Array], mixed: Estimate, levels: Array, draw_weights: Array
) -> Array:
    """As (the two kinds of Error, steps, variables, the mean and each level).

    means is (runs, steps, variables). shares_below takes (steps, variables, levels), and adds a leading axis of runs.
    draw_weights has the posterior weight of each run's draw of the parameters; zeros if they are not drawn.
    """
    has_spread = mixed.sd > _ROUNDING * np.abs(mixed.mean)
    sd = np.where(has_spread, mixed.sd, np.inf)
    shifts = ((means - mixed.mean) / sd)[..., None]
    if mixed.quantiles is not None and len(levels):
        window = _DENSITY_WINDOW * mixed.sd[..., None]
        within = shares_below(mixed.quantiles + window) - shares_below(mixed.quantiles - window)
        density = np.maximum(
            within.mean(axis=0) / (2 * _DENSITY_WINDOW), _LEAST_DENSITY * _normal_density(levels)
        )
        of_quantiles = np.where(has_spread[..., None], shares_below(mixed.quantiles) / density, 0.0)
        shifts = np.concatenate([shifts, of_quantiles], axis=-1)
    variance_left = (np.diff(shifts, axis=0) ** 2).mean(axis=0) / 2
    # Importance sampling leaves the variance sum(w² shift²), and the runs were chosen in proportion to w. The ESS
    # would overstate it for a far quantile, since a proposal with heavy tails has many light draws there.
    of_posterior = np.tensordot(draw_weights, (shifts - shifts.mean(axis=0)) ** 2, axes=1) / len(means)
    return np.nan_to_num(np.sqrt([variance_left / len(means), of_posterior]))


def mixture_errors(
    estimates: list[Estimate], mixed: Estimate, levels: Array, periods: Array | None, draw_weights: Array
) -> Array:
    """`cell_errors`, of runs that are known by their summaries. Near a quantile each is taken as normal."""
    if len(estimates) == 1:
        return np.zeros((2, *mixed.mean.shape, 1))
    by_block = [
        _errors_of_rows(runs, their_mixture, levels, periods, draw_weights)
        for their_mixture, *runs in row_blocks([mixed, *estimates])
    ]
    return np.concatenate(by_block, axis=1)


def _errors_of_rows(
    estimates: list[Estimate], mixed: Estimate, levels: Array, periods: Array | None, draw_weights: Array
) -> Array:
    from scipy.special import ndtr, ndtri

    stated_means = np.array([estimate.mean for estimate in estimates])
    means = near(stated_means, mixed.mean, periods)

    def shares_below(values: Array) -> Array:
        sds = np.array([estimate.sd for estimate in estimates])[..., None] + _TINY
        quantiles = (
            np.array([estimate.quantiles for estimate in estimates]) + (means - stated_means)[..., None]
        )
        return ndtr(ndtri(levels) + (values - quantiles) / sds)

    with np.errstate(over="ignore"):
        return cell_errors(means, shares_below, mixed, levels, draw_weights)


def at_worst(errors: Array) -> Error:
    """For a forecast, each of whose numbers may be used alone."""
    return Error(*errors.max(axis=(1, 2, 3), initial=0.0).tolist())


def over_a_series(errors: Array) -> Error:
    """The root mean square over the steps, for the worst variable and summary; more if one step stands far out."""
    usual = np.sqrt((errors**2).mean(axis=1, keepdims=True))
    return at_worst(np.maximum(usual, errors / _WORST_STEP))


def draws_for(levels: Array, tolerance: float) -> float:
    """The independent draws that place a Gaussian's mean and these quantiles to that share of its sd."""
    variances = levels * (1 - levels) / _normal_density(levels) ** 2
    return float(variances.max(initial=1.0)) / tolerance**2


def _normal_density(levels: Array) -> Array:
    """At the standard normal's quantiles."""
    z = normal_quantiles(np.zeros(()), np.ones(()), levels)
    return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
