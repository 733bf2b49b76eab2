"""The audit's own models, written as a user would write them. The exact answers use none of this."""

from dataclasses import dataclass

import numpy as np

from pis import densities
from pis.core.types import Array, Rng


@dataclass
class Normal:
    mean: float
    sd: float

    def log_likelihood(self, y: Array) -> float:
        return densities.normal(y[:, 0], self.mean, self.sd).sum()


@dataclass
class Regression:
    """The columns are the response and the regressor."""

    intercept: float
    slope: float
    sd: float

    def log_likelihood(self, y: Array) -> float:
        return densities.normal(y[:, 0], self.intercept + self.slope * y[:, 1], self.sd).sum()


@dataclass
class Studies:
    """The columns are each study's estimate and its standard error."""

    mean: float
    between: float

    def log_likelihood(self, y: Array) -> float:
        return densities.normal(y[:, 0], self.mean, np.sqrt(self.between + y[:, 1] ** 2)).sum()


@dataclass
class Lifetimes:
    """Weibull's law."""

    shape: float
    scale: float

    def log_likelihood(self, y: Array) -> float:
        ages = y[:, 0] / self.scale
        return (np.log(self.shape / self.scale) + (self.shape - 1) * np.log(ages) - ages**self.shape).sum()


@dataclass
class Tone:
    frequency: float
    amplitude: float

    def log_likelihood(self, y: Array) -> float:
        wave = np.cos(2 * np.pi * self.frequency * np.arange(1, len(y) + 1))
        return densities.normal(y[:, 0], self.amplitude * wave, 1.0).sum()


@dataclass
class Mixture:
    first: float
    second: float
    share: float

    def log_likelihood(self, y: Array) -> float:
        of_first = np.log(self.share) + densities.normal(y[:, 0], self.first, 1.0)
        of_second = np.log1p(-self.share) + densities.normal(y[:, 0], self.second, 1.0)
        return np.logaddexp(of_first, of_second).sum()


@dataclass
class Covariance:
    cov: Array

    def log_likelihood(self, y: Array) -> float:
        root = np.linalg.cholesky(self.cov)
        standardised = np.linalg.solve(root, y.T)
        return densities.normal(standardised, 0.0, 1.0).sum() - len(y) * np.log(np.diag(root)).sum()


@dataclass
class _Signal:
    """An AR(1) state, seen in two noises on top of a line and a wave."""

    persistence: float
    start_var: float
    step_var: float
    noise_var: float
    other_var: float
    mean: float
    drift: float
    amplitude: float
    frequency: float

    variables = ("x",)
    columns = ("y",)

    def _offset(self, t: float) -> float:
        return self.mean + self.drift * t + self.amplitude * np.cos(2 * np.pi * self.frequency * t)


@dataclass
class Linear(_Signal):
    """Declares its matrices, and so gets the Kalman filter."""

    initial_mean = (0.0,)
    observation_matrix = ((1.0,),)

    @property
    def initial_cov(self) -> list[list[float]]:
        return [[self.start_var]]

    @property
    def transition_matrix(self) -> list[list[float]]:
        return [[self.persistence]]

    @property
    def transition_cov(self) -> list[list[float]]:
        return [[self.step_var]]

    @property
    def observation_cov(self) -> list[list[float]]:
        return [[self.noise_var + self.other_var]]

    def observation_offset(self, t: int) -> list[float]:
        return [self._offset(t)]


@dataclass
class Simulator(_Signal):
    """The same model in disguise: it can only be simulated and scored."""

    def sample_initial(self, n: int, rng: Rng) -> Array:
        return np.sqrt(self.start_var) * rng.standard_normal((n, 1))

    def sample_transition(self, x: Array, t: int, rng: Rng) -> Array:
        return self.persistence * x + np.sqrt(self.step_var) * rng.standard_normal(x.shape)

    def log_likelihood(self, y: Array, x: Array, t: int) -> Array:
        return densities.normal(y[0], x + self._offset(t), np.sqrt(self.noise_var + self.other_var))[:, 0]

    def sample_observation(self, x: Array, t: int, rng: Rng) -> Array:
        return rng.normal(x + self._offset(t), np.sqrt(self.noise_var + self.other_var))


@dataclass
class _Reverting:
    """A stationary Gaussian AR(1) state, declared so that the twisted filter applies."""

    level: float
    sd: float
    persistence: float

    variables = ("x",)
    columns = ("y",)

    @property
    def initial_mean(self) -> list[float]:
        return [self.level]

    @property
    def initial_cov(self) -> list[list[float]]:
        return [[self.sd**2]]

    @property
    def transition_cov(self) -> list[list[float]]:
        return [[self.sd**2 * (1 - self.persistence**2)]]

    def transition_mean(self, x: Array, t: int) -> Array:
        return self.level + self.persistence * (x - self.level)


@dataclass
class Counts(_Reverting):
    def log_likelihood(self, y: Array, x: Array, t: int) -> Array:
        return densities.poisson(y[0], np.exp(x[:, 0]))

    def sample_observation(self, x: Array, t: int, rng: Rng) -> Array:
        return rng.poisson(np.exp(x))


@dataclass
class Volatility(_Reverting):
    def log_likelihood(self, y: Array, x: Array, t: int) -> Array:
        return -0.5 * (np.log(2 * np.pi) + x[:, 0] + y[0] ** 2 * np.exp(-x[:, 0]))

    def sample_observation(self, x: Array, t: int, rng: Rng) -> Array:
        return np.exp(x / 2) * rng.standard_normal(x.shape)
