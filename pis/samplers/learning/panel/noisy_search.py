"""The search of a panel's noisy likelihood, by quadratics: each unit's in its own keys, then the panel's in the shared.

The shared keys move along the units' crests, so a turn is a Newton step in all the keys, and few are needed. The starts
go the long way on a pilot of a few units. Those that end level there go on together.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pis.core.types import Array
from pis.samplers.learning.maximum.noisy import FIRST_AXES, NoisySearch, roughly_valued
from pis.samplers.learning.maximum.noisy_errors import covariance_of
from pis.samplers.learning.maximum.quadratics import LOST_DROP, Quadratic, climbed, mean_values, section
from pis.samplers.learning.maximum.search import Maximum, Peak, Survey
from pis.samplers.learning.maximum.stages import Schedule
from pis.samplers.learning.panel.crests import AlongCrests, Crest
from pis.samplers.learning.panel.keys import as_own_moves, given_shared, joined, seeded
from pis.samplers.learning.panel.own_tops import OwnTop, own_top
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.likelihood.by_unit import UnitTask

# The most turns, and the most rounds of quadratics in each.
_PILOT_TURNS = 8
_PANEL_TURNS = 4
_OWN_ROUNDS = 6
_SHARED_ROUNDS = 3
_LAST_OWN_ROUNDS = 2
_LAST_OWN_REPEATS = 3  # each unit's error costs the sum a little, and there are many
_SHORT_TURN = 1.0  # in axes; the crests still hold after it
_SAME_TOP = 2.0  # in axes
_ROUND_PASSES = 20  # about, of a unit's filter
_CANDIDATE_THINNING = 4  # starts are chosen with this many times fewer particles


class _Fitting(NamedTuple):
    u: Array  # in all the unit's coordinates
    is_own: Array
    crest: Array  # as a table
    shared_axes: Array
    seed: int


class _Place(NamedTuple):
    along: AlongCrests
    u: Array
    axes: Array  # of the shared keys' last quadratic


class PanelNoisySearch(NoisySearch):
    likelihood: AlongCrests

    def __init__(self, likelihood: AlongCrests, schedule: Schedule) -> None:
        super().__init__(likelihood, schedule, may_iterate=False)
        self.pilot = likelihood.pilot(self.rng)
        if self.pilot is not likelihood:
            self.method += f", whose starts were compared on {len(self.pilot.units)} of the units"
        self.first = likelihood
        self.followed: list[tuple[Peak, Peak]] = []  # ends on the pilot, each with where it led on the panel
        self.best = Peak(self.family.start, -math.inf)
        self.own_tops: list[OwnTop] = []  # once it has settled

    def from_starts(self, starts: list[Array]) -> list[Peak]:
        first_axes = np.diag(FIRST_AXES * self.reach)
        places = [self._in_turns(_Place(self.pilot, start, first_axes), _PILOT_TURNS) for start in starts]
        peaks = [roughly_valued(place.along, place.u) for place in places]
        highest_first = np.argsort([-peak.value for peak in peaks])
        ends = {k: self._on_the_panel(places[k], peaks[k]) for k in highest_first}
        return [ends[k] for k in range(len(starts))]

    def settle(self, best: Peak) -> Maximum:
        self.likelihood = _crested(self.likelihood, best.u, self.axes)
        return super().settle(best)

    def _profiled(self, k: int, u: Array) -> Peak:
        along = _crested(self.likelihood, u, self.axes)
        if len(u) > 1:
            u, _ = climbed(along, u, section(self.axes, k), self.reach, _SHARED_ROUNDS)
        return roughly_valued(along, u)

    def _finish(self, u: Array) -> None:
        """Each unit's last quadratic places its own keys, and gives their errors."""
        along = self.likelihood
        if not along.is_own.any():
            return
        self.own_tops = along.each_unit(
            _noisy_own_top, _fittings(along, u, self.axes), "Checking the units", _ROUND_PASSES
        )
        tops = [top.maximum.peak.u for top in self.own_tops]
        tables = [crest._replace(own=own).table for crest, own in zip(along.crests, tops, strict=True)]
        self.likelihood = along.with_crests(u, tables)

    def _best_of(self, candidates: Array, count: int) -> list[Array]:
        rough = self.pilot.with_particles(math.ceil(self.pilot.particles / _CANDIDATE_THINNING))
        return list(candidates.T[np.argsort(-rough.at(candidates, "Choosing starts"))[:count]])

    def _on_the_panel(self, place: _Place, on_pilot: Peak) -> Peak:
        if on_pilot.value == -math.inf:
            return on_pilot
        end = on_pilot
        if self.pilot is not self.first:
            for earlier, its_end in self.followed:
                is_near = _axes_between(on_pilot.u, earlier.u, place.axes) < _SAME_TOP
                if is_near and self._is_level(on_pilot, earlier):
                    return its_end
            narrowing = (len(self.pilot.units) / len(self.first.units)) ** 0.25  # the noise grows too
            place = self._in_turns(_Place(self.first, place.u, narrowing * place.axes), _PANEL_TURNS)
            end = roughly_valued(place.along, place.u)
            self.followed.append((on_pilot, end))
        if end.value > self.best.value:
            self.best = end
            self.likelihood = place.along
            self.axes = place.axes
        return end

    def _in_turns(self, place: _Place, turns: int) -> _Place:
        along, u, axes = place
        for _ in range(turns):
            along = _crested(along, u, axes)
            u, quadratic = climbed(along, u, axes, self.reach, _SHARED_ROUNDS)
            if quadratic is None:
                break
            axes = quadratic.next_axes
            is_near = not along.is_own.any() or _axes_between(u, along.centre, axes) < _SHORT_TURN
            if quadratic.is_at_top and is_near:
                break
        return _Place(along, u, axes)


def _axes_between(u: Array, other: Array, axes: Array) -> float:
    return float(np.linalg.norm(np.linalg.lstsq(axes, u - other)[0]))


def _fittings(along: AlongCrests, u: Array, shared_axes: Array) -> list[UnitTask]:
    return [
        UnitTask(number, _Fitting(point[:, 0], along.is_own, crest.table, shared_axes, along.seed()))
        for number, (point, crest) in enumerate(zip(along.placed(u[:, None]), along.crests, strict=True))
    ]


def _crested(along: AlongCrests, u: Array, shared_axes: Array) -> AlongCrests:
    if not along.is_own.any():
        return along
    tasks = _fittings(along, u, shared_axes)
    return along.with_crests(u, along.by_unit(_noisy_crest, tasks, "Fitting the units", _ROUND_PASSES))


def _own_climb(
    unit: Likelihood, task: _Fitting, rounds: int, repeats: int
) -> tuple[NoisySearch, Array, Quadratic | None]:
    search = NoisySearch(given_shared(unit, task.is_own, task.u, task.seed), Schedule(), may_iterate=False)
    axes = Crest.of_table(task.crest).axes
    if not axes.any():
        axes = search.axes
    own, quadratic = climbed(search.likelihood, task.u[task.is_own], axes, search.reach, rounds, repeats)
    return search, own, quadratic


def _noisy_crest(unit: Likelihood, task: _Fitting) -> Array:
    crest = Crest.of_table(task.crest)
    _, own, quadratic = _own_climb(unit, task, _OWN_ROUNDS, repeats=1)
    if quadratic is None:
        return Crest.guessed(crest.own, len(task.shared_axes)).table
    top = joined(task.is_own, task.u[~task.is_own], own)
    shared_moves = joined(task.is_own, task.shared_axes, crest.slopes @ task.shared_axes)
    own_moves = as_own_moves(task.is_own, quadratic.axes)
    cross_terms = _cross_terms(seeded(unit, task.seed + 1), top, shared_moves, own_moves)
    cross_terms[~(np.abs(cross_terms) < LOST_DROP * quadratic.wanted_drop)] = 0
    shifts = quadratic.axes @ np.array([replace(quadratic, slope=row).newton_move for row in cross_terms]).T
    slopes = crest.slopes + shifts @ np.linalg.pinv(task.shared_axes)
    return crest._replace(own=own, axes=quadratic.next_axes, slopes=slopes).table


def _cross_terms(unit: Likelihood, top: Array, shared_moves: Array, own_moves: Array) -> Array:
    """(shared moves, own moves): by how much the first changes the rise over the second. NaN if a run was lost."""
    signs = np.array([1, -1])
    corners = (
        top[:, None, None, None, None]
        + np.multiply.outer(shared_moves, signs)[:, :, :, None, None]
        + np.multiply.outer(own_moves, signs)[:, None, None]
    )
    values = mean_values(unit, corners.reshape(len(top), -1), runs=1, floor=math.nan)
    return np.einsum("kajb,a,b->kj", values.reshape(corners.shape[1:]), signs, signs) / 4


def _noisy_own_top(unit: Likelihood, task: _Fitting) -> OwnTop:
    search, own, quadratic = _own_climb(unit, task, _LAST_OWN_ROUNDS, _LAST_OWN_REPEATS)
    cov = np.full((len(own), len(own)), np.nan)
    if quadratic:
        cov = covariance_of(search.likelihood, quadratic)
    top = Peak(own, quadratic.value if quadratic else -math.inf)
    return own_top(search, Survey([top], search.same_top, search.confirmations), Maximum(top, cov))
