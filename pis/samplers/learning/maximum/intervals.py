"""The ends of 90% intervals that the curvature would misplace: where the likelihood is skew, or has an edge or a kink.

Each is where the profile likelihood has fallen by half of chi-square's 90% point (Wilks 1938). The root of twice
the fall is nearly linear in the coordinate, so a few secant steps find it.
"""

import math
from dataclasses import dataclass

import numpy as np

from pis.core.types import Array
from pis.samplers.learning.maximum.edges import Edges
from pis.samplers.learning.maximum.errors import Z_90
from pis.samplers.learning.maximum.terrain import Point, Terrain

_SKEW = 0.15  # of the root of the fall at a Wald interval's end; within it, that end stands
_CLOSE = 0.1  # likewise, at which one more secant step is good enough
_LONGEST_FIRST_LOG = 2.0
_GROWTH = (1.2, 4.0)  # of the distance, until the end is bracketed
_OPEN_TRIES = 6  # a profile that is still high after so many is taken to stay so
_OPEN_LOG = 10.0  # and one that is still high this far along a log
_MOST_TRIES = 12
_BRACKET_MARGIN = 0.15  # keeps a secant step from creeping along one side


@dataclass
class Side:
    """The search for one end of coordinate k's interval. Distances are from the origin, along the heading."""

    k: int
    origin: Array
    heading: Array  # its entry k is 1 or -1
    distance: float  # to try next
    farthest: float
    inside: tuple[float, float] = (0.0, 0.0)  # a distance, and the root of twice the fall there
    outside: tuple[float, float] | None = None
    tries: int = 0
    is_done: bool = False

    @property
    def next_start(self) -> Array:
        return self.origin + self.distance * self.heading

    @property
    def end(self) -> float:
        return float(self.origin[self.k] + self.distance * self.heading[self.k])

    def learn(self, reached: Point, top: Point) -> None:
        root = math.sqrt(2 * max(top.value - reached.value, 0))
        self.tries += 1
        if abs(root / Z_90 - 1) < _CLOSE:
            self.distance = _secant(self.inside, (self.distance, root), 0.5, 1.5)
            self.is_done = True
            return
        if root < Z_90:
            self.inside = (self.distance, root)
            self.heading = (reached.u - self.origin) / self.distance
        else:
            self.outside = (self.distance, root)
        if self.outside:
            self.distance = _secant(self.inside, self.outside, _BRACKET_MARGIN, 1 - _BRACKET_MARGIN)
            self.is_done = self.tries == _MOST_TRIES
        elif self.tries == _OPEN_TRIES or self.distance >= self.farthest:
            self.distance = math.inf
            self.is_done = True
        else:
            growth = float(np.clip(Z_90 / max(root, Z_90 / _GROWTH[1]), *_GROWTH))
            self.distance = min(growth * self.distance, self.farthest)


def _secant(first: tuple[float, float], second: tuple[float, float], least: float, most: float) -> float:
    """The distance at which the root reaches the cut, kept between two shares of the way from first to second."""
    share = (Z_90 - first[1]) / (second[1] - first[1]) if second[1] < math.inf else 0.5
    return first[0] + float(np.clip(share, least, most)) * (second[0] - first[0])


def doubtful_sides(terrain: Terrain, top: Point, scales: Array, cov: Array, edges: Edges) -> list[Side]:
    """Those at which the likelihood has not fallen as the curvature says, or the curvature says nothing."""
    sds = np.sqrt(np.diag(cov))
    farthest = np.where(terrain.is_log, _OPEN_LOG, np.inf)
    longest_first = np.where(terrain.is_log, _LONGEST_FIRST_LOG, np.inf)
    axes = np.eye(len(scales))
    sides = []

    curved = np.flatnonzero(np.isfinite(sds))
    headings = np.nan_to_num(cov[:, curved]) / sds[curved] ** 2
    wald_ends = terrain.either_side(top.u, headings * Z_90 * sds[curved])
    for way, values in zip((1, -1), wald_ends, strict=True):
        roots = np.sqrt(2 * (top.value - values).clip(0))
        for k, heading, root in zip(curved.tolist(), headings.T, roots, strict=True):
            if abs(root / Z_90 - 1) > _SKEW:
                sides.append(Side(k, top.u, way * heading, min(Z_90 * sds[k], longest_first[k]), farthest[k]))

    for k in np.flatnonzero(np.isnan(sds) & ~edges.is_idle).tolist():
        if k in edges.rims:
            rim = edges.rims[k].u
            inward = np.sign(rim - top.u)
            sides.append(Side(k, rim - inward, inward, _LONGEST_FIRST_LOG, farthest[k]))
        else:
            distance = min(_GROWTH[1] * scales[k], longest_first[k])
            sides += [Side(k, top.u, way * axes[k], distance, farthest[k]) for way in (1, -1)]
    return sides


def coordinate_intervals(top: Point, cov: Array, sides: list[Side]) -> Array:
    """(coordinates, 2). An end is infinite where the likelihood stays high to the edge of the range."""
    ends = top.u[:, None] + Z_90 * np.sqrt(np.diag(cov))[:, None] * np.array([-1, 1])
    ends[np.isnan(ends[:, 0])] = -np.inf, np.inf
    for side in sides:
        ends[side.k, int(side.heading[side.k] > 0)] = side.end
    return ends
