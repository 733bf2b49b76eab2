"""Occupancy grids, range beams and landmark maps."""

import math
from typing import Any

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array, Table
from pis.data.table import read_quantities
from pis.machine.jit import inlined, kernel
from pis.machine.vector_math import cos_sin

CORRIDOR_CELL = 0.1  # metres
_LANDMARK_RADII = [4.2, 1.8, 4.8]  # in turn, so that landmarks lie on both sides of the simulated drive
_TINY = 1e-12  # keeps a beam along an axis from dividing by zero


def corridor() -> Array:
    """14 by 2 metres in cells of CORRIDOR_CELL. Turned half round it is the same, but for one alcove at its east end."""
    free = np.zeros((36, 142), bool)
    free[1:21, 1:141] = True  # the corridor
    free[21:35, 106:126] = True  # the alcove
    return free


@inlined
def _distance_to_wall(free: Array, x: float, y: float, angle: float, reach: float) -> float:
    """The traversal of Amanatides and Woo (1987) visits exactly the cells that a beam crosses."""
    rows, columns = free.shape
    east, north = cos_sin(angle / (2 * math.pi))
    column, row = int(x), int(y)
    column_step = 1 if east > 0 else -1
    row_step = 1 if north > 0 else -1
    # Distances along the beam: across one cell, and to the next edge.
    per_column = 1 / (abs(east) + _TINY)
    per_row = 1 / (abs(north) + _TINY)
    next_column = abs(column + (east > 0) - x) * per_column
    next_row = abs(row + (north > 0) - y) * per_row
    distance = 0.0
    while distance < reach and 0 <= column < columns and 0 <= row < rows and free[row, column]:
        if next_column < next_row:
            distance = next_column
            next_column += per_column
            column += column_step
        else:
            distance = next_row
            next_row += per_row
            row += row_step
    return min(distance, reach)


@kernel
def cast_beams(free: Array, poses: Array, angles: Array, reach: float) -> Array:
    """The distance to a wall, (beams, n), from poses (3, n), all in cells. NaN from inside a wall."""
    rows, columns = free.shape
    ranges = np.full((angles.size, poses.shape[1]), np.nan)
    for n in range(poses.shape[1]):
        x, y = poses[0, n], poses[1, n]
        if 0 <= x < columns and 0 <= y < rows and free[int(y), int(x)]:
            for beam in range(angles.size):
                ranges[beam, n] = _distance_to_wall(free, x, y, poses[2, n] + angles[beam], reach)
    return ranges


def landmark_map(choice: Any, key: str = "model.landmarks") -> Array:
    """Rows of (number, x, y): from a file, a list, or a count that lie about a circle of radius 3."""
    if isinstance(choice, int):
        angles = 2 * np.pi * np.arange(choice) / choice
        radii = np.resize(_LANDMARK_RADII, choice)
        return np.column_stack([np.arange(choice) + 1, radii * np.cos(angles), radii * np.sin(angles)])
    if isinstance(choice, list):
        rows = np.array(choice, dtype=float).reshape(-1, 3)
    else:
        rows = read_quantities(str(choice), key, ("landmark", "x", "y"))
    if not len(rows) or np.isnan(rows).any() or len(np.unique(rows[:, 0])) < len(rows):
        raise PisError(f"{key} needs whole rows of number, x and y, with each number once.")
    return rows


def landmarks_table(rows: Array) -> dict[str, Table]:
    return {"landmarks": {"landmark": rows[:, 0].astype(int), "true_x": rows[:, 1], "true_y": rows[:, 2]}}
