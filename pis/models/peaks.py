"""The two main clusters of particles in a plane, by mean shift (Fukunaga and Hostetler 1975).

Where there are two, the mean lies between them and misleads.
"""

import numpy as np

from pis.core.types import Array, Estimate, Table
from pis.machine.jit import kernel

SECOND_PEAK = 0.1  # the least weight that makes a second cluster count
_CELLS = 64  # along each side of the search grid, which repeats, and so serves a plane of any size
_SHIFTS = 4  # the search starts within a cell of the peak, so a few are enough


@kernel
def _in_heaviest_cell(x: Array, y: Array, weights: Array, cell_width: float) -> int:
    """The index of a point there."""
    cells = np.zeros((_CELLS, _CELLS))
    heaviest = 0.0
    best = 0
    for n in range(weights.size):
        i = int(np.floor(x[n] / cell_width)) % _CELLS
        j = int(np.floor(y[n] / cell_width)) % _CELLS
        cells[i, j] += weights[n]
        if weights[n] > 0.0 and cells[i, j] > heaviest:
            heaviest = cells[i, j]
            best = n
    return best


@kernel
def _mean_shift(x: Array, y: Array, weights: Array, radius: float, start: int) -> tuple[float, float, float]:
    """Move a disc from the point `start` to the mean of the points in it, repeatedly. Returns x, y and weight."""
    east, north = x[start], y[start]
    mass = 0.0
    for _ in range(_SHIFTS):
        sum_east = sum_north = mass = 0.0
        for n in range(weights.size):
            is_inside = (x[n] - east) ** 2 + (y[n] - north) ** 2 < radius**2
            weight = weights[n] if is_inside else 0.0
            sum_east += weight * x[n]
            sum_north += weight * y[n]
            mass += weight
        if mass > 0.0:
            east = sum_east / mass
            north = sum_north / mass
    return east, north, mass


@kernel
def two_peaks(points: Array, weights: Array, radius: float) -> Array:
    """(x, y, weight) of the heaviest cluster of points (2 or more, n), and of the heaviest two radii from it."""
    x, y = points[0], points[1]
    unclaimed = weights.copy()
    peaks = np.zeros(6)
    for k in range(2):
        start = _in_heaviest_cell(x, y, unclaimed, radius)
        east, north, mass = _mean_shift(x, y, unclaimed, radius, start)
        peaks[3 * k] = east
        peaks[3 * k + 1] = north
        peaks[3 * k + 2] = mass
        for n in range(unclaimed.size):
            is_near = (x[n] - east) ** 2 + (y[n] - north) ** 2 < (2 * radius) ** 2
            unclaimed[n] = 0.0 if is_near else unclaimed[n]
    return peaks


def peak_metrics(estimate: Estimate) -> dict[str, float]:
    if "peaks" not in estimate.extra:
        return {}
    weights = estimate.extra["peaks"][:, 2::3]
    return {"bimodal_rate": float(np.mean(weights.min(axis=1) > SECOND_PEAK))}


def peaks_table(estimate: Estimate) -> Table:
    names = [f"{name}{k}" for k in (1, 2) for name in ("x", "y", "weight")]
    columns = dict(zip(names, estimate.extra["peaks"].T, strict=True))
    return {"step": np.arange(len(estimate.mean)) + 1, **columns}
