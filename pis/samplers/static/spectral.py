"""Classical frequency estimators as baselines. They give a point and no spread."""

from typing import Any, ClassVar, Literal

import numpy as np

from pis.core.types import Dataset, Estimate
from pis.models.protocols import FrequencyEstimation
from pis.models.sinusoids.estimators import ESTIMATORS, LEAST_SQUARES_RIDGE
from pis.samplers.base import Context, Sampler


class Spectral(Sampler):
    method: Literal["periodogram", "music", "yule_walker", "mle"]

    needs: ClassVar[tuple[Any, ...]] = (FrequencyEstimation,)
    uses_particles: ClassVar[bool] = False

    def late_imports(self) -> tuple[str, ...]:
        return ("scipy.optimize",) if self.method == "mle" else ()

    def run(self, model: Any, data: Dataset, context: Context) -> Estimate:
        problem = model.frequency_problem()
        frequencies = ESTIMATORS[self.method](problem.signal, problem.count)[None]
        mean = problem.variables(frequencies, problem.signal.coefficients(frequencies, LEAST_SQUARES_RIDGE))
        return Estimate(mean, np.full(mean.shape, np.nan))
