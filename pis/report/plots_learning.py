"""Plots of learnt parameters, and of the coalescence that smoothers must overcome."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pis.report.canvas import ESTIMATE, MOST_POINTS, in_blocks, legend_below, log_scale, of_table, panels
from pis.report.plots_common import label_steps
from pis.runner.store import Results

_MOST_PARAMETERS = 8


@of_table("draws")
def traces(results: Results, table: Any) -> Figure:
    names = table.columns[2 : 2 + _MOST_PARAMETERS]
    figure, axes = panels(len(names), "Chains after warm-up", height=1.3, sharex=True)
    for axis, name in zip(axes, names, strict=True):
        for k, (_, rows) in enumerate(table.groupby("chain")):
            thinned = rows[:: 1 + len(rows) // MOST_POINTS]
            axis.plot(thinned["draw"], thinned[name], lw=0.5, alpha=0.7, label=f"chain {k}")
        axis.set_ylabel(name)
    axes[-1].set_xlabel("draw")
    legend_below(figure)
    return figure


@of_table("draws")
def posterior(results: Results, table: Any) -> Figure:
    names = table.columns[2 : 2 + _MOST_PARAMETERS]
    figure, axes = panels(
        len(names), "Posterior of the parameters, by chain (central 99%)", columns=min(len(names), 4)
    )
    for axis, name in zip(axes, names, strict=True):
        span = tuple(table[name].quantile([0.005, 0.995]))
        for k, (_, rows) in enumerate(table.groupby("chain")):
            axis.hist(rows[name], 25, range=span, histtype="step", label=f"chain {k}")
        axis.set(xlabel=name, yticks=[])
        axis.xaxis.set_major_locator(MaxNLocator(4))
    legend_below(figure)
    return figure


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
    paths.set_ylabel(results.table("estimates")["variable"][0][:30])
    counts.plot(table["step"], table["ancestors"], color=ESTIMATE)
    counts.set(xlabel="step", ylabel="distinct ancestors", ylim=(0.8, 1.5 * table["ancestors"].max()))
    counts.xaxis.set_major_locator(MaxNLocator(integer=True))
    log_scale(counts)
    return figure


PLOTS = (traces, posterior, learning, coalescence)
