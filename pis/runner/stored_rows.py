"""rows.npz: the rows that a run learnt from, in the file's own units, by which `start_from` knows them again."""

from typing import Any, NamedTuple

import numpy as np

from pis.core.types import Array, Dataset
from pis.data.units import units_of

FILE_NAME = "rows.npz"


class Rows(NamedTuple):
    """In order of time. What the file lacks has no columns, or no entries."""

    columns: Array
    input_names: Array
    labels: Array
    values: Array
    transformed: Array  # as the model saw them
    times: Array
    inputs: Array
    errors: Array

    def dataset(self) -> Dataset:
        kept = slice(len(self.values) - len(self.transformed), None)
        return Dataset(
            self.transformed,
            self.columns.tolist(),
            times=self.times[kept, 0] if self.times.size else None,
            inputs=self.inputs[kept] if self.inputs.size else None,
            input_names=self.input_names.tolist(),
            errors=self.errors[kept] if self.errors.size else None,
        )


def rows_of(read: Dataset) -> Rows:
    """A first row that returns have lost keeps its values alone."""
    units = units_of(read)
    values = units.steps[0].given if units.steps else read.values
    lost = len(values) - len(read.values)

    def block(cells: Array | None) -> Array:
        if cells is None:
            return np.empty((len(values), 0))
        return np.pad(cells.reshape(len(cells), -1).astype(float), [(lost, 0), (0, 0)], mode="edge")

    return Rows(
        columns=np.array(units.columns, str),
        input_names=np.array(read.input_names, str),
        labels=np.array([""] * lost + read.labels if read.labels else [], str),
        values=values,
        transformed=read.values,
        times=block(read.times),
        inputs=block(read.inputs),
        errors=block(read.errors),
    )


def rows_until_last_observed(values: Array) -> int:
    return int(np.flatnonzero(~np.isnan(values).all(axis=1)).max(initial=-1)) + 1


def first_difference(earlier: Rows, now: Rows, follows_time: bool) -> str | None:
    """In words. Last rows without an observation, such as those that held a forecast's inputs, may have changed."""
    count = rows_until_last_observed(earlier.values)
    if len(now.values) < count:
        return f"it had {count} rows, and these data have {len(now.values)}"
    if earlier.labels.size and now.labels.size:
        for row in np.flatnonzero(earlier.labels[:count] != now.labels[:count])[:1]:
            return f"row {row + 1} was {earlier.labels[row]} and is now {now.labels[row]}"
    names: dict[str, Any] = {
        "values": now.columns,
        "inputs": now.input_names,
        "errors": [f"the error of {name}" for name in now.columns],
    }
    if follows_time:
        names["times"] = ["the time"]
    for field, its_names in names.items():
        before = getattr(earlier, field)[:count]
        after = getattr(now, field)[:count]
        if before.shape != after.shape:
            return f"it had {before.shape[1]} column(s) of {field}, and these data have {after.shape[1]}"
        differs = (before != after) & ~(np.isnan(before) & np.isnan(after))
        for row, column in np.argwhere(differs)[:1]:
            label = f" ({now.labels[row]})" if now.labels.size and now.labels[row] else ""
            change = f"was {before[row, column]:.15g} and is now {after[row, column]:.15g}"
            return f"in row {row + 1}{label}, {its_names[column]} {change}"
    return None
