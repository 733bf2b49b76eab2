"""What a person takes from a series: its forecast in the file's units, and its components."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pis.report.canvas import (
    ESTIMATE,
    EXACT,
    MOST_POINTS,
    TRUTH,
    folded,
    in_blocks,
    legend_below,
    of_table,
    panels,
    with_count,
)
from pis.report.plots_checks import draw_band, first_columns
from pis.report.plots_common import MOST_COMPONENTS, band, ignore_vague_start
from pis.report.tables import in_words
from pis.report.time_axis import label_steps
from pis.runner.store import Results

_MOST_PANELS = 4
_LEAST_ROWS_BEFORE = 40
_HORIZONS_BEFORE = 3
_LONG_SERIES = 600  # rows
_RECENT_ROWS = 120
_MOST_MARKED = 60  # steps of a forecast that each get a dot


def _recent(rows: Any, ahead: Any) -> Any:
    first = ahead["step"].min()
    count = max(_LEAST_ROWS_BEFORE, _HORIZONS_BEFORE * ahead["step"].nunique())
    return rows[rows["step"].between(first - count, first - 1)]


def _draw_forecast(axis: Any, ahead: Any) -> None:
    """The first step's band is also a line, since one step alone has no width."""
    draw_band(axis, ahead, EXACT, "forecast")
    low, high, _ = band(ahead)
    axis.vlines(ahead["step"][:1], low[:1], high[:1], color=EXACT, lw=1)


def _draw_past(axis: Any, steps: Any, values: Any) -> None:
    axis.plot(steps, values, ".-", color=TRUTH, ms=4 if len(steps) < 200 else 1, lw=0.5, label="data")


def _file_values(results: Results) -> Any:
    """With the columns step, column and value; None if the run kept none."""
    if results.has("untransformed"):
        return results.table("untransformed")
    if results.has("predictions"):
        return results.table("predictions").rename(columns={"observed": "value"})
    return None


def draw_outlook(axis: Any, results: Results, name: str, ahead: Any) -> None:
    if (past := _file_values(results)) is not None:
        recent = _recent(past[past["column"] == name], ahead)
        _draw_past(axis, recent["step"], recent["value"])
    steps = ahead["step"]
    axis.fill_between(steps, ahead["q05"], ahead["q95"], color=EXACT, alpha=0.25, lw=0, label="5% to 95%")
    axis.vlines(steps[:1], ahead["q05"][:1], ahead["q95"][:1], color=EXACT, lw=1)
    form = ".-" if len(ahead) <= _MOST_MARKED else "-"
    axis.plot(steps, ahead["median"], form, color=EXACT, ms=4, lw=1, label="median")


def _outlook(results: Results, table: Any) -> Figure:
    groups = first_columns(table)
    height = 3.0 if len(groups) == 1 else 1.9
    title = with_count("Forecast, in the data's own units", len(groups), table["column"].nunique(), "columns")
    figure, axes = panels(len(groups), title, height=height, sharex=True)
    for axis, (name, ahead) in zip(axes, groups, strict=True):
        draw_outlook(axis, results, name, ahead)
        axis.set_ylabel(folded(name))
    label_steps(axes[-1], results, with_future=True)
    legend_below(figure)
    return figure


def _in_models_units(results: Results, table: Any, observed: list[Any], title: str) -> Figure | None:
    states = [
        (name, rows)
        for name, rows in results.table("estimates").groupby("variable", sort=False)
        if name in results.info["shown"] and (table["variable"] == name).any()
    ]
    groups = observed + states[: max(1, _MOST_PANELS - len(observed))]
    if not groups:
        return None
    title = with_count(title, len(groups), len(observed) + len(states), "series")
    figure, axes = panels(len(groups), title, height=1.9, sharex=True)
    for axis, (name, rows) in zip(axes, groups, strict=True):
        recent = _recent(rows, table)
        if "observed" in rows:
            _draw_past(axis, recent["step"], recent["observed"])
            name = f"{name} (observed)" if f"{name} (observed)" in set(table["variable"]) else name
        else:
            draw_band(axis, recent, ESTIMATE, "filtered")
        ahead = table[table["variable"] == name]
        _draw_forecast(axis, ahead)
        if "observed" not in rows:
            ignore_vague_start(axis, recent, ahead)
        axis.set_ylabel(folded(name))
    label_steps(axes[-1], results, with_future=True)
    legend_below(figure)
    return figure


@of_table("forecast")
def forecast(results: Results, table: Any) -> Figure | None:
    """A run without an outlook, such as an earlier release's, has only the model's units."""
    if results.has("outlook"):
        return _outlook(results, results.table("outlook"))
    observed = first_columns(results.table("predictions")) if results.has("predictions") else []
    return _in_models_units(results, table, observed, "Forecast")


@of_table("outlook")
def state_forecast(results: Results, _: Any) -> Figure | None:
    return _in_models_units(results, results.table("forecast"), [], "Forecast of the states")


def _draw_trace(axis: Any, steps: Any, values: Any, **style: Any) -> None:
    """A long series as its blocks' extremes, since their means would erase a short season."""
    if len(steps) > MOST_POINTS:
        steps = np.repeat(in_blocks(steps), 2)
        values = np.column_stack([in_blocks(values, np.fmin), in_blocks(values, np.fmax)]).ravel()
    axis.plot(steps, values, **style)


def _draw_component(axis: Any, rows: Any) -> None:
    low, high, label = band(rows)
    lowest = in_blocks(low, np.minimum)
    highest = in_blocks(high, np.maximum)
    axis.fill_between(in_blocks(rows["step"]), lowest, highest, color=ESTIMATE, alpha=0.2, lw=0, label=label)
    _draw_trace(axis, rows["step"], rows["mean"], color=ESTIMATE, lw=1, label="mean")
    ignore_vague_start(axis, rows)


def _components(results: Results, first_step: int, title: str) -> Figure | None:
    if not results.info.get("has_components") or not results.info["data"]:
        return None
    is_smoothed = results.has("smoothed")
    table = results.table("smoothed" if is_smoothed else "estimates")
    names = results.info["shown"][:MOST_COMPONENTS]
    observed = first_columns(results.table("predictions"))[:1] if results.has("predictions") else []
    given = "all the data" if is_smoothed else "the rows so far (smoother= gives them all the data)"
    figure, axes = panels(len(observed) + len(names), f"{title}, given {given}", height=1.5, sharex=True)
    for axis, (name, rows) in zip(axes, observed, strict=False):
        shown = rows[rows["step"] >= first_step]
        _draw_trace(axis, shown["step"], shown["observed"], color=TRUTH, lw=0.6, marker=".", ms=1.5)
        axis.set_ylabel(folded(in_words(results, name)))
    for axis, name in zip(axes[len(observed) :], names, strict=True):
        _draw_component(axis, table[(table["variable"] == name) & (table["step"] >= first_step)])
        axis.set_ylabel(folded(name))
    label_steps(axes[-1], results)
    legend_below(figure)
    return figure


def components(results: Results) -> Figure | None:
    return _components(results, 1, "Components")


def recent_components(results: Results) -> Figure | None:
    """Over a long series, a short season is a solid bar."""
    rows = results.table("estimates")["step"].max()
    if rows <= _LONG_SERIES:
        return None
    return _components(results, rows - _RECENT_ROWS + 1, f"Components of the last {_RECENT_ROWS} rows")


PLOTS = (forecast, components, recent_components, state_forecast)
