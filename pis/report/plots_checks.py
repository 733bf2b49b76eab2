"""The data against the model: inside their predicted band, by their ranks, and beside simulations."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pis.report.canvas import (
    ESTIMATE,
    MOST_POINTS,
    MUTED,
    TRUTH,
    folded,
    in_blocks,
    legend_below,
    of_table,
    panels,
    shortened,
    with_count,
)
from pis.report.plots_common import band
from pis.report.tables import in_words
from pis.report.time_axis import label_steps
from pis.runner.store import Results

_MOST_COLUMNS = 4


def first_columns(table: Any) -> list[tuple[Any, Any]]:
    return list(table.groupby("column", sort=False))[:_MOST_COLUMNS]


def draw_band(axis: Any, rows: Any, colour: str, name: str) -> None:
    low, high, label = band(rows)
    steps = in_blocks(rows["step"])
    axis.fill_between(
        steps,
        in_blocks(low, np.minimum),
        in_blocks(high, np.maximum),
        color=colour,
        alpha=0.25,
        lw=0,
        label=f"{name}, {label}",
    )
    axis.plot(steps, in_blocks(rows["mean"]), color=colour, lw=0.9)


def draw_data(axis: Any, rows: Any) -> None:
    shown = rows[:: 1 + len(rows) // (5 * MOST_POINTS)]
    axis.plot(
        shown["step"], shown["observed"], ".", color=TRUTH, ms=4 if len(rows) < 300 else 1.5, label="data"
    )
    # A start that is all but unknown has a band that would flatten the rest.
    low, high, _ = band(rows)
    bottom = min(rows["observed"].min(), low.median())
    top = max(rows["observed"].max(), high.median())
    height = top - bottom
    if np.isfinite(height) and high.max() - low.min() > 3 * height > 0:
        axis.set_ylim(bottom - 0.2 * height, top + 0.2 * height)


@of_table("predictions")
def predictions(results: Results, table: Any) -> Figure:
    groups = first_columns(table)
    by_row = results.table("estimates")["step"].max() > 1
    title = (
        "The data, each as predicted from those before"
        if by_row
        else "The data, and what the fitted model predicts"
    )
    title = with_count(title, len(groups), table["column"].nunique(), "columns")
    figure, axes = panels(len(groups), title, height=3.0 if len(groups) == 1 else 1.7, sharex=True)
    for axis, (name, rows) in zip(axes, groups, strict=True):
        draw_band(axis, rows, ESTIMATE, "predicted")
        draw_data(axis, rows)
        axis.set_ylabel(folded(in_words(results, name)))
    if by_row or results.has("dates"):
        label_steps(axes[-1], results)
    else:
        axes[-1].set_xlabel("row")
    legend_below(figure)
    return figure


@of_table("predictions")
def ranks(results: Results, table: Any) -> Figure | None:
    if table["pit"].count() < 15:
        return None
    figure, (left, right) = panels(
        2, "The data's places in their predictions: flat, and uncorrelated, if the model fits", 2, 2.2
    )
    left.hist(table["pit"].dropna(), 10, range=(0, 1), density=True, color=ESTIMATE, alpha=0.6)
    left.axhline(1, color=MUTED, ls=":")
    left.set(xlabel="PIT", ylabel="density")
    for name, rows in first_columns(table):
        centred = rows["pit"].dropna().to_numpy() - rows["pit"].mean()
        lags = np.arange(1, min(25, len(centred) // 3))
        right.plot(
            lags,
            [centred[k:] @ centred[:-k] / (centred @ centred + 1e-300) for k in lags],
            "o-",
            ms=3,
            lw=0.8,
            label=shortened(in_words(results, name), 60),
        )
    reach = 2 / np.sqrt(max(table["pit"].count() / table["column"].nunique(), 1))
    right.axhspan(-reach, reach, color=MUTED, alpha=0.2, lw=0, label="chance")
    right.set(xlabel="lag", ylabel="autocorrelation")
    legend_below(figure)
    return figure


@of_table("simulations")
def simulations(results: Results, table: Any) -> Figure:
    name, rows = first_columns(table)[0]
    data = first_columns(results.table("predictions"))[0][1][: rows["step"].max()]
    series = [
        ("the data", data["observed"]),
        *((f"simulation {k}", drawn["value"]) for k, drawn in rows.groupby("simulation")),
    ]
    figure, axes = panels(
        len(series),
        f"{shortened(in_words(results, name), 60)}, beside simulations from the model",
        2,
        1.7,
        sharex=True,
        sharey=True,
    )
    for axis, (label, values) in zip(axes, series, strict=True):
        axis.plot(
            np.arange(len(values)) + 1, values, color=TRUTH if label == "the data" else ESTIMATE, lw=0.6
        )
        axis.set_ylabel(label)
    for axis in axes[-2:]:
        label_steps(axis, results, most_ticks=6)
    return figure


PLOTS = (predictions, ranks, simulations)
