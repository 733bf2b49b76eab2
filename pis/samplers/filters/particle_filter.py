"""A particle filter as a sampler: a proposal in the one loop, and its trace as an estimate."""

from collections import defaultdict
from typing import Any, ClassVar, TypeVar

import numpy as np

from pis.contract.asking import observed_periods, offers, periods_of
from pis.contract.model import Model
from pis.contract.protocols import Expecting, NoiseDriven, Observing, StateSpace
from pis.core.errors import PisError
from pis.core.findings import Finding, Findings
from pis.core.resampling import EVERY, NEVER, SYSTEMATIC, Policy, draw_ancestors
from pis.core.settings import NonNegative, Whole
from pis.core.summaries import describe
from pis.core.types import Array, Dataset, Estimate
from pis.samplers.base import Context, M, Sampler, or_impossible
from pis.samplers.diagnostics import collapse_warning, pareto_k, surprise_warning, tail_warning, weights_table
from pis.samplers.filters.bootstrap import BootstrapProposal
from pis.samplers.filters.loop import Loop, Proposal, Trace
from pis.samplers.filters.quasi import add_quasi_random_draws
from pis.samplers.filters.rejuvenation import add_moves, add_regularisation
from pis.samplers.predictive import from_draws, joined

S = TypeVar("S", bound=StateSpace)


class Collector:
    """Watches each step of a filter, and then adds what it saw to the estimate."""

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        raise NotImplementedError

    def finish(self, estimate: Estimate) -> None:
        raise NotImplementedError


class ModelSummaries(Collector):
    """Moments of angles, and the expectations that the model asks for."""

    def __init__(self, model: Model, data: Dataset, levels: Array) -> None:
        self.y, self.levels = data.values, levels
        self.expect = model.expectations if offers(model, Expecting) else None
        self.periods = periods_of(model)
        self.angles = np.flatnonzero(self.periods)
        self.moments: list[tuple[Array, Array, Array]] = []
        self.expectations: dict[str, list[Array]] = defaultdict(list)

    @classmethod
    def if_needed(cls, model: Model, data: Dataset, context: Context) -> list[Collector]:
        """Itself, and what predicts the observations."""
        found: list[Collector] = []
        if periods_of(model).any() or offers(model, Expecting):
            found.append(cls(model, data, context.levels))
        if context.predictive_draws and offers(model, StateSpace) and offers(model, Observing):
            found.append(Predictor(model, model, data, context))
        return found

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        if len(self.angles):
            self.moments.append(
                describe(state[self.angles].T, weights, self.levels, self.periods[self.angles])
            )
        if self.expect:
            for name, value in self.expect(self.y[t - 1], state[: len(self.periods)].T, weights).items():
                self.expectations[name].append(value)

    def finish(self, estimate: Estimate) -> None:
        if self.moments and estimate.quantiles is not None:
            mean, variance, estimate.quantiles[:, self.angles] = map(
                np.array, zip(*self.moments, strict=True)
            )
            estimate.mean[:, self.angles], estimate.sd[:, self.angles] = mean, np.sqrt(variance)
        estimate.extra |= {name: np.array(values) for name, values in self.expectations.items()}


class Predictor(Collector):
    """After each step, moves draws of the particles on and observes them."""

    def __init__(self, model: StateSpace, observed: Observing, data: Dataset, context: Context) -> None:
        self.model, self.observed, self.y, self.context = model, observed, data.values, context
        self.parts, self.draws = list[Estimate](), list[Array]()
        self._predict(1, model.sample_initial(context.predictive_draws, context.summary_rng))

    def _predict(self, t: int, x: Array) -> None:
        rng = self.context.summary_rng
        self.draws.append(self.observed.sample_observation(self.model.sample_transition(x, t, rng), t, rng).T)
        if t == len(self.y) or len(self.draws) * self.draws[0].size > 200_000:
            rows = self.y[t - len(self.draws) : t]
            self.parts.append(
                from_draws(np.array(self.draws), rows, self.context.levels, observed_periods(self.model))
            )
            self.draws = []

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        if t < len(self.y):
            chosen = draw_ancestors(weights, self.context.summary_rng, self.context.predictive_draws)
            self._predict(t + 1, state.take(chosen, axis=1).T)

    def finish(self, estimate: Estimate) -> None:
        estimate.predicted = joined(self.parts)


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
        return collapse_warning(ess, context.particles, advice)

    def _loop(self, y: Array, context: Context) -> Loop:
        return Loop(y, context.particles, self.policy(context), context.levels, context.rng)

    def _run(self, proposal: Proposal, loop: Loop, context: Context) -> tuple[Trace, Array, Array]:
        if context.own_resampler:
            proposal.choose = lambda _, weights, total, out: np.copyto(out, context.resample(weights / total))
        return loop.run(proposal)

    def _evidence(self, model: M, data: Dataset, context: Context, loop: Loop) -> float:
        proposal = self.assemble(model, data, context)[0]
        proposal.reported = 0
        return float(self._run(proposal, loop, context)[0].log_increments.sum())

    def log_evidence(self, model: M, data: Dataset, context: Context) -> float:
        return self._evidence(model, data, context, self._loop(data.values, context))

    def log_evidences(
        self, models: list[M], positions: Array, data: Dataset, context: Context
    ) -> list[float]:
        loop = self._loop(data.values, context)
        return [or_impossible(self._evidence, model, data, context, loop) for model in models]

    def run(self, model: M, data: Dataset, context: Context) -> Estimate:
        return self.filter(*self.assemble(model, data, context), data.values, context)

    def filter(self, proposal: Proposal, collectors: list[Collector], y: Array, context: Context) -> Estimate:
        def observe(*step: Any) -> None:
            for collector in collectors:
                collector.record(*step)

        proposal.observe = observe if collectors else None
        trace, _, weights = self._run(proposal, self._loop(y, context), context)
        estimate = Estimate(
            trace.mean, np.sqrt(trace.variance), trace.quantiles, float(trace.log_increments.sum())
        )
        estimate.metrics = {"ess": float(trace.ess.mean()), "resampling_rate": float(trace.resampled.mean())}
        estimate.curves = {"ess_by_step": trace.ess}
        # Resampling by a look-ahead evens the weights out, however few particles it drew from.
        least_ess = np.where(trace.resampled, np.fmin(trace.ess, trace.look_ahead_ess), trace.ess)
        estimate.warnings = Findings(
            [self.collapse(least_ess, context), surprise_warning(trace.log_increments)]
        )
        if context.policy == NEVER:  # the final weights are then plain importance weights
            estimate.metrics["pareto_k"] = pareto_k(weights)
            estimate.warnings.add(
                tail_warning(
                    estimate.metrics["pareto_k"],
                    trace.ess[-1],
                    context.particles,
                    "Use resampler=systematic.",
                )
            )
        if context.detailed:
            estimate.tables["weights"] = weights_table(weights)
            estimate.tables["diagnostics"] = {
                "step": np.arange(len(trace.ess)) + 1,
                "ess": trace.ess,
                "cv": np.sqrt(np.maximum(context.particles / trace.ess - 1, 0)),
                "resampled": np.append(trace.resampled[1:], False).astype(int),
                "log_evidence": np.cumsum(trace.log_increments),
            }
            if proposal.look_ahead is not None:
                estimate.tables["diagnostics"]["look_ahead_ess"] = trace.look_ahead_ess
        for collector in collectors:
            collector.finish(estimate)
        return estimate


class PlainFilter(ParticleFilter[S]):
    """A filter whose particles are the model's states, which can therefore be moved, jittered and smoothed."""

    moves: Whole
    regularize: NonNegative
    qmc: bool

    can_smooth: ClassVar[bool] = True

    def check(self, model: S, context: Context) -> None:
        if self.qmc and (len(model.variables) > 1 or not offers(model, NoiseDriven) or model.noise_size != 1):
            raise PisError(
                "sampler.qmc=true needs a model of one variable, driven by one Gaussian noise. Set it to false."
            )
        if self.qmc and (self.moves or self.regularize or context.policy == NEVER or context.own_resampler):
            raise PisError(
                "sampler.qmc=true resamples at every step in its own way. "
                "Leave out resampler=, sampler.moves and sampler.regularize."
            )

    def proposal(self, model: S, data: Dataset, context: Context) -> Proposal:
        raise NotImplementedError

    def policy(self, context: Context) -> Policy:
        return Policy(SYSTEMATIC, EVERY, 1.0) if self.qmc else context.policy

    def assemble(self, model: S, data: Dataset, context: Context) -> tuple[Proposal, list[Collector]]:
        collectors = ModelSummaries.if_needed(model, data, context)
        if context.smoother:
            collectors.append(context.smoother.collector(model, data, context))
        proposal = self.proposal(model, data, context)
        if self.qmc:
            add_quasi_random_draws(proposal, model, context.rng)
        if self.moves:
            add_moves(proposal, self.moves, context.rng)
        if self.regularize:
            rows = [i for i, name in enumerate(model.variables) if name not in model.discrete]
            add_regularisation(proposal, self.regularize, rows, periods_of(model), context.rng)
        return proposal, collectors


class Bootstrap(PlainFilter[StateSpace]):
    def proposal(self, model: StateSpace, data: Dataset, context: Context) -> Proposal:
        return BootstrapProposal(model, context.rng)
