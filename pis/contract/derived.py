"""Mixins that derive a model's remaining methods from the few that define it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pis.core.linalg import add_gaussian_score, log_normal, root
from pis.core.summaries import by_variable
from pis.core.types import Array, Dataset, Rng


def numbered(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{i + 1}" for i in range(count)]


class SimulatedSeries:
    """From steps, columns, sample_initial, sample_transition and sample_observation."""

    def simulate(self: Any, rng: Rng) -> Dataset:
        truth = np.empty((self.steps, len(self.variables)))
        values = np.empty((self.steps, len(self.columns)))
        x = self.sample_initial(1, rng)
        for t in range(1, self.steps + 1):
            x = self.sample_transition(x, t, rng)
            truth[t - 1], values[t - 1] = x[0], self.sample_observation(x, t, rng)[0]
        return Dataset(values, list(self.columns), truth)


class FromGaussianStart:
    """From initial_mean and initial_cov."""

    @cached_property
    def initial_root(self: Any) -> Array:
        return root(self.initial_cov)

    def sample_initial(self: Any, n: int, rng: Rng) -> Array:
        return self.initial_mean + rng.standard_normal((n, self.initial_root.shape[1])) @ self.initial_root.T

    @cached_property
    def log_initial(self: Any) -> Any:
        return self._log_initial if self.initial_root.shape[1] == len(self.initial_mean) else None

    def _log_initial(self: Any, x: Array) -> Array:
        return log_normal(x - self.initial_mean, self.initial_cov)


class FromPropagate:
    """From noise_size and propagate."""

    def sample_transition(self: Any, x: Array, t: int, rng: Rng) -> Array:
        return self.propagate(x, rng.standard_normal((len(x), self.noise_size)), t)


class FromAdditiveNoise(FromPropagate):
    """From transition_mean and transition_cov, which may be singular."""

    @cached_property
    def transition_root(self: Any) -> Array:
        return root(self.transition_cov)

    @cached_property
    def noise_size(self: Any) -> int:
        return int(self.transition_root.shape[1])

    def propagate(self: Any, x: Array, noise: Array, t: int) -> Array:
        return self.transition_mean(x, t) + noise @ self.transition_root.T

    @cached_property
    def log_transition(self: Any) -> Any:
        return self._log_transition if self.noise_size == len(self.transition_cov) else None

    def _log_transition(self: Any, new: Array, x: Array, t: int) -> Array:
        return log_normal(new - self.transition_mean(x, t), self.transition_cov)


class FromGaussianObservation:
    """From observation_mean and observation_cov."""

    @cached_property
    def observation_root(self: Any) -> Array:
        return np.linalg.cholesky(self.observation_cov)

    def sample_observation(self: Any, x: Array, t: int, rng: Rng) -> Array:
        noise = rng.standard_normal((len(x), len(self.observation_cov)))
        return self.observation_mean(x, t) + noise @ self.observation_root.T

    def log_likelihood(self: Any, y: Array, x: Array, t: int) -> Array:
        scores = np.zeros(len(x))
        add_gaussian_score(y, by_variable(self.observation_mean(x, t)).copy(), self.observation_cov, scores)
        return scores


class FromLinearObservation(FromGaussianObservation):
    """From observation_matrix and observation_cov."""

    def observation_mean(self: Any, x: Array, t: int) -> Array:
        return (self.observation_matrix @ x.T).T


class FromLinearDynamics(FromAdditiveNoise):
    """From transition_matrix and transition_cov."""

    def transition_mean(self: Any, x: Array, t: int) -> Array:
        return (self.transition_matrix @ x.T).T


class FromGaussianPrior:
    """From prior_mean and prior_root."""

    def sample_prior(self: Any, n: int, rng: Rng) -> Array:
        return self.prior_mean + rng.standard_normal((n, self.prior_root.shape[1])) @ self.prior_root.T


@dataclass
class VariedScalarModel:
    """A one-dimensional model whose parameters differ between particles, for online learning."""

    mean: Callable[[Array, int], Array]
    variance: Array | float
    observation: Callable[[Array], tuple[Array | float, Array | float]]  # its mean and variance

    def sample_transition(self, x: Array, t: int, rng: Rng) -> Array:
        return (self.mean(x[:, 0], t) + np.sqrt(self.variance) * rng.standard_normal(len(x)))[:, None]

    def log_likelihood(self, y: Array, x: Array, t: int) -> Array:
        mean, variance = self.observation(x[:, 0])
        return -0.5 * ((y[0] - mean) ** 2 / variance + np.log(2 * np.pi * variance))
