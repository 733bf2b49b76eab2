"""A series' cells as the file has them, on the model's steps: what a prediction is scored against."""

from functools import cached_property

import numpy as np

from pis.core.types import Array, Dataset
from pis.data.units import Units, units_of


class FileCells:
    """Each array has a row for each of the model's steps, and the file's columns in its own order."""

    def __init__(self, data: Dataset) -> None:
        self.data = data
        self.units: Units = units_of(data)
        self.is_in_file = np.ones(len(data.values), bool) if data.inserted is None else ~data.inserted

    def on_steps(self, cells: Array, filler: float) -> Array:
        """From the rows of the units, which lack those that a calendar put in after the transforms."""
        if len(cells) == len(self.is_in_file):
            return cells
        spread = np.full((len(self.is_in_file), cells.shape[1]), filler, cells.dtype)
        spread[self.is_in_file] = cells
        return spread

    @cached_property
    def original(self) -> Array:
        return self.on_steps(self.units.original, np.nan)

    @cached_property
    def is_scored(self) -> Array:
        """Whether the model sees that cell."""
        is_seen = ~np.isnan(self.data.values)
        for step in reversed(self.units.steps):
            is_seen = step.in_given_order(is_seen)
        return is_seen

    @cached_property
    def log_jacobians(self) -> Array:
        """Of whole rows."""
        return self.on_steps(self.units.log_jacobians(), 0.0).sum(axis=1)

    def file_rows_from(self, row: int) -> int:
        return int(np.count_nonzero(self.is_in_file[row:]))
