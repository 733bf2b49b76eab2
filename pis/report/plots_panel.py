"""A panel: a few units side by side, and a dot for every unit's parameters and fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pis.report import plots_learning
from pis.report.canvas import (
    ESTIMATE,
    EXACT,
    GOLD,
    MUTED,
    TRUTH,
    by_step,
    folded,
    legend_below,
    of_table,
    panels,
    shortened,
    with_count,
)
from pis.report.panel_tables import own_parameters, shown_units
from pis.report.plots_backtest import backtest_by_horizon, draw_predictions
from pis.report.plots_checks import draw_band, draw_data, first_columns
from pis.report.plots_common import ignore_vague_start
from pis.report.plots_forecast import draw_outlook
from pis.report.tables import in_words
from pis.report.time_axis import label_steps
from pis.runner.store import Results

_MOST_UNITS = 6
_ACROSS = 3
_MOST_KEYS = 6
_MOST_NAMED = 25  # units along an axis
_LONGEST_NAME = 30
_VAGUE = 30  # times a unit's usual predicted sd; such a row always lies in the middle
_WIDE_BAND = 5  # times the spread of the estimates, beyond which a band is cut off

# Draws one unit, and returns what its axis shows.
Drawing = Callable[[Any, Results], str]


def side_by_side(
    results: Results, table: Any, title: str, draw: Drawing, with_future: bool = False, has_steps: bool = True
) -> Figure:
    present = table["group"].unique()
    names = shown_units(results, present, _MOST_UNITS)
    title = with_count(title, len(names), len(present), "units")
    across = 1 if len(names) < _ACROSS else _ACROSS
    figure, axes = panels(len(names), title, across, height=2.0)
    for place, (axis, name) in enumerate(zip(axes, names, strict=True)):
        unit = results.group(name)
        quantity = draw(axis, unit)
        axis.set_title(shortened(name, _LONGEST_NAME), fontsize="medium")
        if has_steps:
            label_steps(axis, unit, with_future=with_future, most_ticks=12 if across == 1 else 6)
        if place % across == 0:
            axis.set_ylabel(folded(quantity))
    legend_below(figure)
    return figure


def _draw_outlook(axis: Any, unit: Results) -> str:
    name, ahead = first_columns(unit.table("outlook"))[0]
    draw_outlook(axis, unit, name, ahead)
    return str(name)


@of_table("outlook")
def forecast(results: Results, table: Any) -> Figure:
    return side_by_side(results, table, "Forecast, in the data's own units", _draw_outlook, with_future=True)


def _draw_backtest(axis: Any, unit: Results) -> str:
    table = unit.table("backtest")
    name, rows = first_columns(table[table["horizon"] == 1])[0]
    draw_predictions(axis, rows)
    return str(name)


@of_table("backtest")
def backtest(results: Results, table: Any) -> Figure:
    return side_by_side(results, table, "Backtest, one step ahead", _draw_backtest)


def _draw_states(axis: Any, unit: Results) -> str:
    table = unit.table("smoothed" if unit.has("smoothed") else "estimates")
    name = unit.info["shown"][0]
    rows = table[table["variable"] == name]
    draw_band(axis, rows, ESTIMATE, "smoothed" if unit.has("smoothed") else "filtered")
    if "exact_mean" in rows:
        by_step(axis, rows, "exact_mean", GOLD, unit.info["reference"])
    if "truth" in rows:
        by_step(axis, rows, "truth", TRUTH, "truth", ".", ms=2.5)
    else:
        ignore_vague_start(axis, rows)
    return str(name)


@of_table("estimates")
def estimates(results: Results, table: Any) -> Figure:
    return side_by_side(results, table, "States", _draw_states)


def _draw_predictions(axis: Any, unit: Results) -> str:
    name, rows = first_columns(unit.table("predictions"))[0]
    draw_band(axis, rows, ESTIMATE, "predicted")
    draw_data(axis, rows)
    return in_words(unit, name)


@of_table("predictions")
def predictions(results: Results, table: Any) -> Figure:
    title = "The data, each as predicted from those before"
    if "panel" not in results.info:
        title = "The data, and what the fitted model predicts"
    return side_by_side(results, table, title, _draw_predictions)


def _draw_by_unit(axis: Any, rows: Any) -> None:
    rows = rows.sort_values("mean")
    places = np.arange(len(rows)) + 1
    are_few = len(rows) <= _MOST_NAMED
    width = 4 if are_few else 1
    axis.vlines(places, rows["q05"], rows["q95"], color=ESTIMATE, alpha=0.35, lw=width, label="90% interval")
    axis.plot(places, rows["mean"], "o", color=ESTIMATE, ms=width + 1, label="estimate")
    reach = _WIDE_BAND * max(np.ptp(rows["mean"]), (rows["q95"] - rows["q05"]).median())
    if 0 < reach < np.inf:
        low, high = axis.get_ylim()
        axis.set_ylim(max(low, rows["mean"].min() - reach), min(high, rows["mean"].max() + reach))
    if are_few:
        axis.set_xlim(0.4, len(rows) + 0.6)
        axis.set_xticks(
            places, [shortened(name, _LONGEST_NAME) for name in rows["group"]], rotation=30, ha="right"
        )
    else:
        axis.set_xlabel("units, from the lowest estimate")


@of_table("parameters")
def parameters(results: Results, _: Any) -> Figure | None:
    keys = list(own_parameters(results).groupby("key", sort=False))[:_MOST_KEYS]
    if not keys:
        return None
    figure, axes = panels(len(keys), "Each unit's own parameters", height=2.2)
    for axis, (key, rows) in zip(axes, keys, strict=True):
        _draw_by_unit(axis, rows)
        axis.set_ylabel(folded(key))
    legend_below(figure)
    return figure


def _informed_pits(results: Results) -> Any:
    table = results.table("predictions")
    usual_sd = table.groupby(["group", "column"])["sd"].transform("median")
    return table["pit"][table["sd"] < _VAGUE * usual_sd].dropna()


@of_table("fit")
def ranks(results: Results, table: Any) -> Figure:
    title = "The data's places in their predictions: flat, and each unit near the cross, if the model fits"
    figure, (left, right) = panels(2, title, 2, 2.4)
    left.hist(_informed_pits(results), 10, range=(0, 1), density=True, color=ESTIMATE, alpha=0.6)
    left.axhline(1, color=MUTED, ls=":")
    left.set(xlabel="PIT, of all units", ylabel="density")
    units = table[table["group"] != ""]
    misfits = units["group"].map(results.table("groups").set_index("group")["fit"]) == "bad"
    right.axhline(1, color=MUTED, ls=":")
    right.axvline(0, color=MUTED, ls=":")
    for rows, colour, label in (
        (units[~misfits], ESTIMATE, "a unit"),
        (units[misfits], EXACT, "one that misfits"),
    ):
        if len(rows):
            right.plot(rows["z_mean"], rows["z_sd"], "o", ms=4, alpha=0.6, color=colour, label=label)
    right.set(xlabel="mean of the normal scores", ylabel="their sd")
    legend_below(figure)
    return figure


PLOTS = (forecast, backtest, backtest_by_horizon, parameters, estimates, predictions, ranks)
# Of a fit to all the units together, whose tables have no `group`.
OF_SHARED_KEYS = (
    plots_learning.traces,
    plots_learning.pairs,
    plots_learning.profiles,
    plots_learning.searches,
)
