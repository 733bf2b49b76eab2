"""A temperature field read by sensors that may fail (Das and Vaswani 2009, section 5).

C = mean + B V with independent Gaussian V. A working sensor reads gain * C_i plus noise; a failed one reads
noise about zero.
"""

import math
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from pis.core.errors import PisError
from pis.core.jit import kernel
from pis.core.linalg import as_array, as_vector
from pis.core.settings import Count, NonNegative, Positive, Settings, Share, Vector
from pis.core.types import Array, Dataset, Rng
from pis.core.vector_math import LOG_2PI, exp, log
from pis.models.parts import FromGaussianPrior, numbered

_PAPER_SD = [3.0, 5.0, 2.0, 2.0, 1.0, 1.0, 1.0]
_SMOOTH_RANK = 32


def dct_basis(size: int) -> Array:
    """The orthonormal DCT-II, one column a frequency, the constant first."""
    basis = np.cos(np.pi * np.outer(np.arange(size) + 0.5, np.arange(size)) / size)
    return basis / np.linalg.norm(basis, axis=0)


def default_prior_sd(sensors: int) -> Array:
    """The paper's for 7 sensors; else a spectrum that falls as 1 / k^2, with the same variance a sensor."""
    if sensors == len(_PAPER_SD):
        return np.array(_PAPER_SD)
    shape = 1 / (1 + (np.arange(min(sensors, _SMOOTH_RANK)) / 3) ** 2)
    return shape * math.sqrt(np.mean(np.square(_PAPER_SD)) * sensors / np.sum(shape**2))


@kernel
def _score(y: Array, failed: Array, x: Array, gain: float, variance: float, constant: float) -> Array:
    """Equation 23, for each row of x."""
    scores = np.empty(len(x))
    for n in range(len(x)):
        total = 0.0
        for i in range(y.size):
            working = constant - 0.5 * (y[i] - gain * x[n, i]) ** 2 / variance
            larger = working if working > failed[i] else failed[i]
            term = larger + log(1.0 + exp(-abs(working - failed[i])))
            total += 0.0 if math.isnan(y[i]) else term
        scores[n] = total
    return scores


@kernel
def _derivatives(
    y: Array, failed: Array, x: Array, gain: float, variance: float, constant: float
) -> tuple[Array, Array, Array]:
    """The gradient, the Hessian's diagonal, and each sensor's probability of working."""
    gradient, curvature, working = np.empty_like(x), np.empty_like(x), np.empty_like(x)
    for n in range(len(x)):
        for i in range(y.size):
            residual = 0.0 if math.isnan(y[i]) else y[i] - gain * x[n, i]
            share = 1.0 / (1.0 + exp(failed[i] - constant + 0.5 * residual**2 / variance))
            share = 0.0 if math.isnan(y[i]) else share
            slope = gain * residual / variance
            gradient[n, i] = share * slope
            curvature[n, i] = share * ((1.0 - share) * slope**2 - gain**2 / variance)
            working[n, i] = share
    return gradient, curvature, working


class SensorField(Settings):
    """The field's prior and the sensors, which the static and the evolving model share."""

    sensors: Count
    mean: Vector
    prior_sd: NonNegative | list[NonNegative] | None
    basis: Literal["dct", "identity"] | list[list[float]]
    p_working: Share
    gain: float
    noise_sd: Positive
    failure_var: Positive | None

    def model_post_init(self, _: object) -> None:
        _ = self.prior_mean, self.prior_root

    @property
    def variables(self) -> list[str]:
        return numbered("c", len(self.prior_mean))

    @property
    def columns(self) -> list[str]:
        return numbered("y", len(self.prior_mean))

    @cached_property
    def prior_mean(self) -> Array:
        return as_vector(self.mean, self.sensors, "model.mean")

    @cached_property
    def prior_root(self) -> Array:
        if isinstance(self.basis, str):
            basis = dct_basis(self.sensors) if self.basis == "dct" else np.eye(self.sensors)
        else:
            basis = as_array(self.basis, "model.basis")
        if len(basis) != self.sensors:
            raise PisError(f"model.basis has {len(basis)} rows, but model.sensors={self.sensors}.")
        if self.prior_sd is None:
            sd = default_prior_sd(self.sensors)[: basis.shape[1]]
        else:
            sd = (
                np.array(self.prior_sd)
                if isinstance(self.prior_sd, list)
                else np.full(basis.shape[1], self.prior_sd)
            )
        if len(sd) > basis.shape[1] or not sd.any():
            raise PisError(
                f"model.prior_sd needs 1 to {basis.shape[1]} entries, not all zero: one a basis vector."
            )
        return np.ascontiguousarray((basis[:, : len(sd)] * sd)[:, sd > 0])

    @property
    def failure_variance(self) -> float:
        return self.failure_var or 10 * self.noise_sd**2

    def log_failed(self, y: Array) -> Array:
        log_share = math.log1p(-self.p_working) if self.p_working < 1 else -math.inf
        variance = self.failure_variance
        return y * y * (-0.5 / variance) + (log_share - 0.5 * (LOG_2PI + math.log(variance)))

    def _arguments(self, y: Array, x: Array) -> tuple[Array, Array, Array, float, float, float]:
        log_share = math.log(self.p_working) if self.p_working else -math.inf
        constant = log_share - 0.5 * LOG_2PI - math.log(self.noise_sd)
        return y, self.log_failed(y), np.ascontiguousarray(x), self.gain, self.noise_sd**2, constant

    def log_likelihood(self, y: Array, x: Array, t: int = 0) -> Array:
        return _score(*self._arguments(y, x))

    def likelihood_derivatives(self, y: Array, x: Array, t: int = 0) -> tuple[Array, Array]:
        return _derivatives(*self._arguments(y, x))[:2]

    def read_sensors(self, truth: Array, rng: Rng) -> Dataset:
        failed = rng.random(truth.shape) >= self.p_working
        noise = rng.standard_normal(truth.shape)
        values = np.where(
            failed, math.sqrt(self.failure_variance) * noise, self.gain * truth + self.noise_sd * noise
        )
        return Dataset(values, self.columns, truth, extra={"failed": failed})


class Temperature(FromGaussianPrior, SensorField):
    snapshots: Count

    row_by_row: ClassVar[bool] = True

    def simulate(self, rng: Rng) -> Dataset:
        return self.read_sensors(self.sample_prior(self.snapshots, rng), rng)
