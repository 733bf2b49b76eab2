"""Filters for models that integrate part of their state out themselves: FastSLAM and sequential imputation."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from pis.core.resampling import NEVER
from pis.core.types import Array, Dataset, Estimate, FinalParticles
from pis.models.protocols import Collapsed, Ordered
from pis.samplers.base import Context
from pis.samplers.diagnostics import collapse_warning
from pis.samplers.filters.loop import Proposal
from pis.samplers.filters.particle_filter import Collector, ModelSummaries, ParticleFilter


class CollapsedProposal(Proposal, Collector):
    def __init__(self, model: Any, context: Context) -> None:
        self.model, self.context, self.reported, self.resampled = model, context, model.reported, False

    def start(self, count: int) -> Array:
        return self.model.start_particles(count, self.context.rng)

    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        state[:] = previous
        log_weights += self.model.advance_particles(y, state, t, self.context.rng)

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        self.state, self.weights, self.resampled = state, weights, self.resampled or ancestors is not None

    def finish(self, estimate: Estimate) -> None:
        final = FinalParticles(
            self.state, self.weights, self.resampled, self.context.levels, self.context.summary_rng
        )
        self.model.finish(final, estimate)


def assemble_collapsed(model: Any, data: Dataset, context: Context) -> tuple[Proposal, list[Collector]]:
    proposal = CollapsedProposal(model, context)
    return proposal, [*ModelSummaries.if_needed(model, data, context), proposal]


class SequentialImputation(ParticleFilter):
    """Kong, Liu and Wong (1994). The model says in what order the data are taken, and only the end matters."""

    resample: bool | None

    needs: ClassVar[tuple[Any, ...]] = (Collapsed, Ordered)

    def floats_a_particle(self, model: Any, steps: int) -> float:
        return model.floats_a_particle

    def assemble(self, model: Any, data: Dataset, context: Context) -> tuple[Proposal, list[Collector]]:
        proposal = CollapsedProposal(model, context)
        return proposal, [proposal]

    def run(self, model: Any, data: Dataset, context: Context) -> Estimate:
        if not (getattr(model, "prefers_resampling", False) if self.resample is None else self.resample):
            context = replace(context, policy=NEVER)
        estimate = super().run(model, Dataset(model.sequence(), []), context)
        estimate.metrics.pop("pareto_k", None)  # the model may weigh its parts separately
        advice = "Use more particles, a better model.order, or sampler.resample=true."
        estimate.warnings = collapse_warning(np.array([estimate.metrics["ess"]]), context.particles, advice)
        return estimate
