"""The posterior of a panel whose units have keys of their own: `learn`, on the likelihood with those integrated out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pis.core.findings import Finding
from pis.core.types import Array, Estimate, Table
from pis.samplers.diagnostics import listed
from pis.samplers.learning.learn import Learn, as_one_chain, posterior_table
from pis.samplers.learning.learner import Fitted
from pis.samplers.learning.modes import modes_warning
from pis.samplers.learning.moments import steady_moments
from pis.samplers.learning.panel.crests import AlongCrests
from pis.samplers.learning.panel.integrated import Integrated
from pis.samplers.learning.panel.keys import Part, given_shared
from pis.samplers.learning.panel.proposals import like_the_prior
from pis.samplers.learning.panel.reporting import Taught, add_own_parameters, own_names, summarised
from pis.samplers.learning.panel.rivals import look_for_rivals
from pis.samplers.learning.propriety import check_posterior_exists
from pis.samplers.learning.tables import arviz_file
from pis.samplers.learning.walls import wall_warning_of_draws
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.likelihood.by_unit import UnitTask

_CHECKING_PASSES = 10  # about, of a unit's filter


class _Draws(NamedTuple):
    points: Array  # in all the unit's coordinates
    weights: Array
    is_own: Array
    ess: float
    seed: int


class _Summary(NamedTuple):
    table: Table
    values: Array  # (own keys, draws)
    findings: list[Finding | None]
    notes: list[str]


def posterior_of(learner: Learn, along: AlongCrests, names: Sequence[str]) -> Taught:
    fitted = learner.fit(_untuned(along))
    integrated = fitted.likelihood
    assert isinstance(integrated, Integrated)
    estimate = fitted.estimate
    if not integrated.has_particles:
        del estimate.metrics["particles"]
    points = integrated.picked(fitted.points)
    tasks = [
        UnitTask(
            number, _Draws(its, fitted.weights, along.is_own, estimate.metrics["ess"], integrated.seed())
        )
        for number, its in enumerate(points)
    ]
    summaries = integrated.each_unit(_summary_of_unit, tasks, "Checking the units", _CHECKING_PASSES)
    add_own_parameters(estimate, names, [summary.table for summary in summaries])
    estimate.warnings.add(*summarised(names, [summary.findings for summary in summaries]))
    _add_notes(estimate, learner, names, summaries, along)
    look_for_rivals(fitted, along)
    if along.context.detailed:
        _add_own_draws(fitted, names, summaries)
    return Taught(estimate, points, fitted.weights)


def _untuned(along: AlongCrests) -> Integrated:
    rng = along.context.rng
    return Integrated(
        along.family,
        along.sampler,
        along.data,
        along.context,
        units=along.units,
        numbers=along.numbers,
        is_own=along.is_own,
        centre=along.centre,
        sds=np.full(len(along.centre), np.inf),
        proposals=tuple(like_the_prior(unit, along.is_own, rng) for unit in along.units),
    )


def _summary_of_unit(unit: Likelihood, task: _Draws) -> _Summary:
    heaviest = task.points[:, task.weights.argmax()]
    given = given_shared(unit, task.is_own, heaviest, task.seed)
    family = given.family
    own = task.points[task.is_own]
    values = family.values(own)
    moments = steady_moments(family.names, values, task.weights)
    middle = np.quantile(own, 0.5, axis=1, weights=task.weights, method="inverted_cdf")
    findings = [
        check_posterior_exists(given, middle, is_top=True),
        wall_warning_of_draws(family, own, task.weights),
        modes_warning(family.names, values, task.weights, task.ess),
        moments.warning,
    ]
    table = posterior_table(family.names, values, task.weights, moments, np.inf)
    return _Summary(table, values, findings, moments.notes)


def _add_notes(
    estimate: Estimate, learner: Learn, names: Sequence[str], summaries: list[_Summary], along: AlongCrests
) -> None:
    notes = {name: summary.notes for name, summary in zip(names, summaries, strict=True) if summary.notes}
    if notes:
        first, its_notes = next(iter(notes.items()))
        others = f" (and likewise {listed(list(notes)[1:])})" if len(notes) > 1 else ""
        estimate.notes.append(f"In unit {first}{others}: {' '.join(its_notes)}")
    is_improper = any(
        Part(unit.family, along.is_own, unit.family.start).improper.any() for unit in along.units
    )
    if is_improper and not along.family.improper.any():
        estimate.notes.append(learner.improper_note())


def _add_own_draws(fitted: Fitted, units: Sequence[str], summaries: list[_Summary]) -> None:
    family = fitted.likelihood.family
    tables = fitted.estimate.tables
    names = [*family.names, *own_names(units, summaries[0].table["parameter"])]
    own = np.stack([summary.values for summary in summaries], axis=1).reshape(-1, len(fitted.weights))
    values = np.vstack([family.values(fitted.points), own])
    tables["draws"] = dict(zip(names, values, strict=True)) | {"weight": fitted.weights}
    rng = fitted.likelihood.context.summary_rng
    chain = as_one_chain(values, fitted.weights, fitted.estimate.metrics["ess"], rng)
    tables["draws.json"] = arviz_file(names, chain)
