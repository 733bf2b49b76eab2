"""A series' forecast, over its states and any learnt parameters, with a measured Monte Carlo error.

A particle filter's forecast summarises paths, which are drawn onwards from its last particles. A filter that keeps
Gaussians runs on through the empty rows instead, and its exact laws are mixed.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pis.checks.predictions import PREDICTING_PASSES, draw_count
from pis.checks.reruns import Reruns
from pis.contract.asking import observed_periods, offers, periods_of
from pis.contract.protocols import Expecting, Observing, Reacting, StateSpace
from pis.core.errors import NumericalError
from pis.core.findings import Findings
from pis.core.summaries import describe_once, near
from pis.core.types import Array, Estimate
from pis.samplers.base import Context
from pis.samplers.diagnostics import NOISELESS
from pis.samplers.effort import Attempt, Costs, Effort, costs_of, refined, room_beyond
from pis.samplers.filters.particle_filter import PlainFilter, plain_bootstrap
from pis.samplers.learning.averaging import findings_of_most, mix_estimates
from pis.samplers.monte_carlo_error import at_worst, cell_errors, mixture_errors

_RUNS_AT_A_POINT = 8  # enough to measure their error
_SHARE_OF_THE_PARTICLES = 4  # each of those gets one in so many of the run's own
_LEAST_PARTICLES = 250
_PATHS_OF_AN_ENSEMBLE = 4000
_FIRST_DRAWS = 32
_DRAWS_IN_A_TAIL = 2  # beyond the outermost quantile: with fewer, the error cannot be seen
_MOST_FIRST_DRAWS = 256
_MOST_PATHS_CELLS = 3e7  # that are held at one step


class PathStep(NamedTuple):
    """Equally weighted draws as (runs, paths, names). The same place at every step makes one joint path."""

    states: Array
    observations: Array | None


class Paths:
    """Joint draws of the future, over the states and the parameters. They are made step by step, and none is kept."""

    def __init__(self, reruns: Reruns, past: int, effort: Effort, count: int) -> None:
        """So many paths for each run, after the first `past` rows of the data."""
        observed = replace(reruns.data)
        observed.keep(np.arange(past))

        sampler = reruns.sampler
        if not sampler.draws_last_states:
            sampler = plain_bootstrap()
            effort = Effort(
                max(effort.runs, _RUNS_AT_A_POINT),
                max(effort.particles, _LEAST_PARTICLES),
                effort.keeps_alive,
            )

        def start(model: StateSpace, context: Context) -> tuple[StateSpace, Array, Findings]:
            return model, *sampler.last_states(model, observed, context, count)

        self.models, self.starts, findings = zip(*reruns.each(effort, start), strict=True)
        self.draw_weights = reruns.draw_weights
        self.warnings = findings_of_most(list(findings))
        self.steps = range(past + 1, len(reruns.data.values) + 1)
        self.rng = reruns.context.summary_rng

    def at_least(self, count: float) -> "Paths":
        """So many paths in all, with several from each start if need be."""
        repeats = int(np.ceil(count / sum(map(len, self.starts))))
        more = copy(self)
        more.starts = tuple(np.tile(start, (repeats, 1)) for start in self.starts)
        return more

    def __iter__(self) -> Iterator[PathStep]:
        states = [start.copy(order="K") for start in self.starts]  # a user's step may work in place
        observations: list[Array] = []
        for t in self.steps:
            before = observations
            observations = []
            for run, model in enumerate(self.models):
                if before and offers(model, Reacting):
                    states[run] = model.sample_transition_after(states[run], before[run], t, self.rng)
                else:
                    states[run] = model.sample_transition(states[run], t, self.rng)
                if offers(model, Observing):
                    observations.append(model.sample_observation(states[run], t, self.rng))
            yield PathStep(np.array(states), np.array(observations, float) if observations else None)


@dataclass(frozen=True)
class PathsAttempt(Attempt):
    paths: Paths


def forecast_series(reruns: Reruns, past: int) -> Attempt:
    """Its estimate has the rows after the first `past`, and the observed columns in `predicted`."""
    if reruns.sampler.is_approximate:  # more work would not cure its error, nor would more runs measure that
        return _from_paths(reruns, past, Effort(1, _PATHS_OF_AN_ENSEMBLE))
    context = reruns.context
    model = reruns.model
    rows, columns = reruns.data.values.shape
    width = len(model.variables) + columns
    summaries = (rows - past) * width * (2 + len(context.levels))
    has_particles = reruns.sampler.uses_particles
    # A model that takes expectations of its own reports them, and only a filter's run collects those.
    if isinstance(reruns.sampler, PlainFilter) and not offers(model, Expecting):
        attempt = partial(_from_paths, reruns, past)
        costs = costs_of(model, past, summaries, has_particles).with_paths(rows - past, width)
    else:
        attempt = partial(_from_laws, reruns, past)
        costs = costs_of(model, rows, summaries, has_particles, PREDICTING_PASSES)
    return refined(
        attempt, _first_effort(reruns, costs), costs, context.tolerance, adds_runs=reruns.parameters_vary
    )


def _first_effort(reruns: Reruns, costs: Costs) -> Effort:
    context = reruns.context
    if not reruns.parameters_vary:
        return reruns.effort(
            _RUNS_AT_A_POINT, max(_LEAST_PARTICLES, context.particles // _SHARE_OF_THE_PARTICLES)
        )
    smallest_tail = min([0.5, *context.levels, *(1 - context.levels)])
    affordable = room_beyond(reruns.effort(1, _LEAST_PARTICLES), costs, context.tolerance)
    draws = max(_FIRST_DRAWS, int(min(_DRAWS_IN_A_TAIL / smallest_tail, _MOST_FIRST_DRAWS, affordable)))
    # The runs share the particles that the user asked for, as if they were those at a point.
    asked = context.particles * _RUNS_AT_A_POINT // _SHARE_OF_THE_PARTICLES
    return reruns.effort(draws, max(_LEAST_PARTICLES, asked // draws))


def _lasting(warnings: Findings) -> Findings:
    """Other trouble along the way is forgotten by the last row, or else shows in the measured error."""
    return Findings(finding for finding in warnings if finding.kind == NOISELESS)


def _from_paths(reruns: Reruns, past: int, effort: Effort) -> Attempt:
    model = reruns.model
    size = len(model.variables)
    affordable = int(_MOST_PATHS_CELLS / (effort.runs * (size + reruns.data.values.shape[1])))
    paths = Paths(reruns, past, effort, max(1, min(effort.particles, affordable)))
    states = []
    observations = []
    for t, step in enumerate(paths, past + 1):
        if not np.isfinite(np.square(step.states).sum()):
            raise NumericalError(
                f"Step {t}: the forecast overflowed, or the model's sample_transition returned NaN. "
                "Check the model's parameters, or forecast fewer steps."
            )
        states.append(_summarised(step.states[..., :size], periods_of(model), reruns))
        if step.observations is not None:
            observations.append(_summarised(step.observations, observed_periods(model), reruns))
    estimate, errors = _step_after_step(states)
    if observations:
        estimate.predicted, their_errors = _step_after_step(observations)
        errors = np.concatenate([errors, their_errors], axis=2)
    estimate.warnings = _lasting(paths.warnings)
    return PathsAttempt(effort, estimate, at_worst(errors), paths)


def _summarised(draws: Array, periods: Array | None, reruns: Reruns) -> tuple[Estimate, Array]:
    """One step's estimate and its cells' errors, from draws (runs, paths, names)."""
    levels = reruns.context.levels
    pooled = draws.reshape(-1, draws.shape[2])
    mean, variance, quantiles = describe_once(pooled, np.ones(len(pooled)), levels, periods)
    estimate = Estimate(mean[None], np.sqrt(variance)[None], quantiles[None])
    if reruns.sampler.is_approximate:
        return estimate, np.zeros((2, *estimate.mean.shape, 1))
    by_name = np.ascontiguousarray(near(draws, mean, periods).transpose(0, 2, 1))[:, None]

    def shares_below(values: Array) -> Array:
        return np.count_nonzero(by_name[..., None, :] <= values[..., None], axis=-1) / draws.shape[1]

    return estimate, cell_errors(by_name.mean(axis=-1), shares_below, estimate, levels, reruns.draw_weights)


def _step_after_step(steps: list[tuple[Estimate, Array]]) -> tuple[Estimate, Array]:
    estimates, errors = zip(*steps, strict=True)
    joined = Estimate(
        np.concatenate([estimate.mean for estimate in estimates]),
        np.concatenate([estimate.sd for estimate in estimates]),
        np.concatenate([estimate.quantiles for estimate in estimates]),
    )
    return joined, np.concatenate(errors, axis=1)


def _from_laws(reruns: Reruns, past: int, effort: Effort) -> Attempt:
    data = reruns.data
    levels = reruns.context.levels
    periods = periods_of(reruns.model)

    def run(model: StateSpace, context: Context) -> Estimate:
        predicting = replace(context, predictive_draws=draw_count(data, context, effort.runs))
        return _rows_after(reruns.sampler.run(model, data, predicting), past)

    estimates = reruns.each(effort, run)
    mixed = mix_estimates(estimates, levels, periods)
    errors = mixture_errors(estimates, mixed, levels, periods, reruns.draw_weights)
    if mixed.predicted:
        predicted = [estimate.predicted for estimate in estimates if estimate.predicted]
        their_errors = mixture_errors(predicted, mixed.predicted, levels, None, reruns.draw_weights)
        errors = np.concatenate([errors, their_errors], axis=2)
    return Attempt(effort, mixed, at_worst(errors))


def _rows_after(estimate: Estimate, past: int) -> Estimate:
    """Copies, so that the rows before can be freed."""
    by_row = {
        name: values
        for name, values in estimate.extra.items()
        if np.shape(values)[:1] == (len(estimate.mean),)
    }
    return Estimate(
        estimate.mean[past:].copy(),
        estimate.sd[past:].copy(),
        None if estimate.quantiles is None else estimate.quantiles[past:].copy(),
        predicted=estimate.predicted and _rows_after(estimate.predicted, past),
        warnings=_lasting(estimate.warnings),
        extra={name: values[past:].copy() for name, values in by_row.items()},
    )
