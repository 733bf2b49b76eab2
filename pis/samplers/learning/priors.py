"""Priors, each on a free coordinate u that maps onto its support, with the map's Jacobian included."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from pis.core.errors import PisError
from pis.core.settings import suggest
from pis.core.types import Array, Rng
from pis.machine.vector_math import LOG_2PI


@dataclass(frozen=True)
class Prior:
    low: float
    high: float
    log_density: Callable[[Array], Array]  # of u; normalised, unless the prior is improper
    draw: Callable[[Rng, int], Array] | None  # values; None for an improper prior

    def value(self, u: Array) -> Array:
        if math.isfinite(self.high):
            return self.low + (self.high - self.low) / (1 + np.exp(-u))
        return np.exp(u) if self.low == 0 else u

    def free(self, value: Array, margin: float = 1e-4) -> Array:
        """Values on or outside the support's edge are moved inside."""
        if math.isfinite(self.high):
            share = np.clip((value - self.low) / (self.high - self.low), margin, 1 - margin)
            return np.log(share / (1 - share))
        return np.log(np.where(value > 0, value, margin)) if self.low == 0 else value


def _positive(log_density: Callable[[Array], Array], draw: Callable[[Rng, int], Array] | None) -> Prior:
    return Prior(0.0, math.inf, log_density, draw)


def _beta(a: float, b: float, low: float = 0.0, high: float = 1.0) -> Prior:
    if min(a, b, high - low) <= 0:
        raise ValueError
    constant = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    return Prior(
        low,
        high,
        lambda u: constant - a * np.logaddexp(0, -u) - b * np.logaddexp(0, u),
        lambda rng, n: low + (high - low) * rng.beta(a, b, n),
    )


def _normal(mean: float, sd: float) -> Prior:
    return Prior(
        -math.inf,
        math.inf,
        lambda u: -0.5 * (((u - mean) / sd) ** 2 + LOG_2PI) - math.log(sd),
        lambda rng, n: rng.normal(mean, sd, n),
    )


def _gamma_of_power(power: float) -> Callable[[float, float], Prior]:
    """value^power is gamma."""
    return lambda shape, rate: _positive(
        lambda u: (
            shape * (power * u + math.log(rate))
            - rate * np.exp(power * u)
            + math.log(abs(power))
            - math.lgamma(shape)
        ),
        lambda rng, n: rng.gamma(shape, 1 / rate, n) ** (1 / power),
    )


# name -> its arguments (those after | are optional; those marked + are positive), and its builder
FAMILIES: dict[str, tuple[str, Callable[..., Prior]]] = {
    "normal": ("mean, sd+", _normal),
    "uniform": ("low, high", lambda low, high: _beta(1, 1, low, high)),
    "beta": ("a+, b+ | low, high", _beta),
    "lognormal": (
        "mean, sd+",
        lambda mean, sd: _positive(_normal(mean, sd).log_density, lambda rng, n: rng.lognormal(mean, sd, n)),
    ),
    "half_normal": ("sd+", lambda sd: _gamma_of_power(2)(0.5, 0.5 / sd**2)),
    "gamma": ("shape+, rate+", _gamma_of_power(1)),
    "inverse_gamma": ("shape+, scale+", _gamma_of_power(-1)),
    "inverse_gamma_of_square": ("shape+, scale+", _gamma_of_power(-2)),
    "flat_log": ("", lambda: _positive(lambda u: 0 * u, None)),
    "flat_root": ("", lambda: _positive(lambda u: u / 2 - math.log(2), None)),
}


MATRIX_FAMILIES = {"dirichlet": "a+ | diagonal+", "inverse_wishart": "freedom+, scale+", "lkj": "shape+, sd+"}


def checked_spec(name: str, spec: Any) -> tuple[str, list[float]]:
    """spec is [family, arguments...]."""
    family, *numbers = spec if isinstance(spec, list) and spec else [spec]
    signatures = {key: signature for key, (signature, _) in FAMILIES.items()} | MATRIX_FAMILIES
    if str(family) not in signatures:
        raise PisError(
            f"model.priors.{name}={spec} should be [family, numbers...]. "
            f"{suggest(str(family), [*signatures, 'fixed'], 'Families')}"
        )
    required, arguments = (
        re.findall(r"[\w+]+", text) for text in (signatures[family].split("|")[0], signatures[family])
    )
    with suppress(TypeError, ValueError, ZeroDivisionError):
        values = [float(number) for number in numbers]
        positive = [
            value > 0 for argument, value in zip(arguments, values, strict=False) if argument.endswith("+")
        ]
        if len(required) <= len(values) <= len(arguments) and all(positive) and np.isfinite(values).all():
            if family in FAMILIES:
                FAMILIES[family][1](*values)
            return family, values
    usage = ", ".join([family, *arguments]).replace("+", " > 0")
    raise PisError(f"model.priors.{name}={spec} should be [{usage}].")


def parse_prior(name: str, spec: Any) -> Prior:
    family, numbers = checked_spec(name, spec)
    return FAMILIES[family][1](*numbers)
