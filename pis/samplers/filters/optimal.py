"""The locally optimal proposal p(x_t | x_{t-1}, y_t), for Gaussian dynamics under a linear observation."""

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
    constant: float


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
        self.noise_size, self.angles = model.noise_size, observed_periods(model)
        self.varies = (
            max(model.transition_root.ndim, model.observation_matrix.ndim, model.observation_cov.ndim) > 2
        )
        self._patterns: dict[bytes, _Conditioning] = {}

    def _conditioning(self, y: Array, t: int) -> _Conditioning:
        missing = np.isnan(y)
        key = missing.tobytes()
        if self.varies or key not in self._patterns:
            model, seen = self.model, ~missing
            root, matrix = at(model.transition_root, t), at(model.observation_matrix, t)[seen]
            noise, slopes = at(model.observation_cov, t)[np.ix_(seen, seen)], matrix @ root
            inverse = np.linalg.inv(np.linalg.cholesky(noise + slopes @ slopes.T))
            # In the noise's space the posterior precision is definite even when Q is singular.
            precision = np.eye(self.noise_size) + slopes.T @ np.linalg.solve(noise, slopes)
            self._patterns[key] = _Conditioning(
                inverse @ np.eye(len(y))[seen],
                -inverse @ matrix,
                root @ (inverse @ slopes).T,
                root @ np.linalg.inv(np.linalg.cholesky(precision)).T,
                float(np.log(np.diag(inverse)).sum() - 0.5 * len(inverse) * LOG_2PI),
            )
        return self._patterns[key]

    def _innovations(self, t: int, y: Array, parts: _Conditioning, means: Array, scores: Array) -> Array:
        model = self.model
        if self.angles is None:
            centred = y - at(model.observation_offset, t, 1)
            return _innovate(centred, means, parts.whitener, parts.white_matrix, parts.constant, scores)
        expected = by_variable(np.nan_to_num(near(model.observation_mean(means.T, t), y, self.angles)))
        return _innovate(y, expected, parts.whitener, -parts.whitener, parts.constant, scores)

    def predictive(self, t: int, y: Array, state: Array) -> Array:
        """log p(y_t | x_{t-1})."""
        means, scores = by_variable(self.model.transition_mean(state.T, t)), np.zeros(state.shape[1])
        self._innovations(t, y, self._conditioning(y, t), means, scores)
        return scores

    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        parts = self._conditioning(y, t)
        state[:] = self.model.transition_mean(previous.T, t).T
        white = self._innovations(t, y, parts, state, log_weights)
        add_product(parts.gain, white, state)
        add_product(parts.spread, noise, state)


class Optimal(PlainFilter[Conjugate]):
    needs: ClassVar[tuple[Any, ...]] = (Conjugate,)

    def proposal(self, model: Conjugate, data: Dataset, context: Context) -> OptimalProposal:
        return OptimalProposal(model, context.rng)
