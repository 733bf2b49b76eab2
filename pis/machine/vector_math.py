"""exp, log, sine, cosine and the normal CDF without calls or branches, so that loops over particles use SIMD.

The C library's versions take one number a call, which would be most of a filter's time.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils

from pis.machine.jit import inlined, intrinsic_or
from pis.machine.packs import like, where

LOG_2PI = math.log(2 * math.pi)
_ROUNDER = 1.5 * 2.0**52  # adding it rounds to an integer, which is left in the low bits
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_EXPONENT_BIAS = 1023
_MANTISSA_BITS = 52
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_EXPM1_SERIES = _EXP_SERIES[:-1]
_STIRLING_SERIES = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(9, -1, -1))
_SHORTFALL_SERIES = tuple((-1) ** k / (k + 2) for k in range(9, -1, -1))
_SIN_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_COS_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))


def _bit_cast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


def _bits_of(typing_context: Any, value: Any) -> Any:
    return types.int64(types.float64), _bit_cast


def _float_from(typing_context: Any, bits: Any) -> Any:
    return types.float64(bits), _bit_cast


def _horner(typing_context: Any, x: Any, coefficients: Any) -> Any:
    """Emitted unrolled: a loop over the coefficients can stop the loop around it from vectorising.

    The small terms go in pairs, by powers of x^2, which halves the chain of operations that wait for one another.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def by_powers(base: Any, total: Any, *rest: Any) -> Any:
            for term in rest:
                total = builder.fadd(builder.fmul(total, base, flags=["contract"]), term, flags=["contract"])
            return total

        value = arguments[0]
        *small, last = (like(builder, value, each) for each in cgutils.unpack_tuple(builder, arguments[1]))
        odd = len(small) % 2
        pairs = [by_powers(value, *small[k : k + 2]) for k in range(odd, len(small), 2)]
        return by_powers(value, by_powers(builder.fmul(value, value), *small[:odd], *pairs), last)

    kind = types.float64 if isinstance(x, types.Number) else x
    return kind(kind, coefficients), emit


def _power_of_two(typing_context: Any, shifted: Any) -> Any:
    """Of the integer that _ROUNDER has left in the low bits."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bias = like(builder, arguments[0], context.get_constant(types.int64, _EXPONENT_BIAS))
        place = like(builder, arguments[0], context.get_constant(types.int64, _MANTISSA_BITS))
        exponent = builder.add(builder.bitcast(arguments[0], bias.type), bias)
        return builder.bitcast(builder.shl(exponent, place), arguments[0].type)

    return shifted(shifted), emit


bits_of = intrinsic_or(_bits_of, lambda value: int(np.float64(value).view(np.int64)))
float_from = intrinsic_or(_float_from, lambda bits: np.uint64(int(bits) % 2**64).view(np.float64))
_polynomial = intrinsic_or(_horner, lambda x, terms: np.polyval(terms, x))
_two_to = intrinsic_or(_power_of_two, lambda shifted: np.exp2(shifted - _ROUNDER))


def _emit_multiply_add(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), emit


def _plain_multiply_add(a: float, b: float, c: float) -> float:
    if not math.isfinite(a * b + c):
        return a * b + c
    return np.float64(Fraction(a) * Fraction(b) + Fraction(c))


# a b + c, rounded once
multiply_add = intrinsic_or(_emit_multiply_add, _plain_multiply_add)


@inlined
def exp(x: float) -> float:
    """Of a number or a pack. Zero below -708 and infinite above 709; NaN stays NaN."""
    shifted = x * (1 / math.log(2)) + _ROUNDER
    power = shifted - _ROUNDER
    rest = x - power * _LN2_HIGH - power * _LN2_LOW
    value = _polynomial(rest, _EXP_SERIES) * _two_to(shifted)
    return where(x > 709.0, math.inf, where(x < -708.0, 0.0, value))


@inlined
def log(x: float) -> float:
    """For positive, finite, normal x only."""
    power = (bits_of(x) - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = float_from(bits_of(x) - (power << _MANTISSA_BITS))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return power * math.log(2) + ratio * _polynomial(ratio * ratio, _ATANH_SERIES)


@inlined
def expm1(x: float) -> float:
    return x * _polynomial(x, _EXPM1_SERIES) if abs(x) < 0.3 else exp(x) - 1.0


@inlined
def any_log(x: float) -> float:
    """For zero, negative, subnormal and infinite x too."""
    tiny = x < 1e-300
    value = log(x * 2.0**100 if tiny else x * 1.0) - (100 * math.log(2) if tiny else 0.0)
    limit = -math.inf if x == 0.0 else x if x > 0.0 else math.nan
    return value if (x > 0.0) & (x < math.inf) else limit


@inlined
def log1p(x: float) -> float:
    """For x above -1. The second term restores what rounding took from the sum."""
    total = 1.0 + x
    return log(total) + (x - (total - 1.0)) / total


@inlined
def any_log1p(x: float) -> float:
    return log1p(x) if (x > -1.0) & (x < math.inf) else -math.inf if x == -1.0 else x if x > 0.0 else math.nan


@inlined
def log1p_shortfall(x: float) -> float:
    """1 - log1p(x) / x, to a relative 2e-11 for x within 0.1 of zero."""
    return x * _polynomial(x, _SHORTFALL_SERIES)


@inlined
def stirling_tail(x: float) -> float:
    """log Gamma(x) less Stirling's formula, to rounding from 8 on, and to 0.005 from 1."""
    inverse = 1.0 / x
    return inverse * _polynomial(inverse * inverse, _STIRLING_SERIES)


@inlined
def log_gamma(x: float) -> float:
    """For x of at least zero."""
    small = x < 8.0
    pair = x * (x + 7.0)
    shifted, product = (
        (x + 8.0, pair * (pair + 6.0) * (pair + 10.0) * (pair + 12.0)) if small else (x * 1.0, 1.0)
    )
    value = (
        (shifted - 0.5) * log(shifted) - shifted + 0.5 * LOG_2PI + stirling_tail(shifted) - any_log(product)
    )
    return value if x >= 0.0 else math.nan


@inlined
def cos_sin(turns: float) -> tuple[float, float]:
    """Cosine and sine of 2 pi turns."""
    shifted = 4.0 * turns + _ROUNDER
    quadrant = bits_of(shifted)
    angle = (turns - 0.25 * (shifted - _ROUNDER)) * (2 * math.pi)
    sine = angle * _polynomial(angle * angle, _SIN_SERIES)
    cosine = _polynomial(angle * angle, _COS_SERIES)
    first = sine if quadrant & 1 else cosine
    second = cosine if quadrant & 1 else sine
    return (-first if (quadrant + 1) & 2 else first), (-second if quadrant & 2 else second)


# From x = 6 on, erfc is lost in the rounding of a half. So t = 2 / (2 + x) need only run from 1/4 to 1.
_ERFC_END = 6.0
_T_CENTRE = 0.625
_T_RADIUS = 0.375


def _erfc_series() -> tuple[float, ...]:
    """log(erfc(x) / t) + x^2 with t = 2 / (2 + x) is smooth, so a polynomial in t fits it to rounding."""

    def smooth(u: Any) -> Any:
        return [math.log(math.erfc(2 / t - 2) / t) + (2 / t - 2) ** 2 for t in _T_CENTRE + _T_RADIUS * u]

    chebyshev = np.polynomial.chebyshev
    coefficients = chebyshev.cheb2poly(chebyshev.chebinterpolate(smooth, deg=17))
    return tuple(coefficients[::-1].tolist())


_ERFC_SERIES = _erfc_series()


@inlined
def half_mass(z: float) -> float:
    """The standard normal's mass between 0 and z, with z's sign."""
    x = min(abs(z) * math.sqrt(0.5), _ERFC_END)
    t = 2.0 / (2.0 + x)
    smooth = _polynomial((t - _T_CENTRE) / _T_RADIUS, _ERFC_SERIES)
    return math.copysign(0.5 - 0.5 * t * exp(smooth - x * x), z)
