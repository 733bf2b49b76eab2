"""The volatility, over the sizes of the returns."""

from matplotlib.figure import Figure

from pis.models.stochastic_volatility.habits import volatilities
from pis.report.canvas import ESTIMATE, EXACT, MOST_POINTS, MUTED, by_step, folded, legend_below, panels
from pis.report.tables import in_words
from pis.report.time_axis import label_steps
from pis.runner.store import Results


def volatility(results: Results) -> Figure | None:
    past = volatilities(results, "predictions")
    if past is None:
        return None
    figure, (axis,) = panels(1, "Volatility: the sd of each return, given those before", height=3.0)
    shown = past[:: 1 + len(past) // (5 * MOST_POINTS)]
    axis.plot(shown["step"], shown["observed"].abs(), ".", color=MUTED, ms=2, label="size of the return")
    by_step(axis, past, "sd", ESTIMATE, "volatility", lw=1.2)
    ahead = volatilities(results, "forecast")
    if ahead is not None:
        by_step(axis, ahead, "sd", EXACT, "forecast", ".-", lw=1.2, ms=2)
    axis.set(ylim=(0, None), ylabel=folded(in_words(results, past["column"].iloc[0]), 40))
    label_steps(axis, results, with_future=True)
    legend_below(figure)
    return figure


PLOTS = (volatility,)
