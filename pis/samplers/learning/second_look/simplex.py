"""Nelder and Mead's (1965) simplex, with Gao and Han's (2012) steps for more than two coordinates.

SciPy has it, but importing scipy.optimize would be a tenth of a short learner's whole run.
"""

import math
from collections.abc import Callable

import numpy as np

from pis.core.types import Array


class Simplex:
    """It climbs. Its corners (n + 1, n) are kept in order, from the highest."""

    def __init__(self, height: Callable[[Array], float], corners: Array, most_calls: int) -> None:
        self._height = height
        self._most_calls = most_calls
        self.calls = 0
        self.corners = corners.copy()
        self.heights = np.array([self._height_at(corner) for corner in corners])
        self._sort()
        size = max(corners.shape[1], 2)
        self._expansion = 1 + 2 / size
        self._contraction = 0.75 - 1 / (2 * size)
        self._shrinking = 1 - 1 / size

    def climb(self, goal: float, level: float) -> bool:
        """Until the calls are spent, a step reaches the goal, or the heights are within `level`. True in the last case."""
        while self.calls < self._most_calls:
            if self.heights[-1] > -math.inf and self.heights[0] - self.heights[-1] <= level:
                return True
            self._step()
            self._sort()
            if self.heights[0] >= goal:
                break
        return False

    def _height_at(self, point: Array) -> float:
        """Once the calls are spent no point is taken."""
        if self.calls >= self._most_calls:
            return -math.inf
        self.calls += 1
        return self._height(point)

    def _sort(self) -> None:
        order = np.argsort(-self.heights, kind="stable")
        self.corners = self.corners[order]
        self.heights = self.heights[order]

    def _beyond_centre(self, reach: float) -> tuple[Array, float]:
        """A point on the line from the lowest corner through the centre of the others, and its height."""
        point = (1 + reach) * self.corners[:-1].mean(axis=0) - reach * self.corners[-1]
        return point, self._height_at(point)

    def _step(self) -> None:
        reflected, reflected_height = self._beyond_centre(1.0)
        if reflected_height > self.heights[0]:
            point, height = self._beyond_centre(self._expansion)
            if height <= reflected_height:
                point, height = reflected, reflected_height
            is_taken = True
        elif reflected_height > self.heights[-2]:
            point, height = reflected, reflected_height
            is_taken = True
        elif reflected_height > self.heights[-1]:
            point, height = self._beyond_centre(self._contraction)
            is_taken = height >= reflected_height
        else:
            point, height = self._beyond_centre(-self._contraction)
            is_taken = height > self.heights[-1]
        if is_taken:
            self.corners[-1], self.heights[-1] = point, height
        else:
            self._shrink()

    def _shrink(self) -> None:
        top = self.corners[0]
        for k in range(1, len(self.corners)):
            self.corners[k] = top + self._shrinking * (self.corners[k] - top)
            self.heights[k] = self._height_at(self.corners[k])
