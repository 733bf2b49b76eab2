"""x_t = nu + phi x_{t-1} + sigma v_t, y_t = beta exp(x_t / 2) w_t.

w_t is standard normal, or Student-t with unit variance. With leverage r, v_t = r w_{t-1} + sqrt(1 - r^2) N(0, 1).
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, InstanceOf

from pis.contract.derived import FromAdditiveNoise, FromGaussianStart, VariedScalarModel
from pis.contract.model import BuiltIn, Model
from pis.core.errors import PisError
from pis.core.linalg import run_recursion
from pis.core.settings import Count, Positive
from pis.core.types import Array, Dataset, Rng
from pis.machine.jit import inlined, lean_kernel
from pis.machine.packs import WIDTH, load, store, where
from pis.machine.vector_math import LOG_2PI, exp, log


@inlined
def _add_normal_score(packed: Array, y: float, level: Any, start: int, log_weights: Array) -> None:
    """For a pack of log-variances."""
    end, half_square = log_weights.size, 0.5 * (y * packed[3]) ** 2
    rest = load(log_weights, start, end) + (packed[4] - 0.5 * level)
    store(log_weights, start, end, rest - half_square * where(level < -700.0, 1e304, exp(-1.0 * level)))


@lean_kernel
def _add_score(packed: Array, y: float, x: Array, log_weights: Array) -> None:
    if math.isnan(y):
        return
    constant, freedom = packed[4], packed[5]
    if freedom == 0.0:
        for i in range(0, x.size, WIDTH):
            _add_normal_score(packed, y, load(x, i, x.size), i, log_weights)
        return
    square = (y * packed[3]) ** 2 / (freedom - 2.0)
    for i in range(x.size):
        log_weights[i] += (
            constant - 0.5 * x[i] - 0.5 * (freedom + 1.0) * log(1.0 + square * exp(min(-x[i], 600.0)))
        )


@lean_kernel
def _step(
    packed: Array, t: int, y: Array, previous: Array, noise: Array, x: Array, log_weights: Array
) -> None:
    nu, phi, sigma, count = packed[0], packed[1], packed[2], log_weights.size
    if packed.size == 7 or math.isnan(packed[6 + t]):
        normal = packed[5] == 0.0 and not math.isnan(y[0])
        for i in range(0, count, WIDTH):
            level = nu + phi * load(previous, i, count) + sigma * load(noise, i, count)
            store(x, i, count, level)
            if normal:
                _add_normal_score(packed, y[0], level, i, log_weights)
        if normal:
            return
    else:
        push, sd = sigma * packed[6] * packed[6 + t] * packed[3], sigma * math.sqrt(1.0 - packed[6] ** 2)
        for i in range(x.shape[1]):
            x[0, i] = (
                nu + phi * previous[0, i] + push * exp(min(-0.5 * previous[0, i], 300.0)) + sd * noise[0, i]
            )
    _add_score(packed, y[0], x[0], log_weights)


class StochasticVolatility(FromGaussianStart, FromAdditiveNoise, BuiltIn):
    nu: float
    phi: float
    sigma: Positive
    beta: Positive
    steps: Count
    start: Literal["stationary", "zero"]
    leverage: Annotated[float, Field(gt=-1, lt=1)] = 0.0
    degrees_of_freedom: Annotated[float, Field(gt=2)] | None = None
    earlier: InstanceOf[np.ndarray] | None = None  # each step's previous return, once it is given data

    variables: ClassVar[list[str]] = ["x1"]
    columns: ClassVar[list[str]] = ["y1"]
    noise_size: ClassVar[int] = 1
    constant_information: ClassVar[bool] = True
    step_kernel: ClassVar[Any] = staticmethod(_step)

    def model_post_init(self, _: object) -> None:
        if self.start == "stationary" and abs(self.phi) >= 1:
            raise PisError(f"model.phi={self.phi} has no stationary law. Use |phi| < 1, or model.start=zero.")

    @property
    def initial_mean(self) -> Array:
        return np.array([self.nu / (1 - self.phi) if self.start == "stationary" else 0.0])

    def given(self, data: Dataset) -> Model:
        return self.rebuilt({"earlier": np.append(np.nan, data.values[:-1, 0])})

    @property
    def _leveraged(self) -> Array | None:
        """The previous returns, if they matter."""
        return self.earlier if self.leverage else None

    @cached_property
    def time_invariant(self) -> bool:
        return not self.leverage

    @property
    def initial_cov(self) -> Array:
        return np.array([[self.sigma**2 / (1 - self.phi**2 if self.start == "stationary" else 1.0)]])

    @cached_property
    def transition_cov(self) -> Array:
        if self._leveraged is None:
            return np.array([[self.sigma**2]])
        return self.sigma**2 * np.where(np.isnan(self._leveraged), 1.0, 1 - self.leverage**2)[:, None, None]

    @cached_property
    def kernel_parameters(self) -> Array:
        freedom, constant = self.degrees_of_freedom or 0.0, -0.5 * LOG_2PI
        if freedom:
            constant = (
                math.lgamma((freedom + 1) / 2)
                - math.lgamma(freedom / 2)
                - 0.5 * math.log((freedom - 2) * math.pi)
            )
        packed = np.array(
            [
                self.nu,
                self.phi,
                self.sigma,
                1 / self.beta,
                constant - math.log(self.beta),
                freedom,
                self.leverage,
            ]
        )
        return packed if self._leveraged is None else np.concatenate([packed, self._leveraged])

    def transition_mean(self, x: Array, t: int) -> Array:
        if self._leveraged is None or math.isnan(self._leveraged[t - 1]):
            return self.nu + self.phi * x
        return (
            self.nu
            + self.phi * x
            + self.sigma
            * self.leverage
            * self._leveraged[t - 1]
            / self.beta
            * np.exp(np.minimum(-x / 2, 300))
        )

    def log_likelihood(self, y: Array, x: Array, t: int) -> Array:
        scores = np.zeros(len(x))
        _add_score(self.kernel_parameters, y[0], np.ascontiguousarray(x[:, 0]), scores)
        return scores

    def likelihood_derivatives(self, y: Array, x: Array, t: int) -> tuple[Array, Array]:
        half_square = 0.5 * (y[0] / self.beta) ** 2 * np.exp(np.minimum(-x, 700.0))
        if (freedom := self.degrees_of_freedom) is None:
            return half_square - 0.5, -half_square
        share = half_square / (half_square + freedom / 2 - 1)
        return (freedom + 1) / 2 * share - 0.5, -(freedom + 1) / 2 * share * (1 - share)

    @property
    def observation_information(self) -> Callable[[Array, int], Array] | None:
        """With leverage the dynamics depend on the data, which the posterior bound does not allow."""
        freedom = self.degrees_of_freedom
        return (
            None
            if self.leverage
            else lambda x, t: np.full((len(x), 1, 1), freedom / (2 * freedom + 6) if freedom else 0.5)
        )

    def _shocks(self, shape: tuple[int, ...], rng: Rng) -> Array:
        freedom = self.degrees_of_freedom
        return (
            rng.standard_t(freedom, shape) * math.sqrt(1 - 2 / freedom)
            if freedom
            else rng.standard_normal(shape)
        )

    def sample_observation(self, x: Array, t: int, rng: Rng) -> Array:
        return self.beta * np.exp(x / 2) * self._shocks(x.shape, rng)

    def simulate(self, rng: Rng) -> Dataset:
        start, moves = self.sample_initial(1, rng)[0], rng.standard_normal((self.steps, 1))
        shocks = self._shocks(moves.shape, rng)
        moves[1:] = self.leverage * shocks[:-1] + math.sqrt(1 - self.leverage**2) * moves[1:]
        truth = run_recursion(np.array([[self.phi]]), start, self.nu + self.sigma * moves)
        return Dataset(self.beta * np.exp(truth / 2) * shocks, self.columns, truth)

    def imitate(self, rows: int, rng: Rng) -> Array:
        return self.model_copy(update={"steps": rows}).simulate(rng).values

    def varied(self, arrays: dict[str, Array]) -> VariedScalarModel | None:
        each = self.model_copy(update=arrays)
        if np.any(each.leverage) or each.degrees_of_freedom is not None:
            return None
        return VariedScalarModel(
            lambda x, t: each.nu + each.phi * x,
            each.sigma**2,
            lambda x: (0.0, each.beta**2 * np.exp(x.clip(-600, 600))),
        )
