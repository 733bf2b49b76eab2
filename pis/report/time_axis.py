"""The file's dates or index along an axis, on which everything is drawn by step."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num, num2date
from matplotlib.ticker import MaxNLocator

from pis.core.types import Array
from pis.runner.store import Results

_EVEN_GAPS = 0.15  # of the mean gap, by which they may differ and count as even, as months do
_ZONE = r"(?<=:\d\d)(\.\d+)?[-+]\d\d:\d\d$"
_LONG_LABEL = 14  # characters, of which fewer ticks fit


def _by_step(results: Results, name: str, column: str) -> "pd.Series[Any]":
    """Empty if the run has no such column."""
    if not results.has(name) or column not in results.table(name):
        return pd.Series([], dtype=object)
    return results.table(name).drop_duplicates("step").set_index("step")[column]


def _continued(past: "pd.Series[Any]", results: Results, with_future: bool) -> "pd.Series[Any]":
    future = _by_step(results, "forecast", "label")
    if not with_future or past.empty or future.empty:
        return past
    return pd.concat([past, future[(future.index > past.index[-1]) & (future != "")]])


def _labels(results: Results) -> "pd.Series[Any]":
    labels = max((_by_step(results, name, "label") for name in ("estimates", "predictions")), key=len)
    return labels if (labels != "").any() else labels[:0]


def _days(dates: "pd.Series[Any]") -> Array:
    """By the file's own clock."""
    return np.asarray(date2num(dates.str.replace(_ZONE, r"\1", regex=True).to_numpy().astype("M8[us]")))


def _runs_forward(places: Array) -> bool:
    return len(places) > 1 and bool((np.diff(places) >= 0).all() and places[-1] > places[0])


def _time_scale(times: Array) -> tuple[Any, Any]:
    """From steps to times and back, so that whatever is drawn by step lies at its true time."""
    steps = np.arange(len(times)) + 1.0
    usual = (times[-1] - times[0]) / len(times)
    times = (times - times[0]) / usual + 1e-6 * steps  # repeated times must stay apart
    ours, theirs = (np.concatenate([[ends[0] - 1e9], ends, [ends[-1] + 1e9]]) for ends in (steps, times))
    return partial(np.interp, xp=ours, fp=theirs), partial(np.interp, xp=theirs, fp=ours)


def _space_truly(axis: Any, times: Array) -> None:
    gaps = np.diff(times)
    if np.ptp(gaps) > _EVEN_GAPS * gaps.mean():
        axis.set_xscale("function", functions=_time_scale(times))


def _round_ticks(axis: Any, places: Array, are_dates: bool, most: int) -> str:
    """At round dates or numbers. Returns the days that are drawn, if the ticks leave those unclear."""
    steps = np.arange(len(places)) + 1
    first, last = np.interp(axis.get_xlim(), steps, places)
    locator: Any = AutoDateLocator(minticks=most // 3, maxticks=most)
    if not are_dates:
        locator = MaxNLocator(most, integer=True, steps=[1, 2, 5, 10])
    ends = num2date([first, last]) if are_dates else (first, last)
    ticks = np.array([tick for tick in locator.tick_values(*ends) if first <= tick <= last])
    if not are_dates or not len(ticks):
        axis.set_xticks(np.interp(ticks, places, steps), [f"{tick:.12g}" for tick in ticks])
        return ""
    formatter = ConciseDateFormatter(locator)
    axis.set_xticks(np.interp(ticks, places, steps), formatter.format_ticks(list(ticks)))
    if not formatter.get_offset():  # the ticks name their years
        return ""
    drawn = num2date(np.interp(axis.dataLim.intervalx, steps, places))
    return " to ".join(dict.fromkeys(f"{date:%Y-%m-%d}" for date in drawn))


def _written_ticks(axis: Any, labels: Sequence[str], most: int) -> None:
    """Some labels as the file wrote them, evenly along the axis."""
    scale = axis.xaxis.get_transform()
    ends = scale.transform(np.clip(axis.get_xlim(), 1, len(labels)))
    places = np.linspace(ends[0], ends[1], most // 2 if len(labels[0]) < _LONG_LABEL else most // 3)
    steps = np.unique(scale.inverted().transform(places).round().astype(int))
    axis.set_xticks(steps, [labels[step - 1][:24] for step in steps])


def label_steps(
    axis: Any, results: Results, true_time: bool = True, with_future: bool = False, most_ticks: int = 12
) -> None:
    """Call it once the axis is drawn on. `with_future` is for one that goes on into the forecast."""
    name = ((results.info["data"] or {}).get("label") or "time")[:60]
    dates = _continued(_by_step(results, "dates", "date"), results, with_future)
    labels = _continued(_labels(results), results, with_future)
    times = _by_step(results, "estimates", "time").to_numpy(float)
    places = _days(dates) if len(dates) else pd.to_numeric(labels, errors="coerce").to_numpy(float)
    if not len(places) and not with_future:
        places = times
    if _runs_forward(places):
        if true_time:
            _space_truly(axis, places)
        days = _round_ticks(axis, places, are_dates=len(dates) > 0, most=most_ticks)
        axis.set_xlabel(f"{name} ({days})" if days else name)
    elif len(labels) > 1:
        if true_time and _runs_forward(times) and not with_future:
            _space_truly(axis, times)
        _written_ticks(axis, labels.tolist(), most_ticks)
        axis.set_xlabel(name)
    else:
        axis.set_xlabel("step")
