"""How far each part of an answer is from the exact one, and how far is too far."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from experiments.learner_audit.answers import Answer
from experiments.learner_audit.maximum import Shape
from experiments.learner_audit.posterior import Marginal
from experiments.learner_audit.problem import Problem
from experiments.learner_audit.states import FORECAST_LEVELS, States
from pis.core.types import Array


class Limits(NamedTuple):
    accurate: float  # up to this
    wrong: float  # beyond this
    unit: str


# As in the audit of the other samplers.
MEAN = Limits(0.3, 1.0, "sds")
LOG_VALUE = Limits(1.0, 3.0, "nats")
# Half an sd turns a normal's 5% tail into 13%.
QUANTILE = Limits(0.25, 0.5, "sds")
# With half the sd, a 90% interval covers 59%. It serves for a mode's mass too.
FACTOR = Limits(1.3, 2.0, "times")
# One nat down is 1.4 standard errors away. A noisy search can come within 0.2.
SHORTFALL = Limits(0.2, 1.0, "nats")
# What is left of an error after four stated errors. Losing one of two equal modes costs 0.69.
UNSTATED = Limits(0.1, 0.5, "nats")
_STATED_ERRORS = 4
_LEVEL_SLACK = 0.005  # of a quantile's level: between two modes, that little mass moves it any distance
_JUDGED_MODE = 0.05  # the least mass of a mode that must be found


class Miss(NamedTuple):
    part: str  # parameters, states or forecast
    what: str
    size: float
    limits: Limits

    @property
    def is_wrong(self) -> bool:
        return not self.size <= self.limits.wrong  # so NaN is wrong

    @property
    def is_accurate(self) -> bool:
        return self.size <= self.limits.accurate

    @property
    def text(self) -> str:
        return f"{self.what}: off by {self.size:.3g} {self.limits.unit}"


def _factor(given: Array | float, exact: Array | float) -> float:
    with np.errstate(all="ignore"):
        return float(np.exp(np.abs(np.log(np.divide(given, exact))).max()))


def _versus(what: str, given: float, exact: float) -> str:
    return f"{what} {given:.6g}, not {exact:.6g}"


def of_log_value(answer: Answer, metric: str, exact: float) -> Iterator[Miss]:
    """The log-evidence, or the log-likelihood at the reported point."""
    given = answer.metrics.get(metric, np.nan)
    stated = np.nan_to_num(answer.metrics.get(f"{metric}_error", 0.0))
    gap = abs(given - exact)
    what = _versus(metric, given, exact)
    yield Miss("parameters", what, gap, LOG_VALUE)
    beyond = float(np.maximum(gap - _STATED_ERRORS * stated, 0))
    yield Miss("parameters", f"{what}, beyond its stated error of {stated:.2g}", beyond, UNSTATED)


def of_marginal(name: str, row: pd.Series, exact: Marginal) -> Iterator[Miss]:
    gap = abs(row["mean"] - exact.mean)
    yield Miss("parameters", _versus(f"mean of {name}", row["mean"], exact.mean), gap / exact.sd, MEAN)
    yield Miss(
        "parameters", _versus(f"sd of {name}", row["sd"], exact.sd), _factor(row["sd"], exact.sd), FACTOR
    )
    for column, level in (("q05", 0.05), ("q95", 0.95)):
        nearest = np.clip(
            row[column], exact.quantile(level - _LEVEL_SLACK), exact.quantile(level + _LEVEL_SLACK)
        )
        what = _versus(f"{column} of {name}", row[column], exact.quantile(level))
        yield Miss("parameters", what, abs(row[column] - nearest) / exact.sd, QUANTILE)


def of_modes(name: str, draws: pd.DataFrame, exact: Marginal) -> Iterator[Miss]:
    for low, high, mass in exact.modes():
        if mass > _JUDGED_MODE:
            given = np.average(draws[name].between(low, high), weights=draws.get("weight"))
            what = _versus(f"mass of {name} from {low:.3g} to {high:.3g}", given, mass)
            yield Miss("parameters", what, _factor(given, mass), FACTOR)


def of_standard_error(name: str, given: float, exact: Shape) -> Iterator[Miss]:
    """An absent one is allowed. Any between those of the curvature and the profile is right."""
    if np.isnan(given):
        return
    if not exact.errors:
        yield Miss("parameters", f"standard error {given:.3g} of {name}, which has none", np.inf, FACTOR)
        return
    nearest = float(np.clip(given, min(exact.errors), max(exact.errors)))
    yield Miss(
        "parameters", _versus(f"standard error of {name}", given, nearest), _factor(given, nearest), FACTOR
    )


def of_states(problem: Problem, answer: Answer, exact: States) -> Iterator[Miss]:
    estimates = answer.tables["estimates"]
    for k, name in enumerate(problem.states):
        rows = estimates[estimates["variable"] == name]
        gaps = np.abs(rows["mean"].to_numpy() - exact.mean[:, k]) / exact.sd[:, k]
        yield Miss("states", f"mean of state {name} at step {gaps.argmax() + 1}", gaps.max(), MEAN)
        sds = rows["sd"].to_numpy().clip(exact.least_sd)
        yield Miss("states", f"sd of state {name} at its worst step", _factor(sds, exact.sd[:, k]), FACTOR)


def of_forecast(problem: Problem, answer: Answer, exact: States) -> Iterator[Miss]:
    forecast = answer.tables["forecast"]
    if problem.forecasts_state:
        forecast = forecast[forecast["variable"] == problem.states[0]]
    last = forecast.iloc[-1]  # the observed column follows the states
    for level, quantile in zip(FORECAST_LEVELS, exact.forecast_quantiles, strict=True):
        column = f"q{round(100 * level):02}"
        what = _versus(f"forecast's {column}", last[column], quantile)
        yield Miss("forecast", what, abs(last[column] - quantile) / exact.forecast_sd, QUANTILE)
