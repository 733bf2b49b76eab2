"""Sequential quasi-Monte Carlo in one dimension (Gerber and Chopin 2015).

At every step one coordinate of a Sobol point picks an ancestor from the sorted particles, and the other moves it.
"""

import numpy as np

from pis.contract.asking import offers
from pis.contract.protocols import GaussianStart, StateSpace
from pis.core.resampling import invert_cdf
from pis.core.sobol import sobol_uniforms, to_normals
from pis.core.types import Array, Rng
from pis.samplers.filters.loop import Proposal


def add_quasi_random_draws(proposal: Proposal, model: StateSpace, rng: Rng) -> None:
    plain_start = proposal.start
    plain_advance = proposal.advance
    next_noise = np.empty((1, 0))

    def start(count: int) -> Array:
        nonlocal next_noise
        first, next_noise = to_normals(sobol_uniforms(count, 2, rng))[:, None]
        if offers(model, GaussianStart):
            return model.initial_mean + np.sqrt(model.initial_cov) * first
        return plain_start(count)

    def choose(state: Array, weights: Array, total: float, ancestors: Array) -> None:
        nonlocal next_noise
        picks, moves = sobol_uniforms(len(weights), 2, rng)
        by_state = np.argsort(state[0])
        by_pick = np.argsort(picks)
        invert_cdf(weights[by_state], 1 / total, picks[by_pick], ancestors)
        ancestors[:] = by_state[ancestors]
        next_noise = to_normals(moves[by_pick])[None]

    def advance(
        parameters: Array, t: int, y: Array, previous: Array, _: Array, state: Array, log_weights: Array
    ) -> None:
        plain_advance(parameters, t, y, previous, next_noise, state, log_weights)

    proposal.start = start  # type: ignore[method-assign]
    proposal.choose = choose
    proposal.advance = advance
