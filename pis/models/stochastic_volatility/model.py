"""Returns whose log-variance is an autoregression (Taylor 1982; Kim, Shephard and Chib 1998).

x_t = nu + phi x_{t-1} + sigma v_t, y_t = beta exp(x_t / 2) w_t. w_t is standard normal, or Student-t with unit
variance. With leverage r, v_t = r w_{t-1} + sqrt(1 - r^2) N(0, 1).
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

# Places in kernel_parameters. With leverage, each step's previous return follows from _RETURNS on.
_NU, _PHI, _SIGMA, _INVERSE_BETA, _LOG_CONSTANT, _FREEDOM, _LEVERAGE, _RETURNS = range(8)
_NORMAL = 0.0  # as the degrees of freedom: a kernel's array cannot hold None

# exp overflows above 709. Log-variances that low have no weight, but must not turn into NaN.
_LARGEST_EXPONENT = 700.0
_LARGEST_PRECISION = 1e304  # about exp(_LARGEST_EXPONENT)
_SAFE_EXPONENT = 600.0  # leaves room to multiply the result by a squared return


@inlined
def _add_normal_score(packed: Array, y: float, level: Any, start: int, log_weights: Array) -> None:
    """For a pack of log-variances."""
    end = log_weights.size
    half_square = 0.5 * (y * packed[_INVERSE_BETA]) ** 2
    precision = where(level < -_LARGEST_EXPONENT, _LARGEST_PRECISION, exp(-1.0 * level))
    at_peak = load(log_weights, start, end) + (packed[_LOG_CONSTANT] - 0.5 * level)
    store(log_weights, start, end, at_peak - half_square * precision)


@lean_kernel
def _add_score(packed: Array, y: float, x: Array, log_weights: Array) -> None:
    """Add log p(y | x) for each log-variance x."""
    if math.isnan(y):
        return
    freedom = packed[_FREEDOM]
    if freedom == _NORMAL:
        for i in range(0, x.size, WIDTH):
            _add_normal_score(packed, y, load(x, i, x.size), i, log_weights)
        return
    log_constant = packed[_LOG_CONSTANT]
    square = (y * packed[_INVERSE_BETA]) ** 2 / (freedom - 2.0)
    for i in range(x.size):
        precision = exp(min(-x[i], _SAFE_EXPONENT))
        log_weights[i] += log_constant - 0.5 * x[i] - 0.5 * (freedom + 1.0) * log(1.0 + square * precision)


@lean_kernel
def _step(
    packed: Array, t: int, y: Array, previous: Array, noise: Array, x: Array, log_weights: Array
) -> None:
    """Move and weigh all particles."""
    nu = packed[_NU]
    phi = packed[_PHI]
    sigma = packed[_SIGMA]
    count = log_weights.size
    last_return = packed[_RETURNS + t - 1] if packed.size > _RETURNS else math.nan
    if math.isnan(last_return):
        # The usual case, normal returns without leverage, takes one pass over the particles.
        weighs_as_it_moves = packed[_FREEDOM] == _NORMAL and not math.isnan(y[0])
        for i in range(0, count, WIDTH):
            level = nu + phi * load(previous, i, count) + sigma * load(noise, i, count)
            store(x, i, count, level)
            if weighs_as_it_moves:
                _add_normal_score(packed, y[0], level, i, log_weights)
        if weighs_as_it_moves:
            return
    else:
        leverage = packed[_LEVERAGE]
        push = sigma * leverage * last_return * packed[_INVERSE_BETA]
        sd = sigma * math.sqrt(1.0 - leverage**2)
        for i in range(x.shape[1]):
            inverse_volatility = exp(min(-0.5 * previous[0, i], _SAFE_EXPONENT / 2))
            x[0, i] = nu + phi * previous[0, i] + push * inverse_volatility + sd * noise[0, i]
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
    observes_returns: ClassVar[bool] = True
    noise_size: ClassVar[int] = 1
    constant_information: ClassVar[bool] = True
    step_kernel: ClassVar[Any] = staticmethod(_step)

    def model_post_init(self, _: object) -> None:
        if self.start == "stationary" and abs(self.phi) >= 1:
            raise PisError(f"model.phi={self.phi} has no stationary law. Use |phi| < 1, or model.start=zero.")

    @property
    def initial_mean(self) -> Array:
        if self.start == "stationary":
            return np.array([self.nu / (1 - self.phi)])
        return np.zeros(1)

    def given(self, data: Dataset) -> Model:
        return self.rebuilt({"earlier": np.append(np.nan, data.values[:-1, 0])})

    @property
    def _previous_returns(self) -> Array | None:
        """The previous returns, if they matter."""
        return self.earlier if self.leverage else None

    @cached_property
    def time_invariant(self) -> bool:
        return not self.leverage

    @property
    def initial_cov(self) -> Array:
        if self.start == "stationary":
            return np.array([[self.sigma**2 / (1 - self.phi**2)]])
        return np.array([[self.sigma**2]])

    @cached_property
    def transition_cov(self) -> Array:
        if self._previous_returns is None:
            return np.array([[self.sigma**2]])
        unexplained_share = np.where(np.isnan(self._previous_returns), 1.0, 1 - self.leverage**2)
        return self.sigma**2 * unexplained_share[:, None, None]

    @property
    def _log_peak_density(self) -> float:
        """Of w_t, at zero."""
        freedom = self.degrees_of_freedom
        if freedom is None:
            return -0.5 * LOG_2PI
        log_gamma_ratio = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)
        return log_gamma_ratio - 0.5 * math.log((freedom - 2) * math.pi)

    @cached_property
    def kernel_parameters(self) -> Array:
        packed = np.empty(_RETURNS)
        packed[_NU] = self.nu
        packed[_PHI] = self.phi
        packed[_SIGMA] = self.sigma
        packed[_INVERSE_BETA] = 1 / self.beta
        packed[_LOG_CONSTANT] = self._log_peak_density - math.log(self.beta)
        packed[_FREEDOM] = self.degrees_of_freedom or _NORMAL
        packed[_LEVERAGE] = self.leverage
        if self._previous_returns is None:
            return packed
        return np.concatenate([packed, self._previous_returns])

    def transition_mean(self, x: Array, t: int) -> Array:
        mean = self.nu + self.phi * x
        if self._previous_returns is None or math.isnan(self._previous_returns[t - 1]):
            return mean
        return mean + self._push(x, self._previous_returns[t - 1])

    def _push(self, x: Array, previous_return: Array) -> Array:
        """What leverage adds to the next log-variance."""
        inverse_volatility = np.exp(np.minimum(-x / 2, _SAFE_EXPONENT / 2))
        return self.sigma * self.leverage * previous_return / self.beta * inverse_volatility

    @property
    def sample_transition_after(self) -> Callable[[Array, Array, int, Rng], Array] | None:
        return self._sample_after_returns if self.leverage else None

    def _sample_after_returns(self, x: Array, y: Array, t: int, rng: Rng) -> Array:
        sd = self.sigma * math.sqrt(1 - self.leverage**2)
        return self.nu + self.phi * x + self._push(x, y) + sd * rng.standard_normal(x.shape)

    def log_likelihood(self, y: Array, x: Array, t: int) -> Array:
        scores = np.zeros(len(x))
        _add_score(self.kernel_parameters, y[0], np.ascontiguousarray(x[:, 0]), scores)
        return scores

    def likelihood_derivatives(self, y: Array, x: Array, t: int) -> tuple[Array, Array]:
        half_square = 0.5 * (y[0] / self.beta) ** 2 * np.exp(np.minimum(-x, _LARGEST_EXPONENT))
        freedom = self.degrees_of_freedom
        if freedom is None:
            return half_square - 0.5, -half_square
        share = half_square / (half_square + freedom / 2 - 1)
        gradient = (freedom + 1) / 2 * share - 0.5
        curvature = -(freedom + 1) / 2 * share * (1 - share)
        return gradient, curvature

    @property
    def observation_information(self) -> Callable[[Array, int], Array] | None:
        """With leverage the dynamics depend on the data, which the posterior bound does not allow."""
        if self.leverage:
            return None
        freedom = self.degrees_of_freedom
        information = 0.5 if freedom is None else freedom / (2 * (freedom + 3))
        return lambda x, t: np.full((len(x), 1, 1), information)

    def _shocks(self, shape: tuple[int, ...], rng: Rng) -> Array:
        """Draws of w_t."""
        freedom = self.degrees_of_freedom
        if freedom is None:
            return rng.standard_normal(shape)
        return rng.standard_t(freedom, shape) * math.sqrt(1 - 2 / freedom)

    def sample_observation(self, x: Array, t: int, rng: Rng) -> Array:
        return self.beta * np.exp(x / 2) * self._shocks(x.shape, rng)

    def simulate(self, rng: Rng) -> Dataset:
        start = self.sample_initial(1, rng)[0]
        moves = rng.standard_normal((self.steps, 1))
        shocks = self._shocks(moves.shape, rng)
        moves[1:] = self.leverage * shocks[:-1] + math.sqrt(1 - self.leverage**2) * moves[1:]
        truth = run_recursion(np.array([[self.phi]]), start, self.nu + self.sigma * moves)
        return Dataset(self.beta * np.exp(truth / 2) * shocks, self.columns, truth)

    def imitate(self, rows: int, rng: Rng) -> Array:
        return self.model_copy(update={"steps": rows}).simulate(rng).values

    def varied(self, arrays: dict[str, Array]) -> VariedScalarModel | None:
        models = self.model_copy(update=arrays)  # its parameters are arrays
        if np.any(models.leverage) or models.degrees_of_freedom is not None:
            return None
        return VariedScalarModel(
            lambda x, t: models.nu + models.phi * x,
            models.sigma**2,
            lambda x: (0.0, models.beta**2 * np.exp(x.clip(-_SAFE_EXPONENT, _SAFE_EXPONENT))),
        )
