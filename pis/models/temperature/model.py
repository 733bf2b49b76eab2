"""A temperature field read by sensors that may fail (Das and Vaswani 2009, section 5).

C = mean + B V with independent Gaussian V. A working sensor reads gain * C_i plus noise; a failed one reads
noise about zero.
"""

import math
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from pis.contract.derived import FromAdditiveNoise, FromGaussianPrior
from pis.core.linalg import run_recursion
from pis.core.settings import Count
from pis.core.types import Array, Dataset, Rng, Yardstick
from pis.models.linear_gaussian import LinearGaussian
from pis.models.temperature.field import SensorField
from pis.models.temperature.gibbs import gibbs_sampler
from pis.models.temperature.mixture import MOST_SENSORS, exact_mixture
from pis.reference.kalman import kalman_filter

_MOST_KALMAN_SENSORS = 60  # the yardstick's time grows as their cube
_MOST_DENSE = 256  # sensors, beyond which a matrix of zeros is not written out


class Temperature(FromGaussianPrior, SensorField):
    """Each row of data is an independent snapshot of the field."""

    snapshots: Count

    row_by_row: ClassVar[bool] = True
    rows_key: ClassVar[str] = "snapshots"

    def simulate(self, rng: Rng) -> Dataset:
        return self.read_sensors(self.sample_prior(self.snapshots, rng), rng)

    def yardstick(self, data: Dataset, rng: Rng) -> Yardstick:
        if data.values.shape[1] <= MOST_SENSORS:
            return Yardstick("exact mixture", exact_mixture(self, data.values))
        approximate = gibbs_sampler(self, data.values, rng)
        return Yardstick("Gibbs sampler (approximate)", approximate, warnings=approximate.warnings)


class DynamicTemperature(FromAdditiveNoise, SensorField):
    """The field starts at its mean, then is an autoregression whose stationary law is the static prior."""

    persistence: Annotated[float, Field(gt=-1, lt=1)]
    steps: Count

    time_invariant: ClassVar[bool] = True
    position_periods: ClassVar[float] = 0.0

    @cached_property
    def transition_root(self) -> Array:
        return math.sqrt(1 - self.persistence**2) * self.prior_root

    @cached_property
    def transition_cov(self) -> Array:
        return self.transition_root @ self.transition_root.T

    @property
    def initial_mean(self) -> Array:
        return self.prior_mean

    @cached_property
    def initial_cov(self) -> Array:
        size = len(self.prior_mean)
        return np.broadcast_to(0.0, (size, size)) if size > _MOST_DENSE else np.zeros((size, size))

    @cached_property
    def variable_positions(self) -> Array:
        """Unless they are given, the sensors stand in a row, as the basis takes them to."""
        if self.sensor_positions is None:
            return np.arange(len(self.variables), dtype=float)
        return self.sensor_positions

    @property
    def observation_positions(self) -> Array:
        return self.variable_positions

    def sample_initial(self, n: int, rng: Rng) -> Array:
        return np.tile(self.prior_mean, (n, 1))

    def transition_mean(self, x: Array, t: int) -> Array:
        return self.prior_mean + self.persistence * (x - self.prior_mean)

    def simulate(self, rng: Rng) -> Dataset:
        shocks = rng.standard_normal((self.steps, self.noise_size))
        decay = self.persistence * np.eye(self.noise_size)
        coordinates = run_recursion(decay, np.zeros(self.noise_size), shocks)
        return self.read_sensors(self.prior_mean + coordinates @ self.transition_root.T, rng)

    def yardstick(self, data: Dataset, rng: Rng) -> Yardstick | None:
        """A Kalman filter that is told which readings failed: no filter's mean square error is lower."""
        size = len(self.variables)
        if "failed" not in data.extra or not 1 < size <= _MOST_KALMAN_SENSORS:
            return None
        about_the_mean: Any = LinearGaussian(
            A=self.persistence,
            Q=self.transition_cov.tolist(),
            C=self.gain,
            R=self.noise_sd**2,
            m0=0,
            P0=0,
            steps=1,
            names=None,
        )
        offsets = data.values - self.gain * self.prior_mean
        estimate = kalman_filter(about_the_mean, np.where(data.extra["failed"], np.nan, offsets))
        estimate.mean += self.prior_mean
        return Yardstick(others={"known_failures": estimate})
