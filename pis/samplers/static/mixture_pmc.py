"""Mixture population Monte Carlo: importance sampling from a Student-t mixture that is adapted to the posterior.

After Cappé et al. (2008) for the mixture, and Cornuet et al. (2012) for the reuse of earlier draws.

`Adaptation.settle` repeats three steps, starting with draws from the prior:

1. Draw a round from the current proposal, and pool it with the last few rounds (rounds.py).
2. Raise the likelihood's power towards 1, as far as the pool's effective sample size (ESS) allows.
3. Fit a new proposal to the pool, weighted for that power (mixture_proposal.py).

`Adaptation.answer` then draws one last round. Its proposal is fixed before it is drawn, so its mean weight is an
unbiased evidence, whatever tricks the fitting used. (The exception is a last round so poor that it is drawn again.)

`Adaptation.add_modes` tells it of mass that it has missed. It then settles again, with a fit for each (regions.py).

A round's *efficiency* is its ESS for the posterior itself, as a share of its draws.
"""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import Field

from pis.contract.protocols import Static
from pis.contract.targets import OwnTarget, Target, target_of
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array, Rng, Table
from pis.core.weights import normalise
from pis.samplers.base import Context
from pis.samplers.static.importance import Posterior, TargetSampler, reported, weigh
from pis.samplers.static.mixture_proposal import MOST_COMPONENTS, Proposal, fit_proposal, levelled, next_power
from pis.samplers.static.mixtures import Mixture
from pis.samplers.static.regions import Regions, with_modes
from pis.samplers.static.rounds import Pool, Round, draw_round, pool_rounds

_POOLED_ROUNDS = 6  # the cost of pooling grows with the square of this, and older rounds weigh little
_LEAST_DRAWS_A_COORDINATE = 20  # in a round; with fewer, not even one component can be fitted well
_LEAST_ESS_A_COORDINATE = 5  # that tempering keeps, for the same reason
_REGIONS_A_ROUND = 3  # that a round of the usual size can serve

_USABLE_START = 0.5  # of the ESS that tempering keeps

_SCOUT_SHARE = 0.1
_LEAST_SCOUT_SHARE = 0.025  # once the fit is fine, scouts are mostly wasted draws
_FINE_EFFICIENCY = 0.5  # above this the proposal fits well, and its rounds may join the answer

# The adaptation has settled when all these hold at full power:
_COMPARED_ROUNDS = 3  # over this many rounds,
_MOST_SPREAD_GROWTH = 1.1  # no coordinate's sd has grown by this factor, so no tail is still being found;
_MOST_HEAVIEST = (
    4  # no draw weighs as much as this many effective ones, so none stands in an unexplored place;
)
_LEAST_EFFICIENCY = 0.15  # the last round was usable;
_MOST_EFFICIENCY_GROWTH = (
    1.3  # and it was not this much better than the one before, so another would gain little.
)

# It gives up when one of these holds, since each round costs as many likelihoods as it has draws:
_MOST_ROUNDS = 80
_MOST_FULL_POWER_ROUNDS = 12
_STALLED_ROUNDS = 10  # over this many rounds,
_LEAST_POWER_GROWTH = 1.2  # the power has not grown by this factor.

_DISAPPOINTING = 0.2  # of the ESS that was expected; a last round below it has found what the fit had missed
_LEAST_ESS = 50  # of an answer that is trusted,
_LEAST_ESS_SHARE = 0.1  # or this share of a small last round


@dataclass(frozen=True)
class _Stage:
    """The pool as it was when a proposal was fitted to it."""

    power: float
    ess: float
    sds: Array  # of each coordinate
    heaviest: float  # the largest weight, in units of an effective draw's


class Adaptation:
    """Draws `count` points a round, and tempers so that the pool keeps an ESS of `least_ess`."""

    def __init__(self, target: Target, count: int, least_ess: float, rng: Rng) -> None:
        self.target = target
        self.count = count
        self.least_ess = least_ess
        self.rng = rng
        self.power = 0.0
        self.proposal: Proposal | Regions | None = None  # None until the first fit
        self.recent: deque[Round] = deque(maxlen=_POOLED_ROUNDS)
        self.fine: list[Round] = []  # those drawn just after a round of fine efficiency
        self.stages: list[_Stage] = []

    def settle(self) -> float:
        """Adapt until more rounds would not help. Returns the efficiency to expect; zero if full power was not reached."""
        efficiencies: list[float] = []  # of the rounds drawn at full power
        for _ in range(_MOST_ROUNDS):
            latest = self._draw(self._round_size, f"Round {len(self.stages) + 1}, power {self.power:.2g}")
            # A round is kept for its forerunner's efficiency. To go by its own would select its weights.
            if efficiencies and efficiencies[-1] > _FINE_EFFICIENCY:
                self.fine.append(latest)
            if self.power == 1 and ((log_weights := latest.log_weights) > -np.inf).any():
                _, ess = levelled(log_weights)
                efficiencies.append(ess / latest.count)
            self._learn_from(latest)
            if self._has_settled(efficiencies) or self._has_stalled():
                break
            if len(efficiencies) == _MOST_FULL_POWER_ROUNDS:
                break
        if self.fine and not _are_fine_together(self.fine):
            self.fine.clear()
        if not efficiencies or self.power < 1:
            return 0.0
        return float(np.mean(efficiencies[-2:]))

    def reach_full_power(self) -> None:
        """Only temper, for a caller that fits a proposal of its own to the pool. It stops short if that stalls."""
        while self.power < 1 and len(self.stages) < _MOST_ROUNDS and not self._has_stalled():
            self._learn_from(self._draw(self.count, ""))

    def start_near(self, pool: Pool) -> None:
        """Try a proposal fitted to draws from a similar posterior. If it is no use, `settle` starts from the base."""
        self.proposal = fit_proposal(pool, 1.0, self.rng)
        latest = self._draw(self.count, "From the earlier posterior")
        log_weights = latest.log_weights
        if (log_weights == -np.inf).all() or levelled(log_weights)[1] < _USABLE_START * self.least_ess:
            self.proposal = None
            return
        self.power = 1.0
        self._learn_from(latest)

    def add_modes(self, modes: list[tuple[Array, Array]]) -> float:
        """Settle anew with these too, each a centre and its widths. Earlier rounds lacked them, and cannot count."""
        assert self.proposal is not None
        self.proposal = with_modes(self.proposal, modes)
        self.power = 1.0
        self.fine.clear()
        return self.settle()

    @property
    def pool(self) -> Pool:
        return pool_rounds(self.recent)

    @property
    def mixture(self) -> Mixture:
        """What the next round would be drawn from."""
        assert self.proposal is not None
        return self.proposal.mixture(_SCOUT_SHARE)

    @property
    def _round_size(self) -> int:
        regions = len(self.proposal.shares) if isinstance(self.proposal, Regions) else 1
        return self.count * math.ceil(regions / _REGIONS_A_ROUND)

    def answer(self, count: int, expected: float, recycle: bool = False) -> Posterior:
        """From a last round of `count` draws, in the target's coordinates. `expected` is what `settle` returned.

        With `recycle`, the fine rounds join it in all but the evidence.
        """
        last = self._draw(count, "Last round")
        alone = _weighed([last])
        if alone.ess <= _DISAPPOINTING * expected * count:
            self.fine.clear()
            self._learn_from(last)
            self.settle()
            last = self._draw(count, "Last round")
            alone = _weighed([last])

        used = [last]
        posterior = alone
        if recycle and self.fine:
            used = [*self.fine, last]
            posterior = replace(_weighed(used), log_evidence=alone.log_evidence)

        relative_variance = max(1 / alone.ess - 1 / count, 0.0)  # of the mean weight
        posterior.metrics |= {"log_evidence_error": math.sqrt(relative_variance), "stages": len(self.stages)}
        posterior.tables["stages"] = self._stages_table()
        gains = np.hstack([drawn.gains for drawn in used])
        posterior.extra["log_likelihood"] = gains + self.target.log_base_ratio(posterior.x)
        posterior.warnings.add(self._unadapted_warning(posterior.ess, count))
        return posterior

    def _draw(self, count: int, label: str) -> Round:
        self.target.stage = label
        mixture = self.proposal.mixture(self._scout_share(count)) if self.proposal else None
        return draw_round(self.target, mixture, count, self.rng)

    def _scout_share(self, count: int) -> float:
        """After a fine fit, a large round sends out no more scouts than a usual one, down to a least share."""
        if not self.fine:
            return _SCOUT_SHARE
        return float(np.clip(_SCOUT_SHARE * self.count / count, _LEAST_SCOUT_SHARE, _SCOUT_SHARE))

    def _learn_from(self, latest: Round) -> None:
        """Pool it with the recent rounds, raise the power, and fit the next proposal."""
        self.recent.append(latest)
        pool = self.pool
        attainable_ess = min(self.least_ess, len(pool.gains) / 2)  # most draws may have been impossible
        self.power = next_power(pool, self.power, attainable_ess)
        if isinstance(self.proposal, Regions):
            self.proposal = self.proposal.refitted(pool, self.rng)
        else:
            self.proposal = fit_proposal(pool, self.power, self.rng)

        log_weights = pool.log_weights(self.power)
        weights, ess = levelled(log_weights)
        offsets = pool.points - (pool.points @ weights)[:, None]
        true_weights, _, _ = normalise(log_weights)
        self.stages.append(_Stage(self.power, ess, np.sqrt(offsets**2 @ weights), true_weights.max() * ess))
        self.target.tune(pool.points, weights, self.power)

    def _has_settled(self, efficiencies: list[float]) -> bool:
        if len(efficiencies) < _COMPARED_ROUNDS:
            return False
        earlier, now = self.stages[-_COMPARED_ROUNDS], self.stages[-1]
        return (
            bool((now.sds < _MOST_SPREAD_GROWTH * earlier.sds).all())
            and now.heaviest < _MOST_HEAVIEST
            and _LEAST_EFFICIENCY < efficiencies[-1] < _MOST_EFFICIENCY_GROWTH * efficiencies[-2]
        )

    def _has_stalled(self) -> bool:
        if self.power == 1 or len(self.stages) <= _STALLED_ROUNDS:
            return False
        return self.power < _LEAST_POWER_GROWTH * self.stages[-_STALLED_ROUNDS].power

    def _stages_table(self) -> Table:
        return {
            "stage": range(1, len(self.stages) + 1),
            "power": [stage.power for stage in self.stages],
            "ess": [stage.ess for stage in self.stages],
        }

    def _unadapted_warning(self, ess: float, count: int) -> Finding | None:
        if self.power == 1 and ess >= min(_LEAST_ESS, _LEAST_ESS_SHARE * count):
            return None
        return Finding(
            "unadapted",
            About.SAMPLING,
            Gravity.GRAVE,
            message="The mixture did not fit the posterior: tempering reached the power "
            f"{self.power:.2g}, and the ESS is {ess:.0f} of {count}.",
            way_out="Use more particles, or sampler=tempered.",
        )


def _weighed(rounds: list[Round]) -> Posterior:
    """Each draw by its own round's proposal."""
    points = np.hstack([drawn.points for drawn in rounds])
    return weigh(points.T, np.hstack([drawn.log_weights for drawn in rounds]))


def _are_fine_together(rounds: list[Round]) -> bool:
    """On a ridge one round can seem to fit, and the next meet a weight that would rule the answer."""
    log_weights = np.hstack([drawn.log_weights for drawn in rounds])
    if (log_weights == -np.inf).all():
        return False
    _, _, ess = normalise(log_weights)
    return ess >= _FINE_EFFICIENCY * len(log_weights)


class MixturePmc(TargetSampler):
    """The last round draws all the particles, and each earlier one half as many."""

    ess_share: Annotated[float, Field(gt=0, lt=1)]

    def floats_a_particle(self, model: Static | OwnTarget, steps: int) -> float:
        arrays_in_a_fit = 4  # each with a row for every component and coordinate
        return arrays_in_a_fit * _POOLED_ROUNDS * MOST_COMPONENTS * (len(model.variables) + 1)

    def solve(self, model: Static | OwnTarget, y: Array, context: Context) -> Posterior:
        target = target_of(model, y, marginal=True)
        round_size = max(context.particles // 2, _LEAST_DRAWS_A_COORDINATE * target.size)
        least_ess = max(self.ess_share * round_size, _LEAST_ESS_A_COORDINATE * target.size)
        adaptation = Adaptation(target, round_size, least_ess, context.rng)
        efficiency = adaptation.settle()
        drawn = adaptation.answer(context.particles, efficiency)
        shown = reported(target, drawn.x, drawn.weights, drawn.ess, drawn.log_evidence, context)
        return replace(
            shown, metrics=drawn.metrics, warnings=drawn.warnings, tables=shown.tables | drawn.tables
        )
