"""Harvey's basic structural model: y = level + season + noise, where the level and its slope are random walks, and
the seasons' effects over one period sum to noise."""

from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from pis.contract import derived
from pis.contract.model import Model, Scheduled
from pis.contract.steps import own_noise, steps_of
from pis.core.settings import NonNegative
from pis.core.types import Array, Dataset, Rng

_SIMULATED_VARIANCE = 10.0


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
        earlier = [f"season_lag{k}" for k in range(1, (self.seasons or 0) - 1)]
        return ["level"] + ["slope"] * self.slope + ["season"] * bool(self.seasons) + earlier

    @cached_property
    def scored(self) -> list[str]:
        return [name for name in self.variables if "lag" not in name]

    @cached_property
    def idle_parameters(self) -> list[str]:
        absent = {
            "slope_var": not self.slope,
            "season_var": not self.seasons,
            "noise_var": self.errors is not None,
        }
        return [key for key in absent if absent[key]]

    def given(self, data: Dataset) -> Model:
        """A file's start is all but unknown."""
        seen, changes = (
            data.values[~np.isnan(data.values)],
            dict[str, Any](schedule=steps_of(data, timed=False)),
        )
        if "simulated" not in data.extra:
            changes["m0"] = seen[0] if self.m0 is None else self.m0
            changes["P0"] = 1e6 * (seen.var() or 1.0) if self.P0 is None else self.P0
        return self.rebuilt(changes)

    def simulate(self, rng: Rng) -> Dataset:
        data = super().simulate(rng)
        data.extra["simulated"] = True
        return data

    @cached_property
    def initial_mean(self) -> Array:
        return (self.m0 or 0.0) * np.eye(len(self.variables))[0]

    @cached_property
    def initial_cov(self) -> Array:
        return (_SIMULATED_VARIANCE if self.P0 is None else self.P0) * np.eye(len(self.variables))

    @cached_property
    def transition_matrix(self) -> Array:
        size, first = len(self.variables), 1 + self.slope
        matrix = np.eye(size, k=-1)
        matrix[:first], matrix[first : first + 1] = np.eye(first, size), -1.0 * (np.arange(size) >= first)
        matrix[0, first - 1] = 1.0
        return matrix

    @cached_property
    def transition_root(self) -> Array:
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
        return np.array([[self.noise_var]]) if self.errors is None else own_noise(self.errors)
