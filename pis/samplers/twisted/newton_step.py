"""One step of Newton's method for a whole path, in time proportional to its length.

Each model step is taken as linear and its log-likelihood as quadratic, as by Durbin and Koopman (1997). `backward`
then finds every block of the twist, from the last to the first, and `forward` follows them to the path of least cost.
The symbols q, d, m, z, x, R, r, H and g are those of twist.py. Indices a and b run over x, and i, j and k over v.

A step's *slope* (d, m + 1) is the linear form of its next state: the Jacobian in v and, in the last column, the gap by
which the state made from this step's point misses the next step's point.
"""

import math

import numpy as np

from pis.core.types import Array
from pis.machine.jit import lean_kernel, pasted, scratch
from pis.machine.types import Switch
from pis.samplers.twisted.stencil import central_slope, expand_likelihood
from pis.samplers.twisted.twist import MOST_COORDINATES, Twist

_BLOCK_COLUMNS = MOST_COORDINATES + 1
# A pivot is a noise's precision, which is 1 before any data. At or below this, the weights' variance is infinite.
_LEAST_PIVOT = 0.5
# Pivots are multiplied up to these bounds, far from overflow, since a log at each step would be slow.
_LEAST_PRODUCT = 1e-100
_MOST_PRODUCT = 1e100


@pasted
def _promise_through_step(later: Array, slope: Array, q: int, d: int, pulled: Array) -> None:
    """pulled = [H Jacobian | g - H gap], with the H and g of the later step's block."""
    m = q + d
    for a in range(d):
        for i in range(m + 1):
            total = 0.0
            for b in range(d):
                total += later[q + min(a, b), q + max(a, b)] * slope[b, i]
            pulled[a, i] = total
        pulled[a, m] = later[q + a, m] - pulled[a, m]


@pasted
def _add_later_cost(slope: Array, pulled: Array, d: int, m: int, block: Array) -> None:
    """block += Jacobian' pulled, which is minus log h of the next state, as a quadratic in v."""
    for i in range(m):
        for j in range(i, m + 1):
            for a in range(d):
                block[i, j] += slope[a, i] * pulled[a, j]


@pasted
def _eliminate_noise(block: Array, q: int, m: int) -> float:
    """Cholesky's elimination of the first q rows, which turns a cost's Hessian and minus its gradient into R, r, H and g.

    Returns the product of the pivots, which is det(R_z)^2; NaN if one is too small.
    """
    pivots = 1.0
    for i in range(q):
        pivot = block[i, i]
        pivots = pivots * pivot if pivot > _LEAST_PIVOT else math.nan
        inverse = 1.0 / pivot
        for k in range(i + 1, m):
            for j in range(k, m + 1):
                block[k, j] -= block[i, k] * block[i, j] * inverse
        block[i, i] = np.sqrt(inverse)
        for j in range(i + 1, m + 1):
            block[i, j] *= block[i, i]
    return pivots


@lean_kernel
def backward(
    states: Array, scores: Array, widths: Array, twist: Twist, slopes: Array, scalar: Switch
) -> float:
    """Fill the twist's blocks and the slopes, from the next states (steps, d, columns) and the log-likelihoods
    (steps, columns) on each step's stencil.

    Returns the sum of log det R_z over the steps; NaN if there is no Gaussian approximation.
    """
    points, blocks = twist
    d, m = (states.shape[1], points.shape[1]) if scalar is None else (1, 2)
    q = m - d
    last = len(points) - 1
    # Each step waits for the one after it. On the stack, a small problem stays in registers.
    block = scratch((MOST_COORDINATES, _BLOCK_COLUMNS))
    slope = scratch((MOST_COORDINATES, _BLOCK_COLUMNS))
    pulled = scratch((MOST_COORDINATES, _BLOCK_COLUMNS))
    inverse_widths = scratch(MOST_COORDINATES)
    for i in range(m):  # nothing follows the last step
        for j in range(m + 1):
            block[i, j] = 0.0
    log_product = 0.0
    product = 1.0
    for done in range(len(points)):
        t = np.uint64(last - done)
        following = np.uint64(min(last - done + 1, last))
        for i in range(m):
            inverse_widths[i] = 1.0 / widths[t, i]
        for a in range(d):
            slope[a, m] = states[t, a, 0] - points[following, q + a]
            for i in range(m):
                slope[a, i] = central_slope(
                    states[t, a, 1 + 2 * i], states[t, a, 2 + 2 * i], inverse_widths[i]
                )
        for a in range(d):
            for i in range(m + 1):
                slopes[t, a, i] = slope[a, i]
        _promise_through_step(block, slope, q, d, pulled)
        for attempt in range(2):  # the second does without the likelihood's curvature
            expand_likelihood(scores[t], inverse_widths, m, attempt == 0, block, scalar)
            for i in range(q):  # the noise's own cost, |z|^2 / 2
                block[i, i] += 1.0
                block[i, m] -= points[t, i]
            _add_later_cost(slope, pulled, d, m, block)
            pivots = _eliminate_noise(block, q, m)
            if pivots > 0.0:
                break
        for i in range(m):
            for j in range(i, m + 1):
                blocks[t, i, j] = block[i, j]
        product *= pivots
        if not _LEAST_PRODUCT < product < _MOST_PRODUCT:
            log_product += math.log(product)
            product = 1.0
    return 0.5 * (log_product + math.log(product))


@lean_kernel
def forward(twist: Twist, slopes: Array, start: Array, widths: Array, moves: Array, scalar: Switch) -> float:
    """Fill moves (steps, m) with the dv of least cost at every step, given the best x_0.

    Returns the longest move of a state, in widths.
    """
    points, blocks = twist
    d, m = (start.size, points.shape[1]) if scalar is None else (1, 2)
    q = m - d
    longest = 0.0
    dv = scratch(MOST_COORDINATES)
    next_dx = scratch(MOST_COORDINATES)
    for a in range(d):
        next_dx[a] = start[a] - points[0, q + a]
    for t in range(len(points)):
        for a in range(d):
            dv[q + a] = next_dx[a]
            longest = max(longest, abs(next_dx[a]) / widths[t, q + a])
        for i in range(q - 1, -1, -1):  # solve R dv = r for the noise
            right_side = blocks[t, i, m]
            for j in range(i + 1, m):
                right_side -= blocks[t, i, j] * dv[j]
            dv[i] = right_side * blocks[t, i, i]
        for a in range(d):
            next_dx[a] = slopes[t, a, m]
            for i in range(m):
                next_dx[a] += slopes[t, a, i] * dv[i]
        for i in range(m):
            moves[t, i] = dv[i]
    return longest
