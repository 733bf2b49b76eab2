"""Liu and West's online learning: parameters ride along as state, with shrunken artificial noise."""

import math
from dataclasses import replace
from typing import Annotated, Any, ClassVar, cast

import numpy as np
from pydantic import Field

from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import StateSpace, Varied
from pis.core.resampling import draw_ancestors
from pis.core.summaries import describe
from pis.core.types import Array, Dataset, Estimate, Rng
from pis.core.weights import normalise
from pis.samplers.base import Context
from pis.samplers.filters.loop import Proposal
from pis.samplers.filters.particle_filter import Collector, ModelSummaries, ParticleFilter
from pis.samplers.filters.rejuvenation import shrink_and_jitter
from pis.samplers.learning.carried import CarryingProposal
from pis.samplers.learning.family import Family
from pis.samplers.learning.learner import Learner, Likelihoods
from pis.samplers.learning.tables import BAND, add_parameters, parameter_table
from pis.samplers.learning.walls import wall_warning_of_draws
from pis.samplers.twisted.sampler import ordinary_filter


class _LearningProposal(CarryingProposal, Collector):
    def __init__(self, family: Family[StateSpace], data: Dataset, bandwidth: float, rng: Rng) -> None:
        super().__init__(family, data, rng)
        self.bandwidth, self.reported = bandwidth, self.size
        self.history = np.empty((len(data.values), len(family.names), 4))

    def first_parameters(self, count: int) -> Array:
        return self.family.draw(count, self.rng)

    def perturbed(self, free: Array, log_weights: Array) -> Array:
        return shrink_and_jitter(free, normalise(log_weights)[0], self.bandwidth, self.rng)

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        mean, variance, band = describe(self.family.values(state[self.reported :]).T, weights, BAND)
        self.last = state[self.size :], weights
        self.history[t - 1] = np.column_stack([mean, np.sqrt(variance), band])

    def finish(self, estimate: Estimate) -> None:
        names, steps, columns = self.family.names, len(self.history), ("mean", "sd", "q05", "q95")
        last, (free, weights) = self.history[-1], self.last
        models = map(self.family.at, free.T[draw_ancestors(weights, self.rng, 32)])
        estimate.learnt = ordinary_filter(self.family.model), [model for model in models if model]
        add_parameters(estimate, parameter_table(names, last[:, 0], last[:, 1], last[:, 2:]))
        estimate.warnings.add(wall_warning_of_draws(self.family, free, weights))
        path = dict(zip(columns, self.history.reshape(-1, 4).T, strict=True))
        estimate.tables["learning"] = {
            "step": np.repeat(np.arange(steps) + 1, len(names)),
            "variable": names * steps,
            **path,
        }


class LiuWest(Learner[StateSpace], ParticleFilter[StateSpace]):
    discount: Annotated[float, Field(gt=1 / 3, le=1)]

    needs: ClassVar[tuple[Any, ...]] = (StateSpace,)

    def sizes(self, model: StateSpace) -> dict[str, Any]:
        """A built-in model that must be built anew for each particle is a thousand times as slow."""
        return {} if offers(model, Varied) and model.varied({}) else {"particles": 200, "replications": 1}

    def assemble(
        self, model: StateSpace, data: Dataset, context: Context
    ) -> tuple[Proposal, list[Collector]]:
        shrinkage = (3 * self.discount - 1) / (2 * self.discount)
        family = self.family(model)
        Likelihoods(
            cast(Family[Model], family), ordinary_filter(model), data, replace(context, particles=200)
        ).find_scale()
        proposal = _LearningProposal(family, data, math.sqrt(1 - shrinkage**2), context.rng)
        return proposal, [proposal, *ModelSummaries.if_needed(model, data, context)]
