"""The Kalman filter and the Rauch-Tung-Striebel smoother: exact for linear Gaussian models."""

import numpy as np

from pis.contract.protocols import LinearGaussian
from pis.core.jit import kernel
from pis.core.kalman import Decorrelated, decorrelate, predict, update
from pis.core.types import Array, Estimate


@kernel
def _filter(
    rows: Decorrelated,
    matrix: Array,
    offsets: Array,
    noise: Array,
    start: Array,
    start_cov: Array,
    covs: Array,
) -> tuple[Array, Array, Array]:
    steps, size = len(rows.values), start.size
    means, variances, increments = np.empty((steps, size)), np.empty((steps, size)), np.zeros(steps)
    mean, cov = start.copy().reshape(size, 1), start_cov.copy().reshape(size, size, 1)
    old_mean, old_cov = mean.copy(), cov.copy()
    for t in range(steps):
        mean, cov, old_mean, old_cov = old_mean, old_cov, mean, cov
        predict(matrix, offsets, noise, old_mean, old_cov, mean, cov)
        p = rows.pattern[t]
        update(rows.values[t], rows.matrices[p], rows.variances[p], mean, cov, increments[t : t + 1])
        for i in range(size):
            means[t, i], variances[t, i] = mean[i, 0], max(cov[i, i, 0], 0.0)
            if len(covs):
                for j in range(size):
                    covs[t, i, j] = cov[i, j, 0]
    return means, variances, increments


def _smooth(model: LinearGaussian, means: Array, covs: Array) -> Estimate:
    matrix = model.transition_matrix
    predicted = matrix @ covs @ matrix.T + model.transition_cov
    gains = covs @ matrix.T @ np.linalg.pinv(predicted, hermitian=True)
    means, covs = means.copy(), covs.copy()
    for t in range(len(means) - 2, -1, -1):
        means[t] += gains[t] @ (means[t + 1] - matrix @ means[t])
        covs[t] += gains[t] @ (covs[t + 1] - predicted[t]) @ gains[t].T
    return Estimate(means, np.sqrt(np.maximum(np.einsum("tii->ti", covs), 0.0)))


def kalman_filter(model: LinearGaussian, y: Array, smooth: bool = False) -> Estimate:
    size = len(model.initial_mean)
    covs = np.empty((len(y) if smooth else 0, size, size))
    rows = decorrelate(y, model.observation_matrix, model.observation_cov)
    dynamics = model.transition_matrix, np.zeros(size), model.transition_cov
    means, variances, increments = _filter(rows, *dynamics, model.initial_mean, model.initial_cov, covs)
    smoothed, extra = _smooth(model, means, covs) if smooth else None, {"log_increments": increments}
    return Estimate(means, np.sqrt(variances), None, float(increments.sum()), smoothed, extra=extra)
