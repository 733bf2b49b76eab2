"""The search of a likelihood that stays noisy: iterated filtering comes near the top, and quadratics finish."""

import math
from functools import partial

import numpy as np

from pis.core.types import Array
from pis.samplers.learning.maximum.iterated import can_iterate, iterated_filtering
from pis.samplers.learning.maximum.profiles import profile
from pis.samplers.learning.maximum.quadratics import polish
from pis.samplers.learning.maximum.search import Maximum, Peak, Search, highest, restricted
from pis.samplers.likelihood.base import Likelihood

_PASSES = 30  # of iterated filtering from a start
_ROUNDS = 5  # of quadratics
_QUADRATIC_STARTS = 2  # where quadratics must go the whole way, each start is dear
_START_SPREAD = 0.3  # of a reach: the first ellipsoid about a start
_TOP_SPREAD = 0.1  # and about the best end
# A profile's point starts beside the last one, so a short search will do.
_PROFILE_PASSES = 6
_PROFILE_REACH = 0.5
_RIDGE_CONDITION = 30  # of the estimates' correlations
_RIDGE_STEP_SDS = 0.5
_RIDGE_STEP_REACHES = 0.4
_RIDGE_DEPTH = 0.1  # a walk along a ridge seeks only its top, so it ends as soon as it falls


class NoisySearch(Search):
    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        self.iterates = can_iterate(likelihood)
        self.method = "iterated filtering" if self.iterates else "quadratics fitted to the noisy likelihood"

    def from_starts(self, starts: list[Array]) -> list[Peak]:
        if self.iterates:
            ends = iterated_filtering(self.likelihood, starts, self.reach, _PASSES)
            return [self.valued(end) for end in ends]
        peaks = []
        for start in starts[:_QUADRATIC_STARTS]:
            end, _ = self._polished(start, _START_SPREAD)
            peaks.append(self.valued(end))
        return peaks

    def settle(self, best: Peak) -> Maximum:
        polished, spread = self._polished(best.u, _TOP_SPREAD)
        cov = spread @ spread.T
        best = highest([self.valued(polished), self.valued(best.u)])
        if _is_ridge(cov):
            best = self._top_of_ridge(best, cov)
        return Maximum(self.valued(best.u), cov)

    def holding(self, k: int, u: Array, cov: Array) -> Peak:
        free = np.arange(len(u)) != k
        if self.iterates and free.any():
            (u,) = iterated_filtering(
                self.likelihood, [u], _PROFILE_REACH * self.reach * free, _PROFILE_PASSES
            )
        conditional_cov = np.linalg.inv(np.linalg.inv(cov)[np.ix_(free, free)])
        surface = restricted(self.likelihood.at, u, free)
        rounds = 1 if self.iterates else 2
        end = u.copy()
        end[free], _ = polish(surface, u[free], np.linalg.cholesky(conditional_cov), rounds, self.rng)
        return self.valued(end)

    def _polished(self, u: Array, share_of_reach: float) -> tuple[Array, Array]:
        return polish(self.likelihood.at, u, np.diag(share_of_reach * self.reach), _ROUNDS, self.rng)

    def _top_of_ridge(self, best: Peak, cov: Array) -> Peak:
        """No quadratic follows a curved ridge, so walk along it, in the least certain coordinate."""
        k = int(np.argmax(np.diag(cov) / self.reach**2))
        step = min(_RIDGE_STEP_SDS * math.sqrt(cov[k, k]), _RIDGE_STEP_REACHES * self.reach[k])
        return highest(profile(best, k, step, partial(self.holding, k, cov=cov), _RIDGE_DEPTH))


def _is_ridge(cov: Array) -> bool:
    correlations = cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    return bool(np.linalg.cond(correlations) > _RIDGE_CONDITION)
