"""Kalman steps for many Gaussians at once: means are (d, n) and covariances (d, d, n).

An observation is rotated so that its components are independent, then absorbed one number at a time.
That inverts no matrix, skips missing components, and vectorises over the n Gaussians.
"""

import math
from typing import NamedTuple

import numpy as np

from pis.core.linalg import add_product
from pis.core.types import Array
from pis.machine.jit import kernel
from pis.machine.vector_math import LOG_2PI, log


class Decorrelated(NamedTuple):
    """Row t reads values[t, i] = matrices[p, i] @ x + N(0, variances[p, i]) with p = pattern[t]."""

    values: Array  # NaN in the slots that missing components leave over
    pattern: Array
    matrices: Array
    variances: Array


def decorrelate(y: Array, matrix: Array, covariance: Array) -> Decorrelated:
    """The covariance may have a leading axis of steps; each step is then a pattern of its own."""
    present, varies = ~np.isnan(y), covariance.ndim == 3
    if present.all():
        patterns, pattern = present[:1], np.zeros(len(y), np.int64)
    else:
        patterns, pattern = np.unique(present, axis=0, return_inverse=True)
    values, total = np.full(y.shape, np.nan), len(y) if varies else len(patterns)
    matrices, variances = np.zeros((total, *matrix.shape)), np.ones((total, len(matrix)))
    for p, seen in enumerate(patterns):
        count, rows = seen.sum(), pattern == p
        factor = np.linalg.cholesky((covariance[rows] if varies else covariance)[..., seen, :][..., seen])
        pivots, own = np.einsum("...ii->...i", factor), rows if varies else p
        rotation = np.linalg.inv(factor / pivots[..., None, :])  # determinant 1: densities are unchanged
        values[rows, :count] = (rotation @ y[rows][:, seen, None])[..., 0]
        matrices[own, :count], variances[own, :count] = rotation @ matrix[seen], pivots**2
    return Decorrelated(values, np.arange(len(y)) if varies else pattern, matrices, variances)


@kernel
def predict(
    matrix: Array, offset: Array, noise: Array, mean: Array, cov: Array, new_mean: Array, new_cov: Array
) -> None:
    size, count = mean.shape
    half = np.zeros((size, size, count))
    add_product(matrix, cov.reshape(size, size * count), half.reshape(size, size * count))
    for i in range(size):
        new_mean[i] = offset[i]
        for j in range(size):
            new_cov[i, j] = noise[i, j]
        add_product(matrix, half[i], new_cov[i])
    add_product(matrix, mean, new_mean)


@kernel
def update(y: Array, matrix: Array, variances: Array, mean: Array, cov: Array, log_density: Array) -> None:
    """Condition on one decorrelated row in place, and add its predictive log-density."""
    size, count = mean.shape
    work = np.empty((size + 2, count))
    cross, innovation, precision = work[:size], work[size], work[size + 1]
    for k in range(y.size):
        if math.isnan(y[k]):
            continue
        row, value, variance = matrix[k : k + 1], y[k], variances[k]
        work[:] = 0.0
        add_product(row, cov.reshape(size, size * count), cross.reshape(1, size * count))
        add_product(row, mean, work[size : size + 1])
        add_product(row, cross, work[size + 1 :])
        for n in range(count):
            total = variance + max(precision[n], 0.0)
            innovation[n] = value - innovation[n]
            precision[n] = 1.0 / total
            log_density[n] -= 0.5 * (LOG_2PI + log(total) + innovation[n] ** 2 * precision[n])
        for i in range(size):
            centre, left = mean[i], cross[i]
            for n in range(count):
                centre[n] += left[n] * precision[n] * innovation[n]
            for j in range(size):
                entry, right = cov[i, j], cross[j]
                for n in range(count):
                    entry[n] -= left[n] * right[n] * precision[n]
