"""Plots for static posteriors: spectra, marginal distributions, and progress by iteration or stage."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pis.report.canvas import ESTIMATE, EXACT, MUTED, PALETTE, TRUTH, legend_below, log_scale, panels
from pis.report.plots_common import curve
from pis.runner.store import Results


def _truths(results: Results) -> dict[str, float]:
    table = results.table("estimates").query("step == 1")
    return dict(zip(table["variable"], table["truth"], strict=True)) if "truth" in table else {}


def _frequencies(table: Any) -> Any:
    return table[table["variable"].str.fullmatch(r"f\d+")]


def spectrum(results: Results) -> Figure | None:
    if not results.has("spectrum"):
        return None
    table, found = results.table("spectrum"), _frequencies(results.table("estimates"))
    figure, axes = panels(
        1 + results.has("marginals"),
        "Spectrum and frequencies in the first replication",
        sharex=True,
        height=2,
    )
    decibels = 10 * np.log10(np.maximum(table["power"], 1e-7 * table["power"].max()))
    axes[0].plot(table["frequency"], decibels, color=MUTED, lw=1, label="periodogram")
    axes[0].plot(
        found["mean"], np.full(len(found), decibels.max() + 3), "v", color=ESTIMATE, label="estimate"
    )
    axes[0].set_ylabel("power (dB)")
    if results.has("marginals"):
        edges = np.linspace(0, table["frequency"].max() + table["frequency"].diff().median(), 401)
        for k, (name, rows) in enumerate(
            _frequencies(results.table("marginals")).groupby("variable", sort=False)
        ):
            mass = np.histogram(rows["value"] % edges[-1], edges)[0]
            colour = PALETTE[k % len(PALETTE)]
            axes[1].stairs(mass / mass.max(), edges, fill=True, color=colour, alpha=0.7)
            axes[1].text(edges[mass.argmax()], 1.02 + 0.07 * (k % 2), name, color=colour, ha="center")
        axes[1].set(ylabel="posterior, scaled to its peak", ylim=(0, 1.2))
    for axis in axes if "truth" in found else []:
        axis.vlines(
            found["truth"],
            0,
            0.85,
            transform=axis.get_xaxis_transform(),
            color=TRUTH,
            lw=0.8,
            ls=":",
            label="truth",
        )
    axes[-1].set_xlabel("frequency (cycles a time unit)")
    legend_below(figure)
    return figure


def marginals(results: Results) -> Figure | None:
    if not results.has("marginals"):
        return None
    groups, truths = list(results.table("marginals").groupby("variable", sort=False)), _truths(results)
    figure, axes = panels(
        len(groups),
        "Marginal CDFs in the first replication",
        columns=min(len(groups), 4),
        height=1.8,
        sharey=True,
    )
    for axis, (name, rows) in zip(axes, groups, strict=True):
        axis.plot(rows["value"], rows["probability"], color=ESTIMATE, label="estimate")
        if "exact_value" in rows and rows["exact_value"].notna().any():
            cells = rows.groupby("exact_value")["probability"].mean()
            axis.plot(
                cells.index,
                cells,
                "--",
                color=EXACT,
                lw=1,
                label=results.info["reference"],
            )
        if name in truths:
            axis.axvline(truths[str(name)], color=TRUTH, ls=":", lw=0.8, label="truth")
        axis.set_xlabel(str(name)[:30])
        axis.xaxis.set_major_locator(MaxNLocator(3))
    legend_below(figure)
    return figure


def iterations(results: Results) -> Figure | None:
    if not results.has("iterations"):
        return None
    table, truths = results.table("iterations"), _truths(results)
    name = next((name for name in ("mse_sum", "mse_f1") if len(curve(results, f"{name}_by_iteration"))), None)
    figure, axes = panels(3 if name else 2, "Progress by iteration", columns=3 if name else 2, height=2.8)
    for k, (variable, rows) in enumerate(table.groupby("variable", sort=False)):
        axes[0].plot(rows["iteration"], rows["mean"], color=PALETTE[k % len(PALETTE)])
        if variable in truths:
            axes[0].axhline(truths[str(variable)], color=PALETTE[k % len(PALETTE)], ls=":", lw=0.8)
    axes[0].set_ylabel("estimates, first replication" + " (truth dotted)" * bool(truths))
    ess = curve(results, "ess_by_iteration")
    axes[1].plot(ess["position"], ess["value"], color=ESTIMATE)
    axes[1].set(ylabel="mean ESS", ylim=(0, None))
    if name:
        errors, bound = curve(results, f"{name}_by_iteration"), name.replace("mse", "crlb")
        axes[2].plot(errors["position"], errors["value"], color=ESTIMATE)
        if bound in results.summary.index:
            axes[2].axhline(results.summary.loc[bound, "value"], color=EXACT, ls="--", label="CRLB")
        axes[2].set_ylabel(name)
        log_scale(axes[2])
    for axis in axes:
        axis.set_xlabel("iteration")
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    legend_below(figure)
    return figure


def stages(results: Results) -> Figure | None:
    if not results.has("stages"):
        return None
    table = results.table("stages")
    figure, axes = panels(3, "Tempering in the first replication", columns=3)
    for axis, name, label in zip(
        axes,
        ("power", "ess", "moved"),
        ("power of the likelihood", "ESS", "share of particles moved"),
        strict=True,
    ):
        axis.plot(table["stage"], table[name], "o-", color=ESTIMATE, ms=3)
        axis.set(xlabel="stage", ylabel=label)
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    log_scale(axes[0])
    axes[1].set_ylim(0, 1.03 * results.info["config"]["particles"])
    axes[2].set_ylim(0, 1.03)
    return figure


PLOTS = (spectrum, marginals, iterations, stages)
