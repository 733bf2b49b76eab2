"""The climb from one start, by BFGS (Nocedal and Wright 2006, chapter 6) in scales that are measured on the way.

Far from the top it first takes one coordinate at a time, which crosses any number of powers of ten. It has no box
to stop at, and before it ends it looks across each plateau. SciPy's optimisers cannot step back from a point that
the model refuses, and so are not used.
"""

import math
from typing import NamedTuple

import numpy as np

from pis.core.types import Array
from pis.samplers.learning.maximum.terrain import (
    PROBE,
    PROBE_DROP,
    Point,
    Terrain,
    axis_scales,
    rim_of_plateau,
    top_of_line,
    wanted_bend,
)

PRECISE = 1e-6  # of log-likelihood left to gain: a thousandth of a standard error
ROUGH = 5e-3  # enough to place an interval's end

_ROUNDS = 20  # each with fresh scales
_FAR_RISE = 4.0  # over a probe: the top is then some twenty scales away
_VERY_FAR_RISE = 40.0
_NEAR_RISE = 1.0  # five scales, which BFGS covers more cheaply than a search of that axis
_STEPS_A_ROUND = 40
_STEPS_A_COORDINATE = 3  # more, since BFGS learns one direction a step
_SLOPE_TOLERANCE = 100  # times the gain's, in scales: so much smaller than its root, for the sake of ridges
_LONGEST_LOG_STEP = 2.0  # at a first try, lest it leap over the top onto a plateau
_SUFFICIENT_GAIN = 1e-4  # of what the slope promises (Armijo's condition)
_STRAIGHT_GAIN = 0.65  # a step to a parabola's top gains a half; one that gains more was too short
_STEP_FACTOR = 3
_STEP_TRIES = 12


class Climb(NamedTuple):
    start: Array
    scales: Array  # a guess
    free: Array  # marks the coordinates that may move
    cov: Array  # of those, if the curvature near by is known; else empty
    tolerance: float  # the gain in log-likelihood that is no longer worth a step


def climb(terrain: Terrain, task: Climb) -> tuple[Point, Array]:
    """The top above the start, and the scales there."""
    point = terrain.point(task.start)
    scales = task.scales
    if not task.free.any() or point.value == -math.inf:
        return point, scales
    if task.cov.size:
        point, has_arrived = _quasi_newton(terrain, point, scales, task.cov, task)
        if has_arrived and not _on_plateau(terrain, scales, task.free).any():
            return point, scales

    has_arrived = False
    for _ in range(_ROUNDS):
        before = point
        former_scales = scales
        scales, rises = axis_scales(terrain, point, scales)
        rises = np.where(task.free, rises, 0)
        if rises.max() > _FAR_RISE or (has_arrived and rises.max() > task.tolerance):
            searched = task.free
            if _FAR_RISE < rises.max() < _VERY_FAR_RISE:
                searched = rises > _NEAR_RISE
            point = _along_each_axis(terrain, point, scales, searched, rises.max())
            if point.value - before.value > abs(point.value):
                continue  # it is still crossing powers of ten
            scales, _ = axis_scales(terrain, point, scales)
        elif has_arrived and np.allclose(np.log(scales / former_scales), 0, atol=1):
            point = _across_plateaus(terrain, point, scales, task)
            if point is before:
                return point, scales
            has_arrived = False
            continue
        variances = scales[task.free] ** 2 * PROBE_DROP / wanted_bend(point.value)
        point, has_arrived = _quasi_newton(terrain, point, scales, np.diag(variances), task)
        has_arrived = has_arrived or point.value - before.value < _SLOPE_TOLERANCE * task.tolerance
    return point, axis_scales(terrain, point, scales).lengths


def _along_each_axis(terrain: Terrain, point: Point, scales: Array, free: Array, rise: float) -> Point:
    """Unbounded ones first, lest a variance swell to cover a distant mean and lead the other parameters astray.

    In the wrong units that order can make a covariance singular. So from very far the reverse is tried too, after a
    change of units, which moves all the logs together.
    """
    moves = np.diag(PROBE * scales)
    routes = [(point, np.argsort(terrain.is_log, kind="stable"))]
    if rise > _VERY_FAR_RISE and terrain.is_log.any() and not terrain.is_log.all():
        in_other_units = top_of_line(terrain, point, PROBE * (terrain.is_log & free))
        routes.append((in_other_units, np.argsort(~terrain.is_log, kind="stable")))
    ends = []
    for end, order in routes:
        for k in order[free[order]]:
            end = top_of_line(terrain, end, moves[k])
        ends.append(end)
    return max(ends, key=lambda end: end.value)


def _on_plateau(terrain: Terrain, scales: Array, free: Array) -> Array:
    return free & terrain.is_log & (scales >= terrain.longest_scales)


def _across_plateaus(terrain: Terrain, point: Point, scales: Array, task: Climb) -> Point:
    """A higher point, or else the same one."""
    terrain.highest = point
    for axis in np.eye(len(scales))[_on_plateau(terrain, scales, task.free)]:
        rim_of_plateau(terrain, point, axis)
        rim_of_plateau(terrain, point, -axis)
    if terrain.highest.value > point.value + _SLOPE_TOLERANCE * task.tolerance:
        return terrain.highest
    return point


def _quasi_newton(
    terrain: Terrain, point: Point, scales: Array, cov: Array, task: Climb
) -> tuple[Point, bool]:
    """Also whether the slope vanished. `cov` is a first guess at the inverse of minus the Hessian."""
    free = task.free
    slope = np.nan_to_num(terrain.gradient(point.u, scales)[free], posinf=0, neginf=0)
    move = np.zeros(len(scales))
    for _ in range(_STEPS_A_ROUND + _STEPS_A_COORDINATE * len(slope)):
        move[free] = cov @ slope
        promised = float(move[free] @ slope)
        is_level = np.abs(slope * scales[free]).max() < _SLOPE_TOLERANCE * task.tolerance
        if promised / 2 < task.tolerance and is_level:
            return point, True
        higher = _step(terrain, point, move, promised)
        if higher is None:
            return point, promised / 2 < task.tolerance
        new_slope = np.nan_to_num(terrain.gradient(higher.u, scales)[free], posinf=0, neginf=0)
        cov = _updated(cov, (higher.u - point.u)[free], slope - new_slope)
        point = higher
        slope = new_slope
    return point, False


def _step(terrain: Terrain, point: Point, move: Array, promised: float) -> Point | None:
    """A higher point along the move, over which the slope promises that gain."""
    if not 0 < promised < math.inf:
        return None
    share = _LONGEST_LOG_STEP / np.abs(move[terrain.is_log]).max(initial=_LONGEST_LOG_STEP)
    for _ in range(_STEP_TRIES):
        reached = terrain.point(point.u + share * move)
        if reached.value - point.value > _SUFFICIENT_GAIN * share * promised:
            break
        share /= _STEP_FACTOR
    else:
        return None
    for _ in range(_STEP_TRIES):
        if reached.value - point.value < _STRAIGHT_GAIN * share * promised:
            break
        share *= _STEP_FACTOR
        further = terrain.point(point.u + share * move)
        if further.value <= reached.value:
            break
        reached = further
    return reached


def _updated(cov: Array, step: Array, slope_lost: Array) -> Array:
    """Equation 6.17. A step along which the likelihood bent upwards teaches nothing."""
    bend = step @ slope_lost
    if not 0 < bend < math.inf:
        return cov
    projection = np.eye(len(step)) - np.outer(step, slope_lost) / bend
    return projection @ cov @ projection.T + np.outer(step, step) / bend
