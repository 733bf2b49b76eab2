"""The checks of the first replication: predictions, the forecast, the model's fit, and a second opinion."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pis.checks.agreement import second_opinion_warning
from pis.checks.fit import Fit, judge_fit
from pis.checks.predictions import continue_static, filter_again, imitations, predict_static, with_future
from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import Continuing, Observing, StateSpace
from pis.core.errors import NumericalError
from pis.core.findings import About, Finding, Gravity
from pis.core.resampling import USUAL
from pis.core.types import Array, Dataset, Estimate, Table
from pis.runner.job import Job
from pis.runner.tables import quantile_name
from pis.samplers.base import Context

_OPINION_PARTICLES, _OPINION_ROWS = 2000, 10
_LEAST_PARTICLES, _MOST_CELLS = 2000, 2e6


def _long(first: int, key: str, names: Sequence[str], rows: slice, answer: Estimate, levels: Array) -> Table:
    mean = answer.mean[rows]
    table: Table = {"step": np.repeat(first + np.arange(len(mean)), len(names)), key: list(names) * len(mean)}
    table |= {"mean": mean.ravel(), "sd": answer.sd[rows].ravel()}
    return table | {
        quantile_name(level): np.full(mean.size, np.nan)
        if answer.quantiles is None
        else answer.quantiles[rows, :, k].ravel()
        for k, level in enumerate(levels)
    }


def _forecast(model: Model, data: Dataset, again: Estimate, past: int, levels: Array) -> Table:
    """An observed column that shares a variable's name is told apart."""
    model.conclude(data, [again])
    parts = [_long(past + 1, "variable", model.variables, slice(past, None), again, levels)]
    if again.predicted:
        names = [f"{name} (observed)" if name in model.variables else name for name in data.columns]
        parts.append(_long(past + 1, "variable", names, slice(past, None), again.predicted, levels))
    order = np.argsort(np.concatenate([part["step"] for part in parts]), kind="stable")
    return {key: np.concatenate([part[key] for part in parts])[order] for key in parts[0]}


def _judge(
    job: Job, model: Model, data: Dataset, predicted: Estimate, estimate: Estimate, context: Context
) -> Fit:
    y = data.values[: len(predicted.mean)]
    rows = slice(len(y))
    below, at_most = predicted.extra["below"][rows], predicted.extra["at_most"][rows]
    pit = np.where(np.isnan(y), np.nan, below + (at_most - below) * context.summary_rng.random(y.shape))
    table = _long(1, "column", data.columns, rows, predicted, context.levels)
    estimate.tables["predictions"] = (
        {"step": table["step"], "column": table["column"], "observed": y.ravel()}
        | table
        | {"pit": pit.ravel()}
    )
    errors = (y - predicted.mean[rows]) / np.where(predicted.sd[rows] > 0, predicted.sd[rows], np.inf)
    fit = judge_fit(pit, errors, data.columns, not (offers(model, StateSpace) or model.row_by_row))
    estimate.tables["fit"] = fit.table
    if fit.level == "bad" and job.data is None:
        estimate.warnings.add(
            Finding(
                "miscalibrated",
                About.SAMPLING,
                Gravity.GRAVE,
                message=f"The data come from the model, yet {fit.fault}. The sampler is at fault.",
                once=True,
            )
        )
    elif fit.level == "bad":
        estimate.warnings.add(
            Finding(
                "misfit",
                About.MODEL,
                Gravity.GRAVE,
                message=f"The model does not fit: {fit.fault}.",
                way_out=job.remedy,
                once=True,
            )
        )
    return fit


def _ask_again(job: Job, model: Model, data: Dataset, estimate: Estimate, context: Context) -> None:
    other = job.second_opinion or job.sampler.second_opinion(model)
    if other is None or (model.row_by_row and len(data.values) > _OPINION_ROWS) or len(model.variables) > 40:
        return
    own = replace(
        context.bare(),
        particles=_OPINION_PARTICLES // (1 + (not offers(model, StateSpace))),
        policy=USUAL,
        own_resampler=None,
    )
    with suppress(NumericalError):
        opinions = [other.run(model, data, own) for _ in range(2)]
        model.conclude(data, [replace(estimate, tables={}, extra={}), *opinions])
        # An unbiased evidence is seldom much too high, so one above theirs has found what they missed.
        theirs = max(each.log_evidence or -math.inf for each in opinions)
        if not job.sampler.uses_particles or (estimate.log_evidence or -math.inf) <= theirs + 1:
            estimate.warnings.add(second_opinion_warning(model, estimate, opinions))


def check(job: Job, model: Model, data: Dataset, estimate: Estimate, has_exact: bool) -> dict[str, str]:
    """Adds tables and warnings to the estimate. Returns how well the model fits, and why; nothing if it cannot tell."""
    settings, context, predicted = job.settings, job.context(0), None
    if job.has_real_data and not has_exact:
        _ask_again(job, model, data, estimate, context)
    if offers(model, StateSpace) and (
        settings.forecast or (offers(model, Observing) and data.values.size < _MOST_CELLS)
    ):
        # With a tenth of the run's particles in all, so that the checks stay a small part of its cost.
        particles = min(
            settings.particles, max(_LEAST_PARTICLES, settings.particles * settings.replications // 10)
        )
        longer, past = with_future(data, settings.forecast)
        fresh = replace(
            job.context(0),
            particles=max(
                settings.particles if settings.forecast else particles, 500 * bool(estimate.learnt)
            ),
        )
        again = filter_again(job.sampler, model, estimate, longer, fresh, settings.forecast > 0)
        if settings.forecast:
            estimate.tables["forecast"] = _forecast(model, longer, again, past, context.levels)
        if (predicted := again.predicted) and job.data is not None:
            fitted = estimate.learnt[1][len(estimate.learnt[1]) // 2] if estimate.learnt else model
            estimate.tables["simulations"] = imitations(fitted, estimate, data, context.summary_rng)
    elif job.data is not None and not offers(model, StateSpace):
        predicted = predict_static(model, estimate, data, context)
    if settings.forecast and offers(model, Continuing):
        ahead = continue_static(model, estimate, data, settings.forecast, context)
        estimate.tables["forecast"] = _long(
            len(data.values) + 1, "variable", data.columns, slice(None), ahead, context.levels
        )
    if predicted is None:
        return {}
    fit = _judge(job, model, data, predicted, estimate, context)
    return {"level": fit.level, "fault": fit.fault}
