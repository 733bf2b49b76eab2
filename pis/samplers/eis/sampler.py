"""EIS as a sampler: of a static model with a Gaussian prior, or as the proposal of a particle filter."""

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
from pis.samplers.conditional import Likelihood
from pis.samplers.eis.modes import automatic_split, search_modes
from pis.samplers.eis.split import Split, SplitDraw, leading_split
from pis.samplers.eis.unimodality import MOST_DIMENSIONS, unimodality_test
from pis.samplers.filters.particle_filter import Bootstrap
from pis.samplers.static.importance import Posterior, StaticSampler, weigh

_DIAGNOSED_SNAPSHOTS = 5


class Eis(StaticSampler[GaussianPrior | AdditiveNoise]):
    split: Annotated[list[Whole], Field(min_length=1, max_length=3)] | Literal["auto"]
    tracking: Literal["coordinates", "eigen"]
    qmc: bool

    def objection(self, model: Model) -> str | None:
        return unmet(model, AdditiveNoise) if offers(model, StateSpace) else unmet(model, GaussianPrior)

    @staticmethod
    def _root(model: GaussianPrior | AdditiveNoise) -> Array:
        return at(model.transition_root, 1) if offers(model, AdditiveNoise) else model.prior_root

    def second_opinion(self, model: GaussianPrior | AdditiveNoise) -> Sampler[Any] | None:
        return (
            Bootstrap(moves=0, regularize=0.0, qmc=False)
            if offers(model, AdditiveNoise)
            else super().second_opinion(model)
        )

    def check(self, model: GaussianPrior | AdditiveNoise, context: Context) -> None:
        if self.split != "auto":
            leading_split(self.split, self._root(model).shape[1])

    def floats_a_particle(self, model: GaussianPrior | AdditiveNoise, steps: int) -> float:
        size, rank = self._root(model).shape
        return 8 * size + 4 * rank**2 + (size * rank if size * rank**2 > 1e7 else 0)

    def choose(self, likelihood: Likelihood, centre: Array, root: Array, particles: int, rng: Rng) -> Split:
        if self.split == "auto":
            return automatic_split(likelihood, centre, root, particles, rng)
        return leading_split(self.split, root.shape[1])

    def draw(
        self, likelihood: Likelihood, centres: Array, root: Array, context: Context
    ) -> tuple[SplitDraw, Split]:
        centre = centres if centres.ndim == 1 else centres.mean(axis=0)
        split = self.choose(likelihood, centre, root, context.particles, context.rng)
        normals = standard_normals(
            context.particles, len(split.prior) + len(split.drawn), context.rng, self.qmc
        )
        return SplitDraw(likelihood, centres, root, split, normals, self.tracking == "eigen"), split

    def solve(self, model: GaussianPrior | AdditiveNoise, y: Array, context: Context) -> Posterior:
        assert offers(model, GaussianPrior)
        draw, split = self.draw(Likelihood(model, y), model.prior_mean, model.prior_root, context)
        found = weigh(draw.x, draw.log_weights)
        if split.tracked or self.split == "auto":
            found.log_evidence = None  # the weights ignore X_rr's spread
        if split.tracked:
            found.hidden_variance = draw.hidden_variance(found.weights)
            found.scattered = lambda: (draw.scattered(context.summary_rng), found.weights)
        if self.split == "auto":
            found.metrics |= {"split_prior": len(split.prior), "split_tracked": len(split.tracked)}
        return found

    def run(self, model: GaussianPrior | AdditiveNoise, data: Dataset, context: Context) -> Estimate:
        if offers(model, AdditiveNoise):
            from pis.samplers.eis.filter import EisFilter

            return EisFilter(eis=self).run(model, data, context)
        return super().run(model, data, context)

    def diagnose(
        self, model: GaussianPrior | AdditiveNoise, data: Dataset, context: Context
    ) -> dict[str, float]:
        """For one draw of X_s a snapshot; the mean over replications is then how often one mode is left."""
        if offers(model, AdditiveNoise):
            return {}
        found: dict[str, list[float]] = defaultdict(list)
        rng, problems = context.summary_rng, snapshots(model, data)
        for row in rng.permutation(len(problems))[:_DIAGNOSED_SNAPSHOTS]:
            likelihood = Likelihood(model, problems[row])
            split = self.choose(likelihood, model.prior_mean, model.prior_root, context.particles, rng)
            centre = model.prior_mean + model.prior_root[:, split.prior] @ rng.standard_normal(
                len(split.prior)
            )
            root = model.prior_root[:, split.drawn + split.tracked]
            if root.shape[1]:
                found["unimodal_rate_estimate"].append(
                    len(search_modes(likelihood, centre, root, rng, 16).z) == 1
                )
            if 0 < root.shape[1] <= MOST_DIMENSIONS and self.split != "auto":
                test = unimodality_test(likelihood, centre, root)
                found["unimodal_rate_by_theorem"].append(test.passes)
                found["delta_star"].append(test.delta_star)
        return {name: float(np.mean(values)) for name, values in found.items()}
