"""Means, variances and quantiles of weighted particles, each in O(N)."""

import math

import numpy as np

from pis.core.quantiles import fill_quantiles
from pis.core.types import Array
from pis.machine.jit import kernel, lean_kernel
from pis.machine.types import Block, Line
from pis.machine.vector_math import cos_sin

MARGINAL_LEVELS = (np.arange(200) + 0.5) / 200  # at which a marginal distribution is stored
_TINY = 1e-300  # keeps a division by an sd of zero finite
_MOST_SORTED = 50_000  # particles; a variable then takes a few milliseconds


@lean_kernel
def summarise(
    state: Block, weights: Line, total: float, levels: Line, mean: Line, variance: Line, quantiles: Block
) -> bool:
    """Summarise the first mean.size rows of state (variables, particles). False if one is not finite."""
    for row in range(mean.size):
        values = state[row]
        centre = spread = cubes = 0.0
        for i in range(weights.size):
            centre += weights[i] * values[i]
        centre /= total
        for i in range(weights.size):
            square = weights[i] * (values[i] - centre) ** 2
            spread += square
            cubes += square * (values[i] - centre)
        mean[row] = centre
        variance[row] = spread / total
        if not math.isfinite(spread):
            return False
        if levels.size:
            sd = math.sqrt(spread / total)
            lean = cubes / spread  # the skewness times the sd
            fill_quantiles(values, weights, centre, sd, lean, levels, total, quantiles[row])
    return True


def by_variable(x: Array) -> Array:
    """(particles, variables) as the (variables, particles) that kernels take; no copy if x is a transpose."""
    return np.ascontiguousarray(x.T, dtype=float)


def wrap(difference: Array, period: Array | float) -> Array:
    """The shortest way round a circle; a period of zero means a line."""
    return difference - period * np.round(difference / np.where(period, period, np.inf))


def near(values: Array, centre: Array, periods: Array | None) -> Array:
    """Angles moved by whole turns to within half a turn of the centre, where that is known."""
    if periods is None:
        return values
    return values - periods * np.nan_to_num(np.round((values - centre) / np.where(periods, periods, np.inf)))


@kernel
def _unwrap(values: Array, weights: Array, period: float) -> None:
    """Bring each value within half a period of the circular mean."""
    east = north = 0.0
    for i in range(values.size):
        cosine, sine = cos_sin(values[i] / period)
        east += weights[i] * cosine
        north += weights[i] * sine
    centre = math.atan2(north, east) / (2 * math.pi)
    for i in range(values.size):
        values[i] -= period * np.floor(values[i] / period - centre + 0.5)


def _unwrapped(x: Array, weights: Array, periods: Array | None) -> Array:
    values = by_variable(x)
    if periods is not None and periods.any():
        values = values.copy()
        for row in np.flatnonzero(periods):
            _unwrap(values[row], weights, periods[row])
    return values


def describe(
    x: Array, weights: Array, levels: Array, periods: Array | None = None
) -> tuple[Array, Array, Array]:
    """Mean, variance and quantiles of x (particles, variables). Angles are unwrapped about their mean."""
    values = _unwrapped(x, weights, periods)
    mean, variance = np.full((2, len(values)), np.nan)
    quantiles = np.full((len(values), len(levels)), np.nan)
    summarise(values, weights, float(weights.sum()), levels, mean, variance, quantiles)
    return mean, variance, quantiles


def describe_once(
    x: Array, weights: Array, levels: Array, periods: Array | None = None
) -> tuple[Array, Array, Array]:
    """As `describe`, for what is not asked at every step: sorting takes far less time than compiling `summarise`."""
    if len(weights) > _MOST_SORTED:
        return describe(x, weights, levels, periods)
    values = _unwrapped(x, weights, periods)
    total = weights.sum()
    with np.errstate(all="ignore"):
        mean = values @ weights / total
        variance = (values - mean[:, None]) ** 2 @ weights / total
    quantiles = np.full((len(values), len(levels)), np.nan)
    for row in np.flatnonzero(np.isfinite(variance)) if len(levels) else ():
        order = np.argsort(values[row])
        reached = np.cumsum(weights[order])
        quantiles[row] = values[row, order[np.searchsorted(reached, levels * reached[-1])]]
    return mean, variance, quantiles


def normal_quantiles(mean: Array, sd: Array, levels: Array) -> Array:
    from statistics import NormalDist  # importing SciPy's would slow every start

    return mean[..., None] + sd[..., None] * np.array([NormalDist().inv_cdf(level) for level in levels])


def rms(values: Array) -> float:
    """Over the entries that are not NaN."""
    known = values[~np.isnan(values)]
    return math.sqrt(known @ known / known.size) if known.size else math.nan


def mixed_quantiles(
    quantiles: Array, sds: Array, levels: Array, weights: Array | float, halvings: int
) -> Array:
    """Of a mixture along the first axis. Near each quantile a component is taken as normal, with its own sd."""
    from scipy.special import ndtr, ndtri

    sds = sds[..., None] + _TINY
    centres = quantiles - sds * ndtri(levels)
    low = quantiles.min(axis=0)
    high = quantiles.max(axis=0)
    for _ in range(halvings if len(quantiles) > 1 else 0):
        middle = (low + high) / 2
        below = (weights * ndtr((middle - centres) / sds)).sum(axis=0) < levels
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2


def valleys(density: Array, depth: float) -> list[int]:
    """The lowest place between each two peaks that are both `depth` times as high as it."""
    places = []
    peak = 0.0
    lowest = 0
    for place, height in enumerate(density):
        if min(peak, height) > depth * density[lowest]:
            places.append(lowest)
            peak, lowest = height, place
        elif height > peak:
            peak, lowest = height, place
        elif height < density[lowest]:
            lowest = place
    return places
