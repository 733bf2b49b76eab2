"""The auxiliary filter (Pitt and Shephard 1999): resample by how well each particle predicts the next observation.

Where that prediction is known exactly the filter is fully adapted. Elsewhere it is a guess, which the weights undo.
"""

import math

import numpy as np

from pis.contract.asking import offers
from pis.contract.protocols import Conjugate, GaussianNoises, NoiseDriven, StateSpace
from pis.core.types import Array, Dataset
from pis.samplers.base import Context
from pis.samplers.filters.bootstrap import BootstrapProposal, is_missing
from pis.samplers.filters.linear_views import unscented_view
from pis.samplers.filters.loop import Proposal
from pis.samplers.filters.optimal import OptimalProposal
from pis.samplers.filters.particle_filter import PlainFilter
from pis.samplers.filters.small_gaussians import log_predictive

_FLOOR = 0.2  # of the mean score. A guess that is too sharp would otherwise give unbounded weights.


class _GuessingProposal(BootstrapProposal):
    def _guess(self, t: int, y: Array, x: Array) -> Array:
        """At log p(y_t | x_{t-1}), as well as the model allows."""
        model = self.model
        if not offers(model, NoiseDriven):
            return model.log_likelihood(y, model.sample_transition(x, t, self.rng), t)
        if offers(model, GaussianNoises):
            return log_predictive(*unscented_view(model, y, x, t))
        no_noise = np.zeros((len(x), model.noise_size))
        return model.log_likelihood(y, model.propagate(x, no_noise, t), t)

    def look_ahead(self, t: int, y: Array, state: Array) -> Array:  # type: ignore[override]
        scores = np.zeros(state.shape[1]) if is_missing(y) else self._guess(t, y, state.T)
        peak = scores.max()
        if not math.isfinite(peak):
            return np.zeros(len(scores))
        relative = np.exp(scores - peak)
        return np.log(relative + _FLOOR * relative.mean())


class Auxiliary(PlainFilter[StateSpace]):
    in_words = "the auxiliary filter"

    def proposal(self, model: StateSpace, data: Dataset, context: Context) -> Proposal:
        if not offers(model, Conjugate):
            return _GuessingProposal(model, context.rng)
        adapted = OptimalProposal(model, context.rng)
        adapted.look_ahead = adapted.predictive
        return adapted
