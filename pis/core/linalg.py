"""Small dense linear algebra for whole populations."""

import math

import numpy as np

from pis.core.types import Array
from pis.machine.jit import kernel, lean_kernel
from pis.machine.vector_math import LOG_2PI

_NO_VARIANCE = 1e-12  # an eigenvalue of a correlation matrix as small as this is rounding
_NO_PIVOT = 1e-14  # likewise a pivot, as a share of its diagonal entry


def root(covariance: Array) -> Array:
    """L with L L^T = covariance and one column for each direction that has variance.

    In a stack of them, those of lower rank are filled up with columns of zeros.
    """
    if covariance.shape == (1, 1) and 0 < covariance[0, 0] < math.inf:  # a learner asks at each of its draws
        return np.sqrt(covariance)
    scale = np.sqrt(np.maximum(np.einsum("...ii->...i", covariance), 0.0))[..., None]
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / (safe * safe.swapaxes(-1, -2)))
    kept = values > _NO_VARIANCE
    columns = scale * vectors * np.sqrt(np.where(kept, values, 0.0))[..., None, :]
    return np.ascontiguousarray(columns[..., ::-1][..., : kept.sum(axis=-1).max()])


def has_full_rank(roots: Array) -> bool:
    return roots.shape[-1] == roots.shape[-2] and bool(roots.any(axis=-2).all())


def lower_root(covariance: Array) -> Array:
    """Square: Cholesky's, unless the covariance is singular."""
    if has_full_rank(roots := root(covariance)):
        return np.linalg.cholesky(covariance)
    return np.concatenate([roots, np.zeros_like(covariance)], axis=-1)[..., : covariance.shape[-1]]


def log_normal(residuals: Array, covariance: Array) -> Array:
    """log N(residuals; 0, covariance) along the last axis."""
    if len(covariance) == 1:
        variance = covariance[0, 0]
        return residuals[..., 0] ** 2 * (-0.5 / variance) - 0.5 * math.log(2 * math.pi * variance)
    factor = np.linalg.cholesky(covariance)
    white = residuals @ np.linalg.inv(factor).T
    constant = np.log(np.diag(factor)).sum() + 0.5 * len(factor) * LOG_2PI
    return -0.5 * np.einsum("...i,...i->...", white, white) - constant


@lean_kernel
def cholesky(matrix: Array, shift: float, factor: Array) -> bool:
    """The lower factor of matrix + shift I; False if that is not positive definite."""
    for i in range(matrix.shape[0]):
        row = factor[i]
        for j in range(i + 1):
            other = factor[j]
            value = matrix[i, j]
            for k in range(j):
                value -= row[k] * other[k]
            if j < i:
                row[j] = value / other[j]
            elif value + shift > _NO_PIVOT * abs(matrix[i, i]):
                row[i] = math.sqrt(value + shift)
            else:
                return False
    return True


@lean_kernel
def solve_lower(factor: Array, vector: Array) -> None:
    """Solve factor x = vector in place."""
    for i in range(vector.size):
        value = vector[i]
        for k in range(i):
            value -= factor[i, k] * vector[k]
        vector[i] = value / factor[i, i]


@lean_kernel
def solve_upper(factor: Array, vector: Array) -> None:
    """Solve factor^T x = vector in place."""
    for i in range(vector.size - 1, -1, -1):
        value = vector[i] / factor[i, i]
        vector[i] = value
        for k in range(i):
            vector[k] -= factor[i, k] * value


@kernel
def spread_by_precision(factors: Array, draws: Array) -> tuple[Array, Array]:
    """Map standard draws (n, r) to N(0, (L L^T)^-1), given each particle's L or one for all.

    Also returns log det L. Entry i of a result depends on entries i, i + 1, ... of its draw alone.
    """
    offsets = draws.copy()
    log_determinants = np.zeros(len(draws))
    for n in range(len(draws)):
        factor = factors[min(n, len(factors) - 1)]
        solve_upper(factor, offsets[n])
        for i in range(draws.shape[1]):
            log_determinants[n] += math.log(factor[i, i])
    return offsets, log_determinants


@lean_kernel
def add_product(matrix: Array, columns: Array, out: Array) -> None:
    """out += matrix @ columns, for a small and often sparse matrix and one column a particle."""
    for i in range(matrix.shape[0]):
        target = out[i]
        for j in range(matrix.shape[1]):
            entry = matrix[i, j]
            source = columns[j]
            if entry != 0.0:
                for n in range(target.size):
                    target[n] += entry * source[n]


@kernel
def add_gaussian_score(y: Array, predicted: Array, covariance: Array, log_weights: Array) -> None:
    """Add log N(y; predicted, covariance) over the entries of y that are present. Uses up predicted."""
    present = np.empty(y.size, np.int64)
    count = 0
    for i in range(y.size):
        present[count] = i
        count += not math.isnan(y[i])
    factor = np.empty((count, count))
    for i in range(count):
        for j in range(count):
            factor[i, j] = covariance[present[i], present[j]]
    cholesky(factor, 0.0, factor)
    for i in range(count):
        white = predicted[present[i]]
        value = y[present[i]]
        inverse = 1.0 / factor[i, i]
        for j in range(i):
            entry = factor[i, j]
            earlier = predicted[present[j]]
            if entry != 0.0:
                for n in range(white.size):
                    white[n] += entry * earlier[n]
        constant = math.log(inverse) - 0.5 * LOG_2PI
        for n in range(white.size):
            residual = (value - white[n]) * inverse
            white[n] = residual
            log_weights[n] += constant - 0.5 * residual * residual


@kernel
def run_recursion(matrix: Array, start: Array, shocks: Array) -> Array:
    """x_t = matrix @ x_{t-1} + shocks[t], for all t."""
    states = shocks.copy()
    previous = start
    for t in range(len(states)):
        for i in range(start.size):
            for j in range(start.size):
                states[t, i] += matrix[i, j] * previous[j]
        previous = states[t]
    return states
