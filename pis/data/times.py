"""Putting a data set's rows in order of time, and saying what was done."""

from dataclasses import replace

import numpy as np

from pis.core.errors import PisError
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array, Dataset
from pis.data.calendars import are_working_days
from pis.data.clocks import SECONDS_IN, Clock

_JITTER = 0.25  # of the usual gap


def usual_gap(times: Array) -> float:
    gaps = np.diff(times)
    return float(np.quantile(gaps[gaps > 0], 0.5, method="lower")) if gaps.any() else 1.0


def _in_unit(clock: Clock, unit: str | None) -> Clock:
    if not unit or unit == clock.unit:
        return clock
    if clock.moments is not None:
        seconds = (clock.moments - clock.moments.min()) / np.timedelta64(1, "s")
        return replace(clock, times=1 + seconds / SECONDS_IN[unit], unit=unit)
    if not clock.unit:
        return replace(clock, unit=unit)
    return replace(clock, times=clock.times * (SECONDS_IN[clock.unit] / SECONDS_IN[unit]), unit=unit)


def _sort(data: Dataset, times: Array) -> None:
    gaps = np.diff(times)
    repeats = len(times) - len(np.unique(times))
    if (gaps < 0).any():
        newest_first = (gaps <= 0).all()
        data.keep(np.arange(len(times))[::-1] if newest_first else np.argsort(times, kind="stable"))
        data.notes.append("newest first, so reversed" if newest_first else "out of order, so sorted by time")
        if repeats and not newest_first:
            data.warnings.add(
                Finding(
                    "mixed_series",
                    About.FILE,
                    Gravity.CAUTION,
                    message=f"{data.label_name} runs back and {repeats} time(s) repeat, as when a "
                    "file holds several series or the clocks go back.",
                    way_out="The rows were sorted into one series; data.index=[] keeps the file's order.",
                )
            )
    if repeats:
        data.notes.append(f"{repeats} repeated time(s)")


def set_times(data: Dataset, clock: Clock, unit: str | None, model_unit: str | None) -> None:
    """A model's own unit applies where the file's is known and finer than whole dates."""
    clock = _in_unit(clock, unit)
    coarse = clock.moments is not None and (clock.moments == clock.moments.astype("datetime64[D]")).all()
    if (
        clock.unit
        and not coarse
        and not (
            clock.unit in ("days", "weeks", "months", "years")
            and not (clock.times % 1).any()
            and clock.moments is None
        )
    ):
        clock = _in_unit(clock, model_unit)
    data.times, data.time_unit = clock.times, clock.unit
    _sort(data, clock.times)
    if clock.doubt:
        data.times, data.time_problem = None, f"In {data.label_name}, {clock.doubt}."
        data.notes.append("the dates' order is clear but their gaps are not (see data.date_order)")
        return
    gaps, usual = np.diff(data.times), usual_gap(data.times)
    words = clock.unit or f"units of {data.label_name}"
    ordinary = clock.moments is not None and are_working_days(clock.moments)
    if (np.abs(gaps / usual - 1) > _JITTER).any() and not ordinary:
        data.uneven = f"from {gaps.min():.4g} to {gaps.max():.4g} {words}, usually {usual:.4g}"
    if clock.unit or (gaps != 1).any():
        spacing = f"gaps {data.uneven}" if data.uneven else f"time in {words}, usually {usual:.4g} apart"
        data.notes.append(", ".join(filter(None, [spacing, clock.remark])))


def sample_times(data: Dataset) -> Array:
    """For a model that follows time. Without any, the rows are counted from 1."""
    if data.time_problem:
        raise PisError(f"{data.time_problem} Or set data.index=[] to count the rows.")
    return np.arange(1.0, len(data.values) + 1) if data.times is None else data.times
