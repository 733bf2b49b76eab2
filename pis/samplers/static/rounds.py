"""Rounds of importance sampling, each from a proposal of its own, and their pooling into one sample.

Pooled draws get deterministic-mixture weights (Cornuet et al. 2012): each is weighed as if it came from the mixture of
all the rounds' proposals, so a draw that was lucky under its own proposal does not rule the rest.

Points are (size, n). The base is the law where tempering starts, which is usually the prior. At a power between 0 and
1, the tempered posterior's log-density is log_base + power * gain, so the gain is usually the log-likelihood.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pis.contract.targets import Target
from pis.core.errors import ZeroWeightError
from pis.core.types import Array, Rng
from pis.core.weights import normalise
from pis.samplers.static.mixtures import Mixture, log_sum

# Of each round, drawn from the base whatever the mixture. No weight can then exceed 50 times the likelihood.
_BASE_SHARE = 0.02


@dataclass(frozen=True)
class Round:
    mixture: Mixture | None  # None: all were drawn from the base
    points: Array
    log_base: Array
    gains: Array

    @property
    def count(self) -> int:
        return self.points.shape[1]

    def log_proposal(self, points: Array, log_base: Array) -> Array:
        """The log-density that this round drew from, at any points."""
        if self.mixture is None:
            return log_base
        from_mixture = math.log1p(-_BASE_SHARE) + self.mixture.log_density(points)
        from_base = math.log(_BASE_SHARE) + log_base
        return np.logaddexp(from_mixture, from_base)

    @property
    def log_weights(self) -> Array:
        """For the posterior itself, by this round's proposal alone. Their mean is an unbiased evidence."""
        log_ratios = self.log_base + self.gains - self.log_proposal(self.points, self.log_base)
        return np.where(self.log_base > -np.inf, log_ratios, -np.inf)


def draw_round(target: Target, mixture: Mixture | None, count: int, rng: Rng) -> Round:
    """How many come from the base is itself drawn, so that each point follows `log_proposal` exactly."""
    from_base = count if mixture is None else rng.binomial(count, _BASE_SHARE)
    batches = []
    if from_base:
        batches.append(target.sample_base(from_base, rng).T)
    if mixture is not None and from_base < count:
        batches.append(mixture.draw(count - from_base, rng))
    points = np.hstack(batches)
    log_base, gains = target.tempered_scores(points)
    return Round(mixture, points, log_base, gains)


@dataclass(frozen=True)
class Pool:
    """The draws of several rounds, without those that the posterior rules out."""

    points: Array
    log_base: Array
    gains: Array
    log_proposal: Array  # of all the rounds together, times the number of their draws

    def log_tempered(self, power: float) -> Array:
        return self.log_base + power * self.gains

    def log_weights(self, power: float) -> Array:
        return self.log_tempered(power) - self.log_proposal

    def among(self, chosen: Array) -> "Pool":
        return Pool(
            self.points[:, chosen], self.log_base[chosen], self.gains[chosen], self.log_proposal[chosen]
        )


def pool_rounds(rounds: Sequence[Round]) -> Pool:
    points = np.hstack([drawn.points for drawn in rounds])
    log_base = np.hstack([drawn.log_base for drawn in rounds])
    gains = np.hstack([drawn.gains for drawn in rounds])
    possible = log_base + gains > -np.inf
    if not possible.any():
        raise ZeroWeightError(
            "No draw from the prior can explain the data. Check the data against the model, or use more particles."
        )
    normalise(gains[log_base != -np.inf])  # refuses a likelihood of NaN, which would else pass as impossible
    points = points[:, possible]
    log_base = log_base[possible]
    by_round = [drawn.log_proposal(points, log_base) + math.log(drawn.count) for drawn in rounds]
    return Pool(points, log_base, gains[possible], log_sum(np.array(by_round)))
