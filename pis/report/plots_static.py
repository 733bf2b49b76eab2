"""Plots for static posteriors: marginal distributions, and progress by iteration or stage."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pis.report.canvas import (
    ESTIMATE,
    EXACT,
    TRUTH,
    colour_of,
    legend_below,
    log_scale,
    of_table,
    panels,
    shortened,
)
from pis.report.habits import model_habits
from pis.report.plots_common import curve
from pis.runner.store import Results


def _truths(results: Results) -> dict[str, float]:
    table = results.table("estimates").query("step == 1")
    return dict(zip(table["variable"], table["truth"], strict=True)) if "truth" in table else {}


@of_table("marginals")
def marginals(results: Results, table: Any) -> Figure:
    groups = list(table.groupby("variable", sort=False))
    truths = _truths(results)
    title = "Marginal CDFs in the first replication"
    figure, axes = panels(len(groups), title, min(len(groups), 4), 1.8, sharey=True)
    for axis, (name, rows) in zip(axes, groups, strict=True):
        axis.plot(rows["value"], rows["probability"], color=ESTIMATE, label="estimate")
        if "exact_value" in rows and rows["exact_value"].notna().any():
            cells = rows.groupby("exact_value")["probability"].mean()
            axis.plot(cells.index, cells, "--", color=EXACT, lw=1, label=results.info["reference"])
        if name in truths:
            axis.axvline(truths[str(name)], color=TRUTH, ls=":", lw=0.8, label="truth")
        axis.set_xlabel(shortened(name, 30))
        if axis.get_subplotspec().is_first_col():
            axis.set_ylabel("probability below")
        axis.xaxis.set_major_locator(MaxNLocator(3))
    legend_below(figure)
    return figure


def _error_by_iteration(axis: Any, results: Results, metric: str) -> None:
    errors = curve(results, f"{metric}_by_iteration")
    axis.plot(errors["position"], errors["value"], color=ESTIMATE)
    if (bound := metric.replace("mse", "crlb")) in results.summary.index:
        axis.axhline(results.summary.loc[bound, "value"], color=EXACT, ls="--", label="CRLB")
    axis.set_ylabel(metric)
    log_scale(axis)


@of_table("iterations")
def iterations(results: Results, table: Any) -> Figure:
    truths = _truths(results)
    followed = [name for name in model_habits().main_errors if len(curve(results, f"{name}_by_iteration"))]
    count = 3 if followed else 2
    figure, axes = panels(count, "Progress by iteration", columns=count, height=2.8)
    for k, (variable, rows) in enumerate(table.groupby("variable", sort=False)):
        axes[0].plot(rows["iteration"], rows["mean"], color=colour_of(k))
        if variable in truths:
            axes[0].axhline(truths[str(variable)], color=colour_of(k), ls=":", lw=0.8)
    axes[0].set_ylabel(
        "estimates, first replication (truth dotted)" if truths else "estimates, first replication"
    )
    ess = curve(results, "ess_by_iteration")
    axes[1].plot(ess["position"], ess["value"], color=ESTIMATE)
    axes[1].set(ylabel="mean ESS", ylim=(0, None))
    if followed:
        _error_by_iteration(axes[2], results, followed[0])
    for axis in axes:
        axis.set_xlabel("iteration")
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    legend_below(figure)
    return figure


@of_table("stages")
def stages(results: Results, table: Any) -> Figure:
    labels = {"power": "power of the likelihood", "ess": "ESS", "moved": "share of particles moved"}
    names = [name for name in labels if name in table]
    figure, axes = panels(len(names), "Tempering in the first replication", columns=len(names))
    for axis, name in zip(axes, names, strict=True):
        axis.plot(table["stage"], table[name], "o-", color=ESTIMATE, ms=3)
        axis.set(xlabel="stage", ylabel=labels[name])
        if name != "power":
            axis.set_ylim(0, 1.05 * table[name].max())
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    log_scale(axes[0])
    return figure


PLOTS = (marginals, iterations, stages)
