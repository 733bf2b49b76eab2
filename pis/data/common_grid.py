"""One length of step for all the units of a panel, so that a key that they share means the same in each.

A unit's own rows can mislead: one that was surveyed in 2000, 2002 and 2004 has absent years if the others have them.
"""

from dataclasses import replace

import numpy as np

from pis.core.types import Array, Dataset, Grid
from pis.data.grids import positions
from pis.data.spacing import JITTER, LEAST_SINGLE_GAPS, find_grid, single_step


def _has_step_of(grid: Grid, other: Grid) -> bool:
    return grid.kind == other.kind and abs(grid.step / other.step - 1) <= JITTER / 2


def _gaps(grid: Grid, stamps: Array) -> Array:
    return np.diff(positions(grid, np.unique(stamps)))


def _has_closures(grid: Grid) -> bool:
    return bool(grid.closed_days or grid.closed_times or grid.closed_months)


def _of_all(stamps: list[Array], like: Grid) -> Grid:
    """From the gaps within the units, since weekly units may each have a weekday of their own."""
    together = find_grid(np.unique(np.concatenate(stamps)), like.kind != "times_of_day", like.zone)
    gaps = np.concatenate([_gaps(together, of_unit) for of_unit in stamps])
    if not len(gaps):
        return together
    usual_gap = float(np.quantile(gaps, 0.5, method="lower"))
    irregular = Grid(together.kind, usual_gap, month_day=together.month_day, zone=like.zone)
    step = single_step(gaps, together.kind)
    if step is None:
        return irregular
    regular = replace(irregular, step=step, is_regular=True)
    if together.is_regular and _has_closures(together) and _has_step_of(regular, together):
        return together  # a short unit cannot show the weekends alone
    return regular if np.mean(np.round(gaps / step) == 1) >= LEAST_SINGLE_GAPS else irregular


def _put_on(common: Grid, unit: Dataset, own: Grid, stamps: Array) -> None:
    if _has_step_of(own, common) and own.is_regular and not _has_closures(common):
        return
    unit.grid = replace(common, month_day=own.month_day) if own.kind == common.kind else common
    gaps = _gaps(common, stamps) / common.step
    if not unit.uneven and not _has_step_of(own, common) and (np.abs(gaps - 1) > JITTER).any():
        unit.uneven = f"at {np.median(gaps):.3g} times the other units' usual gap"


def share_grid(units: list[Dataset]) -> None:
    """In place. Each unit already has the grid that its own rows suggest."""
    timed = [(unit, unit.grid, unit.stamps) for unit in units if unit.grid and unit.stamps is not None]
    if not timed:
        return
    _, longest, _ = max(timed, key=lambda entry: len(entry[2]))
    common = _of_all([stamps for _, _, stamps in timed], longest)
    telling = [own for _, own, stamps in timed if len(np.unique(stamps)) > 1]
    if not _has_step_of(longest, common) and all(
        own.is_regular and _has_step_of(own, longest) for own in telling
    ):
        common = longest  # such as months, of which each unit has its own day
    for unit, own, stamps in timed:
        _put_on(common, unit, own, stamps)
