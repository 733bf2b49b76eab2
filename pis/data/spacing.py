"""Recognising the `Grid` that a file's rows lie on: its step, and the nights, weekends or months that it leaves out."""

from dataclasses import replace

import numpy as np

from pis.core.types import Array, Grid, GridKind
from pis.data.calendars import (
    ONE_DAY,
    are_whole_days,
    is_clock_change,
    month_of_year,
    nth_weekday,
    time_of_day,
    usual_month_day,
    weekday,
    whole_months,
    working_week,
)
from pis.data.cells import tidy
from pis.data.clocks import Clock
from pis.data.dates import DAY, without_zone
from pis.data.grids import between, positions

JITTER = 0.25  # of the usual gap; rows that stray less from it count as evenly spaced
_HOUR = 3600.0
_WEEK = 7 * DAY
_ROUNDING = 1e-6
_PARTS_IN_DIGITS = {10: 4, 100: 59}  # one digit may count quarters, and two months, weeks or minutes
LEAST_SINGLE_GAPS = 1 / 3  # the share of gaps that skip nothing; with fewer, the step is not the usual one
MOST_SEARCHED = 2_000_000  # skipped steps, among which closures are looked for
# A weekday, hour or month is closed if it has a row this seldom, while the rest have one this often.
_SELDOM = 0.2
_OFTEN = 0.75
_LEAST_MISSES = 3  # of one that is closed alone; chance rarely takes the same one so many times


def usual_gap(times: Array) -> float:
    gaps = np.diff(times)
    return float(np.quantile(gaps[gaps > 0], 0.5, method="lower")) if gaps.any() else 1.0


def local_stamps(clock: Clock, labels: list[str]) -> tuple[Array, str]:
    """Each row's number or its time on the wall, and the last row's zone.

    Rows that run through the night of a change of clocks are all put in that zone, and so stay evenly spaced.
    """
    moments = clock.moments
    if moments is None:
        return clock.times if clock.dates is None else clock.dates, ""
    if are_whole_days(moments) or not clock.has_dates or without_zone(tidy(labels[0]))[0] == tidy(labels[0]):
        return moments, ""
    offsets = np.array([without_zone(tidy(label))[1] for label in labels]).astype("timedelta64[s]")
    last = offsets[moments.argmax()]
    gaps_at_changes = np.abs(np.diff(moments))[offsets[1:] != offsets[:-1]]
    runs_through = (gaps_at_changes <= np.timedelta64(1, "h")).any()
    hours, minutes = divmod(abs(last.astype(int)) // 60, 60)
    zone = f"{'-' if last.astype(int) < 0 else '+'}{hours:02}:{minutes:02}"
    return moments + (last if runs_through else offsets), zone


def clock_changes(grid: Grid, stamps: Array) -> Array:
    """Which gaps come from daylight saving, in local times without a zone.

    A skipped hour counts only beside a repeated one. Alone, it may as well be an absent row.
    """
    gaps = np.diff(positions(grid, stamps))
    if grid.kind != "moments" or grid.step > _HOUR or gaps.all():
        return np.zeros(len(gaps), bool)
    at_night = is_clock_change(stamps[1:])
    goes_back = at_night & (gaps == 0)
    goes_forward = at_night & (gaps == grid.step + _HOUR)
    return goes_back | (goes_forward & goes_back.any())


def gaps_in_steps(grid: Grid, stamps: Array) -> Array:
    gaps = np.diff(positions(grid, stamps)) / grid.step
    return np.where(clock_changes(grid, stamps), 1.0, gaps)


def _kind_of(stamps: Array, has_dates: bool) -> GridKind:
    if stamps.dtype.kind != "M":
        return "numbers"
    if not has_dates:
        return "times_of_day"
    if whole_months(stamps) is not None or nth_weekday(stamps):
        return "months"
    return "days" if are_whole_days(stamps) else "moments"


def _are_multiples(gaps: Array, step: float) -> bool:
    steps = gaps / step
    return bool((np.abs(steps - np.maximum(np.round(steps), 1)) <= JITTER).all())


def single_step(gaps: Array, kind: GridKind) -> float | None:
    """The gap that every other is a multiple of."""
    shortest = gaps[gaps <= gaps.min() * (1 + JITTER) / (1 - JITTER)]
    median = float(np.quantile(shortest, 0.5, method="lower"))
    if kind == "months":
        return None if (gaps % gaps.min()).any() else float(gaps.min())
    # Numbers rounded to a few decimals, such as twelfths of a year, show their step only on average.
    is_rounded = kind == "numbers" and (gaps % 1).any()
    for step in (float(shortest.mean()), median) if is_rounded else (median, float(shortest.mean())):
        if _are_multiples(gaps, step):
            return step
    return DAY if kind == "days" and median < _WEEK else None  # some days of each week


def _ends_in_a_part(scaled: Array, base: int, highest: int) -> bool:
    """Whether the last digits count to `highest` at most, and then start again with a jump."""
    codes = np.round(scaled)
    parts = codes % base
    if np.abs(scaled - codes).max() > _ROUNDING or parts.max() > highest:
        return False
    starts_again = (np.diff(parts) < 0) & (parts[1:] <= 1)
    return bool((np.diff(codes)[starts_again] > usual_gap(codes)).any())


def _spell_dates(numbers: Array) -> bool:
    """As 202352 and 202401 do, or 2023.4 and 2024.1: their jumps are no absent rows."""
    return any(
        _ends_in_a_part(scaled, base, highest)
        for base, highest in _PARTS_IN_DIGITS.items()
        for scaled in (numbers, numbers * base)
    )


def _seldom_used(present: Array, absent: Array) -> tuple[int, ...]:
    """Of places in a cycle, such as weekdays, those that the rows leave out by rule."""
    places, place_of = np.unique(np.concatenate([present, absent]), return_inverse=True)
    chances = np.bincount(place_of)
    rows = np.bincount(place_of[: len(present)], minlength=len(places))
    is_closed = (rows <= _SELDOM * chances) & (chances > 1)
    is_rule = chances[is_closed].sum() >= _LEAST_MISSES
    if is_rule and rows[~is_closed].sum() >= _OFTEN * chances[~is_closed].sum() > 0:
        return tuple(places[is_closed].tolist())
    return ()


def _closed_days(stamps: Array) -> tuple[int, ...]:
    days = np.unique(stamps.astype("datetime64[D]"))
    skipped = np.setdiff1d(np.arange(days[0], days[-1], ONE_DAY), days)
    week = working_week(days)
    if week and not np.is_busday(skipped, week).all():  # one weekend is enough to go by
        return tuple(day for day, mark in enumerate(week) if mark == "0")
    return _seldom_used(weekday(days), weekday(skipped))


def _with_closures(grid: Grid, stamps: Array, advances: Array) -> Grid:
    if grid.kind == "months":
        absent, _ = between(grid, stamps, advances)
        return replace(grid, closed_months=_seldom_used(month_of_year(stamps), month_of_year(absent)))
    if grid.kind == "numbers" or grid.step > DAY:
        return grid
    if grid.kind != "times_of_day":
        grid = replace(grid, closed_days=_closed_days(stamps))
    if grid.step < DAY and not DAY % grid.step and not (positions(grid, stamps) % grid.step).any():
        absent, _ = between(grid, stamps, advances)
        grid = replace(grid, closed_times=_seldom_used(time_of_day(stamps), time_of_day(absent)))
    return grid


def find_grid(stamps: Array, has_dates: bool, zone: str) -> Grid:
    """The stamps are in order. Rows on no regular grid get one of their usual gap, by which to go on."""
    kind = _kind_of(stamps, has_dates)
    grid = Grid(kind, DAY if kind != "numbers" else 1.0, zone=zone)
    if kind == "months":
        grid = replace(grid, month_day=usual_month_day(stamps))
    distinct = np.unique(stamps)
    if len(distinct) < 2:
        return grid
    places = positions(grid, distinct)
    irregular = replace(grid, step=usual_gap(places))
    step = single_step(np.diff(places), kind)
    if step is None or (kind == "numbers" and _spell_dates(distinct)):
        return irregular

    grid = replace(grid, step=step, is_regular=True)
    advances = np.round(np.diff(places) / step)
    single_gaps = np.sum(advances == 1)
    if 0 < advances.sum() - len(advances) <= MOST_SEARCHED:
        grid = _with_closures(grid, distinct, advances.astype(int))
        _, rows = between(grid, distinct, advances.astype(int))
        single_gaps = len(advances) - len(np.unique(rows))
    return grid if single_gaps >= LEAST_SINGLE_GAPS * len(advances) else irregular


def by_usual_gap(grid: Grid, stamps: Array, counts_months: bool) -> Grid:
    """For a model that follows time, which forecasts by the usual gap, through nights and weekends."""
    if grid.kind == "months" and not counts_months:
        grid = Grid("days", DAY)
        return replace(grid, step=usual_gap(positions(grid, stamps)))
    steps = max(1, round(usual_gap(positions(grid, stamps)) / grid.step))  # most rows may skip some
    return replace(
        grid, step=steps * grid.step, closed_times=(), closed_days=(), closed_months=(), keeps_patterns=False
    )
