"""Whether the model fits a panel: each unit on its own, and all their predictions together.

Together they show a fault that is too slight, or whose units are too short, for any one to show.
"""

from collections.abc import Mapping

import numpy as np

from pis.checks.fit import Fit, judge_fit
from pis.core.by_unit import counted_units
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array
from pis.runner.job import Job
from pis.runner.replication import Outcome

_WORST_FIRST = ("bad", "remark")


def _scores(unit: Outcome) -> tuple[Array, Array]:
    """PITs and errors in sds, as (rows, columns). A row that rests on a vague start always lies in the middle."""
    table = unit.tables["predictions"]
    width = len(set(table["column"]))
    is_informed = ~np.isin(table["step"], unit.vague_steps)
    errors = (table["observed"] - table["mean"]) / np.where(table["sd"] > 0, table["sd"], np.inf)
    return table["pit"][is_informed].reshape(-1, width), errors[is_informed].reshape(-1, width)


def _fit_of_all(job: Job, units: Mapping[str, Outcome]) -> Fit | None:
    scores = [_scores(unit) for unit in units.values() if "predictions" in unit.tables]
    if not scores:
        return None
    pit, errors = map(np.vstack, zip(*scores, strict=True))
    if np.isnan(pit).all():
        return None
    return judge_fit(pit, errors, job.dataset(0).columns, refitted=False)


def _worst_of_units(units: Mapping[str, Outcome]) -> dict[str, str]:
    for level in _WORST_FIRST:
        if names := [name for name, unit in units.items() if unit.fit.get("level") == level]:
            where = counted_units(names, len(units))
            return {"level": level, "fault": f"in {where}; in {names[0]}, {units[names[0]].fit['fault']}"}
    return {}


def add_fit(outcome: Outcome, job: Job, units: Mapping[str, Outcome]) -> None:
    """In fit.csv the lines of all the units together come first, with an empty `group`."""
    of_all = _fit_of_all(job, units)
    of_units = _worst_of_units(units)
    if of_all is None:
        outcome.fit = of_units or next(iter(units.values())).fit
        return
    lines = of_all.table | {"group": [""] * len(of_all.table["column"])}
    outcome.tables["fit"] = {name: [*lines[name], *values] for name, values in outcome.tables["fit"].items()}
    outcome.fit = {"level": of_all.level, "fault": of_all.fault}
    if of_all.level == "bad":
        message = f"The model does not fit the units together: {of_all.fault}."
        outcome.warnings.add(
            Finding("misfit_of_panel", About.MODEL, Gravity.GRAVE, message, job.remedy, True)
        )
    elif of_units:
        outcome.fit = of_units
