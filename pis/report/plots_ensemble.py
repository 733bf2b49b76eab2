"""Plots of an ensemble filter's run: the whole state at a glance, and whether the filter kept the track."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pis.report.canvas import ESTIMATE, EXACT, GOLD, TRUTH, by_step, legend_below, of_table, panels
from pis.report.time_axis import label_steps
from pis.runner.store import Results

_LEAST_MAPPED = 13  # variables; fewer are seen well enough one by one
_MOST_MAPPED = 120  # variables, each a pixel or two high
_MOST_COLUMNS = 800  # about one a pixel
_WORST_SDS = 4  # where the scale of errors ends


def _by_step_and_variable(results: Results, column: str) -> Any:
    table = results.table("estimates")
    return table[column].to_numpy().reshape(table["step"].max(), -1)


def _draw_map(figure: Figure, axis: Any, values: Any, label: str, **colours: Any) -> None:
    steps, size = values.shape
    thinned = values[:: math.ceil(steps / _MOST_COLUMNS)].T
    extent = (0.5, steps + 0.5, size + 0.5, 0.5)
    image = axis.imshow(thinned, aspect="auto", extent=extent, interpolation="nearest", **colours)
    figure.colorbar(image, label=label, pad=0.01)
    axis.set_ylabel("variable")


@of_table("tracking")
def state_map(results: Results, _: Any) -> Figure | None:
    means = _by_step_and_variable(results, "mean")
    size = means.shape[1]
    if size < _LEAST_MAPPED:
        return None
    which = f"The first {_MOST_MAPPED} of {size}" if size > _MOST_MAPPED else f"All {size}"
    figure, (top, bottom) = panels(2, f"{which} variables in the first replication", sharex=True)
    means = means[:, :_MOST_MAPPED]
    sds = _by_step_and_variable(results, "sd")[:, :_MOST_MAPPED]
    _draw_map(figure, top, means, "estimate", cmap="viridis")
    if "truth" in results.table("estimates"):
        errors = means - _by_step_and_variable(results, "truth")[:, :_MOST_MAPPED]
        in_sds = errors / np.where(sds > 0, sds, np.nan)
        _draw_map(figure, bottom, in_sds, "error, in sds", cmap="RdBu_r", vmin=-_WORST_SDS, vmax=_WORST_SDS)
    else:
        _draw_map(figure, bottom, sds, "sd", cmap="Greys", vmin=0, vmax=np.quantile(sds, 0.99))
    label_steps(bottom, results, true_time=False)
    return figure


@of_table("tracking")
def tracking(results: Results, table: Any) -> Figure:
    figure, (top, bottom) = panels(2, "Keeping the track in the first replication", height=1.8, sharex=True)
    estimates = results.table("estimates")
    if "truth" in estimates:
        squares = ((estimates["mean"] - estimates["truth"]) ** 2).groupby(estimates["step"]).mean()
        by_step(top, table.assign(error=np.sqrt(squares.to_numpy())), "error", TRUTH, "error")
    by_step(top, table, "spread", ESTIMATE, "spread of the ensemble", lw=1.4)
    top.set(ylabel="root mean square", ylim=(0, None))
    by_step(bottom, table, "widened_share", GOLD, "widened", reduce=np.maximum)
    by_step(bottom, table, "lost_share", EXACT, "lost", reduce=np.maximum, lw=1.4)
    bottom.set(ylabel="share of the variables", ylim=(-0.03, 1.03))
    label_steps(bottom, results)
    legend_below(figure)
    return figure


PLOTS = (state_map, tracking)
