"""Baselines that keep one Gaussian, or one for each mode: Kalman, extended, unscented and IMM filters."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal

import numpy as np

from pis.contract import protocols as has
from pis.core.differences import jacobian
from pis.core.errors import NumericalError
from pis.core.linalg import log_normal, root
from pis.core.summaries import normal_quantiles
from pis.core.types import Array, Dataset, Estimate
from pis.core.unscented import sigma_points
from pis.core.weights import normalise
from pis.reference.kalman import kalman_filter
from pis.reference.switching import MixtureRecord, ModeBank
from pis.samplers.base import Context, M, Sampler
from pis.samplers.diagnostics import surprise_warning

Function = Callable[[Array], Array]


class GaussianFilter(Sampler[M]):
    uses_particles: ClassVar[bool] = False

    def filter(self, model: M, y: Array, smooth: bool) -> Estimate:
        """The estimate, with each step's log p(y_t | past) as extra["log_increments"]."""
        raise NotImplementedError

    def run(self, model: M, data: Dataset, context: Context) -> Estimate:
        estimate = self.filter(model, data.values, context.smoother is not None)
        for answer in (estimate, estimate.smoothed):
            if answer is not None:
                answer.quantiles = normal_quantiles(answer.mean, answer.sd, context.levels)
        estimate.warnings = surprise_warning(estimate.extra["log_increments"])
        return estimate


class Kalman(GaussianFilter[has.LinearGaussian]):
    needs: ClassVar[tuple[Any, ...]] = (has.LinearGaussian,)
    can_smooth: ClassVar[bool] = True

    def filter(self, model: has.LinearGaussian, y: Array, smooth: bool) -> Estimate:
        return kalman_filter(model, y, smooth)


def _taylor(function: Function, size: int) -> tuple[Array, Array, Array]:
    """For z ~ N(0, I): the mean and covariance of function(z), and its covariance with z."""
    origin = np.zeros((1, size))
    slopes = jacobian(function, origin)[0]
    return function(origin)[0], slopes @ slopes.T, slopes


def _unscented(function: Function, size: int) -> tuple[Array, Array, Array]:
    points, weights = sigma_points(size)
    images = function(points)
    centred = (images - weights @ images).T
    return weights @ images, (centred * weights) @ centred.T, (centred * weights) @ points


class NonlinearKalman(GaussianFilter[has.Gaussian]):
    transform: Literal["taylor", "unscented"]

    needs: ClassVar[tuple[Any, ...]] = (has.Gaussian,)

    def _step(
        self, model: has.Gaussian, mean: Array, cov: Array, y: Array, t: int
    ) -> tuple[Array, Array, float]:
        through = _taylor if self.transform == "taylor" else _unscented
        old, seen = root(cov), ~np.isnan(y)
        rank = old.shape[1]
        centre, cov, _ = through(
            lambda z: model.propagate(mean + z[:, :rank] @ old.T, z[:, rank:], t), rank + model.noise_size
        )
        if not np.isfinite(cov).all():
            raise NumericalError(f"Step {t}: the filter diverged. Try a particle filter.")
        if not seen.any():
            return centre, cov, 0.0
        new = root(cov)
        expected, spread, cross = through(
            lambda z: model.observation_mean(centre + z @ new.T, t)[:, seen], new.shape[1]
        )
        spread = spread + model.observation_cov[np.ix_(seen, seen)]
        gain, innovation = np.linalg.solve(spread, cross @ new.T).T, y[seen] - expected
        return centre + gain @ innovation, cov - gain @ spread @ gain.T, float(log_normal(innovation, spread))

    def filter(self, model: has.Gaussian, y: Array, smooth: bool) -> Estimate:
        mean, cov = model.initial_mean, model.initial_cov
        means = np.empty((len(y), len(mean)))
        variances = np.empty((len(y), len(mean)))
        increments = np.empty(len(y))
        for row in range(len(y)):
            mean, cov, increments[row] = self._step(model, mean, cov, y[row], row + 1)
            means[row], variances[row] = mean, np.maximum(np.diag(cov), 0.0)
        return Estimate(
            means, np.sqrt(variances), None, float(increments.sum()), extra={"log_increments": increments}
        )


class InteractingModes(GaussianFilter[has.SwitchingLinear]):
    """Blom and Bar-Shalom's IMM: before each step, the modes' Gaussians are merged into one for each next mode."""

    needs: ClassVar[tuple[Any, ...]] = (has.SwitchingLinear,)

    def filter(self, model: has.SwitchingLinear, y: Array, smooth: bool) -> Estimate:
        bank, modes = ModeBank(model, y), np.arange(len(model.modes))
        record, increments = MixtureRecord(bank, len(y)), np.empty(len(y))
        gaussians, probabilities = bank.start(len(modes)), model.mode_start
        for t in range(1, len(y) + 1):
            joint = probabilities[:, None] * model.mode_transitions
            priors = joint.sum(axis=0)
            mixing = (joint + 1e-300) / (joint + 1e-300).sum(axis=0)
            mixed = gaussians @ mixing
            gaps = gaussians[: bank.size, :, None] - mixed[: bank.size, None, :]
            mixed[bank.size :] += np.einsum("aij,bij,ij->abj", gaps, gaps, mixing).reshape(-1, len(modes))
            children, log_densities = bank.expand(t, mixed)
            gaussians = np.ascontiguousarray(children[modes, :, modes].T)
            probabilities, log_mean, _ = normalise(np.log(priors) + np.diag(log_densities), f" at step {t}")
            increments[t - 1] = log_mean + np.log(len(modes))
            record.add(t, gaussians, modes, probabilities)
        estimate = record.estimate(float(increments.sum()))
        estimate.extra["log_increments"] = increments
        return estimate
