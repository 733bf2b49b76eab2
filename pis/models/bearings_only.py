"""A target of nearly constant velocity, of which a moving observer measures the direction alone.

The problem is that of Ristic, Arulampalam and Gordon (2004, chapter 6).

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

_LARGEST_BEARING = 2.1 * math.pi  # a full turn, and some noise

# The simulated scene.
_SIMULATED_BEARING = 1.0  # radians
_OBSERVER_SPEED = 8.0
_LEG_STEPS = 10  # between the observer's turns
_LEG_ANGLE = 1.5  # radians from the line of sight: moving nearly across it says most about range
_SHORTEST_GAP = 0.25  # of model.gap
_GAP_SPAN = 2 * (1 - _SHORTEST_GAP)  # so that the mean gap is model.gap
_GOLDEN_FRACTION = 0.618034  # its multiples fill the unit interval evenly, without random draws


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
        """In the bearings' unit."""
        return 180 / math.pi if self.compass else 1.0

    @cached_property
    def periods(self) -> dict[str, float]:
        return {"bearing": 2 * math.pi * self._radian}

    @cached_property
    def idle_parameters(self) -> list[str]:
        return [] if self.errors is None else ["bearing_sd"]

    @cached_property
    def _steps(self) -> Steps:
        """In simulations the gaps are uneven, and the observer zigzags, without which range cannot be found."""
        if self.schedule is not None:
            return self.schedule
        step = np.arange(self.steps)
        gaps = self.gap * (_SHORTEST_GAP + _GAP_SPAN * (step * _GOLDEN_FRACTION % 1))
        times = np.cumsum(gaps)
        on_odd_leg = step // _LEG_STEPS % 2
        courses = self._direction + np.where(on_odd_leg, -_LEG_ANGLE, _LEG_ANGLE)
        distances = _OBSERVER_SPEED * np.diff(times, prepend=times[0])
        places = np.cumsum(distances * np.exp(1j * courses))  # east + i north
        observer = np.column_stack([places.real, places.imag])
        return steps_of(Dataset(places[:, None], [], times=times, inputs=observer))

    @cached_property
    def _direction(self) -> float:
        """Of the first line of sight, in radians anticlockwise from the x axis."""
        if self.first_bearing is None:
            return _SIMULATED_BEARING
        if self.compass:
            return math.radians(90 - self.first_bearing)
        return self.first_bearing

    @cached_property
    def _frame(self) -> Array:
        """Turns a state from axes along and across the first line of sight to x and y."""
        cosine = math.cos(self._direction)
        sine = math.sin(self._direction)
        return np.kron(np.eye(2), [[cosine, -sine], [sine, cosine]])

    def given(self, data: Dataset) -> Model:
        if data.inputs is None or data.inputs.shape[1] != 2:
            raise PisError(
                "model=bearings_only needs the observer's place in each row: data.inputs=[east,north]."
            )
        seen = data.values[~np.isnan(data.values)]
        if np.abs(seen).max(initial=0) > _LARGEST_BEARING * self._radian:
            raise PisError(
                "The bearings exceed a full turn. If they are degrees from north, set model.compass=true."
            )
        first_bearing = self.first_bearing
        if first_bearing is None and len(seen) and "simulated" not in data.extra:
            first_bearing = seen[0]
        return self.rebuilt({"schedule": steps_of(data), "first_bearing": first_bearing})

    def simulate(self, rng: Rng) -> Dataset:
        data = derived.SimulatedSeries.simulate(self.rebuilt({"schedule": self._steps}), rng)
        data.extra["simulated"] = True
        data.time_unit = self.time_unit
        return data

    @cached_property
    def initial_mean(self) -> Array:
        observer = self._steps.inputs[0]
        line_of_sight = self._frame[:2, 0]
        return np.append(observer + self.range * line_of_sight, [0, 0])

    @cached_property
    def initial_root(self) -> Array:
        across_sd = self.range * self.first_bearing_sd
        return self._frame * [self.range_sd, across_sd, self.speed_sd, self.speed_sd]

    @cached_property
    def initial_cov(self) -> Array:
        return self.initial_root @ self.initial_root.T

    @cached_property
    def transition_matrix(self) -> Array:
        return np.eye(4) + self._steps.dt[:, None, None] * np.eye(4, k=2)

    @cached_property
    def transition_root(self) -> Array:
        """White acceleration gives each axis the covariance diffusion [[dt^3 / 3, dt^2 / 2], [dt^2 / 2, dt]]."""
        dt = self._steps.dt
        axis_root = np.zeros((len(dt), 2, 2))
        axis_root[:, 0, 0] = dt / math.sqrt(3)
        axis_root[:, 1, 0] = math.sqrt(3) / 2
        axis_root[:, 1, 1] = 1 / 2
        axis_root *= np.sqrt(self.diffusion * dt)[:, None, None]
        return self._frame @ np.kron(axis_root, np.eye(2))

    @cached_property
    def transition_cov(self) -> Array:
        return self.transition_root @ self.transition_root.swapaxes(1, 2)

    @cached_property
    def observation_cov(self) -> Array:
        if self.errors is not None:
            return own_noise(self.errors)
        return np.array([[(self.bearing_sd * self._radian) ** 2]])

    def observation_mean(self, x: Array, t: int) -> Array:
        east, north = (x[:, :2] - self._steps.inputs[t - 1]).T
        if self.compass:
            return np.degrees(np.arctan2(east, north))[:, None]
        return np.arctan2(north, east)[:, None]

    def metrics(self, data: Dataset, estimate: Estimate) -> dict[str, float]:
        if data.truth is None:
            return {}
        return plane_errors(self.variables, estimate.mean - data.truth)
