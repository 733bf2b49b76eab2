"""Baselines that keep one Gaussian, or one for each mode: Kalman, extended, unscented and IMM filters."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar, Literal

import numpy as np

from pis.contract import protocols as has
from pis.contract.asking import observed_periods, offers, periods_of
from pis.contract.steps import at
from pis.core.errors import NumericalError
from pis.core.linalg import lower_root
from pis.core.square_root import condition, factor_noise, triangularise
from pis.core.summaries import near, normal_quantiles
from pis.core.types import Array, Dataset, Estimate
from pis.core.unscented import sigma_maps
from pis.core.weights import normalise
from pis.machine.jit import kernel
from pis.reference.kalman import kalman_filter, kalman_log_evidence, no_density
from pis.reference.switching import MixtureRecord, ModeBank
from pis.samplers.base import Context, M, Sampler
from pis.samplers.diagnostics import surprise_warning
from pis.samplers.filters.particle_filter import Bootstrap
from pis.samplers.filters.rao_blackwell import RaoBlackwell
from pis.samplers.predictive import ModeMoments, from_gaussians

_STEP = 1e-4  # of a finite difference, in standard deviations


class GaussianFilter(Sampler[M]):
    uses_particles: ClassVar[bool] = False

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
            means, sds = estimate.extra["predicted"].transpose(1, 0, 2)[:, None]
            estimate.predicted = from_gaussians(
                np.ones_like(means), means, sds, data.values, context.levels, observed_periods(model)
            )
        return estimate


class Kalman(GaussianFilter[has.LinearGaussian]):
    needs: ClassVar[tuple[Any, ...]] = (has.LinearGaussian,)
    can_smooth: ClassVar[bool] = True

    def filter(self, model: has.LinearGaussian, y: Array, context: Context) -> Estimate:
        return kalman_filter(model, y, context.smoother is not None)

    def log_evidence(self, model: has.LinearGaussian, data: Dataset, context: Context) -> float:
        return kalman_log_evidence(model, data.values)


@cache
def _rule(size: int, transform: str) -> tuple[Array, Array]:
    """As sigma_maps gives them, or for central differences."""
    if transform == "unscented":
        return sigma_maps(size)
    axes = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    return _STEP * axes, np.vstack([np.eye(len(axes))[0], axes.T / (2 * _STEP)])


@kernel
def _update(centre: Array, spread: Array, gaps: Array, slopes: Array, noise: Array) -> float:
    """In place, given the expected observation less the real one, which is NaN where that is missing."""
    seen, size = np.flatnonzero(~np.isnan(gaps)), centre.size
    count = seen.size
    mean, joint, lower = np.empty(count + size), np.empty((count + size, size)), np.empty((count, count))
    for i in range(count + size):
        mean[i], row = (
            (gaps[seen[i]], slopes[seen[i]]) if i < count else (centre[i - count], spread[i - count])
        )
        for j in range(size):
            joint[i, j] = row[j]
    factor_noise(noise, seen, lower)
    log_density = condition(mean, joint, count, lower, np.empty((2, size)))
    for i in range(size):
        centre[i] = mean[count + i]
        for j in range(size):
            spread[i, j] = joint[count + i, j]
    return log_density


class NonlinearKalman(GaussianFilter[has.Gaussian]):
    transform: Literal["taylor", "unscented"]

    needs: ClassVar[tuple[Any, ...]] = (has.Gaussian,)

    def doubt(self, model: has.Gaussian) -> str:
        kind = "linear approximation" if self.transform == "taylor" else "Gaussian approximation"
        return (
            ""
            if offers(model, has.LinearGaussian)
            else f"The filter's {kind} may have lost the state; try a particle filter."
        )

    def second_opinion(self, model: has.Gaussian) -> Sampler[Any] | None:
        return None if offers(model, has.LinearGaussian) else Bootstrap(moves=0, regularize=0.0, qmc=False)

    def _through(
        self, function: Callable[[Array], Array], size: int, periods: Array | None
    ) -> tuple[Array, Array]:
        """The mean, and a root whose first columns are the slopes."""
        points, maps = _rule(size, self.transform)
        images = function(points)
        parts = (near(images, images[0], periods) - images[0]).T @ maps.T
        return images[0] + parts[:, 0], parts[:, 1:]

    def filter(self, model: has.Gaussian, y: Array, context: Context) -> Estimate:
        size, angles = len(model.initial_mean), observed_periods(model)
        headings = periods_of(model) if model.periods else None
        mean, spread = model.initial_mean, lower_root(model.initial_cov).copy()
        means, roots = np.empty((len(y), size)), np.empty((len(y), size, size))
        increments, predicted = np.empty(len(y)), np.full((len(y), 2, y.shape[1]), np.nan)

        def moved(z: Array) -> Array:
            return model.propagate(mean + z[:, :size] @ spread.T, z[:, size:], t)

        def seen(z: Array) -> Array:
            return model.observation_mean(mean + z @ spread.T, t)

        for t, row in enumerate(y, 1):
            mean, wide = self._through(moved, size + model.noise_size, headings)
            triangularise(wide.copy(), spread)
            if not math.isfinite(spread.sum()):
                raise NumericalError(f"Step {t}: the filter diverged. Try a particle filter.")
            expected, wide = self._through(seen, size, angles)
            slopes, rest = wide[:, :size].copy(), wide[:, size:]
            noise = at(model.observation_cov, t) + rest @ rest.T
            if context.predictive_draws:
                predicted[t - 1] = expected, np.sqrt((slopes * slopes).sum(axis=1) + noise.diagonal())
            increments[t - 1] = _update(mean, spread, near(expected, row, angles) - row, slopes, noise)
            if math.isnan(increments[t - 1]):
                raise no_density(t)
            means[t - 1], roots[t - 1] = mean, spread
        extra = {"log_increments": increments, "predicted": predicted}
        return Estimate(means, np.linalg.norm(roots, axis=2), None, float(increments.sum()), extra=extra)


class InteractingModes(GaussianFilter[has.SwitchingLinear]):
    """Blom and Bar-Shalom's IMM: before each step, the modes' Gaussians are merged into one for each next mode."""

    needs: ClassVar[tuple[Any, ...]] = (has.SwitchingLinear,)

    def second_opinion(self, model: has.SwitchingLinear) -> Sampler[Any]:
        return RaoBlackwell(mode_proposal="lookahead", selection="resample", moves=0)

    def filter(self, model: has.SwitchingLinear, y: Array, context: Context) -> Estimate:
        bank, modes = ModeBank(model, y), np.arange(len(model.modes))
        record, increments = MixtureRecord(bank, len(y)), np.empty(len(y))
        gaussians, probabilities, moments = bank.start(len(modes)), model.mode_start, ModeMoments(model)
        for t in range(1, len(y) + 1):
            joint = probabilities[:, None] * at(model.mode_transitions, t)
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
            if context.predictive_draws:
                moments.add(gaussians, modes, probabilities)
        estimate = record.estimate(float(increments.sum()))
        estimate.extra["log_increments"] = increments
        estimate.predicted = moments.predictions(y, context.levels) if context.predictive_draws else None
        return estimate
