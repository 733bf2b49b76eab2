"""A twist is a Gaussian approximation of the whole path given all the data. Here a filter draws and weighs by one.

This is the psi-APF of Vihola, Helske and Franks (2020), applied to the model's noise instead of its states.

A step makes the next state from v = (z, x): q standard normal noises z, and the d variables x of the state before.
So v has m = q + d coordinates. The *cost* of v is minus the log-density of z and of all data from this step on.
The twist takes it to be quadratic in dv = v - point, and splits it in two:

    cost(v) = |R dv - r|^2 / 2 - log h(x) + a constant,    log h(x) = g' dx - dx' H dx / 2.

The first term is a Gaussian law of z given x, which the filter draws from in place of the standard normal (`steer`).
h is the *promise* of x: how well it can fit the data to come. The filter resamples by weight times promise
(`add_promise`). Weights correct for both, so a poor twist costs precision but adds no bias.

A step's *block* holds all this in an upper triangle and one more column:

             z      x    last
    q rows [ R_z    R_x  | r ]    the diagonal of R_z is stored as its reciprocals
    d rows [        H    | g ]

Kernels with a `scalar` switch are compiled apart for q = d = 1, where their inner loops vanish. They index with
unsigned integers, which spare Numba's test for a negative index.
"""

import math
from typing import NamedTuple

import numpy as np

from pis.core.linalg import cholesky, solve_lower, solve_upper
from pis.core.types import Array
from pis.machine.jit import inlined, kernel, lean_kernel, pasted
from pis.machine.packs import WIDTH, load, store
from pis.machine.types import Block, Cube, Line, Switch

MOST_COORDINATES = 30  # m; a block of this size is kept on the stack


class Twist(NamedTuple):
    points: Block  # (steps, m): the v about which each step is expanded
    blocks: Cube  # (steps, m, m + 1)


NO_TWIST = Twist(np.empty((0, 0)), np.empty((0, 0, 0)))


def scalar_switch(coordinates: int) -> Switch:
    return True if coordinates == 2 else None


@pasted
def _promise_of_start(twist: Twist, mean: Array, root: Array) -> tuple[Array, Array]:
    """log h(mean + root z) is pull' z - z' curvature z / 2, and a constant."""
    d, rank = root.shape
    q = twist.points.shape[1] - d
    curvature = np.zeros((rank, rank))
    pull = np.zeros(rank)
    for i in range(rank):
        for a in range(d):
            pull[i] += root[a, i] * twist.blocks[0, q + a, q + d]
            for b in range(d):
                entry = root[a, i] * twist.blocks[0, q + min(a, b), q + max(a, b)]
                pull[i] -= entry * (mean[b] - twist.points[0, q + b])
                for j in range(rank):
                    curvature[i, j] += entry * root[b, j]
    return curvature, pull


@kernel
def twisted_start(twist: Twist, mean: Line, root: Block, normals: Block, log_weights: Line) -> Block:
    """Particles (d, n) of x_0 = mean + root z, with z drawn from the standard normal times the promise.

    normals is (the root's columns, n). Fills log_weights with the log of the standard normal over that law.
    """
    d, rank = root.shape
    count = normals.shape[1]
    curvature, pull = _promise_of_start(twist, mean, root)
    factor = np.eye(rank)  # of z's precision, I + curvature
    if not cholesky(curvature, 1.0, factor):
        factor = np.eye(rank)
    solve_lower(factor, pull)
    state = np.empty((d, count))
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
                state[a, n] += root[a, i] * z[i]
    return state


@lean_kernel
def add_promise(twist: Twist, row: int, sign: float, state: Array, log_weights: Array) -> None:
    """Add sign times log h, for states (d, n) that are about to meet that row of the data."""
    points, blocks = twist
    m = points.shape[1]
    q = m - len(state)
    for i in range(q, m):
        centre = points[row, i]
        slope = sign * blocks[row, i, m]
        half_curvature = 0.5 * sign * blocks[row, i, i]
        for n in range(log_weights.size):
            dx = state[i - q, n] - centre
            log_weights[n] += dx * (slope - half_curvature * dx)
        for j in range(i + 1, m):
            other_centre = points[row, j]
            curvature = sign * blocks[row, i, j]
            for n in range(log_weights.size):
                log_weights[n] -= curvature * (state[i - q, n] - centre) * (state[j - q, n] - other_centre)


@lean_kernel
def normals_a_step(noise: Array) -> int:
    """How many `steer` uses: for each noise, one pack of normals for every two packs of particles."""
    q, count = noise.shape
    pairs_of_packs = (count + 2 * WIDTH - 1) // (2 * WIDTH)
    return q * WIDTH * pairs_of_packs


@inlined
def steer(
    twist: Twist,
    row: int,
    normals: Array,
    used: int,
    state: Array,
    noise: Array,
    log_weights: Array,
    scalar: Switch,
) -> None:
    """Fill noise (q, n) with the z that solve R dv = r + normal, taking the normals after the first `used`.

    Weighs by the standard normal over that law, except for det R_z. That is the same for all particles, so the caller
    takes it from the evidence. Each pack of normals serves two packs of particles, with opposite signs. That cancels
    the cost's cubic term, the first that a twist misses.
    """
    points, blocks = twist
    q, m = (len(noise), points.shape[1]) if scalar is None else (1, 2)
    count = log_weights.size
    t = np.uint64(row)
    for n in range(0, count, WIDTH):
        sign = -1.0 if n & WIDTH else 1.0  # every second pack
        first_normal = used + n // (2 * WIDTH) * WIDTH * q
        log_weight = load(log_weights, n, count)
        for solved in range(q):  # by back-substitution, from the last noise to the first
            i = np.uint64(q - 1 - solved)
            normal = sign * load(normals, first_normal + solved * WIDTH, first_normal + (solved + 1) * WIDTH)
            right_side = normal + blocks[t, i, np.uint64(m)]
            for k in range(q - solved, q):
                dz = load(noise, k * count + n, (k + 1) * count) - points[t, k]
                right_side -= blocks[t, i, k] * dz
            for a in range(m - q):
                j = np.uint64(q + a)
                dx = load(state, a * count + n, (a + 1) * count) - points[t, j]
                right_side -= blocks[t, i, j] * dx
            z = points[t, i] + blocks[t, i, i] * right_side
            store(noise, (q - 1 - solved) * count + n, (q - solved) * count, z)
            log_weight += 0.5 * (normal * normal - z * z)
        store(log_weights, n, count, log_weight)
