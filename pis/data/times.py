"""The sampling times of a series, from its index column."""

import re

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array, Dataset
from pis.data.cells import DATE, NUMBER, decimal_mark, kind_of, to_numbers

_DAY = np.timedelta64(1, "D")


def _days(labels: list[str], name: str) -> Array:
    import pandas as pd

    way_out = "Write them as 2024-12-31, or point data.index at a column of numbers."
    if not all(re.match(r"\d{4}[-/]\d\d?|\d\d?:\d\d", label) for label in labels):
        raise PisError(
            f"The dates in {name}, such as '{labels[0]}', could be read in more than one order. {way_out}"
        )
    try:
        moments = (
            pd.to_datetime(labels, format="mixed", yearfirst=True, utc=True).tz_localize(None).to_numpy()
        )
    except ValueError as error:
        raise PisError(f"A date in {name} cannot be read ({error}). {way_out}") from None
    months = moments.astype("datetime64[M]")
    if (
        moments - months == moments[0] - months[0]
    ).all():  # months differ in length, but count as equal steps
        return 1 + (months - months[0]).astype(float)
    return 1 + (moments - moments[0]) / _DAY


def sample_times(data: Dataset) -> Array:
    """Numbers are taken as they are, and dates as days (or months, if monthly) from 1.

    An index that merely counts the rows, or that holds names, gives 1, 2, ...
    """
    counted = np.arange(1.0, len(data.values) + 1)
    if not data.labels or kind_of(data.labels[0]) not in (NUMBER, DATE):
        return counted
    if kind_of(data.labels[0]) == DATE:
        times = _days(data.labels, data.label_name)
    else:
        mark = "," if data.extra.get("decimal") == "," else decimal_mark(data.labels, False, data.label_name)
        times = to_numbers(data.labels, mark, [], lambda row: f"{data.label_name}, row {row + 1}")
    if np.isnan(times).any():
        raise PisError(
            f"Row {np.argmax(np.isnan(times)) + 1} has no time in {data.label_name}. "
            "Fill it in, or remove the row."
        )
    if (np.diff(times) == 1).all():
        return counted
    if not any(note.startswith("sampling times") for note in data.notes):
        data.notes.append(f"sampling times taken from {data.label_name}")
    return times
