"""Which ends of 90% intervals the curvature would misplace, so that the profile must be searched for them.

The curvature's (Wald) end lies on a straight line from the top. It stands if the likelihood has fallen there as a
parabola would, and the other coordinates cannot win much of that back, as they can where a ridge bends.
"""

import math

import numpy as np

from pis.core.types import Array
from pis.samplers.learning.maximum.curvature import STEP
from pis.samplers.learning.maximum.edges import Edges
from pis.samplers.learning.maximum.errors import Z_90
from pis.samplers.learning.maximum.interval_end import EndSearch, EndSearchFromEdge
from pis.samplers.learning.maximum.terrain import Point, Terrain

_SKEW = 0.15  # of the root of the fall at a Wald end; within it, that end stands
_MOST_REGAINED = 0.15  # of log-likelihood; on a ratio's profile, it moves the end by 6%
_TURN = 1.4  # radians: near a right angle, but no simple share of a circle
_BLIND_SCALES = 4.0  # to try first, where there is no curvature to go by
_LONGEST_FIRST_LOG = 2.0
_FARTHEST_LOG = 10.0
_FARTHEST_FIRSTS = 1000  # of an unbounded coordinate, in first distances


def doubtful_ends(terrain: Terrain, top: Point, scales: Array, cov: Array, edges: Edges) -> list[EndSearch]:
    """Those at which the likelihood has not fallen as the curvature says, or the curvature says nothing."""

    def search(k: int, heading: Array, distance: float, is_wary: bool = False) -> EndSearch:
        if terrain.is_log[k]:
            return EndSearch(k, top.u, heading, min(distance, _LONGEST_FIRST_LOG), _FARTHEST_LOG, is_wary)
        return EndSearch(k, top.u, heading, distance, _FARTHEST_FIRSTS * distance, is_wary)

    sds = np.sqrt(np.diag(cov))
    searches = [search(k, heading, Z_90 * sds[k]) for k, heading in _misplaced(terrain, top, cov)]
    axes = np.eye(len(scales))
    for k in np.flatnonzero(np.isnan(sds) & ~edges.is_idle).tolist():
        if k in edges.rims:
            rim = edges.rims[k].u
            inward = np.sign(rim - top.u)
            searches.append(EndSearchFromEdge(k, rim - inward, inward, _LONGEST_FIRST_LOG, _FARTHEST_LOG))
        else:
            distance = _BLIND_SCALES * scales[k]
            searches += [search(k, way * axes[k], distance, is_wary=True) for way in (1, -1)]
    return searches


def _misplaced(terrain: Terrain, top: Point, cov: Array) -> list[tuple[int, Array]]:
    """The coordinate and the heading of each Wald end that does not stand."""
    sds = np.sqrt(np.diag(cov))
    curved = np.flatnonzero(np.isfinite(sds))
    headings = np.nan_to_num(cov[:, curved]) / sds[curved] ** 2
    moves = headings * Z_90 * sds[curved]
    values = np.array(terrain.either_side(top.u, moves))  # (ways, curved)
    roots = np.sqrt(2 * (top.value - values).clip(0))
    is_misplaced = np.abs(roots / Z_90 - 1) > _SKEW
    if len(curved) > 1:
        is_misplaced |= _regained(terrain, top, cov, moves, values) > _MOST_REGAINED
    return [
        (k, way * heading)
        for way, marks in zip((1, -1), is_misplaced, strict=True)
        for k, heading in zip(curved[marks].tolist(), headings.T[marks], strict=True)
    ]


def _regained(terrain: Terrain, top: Point, cov: Array, moves: Array, values: Array) -> Array:
    """For each coordinate that has a curvature, about what a climb of the others would gain at its Wald ends.

    That is half the square of their slope, in standard errors. A gradient at each end would be dear, but a bend
    gives both ends one slope, so each end measures it in one direction. Two directions span two other coordinates.
    Among more, each counts in full, but the slopes of several can cancel.
    """
    is_curved = np.isfinite(np.diag(cov))
    count = int(is_curved.sum())
    angles = math.pi / 4 + _TURN * np.arange(count - 1)
    directions = math.sqrt(2) * np.array([np.cos(angles), np.sin(angles)])  # (ways, others)
    curved_cov = cov[np.ix_(is_curved, is_curved)]
    nudges = np.zeros((2, *moves.shape))
    for column in range(count):
        others = np.delete(np.flatnonzero(is_curved), column)
        nudges[:, others, column] = STEP * directions @ _root(cov_given(curved_cov, column)).T
    nudged = terrain.at(top.u[:, None] + np.hstack([moves + nudges[0], nudges[1] - moves])).reshape(2, count)
    bends = STEP**2 * (directions**2).sum(axis=1, keepdims=True) / 2
    slopes = np.where(np.isfinite(values), nudged - values + bends, 0) / STEP
    return (slopes**2).mean(axis=0) / 2


def _root(cov: Array) -> Array:
    """R with R R' = cov, whose columns keep as near to the axes as they can, in any units."""
    sds = np.sqrt(np.diag(cov).clip(np.finfo(float).tiny))
    variances, axes = np.linalg.eigh((cov / np.outer(sds, sds)).clip(-1, 1))
    return sds[:, None] * (axes * np.sqrt(variances.clip(0))) @ axes.T


def cov_given(cov: Array, k: int) -> Array:
    """The covariance of the other coordinates, once k is known."""
    conditional = cov - np.outer(cov[k], cov[k]) / cov[k, k]
    others = np.arange(len(cov)) != k
    return conditional[np.ix_(others, others)]


def coordinate_intervals(top: Point, cov: Array, searches: list[EndSearch]) -> Array:
    """(coordinates, 2). An end is infinite where the likelihood stays high to the edge of the range."""
    ends = top.u[:, None] + Z_90 * np.sqrt(np.diag(cov))[:, None] * np.array([-1, 1])
    ends[np.isnan(ends[:, 0])] = -np.inf, np.inf
    for search in searches:
        ends[search.k, int(search.heading[search.k] > 0)] = search.end
    return ends
