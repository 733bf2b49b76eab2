"""Kernels for one small Gaussian a particle. The particles are the last axis, so that every inner loop vectorises."""

import math

import numpy as np

from pis.core.types import Array
from pis.machine.jit import kernel, lean_kernel
from pis.machine.vector_math import any_log, exp, log1p


@lean_kernel
def _add(out: Array, scale: float, first: Array, second: Array) -> None:
    for n in range(out.size):
        out[n] += scale * first[n] * second[n]


@lean_kernel
def _factor(cov: Array) -> None:
    """Cholesky in place, in the lower triangle."""
    for i in range(len(cov)):
        for j in range(i + 1):
            entry, pivot = cov[i, j], cov[j, j]
            for k in range(j):
                _add(entry, -1.0, cov[i, k], cov[j, k])
            if j < i:
                for n in range(entry.size):
                    entry[n] /= pivot[n]
            else:
                for n in range(entry.size):
                    entry[n] = math.sqrt(entry[n])


@lean_kernel
def _solve(factor: Array, vector: Array, transposed: bool) -> None:
    size = len(factor)
    for step in range(size):
        i = size - 1 - step if transposed else step
        entry, pivot = vector[i], factor[i, i]
        for k in range(i + 1 if transposed else 0, size if transposed else i):
            _add(entry, -1.0, factor[k, i] if transposed else factor[i, k], vector[k])
        for n in range(entry.size):
            entry[n] /= pivot[n]


@lean_kernel
def _add_log_diagonal(factor: Array, scale: float, out: Array) -> None:
    for i in range(len(factor)):
        pivot = factor[i, i]
        for n in range(out.size):
            out[n] += scale * any_log(pivot[n])


@kernel
def posterior(residuals: Array, slopes: Array, noise: Array) -> tuple[Array, Array]:
    """Of z ~ N(0, I), given residuals (k, n) = z @ slopes (q, k, n) + N(0, noise): its mean, and its precision's factor."""
    size, width, count = slopes.shape
    centres, precision = np.zeros((size, count)), np.zeros((size, size, count))
    _factor(noise)
    _solve(noise, residuals, False)
    for i in range(size):
        _solve(noise, slopes[i], False)
        precision[i, i] = 1.0
        for k in range(width):
            _add(centres[i], 1.0, slopes[i, k], residuals[k])
            for j in range(i + 1):
                _add(precision[i, j], 1.0, slopes[i, k], slopes[j, k])
    _factor(precision)
    _solve(precision, centres, False)
    _solve(precision, centres, True)
    return centres, precision


@kernel
def log_predictive(residuals: Array, slopes: Array, noise: Array) -> Array:
    """But for a constant. Like `posterior`, it uses up its arguments."""
    scores = np.zeros(residuals.shape[1])
    for i in range(len(noise)):
        for j in range(i + 1):
            for k in range(len(slopes)):
                _add(noise[i, j], 1.0, slopes[k, i], slopes[k, j])
    _factor(noise)
    _solve(noise, residuals, False)
    _add_log_diagonal(noise, -1.0, scores)
    for row in residuals:
        _add(scores, -0.5, row, row)
    return scores


@kernel
def draw(
    centres: Array,
    factors: Array,
    normals: Array,
    stretches: Array,
    plain: Array,
    freedom: float,
    defensive: float,
) -> tuple[Array, Array]:
    """z from the mixture of the fitted law and N(0, I), which the `plain` particles take; and log N(z; 0, I) - log q(z).

    The fitted law is normal, or with some freedom Student's, whose draws are normals times stretches.
    """
    size, count = centres.shape
    z, squares, ratios = np.zeros((size, count)), np.zeros(count), np.zeros(count)
    for i in range(size):
        _add(z[i], 1.0, normals[i], stretches)
    _solve(factors, z, True)
    offsets = np.empty((size, count))
    for i in range(size):
        for n in range(count):
            z[i, n] = normals[i, n] if plain[n] else centres[i, n] + z[i, n]
        for n in range(count):
            offsets[i, n] = z[i, n] - centres[i, n]
        _add(ratios, 0.5, z[i], z[i])
    for j in range(size):
        standard = np.zeros(count)
        for i in range(j, size):
            _add(standard, 1.0, offsets[i], factors[i, j])
        _add(squares, 1.0, standard, standard)
    _add_log_diagonal(factors, 1.0, ratios)
    if freedom:
        constant = (
            math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2) - size / 2 * math.log(freedom / 2)
        )
        for n in range(count):
            squares[n] = (freedom + size) * log1p(squares[n] / freedom) - 2 * constant
    floor, share = math.log(defensive) if defensive else -math.inf, math.log1p(-defensive)
    for n in range(count):
        fitted = share + ratios[n] - 0.5 * squares[n]
        ratios[n] = -max(fitted, floor) - log1p(exp(-abs(fitted - floor)))
    return z, ratios
