"""Adaptive mixture importance sampling.

Each round fits a Student-t mixture to the recent draws, under deterministic-mixture weights (Cornuet et al. 2012) with
the likelihood tempered as far as their ESS allows. The evidence comes from a last round of fresh draws, so it is unbiased.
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
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array, Rng
from pis.core.weights import normalise
from pis.samplers.base import Context
from pis.samplers.static.importance import Posterior, TargetSampler, reported, weigh
from pis.samplers.static.mixtures import Mixture, about_neighbours, fit_mixture, log_sum

_REMEMBERED_ROUNDS = 6
_MOST_ROUNDS, _MOST_FULL_ROUNDS = 80, 12
_WIDE_SHARE, _SCOUT_SHARE, _BASE_SHARE = 0.2, 0.1, 0.02
_SCOUTS, _LEAST_SCOUT_SHARE = 4, 0.025
_MOST_COMPONENTS = 8
_LEAST_ESS = 50
_FINE_SHARE = 0.5  # of a round's draws that are effective, once the mixture fits well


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
        ratios = self.scores.sum(axis=0) - self.log_density(self.points, self.scores[0])
        return np.where(self.scores[0] > -np.inf, ratios, -np.inf)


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
    return (
        points,
        scores,
        log_sum(
            np.array(
                [each.log_density(points, scores[0]) + math.log(each.points.shape[1]) for each in rounds]
            )
        ),
    )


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


class Adaptation:
    """`count` draws a round, tempered to keep `least_ess` among those remembered."""

    def __init__(self, target: Target, count: int, least_ess: float, rng: Rng) -> None:
        self.target, self.count, self.least_ess, self.rng = target, count, least_ess, rng
        self.rounds: deque[_Round] = deque(maxlen=_REMEMBERED_ROUNDS)
        self.parts: tuple[Mixture, Mixture, Mixture] | None = None  # the fit, the scouts and the defence
        self.power = self.heaviest = 0.0
        self.stages: list[tuple[int, float, float]] = []
        self.spreads: list[Array] = []
        self.fine: list[_Round] = []  # those drawn after the mixture was seen to fit well

    def _round(self, count: int, label: str) -> _Round:
        """After a fine fit, a large round sends out no more scouts than a usual one, down to a least share."""
        law = None
        if self.parts:
            fit, scouts, wide = self.parts
            share = (
                np.clip(_SCOUT_SHARE * self.count / count, _LEAST_SCOUT_SHARE, _SCOUT_SHARE)
                if self.fine
                else _SCOUT_SHARE
            )
            law = fit.joined(scouts, share).joined(wide, _WIDE_SHARE)
        return _draw_round(self.target, law, count, self.rng, label)

    def _refit(self) -> None:
        size, rng = self.target.size, self.rng
        points, (log_base, gains), log_q = _pooled(self.rounds)
        self.power = _next_power(log_base - log_q, gains, self.power, min(self.least_ess, len(gains) / 2))
        log_target = log_base + self.power * gains
        weights, ess = _capped(log_target - log_q)
        law, good = _fitted(points, weights, ess, rng), weights > 0.1 / len(weights)
        # Scouts where the fit falls furthest short let it grow along a ridge (as in Raftery and Bao's IMIS).
        shortfall = log_target[good] - law.log_density(points[:, good])
        scouts = about_neighbours(points[:, good][:, np.argsort(shortfall)[-_SCOUTS:]], points[:, good])
        # The defensive part is fitted to a flattened posterior, so it follows the tails wherever they lead.
        wide = _fitted(points, *_capped(log_target / (1 + 3 / math.sqrt(size)) - log_q), rng)
        wide = replace(
            wide, roots=(1 + 0.7 / math.sqrt(size)) * wide.roots, freedoms=np.full(len(wide.shares), 3.0)
        )
        self.parts = law, scouts, wide
        self.spreads.append(np.sqrt((points - (points @ weights)[:, None]) ** 2 @ weights))
        self.heaviest = normalise(log_target - log_q)[0].max() * ess  # against an effective draw's weight
        self.stages.append((len(self.stages) + 1, self.power, ess))
        self.target.tune(points, weights, self.power)

    def settle(self) -> float:
        """Until the posterior stops growing. Returns the share of draws that are effective; zero if it is stuck."""
        shares: list[float] = []
        for _ in range(_MOST_ROUNDS):
            label = f"Round {len(self.stages) + 1}, power {self.power:.2g}"
            self.rounds.append(last := self._round(self.count, label))
            if shares and shares[-1] > _FINE_SHARE:
                self.fine.append(last)
            if self.power == 1 and (last.log_weights > -np.inf).any():
                shares.append(_capped(last.log_weights)[1] / self.count)
            self._refit()
            steady = (
                len(shares) > 2 and (self.spreads[-1] < 1.1 * self.spreads[-3]).all() and self.heaviest < 4
            )
            stuck = len(self.stages) > 10 and self.power < min(1.0, 1.2 * self.stages[-10][1])
            if (steady and 0.15 < shares[-1] < 1.3 * shares[-2]) or stuck or len(shares) == _MOST_FULL_ROUNDS:
                break
        # On a ridge a round can seem to fit, and the next meet a weight that would rule the answer.
        if self.fine:
            log_weights = np.hstack([each.log_weights for each in self.fine])
            if (log_weights == -np.inf).all() or normalise(log_weights)[2] < _FINE_SHARE * len(log_weights):
                self.fine.clear()
        return float(np.mean(shares[-2:])) if shares and self.power == 1 else 0.0

    def answer(self, count: int, expected: float, recycle: bool = False) -> Posterior:
        """In the target's coordinates. If these draws find what the fit had missed, it adapts again, once.

        With `recycle`, the fine rounds join them in all but the evidence.
        """
        for again in (True, False):
            last = self._round(count, "Last round")
            found = weigh(last.points.T, last.log_weights)
            if not again or found.ess > 0.2 * expected * count:
                break
            self.rounds.append(last)
            self.fine.clear()
            self._refit()
            self.settle()
        error, used = math.sqrt(max(1 / found.ess - 1 / count, 0.0)), [*self.fine * recycle, last]
        if len(used) > 1:
            pooled = weigh(
                np.hstack([each.points for each in used]).T, np.hstack([each.log_weights for each in used])
            )
            found = replace(pooled, log_evidence=found.log_evidence)
        found.metrics |= {"log_evidence_error": error, "stages": len(self.stages)}
        found.tables["stages"] = dict(
            zip(("stage", "power", "ess"), zip(*self.stages, strict=True), strict=True)
        )
        gains = np.hstack([each.scores[1] for each in used])
        found.extra["log_likelihood"] = gains + self.target.log_base_ratio(found.x)
        if self.power < 1 or found.ess < min(_LEAST_ESS, count / 10):
            found.warnings.add(
                Finding(
                    "unadapted",
                    About.SAMPLING,
                    Gravity.GRAVE,
                    message="The mixture did not fit the posterior: tempering reached the power "
                    f"{self.power:.2g}, and the ESS is {found.ess:.0f} of {count}.",
                    way_out="Use more particles, or sampler=tempered.",
                )
            )
        return found


class MixturePmc(TargetSampler):
    ess_share: Annotated[float, Field(gt=0, lt=1)]

    def floats_a_particle(self, model: Static | OwnTarget, steps: int) -> float:
        return 4 * _REMEMBERED_ROUNDS * _MOST_COMPONENTS * (len(model.variables) + 1)

    def solve(self, model: Static | OwnTarget, y: Array, context: Context) -> Posterior:
        target, count = target_of(model, y, marginal=True), context.particles
        each = max(count // 2, 20 * target.size)
        adaptation = Adaptation(target, each, max(self.ess_share * each, 5 * target.size), context.rng)
        found = adaptation.answer(count, adaptation.settle())
        shown = reported(target, found.x, found.weights, found.ess, found.log_evidence, context)
        return replace(
            shown, metrics=found.metrics, warnings=found.warnings, tables=shown.tables | found.tables
        )
