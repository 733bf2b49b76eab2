"""x_t = nu + phi x_{t-1} + sigma v_t, y_t = beta exp(x_t / 2) w_t."""

import math
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from pis.contract.derived import FromAdditiveNoise, FromGaussianStart, VariedScalarModel
from pis.contract.model import BuiltIn
from pis.core.errors import PisError
from pis.core.jit import lean_kernel
from pis.core.linalg import run_recursion
from pis.core.settings import Count, Positive
from pis.core.types import Array, Dataset, Rng
from pis.core.vector_math import LOG_2PI, exp


@lean_kernel
def _add_score(beta: float, y: float, x: Array, log_weights: Array) -> None:
    if math.isnan(y):
        return
    constant, half_square = -0.5 * LOG_2PI - math.log(beta), 0.5 * (y / beta) ** 2
    for i in range(x.size):
        log_weights[i] += constant - 0.5 * x[i] - half_square * exp(min(-x[i], 700.0))


@lean_kernel
def _step(
    packed: Array, t: int, y: Array, previous: Array, noise: Array, x: Array, log_weights: Array
) -> None:
    nu, phi, sigma = packed[0], packed[1], packed[2]
    for i in range(x.shape[1]):
        x[0, i] = nu + phi * previous[0, i] + sigma * noise[0, i]
    _add_score(packed[3], y[0], x[0], log_weights)


class StochasticVolatility(FromGaussianStart, FromAdditiveNoise, BuiltIn):
    nu: float
    phi: float
    sigma: Positive
    beta: Positive
    steps: Count
    start: Literal["stationary", "zero"]

    variables: ClassVar[list[str]] = ["x1"]
    columns: ClassVar[list[str]] = ["y1"]
    time_invariant: ClassVar[bool] = True
    noise_size: ClassVar[int] = 1
    constant_information: ClassVar[bool] = True
    step_kernel: ClassVar[Any] = staticmethod(_step)

    def model_post_init(self, _: object) -> None:
        if self.start == "stationary" and abs(self.phi) >= 1:
            raise PisError(f"model.phi={self.phi} has no stationary law. Use |phi| < 1, or model.start=zero.")

    @property
    def initial_mean(self) -> Array:
        return np.array([self.nu / (1 - self.phi) if self.start == "stationary" else 0.0])

    @property
    def initial_cov(self) -> Array:
        return self.transition_cov / (1 - self.phi**2 if self.start == "stationary" else 1.0)

    @cached_property
    def transition_cov(self) -> Array:
        return np.array([[self.sigma**2]])

    @property
    def kernel_parameters(self) -> Array:
        return np.array([self.nu, self.phi, self.sigma, self.beta])

    def transition_mean(self, x: Array, t: int) -> Array:
        return self.nu + self.phi * x

    def log_likelihood(self, y: Array, x: Array, t: int) -> Array:
        scores = np.zeros(len(x))
        _add_score(self.beta, y[0], np.ascontiguousarray(x[:, 0]), scores)
        return scores

    def likelihood_derivatives(self, y: Array, x: Array, t: int) -> tuple[Array, Array]:
        curvature = 0.5 * (y[0] / self.beta) ** 2 * np.exp(np.minimum(-x, 700.0))
        return curvature - 0.5, -curvature

    def observation_information(self, x: Array, t: int) -> Array:
        return np.full((len(x), 1, 1), 0.5)

    def sample_observation(self, x: Array, t: int, rng: Rng) -> Array:
        return self.beta * np.exp(x / 2) * rng.standard_normal(x.shape)

    def simulate(self, rng: Rng) -> Dataset:
        start = self.sample_initial(1, rng)[0]
        shocks = self.nu + self.sigma * rng.standard_normal((self.steps, 1))
        truth = run_recursion(np.array([[self.phi]]), start, shocks)
        return Dataset(self.sample_observation(truth, 0, rng), self.columns, truth)

    def varied(self, arrays: dict[str, Array]) -> VariedScalarModel:
        each = self.model_copy(update=arrays)
        return VariedScalarModel(
            each.transition_mean, each.sigma**2, lambda x: (0.0, each.beta**2 * np.exp(x.clip(-600, 600)))
        )
