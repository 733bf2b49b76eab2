"""Continuing rows that keep to a few places in each month or day, such as the 1st and the 15th, or 08:00 and 18:00."""

import numpy as np

from pis.core.types import Array
from pis.data.calendars import ONE_DAY, are_whole_days, day_of_month

_MOST_PLACES = 6
_CYCLES_CONSULTED = 3
_LAST_DAY = 31


def _places_in_months(stamps: Array) -> Array:
    is_last_day = day_of_month(stamps + ONE_DAY) == 1
    return (np.where(is_last_day, _LAST_DAY, day_of_month(stamps)) - 1) * ONE_DAY


def _continued(stamps: Array, unit: str, places: Array, count: int) -> Array | None:
    """`places` are the stamps' distances from the start of their month or day."""
    cycles = stamps.astype(f"datetime64[{unit}]")
    one_cycle = np.ones((), f"timedelta64[{unit}]")
    size = int(np.sum(cycles == cycles[-1] - one_cycle))
    consulted = _CYCLES_CONSULTED * size
    if not 1 < size <= _MOST_PLACES or consulted > len(stamps):
        return None
    cycles = cycles[-consulted:]
    places = places[-consulted:]
    if (places[size:] != places[:-size]).any() or (cycles[size:] != cycles[:-size] + one_cycle).any():
        return None
    later, place = np.divmod(np.arange(count), size)
    next_cycles = cycles[-size:][place] + (later + 1) * one_cycle
    ahead = next_cycles.astype(stamps.dtype) + places[-size:][place]
    if unit == "M":
        return np.minimum(ahead, (next_cycles + one_cycle).astype(stamps.dtype) - ONE_DAY)
    return ahead


def by_pattern(stamps: Array, count: int) -> Array | None:
    """The next so many, or None if the last ones show no such pattern."""
    if are_whole_days(stamps):
        return _continued(stamps, "M", _places_in_months(stamps), count)
    return _continued(stamps, "D", stamps - stamps.astype("datetime64[D]"), count)
