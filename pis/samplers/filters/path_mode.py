"""Newton's method for the mode of a whole path, with derivatives from the model's own step."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pis.core.jit import kernel, lean_kernel
from pis.core.step_call import address_of, call_step, is_kernel
from pis.core.twist import Twist, backward, forward, spread_stencil, stencil, twisted_start
from pis.core.types import Array
from pis.samplers.filters.loop import Proposal

_WIDTH = 0.01  # of a finite difference, in standard deviations
_LONGEST_MOVE = 3.0  # of one iteration, likewise
_FURTHEST = 2.5  # that a trend is followed, in standard deviations of the parameters


@dataclass(frozen=True)
class Guide:
    """Where the search starts, and the scale of each step's noise and state: (steps, q + d) each."""

    points: Array
    widths: Array
    trend: "Trend | None" = None

    def start_at(self, position: Array | None) -> Array:
        return (
            self.points.copy()
            if self.trend is None or position is None
            else _predicted(*self.trend, position)
        )


class Trend(NamedTuple):
    """The mode as a linear function of the parameters' free coordinates."""

    centre: Array
    whitener: Array
    terms: Array  # (1 + coordinates, steps, q + d)


def fit_trend(positions: Array, modes: Array) -> Trend:
    """By least squares, from positions (n, coordinates) and their modes."""
    centre = positions.mean(axis=0)
    whitener = math.sqrt(len(positions)) * np.linalg.pinv(np.linalg.qr(positions - centre, "r"))
    design = np.column_stack([np.ones(len(positions)), (positions - centre) @ whitener])
    return Trend(centre, whitener, np.tensordot(np.linalg.pinv(design), modes, 1))


@kernel
def _predicted(centre: Array, whitener: Array, terms: Array, position: Array) -> Array:
    white = np.zeros(centre.size)
    for i in range(centre.size):
        for k in range(centre.size):
            white[k] += (position[i] - centre[i]) * whitener[i, k]
    distance = 0.0
    for k in range(centre.size):
        distance += white[k] ** 2
    reach = min(1.0, _FURTHEST / math.sqrt(distance / centre.size + 1e-300))
    points = np.empty(terms.shape[1:])
    flat = points.ravel()
    for k in range(len(terms)):
        term, factor = terms[k].ravel(), reach * white[k - 1]
        for n in range(flat.size):
            flat[n] = flat[n] + factor * term[n] if k else term[n]
    return points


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
    points: Array,
    widths: Array,
    offsets: Array,
    tolerance: float,
    iterations: int,
    probe: Any,
    scalar: Any,
) -> tuple[Array, float]:
    """Moves the points. Returns the twist's blocks and its log-determinant, which is NaN if there is none."""
    (steps, size), d, count = points.shape, len(mean), offsets.shape[1]
    twist = Twist(points, np.empty((steps, size, size + 1)))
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
            return twist.blocks, math.nan
        if longest < tolerance or left == 1:
            break
        _advance(points, moves, min(1.0, _LONGEST_MOVE / longest))
    return twist.blocks, log_determinant


@kernel
def _advance(points: Array, moves: Array, share: float) -> None:
    flat, steps = points.ravel(), moves.ravel()
    for n in range(flat.size):
        flat[n] += share * steps[n]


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
    search, advance, probe = (
        (_search, address_of(step.advance), None)
        if is_kernel(step.advance)
        else (getattr(_search, "py_func", _search), step.advance, getattr(_probe, "py_func", _probe))
    )
    blocks, log_determinant = search(
        advance,
        step.parameters,
        y,
        *start,
        points,
        widths,
        stencil(size),
        tolerance,
        iterations,
        probe,
        True if size == 2 else None,
    )
    return None if math.isnan(log_determinant) else (Twist(points, blocks), log_determinant)
