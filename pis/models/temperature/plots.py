"""Plots for fields that are read by sensors which may fail."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pis.report.canvas import ESTIMATE, EXACT, MOST_POINTS, MUTED, TRUTH, legend_below, of_table, panels
from pis.report.plots_common import band, label_steps
from pis.runner.store import Results


@of_table("sensors")
def field(results: Results, table: Any) -> Figure:
    last = table["step"].max()
    sensors, found = (results.table(name).query("step == step.max()") for name in ("sensors", "estimates"))
    where = f"step {last} of " * bool(last > 1)
    figure, (top, bottom) = panels(
        2, f"The field {'at' if where else 'in'} {where}the first replication", height=2.2, sharex=True
    )
    x = np.arange(len(found)) + 1
    (low, high, label) = band(found)
    suspect = (sensors["p_failed"] > 0.5).to_numpy()
    size = 6 if len(x) < 60 else 2.5
    readings = sensors["reading"].to_numpy() / (results.info["config"]["model"]["gain"] or 1)
    top.fill_between(x, low, high, color=ESTIMATE, alpha=0.2, lw=0, label=label)
    top.plot(x[~suspect], readings[~suspect], "o", color=MUTED, ms=size, label="reading / gain")
    # A failed reading can lie far from the field; it is drawn at the edge rather than flatten the plot.
    margin = 0.3 * (high.max() - low.min())
    edge = np.clip(readings[suspect], low.min() - margin, high.max() + margin)
    top.plot(x[suspect], edge, "X", color=EXACT, ms=size + 1, label="suspect (far ones at the edge)")
    top.plot(x, found["mean"], color=ESTIMATE, label="estimate")
    if "truth" in found:
        top.plot(x, found["truth"], ":", color=TRUTH, label="truth")
    top.set_ylabel("temperature")
    bottom.vlines(x, 0, sensors["p_failed"], color=EXACT, lw=size if len(x) < 300 else 0.6)
    if "failed" in sensors:
        failed = x[sensors["failed"].to_numpy() > 0]
        bottom.plot(failed, np.full(len(failed), 1.08), "v", color=TRUTH, ms=size, label="truly failed")
    bottom.set(xlabel="sensor", ylabel="probability of failure", ylim=(0, 1.15))
    legend_below(figure)
    return figure


def failures(results: Results) -> Figure | None:
    if not results.has("sensors") or (table := results.table("sensors"))["step"].max() == 1:
        return None
    steps = table["step"].max()
    probabilities = table["p_failed"].to_numpy().reshape(steps, -1)[:: 1 + steps // MOST_POINTS]
    figure, (axis,) = panels(1, "Probability of failure in the first replication", height=3)
    extent = (0.5, steps + 0.5, probabilities.shape[1] + 0.5, 0.5)
    figure.colorbar(
        axis.imshow(
            probabilities.T, "Oranges", aspect="auto", vmin=0, vmax=1, extent=extent, interpolation="nearest"
        )
    )
    axis.set_ylabel("sensor")
    label_steps(axis, results, true_time=False)
    return figure


def sensor_map(results: Results) -> Figure | None:
    if not results.has("sensors") or "position2" not in results.table("sensors"):
        return None
    sensors, found = (results.table(name).query("step == step.max()") for name in ("sensors", "estimates"))
    figure, (axis,) = panels(1, "The last field at the sensors' positions", height=4)
    figure.colorbar(
        axis.scatter(sensors["position1"], sensors["position2"], c=found["mean"], s=45), label="temperature"
    )
    suspects = sensors[sensors["p_failed"] > 0.5]
    axis.scatter("position1", "position2", 130, "none", data=suspects, edgecolors=EXACT, label="suspect")
    axis.set_aspect("equal", adjustable="datalim")
    legend_below(figure)
    return figure


PLOTS = (field, failures, sensor_map)
