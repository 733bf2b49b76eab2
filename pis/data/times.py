"""Putting a data set's rows in order of time, and saying what was done."""

from dataclasses import replace

import numpy as np

from pis.core.errors import PisError
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array, Dataset
from pis.data.calendars import are_whole_days, working_week
from pis.data.clocks import SECONDS_IN, Clock
from pis.data.spacing import JITTER, find_grid, local_stamps
from pis.data.spacing import usual_gap as usual_gap

_FINE_GAP = 10  # ticks of a clock; a gap of fewer is changed by over a tenth when it is rounded
_CALENDAR_UNITS = ("days", "weeks", "months", "years")


def _in_unit(clock: Clock, unit: str | None) -> Clock:
    if not unit or unit == clock.unit:
        return clock
    if clock.moments is not None:
        seconds = (clock.moments - clock.moments.min()) / np.timedelta64(1, "s")
        return replace(clock, times=1 + seconds / SECONDS_IN[unit], unit=unit)
    if not clock.unit:
        return replace(clock, unit=unit)
    return replace(clock, times=clock.times * (SECONDS_IN[clock.unit] / SECONDS_IN[unit]), unit=unit)


def _counts_whole_dates(clock: Clock) -> bool:
    if clock.moments is not None:
        return are_whole_days(clock.moments)
    return clock.unit in _CALENDAR_UNITS and not (clock.times % 1).any()


def _mixed_series(label_name: str, repeats: int) -> Finding:
    return Finding(
        "mixed_series",
        About.FILE,
        Gravity.CAUTION,
        message=f"{label_name} runs back and {repeats} time(s) repeat, as when a "
        "file holds several series or the clocks go back.",
        way_out="The rows were sorted into one series; data.index=[] keeps the file's order.",
    )


def _sort(data: Dataset, times: Array) -> None:
    gaps = np.diff(times)
    repeats = len(times) - len(np.unique(times))
    runs_back = (gaps < 0).any()
    if runs_back and (gaps <= 0).all():
        data.keep(np.arange(len(times))[::-1])
        data.notes.append("newest first, so reversed")
    elif runs_back:
        data.keep(np.argsort(times, kind="stable"))
        data.notes.append("out of order, so sorted by time")
        if repeats:
            data.warnings.add(_mixed_series(data.label_name, repeats))
    if repeats:
        data.notes.append(f"{repeats} repeated time(s)")


def _note_spacing(data: Dataset, clock: Clock) -> None:
    times = np.sort(clock.times)
    gaps = np.diff(times)
    usual = usual_gap(times)
    unit = clock.unit or f"units of {data.label_name}"
    on_working_days = clock.moments is not None and working_week(clock.moments)
    if (np.abs(gaps / usual - 1) > JITTER).any() and not on_working_days:
        data.uneven = f"from {gaps.min():.4g} to {gaps.max():.4g} {unit}, usually {usual:.4g}"
    if clock.unit or (gaps != 1).any():
        spacing = f"gaps {data.uneven}" if data.uneven else f"time in {unit}, usually {usual:.4g} apart"
        data.notes.append(f"{spacing}, {clock.remark}" if clock.remark else spacing)


def _look_rounded(stamps: Array) -> bool:
    """Dates are kept to the microsecond, or in a workbook to the millisecond, and numbers to 16 digits."""
    if len(stamps) < 3:
        return False
    if stamps.dtype.kind != "M":
        return bool(
            np.spacing(float(np.abs(stamps).max())) * _FINE_GAP > usual_gap(stamps)
            and np.ptp(np.diff(stamps))
        )
    microseconds = np.diff(stamps) / np.timedelta64(1, "us")
    return any(np.ptp(microseconds) == tick and microseconds.max() <= _FINE_GAP * tick for tick in (1, 1000))


def _rounded_times_warning(stamps: Array, label_name: str) -> Finding | None:
    if not _look_rounded(stamps):
        return None
    return Finding(
        "rounded_times",
        About.FILE,
        Gravity.CAUTION,
        message=f"The gaps in {label_name} are nearly as fine as it can be read, so rounding may have made them uneven.",
        way_out="Give the times as plain numbers that count from the first row.",
    )


def counted_in(clock: Clock, unit: str | None, model_unit: str | None) -> Clock:
    """A model's own unit applies where the file's is known and finer than whole dates."""
    clock = _in_unit(clock, unit)
    if clock.unit and not _counts_whole_dates(clock):
        return _in_unit(clock, model_unit)
    return clock


def set_times(data: Dataset, as_written: Clock, clock: Clock) -> None:
    """`clock` is that one, `counted_in` the unit that the model sees."""
    data.stamps, zone = local_stamps(as_written, data.labels or [])
    data.times = clock.times
    data.time_unit = clock.unit
    _sort(data, clock.times)
    if clock.doubt:
        data.times = None
        data.stamps = None
        data.time_problem = f"In {data.label_name}, {clock.doubt}."
        data.notes.append("the dates' order is clear but their gaps are not (see data.date_order)")
    else:
        data.grid = find_grid(data.stamps, clock.has_dates, zone)
        _note_spacing(data, clock)
        data.warnings.add(_rounded_times_warning(data.stamps, data.label_name))


def sample_times(data: Dataset) -> Array:
    """For a model that follows time. Without any, the rows are counted from 1."""
    if data.time_problem:
        raise PisError(f"{data.time_problem} Or set data.index=[] to count the rows.")
    return np.arange(1.0, len(data.values) + 1) if data.times is None else data.times
