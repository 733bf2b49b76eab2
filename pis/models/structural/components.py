"""A component is a few states that move by themselves. Its first state is its total, which is added to the signal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pis.core.types import Array


class Component(NamedTuple):
    names: list[str]
    shown: list[str]  # those that mean something to a reader; the others are lags and helpers
    matrix: Array
    noise_root: Array  # (states, noises)
    start_cov: Array


def trend(level_var: float, slope_var: float | None, start_var: float) -> Component:
    """The level walks, and gains the slope if there is one, which walks too."""
    if slope_var is None:
        names = ["level"]
        return Component(names, names, np.array([[1.0]]), np.sqrt([[level_var]]), np.array([[start_var]]))
    names = ["level", "slope"]
    noise_root = np.sqrt([[level_var, 0.0], [0.0, slope_var]])
    return Component(names, names, np.array([[1.0, 1.0], [0.0, 1.0]]), noise_root, start_var * np.eye(2))


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """SciPy's is slow to import, and slower than a short filter to call."""
    if len(blocks) == 1:
        return np.array(blocks[0], float, order="C")
    whole = np.zeros((sum(len(block) for block in blocks), sum(block.shape[1] for block in blocks)))
    row = 0
    column = 0
    for block in blocks:
        height, width = block.shape
        whole[row : row + height, column : column + width] = block
        row += height
        column += width
    return whole
