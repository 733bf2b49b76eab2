"""What a model is told about each step: its time, its length, its inputs and its observations' errors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pis.core.types import Array, Dataset
from pis.data.times import sample_times, usual_gap

SURE_DIGITS = 14  # of a float's 16, after reading and subtracting times
STEPS_KEY = "steps"  # in the `extra` of a data set that brings its steps ready made


class Steps(NamedTuple):
    """Step t is row t - 1 of each field."""

    time: Array
    dt: Array
    inputs: Array  # with no columns if there are none
    errors: Array  # likewise

    def same_as(self, other: "Steps | None") -> bool:
        if other is None or skipped_rows(self) != skipped_rows(other):
            return False
        return all(map(np.array_equal, self, other))

    def attach(self, data: Dataset, input_names: Sequence[str] | None) -> Dataset:
        """To simulated data, so that they are filtered on the steps that made them."""
        is_counted = (self.time == np.arange(len(self.time)) + 1).all()
        data.times = None if is_counted else self.time
        data.inputs = self.inputs if self.inputs.size else None
        data.errors = self.errors if self.errors.size else None
        data.input_names = list(input_names or [f"u{k + 1}" for k in range(self.inputs.shape[1])])
        return data


class LaterSteps(Steps):
    """Those of a series' latest rows. A model that uses t as a number adds the rows that were skipped."""

    skipped: int


def skipped_rows(steps: Steps | None) -> int:
    return steps.skipped if isinstance(steps, LaterSteps) else 0


def steps_of(data: Dataset, timed: bool = True) -> Steps:
    """The unobserved start lies one usual gap before the first row."""
    if STEPS_KEY in data.extra:
        return data.extra[STEPS_KEY]
    rows = len(data.values)
    time = sample_times(data) if timed else np.arange(1.0, rows + 1)
    # Differences of large times carry rounding errors, which would make even steps look uneven.
    whole_digits = math.ceil(math.log10(max(np.abs(time).max(initial=0), 1)))
    dt = np.round(np.append(usual_gap(time), np.diff(time)), SURE_DIGITS - whole_digits)
    inputs = np.empty((rows, 0)) if data.inputs is None else data.inputs
    errors = np.empty((rows, 0)) if data.errors is None else data.errors
    return Steps(time, dt, inputs, errors)


def counted_steps(rows: int) -> Steps:
    return steps_of(Dataset(np.empty((rows, 0)), []))


def at(value: Array, t: int, rank: int = 2) -> Array:
    """A model's matrix (or vector, of rank 1) is one for all steps, or has a leading axis of steps."""
    return value if value.ndim == rank else value[t - 1]


def stacked(value: Array, rank: int = 2) -> Array:
    """With a leading axis either way, for kernels."""
    return np.ascontiguousarray(value[None] if value.ndim == rank else value)


def merged_if_alike(stack: Array) -> Array:
    return np.ascontiguousarray(stack[0] if (stack == stack[0]).all() else stack)


def own_noise(errors: Array) -> Array:
    """The observations' covariance at each step."""
    return errors[:, :, None] ** 2 * np.eye(errors.shape[1])
