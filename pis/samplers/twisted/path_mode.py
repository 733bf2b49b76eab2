"""Newton's method for the mode of a whole path, with derivatives from the model's own step."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, cast

import numpy as np
from numba import types

from pis.core.types import Array
from pis.machine.jit import kernel, lean_kernel
from pis.machine.step_call import BLOCK, CUBE, LINE, KernelStep, address_of, call_step
from pis.samplers.filters.loop import Proposal
from pis.samplers.twisted.twist import Twist, backward, forward, spread_stencil, stencil, twisted_start

_WIDTH = 0.01  # of a finite difference, in standard deviations
_LONGEST_MOVE = 3.0  # of one iteration, likewise


class Trend(NamedTuple):
    """The mode as a linear function of a position: the free coordinates of the parameters."""

    centre: Array
    terms: Array  # (1 + coordinates, steps, q + d)

    def at(self, positions: Array) -> Array:
        return np.tensordot(_design(positions, self.centre), self.terms, 1)


def _design(positions: Array, centre: Array) -> Array:
    return np.column_stack([np.ones(len(positions)), positions - centre])


def fit_trend(positions: Array, modes: Array) -> Trend:
    """By least squares. A direction in which the positions hardly vary gets no slope."""
    centre = positions.mean(axis=0)
    return Trend(centre, np.tensordot(np.linalg.pinv(_design(positions, centre), 1e-8), modes, 1))


@dataclass(frozen=True)
class Guide:
    """Where the search starts, and the scale of each step's noise and state: (steps, q + d) each."""

    points: Array
    widths: Array
    trend: Trend | None = None

    def starts_at(self, positions: Array) -> Array:
        return self.trend.at(positions) if self.trend else np.tile(self.points, (len(positions), 1, 1))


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


@kernel
def _search(
    advance: Any,
    parameters: Array,
    y: Array,
    mean: Array,
    spread: Array,
    twist: Twist,
    widths: Array,
    offsets: Array,
    tolerance: float,
    iterations: int,
    probe: Any,
    scalar: Any,
) -> float:
    """Moves the twist's points and fills its blocks. Returns its log-determinant; NaN if there is no twist."""
    points = twist.points
    (steps, size), d, count = points.shape, len(mean), offsets.shape[1]
    inputs, states = np.empty((steps, size, count)), np.empty((steps, d, count))
    slopes, moves = np.empty((steps, d, size + 1)), np.empty((steps, size))
    for left in range(iterations, 0, -1):
        scores = np.zeros((steps, count))
        spread_stencil(points, widths, offsets, inputs)
        if probe is None:
            _probe(advance, parameters, y, inputs, states, scores)
        else:
            probe(advance, parameters, y, inputs, states, scores)
        log_determinant = backward(states, scores, widths, twist, slopes, scalar)
        first = twisted_start(twist, mean, spread, np.zeros((spread.shape[1], 1)), np.empty(1)).ravel()
        longest = _WIDTH * forward(twist, slopes, first, widths, moves, scalar)
        if not math.isfinite(log_determinant + longest + moves[-1].sum()):
            return math.nan
        if longest < tolerance or left == 1:
            break
        _advance(points, moves, min(1.0, _LONGEST_MOVE / longest))
    return log_determinant


@kernel
def _advance(points: Array, moves: Array, share: float) -> None:
    flat, steps = points.ravel(), moves.ravel()
    for n in range(flat.size):
        flat[n] += share * steps[n]


def _search_types(scalar: bool) -> tuple[Any, ...]:
    problem = types.int64, LINE, BLOCK, LINE, BLOCK, types.NamedTuple((BLOCK, CUBE), Twist), BLOCK, BLOCK
    return *problem, types.float64, types.int64, types.none, types.boolean if scalar else types.none


@cache
def _compiled_search(scalar: bool) -> Any:
    return cast(Any, _search).compile(_search_types(scalar))


@cache
def search_address(scalar: bool) -> int:
    return address_of(_search, _search_types(scalar))


def find_twist(
    step: Proposal,
    y: Array,
    start: tuple[Array, Array],
    points: Array,
    widths: Array,
    tolerance: float,
    iterations: int,
) -> tuple[Twist, float] | None:
    """The twist and its log-determinant; None if there is none. start is x_0's mean and root. The points are used up.

    A twist that stops short of the mode is less efficient, but as unbiased.
    """
    size = points.shape[1]
    twist = Twist(points, np.empty((*points.shape, size + 1)))
    y, mean, spread = (np.ascontiguousarray(each, float) for each in (y, *start))
    rest = step.parameters, y, mean, spread, twist, widths, stencil(size), tolerance, iterations
    if isinstance(step.advance, KernelStep):
        found = _compiled_search(size == 2)(step.advance.address, *rest, None, size == 2 or None)
    else:
        search, probe = (cast(Any, getattr(each, "py_func", each)) for each in (_search, _probe))
        found = search(step.advance, *rest, probe, size == 2 or None)
    return None if math.isnan(found) else (twist, found)
