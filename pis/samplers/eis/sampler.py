"""Efficient importance sampling with mode tracking (Das and Vaswani 2009) as a sampler.

It solves a static model with a Gaussian prior, or serves as the proposal of a particle filter. split.py has the
algorithm.
"""

from collections import defaultdict
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from pis.contract.asking import offers, snapshots, unmet
from pis.contract.model import Model
from pis.contract.protocols import AdditiveNoise, GaussianPrior, StateSpace
from pis.contract.steps import at
from pis.core.settings import Whole
from pis.core.sobol import standard_normals
from pis.core.types import Array, Dataset, Estimate, Rng
from pis.samplers.base import Context, Sampler
from pis.samplers.conditional import Likelihood, keeps_outer_products
from pis.samplers.eis.filter import EisFilter
from pis.samplers.eis.modes import automatic_split, search_modes
from pis.samplers.eis.split import Split, SplitDraw, leading_split
from pis.samplers.eis.unimodality import MOST_DIMENSIONS, unimodality_test
from pis.samplers.filters.particle_filter import plain_bootstrap
from pis.samplers.static.importance import Posterior, StaticSampler, weigh

# Diagnosis runs in every replication, and only its mean is read, so each can be rough.
_DIAGNOSED_SNAPSHOTS = 5
_DIAGNOSING_STARTS = 16
# Generous counts of the arrays that a search for modes holds at once.
_COPIES_OF_STATE = 8
_COPIES_OF_HESSIAN = 4


class Eis(StaticSampler[GaussianPrior | AdditiveNoise]):
    split: Annotated[list[Whole], Field(min_length=1, max_length=3)] | Literal["auto"]
    tracking: Literal["coordinates", "eigen"]
    qmc: bool

    in_words = "importance sampling"

    def objection(self, model: Model) -> str | None:
        return unmet(model, AdditiveNoise) if offers(model, StateSpace) else unmet(model, GaussianPrior)

    @staticmethod
    def _root(model: GaussianPrior | AdditiveNoise) -> Array:
        return at(model.transition_root, 1) if offers(model, AdditiveNoise) else model.prior_root

    def second_opinion(self, model: GaussianPrior | AdditiveNoise) -> Sampler[Any] | None:
        return plain_bootstrap() if offers(model, AdditiveNoise) else super().second_opinion(model)

    def check(self, model: GaussianPrior | AdditiveNoise, context: Context) -> None:
        if self.split != "auto":
            leading_split(self.split, self._root(model).shape[1])

    def idle_options(self, model: GaussianPrior | AdditiveNoise, context: Context) -> dict[str, str]:
        is_filter = offers(model, AdditiveNoise)
        reasons = {} if is_filter else super().idle_options(model, context)
        if self.split != "auto" and not leading_split(self.split, self._root(model).shape[1]).tracked:
            reasons["sampler.tracking"] = "sampler.split leaves nothing to track"
        return reasons

    def floats_a_particle(self, model: GaussianPrior | AdditiveNoise, steps: int) -> float:
        size, rank = self._root(model).shape
        floats = _COPIES_OF_STATE * size + _COPIES_OF_HESSIAN * rank**2
        if not keeps_outer_products(size, rank):
            floats += size * rank
        return floats

    def choose(self, likelihood: Likelihood, centre: Array, root: Array, particles: int, rng: Rng) -> Split:
        if self.split == "auto":
            return automatic_split(likelihood, centre, root, particles, rng)
        return leading_split(self.split, root.shape[1])

    def draw(self, likelihood: Likelihood, centres: Array, root: Array, context: Context) -> SplitDraw:
        centre = centres if centres.ndim == 1 else centres.mean(axis=0)
        split = self.choose(likelihood, centre, root, context.particles, context.rng)
        sampled = len(split.prior) + len(split.drawn)
        normals = standard_normals(context.particles, sampled, context.rng, self.qmc)
        return SplitDraw(likelihood, centres, root, split, normals, eigen=self.tracking == "eigen")

    def solve(self, model: GaussianPrior | AdditiveNoise, y: Array, context: Context) -> Posterior:
        assert offers(model, GaussianPrior)
        draw = self.draw(Likelihood(model, y), model.prior_mean, model.prior_root, context)
        posterior = weigh(draw.x, draw.log_weights)
        if draw.tracked or self.split == "auto":
            posterior.log_evidence = None  # the weights ignore X_rr's spread
        if draw.tracked:
            posterior.hidden_variance = draw.hidden_variance(posterior.weights)
            posterior.scattered = lambda: (draw.scattered(context.summary_rng), posterior.weights)
        if self.split == "auto":
            posterior.metrics |= {"split_prior": len(draw.split.prior), "split_tracked": draw.tracked}
        return posterior

    def run(self, model: GaussianPrior | AdditiveNoise, data: Dataset, context: Context) -> Estimate:
        if offers(model, AdditiveNoise):
            return EisFilter(draw=self.draw).run(model, data, context)
        return super().run(model, data, context)

    def _diagnose_snapshot(self, model: GaussianPrior, y: Array, context: Context) -> dict[str, float]:
        """Whether one mode is left, given one draw of X_s."""
        rng = context.summary_rng
        likelihood = Likelihood(model, y)
        split = self.choose(likelihood, model.prior_mean, model.prior_root, context.particles, rng)
        centre = model.prior_mean + model.prior_root[:, split.prior] @ rng.standard_normal(len(split.prior))
        root = model.prior_root[:, split.drawn + split.tracked]
        if not root.shape[1]:
            return {}
        modes = search_modes(likelihood, centre, root, rng, _DIAGNOSING_STARTS)
        metrics: dict[str, float] = {"unimodal_rate_estimate": len(modes.z) == 1}
        if root.shape[1] <= MOST_DIMENSIONS and self.split != "auto":
            test = unimodality_test(likelihood, centre, root)
            metrics["unimodal_rate_by_theorem"] = test.passes
            metrics["delta_star"] = test.delta_star
        return metrics

    def diagnose(
        self, model: GaussianPrior | AdditiveNoise, data: Dataset, context: Context
    ) -> dict[str, float]:
        """The mean over replications is how often one mode is left."""
        if offers(model, AdditiveNoise):
            return {}
        problems = snapshots(model, data)
        by_name: dict[str, list[float]] = defaultdict(list)
        for row in context.summary_rng.permutation(len(problems))[:_DIAGNOSED_SNAPSHOTS]:
            for name, value in self._diagnose_snapshot(model, problems[row], context).items():
                by_name[name].append(value)
        return {name: float(np.mean(values)) for name, values in by_name.items()}
