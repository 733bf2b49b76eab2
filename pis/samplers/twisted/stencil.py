"""Derivatives of a model's step by central differences, so that a model need give none.

The step is run on a *stencil* of inputs v about each point, as if they were particles. Column 0 is the point itself.
Columns 1 + 2i and 2 + 2i lie one width up and down axis i. Then come two such columns for each pair of axes together.
"""

import math
from functools import cache

import numpy as np

from pis.core.types import Array
from pis.machine.jit import inlined, lean_kernel, pasted
from pis.machine.packs import WIDTH, load, store
from pis.machine.types import Switch

_ROUNDING = 1e-9  # a second difference of log-likelihoods as small as this has no sign


@cache
def stencil(coordinates: int) -> Array:
    """The offsets (coordinates, columns), in widths. Columns of zeros fill up the last pack."""
    axes = np.eye(coordinates)
    diagonals = [axes[i] + axes[j] for i in range(coordinates) for j in range(i)]
    columns = [np.zeros(coordinates)]
    for direction in [*axes, *diagonals]:
        columns += [direction, -direction]
    offsets = np.column_stack(columns)
    return np.ascontiguousarray(np.pad(offsets, ((0, 0), (0, -len(columns) % WIDTH))))


@lean_kernel
def spread_stencil(points: Array, widths: Array, offsets: Array, inputs: Array) -> None:
    """inputs[t, i, :] = points[t, i] + widths[t, i] * offsets[i, :]"""
    coordinates, columns = offsets.shape
    for i in range(coordinates):
        for n in range(i * columns, (i + 1) * columns, WIDTH):
            offset = load(offsets, n, n + WIDTH)
            for t in range(len(points)):
                place = t * offsets.size + n
                store(inputs, place, place + WIDTH, points[t, i] + widths[t, i] * offset)


@pasted
def central_slope(up: float, down: float, inverse_width: float) -> float:
    return (up - down) * (0.5 * inverse_width)


@inlined
def expand_likelihood(
    scores: Array, inverse_widths: Array, coordinates: int, curved: bool, block: Array, scalar: Switch
) -> None:
    """From one step's log-likelihoods on the stencil, put minus their Hessian in the block's upper triangle, and
    their gradient in its last column.

    The Hessian is left out unless `curved`, and also if the log-likelihood is convex along an axis, which could make
    the cost unbounded. Both are left out if a score is not finite.
    """
    m = coordinates if scalar is None else 2
    centre = scores[0]
    for i in range(m):
        up = scores[1 + 2 * i]
        down = scores[2 + 2 * i]
        block[i, i] = 2 * centre - up - down
        block[i, m] = central_slope(up, down, inverse_widths[i])
        curved = curved & (block[i, i] > -_ROUNDING)
    column = 1 + 2 * m
    for i in range(m):
        for j in range(i):
            along_both = 2 * centre - scores[column] - scores[column + 1]
            block[j, i] = 0.5 * (along_both - block[i, i] - block[j, j])
            column += 2
    total = 0.0
    for n in range(column):
        total += scores[n]
    finite = math.isfinite(total)
    for i in range(m):
        for j in range(i, m):
            block[i, j] = block[i, j] * (inverse_widths[i] * inverse_widths[j]) if curved & finite else 0.0
        block[i, m] = block[i, m] if finite else 0.0
