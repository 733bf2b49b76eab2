"""The basic structural model (Harvey 1989): y = level + season + noise.

The level and its slope are random walks, and the seasons' effects over one period sum to noise. The state is the
level, the slope if there is one, then this row's seasonal effect and the earlier ones.
"""

from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from pis.contract import derived
from pis.contract.model import Model, Scheduled
from pis.contract.steps import own_noise, steps_of
from pis.core.settings import NonNegative
from pis.core.types import Array, Dataset, Rng

_SIMULATED_VARIANCE = 10.0  # of each state at the start: a diffuse one would dwarf a simulation's steps
_DIFFUSE_FACTOR = 1e6  # times the data's variance: wide enough to say nothing, yet safe from rounding


class Structural(
    derived.FromGaussianStart,
    derived.FromLinearDynamics,
    derived.FromLinearObservation,
    derived.SimulatedSeries,
    Scheduled,
):
    slope: bool
    seasons: Annotated[int, Field(ge=2, le=400)] | None
    level_var: NonNegative
    slope_var: NonNegative
    season_var: NonNegative
    noise_var: NonNegative
    m0: float | None
    P0: NonNegative | None

    columns: ClassVar[list[str]] = ["y1"]
    follows: ClassVar[list[str]] = ["errors"]
    time_invariant: ClassVar[bool] = True

    @cached_property
    def variables(self) -> list[str]:
        names = ["level"]
        if self.slope:
            names.append("slope")
        if self.seasons:
            names.append("season")
            names += [f"season_lag{lag}" for lag in range(1, self.seasons - 1)]
        return names

    @cached_property
    def scored(self) -> list[str]:
        return [name for name in self.variables if "lag" not in name]

    @cached_property
    def idle_parameters(self) -> list[str]:
        idle = []
        if not self.slope:
            idle.append("slope_var")
        if not self.seasons:
            idle.append("season_var")
        if self.errors is not None:
            idle.append("noise_var")
        return idle

    def given(self, data: Dataset) -> Model:
        """A file's start is all but unknown."""
        changes: dict[str, Any] = {"schedule": steps_of(data, timed=False)}
        if "simulated" not in data.extra:
            observed = data.values[~np.isnan(data.values)]
            if self.m0 is None:
                changes["m0"] = observed[0]
            if self.P0 is None:
                changes["P0"] = _DIFFUSE_FACTOR * (observed.var() or 1.0)
        return self.rebuilt(changes)

    def simulate(self, rng: Rng) -> Dataset:
        data = super().simulate(rng)
        data.extra["simulated"] = True
        return data

    @cached_property
    def initial_mean(self) -> Array:
        mean = np.zeros(len(self.variables))
        mean[0] = self.m0 or 0.0
        return mean

    @cached_property
    def initial_cov(self) -> Array:
        variance = _SIMULATED_VARIANCE if self.P0 is None else self.P0
        return variance * np.eye(len(self.variables))

    @cached_property
    def transition_matrix(self) -> Array:
        size = len(self.variables)
        matrix = np.zeros((size, size))
        matrix[0, 0] = 1.0  # the level stays,
        if self.slope:
            matrix[0, 1] = 1.0  # gains the slope,
            matrix[1, 1] = 1.0  # and the slope stays
        if self.seasons:
            season = self.variables.index("season")
            matrix[season, season:] = -1.0  # the new effect cancels the rest of the period's
            np.fill_diagonal(matrix[season + 1 :, season:], 1.0)  # the others grow a row older
        return matrix

    @cached_property
    def transition_root(self) -> Array:
        """The level, the slope and the newest season each have a noise of their own."""
        variances = [getattr(self, f"{name}_var") for name in self.scored]
        return np.eye(len(self.variables), len(variances)) * np.sqrt(variances)

    @cached_property
    def transition_cov(self) -> Array:
        return self.transition_root @ self.transition_root.T

    @cached_property
    def observation_matrix(self) -> Array:
        return np.array([[float(name in ("level", "season")) for name in self.variables]])

    @cached_property
    def observation_cov(self) -> Array:
        if self.errors is not None:
            return own_noise(self.errors)
        return np.array([[self.noise_var]])
