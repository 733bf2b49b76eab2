"""Stepping along a `Grid`: the times that follow a row, those between two rows, and their labels."""

import numpy as np

from pis.core.types import Array, Grid
from pis.data.calendars import ONE_DAY, day_in_month, is_leap_day, month_of_year, time_of_day, weekday

_SURE_DIGITS = 15  # of a float
_DIGITS_OF_A_STEP = 4  # that a label shows, where the step is no round number


def positions(grid: Grid, stamps: Array) -> Array:
    """In the unit of the grid's step, from the first."""
    if grid.kind == "numbers":
        return stamps - stamps[0]
    if grid.kind == "months":
        months = stamps.astype("datetime64[M]")
        return (months - months[0]).astype(float)
    return (stamps - stamps[0]) / np.timedelta64(1, "s")


def moved(grid: Grid, stamps: Array, steps: Array) -> Array:
    """So many steps later, whether or not the grid is open then."""
    distance = steps * grid.step
    if grid.kind == "numbers":
        return stamps + distance
    if grid.kind == "months":
        months = stamps.astype("datetime64[M]") + np.round(distance).astype("timedelta64[M]")
        return day_in_month(months, grid.month_day).astype("datetime64[us]")
    if grid.kind == "days":
        return stamps + np.round(distance / 86_400).astype(int) * ONE_DAY
    return stamps + np.round(1e6 * distance).astype("timedelta64[us]")


def is_open(grid: Grid, stamps: Array) -> Array:
    """Whether a row is expected at each."""
    is_closed = np.zeros(len(stamps), bool)
    if grid.closed_times:
        is_closed |= np.isin(time_of_day(stamps), grid.closed_times)
    if grid.closed_days:
        is_closed |= np.isin(weekday(stamps), grid.closed_days)
    if grid.closed_months:
        is_closed |= np.isin(month_of_year(stamps), grid.closed_months)
    if grid.skips_leap_day:
        is_closed |= is_leap_day(stamps)
    return ~is_closed


def following(grid: Grid, last: Array, count: int) -> Array:
    """The next so many stamps at which the grid is open."""
    tried = count
    while True:
        stamps = moved(grid, last, np.arange(1, tried + 1))
        stamps = stamps[is_open(grid, stamps)]
        if len(stamps) >= count:
            return stamps[:count]
        tried *= 2


def between(grid: Grid, stamps: Array, advances: Array) -> tuple[Array, Array]:
    """The open stamps that lie within gaps of so many steps, and the row that each comes before."""
    skipped = advances - 1
    rows = np.repeat(np.arange(len(skipped)), skipped)
    steps = 1 + np.arange(len(rows)) - (np.cumsum(skipped) - skipped)[rows]
    absent = moved(grid, stamps[rows], steps)
    is_expected = is_open(grid, absent)
    return absent[is_expected], rows[is_expected] + 1


def _number_labels(numbers: Array, step: float) -> list[str]:
    decimals = max(0, _DIGITS_OF_A_STEP - 1 - int(np.floor(np.log10(step))))
    return [
        np.format_float_positional(number + 0.0, _SURE_DIGITS, fractional=False, trim="-")
        for number in np.round(numbers, decimals)
    ]


def _coarsest_unit(moments: Array) -> str:
    return next(unit for unit in ("m", "s", "ms", "us") if (moments.astype(f"M8[{unit}]") == moments).all())


def labels_of(grid: Grid, stamps: Array) -> list[str]:
    """ISO dates, or plain numbers."""
    if grid.kind == "numbers":
        return _number_labels(stamps, grid.step)
    if grid.kind in ("days", "months"):
        return list(map(str, stamps.astype("datetime64[D]")))
    texts = map(str, stamps.astype(f"datetime64[{_coarsest_unit(stamps)}]"))
    if grid.kind == "times_of_day":
        return [text.partition("T")[2] for text in texts]
    return [text.replace("T", " ") + grid.zone for text in texts]
