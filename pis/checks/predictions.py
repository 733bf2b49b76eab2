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
from pis.samplers.base import Context, M, Sampler
from pis.samplers.learning.averaging import mix_estimates
from pis.samplers.predictive import from_draws, joined

_LEAST_DRAWS = 100
_USUAL_DRAWS = 1000
_MOST_DRAWS = 20_000
_DRAWS_IN_A_TAIL = 50  # beyond the outermost quantile
_MOST_DRAWN_CELLS = 1e8  # over all steps: about a second's work
_MOST_CONTINUED_CELLS = 3_000_000  # these and the next are held in memory at once
_MOST_REPLICATED_CELLS = 5_000_000
_MOST_REPLICATES = 400  # of a whole table

_MODELS = 5  # of a learner's, where its filter has particles
_FORECAST_MODELS = 32
_LEAST_DRAWS_A_MODEL = 300

_IMITATIONS = 3
_IMITATED_ROWS = 2000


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
    smallest_tail = min([0.5, *levels, *(1 - levels)])
    wanted = max(_USUAL_DRAWS, _DRAWS_IN_A_TAIL / smallest_tail)
    affordable = min(_MOST_DRAWS, _MOST_DRAWN_CELLS / data.values.size)
    return int(max(_LEAST_DRAWS, min(wanted, affordable)))


def _held_draw_count(data: Dataset, levels: Array, most_cells: int, cells_a_draw: int) -> int:
    return min(_draw_count(data, levels), max(_LEAST_DRAWS, most_cells // cells_a_draw))


def typical_model(model: M, estimate: Estimate) -> M:
    """Under a middling draw of the parameters, if they were learnt."""
    if not estimate.learnt:
        return model
    _, models = estimate.learnt
    return cast(M, models[len(models) // 2])


def _evenly_chosen(models: list[Model], most: int) -> list[Model]:
    if len(models) <= most:
        return models
    return [models[int((k + 0.5) * len(models) / most)] for k in range(most)]


def filter_again(
    sampler: Sampler[Any], model: Model, estimate: Estimate, data: Dataset, context: Context, forecasts: bool
) -> Estimate:
    """With predictions, and averaged over the parameters if they were learnt."""
    sampler, models = estimate.learnt or (sampler, [model])
    if sampler.uses_particles:
        models = _evenly_chosen(models, _FORECAST_MODELS if forecasts else _MODELS)
    draws = _draw_count(data, context.levels)
    if len(models) > 1:
        draws = max(_LEAST_DRAWS_A_MODEL, draws // 3)
    predicting = replace(context.bare(), levels=context.levels, predictive_draws=draws)
    estimates = [sampler.run(drawn.given(data), data, predicting) for drawn in models]
    if len(estimates) == 1:
        return estimates[0]
    return mix_estimates(estimates, context.levels, periods_of(model))


def _resampled(estimate: Estimate, rng: Rng, count: int) -> Array:
    """Equally weighted draws (count, variables) from the posterior, or else copies of a point estimate."""
    table = estimate.tables.get("draws") or {}
    x = estimate.mean
    if table:
        x = np.column_stack([values for name, values in table.items() if name != "weight"])
    return x[draw_ancestors(table.get("weight", np.ones(len(x))), rng, count)]


def _summarised(drawn: Array, observed: Array, levels: Array) -> Estimate:
    """From tables (draws, rows, columns)."""
    return from_draws(np.ascontiguousarray(drawn.transpose(1, 2, 0)), observed, levels, None)


def continue_static(
    model: Continuing, estimate: Estimate, data: Dataset, steps: int, context: Context
) -> Estimate:
    rng = context.summary_rng
    count = _held_draw_count(data, context.levels, _MOST_CONTINUED_CELLS, data.values.size + steps)
    drawn = model.continued(_resampled(estimate, rng, count), steps, rng)
    return _summarised(drawn, np.full(drawn.shape[1:], np.nan), context.levels)


def predict_static(model: Model, estimate: Estimate, data: Dataset, context: Context) -> Estimate | None:
    """Independent rows are predicted from the prior; a whole table is drawn again from the posterior."""
    rng = context.summary_rng
    count = _held_draw_count(data, context.levels, _MOST_REPLICATED_CELLS, data.values.size)
    if model.row_by_row and offers(model, Static) and offers(model, Observing):
        fitted = typical_model(model, estimate)
        draws = fitted.sample_observation(fitted.sample_prior(count, rng), 1, rng).T
        by_row = [from_draws(draws[None].copy(), row[None], context.levels, None) for row in data.values]
        return joined(by_row)
    if not offers(model, Replicating) or estimate.learnt or not data.values.size:
        return None
    drawn = model.replicates(data, _resampled(estimate, rng, min(count, _MOST_REPLICATES)), rng)
    if drawn is None:
        return None
    return _summarised(drawn, data.values, context.levels)


def _simulated_series(model: StateSpace, estimate: Estimate, rows: int, width: int, rng: Rng) -> Array:
    """(rows, imitations, columns). A Gaussian start, which may be all but unknown, is an early filtered state."""
    if offers(model, Imitating):
        return np.stack([model.imitate(rows, rng) for _ in range(_IMITATIONS)], axis=1)
    x = model.sample_initial(_IMITATIONS, rng)
    if offers(model, GaussianStart):
        rows_to_settle = min(len(model.variables), rows)
        x[:] = estimate.mean[rows_to_settle - 1]
    series = np.empty((rows, _IMITATIONS, width))
    for t in range(1, rows + 1):
        x = model.sample_transition(x, t, rng)
        series[t - 1] = cast(Observing, model).sample_observation(x, t, rng)
    return series


def imitations(model: StateSpace, estimate: Estimate, data: Dataset, rng: Rng) -> Table:
    """Series from the fitted model, to be seen beside the data."""
    rows = min(len(data.values), _IMITATED_ROWS)
    series = _simulated_series(model, estimate, rows, data.values.shape[1], rng)
    steps, numbers, columns = np.indices(series.shape).reshape(3, -1)
    return {
        "step": steps + 1,
        "simulation": numbers + 1,
        "column": np.array(data.columns)[columns],
        "value": series.ravel(),
    }
