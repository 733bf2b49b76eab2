"""The LOD curve."""

from typing import Any

from matplotlib.figure import Figure

from pis.report.canvas import ESTIMATE, EXACT, MUTED, legend_below, of_table, panels
from pis.runner.store import Results


@of_table("lod")
def lod(results: Results, table: Any) -> Figure:
    markers = results.table("markers")
    figure, (axis,) = panels(1, "LOD score for the disease's position, in the first replication", height=3.2)
    low, high = (table["lod"] + sign * 2 * table["std_error"] for sign in (-1, 1))
    axis.fill_between(
        table["position"], low, high, color=ESTIMATE, alpha=0.2, lw=0, label="two Monte Carlo standard errors"
    )
    axis.plot(table["position"], table["lod"], "o-", color=ESTIMATE, ms=2.5, label="estimate")
    if "exact_lod" in table:
        axis.plot(
            table["position"], table["exact_lod"], "--", color=EXACT, lw=1, label=results.info["reference"]
        )
    axis.axhline(0, color=MUTED, lw=0.6)
    shown = markers[:: 1 + len(markers) // 20]
    axis.secondary_xaxis("top").set_xticks(shown["position"], [name[:10] for name in shown["label"]])
    axis.set(xlabel="position (cM)", ylabel="LOD")
    legend_below(figure)
    return figure


PLOTS = (lod,)
