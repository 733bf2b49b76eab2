"""The checks of the first replication: predictions, the forecast, the model's fit, and a second opinion."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pis.checks.fit import Fit, judge_fit
from pis.checks.forecasts import forecast_series
from pis.checks.form import form_warning
from pis.checks.predictions import (
    continue_static,
    imitations,
    predict_series,
    predict_static,
    typical_model,
    with_future,
)
from pis.checks.reruns import Reruns
from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import Continuing, LinearObservation, Observing, StateSpace
from pis.core.findings import About, Finding, Findings, Gravity
from pis.core.types import Array, Dataset, Estimate, Table
from pis.runner.job import Job
from pis.runner.second_opinion import second_opinion
from pis.runner.tables import quantile_columns
from pis.samplers.base import Context
from pis.samplers.effort import add_accuracy, more_work_advice, roughness_warning

_MOST_CELLS = 2e6  # of a series whose fit is checked unasked
_LEAST_PARTICLES = 2000  # for the checks, if the run had as many
_SHARE_OF_THE_WORK = 10  # the checks get one in so many of the run's particles
_LEAST_AFTER_LEARNING = 500  # a learner's own few particles suit its likelihood alone


def check(job: Job, model: Model, data: Dataset, estimate: Estimate, has_exact: bool) -> dict[str, str]:
    """Adds tables and warnings to the estimate. Returns how well the model fits, and why; nothing if it cannot tell."""
    context = job.context(0)
    steps_ahead = job.settings.forecast
    if job.has_real_data and not has_exact:
        estimate.warnings.add(second_opinion(job, model, data, estimate, context))
    predicted = None
    if offers(model, StateSpace):
        if steps_ahead:
            _add_forecast(job, model, data, estimate, context)
        if offers(model, Observing) and (steps_ahead or data.values.size < _MOST_CELLS):
            predicted = _predict_series(job, model, data, estimate, context)
    elif job.data is not None:
        predicted = predict_static(model, estimate, data, context)
    if steps_ahead and offers(model, Continuing):
        ahead = continue_static(model, estimate, data, steps_ahead, context)
        first = len(data.values) + 1
        estimate.tables["forecast"] = _by_step(
            ahead, slice(None), first, "variable", data.columns, context.levels
        )
    if predicted is None:
        return {}
    fit = _judge(model, data, predicted, estimate, context)
    estimate.warnings.add(_misfit_warning(job, fit), _form_warning(job, model, data, predicted))
    return {"level": fit.level, "fault": fit.fault}


def _particles_to_predict(job: Job, estimate: Estimate) -> int:
    settings = job.settings
    particles = settings.particles
    if not settings.forecast:
        share = settings.particles * settings.replications // _SHARE_OF_THE_WORK
        particles = min(particles, max(_LEAST_PARTICLES, share))
    if estimate.learnt:
        return max(particles, _LEAST_AFTER_LEARNING)
    return particles


def _add_forecast(job: Job, model: StateSpace, data: Dataset, estimate: Estimate, context: Context) -> None:
    longer, past = with_future(data, job.settings.forecast)
    forecast = forecast_series(Reruns(job.sampler, model, estimate.learnt, longer, context), past)
    estimate.tables["forecast"] = _forecast_table(model, longer, forecast.estimate, past, context.levels)
    add_accuracy(estimate, "forecast", About.FORECAST, forecast.error, context.tolerance)
    for finding in forecast.estimate.warnings:
        message = f"In the forecast's own filter: {finding.message}"
        way_out = more_work_advice(context.tolerance)
        estimate.warnings.add(
            Finding(f"forecast_{finding.kind}", About.FORECAST, finding.gravity, message, way_out, once=True)
        )


def _predict_series(
    job: Job, model: StateSpace, data: Dataset, estimate: Estimate, context: Context
) -> Estimate | None:
    """Filters again, and adds simulations to the tables. Returns each row's prediction."""
    fresh = replace(job.context(0), particles=_particles_to_predict(job, estimate))
    predicted, error = predict_series(Reruns(job.sampler, model, estimate.learnt, data, fresh))
    estimate.warnings.add(roughness_warning("predictions", About.STATES, error, context.tolerance))
    if predicted and job.data is not None:
        fitted = typical_model(model, estimate)
        estimate.tables["simulations"] = imitations(fitted, estimate, data, context.summary_rng)
    return predicted


def _by_step(
    answer: Estimate, rows: slice, first_step: int, key: str, names: Sequence[str], levels: Array
) -> Table:
    """Those rows, with a line for each step and name."""
    mean = answer.mean[rows]
    quantiles = None if answer.quantiles is None else answer.quantiles[rows]
    return {
        "step": np.repeat(first_step + np.arange(len(mean)), len(names)),
        key: list(names) * len(mean),
        "mean": mean.ravel(),
        "sd": answer.sd[rows].ravel(),
        **quantile_columns(quantiles, levels, mean.size),
    }


def _forecast_table(model: Model, data: Dataset, ahead: Estimate, past: int, levels: Array) -> Table:
    """An observed column that shares a variable's name is told apart."""
    model.conclude(data, [replace(ahead, warnings=Findings())])  # in place; the run has heard its warnings
    future = slice(None)
    tables = [_by_step(ahead, future, past + 1, "variable", model.variables, levels)]
    if ahead.predicted:
        names = [f"{name} (observed)" if name in model.variables else name for name in data.columns]
        tables.append(_by_step(ahead.predicted, future, past + 1, "variable", names, levels))
    joined = {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}
    order = np.argsort(joined["step"], kind="stable")
    return {key: column[order] for key, column in joined.items()}


def _judge(model: Model, data: Dataset, predicted: Estimate, estimate: Estimate, context: Context) -> Fit:
    """Also adds the predictions and the fit's figures to the tables."""
    y = data.values[: len(predicted.mean)]
    rows = slice(len(y))
    # A count covers a range of probabilities, and its place in that is drawn.
    below = predicted.extra["below"][rows]
    at_most = predicted.extra["at_most"][rows]
    pit = below + (at_most - below) * context.summary_rng.random(y.shape)
    pit[np.isnan(y)] = np.nan

    table = _by_step(predicted, rows, 1, "column", data.columns, context.levels)
    leading = {"step": table["step"], "column": table["column"], "observed": y.ravel()}
    estimate.tables["predictions"] = leading | table | {"pit": pit.ravel()}

    sd = predicted.sd[rows]
    errors = (y - predicted.mean[rows]) / np.where(sd > 0, sd, np.inf)
    is_refitted = not (offers(model, StateSpace) or model.row_by_row)
    fit = judge_fit(pit, errors, data.columns, is_refitted)
    estimate.tables["fit"] = fit.table
    return fit


def _form_warning(job: Job, model: Model, data: Dataset, predicted: Estimate) -> Finding | None:
    """Only for a file's one column as it stands, under a model that adds noise of one size to it."""
    is_as_read = job.data is not None and not job.config["data"]["transform"] and data.errors is None
    if not is_as_read or len(data.columns) != 1 or not offers(model, LinearObservation):
        return None
    rows = min(len(data.values), len(predicted.mean))
    y, mean, sd = (values[:rows, 0] for values in (data.values, predicted.mean, predicted.sd))
    has_families = model.parameter_values().get("family") == "gaussian"
    return form_warning(data.columns[0], y, mean, sd, has_families)


def _misfit_warning(job: Job, fit: Fit) -> Finding | None:
    if fit.level != "bad":
        return None
    if job.data is None:
        return Finding(
            "miscalibrated",
            About.SAMPLING,
            Gravity.GRAVE,
            message=f"The data come from the model, yet {fit.fault}. The sampler is at fault.",
            once=True,
        )
    return Finding(
        "misfit",
        About.MODEL,
        Gravity.GRAVE,
        message=f"The model does not fit: {fit.fault}.",
        way_out=job.remedy,
        once=True,
    )
