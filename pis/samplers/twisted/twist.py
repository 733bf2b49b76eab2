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

from pis.core.linalg import cholesky, solve_lower, solve_upper
from pis.core.types import Array
from pis.machine.jit import inlined, kernel, lean_kernel, scratch
from pis.machine.packs import WIDTH, load, store

MOST_COORDINATES = 30  # of the state and its noise together
_COLUMNS = MOST_COORDINATES + 1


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
    return np.ascontiguousarray(np.pad(columns, ((0, 0), (0, -columns.shape[1] % WIDTH))))


@lean_kernel
def spread_stencil(points: Array, widths: Array, offsets: Array, out: Array) -> None:
    size, count = offsets.shape
    for i in range(size):
        for n in range(i * count, (i + 1) * count, WIDTH):
            offset = load(offsets, n, n + WIDTH)
            for t in range(len(points)):
                place = t * offsets.size + n
                store(out, place, place + WIDTH, points[t, i] + widths[t, i] * offset)


@inlined
def _local_cost(scores: Array, fineness: Array, size: int, concave: bool, block: Array, scalar: Any) -> None:
    """From the log-likelihood on the stencil. Curvature that would make the cost unbounded is left out."""
    centre, total, m = scores[0], 0.0, size if scalar is None else 2
    for i in range(m):
        block[i, i] = 2 * centre - scores[1 + 2 * i] - scores[2 + 2 * i]
        block[i, m] = (scores[1 + 2 * i] - scores[2 + 2 * i]) * (0.5 * fineness[i])
        concave = concave & (block[i, i] > -1e-9)
    column = 1 + 2 * m
    for i in range(m):
        for j in range(i):
            both = 2 * centre - scores[column] - scores[column + 1]
            block[j, i] = 0.5 * (both - block[i, i] - block[j, j])
            column += 2
    for n in range(column):
        total += scores[n]
    finite = math.isfinite(total)
    for i in range(m):
        for j in range(i, m):
            block[i, j] = block[i, j] * (fineness[i] * fineness[j]) if concave & finite else 0.0
        block[i, m] = block[i, m] if finite else 0.0


@lean_kernel
def backward(states: Array, scores: Array, widths: Array, twist: Twist, slopes: Array, scalar: Any) -> float:
    """Fill the blocks, and slopes (steps, d, m + 1): the next state's Jacobian and its gap from the next point.

    Returns the proposals' summed log-determinants; NaN if there is no approximation.
    """
    points, blocks = twist
    d, m = (states.shape[1], points.shape[1]) if scalar is None else (1, 2)
    q, last, log_determinant, product = m - d, len(points) - 1, 0.0, 1.0
    # Each step waits for the one after it. On the stack, a small problem stays in registers.
    block, slope, work = (
        scratch((MOST_COORDINATES, _COLUMNS)),
        scratch((MOST_COORDINATES, _COLUMNS)),
        scratch((MOST_COORDINATES, _COLUMNS)),
    )
    fineness = scratch(MOST_COORDINATES)
    for i in range(m):
        for j in range(m + 1):
            block[i, j] = 0.0
    for done in range(len(points)):
        t = np.uint64(last - done)
        for i in range(m):
            fineness[i] = 1.0 / widths[t, i]
        for a in range(d):
            slope[a, m] = states[t, a, 0] - points[np.uint64(min(last - done + 1, last)), q + a]
            for i in range(m):
                slope[a, i] = (states[t, a, 1 + 2 * i] - states[t, a, 2 + 2 * i]) * (0.5 * fineness[i])
        for a in range(d):
            for i in range(m + 1):
                total = 0.0
                for b in range(d):
                    total += block[q + min(a, b), q + max(a, b)] * slope[b, i]
                work[a, i], slopes[t, a, i] = total, slope[a, i]
            work[a, m] = block[q + a, m] - work[a, m]
        for attempt in range(2):
            _local_cost(scores[t], fineness, m, attempt == 0, block, scalar)
            for i in range(q):
                block[i, i] += 1.0
                block[i, m] -= points[t, i]
            for i in range(m):
                for j in range(i, m + 1):
                    for a in range(d):
                        block[i, j] += slope[a, i] * work[a, j]
            pivots = 1.0
            for i in range(q):
                pivot = block[i, i]
                pivots, inverse = pivots * pivot if pivot > 0.5 else math.nan, 1.0 / pivot
                for k in range(i + 1, m):
                    for j in range(k, m + 1):
                        block[k, j] -= block[i, k] * block[i, j] * inverse
                block[i, i] = math.sqrt(inverse)
                for j in range(i + 1, m + 1):
                    block[i, j] *= block[i, i]
            if pivots > 0.0:
                break
        for i in range(m):
            for j in range(i, m + 1):
                blocks[t, i, j] = block[i, j]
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
    move, ahead = scratch(MOST_COORDINATES), scratch(MOST_COORDINATES)
    for a in range(d):
        ahead[a] = start[a] - points[0, q + a]
    for t in range(len(points)):
        for a in range(d):
            move[q + a] = ahead[a]
            longest = max(longest, abs(ahead[a]) / widths[t, q + a])
        for i in range(q - 1, -1, -1):
            total = blocks[t, i, m]
            for j in range(i + 1, m):
                total -= blocks[t, i, j] * move[j]
            move[i] = total * blocks[t, i, i]
        for a in range(d):
            ahead[a] = slopes[t, a, m]
            for i in range(m):
                ahead[a] += slopes[t, a, i] * move[i]
        for i in range(m):
            moves[t, i] = move[i]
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
def normals_a_step(noise: Array) -> int:
    return len(noise) * WIDTH * -(-noise.shape[1] // (2 * WIDTH))


@inlined
def steer(
    twist: Twist,
    row: int,
    normals: Array,
    used: int,
    state: Array,
    noise: Array,
    log_weights: Array,
    scalar: Any,
) -> None:
    """Fill noise from the twisted proposal, and weigh for that but for its determinant.

    Each pack of normals serves twice, with opposite signs. That cancels the cubic term, the first that a twist misses.
    """
    points, blocks = twist
    q, m = (len(noise), points.shape[1]) if scalar is None else (1, 2)
    count, t = log_weights.size, np.uint64(row)
    for n in range(0, count, WIDTH):
        sign, first = -1.0 if n & WIDTH else 1.0, used + n // (2 * WIDTH) * WIDTH * q
        scores = load(log_weights, n, count)
        for later in range(q):
            i = np.uint64(q - 1 - later)
            normal = sign * load(normals, first + later * WIDTH, first + (later + 1) * WIDTH)
            pull = normal + blocks[t, i, np.uint64(m)]
            for k in range(q - later, q):
                pull -= blocks[t, i, k] * (load(noise, k * count + n, (k + 1) * count) - points[t, k])
            for a in range(m - q):
                j = np.uint64(q + a)
                pull -= blocks[t, i, j] * (load(state, a * count + n, (a + 1) * count) - points[t, j])
            z = points[t, i] + blocks[t, i, i] * pull
            store(noise, (q - 1 - later) * count + n, (q - later) * count, z)
            scores += 0.5 * (normal * normal - z * z)
        store(log_weights, n, count, scores)
