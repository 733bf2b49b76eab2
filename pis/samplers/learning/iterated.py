"""Iterated filtering (IF2: Ionides, Nguyen, Atchadé, Stoev and King 2015), for models that can only be simulated."""

import math
from contextlib import suppress

import numpy as np

from pis.contract.protocols import StateSpace
from pis.core.errors import ZeroWeightError
from pis.core.resampling import draw_ancestors
from pis.core.types import Array, Dataset, Rng
from pis.samplers.base import Context
from pis.samplers.filters.loop import Loop
from pis.samplers.learning.carried import CarryingProposal
from pis.samplers.learning.family import Family

_FIRST_SD, _LAST_SD = 0.5, 0.08  # of a coordinate's random walk over one whole pass


class _Walking(CarryingProposal):
    swarm: Array
    sds: Array

    def __init__(self, family: Family[StateSpace], data: Dataset, rng: Rng) -> None:
        super().__init__(family, data, rng)
        # One that only sets the initial state takes its whole walk at the start, where it has its effect.
        self.acting, self.root_steps = self.acts_in_steps(), math.sqrt(len(data.values))

    def first_parameters(self, count: int) -> Array:
        sds = self.sds * np.where(self.acting, 1 / self.root_steps, 0.5)
        return self.swarm + sds[:, None] * self.rng.standard_normal(self.swarm.shape)

    def perturbed(self, free: Array, log_weights: Array) -> Array:
        return free + (self.sds * self.acting / self.root_steps)[:, None] * self.rng.standard_normal(
            free.shape
        )


def iterated_filter(
    family: Family[StateSpace],
    data: Dataset,
    context: Context,
    u: Array,
    reach: Array,
    passes: int,
    seed: int,
) -> Array:
    """The swarm's centre after the last pass. A coordinate of no reach stays where it is."""
    rng, count = np.random.default_rng(seed), context.particles
    proposal = _Walking(family, data, rng)
    proposal.swarm = np.repeat(u[:, None], count, axis=1)
    for sd in np.geomspace(_FIRST_SD, _LAST_SD, passes):
        proposal.sds = sd * reach
        with suppress(ZeroWeightError):
            _, state, weights = Loop(data.values, count, context.policy, np.empty(0), rng).run(proposal)
            proposal.swarm = state[proposal.size :, draw_ancestors(weights, rng)]
    return np.median(proposal.swarm, axis=1)
