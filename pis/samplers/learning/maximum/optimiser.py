"""The search of a likelihood that is exact, or can be made smooth. It climbs, and then shows that it is at a top."""

import math
from itertools import chain, islice

import numpy as np

from pis.core.errors import NumericalError
from pis.core.types import Array
from pis.samplers.learning.maximum.climbing import PRECISE, ROUGH, Climb, climb
from pis.samplers.learning.maximum.curvature import Curvature, curvature_at
from pis.samplers.learning.maximum.edges import LEVEL, Edges, edges_at, refuse_if_unbounded, with_walls
from pis.samplers.learning.maximum.interval_end import EndSearch
from pis.samplers.learning.maximum.intervals import coordinate_intervals, cov_given, doubtful_ends
from pis.samplers.learning.maximum.search import Maximum, Peak, Search, Shape
from pis.samplers.learning.maximum.terrain import Point, Terrain, axis_scales
from pis.samplers.likelihood.base import Likelihood

_ATTEMPTS = 4  # to settle; each look at a supposed top may find a higher point to climb from
_SCALES_A_REACH = 10  # of an unbounded coordinate, so that the likelihood sets its reach, and not the prior
_SMOOTHED_TOLERANCE = 2e-5  # of log-likelihood; Monte Carlo error moves the top by far more
_WARY_TOLERANCE = 1e-4  # of log-likelihood; well within what places an end on a heavy tail
_UNKNOWN = np.empty((0, 0))


class SmoothSearch(Search):
    method = "an optimiser"

    further_rounds = 5
    starts_a_round = 4
    confirmations = 4
    same_top = 0.02
    most_candidates = 1000

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        self.terrain = Terrain(likelihood if likelihood.is_smooth else likelihood.smoothed())
        self.scales = np.ones(len(self.reach))  # at the highest end so far; at first a guess, soon corrected
        self.top = Point(self.family.start, -math.inf)

    def approach(self, start: Array) -> Array:
        """A point near the top above this start."""
        ((end, _),) = self._climbed([self._climb(start)._replace(tolerance=ROUGH)])
        return end.u

    def from_starts(self, starts: list[Array]) -> list[Peak]:
        ends = self._climbed([self._climb(start) for start in starts])
        highest, scales = max(ends, key=lambda end: end[0].value)
        if highest.value > self.top.value:
            self._move_to(highest, scales)
        return [self._peak(point) for point, _ in ends]

    def settle(self, best: Peak) -> Maximum:
        if not np.array_equal(best.u, self.top.u):
            self._climb_on(best.u)
        if self.top.value == -math.inf:
            raise NumericalError(
                "The filter fails at the best point that was found. Try another sampler.likelihood."
            )
        for attempts_left in reversed(range(_ATTEMPTS)):
            self.terrain.highest = self.top
            edges, curvature = self._edges_and_curvature()
            if attempts_left and (self._has_climbed_on(curvature, edges) or self._has_left_edge(edges)):
                continue
            intervals = self._intervals(curvature, edges)
            if not (attempts_left and self._has_climbed_on(curvature, edges)):
                break
        at_edge = np.isin(np.arange(len(self.scales)), list(edges.rims))
        shape = Shape(self._shortfall(curvature), intervals, at_edge, edges.is_walled, edges.fault)
        return Maximum(self.valued(self.top.u), curvature.cov, shape)

    def holding(self, k: int, u: Array, cov: Array) -> Peak:
        ((end, _),) = self._climbed([self._climb(u, held=k)])
        return self._peak(end)

    def _edges_and_curvature(self) -> tuple[Edges, Curvature]:
        """The curvature's probes reach past any wall that matters, so walls are sought only if one was refused."""
        edges = edges_at(self.terrain, self.top, self.scales)
        former_refusals = self.terrain.refusals
        curvature = curvature_at(self.terrain, self.top, self.scales, edges.is_interior)
        if self.terrain.refusals > former_refusals:
            edges = with_walls(edges, self.terrain, self.top, self.scales)
        if edges.is_walled.any():
            curvature = curvature_at(self.terrain, self.top, self.scales, edges.is_interior)
        return edges, curvature

    def _peak(self, end: Point) -> Peak:
        if self.likelihood.is_noisy and end.value > -math.inf:
            return self.valued(end.u)
        return Peak(end.u, end.value)

    def _move_to(self, top: Point, scales: Array) -> None:
        self.top = top
        self.scales = scales
        refuse_if_unbounded(self.terrain, top, self.scales)
        is_scaled = ~self.terrain.is_log & (self.scales < self.terrain.longest_scales)
        self.reach = np.where(is_scaled, _SCALES_A_REACH * self.scales, self.reach)

    def _shortfall(self, curvature: Curvature) -> float:
        return max(curvature.shortfall, self.terrain.highest.value - self.top.value)

    def _has_climbed_on(self, curvature: Curvature, edges: Edges) -> bool:
        """Climbs on if a higher point is promised or was met, and says whether that moved the top."""
        if self._shortfall(curvature) < LEVEL:
            return False
        former = self.top
        self._climb_on(self.terrain.highest.u, self._guide(curvature, edges))
        return self.top is not former

    def _climb_on(self, u: Array, cov: Array = _UNKNOWN) -> None:
        ((end, scales),) = self._climbed([self._climb(u)._replace(cov=cov)])
        if end.value > self.top.value + PRECISE:
            self._move_to(end, axis_scales(self.terrain, end, scales).lengths)

    def _has_left_edge(self, edges: Edges) -> bool:
        """Moves the top inwards if the others can make up for that: the end of a level ridge looks like an edge."""
        ends = self._climbed([self._climb(rim.u, held=k) for k, rim in edges.rims.items()])
        for end, scales in ends:
            if end.value > self.top.value - LEVEL / 10:
                self._move_to(end, axis_scales(self.terrain, end, scales).lengths)
                return True
        return False

    def _intervals(self, curvature: Curvature, edges: Edges) -> Array:
        searches = doubtful_ends(self.terrain, self.top, self.scales, curvature.cov, edges)
        guide = self._guide(curvature, edges)
        while pending := [search for search in searches if not search.is_done]:
            climbs = [self._profile_climbs(search, guide) for search in pending]
            ends = (end for end, _ in self._climbed(list(chain.from_iterable(climbs))))
            for search, its_climbs in zip(pending, climbs, strict=True):
                reached = max(islice(ends, len(its_climbs)), key=lambda end: end.value)
                search.record(reached, self.top)
                if reached.value > self.terrain.highest.value:
                    self.terrain.highest = reached
        return coordinate_intervals(self.top, curvature.cov, searches)

    def _profile_climbs(self, search: EndSearch, guide: Array) -> list[Climb]:
        """Far from the top its curvature misleads, and hides plateaus, so a wary climb measures its own scales."""
        climbs = [self._climb(start, held=search.k) for start in search.next_starts]
        if search.is_wary:
            return [task._replace(tolerance=_WARY_TOLERANCE) for task in climbs]
        return [task._replace(cov=cov_given(guide, search.k), tolerance=ROUGH) for task in climbs]

    def _guide(self, curvature: Curvature, edges: Edges) -> Array:
        return curvature.guide + np.diag(np.where(edges.is_interior, 0, self.scales**2))

    def _climb(self, start: Array, held: int | None = None) -> Climb:
        tolerance = _SMOOTHED_TOLERANCE if self.likelihood.is_noisy else PRECISE
        return Climb(start, self.scales, np.arange(len(start)) != held, _UNKNOWN, tolerance)

    def _climbed(self, climbs: list[Climb]) -> list[tuple[Point, Array]]:
        """Each one's end, and the scales there."""
        if not climbs:
            return []
        rows = self.terrain.likelihood.search(_end_of_climb, climbs, "Climbing")
        size = len(self.scales)
        return [(Point(row[:size], float(row[-1])), row[size:-1]) for row in rows]


def _end_of_climb(likelihood: Likelihood, task: Climb) -> Array:
    """As one row of numbers, which is what a run can remember."""
    end, scales = climb(Terrain(likelihood), task)
    return np.concatenate([end.u, scales, [end.value]])
