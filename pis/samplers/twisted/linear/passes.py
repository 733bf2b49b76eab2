"""The linear Gaussian model that has sites in place of the rows' densities: its twist, and its smoothed laws.

`backward` is an information filter, so a vague start costs it no precision. It works on the noise, and inverts no
covariance, so that may be singular. The symbols q, d, m, z, x, R, r, H and g are those of twist.py.
"""

import math
from typing import NamedTuple

import numpy as np

from pis.contract.protocols import LinearDynamics
from pis.contract.steps import stacked
from pis.core.square_root import triangularise
from pis.core.types import Array
from pis.machine.jit import kernel, pasted
from pis.samplers.twisted.newton_step import _eliminate_noise
from pis.samplers.twisted.twist import Twist


class Dynamics(NamedTuple):
    """The next state is jacobian (z, x) + offset. Each has one entry for all steps, or one for each."""

    jacobians: Array  # (1 or steps, d, m)
    offsets: Array  # (1 or steps, d)

    def at(self, row: int) -> tuple[Array, Array]:
        return self.jacobians[min(row, len(self.jacobians) - 1)], self.offsets[
            min(row, len(self.offsets) - 1)
        ]


def dynamics_of(model: LinearDynamics) -> Dynamics:
    roots = stacked(model.transition_root)
    matrices = stacked(model.transition_matrix)
    _, d, q = roots.shape
    jacobians = np.empty((max(len(roots), len(matrices)), d, q + d))
    jacobians[..., :q] = roots
    jacobians[..., q:] = matrices
    return Dynamics(jacobians, stacked(model.transition_offset, 1).astype(float))


@pasted
def _add_site(matrix: Array, slope: Array, curvature: Array, H: Array, g: Array) -> None:
    k, d = matrix.shape
    for i in range(k):
        for a in range(d):
            if matrix[i, a] != 0.0:
                g[a] += matrix[i, a] * slope[i]
                for j in range(k):
                    for b in range(d):
                        H[a, b] += matrix[i, a] * curvature[i, j] * matrix[j, b]


@pasted
def _add_pulled_back(jacobian: Array, rows: Array, out: Array) -> None:
    """out += jacobian' rows. Most entries of a jacobian are zero."""
    d, m = jacobian.shape
    for a in range(d):
        for i in range(m):
            entry = jacobian[a, i]
            if entry != 0.0:
                for j in range(rows.shape[1]):
                    out[i, j] += entry * rows[a, j]


@kernel
def backward(
    dynamics: Dynamics, matrices: Array, slopes: Array, curvatures: Array, path: Array, twist: Twist
) -> float:
    """Fill the twist, which is all zeros, about a path (1 + steps, d) at whose signals the sites have these slopes.

    Returns the sum of log det R_z over the steps; NaN if there is no Gaussian approximation.
    """
    points, blocks = twist
    _, d, m = dynamics.jacobians.shape
    q = m - d
    H = np.zeros((d, d))
    g = np.zeros(d)
    half_pulled = np.empty((m, d))
    pulled = np.empty((d, m + 1))  # [H jacobian | g - H gap]
    gap = np.empty(d)
    log_determinant = 0.0
    for t in range(len(points) - 1, -1, -1):
        jacobian = dynamics.jacobians[min(t, len(dynamics.jacobians) - 1)]
        offset = dynamics.offsets[min(t, len(dynamics.offsets) - 1)]
        block = blocks[t]
        _add_site(matrices[t], slopes[t], curvatures[t], H, g)
        for a in range(d):
            points[t, q + a] = path[t, a]
            gap[a] = offset[a] - path[t + 1, a]
            for b in range(d):
                gap[a] += jacobian[a, q + b] * path[t, b]
        half_pulled.fill(0.0)
        _add_pulled_back(jacobian, H, half_pulled)
        for a in range(d):
            pulled[a, m] = g[a]
            for b in range(d):
                pulled[a, m] -= H[a, b] * gap[b]
            for i in range(m):
                pulled[a, i] = half_pulled[i, a]
        _add_pulled_back(jacobian, pulled, block)
        for i in range(q):  # the noise's own cost, |z|^2 / 2
            block[i, i] += 1.0
        if not _eliminate_noise(block, q, m) > 0.0:
            return math.nan
        for i in range(q):
            log_determinant -= math.log(block[i, i])
        for a in range(d):
            g[a] = block[q + a, m]
            for b in range(d):
                H[a, b] = block[q + min(a, b), q + max(a, b)]
    return log_determinant


@pasted
def _solve_for_noise(block: Array, q: int, v: Array) -> None:
    """The first q rows of v hold right sides, and the others dx. Make them the z that solve R (z, dx) = right side."""
    m, columns = v.shape
    for i in range(q - 1, -1, -1):
        for j in range(i + 1, m):
            for n in range(columns):
                v[i, n] -= block[i, j] * v[j, n]
        for n in range(columns):
            v[i, n] *= block[i, i]


@pasted
def _multiply(matrix: Array, rows: Array, out: Array) -> None:
    out.fill(0.0)
    for a in range(matrix.shape[0]):
        for i in range(matrix.shape[1]):
            entry = matrix[a, i]
            if entry != 0.0:
                for n in range(rows.shape[1]):
                    out[a, n] += entry * rows[i, n]


@kernel
def forward_means(dynamics: Dynamics, twist: Twist, start: Array) -> Array:
    """The smoothed means (1 + steps, d), given that of x_0."""
    points, blocks = twist
    _, d, m = dynamics.jacobians.shape
    q = m - d
    path = np.empty((len(points) + 1, d))
    z = np.empty(q)
    for a in range(d):
        path[0, a] = start[a]
    for t in range(len(points)):
        jacobian = dynamics.jacobians[min(t, len(dynamics.jacobians) - 1)]
        offset = dynamics.offsets[min(t, len(dynamics.offsets) - 1)]
        for i in range(q - 1, -1, -1):
            right_side = blocks[t, i, m]
            for j in range(i + 1, q):
                right_side -= blocks[t, i, j] * z[j]
            for a in range(d):
                right_side -= blocks[t, i, q + a] * (path[t, a] - points[t, q + a])
            z[i] = right_side * blocks[t, i, i]
        for a in range(d):
            total = offset[a]
            for i in range(q):
                total += jacobian[a, i] * z[i]
            for b in range(d):
                total += jacobian[a, q + b] * path[t, b]
            path[t + 1, a] = total
    return path


@kernel
def forward_roots(dynamics: Dynamics, twist: Twist, matrices: Array, root: Array) -> Array:
    """Triangular roots (steps, k, k) of the signals' smoothed covariances.

    `root` (d, d) is that of x_0, and ends as that of the last state.
    """
    steps, k, d = matrices.shape
    m = twist.points.shape[1]
    q = m - d
    signal_roots = np.empty((steps, k, k))
    v = np.empty((m, m))  # the root of (z, x)
    wide = np.empty((d, m))
    signals = np.empty((k, d))
    for t in range(steps):
        v.fill(0.0)
        for i in range(q):
            v[i, i] = 1.0
        for a in range(d):
            for b in range(d):
                v[q + a, q + b] = root[a, b]
        _solve_for_noise(twist.blocks[t], q, v)
        _multiply(dynamics.jacobians[min(t, len(dynamics.jacobians) - 1)], v, wide)
        triangularise(wide, root)
        _multiply(matrices[t], root, signals)
        triangularise(signals, signal_roots[t])
    return signal_roots
