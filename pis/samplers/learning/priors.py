"""Priors, each on a free coordinate u that maps onto its support, with the map's Jacobian included."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pis.core.errors import PisError
from pis.core.settings import suggest
from pis.core.types import Array, Rng
from pis.machine.vector_math import LOG_2PI

_START_MARGIN = 1e-4  # a start on the support's edge is moved this far inside, where a search can still leave
_SMALL_SHAPE = 0.5  # below it, a gamma or beta law has mass nearer to its edge than a float can tell
_LARGEST_LOG = 600.0  # of a value's size, or smallness


@dataclass(frozen=True)
class Prior:
    """The support is an interval (u is a logit), the positive numbers (u is a log) or the line.

    A value near zero keeps all its digits. For that, the logit of an interval that holds zero is shifted to be 0 there.
    """

    low: float
    high: float
    log_density: Callable[[Array], Array]  # of u; normalised, unless the prior is improper
    draw: Callable[[Rng, int], Array] | None  # values; None for an improper prior
    draw_free: Callable[[Rng, int], Array] | None = (
        None  # u itself, where values would round to the support's edge
    )

    def value(self, u: Array) -> Array:
        if math.isfinite(self.high):
            return _from_logit(u, self.low, self.high)
        return np.exp(np.maximum(u, -_LARGEST_LOG)) if self.low == 0 else u

    def free(self, value: Array, margin: float = _START_MARGIN) -> Array:
        """Values on or outside the support's edge are moved inside."""
        if math.isfinite(self.high):
            is_inside = (self.low < value) & (value < self.high)
            inside = _to_logit(np.where(is_inside, value, (self.low + self.high) / 2), self.low, self.high)
            at_edge = np.where(value <= self.low, -1, 1) * math.log(1 / margin - 1)
            return np.where(is_inside, inside, at_edge - _logit_shift(self.low, self.high))
        if self.low == 0:
            return np.log(np.where(value > 0, value, margin))
        return value


def _logit_shift(low: float, high: float) -> float:
    """The plain logit at u = 0."""
    return math.log(-low / high) if low < 0 < high else 0.0


def _from_logit(u: Array, low: float, high: float) -> Array:
    """Measured from the interval's point that is nearest to zero, so that no digits cancel."""
    if low >= 0:
        return low + (high - low) / (1 + np.exp(-u))
    if high <= 0:
        return high - (high - low) / (1 + np.exp(u))
    ahead = np.where(u < 0, low, high)
    behind = np.where(u < 0, high, low)
    return -ahead * np.expm1(-np.abs(u)) / (1 - ahead / behind * np.exp(-np.abs(u)))


def _to_logit(value: Array, low: float, high: float) -> Array:
    if low < 0 < high:
        return np.log1p(-value / low) - np.log1p(-value / high)
    return np.log((value - low) / (high - value))


def _positive(log_density: Callable[[Array], Array], draw: Callable[[Rng, int], Array] | None) -> Prior:
    return Prior(0.0, math.inf, log_density, draw)


def _log_gamma_draws(shape: float, rng: Rng, count: int) -> Array:
    """A gamma draw is one of the next shape times a uniform's root (Marsaglia and Tsang 2000)."""
    return np.log(rng.gamma(shape + 1, size=count)) - rng.standard_exponential(count) / shape


def _beta(a: float, b: float, low: float = 0.0, high: float = 1.0) -> Prior:
    if min(a, b, high - low) <= 0:
        raise ValueError
    constant = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    shift = _logit_shift(low, high)

    def draw_logits(rng: Rng, count: int) -> Array:
        return _log_gamma_draws(a, rng, count) - _log_gamma_draws(b, rng, count) - shift

    return Prior(
        low,
        high,
        lambda u: constant - a * np.logaddexp(0, -u - shift) - b * np.logaddexp(0, u + shift),
        lambda rng, n: low + (high - low) * rng.beta(a, b, n),
        draw_logits if min(a, b) < _SMALL_SHAPE else None,
    )


def _normal(mean: float, sd: float) -> Prior:
    return Prior(
        -math.inf,
        math.inf,
        lambda u: -0.5 * (((u - mean) / sd) ** 2 + LOG_2PI) - math.log(sd),
        lambda rng, n: rng.normal(mean, sd, n),
    )


def _lognormal(mean: float, sd: float) -> Prior:
    return _positive(_normal(mean, sd).log_density, lambda rng, n: rng.lognormal(mean, sd, n))


def _gamma_of_power(power: float, shape: float, rate: float) -> Prior:
    """value^power is gamma."""

    def log_density(u: Array) -> Array:
        kernel = shape * (power * u + math.log(rate)) - rate * np.exp(power * u)
        return kernel + math.log(abs(power)) - math.lgamma(shape)

    def draw(rng: Rng, count: int) -> Array:
        return rng.gamma(shape, 1 / rate, count) ** (1 / power)

    def draw_logs(rng: Rng, count: int) -> Array:
        return (_log_gamma_draws(shape, rng, count) - math.log(rate)) / power

    return Prior(0.0, math.inf, log_density, draw, draw_logs if shape < _SMALL_SHAPE else None)


def _half_normal(sd: float) -> Prior:
    return _gamma_of_power(2, shape=0.5, rate=0.5 / sd**2)


class _Law(NamedTuple):
    arguments: str  # those after | are optional; those marked + are positive
    build: Callable[..., Prior]


FAMILIES = {
    "normal": _Law("mean, sd+", _normal),
    "uniform": _Law("low, high", partial(_beta, 1, 1)),
    "beta": _Law("a+, b+ | low, high", _beta),
    "lognormal": _Law("mean, sd+", _lognormal),
    "half_normal": _Law("sd+", _half_normal),
    "gamma": _Law("shape+, rate+", partial(_gamma_of_power, 1)),
    "inverse_gamma": _Law("shape+, scale+", partial(_gamma_of_power, -1)),
    "inverse_gamma_of_square": _Law("shape+, scale+", partial(_gamma_of_power, -2)),
    "flat_log": _Law("", lambda: _positive(lambda u: 0 * u, None)),
    "flat_root": _Law("", lambda: _positive(lambda u: u / 2 - math.log(2), None)),
}
# Their arguments alone: blocks.py builds these from several of the above.
MATRIX_FAMILIES = {"dirichlet": "a+ | diagonal+", "inverse_wishart": "freedom+, scale+", "lkj": "shape+, sd+"}
_SIGNATURES = {family: law.arguments for family, law in FAMILIES.items()} | MATRIX_FAMILIES


def prior_of(family: str, *numbers: float) -> Prior:
    return FAMILIES[family].build(*numbers)


def _as_list(spec: Any) -> list[Any]:
    """A family without arguments may be given by its bare name."""
    return spec if isinstance(spec, list) and spec else [spec]


def family_of(spec: Any) -> str:
    return str(_as_list(spec)[0])


def _arguments(signature: str) -> list[str]:
    return re.findall(r"[\w+]+", signature)


def _suits(numbers: list[float], signature: str) -> bool:
    arguments = _arguments(signature)
    required = _arguments(signature.partition("|")[0])
    if not len(required) <= len(numbers) <= len(arguments) or not np.isfinite(numbers).all():
        return False
    pairs = zip(arguments, numbers, strict=False)
    return all(number > 0 for argument, number in pairs if argument.endswith("+"))


def checked_spec(name: str, spec: Any) -> tuple[str, list[float]]:
    """spec is [family, arguments...]."""
    family = family_of(spec)
    if family not in _SIGNATURES:
        raise PisError(
            f"model.priors.{name}={spec} should be [family, numbers...]. "
            f"{suggest(family, [*_SIGNATURES, 'fixed'], 'Families')}"
        )
    with suppress(TypeError, ValueError, ZeroDivisionError):
        numbers = [float(number) for number in _as_list(spec)[1:]]
        if _suits(numbers, _SIGNATURES[family]):
            if family in FAMILIES:
                prior_of(family, *numbers)  # it refuses an empty interval
            return family, numbers
    usage = ", ".join([family, *_arguments(_SIGNATURES[family])]).replace("+", " > 0")
    raise PisError(f"model.priors.{name}={spec} should be [{usage}].")


def parse_prior(name: str, spec: Any) -> Prior:
    family, numbers = checked_spec(name, spec)
    return prior_of(family, *numbers)
