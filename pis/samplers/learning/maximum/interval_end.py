"""The search for one end of a 90% interval: where the profile has fallen by half of chi-square's 90% point.

The root of twice the fall is mostly near linear in the coordinate, and a few secant steps find the end (Wilks 1938
gives the cut). Where they do not, the search turns wary. A climb that loses its way also ends low, so a fall then
counts only if climbs from two starts agree on it, and a sudden one only if it is met again from close by.
"""

import math
from typing import NamedTuple

import numpy as np

from pis.core.types import Array
from pis.samplers.learning.maximum.errors import Z_90
from pis.samplers.learning.maximum.terrain import Point

_QUICK_TRIES = 6  # before it turns wary
_MOST_TRIES = 80  # enough to halve a bracket down to _FINEST_SHARE; then the end is left open
_CLOSE = 0.1  # of the root; on a straight profile, one more secant step is then good enough
_STRAIGHT = (0.6, 3.0)  # the root's slope, where that of a line from the origin is 1
_AT_THE_CUT = 0.002  # of the root, on any profile: a heavy tail takes a long way to fall a little
_OVERSHOOT = 1.05  # of the distance at which the cut is expected, so as to bracket it
_LEAST_WARY_GROWTH = 1.5  # of the distance, until the end is bracketed
_MOST_GROWTH = 4.0
_BRACKET_MARGIN = 0.05  # keeps a secant step from creeping along one side
_LEVEL_ROOT = 0.2  # below it the profile is level, and a secant says nothing of where it falls
_CLIFF_SHARE = 1e-3  # a bracket this narrow that still misses the cut holds a jump
_FINEST_SHARE = 1e-9  # of the distance
_EDGE_SLOPE = 0.5  # of the log of the root of something proportional to the parameter, against its log


class Trial(NamedTuple):
    distance: float
    root: float  # of twice the profile's fall there


class EndSearch:
    """For coordinate k. Distances are from the origin along the heading, whose entry k is 1 or -1."""

    def __init__(
        self, k: int, origin: Array, heading: Array, distance: float, farthest: float, is_wary: bool = False
    ) -> None:
        self.k = k
        self.origin = origin
        self.heading = heading
        self.first_distance = distance
        self.distance = distance  # to try next; in the end, the answer
        self.farthest = farthest  # a profile that is still high there is taken to stay so
        self.is_wary = is_wary
        self.inside = Trial(0.0, 0.0)
        self.outside: Trial | None = None
        self.tries = 0
        self.is_done = False

    @property
    def next_starts(self) -> list[Array]:
        """A curved ridge leaves the heading, so a wary search also starts level with the last point inside."""
        ahead = self.origin + self.distance * self.heading
        abreast = self.origin + self.inside.distance * self.heading
        abreast[self.k] = ahead[self.k]
        return [ahead, abreast] if self.is_wary and not np.array_equal(ahead, abreast) else [ahead]

    @property
    def end(self) -> float:
        """Infinite unless the profile was shown to fall."""
        return float(self.origin[self.k] + self.distance * self.heading[self.k])

    def record(self, reached: Point, top: Point) -> None:
        """Takes the highest point that climbs from `next_starts` reached, and ends or picks the next distance."""
        trial = Trial(self.distance, math.sqrt(2 * max(top.value - reached.value, 0)))
        is_second_look = self.outside is not None and trial.distance == self.outside.distance
        former_inside = self.inside
        self.tries += 1
        if trial.root >= Z_90:
            self.outside = trial
        else:
            self.inside = trial
            self.heading = (reached.u - self.origin) / trial.distance
            if is_second_look:
                self.outside = None  # the climb that fell there had lost its way

        miss = abs(trial.root / Z_90 - 1)
        if miss < _AT_THE_CUT or (is_second_look and self._is_at_cliff()):
            self._finish(trial.distance)
        elif self.outside and not self.is_wary and miss < _CLOSE and _is_straight(self.inside, self.outside):
            self._finish(self._crossing(self.inside, self.outside))
        elif self.tries == _MOST_TRIES or self.inside.distance >= self.farthest:
            self._finish(math.inf)
        else:
            self.is_wary = self.is_wary or self.tries == _QUICK_TRIES
            self.distance = self._between(self.outside) if self.outside else self._beyond(former_inside)

    def _finish(self, distance: float) -> None:
        self.distance = distance
        self.is_done = True

    def _beyond(self, former_inside: Trial) -> float:
        growth = _OVERSHOOT * self._crossing(former_inside, self.inside) / self.inside.distance
        least = _LEAST_WARY_GROWTH if self.is_wary else _OVERSHOOT
        return min(float(np.clip(growth, least, _MOST_GROWTH)) * self.inside.distance, self.farthest)

    def _between(self, outside: Trial) -> float:
        """A wary search halves the bracket at every other try, which bounds the tries on any profile."""
        if self._is_at_cliff():
            return outside.distance
        width = outside.distance - self.inside.distance
        is_halving = self.is_wary and (self.tries % 2 == 0 or self.inside.root < _LEVEL_ROOT)
        if is_halving or outside.root == math.inf:
            return self.inside.distance + width / 2
        margin = _BRACKET_MARGIN * width
        crossing = self._crossing(self.inside, outside)
        return float(np.clip(crossing, self.inside.distance + margin, outside.distance - margin))

    def _is_at_cliff(self) -> bool:
        """From a top far out on a plateau, the distance dwarfs the end's own size, which then sets the precision."""
        if not (self.outside and self.is_wary):
            return False
        distance, root = self.outside
        width = distance - self.inside.distance
        if root == math.inf:
            return width < _CLIFF_SHARE * self.first_distance
        size = abs(self.origin[self.k] + distance * self.heading[self.k])
        finest = _FINEST_SHARE * max(distance, self.first_distance)
        return bool(width < max(_CLIFF_SHARE * min(distance, size), finest))

    def _crossing(self, near: Trial, far: Trial) -> float:
        """The distance at which the line through both reaches the cut. Infinite if it does not rise."""
        if far.root <= near.root:
            return math.inf
        return near.distance + (far.distance - near.distance) * (Z_90 - near.root) / (far.root - near.root)


class EndSearchFromEdge(EndSearch):
    """From an edge the profile falls in proportion to the parameter, so the root's log is linear in the coordinate."""

    def _crossing(self, near: Trial, far: Trial) -> float:
        if far.root <= near.root:
            return math.inf
        slope = math.log(far.root / near.root) / (far.distance - near.distance) if near.root else _EDGE_SLOPE
        return far.distance + math.log(Z_90 / far.root) / slope


def _is_straight(inside: Trial, outside: Trial) -> bool:
    slope = (outside.root - inside.root) / (outside.distance - inside.distance)
    least, most = _STRAIGHT
    return least < slope * outside.distance / outside.root < most
