"""The two main clusters of particles in a plane. Where there are two, the mean lies between them and misleads."""

import numpy as np

from pis.core.types import Array, Estimate, Table
from pis.machine.jit import kernel

SECOND_PEAK = 0.1  # the least weight that makes a second cluster count
_CELLS = 64


@kernel
def two_peaks(points: Array, weights: Array, radius: float) -> Array:
    """(x, y, weight) of the heaviest cluster of points (2 or more, n), and of the heaviest two radii from it."""
    x, y, left, peaks = points[0], points[1], weights.copy(), np.zeros(6)
    for k in range(2):
        cells, heaviest, best = np.zeros((_CELLS, _CELLS)), 0.0, 0
        for n in range(left.size):  # the cells repeat, which serves a plane of any size
            i, j = int(np.floor(x[n] / radius)) % _CELLS, int(np.floor(y[n] / radius)) % _CELLS
            cells[i, j] += left[n]
            if left[n] > 0.0 and cells[i, j] > heaviest:
                heaviest, best = cells[i, j], n
        east, north, mass = x[best], y[best], 0.0
        for _ in range(4):  # mean shift
            sum_east = sum_north = mass = 0.0
            for n in range(left.size):
                weight = left[n] if (x[n] - east) ** 2 + (y[n] - north) ** 2 < radius**2 else 0.0
                sum_east, sum_north, mass = sum_east + weight * x[n], sum_north + weight * y[n], mass + weight
            if mass > 0.0:
                east, north = sum_east / mass, sum_north / mass
        peaks[3 * k], peaks[3 * k + 1], peaks[3 * k + 2] = east, north, mass
        for n in range(left.size):
            left[n] = 0.0 if (x[n] - east) ** 2 + (y[n] - north) ** 2 < 4 * radius**2 else left[n]
    return peaks


def peak_metrics(estimate: Estimate) -> dict[str, float]:
    if "peaks" not in estimate.extra:
        return {}
    return {"bimodal_rate": float(np.mean(estimate.extra["peaks"][:, [2, 5]].min(axis=1) > SECOND_PEAK))}


def peaks_table(estimate: Estimate) -> Table:
    names = [f"{name}{k}" for k in (1, 2) for name in ("x", "y", "weight")]
    return {
        "step": np.arange(len(estimate.mean)) + 1,
        **dict(zip(names, estimate.extra["peaks"].T, strict=True)),
    }
