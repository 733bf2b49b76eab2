"""A model whose variables each have a sensor. A working one reads gain * x plus noise; a failed one, noise about zero."""

import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pis.contract.model import BuiltIn
from pis.core.summaries import by_variable
from pis.core.types import Array, Dataset, Estimate, Rng, Table
from pis.models.sensors import SUSPECT_ABOVE
from pis.models.sensors.readings import ReadingLaw, log_peak, reading_derivatives, score_readings


class SensorNetwork(BuiltIn):
    if TYPE_CHECKING:  # each model has these as keys or as constants
        p_working: float
        gain: float
        noise_sd: float

    @property
    def failure_variance(self) -> float:
        raise NotImplementedError

    @cached_property
    def sensor_positions(self) -> Array | None:
        """(sensors, axes), if the user gave them."""
        return None

    @property
    def reading_sd(self) -> float:
        return self.noise_sd

    @property
    def failure_mean(self) -> float:
        return 0.0

    @property
    def failure_sd(self) -> float:
        return math.sqrt(self.failure_variance)

    def observation_mean(self, x: Array, t: int) -> Array:
        return self.gain * x

    @cached_property
    def _law(self) -> ReadingLaw:
        variance = self.noise_sd**2
        return ReadingLaw(
            gain=self.gain,
            variance=variance,
            failure_variance=self.failure_variance,
            log_working_peak=log_peak(self.p_working, variance),
            log_failed_peak=log_peak(1 - self.p_working, self.failure_variance),
        )

    @property
    def log_p_working(self) -> float:
        return math.log(self.p_working) if self.p_working else -math.inf

    def log_failed(self, y: Array) -> Array:
        """For each sensor, log P(it has failed, and reads y)."""
        return self._law.log_failed_peak - y * y / (2 * self._law.failure_variance)

    def log_likelihood(self, y: Array, x: Array, t: int = 0) -> Array:
        return score_readings(y, by_variable(x), tuple(self._law))

    def likelihood_derivatives(self, y: Array, x: Array, t: int = 0) -> tuple[Array, Array]:
        gradient, curvature, _ = reading_derivatives(y, by_variable(x), tuple(self._law))
        return gradient.T, curvature.T

    def expectations(self, y: Array, x: Array, weights: Array) -> dict[str, Array]:
        _, _, p_working = reading_derivatives(y, by_variable(x), tuple(self._law))
        return {"p_failed": np.where(np.isnan(y), np.nan, 1 - p_working @ weights)}

    def _working_readings(self, x: Array, rng: Rng) -> Array:
        return self.gain * x + self.noise_sd * rng.standard_normal(x.shape)

    def _with_failures(self, clean: Dataset, share: float, rng: Rng) -> Dataset:
        failed = (rng.random(clean.values.shape) < share) & ~np.isnan(clean.values)
        noise = math.sqrt(self._law.failure_variance) * rng.standard_normal(failed.shape)
        return replace(clean, values=np.where(failed, noise, clean.values), extra={"failed": failed})

    def sample_observation(self, x: Array, t: int, rng: Rng) -> Array:
        readings = self._working_readings(x, rng)
        return self._with_failures(Dataset(readings, []), 1 - self.p_working, rng).values

    def metrics(self, data: Dataset, estimate: Estimate) -> dict[str, float]:
        if "failed" not in data.extra or "p_failed" not in estimate.extra:
            return {}
        flagged = estimate.extra["p_failed"] > SUSPECT_ABOVE
        failed = data.extra["failed"]
        groups = {"failures_found": failed, "false_alarms": ~failed & ~np.isnan(data.values)}
        return {name: flagged[group].mean() for name, group in groups.items() if group.any()}

    def tables(self, data: Dataset, estimate: Estimate, exact: Estimate | None) -> dict[str, Table]:
        steps, size = data.values.shape
        table: Table = {
            "step": np.repeat(np.arange(steps) + 1, size),
            "sensor": np.tile(np.arange(size) + 1, steps),
            "reading": data.values.ravel(),
            "p_failed": estimate.extra["p_failed"].ravel().clip(0, 1),
        }
        if exact is not None and "p_failed" in exact.extra:
            table["exact_p_failed"] = exact.extra["p_failed"].ravel().clip(0, 1)
        if "failed" in data.extra:
            table["failed"] = data.extra["failed"].ravel().astype(int)
        if self.sensor_positions is not None:
            for axis, coordinates in enumerate(self.sensor_positions.T, 1):
                table[f"position{axis}"] = np.tile(coordinates, steps)
        return {"sensors": table}
