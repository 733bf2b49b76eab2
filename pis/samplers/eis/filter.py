"""EIS-MT as a particle filter's proposal: each particle's prior is its transition."""

import numpy as np

from pis.contract.asking import periods_of
from pis.contract.protocols import AdditiveNoise
from pis.contract.steps import at
from pis.core.summaries import describe
from pis.core.types import Array, Dataset, Estimate
from pis.samplers.base import Context
from pis.samplers.conditional import Likelihood
from pis.samplers.eis.sampler import Eis
from pis.samplers.eis.split import SplitDraw
from pis.samplers.filters.bootstrap import PlainProposal, is_missing
from pis.samplers.filters.loop import Proposal
from pis.samplers.filters.particle_filter import Collector, ModelSummaries, ParticleFilter


class _EisProposal(PlainProposal, Collector):
    model: AdditiveNoise

    def __init__(self, eis: Eis, model: AdditiveNoise, context: Context) -> None:
        super().__init__(model, context.rng)
        self.eis, self.context = eis, context
        self.draw: SplitDraw | None = None
        self.widened: dict[int, tuple[Array, Array]] = {}

    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        model, self.draw = self.model, None
        if is_missing(y):
            state[:] = model.sample_transition(previous.T, t, self.rng).T
            return
        centres = model.transition_mean(previous.T, t)
        self.draw = draw = self.eis.draw(
            Likelihood(model, y, (t,)), centres, at(model.transition_root, t), self.context
        )[0]
        state[:] = draw.x.T
        log_weights += draw.log_weights

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        """Only this step's tracked variance can be added back; what earlier steps left out is lost."""
        if self.draw and self.draw.tracked:
            quantiles = describe(
                self.draw.scattered(self.context.summary_rng),
                weights,
                self.context.levels,
                periods_of(self.model),
            )[2]
            self.widened[t - 1] = self.draw.hidden_variance(weights), quantiles

    def finish(self, estimate: Estimate) -> None:
        for row, (variance, quantiles) in self.widened.items():
            estimate.sd[row], estimate.log_evidence = np.sqrt(estimate.sd[row] ** 2 + variance), None
            estimate.quantiles[row] = quantiles  # type: ignore[index]


class EisFilter(ParticleFilter[AdditiveNoise]):
    eis: Eis

    def assemble(
        self, model: AdditiveNoise, data: Dataset, context: Context
    ) -> tuple[Proposal, list[Collector]]:
        proposal = _EisProposal(self.eis, model, context)
        return proposal, [*ModelSummaries.if_needed(model, data, context), proposal]
