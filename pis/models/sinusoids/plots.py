"""The spectrum, with the frequencies' posterior."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pis.report.canvas import ESTIMATE, MUTED, TRUTH, colour_of, legend_below, of_table, panels
from pis.runner.store import Results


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


PLOTS = (spectrum,)
