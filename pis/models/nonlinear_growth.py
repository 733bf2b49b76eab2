"""The nonlinear growth benchmark (Gordon, Salmond and Smith 1993).

x_t = x / 2 + 25 x / (1 + x^2) + 8 cos(1.2 (t - 1)) + N(0, Q) with x = x_{t-1}; y_t = x_t^2 / 20 + N(0, R).
The observation hides the sign of the state, so the posterior often has two modes.
"""

import math
from functools import cached_property
from typing import ClassVar

import numpy as np

from pis.contract import derived
from pis.contract.model import Scheduled
from pis.contract.steps import own_noise, skipped_rows
from pis.core.settings import NonNegative, Positive
from pis.core.types import Array


class NonlinearGrowth(
    derived.FromGaussianStart,
    derived.FromAdditiveNoise,
    derived.FromGaussianObservation,
    derived.SimulatedSeries,
    Scheduled,
):
    Q: Positive
    R: Positive
    m0: float
    P0: NonNegative

    variables: ClassVar[list[str]] = ["x1"]
    columns: ClassVar[list[str]] = ["y1"]
    follows: ClassVar[list[str]] = ["errors"]

    @property
    def initial_mean(self) -> Array:
        return np.array([self.m0])

    @property
    def initial_cov(self) -> Array:
        return np.array([[self.P0]])

    @cached_property
    def transition_cov(self) -> Array:
        return np.array([[self.Q]])

    @cached_property
    def observation_cov(self) -> Array:
        if self.errors is not None:
            return own_noise(self.errors)
        return np.array([[self.R]])

    def transition_mean(self, x: Array, t: int) -> Array:
        t += skipped_rows(self.schedule)
        return x * (0.5 + 25 / (1 + x * x)) + 8 * math.cos(1.2 * (t - 1))

    def observation_mean(self, x: Array, t: int) -> Array:
        return x * x / 20

    def varied(self, arrays: dict[str, Array]) -> derived.VariedScalarModel | None:
        if self.errors is not None:
            return None
        models = self.model_copy(update=arrays)  # its parameters are arrays
        return derived.VariedScalarModel(
            self.transition_mean, models.Q, lambda x: (self.observation_mean(x, 0), models.R)
        )
