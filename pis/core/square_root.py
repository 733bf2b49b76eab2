"""Kalman steps on a root of the covariance, by rotations alone.

No variance is found by subtraction, so a prior 1e20 times as wide as the noise is fine, and so is zero noise. A
Gaussian is mean + root @ z with z standard normal, and each row of the root is one quantity.
"""

import math

from pis.core.types import Array
from pis.machine.jit import lean_kernel
from pis.machine.vector_math import LOG_2PI

_ROUNDING = 1e-14  # what is left of a sum at this share of its terms is zero
_NO_NOISE = 1e-12  # likewise of a variance, once the noises before it are known


@lean_kernel
def triangularise(rows: Array, out: Array) -> None:
    """A lower triangular root for the same covariance, by modified Gram-Schmidt. Uses up rows."""
    count = len(rows)
    for i in range(count):
        pivot = rows[i]
        squares = 0.0
        before = 0.0
        for k in range(pivot.size):
            squares += pivot[k] * pivot[k]
        for j in range(i):
            before += out[i, j] * out[i, j]
            out[j, i] = 0.0
        is_zero = squares <= _ROUNDING**2 * before
        out[i, i] = 0.0 if is_zero else math.sqrt(squares)
        inverse = 0.0 if is_zero else 1.0 / out[i, i]
        for j in range(i + 1, count):
            row = rows[j]
            dot = 0.0
            for k in range(pivot.size):
                dot += row[k] * pivot[k]
            out[j, i] = dot * inverse
            share = dot * inverse * inverse
            for k in range(pivot.size):
                row[k] -= share * pivot[k]


@lean_kernel
def factor_noise(cov: Array, seen: Array, lower: Array) -> None:
    """cov[seen, seen] = L D L' with L's diagonal one; D is stored there instead."""
    for i in range(seen.size):
        for j in range(i + 1):
            value = cov[seen[i], seen[j]]
            for k in range(j):
                value -= lower[i, k] * lower[j, k] * lower[k, k]
            if j < i:
                lower[i, j] = value / lower[j, j] if lower[j, j] > 0.0 else 0.0
            else:
                lower[i, i] = value if value > _NO_NOISE * cov[seen[i], seen[i]] else 0.0


@lean_kernel
def condition(mean: Array, root: Array, count: int, lower: Array, turns: Array) -> float:
    """Condition on the first `count` rows, plus noise as factor_noise gives it, being zero (Carlson 1973).

    Returns the log-density of that; NaN if there is none. turns is (2, columns), to work in.
    """
    size = root.shape[1]
    log_density = 0.0
    for i in range(count):
        for k in range(i):
            share = lower[i, k]
            if share != 0.0:
                mean[i] -= share * mean[k]
                for j in range(size):
                    value = root[i, j] - share * root[k, j]
                    root[i, j] = value if abs(value) > _ROUNDING * abs(root[i, j]) else 0.0
    for i in range(count):
        variance = lower[i, i]
        exact = lower[i, i] == 0.0
        sd = math.sqrt(variance)
        for j in range(size):
            turns[0, j] = 1.0
            turns[1, j] = 0.0
            if root[i, j] != 0.0:
                variance += root[i, j] ** 2
                wider = math.sqrt(variance)
                turns[0, j] = sd / wider
                turns[1, j] = root[i, j] / wider
                sd = wider
        if sd == 0.0:
            return math.nan
        white = -mean[i] / sd
        log_density -= 0.5 * (LOG_2PI + white * white) + math.log(sd)
        for r in range(i + 1, len(root)):
            row = root[r]
            gain = 0.0
            for j in range(size):
                kept = turns[0, j] * row[j]
                taken = turns[1, j] * gain
                gain = turns[0, j] * gain + turns[1, j] * row[j]
                row[j] = 0.0 if exact and abs(kept - taken) <= _ROUNDING * abs(taken) else kept - taken
            mean[r] += gain * white
    return log_density


@lean_kernel
def multiply(matrix: Array, root: Array, out: Array) -> None:
    """The leading columns of out become matrix @ root, for a matrix that is often sparse."""
    for i in range(len(matrix)):
        row = out[i]
        for j in range(root.shape[1]):
            row[j] = 0.0
        for k in range(matrix.shape[1]):
            entry = matrix[i, k]
            if entry != 0.0:
                for j in range(root.shape[1]):
                    row[j] += entry * root[k, j]
