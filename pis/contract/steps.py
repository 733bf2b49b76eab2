"""What a model is told about each step: its time, its length and its inputs."""

from typing import NamedTuple

import numpy as np

from pis.core.types import Array, Dataset


class Steps(NamedTuple):
    """Step t is row t - 1 of each field."""

    time: Array
    dt: Array
    inputs: Array


def steps_of(data: Dataset) -> Steps:
    """The unobserved start lies one usual gap before the first row."""
    rows = len(data.values)
    time = np.arange(1.0, rows + 1) if data.times is None else data.times
    gaps = np.diff(time)
    usual = np.quantile(gaps[gaps > 0], 0.5, method="lower") if gaps.any() else 1.0
    return Steps(time, np.append(usual, gaps), np.empty((rows, 0)) if data.inputs is None else data.inputs)
