"""Mixins that derive a model's remaining methods from the few that define it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pis.contract.asking import observed_periods, periods_of
from pis.contract.steps import at
from pis.core.linalg import add_gaussian_score, has_full_rank, log_normal, lower_root, root
from pis.core.summaries import by_variable, near, rms, wrap
from pis.core.types import Array, Dataset, Rng

_VAGUE = 50  # times the data's variance: a start so wide is no belief about them


def least_vague_variance(observed: Array) -> float:
    return _VAGUE * float(observed.var() or 1.0)


def numbered(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{i + 1}" for i in range(count)]


def _affine(matrix: Array, x: Array, offset: Array) -> Array:
    product = (matrix @ x.T).T
    return product + offset if np.count_nonzero(offset) else product


class SimulatedSeries:
    """From schedule, columns, sample_initial, sample_transition and sample_observation."""

    def simulate(self: Any, rng: Rng) -> Dataset:
        truth = np.empty((self.simulated_rows, len(self.variables)))
        values = np.empty((self.simulated_rows, len(self.columns)))
        x = self.sample_initial(1, rng)
        for t in range(1, len(truth) + 1):
            x = self.sample_transition(x, t, rng)
            truth[t - 1] = x[0]
            values[t - 1] = self.sample_observation(x, t, rng)[0]
        data = Dataset(values, list(self.columns), truth)
        return self.schedule.attach(data, self.input_columns) if self.schedule else data


class FromGaussianStart:
    """From initial_mean and initial_cov."""

    @cached_property
    def initial_root(self: Any) -> Array:
        return root(self.initial_cov)

    def sample_initial(self: Any, n: int, rng: Rng) -> Array:
        return self.initial_mean + rng.standard_normal((n, self.initial_root.shape[1])) @ self.initial_root.T

    @cached_property
    def log_initial(self: Any) -> Any:
        """Withdrawn if the covariance is singular."""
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
        return int(self.transition_root.shape[-1])

    def propagate(self: Any, x: Array, noise: Array, t: int) -> Array:
        return self.transition_mean(x, t) + noise @ at(self.transition_root, t).T

    @cached_property
    def log_transition(self: Any) -> Any:
        """Withdrawn if the covariance is singular."""
        return self._log_transition if has_full_rank(self.transition_root) else None

    def _log_transition(self: Any, new: Array, x: Array, t: int) -> Array:
        gaps = new - self.transition_mean(x, t)
        if self.periods:
            gaps = wrap(gaps, periods_of(self))
        return log_normal(gaps, at(self.transition_cov, t))


class FromGaussianObservation:
    """From observation_mean and observation_cov. An observed angle is compared the short way round."""

    @cached_property
    def observation_root(self: Any) -> Array:
        return lower_root(self.observation_cov)

    @cached_property
    def _angles(self: Any) -> Array | None:
        return observed_periods(self)

    def sample_observation(self: Any, x: Array, t: int, rng: Rng) -> Array:
        noise = rng.standard_normal((len(x), self.observation_cov.shape[-1]))
        y = self.observation_mean(x, t) + noise @ at(self.observation_root, t).T
        return y if self._angles is None else wrap(y, self._angles)

    def log_likelihood(self: Any, y: Array, x: Array, t: int) -> Array:
        scores = np.zeros(len(x))
        expected = near(self.observation_mean(x, t), y, self._angles)
        add_gaussian_score(y, by_variable(expected).copy(), at(self.observation_cov, t), scores)
        return scores


class FromLinearObservation(FromGaussianObservation):
    """From observation_matrix and observation_cov."""

    @cached_property
    def observation_offset(self: Any) -> Array:
        return np.zeros(self.observation_matrix.shape[-2])

    def observation_mean(self: Any, x: Array, t: int) -> Array:
        return _affine(at(self.observation_matrix, t), x, at(self.observation_offset, t, 1))


class FromLinearDynamics(FromAdditiveNoise):
    """From transition_matrix and transition_cov."""

    @cached_property
    def transition_offset(self: Any) -> Array:
        return np.zeros(self.transition_matrix.shape[-1])

    def transition_mean(self: Any, x: Array, t: int) -> Array:
        return _affine(at(self.transition_matrix, t), x, at(self.transition_offset, t, 1))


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


def plane_errors(names: Sequence[str], errors: Array) -> dict[str, float]:
    """Errors of position and velocity as distances, where the variables have the usual names."""
    pairs = {"position_rmse": ("x", "y"), "velocity_rmse": ("vx", "vy")}
    metrics = {}
    for metric, (east, north) in pairs.items():
        if east in names and north in names:
            metrics[metric] = rms(np.hypot(errors[:, names.index(east)], errors[:, names.index(north)]))
    return metrics
