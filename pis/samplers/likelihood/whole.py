"""The likelihood of a model that has parameters and no hidden variables, and so needs no particles."""

from typing import Any, ClassVar, Protocol

import numpy as np

from pis.contract.model import Model
from pis.core.types import Array, Dataset, Estimate
from pis.samplers.base import Context, Sampler


class WholeLikelihood(Model, Protocol):
    """a likelihood that is one number"""

    def whole_log_likelihood(self, y: Array) -> float: ...


def no_states() -> Estimate:
    return Estimate(np.empty((1, 0)), np.empty((1, 0)))


class Exact(Sampler[WholeLikelihood]):
    needs: ClassVar[tuple[Any, ...]] = (WholeLikelihood,)
    uses_particles: ClassVar[bool] = False
    in_words = "exact"

    def log_evidence(self, model: WholeLikelihood, data: Dataset, context: Context) -> float:
        return model.whole_log_likelihood(data.values)

    def run(self, model: WholeLikelihood, data: Dataset, context: Context) -> Estimate:
        return no_states()
