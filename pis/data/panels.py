"""The data set of a panel: its units' own, and what is said of them together."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pis.core.by_unit import counted_units, failure_warning, merged_findings, why_all_fail
from pis.core.errors import PisError
from pis.core.findings import About, Finding, Findings, Gravity
from pis.core.types import Dataset, Groups


def unit_of(whole: Dataset, rows: range) -> Dataset:
    """With notes and warnings of its own."""
    unit = replace(whole, extra={}, notes=[], warnings=Findings())
    unit.keep(np.array(rows))
    return unit


def without_failing(groups: Groups, step: Callable[[str, Dataset], None]) -> None:
    """Takes that step for each unit, and sets aside those that it refuses. If it refuses all, so is the file."""
    for name, unit in list(groups.units.items()):
        try:
            step(name, unit)
        except PisError as error:
            groups.failures[name] = str(error)
            del groups.units[name]
    if not groups.units:
        raise PisError(why_all_fail(groups.failures))


def _empty_warning(names: list[str], total: int) -> Finding | None:
    if not names:
        return None
    message = f"Left out, for having no observation: {counted_units(names, total)}."
    return Finding("empty_units", About.FILE, Gravity.CAUTION, message)


def drop_empty(whole: Dataset, groups: Groups) -> None:
    empty = [name for name, unit in groups.units.items() if np.isnan(unit.values).all()]
    whole.warnings.add(_empty_warning(empty, len(groups.units)))
    for name in empty:
        del groups.units[name]


def pooled(whole: Dataset, groups: Groups) -> Dataset:
    """The units' rows one after another, for what is chosen for all alike. It is no series, so it has no times."""
    units = list(groups.units.values())
    joined = replace(whole, columns=units[0].columns, time_unit=units[0].time_unit, groups=groups)
    joined.labels = whole.labels and [label for unit in units for label in unit.labels or []]
    for field in ("values", "truth", "inputs", "errors"):
        if getattr(whole, field) is not None:
            setattr(joined, field, np.concatenate([getattr(unit, field) for unit in units]))
    return joined


def findings_of(read: Dataset) -> Findings:
    """About the file as a whole, and then about its units."""
    if read.groups is None:
        return read.warnings
    of_units = {name: unit.warnings for name, unit in read.groups.units.items()}
    failures = read.groups.failures
    unusable = failure_warning(failures, len(of_units) + len(failures), "unusable_units")
    return Findings([*read.warnings, unusable, *merged_findings(of_units)])
