"""The samplers that keep one Gaussian, or one for each mode: Kalman, extended, unscented and IMM filters.

Their algorithms are in reference/kalman.py, nonlinear_kalman.py and imm.py.
"""

from typing import Any, ClassVar

import numpy as np

from pis.contract import protocols as has
from pis.contract.asking import observed_periods, offers
from pis.core.findings import Findings
from pis.core.summaries import normal_quantiles
from pis.core.types import Array, Dataset, Estimate
from pis.machine.aside import Wanted
from pis.reference.kalman import filtered_path, kalman_filter, kalman_log_evidence, smooth_path
from pis.samplers.base import Context, M, Sampler
from pis.samplers.diagnostics import surprise_warning
from pis.samplers.filters.imm import imm_filter, imm_last_states
from pis.samplers.filters.nonlinear_kalman import Transform, last_gaussian, nonlinear_kalman_filter
from pis.samplers.filters.particle_filter import plain_bootstrap
from pis.samplers.filters.rao_blackwell import RaoBlackwell
from pis.samplers.predictive import from_gaussians


class GaussianFilter(Sampler[M]):
    uses_particles: ClassVar[bool] = False
    draws_last_states: ClassVar[bool] = True

    def filter(self, model: M, y: Array, context: Context) -> Estimate:
        """The estimate, with each step's log p(y_t | past) as extra["log_increments"]."""
        raise NotImplementedError

    def doubt(self, model: M) -> str:
        """What else than the data may explain a surprise."""
        return ""

    def run(self, model: M, data: Dataset, context: Context) -> Estimate:
        estimate = self.filter(model, data.values, context)
        for answer in (estimate, estimate.smoothed):
            if answer is not None:
                answer.quantiles = normal_quantiles(answer.mean, answer.sd, context.levels)
        estimate.warnings.add(surprise_warning(estimate.extra["log_increments"], self.doubt(model)))
        if context.predictive_draws and "predicted" in estimate.extra:
            predicted = estimate.extra["predicted"][None]  # as a mixture of one component
            means = predicted[:, :, 0]
            sds = predicted[:, :, 1]
            estimate.predicted = from_gaussians(
                np.ones_like(means), means, sds, data.values, context.levels, observed_periods(model)
            )
        return estimate


class Kalman(GaussianFilter[has.LinearGaussian]):
    needs: ClassVar[tuple[Any, ...]] = (has.LinearGaussian,)
    can_smooth: ClassVar[bool] = True
    in_words = "the Kalman filter"

    def later_kernels(self, model: has.LinearGaussian) -> list[Wanted]:
        return [Wanted(smooth_path)] if model.has_components else []

    def filter(self, model: has.LinearGaussian, y: Array, context: Context) -> Estimate:
        return kalman_filter(model, y, smooth=context.smoother is not None)

    def log_evidence(self, model: has.LinearGaussian, data: Dataset, context: Context) -> float:
        return kalman_log_evidence(model, data.values)

    def last_states(
        self, model: has.LinearGaussian, data: Dataset, context: Context, count: int
    ) -> tuple[Array, Findings]:
        path = filtered_path(model, data.values)
        normals = context.rng.standard_normal((count, path.mean.shape[1]))
        return path.mean[-1] + normals @ path.roots[-1].T, Findings()


class NonlinearKalman(GaussianFilter[has.Gaussian]):
    transform: Transform

    needs: ClassVar[tuple[Any, ...]] = (has.Gaussian,)

    def doubt(self, model: has.Gaussian) -> str:
        if offers(model, has.LinearGaussian):
            return ""
        kind = "linear" if self.transform == "taylor" else "Gaussian"
        return f"The filter's {kind} approximation may have lost the state; try a particle filter."

    def second_opinion(self, model: has.Gaussian) -> Sampler[Any] | None:
        return None if offers(model, has.LinearGaussian) else plain_bootstrap()

    def filter(self, model: has.Gaussian, y: Array, context: Context) -> Estimate:
        return nonlinear_kalman_filter(model, y, self.transform, predicts=bool(context.predictive_draws))

    def last_states(
        self, model: has.Gaussian, data: Dataset, context: Context, count: int
    ) -> tuple[Array, Findings]:
        mean, root = last_gaussian(model, data.values, self.transform)
        return mean + context.rng.standard_normal((count, len(mean))) @ root.T, Findings()


class InteractingModes(GaussianFilter[has.SwitchingLinear]):
    needs: ClassVar[tuple[Any, ...]] = (has.SwitchingLinear,)

    def second_opinion(self, model: has.SwitchingLinear) -> Sampler[Any]:
        return RaoBlackwell(mode_proposal="lookahead", selection="resample", moves=0)

    def filter(self, model: has.SwitchingLinear, y: Array, context: Context) -> Estimate:
        return imm_filter(model, y, context.levels, predicts=bool(context.predictive_draws))

    def last_states(
        self, model: has.SwitchingLinear, data: Dataset, context: Context, count: int
    ) -> tuple[Array, Findings]:
        return imm_last_states(model, data.values, count, context.rng), Findings()
