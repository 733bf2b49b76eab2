"""Plots for fields that are read by sensors which may fail."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pis.models.sensors import SUSPECT_ABOVE
from pis.report.canvas import ESTIMATE, EXACT, MOST_POINTS, MUTED, TRUTH, legend_below, of_table, panels
from pis.report.plots_common import band
from pis.report.time_axis import label_steps
from pis.runner.store import Results

_CROWDED = 60  # sensors; from here on, full markers would overlap
_VERY_CROWDED = 300  # and from here on, bars of a small marker's width would
_MOST_DRAWN = 1000  # and of more, only a stretch can be made out
_STRETCH = 120
_EDGE_MARGIN = 0.3  # of the band's range


def _last_step(results: Results, name: str) -> Any:
    return results.table(name).query("step == step.max()")


def _shown(sensors: int) -> tuple[slice, str]:
    """Which of so many are drawn, and the words for a title."""
    if sensors <= _MOST_DRAWN:
        return slice(None), ""
    return slice(_STRETCH), f", at the first {_STRETCH} of {sensors} sensors"


def _marker_size(sensors: int) -> float:
    return 6 if sensors < _CROWDED else 2.5


def _draw_field(axis: Any, sensors: Any, estimates: Any, gain: float) -> None:
    x = np.arange(len(estimates)) + 1
    size = _marker_size(len(x))
    low, high, label = band(estimates)
    suspect = (sensors["p_failed"] > SUSPECT_ABOVE).to_numpy()
    readings = sensors["reading"].to_numpy() / gain
    axis.fill_between(x, low, high, color=ESTIMATE, alpha=0.2, lw=0, label=label)
    axis.plot(x[~suspect], readings[~suspect], "o", color=MUTED, ms=size, label="reading / gain")
    # A failed reading can lie far from the field; it is drawn at the edge rather than flatten the plot.
    margin = _EDGE_MARGIN * (high.max() - low.min())
    edge = np.clip(readings[suspect], low.min() - margin, high.max() + margin)
    axis.plot(x[suspect], edge, "X", color=EXACT, ms=size + 1, label="suspect (far ones at the edge)")
    axis.plot(x, estimates["mean"], color=ESTIMATE, label="estimate")
    if "truth" in estimates:
        axis.plot(x, estimates["truth"], ":", color=TRUTH, label="truth")
    axis.set_ylabel("field")


def _draw_failure_bars(axis: Any, sensors: Any) -> None:
    x = np.arange(len(sensors)) + 1
    size = _marker_size(len(x))
    axis.vlines(x, 0, sensors["p_failed"], color=EXACT, lw=size if len(x) < _VERY_CROWDED else 0.6)
    if "failed" in sensors:
        failed = x[sensors["failed"].to_numpy() > 0]
        above_the_bars = np.full(len(failed), 1.08)
        axis.plot(failed, above_the_bars, "v", color=TRUTH, ms=size, label="truly failed")
    axis.set(xlabel="sensor", ylabel="probability of failure", ylim=(0, 1.15))


@of_table("sensors")
def field(results: Results, table: Any) -> Figure:
    last = table["step"].max()
    where = f"at step {last} of" if last > 1 else "in"
    sensors = _last_step(results, "sensors")
    shown, which = _shown(len(sensors))
    title = f"The field {where} the first replication{which}"
    figure, (top, bottom) = panels(2, title, height=2.2, sharex=True)
    gain = results.info["config"]["model"].get("gain") or 1
    _draw_field(top, sensors[shown], _last_step(results, "estimates")[shown], gain)
    _draw_failure_bars(bottom, sensors[shown])
    legend_below(figure)
    return figure


def failures(results: Results) -> Figure | None:
    if not results.has("sensors"):
        return None
    table = results.table("sensors")
    steps = table["step"].max()
    if steps == 1:
        return None
    stride = 1 + steps // MOST_POINTS
    shown, which = _shown(len(table) // steps)
    probabilities = table["p_failed"].to_numpy().reshape(steps, -1)[::stride, shown]
    figure, (axis,) = panels(1, f"Probability of failure in the first replication{which}", height=3)
    extent = (0.5, steps + 0.5, probabilities.shape[1] + 0.5, 0.5)
    image = axis.imshow(
        probabilities.T, "Oranges", aspect="auto", vmin=0, vmax=1, extent=extent, interpolation="nearest"
    )
    figure.colorbar(image)
    axis.set_ylabel("sensor")
    label_steps(axis, results, true_time=False)
    return figure


def sensor_map(results: Results) -> Figure | None:
    if not results.has("sensors") or "position2" not in results.table("sensors"):
        return None
    sensors = _last_step(results, "sensors")
    estimates = _last_step(results, "estimates")
    figure, (axis,) = panels(1, "The last field at the sensors' positions", height=4)
    dots = axis.scatter(sensors["position1"], sensors["position2"], c=estimates["mean"], s=45)
    figure.colorbar(dots, label="field")
    suspects = sensors[sensors["p_failed"] > SUSPECT_ABOVE]
    axis.scatter("position1", "position2", s=130, c="none", data=suspects, edgecolors=EXACT, label="suspect")
    axis.set_aspect("equal", adjustable="datalim")
    legend_below(figure)
    return figure


PLOTS = (field, failures, sensor_map)
