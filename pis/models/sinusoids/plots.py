"""The spectrum, with the frequencies' posterior; and for data.group, each unit's share of the tones."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pis.report.canvas import (
    ESTIMATE,
    MOST_POINTS,
    MUTED,
    TRUTH,
    colour_of,
    legend_below,
    of_table,
    panels,
    shortened,
)
from pis.report.plots_checks import first_columns
from pis.report.plots_common import band
from pis.report.plots_panel import side_by_side
from pis.report.tables import in_words
from pis.runner.store import Results

_MOST_NAMED = 25  # units along an axis
_MOST_TONES = 4


def _frequencies(table: Any) -> Any:
    return table[table["variable"].str.fullmatch(r"f\d+")]


@of_table("spectrum")
def spectrum(results: Results, table: Any) -> Figure:
    estimates = _frequencies(results.table("estimates"))
    tones = results.table("tones") if results.has("tones") else None
    has_marginals = results.has("marginals") and len(estimates) > 0
    places = estimates["mean"] if tones is None else tones["frequency"][~(tones["probability"] < 0.5)]
    title = "Spectrum and frequencies in the first replication"
    figure, axes = panels(1 + has_marginals, title, sharex=True, height=2)
    decibels = 10 * np.log10(np.maximum(table["power"], 1e-7 * table["power"].max()))
    axes[0].plot(table["frequency"], decibels, color=MUTED, lw=1, label="periodogram")
    axes[0].plot(places, np.full(len(places), decibels.max() + 3), "v", color=ESTIMATE, label="estimate")
    axes[0].set_ylabel("power (dB)")
    if has_marginals:
        edges = np.linspace(0, table["frequency"].max() + table["frequency"].diff().median(), 401)
        for k, (name, rows) in enumerate(
            _frequencies(results.table("marginals")).groupby("variable", sort=False)
        ):
            mass = np.histogram(rows["value"] % edges[-1], edges)[0]
            colour = colour_of(k)
            axes[1].stairs(mass / mass.max(), edges, fill=True, color=colour, alpha=0.7)
            axes[1].text(edges[mass.argmax()], 1.02 + 0.07 * (k % 2), name, color=colour, ha="center")
        axes[1].set(ylabel="posterior, scaled to its peak", ylim=(0, 1.2))
    for axis in axes if "truth" in estimates else []:
        across = axis.get_xaxis_transform()
        axis.vlines(estimates["truth"], 0, 0.85, transform=across, color=TRUTH, lw=0.8, ls=":", label="truth")
    axes[-1].set_xlabel("frequency (cycles a time unit)")
    legend_below(figure)
    return figure


def _draw_folded(axis: Any, unit: Results) -> str:
    name, rows = first_columns(unit.table("predictions"))[0]
    rows = rows[:: 1 + len(rows) // MOST_POINTS]
    cycles = rows["time" if "time" in rows else "step"] * unit.table("tones")["frequency"].iloc[0] % 1
    low, high, label = band(rows)
    axis.vlines(cycles, low, high, color=ESTIMATE, alpha=0.3, lw=2, label=f"predicted, {label}")
    axis.plot(cycles, rows["observed"], ".", color=TRUTH, ms=4 if len(rows) < 300 else 1.5, label="data")
    axis.set(xlim=(0, 1), xlabel="share of a cycle")
    return in_words(unit, name)


@of_table("amplitudes")
def folded_units(results: Results, table: Any) -> Figure | None:
    if not len(table) or not results.has("predictions"):
        return None
    title = f"Folded at the strongest tone's period, {results.table('tones')['period'].iloc[0]:.6g}"
    return side_by_side(results, table, title, _draw_folded, has_steps=False)


@of_table("amplitudes")
def amplitudes(results: Results, table: Any) -> Figure | None:
    names = table["group"].unique()
    if len(names) < 2:
        return None
    figure, axes = panels(2, "Each unit's amplitudes and phases, with two sds", sharex=True, height=1.9)
    are_few = len(names) <= _MOST_NAMED
    for tone, rows in list(table.groupby("tone"))[:_MOST_TONES]:
        places = np.arange(len(names)) + 1 + 0.08 * (tone - 1)
        style = {"fmt": "o", "ms": 4 if are_few else 2, "lw": 0.8, "color": colour_of(tone - 1)}
        label = f"period {results.table('tones')['period'].iloc[tone - 1]:.6g}"
        for axis, key in zip(axes, ("amplitude", "lead"), strict=True):
            axis.errorbar(places, rows[key], 2 * rows[f"{key}_sd"].fillna(0), label=label, **style)
    axes[0].set(ylabel="amplitude", ylim=(0, None))
    axes[1].set(ylabel="lead over the first\nunit (radians)", xlim=(0.5, len(names) + 0.7))
    if are_few:
        axes[1].set_xticks(
            np.arange(len(names)) + 1, [shortened(name, 30) for name in names], rotation=30, ha="right"
        )
    else:
        axes[1].set_xlabel("units, in the file's order")
    legend_below(figure)
    return figure


PLOTS = (spectrum, folded_units, amplitudes)
