"""Following a filter that never looks ahead: each row's predictive density, and the states before that row.

A twisted filter's particles have seen the later rows. So it only takes in the known rows, and the bootstrap filter
goes on from its last particles.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from pis.checks.backtest.held_out import first_rows
from pis.contract.asking import offers
from pis.contract.protocols import CollapsedModel, StateSpace
from pis.core.resampling import draw_ancestors
from pis.core.summaries import by_variable
from pis.core.types import Array, Dataset, Rng
from pis.reference.kalman import filtered_path, kalman_log_increments
from pis.reference.switching import ModeBank
from pis.samplers.base import Context, Sampler
from pis.samplers.filters.bootstrap import BootstrapProposal
from pis.samplers.filters.gaussian import InteractingModes, Kalman, NonlinearKalman
from pis.samplers.filters.imm import imm_steps
from pis.samplers.filters.loop import Proposal
from pis.samplers.filters.mode_proposals import ModeProposal
from pis.samplers.filters.nonlinear_kalman import gaussian_steps
from pis.samplers.filters.particle_filter import PlainFilter, plain_bootstrap
from pis.samplers.filters.rao_blackwell import RaoBlackwell
from pis.samplers.predictive import draw_from_mixture
from pis.samplers.twisted.linear.sampler import LinearTwisted, linear_twisted
from pis.samplers.twisted.sampler import Twisted, ordinary_filter

DrawStates = Callable[[int, Rng], Array]  # so many, equally weighted, as (count, variables)
Visit = Callable[[int, DrawStates], None]  # called once so many rows are known


class Followed(NamedTuple):
    """For each row from the first that was asked for."""

    log_increments: Array  # log p(y_t | y_1 ... y_{t-1})
    ess: Array  # infinite without particles


def followable(sampler: Sampler[Any], model: StateSpace, known: Dataset, context: Context) -> Sampler[Any]:
    """The sampler itself if `follow` knows it, and else an ordinary filter."""
    if isinstance(sampler, Twisted):
        sampler = sampler.prepared(cast(Any, model), known, context)
    is_switching = isinstance(sampler, RaoBlackwell) and not offers(model, CollapsedModel)
    kinds = Kalman | NonlinearKalman | InteractingModes | PlainFilter | LinearTwisted
    return sampler if is_switching or isinstance(sampler, kinds) else ordinary_filter(model)


def follow(
    sampler: Sampler[Any], model: Any, data: Dataset, first: int, context: Context, visit: Visit | None
) -> Followed:
    """Through all the data. It visits every origin from `first` on, and may visit earlier ones."""
    if isinstance(sampler, LinearTwisted):
        return _after_a_twist(sampler, model, data, first, context, visit)
    if isinstance(sampler, PlainFilter | RaoBlackwell):
        proposal, _ = sampler.assemble(model, data, context)
        if visit:
            proposal.observe = partial(_visit_particles, visit, proposal, 0)
        trace = sampler.bare_trace(proposal, data.values, context)
        return Followed(trace.log_increments[first:], trace.ess[first:])
    increments = _gaussian_increments(sampler, model, data.values, visit)[first:]
    return Followed(increments, np.full(len(increments), np.inf))


def _gaussian_increments(sampler: Sampler[Any], model: Any, y: Array, visit: Visit | None) -> Array:
    if isinstance(sampler, InteractingModes):
        return _mode_increments(ModeBank(model, y), len(y), visit)
    if isinstance(sampler, NonlinearKalman):
        steps = gaussian_steps(model, y, sampler.transform)
    elif visit:
        path = filtered_path(model, y)
        steps = zip(path.mean, path.roots, path.log_increments, strict=True)
    else:
        return kalman_log_increments(model, y)
    increments = np.empty(len(y))
    for row, (mean, root, increment) in enumerate(steps):
        increments[row] = increment
        if visit:
            visit(row + 1, partial(_from_gaussian, mean, root))
    return increments


def _mode_increments(bank: ModeBank, rows: int, visit: Visit | None) -> Array:
    increments = np.empty(rows)
    modes = np.arange(len(bank.model.modes))
    for row, (gaussians, probabilities, increment) in enumerate(imm_steps(bank, rows)):
        increments[row] = increment
        if visit:
            visit(row + 1, partial(draw_from_mixture, bank, gaussians, modes, probabilities))
    return increments


def _from_gaussian(mean: Array, root: Array, count: int, rng: Rng) -> Array:
    return mean + rng.standard_normal((count, root.shape[1])) @ root.T


def _from_particles(state: Array, weights: Array, count: int, rng: Rng) -> Array:
    return state.take(draw_ancestors(weights, rng, count), axis=1).T


def _visit_particles(
    visit: Visit, proposal: Proposal, skipped: int, t: int, state: Array, weights: Array, _: Array | None
) -> None:
    if isinstance(proposal, ModeProposal):
        visit(skipped + t, partial(draw_from_mixture, proposal.bank, state[:-1], state[-1], weights))
    else:
        visit(skipped + t, partial(_from_particles, state, weights))


class _GoingOn(Proposal):
    """The bootstrap proposal from given particles, for a loop whose first row comes after `skipped` others."""

    def __init__(self, bootstrap: BootstrapProposal, state: Array, skipped: int) -> None:
        self.bootstrap = bootstrap
        self.state = state
        self.skipped = skipped
        self.noise_size = bootstrap.noise_size
        self.parameters = bootstrap.parameters

    def start(self, count: int) -> Array:
        return self.state

    def advance(
        self, packed: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        self.bootstrap.advance(packed, self.skipped + t, y, previous, noise, state, log_weights)


def _after_a_twist(
    sampler: LinearTwisted, model: Any, data: Dataset, first: int, context: Context, visit: Visit | None
) -> Followed:
    known = first_rows(data, first)
    is_guided_there = len(sampler.guide.matrices) == first
    starter = sampler if is_guided_there else linear_twisted(model, known) or plain_bootstrap()
    states, _ = starter.last_states(model, known, context, context.particles)
    state = by_variable(states)
    proposal = _GoingOn(BootstrapProposal(model, context.rng), state, first)
    if visit:
        visit(first, partial(_from_particles, state, np.full(len(states), 1 / len(states))))
        proposal.observe = partial(_visit_particles, visit, proposal, first)
    trace = plain_bootstrap().bare_trace(proposal, data.values[first:], context)
    return Followed(trace.log_increments, trace.ess)
