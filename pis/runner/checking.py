"""The checks of the first replication: predictions, the forecast, the model's fit, and a second opinion."""

from dataclasses import replace

import numpy as np

from pis.checks.components import smoothed_components
from pis.checks.fit import Fit, judge_fit
from pis.checks.form import form_warning
from pis.checks.predictions import (
    imitations,
    predict_series,
    predict_static,
    typical_model,
)
from pis.checks.reruns import Reruns
from pis.checks.vague_rows import vague_rows
from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import Continuing, LinearObservation, Observing, StateSpace
from pis.core.findings import About, Finding, Findings, Gravity
from pis.core.types import Array, Dataset, Estimate
from pis.runner.forecasting import add_continuation, add_forecast
from pis.runner.job import Job
from pis.runner.second_opinion import second_opinion, twin_opinion
from pis.runner.tables import by_step, label_column
from pis.samplers.base import Context
from pis.samplers.effort import roughness_warning

_MOST_CELLS = 2e6  # of a series whose fit is checked unasked
_LEAST_PARTICLES = 2000  # for the checks, if the run had as many
_SHARE_OF_THE_WORK = 10  # the checks get one in so many of the run's particles
_LEAST_AFTER_LEARNING = 500  # a learner's own few particles suit its likelihood alone


def check(job: Job, model: Model, data: Dataset, estimate: Estimate, has_exact: bool) -> dict[str, str]:
    """Adds tables and warnings to the estimate. Returns how well the model fits, and why; nothing if it cannot tell."""
    context = job.context(0)
    if job.has_real_data and not has_exact:
        estimate.warnings.add(second_opinion(job, model, data, estimate, context))
    if not has_exact:
        estimate.warnings.add(twin_opinion(job, model, data, estimate, context))
    return check_predictions(job, model, data, estimate, context)


def check_predictions(
    job: Job, model: Model, data: Dataset, estimate: Estimate, context: Context
) -> dict[str, str]:
    """All but the second opinion."""
    steps_ahead = job.settings.forecast
    predicted = None
    if offers(model, StateSpace):
        if steps_ahead:
            add_forecast(job, model, data, estimate, context)
        if offers(model, Observing) and (steps_ahead or data.values.size < _MOST_CELLS):
            predicted = _predict_series(job, model, data, estimate, context)
        if model.has_components and job.data is not None and estimate.smoothed is None:
            _add_components(job, model, data, estimate)
    elif job.data is not None:
        predicted = predict_static(model, estimate, data, context)
    if steps_ahead and offers(model, Continuing):
        add_continuation(model, data, estimate, steps_ahead, context)
    if predicted is None:
        return {}
    fit = _judge(job, model, data, predicted, estimate, context)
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


def _predict_series(
    job: Job, model: StateSpace, data: Dataset, estimate: Estimate, context: Context
) -> Estimate | None:
    """Filters again, and adds simulations to the tables. Returns each row's prediction."""
    fresh = replace(job.context(0), particles=_particles_to_predict(job, estimate))
    predicted, error = predict_series(
        Reruns(job.sampler.as_run(estimate), model, estimate.learnt, data, fresh)
    )
    estimate.warnings.add(roughness_warning("predictions", About.STATES, error, context.tolerance))
    if predicted and job.data is not None:
        fitted = typical_model(model, estimate)
        estimate.tables["simulations"] = imitations(fitted, estimate, data, context.summary_rng)
    return predicted


def _add_components(job: Job, model: StateSpace, data: Dataset, estimate: Estimate) -> None:
    context = job.context(0)
    reruns = Reruns(job.sampler, model, estimate.learnt, data, context)
    components = smoothed_components(reruns, typical_model(model, estimate).given(data))
    if components is None:
        return
    estimate.smoothed = components.estimate
    model.conclude(data, [replace(components.estimate, warnings=Findings())])
    estimate.warnings.add(roughness_warning("components", About.CHECKS, components.error, context.tolerance))


def _judge(
    job: Job, model: Model, data: Dataset, predicted: Estimate, estimate: Estimate, context: Context
) -> Fit:
    """Also adds the predictions and the fit's figures to the tables."""
    y = data.values[: len(predicted.mean)]
    rows = slice(len(y))
    # A count covers a range of probabilities, and its place in that is drawn.
    below = predicted.extra["below"][rows]
    at_most = predicted.extra["at_most"][rows]
    pit = below + (at_most - below) * context.summary_rng.random(y.shape)
    pit[np.isnan(y)] = np.nan

    table = by_step(predicted, rows, 1, "column", data.columns, context.levels)
    leading = {"step": table["step"], "column": table["column"], "observed": y.ravel()}
    labels = data.labels or [""] * len(y)
    estimate.tables["predictions"] = leading | table | {"pit": pit.ravel()} | label_column(table, labels)

    sd = predicted.sd[rows]
    errors = (y - predicted.mean[rows]) / np.where(sd > 0, sd, np.inf)
    is_refitted = not (offers(model, StateSpace) or model.row_by_row)
    fit = judge_fit(pit, errors, data.columns, is_refitted, job.siblings)
    if job.siblings > 1 and not is_refitted:
        fit = _without_vague_rows(fit, pit, errors, vague_rows(model, data), data.columns, job.siblings)
    estimate.tables["fit"] = fit.table
    return fit


def _without_vague_rows(
    whole: Fit, pit: Array, errors: Array, rows: Array, columns: list[str], series: int
) -> Fit:
    """They lie in the middle of their predictions, and may be most of a short unit."""
    is_informed = ~np.isin(np.arange(len(pit)), rows)
    if np.isnan(pit[is_informed]).all():
        return Fit(whole.table, "untested", "every row rests on the vague start")
    return judge_fit(pit[is_informed], errors[is_informed], columns, False, series)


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
