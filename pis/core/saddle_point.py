"""Loader's (2000) forms of the Poisson and binomial masses, in which nothing large cancels.

Counts need not be whole. A `gap` is a count's mean less the count, which the caller must find without cancellation.
"""

from pis.machine.jit import inlined
from pis.machine.vector_math import LOG_2PI, any_log, log1p_shortfall, log_gamma, multiply_add, stirling_tail

_STIRLING_FROM = 8.0  # where stirling_tail is exact to rounding
_SERIES_WITHIN = 0.1  # on either side of this, the deviance's two forms are good to 1e-10


@inlined
def factorial_rest(x: float) -> float:
    """log x! less (x log x - x)."""
    log_x = any_log(x)
    small = log_gamma(x + 1.0) - x * log_x + x
    large = 0.5 * (log_x + LOG_2PI) + stirling_tail(x)
    return 0.0 if x == 0.0 else small if x < _STIRLING_FROM else large


@inlined
def deviance(x: float, gap: float, log_mean: float) -> float:
    """x log(x / mean) + mean - x."""
    relative = gap * (1.0 / x)  # particles usually share x, so the division leaves their loop
    near = gap * log1p_shortfall(relative)
    far = gap + x * (any_log(x) - log_mean)
    return gap if x == 0.0 else near if abs(relative) < _SERIES_WITHIN else far


@inlined
def log_split(a: float, b: float, gap: float, log_p: float, log_q: float) -> float:
    """log((a + b)! / (a! b!) p^a q^b), where q is 1 - p and the gap is a's."""
    total = a + b
    log_total = any_log(total)
    at_best = factorial_rest(total) - factorial_rest(a) - factorial_rest(b)
    return at_best - deviance(a, gap, log_total + log_p) - deviance(b, -gap, log_total + log_q)


@inlined
def split_gap(a: float, b: float, p: float) -> float:
    """(a + b) p - a, with what rounding takes from the sum restored."""
    total = a + b
    lost = min(a, b) - (total - max(a, b))
    return multiply_add(total, p, -a) + lost * p
