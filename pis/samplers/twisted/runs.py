"""The twisted filter's evidence at many parameters, with no Python between the runs."""

import math
from typing import Any

import numpy as np
from numba import types

from pis.core.types import Array
from pis.machine.jit import kernel
from pis.machine.step_call import KernelStep, caller
from pis.samplers.filters.loop import Loop, loop_address
from pis.samplers.twisted.path_mode import search_address
from pis.samplers.twisted.twist import Twist, stencil, twisted_start

_call_search = caller(types.float64)
_call_loop = caller(types.Tuple((types.int64, types.int64, types.boolean)))


@kernel
def _runs(
    addresses: Any, models: Any, points: Array, searching: Any, scalar: Any, y: Array, filtering: Any
) -> Array:
    (search, loop, advance), (parameters, means, spreads, normals) = addresses, models
    (widths, offsets, tolerance, iterations), (policy, cloud, trace) = searching, filtering
    count, steps, size = points.shape
    blocks, scores = np.empty((steps, size, size + 1)), np.empty(count)
    for k in range(count):
        twist = Twist(points[k], blocks)
        scores[k] = -_call_search(
            search,
            (
                advance,
                parameters[k],
                y,
                means[k],
                spreads[k],
                twist,
                widths,
                offsets,
                tolerance,
                iterations,
                None,
                scalar,
            ),
        )
        if math.isnan(scores[k]):
            continue
        first = twisted_start(twist, means[k], spreads[k], normals[k], cloud.log_weights)
        for n in range(cloud.weights.size):
            cloud.weights[n] = 1.0
            for a in range(len(first)):
                cloud.state[a, n] = first[a, n]
        status = _call_loop(
            loop, (advance, parameters[k], y, policy, cloud, trace, twist, None, None, None, None)
        )[0]
        scores[k] += -math.inf if status else trace.log_increments.sum()
    return scores


def twisted_evidences(
    step: KernelStep,
    models: list[Array],
    points: Array,
    widths: Array,
    tolerance: float,
    iterations: int,
    loop: Loop,
) -> Array:
    """models holds each one's kernel parameters, and x_0's mean and root. NaN where no twist is found."""
    (count, d, rank), size = models[2].shape, points.shape[2]
    return _runs(
        (search_address(size == 2), loop_address(), step.address),
        (*models, loop.rng.standard_normal((count, rank, loop.count))),
        points,
        (widths, stencil(size), tolerance, iterations),
        size == 2 or None,
        loop.data,
        (loop.policy, *loop.arrays_for(d, size - d, True, 0)),
    )
