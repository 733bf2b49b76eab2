"""Two remedies for the duplicates that resampling leaves: an MCMC move, and kernel regularisation."""

import math
from typing import NamedTuple

import numpy as np

from pis.core.linalg import root
from pis.core.summaries import wrap
from pis.core.types import Array, Rng
from pis.samplers.filters.loop import Proposal


class _Step(NamedTuple):
    """What a move must know of the step that it repeats."""

    y: Array
    parents: Array
    increments: Array  # of the log-weights


def add_moves(proposal: Proposal, moves: int, rng: Rng) -> None:
    """Gilks and Berzuini's (2001) resample-move, on the latest state alone.

    The filter's own proposal serves as an independence sampler for p(x_t | x_{t-1}, y_t), so the acceptance
    ratio is a ratio of incremental weights, and any filter can take the move.
    """
    plain_advance = proposal.advance

    def advance(
        parameters: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        last = proposal.last_step = _Step(y, previous.copy(), np.zeros(len(log_weights)))
        plain_advance(parameters, t, y, previous, noise, state, last.increments)
        log_weights += last.increments

    def rejuvenate(t: int, state: Array, ancestors: Array) -> None:
        last = proposal.last_step
        if last is None or t == 1:
            return
        count = len(ancestors)
        parents = last.parents.take(ancestors, axis=1)
        current = last.increments[ancestors]
        for _ in range(moves):
            offered = np.empty_like(state)
            increments = np.zeros(count)
            noise = rng.standard_normal((proposal.noise_size, count))
            plain_advance(proposal.parameters, t - 1, last.y, parents, noise, offered, increments)
            log_uniforms = -rng.standard_exponential(count)
            accepted = log_uniforms < increments - current
            state[:, accepted] = offered[:, accepted]
            current[accepted] = increments[accepted]

    proposal.advance = advance
    proposal.rejuvenate = rejuvenate


def shrink_and_jitter(values: Array, weights: Array, bandwidth: float, rng: Rng) -> Array:
    """Draw from a kernel density of values (variables, n) that keeps their mean and covariance (West 1993)."""
    mean = (values @ weights)[:, None]
    gaps = values - mean
    spread = root((gaps * weights) @ gaps.T)
    jitter = spread @ rng.standard_normal((spread.shape[1], len(weights)))
    return mean + math.sqrt(1 - bandwidth**2) * gaps + bandwidth * jitter


def _silverman_bandwidth(count: int, size: int) -> float:
    """The best for a Gaussian kernel on `count` draws of a Gaussian in `size` dimensions."""
    return (4 / (count * (size + 2))) ** (1 / (size + 4))


def add_regularisation(proposal: Proposal, scale: float, rows: list[int], periods: Array, rng: Rng) -> None:
    """Musso, Oudjane and Le Gland's (2001) regularised filter, on the continuous rows."""
    earlier_remedy = proposal.rejuvenate

    def rejuvenate(t: int, state: Array, ancestors: Array) -> None:
        if earlier_remedy:
            earlier_remedy(t, state, ancestors)
        count = len(ancestors)
        bandwidth = min(1.0, scale * _silverman_bandwidth(count, len(rows)))
        origin = state[rows, :1]  # angles are measured from one particle, so that the cloud is not cut in two
        offsets = wrap(state[rows] - origin, periods[rows, None])
        state[rows] = origin + shrink_and_jitter(offsets, np.full(count, 1 / count), bandwidth, rng)

    proposal.rejuvenate = rejuvenate
