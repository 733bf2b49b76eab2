"""The exact maximum of a likelihood, from the peaks of a grid, and the errors that its shape supports."""

from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from experiments.learner_audit.grids import (
    FINENESSES,
    Grid,
    Unsettled,
    log_likelihood_at,
    values_at,
    whole_range,
    zoomed,
)
from experiments.learner_audit.problem import Problem
from pis.core.types import Array

_AGREED_NATS = 0.01
_TIE = 1e-3  # nats
_MOST_PEAKS = 6
_MOST_MOVES = 60
_PATH_POINTS = 20
_CURVATURE_STEP = 0.05  # of a cell
_POLISH = 1e-4  # nats: a climb ends when its neighbours are this close in height
_RIVAL = 3.0  # nats below the top, within which a second peak is a mode to speak of
_ONE_SD = 0.5  # nats that a profile falls at one standard error
_LEVEL = 0.01  # nats within which a profile is level
_PLATEAU = 0.5  # level share of the one-sd interval that is flat; a parabola has 0.14, and a quartic 0.38
_AT_EDGE = 0.1  # nats below the top, within which the edge of a range is as good as the maximum
_OFFSETS = 2.0 ** np.arange(-11, 1)  # of a rough profile's points from the peak, in widths of the grid
_PROFILE_POINTS = 16  # on each side
_PROFILE_REACH = 0.6  # of an open axis, which leaves the other parameters room to follow a ridge


class Shape(NamedTuple):
    """What the likelihood says of one parameter near a peak."""

    errors: list[float]  # by the profile on each side, and by the curvature; none if it is unidentified
    at_edge: bool


def _climbed(problem: Problem, points: Array, steps: Array, fineness: float) -> tuple[Array, Array]:
    """A pattern search from each point (Hooke and Jeeves 1961). An axis whose step is zero is held."""
    stencil = np.array(list(product(*[(0, -step, step) if step else (0,) for step in steps])))
    limits = whole_range(problem)
    scales = np.full(len(points), 0.5)
    rows = np.arange(len(points))
    for _ in range(_MOST_MOVES):
        trials = (points[:, None] + scales[:, None, None] * stencil).clip(*limits.T)
        heights = log_likelihood_at(problem, trials, fineness)
        best = heights.argmax(axis=1)
        points = trials[rows, best]
        scales[best == 0] /= 3
        lowest = np.where(np.isfinite(heights), heights, np.inf).min(axis=1)
        if (heights[rows, best] - lowest < _POLISH).all():
            break
    return points, heights[rows, best]


def _crossing(distances: Array, falls: Array, level: float) -> float | None:
    """How far out a profile first falls by `level`. A parabola's root is straight, so that is interpolated."""
    beyond = np.flatnonzero(falls > level)
    if not len(beyond):
        return None
    pair = slice(max(beyond[0] - 1, 0), beyond[0] + 1)
    return float(np.interp(np.sqrt(level), np.sqrt(falls[pair].clip(0, 1e9)), distances[pair]))


@dataclass(frozen=True)
class Maximum:
    problem: Problem
    grid: Grid
    fineness: float
    peaks: Array  # the highest first
    heights: Array

    @property
    def top(self) -> float:
        return float(self.heights[0])

    def modes(self) -> Array:
        """The top, and the high peaks that lie beyond a valley. The others are climbs that stalled on a ridge."""
        modes = [self.peaks[0]]
        for peak, height in zip(self.peaks[1:], self.heights[1:], strict=True):
            paths = log_likelihood_at(self.problem, np.linspace(modes, peak, _PATH_POINTS), self.fineness)
            if height > self.top - _RIVAL and (paths.min(axis=0) < height - _ONE_SD).all():
                modes.append(peak)
        return np.array(modes)

    def has_rival(self) -> bool:
        return len(self.modes()) > 1

    def shapes_near(self, values: Array) -> list[Shape]:
        """At whichever mode is nearest those values of the parameters."""
        peaks = self.modes()
        peak_values = np.transpose(values_at(self.problem, peaks))
        cell_sizes = np.transpose(values_at(self.problem, peaks + self.grid.steps)) - peak_values
        peak = peaks[np.linalg.norm((peak_values - values) / cell_sizes, axis=1).argmin()]
        shapes = [self._profiled(peak, k) for k in range(len(peak))]
        room = np.abs(whole_range(self.problem) - peak[:, None]).min(axis=1)
        is_inside = room > 2 * _CURVATURE_STEP * self.grid.steps
        free = [k for k, shape in enumerate(shapes) if shape.errors and is_inside[k]]
        for k, error in zip(free, self._curvature_errors(peak, free), strict=False):
            shapes[k].errors.append(error)
        return shapes

    def _profile(self, peak: Array, k: int, held: Array) -> Array:
        """The highest log-likelihood with coordinate k at each of `held`."""
        centres = [np.append(centre, own) for centre, own in zip(self.grid.centres, peak, strict=True)]
        if log_likelihood_at(self.problem, peak, self.fineness) < self.top - _AGREED_NATS:
            centres = list(peak[:, None])  # a lesser peak's profile must not jump to the top
        others = np.array(list(product(*centres[:k], [0.0], *centres[k + 1 :])))
        trials = np.tile(others, (len(held), 1, 1))
        trials[..., k] = held[:, None]
        best = log_likelihood_at(self.problem, trials, self.fineness).argmax(axis=1)
        steps = np.where(np.arange(len(peak)) == k, 0.0, self.grid.steps)
        return _climbed(self.problem, trials[np.arange(len(held)), best], steps, self.fineness)[1]

    def _sides(self, peak: Array, k: int) -> Array:
        """Values of coordinate k on each side of the peak, out to where the profile has fallen by one sd."""
        axis = self.problem.axes[k]
        limits = np.where(axis.closed, 1.0, _PROFILE_REACH) * (axis.low, axis.high)
        rough = (peak[k] + np.ptp(self.grid.edges[k]) * np.outer([-1, 1], _OFFSETS)).clip(*limits)
        heights = self._profile(peak, k, rough.ravel()).reshape(rough.shape)
        is_beyond = heights < log_likelihood_at(self.problem, peak, self.fineness) - _ONE_SD
        is_beyond[:, -1] = True
        ends = rough[[0, 1], is_beyond.argmax(axis=1)]
        return np.linspace(peak[k], ends, _PROFILE_POINTS, axis=1)

    def _profiled(self, peak: Array, k: int) -> Shape:
        axis = self.problem.axes[k]
        sides = self._sides(peak, k)
        heights = self._profile(peak, k, sides.ravel()).reshape(sides.shape)
        errors = []
        at_edge = False
        level_width = 0.0
        width = 0.0
        for side, falls, is_closed in zip(sides, heights[0, 0] - heights, axis.closed, strict=True):
            distances = np.abs(axis.value(side) - axis.value(side[0]))
            error = _crossing(distances, falls, _ONE_SD)
            if error:
                errors.append(error)
            at_edge |= is_closed and falls.max() < _AT_EDGE
            level_width += _crossing(distances, falls, _LEVEL) or distances[-1]
            width += error or distances[-1]
        return Shape([] if level_width > _PLATEAU * width else errors, bool(at_edge))

    def _curvature_errors(self, peak: Array, free: list[int]) -> list[float]:
        """With the other parameters held; none if the peak is not curved in every free direction."""
        if not free:
            return []
        moves = np.diag(_CURVATURE_STEP * self.grid.steps)[free]
        corners = [peak + a * moves[:, None] + b * moves for a, b in product((1, -1), repeat=2)]
        heights = log_likelihood_at(self.problem, np.array(corners), self.fineness)
        information = (heights[1] + heights[2] - heights[0] - heights[3]) / 4
        if not np.isfinite(information).all() or np.linalg.eigvalsh(information).min() <= 0:
            return []
        spans = np.subtract(values_at(self.problem, peak + moves), values_at(self.problem, peak - moves))
        return list(np.sqrt(np.diag(np.linalg.inv(information))) * spans[free].diagonal() / 2)


def _true_point(problem: Problem) -> Array:
    lows, highs = whole_range(problem).T
    coordinates = np.linspace(lows, highs, num=1001, axis=1)
    pairs = zip(problem.parameters, coordinates, strict=True)
    return np.array([np.interp(parameter.truth, parameter.axis.value(u), u) for parameter, u in pairs])


def _searched(problem: Problem, box: Array, fineness: float) -> Maximum:
    grid = Grid.over(problem, box, fineness)
    heights = log_likelihood_at(problem, grid.points, fineness)
    is_peak = np.isfinite(heights) & (heights == maximum_filter(heights, size=3, mode="nearest"))
    starts = grid.points[is_peak][np.argsort(-heights[is_peak])[:_MOST_PEAKS]]
    peaks, tops = _climbed(problem, np.vstack([_true_point(problem), starts]), grid.steps, fineness)
    order = np.argsort(-tops)
    # A level ridge runs out to where the cells are too coarse for a profile, so the truth's peak wins a tie.
    if tops[0] > tops.max() - _TIE:
        order = np.append(0, order[order != 0])
    return Maximum(problem, grid, fineness, peaks[order], tops[order])


def exact_maximum(problem: Problem) -> Maximum:
    box = zoomed(problem, lambda grid: log_likelihood_at(problem, grid.points, fineness=1.0))
    for coarse, fine in pairwise(_searched(problem, box, fineness) for fineness in FINENESSES):
        if abs(coarse.top - fine.top) < _AGREED_NATS:
            return fine
    raise Unsettled("The maximum changes with its grid.")
