"""A user's file as a Dataset: which columns are observations, and which one labels the rows."""

import re
import unicodedata
from collections.abc import Sequence
from functools import partial

import numpy as np

from pis.core.errors import PisError
from pis.core.settings import suggest
from pis.core.types import Array, Dataset
from pis.data.cells import DATE, MISSING, NUMBER, TEXT, decimal_mark, tidy, to_numbers
from pis.data.columns import Columns
from pis.data.formats import INDEX_NAMES, read_columns
from pis.data.settings import DataSettings
from pis.data.transforms import TRANSFORMS


def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFC", name).casefold()).strip()


def _position(wanted: int | str, names: list[str], key: str, path: str) -> int:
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


def _counts_rows(block: Columns, column: int) -> bool:
    head = block.texts(column)[:1000]
    return (
        len(head) > 2 and all(map(str.isdecimal, head)) and bool((np.diff(list(map(int, head))) == 1).all())
    )


def _choose(
    block: Columns, names: list[str], expected: Sequence[str] | None, settings: DataSettings, path: str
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
            j for j in spare if INDEX_NAMES.fullmatch(tidy(block.names[j])) and (block.names[j] or j == 0)
        ]
        indices += named if chosen or len(numeric) > 1 else [j for j in named if _counts_rows(block, j)]
    # Any other first column that counts up is an index only if the model has no use for it, or chance is ruled out.
    surplus = (
        len(numeric) > len(expected)
        if expected
        else len(numeric) > 1 and (not block.names or len(block.lines) >= 10)
    )
    if (chosen or surplus) and spare and spare[0] == used[0] and _counts_rows(block, used[0]):
        indices.append(used[0])
    indices += [j for j in spare[:1] if block.kinds[j] == TEXT]
    if block.index is not None:
        indices = list(block.index)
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


def _numbers(
    block: Columns, chosen: list[int], names: list[str], settings: DataSettings
) -> tuple[Array, str]:
    """The chosen columns, and their decimal mark."""
    texts = [cell for j in chosen if isinstance(block.cells[j], list) for cell in block.cells[j]]
    mark = {"comma": ",", "point": "."}.get(settings.decimal or "") or decimal_mark(
        texts, block.european, block.origin
    )

    def place(name: str, row: int) -> str:
        return f"{block.origin}, {block.unit} {block.lines[row]}, {name}"

    columns = [to_numbers(block.cells[j], mark, settings.missing, partial(place, names[j])) for j in chosen]
    return np.column_stack(columns), mark


def _from_columns(block: Columns, expected: Sequence[str] | None, settings: DataSettings) -> Dataset:
    names = [name or f"column {j}" for j, name in enumerate(block.names or [""] * len(block.kinds))]
    chosen, index = _choose(block, names, expected, settings, block.origin)
    chosen += [
        _position(column, names, "data.truth", block.origin) for column in (settings.truth or {}).values()
    ]
    values, mark = _numbers(block, chosen, names, settings)
    data = Dataset(values, [names[j] for j in chosen], notes=block.notes + ["decimal comma"] * (mark == ","))
    if index is not None:
        data.labels, data.label_name = block.texts(index), names[index]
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
    block = read_columns(settings, key)
    data, path = _from_columns(block, expected, settings), block.origin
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
