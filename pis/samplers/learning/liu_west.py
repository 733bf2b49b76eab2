"""Liu and West's online learning: parameters ride along as state, with shrunken artificial noise."""

import math
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from pis.contract.asking import offers
from pis.contract.protocols import StateSpace, Varied
from pis.core.errors import PisError
from pis.core.summaries import describe
from pis.core.types import Array, Dataset, Estimate, Rng
from pis.core.weights import normalise
from pis.samplers.base import Context
from pis.samplers.filters.bootstrap import is_missing
from pis.samplers.filters.loop import Proposal
from pis.samplers.filters.particle_filter import Collector, ModelSummaries, ParticleFilter
from pis.samplers.filters.rejuvenation import shrink_and_jitter
from pis.samplers.learning.family import Family, Learner

_BAND = np.array([0.05, 0.95])


def _step(model: StateSpace, x: Array, y: Array, t: int, rng: Rng) -> tuple[Array, Array]:
    new = model.sample_transition(x, t, rng)
    return new, np.zeros(len(x)) if is_missing(y) else model.log_likelihood(y, new, t)


def _vectorised(family: Family[StateSpace], x: Array, y: Array) -> Callable[[Array], Any] | None:
    """A way to build one model that holds an array of each parameter, if one gives the plain model's numbers."""
    model = family.model
    if any(entry != () for _, entry in family.places) or not offers(model, Varied):
        return None

    def build(shape: tuple[int, ...], values: Array) -> Any:
        arrays = {name: row.reshape(shape) for name, row in zip(family.names, values, strict=True)}
        return model.varied(arrays)

    expected = np.column_stack(_step(family.at(family.start) or model, x, y, 1, np.random.default_rng(0)))
    for way in (partial(build, (-1,)), partial(build, (-1, 1))):
        try:
            varied = way(family.values(np.tile(family.start[:, None], len(x))))
            if varied and np.allclose(
                np.column_stack(_step(varied, x, y, 1, np.random.default_rng(0))), expected
            ):
                return way
        except PisError:
            continue
    return None


class _LearningProposal(Proposal, Collector):
    """A particle is the state, then the parameters' free coordinates."""

    def __init__(self, family: Family[StateSpace], data: Dataset, bandwidth: float, rng: Rng) -> None:
        self.family, self.bandwidth, self.rng = family, bandwidth, rng
        self.reported = len(family.model.variables)
        self.history = np.empty((len(data.values), len(family.names), 4))
        seen = data.values[np.argmin(np.isnan(data.values).sum(axis=1))]
        self.build = _vectorised(family, family.model.sample_initial(11, np.random.default_rng(0)), seen)

    def start(self, count: int) -> Array:
        free = self.family.draw(count, self.rng)
        states = [(self.family.at(u) or self.family.model).sample_initial(1, self.rng)[0] for u in free.T]
        return np.vstack([np.transpose(states), free])

    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        x, size = previous[: self.reported].T, self.reported
        free = state[size:] = shrink_and_jitter(
            previous[size:], normalise(log_weights)[0], self.bandwidth, self.rng
        )
        if self.build:
            new, scores = _step(self.build(self.family.values(free)), x, y, t, self.rng)
        else:
            new, scores = x.copy(), np.full(len(x), -np.inf)
            for i in range(len(x)):
                if model := self.family.at(free[:, i]):
                    new[i : i + 1], scores[i : i + 1] = _step(model, x[i : i + 1], y, t, self.rng)
        state[:size] = new.T
        log_weights += scores

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        mean, variance, band = describe(self.family.values(state[self.reported :]).T, weights, _BAND)
        self.history[t - 1] = np.column_stack([mean, np.sqrt(variance), band])

    def finish(self, estimate: Estimate) -> None:
        names, steps, columns = self.family.names, len(self.history), ("mean", "sd", "q05", "q95")
        estimate.metrics |= {
            f"mean_{name}": mean for name, mean in zip(names, self.history[-1, :, 0], strict=True)
        }
        last = dict(zip(columns, self.history[-1].T, strict=True))
        estimate.tables["parameters"] = {"parameter": names, **last, "ess": math.nan, "r_hat": math.nan}
        path = dict(zip(columns, self.history.reshape(-1, 4).T, strict=True))
        estimate.tables["learning"] = {
            "step": np.repeat(np.arange(steps) + 1, len(names)),
            "variable": names * steps,
            **path,
        }


class LiuWest(Learner[StateSpace], ParticleFilter[StateSpace]):
    discount: Annotated[float, Field(gt=1 / 3, le=1)]

    needs: ClassVar[tuple[Any, ...]] = (StateSpace,)

    def assemble(
        self, model: StateSpace, data: Dataset, context: Context
    ) -> tuple[Proposal, list[Collector]]:
        shrinkage = (3 * self.discount - 1) / (2 * self.discount)
        proposal = _LearningProposal(
            Family(model, self.priors), data, math.sqrt(1 - shrinkage**2), context.rng
        )
        return proposal, [proposal, *ModelSummaries.if_needed(model, data, context)]
