"""The search of a likelihood that is exact, or can be made smooth: L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995)."""

import math
from typing import NamedTuple

import numpy as np

from pis.core.types import Array
from pis.samplers.learning.maximum.curvature import covariance_at
from pis.samplers.learning.maximum.search import Maximum, Peak, Search, Surface, restricted
from pis.samplers.likelihood.base import Likelihood

_FARTHEST = 25.0  # reaches from the start; beyond it a parameter is at its edge to rounding
_DIFFERENCE_STEP = 1e-4  # of a reach
_REFUSAL_COST = 1e3  # puts a refused point well below the start
_STOPPING = {"ftol": 1e-11, "gtol": 1e-4, "maxiter": 200}  # tight, since the curvature is taken at the end


class SmoothSearch(Search):
    method = "an optimiser"

    further_rounds = 5
    starts_a_round = 4
    confirmations = 4
    same_top = 0.02
    most_candidates = 1000

    def from_starts(self, starts: list[Array]) -> list[Peak]:
        return [self.valued(end) for end in self._climb_from(starts)]

    def settle(self, best: Peak) -> Maximum:
        (top,) = self._climb_from([best.u])
        cov = covariance_at(self.likelihood.smoothed().at, top, self.reach)
        return Maximum(self.valued(top), cov)

    def holding(self, k: int, u: Array, cov: Array) -> Peak:
        (end,) = self._climb_from([u], held=k)
        return self.valued(end)

    def _climb_from(self, starts: list[Array], held: int | None = None) -> list[Array]:
        free = np.array([k != held for k in range(len(self.reach))])
        climbs = [_Climb(start, self.reach, free) for start in starts]
        return self.likelihood.smoothed().search(_end_of_climb, climbs, "Climbing")


class _Climb(NamedTuple):
    start: Array
    reach: Array
    free: Array  # marks the coordinates that may move


def _end_of_climb(likelihood: Likelihood, task: _Climb) -> Array:
    start, reach, free = task
    end = start.copy()
    end[free] = climb(restricted(likelihood.at, start, free), start[free], reach[free])
    return end


def climb(surface: Surface, start: Array, reach: Array) -> Array:
    """The top above this start. The optimiser's variable is the move from it, in reaches."""
    from scipy.optimize import minimize

    size = len(start)
    start_value = surface(start[:, None])[0]
    if not size or not math.isfinite(start_value):
        return start
    steps = np.diag(_DIFFERENCE_STEP * reach)
    stencil = np.hstack([np.zeros((size, 1)), steps, -steps])

    def cost_and_slope(move: Array) -> tuple[float, Array]:
        scores = surface((start + reach * move)[:, None] + stencil)
        if not np.isfinite(scores).all():  # the model refuses: a high bowl, which slopes back to the start
            return abs(start_value) - start_value + _REFUSAL_COST + move @ move, 2 * move
        ahead, behind = np.split(scores[1:], 2)
        return -scores[0], (behind - ahead) / (2 * _DIFFERENCE_STEP)

    bounds = [(-_FARTHEST, _FARTHEST)] * size
    result = minimize(
        cost_and_slope, np.zeros(size), jac=True, method="L-BFGS-B", bounds=bounds, options=_STOPPING
    )
    return start + reach * result.x
