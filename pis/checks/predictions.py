"""Predictions of the data, from a second pass of the run's own filter."""

from dataclasses import replace
from typing import cast

import numpy as np

from pis.checks.reruns import Reruns
from pis.contract.asking import offers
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
from pis.data.future import future_rows, rows_before_forecast
from pis.data.times import usual_gap
from pis.samplers.base import Context, M
from pis.samplers.effort import Attempt, Effort, costs_of, refined
from pis.samplers.learning.averaging import mix_estimates
from pis.samplers.monte_carlo_error import Error, draws_for, mixture_errors, over_a_series
from pis.samplers.predictive import from_draws, joined

_LEAST_DRAWS = 100
_USUAL_DRAWS = 1000
_MOST_DRAWS_UNASKED = 20_000  # unless the run has more particles
_MOST_DRAWN_CELLS = 1e8  # over all steps: about a second's work
_MOST_CONTINUED_CELLS = 3_000_000  # these and the next are held in memory at once
_MOST_REPLICATED_CELLS = 5_000_000
_MOST_REPLICATES = 400  # of a whole table

# At draws of a learner's parameters.
_FIRST_PARTICLE_RUNS = 8
_FIRST_EXACT_RUNS = 48
_MOST_SHARING = 5  # runs that divide the draws; with fewer draws, a run's far quantiles are biased
PREDICTING_PASSES = 8  # drawing and sorting the predictions costs about so many filters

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
        last = rows_before_forecast(data)
        future = future_rows(data)
        if steps > len(future):
            raise PisError(
                f"forecast={steps} needs the future inputs. Add {steps - len(future)} more row(s) to the "
                "file that have inputs and no observation."
            )
        longer.keep(np.arange(future[steps - 1] + 1))
        return longer, last
    longer.values = np.vstack([data.values, np.full((steps, data.values.shape[1]), np.nan)])
    if data.times is not None:
        longer.times = np.append(data.times, data.times[-1] + usual_gap(data.times) * np.arange(1, steps + 1))
    if data.errors is not None:
        longer.errors = np.vstack([data.errors, np.tile(np.median(data.errors, axis=0), (steps, 1))])
    return longer, len(data.values)


def draw_count(data: Dataset, context: Context, runs: int = 1) -> int:
    """For each prediction of one of so many runs: enough for the tolerance, and one for each particle."""
    for_tolerance = draws_for(context.levels, context.tolerance) / runs
    wanted = max(_USUAL_DRAWS / runs, min(for_tolerance, _MOST_DRAWS_UNASKED), context.particles)
    return int(max(_LEAST_DRAWS, min(wanted, _MOST_DRAWN_CELLS / data.values.size)))


def _held_draw_count(data: Dataset, context: Context, most_cells: int, cells_a_draw: int) -> int:
    return min(draw_count(data, context), _MOST_DRAWS_UNASKED, max(_LEAST_DRAWS, most_cells // cells_a_draw))


def typical_model(model: M, estimate: Estimate) -> M:
    """Under a middling draw of the parameters, if they were learnt."""
    if not estimate.learnt:
        return model
    _, models = estimate.learnt.models_at(estimate.learnt.middling())
    return cast(M, models[0]) if models else model


def predict_series(reruns: Reruns) -> tuple[Estimate | None, Error]:
    """Each row's prediction from those before, and the error that averaging over the parameters leaves in it."""
    context = reruns.context
    attempt = _Predictions(reruns).mixture
    if not reruns.parameters_vary:
        return attempt(reruns.effort(1, context.particles)).estimate.predicted, Error()
    has_particles = reruns.sampler.uses_particles
    first = reruns.effort(_FIRST_PARTICLE_RUNS if has_particles else _FIRST_EXACT_RUNS, context.particles)
    summaries = reruns.data.values.size * (2 + len(context.levels))
    costs = costs_of(reruns.model, len(reruns.data.values), summaries, has_particles, PREDICTING_PASSES)
    final = refined(attempt, first, costs, context.tolerance, adds_runs=True)
    return final.estimate.predicted, final.error


class _Predictions:
    """The filter's runs at draws of the parameters. A later attempt only adds to them."""

    def __init__(self, reruns: Reruns) -> None:
        self.reruns = reruns
        self.tried = 0
        self.runs: list[Estimate] = []
        self.draw_weights: list[float] = []

    def _add_runs(self, effort: Effort) -> None:
        reruns = self.reruns
        draws = draw_count(reruns.data, reruns.context, min(effort.runs, _MOST_SHARING))

        def run(model: Model, context: Context) -> Estimate | None:
            return reruns.sampler.run(model, reruns.data, replace(context, predictive_draws=draws)).predicted

        added = reruns.each(replace(effort, runs=effort.runs - self.tried), run)
        self.tried = effort.runs
        # The error is measured between neighbours, so the earlier runs are turned to end where the new ones begin.
        self.runs.reverse()
        self.draw_weights.reverse()
        for estimate, draw_weight in zip(added, reruns.draw_weights, strict=True):
            if estimate:
                self.runs.append(estimate)
                self.draw_weights.append(draw_weight)

    def mixture(self, effort: Effort) -> Attempt:
        """Its estimate holds the predictions alone. The states' own warnings tell of any trouble in the filter."""
        self._add_runs(effort)
        holder = Estimate(np.empty((0, 0)), np.empty((0, 0)))
        if len(self.runs) < 2:
            holder.predicted = next(iter(self.runs), None)
            return Attempt(effort, holder, Error())
        levels = self.reruns.context.levels
        holder.predicted = mix_estimates(self.runs, levels, np.zeros(1))
        errors = mixture_errors(self.runs, holder.predicted, levels, None, np.array(self.draw_weights))
        return Attempt(effort, holder, over_a_series(errors))


def _resampled(estimate: Estimate, rng: Rng, count: int) -> Array:
    """Equally weighted draws (count, variables) from the posterior, or else copies of a point estimate."""
    table = estimate.tables.get("draws") or {}
    x = estimate.mean
    if table:
        x = np.column_stack([values for name, values in table.items() if name != "weight"])
    return x[draw_ancestors(table.get("weight", np.ones(len(x))), rng, count)]


def summarised(drawn: Array, observed: Array, levels: Array) -> Estimate:
    """From tables (draws, rows, columns)."""
    return from_draws(drawn.transpose(1, 2, 0).copy(), observed, levels, None)


def continue_static(
    model: Continuing, estimate: Estimate, data: Dataset, steps: int, context: Context
) -> Array:
    """Joint draws (draws, steps, columns)."""
    rng = context.summary_rng
    count = _held_draw_count(data, context, _MOST_CONTINUED_CELLS, data.values.size + steps)
    return model.continued(_resampled(estimate, rng, count), steps, rng)


def predict_static(model: Model, estimate: Estimate, data: Dataset, context: Context) -> Estimate | None:
    """Independent rows are predicted from the prior; a whole table is drawn again from the posterior."""
    rng = context.summary_rng
    count = _held_draw_count(data, context, _MOST_REPLICATED_CELLS, data.values.size)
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
    return summarised(drawn, data.values, context.levels)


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
