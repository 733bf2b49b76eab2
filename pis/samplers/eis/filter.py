"""EIS-MT as a particle filter's proposal (Vaswani 2008): each particle's prior is its transition."""

from collections.abc import Callable

import numpy as np

from pis.contract.asking import periods_of
from pis.contract.protocols import AdditiveNoise
from pis.contract.steps import at
from pis.core.summaries import describe
from pis.core.types import Array, Dataset, Estimate
from pis.samplers.base import Context
from pis.samplers.conditional import Likelihood
from pis.samplers.eis.split import SplitDraw
from pis.samplers.filters.bootstrap import PlainProposal, is_missing
from pis.samplers.filters.collectors import Collector, collectors_for
from pis.samplers.filters.loop import Proposal
from pis.samplers.filters.particle_filter import ParticleFilter

Draw = Callable[[Likelihood, Array, Array, Context], SplitDraw]  # given the prior's centres and root


class _EisProposal(PlainProposal, Collector):
    model: AdditiveNoise

    def __init__(self, draw: Draw, model: AdditiveNoise, context: Context) -> None:
        super().__init__(model, context.rng)
        self.draw = draw
        self.context = context
        self.latest: SplitDraw | None = None
        self.widened: dict[
            int, tuple[Array, Array]
        ] = {}  # by row: the hidden variance, and quantiles with it

    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        model = self.model
        self.latest = None
        if is_missing(y):
            state[:] = model.sample_transition(previous.T, t, self.rng).T
            return
        centres = model.transition_mean(previous.T, t)
        self.latest = self.draw(
            Likelihood(model, y, (t,)), centres, at(model.transition_root, t), self.context
        )
        state[:] = self.latest.x.T
        log_weights += self.latest.log_weights

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        """Only this step's tracked variance can be added back; what earlier steps left out is lost."""
        if self.latest and self.latest.tracked:
            scattered = self.latest.scattered(self.context.summary_rng)
            _, _, quantiles = describe(scattered, weights, self.context.levels, periods_of(self.model))
            self.widened[t - 1] = (self.latest.hidden_variance(weights), quantiles)

    def finish(self, estimate: Estimate) -> None:
        if self.widened:
            estimate.log_evidence = None  # the weights ignore X_rr's spread
        for row, (variance, quantiles) in self.widened.items():
            estimate.sd[row] = np.sqrt(estimate.sd[row] ** 2 + variance)
            estimate.quantiles[row] = quantiles  # type: ignore[index]


class EisFilter(ParticleFilter[AdditiveNoise]):
    draw: Draw

    def assemble(
        self, model: AdditiveNoise, data: Dataset, context: Context
    ) -> tuple[Proposal, list[Collector]]:
        proposal = _EisProposal(self.draw, model, context)
        return proposal, [*collectors_for(model, data, context), proposal]
