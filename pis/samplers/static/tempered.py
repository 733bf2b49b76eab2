"""An SMC sampler that tempers from the prior to the posterior (Del Moral, Doucet and Jasra 2006).

Each stage raises the likelihood's power as far as the ESS allows, resamples, and moves every particle by
Metropolis-Hastings steps until it has forgotten its start. Points along the way are kept (Dau and Chopin 2022), so a
population is several *blocks* of points, each with one point of every chain. Chains that start from points of one
earlier chain are a *family*.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from pis.contract.asking import offers
from pis.contract.protocols import Static
from pis.contract.targets import OwnTarget, Target, target_of
from pis.core.errors import NumericalError
from pis.core.findings import About, Finding, Gravity
from pis.core.settings import Count
from pis.core.types import Array, Table
from pis.core.weights import normalise
from pis.samplers.base import Context
from pis.samplers.static.chains import MOST_KEPT, run_chains
from pis.samplers.static.importance import Posterior, TargetSampler, idle_when_always_resampling, reported
from pis.samplers.static.moves import Moves
from pis.samplers.static.powers import largest_allowed

_MOST_STAGES = 1000
_LEAST_LOG_STEP = -700.0  # about the least that a float holds
_HALVINGS = 20  # of that range, which find the step to 0.1%

_BRIDGE_ITERATIONS = 30  # a bound; Newton's method needs a few
_BRIDGE_TOLERANCE = 1e-4  # in the log-ratio, far below its Monte Carlo error
_LEAST_SLOPE = 0.5  # damps Newton's steps where the two samples hardly overlap

# A stage has not mixed if its chains end this correlated with their starts, or if fewer than this share moved at all.
_MOST_MEMORY = 0.6
_LEAST_MOVED = 0.5
_LEAST_FAMILIES = 20  # fewer cannot estimate a variance


def next_step(log_likelihood: Array, room: float, share: float) -> float:
    """The largest rise in power, up to `room`, that keeps this share of the ESS of the possible particles."""
    possible = log_likelihood[log_likelihood != -np.inf]

    def keeps_ess(step: float) -> bool:
        _, _, ess = normalise(step * possible)
        return ess >= share * len(possible)

    if not len(possible) or keeps_ess(room):
        return room
    # Heavy tails can need a minute first step.
    return largest_allowed(keeps_ess, _LEAST_LOG_STEP, math.log(room), _HALVINGS)


def bridge(before: Array, after: Array, guess: float) -> tuple[float, Array, Array]:
    """The log-ratio of two stages' constants from the log-weights of both their samples (Bennett 1976).

    Unlike the mean weight it allows for mass that only the later stage has found. Also returns the influence on it of
    each point before, and of each point after.
    """
    for _ in range(_BRIDGE_ITERATIONS):
        up = 1 / (1 + np.exp(guess - before))
        down = 1 / (1 + np.exp(after - guess))
        rise, fall = up.mean(), down.mean()  # equal at the answer
        slope = 2 - up @ up / up.sum() - down @ down / down.sum()
        step = math.log(rise / fall) / max(slope, _LEAST_SLOPE)
        guess += step
        if abs(step) < _BRIDGE_TOLERANCE:
            break
    return guess, up / (rise * slope), -down / (fall * slope)


def _variance_of_mean(values: Array, families: Array) -> Array:
    """Of each row's mean over the kept points. Different families are taken as independent."""
    centred = values - values.mean(axis=1, keepdims=True)
    by_chain = centred.reshape(len(values), -1, len(families)).sum(axis=1)
    squares = [np.square(np.bincount(families, row)).sum() for row in by_chain]
    return np.array(squares) / values.shape[1] ** 2


def _least_sds(points: Array) -> Array:
    """For the moves, should resampling leave copies of one point: a trace of the spread before it, or else rounding."""
    return 1e-6 * points.std(axis=1) + 1e-14 * np.abs(points[:, 0]) + 1e-150


@dataclass(frozen=True)
class _Stage:
    power: float
    ess: float  # for each block
    moved: float  # these four are the chains'
    moves: int
    memory: float
    settled: bool


class _Tempering:
    """A population on its way from the base to the posterior, and the evidence gathered so far."""

    def __init__(self, target: Target, context: Context) -> None:
        self.context = context
        self.points = np.array(target.sample_base(context.particles, context.rng).T, order="C")
        self.scores = target.tempered_scores(self.points)
        self.families = np.arange(context.particles)  # of each chain
        self.moves = Moves(target, context.rng)
        self.power = 0.0
        self.stages: list[_Stage] = []
        self.log_evidence = 0.0
        self.past_variance = 0.0  # of the log-evidence, from earlier populations
        self.influence = np.zeros(context.particles)  # of the current points on the last stage's ratio

    def advance(self, ess_share: float, fixed_moves: int | None) -> None:
        count = self.context.particles
        blocks = self.points.shape[1] // count
        room = 1 - self.power
        step = next_step(self.scores[1], room, ess_share)
        self.power = 1.0 if step == room else self.power + step
        log_weights = step * self.scores[1]
        weights, log_mean, ess = normalise(log_weights, f" in stage {len(self.stages) + 1}")

        ancestors = self.context.resample(weights)
        self.moves.fit(self.points.take(ancestors, axis=1), _least_sds(self.points))
        starts = ancestors[self.context.rng.integers(blocks) :: blocks]
        points, scores = self.points.take(starts, axis=1), self.scores.take(starts, axis=1)
        chains = run_chains(self.moves, points, scores, self.power, fixed_moves)

        # A population enters two ratios: the one that led to it, and the one that leaves it.
        log_ratio, leaving, arriving = bridge(log_weights, step * chains.scores[1], log_mean)
        self.log_evidence += log_ratio
        self.past_variance += self._variance_from(leaving + self.influence)
        self.influence = arriving

        self.points, self.scores = chains.points, chains.scores
        self.families = starts % count
        self.stages.append(
            _Stage(self.power, ess / blocks, chains.moved, chains.moves, chains.memory, chains.settled)
        )

    def _variance_from(self, influence: Array) -> float:
        return _variance_of_mean(influence[None], self.families)[0]

    def log_evidence_error(self) -> float:
        return math.sqrt(self.past_variance + self._variance_from(self.influence))

    def ess(self) -> float:
        """Of the worst coordinate. Where the families cannot measure it, each counts as one chain at most."""
        by_coordinate = self.points.var(axis=1) / _variance_of_mean(self.points, self.families)
        ess = min(np.nan_to_num(by_coordinate, nan=1.0).min(), self.points.shape[1])
        families = len(np.unique(self.families))
        if self.stages[-1].memory > _MOST_MEMORY or families < _LEAST_FAMILIES:
            return min(ess, MOST_KEPT * families)
        return ess


def _stages_table(stages: list[_Stage]) -> Table:
    return {"stage": range(1, len(stages) + 1)} | {
        column: np.array([getattr(stage, column) for stage in stages], dtype=float)
        for column in ("power", "ess", "moved", "moves", "memory")
    }


class Tempered(TargetSampler):
    ess_share: Annotated[float, Field(gt=0, lt=1)]
    moves: Count | None

    def sizes(self, model: Static | OwnTarget) -> dict[str, Any]:
        """A model's own target starts near the posterior, and needs fewer."""
        return {} if offers(model, OwnTarget) or model.row_by_row else {"particles": 4000, "replications": 10}

    def idle_options(self, model: Static | OwnTarget, context: Context) -> dict[str, str]:
        return idle_when_always_resampling(context)

    def floats_a_particle(self, model: Static | OwnTarget, steps: int) -> float:
        return (12 + 4 * MOST_KEPT) * (len(model.variables) + 2)

    def solve(self, model: Static | OwnTarget, y: Array, context: Context) -> Posterior:
        return self.sample(target_of(model, y, marginal=True), context)

    def sample(self, target: Target, context: Context) -> Posterior:
        tempering = _Tempering(target, context)
        while tempering.power < 1:
            if len(tempering.stages) == _MOST_STAGES:
                raise NumericalError(
                    f"Tempering reached only the power {tempering.power:.3g} in {_MOST_STAGES} stages. "
                    "Narrow the prior."
                )
            tempering.advance(self.ess_share, self.moves)
        points = tempering.points.T
        weights = np.full(len(points), 1 / len(points))
        posterior = reported(target, points, weights, tempering.ess(), tempering.log_evidence, context)
        posterior.metrics["stages"] = len(tempering.stages)
        posterior.metrics["log_evidence_error"] = tempering.log_evidence_error()
        posterior.tables["stages"] = _stages_table(tempering.stages)
        posterior.warnings.add(self._unmixed_warning(tempering.stages))
        return posterior

    def _unmixed_warning(self, stages: list[_Stage]) -> Finding | None:
        stuck = [stage.memory > _MOST_MEMORY or stage.moved < _LEAST_MOVED for stage in stages]
        if self.moves and not stages[-1].settled:
            stuck[-1] = True
        if not any(stuck):
            return None
        first = stuck.index(True)
        return Finding(
            "unmixed",
            About.SAMPLING,
            Gravity.GRAVE,
            message=f"The particles could not mix in {sum(stuck)} of {len(stages)} stages: "
            f"after the {stages[first].moves} moves of stage {first + 1} they were still drifting, or near "
            "where they started, so the spread and evidence are unreliable.",
            way_out="Raise sampler.moves or particles, or write the model in other coordinates.",
        )
