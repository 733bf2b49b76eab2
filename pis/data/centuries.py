"""Giving two-digit years their centuries, so that a file that is in order stays so."""

import numpy as np

from pis.core.types import Array

LAST_SHORT_YEAR = 68  # 68 is 2068 and 69 is 1969, as in POSIX
_LATEST_START = 2040  # a series that would begin after it is from the century before
_LONGEST_STEP = 30  # years between neighbouring rows of an ordered file
_CLEAR_GAP = 2  # times any other gap among the hundred years, for the file to begin after it


def _as_in_posix(years: Array) -> Array:
    return years + np.where(years > LAST_SHORT_YEAR, 1900, 2000)


def _continuous(years: Array) -> Array:
    """Right but for a whole number of centuries, the same for all."""
    steps = (np.diff(years) + 50) % 100 - 50
    if ((steps >= 0).all() or (steps <= 0).all()) and np.abs(steps).max(initial=0) <= _LONGEST_STEP:
        return years[0] + np.append(0, np.cumsum(steps))
    distinct = np.unique(years)
    gaps = np.diff(distinct, append=distinct[0] + 100)
    if gaps.max() > _CLEAR_GAP * np.sort(gaps)[:-1].max(initial=0):
        return years + 100 * (years <= distinct[gaps.argmax()])
    return _as_in_posix(years)


def full_years(short_years: list[int]) -> list[int]:
    years = _continuous(np.array(short_years))
    years += _as_in_posix(years.max() % 100) - years.max()
    if years.min() > _LATEST_START:
        years -= 100
    return list(map(int, years))
