"""A backtest: the data inside the predictions that were made before them."""

from typing import Any

from matplotlib.figure import Figure

from pis.report.canvas import (
    ESTIMATE,
    EXACT,
    MOST_POINTS,
    MUTED,
    TRUTH,
    folded,
    legend_below,
    of_table,
    panels,
    with_count,
)
from pis.report.plots_checks import first_columns
from pis.report.time_axis import label_steps
from pis.runner.store import Results

_MOST_LARGE_DOTS = 200


def draw_predictions(axis: Any, rows: Any) -> None:
    steps = rows["step"]
    if len(rows) == 1:  # a band over one step has no width
        axis.vlines(steps, rows["q05"], rows["q95"], color=ESTIMATE, alpha=0.25, lw=6)
    axis.fill_between(steps, rows["q05"], rows["q95"], color=ESTIMATE, alpha=0.25, lw=0, label="5% to 95%")
    axis.plot(steps, rows["mean"], color=ESTIMATE, lw=1, label="predicted mean")
    size = 4 if len(rows) < _MOST_LARGE_DOTS else 2
    axis.plot(steps, rows["observed"], ".", color=TRUTH, ms=size, label="data")
    missed = rows[(rows["observed"] < rows["q05"]) | (rows["observed"] > rows["q95"])]
    axis.plot(missed["step"], missed["observed"], ".", color=EXACT, ms=size + 2, label="outside the band")


@of_table("backtest")
def backtest(results: Results, table: Any) -> Figure:
    """One step ahead for each column, and at the furthest horizon that has half as many rows for the first."""
    table = table[table["step"] > table["step"].max() - MOST_POINTS]
    shown = [(name, 1, rows) for name, rows in first_columns(table[table["horizon"] == 1])]
    title = "Backtest: each row as predicted from the rows before it"
    title = with_count(title, len(shown), table["column"].nunique(), "columns")
    counts = table["horizon"].value_counts()
    furthest = counts.index[2 * counts >= counts.max()].max()
    if furthest > 1:
        name, rows = first_columns(table[table["horizon"] == furthest])[0]
        shown.append((name, furthest, rows))
    figure, axes = panels(len(shown), title, height=3.0 if len(shown) == 1 else 2.0, sharex=True)
    for axis, (name, horizon, rows) in zip(axes, shown, strict=True):
        draw_predictions(axis, rows)
        axis.set_ylabel(f"{folded(name)}\n{horizon} ahead")
    label_steps(axes[-1], results)
    legend_below(figure)
    return figure


@of_table("backtest_scores")
def backtest_by_horizon(results: Results, table: Any) -> Figure | None:
    if table["crps"].count() < 2:
        return None
    figure, (axis,) = panels(1, "Backtest: mean CRPS by horizon (lower is better)", height=2.2)
    axis.plot(table["horizon"], table["crps"], ".-", color=ESTIMATE, label="model")
    axis.plot(table["horizon"], table["naive_crps"], ".-", color=MUTED, label="naive")
    axis.set(
        xlabel="steps ahead", ylabel="CRPS", ylim=(0, 1.1 * table[["crps", "naive_crps"]].max(axis=None))
    )
    axis.xaxis.get_major_locator().set_params(integer=True)
    legend_below(figure)
    return figure


PLOTS = (backtest, backtest_by_horizon)
