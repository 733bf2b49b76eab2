"""A model on the last few rows, for a filter that is given them one at a time.

A model holds a matrix or an input for each step of its data. So it is built anew on a *window* of the latest rows, which
it counts from 1, unless nothing has changed that it depends on.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pis.contract.model import Model
from pis.contract.steps import STEPS_KEY, LaterSteps
from pis.core.types import Array, Dataset

# The latest row; the one before, which a move repeats; and one whose gap is the usual one, as a file's first row's is.
WINDOW_ROWS = 3


class Row(NamedTuple):
    step: int  # from 1
    y: Array  # (1, columns)
    time: float
    dt: float
    inputs: tuple[float, ...]
    errors: tuple[float, ...]


class Moment(NamedTuple):
    """A row, and the model that knows of it."""

    model: Model
    t: int  # that model's number for it
    rows: Sequence[Row]  # the window, which ends with it, or else runs on through a forecast's empty rows

    @property
    def values(self) -> Array:
        return np.vstack([row.y for row in self.rows])


def window_of(rows: Sequence[Row], model: Model, usual_gap: float) -> Dataset:
    """For `model.given`."""
    time = np.array([row.time for row in rows])
    dt = np.array([usual_gap, *(row.dt for row in rows[1:])])
    if "time" not in model.follows:
        time = np.array([row.step for row in rows], float)
        dt = np.ones(len(rows))
    inputs = np.array([row.inputs for row in rows], float)
    errors = np.array([row.errors for row in rows], float)
    steps = LaterSteps(time, dt, inputs, errors)
    steps.skipped = rows[0].step - 1
    values = np.vstack([row.y for row in rows])
    columns = list(model.columns or (f"y{k + 1}" for k in range(values.shape[1])))
    return steps.attach(Dataset(values, columns, extra={STEPS_KEY: steps}), model.input_columns)


def following(last: Moment, rows: Sequence[Row]) -> Moment | None:
    """The next row's moment, if the last one's model serves for it too."""
    if len(last.rows) < WINDOW_ROWS:
        return None
    model = last.model
    if model.takes_any_step:
        return Moment(model, last.t + 1, rows)
    if model.is_own or not model.time_invariant:
        return None
    before = rows[-2]
    row = rows[-1]
    is_alike = row.inputs == before.inputs and row.errors == before.errors == rows[0].errors
    if is_alike and (row.dt == before.dt or "time" not in model.follows):
        return Moment(model, last.t, rows)
    return None
