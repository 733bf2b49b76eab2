"""Occupancy grids, range beams and landmark maps."""

import math
from typing import Any

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array, Table
from pis.data.settings import DataSettings
from pis.data.table import read_table
from pis.machine.jit import kernel
from pis.machine.vector_math import cos_sin


def corridor() -> Array:
    """14 by 2 metres in cells of 0.1. Turned half round it is the same, but for one alcove at its east end."""
    free = np.zeros((36, 142), bool)
    free[1:21, 1:141] = True
    free[21:35, 106:126] = True
    return free


@kernel
def cast_beams(free: Array, poses: Array, angles: Array, reach: float) -> Array:
    """The distance to a wall, (beams, n), from poses (3, n), all in cells. NaN from inside a wall.

    Amanatides and Woo's traversal visits exactly the cells that a beam crosses.
    """
    rows, columns = free.shape
    ranges = np.full((angles.size, poses.shape[1]), np.nan)
    for n in range(poses.shape[1]):
        x, y = poses[0, n], poses[1, n]
        if not (0 <= x < columns and 0 <= y < rows and free[int(y), int(x)]):
            continue
        for beam in range(angles.size):
            east, north = cos_sin((poses[2, n] + angles[beam]) / (2 * math.pi))
            column, row, across, up = int(x), int(y), (1 if east > 0 else -1), (1 if north > 0 else -1)
            per_column, per_row = 1 / (abs(east) + 1e-12), 1 / (abs(north) + 1e-12)
            next_column = abs(column + (east > 0) - x) * per_column
            next_row = abs(row + (north > 0) - y) * per_row
            distance = 0.0
            while distance < reach and 0 <= column < columns and 0 <= row < rows and free[row, column]:
                if next_column < next_row:
                    distance, next_column, column = next_column, next_column + per_column, column + across
                else:
                    distance, next_row, row = next_row, next_row + per_row, row + up
            ranges[beam, n] = min(distance, reach)
    return ranges


def landmark_map(choice: Any, key: str = "model.landmarks") -> Array:
    """Rows of (number, x, y): from a file, a list, or a count that lie about a circle of radius 3."""
    if isinstance(choice, int):
        angles, radii = 2 * np.pi * np.arange(choice) / choice, np.resize([4.2, 1.8, 4.8], choice)
        return np.column_stack([np.arange(choice) + 1, radii * np.cos(angles), radii * np.sin(angles)])
    if isinstance(choice, list):
        rows = np.array(choice, dtype=float).reshape(-1, 3)
    else:
        rows = read_table(DataSettings(path=str(choice), columns=[0, 1, 2]), key=key).values
    if not len(rows) or np.isnan(rows).any() or len(np.unique(rows[:, 0])) < len(rows):
        raise PisError(f"{key} needs whole rows of number, x and y, with each number once.")
    return rows


def landmarks_table(rows: Array) -> dict[str, Table]:
    return {"landmarks": {"landmark": rows[:, 0].astype(int), "true_x": rows[:, 1], "true_y": rows[:, 2]}}
