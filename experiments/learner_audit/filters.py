"""Exact filters for many sets of parameters at once. They share no code with pis."""

from collections.abc import Callable

import numpy as np
from scipy.stats import norm

from experiments.learner_audit.problem import HORIZON, Filtered
from pis.core.types import Array

_STATE_POINTS = 60
_STATE_REACH = 6.5  # stationary sds
_FLOOR = -200.0  # of a relative log-density: underflow would slow the sums tenfold


def kalman(
    y: Array, transition: Array, step_variances: Array, noise: Array, start: float, offsets: Array
) -> Filtered:
    """For x_0 ~ N(0, start I), and y_t = offsets_t + the first state + noise (Kalman 1960).

    `step_variances` is (sets, states), and `offsets` is (sets, steps + HORIZON).
    """
    sets, size = step_variances.shape
    step_cov = step_variances[:, :, None] * np.eye(size)
    # One product moves every flattened covariance: vec(A P A') = (A x A) vec(P).
    cov_transition = np.kron(transition, transition).T
    mean = np.zeros((sets, size))
    cov = np.tile(start * np.eye(size), (sets, 1, 1))
    log_likelihood = np.zeros(sets)
    means = np.empty((sets, len(y), size))
    variances = np.empty_like(means)
    for t in range(len(y) + HORIZON):
        mean = mean @ transition.T
        cov = (cov.reshape(sets, -1) @ cov_transition).reshape(cov.shape) + step_cov
        expected = offsets[:, t] + mean[:, 0]
        spread = cov[:, 0, 0] + noise
        if t < len(y):
            error = y[t] - expected
            gain = cov[:, 0] / spread[:, None]
            log_likelihood -= 0.5 * (np.log(2 * np.pi * spread) + error**2 / spread)
            mean = mean + gain * error[:, None]
            cov = cov - gain[:, :, None] * cov[:, None, 0]
            means[:, t] = mean
            variances[:, t] = cov.diagonal(axis1=1, axis2=2)
    return Filtered(
        log_likelihood, means, variances, np.ones((sets, 1)), expected[:, None], np.sqrt(spread)[:, None]
    )


def grid_filter(
    y: Array,
    log_density: Callable[[float, Array], Array],
    level: Array,
    sd: Array,
    persistence: float,
    fineness: float,
) -> Filtered:
    """For a stationary AR(1) state with that level and sd, by sums over a grid (Kitagawa 1987).

    The grid is over the standardised state, so that all sets of parameters share one transition matrix.
    """
    z = np.linspace(-_STATE_REACH, _STATE_REACH, round(_STATE_POINTS * np.sqrt(fineness)))
    transition = np.exp(np.maximum(-0.5 * (z - persistence * z[:, None]) ** 2 / (1 - persistence**2), _FLOOR))
    transition /= transition.sum(axis=1, keepdims=True)
    x = level[:, None] + sd[:, None] * z
    mass = np.tile(norm.pdf(z) * (z[1] - z[0]), (len(level), 1))
    log_likelihood = np.zeros(len(level))
    means = np.empty((len(level), len(y), 1))
    variances = np.empty_like(means)
    for t, observed in enumerate(y):
        scores = log_density(observed, x)
        highest = scores.max(axis=1)
        mass = (mass @ transition) * np.exp(np.maximum(scores - highest[:, None], _FLOOR))
        total = mass.sum(axis=1)
        log_likelihood += highest + np.log(total)
        mass /= total[:, None]
        centre = mass @ z
        means[:, t, 0] = level + sd * centre
        variances[:, t, 0] = sd**2 * (mass @ z**2 - centre**2)
    memory = persistence**HORIZON
    forecast_mean = level[:, None] + sd[:, None] * memory * z
    forecast_sd = np.broadcast_to(sd[:, None] * np.sqrt(1 - memory**2), x.shape)
    return Filtered(log_likelihood, means, variances, mass, forecast_mean, forecast_sd)
