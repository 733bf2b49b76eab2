"""Giving each absent row of a regular grid an empty one, so that a model's steps follow the calendar.

`runner/file_rows.py` takes them out of the results again.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array, Dataset, Grid
from pis.data.calendars import is_leap_day
from pis.data.dates import DAY
from pis.data.grids import between, is_open, labels_of
from pis.data.spacing import MOST_SEARCHED, clock_changes, gaps_in_steps

_YEAR = 365.25 * DAY
_NEAR_A_YEAR = 0.005  # so 364 to 367 days
# The steps that a file may grow to. Beyond them, time and memory would go on gaps rather than on data.
_MOST_STEPS_A_ROW = 10
_STEPS_ALWAYS_ALLOWED = 2000
_LEAST_RECURRENCES = 2  # of a gap at one distance from the last, before it is taken for a rule
_WEEKS_IN_SEASONS = (
    1,
    2,
    4,
)  # three weeks or 36 are more likely a month's or a year's 21 or 252 trading days
_TRADING_SHARES = (0.93, 0.995)  # of a year's weekdays, that are left after holidays
_DAY_NAMES = ("Mondays", "Tuesdays", "Wednesdays", "Thursdays", "Fridays", "Saturdays", "Sundays")


class OffTheGrid(Exception):
    """The rows cannot be given their steps. The message is a sentence that says why."""

    def __init__(self, reason: str, way_out: str) -> None:
        super().__init__(reason)
        self.way_out = way_out


def _open_cycles(grid: Grid) -> list[float]:
    """The steps in a day, week or year that has closures, if those do not count."""
    if grid.kind == "months":
        return [12 / grid.step - len(grid.closed_months)] if grid.closed_months else []
    a_day = DAY / grid.step - len(grid.closed_times)
    cycles = [a_day] if grid.closed_times else []
    if grid.closed_times or grid.closed_days:
        cycles.append(a_day * (7 - len(grid.closed_days)))
    return cycles


def _spans(season: float, grid: Grid, seconds: float) -> bool:
    """Whether the season is whole cycles of that length, or a year, once every step counts."""
    length = season * grid.step
    is_whole = length % seconds == 0 and (seconds == DAY or length / seconds in _WEEKS_IN_SEASONS)
    return is_whole or abs(length / _YEAR - 1) < _NEAR_A_YEAR


def _opened_for(grid: Grid, season: float) -> Grid:
    """Without the closures that the season counts, as one of 7 days counts weekends."""
    if grid.kind == "months":
        return replace(grid, closed_months=()) if season * grid.step % 12 == 0 else grid
    if _spans(season, grid, 7 * DAY):
        return replace(grid, closed_days=(), closed_times=())
    return replace(grid, closed_times=()) if _spans(season, grid, DAY) else grid


def _counted_both_ways(closed: float, opened: float) -> Finding:
    return Finding(
        "mixed_seasons",
        About.SETTINGS,
        Gravity.CAUTION,
        message=f"The season of {closed:g} counts only the times at which the file has rows, but that of "
        f"{opened:g} seems to count the closed ones too. Those were not counted.",
        way_out="Count all seasons alike: on weekdays, either [5,260.9] or [7,365.25].",
    )


def _partly_unseen(season: float, open_steps: float) -> Finding:
    return Finding(
        "unseen_season",
        About.MODEL,
        Gravity.CAUTION,
        message=f"The season of {season:g} counts times at which the file never has a row. Their forecasts rest "
        "on no data, and the level cannot be told from the season. Forecasts for the other times are sound.",
        way_out=f"A season of {open_steps:g} counts only the times that have rows.",
    )


def _open_steps_in(season: float, grid: Grid) -> float | None:
    """If the season is a whole day, week or year of months, whose closures then always fall on the same places."""
    if grid.kind == "months":
        return season * (1 - len(grid.closed_months) * grid.step / 12)
    if season * grid.step % (7 * DAY) == 0:
        return season * grid.step / (7 * DAY) * _open_cycles(grid)[-1]
    return _open_cycles(grid)[0] if grid.closed_times and season * grid.step == DAY else None


def suit_grid(data: Dataset, seasons: Sequence[float]) -> None:
    """The seasons say whether the times that a file leaves out by rule, such as weekends, are steps."""
    grid = data.grid
    if grid is None or data.stamps is None or not grid.is_regular or grid.kind == "numbers":
        return
    of_open_times = [season for season in seasons if season in _open_cycles(grid)]
    opening = [
        season for season in seasons if season not in of_open_times and _opened_for(grid, season) != grid
    ]
    if of_open_times and opening:
        data.warnings.add(_counted_both_ways(of_open_times[0], opening[0]))
        return
    for season in opening:
        if open_steps := _open_steps_in(season, grid):
            data.warnings.add(_partly_unseen(season, open_steps))
    for season in opening:
        grid = _opened_for(grid, season)
    # Climate records drop 29 February to keep years of 365 days. A weekly season needs it, though.
    lengths = np.array(seasons) * grid.step
    if grid.kind != "months" and 365 * DAY in lengths and (lengths % (7 * DAY)).all():
        grid = replace(grid, skips_leap_day=not is_leap_day(data.stamps).any())
    data.grid = grid


def trading_season_warning(grid: Grid, seasons: Sequence[float]) -> Finding | None:
    """Holidays are steps too, so a year is longer than its trading days."""
    if grid.kind != "days" or not grid.closed_days:
        return None
    a_year = _YEAR / (7 * DAY) * (7 - len(grid.closed_days))
    least, most = _TRADING_SHARES
    for season in seasons:
        if least < season / a_year < most:
            return Finding(
                "trading_season",
                About.SETTINGS,
                Gravity.GRAVE,
                message=f"A season of {season:g} is shorter than a year, since absent holidays count as steps.",
                way_out=f"For a year, use {a_year:.1f}.",
            )
    return None


def _check_on_grid(grid: Grid, stamps: Array, labels: list[str], advances: Array) -> None:
    if not advances.all():
        raise OffTheGrid(
            f"{np.sum(advances == 0)} row(s) repeat a time, the first at {labels[advances.argmin()]}.",
            "Keep one row for each time: remove or average the repeats, or choose a series with data.where.",
        )
    strays = np.flatnonzero(~is_open(grid, stamps))
    if len(strays):
        raise OffTheGrid(
            f"{len(strays)} row(s) lie at times that the rest leave out, the first at {labels[strays[0]]}.",
            "Remove them, or give a season that counts every time, such as 7 days.",
        )


def _check_seasons_count_closures(advances: Array, seasons: Sequence[float]) -> None:
    """Plain numbers have no weekdays, so rows that are absent by rule may or may not be part of a season."""
    starts_of_gaps = np.cumsum(advances)[advances > 1]
    distances, counts = np.unique(np.diff(starts_of_gaps), return_counts=True)
    if counts.max(initial=0) < _LEAST_RECURRENCES or 2 * counts.max() <= counts.sum():
        return
    cycle = distances[counts.argmax()]
    if any(season % cycle and cycle % season for season in seasons):
        raise OffTheGrid(
            f"Rows are absent every {cycle:.0f} steps, as if by a rule that the index does not show.",
            "Write the index as dates, or give a season that counts the absent rows.",
        )


def _too_sparse(labels: list[str], advances: Array) -> OffTheGrid:
    longest = advances.argmax()
    return OffTheGrid(
        f"Too many rows are absent to count each as missing: the longest gap, from {labels[longest]} to "
        f"{labels[longest + 1]}, spans {advances[longest]:.0f} steps.",
        "Check those two for a mistyped time, or keep the rows on one side of the gap.",
    )


def absent_rows(
    grid: Grid, stamps: Array, labels: list[str], seasons: Sequence[float]
) -> tuple[Array, Array]:
    """Their stamps, and the row of the file that each comes before."""
    advances = np.round(gaps_in_steps(grid, stamps))
    _check_on_grid(grid, stamps, labels, advances)
    if grid.kind == "numbers":
        _check_seasons_count_closures(advances, seasons)
    if advances.sum() - len(advances) > MOST_SEARCHED:
        raise _too_sparse(labels, advances)
    absent, before = between(grid, stamps, advances.astype(int))
    if len(stamps) + len(absent) > max(_MOST_STEPS_A_ROW * len(stamps), _STEPS_ALWAYS_ALLOWED):
        raise _too_sparse(labels, advances)
    return absent, before


def with_empty_rows(data: Dataset, stamps: Array, before: Array) -> Dataset:
    """An inserted row has the inputs and errors of the file's next one, whose inputs act over the step to it."""
    rows = np.arange(len(data.values))
    inserted = np.insert(np.zeros(len(rows), bool), before, True)
    filled = replace(data)
    filled.keep(np.insert(rows, before, before))
    filled.inserted = inserted
    filled.values[inserted] = np.nan
    if filled.truth is not None:
        filled.truth[inserted] = np.nan
    if filled.times is not None:
        filled.times = np.interp(np.arange(len(inserted)), np.flatnonzero(~inserted), filled.times[~inserted])
    if filled.grid and filled.stamps is not None and filled.labels:
        filled.stamps[inserted] = stamps
        for row, label in zip(np.flatnonzero(inserted), labels_of(filled.grid, stamps), strict=True):
            filled.labels[row] = label
    return filled


def notes_on_grid(grid: Grid, stamps: Array, absent: Array) -> list[str]:
    """What counts as a step, for the line that says what was read."""
    closed = [_DAY_NAMES[day] for day in grid.closed_days]
    if grid.closed_times:
        closed.append(f"{len(grid.closed_times)} time(s) of day without rows")
    if grid.closed_months:
        closed.append(f"{len(grid.closed_months)} month(s) without rows")
    if grid.skips_leap_day:
        closed.append("29 February")
    notes = [f"no steps for {' and '.join(closed)}"] if closed else []
    if clock_changes(grid, stamps).any():
        notes.append("the clocks change, and steps follow the time that has passed")
    if len(absent):
        notes.append(
            f"{len(absent)} absent row(s) count as missing, the first at {labels_of(grid, absent[:1])[0]}"
        )
    return notes
