"""A temperature field read by sensors that may fail (Das and Vaswani 2009, section 5).

C = mean + B V with independent Gaussian V. A working sensor reads gain * C_i plus noise; a failed one reads
noise about zero.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from pis.contract.derived import FromAdditiveNoise, FromGaussianPrior, numbered
from pis.contract.model import BuiltIn
from pis.core.errors import PisError
from pis.core.linalg import run_recursion
from pis.core.matrices import as_array, as_vector
from pis.core.settings import Count, NonNegative, Positive, Share, Vector
from pis.core.summaries import by_variable
from pis.core.types import Array, Dataset, Estimate, Rng, Table, Yardstick
from pis.data.settings import DataSettings
from pis.data.table import read_table
from pis.machine.jit import kernel
from pis.machine.vector_math import LOG_2PI, exp, log
from pis.models.linear_gaussian import LinearGaussian
from pis.models.temperature.gibbs import gibbs_sampler
from pis.models.temperature.mixture import MOST_SENSORS, exact_mixture
from pis.models.temperature.priors import from_basis, from_history, from_kernel
from pis.reference.kalman import kalman_filter

_MOST_SENSORS, _MOST_KALMAN_SENSORS = 5000, 60


@kernel
def _score(y: Array, x: Array, constants: tuple[float, ...]) -> Array:
    """Equation 23, for x (sensors, n). Each sensor's two terms are summed about the larger."""
    gain, variance, log_working, failure_variance, log_failing = constants
    scores = np.zeros(x.shape[1])
    for i in range(y.size):
        reading, field, failed = y[i], x[i], log_failing - 0.5 * y[i] ** 2 / failure_variance
        if math.isnan(reading):
            continue
        for n in range(scores.size):
            working = log_working - (0.5 / variance) * (reading - gain * field[n]) ** 2
            scores[n] += (working if working > failed else failed) + log(1.0 + exp(-abs(working - failed)))
    return scores


@kernel
def _derivatives(y: Array, x: Array, constants: tuple[float, ...]) -> tuple[Array, Array, Array]:
    """The gradient, the Hessian's diagonal, and each sensor's probability of working."""
    gain, variance, log_working, failure_variance, log_failing = constants
    gradient, curvature, working = np.zeros_like(x), np.zeros_like(x), np.zeros_like(x)
    for i in range(y.size):
        reading, odds = y[i], log_failing - 0.5 * y[i] ** 2 / failure_variance - log_working
        if math.isnan(reading):
            continue
        field, shares, slopes, bends = x[i], working[i], gradient[i], curvature[i]
        for n in range(field.size):
            shares[n] = 1.0 / (1.0 + exp(odds + (0.5 / variance) * (reading - gain * field[n]) ** 2))
        for n in range(field.size):
            slope = (gain / variance) * (reading - gain * field[n])
            slopes[n] = shares[n] * slope
            bends[n] = shares[n] * ((1.0 - shares[n]) * slope**2 - gain**2 / variance)
    return gradient, curvature, working


class SensorField(BuiltIn):
    """The field's prior and the sensors, which the static and the evolving model share."""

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
        _ = self.prior_root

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
    def sensor_positions(self) -> Array | None:
        if self.positions is None:
            return None
        if isinstance(self.positions, str):
            values = read_table(DataSettings(path=self.positions), key="model.positions").values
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
            readings = read_table(
                DataSettings(path=self.history, transpose=self.history_transpose), key="model.history"
            ).values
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

    @cached_property
    def _constants(self) -> tuple[float, float, float, float, float]:
        """The gain, then the variance and the log of probability times peak density: working, and failed."""
        variances = self.noise_sd**2, self.failure_var or 10 * self.noise_sd**2
        working, failed = (
            math.log(share) - 0.5 * (LOG_2PI + math.log(variance)) if share else -math.inf
            for share, variance in zip((self.p_working, 1 - self.p_working), variances, strict=True)
        )
        return self.gain, variances[0], working, variances[1], failed

    def log_failed(self, y: Array) -> Array:
        return self._constants[4] - y * y / (2 * self._constants[3])

    def log_likelihood(self, y: Array, x: Array, t: int = 0) -> Array:
        return _score(y, by_variable(x), self._constants)

    def likelihood_derivatives(self, y: Array, x: Array, t: int = 0) -> tuple[Array, Array]:
        gradient, curvature, _ = _derivatives(y, by_variable(x), self._constants)
        return gradient.T, curvature.T

    def expectations(self, y: Array, x: Array, weights: Array) -> dict[str, Array]:
        return {
            "p_failed": np.where(
                np.isnan(y), np.nan, 1 - _derivatives(y, by_variable(x), self._constants)[2] @ weights
            )
        }

    def _with_failures(self, clean: Dataset, share: float, rng: Rng) -> Dataset:
        failed = (rng.random(clean.values.shape) < share) & ~np.isnan(clean.values)
        values = np.where(
            failed, math.sqrt(self._constants[3]) * rng.standard_normal(failed.shape), clean.values
        )
        return replace(clean, values=values, extra={"failed": failed})

    def read_sensors(self, truth: Array, rng: Rng) -> Dataset:
        readings = self.gain * truth + self.noise_sd * rng.standard_normal(truth.shape)
        share = 1 - self.p_working if self.inject_failures is None else self.inject_failures
        return self._with_failures(Dataset(readings, self.columns, truth), share, rng)

    def sample_observation(self, x: Array, t: int, rng: Rng) -> Array:
        readings = self.gain * x + self.noise_sd * rng.standard_normal(x.shape)
        return self._with_failures(Dataset(readings, []), 1 - self.p_working, rng).values

    @property
    def corrupt(self) -> Callable[[Dataset, Rng], Dataset] | None:
        """With inject_failures, each replication fails its own share of a file's readings, which are the truth."""
        return None if self.inject_failures is None else self._corrupt

    def _corrupt(self, data: Dataset, rng: Rng) -> Dataset:
        return self._with_failures(
            replace(data, truth=data.values / self.gain), self.inject_failures or 0.0, rng
        )

    def metrics(self, data: Dataset, estimate: Estimate) -> dict[str, float]:
        if "failed" not in data.extra or "p_failed" not in estimate.extra:
            return {}
        flagged, failed = estimate.extra["p_failed"] > 0.5, data.extra["failed"]
        groups = {"failures_found": failed, "false_alarms": ~failed & ~np.isnan(data.values)}
        return {name: flagged[group].mean() for name, group in groups.items() if group.any()}

    def tables(self, data: Dataset, estimate: Estimate, exact: Estimate | None) -> dict[str, Table]:
        steps, size = data.values.shape
        table: Table = {
            "step": np.repeat(np.arange(steps) + 1, size),
            "sensor": np.tile(np.arange(size) + 1, steps),
        }
        table |= {"reading": data.values.ravel(), "p_failed": estimate.extra["p_failed"].ravel().clip(0, 1)}
        if exact is not None and "p_failed" in exact.extra:
            table["exact_p_failed"] = exact.extra["p_failed"].ravel().clip(0, 1)
        if "failed" in data.extra:
            table["failed"] = data.extra["failed"].ravel().astype(int)
        if (positions := self.sensor_positions) is not None:
            table |= dict(
                zip(numbered("position", positions.shape[1]), np.tile(positions.T, steps), strict=True)
            )
        return {"sensors": table}


class Temperature(FromGaussianPrior, SensorField):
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
        return np.zeros_like(self.transition_cov)

    def sample_initial(self, n: int, rng: Rng) -> Array:
        return np.tile(self.prior_mean, (n, 1))

    def transition_mean(self, x: Array, t: int) -> Array:
        return self.prior_mean + self.persistence * (x - self.prior_mean)

    def simulate(self, rng: Rng) -> Dataset:
        shocks, unit = rng.standard_normal((self.steps, self.noise_size)), np.eye(self.noise_size)
        coordinates = run_recursion(self.persistence * unit, np.zeros(self.noise_size), shocks)
        return self.read_sensors(self.prior_mean + coordinates @ self.transition_root.T, rng)

    def yardstick(self, data: Dataset, rng: Rng) -> Yardstick | None:
        """A Kalman filter that is told which readings failed: no filter's mean square error is lower."""
        size = len(self.variables)
        if "failed" not in data.extra or not 1 < size <= _MOST_KALMAN_SENSORS:
            return None
        A, Q, C, R = self.persistence, self.transition_cov.tolist(), self.gain, self.noise_sd**2
        linear: Any = LinearGaussian(A=A, Q=Q, C=C, R=R, m0=0, P0=0, steps=1, names=None)
        told = kalman_filter(
            linear, np.where(data.extra["failed"], np.nan, data.values - self.gain * self.prior_mean)
        )
        told.mean += self.prior_mean
        return Yardstick(others={"known_failures": told})
