"""Rao-Blackwellised filters for switching models: each particle draws modes and carries a Kalman filter.

Chen and Liu (2000). The estimate is the mixture of the particles' Gaussians. mode_proposals.py has their layout.
"""

from typing import ClassVar, Literal, cast

import numpy as np

from pis.contract.asking import offers, unmet
from pis.contract.model import Model
from pis.contract.protocols import CollapsedModel, Ordered, StateSpace, SwitchingLinear
from pis.core.errors import PisError
from pis.core.findings import Finding, Findings
from pis.core.resampling import NEVER, Policy, draw_ancestors
from pis.core.settings import Whole
from pis.core.summaries import describe
from pis.core.types import Array, Dataset, Estimate
from pis.reference.switching import MixtureRecord, ModeBank
from pis.samplers.base import Context
from pis.samplers.filters.collapsed import assemble_collapsed
from pis.samplers.filters.collectors import Collector
from pis.samplers.filters.loop import Proposal
from pis.samplers.filters.mode_proposals import (
    DuplicateFree,
    LookAhead,
    ModeProposal,
    OptimalModes,
    PriorModes,
)
from pis.samplers.filters.particle_filter import ParticleFilter, plain_bootstrap
from pis.samplers.filters.rejuvenation import add_moves
from pis.samplers.predictive import ModeMoments, draw_from_mixture

_LEAST_DRAWS = 500  # for the mixture's quantiles, since this filter often has few particles
_WORKING_COPIES = 4  # of a particle's covariance, beside its child under each mode
_MODE_PROPOSALS = {"prior": PriorModes, "optimal": OptimalModes, "lookahead": LookAhead}


class _Mixture(Collector):
    def __init__(self, proposal: ModeProposal, y: Array, context: Context) -> None:
        self.proposal = proposal
        self.bank = proposal.bank
        self.y = y
        self.context = context
        self.mixture = MixtureRecord(self.bank, len(y))
        self.moments = ModeMoments(self.bank.model)
        self.quantiles = np.full((len(y), self.bank.size + 1, len(context.levels)), np.nan)

    def _drawn_quantiles(self, gaussians: Array, weights: Array) -> Array:
        rng = self.context.summary_rng
        chosen = draw_ancestors(weights, rng, max(len(weights), _LEAST_DRAWS))
        means = gaussians[: self.bank.size].take(chosen, axis=1)
        sds = np.sqrt(self.bank.variances(gaussians)).take(chosen, axis=1)
        draws = means + sds * rng.standard_normal(sds.shape)
        _, _, quantiles = describe(draws.T, np.ones(len(chosen)), self.context.levels)
        return quantiles

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        gaussians = state[:-1]
        modes = state[-1].astype(int)
        self.mixture.add(t, gaussians, modes, weights)
        if self.context.predictive_draws:
            self.moments.add(gaussians, modes, weights)
        if (probabilities := self.proposal.mode_probabilities(weights)) is not None:
            self.mixture.modes[t - 1] = probabilities
        if len(self.context.levels):
            self.quantiles[t - 1, :-1] = self._drawn_quantiles(gaussians, weights)

    def finish(self, estimate: Estimate) -> None:
        mixture = self.mixture.estimate(None)
        estimate.mean = mixture.mean
        estimate.sd = mixture.sd
        estimate.quantiles = self.quantiles
        estimate.extra = mixture.extra
        if self.context.predictive_draws:
            estimate.predicted = self.moments.predictions(self.y, self.context.levels)


class RaoBlackwell(ParticleFilter[SwitchingLinear | CollapsedModel]):
    mode_proposal: Literal["prior", "optimal", "lookahead"]
    selection: Literal["resample", "fearnhead"]
    moves: Whole

    draws_last_states: ClassVar[bool] = True
    in_words = "the Rao-Blackwellised filter"

    def objection(self, model: Model) -> str | None:
        """Looking ahead and duplicate-free selection need a finite set of modes."""
        plain = self.selection == "resample" and self.mode_proposal != "lookahead" and not self.moves
        if plain and offers(model, CollapsedModel) and not offers(model, Ordered):
            return None
        return unmet(model, SwitchingLinear)

    def check(self, model: SwitchingLinear | CollapsedModel, context: Context) -> None:
        if self.moves and (self.selection == "fearnhead" or self.mode_proposal == "lookahead"):
            raise PisError(
                "This filter chooses modes after selecting, so it has no duplicates to move. "
                "Set sampler.moves=0."
            )

    def idle_options(self, model: SwitchingLinear | CollapsedModel, context: Context) -> dict[str, str]:
        if offers(model, CollapsedModel):
            return {"sampler.mode_proposal": "this model draws its particles in its own way"}
        if self.selection == "fearnhead":
            reason = "sampler.selection=fearnhead selects among all the children itself"
            return dict.fromkeys(("resampler", "sampler.mode_proposal"), reason)
        if context.policy == NEVER:
            return {"sampler.moves": "it follows a resampling, and none is made"}
        return {}

    def floats_a_particle(self, model: SwitchingLinear | CollapsedModel, steps: int) -> float:
        if offers(model, CollapsedModel):
            return model.floats_a_particle
        return (_WORKING_COPIES + len(model.modes)) * len(model.variables) ** 2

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
        kind = DuplicateFree if self.selection == "fearnhead" else _MODE_PROPOSALS[self.mode_proposal]
        proposal = kind(ModeBank(model, data.values), context.rng)
        if self.moves:
            add_moves(proposal, self.moves, context.rng)
        return proposal, [_Mixture(proposal, data.values, context)]

    def last_states(
        self, model: SwitchingLinear | CollapsedModel, data: Dataset, context: Context, count: int
    ) -> tuple[Array, Findings]:
        if offers(model, CollapsedModel):  # only the model knows what its particles carry
            return plain_bootstrap().last_states(cast(StateSpace, model), data, context, count)
        proposal, _ = self.assemble(model, data, context)
        _, state, weights = self._run(proposal, self._loop(data.values, context), context)
        bank = cast(ModeProposal, proposal).bank
        return draw_from_mixture(bank, state[:-1], state[-1], weights, count, context.rng), Findings()
