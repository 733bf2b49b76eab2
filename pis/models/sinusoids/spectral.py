"""Classical frequency estimators as baselines. They give a point and no spread."""

from typing import ClassVar, Literal

import numpy as np

from pis.contract.model import Model
from pis.core.types import Dataset, Estimate
from pis.models.sinusoids.estimators import ESTIMATORS, LEAST_SQUARES_RIDGE
from pis.models.sinusoids.model import ObservedSinusoids, Sinusoids
from pis.samplers.base import Context, Sampler


class Spectral(Sampler[ObservedSinusoids]):
    method: Literal["periodogram", "music", "yule_walker", "mle"]

    uses_particles: ClassVar[bool] = False

    def objection(self, model: Model) -> str | None:
        return None if isinstance(model, Sinusoids) else "sinusoids in noise"

    def late_imports(self) -> tuple[str, ...]:
        return ("scipy.optimize",) if self.method == "mle" else ()

    def run(self, model: ObservedSinusoids, data: Dataset, context: Context) -> Estimate:
        problem = model.target(marginal=True)
        frequencies = ESTIMATORS[self.method](problem.signal, problem.count)[None]
        mean = problem.variables(frequencies, problem.signal.coefficients(frequencies, LEAST_SQUARES_RIDGE))
        return Estimate(mean, np.full(mean.shape, np.nan))
