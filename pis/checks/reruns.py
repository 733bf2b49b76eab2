"""Running the filter again for predictions or a forecast, under the parameters that were given or learnt."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pis.contract.model import Model
from pis.core.errors import ZeroWeightError
from pis.core.types import Array, Dataset
from pis.samplers.base import Context, Sampler
from pis.samplers.effort import Effort
from pis.samplers.learning.learnt import Learnt

Result = TypeVar("Result")


@dataclass
class Reruns:
    run_sampler: Sampler[Any]
    model: Model
    learnt: Learnt | None
    data: Dataset
    context: Context
    draw_weights: Array = field(init=False)  # of the runs that `each` last made, as in `Chosen`

    @cached_property
    def sampler(self) -> Sampler[Any]:
        """The filter itself, which a learner names."""
        if self.learnt is None:
            return self.run_sampler
        sampler, _ = self.learnt.models_at(self.learnt.middling())
        return sampler

    @property
    def parameters_vary(self) -> bool:
        return self.learnt is not None and not self.learnt.is_one_point

    def effort(self, runs: int, particles: int) -> Effort:
        """With no fewer particles than the states needed."""
        if not self.sampler.uses_particles:
            return Effort(runs if self.parameters_vary else 1, 0)
        if self.learnt is None:
            return Effort(runs, particles)
        return Effort(runs, max(particles, self.learnt.particles), self.learnt.keeps_alive)

    def each(self, effort: Effort, run: Callable[[Any, Context], Result]) -> list[Result]:
        """run(model, context) for each run. One that loses every particle is left out, unless all do."""
        context = replace(effort.applied_to(self.context.bare()), levels=self.context.levels)
        results = []
        draw_weights = []
        failure = ZeroWeightError("The model refuses every draw of its parameters.")
        for model, draw_weight in self._models(effort.runs):
            try:
                results.append(run(model, context))
                draw_weights.append(draw_weight)
            except ZeroWeightError as error:
                failure = error
        if not results:
            raise failure
        self.draw_weights = np.array(draw_weights)
        return results

    def _models(self, count: int) -> Iterator[tuple[Model, float]]:
        """One at a time, since each may hold matrices for every step."""
        if self.learnt is None:
            yield from [(self.model.given(self.data), 0.0)] * count
            return
        points, draw_weights = self.learnt.evenly_chosen(count, self.context.summary_rng)
        for point, draw_weight in zip(points.T, draw_weights, strict=True):
            _, models = self.learnt.models_at(point[:, None])
            yield from ((model.given(self.data), draw_weight) for model in models)
