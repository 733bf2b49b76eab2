"""Turning dates, times of day or plain numbers into a `Clock`: a time for each row, with its unit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pis.core.types import Array
from pis.data.calendars import are_whole_days, whole_months
from pis.data.dates import DAY, Unreadable, has_short_year, readings
from pis.data.names import time_unit_in, words_of

SECONDS_IN = {
    "nanoseconds": 1e-9,
    "microseconds": 1e-6,
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": DAY,
    "weeks": 7 * DAY,
    "months": 365.25 / 12 * DAY,
    "years": 365.25 * DAY,
}
_JULIAN_DAYS = (2.3e6, 2.5e6)  # the years 1585 to 2132
_UNIX_SECONDS = (3e8, 4e9)  # the years 1979 to 2096
_SPREADSHEET_START = np.datetime64("1899-12-30")
_SPREADSHEET_DAYS = (60, 80_000)  # from March 1900 to 2119
_LEAST_DURATION = DAY + 3600  # some clocks write the hour after midnight as 24
_MOST_UNEVEN = 10  # times the evenest reading of the dates; swapping day and month gives about 30


@dataclass
class Clock:
    times: Array  # in the file's order
    unit: str = ""  # a key of SECONDS_IN; empty if unknown
    moments: Array | None = None  # where the rows have dates
    remark: str = ""
    doubt: str = ""  # set if only the order is certain
    has_dates: bool = True  # false where the moments are times of day alone
    dates: Array | None = None  # that numbers stand for, which keep their own unit

    def of_rows(self, rows: range) -> "Clock":
        arrays = {name: getattr(self, name) for name in ("times", "moments", "dates")}
        return replace(self, **{name: values[rows] for name, values in arrays.items() if values is not None})


def gaps_within(values: Array, breaks: Sequence[int]) -> Array:
    """From each row to the next of its unit. `breaks` are the rows at which another unit begins."""
    gaps = np.diff(values, axis=0)
    return np.delete(gaps, [row - 1 for row in breaks if row <= len(gaps)], axis=0)


def as_durations(seconds: Array) -> Array:
    return np.round(1e6 * seconds).astype("timedelta64[us]")


def from_moments(moments: Array, remark: str = "") -> Clock:
    """Months differ in length, but count as equal steps."""
    if (months := whole_months(moments)) is not None:
        return Clock(1 + months - months.min(), "months", moments, remark)
    return Clock(1 + (moments - moments.min()) / np.timedelta64(1, "D"), "days", moments, remark)


def _unevenness(gaps: Array) -> float:
    """The longest gap over the shortest."""
    lengths = np.abs(gaps)
    return lengths.max(initial=0) / lengths[lengths != 0].min(initial=np.inf)


def _likely_orders(gaps: dict[str, Array]) -> list[str]:
    """Those that put the rows in sequence, and of them those that leave no great gap."""
    in_sequence = [order for order, steps in gaps.items() if (steps >= 0).all() or (steps <= 0).all()]
    unevenness = {order: _unevenness(gaps[order]) for order in in_sequence or gaps}
    return [order for order in unevenness if unevenness[order] <= _MOST_UNEVEN * min(unevenness.values())]


def from_dates(
    texts: Sequence[str],
    stated_order: str | None = None,
    of_day: Array | None = None,
    breaks: Sequence[int] = (),
) -> Clock:
    """`of_day` is the seconds since midnight, where other columns give them."""
    clocks = {}
    for order, moments in readings(texts, stated_order).items():
        if of_day is not None:
            moments = moments + as_durations(of_day)
        remarks = [] if order == "ymd" else [f"dates read as {order}"]
        if has_short_year(texts[0], order):
            years = moments.astype("datetime64[Y]")
            remarks.append(f"years as {years.min()} to {years.max()}")
        clocks[order] = from_moments(moments, ", ".join(remarks))
    gaps = {order: gaps_within(clock.times, breaks) for order, clock in clocks.items()}
    orders = _likely_orders(gaps)
    first = clocks[orders[0]]
    if all(
        (clocks[order].times == first.times).all() and clocks[order].unit == first.unit for order in orders
    ):
        return first
    doubt = (
        f"dates such as '{texts[-1]}' could be read in more than one order. "
        f"Set data.date_order={' or '.join(orders)}"
    )
    if any((np.sign(gaps[order]) != np.sign(gaps[orders[0]])).any() for order in orders):
        raise Unreadable(doubt)
    return Clock(first.times, doubt=doubt)


def _days_passed(seconds: Array) -> Array:
    """Since the first row; negative if the file runs backwards."""
    steps = np.diff(seconds)
    shortest_way_round = (steps + DAY / 2) % DAY - DAY / 2
    runs_forward = (steps >= 0).all() or np.sign(shortest_way_round).sum() >= 0
    direction = 1 if runs_forward else -1
    # A step against the run of the file passes midnight if it is long, or if times come round again.
    times_recur = len(np.unique(seconds)) < len(seconds)
    midnights = direction * steps < (0 if times_recur else -DAY / 2)
    return direction * np.append(0, np.cumsum(midnights))


def from_times_of_day(seconds: Array, breaks: Sequence[int] = ()) -> Clock:
    days = np.concatenate([_days_passed(of_unit) for of_unit in np.split(seconds, breaks)])
    if seconds.max() >= _LEAST_DURATION:  # durations never start again
        days[:] = 0
    seconds = seconds + DAY * days
    remark = f"passes midnight {np.abs(days).max()} time(s)" if days.any() else ""
    moments = as_durations(seconds).astype("datetime64[us]")
    return Clock(1 + (seconds - seconds.min()) / DAY, "days", moments, remark, has_dates=False)


def _lie_within(times: Array, bounds: tuple[float, float]) -> bool:
    return bool(bounds[0] < times.min() and times.max() < bounds[1])


def _spreadsheet_months(times: Array) -> Array | None:
    """Dates that have lost their format, if all fall on the first or all on the last day of a month."""
    if len(times) < 3 or not _lie_within(times, _SPREADSHEET_DAYS) or (times % 1).any():
        return None
    days = _SPREADSHEET_START + times.astype("timedelta64[D]")
    for firsts in (days, days + np.timedelta64(1, "D")):
        if (firsts == firsts.astype("datetime64[M]")).all():
            return days.astype("datetime64[us]")
    return None


def from_numbers(times: Array, name: str) -> Clock:
    """The unit comes from the column's name, or else from the size of the numbers."""
    if words_of(name) in ("date", "month") and (moments := _spreadsheet_months(times)) is not None:
        return from_moments(moments, "a spreadsheet's numbers for dates")
    named_unit = time_unit_in(name)
    if not named_unit and _lie_within(times, _JULIAN_DAYS) and "time" not in words_of(name):
        return Clock(times, "days", remark="Julian dates")
    for unit in ("seconds", "milliseconds", "microseconds", "nanoseconds"):
        if named_unit in ("", unit) and _lie_within(times * SECONDS_IN[unit], _UNIX_SECONDS):
            moments = as_durations(times * SECONDS_IN[unit]).astype("datetime64[us]")
            dates = moments if are_whole_days(moments) else None
            return Clock(times, unit, remark="counted from 1970", dates=dates)
    return Clock(times, named_unit)
