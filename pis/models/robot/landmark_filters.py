"""The small extended Kalman filters of FastSLAM (Montemerlo et al. 2002): one for each landmark of each particle.

The state is (rows, particles). A particle's rows are its pose, then for each landmark the mean (x, y) and the
covariance (xx, xy, yy). A variance of zero marks a landmark that has not been seen.

Updates are done in axes along and across the line of sight, where a sighting's two errors are independent and in
metres. `c` and `s` are the cosine and sine of that line.
"""

import math
from typing import NamedTuple

from pis.core.types import Array
from pis.machine.jit import inlined, kernel
from pis.machine.vector_math import LOG_2PI

POSE_ROWS = 3
LANDMARK_ROWS = 5
X, Y, XX, XY, YY = range(LANDMARK_ROWS)  # from a landmark's first row; X and Y serve the pose too
_HEADING = 2

LIKELIEST = -1  # as a slot: the sighting does not say which landmark it is of
_NO_ROW = -1
_TINY = 1e-12  # keeps a landmark at the robot's own place from having no direction, or no variance


class _View(NamedTuple):
    """A sighting, set against one landmark of one particle."""

    c: float
    s: float
    innovation_along: float
    innovation_across: float
    var_along: float  # of the landmark
    var_across: float
    cov: float
    noise_along: float  # variances of the sighting
    noise_across: float


@inlined
def _view(state: Array, row: int, n: int, sighting: tuple[float, ...]) -> _View:
    distance, bearing, range_var, bearing_var = sighting
    east = state[row + X, n] - state[X, n]
    north = state[row + Y, n] - state[Y, n]
    expected = math.sqrt(east * east + north * north) + _TINY
    c, s = east / expected, north / expected
    turn = bearing + state[_HEADING, n] - math.atan2(north, east)
    turn = (turn + math.pi) % (2 * math.pi) - math.pi
    xx, xy, yy = state[row + XX, n], state[row + XY, n], state[row + YY, n]
    return _View(
        c=c,
        s=s,
        innovation_along=distance - expected,
        innovation_across=turn * expected,
        var_along=c * c * xx + 2 * c * s * xy + s * s * yy,
        var_across=s * s * xx - 2 * c * s * xy + c * c * yy,
        cov=c * s * (yy - xx) + (c * c - s * s) * xy,
        noise_along=range_var,
        noise_across=bearing_var * expected**2,
    )


@inlined
def _innovation_variances(view: _View) -> tuple[float, float, float]:
    """Along, across, and the determinant."""
    along = view.var_along + view.noise_along
    across = view.var_across + view.noise_across
    return along, across, along * across - view.cov * view.cov


@inlined
def _fit(view: _View, bearing_var: float) -> tuple[float, float]:
    """The squared Mahalanobis distance, and the log-density of the range and bearing."""
    along, across, determinant = _innovation_variances(view)
    u, v = view.innovation_along, view.innovation_across
    square = (across * u * u - 2 * view.cov * u * v + along * v * v) / determinant
    determinant_in_radians = determinant * bearing_var / view.noise_across
    return square, -0.5 * (square + math.log(determinant_in_radians)) - LOG_2PI


@inlined
def _store_cov(
    state: Array, row: int, n: int, c: float, s: float, along: float, cov: float, across: float
) -> None:
    state[row + XX, n] = c * c * along - 2 * c * s * cov + s * s * across
    state[row + XY, n] = c * s * (along - across) + (c * c - s * s) * cov
    state[row + YY, n] = s * s * along + 2 * c * s * cov + c * c * across


@inlined
def _update(state: Array, row: int, n: int, view: _View) -> None:
    """With the Kalman gain K and the noise's covariance R, the new covariance is K R."""
    along, across, determinant = _innovation_variances(view)
    k11 = (view.var_along * across - view.cov * view.cov) / determinant
    k12 = view.cov * (along - view.var_along) / determinant
    k21 = view.cov * (across - view.var_across) / determinant
    k22 = (view.var_across * along - view.cov * view.cov) / determinant
    forward = k11 * view.innovation_along + k12 * view.innovation_across
    left = k21 * view.innovation_along + k22 * view.innovation_across
    c, s = view.c, view.s
    state[row + X, n] += c * forward - s * left
    state[row + Y, n] += s * forward + c * left
    _store_cov(state, row, n, c, s, k11 * view.noise_along, k12 * view.noise_across, k22 * view.noise_across)


@inlined
def _start_landmark(state: Array, row: int, n: int, sighting: tuple[float, ...]) -> None:
    distance, bearing, range_var, bearing_var = sighting
    direction = state[_HEADING, n] + bearing
    c, s = math.cos(direction), math.sin(direction)
    state[row + X, n] = state[X, n] + distance * c
    state[row + Y, n] = state[Y, n] + distance * s
    _store_cov(state, row, n, c, s, range_var, 0.0, bearing_var * distance**2 + _TINY)


@kernel
def absorb(state: Array, slot: int, sighting: tuple[float, ...], gate: float, scores: Array) -> None:
    """Update each particle's landmark `slot`, or its LIKELIEST one, and add to its score.

    A sighting is its range, its bearing and their variances. One beyond the gate scores as if on it and updates
    nothing. With unknown association it starts a new landmark, while there is room.
    """
    _, _, range_var, bearing_var = sighting
    # A landmark that was seen once is as uncertain as a sighting, which doubles both variances.
    score_on_gate = -0.5 * (gate * gate + math.log(4 * range_var * bearing_var)) - LOG_2PI
    if slot == LIKELIEST:
        first_row = POSE_ROWS
        end_row = len(state)
    else:
        first_row = POSE_ROWS + LANDMARK_ROWS * slot
        end_row = first_row + LANDMARK_ROWS
    for n in range(state.shape[1]):
        best_row = _NO_ROW
        best_score = -math.inf
        vacant_row = _NO_ROW
        for row in range(first_row, end_row, LANDMARK_ROWS):
            if state[row + XX, n] == 0.0:
                vacant_row = row
                break
            square, score = _fit(_view(state, row, n, sighting), bearing_var)
            if square < gate * gate and score > best_score:
                best_row = row
                best_score = score
        if best_row != _NO_ROW:
            _update(state, best_row, n, _view(state, best_row, n, sighting))
        elif vacant_row != _NO_ROW:
            _start_landmark(state, vacant_row, n, sighting)
        scores[n] += max(best_score, score_on_gate)
