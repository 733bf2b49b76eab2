"""The checks of a model that fits the units of data.group as one problem: each unit's, and then all together."""

from dataclasses import replace

import numpy as np

from pis.checks.fit import Fit
from pis.checks.pooled_fit import Verdict, fit_of_all, joint_misfit_warning, scores_of, worst_verdict
from pis.contract.protocols import Joining
from pis.core.by_unit import merged_findings, merged_remarks
from pis.core.errors import PisError
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Dataset, Estimate, Groups, Table
from pis.runner.checking import check_predictions
from pis.runner.job import Job
from pis.runner.second_opinion import second_opinion
from pis.runner.tables import first_tables, stacked
from pis.samplers.base import Context

# A short unit's residuals are shaped by its own fit, which many such units together would show as a misfit.
_LEAST_POOLED_ROWS = 40


def _check_unit(
    job: Job, model: Joining, name: str, data: Dataset, joint: Estimate, context: Context
) -> tuple[Estimate, Verdict]:
    """The estimate holds the unit's tables, notes and warnings."""
    unit_model = model.of_unit(name)
    estimate = Estimate(joint.mean, joint.sd, tables={"draws": joint.tables.get("draws", {})})
    try:
        verdict = check_predictions(job, unit_model, data, estimate, context)
    except PisError as error:
        if not job.settings.forecast:
            raise
        # The other units keep their forecasts.
        estimate.warnings.add(Finding("no_forecast", About.FORECAST, Gravity.GRAVE, str(error), once=True))
        unforecast = replace(job, settings=job.settings.model_copy(update={"forecast": 0}))
        verdict = check_predictions(unforecast, unit_model, data, estimate, context)
    del estimate.tables["draws"]
    if data.times is not None:
        estimate.tables["predictions"]["time"] = np.repeat(data.times, len(data.columns))
    tables_alone = replace(estimate, mean=np.empty(0))
    estimate.tables = first_tables(unit_model, data, tables_alone, None, np.empty(0), simulated=False)
    return estimate, verdict


def _fit_of_long_units(units: dict[str, Estimate], columns: list[str]) -> Fit | None:
    scores = [
        scores_of(unit.tables["predictions"])
        for unit in units.values()
        if min(unit.tables["fit"]["observations"]) >= _LEAST_POOLED_ROWS
    ]
    return fit_of_all(scores, columns, refitted=True) if len(scores) > 1 else None


def _units_table(groups: Groups, units: dict[str, Estimate], verdicts: dict[str, Verdict]) -> Table:
    """As a panel's groups.csv."""
    blanks = [""] * len(groups.failures)
    warnings = [[*groups.units[name].warnings, *unit.warnings] for name, unit in units.items()]
    return {
        "group": [*units, *groups.failures],
        "rows": [len(data.values) for data in groups.units.values()] + [0] * len(blanks),
        "fit": [verdict["level"] for verdict in verdicts.values()] + blanks,
        "warnings": [" ".join(finding.message for finding in findings) for findings in warnings] + blanks,
        "error": [""] * len(units) + list(groups.failures.values()),
    }


def check_units(job: Job, model: Joining, data: Dataset, estimate: Estimate, has_exact: bool) -> Verdict:
    """As `check`. In fit.csv the lines of the units together come first, with an empty `group`."""
    assert data.groups is not None
    context = job.context(0)
    if not has_exact:
        estimate.warnings.add(second_opinion(job, model, data, estimate, context))
    one_of_many = replace(job, siblings=len(data.groups.units))
    units = {}
    verdicts = {}
    for name, unit_data in data.groups.units.items():
        units[name], verdicts[name] = _check_unit(one_of_many, model, name, unit_data, estimate, context)
    of_all = _fit_of_long_units(units, data.columns)
    for kind in dict.fromkeys(kind for unit in units.values() for kind in unit.tables):
        by_unit = {name: unit.tables[kind] for name, unit in units.items() if kind in unit.tables}
        estimate.tables[kind] = stacked({"": of_all.table} | by_unit if of_all and kind == "fit" else by_unit)
    estimate.tables["groups"] = _units_table(data.groups, units, verdicts)
    estimate.notes = estimate.notes + merged_remarks({name: unit.notes for name, unit in units.items()})
    estimate.warnings.add(*merged_findings({name: unit.warnings for name, unit in units.items()}))
    if "misfit" not in estimate.warnings:
        estimate.warnings.add(joint_misfit_warning(of_all, job.remedy))
    return worst_verdict(verdicts, of_all)
