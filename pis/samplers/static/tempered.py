"""An SMC sampler that tempers from the prior to the posterior (Del Moral, Doucet and Jasra 2006).

Each stage raises the likelihood's power as far as the ESS allows, resamples, and moves every particle by
Metropolis-Hastings steps until it has forgotten its start. Points along the way are kept (Dau and Chopin 2022).
"""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from pis.contract.asking import offers
from pis.contract.protocols import OwnTarget, Static
from pis.contract.targets import Target, target_of
from pis.core.errors import NumericalError
from pis.core.findings import About, Finding, Gravity
from pis.core.settings import Count
from pis.core.types import Array
from pis.core.weights import normalise
from pis.samplers.base import Context
from pis.samplers.static.importance import Posterior, TargetSampler, idle_when_always_resampling, reported
from pis.samplers.static.moves import MOST_KEPT, Moves

_MOST_STAGES = 1000
_MOST_MEMORY, _LEAST_MOVED = 0.6, 0.5


def next_step(log_likelihood: Array, room: float, share: float) -> float:
    """The largest rise in power, up to `room`, that keeps this share of the ESS of the possible particles."""
    possible = log_likelihood[log_likelihood != -np.inf]
    if not len(possible) or normalise(room * possible)[2] >= share * len(possible):
        return room
    low, high = -700.0, math.log(room)  # on a log scale, since heavy tails can need a minute first step
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (
            (middle, high)
            if normalise(math.exp(middle) * possible)[2] >= share * len(possible)
            else (low, middle)
        )
    return math.exp(low)


def bridge(before: Array, after: Array, guess: float) -> tuple[float, Array, Array]:
    """The log-ratio of two stages' constants from the log-weights of both their samples (Bennett 1976).

    Unlike the mean weight it allows for mass that only the later stage has found. Also returns each point's influence.
    """
    for _ in range(30):
        up, down = 1 / (1 + np.exp(guess - before)), 1 / (1 + np.exp(after - guess))
        rise, fall = up.mean(), down.mean()
        slope = 2 - up @ up / up.sum() - down @ down / down.sum()
        guess += (step := math.log(rise / fall) / max(slope, 0.5))
        if abs(step) < 1e-4:
            break
    return guess, up / (rise * slope), -down / (fall * slope)


def _variance_of_mean(values: Array, families: Array) -> Array:
    """Of each row's mean over the kept points. Chains from different ancestors are taken as independent."""
    sums = (values - values.mean(axis=1, keepdims=True)).reshape(len(values), -1, len(families)).sum(axis=1)
    return np.array([np.square(np.bincount(families, row)).sum() for row in sums]) / values.shape[1] ** 2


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
        rng, count = context.rng, context.particles
        points = np.array(target.sample_base(count, rng).T, order="C")
        scores, moves, families = target.tempered_scores(points), Moves(target, rng), np.arange(count)
        power = log_evidence = variance = 0.0
        influence = np.zeros(count)  # of the current points on the last stage's ratio
        stages: list[tuple[float, ...]] = []
        while power < 1:
            if len(stages) == _MOST_STAGES:
                raise NumericalError(
                    f"Tempering reached only the power {power:.3g} in {_MOST_STAGES} stages. Narrow the prior."
                )
            step = next_step(scores[1], 1 - power, self.ess_share)
            power, blocks = 1.0 if step == 1 - power else power + step, points.shape[1] // count
            weights, log_mean, ess = normalise(step * scores[1], f" in stage {len(stages) + 1}")
            before, earlier = step * scores[1], families
            chosen = context.resample(weights)
            moves.fit(
                points.take(chosen, axis=1), 1e-6 * points.std(axis=1) + 1e-14 * np.abs(points[:, 0]) + 1e-150
            )
            chosen = chosen[rng.integers(blocks) :: blocks]
            chains = moves.run(points.take(chosen, axis=1), scores.take(chosen, axis=1), power, self.moves)
            points, scores, families = chains.points, chains.scores, chosen % count
            log_ratio, up, down = bridge(before, step * scores[1], log_mean)
            log_evidence += log_ratio
            variance, influence = variance + _variance_of_mean(up[None] + influence, earlier)[0], down
            stages.append((len(stages) + 1, power, ess / blocks, chains.moved, chains.moves, chains.memory))
        table = dict(
            zip(("stage", "power", "ess", "moved", "moves", "memory"), np.array(stages).T, strict=True)
        )
        kept, distinct = points.shape[1], len(np.unique(families))
        ess = np.nan_to_num(points.var(axis=1) / _variance_of_mean(points, families), nan=1.0).min()
        ess = min(
            ess, kept, MOST_KEPT * distinct if table["memory"][-1] > _MOST_MEMORY or distinct < 20 else kept
        )
        found = reported(target, points.T, np.full(kept, 1 / kept), ess, log_evidence, context)
        found.metrics |= {
            "stages": len(stages),
            "log_evidence_error": math.sqrt(variance + _variance_of_mean(influence[None], families)[0]),
        }
        found.tables["stages"] = table | {"stage": range(1, len(stages) + 1)}
        stuck = (table["memory"] > _MOST_MEMORY) | (table["moved"] < _LEAST_MOVED)
        stuck[-1] |= bool(self.moves) and not chains.settled
        if stuck.any():
            first = stuck.argmax()
            found.warnings.add(
                Finding(
                    "unmixed",
                    About.SAMPLING,
                    Gravity.GRAVE,
                    message=f"The particles could not mix in {stuck.sum()} of {len(stages)} stages: "
                    f"after the {table['moves'][first]:.0f} moves of stage {first + 1} they "
                    "were still drifting, or near where they started, so the spread and "
                    "evidence are unreliable.",
                    way_out="Raise sampler.moves or particles, or write the model in other coordinates.",
                )
            )
        return found
