"""The extended and unscented Kalman filters, in square-root form.

Both pass a few points through the model, and fit a line to their images. The extended filter (Jazwinski 1970) takes
central differences. The unscented one (Julier and Uhlmann 1997) takes sigma points, and counts what the line leaves
unexplained as noise. The state is mean + spread @ z, with z standard normal.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from functools import cache
from typing import Literal

import numpy as np

from pis.contract.asking import observed_periods, periods_of
from pis.contract.protocols import Gaussian
from pis.contract.steps import at
from pis.core.errors import NumericalError
from pis.core.linalg import lower_root
from pis.core.square_root import condition, factor_noise, triangularise
from pis.core.summaries import near
from pis.core.types import Array, Estimate
from pis.core.unscented import sigma_maps
from pis.machine.jit import kernel
from pis.reference.kalman import no_density

Transform = Literal["taylor", "unscented"]

_STEP = 1e-4  # of a finite difference, in standard deviations


@cache
def _rule(size: int, transform: Transform) -> tuple[Array, Array]:
    """Points, and the maps from their images to the mean and a root."""
    if transform == "unscented":
        return sigma_maps(size)
    axes = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    to_centre = np.eye(len(axes))[0]
    to_slopes = axes.T / (2 * _STEP)
    return _STEP * axes, np.vstack([to_centre, to_slopes])


def _through(
    function: Callable[[Array], Array], size: int, transform: Transform, periods: Array | None
) -> tuple[Array, Array]:
    """The mean of function(z), and a root of its covariance whose first `size` columns are the slopes."""
    points, maps = _rule(size, transform)
    images = function(points)
    centre = images[0]
    fitted = (near(images, centre, periods) - centre).T @ maps.T
    return centre + fitted[:, 0], fitted[:, 1:]


@kernel
def _update(mean: Array, spread: Array, gaps: Array, slopes: Array, noise: Array) -> float:
    """In place, given the expected observation less the real one, which is NaN where that is missing."""
    seen = np.flatnonzero(~np.isnan(gaps))
    count = seen.size
    size = mean.size
    # Rows of the joint Gaussian: the observations that are present, then the state.
    joint_mean = np.empty(count + size)
    joint_root = np.empty((count + size, size))
    for i in range(count):
        joint_mean[i] = gaps[seen[i]]
        for j in range(size):
            joint_root[i, j] = slopes[seen[i], j]
    for i in range(size):
        joint_mean[count + i] = mean[i]
        for j in range(size):
            joint_root[count + i, j] = spread[i, j]
    noise_factor = np.empty((count, count))
    factor_noise(noise, seen, noise_factor)
    log_density = condition(joint_mean, joint_root, count, noise_factor, np.empty((2, size)))
    for i in range(size):
        mean[i] = joint_mean[count + i]
        for j in range(size):
            spread[i, j] = joint_root[count + i, j]
    return log_density


class Belief:
    """The state's Gaussian, from step to step."""

    def __init__(
        self, model: Gaussian, transform: Transform, start: tuple[Array, Array] | None = None
    ) -> None:
        """`start` is a mean and a spread, in place of the model's own."""
        self.model = model
        self.transform = transform
        self.size = len(model.initial_mean)
        self.state_periods = periods_of(model) if model.periods else None
        self.observed_periods = observed_periods(model)
        self.mean, spread = start or (model.initial_mean, lower_root(model.initial_cov))
        self.spread = spread.copy()

    def _states(self, z: Array) -> Array:
        return self.mean + z @ self.spread.T

    def predict(self, t: int) -> None:
        def moved(z: Array) -> Array:
            return self.model.propagate(self._states(z[:, : self.size]), z[:, self.size :], t)

        coordinates = self.size + self.model.noise_size
        self.mean, wide_root = _through(moved, coordinates, self.transform, self.state_periods)
        triangularise(wide_root.copy(), self.spread)
        if not math.isfinite(self.spread.sum()):
            raise NumericalError(f"Step {t}: the filter diverged. Try a particle filter.")

    def observation(self, t: int) -> tuple[Array, Array, Array]:
        """y_t = expected + slopes @ z + N(0, noise), in that order."""

        def observed(z: Array) -> Array:
            return self.model.observation_mean(self._states(z), t)

        expected, wide_root = _through(observed, self.size, self.transform, self.observed_periods)
        slopes = wide_root[:, : self.size].copy()
        rest = wide_root[:, self.size :]
        return expected, slopes, at(self.model.observation_cov, t) + rest @ rest.T

    def update(self, t: int, y: Array, expected: Array, slopes: Array, noise: Array) -> float:
        """Returns log p(y_t | past)."""
        gaps = near(expected, y, self.observed_periods) - y
        log_density = _update(self.mean, self.spread, gaps, slopes, noise)
        if math.isnan(log_density):
            raise no_density(t)
        return log_density


def gaussian_steps(model: Gaussian, y: Array, transform: Transform) -> Iterator[tuple[Array, Array, float]]:
    """After each row: the state's mean, a root of its covariance, and log p(y_t | past). The next step overwrites them."""
    belief = Belief(model, transform)
    for t, row in enumerate(y, 1):
        belief.predict(t)
        log_density = belief.update(t, row, *belief.observation(t))
        yield belief.mean, belief.spread, log_density


def last_gaussian(model: Gaussian, y: Array, transform: Transform) -> tuple[Array, Array]:
    """The last state's mean, and a root of its covariance."""
    mean, spread, _ = deque(gaussian_steps(model, y, transform), maxlen=1).pop()
    return mean, spread


def nonlinear_kalman_filter(model: Gaussian, y: Array, transform: Transform, predicts: bool) -> Estimate:
    belief = Belief(model, transform)
    steps, columns = y.shape
    means = np.empty((steps, belief.size))
    roots = np.empty((steps, belief.size, belief.size))
    increments = np.empty(steps)
    predicted = np.full((steps, 2, columns), np.nan)  # the mean and sd of y_t given the past
    for t, row in enumerate(y, 1):
        belief.predict(t)
        expected, slopes, noise = belief.observation(t)
        if predicts:
            predicted[t - 1, 0] = expected
            predicted[t - 1, 1] = np.sqrt((slopes * slopes).sum(axis=1) + noise.diagonal())
        increments[t - 1] = belief.update(t, row, expected, slopes, noise)
        means[t - 1] = belief.mean
        roots[t - 1] = belief.spread
    extra = {"log_increments": increments, "predicted": predicted}
    return Estimate(means, np.linalg.norm(roots, axis=2), log_evidence=float(increments.sum()), extra=extra)
