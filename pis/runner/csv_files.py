"""Tables as CSV files, in which a user's text stays text."""

import csv
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array, Table
from pis.runner.atomic import atomic

if TYPE_CHECKING:
    import pandas as pd

_ROWS_AT_ONCE = 2000  # as Python's objects, which take several times the numbers' memory
_TEXT_COLUMNS = ("variable", "label", "parameter", "metric", "error", "column", "group")
_FORMULA = re.compile(r"'|\s*[=+\-@\t\r]")
_NUMBER = re.compile(r"[-+]?\d*\.?\d+(e[-+]?\d+)?")


def as_text(value: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a user's text as a formula."""
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value


def _plain_column(column: Any) -> Array | None:
    """None unless it is all text or all numbers."""
    if isinstance(column, np.ndarray) and column.dtype != object:
        is_plain = column.ndim == 1 and (column.dtype.kind in "biuU" or column.dtype == float)
        return column if is_plain else None
    if not isinstance(column, list | range | np.ndarray):
        return None
    kinds = set(map(type, column))
    if kinds <= {str, np.str_}:
        return np.array(column, object)
    if kinds <= {float, np.float64, int, np.int64} and (numbers := np.array(column)).dtype != object:
        return numbers
    return None


def _cells(values: Array, missing: str) -> list[Any]:
    if values.dtype.kind in "OU":
        return [as_text(value) for value in values.tolist()]
    cells = values.astype(object)
    cells[np.isnan(values)] = missing
    return list(cells)


def _plain_columns(table: Table) -> list[Array] | None:
    """None unless all are plain, and of one length. A single value stands for a whole column."""
    lengths = {
        len(column) for column in table.values() if isinstance(column, list | range) or np.shape(column)
    }
    if len(lengths) != 1:
        return None
    (rows,) = lengths
    filled = ([column] * rows if np.isscalar(column) else column for column in table.values())
    columns = [plain for plain in map(_plain_column, filled) if plain is not None]
    return columns if len(columns) == len(table) else None


def write_table(path: Path, table: "Table | pd.DataFrame", missing: str = "") -> None:
    """Plain columns are written as pandas would write them, since importing it is a tenth of a short run."""
    columns = _plain_columns(table) if isinstance(table, dict) else None
    if columns is None:
        _write_by_pandas(path, table, missing)
        return
    with atomic(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, table))
        for first in range(0, len(columns[0]), _ROWS_AT_ONCE):
            cells = [_cells(column[first : first + _ROWS_AT_ONCE], missing) for column in columns]
            writer.writerows(zip(*cells, strict=True))


def _write_by_pandas(path: Path, table: "Table | pd.DataFrame", missing: str) -> None:
    import pandas as pd

    frame = pd.DataFrame(table).rename(columns=as_text)
    for name in frame.columns:
        if frame[name].dtype.kind not in "biuf":
            frame[name] = frame[name].map({value: as_text(value) for value in frame[name].unique()})
    with atomic(path) as partial:
        frame.to_csv(partial, index=False, na_rep=missing, lineterminator="\n", encoding="utf-8")


def read_table(path: Path) -> "pd.DataFrame":
    import pandas as pd

    text: Any = dict.fromkeys(_TEXT_COLUMNS, str)
    # From pandas 3.1 the default parser is exact and the option is deprecated.
    exact: Any = {"float_precision": "round_trip"} if pd.__version__.startswith(("2.", "3.0")) else {}
    try:
        frame = pd.read_csv(path, dtype=text, keep_default_na=False, na_values=[""], **exact)
    except (OSError, ValueError) as error:
        raise PisError(f"{path} is missing or damaged: {error}") from None
    for name in frame.columns.intersection(_TEXT_COLUMNS):
        frame[name] = frame[name].fillna("").str.removeprefix("'")
    return frame.rename(columns=lambda name: name.removeprefix("'"))
