"""One outcome from those of a panel's units."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pis.checks import form
from pis.checks.pooled_fit import fit_of_all, joint_misfit_warning, scores_of, worst_verdict
from pis.core.by_unit import counted_units, failure_warning, merged_findings, merged_remarks
from pis.core.findings import About, Finding, Findings, Gravity
from pis.core.types import Array, Estimate
from pis.runner.backtesting import KIND
from pis.runner.job import Job, Panel
from pis.runner.panel.learning import Teaching
from pis.runner.panel.metrics import SUMMED_OVER_UNITS, backtest_metrics, joined_metrics
from pis.runner.panel.scoring import add_scoring
from pis.runner.panel.tables import joined_tables, units_table
from pis.runner.replication import Outcome
from pis.runner.spread import MOST_COMPARED, compared_parameters

_LEAST_COMPARED = 8  # values of each unit
_SHARE_FOR_A_FORM = 0.2  # of the units, below which their wish for another form of model may be chance


def joined(
    job: Job, replication: int, units: dict[str, Outcome], failures: dict[str, str], teaching: Teaching
) -> Outcome:
    """`units` are those that did not fail."""
    panel = job.panel
    assert panel
    outcome = Outcome(replication, reference=next(iter(units.values())).reference)
    outcome.metrics = joined_metrics(panel, units)
    outcome.notes = job.notes + merged_remarks({name: unit.notes for name, unit in units.items()})
    outcome.agreements = merged_remarks({name: unit.agreements for name, unit in units.items()}, of_all=True)
    outcome.warnings = Findings([*job.warnings, *_findings(units)])
    outcome.compared = _compared(panel, units, teaching.estimate)
    if teaching.estimate:
        _add_learning(outcome, teaching.estimate, teaching.seconds)
    else:
        _add_evidences(outcome, job, units, failures)
    outcome.warnings.add(failure_warning(failures, len(panel.units), "failed_units"))
    if replication == 0:
        outcome.tables = joined_tables(panel, units) | outcome.tables
        outcome.tables["groups"] = units_table(panel, units, failures)
        outcome.metrics |= backtest_metrics(outcome.tables, units)
        outcome.warnings.add(_untested_warning(job, units))
        _add_fit(outcome, job, units)
        add_scoring(outcome, panel, units, teaching.estimate)
    outcome.metrics["seconds"] = outcome.metrics.pop("seconds")  # which comes last
    return outcome


def _findings(units: Mapping[str, Outcome]) -> list[Finding]:
    counts = Counter(kind for unit in units.values() for kind in unit.warnings.kinds)
    by_chance = [kind for kind in form.KINDS if counts[kind] < _SHARE_FOR_A_FORM * len(units)]
    merged = merged_findings({name: unit.warnings for name, unit in units.items()})
    return [finding for finding in merged if finding.kind not in by_chance]


def _compared(panel: Panel, units: Mapping[str, Outcome], learnt: Estimate | None) -> Array:
    """Each unit has the same places in every replication, which are empty in one that it fails."""
    count = max(_LEAST_COMPARED, MOST_COMPARED // len(panel.units))
    blocks = [compared_parameters(learnt)] if learnt else []
    for name in panel.units:
        values = units[name].compared if name in units else None
        if values is None or not values.size:
            blocks.append(np.tile([[np.nan], [np.nan], [0.0]], count))
        else:
            blocks.append(values[:, np.linspace(0, values.shape[1] - 1, count).round().astype(int)])
    return np.hstack(blocks)


def _add_learning(outcome: Outcome, learnt: Estimate, seconds: float) -> None:
    metrics = dict(learnt.metrics)
    if learnt.log_evidence is not None:
        metrics["log_evidence"] = learnt.log_evidence
    outcome.metrics |= {name: float(value) for name, value in metrics.items() if np.isfinite(value)}
    outcome.metrics["seconds"] += seconds
    outcome.notes = learnt.notes + outcome.notes
    outcome.agreements = learnt.agreements + outcome.agreements
    # Units may have findings of the same kinds, as of a backtest.
    outcome.warnings.add(*(replace(finding, kind=f"{finding.kind}_of_panel") for finding in learnt.warnings))
    if outcome.replication == 0:
        outcome.tables = dict(learnt.tables)


def _add_evidences(
    outcome: Outcome, job: Job, units: Mapping[str, Outcome], failures: dict[str, str]
) -> None:
    """A run that fails has estimated zero. A sum without it cannot be averaged with those that have it."""
    assert job.panel
    if "log_evidence" in outcome.metrics and job.uses_particles:
        outcome.unit_evidences = np.array(
            [units[name].metrics["log_evidence"] if name in units else -np.inf for name in job.panel.units]
        )
    if failures and job.settings.replications > 1 and job.uses_particles:
        for name in SUMMED_OVER_UNITS:
            outcome.metrics.pop(name, None)


def _add_fit(outcome: Outcome, job: Job, units: Mapping[str, Outcome]) -> None:
    """A row that rests on a vague start always lies in the middle of its prediction, and so is not pooled."""
    checked = [unit for unit in units.values() if "predictions" in unit.tables]
    scores = [scores_of(unit.tables["predictions"], unit.vague_steps) for unit in checked]
    of_all = fit_of_all(scores, job.dataset(0).columns, refitted=False)
    outcome.fit = worst_verdict({name: unit.fit for name, unit in units.items()}, of_all)
    outcome.warnings.add(joint_misfit_warning(of_all, job.remedy))
    if of_all:
        first_lines = of_all.table | {"group": [""] * len(of_all.table["column"])}
        by_unit = outcome.tables["fit"]
        outcome.tables["fit"] = {name: [*first_lines[name], *by_unit[name]] for name in by_unit}


def _untested_warning(job: Job, units: Mapping[str, Outcome]) -> Finding | None:
    names = [name for name, unit in units.items() if "backtest" not in unit.tables]
    if not job.settings.backtest or not names:
        return None
    return Finding(
        f"{KIND}too_short",
        About.CHECKS,
        Gravity.CAUTION,
        message=f"The backtest leaves out {counted_units(names, len(units))}, for too few observations before "
        f"or among their last {job.settings.backtest} row(s).",
        way_out="A smaller backtest takes in more.",
        once=True,
    )
