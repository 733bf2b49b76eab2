"""Each unit's top in its own keys, at the shared keys' maximum, with all that `mle` checks of one series' top."""

from typing import NamedTuple

import numpy as np

from pis.core.findings import Finding
from pis.core.types import Array
from pis.samplers.learning.maximum.errors import errors_and_intervals
from pis.samplers.learning.maximum.evidence import Fit, findings
from pis.samplers.learning.maximum.optimiser import SmoothSearch
from pis.samplers.learning.maximum.search import Maximum, Peak, Search, Survey
from pis.samplers.learning.panel.crests import AlongCrests
from pis.samplers.learning.panel.keys import given_shared, joined
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.likelihood.by_unit import UnitTask

_SAME_PLACE = 1.0  # scales; the starts' shared keys differ a little, and so the own ones do
_SETTLING_PASSES = 30  # about, of a unit's filter
_OF_THE_WHOLE = ("one_start", "noisy")  # findings that the shared keys' search makes for all


class OwnTop(NamedTuple):
    maximum: Maximum  # as if the shared keys were known
    findings: list[Finding]


class _Settling(NamedTuple):
    u: Array  # in all the unit's coordinates
    is_own: Array
    scales: Array
    ends: Array  # (starts, own coordinates)
    seed: int


def smooth_own_tops(along: AlongCrests, ends: list[Array]) -> list[OwnTop]:
    """At the crests' centre. Each of `ends` is where a start left the units: (units, own coordinates)."""
    tasks = []
    for number, crest in enumerate(along.crests):
        u = joined(along.is_own, along.centre, crest.own)
        its_ends = np.array([end[number] for end in ends])
        seed = int(along.context.rng.integers(2**63))
        tasks.append(UnitTask(number, _Settling(u, along.is_own, crest.scales, its_ends, seed)))
    return along.each_unit(_smooth_own_top, tasks, "Checking the units", _SETTLING_PASSES)


def own_top(search: Search, survey: Survey, maximum: Maximum) -> OwnTop:
    errors, _ = errors_and_intervals(search.family, maximum)
    all_findings = findings(Fit(search, survey, maximum, []), errors)
    return OwnTop(maximum, [found for found in all_findings if found and found.kind not in _OF_THE_WHOLE])


class _OwnSearch(SmoothSearch):
    def __init__(self, likelihood: Likelihood, scales: Array) -> None:
        """From a top that is known, of a likelihood that is smooth already."""
        super().__init__(likelihood)
        self._move_to(self.terrain.point(self.family.start), scales)

    def valued(self, u: Array) -> Peak:
        return Peak(u, self.terrain.point(u).value)


def _smooth_own_top(unit: Likelihood, task: _Settling) -> OwnTop:
    """A unit whose starts ended at different tops gets a full survey."""
    search = _OwnSearch(given_shared(unit, task.is_own, task.u, task.seed), task.scales)
    top = Peak(search.top.u, search.top.value)
    is_near = (np.abs(task.ends - top.u) < _SAME_PLACE * task.scales).all(axis=1)
    ends = [top] * is_near.sum()
    if not is_near.all():
        ends += search.from_starts(list(task.ends[~is_near]))
    survey = Survey(ends, search.same_top, search.confirmations)
    if len(ends) > 1 and (survey.lower_ends or not survey.is_level_with(survey.best, top)):
        survey = search.survey(search.top.u, len(ends))
    return own_top(search, survey, search.settle(Peak(search.top.u, search.top.value)))
