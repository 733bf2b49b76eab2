"""The profile of a panel's smooth likelihood in its shared keys: at each point, every unit climbs in its own.

Near the crests one Newton step does that. Elsewhere, and where a key leaves an edge, the usual climb takes over.
"""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pis.core.types import Array
from pis.samplers.learning.maximum.climbing import PRECISE, Climb, climb
from pis.samplers.learning.maximum.curvature import STEP, information_along
from pis.samplers.learning.maximum.edges import edges_at, refuse_if_unbounded
from pis.samplers.learning.maximum.terrain import LONGEST_LOG_SCALE, Point, Terrain
from pis.samplers.learning.panel.crests import AlongCrests, Crest
from pis.samplers.learning.panel.keys import as_own_moves, given_shared, joined, seeded
from pis.samplers.likelihood.base import Likelihood, slopes
from pis.samplers.likelihood.by_unit import UnitTask

_NEWTON_STEPS = 5
_TRUSTED_GAIN = (
    5e-4  # of log-likelihood; a step that promises less is added untried, and errs by a hundredth of it
)
_TRUSTED_BENDS = (0.1, 10.0)  # along an axis, where the crest had 1
_LONGEST_STEP = 6.0  # standard errors
_LEAVING_GAIN = 1e-4  # at a lookout
_LOOKOUT_BEFORE_RIM = 1.5  # of a log: the likelihood has hardly begun to fall there
_LEAST_CURVATURE = 2e-3  # in scales; differences cannot tell a lesser one from a level ridge
_CLIMB_PASSES = 40  # about, of a unit's filter
_NO_COV = np.empty((0, 0))


class _Following(NamedTuple):
    points: Array  # in all the unit's coordinates, with its own as the crest foretells them
    is_own: Array
    crest: Array  # as a table


class _Finding(NamedTuple):
    candidates: Array  # in all the unit's coordinates; the best is climbed from
    is_own: Array
    scales: Array  # a guess, for all of them


@dataclass(frozen=True)
class Profiled(AlongCrests):
    def terms_at(self, points: Array, label: str = "") -> Array:
        return np.array([tops[-1] for tops in self.tops(points, label)]).T

    def tops(self, points: Array, label: str = "") -> list[Array]:
        """For each unit, a column for each point: all its coordinates at its top, and then its log-likelihood."""
        key = points.tobytes()
        if key not in self._latest:
            self._latest.clear()
            self._latest[key] = self._climbed_tops(points, label)
        return self._latest[key]

    @cached_property
    def _latest(self) -> dict[bytes, list[Array]]:
        """A climb asks for the gradient where it has just asked for the value."""
        return {}

    def _climbed_tops(self, points: Array, label: str) -> list[Array]:
        self.count(points.shape[1])
        tasks = [
            UnitTask(number, _Following(placed, self.is_own, crest.table))
            for number, (placed, crest) in enumerate(zip(self.placed(points), self.crests, strict=True))
        ]
        return self.by_unit(_tops_of_unit, tasks, label, passes=(1 + 2 * self.is_own.sum()) * points.shape[1])

    def value_and_gradient(self, u: Array, steps: Array) -> tuple[float, Array]:
        """At their tops the own keys have no slope, so they need not climb again at each side."""
        tops = self.tops(u[:, None])
        value = float(sum(top[-1, 0] for top in tops))
        if value == -math.inf:
            return value, np.full(len(u), np.nan)
        moves = np.hstack([np.diag(steps), -np.diag(steps)])
        sides = [
            top[:-1] + joined(self.is_own, moves, crest.slopes @ moves)
            for top, crest in zip(tops, self.crests, strict=True)
        ]
        ahead, behind = np.split(self.units_at(sides).sum(axis=0), 2)
        return value, slopes(ahead - value, behind - value, steps)

    def crested(self, u: Array, scales: Array, candidates: list[Array]) -> Self:
        """With crests found anew at u, each from the best of that unit's columns of own coordinates."""
        is_log = Terrain(self).is_log
        unit_scales = scales * math.sqrt(len(self.units))
        unit_scales = np.where(is_log, np.minimum(unit_scales, LONGEST_LOG_SCALE), unit_scales)
        tasks = []
        for number, (own, crest) in enumerate(zip(candidates, self.crests, strict=True)):
            points = joined(self.is_own, u[:, None], own)
            guesses = joined(self.is_own, unit_scales, crest.scales)
            tasks.append(UnitTask(number, _Finding(points, self.is_own, guesses)))
        return self.with_crests(u, self.by_unit(_crest_of_unit, tasks, "Fitting the units", _CLIMB_PASSES))

    def own_at(self, u: Array) -> list[Array]:
        """As the crests foretell them; a column for each unit."""
        return [points[self.is_own] for points in self.placed(u[:, None])]

    @property
    def along(self) -> AlongCrests:
        """Without the climbs."""
        return AlongCrests(**_fields_of(self))


def profiled(along: AlongCrests) -> Profiled:
    return Profiled(**_fields_of(along.smoothed() if along.is_noisy else along))


def _fields_of(along: AlongCrests) -> dict[str, Any]:
    return {field.name: getattr(along, field.name) for field in fields(along)}


def _tops_of_unit(unit: Likelihood, task: _Following) -> Array:
    crest = Crest.of_table(task.crest)
    axes = as_own_moves(task.is_own, crest.axes[:, crest.axes.any(axis=0)])
    lookouts = as_own_moves(task.is_own, np.diag(crest.lookouts)[:, crest.lookouts != 0])
    tops = []
    for u in task.points.T:
        top = _by_newton(unit, u, axes, lookouts)
        if top is None:
            top, _ = _climbed(
                unit, task.is_own, np.column_stack([u, _held_at(crest, task.is_own, u)]), crest.scales
            )
        tops.append(np.append(top.u, top.value))
    return np.array(tops).T


def _held_at(crest: Crest, is_own: Array, u: Array) -> Array:
    """Far away, that is a safer guess than the crest's straight line."""
    return joined(is_own, u[~is_own], crest.own)


def _by_newton(unit: Likelihood, u: Array, axes: Array, lookouts: Array) -> Point | None:
    """None where the likelihood is not as it was at the crest."""
    size = axes.shape[1]
    moves = np.hstack([np.zeros((len(u), 1)), STEP * axes, -STEP * axes, lookouts])
    least_bend, most_bend = _TRUSTED_BENDS
    for _ in range(_NEWTON_STEPS):
        scores = unit.at_with_seed(u[:, None] + moves, seed=0)
        value = scores[0]
        ahead = scores[1 : 1 + size]
        behind = scores[1 + size : 1 + 2 * size]
        bends = (2 * value - ahead - behind) / STEP**2
        if value == -math.inf or not ((least_bend < bends) & (bends < most_bend)).all():
            return None
        step = (ahead - behind) / (2 * STEP) / bends
        if step @ step > _LONGEST_STEP**2 or (scores[1 + 2 * size :] > value + _LEAVING_GAIN).any():
            return None
        u = u + axes @ step
        gain = bends @ step**2 / 2
        if gain < _TRUSTED_GAIN:
            return Point(u, value + gain)
    return None


def _climbed(unit: Likelihood, is_own: Array, candidates: Array, scales: Array) -> tuple[Point, Array]:
    """The top above the best candidate, in all the coordinates, and the scales of the own ones there."""
    terrain = Terrain(given_shared(unit, is_own, candidates[:, 0], seed=0))
    starts = candidates[is_own]
    best = terrain.at(starts).argmax() if starts.shape[1] > 1 else 0
    end, scales = climb(terrain, Climb(starts[:, best], scales, np.ones(len(scales), bool), _NO_COV, PRECISE))
    return Point(joined(is_own, candidates[~is_own, 0], end.u), end.value), scales


def _crest_of_unit(unit: Likelihood, task: _Finding) -> Array:
    is_own = task.is_own
    top, scales = _climbed(unit, is_own, task.candidates, task.scales[is_own])
    crest = Crest.guessed(top.u[is_own], (~is_own).sum())
    if top.value == -math.inf:
        return crest.table
    terrain = Terrain(given_shared(unit, is_own, top.u, seed=0))
    own_top = Point(crest.own, top.value)
    refuse_if_unbounded(terrain, own_top, scales)
    edges = edges_at(terrain, own_top, scales)
    for k, rim in edges.rims.items():
        to_rim = rim.u[k] - crest.own[k]
        crest.lookouts[k] = to_rim - math.copysign(min(_LOOKOUT_BEFORE_RIM, abs(to_rim) / 2), to_rim)

    own_basis = np.diag(scales)[:, edges.is_interior]
    shared_scales = task.scales[~is_own]
    shared_basis = joined(is_own, np.diag(shared_scales), np.zeros((len(scales), 1)))
    basis = np.hstack([as_own_moves(is_own, own_basis), shared_basis])
    information, _ = information_along(Terrain(seeded(unit, 0)), top, basis)
    own_information, cross = np.hsplit(information[: own_basis.shape[1]], [own_basis.shape[1]])
    curvatures, directions = np.linalg.eigh(own_information)
    is_curved = curvatures > _LEAST_CURVATURE
    whitening = directions[:, is_curved] / np.sqrt(curvatures[is_curved])
    crest.axes[:, : is_curved.sum()] = own_basis @ whitening
    crest.slopes[:] = -own_basis @ whitening @ whitening.T @ cross / shared_scales
    return crest._replace(scales=scales).table
