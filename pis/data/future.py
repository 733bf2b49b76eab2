"""The steps that a forecast covers, and their labels."""

import re

import numpy as np

from pis.core.types import Array, Dataset, Grid
from pis.data.grids import following, labels_of, positions
from pis.data.patterns import by_pattern

_DAYS_IN_WEEK = 7
_WEEKS_CONSULTED = 5
_PAST_A_DAY = re.compile(r"(2[5-9]|[3-9]\d|\d{3,}):")


def rows_before_forecast(data: Dataset) -> int:
    """Inputs must be known, so there the file's own last rows without observations are the future."""
    if data.inputs is None:
        return len(data.values)
    return int(np.flatnonzero(~np.isnan(data.values).all(axis=1))[-1]) + 1


def future_rows(data: Dataset) -> Array:
    """The positions of those that the file itself has after the last observation."""
    rows = np.arange(rows_before_forecast(data), len(data.values))
    return rows if data.inserted is None else rows[~data.inserted[rows]]


def _start_of_future(grid: Grid, stamps: Array) -> Array:
    """The last stamp, or its usual weekday if a holiday has moved it."""
    recent = stamps[-_WEEKS_CONSULTED:]
    if grid.kind != "days" or not grid.is_regular or grid.step % (_DAYS_IN_WEEK * 86_400):
        return recent[-1]
    days = (recent - recent[-1]).astype("timedelta64[D]").astype(int)
    shifts = (days + 3) % _DAYS_IN_WEEK - 3
    return recent[-1] + np.timedelta64(int(np.median(shifts)), "D")


def _beyond(grid: Grid, stamps: Array, count: int) -> Array:
    """Rows that are only roughly a step apart may keep to a rule of their own."""
    is_rough = grid.kind not in ("numbers", "months") and (positions(grid, stamps) % grid.step).any()
    if grid.keeps_patterns and is_rough and (patterned := by_pattern(stamps, count)) is not None:
        return patterned
    return following(grid, _start_of_future(grid, stamps), count)


def labels_ahead(data: Dataset, steps: int) -> list[str]:
    """Of a forecast's steps: ISO dates if the index has dates, else its numbers continued.

    They are empty where the file has no index, or one of words. Rows inserted among the file's own future ones
    have labels too, but do not count towards `steps`.
    """
    past = rows_before_forecast(data)
    future = future_rows(data)[:steps]
    if len(future):
        steps += int(future[-1]) + 1 - past - len(future)
    if data.grid is None or data.stamps is None:
        in_file = (data.labels or [])[past : past + steps]
        return in_file + [""] * (steps - len(in_file))
    stamps = data.stamps[past : past + steps]
    beyond = _beyond(data.grid, data.stamps, steps - len(stamps))
    ahead = np.concatenate([stamps, beyond])
    labels = labels_of(data.grid, ahead)
    if data.grid.kind == "times_of_day" and data.labels and _PAST_A_DAY.match(data.labels[-1]):
        hours = ahead.astype("datetime64[h]").astype(int)  # a duration's hours count on
        return [f"{hour}{label[2:]}" for hour, label in zip(hours, labels, strict=True)]
    return labels
