"""A table of any origin, before its columns are given their roles."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pis.core.errors import PisError
from pis.core.matrices import as_array
from pis.core.types import Array
from pis.data.cells import DATE, MISSING, NUMBER, TEXT, kind_of
from pis.data.periods import period_columns
from pis.data.rows import line_numbers
from pis.data.sources import check_numbers, check_width
from pis.data.texts import NumberTexts, taken

if TYPE_CHECKING:
    import pandas as pd

_CELLS_JUDGED = 200  # of a column of texts, to tell what it holds


@dataclass
class Columns:
    origin: str  # for messages
    names: list[str] | None  # None: no header
    kinds: list[int]  # what each column mostly holds
    cells: list[Any]  # for each column, a sequence of texts or an array of floats
    lines: Sequence[int]  # of each row, for messages
    unit: str = "row"  # what those numbers count
    european: bool = False  # whether 1.234 may mean thousands
    index: list[int] | None = None  # the index's columns, where the format marks them; None: to be detected
    notes: list[str] = field(default_factory=list)
    aliases: list[list[str]] = field(default_factory=list)  # other rows of names
    across: list[int] = field(default_factory=list)  # the columns that are times, while the rows are series
    conditions: dict[int, Any] = field(default_factory=dict)  # of data.where, by column
    group: list[int] = field(default_factory=list)  # the columns of data.group
    units: dict[str, range] = field(default_factory=dict)  # and the rows of each unit that they name

    @cached_property
    def titles(self) -> list[str]:
        """The names, with one made up for each column that has none."""
        return [name or f"column {j}" for j, name in enumerate(self.names or [""] * len(self.kinds))]

    def texts(self, column: int) -> Sequence[str]:
        cells = self.cells[column]
        return NumberTexts(cells) if isinstance(cells, np.ndarray) else cells

    @property
    def breaks(self) -> list[int]:
        """The first row of each unit but the first."""
        return [rows.start for rows in self.units.values()][1:]

    def with_rows(self, rows: Sequence[int]) -> "Columns":
        cells = [taken(column, rows) for column in self.cells]
        return replace(self, cells=cells, lines=line_numbers(self.lines[i] for i in rows), units={})

    def place(self, row: int) -> str:
        """Such as "line 12", for messages."""
        return f"{self.unit} {self.lines[row]}"


class _Column(NamedTuple):
    name: str
    kind: int
    cells: Any


def kind_of_most(texts: Sequence[str]) -> int:
    stride = 1 + sum(map(bool, texts)) // _CELLS_JUDGED
    kinds = [kind_of(text) for text in islice(filter(None, texts), 0, None, stride)]
    return max((NUMBER, DATE, TEXT), key=kinds.count) if set(kinds) - {MISSING} else MISSING


def from_records(records: Iterable[dict[str, str]], path: Path, unit: str) -> Columns:
    """A field that a record lacks is a missing cell."""
    columns: dict[str, list[str]] = {}
    count = 0
    for record in records:
        new_names = [name for name in record if name not in columns]
        check_width(len(columns) + len(new_names), path)
        check_numbers((count + 1) * (len(columns) + len(new_names)), path)
        for name in new_names:
            columns[name] = [""] * count
        for name, column in columns.items():
            column.append(record.get(name, ""))
        count += 1
    cells = list(columns.values())
    return Columns(str(path), list(columns), list(map(kind_of_most, cells)), cells, range(1, count + 1), unit)


def count_of_numbers(shape: tuple[int, ...], dtype: np.dtype) -> int:
    """That an array becomes."""
    return math.prod(shape) * (2 if dtype.kind == "c" else 1)


def from_array(array: Array, origin: str) -> Columns:
    """Complex numbers become a real and an imaginary column."""
    if array.ndim not in (1, 2) or array.dtype.kind not in "biufc" or not array.size:
        raise PisError(
            f"{origin} has shape {array.shape} and type {array.dtype}; give numbers in one or two dimensions."
        )
    array = array.reshape(len(array), -1)
    if np.ma.isMaskedArray(array):
        array = np.ma.filled(array.astype(np.result_type(array, float)), np.nan)
    if array.dtype.kind == "c":
        array = np.ascontiguousarray(array, complex).view(float)
    rows, width = array.shape
    check_width(width, origin)
    cells = list(np.asarray(array, float).T)
    return Columns(
        origin, names=None, kinds=[NUMBER] * width, cells=cells, lines=range(1, rows + 1), index=[]
    )


def _from_series(name: str, series: "pd.Series") -> list[_Column]:
    """One column, or two for complex numbers."""
    if series.dtype.kind == "c":
        return [
            _Column(f"{name} real", NUMBER, series.to_numpy().real),
            _Column(f"{name} imaginary", NUMBER, series.to_numpy().imag),
        ]
    if series.dtype.kind in "biuf":
        return [_Column(name, NUMBER, series.to_numpy(float, na_value=np.nan))]
    if series.dtype.kind == "m":  # durations
        return [_Column(f"{name} (s)", NUMBER, series.dt.total_seconds().to_numpy())]
    texts = [
        str(text) if known else "" for text, known in zip(series.astype(str), series.notna(), strict=True)
    ]
    kinds = [kind_of(text) for text in texts[:: 1 + len(texts) // _CELLS_JUDGED]]
    return [_Column(name, max((NUMBER, DATE, TEXT), key=kinds.count), texts)]


def from_frame(frame: "pd.DataFrame", origin: str, transpose: bool = False) -> Columns:
    """The index comes last, so that positions in data.columns are the frame's own."""
    if frame.empty:
        raise PisError(f"{origin} is empty.")
    across = period_columns(list(map(str, frame.columns)))
    is_described = 0 < len(across) < frame.shape[1]  # such a frame is turned later, without its descriptions
    if transpose and not is_described:
        check_width(len(frame), origin)
        frame = frame.T
        across = []
    columns = []
    for k, label in enumerate(frame.columns):
        name = " ".join(map(str, label)).strip() if isinstance(label, tuple) else str(label)
        columns += _from_series(name, frame.iloc[:, k])
    width = len(columns)
    # Unnamed whole numbers are what is left of row numbers after rows were dropped or sorted.
    if frame.index.names != [None] or frame.index.dtype.kind not in "iu":
        levels = frame.index.to_frame(index=False)
        for k, label in enumerate(frame.index.names):
            columns += _from_series(str(label or "index"), levels.iloc[:, k])
    return Columns(
        origin,
        names=[column.name for column in columns],
        kinds=[column.kind for column in columns],
        cells=[column.cells for column in columns],
        lines=range(1, len(frame) + 1),
        index=list(range(width, len(columns))) or None,
        across=across if width == frame.shape[1] else [],
    )


def from_memory(table: Any, transpose: bool) -> Columns:
    import pandas as pd

    if isinstance(table, pd.Series):
        table = table.to_frame("y" if table.name is None else table.name)
    if isinstance(table, pd.DataFrame):
        return from_frame(table, "The table", transpose)
    array = table if isinstance(table, np.ndarray) else as_array(table, "data")
    return from_array(array.T if transpose else array, "The array")
