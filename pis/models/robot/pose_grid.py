"""The HMM filter for a robot's pose on a grid of positions and headings (Fox, Burgard and Thrun 1999).

It is exact for the grid. The cells are no wider than a step's least noise, and finer in heading, which
puts it close to the continuous model too.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from pis.core.summaries import describe, wrap
from pis.core.types import Array, Estimate
from pis.core.weights import normalise
from pis.models.robot.motion import TURN, Robot, StepNoise

_MOST_CELLS = 3e6  # for memory
_MOST_WORK = 3e8  # cells times steps, for time
_HEADINGS_A_TURN = 3  # cells in the turn's noise: a long beam fixes the heading far better than that
_LEAST_HEADINGS = 8
_LEAST_POSITIONS = 2  # along each axis, so that it has a spacing
_ROUNDING = 1e-9  # of a cell: a side that holds a whole number of cells gets no extra one
_NEGLIGIBLE = 1e-14  # of the heaviest cell
_LOWEST_EXPONENT = -300  # far below it come subnormal numbers, which slow the matrix products


class Localizing(Protocol):
    """What the grid needs of a model."""

    box: tuple[Array, Array]  # the least and the greatest (x, y)

    @property
    def settings(self) -> Robot: ...

    def is_possible_start(self, x: Array) -> Array: ...

    def motion(self, t: int) -> tuple[Array, StepNoise]: ...

    def log_likelihood(self, y: Array, x: Array, t: int) -> Array: ...

    def expectations(self, y: Array, x: Array, weights: Array) -> dict[str, Array]: ...


class _Axes(NamedTuple):
    """The cells' centres, in the order of the grid's dimensions."""

    headings: Array
    east: Array
    north: Array

    def poses(self) -> Array:
        """Each cell's (x, y, heading)."""
        headings, east, north = np.meshgrid(*self, indexing="ij")
        return np.column_stack([east.ravel(), north.ravel(), headings.ravel()])


def _centres(start: float, stop: float, count: int) -> Array:
    return start + (stop - start) * (np.arange(count) + 0.5) / count


def _axes(model: Localizing, steps: int) -> _Axes | None:
    """None if the grid would be too large."""
    low, high = model.box
    least_noise = model.settings.noise_of(np.zeros(3))
    headings = max(_LEAST_HEADINGS, math.ceil(_HEADINGS_A_TURN * TURN / least_noise.heading))
    columns, rows = np.maximum(np.ceil((high - low) / least_noise.position - _ROUNDING), _LEAST_POSITIONS)
    if headings * columns * rows > min(_MOST_CELLS, _MOST_WORK / steps):
        return None
    return _Axes(
        headings=_centres(-np.pi, np.pi, headings),
        east=_centres(low[0], high[0], int(columns)),
        north=_centres(low[1], high[1], int(rows)),
    )


def _chances(gaps: Array, sd: float, axis: Array) -> Array:
    """That normal noise ends in the cells which lie at these gaps along an axis."""
    spacing = axis[1] - axis[0]
    exponents = np.maximum(-0.5 * (gaps / sd) ** 2, _LOWEST_EXPONENT)
    return np.exp(exponents) * (spacing / (sd * math.sqrt(2 * math.pi)))


def _predict(mass: Array, axes: _Axes, motion: Array, noise: StepNoise) -> Array:
    """The noise is independent along each axis, so the step is three matrix products, over occupied cells alone."""
    headings, east, north = axes
    forward, sideways, turn = motion
    mass = mass.reshape(len(headings), len(east), len(north))
    layers = np.flatnonzero(mass.any(axis=(1, 2)))
    columns = np.flatnonzero(mass.any(axis=(0, 2)))
    rows = np.flatnonzero(mass.any(axis=(0, 1)))
    shifts = (forward + 1j * sideways) * np.exp(1j * headings[layers, None, None])  # east + i north
    go_east = _chances(east[:, None] - east[columns] - shifts.real, noise.position, east)
    go_north = _chances(north - north[rows, None] - shifts.imag, noise.position, north)
    go_round = _chances(wrap(headings[:, None] - headings[layers] - turn, TURN), noise.heading, headings)
    return np.tensordot(go_round, go_east @ mass[np.ix_(layers, columns, rows)] @ go_north, 1).ravel()


def pose_grid_filter(model: Localizing, y: Array) -> Estimate | None:
    """None if the grid would be too large."""
    axes = _axes(model, len(y))
    if axes is None:
        return None
    poses = axes.poses()
    is_possible = model.is_possible_start(poses)
    mass = is_possible / is_possible.sum()
    log_evidence = 0.0
    means = []
    variances = []
    peaks = []
    for t, row in enumerate(y, 1):
        mass = _predict(mass, axes, *model.motion(t))
        live = np.flatnonzero(mass > _NEGLIGIBLE * mass.max())
        x = poses[live]
        log_weights = np.log(mass[live]) + model.log_likelihood(row, x, t)
        weights, log_mean, _ = normalise(log_weights, f" in the grid at step {t}")
        log_evidence += log_mean + math.log(len(live))
        mass[:] = 0.0
        mass[live] = np.where(weights > _NEGLIGIBLE * weights.max(), weights, 0.0)
        mean, variance, _ = describe(x, weights, np.empty(0), np.array([0, 0, TURN]))
        means.append(mean)
        variances.append(variance)
        peaks.append(model.expectations(row, x, weights)["peaks"])
    sd = np.sqrt(variances)
    return Estimate(np.array(means), sd, log_evidence=log_evidence, extra={"peaks": np.array(peaks)})
