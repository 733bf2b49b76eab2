"""Iterated filtering, for models that can only be simulated (IF2: Ionides, Nguyen, Atchadé, Stoev and King 2015).

Each particle carries its own parameters, which walk at random as the filter runs. Resampling favours those that
explain the data. The next pass starts from the survivors with a shorter step, so the swarm closes on the maximum.
"""

import math
from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np

from pis.contract.asking import offers
from pis.contract.protocols import StateSpace
from pis.core.errors import ZeroWeightError
from pis.core.resampling import draw_ancestors
from pis.core.types import Array, Dataset, Rng
from pis.samplers.filters.loop import Loop
from pis.samplers.learning.arrays import vectorised
from pis.samplers.learning.carried import CarryingProposal
from pis.samplers.learning.family import Family
from pis.samplers.likelihood.base import Likelihood

# The sd of a coordinate's random walk over one whole pass, in reaches. It cools geometrically.
_FIRST_SD = 0.5
_LAST_SD = 0.08
_INITIAL_VALUE_SHARE = 0.5  # of that sd, taken at once by a coordinate that only sets the initial state
_NO_LEVELS = np.empty(0)


class _Start(NamedTuple):
    u: Array
    reach: Array
    passes: int
    seed: int


def can_iterate(likelihood: Likelihood) -> bool:
    """Only where the model takes its parameters as arrays: building it for each particle would be too slow."""
    if not offers(likelihood.family.model, StateSpace):
        return False
    return vectorised(cast(Family[StateSpace], likelihood.family), likelihood.data) is not None


def iterated_filtering(likelihood: Likelihood, starts: list[Array], reach: Array, passes: int) -> list[Array]:
    """Where the swarm from each start ends. A coordinate of no reach stays where it is."""
    rng = likelihood.context.rng
    tasks = [_Start(u, reach, passes, int(rng.integers(2**63))) for u in starts]
    return likelihood.search(_centre_of_last_swarm, tasks, "Iterated filtering")


def _centre_of_last_swarm(likelihood: Likelihood, start: _Start) -> Array:
    rng = np.random.default_rng(start.seed)
    swarm = np.repeat(start.u[:, None], likelihood.particles, axis=1)
    walk = _RandomWalk(cast(Family[StateSpace], likelihood.family), likelihood.data, swarm, rng)
    for sd in np.geomspace(_FIRST_SD, _LAST_SD, start.passes):
        walk.pass_sds = sd * start.reach
        loop = Loop(likelihood.data.values, likelihood.particles, likelihood.context.policy, _NO_LEVELS, rng)
        with suppress(ZeroWeightError):  # the next pass tries again from the same swarm
            _, state, weights = loop.run(walk)
            walk.swarm = state[walk.size :, draw_ancestors(weights, rng)]
    return np.median(walk.swarm, axis=1)


class _RandomWalk(CarryingProposal):
    def __init__(self, family: Family[StateSpace], data: Dataset, swarm: Array, rng: Rng) -> None:
        super().__init__(family, data, rng)
        self.swarm = swarm  # (coordinates, particles), at the start of a pass
        self.pass_sds = np.zeros(len(swarm))
        self.is_acting = self.acts_in_steps()
        self.root_of_steps = math.sqrt(len(data.values))

    def first_parameters(self, count: int) -> Array:
        shares = np.where(self.is_acting, 1 / self.root_of_steps, _INITIAL_VALUE_SHARE)
        return self._walked(self.swarm, self.pass_sds * shares)

    def perturbed(self, free: Array, log_weights: Array) -> Array:
        return self._walked(free, self.pass_sds * self.is_acting / self.root_of_steps)

    def _walked(self, points: Array, sds: Array) -> Array:
        return points + sds[:, None] * self.rng.standard_normal(points.shape)
