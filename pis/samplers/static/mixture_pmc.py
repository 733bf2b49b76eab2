"""Adaptive mixture importance sampling.

Each round fits a Student-t mixture to the recent draws, under deterministic-mixture weights (Cornuet et al. 2012) with
the likelihood tempered as far as their ESS allows. The answer comes from fresh draws alone, so its evidence is unbiased.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import Field

from pis.contract.protocols import OwnTarget, Static
from pis.contract.targets import Target, target_of
from pis.core.errors import ZeroWeightError
from pis.core.types import Array, Rng, Table
from pis.core.weights import normalise
from pis.samplers.base import Context
from pis.samplers.static.importance import Posterior, TargetSampler, reported, weigh
from pis.samplers.static.mixtures import Mixture, fit_mixture, log_sum

_REMEMBERED_ROUNDS = 6
_MOST_ROUNDS, _MOST_FULL_ROUNDS = 80, 8
_WIDE_SHARE, _BASE_SHARE = 0.25, 0.02
_MOST_COMPONENTS = 8
_LEAST_ESS = 50


@dataclass
class _Round:
    law: Mixture | None  # None: the base, where tempering starts
    points: Array
    scores: Array  # as Target.tempered_scores gives them

    def log_density(self, points: Array, log_base: Array) -> Array:
        if self.law is None:
            return log_base
        return np.logaddexp(
            math.log1p(-_BASE_SHARE) + self.law.log_density(points), math.log(_BASE_SHARE) + log_base
        )

    @property
    def log_weights(self) -> Array:
        return self.scores.sum(axis=0) - self.log_density(self.points, self.scores[0])


def _draw_round(target: Target, law: Mixture | None, count: int, rng: Rng, label: str) -> _Round:
    """The defensive share is drawn at random, which keeps each weight exact."""
    plain = count if law is None else rng.binomial(count, _BASE_SHARE)
    parts = [target.sample_base(plain, rng).T] if plain else []
    if law is not None and plain < count:
        parts.append(law.draw(count - plain, rng))
    points, target.stage = np.hstack(parts), label
    return _Round(law, points, target.tempered_scores(points))


def _pooled(rounds: Sequence[_Round]) -> tuple[Array, Array, Array]:
    """The possible points, their scores, and the log-density of all these rounds together."""
    points, scores = (
        np.hstack(parts) for parts in zip(*((each.points, each.scores) for each in rounds), strict=True)
    )
    if not (possible := scores.sum(axis=0) > -np.inf).any():
        raise ZeroWeightError(
            "No draw from the prior can explain the data. Check the data against the model, or use more particles."
        )
    normalise(scores[1, ~(scores[0] == -np.inf)])  # refuses NaN
    points, scores = points[:, possible], scores[:, possible]
    return points, scores, log_sum(np.array([each.log_density(points, scores[0]) for each in rounds]))


def _capped(log_weights: Array) -> tuple[Array, float]:
    """For fitting: the largest few weights are levelled, so that one lucky draw cannot hold the adaptation up."""
    count = min(int(len(log_weights) ** 0.5 / 10), len(log_weights) - 1)
    weights, _, ess = normalise(np.minimum(log_weights, np.partition(log_weights, -count - 1)[-count - 1]))
    return weights, ess


def _next_power(base: Array, gains: Array, power: float, least_ess: float) -> float:
    def holds(trial: float) -> bool:
        return _capped(base + trial * gains)[1] >= least_ess

    if holds(1.0):
        return 1.0
    low, high = math.log(max(power, 1e-300)), 0.0
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(math.exp(middle)) else (low, middle)
    return math.exp(low)


def _fitted(points: Array, weights: Array, ess: float, rng: Rng) -> Mixture:
    size, kept = len(points), weights > 1e-3 / len(weights)
    components = int(np.clip(ess / (size * (size + 3) / 2 + 8), 1, _MOST_COMPONENTS))
    return fit_mixture(points[:, kept], weights[kept] / weights[kept].sum(), components, rng)


@dataclass
class Adapted:
    law: Mixture
    power: float
    efficiency: float  # the share of the last round's draws that were effective
    stages: Table


def adapt(target: Target, count: int, least_ess: float, rng: Rng) -> Adapted:
    rounds: deque[_Round] = deque(maxlen=_REMEMBERED_ROUNDS)
    law, power, size = None, 0.0, target.size
    rows: list[tuple[float, float, float]] = []
    efficiencies: list[float] = []
    for number in range(1, _MOST_ROUNDS + 1):
        rounds.append(_draw_round(target, law, count, rng, f"Round {number}, power {power:.2g}"))
        if power == 1 and (rounds[-1].scores.sum(axis=0) > -np.inf).any():
            efficiencies.append(_capped(rounds[-1].log_weights)[1] / count)
        points, (log_base, gains), log_q = _pooled(rounds)
        power = _next_power(log_base - log_q, gains, power, min(least_ess, len(gains) / 2))
        weights, ess = _capped(log_base + power * gains - log_q)
        # The defensive part is fitted to a flattened posterior, so it follows the tails wherever they lead.
        wide = _fitted(points, *_capped((log_base + power * gains) / (1 + 3 / math.sqrt(size)) - log_q), rng)
        wide = replace(
            wide, roots=(1 + 0.7 / math.sqrt(size)) * wide.roots, freedoms=np.full(len(wide.shares), 3.0)
        )
        law = _fitted(points, weights, ess, rng).joined(wide, _WIDE_SHARE)
        rows.append((number, power, ess))
        target.tune(points, weights, power)
        settled = (
            len(efficiencies) > 1 and efficiencies[-1] < 1.15 * efficiencies[-2] and efficiencies[-1] > 0.15
        )
        stuck = len(rows) > 10 and power < min(1.0, 1.2 * rows[-10][1])
        if (
            settled
            or stuck
            or len(efficiencies) == _MOST_FULL_ROUNDS
            or (efficiencies and efficiencies[-1] > 0.5)
        ):
            break
    assert law is not None
    stages = dict(zip(("stage", "power", "ess"), map(np.array, zip(*rows, strict=True)), strict=True))
    return Adapted(law, power, efficiencies[-1] if efficiencies else 0.0, stages)


def final_round(target: Target, adapted: Adapted, count: int, rng: Rng) -> Posterior:
    """In the target's coordinates."""
    last = _draw_round(target, adapted.law, count, rng, "Last round")
    found = weigh(last.points.T, np.where(last.scores[0] > -np.inf, last.log_weights, -np.inf))
    found.metrics |= {
        "log_evidence_error": math.sqrt(max(1 / found.ess - 1 / count, 0.0)),
        "stages": len(adapted.stages["stage"]),
    }
    found.tables["stages"], found.extra["log_likelihood"] = (
        adapted.stages,
        last.scores[1] + target.log_base_ratio(found.x),
    )
    if adapted.power < 1 or found.ess < min(_LEAST_ESS, count / 10):
        found.warnings["unadapted"] = (
            f"The mixture did not fit the posterior: tempering reached the power {adapted.power:.2g}, and the ESS is "
            f"{found.ess:.0f} of {count}. Use more particles, or sampler=tempered."
        )
    return found


class MixturePmc(TargetSampler):
    ess_share: Annotated[float, Field(gt=0, lt=1)]

    def floats_a_particle(self, model: Static | OwnTarget, steps: int) -> float:
        return 4 * _REMEMBERED_ROUNDS * _MOST_COMPONENTS * (len(model.variables) + 1)

    def solve(self, model: Static | OwnTarget, y: Array, context: Context) -> Posterior:
        target, count = target_of(model, y, marginal=True), context.particles
        each = max(count // 2, 20 * target.size)
        found = final_round(
            target,
            adapt(target, each, max(self.ess_share * each, 5 * target.size), context.rng),
            count,
            context.rng,
        )
        shown = reported(target, found.x, found.weights, found.ess, found.log_evidence, context)
        return replace(
            shown, metrics=found.metrics, warnings=found.warnings, tables=shown.tables | found.tables
        )
