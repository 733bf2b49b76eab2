"""A particle filter as a sampler: a proposal in the one loop, and its trace as an estimate."""

from typing import Any, ClassVar, TypeVar

import numpy as np

from pis.contract.asking import offers, periods_of
from pis.contract.model import Model
from pis.contract.protocols import NoiseDriven, StateSpace
from pis.core.errors import PisError
from pis.core.findings import Finding, Findings
from pis.core.resampling import EVERY, NEVER, SYSTEMATIC, Policy, draw_ancestors
from pis.core.settings import NonNegative, Whole
from pis.core.types import Array, Dataset, Estimate, Table
from pis.samplers.base import Context, M, Sampler, or_impossible
from pis.samplers.diagnostics import collapse_warning, pareto_k, surprise_warning, tail_warning, weights_table
from pis.samplers.filters.bootstrap import BootstrapProposal
from pis.samplers.filters.cloud import Trace
from pis.samplers.filters.collectors import Collector, collectors_for
from pis.samplers.filters.loop import Loop, Proposal
from pis.samplers.filters.noiseless import starved_warning, thinned_warning
from pis.samplers.filters.quasi import add_quasi_random_draws
from pis.samplers.filters.rejuvenation import add_moves, add_regularisation

S = TypeVar("S", bound=StateSpace)


class ParticleFilter(Sampler[M]):
    needs: ClassVar[tuple[Any, ...]] = (StateSpace,)

    def assemble(self, model: M, data: Dataset, context: Context) -> tuple[Proposal, list[Collector]]:
        """The proposal with its options applied, and what should watch it."""
        raise NotImplementedError

    def policy(self, context: Context) -> Policy:
        return context.policy

    def collapse(self, ess: Array, context: Context) -> Finding | None:
        if context.policy == NEVER:
            advice = "Without resampling this is bound to happen: use resampler=systematic."
        else:
            advice = "Check for an outlier, or use more particles or a proposal that sees the observation."
        return collapse_warning(ess, context.particles, advice, margin=context.collapse_margin)

    def _loop(self, y: Array, context: Context) -> Loop:
        return Loop(y, context.particles, self.policy(context), context.levels, context.rng)

    def _run(self, proposal: Proposal, loop: Loop, context: Context) -> tuple[Trace, Array, Array]:
        use_own_resampler(proposal, context)
        return loop.run(proposal)

    def _increments(self, model: M, data: Dataset, context: Context, loop: Loop) -> Array:
        proposal, _ = self.assemble(model, data, context)
        proposal.reported = 0
        trace, _, _ = self._run(proposal, loop, context)
        return trace.log_increments

    def bare_trace(self, proposal: Proposal, y: Array, context: Context) -> Trace:
        """Without the states' summaries."""
        proposal.reported = 0
        trace, _, _ = self._run(proposal, self._loop(y, context), context)
        return trace

    def _evidence(self, model: M, data: Dataset, context: Context, loop: Loop) -> float:
        return float(self._increments(model, data, context, loop).sum())

    def log_evidence_terms(self, model: M, data: Dataset, context: Context) -> Array:
        return self._increments(model, data, context, self._loop(data.values, context))

    def log_evidence(self, model: M, data: Dataset, context: Context) -> float:
        return self._evidence(model, data, context, self._loop(data.values, context))

    def log_evidences(
        self, models: list[M], positions: Array, data: Dataset, context: Context
    ) -> list[float]:
        loop = self._loop(data.values, context)
        return [or_impossible(self._evidence, model, data, context, loop) for model in models]

    def run(self, model: M, data: Dataset, context: Context) -> Estimate:
        proposal, collectors = self.assemble(model, data, context)
        return self.filter(proposal, collectors, data.values, context, model)

    def _noiseless_warning(
        self, model: Model, trace: Trace, state: Array, weights: Array, context: Context
    ) -> Finding | None:
        return thinned_warning(model, state, weights, len(trace.ess)) if offers(model, StateSpace) else None

    def filter(
        self,
        proposal: Proposal,
        collectors: list[Collector],
        y: Array,
        context: Context,
        model: Model | None = None,
    ) -> Estimate:
        """Given the model, it also looks whether states that have no noise have collapsed."""

        def observe(*step: Any) -> None:
            for collector in collectors:
                collector.record(*step)

        proposal.observe = observe if collectors else None
        trace, state, weights = self._run(proposal, self._loop(y, context), context)
        estimate = _estimate_of(trace)
        estimate.warnings.add(self.collapse(_least_ess(trace), context))
        estimate.warnings.add(surprise_warning(trace.log_increments))
        if model is not None and proposal.reported == len(model.variables):  # the particles are the states
            estimate.warnings.add(self._noiseless_warning(model, trace, state, weights, context))
        if context.policy == NEVER:  # the final weights are then plain importance weights
            shape = pareto_k(weights)
            estimate.metrics["pareto_k"] = shape
            advice = "Use resampler=systematic."
            estimate.warnings.add(tail_warning(shape, trace.ess[-1], context.particles, advice))
        if context.detailed:
            estimate.tables["weights"] = weights_table(weights)
            estimate.tables["diagnostics"] = _diagnostics_table(trace, proposal, context.particles)
        for collector in collectors:
            collector.finish(estimate)
        return estimate


def use_own_resampler(proposal: Proposal, context: Context) -> None:
    """If the user has one."""

    def choose(state: Array, weights: Array, total: float, ancestors: Array) -> None:
        np.copyto(ancestors, context.resample(weights / total))

    if context.own_resampler:
        proposal.choose = choose


def _estimate_of(trace: Trace) -> Estimate:
    return Estimate(
        trace.mean,
        np.sqrt(trace.variance),
        trace.quantiles,
        log_evidence=float(trace.log_increments.sum()),
        metrics={"ess": float(trace.ess.mean()), "resampling_rate": float(trace.resampled.mean())},
        curves={"ess_by_step": trace.ess},
    )


def _least_ess(trace: Trace) -> Array:
    """Resampling by a look-ahead evens the weights out, however few particles it drew from."""
    return np.where(trace.resampled, np.fmin(trace.ess, trace.look_ahead_ess), trace.ess)


def _diagnostics_table(trace: Trace, proposal: Proposal, particles: int) -> Table:
    resampled_after = np.append(trace.resampled[1:], False)
    table: Table = {
        "step": np.arange(len(trace.ess)) + 1,
        "ess": trace.ess,
        "cv": np.sqrt(np.maximum(particles / trace.ess - 1, 0)),
        "resampled": resampled_after.astype(int),
        "log_evidence": np.cumsum(trace.log_increments),
    }
    if proposal.look_ahead is not None:
        table["look_ahead_ess"] = trace.look_ahead_ess
    return table


class PlainFilter(ParticleFilter[S]):
    """A filter whose particles are the model's states, which can therefore be moved, jittered and smoothed."""

    moves: Whole
    regularize: NonNegative
    qmc: bool

    can_smooth: ClassVar[bool] = True
    draws_last_states: ClassVar[bool] = True

    def check(self, model: S, context: Context) -> None:
        if not self.qmc:
            return
        if len(model.variables) > 1 or not offers(model, NoiseDriven) or model.noise_size != 1:
            raise PisError(
                "sampler.qmc=true needs a model of one variable, driven by one Gaussian noise. Set it to false."
            )
        if self.moves or self.regularize or context.policy == NEVER or context.own_resampler:
            raise PisError(
                "sampler.qmc=true resamples at every step in its own way. "
                "Leave out resampler=, sampler.moves and sampler.regularize."
            )

    def idle_options(self, model: S, context: Context) -> dict[str, str]:
        if self.qmc:
            return {"resampler": "sampler.qmc=true resamples at every step in its own way"}
        if context.policy == NEVER:
            return dict.fromkeys(
                ("sampler.moves", "sampler.regularize"), "it follows a resampling, and none is made"
            )
        return {}

    def proposal(self, model: S, data: Dataset, context: Context) -> Proposal:
        raise NotImplementedError

    def policy(self, context: Context) -> Policy:
        return Policy(SYSTEMATIC, EVERY, 1.0) if self.qmc else context.policy

    def assemble(self, model: S, data: Dataset, context: Context) -> tuple[Proposal, list[Collector]]:
        collectors = collectors_for(model, data, context)
        if context.smoother:
            collectors.append(context.smoother.collector(model, data, context))
        proposal = self.proposal(model, data, context)
        if self.qmc:
            add_quasi_random_draws(proposal, model, context.rng)
        if self.moves:
            add_moves(proposal, self.moves, context.rng)
        if jitter := self._jitter(context):
            continuous = [i for i, name in enumerate(model.variables) if name not in model.discrete]
            add_regularisation(proposal, jitter, continuous, periods_of(model), context.rng)
        return proposal, collectors

    def _jitter(self, context: Context) -> float:
        """As a multiple of Silverman's bandwidth."""
        return self.regularize or float(context.keeps_alive and not self.qmc)

    def _noiseless_warning(
        self, model: Model, trace: Trace, state: Array, weights: Array, context: Context
    ) -> Finding | None:
        if self._jitter(context) and offers(model, StateSpace):
            return starved_warning(model, _least_ess(trace), trace.resampled)
        return super()._noiseless_warning(model, trace, state, weights, context)

    def last_states(self, model: S, data: Dataset, context: Context, count: int) -> tuple[Array, Findings]:
        proposal, _ = self.assemble(model, data, context)
        proposal.reported = 0
        trace, state, weights = self._run(proposal, self._loop(data.values, context), context)
        warnings = Findings([self._noiseless_warning(model, trace, state, weights, context)])
        return state.take(draw_ancestors(weights, context.rng, count), axis=1).T, warnings


class Bootstrap(PlainFilter[StateSpace]):
    in_words = "the bootstrap filter"

    def proposal(self, model: StateSpace, data: Dataset, context: Context) -> Proposal:
        return BootstrapProposal(model, context.rng)


def plain_bootstrap() -> Bootstrap:
    return Bootstrap(moves=0, regularize=0.0, qmc=False)
