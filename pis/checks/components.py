"""A series' components given all its rows. The Kalman and twisted smoothers are cheap enough to run unasked."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pis.checks.reruns import Reruns
from pis.contract.asking import periods_of
from pis.core.findings import Findings
from pis.core.summaries import normal_quantiles
from pis.core.types import Estimate
from pis.reference.kalman import kalman_filter
from pis.samplers.base import Context
from pis.samplers.effort import Attempt, Effort, costs_of, refined
from pis.samplers.filters.gaussian import Kalman
from pis.samplers.learning.averaging import mix_estimates
from pis.samplers.monte_carlo_error import Error, mixture_errors, over_a_series
from pis.samplers.twisted.base import TwistedFilter
from pis.samplers.twisted.sampler import Twisted

_FIRST_DRAWS = 24  # of a learner's parameters
_RUNS_AT_A_POINT = 8  # enough to measure their error
_FIRST_PARTICLES = 250
_MOST_HELD = 3e7  # numbers: a smoother keeps matrices or particles for every row
_KALMAN_PASSES = 3  # a smoother costs about so many filters
_TWISTED_PASSES = 8
_BACKWARD_MOVES = 1  # twisted paths seldom merge

Smoothing = Callable[[Any, Context], Estimate | None]


def _by_kalman(reruns: Reruns, model: Any, context: Context) -> Estimate | None:
    smoothed = kalman_filter(model, reruns.data.values, smooth=True).smoothed
    return smoothed and replace(
        smoothed, quantiles=normal_quantiles(smoothed.mean, smoothed.sd, context.levels)
    )


def _by_twist(sampler: TwistedFilter, reruns: Reruns, model: Any, context: Context) -> Estimate | None:
    """None where its paths have merged, or its weights collapsed."""
    estimate = sampler.smooth(model, reruns.data, context, _BACKWARD_MOVES)
    if estimate is None or any(finding.is_grave for finding in estimate.warnings):
        return None
    return estimate.smoothed


def _twisted_filter(reruns: Reruns, typical: Any) -> TwistedFilter | None:
    """None if the user chose another filter, or no twist suits the model."""
    if reruns.learnt is None and not isinstance(reruns.sampler, Twisted):
        return None
    if isinstance(reruns.sampler, TwistedFilter) and not isinstance(reruns.sampler, Twisted):
        return reruns.sampler
    if Twisted().objection(typical):
        return None
    prepared = Twisted().prepared(typical, reruns.data, reruns.context)
    return prepared if isinstance(prepared, TwistedFilter) else None


def smoothed_components(reruns: Reruns, typical: Any) -> Attempt | None:
    """None if neither smoother serves, or the series is too large. `typical` is the model at a middling draw."""
    rows = len(reruns.data.values)
    size = len(reruns.model.variables)
    summaries = rows * size * (2 + len(reruns.context.levels))
    smoothing: Smoothing
    if isinstance(reruns.sampler, Kalman) and rows * size**2 <= _MOST_HELD:
        smoothing = partial(_by_kalman, reruns)
        first = reruns.effort(_FIRST_DRAWS, particles=0)
        costs = costs_of(reruns.model, _KALMAN_PASSES * rows, summaries, has_particles=False)
    elif rows * size * _FIRST_PARTICLES <= _MOST_HELD and (twisted := _twisted_filter(reruns, typical)):
        smoothing = partial(_by_twist, twisted, reruns)
        first = Effort(_FIRST_DRAWS if reruns.parameters_vary else _RUNS_AT_A_POINT, _FIRST_PARTICLES)
        costs = costs_of(reruns.model, rows, summaries, has_particles=True, passes=_TWISTED_PASSES)
        costs = replace(costs, most_particles=_MOST_HELD / (rows * size))
    else:
        return None
    attempt = partial(_mixed, reruns, smoothing)
    final = refined(attempt, first, costs, reruns.context.tolerance, adds_runs=reruns.parameters_vary)
    return final if final.estimate.mean.size else None


def _mixed(reruns: Reruns, smoothing: Smoothing, effort: Effort) -> Attempt:
    """Its estimate is empty if any run failed, since the rest would be a biased choice."""
    levels = reruns.context.levels
    periods = periods_of(reruns.model)
    runs = reruns.each(effort, smoothing)
    estimates = [estimate for estimate in runs if estimate]
    if len(estimates) < len(runs):
        return Attempt(effort, Estimate(np.empty((0, 0)), np.empty((0, 0))), Error())
    mixed = replace(mix_estimates(estimates, levels, periods), warnings=Findings())
    errors = mixture_errors(estimates, mixed, levels, periods, reruns.draw_weights)
    return Attempt(effort, mixed, over_a_series(errors))
