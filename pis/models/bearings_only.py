"""A target of nearly constant velocity, of which a moving observer measures the direction alone.

The prior and the noise are laid out along the first line of sight, so turning the scene turns the answer.
"""

import math
from functools import cached_property
from typing import ClassVar

import numpy as np

from pis.contract import derived
from pis.contract.derived import plane_errors
from pis.contract.model import Model, Scheduled
from pis.contract.steps import Steps, own_noise, steps_of
from pis.core.errors import PisError
from pis.core.settings import Positive
from pis.core.types import Array, Dataset, Estimate, Rng

_SIMULATED_BEARING, _OBSERVER_SPEED = 1.0, 8.0


class BearingsOnly(
    derived.FromGaussianStart,
    derived.FromLinearDynamics,
    derived.FromGaussianObservation,
    derived.SimulatedSeries,
    Scheduled,
):
    bearing_sd: Positive
    diffusion: Positive
    range: Positive
    range_sd: Positive
    first_bearing: float | None
    first_bearing_sd: Positive
    speed_sd: Positive
    compass: bool
    gap: Positive

    variables: ClassVar[list[str]] = ["x", "y", "vx", "vy"]
    columns: ClassVar[list[str]] = ["bearing"]
    input_columns: ClassVar[list[str]] = ["observer_x", "observer_y"]
    follows: ClassVar[list[str]] = ["time", "inputs", "errors"]
    time_unit: ClassVar[str] = "seconds"

    @property
    def _radian(self) -> float:
        return 180 / math.pi if self.compass else 1.0

    @cached_property
    def periods(self) -> dict[str, float]:
        return {"bearing": 2 * math.pi * self._radian}

    @cached_property
    def idle_parameters(self) -> list[str]:
        return ["bearing_sd"] * (self.errors is not None)

    @cached_property
    def _steps(self) -> Steps:
        """In simulations the gaps are uneven, and the observer zigzags, without which range cannot be found."""
        if self.schedule is not None:
            return self.schedule
        number = np.arange(self.steps)
        times = np.cumsum(self.gap * (0.25 + 1.5 * (number * 0.618034 % 1)))
        courses = self._direction + np.where(number // 10 % 2, -1.5, 1.5)
        places = np.cumsum(_OBSERVER_SPEED * np.diff(times, prepend=times[0]) * np.exp(1j * courses))
        return steps_of(
            Dataset(places[:, None], [], times=times, inputs=np.column_stack([places.real, places.imag]))
        )

    @cached_property
    def _direction(self) -> float:
        """Of the first line of sight, in radians anticlockwise from the x axis."""
        if self.first_bearing is None:
            return _SIMULATED_BEARING
        return math.radians(90 - self.first_bearing) if self.compass else self.first_bearing

    @cached_property
    def _frame(self) -> Array:
        cosine, sine = math.cos(self._direction), math.sin(self._direction)
        return np.kron(np.eye(2), [[cosine, -sine], [sine, cosine]])

    def given(self, data: Dataset) -> Model:
        if data.inputs is None or data.inputs.shape[1] != 2:
            raise PisError(
                "model=bearings_only needs the observer's place in each row: data.inputs=[east,north]."
            )
        seen = data.values[~np.isnan(data.values)]
        if np.abs(seen).max(initial=0) > 2.1 * math.pi * self._radian:
            raise PisError(
                "The bearings exceed a full turn. If they are degrees from north, set model.compass=true."
            )
        simulated = "simulated" in data.extra
        first = seen[0] if self.first_bearing is None and len(seen) and not simulated else self.first_bearing
        return self.rebuilt({"schedule": steps_of(data), "first_bearing": first})

    def simulate(self, rng: Rng) -> Dataset:
        data = derived.SimulatedSeries.simulate(self.rebuilt({"schedule": self._steps}), rng)
        data.extra["simulated"], data.time_unit = True, self.time_unit
        return data

    @cached_property
    def initial_mean(self) -> Array:
        return np.append(self._steps.inputs[0] + self.range * self._frame[:2, 0], [0, 0])

    @cached_property
    def initial_root(self) -> Array:
        return self._frame * [self.range_sd, self.range * self.first_bearing_sd, self.speed_sd, self.speed_sd]

    @cached_property
    def initial_cov(self) -> Array:
        return self.initial_root @ self.initial_root.T

    @cached_property
    def transition_matrix(self) -> Array:
        return np.eye(4) + self._steps.dt[:, None, None] * np.eye(4, k=2)

    @cached_property
    def transition_root(self) -> Array:
        dt = self._steps.dt
        along = np.sqrt(self.diffusion * dt) * np.array(
            [[dt / math.sqrt(3), 0 * dt], [0 * dt + math.sqrt(0.75), 0 * dt + 0.5]]
        )
        return self._frame @ np.kron(along.transpose(2, 0, 1), np.eye(2))

    @cached_property
    def transition_cov(self) -> Array:
        return self.transition_root @ self.transition_root.swapaxes(1, 2)

    @cached_property
    def observation_cov(self) -> Array:
        return (
            np.array([[(self.bearing_sd * self._radian) ** 2]])
            if self.errors is None
            else own_noise(self.errors)
        )

    def observation_mean(self, x: Array, t: int) -> Array:
        east, north = (x[:, :2] - self._steps.inputs[t - 1]).T
        return (np.degrees(np.arctan2(east, north)) if self.compass else np.arctan2(north, east))[:, None]

    def metrics(self, data: Dataset, estimate: Estimate) -> dict[str, float]:
        return {} if data.truth is None else plane_errors(self.variables, estimate.mean - data.truth)
