"""Maximum likelihood of a panel. The shared keys get all that one series' do, and the own keys' errors allow for theirs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pis.core.types import Array, Table
from pis.samplers.learning.maximum.errors import Z_90, errors_and_intervals
from pis.samplers.learning.maximum.evidence import Fit
from pis.samplers.learning.maximum.optimiser import SmoothSearch
from pis.samplers.learning.maximum.search import Maximum, Search
from pis.samplers.learning.maximum.stages import Schedule
from pis.samplers.learning.mle import MaximumLikelihood
from pis.samplers.learning.panel.bias import bias_warning
from pis.samplers.learning.panel.crests import AlongCrests, Crest
from pis.samplers.learning.panel.keys import Part, joined
from pis.samplers.learning.panel.noisy_search import PanelNoisySearch
from pis.samplers.learning.panel.profiled_search import ProfiledSearch
from pis.samplers.learning.panel.reporting import Taught, add_own_parameters, summarised
from pis.samplers.learning.tables import parameter_table

_INVOLVED = 0.05  # of an own key's standard error, over a long way in a shared key that has none


def maximised(learner: MaximumLikelihood, along: AlongCrests, names: Sequence[str]) -> Taught:
    fit = learner.maximised(along, _search_of)
    estimate = learner.reported(fit)
    search = fit.search
    u = fit.maximum.peak.u
    if not along.is_own.any():
        return Taught(estimate, [u[:, None]] * len(names), np.ones(1))

    assert isinstance(search, ProfiledSearch | PanelNoisySearch)
    along = search.likelihood
    points = along.placed(u[:, None])
    if not search.own_tops:  # the search failed before it came to them
        tables = [_bare_table(along, number, point[:, 0]) for number, point in enumerate(points)]
        add_own_parameters(estimate, names, tables)
        return Taught(estimate, points, np.ones(1))

    points = [joined(along.is_own, u, top.maximum.peak.u)[:, None] for top in search.own_tops]
    tables = [
        _own_table(along, number, point[:, 0], _with_shared_error(top.maximum, crest, fit))
        for number, (point, top, crest) in enumerate(zip(points, search.own_tops, along.crests, strict=True))
    ]
    add_own_parameters(estimate, names, tables)
    estimate.warnings.add(*summarised(names, [top.findings for top in search.own_tops]))
    if any(np.isnan(top.maximum.sds).any() for top in search.own_tops):
        estimate.agreements = estimate.agreements[:1]  # the rest would speak of every direction
        estimate.notes.append("The shared keys' errors take an own key that lies at an edge as known.")
    if not fit.is_unsettled:
        estimate.warnings.add(bias_warning(along, fit.maximum, search.own_tops))
    return Taught(estimate, points, np.ones(1))


def _search_of(along: AlongCrests, schedule: Schedule) -> Search:
    if not along.can_be_smoothed:
        return PanelNoisySearch(along, schedule)
    return ProfiledSearch(along) if along.is_own.any() else SmoothSearch(along)


def _with_shared_error(own: Maximum, crest: Crest, fit: Fit) -> Maximum:
    """The crest carries the shared keys' error over. One that is undetermined leaves those that follow it so too."""
    shared = fit.maximum
    carried = crest.slopes @ np.nan_to_num(shared.cov) @ crest.slopes.T
    is_loose = np.isnan(shared.sds)
    if shared.shape:
        is_loose &= ~(shared.shape.at_edge | np.isfinite(shared.shape.intervals).all(axis=1))
    is_unknown = np.abs(crest.slopes[:, is_loose]) @ fit.search.reach[is_loose] > _INVOLVED * own.sds
    is_unknown |= fit.is_unsettled or bool(own.shape and not own.shape.shortfall < fit.search.same_top)
    cov = np.where(is_unknown | is_unknown[:, None], np.nan, own.cov + carried)
    if own.shape is None:
        return replace(own, cov=cov)
    offsets = own.shape.intervals - own.peak.u[:, None]
    widened = np.array([-1, 1]) * np.sqrt(offsets**2 + Z_90**2 * np.diag(carried)[:, None])
    intervals = np.where(is_unknown[:, None], np.nan, own.peak.u[:, None] + widened)
    return replace(own, cov=cov, shape=replace(own.shape, intervals=intervals))


def _own_table(along: AlongCrests, number: int, u: Array, maximum: Maximum) -> Table:
    family = Part(along.units[number].family, along.is_own, u)
    errors, intervals = errors_and_intervals(family, maximum)
    return parameter_table(family.names, family.values(family.start), errors, intervals)


def _bare_table(along: AlongCrests, number: int, u: Array) -> Table:
    family = Part(along.units[number].family, along.is_own, u)
    unknown = np.full((len(family.names), 2), np.nan)
    return parameter_table(family.names, family.values(family.start), unknown[:, 0], unknown)
