"""Plots of learnt parameters, and of the coalescence that smoothers must overcome."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pis.report.canvas import (
    ESTIMATE,
    MOST_POINTS,
    colour_of,
    in_blocks,
    legend_below,
    log_scale,
    of_table,
    panels,
    shortened,
)
from pis.report.time_axis import label_steps
from pis.runner.store import Results

_MOST_PARAMETERS = 8
_MOST_PAIRED = 5
_MOST_TRACED = 18
_SCATTERED = 1500  # draws in a panel; more would blot it


def _names(draws: Any) -> list[str]:
    names = [name for name in draws if name not in ("chain", "draw", "weight", "log_likelihood")]
    return names[:_MOST_PARAMETERS]


def _weights(draws: Any) -> Any:
    return draws["weight"].to_numpy() if "weight" in draws else np.ones(len(draws))


def parameters(results: Results) -> Figure:
    """A panel for each key, since keys differ in scale."""
    table = results.table("parameters")
    keys = table["parameter"].str.replace(r"(_\d+)+$", "", regex=True)
    groups = list(table.groupby(keys, sort=False))[:_MOST_PARAMETERS]
    figure, axes = panels(len(groups), "Parameters", min(len(groups), 4))
    for axis, (_, rows) in zip(axes, groups, strict=True):
        places = np.arange(len(rows))
        axis.vlines(places, rows["q05"], rows["q95"], color=ESTIMATE, alpha=0.3, lw=6, label="90% interval")
        axis.plot(places, rows["mean"], "o", color=ESTIMATE, label="estimate")
        every = 1 + len(rows) // _MOST_PARAMETERS
        axis.set_xticks(places[::every], rows["parameter"][::every], rotation=90 if len(rows) > 2 else 0)
        axis.set_xlim(-0.6, len(rows) - 0.4)
    legend_below(figure)
    return figure


@of_table("draws")
def traces(results: Results, table: Any) -> Figure | None:
    if "chain" not in table:
        return None
    names = _names(table)
    figure, axes = panels(len(names), "Chains after warm-up", height=1.3, sharex=True)
    for axis, name in zip(axes, names, strict=True):
        for k, (_, rows) in enumerate(table.groupby("chain")):
            thinned = rows[:: 1 + len(rows) // MOST_POINTS]
            axis.plot(thinned["draw"], thinned[name], lw=0.5, alpha=0.7, label=f"chain {k}")
        axis.set_ylabel(name)
    axes[-1].set_xlabel("draw")
    legend_below(figure)
    return figure


def _central(table: Any, name: str) -> tuple[float, float]:
    weights = _weights(table)
    low, high = np.quantile(table[name], [0.005, 0.995], weights=weights, method="inverted_cdf")
    return (low, high) if high > low else (low - 0.5, high + 0.5)


@of_table("draws")
def posterior(results: Results, table: Any) -> Figure | None:
    if "chain" not in table:
        return None
    names = _names(table)
    figure, axes = panels(
        len(names), "Posterior of the parameters, by chain (central 99%)", min(len(names), 4)
    )
    for axis, name in zip(axes, names, strict=True):
        for k, rows in table.groupby("chain"):
            axis.hist(rows[name], 25, range=_central(table, name), histtype="step", label=f"chain {k}")
        axis.set(xlabel=name, yticks=[])
        axis.xaxis.set_major_locator(MaxNLocator(4))
    legend_below(figure)
    return figure


@of_table("draws")
def pairs(results: Results, table: Any) -> Figure:
    names = _names(table)
    names = ([name for name in names if name in results.info.get("shown", [])] or names)[:_MOST_PAIRED]
    size = len(names)
    weights = _weights(table)
    places = (np.arange(_SCATTERED) + 0.5) / _SCATTERED
    shown = table.iloc[np.searchsorted(np.cumsum(weights)[:-1] / weights.sum(), places)]
    figure, axes = panels(
        size**2, "Posterior draws of the first replication (central 99%)", size, min(2.6, 7 / size)
    )
    for (row, column), axis in zip(np.ndindex(size, size), axes, strict=True):
        if column > row:
            axis.remove()
            continue
        span = _central(table, names[column])
        if row == column:
            axis.hist(
                table[names[row]], 30, range=span, weights=weights, color=ESTIMATE, histtype="stepfilled"
            )
            axis.set_yticks([])
        else:
            axis.plot(shown[names[column]], shown[names[row]], ".", ms=2, alpha=0.3)
            axis.set_ylim(_central(table, names[row]))
            axis.yaxis.set_major_locator(MaxNLocator(3))
        axis.set_xlim(span)
        if row == size - 1:
            axis.set_xlabel(shortened(names[column], 20))
        if column == 0:
            axis.set_ylabel(shortened(names[row], 20) if row else "probability")
        axis.xaxis.set_major_locator(MaxNLocator(3))
        axis.tick_params(labelbottom=row == size - 1, labelleft=column == 0)
    return figure


@of_table("profile")
def profiles(results: Results, table: Any) -> Figure:
    groups = list(table.groupby("parameter", sort=False))
    learnt = results.table("parameters").set_index("parameter")
    figure, axes = panels(len(groups), "Profile log-likelihoods", min(len(groups), 3))
    for axis, (name, rows) in zip(axes, groups, strict=True):
        axis.errorbar(
            rows["value"],
            rows["log_likelihood"],
            rows["std_error"],
            fmt="o-",
            ms=3,
            label="profile, with one standard error",
        )
        axis.axvspan(
            *learnt.loc[name, ["q05", "q95"]].clip(rows["value"].min(), rows["value"].max()),
            alpha=0.15,
            label="90% interval",
        )
        axis.set(xlabel=name, ylabel="log-likelihood")
        if rows["value"].max() > 20 * rows["value"].min() > 0:
            log_scale(axis, "x")
    legend_below(figure)
    return figure


@of_table("searches")
def searches(results: Results, table: Any) -> Figure:
    groups = list(table.groupby("quantity", sort=False))[:_MOST_TRACED]
    estimates = results.table("parameters").set_index("parameter")["mean"]
    figure, axes = panels(len(groups), "Iterated filtering from each start", min(len(groups), 3), height=1.7)
    for axis, (name, rows) in zip(axes, groups, strict=True):
        for start, trace in rows.groupby("start"):
            axis.plot(
                trace["pass"], trace["value"], lw=0.9, color=colour_of(start - 1), label=f"start {start}"
            )
        if name in estimates:
            axis.axhline(estimates[name], color="black", lw=0.8, ls="--", label="estimate")
        else:
            _show_the_top(axis, rows)
        axis.set(xlabel="pass", ylabel=shortened(name, 20))
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    legend_below(figure)
    return figure


def _show_the_top(axis: Any, rows: Any) -> None:
    """The first passes may lie so far below that the others would look level."""
    values = rows["value"][np.isfinite(rows["value"])]
    depth = values.max() - values.median()
    if depth > 0:
        axis.set_ylim(max(values.min(), values.max() - 5 * depth) - 0.2 * depth, values.max() + 0.2 * depth)


@of_table("learning")
def learning(results: Results, table: Any) -> Figure:
    groups = list(table.groupby("variable", sort=False))[:_MOST_PARAMETERS]
    figure, axes = panels(len(groups), "Parameters as the data arrive", height=1.4, sharex=True)
    for axis, (name, rows) in zip(axes, groups, strict=True):
        steps, low, high, mean = (in_blocks(rows[column]) for column in ("step", "q05", "q95", "mean"))
        axis.fill_between(steps, low, high, color=ESTIMATE, alpha=0.2, lw=0, label="5% to 95%")
        axis.plot(steps, mean, color=ESTIMATE, label="mean")
        axis.set_ylabel(name)
    label_steps(axes[-1], results)
    legend_below(figure)
    return figure


@of_table("coalescence")
def coalescence(results: Results, table: Any) -> Figure:
    figure, (paths, counts) = panels(
        2, "The final particles' ancestors: going back, their paths merge", height=1.9, sharex=True
    )
    paths.plot(table["step"], table.iloc[:, 2:], color=ESTIMATE, lw=0.6, alpha=0.5)
    paths.set_ylabel(shortened(results.table("estimates")["variable"][0], 30))
    counts.plot(table["step"], table["ancestors"], color=ESTIMATE)
    counts.set(xlabel="step", ylabel="distinct ancestors", ylim=(0.8, 1.5 * table["ancestors"].max()))
    counts.xaxis.set_major_locator(MaxNLocator(integer=True))
    log_scale(counts)
    return figure


PLOTS = (traces, posterior, pairs, profiles, searches, learning, coalescence)
