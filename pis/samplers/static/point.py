"""A model's classical estimators, as baselines. They give a point and no spread."""

from typing import Any, ClassVar

import numpy as np

from pis.contract.protocols import PointEstimator
from pis.core.errors import PisError
from pis.core.settings import suggest
from pis.core.types import Dataset, Estimate
from pis.samplers.base import Context, Sampler
from pis.samplers.static.tempered import Tempered


class PointEstimate(Sampler[PointEstimator]):
    method: str  # one of the model's

    needs: ClassVar[tuple[Any, ...]] = (PointEstimator,)
    uses_particles: ClassVar[bool] = False

    def check(self, model: PointEstimator, context: Context) -> None:
        if self.method not in model.point_methods:
            known = suggest(self.method, model.point_methods)
            raise PisError(f"sampler.method={self.method}: this model has no such estimator. {known}")

    def idle_options(self, model: PointEstimator, context: Context) -> dict[str, str]:
        return super().idle_options(model, context) | {"quantiles": "a point estimate has no spread"}

    def late_imports(self) -> tuple[str, ...]:
        return ("scipy.optimize",) if self.method == "mle" else ()

    def second_opinion(self, model: PointEstimator) -> Sampler[Any]:
        return Tempered(ess_share=0.5, moves=None)

    def run(self, model: PointEstimator, data: Dataset, context: Context) -> Estimate:
        mean = model.point_estimate(self.method)
        return Estimate(mean, np.full(mean.shape, np.nan))
