"""The LOD curve."""

from typing import Any

from matplotlib.figure import Figure

from pis.report.canvas import ESTIMATE, EXACT, MUTED, legend_below, of_table, panels
from pis.runner.store import Results

# More, or longer ones, would overlap.
_MOST_LABELS = 20
_LONGEST_LABEL = 10


@of_table("lod")
def lod(results: Results, table: Any) -> Figure:
    markers = results.table("markers")
    figure, (axis,) = panels(1, "LOD score for the disease's position, in the first replication", height=3.2)
    low = table["lod"] - 2 * table["std_error"]
    high = table["lod"] + 2 * table["std_error"]
    axis.fill_between(
        table["position"], low, high, color=ESTIMATE, alpha=0.2, lw=0, label="two Monte Carlo standard errors"
    )
    axis.plot(table["position"], table["lod"], "o-", color=ESTIMATE, ms=2.5, label="estimate")
    if "exact_lod" in table:
        axis.plot(
            table["position"], table["exact_lod"], "--", color=EXACT, lw=1, label=results.info["reference"]
        )
    axis.axhline(0, color=MUTED, lw=0.6)
    shown = markers[:: 1 + len(markers) // _MOST_LABELS]
    labels = [name[:_LONGEST_LABEL] for name in shown["label"]]
    axis.secondary_xaxis("top").set_xticks(shown["position"], labels)
    axis.set(xlabel="position (cM)", ylabel="LOD")
    legend_below(figure)
    return figure


PLOTS = (lod,)
