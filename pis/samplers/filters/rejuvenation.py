"""Two remedies for the duplicates that resampling leaves: an MCMC move, and kernel regularisation."""

import math

import numpy as np

from pis.core.linalg import root
from pis.core.summaries import wrap
from pis.core.types import Array, Rng
from pis.samplers.filters.loop import Proposal


def add_moves(proposal: Proposal, moves: int, rng: Rng) -> None:
    """Gilks and Berzuini's resample-move, on the latest state alone.

    The filter's own proposal serves as an independence sampler for p(x_t | x_{t-1}, y_t), so the acceptance
    ratio is a ratio of incremental weights, and any filter can take the move.
    """
    plain = proposal.advance
    last: dict[str, Array] = {}

    def advance(
        parameters: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        last.update(y=y, parents=previous.copy(), increments=np.zeros(len(log_weights)))
        plain(parameters, t, y, previous, noise, state, last["increments"])
        log_weights += last["increments"]

    def rejuvenate(t: int, state: Array, ancestors: Array) -> None:
        if t == 1:
            return
        parents, current = last["parents"].take(ancestors, axis=1), last["increments"][ancestors]
        for _ in range(moves):
            offered, increments = np.empty_like(state), np.zeros(len(ancestors))
            noise = rng.standard_normal((proposal.noise_size, len(ancestors)))
            plain(proposal.parameters, t - 1, last["y"], parents, noise, offered, increments)
            accepted = -rng.standard_exponential(len(ancestors)) < increments - current
            state[:, accepted], current[accepted] = offered[:, accepted], increments[accepted]

    proposal.advance, proposal.rejuvenate = advance, rejuvenate


def shrink_and_jitter(values: Array, weights: Array, bandwidth: float, rng: Rng) -> Array:
    """Draw from a kernel density of values (variables, n) that keeps their mean and covariance (West 1993)."""
    mean = (values @ weights)[:, None]
    spread = root(((values - mean) * weights) @ (values - mean).T)
    jitter = spread @ rng.standard_normal((spread.shape[1], len(weights)))
    return mean + math.sqrt(1 - bandwidth**2) * (values - mean) + bandwidth * jitter


def add_regularisation(proposal: Proposal, scale: float, rows: list[int], periods: Array, rng: Rng) -> None:
    """Musso, Oudjane and Le Gland's regularised filter, on the continuous rows, with Silverman's bandwidth."""
    earlier = proposal.rejuvenate

    def rejuvenate(t: int, state: Array, ancestors: Array) -> None:
        if earlier:
            earlier(t, state, ancestors)
        size, count = len(rows), len(ancestors)
        bandwidth = min(1.0, scale * (4 / (count * (size + 2))) ** (1 / (size + 4)))
        origin = state[rows, :1]
        offsets = wrap(state[rows] - origin, periods[rows, None])
        state[rows] = origin + shrink_and_jitter(offsets, np.full(count, 1 / count), bandwidth, rng)

    proposal.rejuvenate = rejuvenate
