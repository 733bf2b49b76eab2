"""Kernels for one small Gaussian a particle. The particles are the last axis, so that every inner loop vectorises."""

import math

import numpy as np

from pis.core.types import Array
from pis.machine.jit import kernel, lean_kernel
from pis.machine.vector_math import any_log, exp, log1p


@lean_kernel
def _add_product(out: Array, scale: float, first: Array, second: Array) -> None:
    for n in range(out.size):
        out[n] += scale * first[n] * second[n]


@lean_kernel
def _factor(cov: Array) -> None:
    """Cholesky in place, in the lower triangle."""
    for i in range(len(cov)):
        for j in range(i + 1):
            entry = cov[i, j]
            pivot = cov[j, j]
            for k in range(j):
                _add_product(entry, -1.0, cov[i, k], cov[j, k])
            if j < i:
                for n in range(entry.size):
                    entry[n] /= pivot[n]
            else:
                for n in range(entry.size):
                    entry[n] = math.sqrt(entry[n])


@lean_kernel
def _divide(out: Array, divisors: Array) -> None:
    for n in range(out.size):
        out[n] /= divisors[n]


@lean_kernel
def _solve(factor: Array, vector: Array) -> None:
    """vector becomes L^-1 vector."""
    for i in range(len(factor)):
        for k in range(i):
            _add_product(vector[i], -1.0, factor[i, k], vector[k])
        _divide(vector[i], factor[i, i])


@lean_kernel
def _solve_transposed(factor: Array, vector: Array) -> None:
    """vector becomes L'^-1 vector."""
    for i in range(len(factor) - 1, -1, -1):
        for k in range(i + 1, len(factor)):
            _add_product(vector[i], -1.0, factor[k, i], vector[k])
        _divide(vector[i], factor[i, i])


@lean_kernel
def _add_log_diagonal(factor: Array, scale: float, out: Array) -> None:
    for i in range(len(factor)):
        pivot = factor[i, i]
        for n in range(out.size):
            out[n] += scale * any_log(pivot[n])


@kernel
def posterior(residuals: Array, slopes: Array, noise: Array) -> tuple[Array, Array]:
    """The mean of z and its precision's factor, from its prior N(0, I) and a LinearView, which is used up."""
    size, width, count = slopes.shape
    centres = np.zeros((size, count))
    precision = np.zeros((size, size, count))
    _factor(noise)
    _solve(noise, residuals)
    for i in range(size):
        _solve(noise, slopes[i])
        precision[i, i] = 1.0
        for k in range(width):
            _add_product(centres[i], 1.0, slopes[i, k], residuals[k])
            for j in range(i + 1):
                _add_product(precision[i, j], 1.0, slopes[i, k], slopes[j, k])
    _factor(precision)
    _solve(precision, centres)
    _solve_transposed(precision, centres)
    return centres, precision


@kernel
def log_predictive(residuals: Array, slopes: Array, noise: Array) -> Array:
    """The log-density of a LinearView's residuals, but for a constant. The view is used up."""
    scores = np.zeros(residuals.shape[1])
    for i in range(len(noise)):
        for j in range(i + 1):
            for k in range(len(slopes)):
                _add_product(noise[i, j], 1.0, slopes[k, i], slopes[k, j])
    _factor(noise)
    _solve(noise, residuals)
    _add_log_diagonal(noise, -1.0, scores)
    for row in residuals:
        _add_product(scores, -0.5, row, row)
    return scores


@kernel
def _square_distances(z: Array, centres: Array, factors: Array) -> Array:
    """|L' (z - centre)|^2."""
    size, count = centres.shape
    offsets = np.empty((size, count))
    for i in range(size):
        for n in range(count):
            offsets[i, n] = z[i, n] - centres[i, n]
    squares = np.zeros(count)
    for j in range(size):
        standard = np.zeros(count)
        for i in range(j, size):
            _add_product(standard, 1.0, offsets[i], factors[i, j])
        _add_product(squares, 1.0, standard, standard)
    return squares


@lean_kernel
def _as_student(squares: Array, size: int, freedom: float) -> None:
    """Change them so that a normal density's formula gives Student's density."""
    constant = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2) - size / 2 * math.log(freedom / 2)
    for n in range(squares.size):
        squares[n] = (freedom + size) * log1p(squares[n] / freedom) - 2 * constant


@kernel
def draw(
    centres: Array,
    factors: Array,
    normals: Array,
    stretches: Array,
    defends: Array,
    freedom: float,
    defensive: float,
) -> tuple[Array, Array]:
    """z from q, a mixture of the fitted law and N(0, I); and log N(z; 0, I) - log q(z).

    The fitted law is normal, or with some freedom Student's, whose draws are normals times stretches. N(0, I) has
    the share `defensive`, and is taken by each particle that `defends`.
    """
    size, count = centres.shape
    z = np.zeros((size, count))
    for i in range(size):
        _add_product(z[i], 1.0, normals[i], stretches)
    _solve_transposed(factors, z)
    for i in range(size):
        for n in range(count):
            z[i, n] = normals[i, n] if defends[n] else centres[i, n] + z[i, n]

    squares = _square_distances(z, centres, factors)
    if freedom:
        _as_student(squares, size, freedom)
    # The log of fitted(z) / N(z; 0, I) is ratios - squares / 2.
    ratios = np.zeros(count)
    for i in range(size):
        _add_product(ratios, 0.5, z[i], z[i])
    _add_log_diagonal(factors, 1.0, ratios)
    log_defensive = math.log(defensive) if defensive else -math.inf
    log_fitted_share = math.log1p(-defensive)
    for n in range(count):  # -logaddexp, in a form that vectorises
        fitted = log_fitted_share + ratios[n] - 0.5 * squares[n]
        ratios[n] = -max(fitted, log_defensive) - log1p(exp(-abs(fitted - log_defensive)))
    return z, ratios
