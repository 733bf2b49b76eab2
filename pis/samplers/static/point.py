"""A model's classical estimators, as baselines. They give a point and no spread."""

from typing import Any, ClassVar, Literal

import numpy as np

from pis.contract.protocols import PointEstimator
from pis.core.types import Dataset, Estimate
from pis.samplers.base import Context, Sampler
from pis.samplers.static.tempered import Tempered


class PointEstimate(Sampler[PointEstimator]):
    method: Literal["periodogram", "fft", "refined", "music", "yule_walker", "mle"]

    needs: ClassVar[tuple[Any, ...]] = (PointEstimator,)
    uses_particles: ClassVar[bool] = False

    def late_imports(self) -> tuple[str, ...]:
        return ("scipy.optimize",) if self.method == "mle" else ()

    def second_opinion(self, model: PointEstimator) -> Sampler[Any]:
        return Tempered(ess_share=0.5, moves=None)

    def run(self, model: PointEstimator, data: Dataset, context: Context) -> Estimate:
        mean = model.point_estimate(self.method)
        return Estimate(mean, np.full(mean.shape, np.nan))
