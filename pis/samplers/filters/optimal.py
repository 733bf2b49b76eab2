"""The locally optimal proposal p(x_t | x_{t-1}, y_t), for Gaussian dynamics under a linear observation.

Each particle takes one Kalman update from its own predicted mean, and its weight is p(y_t | x_{t-1}), whatever it
draws (Doucet, Godsill and Andrieu 2000).
"""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from pis.contract.asking import observed_periods
from pis.contract.protocols import Conjugate
from pis.contract.steps import at
from pis.core.linalg import add_product
from pis.core.summaries import by_variable, near
from pis.core.types import Array, Dataset, Rng
from pis.machine.jit import kernel
from pis.machine.vector_math import LOG_2PI
from pis.samplers.base import Context
from pis.samplers.filters.bootstrap import PlainProposal
from pis.samplers.filters.particle_filter import PlainFilter


class _Conditioning(NamedTuple):
    """For one pattern of missing components. All of it is shared by the particles."""

    whitener: Array  # W with W S W' = I, where S = R + C Q C'; zero columns for missing components
    white_matrix: Array  # -W C
    gain: Array  # from white innovations to the state
    spread: Array  # from standard noise to the state
    constant: float  # of the innovations' log-density


def _conditioning(model: Conjugate, seen: Array, t: int) -> _Conditioning:
    root = at(model.transition_root, t)
    matrix = at(model.observation_matrix, t)[seen]
    noise = at(model.observation_cov, t)[np.ix_(seen, seen)]
    slopes = matrix @ root
    inverse = np.linalg.inv(np.linalg.cholesky(noise + slopes @ slopes.T))
    # In the noise's space the posterior precision is definite even when Q is singular.
    precision = np.eye(model.noise_size) + slopes.T @ np.linalg.solve(noise, slopes)
    return _Conditioning(
        whitener=inverse @ np.eye(len(seen))[seen],
        white_matrix=-inverse @ matrix,
        gain=root @ (inverse @ slopes).T,
        spread=root @ np.linalg.inv(np.linalg.cholesky(precision)).T,
        constant=float(np.log(np.diag(inverse)).sum() - 0.5 * len(inverse) * LOG_2PI),
    )


@kernel
def _innovate(
    y: Array, means: Array, whitener: Array, matrix: Array, constant: float, scores: Array
) -> Array:
    """The white innovations; adds log p(y_t | x_{t-1}) to scores."""
    white = np.empty((len(matrix), means.shape[1]))
    for i in range(len(matrix)):
        value = 0.0
        for j in range(y.size):
            value += 0.0 if np.isnan(y[j]) else whitener[i, j] * y[j]
        white[i] = value
    add_product(matrix, means, white)
    for i in range(len(matrix)):
        for n in range(scores.size):
            scores[n] += constant / len(matrix) - 0.5 * white[i, n] ** 2
    return white


class OptimalProposal(PlainProposal):
    model: Conjugate

    def __init__(self, model: Conjugate, rng: Rng) -> None:
        super().__init__(model, rng)
        self.noise_size = model.noise_size
        self.periods = observed_periods(model)
        matrices = (model.transition_root, model.observation_matrix, model.observation_cov)
        self.varies_by_step = any(matrix.ndim > 2 for matrix in matrices)
        self._by_pattern: dict[bytes, _Conditioning] = {}

    def _conditioning_at(self, t: int, y: Array) -> _Conditioning:
        missing = np.isnan(y)
        pattern = missing.tobytes()
        if self.varies_by_step or pattern not in self._by_pattern:
            self._by_pattern[pattern] = _conditioning(self.model, ~missing, t)
        return self._by_pattern[pattern]

    def _innovations(self, t: int, y: Array, update: _Conditioning, means: Array, scores: Array) -> Array:
        if self.periods is None:
            centred = y - at(self.model.observation_offset, t, 1)
            return _innovate(centred, means, update.whitener, update.white_matrix, update.constant, scores)
        # Each particle compares an angle the short way round, which no shared matrix can do.
        expected = near(self.model.observation_mean(means.T, t), y, self.periods)
        expected = by_variable(np.nan_to_num(expected))
        return _innovate(y, expected, update.whitener, -update.whitener, update.constant, scores)

    def predictive(self, t: int, y: Array, state: Array) -> Array:
        """log p(y_t | x_{t-1})."""
        means = by_variable(self.model.transition_mean(state.T, t))
        scores = np.zeros(state.shape[1])
        self._innovations(t, y, self._conditioning_at(t, y), means, scores)
        return scores

    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        update = self._conditioning_at(t, y)
        state[:] = self.model.transition_mean(previous.T, t).T
        white = self._innovations(t, y, update, state, log_weights)
        add_product(update.gain, white, state)
        add_product(update.spread, noise, state)


class Optimal(PlainFilter[Conjugate]):
    needs: ClassVar[tuple[Any, ...]] = (Conjugate,)
    in_words = "the optimal filter"

    def proposal(self, model: Conjugate, data: Dataset, context: Context) -> OptimalProposal:
        return OptimalProposal(model, context.rng)
