"""Newton's method for the mode of a whole path, with derivatives from the model's own step."""

import math
from dataclasses import dataclass
from typing import Any, cast

import numba
import numpy as np

from pis.core.jit import lean_kernel
from pis.core.step_call import address_of, call_step
from pis.core.twist import Twist, backward, forward, spread_stencil, stencil, twisted_start
from pis.core.types import Array
from pis.samplers.filters.loop import Proposal

_WIDTH = 0.01  # of a finite difference, in standard deviations
_LONGEST_MOVE = 3.0  # of one iteration, likewise


@dataclass(frozen=True)
class Guide:
    """Where the search starts, and the scale of each step's noise and state: (steps, q + d) each."""

    points: Array
    widths: Array


def guide_from(mean: Array, sd: Array, noise_size: int) -> Guide:
    """From a filter's moments of x_0 and of each later state."""
    usual = np.median(sd, axis=0)
    scale = np.maximum(np.maximum(sd, usual), 1e-4 * (np.abs(mean).max(axis=0) + 1e-6))[:-1]
    still = np.zeros((len(scale), noise_size))
    return Guide(np.hstack([still, mean[:-1]]), _WIDTH * np.hstack([still + 1, scale]))


@lean_kernel
def _probe(advance: Any, parameters: Array, y: Array, inputs: Array, states: Array, scores: Array) -> None:
    q = inputs.shape[1] - states.shape[1]
    for row in range(len(y)):
        call_step(
            advance, (parameters, row + 1, y[row], inputs[row][q:], inputs[row][:q], states[row], scores[row])
        )


def find_twist(
    step: Proposal, y: Array, start: tuple[Array, Array], guide: Guide, tolerance: float, iterations: int
) -> tuple[Twist, float] | None:
    """The twist and its log-determinant; None if there is none. start is x_0's mean and root.

    A twist that stops short of the mode is less efficient, but as unbiased.
    """
    (steps, size), d = guide.points.shape, len(start[0])
    offsets, scalar = stencil(size), True if size == 2 else None
    twist = Twist(guide.points.copy(), np.empty((steps, size, size + 1)))
    inputs, states = np.empty((steps, *offsets.shape)), np.empty((steps, d, offsets.shape[1]))
    slopes, moves, work = np.empty((steps, d, size + 1)), np.empty((steps, size)), np.empty((d, size + 1))
    compiled = numba.extending.is_jitted(step.advance)
    probe, advance = (
        (_probe, address_of(step.advance)) if compiled else (cast(Any, _probe).py_func, step.advance)
    )
    for left in range(iterations, 0, -1):
        spread_stencil(twist.points, guide.widths, offsets, inputs)
        probe(advance, step.parameters, y, inputs, states, scores := np.zeros((steps, offsets.shape[1])))
        log_determinant = backward(states, scores, guide.widths, twist, slopes, work, scalar)
        first = twisted_start(twist, *start, np.zeros((start[1].shape[1], 1)), np.empty(1))[:, 0]
        longest = _WIDTH * forward(twist, slopes, first, guide.widths, moves, scalar)
        if not math.isfinite(log_determinant + longest + moves[-1].sum()):
            return None
        if longest < tolerance or left == 1:
            break
        np.add(twist.points, moves * min(1.0, _LONGEST_MOVE / longest), out=twist.points)
    return twist, log_determinant
