"""What a kind of problem means for its size, units, true values, starts and priors."""

from enum import StrEnum
from typing import Any

import numpy as np

from experiments.learner_audit.problem import Parameter, bounded_axis, positive_axis, real_axis
from pis.core.types import Array, Rng


class Kind(StrEnum):
    ORDINARY = "ordinary"
    FAR = "far_start"
    UNITS = "units"
    BOUNDARY = "boundary"
    UNIDENTIFIED = "unidentified"
    EQUAL_MODES = "equal_modes"
    UNEQUAL_MODES = "unequal_modes"
    VAGUE = "vague_prior"
    SHORT = "short"
    CONSTANT = "constant"


_VAGUENESS = 1e5  # of a vague prior, in sizes of its parameter
_FREQUENCY_POINTS = 1000  # for each unit of frequency: over ten to a peak's width at 50 rows


class Draw:
    def __init__(self, kind: Kind, rng: Rng) -> None:
        self.kind = kind
        self.rng = rng
        self.rows = int(rng.integers(4, 10) if kind is Kind.SHORT else rng.integers(25, 51))
        self.unit = self.power_of_ten(-9, 9) if kind is Kind.UNITS else 1.0

    def power_of_ten(self, low: float, high: float) -> float:
        return 10 ** self.rng.uniform(low, high)

    def sign(self) -> float:
        return float(self.rng.choice([-1, 1]))

    def noise(self, sd: float | Array) -> Array:
        return sd * self.rng.standard_normal(self.rows)

    def observed(self, y: Array) -> Array:
        return np.full_like(y, y[0]) if self.kind is Kind.CONSTANT else y

    def location(self, name: str, size: float) -> Parameter:
        """It starts at zero, so a far start is a far truth."""
        truth = size * self.rng.normal(0, 2)
        prior_sd = 3 * size
        if self.kind is Kind.FAR:
            truth = self.sign() * size * self.power_of_ten(2, 4)
            prior_sd = 10 * abs(truth)
        if self.kind is Kind.VAGUE:
            prior_sd = _VAGUENESS * size
        return Parameter(name, truth, 0.0, ["normal", 0, prior_sd], real_axis(truth, 3 * size))

    def log_level(self, name: str, truth: float) -> Parameter:
        """The log of a rate or variance, where a few units are already far."""
        start = truth + self.sign() * self.rng.uniform(5, 9) if self.kind is Kind.FAR else 0.0
        prior_sd = 100.0 if self.kind is Kind.VAGUE else 3.0 + abs(truth)
        return Parameter(name, truth, start, ["normal", 0, prior_sd], real_axis(truth, 0.1))

    def spread(self, name: str, size: float, power: int, can_vanish: bool = False) -> Parameter:
        """An sd of about that size, or with power 2 its square. It starts at one, whatever the units."""
        typical = size**power
        truth = (size * self.rng.uniform(0.6, 1.4)) ** power
        if can_vanish and self.kind is Kind.BOUNDARY:
            truth = 0.0
        start = 1.0
        if self.kind is Kind.FAR:
            start = typical * self.power_of_ten(1, 3) ** (self.sign() * power)
        prior: list[Any] = ["half_normal", 2 * typical]
        if self.kind is Kind.VAGUE:
            prior = ["half_normal", _VAGUENESS * typical]
        elif power == 2 and self.kind is not Kind.SHORT:  # on a few rows its posterior would have no sd
            prior = ["flat_root"]
        return Parameter(name, truth, start, prior, positive_axis(size / 2, power))

    def wave(self) -> list[Parameter]:
        """Frequencies f and 1 - f fit alike. Below 0.5, the noise's own peaks rival a weak wave's."""
        is_aliased = self.kind is Kind.EQUAL_MODES
        highest = 1.0 if is_aliased else 0.5
        amplitude = self.rng.uniform(1.2, 1.8) if is_aliased else self.rng.uniform(0.7, 1.2)
        axis = bounded_axis(0.0, highest, round(_FREQUENCY_POINTS * highest))
        start = self.rng.uniform(0.02, 0.48)
        return [
            Parameter("frequency", self.rng.uniform(0.1, 0.4), start, ["uniform", 0, highest], axis),
            Parameter("amplitude", amplitude, 1.0, ["half_normal", 2], positive_axis(1.0, power=1)),
        ]


def own_model(model_class: type, parameters: list[Parameter], **fixed: float) -> dict[str, Any]:
    starts = {parameter.name: float(parameter.start) for parameter in parameters}
    priors = {parameter.name: parameter.prior for parameter in parameters}
    return {"name": model_class(**fixed | starts), "priors": priors}
