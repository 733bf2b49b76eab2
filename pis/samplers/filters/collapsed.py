"""Filters for models that integrate part of their state out themselves, and sequential imputation.

The model moves and weighs its own particles, as in Kong, Liu and Wong (1994). Only the loop is supplied here.
"""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from pis.contract.asking import offers
from pis.contract.protocols import Collapsed, CollapsedModel, Foreseeing, Ordered
from pis.core.resampling import NEVER
from pis.core.types import Array, Dataset, Estimate, FinalParticles
from pis.samplers.base import Context
from pis.samplers.diagnostics import collapse_warning, tail_warning
from pis.samplers.filters.collectors import Collector, collectors_for
from pis.samplers.filters.loop import Proposal
from pis.samplers.filters.particle_filter import ParticleFilter


class CollapsedProposal(Proposal, Collector):
    def __init__(self, model: Collapsed, context: Context) -> None:
        self.model = model
        self.context = context
        self.reported = model.reported
        if context.policy != NEVER and offers(model, Foreseeing):
            self.look_ahead = model.foresee

    def start(self, count: int) -> Array:
        return self.model.start_particles(count, self.context.rng)

    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        state[:] = previous
        log_weights += self.model.advance_particles(y, state, t, self.context.rng)

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        self.state = state
        self.weights = weights

    def finish(self, estimate: Estimate) -> None:
        final = FinalParticles(self.state, self.weights, self.context.levels, self.context.summary_rng)
        self.model.finish(final, estimate)


def assemble_collapsed(
    model: CollapsedModel, data: Dataset, context: Context
) -> tuple[Proposal, list[Collector]]:
    proposal = CollapsedProposal(model, context)
    return proposal, [*collectors_for(model, data, context), proposal]


class SequentialImputation(ParticleFilter[Ordered]):
    """Kong, Liu and Wong (1994). The model says in what order the data are taken, and only the end matters."""

    resample: bool | None

    needs: ClassVar[tuple[Any, ...]] = (Ordered,)

    def _resamples(self, model: Ordered) -> bool:
        return model.prefers_resampling if self.resample is None else self.resample

    def idle_options(self, model: Ordered, context: Context) -> dict[str, str]:
        if context.policy == NEVER:
            return {"sampler.resample": "resampler=none never resamples"} if self.resample else {}
        return {} if self._resamples(model) else {"resampler": "it is used only with sampler.resample=true"}

    def floats_a_particle(self, model: Ordered, steps: int) -> float:
        return max(part.floats_a_particle for part in model.independent_parts())

    def run(self, model: Ordered, data: Dataset, context: Context) -> Estimate:
        if not self._resamples(model):
            context = replace(context, policy=NEVER)
        estimates = []
        for part in model.independent_parts():
            proposal = CollapsedProposal(part, context)
            estimates.append(self.filter(proposal, [proposal], part.sequence(), context))
        estimate = model.combine(estimates)
        _judge_final_weights(estimate, context)
        return estimate


def _judge_final_weights(estimate: Estimate, context: Context) -> None:
    advice = "Use more particles or another model.order."
    if context.policy == NEVER:
        advice += " Or set sampler.resample=true."
    ess = estimate.metrics["ess"]
    tail_shape = estimate.metrics.get("pareto_k", 0.0)
    estimate.warnings.add(collapse_warning(np.array([ess]), context.particles, advice))
    estimate.warnings.add(tail_warning(tail_shape, ess, context.particles, advice))
