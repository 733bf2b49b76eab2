"""Online learning (Liu and West 2001): parameters ride along as state, with shrunken artificial noise.

Before each step the parameters are shrunk towards their mean and jittered, which keeps their mean and covariance.
"""

import math
from contextlib import ExitStack
from dataclasses import replace
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import StateSpace, Varied
from pis.core.summaries import describe
from pis.core.types import Array, Dataset, Estimate, Rng, Table
from pis.core.weights import normalise
from pis.samplers.base import Context, Sampler
from pis.samplers.filters.collectors import Collector, collectors_for
from pis.samplers.filters.loop import Proposal
from pis.samplers.filters.particle_filter import ParticleFilter
from pis.samplers.filters.rejuvenation import shrink_and_jitter
from pis.samplers.learning.carried import CarryingProposal
from pis.samplers.learning.family import Family
from pis.samplers.learning.learner import Learner
from pis.samplers.learning.learnt import Learnt
from pis.samplers.learning.scale import move_start_to_scale
from pis.samplers.learning.tables import BAND, add_parameters, parameter_table
from pis.samplers.learning.walls import wall_warning_of_draws
from pis.samplers.likelihood.choice import likelihood_of
from pis.samplers.twisted.sampler import ordinary_filter

_SUMMARIES = ("mean", "sd", "q05", "q95")
_FEW_PARTICLES = 200  # where each needs a model built for it


class _LearningProposal(CarryingProposal, Collector):
    def __init__(self, family: Family[StateSpace], data: Dataset, bandwidth: float, rng: Rng) -> None:
        super().__init__(family, data, rng)
        self.bandwidth = bandwidth
        self.reported = self.size
        self.history = np.empty((len(data.values), len(family.names), len(_SUMMARIES)))

    def first_parameters(self, count: int) -> Array:
        return self.family.draw(count, self.rng)

    def perturbed(self, free: Array, log_weights: Array) -> Array:
        return shrink_and_jitter(free, normalise(log_weights)[0], self.bandwidth, self.rng)

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        self.free = state[self.size :]
        self.weights = weights
        mean, variance, band = describe(self.family.values(self.free).T, weights, BAND)
        self.history[t - 1] = np.column_stack([mean, np.sqrt(variance), band])

    def _learning_table(self) -> Table:
        names = self.family.names
        steps = len(self.history)
        table: Table = {"step": np.repeat(np.arange(steps) + 1, len(names)), "variable": names * steps}
        for k, summary in enumerate(_SUMMARIES):
            table[summary] = self.history[..., k].ravel()
        return table

    def _models_at(self, points: Array) -> tuple[Sampler[Any], list[Model]]:
        return ordinary_filter(self.family.model), [model for model in map(self.family.at, points.T) if model]

    def finish(self, estimate: Estimate) -> None:
        estimate.learnt = Learnt(self._models_at, self.free, self.weights)
        last = self.history[-1]
        table = parameter_table(self.family.names, mean=last[:, 0], sd=last[:, 1], band=last[:, 2:])
        add_parameters(estimate, table)
        estimate.warnings.add(wall_warning_of_draws(self.family, self.free, self.weights))
        estimate.tables["learning"] = self._learning_table()


class _RowsBar(Collector):
    def __init__(self, rows: int, context: Context) -> None:
        self.stack = ExitStack()
        self.bar = self.stack.enter_context(context.scheduler.bar(rows, "row", "Filtering"))

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        self.bar.update()

    def finish(self, estimate: Estimate) -> None:
        self.stack.close()


class LiuWest(Learner[StateSpace], ParticleFilter[StateSpace]):
    discount: Annotated[float, Field(gt=1 / 3, le=1)]

    needs: ClassVar[tuple[Any, ...]] = (StateSpace,)

    def sizes(self, model: StateSpace) -> dict[str, Any]:
        """A built-in model that must be built anew for each particle is a thousand times as slow."""
        if offers(model, Varied) and model.varied({}):
            return {}
        return {"particles": _FEW_PARTICLES, "replications": 1}

    def assemble(
        self, model: StateSpace, data: Dataset, context: Context
    ) -> tuple[Proposal, list[Collector]]:
        shrinkage = (3 * self.discount - 1) / (2 * self.discount)
        family = self.family(model)
        move_start_to_scale(
            likelihood_of(family, ordinary_filter(model), data, replace(context, particles=200))
        )
        proposal = _LearningProposal(family, data, math.sqrt(1 - shrinkage**2), context.rng)
        return proposal, [
            proposal,
            _RowsBar(len(data.values), context),
            *collectors_for(model, data, context),
        ]
