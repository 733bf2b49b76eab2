"""A user's file as a Dataset: its numbers, in order of time and transformed."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pis.core.errors import PisError, WidthError
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array, Dataset
from pis.data.cells import MISSING, decimal_mark, tidy, to_numbers, without_sign
from pis.data.codes import suspect_codes
from pis.data.columns import Columns
from pis.data.dates import Unreadable
from pis.data.formats import read_columns
from pis.data.index import read_clock
from pis.data.roles import Roles, find_roles
from pis.data.settings import DataSettings
from pis.data.times import set_times
from pis.data.transforms import TRANSFORMS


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
    for sign in sorted({without_sign(tidy(cell))[1] for cell in texts[:: 1 + len(texts) // 500]} - {""}):
        block.notes.append("5% is read as 5" if sign == "%" else f"the sign {sign} is left out")
    return np.column_stack(columns), mark


def _warn_of_codes(data: Dataset, values: Array, names: list[str]) -> None:
    for name, column in zip(names, values.T, strict=True):
        if codes := suspect_codes(column):
            listed = ",".join(f"{code:g}" for code in codes)
            data.warnings.add(
                Finding(
                    "missing_code",
                    About.FILE,
                    Gravity.CAUTION,
                    message=f"{name} holds {listed} in {np.isin(column, codes).sum()} row(s), which "
                    "looks like a code for a missing value but was read as a number.",
                    way_out=f"If it is one, add data.missing=[{listed}].",
                )
            )


def _check_known(data: Dataset, block: Columns) -> None:
    """Inputs and errors, in the file's order."""
    if data.inputs is not None and (gaps := np.isnan(data.inputs).any(axis=1)).any():
        raise PisError(
            f"{block.origin}, {block.unit} {block.lines[int(np.argmax(gaps))]}: an input is missing. "
            "Inputs are taken as known, so fill it in."
        )
    if data.errors is None or not data.values.size:
        return
    if data.errors.shape[1] not in (1, data.values.shape[1]):
        raise PisError(f"data.errors needs one column, or one for each of {_listed(data.columns)}.")
    if (bad := (~(data.errors > 0) & ~np.isnan(data.values)).any(axis=1)).any():
        raise PisError(
            f"{block.origin}, {block.unit} {block.lines[int(np.argmax(bad))]}: data.errors must be a positive "
            "standard deviation wherever there is an observation."
        )
    known = data.errors > 0
    data.errors = np.where(
        known, data.errors, np.median(data.errors[known]) if known.any() else 1.0
    ) + np.zeros(data.values.shape)


def _from_columns(
    block: Columns, names: list[str], roles: Roles, settings: DataSettings
) -> tuple[Dataset, str]:
    """The data set in the file's order, and its decimal mark."""
    groups = [roles.observed, roles.truths, roles.inputs, roles.errors]
    chosen = [j for group in groups for j in group]
    numbers, mark = _numbers(block, chosen, names, settings)
    values, *others = np.split(numbers, np.cumsum([len(group) for group in groups[:-1]]), axis=1)
    data = Dataset(
        values, [names[j] for j in roles.observed], notes=block.notes + ["decimal comma"] * (mark == ",")
    )
    data.truth, data.inputs, data.errors = (part if part.size else None for part in others)
    data.input_names = [names[j] for j in roles.inputs]
    _check_known(data, block)
    _warn_of_codes(data, numbers, [names[j] for j in chosen])
    if roles.index:
        data.labels = list(map(" ".join, zip(*map(block.texts, roles.index), strict=True)))
        data.label_name = " ".join(names[j] for j in roles.index)
    unused = [j for j, kind in enumerate(block.kinds) if j not in chosen + roles.index and kind != MISSING]
    for role, columns in (("inputs", roles.inputs), ("errors", roles.errors), ("not used", unused)):
        if columns:
            data.notes.append(f"{role}: {_listed([names[j] for j in columns])}")
    return data, mark


def _listed(names: list[str]) -> str:
    return ", ".join(names if len(names) <= 8 else [*names[:3], "...", names[-1]])


def read_table(
    settings: DataSettings,
    expected: Sequence[str] | None = None,
    key: str = "data.path",
    inputs: Sequence[str] | None = None,
    time_unit: str | None = None,
) -> Dataset:
    """`expected`, `inputs` and `time_unit` are the model's, if it has them. Only data.path is ordered by time.

    `truth` holds the columns of data.truth, in its order. A file of inputs alone gives no columns.
    """
    block = read_columns(settings, key)
    path, names = (
        block.origin,
        [name or f"column {j}" for j, name in enumerate(block.names or [""] * len(block.kinds))],
    )
    roles = find_roles(block, names, settings, expected, inputs)
    data, mark = _from_columns(block, names, roles, settings)
    try:
        if (
            key == "data.path"
            and roles.index
            and (clock := read_clock(block, roles.index, names, mark, settings))
        ):
            set_times(data, clock, settings.time_unit, time_unit)
    except Unreadable as reason:
        data.time_problem = f"In {data.label_name}, {reason}."
        data.warnings.add(
            Finding(
                "unordered",
                About.FILE,
                Gravity.CAUTION,
                message=f"{data.time_problem} The rows were taken in the file's order, as equal steps.",
            )
        )
    if not data.columns:
        return data
    for name in settings.transform:
        TRANSFORMS[name](data)
    if expected and len(data.columns) != len(expected):
        hint = (
            "data.transpose=true if the file's rows are the variables"
            if len(data.values) == len(expected)
            else "change the model's size"
        )
        raise WidthError(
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
