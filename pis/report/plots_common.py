"""The plots that any run may have: estimates, ESS, weights and averaged curves."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pis.report.canvas import (
    ESTIMATE,
    EXACT,
    GOLD,
    MUTED,
    TRUTH,
    block_size,
    by_step,
    folded,
    in_blocks,
    legend_below,
    log_scale,
    of_table,
    panels,
    shortened,
)
from pis.report.tables import bounds_in
from pis.report.time_axis import label_steps
from pis.runner.store import Results

MOST_COMPONENTS = 12
_MOST_PANELS = 6
_LEAST_SETTLED = 0.4  # of the rows; a doubt that lasts longer is part of the answer
_VAGUE = 10  # times the width of the last band
_NINETY = 1.645  # sds each way that hold 90% of a normal law
_LEAST_WEIGHT = 1e-12  # that is drawn


def band(table: Any) -> tuple[Any, Any, str]:
    names = [name for name in table.columns if name[0] == "q" and name[1:].isdigit()]
    if len(names) > 1 and table[names[0]].notna().any():
        low, high = (100 * float("0." + name[1:]) for name in (names[0], names[-1]))
        return table[names[0]], table[names[-1]], f"{low:g}% to {high:g}%"
    label = f"mean +- {_NINETY} sd" if table["sd"].notna().any() else ""
    return table["mean"] - _NINETY * table["sd"], table["mean"] + _NINETY * table["sd"], label


def ignore_vague_start(axis: Any, rows: Any, ahead: Any = None) -> None:
    """A start that is all but unknown has a band that would flatten the rest."""
    low, high, _ = band(rows)
    is_settled = (high - low <= _VAGUE * (high - low).iloc[-1]).cummax()
    if is_settled.all() or is_settled.mean() < _LEAST_SETTLED:
        return
    edges = [low[is_settled], high[is_settled], *(() if ahead is None else band(ahead)[:2])]
    bottom = min(edge.min() for edge in edges)
    top = max(edge.max() for edge in edges)
    if 0 < top - bottom < math.inf:
        axis.set_ylim(bottom - 0.1 * (top - bottom), top + 0.1 * (top - bottom))


def _over_time(results: Results, table: Any, title: str) -> Figure:
    names = table["variable"].unique()
    reference = results.info["reference"]
    if results.info.get("has_components"):
        names = np.array(results.info["shown"][:MOST_COMPONENTS])
    elif len(names) > _MOST_PANELS and 0 < len(shown := results.info.get("shown", [])) <= _MOST_PANELS:
        names = np.array(shown)
    elif len(names) > _MOST_PANELS:
        title += f", {_MOST_PANELS} of {len(names)} variables"
        names = names[np.linspace(0, len(names) - 1, _MOST_PANELS).astype(int)]
    if (size := block_size(table["step"].max())) > 1:
        title += f", as means of blocks of {size} steps"
    figure, axes = panels(len(names), title, height=3.0 if len(names) == 1 else 1.6, sharex=True)
    for axis, name in zip(axes, names, strict=True):
        rows = table[table["variable"] == name]
        steps = in_blocks(rows["step"])
        low, high, label = band(rows)
        axis.fill_between(
            steps, in_blocks(low), in_blocks(high), color=ESTIMATE, alpha=0.2, lw=0, label=label
        )
        if "truth" in rows:
            axis.plot(steps, in_blocks(rows["truth"]), ".", color=TRUTH, ms=2.5, label="truth")
        by_step(axis, rows, "mean", ESTIMATE, "estimate", lw=2.2 if len(steps) < 300 else 1.4)
        if "exact_mean" in rows:
            by_step(axis, rows, "exact_mean", GOLD, reference, lw=0.9 if len(steps) < 300 else 0.4)
        if "truth" not in rows:
            ignore_vague_start(axis, rows)
        axis.set_ylabel(folded(name))
    label_steps(axes[-1], results)
    return figure


def _by_variable(results: Results, table: Any, title: str) -> Figure:
    """One panel for each family of names, such as f1, f2, ..., since families differ in scale."""
    families = list(table.groupby(table["variable"].str.replace(r"[\d_]+$", "", regex=True), sort=False))[:9]
    wide = len(families) == 1
    figure, axes = panels(len(families), title, columns=min(len(families), 3), height=3.0 if wide else 2.6)
    for axis, (_, rows) in zip(axes, families, strict=True):
        x = np.arange(len(rows))
        low, high, label = band(rows)
        size = 6 if len(rows) < 40 else 2
        axis.vlines(x, low, high, color=ESTIMATE, alpha=0.3, lw=1.5 * size, label=label)
        axis.plot(x, rows["mean"], "o", color=ESTIMATE, ms=size, label="estimate")
        if "exact_mean" in rows and rows["exact_mean"].notna().any():
            spread = _NINETY * rows["exact_sd"] if len(rows) < 40 else None
            marks = {"fmt": "D", "color": EXACT, "ms": 0.6 * size, "lw": 1}
            axis.errorbar(x + 0.15, rows["exact_mean"], spread, label=results.info["reference"], **marks)
        if "truth" in rows:
            axis.plot(x, rows["truth"], "x", color=TRUTH, ms=size + 1, label="truth")
        most_ticks = 14 if wide else 4
        shown = x[:: math.ceil(len(x) / most_ticks)]
        axis.set_xticks(shown, [shortened(name, 14) for name in rows["variable"].iloc[shown]])
        axis.set(xlim=(-0.6, len(x) - 0.4), xlabel="variable", ylabel="value")
    return figure


def _posterior(results: Results, name: str, title: str) -> Figure | None:
    if not results.has(name):
        return None
    table = results.table(name)
    draw = _over_time if table["step"].max() > 1 else _by_variable
    figure = draw(results, table, f"{title} of the first replication")
    legend_below(figure)
    return figure


def estimates(results: Results) -> Figure | None:
    return _posterior(results, "estimates", "Estimate")


def smoothed(results: Results) -> Figure | None:
    if results.info.get("has_components") and results.info["config"]["smoother"]["name"] == "none":
        return None  # the plot of the components is the same
    return _posterior(results, "smoothed", "Smoothed estimate")


@of_table("diagnostics")
def ess(results: Results, table: Any) -> Figure:
    size = block_size(len(table))
    figure, (axis,) = panels(1, "Effective sample size in the first replication")
    by_step(axis, table, "ess", ESTIMATE, "ESS" if size == 1 else f"mean ESS in {size} steps")
    if size > 1:
        by_step(axis, table, "ess", EXACT, "least ESS", reduce=np.minimum)
    elif "resampled" in table and table["resampled"].any():
        marked = table[table["resampled"] > 0]
        axis.plot(marked["step"], marked["ess"], "v", color=EXACT, ms=3, label="resampled")
    if "look_ahead_ess" in table:
        by_step(axis, table, "look_ahead_ess", MUTED, "ESS of the look-ahead", "--", reduce=np.minimum)
    top = table["ess"].max()
    if isinstance(particles := results.info["config"]["particles"], int):
        top = max(top, particles)
    axis.set(ylim=(0, 1.03 * top), ylabel="particles")
    label_steps(axis, results)
    legend_below(figure)
    return figure


@of_table("weights")
def weights(results: Results, table: Any) -> Figure:
    count = table["rank"].max()
    figure, (left, right) = panels(2, "Final weights of the first replication", columns=2)
    left.plot(table["rank"], np.maximum(table["weight"], _LEAST_WEIGHT), color=ESTIMATE, label="particles")
    left.axhline(1 / count, color=MUTED, ls=":", label="equal weights")
    is_cut = table["weight"].min() < _LEAST_WEIGHT
    left.set(xlabel="rank", ylabel=f"weight (cut off at {_LEAST_WEIGHT})" if is_cut else "weight")
    left.set_ylim(max(table["weight"].min(), _LEAST_WEIGHT) / 2, 2 * table["weight"].max())
    log_scale(left)
    right.plot([0, *table["rank"]], [0, *table["cumulative"]], color=ESTIMATE)
    right.plot([0, count], [0, 1], color=MUTED, ls=":")
    right.set(xlabel="heaviest particles", ylabel="share of the total weight")
    legend_below(figure)
    return figure


def curve(results: Results, name: str) -> Any:
    """The rows of one averaged curve; none if the run has no such curve."""
    if not results.has("curves"):
        return []
    table = results.table("curves")
    return table[table["curve"] == name]


def error_by_step(results: Results) -> Figure | None:
    if not len(curve(results, "mse_by_step")) or results.info["config"]["replications"] < 10:
        return None
    figure, (axis,) = panels(1, "Root mean square error over the replications")
    lines = [("mse", "estimate", ESTIMATE, "-"), ("exact_mse", results.info["reference"], EXACT, "--")]
    for name, label in bounds_in(results.summary.index).items():
        lines.append((f"{name}_mse", label, TRUTH if name == "pcrlb" else MUTED, ":"))
    for name, label, colour, dashes in lines:
        if len(rows := curve(results, f"{name}_by_step")):
            axis.plot(rows["position"], np.sqrt(rows["value"]), dashes, color=colour, lw=1.1, label=label)
    axis.set(xlabel="step", ylabel="RMSE", ylim=(0, None))
    legend_below(figure)
    return figure


PLOTS = (estimates, smoothed, ess, weights, error_by_step)
