"""Whether a model fits many units: each on its own, and all their predictions together.

Together they show a fault that is too slight, or whose units are too short, for any one to show.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pis.checks.fit import Fit, judge_fit
from pis.core.by_unit import counted_units
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array, Table

Verdict = dict[str, str]  # a level of fit, and its fault
_WORST_FIRST = ("bad", "remark")


def scores_of(predictions: Table, steps_left_out: Sequence[int] | Array = ()) -> tuple[Array, Array]:
    """PITs and errors in sds, as (rows, columns)."""
    width = len(set(predictions["column"]))
    is_kept = ~np.isin(predictions["step"], steps_left_out)
    sds = np.where(predictions["sd"] > 0, predictions["sd"], np.inf)
    errors = (predictions["observed"] - predictions["mean"]) / sds
    return predictions["pit"][is_kept].reshape(-1, width), errors[is_kept].reshape(-1, width)


def fit_of_all(scores: list[tuple[Array, Array]], columns: list[str], refitted: bool) -> Fit | None:
    if not scores:
        return None
    pit, errors = map(np.vstack, zip(*scores, strict=True))
    return None if np.isnan(pit).all() else judge_fit(pit, errors, columns, refitted)


def worst_verdict(verdicts: Mapping[str, Verdict], of_all: Fit | None) -> Verdict:
    """Empty if no unit was checked."""
    for level in _WORST_FIRST:
        if of_all and of_all.level == level:
            return {"level": level, "fault": of_all.fault}
        if names := [name for name, verdict in verdicts.items() if verdict.get("level") == level]:
            where = counted_units(names, len(verdicts))
            return {"level": level, "fault": f"in {where}; in {names[0]}, {verdicts[names[0]]['fault']}"}
    if of_all and of_all.level == "good":
        return {"level": "good", "fault": ""}
    return max(verdicts.values(), key=lambda verdict: verdict.get("level") == "good")


def joint_misfit_warning(of_all: Fit | None, remedy: str) -> Finding | None:
    if of_all is None or of_all.level != "bad":
        return None
    message = f"The model does not fit the units together: {of_all.fault}."
    return Finding("joint_misfit", About.MODEL, Gravity.GRAVE, message, remedy, once=True)
