"""Kernels for the regression of a signal on sinusoids, for a whole population of frequency sets.

Sinusoid k is (p_k + i q_k) exp(2 pi i f_k t), with t measured from the middle of the series; real data observe
only its real part. The coefficients are ordered p_1 ... p_K, q_1 ... q_K. Inner loops run over a block of
particles, which vectorises and stays in cache.
"""

import numpy as np

from pis.core.types import Array
from pis.machine.jit import inlined, kernel
from pis.machine.vector_math import cos_sin, log

_BLOCK = 64  # particles
_NEAR_THE_PEAK = 2e-3  # closer, the ratio of sines loses more digits than two terms of its series do


@inlined
def _dirichlet(angles: Array, k: int, j: int, n: int, sign: float, count: int) -> float:
    """The sum of cos(2 pi (f_k + sign f_j) t) over `count` unit steps centred on zero.

    angles holds the cosine and sine of pi f, and of count pi f. Near 0 / 0 a series takes over.
    """
    below = angles[1, k, n] * angles[0, j, n] + sign * angles[0, k, n] * angles[1, j, n]
    above = angles[3, k, n] * angles[2, j, n] + sign * angles[2, k, n] * angles[3, j, n]
    parity = angles[0, k, n] * angles[0, j, n] - sign * angles[1, k, n] * angles[1, j, n]
    peak = count * (1.0 - (count * count - 1.0) / 6.0 * below * below)
    peak = -peak if (parity < 0.0) & (count % 2 == 0) else peak
    return above / below if abs(below) * count > _NEAR_THE_PEAK else peak


@kernel
def _regular_sums(f: Array, y: Array, real: bool, gram: Array, rhs: Array) -> None:
    """For unit steps without gaps: Horner's rule for the projections, and the Gram matrix in closed form.

    Cosines and sines are then orthogonal. For complex data both blocks are equal, and one is filled.
    """
    count = len(f)
    samples = y.shape[1]
    angles = np.empty((4, count, _BLOCK))
    cosine = np.empty(_BLOCK)
    sine = np.empty(_BLOCK)
    p = np.empty(_BLOCK)
    q = np.empty(_BLOCK)
    for k in range(count):
        for n in range(_BLOCK):
            cosine[n], sine[n] = cos_sin(0.5 * f[k, n])
            p[n], q[n] = cos_sin(0.5 * samples * f[k, n])
        for n in range(_BLOCK):
            angles[0, k, n] = cosine[n]
            angles[1, k, n] = sine[n]
            angles[2, k, n] = p[n]
            angles[3, k, n] = q[n]
        for n in range(_BLOCK):
            cosine[n], sine[n] = cosine[n] ** 2 - sine[n] ** 2, 2.0 * cosine[n] * sine[n]
            p[n] = q[n] = 0.0
        for t in range(samples):
            re, im = y[0, t], y[1, t]
            for n in range(_BLOCK):
                p[n], q[n] = p[n] * cosine[n] - q[n] * sine[n] + re, p[n] * sine[n] + q[n] * cosine[n] + im
        for n in range(_BLOCK):  # turn back to the middle of the series
            c = angles[2, k, n] * angles[0, k, n] + angles[3, k, n] * angles[1, k, n]
            s = angles[3, k, n] * angles[0, k, n] - angles[2, k, n] * angles[1, k, n]
            p[n], q[n] = p[n] * c + q[n] * s, q[n] * c - p[n] * s
        for n in range(_BLOCK):
            rhs[k, n], rhs[count + k, n] = p[n], q[n]
        for j in range(k + 1):
            for n in range(_BLOCK):
                p[n] = _dirichlet(angles, k, j, n, -1.0, samples)
            if real:
                for n in range(_BLOCK):
                    q[n] = _dirichlet(angles, k, j, n, 1.0, samples)
                for n in range(_BLOCK):
                    gram[k, j, n] = 0.5 * (p[n] + q[n])
                    gram[count + k, count + j, n] = 0.5 * (p[n] - q[n])
                for n in range(_BLOCK):
                    gram[count + k, j, n] = gram[count + j, k, n] = 0.0
            else:
                for n in range(_BLOCK):
                    gram[k, j, n] = p[n]


@kernel
def _general_sums(f: Array, times: Array, y: Array, weights: Array, gram: Array, rhs: Array) -> None:
    count = len(f)
    gram[:] = 0.0
    rhs[:] = 0.0
    basis = np.empty((2 * count, _BLOCK))
    for part in range(2):  # the imaginary part is the real part a quarter turn later
        for t in range(times.size):
            if not weights[part, t]:
                continue
            time = times[t]
            scale = np.sqrt(weights[part, t])
            value = scale * y[part, t]
            for k in range(count):
                for n in range(_BLOCK):
                    cosine, sine = cos_sin(0.25 * part - f[k, n] * time)
                    basis[k, n], basis[count + k, n] = scale * cosine, scale * sine
            for i in range(2 * count):
                for n in range(_BLOCK):
                    rhs[i, n] += value * basis[i, n]
                for j in range(i + 1):
                    for n in range(_BLOCK):
                        gram[i, j, n] += basis[i, n] * basis[j, n]


@kernel
def _factorise(gram: Array, size: int, ridges: Array, rhs: Array, log_determinant: Array) -> None:
    """Cholesky of gram + diag(ridges) in place, with reciprocals on the diagonal; rhs becomes L^-1 rhs.

    If size is half of len(rhs), the one factor serves both halves.
    """
    copies = len(rhs) // size
    row = np.empty(_BLOCK)
    log_determinant[:] = 0.0
    for i in range(size):
        for j in range(i + 1):
            for n in range(_BLOCK):
                row[n] = gram[i, j, n]
            for k in range(j):
                for n in range(_BLOCK):
                    row[n] -= gram[i, k, n] * gram[j, k, n]
            if j < i:
                for n in range(_BLOCK):
                    row[n] *= gram[j, j, n]
            else:
                ridge = ridges[i % len(ridges)]
                for n in range(_BLOCK):
                    pivot = ridge[n] + max(row[n], 0.0)
                    log_determinant[n] += copies * log(pivot / ridge[n])
                    row[n] = 1.0 / np.sqrt(pivot)
            for n in range(_BLOCK):
                gram[i, j, n] = row[n]
        for first in range(0, len(rhs), size):
            for n in range(_BLOCK):
                row[n] = rhs[first + i, n]
            for k in range(i):
                for n in range(_BLOCK):
                    row[n] -= gram[i, k, n] * rhs[first + k, n]
            for n in range(_BLOCK):
                rhs[first + i, n] = row[n] * gram[i, i, n]


@kernel
def _back_substitute(factor: Array, size: int, rhs: Array) -> None:
    for first in range(0, len(rhs), size):
        for i in range(size - 1, -1, -1):
            for n in range(_BLOCK):
                rhs[first + i, n] *= factor[i, i, n]
            for k in range(i):
                for n in range(_BLOCK):
                    rhs[first + k, n] -= factor[i, k, n] * rhs[first + i, n]


@kernel
def regress(
    frequencies: Array, times: Array, y: Array, weights: Array, regular: bool, ridges: Array, noise: Array
) -> tuple[Array, Array]:
    """Equation 8.2 through the small Gram matrix G, for each column of frequencies (K, n).

    D has each sinusoid's ridge, from (K, n), or from (K, 1) for all. Returns b' (G + D)^-1 b and log det(I + G / D),
    where b holds the projections of y. A noise array (2 K, n) is replaced by the coefficients' mean plus a draw: the
    noise times a root of (G + D)^-1.
    """
    count, total = frequencies.shape
    real = not weights[1, 0]
    size = count if regular and not real else 2 * count
    explained = np.zeros(total)
    log_determinants = np.empty(total)
    f = np.zeros((count, _BLOCK))
    gram = np.empty((size, size, _BLOCK))
    rhs = np.empty((2 * count, _BLOCK))
    log_determinant = np.empty(_BLOCK)
    ridge = np.empty((count, _BLOCK))
    for start in range(0, total, _BLOCK):
        width = min(_BLOCK, total - start)
        for k in range(count):
            for n in range(width):
                f[k, n] = frequencies[k, start + n]
            if ridges.shape[1] > 1 or not start:
                for n in range(_BLOCK):
                    ridge[k, n] = ridges[k, min(start + n, ridges.shape[1] - 1)]
        if regular:
            _regular_sums(f, y, real, gram, rhs)
        else:
            _general_sums(f, times, y, weights, gram, rhs)
        _factorise(gram, size, ridge, rhs, log_determinant)
        sums = explained[start : start + width]
        for i in range(2 * count):
            for n in range(width):
                sums[n] += rhs[i, n] ** 2
        for n in range(width):
            log_determinants[start + n] = log_determinant[n]
        if len(noise):
            for i in range(2 * count):
                for n in range(width):
                    rhs[i, n] += noise[i, start + n]
            _back_substitute(gram, size, rhs)
            for i in range(2 * count):
                for n in range(width):
                    noise[i, start + n] = rhs[i, n]
    return explained, log_determinants


@kernel
def residual_squares(
    frequencies: Array, coefficients: Array, times: Array, y: Array, weights: Array
) -> Array:
    """For given frequencies (K, n) and coefficients (2 K, n)."""
    count, total = frequencies.shape
    squares = np.zeros(total)
    errors = np.empty((2, total))  # real and imaginary
    for t in range(times.size):
        time = times[t]
        of_real = weights[0, t]
        of_imaginary = weights[1, t]
        errors[0] = y[0, t]
        errors[1] = y[1, t]
        for k in range(count):
            for n in range(total):
                c, s = cos_sin(frequencies[k, n] * time)
                p, q = coefficients[k, n], coefficients[count + k, n]
                errors[0, n] -= p * c - q * s
                errors[1, n] -= p * s + q * c
        for n in range(total):
            squares[n] += of_real * errors[0, n] ** 2 + of_imaginary * errors[1, n] ** 2
    return squares


@kernel
def direct_periodogram(times: Array, re: Array, im: Array, frequencies: Array) -> Array:
    power = np.empty(frequencies.size)
    for k in range(frequencies.size):
        p = q = 0.0
        for t in range(times.size):
            c, s = cos_sin(frequencies[k] * times[t])
            p += re[t] * c + im[t] * s
            q += im[t] * c - re[t] * s
        power[k] = p * p + q * q
    return power
