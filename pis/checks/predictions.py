"""Predictions of the data and beyond them, from a second pass of the run's own filter."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from pis.contract.asking import offers, periods_of
from pis.contract.model import Model
from pis.contract.protocols import (
    Continuing,
    GaussianStart,
    Imitating,
    Observing,
    Replicating,
    StateSpace,
    Static,
)
from pis.core.errors import PisError
from pis.core.resampling import draw_ancestors
from pis.core.types import Array, Dataset, Estimate, Rng, Table
from pis.data.times import usual_gap
from pis.samplers.base import Context, Sampler
from pis.samplers.learning.averaging import mix_estimates
from pis.samplers.predictive import from_draws, joined

_DRAWS, _MOST_DRAWS = 1000, 20_000
_MODELS, _FORECAST_MODELS = 5, 32  # of a learner's, where its filter has particles
_IMITATIONS, _IMITATED_ROWS = 3, 2000


def with_future(data: Dataset, steps: int) -> tuple[Dataset, int]:
    """The data with that many empty rows after them, and the number of rows before those.

    Inputs must be known, so there the file's own last rows without observations are the future.
    """
    if not steps:
        return data, len(data.values)
    longer = replace(data, truth=None, labels=None)
    if data.inputs is not None:
        last = int(np.flatnonzero(~np.isnan(data.values).all(axis=1))[-1]) + 1
        if last + steps > len(data.values):
            raise PisError(
                f"forecast={steps} needs the future inputs. Add {last + steps - len(data.values)} more row(s) to the "
                "file that have inputs and no observation."
            )
        longer.keep(np.arange(last + steps))
        return longer, last
    longer.values = np.vstack([data.values, np.full((steps, data.values.shape[1]), np.nan)])
    if data.times is not None:
        longer.times = np.append(data.times, data.times[-1] + usual_gap(data.times) * np.arange(1, steps + 1))
    if data.errors is not None:
        longer.errors = np.vstack([data.errors, np.tile(np.median(data.errors, axis=0), (steps, 1))])
    return longer, len(data.values)


def _draw_count(data: Dataset, levels: Array) -> int:
    """Enough for about 50 beyond the outermost quantile."""
    wanted = max(_DRAWS, 50 / min([0.5, *levels, *(1 - levels)]))
    return int(max(100, min(wanted, _MOST_DRAWS, 1e8 / data.values.size)))


def filter_again(
    sampler: Sampler[Any], model: Model, estimate: Estimate, data: Dataset, context: Context, forecasts: bool
) -> Estimate:
    """With predictions, and averaged over the parameters if they were learnt."""
    sampler, models = estimate.learnt or (sampler, [model])
    most = len(models) if not sampler.uses_particles else _FORECAST_MODELS if forecasts else _MODELS
    models = (
        [models[int((k + 0.5) * len(models) / most)] for k in range(most)] if len(models) > most else models
    )
    draws = _draw_count(data, context.levels)
    own = replace(
        context.bare(),
        levels=context.levels,
        predictive_draws=draws if len(models) == 1 else max(300, draws // 3),
    )
    parts = [sampler.run(each.given(data), data, own) for each in models]
    return parts[0] if len(parts) == 1 else mix_estimates(parts, context.levels, periods_of(model))


def _resampled(estimate: Estimate, rng: Rng, count: int) -> Array:
    table = estimate.tables.get("draws") or {}
    x = (
        np.column_stack([values for name, values in table.items() if name != "weight"])
        if table
        else estimate.mean
    )
    return x[draw_ancestors(table.get("weight", np.ones(len(x))), rng, count)]


def continue_static(
    model: Continuing, estimate: Estimate, data: Dataset, steps: int, context: Context
) -> Estimate:
    count = min(_draw_count(data, context.levels), max(100, 3_000_000 // (data.values.size + steps)))
    drawn = model.continued(_resampled(estimate, context.summary_rng, count), steps, context.summary_rng)
    return from_draws(
        np.ascontiguousarray(drawn.transpose(1, 2, 0)), np.full(drawn.shape[1:], np.nan), context.levels, None
    )


def predict_static(model: Model, estimate: Estimate, data: Dataset, context: Context) -> Estimate | None:
    """Independent rows are predicted from the prior; a whole table is drawn again from the posterior."""
    rng, count = (
        context.summary_rng,
        min(_draw_count(data, context.levels), max(100, 5_000_000 // data.values.size)),
    )
    if model.row_by_row and offers(model, Static) and offers(model, Observing):
        fitted = estimate.learnt[1][len(estimate.learnt[1]) // 2] if estimate.learnt else model
        draws = fitted.sample_observation(fitted.sample_prior(count, rng), 1, rng).T
        return joined(
            [from_draws(draws[None].copy(), row[None], context.levels, None) for row in data.values]
        )
    if not offers(model, Replicating) or estimate.learnt or not data.values.size:
        return None
    drawn = model.replicates(data, _resampled(estimate, rng, min(count, 400)), rng)
    return (
        None
        if drawn is None
        else from_draws(np.ascontiguousarray(drawn.transpose(1, 2, 0)), data.values, context.levels, None)
    )


def imitations(model: StateSpace, estimate: Estimate, data: Dataset, rng: Rng) -> Table:
    """Series from the fitted model. A Gaussian start, which may be all but unknown, is the first filtered state."""
    rows = min(len(data.values), _IMITATED_ROWS)
    if offers(model, Imitating):
        series = np.stack([model.imitate(rows, rng) for _ in range(_IMITATIONS)], axis=1)
    else:
        x, series = (
            model.sample_initial(_IMITATIONS, rng),
            np.empty((rows, _IMITATIONS, data.values.shape[1])),
        )
        start = estimate.mean[min(len(model.variables), rows) - 1]
        x[:] = start if offers(model, GaussianStart) else x
        for t in range(1, rows + 1):
            x = model.sample_transition(x, t, rng)
            series[t - 1] = cast(Observing, model).sample_observation(x, t, rng)
    steps, numbers, columns = np.indices(series.shape).reshape(3, -1)
    return {
        "step": steps + 1,
        "simulation": numbers + 1,
        "column": np.array(data.columns)[columns],
        "value": series.ravel(),
    }
