"""Quantiles of a smooth cloud, by the secant method on the weight below a threshold.

A *probe* sums the weight below a threshold. The search works with the normal *score* of that share of the weight,
since a cloud's values are nearly linear in it; their *slope* against it starts as the sd. Once a probe is close, a
window from there to a little past the quantile is searched exactly.

Reading the particles is the main cost, so each pass serves two levels, a and b.
"""

import math

import numpy as np

from pis.core.quantiles.windows import ROOM, find_places, quantile_in_window
from pis.core.types import Array
from pis.machine.jit import inlined, lean_kernel, pasted, scratch
from pis.machine.packs import WIDTH, copysign, load, spread, total_of

_FURTHER_PROBES = 4  # a cloud that needs more is not smooth
_MOST_WINDOWS = 3  # end to end; then the histogram takes over
_LEAST_SLOPE_CHANGE = 0.3  # factors at one probe: a few particles can make a secant wild
_MOST_SLOPE_CHANGE = 3.0

# Within 14 particles of the quantile, and 0.3% of them all, a window costs less than another probe.
_CLOSE_PARTICLES = 14.0
_CLOSE_SHARE = 0.003
_MOST_CLOSE_PARTICLES = 100.0

# A window reaches past where the quantile should be, by this factor and then by this many particles.
_OVERSHOOT = 1.3
_MARGIN = 3.0
_TINY = 1e-300  # makes a gap of zero negative, so that the search goes downward

# With these, _score has the normal quantile's value and slope at 0.05 and 0.95, and roughly so elsewhere.
_SCORE_SCALE = 0.894
_SCORE_POLE = 0.447


@inlined
def _score(share: float) -> float:
    return _SCORE_SCALE * (share - 0.5) / (_SCORE_POLE - (share - 0.5) ** 2)


@inlined
def _score_derivative(share: float) -> float:
    square = (share - 0.5) ** 2
    return _SCORE_SCALE * (_SCORE_POLE + square) / (_SCORE_POLE - square) ** 2


@pasted
def _first_guess(mean: float, sd: float, lean: float, score: float) -> float:
    """Cornish and Fisher's (1938) expansion to its first term, with the skewness kept within +-1."""
    lean = min(lean, sd) if lean > -sd else -sd  # also if it is NaN
    return mean + sd * score + lean * (1 / 6) * (score**2 - 1)


@inlined
def _probe(values: Array, weights: Array, total: float, a: float, b: float) -> tuple[float, float]:
    """The weight up to each of two thresholds.

    It sums the weight up to a threshold less that above, which takes a sign and no comparison. Even and odd packs
    have sums of their own, so that no addition waits for the one before.
    """
    even_a = even_b = odd_a = odd_b = spread(0.0)
    in_pairs = values.size & -(2 * WIDTH)  # rounded down to whole pairs of packs
    for i in range(0, in_pairs, 2 * WIDTH):
        pack = load(values, i, i + WIDTH)
        mass = load(weights, i, i + WIDTH)
        even_a = even_a + copysign(mass, a - pack)
        even_b = even_b + copysign(mass, b - pack)
        pack = load(values, i + WIDTH, i + 2 * WIDTH)
        mass = load(weights, i + WIDTH, i + 2 * WIDTH)
        odd_a = odd_a + copysign(mass, a - pack)
        odd_b = odd_b + copysign(mass, b - pack)
    for i in range(in_pairs, values.size, WIDTH):
        pack = load(values, i, values.size)
        mass = load(weights, i, values.size)
        even_a = even_a + copysign(mass, a - pack)
        even_b = even_b + copysign(mass, b - pack)
    return 0.5 * (total + total_of(even_a + odd_a)), 0.5 * (total + total_of(even_b + odd_b))


@inlined
def _secant(move: float, score_gained: float, slope: float) -> float:
    """The slope that the last move showed, kept near the one before."""
    if move * score_gained > 0.0:
        return min(max(move / score_gained, _LEAST_SLOPE_CHANGE * slope), _MOST_SLOPE_CHANGE * slope)
    return slope


@inlined
def _window_length(level: float, gap_share: float, count: int) -> float:
    """In scores, and signed: somewhat further than a quantile that is this share of the weight away."""
    margin = math.copysign(_MARGIN / count, gap_share - _TINY)
    return (_OVERSHOOT * gap_share + margin) * _score_derivative(level)


@lean_kernel
def by_probes(
    values: Array,
    weights: Array,
    mean: float,
    sd: float,
    lean: float,
    total: float,
    level_a: float,
    level_b: float,
) -> tuple[float, float]:
    """Two levels' quantiles; infinite if not found."""
    count = values.size
    aim_a, aim_b = _score(level_a), _score(level_b)
    slope_a = slope_b = sd

    # Move the thresholds a and b until each is close to its quantile.
    a = _first_guess(mean, sd, lean, aim_a)
    b = _first_guess(mean, sd, lean, aim_b)
    below_a, below_b = _probe(values, weights, total, a, b)
    close = total * min(_CLOSE_PARTICLES + count * _CLOSE_SHARE, _MOST_CLOSE_PARTICLES) / count
    for _ in range(_FURTHER_PROBES):
        if max(abs(below_a - level_a * total), abs(below_b - level_b * total)) < close:
            break
        score_a = _score(below_a / total)
        score_b = _score(below_b / total)
        move_a = slope_a * (aim_a - score_a)
        move_b = slope_b * (aim_b - score_b)
        a += move_a
        b += move_b
        below_a, below_b = _probe(values, weights, total, a, b)
        slope_a = _secant(move_a, _score(below_a / total) - score_a, slope_a)
        slope_b = _secant(move_b, _score(below_b / total) - score_b, slope_b)

    # Search windows that start at the thresholds. A gap is the weight from a threshold up to its quantile.
    gap_a = level_a * total - below_a
    gap_b = level_b * total - below_b
    inverse_total = 1.0 / total
    places_a = scratch(ROOM).view(np.int64)
    places_b = scratch(ROOM).view(np.int64)
    quantile_a = quantile_b = math.inf
    for _ in range(_MOST_WINDOWS):
        end_a = a + slope_a * _window_length(level_a, gap_a * inverse_total, count)
        end_b = b + slope_b * _window_length(level_b, gap_b * inverse_total, count)
        window_a = min(a, end_a), max(a, end_a)
        window_b = min(b, end_b), max(b, end_b)
        count_a, count_b = find_places(values, window_a, window_b, places_a, places_b)
        if count_a < 0:  # too crowded
            break
        if quantile_a == math.inf:
            quantile_a, gap_a = quantile_in_window(values, weights, places_a, count_a, gap_a)
        if quantile_b == math.inf:
            quantile_b, gap_b = quantile_in_window(values, weights, places_b, count_b, gap_b)
        if max(quantile_a, quantile_b) < math.inf:
            break
        a, b = end_a, end_b
    return quantile_a, quantile_b
