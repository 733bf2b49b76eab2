"""A table of any origin, before its columns are given their roles."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pis.core.errors import PisError
from pis.core.matrices import as_array
from pis.core.types import Array
from pis.data.cells import DATE, NUMBER, TEXT, kind_of

if TYPE_CHECKING:
    import pandas as pd

_CELLS_JUDGED = 200  # of a frame's column of texts, to tell what it holds


@dataclass
class Columns:
    origin: str  # for messages
    names: list[str] | None  # None: no header
    kinds: list[int]  # what each column mostly holds
    cells: list[Any]  # for each column, a list of texts or an array of floats
    lines: Sequence[int]  # of each row, for messages
    unit: str = "row"  # what those numbers count
    european: bool = False  # whether 1.234 may mean thousands
    index: list[int] | None = None  # the index's columns, where the format marks them; None: to be detected
    notes: list[str] = field(default_factory=list)
    aliases: list[list[str]] = field(default_factory=list)  # other rows of names

    def texts(self, column: int) -> list[str]:
        cells = self.cells[column]
        if isinstance(cells, list):
            return cells
        return [repr(value).removesuffix(".0") for value in cells.tolist()]

    def place(self, row: int) -> str:
        """Such as "line 12", for messages."""
        return f"{self.unit} {self.lines[row]}"


class _Column(NamedTuple):
    name: str
    kind: int
    cells: Any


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


def from_frame(frame: "pd.DataFrame", origin: str) -> Columns:
    """The index comes last, so that positions in data.columns are the frame's own."""
    if frame.empty:
        raise PisError(f"{origin} is empty.")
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
    )


def from_memory(table: Any, transpose: bool) -> Columns:
    import pandas as pd

    if isinstance(table, pd.Series):
        table = table.to_frame("y" if table.name is None else table.name)
    if isinstance(table, pd.DataFrame):
        return from_frame(table.T if transpose else table, "The table")
    array = table if isinstance(table, np.ndarray) else as_array(table, "data")
    return from_array(array.T if transpose else array, "The array")
