"""Reports show the volatility: the sd of a return given those before it.

It is taken from the predictions, which are averaged over the state and any learnt parameters together. The state
alone would not do, since it trades off against `beta`.
"""

from typing import Any

from pis.report.habits import Habits
from pis.runner.store import Results

_OUR_KEYS = {"nu", "phi", "sigma", "beta"}  # a preset or a user's YAML file gives the model another name


def volatilities(results: Results, name: str) -> Any:
    """The returns' rows of predictions.csv or forecast.csv; None if this run has none."""
    is_ours = set(results.info["config"]["model"]) >= _OUR_KEYS and results.info.get("shown") == ["x1"]
    if not (is_ours and results.has(name)):
        return None
    table = results.table(name)
    return table[table["variable"] != "x1"] if name == "forecast" else table


def volatility(results: Results) -> Any:
    """At the last row, and at the forecast's first and last steps."""
    import pandas as pd

    past = volatilities(results, "predictions")
    if past is None or not results.info["data"]:
        return None
    ahead = volatilities(results, "forecast")
    ends = pd.concat([past[-1:]] if ahead is None else [past[-1:], ahead.iloc[[0, -1]]])
    ends = ends.drop_duplicates("step").filter(["step", "label", "sd"])
    # Their Monte Carlo error is a few percent.
    return ends.assign(sd=ends["sd"].map("{:.3g}".format)).rename(columns={"sd": "sd of a return"})


HABITS = Habits(derived_tables=(volatility,), leading_plots=("volatility",))
