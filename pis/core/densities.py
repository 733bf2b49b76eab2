"""Log-densities that serve numbers, NumPy arrays and compiled models alike. Outside its support each is -inf."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba import extending
from scipy import special

from pis.core import vector_math
from pis.core.jit import inlined
from pis.core.vector_math import LOG_2PI

_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "forceinline": True}
_either_way: Any = extending.register_jitable(**_OPTIONS)


def _in_both(for_arrays: Callable[..., Any], compiled: Any) -> Any:
    def function(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return for_arrays(*arguments)[()]

    extending.overload(function, jit_options=_OPTIONS, strict=False)(
        lambda *_: getattr(compiled, "py_func", compiled)
    )
    return function


@inlined
def _scalar_within(inside: bool, value: float) -> float:
    return value if inside else -math.inf


@inlined
def _scalar_xlogy(x: float, y: float) -> float:
    return 0.0 if x == 0 else x * vector_math.any_log(y)


@inlined
def _scalar_xlog1py(x: float, y: float) -> float:
    return 0.0 if x == 0 else x * vector_math.any_log1p(y)


_within = _in_both(lambda inside, value: np.where(inside, value, -np.inf), _scalar_within)
_log, _log_gamma = _in_both(np.log, vector_math.any_log), _in_both(special.gammaln, vector_math.log_gamma)
_xlogy, _xlog1py = _in_both(special.xlogy, _scalar_xlogy), _in_both(special.xlog1py, _scalar_xlog1py)


@_either_way
def _is_count(k: Any) -> Any:
    return (k >= 0) & (k == np.floor(k))


@_either_way
def normal(x: Any, loc: Any, scale: Any) -> Any:
    return -0.5 * (((x - loc) / scale) ** 2 + LOG_2PI) - _log(scale)


@_either_way
def uniform(x: Any, low: Any, high: Any) -> Any:
    return _within((x >= low) & (x <= high), -_log(high - low))


@_either_way
def exponential(x: Any, scale: Any) -> Any:
    return _within(x >= 0, -x / scale - _log(scale))


@_either_way
def gamma(x: Any, shape: Any, scale: Any) -> Any:
    return _within(x >= 0, _xlogy(shape - 1, x / scale) - x / scale - _log(scale) - _log_gamma(shape))


@_either_way
def student_t(x: Any, df: Any, loc: Any, scale: Any) -> Any:
    constant = _log_gamma((df + 1) / 2) - _log_gamma(df / 2) - 0.5 * _log(df * math.pi * scale * scale)
    return constant - _xlog1py((df + 1) / 2, ((x - loc) / scale) ** 2 / df)


@_either_way
def poisson(k: Any, lam: Any) -> Any:
    return _within(_is_count(k), _xlogy(k, lam) - lam - _log_gamma(abs(k) + 1))


@_either_way
def binomial(k: Any, n: Any, p: Any) -> Any:
    ways = _log_gamma(n + 1) - _log_gamma(abs(k) + 1) - _log_gamma(abs(n - k) + 1)
    return _within(_is_count(k) & (k <= n), ways + _xlogy(abs(k), p) + _xlog1py(abs(n - k), -p))


@_either_way
def negative_binomial(k: Any, n: Any, p: Any) -> Any:
    """Failures before the n-th success. For a mean m, p is n / (n + m)."""
    return _within(
        _is_count(k),
        _log_gamma(abs(k) + n) - _log_gamma(n) - _log_gamma(abs(k) + 1) + _xlogy(n, p) + _xlog1py(k, -p),
    )


@_either_way
def multinomial(counts: Sequence[Any], pvals: Sequence[Any]) -> Any:
    """Both have one item for each category."""
    total = score = 0.0
    for k in range(len(counts)):
        total, score = (
            total + counts[k],
            score
            + _within(_is_count(counts[k]), _xlogy(counts[k], pvals[k]) - _log_gamma(abs(counts[k]) + 1)),
        )
    return score + _log_gamma(abs(total) + 1)
