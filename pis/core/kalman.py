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
    present = ~np.isnan(y)
    varies = covariance.ndim == 3
    if present.all():
        patterns = present[:1]
        pattern = np.zeros(len(y), np.int64)
    else:
        patterns, pattern = np.unique(present, axis=0, return_inverse=True)
    slots = len(y) if varies else len(patterns)
    values = np.full(y.shape, np.nan)
    matrices = np.zeros((slots, *matrix.shape))
    variances = np.ones((slots, len(matrix)))
    for p, seen in enumerate(patterns):
        count = seen.sum()
        rows = pattern == p
        slot = rows if varies else p
        factor = np.linalg.cholesky((covariance[rows] if varies else covariance)[..., seen, :][..., seen])
        pivots = np.einsum("...ii->...i", factor)
        rotation = np.linalg.inv(factor / pivots[..., None, :])  # determinant 1: densities are unchanged
        values[rows, :count] = (rotation @ y[rows][:, seen, None])[..., 0]
        matrices[slot, :count] = rotation @ matrix[seen]
        variances[slot, :count] = pivots**2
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
    cross = work[:size]
    innovation = work[size]
    precision = work[size + 1]
    for k in range(y.size):
        if math.isnan(y[k]):
            continue
        row = matrix[k : k + 1]
        value = y[k]
        variance = variances[k]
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
            centre = mean[i]
            left = cross[i]
            for n in range(count):
                centre[n] += left[n] * precision[n] * innovation[n]
            for j in range(size):
                entry = cov[i, j]
                right = cross[j]
                for n in range(count):
                    entry[n] -= left[n] * right[n] * precision[n]
