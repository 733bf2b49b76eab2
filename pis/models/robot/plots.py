"""Walls and landmarks, behind the track."""

from typing import Any

from pis.report.canvas import EXACT, MUTED, TRUTH
from pis.runner.store import Results


def surroundings(axis: Any, results: Results) -> None:
    if results.has("walls"):
        walls = results.table("walls")
        axis.plot(walls["x"], walls["y"], "s", color=MUTED, ms=2.5, label="walls")
    if results.has("landmarks"):
        axis.plot("true_x", "true_y", "*", data=results.table("landmarks"), color=TRUTH, label="landmarks")
    if results.has("map"):
        x, y, sd_x, sd_y = results.table("map")[["x", "y", "sd_x", "sd_y"]].to_numpy().T
        axis.errorbar(x, y, 2 * sd_y, 2 * sd_x, "o", color=EXACT, ms=3, label="mapped, +- 2 sd")
