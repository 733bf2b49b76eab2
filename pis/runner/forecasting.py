"""The tables of a forecast: forecast.csv in the model's units, and outlook.csv in the file's."""

from dataclasses import replace

import numpy as np

from pis.checks.forecasts import forecast_series
from pis.checks.outlook import LEVELS, Outlook, at_levels, series_outlook, static_outlook
from pis.checks.predictions import continue_static, summarised, with_future
from pis.checks.reruns import Reruns
from pis.checks.vague_rows import vague_forecast_warning
from pis.contract.model import Model
from pis.contract.protocols import Continuing, StateSpace
from pis.core.findings import About, Finding, Findings
from pis.core.types import Array, Dataset, Estimate, Table
from pis.data.future import labels_ahead
from pis.data.units import units_of
from pis.runner.job import Job
from pis.runner.tables import by_step, label_column
from pis.samplers.base import Context
from pis.samplers.effort import add_accuracy, more_work_advice, roughness_warning


def add_forecast(job: Job, model: StateSpace, data: Dataset, estimate: Estimate, context: Context) -> None:
    longer, past = with_future(data, job.settings.forecast)
    labels = labels_ahead(data, job.settings.forecast)
    levels = np.union1d(context.levels, LEVELS)
    sampler = job.sampler.as_run(estimate)
    reruns = Reruns(sampler, model, estimate.learnt, longer, replace(context, levels=levels))
    forecast = forecast_series(reruns, past)
    ahead = at_levels(forecast.estimate, levels, context.levels)
    table = forecast_table(model, longer, ahead, past, context.levels)
    estimate.tables["forecast"] = table | label_column(table, labels)
    add_accuracy(estimate, "forecast", About.FORECAST, forecast.error, context.tolerance)
    if job.data is not None and "unseen_season" not in data.warnings:  # which would say the same
        estimate.warnings.add(vague_forecast_warning(model.given(longer), longer, past))
    for finding in ahead.warnings:
        message = f"In the forecast's own filter: {finding.message}"
        way_out = more_work_advice(context.tolerance)
        estimate.warnings.add(
            Finding(f"forecast_{finding.kind}", About.FORECAST, finding.gravity, message, way_out, once=True)
        )
    if ahead.predicted:
        outlook = series_outlook(reruns, past, forecast, units_of(data), _file_rows_after(data, past))
        _add_outlook(estimate, outlook, data, past, labels, context)


def add_continuation(
    model: Continuing, data: Dataset, estimate: Estimate, steps: int, context: Context
) -> None:
    """A static model's forecast."""
    past = len(data.values)
    labels = labels_ahead(data, steps)
    levels = np.union1d(context.levels, LEVELS)
    drawn = continue_static(model, estimate, data, steps, context)
    ahead = summarised(drawn, np.full(drawn.shape[1:], np.nan), levels)
    as_asked = at_levels(ahead, levels, context.levels)
    table = by_step(as_asked, slice(None), past + 1, "variable", data.columns, context.levels)
    estimate.tables["forecast"] = table | label_column(table, labels)
    outlook = static_outlook(at_levels(ahead, levels, LEVELS), drawn, units_of(data))
    _add_outlook(estimate, outlook, data, past, labels, context)


def _file_rows_after(data: Dataset, past: int) -> int:
    if data.inserted is None:
        return len(data.values) - past
    return int(np.count_nonzero(~data.inserted[past:]))


def forecast_table(model: Model, data: Dataset, ahead: Estimate, past: int, levels: Array) -> Table:
    """An observed column that shares a variable's name is told apart."""
    model.conclude(data, [replace(ahead, warnings=Findings())])  # in place; the run has heard its warnings
    future = slice(None)
    tables = [by_step(ahead, future, past + 1, "variable", model.variables, levels)]
    if ahead.predicted:
        names = [f"{name} (observed)" if name in model.variables else name for name in data.columns]
        tables.append(by_step(ahead.predicted, future, past + 1, "variable", names, levels))
    joined = {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}
    order = np.argsort(joined["step"], kind="stable")
    return {key: column[order] for key, column in joined.items()}


def _add_outlook(
    estimate: Estimate, outlook: Outlook, data: Dataset, past: int, labels: list[str], context: Context
) -> None:
    columns = units_of(data).columns
    low, median, high = outlook.quantiles.reshape(-1, len(LEVELS)).T
    steps = {"step": np.repeat(past + 1 + np.arange(len(labels)), len(columns))}
    estimate.tables["outlook"] = {
        **steps,
        **label_column(steps, labels),
        "column": columns * len(labels),
        "median": median,
        "mean": outlook.mean.ravel(),
        "q05": low,
        "q95": high,
    }
    estimate.notes = estimate.notes + outlook.notes
    estimate.warnings.add(*outlook.warnings)
    if "rough_forecast" not in estimate.warnings:  # which would say the same
        estimate.warnings.add(roughness_warning("outlook", About.FORECAST, outlook.error, context.tolerance))
