"""The states under learnt parameters: at one point, or averaged over a posterior's draws.

Either estimate carries the models from which predictions and forecasts are then made, in `Estimate.learnt`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pis.contract.asking import periods_of
from pis.core.errors import ZeroWeightError
from pis.core.resampling import draw_ancestors
from pis.core.types import Array, Estimate, Rng
from pis.samplers.learning.averaging import mix_estimates
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.likelihood.whole import no_states

_DRAWS = 48
_SMOOTHED_DRAWS = 12  # a particle smoother costs several filters
# A likelihood can do with fewer particles than the states' quantiles need. Over draws, their errors average out.
_LEAST_PARTICLES_AT_A_POINT = 1000
_LEAST_PARTICLES_AT_A_DRAW = 250


class _Draw(NamedTuple):
    u: Array
    seed: int


def states_at_point(likelihood: Likelihood, u: Array) -> Estimate:
    particles = max(likelihood.particles, _LEAST_PARTICLES_AT_A_POINT)
    estimate = likelihood.states_at(u, replace(likelihood.context, particles=particles))
    estimate.learnt = likelihood.learnt(u[:, None])
    return estimate


def states_over_draws(likelihood: Likelihood, points: Array, weights: Array) -> Estimate:
    """The mixture of the states at some of these weighted points (coordinates, n)."""
    if not likelihood.has_states:
        return no_states()
    likelihood = likelihood.for_states()
    context = likelihood.context
    count = _SMOOTHED_DRAWS if context.smoother and likelihood.is_noisy else _DRAWS
    chosen = _evenly_chosen(points, weights, count, context.rng)
    draws = [_Draw(u, int(context.rng.integers(2**63))) for u in chosen.T]
    estimates = [estimate for estimate in likelihood.map(_states_at_draw, draws) if estimate]
    if not estimates:
        raise ZeroWeightError(
            "The filter lost every particle at each draw of the parameters. Use more particles."
        )
    mixed = mix_estimates(estimates, context.levels, periods_of(likelihood.family.model))
    if context.detailed:  # only that replication is checked, and forecast from
        mixed.learnt = likelihood.learnt(chosen)
    return mixed


def _evenly_chosen(points: Array, weights: Array, count: int, rng: Rng) -> Array:
    """Resampling in the order of the widest coordinate spreads the chosen points evenly along it."""
    widest = np.argmax(points.std(axis=1))
    order = np.argsort(points[widest], kind="stable")
    return points[:, order[draw_ancestors(weights[order], rng, count)]]


def _states_at_draw(likelihood: Likelihood, draw: _Draw) -> Estimate | None:
    """None if the filter loses every particle."""
    rng, summary_rng = np.random.default_rng(draw.seed).spawn(2)
    context = replace(
        likelihood.context,
        particles=max(likelihood.particles, _LEAST_PARTICLES_AT_A_DRAW),
        detailed=False,
        rng=rng,
        summary_rng=summary_rng,
    )
    try:
        return likelihood.states_at(draw.u, context)
    except ZeroWeightError:
        return None
