"""Log-densities that serve numbers, NumPy arrays and compiled models alike.

Outside the support each is -inf. An invalid parameter or a NaN gives NaN, which a run reports. A limit that
underflow or overflow can reach, such as a mean of zero or an infinite scale, is valid.

The formulas work out every case and then choose, so that loops over particles use SIMD.
"""

from collections.abc import Sequence
from math import inf, nan
from typing import Any

import numpy as np

from pis.core.saddle_point import deviance, factorial_rest, log_split, split_gap
from pis.machine.elementwise import compiles_as, compiles_by_length, elementwise
from pis.machine.jit import inlined
from pis.machine.vector_math import LOG_2PI, any_log, any_log1p, multiply_add

_SQUARABLE = 1e150  # the square of more may overflow
_SUM_TOLERANCE = 1e-6  # probabilities in float32 sum to one within this


@inlined
def _checked(x: float, valid: bool, inside: bool, value: float) -> float:
    supported = value if inside else -inf
    return supported if valid & (x == x) else nan


@inlined
def _is_count(k: float) -> bool:
    return (k >= 0.0) & (k < inf) & (k == np.floor(k))


@inlined
def _at_zero(shape: float, if_flat: float) -> float:
    """The limit of a density that goes as x^(shape - 1)."""
    return inf if shape < 1.0 else -inf if shape > 1.0 else if_flat


def normal(x: Any, loc: Any, scale: Any) -> Any:
    """Needs no care, so NumPy serves, and a Series or a masked array stays one."""
    with np.errstate(all="ignore"):
        scale = np.asanyarray(scale, float)
        z = np.subtract(x, loc, dtype=float) / scale
        return -0.5 * z * z - (np.log(scale) + 0.5 * LOG_2PI)


def _normal(x: float, loc: float, scale: float) -> float:
    z = (x - loc) / scale
    return -0.5 * z * z - (any_log(scale) + 0.5 * LOG_2PI)


compiles_as(normal, _normal)


@elementwise
def lognormal(x: float, mean: float, sigma: float) -> float:
    """The mean and sigma are those of log x."""
    log_x = any_log(x)
    valid = (sigma > 0.0) & (mean == mean)
    return _checked(x, valid, (x > 0.0) & (x < inf), normal(log_x, mean, sigma) - log_x)


@elementwise
def uniform(x: float, low: float, high: float) -> float:
    return _checked(x, low <= high, (x >= low) & (x <= high), -any_log(high - low))


@elementwise
def exponential(x: float, scale: float) -> float:
    return _checked(x, scale > 0.0, (x >= 0.0) & (x < inf), -x / scale - any_log(scale))


@elementwise
def gamma(x: float, shape: float, scale: float) -> float:
    """The Poisson mass of `shape` at a mean of x / scale, times shape / x."""
    log_x = any_log(x)
    log_scale = any_log(scale)
    excess = multiply_add(-shape, scale, x)
    gap = excess / scale if excess > -inf else x / scale - shape
    value = any_log(shape) - log_x - factorial_rest(shape) - deviance(shape, gap, log_x - log_scale)
    value = _at_zero(shape, -log_scale) if x == 0.0 else value
    valid = (shape >= 0.0) & (shape < inf) & (scale > 0.0)
    return _checked(x, valid, (x >= 0.0) & (x < inf) & (scale < inf), value)


@elementwise
def beta(x: float, a: float, b: float) -> float:
    log_x = any_log(x)
    log_rest = any_log(1.0 - x)
    log_a = any_log(a)
    log_b = any_log(b)
    value = log_split(a, b, split_gap(a, b, x), log_x, log_rest)
    value += log_a + log_b - any_log(a + b) - log_x - log_rest
    value = _at_zero(a, log_b) if x == 0.0 else value
    value = _at_zero(b, log_a) if x == 1.0 else value
    return _checked(x, (a > 0.0) & (b > 0.0) & (a + b < inf), (x >= 0.0) & (x <= 1.0), value)


@elementwise
def student_t(x: float, df: float, loc: float, scale: float) -> float:
    half = 0.5 * df
    log_scale = any_log(scale)
    over_normal = factorial_rest(half + 0.5) - factorial_rest(half) + (half - 0.5) * any_log1p(1.0 / df) - 0.5
    z = (x - loc) / scale
    w = abs(z) * (1.0 / np.sqrt(df))
    log_w = any_log(abs(x - loc)) - log_scale - 0.5 * any_log(df)
    log_spread = any_log1p(w * w) if w < _SQUARABLE else 2.0 * log_w
    value = over_normal - (half + 0.5) * log_spread if df < inf else -0.5 * z * z
    return _checked(x, (df > 0.0) & (scale > 0.0), True, value - log_scale - 0.5 * LOG_2PI)


@elementwise
def poisson(k: float, lam: float) -> float:
    value = -factorial_rest(k) - deviance(k, lam - k, any_log(lam))
    return _checked(k, lam >= 0.0, _is_count(k) & (lam < inf), value)


@elementwise
def binomial(k: float, n: float, p: float) -> float:
    """A whole n below k is impossible rather than invalid, even below zero, as when n is what removals leave."""
    value = log_split(k, n - k, multiply_add(n, p, -k), any_log(p), any_log(1.0 - p))
    return _checked(k, _is_count(abs(n)) & (p >= 0.0) & (p <= 1.0), _is_count(k) & (k <= n), value)


@inlined
def _log_failures(k: float, n: float, gap: float, log_p: float, log_q: float) -> float:
    """The last of n + k trials is a success. With no success to wait for, there is no failure."""
    value = log_split(n, k, gap, log_p, log_q) + (any_log(n) - any_log(n + k))
    return value if n > 0.0 else 0.0 if k == 0.0 else -inf


@elementwise
def negative_binomial(k: float, n: float, p: float) -> float:
    """Failures before the n-th success. For a mean m, p is n / (n + m)."""
    value = _log_failures(k, n, split_gap(n, k, p), any_log(p), any_log(1.0 - p))
    return _checked(k, (n >= 0.0) & (n < inf) & (p >= 0.0) & (p <= 1.0), _is_count(k), value)


@elementwise
def negative_binomial_mean(k: float, n: float, mean: float) -> float:
    """By its mean, which n / (n + mean) loses to rounding as n nears 1e16 means. An infinite n gives Poisson's law."""
    log_sum = any_log(n + mean)
    gap = (k - mean) * (n / (n + mean))
    value = _log_failures(k, n, gap, any_log(n) - log_sum, any_log(mean) - log_sum)
    value = value if n < inf else poisson(k, mean)
    return _checked(k, (n >= 0.0) & (mean >= 0.0), _is_count(k) & (mean < inf), value)


@elementwise
def _category(count: float, p: float, total: float, chance: float) -> float:
    """The Poisson mass of the count, at a mean of total * p / chance. Rounding keeps `chance` from being one."""
    inverse = 1.0 / chance
    gap = (multiply_add(total, p, -count) - count * (chance - 1.0)) * inverse
    value = -factorial_rest(count) - deviance(count, gap, any_log(total) + any_log(p * inverse))
    valid = (p >= 0.0) & (abs(chance - 1.0) <= _SUM_TOLERANCE)
    return _checked(count, valid, _is_count(count) & _is_count(total) & (count <= total), value)


def _categories(counts: Any, pvals: Any, total: Any, chance: Any) -> Any:
    score = 0.0
    for k in range(len(counts)):
        score = score + _category(counts[k], pvals[k], total, chance)
    return score


def _only_category(counts: Any, pvals: Any, total: Any, chance: Any) -> Any:
    return _category(counts[0], pvals[0], total, chance)


def _first_category_and_rest(counts: Any, pvals: Any, total: Any, chance: Any) -> Any:
    first = _category(counts[0], pvals[0], total, chance)
    return first + _categories(counts[1:], pvals[1:], total, chance)


def _unrolled_categories(length: int | None) -> Any:
    """A loop over a tuple would stop the loop around it from vectorising."""
    if length is None:
        return _categories
    return _only_category if length == 1 else _first_category_and_rest


compiles_by_length(_categories, _unrolled_categories)


@elementwise
def _given_total(score: float, total: float) -> float:
    """Independent Poisson counts, given their total, are multinomial."""
    return score + factorial_rest(total) if score > -inf else score


def _multinomial(counts: Any, pvals: Any) -> Any:
    if len(counts) != len(pvals):
        raise ValueError("densities.multinomial needs one count and one probability for each category.")
    total = 0.0
    chance = 0.0
    for k in range(len(counts)):
        total = total + counts[k]
        chance = chance + pvals[k]
    return _given_total(_categories(counts, pvals, total, chance), total)


def multinomial(counts: Sequence[Any], pvals: Sequence[Any]) -> Any:
    """Both have one item for each category. The probabilities must sum to one."""
    with np.errstate(all="ignore"):
        return _multinomial([np.asarray(k, float) for k in counts], [np.asarray(p, float) for p in pvals])


compiles_as(multinomial, _multinomial)
