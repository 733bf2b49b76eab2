"""Rao-Blackwellised filters for switching models: each particle draws modes and carries a Kalman filter.

A particle is a column of its Gaussian's mean and covariance, then its mode, counted from 0.
"""

from typing import Literal

import numpy as np

from pis.contract.asking import offers, unmet
from pis.contract.model import Model
from pis.contract.protocols import CollapsedModel, Ordered, SwitchingLinear
from pis.contract.steps import at
from pis.core.errors import PisError
from pis.core.findings import Finding
from pis.core.resampling import NEVER, Policy, draw_ancestors, draw_categories, select_without_duplicates
from pis.core.settings import Whole
from pis.core.summaries import describe
from pis.core.types import Array, Dataset, Estimate, Rng
from pis.machine.jit import kernel
from pis.machine.vector_math import exp, log
from pis.reference.switching import MixtureRecord, ModeBank
from pis.samplers.base import Context
from pis.samplers.filters.collapsed import assemble_collapsed
from pis.samplers.filters.loop import Proposal
from pis.samplers.filters.particle_filter import Collector, ParticleFilter
from pis.samplers.filters.rejuvenation import add_moves
from pis.samplers.predictive import ModeMoments

_LEAST_DRAWS = 500


@kernel
def _joint(log_densities: Array, priors: Array) -> tuple[Array, Array]:
    """Each particle's posterior over the next mode, up to a factor, and its log p(y_t)."""
    modes, count = priors.shape
    peaks, totals, joint = np.full(count, -1e300), np.zeros(count), np.empty((modes, count))
    for k in range(modes):
        for n in range(count):
            higher = priors[k, n] > 0.0 and log_densities[k, n] > peaks[n]
            peaks[n] = log_densities[k, n] if higher else peaks[n]
    for k in range(modes):
        for n in range(count):
            joint[k, n] = priors[k, n] * exp(min(log_densities[k, n] - peaks[n], 0.0))
            totals[n] += joint[k, n]
    for n in range(count):
        peaks[n] += log(totals[n])
    return joint, peaks


@kernel
def _adopt(children: Array, modes: Array, parents: Array, state: Array) -> None:
    for row in range(children.shape[1]):
        for n in range(modes.size):
            state[row, n] = children[np.uint64(modes[n]), row, np.uint64(parents[n])]
    for n in range(modes.size):
        state[-1, n] = modes[n]


class _ModeProposal(Proposal):
    def __init__(self, bank: ModeBank, rng: Rng) -> None:
        self.bank, self.rng = bank, rng

    def start(self, count: int) -> Array:
        return np.vstack([self.bank.start(count), np.zeros(count)])

    def mode_probabilities(self, weights: Array) -> Array | None:
        """A better estimate than counting the modes that were drawn, where there is one."""
        return None

    def priors(self, t: int, previous: Array) -> Array:
        """The next mode's probabilities, (modes, n). The initial mode is summed over."""
        model = self.bank.model
        if t == 1:
            return np.tile((model.mode_start @ at(model.mode_transitions, t))[:, None], previous.shape[1])
        return at(model.mode_transitions, t).T.take(previous[-1].astype(int), axis=1)


class _PriorModes(_ModeProposal):
    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        modes = draw_categories(self.priors(t, previous), self.rng.random(len(log_weights)))
        everyone = np.arange(len(log_weights))
        children, log_densities = self.bank.expand(t, previous[:-1])
        _adopt(children, modes, everyone, state)
        log_weights += log_densities[modes, everyone]


class _OptimalModes(_ModeProposal):
    def expand(self, t: int, y: Array, previous: Array) -> Array:
        self.children, log_densities = self.bank.expand(t, previous[:-1])
        self.joint, self.scores = _joint(log_densities, self.priors(t, previous))
        self.parents = np.arange(len(self.scores))
        return self.scores

    def mode_probabilities(self, weights: Array) -> Array:
        parent_weights = np.bincount(self.parents, weights, len(weights))
        return self.joint @ (parent_weights / self.joint.sum(axis=0))

    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        if self.look_ahead is None:
            self.expand(t, y, previous)
        modes = draw_categories(self.joint.take(self.parents, axis=1), self.rng.random(len(log_weights)))
        _adopt(self.children, modes, self.parents, state)
        log_weights += self.scores[self.parents]


class _LookAhead(_OptimalModes):
    """The children are computed once, before resampling, and the chosen parents then pick among theirs."""

    look_ahead = _OptimalModes.expand

    def rejuvenate(self, t: int, state: Array, ancestors: Array) -> None:  # type: ignore[override]
        self.parents = ancestors


class _DuplicateFree(_ModeProposal):
    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        count = len(log_weights)
        if t == 1:  # the particles are all alike, so one stands for them
            log_weights[0], log_weights[1:] = np.log(count), -np.inf
        children, log_densities = self.bank.expand(t, previous[:-1])
        scores = (log_weights + log_densities + np.log(self.priors(t, previous))).ravel()
        peak = scores.max()
        chosen, weights = select_without_duplicates(np.exp(scores - peak), count, self.rng)
        _adopt(children, *np.divmod(np.resize(chosen, count), count), state)
        log_weights[: len(chosen)], log_weights[len(chosen) :] = peak + np.log(weights), -np.inf


class _Mixture(Collector):
    def __init__(self, proposal: _ModeProposal, y: Array, context: Context) -> None:
        self.y, steps, self.moments = y, len(y), ModeMoments(proposal.bank.model)
        self.proposal, bank = proposal, proposal.bank
        self.mixture, self.context = MixtureRecord(bank, steps), context
        self.quantiles = np.full((steps, bank.size + 1, len(context.levels)), np.nan)

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        bank, levels = self.mixture.bank, self.context.levels
        self.mixture.add(t, state[:-1], state[-1].astype(int), weights)
        if self.context.predictive_draws:
            self.moments.add(state[:-1], state[-1], weights)
        if (probabilities := self.proposal.mode_probabilities(weights)) is not None:
            self.mixture.modes[t - 1] = probabilities
        if len(levels):  # of draws from the mixture
            rng = self.context.summary_rng
            chosen = draw_ancestors(weights, rng, max(len(weights), _LEAST_DRAWS))
            sd = np.sqrt(bank.variances(state[:-1])).take(chosen, axis=1)
            draws = state[: bank.size].take(chosen, axis=1) + sd * rng.standard_normal(sd.shape)
            self.quantiles[t - 1, :-1] = describe(draws.T, np.ones(len(chosen)), levels)[2]

    def finish(self, estimate: Estimate) -> None:
        found = self.mixture.estimate(None)
        if self.context.predictive_draws:
            estimate.predicted = self.moments.predictions(self.y, self.context.levels)
        estimate.mean = found.mean
        estimate.sd = found.sd
        estimate.quantiles = self.quantiles
        estimate.extra = found.extra


class RaoBlackwell(ParticleFilter[SwitchingLinear | CollapsedModel]):
    mode_proposal: Literal["prior", "optimal", "lookahead"]
    selection: Literal["resample", "fearnhead"]
    moves: Whole

    def objection(self, model: Model) -> str | None:
        """Looking ahead and duplicate-free selection need a finite set of modes."""
        plain = self.selection == "resample" and self.mode_proposal != "lookahead" and not self.moves
        return (
            None
            if plain and offers(model, CollapsedModel) and not offers(model, Ordered)
            else unmet(model, SwitchingLinear)
        )

    def check(self, model: SwitchingLinear | CollapsedModel, context: Context) -> None:
        if self.moves and (self.selection == "fearnhead" or self.mode_proposal == "lookahead"):
            raise PisError(
                "This filter chooses modes after selecting, so it has no duplicates to move. "
                "Set sampler.moves=0."
            )

    def floats_a_particle(self, model: SwitchingLinear | CollapsedModel, steps: int) -> float:
        if offers(model, CollapsedModel):
            return model.floats_a_particle
        return (4 + len(model.modes)) * len(model.variables) ** 2

    def policy(self, context: Context) -> Policy:
        return NEVER if self.selection == "fearnhead" else context.policy

    def collapse(self, ess: Array, context: Context) -> Finding | None:
        """Without duplicates, a low ESS only says that few mode sequences are plausible."""
        return None if self.selection == "fearnhead" else super().collapse(ess, context)

    def assemble(
        self, model: SwitchingLinear | CollapsedModel, data: Dataset, context: Context
    ) -> tuple[Proposal, list[Collector]]:
        if offers(model, CollapsedModel):
            return assemble_collapsed(model, data, context)
        bank = ModeBank(model, data.values)
        kinds = {"prior": _PriorModes, "optimal": _OptimalModes, "lookahead": _LookAhead}
        proposal = (_DuplicateFree if self.selection == "fearnhead" else kinds[self.mode_proposal])(
            bank, context.rng
        )
        if self.moves:
            add_moves(proposal, self.moves, context.rng)
        return proposal, [_Mixture(proposal, data.values, context)]
