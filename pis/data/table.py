"""A user's file as a Dataset: which columns are observations, and which one labels the rows."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from pis.core.errors import PisError
from pis.core.settings import suggest
from pis.core.types import Array, Dataset
from pis.data.cells import DATE, MISSING, NUMBER, TEXT, decimal_mark, kind_of, tidy, to_numbers
from pis.data.layout import Block, find_block
from pis.data.settings import DataSettings
from pis.data.sources import Rows, read_array, read_bytes, read_rows
from pis.data.transforms import TRANSFORMS

_INDEX_NAMES = re.compile(
    r"|(t|time|timestamp|datetime|date|day|week|month|year|step|index|idx|id|n|no|row|sample|unnamed: 0)( ?[(\[].*)?"
)


def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFC", name).casefold()).strip()


def _position(wanted: int | str, names: list[str], key: str, path: Path) -> int:
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        return wanted
    text = str(wanted)
    matches = [j for j, name in enumerate(names) if name == text]
    matches = matches or [j for j, name in enumerate(names) if _key(name) == _key(text)]
    if len(matches) > 1:
        raise PisError(f"{key}: {path} has {len(matches)} columns named {text}. Give a position: {matches}.")
    if not matches:
        raise PisError(
            f"{key}: {path} has no column {text}; positions start at 0. {suggest(text, names[:30], 'Columns')}"
        )
    return matches[0]


def _counts_rows(block: Block, column: int) -> bool:
    head = [row[column] for row in block.cells[:1000]]
    return (
        len(head) > 2 and all(map(str.isdecimal, head)) and bool((np.diff(list(map(int, head))) == 1).all())
    )


def _choose(
    block: Block, names: list[str], expected: Sequence[str] | None, settings: DataSettings, path: Path
) -> tuple[list[int], int | None]:
    """The positions of the observations and of the index."""
    chosen = [_position(column, names, "data.columns", path) for column in settings.columns or []]
    keys = [_key(name) for name in names]
    if not chosen and expected and all(keys.count(_key(name)) == 1 for name in expected):
        chosen = [keys.index(_key(name)) for name in expected]
    used = [j for j, kind in enumerate(block.kinds) if kind != MISSING or (block.names and block.names[j])]
    numeric = [j for j in used if block.kinds[j] in (NUMBER, MISSING)]
    truths = [_position(column, names, "data.truth", path) for column in (settings.truth or {}).values()]
    used, numeric = ([j for j in columns if j not in truths] for columns in (used, numeric))
    spare = [j for j in used if j not in chosen]
    indices = [j for j in spare if block.kinds[j] == DATE]
    if block.names:
        named = [
            j for j in spare if _INDEX_NAMES.fullmatch(tidy(block.names[j])) and (block.names[j] or j == 0)
        ]
        indices += named if chosen or len(numeric) > 1 else [j for j in named if _counts_rows(block, j)]
    # Any other first column that counts up is an index only if the model has no use for it, or chance is ruled out.
    surplus = (
        len(numeric) > len(expected)
        if expected
        else len(numeric) > 1 and (not block.names or len(block.cells) >= 10)
    )
    if (chosen or surplus) and spare and spare[0] == used[0] and _counts_rows(block, used[0]):
        indices.append(used[0])
    indices += [j for j in spare[:1] if block.kinds[j] == TEXT]
    if settings.index is not None:
        indices.insert(0, _position(settings.index, names, "data.index", path))
    if not chosen:
        chosen = [j for j in numeric if j not in indices]
    if not chosen:
        raise PisError(
            f"{path} has no column of numbers besides its index. Choose with data.columns: "
            f"{', '.join(names[:30])}."
        )
    return chosen, indices[0] if indices else None


def _transposed(rows: Rows) -> Rows:
    kept = [row for row in rows.cells if len(row) > 1] or [row for row in rows.cells if row]
    width = max(map(len, kept), default=0)
    kept = [
        row + [""] * (width - len(row))
        for row in kept
        if any(kind_of(cell) in (NUMBER, DATE) for cell in row)
    ]
    cells = [list(column) for column in zip(*kept, strict=True)]
    return replace(rows, cells=cells, lines=list(range(1, width + 1)), comments={})


def _from_array(values: Array, settings: DataSettings, path: Path) -> Dataset:
    values = values.T if settings.transpose else values
    names = [f"column {j}" for j in range(values.shape[1])]
    chosen = [_position(column, names, "data.columns", path) for column in settings.columns or []]
    index = None if settings.index is None else _position(settings.index, names, "data.index", path)
    truths = [_position(column, names, "data.truth", path) for column in (settings.truth or {}).values()]
    chosen = (chosen or [j for j in range(len(names)) if j not in (index, *truths)]) + truths
    labels = None if index is None else list(map(repr, values[:, index].tolist()))
    values = np.where(
        np.isin(values, [code for code in settings.missing if not isinstance(code, str)]), np.nan, values
    )[:, chosen]
    if np.isinf(values).any():
        raise PisError(
            f"{path}, row {np.argmax(np.isinf(values).any(axis=1)) + 1}: a value is infinite. "
            "Use NaN if it is missing."
        )
    return Dataset(values, [names[j] for j in chosen], labels=labels, label_name="index" if labels else "")


def _from_rows(rows: Rows, expected: Sequence[str] | None, settings: DataSettings, path: Path) -> Dataset:
    block = find_block(rows, _INDEX_NAMES, settings, path)
    names = [name or f"column {j}" for j, name in enumerate(block.names or [""] * len(block.kinds))]
    chosen, index = _choose(block, names, expected, settings, path)
    chosen += [_position(column, names, "data.truth", path) for column in (settings.truth or {}).values()]
    columns = [[row[j] for row in block.cells] for j in chosen]
    if settings.decimal:
        mark = "," if settings.decimal == "comma" else "."
    else:
        mark = decimal_mark([cell for column in columns for cell in column], rows.separator == ";", str(path))
    unit = "column" if settings.transpose else "line"

    def place(name: str, row: int) -> str:
        return f"{path}, {unit} {block.lines[row]}, {name}"

    values = np.empty((len(block.cells), len(chosen)))
    for k, (j, column) in enumerate(zip(chosen, columns, strict=True)):
        values[:, k] = to_numbers(column, mark, settings.missing, partial(place, names[j]))
    data = Dataset(values, [names[j] for j in chosen], notes=rows.notes + ["decimal comma"] * (mark == ","))
    if index is not None:
        data.labels, data.label_name = [row[index] for row in block.cells], names[index]
        data.extra["decimal"] = mark
    if unused := [
        names[j] for j, kind in enumerate(block.kinds) if j not in chosen and j != index and kind != MISSING
    ]:
        data.notes.append(f"not used: {_listed(unused)}")
    return data


def _listed(names: list[str]) -> str:
    return ", ".join(names if len(names) <= 8 else [*names[:3], "...", names[-1]])


def read_table(
    settings: DataSettings, expected: Sequence[str] | None = None, key: str = "data.path"
) -> Dataset:
    """`expected` names the model's columns, if it has a fixed number of them."""
    path = Path(str(settings.path)).expanduser()
    raw = read_bytes(path, key)
    if raw.startswith(b"\x93NUMPY"):
        data = _from_array(read_array(raw, path), settings, path)
    else:
        rows = read_rows(raw, path, settings)
        data = _from_rows(_transposed(rows) if settings.transpose else rows, expected, settings, path)
    width = len(data.columns) - len(settings.truth or {})
    truths, data.values, data.columns = data.values[:, width:], data.values[:, :width], data.columns[:width]
    for name in settings.transform:
        TRANSFORMS[name](data)
    data.extra["truth"] = dict(zip(settings.truth or {}, truths[-len(data.values) :].T, strict=True))
    if expected and len(data.columns) != len(expected):
        hint = (
            "data.transpose=true if the file's rows are the variables"
            if len(data.values) == len(expected)
            else "change the model's size"
        )
        raise PisError(
            f"The model observes {len(expected)} value(s) a row, but {path} gives {len(data.columns)}: "
            f"{_listed(data.columns)}. Choose with data.columns=[name, ...], or {hint}."
        )
    if np.isnan(data.values).all():
        raise PisError(
            f"{path}: every cell of {_listed(data.columns)} is missing. Choose other data.columns."
        )
    data.values = np.ascontiguousarray(data.values)
    return data


def account(data: Dataset) -> str:
    """What was read, in one line."""
    rows, width = data.values.shape
    parts = [
        f"{rows} rows, {width} column(s) ({_listed(data.columns)}), {np.isnan(data.values).sum()} missing cells"
    ]
    if data.labels:
        parts.append(f"rows labelled by {data.label_name} ({data.labels[0]} to {data.labels[-1]})")
    return "; ".join(parts + data.notes)
