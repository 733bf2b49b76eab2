"""What the static and the evolving model share: the field's prior, and the sensors that read it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from pis.contract.derived import numbered
from pis.core.errors import PisError
from pis.core.matrices import as_array, as_vector
from pis.core.settings import Count, NonNegative, Positive, Share, Vector
from pis.core.types import Array, Dataset, Rng
from pis.data.quantities import in_order_of
from pis.data.settings import DataSettings
from pis.data.table import read_table
from pis.models.sensors.network import SensorNetwork
from pis.models.temperature.priors import from_basis, from_history, from_kernel

_MOST_SENSORS = 5000  # a covariance of more no longer fits easily in memory
_FAILURE_VARIANCE_FACTOR = 10  # times a working sensor's, unless model.failure_var is given


class SensorField(SensorNetwork):
    sensors: Annotated[Count, Field(le=_MOST_SENSORS)]
    mean: Vector
    prior_sd: NonNegative | list[NonNegative] | None
    basis: Literal["dct", "identity"] | list[list[float]]
    rank: Count | None
    positions: str | list[float] | list[list[float]] | None
    kernel: Literal["squared_exponential", "matern32", "exponential"]
    length_scale: Positive | None
    field_sd: Positive
    history: str | None
    history_transpose: bool
    p_working: Share
    gain: float
    noise_sd: Positive
    failure_var: Positive | None
    inject_failures: Share | None

    def model_post_init(self, _: object) -> None:
        if (self.history or self.inject_failures is not None) and self.gain == 0:
            raise PisError(
                "model.gain=0 reads nothing, so readings cannot stand for the field. Use model.gain=1."
            )
        if self.sensor_positions is not None and len(self.sensor_positions) != len(self.prior_mean):
            raise PisError(
                f"model.positions has {len(self.sensor_positions)} rows, but model.history "
                f"{len(self.prior_mean)} sensors."
            )
        _ = self.prior_root  # building it checks its keys, before any work

    @cached_property
    def files(self) -> dict[str, Any]:
        return {
            "model.history": self.history,
            "model.positions": self.positions if isinstance(self.positions, str) else None,
        }

    @cached_property
    def variables(self) -> list[str]:
        return numbered("c", len(self.prior_mean))

    @cached_property
    def columns(self) -> list[str]:
        return numbered("y", len(self.prior_mean))

    @cached_property
    def _history(self) -> Dataset:
        settings = DataSettings(path=self.history, transpose=self.history_transpose)
        return read_table(settings, key="model.history")

    @cached_property
    def _positions(self) -> Dataset:
        return read_table(DataSettings(path=str(self.positions)), key="model.positions")

    @cached_property
    def column_meanings(self) -> list[str] | None:
        """The sensors' names, if the file that gives the prior has them."""
        if self.history:
            return self._history.columns
        return self._positions.labels if isinstance(self.positions, str) else None

    @cached_property
    def sensor_positions(self) -> Array | None:
        if self.positions is None:
            return None
        if isinstance(self.positions, str):
            values = self._positions.values
            names = self._positions.labels
            if self.history and names and len(names) == len(self._history.columns):
                values = values[in_order_of(self._history.columns, names)]
        else:
            values = as_array(self.positions, "model.positions")
        if not 0 < len(values) <= _MOST_SENSORS or np.isnan(values).any():
            raise PisError(
                f"model.positions needs a whole row of coordinates for each of 1 to {_MOST_SENSORS} sensors."
            )
        return values.reshape(len(values), -1)

    @cached_property
    def _prior(self) -> tuple[Array, Array]:
        """A history wins over positions, and positions over the basis. Either sets the number of sensors."""
        if self.history:
            readings = self._history.values
            if readings.shape[1] > _MOST_SENSORS:
                raise PisError(
                    f"model.history has over {_MOST_SENSORS} columns. "
                    "If its rows are the sensors, set model.history_transpose=true."
                )
            return from_history(readings / self.gain, self.rank)
        if self.sensor_positions is None:
            root = from_basis(self.sensors, self.basis, self.prior_sd, self.rank)
        else:
            root = from_kernel(
                self.sensor_positions, self.kernel, self.length_scale, self.field_sd, self.rank
            )
        return as_vector(self.mean, len(root), "model.mean"), root

    @property
    def prior_mean(self) -> Array:
        return self._prior[0]

    @property
    def prior_root(self) -> Array:
        return self._prior[1]

    @property
    def failure_variance(self) -> float:
        return self.failure_var or _FAILURE_VARIANCE_FACTOR * self.noise_sd**2

    def read_sensors(self, truth: Array, rng: Rng) -> Dataset:
        share = 1 - self.p_working if self.inject_failures is None else self.inject_failures
        return self._with_failures(
            Dataset(self._working_readings(truth, rng), self.columns, truth), share, rng
        )

    @property
    def corrupt(self) -> Callable[[Dataset, Rng], Dataset] | None:
        """With inject_failures, each replication fails its own share of a file's readings, which are the truth."""
        return None if self.inject_failures is None else self._corrupt

    def _corrupt(self, data: Dataset, rng: Rng) -> Dataset:
        clean = replace(data, truth=data.values / self.gain)
        return self._with_failures(clean, self.inject_failures or 0.0, rng)
