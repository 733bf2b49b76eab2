"""The states under learnt parameters: at one point, or averaged over a posterior's draws.

Draws and particles are added until the states' Monte Carlo error is within the tolerance. Either estimate carries what
predictions and forecasts are then made from, in `Estimate.learnt`.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pis.contract.asking import periods_of
from pis.core.errors import ZeroWeightError
from pis.core.findings import About, Findings
from pis.core.types import Array, Estimate
from pis.samplers.base import Context
from pis.samplers.diagnostics import NOISELESS, collapsed_steps, listed
from pis.samplers.effort import Attempt, Costs, Effort, add_accuracy, costs_of, more_work_advice, refined
from pis.samplers.learning.averaging import mix_estimates
from pis.samplers.learning.learnt import Learnt
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.likelihood.whole import no_states
from pis.samplers.monte_carlo_error import Error, mixture_errors, over_a_series

_FIRST_DRAWS = 48
_FIRST_SMOOTHED_DRAWS = 12
_SMOOTHER_PASSES = 8  # a particle smoother costs about so many filters
_TRIALS_AT_A_POINT = 4
# A likelihood can do with fewer particles than the states' quantiles need. Over draws, their errors average out.
_LEAST_PARTICLES_AT_A_POINT = 1000
_LEAST_PARTICLES_AT_A_DRAW = 250
# Runs share the bias of a low ESS, so their spread hides it. At 7, a 95% quantile after a crash was 0.7 sds too low.
_COLLAPSE_MARGIN = 3.0

_OF_THE_PARTICLES = (
    "collapse",
    "heavy_tail",
    NOISELESS,
)  # findings that say nothing of the likelihood's own runs
_JITTER_NOTE = (
    "The states that have no noise were kept alive by jitter, which draws their law towards a Gaussian."
)


class _Draw(NamedTuple):
    u: Array
    seed: int
    effort: Effort


class _Run(NamedTuple):
    estimate: Estimate
    draw_weight: float


def states_at_point(likelihood: Likelihood, u: Array) -> Estimate:
    if not likelihood.has_states:
        return no_states()
    learnt = Learnt(_for_filtering(likelihood).learnt, u[:, None], np.ones(1))
    if likelihood.is_noisy:
        first = Effort(_TRIALS_AT_A_POINT, max(likelihood.particles, _LEAST_PARTICLES_AT_A_POINT))
        attempt = partial(_one_of_trials, likelihood, likelihood.for_states(), learnt)
        final = refined(attempt, first, _costs(likelihood), likelihood.context.tolerance, adds_runs=False)
    else:
        final = Attempt(Effort(1, 0), likelihood.states_at(u, likelihood.context), Error())
    return _concluded(likelihood, learnt, final)


def states_over_draws(likelihood: Likelihood, points: Array, weights: Array) -> Estimate:
    """The mixture of the states at some of these weighted points (coordinates, n)."""
    if not likelihood.has_states:
        return no_states()
    for_states = likelihood.for_states()
    filtering = _for_filtering(likelihood) if likelihood.context.smoother else for_states
    likelihood = for_states
    learnt = Learnt(filtering.learnt, points, weights)
    first = Effort(_FIRST_DRAWS, 0)
    if likelihood.is_noisy:
        draws = _FIRST_SMOOTHED_DRAWS if likelihood.context.smoother else _FIRST_DRAWS
        first = Effort(draws, max(likelihood.particles, _LEAST_PARTICLES_AT_A_DRAW))
    final = refined(
        _Runs(likelihood, learnt).mixture,
        first,
        _costs(likelihood),
        likelihood.context.tolerance,
        adds_runs=True,
    )
    return _concluded(likelihood, learnt, final)


def _for_filtering(likelihood: Likelihood) -> Likelihood:
    """Predictions and forecasts need no smoother, so a quicker filter may serve them."""
    return replace(likelihood, context=replace(likelihood.context, smoother=None)).for_states()


def _costs(likelihood: Likelihood) -> Costs:
    context = likelihood.context
    model = likelihood.family.model
    rows = len(likelihood.data.values)
    summaries = rows * len(model.variables) * (2 + len(context.levels))
    passes = _SMOOTHER_PASSES if context.smoother else 1
    return costs_of(model, rows, summaries, likelihood.is_noisy, passes)


def _context_for(effort: Effort, likelihood: Likelihood) -> Context:
    return replace(effort.applied_to(likelihood.context), collapse_margin=_COLLAPSE_MARGIN)


class _Runs:
    """The filter's runs at draws of the parameters. A later attempt keeps those that had its particles."""

    def __init__(self, likelihood: Likelihood, learnt: Learnt) -> None:
        self.likelihood = likelihood
        self.learnt = learnt
        self.effort = Effort(0, 0)
        self.runs: list[_Run] = []

    def mixture(self, effort: Effort) -> Attempt:
        if replace(effort, runs=self.effort.runs) != self.effort:
            self.effort = replace(effort, runs=0)
            self.runs = []
        rng = self.likelihood.context.rng
        chosen = self.learnt.evenly_chosen(effort.runs - self.effort.runs, rng)
        draws = [_Draw(u, int(rng.integers(2**63)), effort) for u in chosen.points.T]
        estimates = self.likelihood.map(_states_at_draw, draws)
        added = [
            _Run(estimate, weight)
            for estimate, weight in zip(estimates, chosen.draw_weights, strict=True)
            if estimate
        ]
        # The error is measured between neighbours, so the earlier runs are turned to end where the new ones begin.
        self.runs = [*reversed(self.runs), *added]
        self.effort = effort
        return _mixed(self.likelihood, effort, self.runs)


def _mixed(likelihood: Likelihood, effort: Effort, runs: list[_Run]) -> Attempt:
    context = likelihood.context
    if not runs:
        raise ZeroWeightError(
            "The filter lost every particle at each draw of the parameters. Use more particles."
        )
    estimates = [run.estimate for run in runs]
    draw_weights = np.array([run.draw_weight for run in runs])
    periods = periods_of(likelihood.family.model)
    mixed = mix_estimates(estimates, context.levels, periods)
    error = over_a_series(mixture_errors(estimates, mixed, context.levels, periods, draw_weights))
    if mixed.smoothed:
        smoothed = [estimate.smoothed for estimate in estimates if estimate.smoothed]
        errors = mixture_errors(smoothed, mixed.smoothed, context.levels, periods, draw_weights)
        error = Error(*map(max, error, over_a_series(errors)))
    if "collapse" in mixed.warnings and "ess_by_step" in estimates[0].curves:
        mixed.curves["ess_by_step"] = np.median([each.curves["ess_by_step"] for each in estimates], axis=0)
    return Attempt(effort, mixed, error)


def _one_of_trials(likelihood: Likelihood, for_trials: Likelihood, learnt: Learnt, effort: Effort) -> Attempt:
    """A run with all its tables, and the error that others like it show."""
    trials = _Runs(for_trials, learnt).mixture(effort)
    estimate = likelihood.states_at(learnt.points[:, 0], _context_for(effort, likelihood))
    return Attempt(effort, estimate, Error(trials.error.of_runs * math.sqrt(effort.runs)))


def _states_at_draw(likelihood: Likelihood, draw: _Draw) -> Estimate | None:
    """None if the filter loses every particle."""
    rng, summary_rng = np.random.default_rng(draw.seed).spawn(2)
    context = replace(_context_for(draw.effort, likelihood), detailed=False, rng=rng, summary_rng=summary_rng)
    try:
        return likelihood.states_at(draw.u, context)
    except ZeroWeightError:
        return None


def _concluded(likelihood: Likelihood, learnt: Learnt, final: Attempt) -> Estimate:
    estimate = final.estimate
    context = likelihood.context
    _confine_to_states(likelihood, final)
    add_accuracy(estimate, "states", About.STATES, final.error, context.tolerance)
    if final.effort.keeps_alive:
        estimate.notes.append(_JITTER_NOTE)
    learnt.particles = final.effort.particles
    learnt.keeps_alive = final.effort.keeps_alive
    if context.detailed or learnt.is_one_point:  # only the first replication is checked, and forecast from
        estimate.learnt = learnt
    return estimate


def _confine_to_states(likelihood: Likelihood, final: Attempt) -> None:
    """The trouble of the states' own filters is no reason to doubt the parameters, and has another cure."""
    estimate = final.estimate
    findings = Findings()
    for finding in estimate.warnings:
        if finding.kind == "collapse" and (places := _collapsed_places(likelihood, final)):
            message = (
                f"The filtered states at {places} are unreliable, and may be so for a few steps more: there the "
                f"weights of their {final.effort.particles} particles collapsed."
            )
            finding = replace(finding, message=message)
        if finding.kind in _OF_THE_PARTICLES:
            way_out = more_work_advice(likelihood.context.tolerance)
            finding = replace(finding, kind=f"states_{finding.kind}", about=About.STATES, way_out=way_out)
        findings.add(finding)
    estimate.warnings = findings


def _collapsed_places(likelihood: Likelihood, final: Attempt) -> str:
    """In words; empty if the filter does not say."""
    ess = final.estimate.curves.get("ess_by_step", np.empty(0))
    rows = collapsed_steps(ess, final.effort.particles, _COLLAPSE_MARGIN)
    if not len(rows):
        return ""
    labels = likelihood.data.labels
    return listed([f"step {row + 1} ({labels[row]})" if labels else f"step {row + 1}" for row in rows])
