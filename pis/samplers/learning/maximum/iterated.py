"""Iterated filtering, for models that can only be simulated (IF2: Ionides, Nguyen, Atchadé, Stoev and King 2015).

Each particle carries its own parameters, which walk at random as the filter runs. Resampling favours those that
explain the data, and the next pass starts from the survivors. A parameter that only sets the initial state takes
one step before each pass, since the first rows alone can judge it.

This file runs one stage: a few passes with one size of step. `stages.py` chooses the steps and cools them.
"""

import math
from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np

from pis.contract.asking import offers
from pis.contract.protocols import StateSpace
from pis.core.errors import ZeroWeightError
from pis.core.random import fill_normal, seed_lanes
from pis.core.resampling import draw_ancestors
from pis.core.types import Array, Dataset, Rng
from pis.samplers.filters.loop import Loop
from pis.samplers.learning.arrays import initial_values, vectorised
from pis.samplers.learning.carried import CarryingProposal
from pis.samplers.learning.family import Family
from pis.samplers.likelihood.base import Likelihood

_INITIAL_VALUE_SHARE = 0.5  # of a pass's walk, taken at once by a coordinate that only sets the initial state
_STARTING_MODELS = 50  # of a pass, where the initial states need a model for each set of parameters
_LOOKS = 20  # at the swarm's centre, in a pass
_DRIVEN_MOVE = 2.5  # sds of a pass's walk; chance seldom moves the swarm so far, so the top is further still
_HASTE = 2.0  # by which such a coordinate's steps grow for the next pass, and otherwise shrink back
_LONGEST_HASTY_WALK = 1.0  # in a log or a logit, whose far ends are flat and would hold the swarm
_NO_LEVELS = np.empty(0)


class Stage(NamedTuple):
    u: Array
    walk_root: Array  # of the covariance of the parameters' walk over one whole pass
    passes: int
    seed: int


def can_iterate(likelihood: Likelihood) -> bool:
    """Only where the model takes its parameters as arrays: building it for each particle would be too slow."""
    if not offers(likelihood.family.model, StateSpace):
        return False
    return vectorised(cast(Family[StateSpace], likelihood.family), likelihood.data) is not None


def passes_of(likelihood: Likelihood, stage: Stage) -> Array:
    """A row for each pass: the log-likelihood of the model whose parameters walk, then the swarm's centre."""
    rng = np.random.default_rng(stage.seed)
    walk = _RandomWalk(cast(Family[StateSpace], likelihood.family), likelihood.data, stage, rng)
    walk.swarm = np.repeat(stage.u[:, None], likelihood.particles, axis=1)
    loop = Loop(likelihood.data.values, likelihood.particles, likelihood.context.policy, _NO_LEVELS, rng)
    rows = []
    with likelihood.context.scheduler.bar(stage.passes, "pass", "Filtering") as bar:
        for _ in range(stage.passes):
            rows.append(_one_pass(walk, loop))
            bar.update()
    return np.array(rows)


def end_of(passes: Array) -> Array:
    """Few ancestors survive a long series, so the swarm wanders about the top. Its mean place is far nearer."""
    return passes[len(passes) // 3 :, 1:].mean(axis=0)


def _one_pass(walk: "_RandomWalk", loop: Loop) -> Array:
    before = np.median(walk.swarm, axis=1)
    with suppress(ZeroWeightError):
        trace, state, weights = loop.run(walk)
        walk.swarm = state[walk.size :, draw_ancestors(weights, walk.rng)]
        after = np.median(walk.swarm, axis=1)
        walk.hasten(after - before)
        return np.append(trace.log_increments.sum(), np.mean([*walk.centres, after], axis=0))
    return np.append(-math.inf, before)  # the next pass tries again from the same swarm


class _RandomWalk(CarryingProposal):
    swarm: Array  # (coordinates, particles), at the start of a pass

    def __init__(self, family: Family[StateSpace], data: Dataset, stage: Stage, rng: Rng) -> None:
        super().__init__(family, data, rng)
        self.lanes = seed_lanes(rng)
        self.rows = len(data.values)
        self.is_initial = initial_values(family, data)[:, None]
        self.root = stage.walk_root
        self.sds = np.linalg.norm(stage.walk_root, axis=1)
        self.haste = np.ones(len(stage.u))
        is_bounded = np.array([math.isfinite(prior.low) for prior in family.priors]) & (self.sds > 0)
        self.most_haste = np.full(len(stage.u), math.inf)
        self.most_haste[is_bounded] = (_LONGEST_HASTY_WALK / self.sds[is_bounded]).clip(1)

    def hasten(self, move: Array) -> None:
        is_driven = np.abs(move) > _DRIVEN_MOVE * self.haste * self.sds
        self.haste = np.where(is_driven, self.haste * _HASTE, self.haste / _HASTE).clip(1, self.most_haste)

    def first_parameters(self, count: int) -> Array:
        root = self.haste[:, None] * self.root
        self.step_root = np.where(self.is_initial, 0, root / math.sqrt(self.rows))
        self.centres: list[Array] = []
        self.rows_done = 0
        first_root = np.where(self.is_initial, _INITIAL_VALUE_SHARE * root, self.step_root)
        swarm = self._walked(self.swarm, first_root)
        if self.build and self.build.serves_start:
            return swarm
        chosen = self.rng.permutation(count)[:_STARTING_MODELS]
        return swarm[:, np.sort(np.resize(chosen, count))]

    def perturbed(self, free: Array, log_weights: Array) -> Array:
        self.rows_done += 1
        if self.rows_done % math.ceil(self.rows / _LOOKS) == 0:
            self.centres.append(np.median(free, axis=1))
        return self._walked(free, self.step_root)

    def _walked(self, points: Array, root: Array) -> Array:
        normals = np.empty((root.shape[1], points.shape[1]))
        fill_normal(self.lanes, normals.reshape(-1))
        return points + root @ normals
