"""Grids over a problem's parameters, in the coordinates of their axes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from experiments.learner_audit.problem import Problem
from pis.core.types import Array

FINENESSES = (1.0, 1.5, 2.25, 3.4, 5.0)  # tried in turn, until two agree
_NEGLIGIBLE = 18.0  # nats below the top
_MARGIN = 1.5  # cells kept beyond the last that matters
_MOST_ZOOMS = 10
_SETTLED_WIDTH = 0.75  # a box that keeps this share of each side is worth no further zoom
_BATCH = 500  # points evaluated at once: a grid filter's arrays then stay in the cache


class Unsettled(Exception):
    """The quadrature did not converge, so the problem has no exact answer."""


@dataclass(frozen=True)
class Grid:
    """Equal cells that fill a box. A function is taken at their centres."""

    edges: list[Array]

    @classmethod
    def over(cls, problem: Problem, box: Array, fineness: float) -> "Grid":
        sides = zip(problem.axes, box, strict=True)
        return cls([np.linspace(low, high, round(axis.points * fineness) + 1) for axis, (low, high) in sides])

    @property
    def centres(self) -> list[Array]:
        return [(edges[1:] + edges[:-1]) / 2 for edges in self.edges]

    @property
    def steps(self) -> Array:
        return np.array([edges[1] - edges[0] for edges in self.edges])

    @property
    def points(self) -> Array:
        """With the coordinates along the last axis."""
        return np.stack(np.meshgrid(*self.centres, indexing="ij"), axis=-1)


def whole_range(problem: Problem) -> Array:
    return np.array([(axis.low, axis.high) for axis in problem.axes])


def values_at(problem: Problem, points: Array) -> list[Array]:
    return [axis.value(points[..., k]) for k, axis in enumerate(problem.axes)]


def batches(count: int) -> Iterator[slice]:
    return (slice(first, first + _BATCH) for first in range(0, count, _BATCH))


def log_likelihood_of(problem: Problem, values: Sequence[Array], fineness: float) -> Array:
    with np.errstate(all="ignore"):
        heights = problem.log_likelihood(values, fineness)
    return np.where(np.isfinite(heights), heights, -np.inf)


def log_likelihood_at(problem: Problem, points: Array, fineness: float) -> Array:
    flat = points.reshape(-1, points.shape[-1])
    heights = [
        log_likelihood_of(problem, values_at(problem, flat[rows]), fineness) for rows in batches(len(flat))
    ]
    return np.concatenate(heights).reshape(points.shape[:-1])


def other_axes(array: Array, k: int) -> tuple[int, ...]:
    return tuple(axis for axis in range(array.ndim) if axis != k)


def zoomed(problem: Problem, heights_on: Callable[[Grid], Array]) -> Array:
    """The box outside which a log-density is negligible: a low and a high for each axis."""
    limits = whole_range(problem)
    box = limits
    for _ in range(_MOST_ZOOMS):
        grid = Grid.over(problem, box, fineness=1.0)
        heights = heights_on(grid)
        matters = grid.points[heights > heights.max() - _NEGLIGIBLE]
        margin = _MARGIN * grid.steps
        new_box = np.column_stack([matters.min(axis=0) - margin, matters.max(axis=0) + margin])
        new_box = new_box.clip(limits[:, :1], limits[:, 1:])
        has_grown = (new_box[:, 0] < box[:, 0]).any() or (new_box[:, 1] > box[:, 1]).any()
        if not has_grown and (np.diff(new_box) > _SETTLED_WIDTH * np.diff(box)).all():
            return new_box
        box = new_box
    return box
