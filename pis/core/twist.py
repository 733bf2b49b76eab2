"""A Gaussian approximation of a whole path, and the proposals that it gives (Vihola, Helske and Franks's psi-APF).

Step t is a function of v = (its noise z, the state before it), expanded about points[t]. blocks[t] is the matrix
[H | g] of the cost dv' H dv / 2 - g' dv of that step and all later ones, after z has been eliminated. Its first rows
are then a triangular factor for drawing z, with reciprocals on the diagonal, and the rest is log h of the state before.

A kernel whose last argument is not None is compiled for one state and one noise, so that its inner loops vanish.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pis.core.jit import inlined, kernel, lean_kernel
from pis.core.linalg import cholesky, solve_lower, solve_upper
from pis.core.types import Array


class Twist(NamedTuple):
    points: Array  # (steps, q + d)
    blocks: Array  # (steps, q + d, q + d + 1)


NO_TWIST = Twist(np.empty((0, 0)), np.empty((0, 0, 0)))


@cache
def stencil(size: int) -> Array:
    """The centre, each axis both ways, then each pair of axes both ways; filled up to a multiple of eight."""
    axes = np.eye(size)
    directions = [*axes, *(axes[i] + axes[j] for i in range(size) for j in range(i))]
    columns = np.array([0 * axes[0], *(sign * each for each in directions for sign in (1, -1))]).T
    return np.ascontiguousarray(np.pad(columns, ((0, 0), (0, -columns.shape[1] % 8))))


@lean_kernel
def spread_stencil(points: Array, widths: Array, offsets: Array, out: Array) -> None:
    for t in range(len(points)):
        for i in range(points.shape[1]):
            for n in range(offsets.shape[1]):
                out[t, i, n] = points[t, i] + widths[t, i] * offsets[i, n]


@inlined
def _local_cost(scores: Array, widths: Array, t: int, m: int, concave: bool, blocks: Array) -> None:
    """From the log-likelihood on the stencil. Curvature that would make the cost unbounded is left out."""
    centre, total = scores[t, 0], 0.0
    for i in range(m):
        blocks[t, i, i] = 2 * centre - scores[t, 1 + 2 * i] - scores[t, 2 + 2 * i]
        blocks[t, i, m] = (scores[t, 1 + 2 * i] - scores[t, 2 + 2 * i]) * (0.5 / widths[t, i])
        concave = concave and blocks[t, i, i] > -1e-9
    column = 1 + 2 * m
    for i in range(m):
        for j in range(i):
            both = 2 * centre - scores[t, column] - scores[t, column + 1]
            blocks[t, j, i] = 0.5 * (both - blocks[t, i, i] - blocks[t, j, j])
            column += 2
    for n in range(column):
        total += scores[t, n]
    for i in range(m):
        for j in range(i, m):
            blocks[t, i, j] = (
                blocks[t, i, j] / (widths[t, i] * widths[t, j]) if concave and math.isfinite(total) else 0.0
            )
        blocks[t, i, m] = blocks[t, i, m] if math.isfinite(total) else 0.0


@lean_kernel
def backward(
    states: Array, scores: Array, widths: Array, twist: Twist, slopes: Array, work: Array, scalar: Any
) -> float:
    """Fill the blocks, and slopes (steps, d, m + 1): the next state's Jacobian and its gap from the next point.

    Returns the proposals' summed log-determinants; NaN if there is no approximation.
    """
    points, blocks = twist
    d, m = (states.shape[1], points.shape[1]) if scalar is None else (1, 2)
    q, last, log_determinant, product = m - d, len(points) - 1, 0.0, 1.0
    for t in range(last, -1, -1):
        for a in range(d):
            slopes[t, a, m] = states[t, a, 0] - points[min(t + 1, last), q + a]
            for i in range(m):
                slopes[t, a, i] = (states[t, a, 1 + 2 * i] - states[t, a, 2 + 2 * i]) * (0.5 / widths[t, i])
        for a in range(d):
            for i in range(m + 1):
                total = 0.0
                for b in range(d if t < last else 0):
                    total += blocks[t + 1, q + min(a, b), q + max(a, b)] * slopes[t, b, i]
                work[a, i] = total
            work[a, m] = blocks[t + 1, q + a, m] - work[a, m] if t < last else 0.0
        for attempt in range(2):
            _local_cost(scores, widths, t, m, attempt == 0, blocks)
            for i in range(m):
                for j in range(i, m + 1):
                    for a in range(d):
                        blocks[t, i, j] += slopes[t, a, i] * work[a, j]
            for i in range(q):
                blocks[t, i, i] += 1.0
                blocks[t, i, m] -= points[t, i]
            pivots = 1.0
            for i in range(q):
                pivot = blocks[t, i, i]
                pivots, inverse = pivots * pivot if pivot > 0.5 else math.nan, 1.0 / pivot
                for k in range(i + 1, m):
                    for j in range(k, m + 1):
                        blocks[t, k, j] -= blocks[t, i, k] * blocks[t, i, j] * inverse
                blocks[t, i, i] = math.sqrt(inverse)
                for j in range(i + 1, m + 1):
                    blocks[t, i, j] *= blocks[t, i, i]
            if pivots > 0.0:
                break
        product *= pivots
        if not 1e-100 < product < 1e100:
            log_determinant, product = log_determinant + math.log(product), 1.0
    return 0.5 * (log_determinant + math.log(product))


@lean_kernel
def forward(twist: Twist, slopes: Array, start: Array, widths: Array, moves: Array, scalar: Any) -> float:
    """Newton's step for every point, given the start's. Returns the longest move of a state, in widths."""
    points, blocks = twist
    d, m = (start.size, points.shape[1]) if scalar is None else (1, 2)
    q, longest = m - d, 0.0
    for t in range(len(points)):
        for a in range(d):
            total = slopes[t - 1, a, m] if t else start[a] - points[0, q + a]
            for i in range(m if t else 0):
                total += slopes[t - 1, a, i] * moves[t - 1, i]
            moves[t, q + a] = total
            longest = max(longest, abs(total) / widths[t, q + a])
        for i in range(q - 1, -1, -1):
            total = blocks[t, i, m]
            for j in range(i + 1, m):
                total -= blocks[t, i, j] * moves[t, j]
            moves[t, i] = total * blocks[t, i, i]
    return longest


@kernel
def twisted_start(twist: Twist, mean: Array, spread: Array, normals: Array, log_weights: Array) -> Array:
    """x_0 = mean + spread z, with z drawn in view of h. Fills log_weights."""
    (d, rank), count = spread.shape, normals.shape[1]
    q = twist.points.shape[1] - d
    precision, pull, state = np.zeros((rank, rank)), np.zeros(rank), np.empty((d, count))
    for i in range(rank):
        for a in range(d):
            pull[i] += spread[a, i] * twist.blocks[0, q + a, q + d]
            for b in range(d):
                entry = spread[a, i] * twist.blocks[0, q + min(a, b), q + max(a, b)]
                pull[i] -= entry * (mean[b] - twist.points[0, q + b])
                for j in range(rank):
                    precision[i, j] += entry * spread[b, j]
    factor = np.eye(rank)
    if not cholesky(precision, 1.0, factor):
        factor = np.eye(rank)
    solve_lower(factor, pull)
    z = np.empty(rank)
    for n in range(count):
        for i in range(rank):
            z[i] = pull[i] + normals[i, n]
        solve_upper(factor, z)
        log_weights[n] = 0.0
        for i in range(rank):
            log_weights[n] += 0.5 * (normals[i, n] ** 2 - z[i] ** 2) - math.log(factor[i, i])
        for a in range(d):
            state[a, n] = mean[a]
            for i in range(rank):
                state[a, n] += spread[a, i] * z[i]
    return state


@lean_kernel
def add_promise(twist: Twist, row: int, sign: float, state: Array, log_weights: Array) -> None:
    """Add or take away log h: how well these states, before that row, promise to fit all that is to come."""
    points, blocks = twist
    d, m = len(state), points.shape[1]
    for i in range(m - d, m):
        a, centre = i - m + d, points[row, i]
        slope, curvature = sign * blocks[row, i, m], 0.5 * sign * blocks[row, i, i]
        for n in range(log_weights.size):
            gap = state[a, n] - centre
            log_weights[n] += gap * (slope - curvature * gap)
        for j in range(i + 1, m):
            b, other, curvature = j - m + d, points[row, j], sign * blocks[row, i, j]
            for n in range(log_weights.size):
                log_weights[n] -= curvature * (state[a, n] - centre) * (state[b, n] - other)


@lean_kernel
def steer(twist: Twist, row: int, state: Array, noise: Array, log_weights: Array) -> None:
    """Turn standard normal noise into the twisted proposal's, and weigh for that but for its determinant."""
    points, blocks = twist
    q, m = len(noise), points.shape[1]
    for i in range(q - 1, -1, -1):
        for n in range(log_weights.size):
            log_weights[n] += 0.5 * noise[i, n] ** 2
        for j in range(i + 1, m - 1):
            source, k = (noise, j) if j < q else (state, j - q)
            entry, centre = blocks[row, i, j], points[row, j]
            for n in range(log_weights.size):
                noise[i, n] -= entry * (source[k, n] - centre)
        entry, centre, k = blocks[row, i, m - 1], points[row, m - 1], m - 1 - q
        pull, scale, middle = blocks[row, i, m], blocks[row, i, i], points[row, i]
        for n in range(log_weights.size):
            z = middle + scale * (noise[i, n] + pull - entry * (state[k, n] - centre))
            noise[i, n] = z
            log_weights[n] -= 0.5 * z * z
