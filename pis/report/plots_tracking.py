"""Plots for targets that move in a plane, and for switching models."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pis.report.canvas import (
    ESTIMATE,
    EXACT,
    MOST_POINTS,
    MUTED,
    TRUTH,
    in_blocks,
    legend_below,
    of_table,
    panels,
)
from pis.report.habits import brought_by_models
from pis.report.time_axis import label_steps
from pis.runner.store import Results


@of_table("peaks")
def peaks(results: Results, table: Any) -> Figure:
    figure, (axis,) = panels(1, "Weight of the two main clusters in the first replication", height=1.8)
    for reduce, label in ((np.maximum, "heavier"), (np.minimum, "lighter")):
        axis.plot(
            in_blocks(table["step"]), in_blocks(reduce(table["weight1"], table["weight2"])), label=label
        )
    axis.set(ylabel="weight", ylim=(0, 1.03))
    label_steps(axis, results)
    legend_below(figure)
    return figure


def track(results: Results) -> Figure | None:
    table = results.table("estimates")
    x, y, mode = (table[table["variable"] == name] for name in ("x", "y", "mode"))
    if len(x) < 2 or len(y) < 2:
        return None
    thin = slice(None, None, 1 + len(x) // (2 * MOST_POINTS))
    x, y, mode = x[thin], y[thin], mode[thin]
    figure, (axis,) = panels(1, "Track in the first replication", height=5)
    for surroundings in brought_by_models("plots", "surroundings"):
        surroundings(axis, results)
    if results.has("peaks") and len(split := results.table("peaks").query("weight1 > 0.1 and weight2 > 0.1")):
        east, north = ([*split[f"{name}1"], *split[f"{name}2"]] for name in "xy")
        axis.plot(east, north, "o", color=EXACT, mfc="none", ms=5, label="two clusters")
    if results.has("observations") and {"x", "y"} <= set(seen := results.table("observations")[thin]):
        axis.plot(seen["x"], seen["y"], ".", color=MUTED, ms=3, label="observations")
    if "truth" in table and x["truth"].notna().any():
        axis.plot(x["truth"], y["truth"], color=TRUTH, lw=0.8, label="truth")
    axis.plot(x["mean"], y["mean"], color=ESTIMATE, lw=1, alpha=0.8, label=None if len(mode) else "estimate")
    for k in np.unique(mode["mean"]).astype(int):
        chosen = mode["mean"].to_numpy() == k
        axis.plot(x["mean"][chosen], y["mean"][chosen], "o", ms=3, label=f"estimate, mode {k}")
    axis.set(xlabel="x", ylabel="y")
    axis.set_aspect("equal", adjustable="datalim")
    legend_below(figure)
    return figure


@of_table("modes")
def modes(results: Results, table: Any) -> Figure:
    estimates = results.table("estimates")
    names = list(table.columns[1:])[:8]
    figure, axes = panels(len(names), "Mode probabilities in the first replication", height=1.1, sharex=True)
    steps, mode = in_blocks(table["step"]), estimates[estimates["variable"] == "mode"]
    for k, (axis, name) in enumerate(zip(axes, names, strict=True), 1):
        if "truth" in mode and mode["truth"].notna().any():
            active = in_blocks(mode["truth"] == k)
            axis.fill_between(steps, active, step="mid", color=MUTED, alpha=0.3, lw=0, label="true mode")
        axis.plot(steps, in_blocks(table[name]), color=ESTIMATE, lw=1.2, label="filtered probability")
        axis.set(ylabel=f"mode {k}", ylim=(0, 1.05))
    label_steps(axes[-1], results)
    legend_below(figure)
    return figure


PLOTS = (track, peaks, modes)
