"""One calendar for all the units of a panel, so that a key that they share means the same in each.

A unit's own rows can mislead: one that was surveyed in 2000, 2002 and 2004 has absent years if the others have them,
and one that reports on Fridays has five steps a week if the others keep to weekdays.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pis.core.types import Array, Dataset, Grid
from pis.data.calendars import usual_month_day
from pis.data.grids import is_open, positions
from pis.data.spacing import JITTER, LEAST_SINGLE_GAPS, find_grid, single_step

_STRAY_SHARE = 0.01  # of all the rows; so few at a closed time are warned of, and do not open it for all
_TELLING_ROWS = 20  # a regular unit with so many sets the step, however many sparser ones there are


class _Timed(NamedTuple):
    data: Dataset
    own: Grid  # that its rows alone suggest
    stamps: Array  # distinct


def _has_step_of(grid: Grid, other: Grid) -> bool:
    return grid.kind == other.kind and abs(grid.step / other.step - 1) <= JITTER / 2


def _gaps(grid: Grid, stamps: Array) -> Array:
    return np.diff(positions(grid, stamps))


def _with_common_step(frame: Grid, units: list[_Timed]) -> Grid:
    """From the gaps within the units, since weekly units may each have a weekday of their own."""
    gaps = np.concatenate([_gaps(frame, unit.stamps) for unit in units])
    gaps = gaps[gaps > 0]
    if not len(gaps):
        return frame
    usual_gap = float(np.quantile(gaps, 0.5, method="lower"))
    irregular = Grid(frame.kind, usual_gap, month_day=frame.month_day, zone=frame.zone)
    step = single_step(gaps, frame.kind)
    if step is None:
        return irregular
    regular = replace(irregular, step=step, is_regular=True)
    rows_at_step = [
        len(unit.stamps) for unit in units if unit.own.is_regular and abs(unit.own.step / step - 1) <= JITTER
    ]
    is_shown = sum(rows_at_step) >= _TELLING_ROWS or len(rows_at_step) == len(units)
    return regular if is_shown or np.mean(np.round(gaps / step) == 1) >= LEAST_SINGLE_GAPS else irregular


def _with_common_closures(grid: Grid, suggested: list[Grid], stamps: Array) -> Grid:
    """Those that any of the grids has, and that hardly a row of any unit breaks."""

    def kept(closure: str) -> tuple[int, ...]:
        places = {
            place for other in suggested if other.step == grid.step for place in getattr(other, closure)
        }
        return tuple(
            place for place in sorted(places) if _share_at(closure, place, grid, stamps) <= _STRAY_SHARE
        )

    return replace(
        grid,
        closed_times=kept("closed_times"),
        closed_days=kept("closed_days"),
        closed_months=kept("closed_months"),
    )


def _share_at(closure: str, place: int, grid: Grid, stamps: Array) -> float:
    closed: dict[str, Any] = {closure: (place,)}
    return float(np.mean(~is_open(replace(grid, **closed), stamps)))


def _common_grid(units: list[_Timed]) -> Grid:
    longest = max(units, key=lambda unit: len(unit.stamps)).own
    stamps = np.concatenate([unit.stamps for unit in units])
    together = find_grid(np.unique(stamps), longest.kind != "times_of_day", longest.zone)
    # Monthly units may each have their own day of the month, which together look like days.
    are_alike = all(unit.own.kind == longest.kind for unit in units if len(unit.stamps) > 1)
    grid = _with_common_step(longest if are_alike else together, units)
    if not grid.is_regular:
        return grid
    return _with_common_closures(grid, [together, *(unit.own for unit in units)], stamps)


def _put_on(common: Grid, unit: _Timed) -> None:
    own = unit.own
    if not common.is_regular and own.is_regular and _has_step_of(own, common):
        return  # the units that spoil the grid are warned of
    unit.data.grid = common
    if common.kind == "months":
        unit.data.grid = replace(common, month_day=usual_month_day(unit.stamps))
    gaps = _gaps(common, unit.stamps) / common.step
    if not unit.data.uneven and not _has_step_of(own, common) and (np.abs(gaps - 1) > JITTER).any():
        unit.data.uneven = f"at {np.median(gaps):.3g} times the other units' usual gap"


def share_grid(units: list[Dataset]) -> None:
    """In place."""
    timed = [
        _Timed(unit, unit.grid, np.unique(unit.stamps))
        for unit in units
        if unit.grid and unit.stamps is not None
    ]
    if timed:
        common = _common_grid(timed)
        for unit in timed:
            _put_on(common, unit)
