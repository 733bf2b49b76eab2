"""Lorenz's (1996) ring of chaotic variables, read by sensors that may fail.

dx_i / dt = (x_{i+1} - x_{i-2}) x_{i-1} - x_i + forcing, advanced by one Runge-Kutta step of 0.05 a row.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from pis.contract.derived import numbered
from pis.core.errors import NumericalError
from pis.core.settings import Count, NonNegative, Positive, Share
from pis.core.summaries import by_variable, rms
from pis.core.types import Array, Dataset, Estimate, Rng, Table, Yardstick
from pis.machine.jit import lean_kernel
from pis.models.lorenz96.yardsticks import SETTLING_STEPS, known_failures, published_scores
from pis.models.sensors.network import SensorNetwork

_TIME_STEP = 0.05
# Runge and Kutta's four stages: how far along the step the next slope is taken, and this one's share of the whole.
_REACHES = (0.5, 0.5, 1.0, 0.0)
_SHARES = (1 / 6, 1 / 3, 1 / 3, 1 / 6)

# Near the attractor's own mean and sd, as shares of the forcing.
_START_MEAN = 0.25
_START_SD = 0.4
_LEAST_START_SD = 1.0

_MOST_DENSE = 256  # variables, up to which it offers the matrices that some particle filters need
_USUAL_STEPS = 1000
_LEAST_STEPS = 100
_USUAL_CELLS = 500_000
_NINETY = 1.645  # sds each way that hold 90% of a normal law


@lean_kernel
def _advance(start: Array, forcing: float, stages: Array, end: Array) -> None:
    """States are (variables, particles), and `stages` is room for two."""
    size, count = start.shape
    point = start
    for stage in range(4):
        following = stages[stage % 2]
        so_far = end if stage else start
        reach = _TIME_STEP * _REACHES[stage]
        share = _TIME_STEP * _SHARES[stage]
        for i in range(size):
            ahead = point[i + 1 - size]
            behind = point[i - 1]
            two_behind = point[i - 2]
            here = point[i]
            slopes = following[i]
            for n in range(count):
                slopes[n] = (ahead[n] - two_behind[n]) * behind[n] - here[n] + forcing
            for n in range(count):
                end[i, n] = so_far[i, n] + share * slopes[n]
            for n in range(count):
                slopes[n] = start[i, n] + reach * slopes[n]
        point = following


class Lorenz96(SensorNetwork):
    size: Annotated[int, Field(ge=4, le=1_000_000)]
    forcing: float
    process_sd: NonNegative
    noise_sd: Positive
    p_working: Share
    failure_var: Positive
    steps: Count | None

    gain: ClassVar[float] = 1.0  # type: ignore[misc]
    time_invariant: ClassVar[bool] = True
    remedy: ClassVar[str] = "Check model.forcing, model.noise_sd, model.p_working and model.process_sd."

    @cached_property
    def variables(self) -> list[str]:
        return numbered("x", self.size)

    @cached_property
    def columns(self) -> list[str]:
        return numbered("y", self.size)

    @property
    def simulated_rows(self) -> int:
        return self.steps or max(_LEAST_STEPS, min(_USUAL_STEPS, _USUAL_CELLS // self.size))

    @property
    def failure_variance(self) -> float:
        return self.failure_var

    @cached_property
    def variable_positions(self) -> Array:
        return np.arange(self.size, dtype=float)

    @property
    def observation_positions(self) -> Array:
        return self.variable_positions

    @property
    def position_periods(self) -> float:
        return self.size

    def sample_initial(self, n: int, rng: Rng) -> Array:
        sd = max(_LEAST_START_SD, _START_SD * abs(self.forcing))
        return _START_MEAN * self.forcing + sd * rng.standard_normal((n, self.size))

    def transition_mean(self, x: Array, t: int) -> Array:
        start = by_variable(x)
        end = np.empty_like(start)
        _advance(start, self.forcing, np.empty((2, *start.shape)), end)
        return end.T

    def sample_transition(self, x: Array, t: int, rng: Rng) -> Array:
        moved = self.transition_mean(x, t)
        if self.process_sd:
            moved += self.process_sd * rng.standard_normal(moved.shape[::-1]).T
        return moved

    @property
    def noise_size(self) -> int:
        return self.size

    def propagate(self, x: Array, noise: Array, t: int) -> Array:
        return self.transition_mean(x, t) + self.process_sd * noise

    def _diagonal(self, value: float) -> Array | None:
        return value * np.eye(self.size) if self.size <= _MOST_DENSE else None

    @cached_property
    def transition_root(self) -> Array | None:
        return self._diagonal(self.process_sd)

    @cached_property
    def transition_cov(self) -> Array | None:
        return self._diagonal(self.process_sd**2)

    @cached_property
    def observation_cov(self) -> Array | None:
        return self._diagonal(self.noise_sd**2) if self.p_working == 1 else None

    @cached_property
    def observation_matrix(self) -> Array | None:
        return self._diagonal(1.0)

    @cached_property
    def observation_offset(self) -> Array:
        return np.zeros(self.size)

    @property
    def expectations(self) -> Callable[..., dict[str, Array]] | None:  # type: ignore[override]
        """Withdrawn where no sensor fails."""
        return super().expectations if self.p_working < 1 else None

    def simulate(self, rng: Rng) -> Dataset:
        truth = np.empty((self.simulated_rows, self.size))
        x = self.sample_initial(1, rng)
        for row in range(len(truth)):
            x = self.sample_transition(x, row + 1, rng)
            truth[row] = x[0]
        if not np.isfinite(truth).all():
            raise NumericalError(
                f"The simulation overflowed: steps of {_TIME_STEP} are too long for model.forcing={self.forcing:g} "
                f"with model.process_sd={self.process_sd:g}. Use smaller ones."
            )
        clean = Dataset(self._working_readings(truth, rng), self.columns, truth)
        return self._with_failures(clean, 1 - self.p_working, rng)

    def yardstick(self, data: Dataset, rng: Rng) -> Yardstick:
        yardstick = Yardstick(metrics=published_scores(self.parameter_values(), data))
        if np.any(data.extra.get("failed")):
            never_failing: Any = self.rebuilt({"p_working": 1.0})
            yardstick.others["known_failures"] = known_failures(never_failing, data, rng)
        return yardstick

    def metrics(self, data: Dataset, estimate: Estimate) -> dict[str, float]:
        metrics = super().metrics(data, estimate)
        if data.truth is None or len(data.truth) <= SETTLING_STEPS:
            return metrics
        errors = np.abs(estimate.mean - data.truth)[SETTLING_STEPS:]
        is_covered = errors <= _NINETY * estimate.sd[SETTLING_STEPS:]
        coverage = is_covered[~np.isnan(errors)].mean()
        return {"settled_rmse": rms(errors), "settled_coverage": coverage} | metrics

    def tables(self, data: Dataset, estimate: Estimate, exact: Estimate | None) -> dict[str, Table]:
        return super().tables(data, estimate, exact) if self.p_working < 1 else {}
