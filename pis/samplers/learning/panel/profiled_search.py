"""The search of a panel's smooth likelihood: the usual one, on its profile in the shared keys.

Each start first goes the long way on a pilot of a few units, and gives every unit a fresh start in its own keys.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array, Rng
from pis.samplers.learning.maximum.climbing import ROUGH, Climb, climb
from pis.samplers.learning.maximum.curvature import information_along
from pis.samplers.learning.maximum.edges import LEVEL
from pis.samplers.learning.maximum.optimiser import SmoothSearch
from pis.samplers.learning.maximum.search import Maximum, Peak, Survey, estimated
from pis.samplers.learning.maximum.terrain import Point, Terrain, axis_scales
from pis.samplers.learning.panel.crests import AlongCrests, Crest
from pis.samplers.learning.panel.own_tops import OwnTop, smooth_own_tops
from pis.samplers.learning.panel.profiled import Profiled, profiled
from pis.samplers.learning.panel.solos import dissenting_solos

_OWN_CANDIDATES = 6  # draws from a unit's priors, of which the best is its start
_OWN_STARTS = 3
_PILOT_TURNS = 8  # of the own keys and then the shared ones
_PILOT_GAIN = 2.0  # of log-likelihood in a turn; the whole panel's top is further from the pilot's than that
_PILOT_TOLERANCE = 0.02
_ATTEMPTS = 3  # to settle; each may find a unit's higher top, which moves the shared keys
_NO_COV = np.empty((0, 0))


class _Ascent(NamedTuple):
    start: Array
    scales: Array  # a guess
    own: Array  # (units, own coordinates, candidates)
    is_far: bool  # from the top, so that a pilot is worth while
    seed: int


class _End(NamedTuple):
    top: Point
    scales: Array
    crests: Array  # (units, ...) tables, with the own keys at their tops

    @property
    def own(self) -> Array:
        return self.crests[:, :, 0]


class ProfiledSearch(SmoothSearch):
    method = "an optimiser, with each unit's own keys profiled out"

    likelihood: AlongCrests

    def __init__(self, likelihood: AlongCrests) -> None:
        super().__init__(likelihood)
        self.profile = profiled(likelihood)
        self.terrain = Terrain(self.profile)
        self.ends: list[_End] = []
        self.own_tops: list[OwnTop] = []  # once it has settled

    def approach(self, start: Array) -> Array:
        (end,) = self._ascended([self._ascent(start, self._present_own(start), is_far=True)])
        self._adopt(self.profile.with_crests(end.top.u, end.crests))
        return end.top.u

    def from_starts(self, starts: list[Array]) -> list[Peak]:
        """The very first keeps the units' configured values too."""
        own = [self._drawn_own() for _ in starts]
        if not self.ends:
            own[0] = self._present_own(starts[0])
        ends = self._ascended([self._ascent(*pair, is_far=True) for pair in zip(starts, own, strict=True)])
        self.ends += ends
        ends = self._pooled(ends)
        best = max(ends, key=lambda end: end.top.value)
        if best.top.value > self.top.value:
            self._adopt(self.profile.with_crests(best.top.u, best.crests))
            self._move_to(best.top, best.scales)
        return [self._peak_of(end) for end in ends]

    def survey(self, first: Array, count: int) -> Survey:
        """It also climbs from where a unit alone would put the shared keys, if that unit would gain much there."""
        survey = super().survey(first, count)
        if count == 1 or self.top.value == -math.inf:
            return survey
        for solo in dissenting_solos(self.profile, self.top.u, self.scales):
            own = self._present_own(self.top.u)
            own[solo.number, :, 0] = solo.own
            (end,) = self._ascended([self._ascent(solo.shared, own, is_far=False)])
            if end.top.value > self.top.value + self.same_top:
                self.ends.append(end)
                self._adopt(self.profile.with_crests(end.top.u, end.crests))
                self._move_to(end.top, end.scales)
                survey.ends.append(self._peak_of(end))
        return survey

    def settle(self, best: Peak) -> Maximum:
        u = self.top.u if self.top.value > -math.inf else best.u
        own = self.profile.own_at(u)
        for _ in range(_ATTEMPTS):
            self._adopt(self.profile.crested(u, self.scales, own))
            self.top = self.terrain.point(u)
            if self.top.value > -math.inf:
                self.scales, guide = _scales_and_guide(self.profile, u, self.scales)
                self._climb_on(u, guide)
            maximum = super().settle(Peak(self.top.u, self.top.value))
            u = self.top.u
            self._adopt(self._recentred(u))
            self.own_tops = smooth_own_tops(self.profile, self._own_starts())
            gain = sum(top.maximum.peak.value for top in self.own_tops) - self.top.value
            if gain < self.same_top / 4:
                return maximum
            own = [top.maximum.peak.u[:, None] for top in self.own_tops]
        assert maximum.shape is not None
        return replace(maximum, shape=replace(maximum.shape, shortfall=max(gain, maximum.shape.shortfall)))

    def valued(self, u: Array) -> Peak:
        return estimated(self._unsmoothed(self._recentred(u)), u)

    def _peak_of(self, end: _End) -> Peak:
        if self.likelihood.is_noisy and end.top.value > -math.inf:
            return estimated(self.likelihood.with_crests(end.top.u, end.crests), end.top.u)
        return Peak(end.top.u, end.top.value)

    def _best_of(self, candidates: Array, count: int) -> list[Array]:
        best_first = np.argsort(-self.likelihood.pilot(self.rng).at(candidates, "Choosing starts"))
        return list(candidates.T[best_first[:count]])

    def _adopt(self, profile: Profiled) -> None:
        self.profile = profile
        self.terrain = Terrain(profile)
        self.likelihood = self._unsmoothed(profile)

    def _unsmoothed(self, profile: Profiled) -> AlongCrests:
        return replace(self.likelihood, centre=profile.centre, crests=profile.crests)

    def _recentred(self, u: Array) -> Profiled:
        return self.profile.with_crests(u, _crests_at(self.profile, u))

    def _present_own(self, u: Array) -> Array:
        return np.array(self.profile.own_at(u))

    def _own_starts(self) -> list[Array]:
        """Each is (units, own coordinates). A search that took over from another has no ends, and draws some."""
        return [end.own for end in self.ends] or list(self._drawn_own()[..., :_OWN_STARTS].transpose(2, 0, 1))

    def _drawn_own(self) -> Array:
        is_own = self.profile.is_own
        return np.array([unit.family.draw(_OWN_CANDIDATES, self.rng)[is_own] for unit in self.profile.units])

    def _ascent(self, start: Array, own: Array, is_far: bool) -> _Ascent:
        return _Ascent(start, self.scales, own, is_far, int(self.rng.integers(2**63)))

    def _ascended(self, ascents: list[_Ascent]) -> list[_End]:
        size = len(self.scales)
        ends = []
        for row in self.profile.search(_end_of_ascent, ascents, "Climbing"):
            u, scales, (value,), crests = np.split(row, [size, 2 * size, 2 * size + 1])
            shape = (len(self.profile.units), self.profile.is_own.sum(), -1)
            ends.append(_End(Point(u, value), scales, crests.reshape(shape)))
        return ends

    def _pooled(self, ends: list[_End]) -> list[_End]:
        """Among many units with several tops each, no start finds all the highest. So each takes the others' finds."""
        values = [end.top.value for end in self.ends]
        if max(values) - min(values) < self.same_top or max(values) == -math.inf:
            return ends
        own = np.stack([end.own for end in self.ends], axis=-1)
        gaining = [k for k, end in enumerate(ends) if self._gain_by(own, end) > self.same_top]
        again = self._ascended([self._ascent(ends[k].top.u, own, is_far=False) for k in gaining])
        better = dict(zip(gaining, again, strict=True))
        return [better.get(k, end) for k, end in enumerate(ends)]

    def _gain_by(self, own: Array, end: _End) -> float:
        points = self.profile.with_own(end.top.u, own)
        with suppress(PisError):
            return float(self.profile.units_at(points).max(axis=1).sum() - end.top.value)
        return 0.0


def _end_of_ascent(profile: Profiled, task: _Ascent) -> Array:
    """As one row of numbers: the shared coordinates, their scales, the log-likelihood, and the crests."""
    u = task.start
    scales = task.scales
    if task.is_far:
        u, scales = _by_pilot(profile, task, np.random.default_rng(task.seed))
    profile = profile.crested(u, scales, list(task.own))
    scales, guide = _scales_and_guide(profile, u, scales)
    end, scales = climb(Terrain(profile), Climb(u, scales, np.ones(len(u), bool), guide, LEVEL))
    crests = (
        _crests_at(profile, end.u) if end.value > -math.inf else [crest.table for crest in profile.crests]
    )
    return np.concatenate([end.u, scales, [end.value], np.ravel(crests)])


def _by_pilot(profile: Profiled, task: _Ascent, rng: Rng) -> tuple[Array, Array]:
    """A point near the top, and the whole panel's scales there, roughly. The start, if the others refuse that point."""
    pilot = profile.pilot(rng)
    own = [task.own[profile.numbers.index(number)] for number in pilot.numbers]
    top = Point(task.start, -math.inf)
    scales = task.scales
    for _ in range(_PILOT_TURNS):
        former = top
        pilot = pilot.crested(top.u, scales, own)
        turn = Climb(top.u, scales, np.ones(len(scales), bool), _NO_COV, _PILOT_TOLERANCE)
        top, scales = climb(Terrain(pilot.along), turn)
        if not top.value - former.value > _PILOT_GAIN:
            break
        own = pilot.own_at(top.u)
    if pilot is not profile and not _is_possible(profile, top.u, task.own):
        return task.start, task.scales
    return top.u, scales * math.sqrt(len(pilot.units) / len(profile.units))


def _is_possible(profile: Profiled, u: Array, own: Array) -> bool:
    with suppress(PisError):
        return bool(profile.units_at(profile.with_own(u, own)).max(axis=1).min() > -math.inf)
    return False


def _scales_and_guide(profile: Profiled, u: Array, guesses: Array) -> tuple[Array, Array]:
    """At the crests' centre. The guide is the inverse of the curvature, or empty where that is no hilltop's."""
    terrain = Terrain(profile.along)
    point = terrain.point(u)
    if point.value == -math.inf:
        return guesses, _NO_COV
    scales = axis_scales(terrain, point, guesses).lengths
    information, _ = information_along(terrain, point, np.diag(scales))
    if not np.linalg.eigvalsh(information)[0] > ROUGH:
        return scales, _NO_COV
    return scales, np.linalg.inv(information) * np.outer(scales, scales)


def _crests_at(profile: Profiled, u: Array) -> list[Array]:
    """Tables with the own keys at their tops for u, and the shapes that were last measured."""
    tables = []
    for crest, top in zip(profile.crests, profile.tops(u[:, None]), strict=True):
        tables.append(Crest(top[:-1, 0][profile.is_own], *crest[1:]).table)
    return tables
