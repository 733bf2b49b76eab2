"""A series' log-likelihood as it grows row by row, at the parameters that were given or learnt, for a ranking."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pis.checks.backtest.filters import follow, followable
from pis.checks.backtest.held_out import first_rows
from pis.contract.model import Model
from pis.core.types import Array, Dataset
from pis.samplers.base import Context, Sampler, or_impossible
from pis.samplers.learning.learnt import Learnt
from pis.samplers.twisted.linear.sampler import LinearTwisted, linear_twisted

_RUNS = 4  # of a particle filter, whose mean evidence is taken
_LEAST_PARTICLES = 2000
# A twisted filter has no terms, so it runs anew on each beginning of the series:
_SINGLE_ROWS = 32  # on every one at first, where vague starts end,
_STRETCHES = 32  # and then on so many more.
_TWISTED_PARTICLES = 200


class Totals(NamedTuple):
    rows: Array  # numbers of first rows, in order
    log_likelihoods: Array  # of each such beginning, in the model's units
    error: float  # Monte Carlo, of the last


def running_totals(
    sampler: Sampler[Any], model: Model, learnt: Learnt | None, data: Dataset, context: Context
) -> Totals:
    context = replace(context.bare(), particles=max(context.particles, _LEAST_PARTICLES))
    if learnt:
        context = replace(context, keeps_alive=learnt.keeps_alive)
        sampler, model = _at_the_centre(learnt, data, context)
    sampler = followable(sampler, model, data, context)  # type: ignore[arg-type]
    if isinstance(sampler, LinearTwisted):
        return _of_beginnings(model, data, replace(context, particles=_TWISTED_PARTICLES))
    count = _RUNS if sampler.uses_particles else 1
    runs = np.cumsum(
        [follow(sampler, model, data, 0, context, None).log_increments for _ in range(count)], axis=1
    )
    error = runs[:, -1].std(ddof=1) / math.sqrt(count) if count > 1 else 0.0
    pooled = np.logaddexp.reduce(runs, axis=0) - math.log(count)
    return Totals(np.arange(len(pooled)) + 1, pooled, float(error))


def _at_the_centre(learnt: Learnt, data: Dataset, context: Context) -> tuple[Sampler[Any], Model]:
    """The medians fit better than any draw, unless the posterior is curved."""
    medians = np.quantile(learnt.points, 0.5, axis=1, weights=learnt.weights, method="inverted_cdf")
    sampler, models = learnt.models_at(np.column_stack([learnt.middling(), medians]))
    return sampler, max(models, key=lambda model: or_impossible(sampler.log_evidence, model, data, context))


def _of_beginnings(model: Any, data: Dataset, context: Context) -> Totals:
    """They end at rows of the file, so that all models of it share them. One that has no twist is left out."""
    file_rows = np.arange(len(data.values)) if data.inserted is None else np.flatnonzero(~data.inserted)
    spaced = np.linspace(0, len(file_rows) - 1, _STRETCHES + 1).astype(int)
    rows = np.union1d(file_rows[:_SINGLE_ROWS], file_rows[spaced]) + 1
    totals = np.array([_twisted_evidences(model, first_rows(data, count), context) for count in rows])
    is_known = np.isfinite(totals).all(axis=1)
    pooled = np.logaddexp.reduce(totals[is_known], axis=1) - math.log(_RUNS)
    return Totals(rows[is_known], pooled, float(totals[-1].std(ddof=1)) / math.sqrt(_RUNS))


def _twisted_evidences(model: Any, data: Dataset, context: Context) -> list[float]:
    sampler = linear_twisted(model, data)
    if sampler is None:
        return [math.nan] * _RUNS
    return [or_impossible(sampler.log_evidence, model, data, context) for _ in range(_RUNS)]
