"""What pis is given, beside the same likelihood and prior written without pis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from pis.core.types import Array

HORIZON = 12  # of every forecast: far enough for the parameters' uncertainty to show
_REACH = 12.0  # of an open axis: sinh(12) is 80,000 times the parameter's size


@dataclass(frozen=True)
class Axis:
    """The coordinate in which a parameter's grid is even."""

    low: float
    high: float
    value: Callable[[Array], Array]
    closed: tuple[bool, bool]  # whether each end is also the end of the parameter's range
    points: int = 40


def real_axis(centre: float, size: float) -> Axis:
    return Axis(-_REACH, _REACH, lambda u: centre + size * np.sinh(u), closed=(False, False))


def positive_axis(sd: float, power: int) -> Axis:
    """Even in the sd near zero, which it includes, and in its log far out. A variance has power 2."""
    return Axis(0.0, _REACH, lambda u: (sd * np.sinh(u)) ** power, closed=(True, False))


def bounded_axis(low: float, high: float, points: int) -> Axis:
    return Axis(low, high, lambda u: u, closed=(True, True), points=points)


class Parameter(NamedTuple):
    name: str
    truth: float
    start: float
    prior: list[Any]  # as in model.priors
    axis: Axis


class Filtered(NamedTuple):
    """A filter's results, with sets of parameters along the first axis."""

    log_likelihood: Array
    mean: Array  # (sets, steps, states)
    variance: Array
    forecast_weight: Array  # (sets, components) of a mixture of normals, HORIZON steps ahead
    forecast_mean: Array
    forecast_sd: Array


def log_prior_of(prior: list[Any], value: Array) -> Array:
    match prior:
        case ["normal", mean, sd]:
            return stats.norm.logpdf(value, mean, sd)
        case ["half_normal", sd]:
            return stats.halfnorm.logpdf(value, scale=sd)
        case ["uniform", low, high]:
            return stats.uniform.logpdf(value, low, high - low)
        case ["flat_root"]:
            return -np.log(2 * np.sqrt(value))
    raise ValueError(f"The audit has no density for the prior {prior}.")


@dataclass(frozen=True)
class Problem:
    """Its functions take an array for each parameter, and `fineness`, which scales any grid over the state."""

    model: dict[str, Any]  # for pis.run
    data: Array
    parameters: Sequence[Parameter]
    log_likelihood: Callable[[Sequence[Array], float], Array]
    filter: Callable[[Sequence[Array], float], Filtered] | None = None
    states: Sequence[str] = ()
    forecasts_state: bool = False  # the filter forecasts its state, and not the observation
    unit: float = 1.0  # of the states
    joint_log_prior: Callable[[Sequence[Array]], Array] | None = None

    @property
    def axes(self) -> list[Axis]:
        return [parameter.axis for parameter in self.parameters]

    def log_prior(self, values: Sequence[Array]) -> Array:
        if self.joint_log_prior:
            return self.joint_log_prior(values)
        pairs = zip(self.parameters, values, strict=True)
        return np.sum([log_prior_of(parameter.prior, value) for parameter, value in pairs], axis=0)
