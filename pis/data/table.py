"""A user's file as a Dataset: its numbers, in order of time and transformed."""

from collections.abc import Sequence
from functools import partial
from itertools import chain

import numpy as np

from pis.core.by_unit import merged_remarks
from pis.core.errors import PisError, WidthError
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array, Dataset, Groups
from pis.data.cells import MISSING, NUMBER, decimal_mark, tidy, to_numbers, without_sign
from pis.data.clocks import Clock
from pis.data.codes import suspect_codes
from pis.data.columns import Columns
from pis.data.dates import Unreadable
from pis.data.formats import read_columns
from pis.data.groups import by_unit, twin_names_warning
from pis.data.index import read_clock
from pis.data.lookup import typed_columns
from pis.data.ordering import arrange, order_metres, paired_errors
from pis.data.panels import drop_empty, pooled, unit_of, without_failing
from pis.data.periods import MONTHS
from pis.data.quantities import in_numbered_order, in_order_of, quantity_of
from pis.data.reshaping import with_times_down
from pis.data.roles import Roles, find_roles
from pis.data.selection import selected
from pis.data.series import check_one_series
from pis.data.settings import DataSettings
from pis.data.texts import as_labels, packed
from pis.data.times import counted_in, set_times
from pis.data.transforms import TRANSFORMS

_DECIMAL_MARKS = {"comma": ",", "point": "."}
_CELLS_SEARCHED = 500  # for signs such as % or $, which only a note depends on
_MOST_LISTED = 8  # names in a message


def _listed(names: list[str]) -> str:
    if len(names) > _MOST_LISTED:
        names = [*names[:3], "...", names[-1]]
    return ", ".join(names)


def _notes_on_signs(columns: list[Sequence[str]]) -> list[str]:
    stride = 1 + sum(map(len, columns)) // _CELLS_SEARCHED
    sample = (cell for k, cells in enumerate(columns) for cell in cells[-k * len(cells) % stride :: stride])
    signs = {without_sign(tidy(cell))[1] for cell in sample} - {""}
    return ["5% is read as 5" if sign == "%" else f"the sign {sign} is left out" for sign in sorted(signs)]


def _numbers(
    block: Columns, chosen: list[int], names: list[str], settings: DataSettings
) -> tuple[Array, str]:
    """The chosen columns, and their decimal mark."""
    texts = [block.cells[j] for j in chosen if not isinstance(block.cells[j], np.ndarray)]
    stated_mark = _DECIMAL_MARKS.get(settings.decimal or "")
    mark = stated_mark or decimal_mark(chain(*texts), block.european, block.origin)

    def place(name: str, row: int) -> str:
        return f"{block.origin}, {block.place(row)}, {name}"

    numbers = np.empty((len(block.lines), len(chosen)))
    for k, j in enumerate(chosen):
        numbers[:, k] = to_numbers(block.cells[j], mark, settings.missing, partial(place, names[j]))
    block.notes += _notes_on_signs(texts)
    if mark == ",":
        block.notes.append("decimal comma")
    return numbers, mark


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


def _first_place(block: Columns, faulty: Array) -> str:
    """Of the first row with a faulty cell."""
    return f"{block.origin}, {block.place(int(np.argmax(faulty.any(axis=1))))}"


def _check_inputs(inputs: Array, block: Columns) -> None:
    missing = np.isnan(inputs)
    if missing.any():
        raise PisError(
            f"{_first_place(block, missing)}: an input is missing. Inputs are taken as known, so fill it in."
        )


def _errors_in_full(errors: Array, data: Dataset, block: Columns) -> Array:
    """A positive one for every cell. Where nothing was observed, any will do."""
    if errors.shape[1] not in (1, data.values.shape[1]):
        raise PisError(f"data.errors needs one column, or one for each of {_listed(data.columns)}.")
    known = errors > 0
    lacking = ~known & ~np.isnan(data.values)
    if lacking.any():
        raise PisError(
            f"{_first_place(block, lacking)}: data.errors must be a positive "
            "standard deviation wherever there is an observation."
        )
    stand_in = np.median(errors[known]) if known.any() else 1.0
    return np.where(known, errors, stand_in) + np.zeros(data.values.shape)


def _notes_on_roles(block: Columns, names: list[str], roles: Roles) -> list[str]:
    used = {*roles.observed, *roles.truths, *roles.inputs, *roles.errors, *roles.index, *block.group}
    unused = [j for j, kind in enumerate(block.kinds) if j not in used and kind != MISSING]
    noted = {"inputs": roles.inputs, "errors": roles.errors, "not used": unused}
    return [f"{role}: {_listed([names[j] for j in columns])}" for role, columns in noted.items() if columns]


def _without_empty_fractions(texts: Sequence[str]) -> Sequence[str]:
    """Years that were stored as floats are 1871, not 1871.0."""
    if all(text.endswith(".0") and text[:-2].lstrip("-").isdecimal() for text in texts):
        return packed(text[:-2] for text in texts)
    return texts


def _from_columns(
    block: Columns, names: list[str], roles: Roles, settings: DataSettings
) -> tuple[Dataset, str]:
    """The data set in the file's order, and its decimal mark."""
    groups = [roles.observed, roles.truths, roles.inputs, roles.errors]
    chosen = [j for group in groups for j in group]
    numbers, mark = _numbers(block, chosen, names, settings)
    ends = np.cumsum([len(group) for group in groups])
    values, truth, inputs, errors = np.split(numbers, ends[:-1], axis=1)

    notes = block.notes + _notes_on_roles(block, names, roles)
    data = Dataset(values, [names[j] for j in roles.observed], notes=notes)
    data.input_names = [names[j] for j in roles.inputs]
    if truth.size:
        data.truth = truth
    if inputs.size:
        _check_inputs(inputs, block)
        data.inputs = inputs
    if errors.size:
        data.errors = _errors_in_full(errors, data, block) if values.size else errors
    _warn_of_codes(data, numbers, [names[j] for j in chosen])
    if roles.index:
        index_columns = [_without_empty_fractions(block.texts(j)) for j in roles.index]
        data.labels = as_labels(index_columns)
        data.label_name = " ".join(names[j] for j in roles.index)
    return data, mark


def _warn_of_no_order(data: Dataset, reason: Unreadable) -> None:
    data.time_problem = f"In {data.label_name}, {reason}."
    data.warnings.add(
        Finding(
            "unordered",
            About.FILE,
            Gravity.CAUTION,
            message=f"{data.time_problem} The rows were taken in the file's order, as equal steps.",
        )
    )


def _clock_of(data: Dataset, block: Columns, roles: Roles, mark: str, settings: DataSettings) -> Clock | None:
    try:
        return read_clock(block, roles.index, block.titles, mark, settings)
    except Unreadable as reason:
        _warn_of_no_order(data, reason)
        return None


def _order_by_time(data: Dataset, block: Columns, roles: Roles, as_written: Clock, counted: Clock) -> None:
    several_series = check_one_series(block, roles, as_written.times, data.values)
    set_times(data, as_written, counted)
    data.warnings.add(several_series)


def _transform(data: Dataset, settings: DataSettings, wanted: Sequence[str] | None) -> None:
    for name in settings.transform:
        TRANSFORMS[name](data)
    if "latlon_to_metres" in settings.transform:
        order_metres(data, wanted)
    data.values = np.ascontiguousarray(data.values)


def _check_observed(data: Dataset, block: Columns) -> None:
    if np.isnan(data.values).all():
        raise PisError(
            f"{block.origin}: every cell of {_listed(data.columns)} is missing. Choose other data.columns."
        )


def _units_in_order(
    whole: Dataset, block: Columns, roles: Roles, clocks: tuple[Clock, Clock] | None
) -> Groups:
    """The clocks are read from all the rows, so that the units agree on the dates' order, their unit and their origin."""
    if not whole.columns:
        raise PisError(f"data.group needs observations, and {block.origin} has only inputs. Leave it out.")
    _check_observed(whole, block)
    title = " / ".join(block.titles[j] for j in block.group)
    groups = Groups(title, {name: unit_of(whole, rows) for name, rows in block.units.items()})
    whole.warnings.add(twin_names_warning(block))
    drop_empty(whole, groups)
    if clocks:
        for name, unit in groups.units.items():
            rows = block.units[name]
            _order_by_time(unit, block.with_rows(rows), roles, *(clock.of_rows(rows) for clock in clocks))
    return groups


def _as_the_model_sees(
    block: Columns, roles: Roles, settings: DataSettings, wanted: Sequence[str] | None
) -> list[str]:
    """The names of the observed columns after the transforms."""
    if "latlon_to_metres" not in settings.transform:
        return [block.titles[j] for j in roles.observed]
    metres = ["east", "north"]
    return [metres[k] for k in in_order_of(wanted, metres)] if wanted and len(wanted) == 2 else metres


def _check_width(data: Dataset, width: int, block: Columns, roles: Roles) -> None:
    if len(data.columns) == width:
        return
    if len(data.values) == width and block.unit != "column":
        hint = "set data.transpose=true if the file's rows are the variables"
    elif width == 1 and len(data.columns) == len(MONTHS) and not block.names:
        hint = "if each row is a year, add the header Year, Jan, Feb, ..., Dec"
    else:
        hint = "change the model's size"
    example = ""
    if width < len(roles.observed) and width <= _MOST_LISTED:
        example = f", as in {typed_columns('data.columns', roles.observed[:width], block)}"
    raise WidthError(
        f"The model observes {width} value(s) a row, but {block.origin} gives {len(data.columns)}: "
        f"{_listed(data.columns)}. Choose with data.columns{example}, or {hint}."
    )


def read_table(
    settings: DataSettings,
    expected: Sequence[str] | None = None,
    key: str = "data.path",
    inputs: Sequence[str] | None = None,
    time_unit: str | None = None,
    meanings: Sequence[str] | None = None,
) -> Dataset:
    """`expected`, `inputs` and `time_unit` are the model's, if it has them. Only data.path is ordered by time.

    `meanings` are what the expected columns hold, where their own names, such as y1, do not say.
    `truth` holds the columns of data.truth, in its order. A file of inputs alone gives no columns.
    """
    block = with_times_down(selected(read_columns(settings, key), settings.where), settings, expected)
    block = by_unit(block, settings)
    names = block.titles
    roles = find_roles(block, names, settings, expected, inputs)
    has_models_names = [names[j].lower() for j in roles.observed] == list(expected or ())
    wanted = expected if has_models_names else meanings or expected
    findings = arrange(block, roles, settings, wanted, inputs)
    roles.errors = paired_errors(block, roles, _as_the_model_sees(block, roles, settings, wanted))
    data, mark = _from_columns(block, names, roles, settings)
    data.warnings.add(*findings)
    clocks = None
    if key == "data.path" and roles.index and (clock := _clock_of(data, block, roles, mark, settings)):
        clocks = clock, counted_in(clock, settings.time_unit, time_unit)
    if block.units:
        groups = _units_in_order(data, block, roles, clocks)
        without_failing(groups, lambda _, unit: _transform(unit, settings, wanted))
        data = pooled(data, groups)
    else:
        if clocks:
            _order_by_time(data, block, roles, *clocks)
        if not data.columns:
            return data
        _transform(data, settings, wanted)
    if expected:
        _check_width(data, len(expected), block, roles)
    _check_observed(data, block)
    return data


def read_quantities(path: str, key: str, wanted: Sequence[str], with_rest: bool = False) -> Array:
    """The wanted columns of a side file or log, by name where it has names, and else its first ones.

    `with_rest` adds its other columns of numbers after them.
    """
    block = read_columns(DataSettings(path=path), key)
    names = block.titles
    if len(names) < len(wanted):
        raise PisError(f"{key}: {path} has {len(names)} column(s), and needs {', '.join(wanted)}.")
    chosen = in_order_of(wanted, names)
    for j, quantity in zip(chosen, wanted, strict=True):
        if quantity in ("speed", "range") and quantity_of(names[j]) in ("x", "y"):
            raise PisError(
                f"{key}: {path} has {names[j]} where the {quantity} belongs. Convert or rename it."
            )
    if with_rest:
        rest = [
            j
            for j, kind in enumerate(block.kinds)
            if kind == NUMBER or (kind == MISSING and block.names and block.names[j])
        ]
        rest = [j for j in rest if j not in chosen]
        chosen += [rest[k] for k in in_numbered_order([names[j] for j in rest])]
    return _numbers(block, chosen, names, DataSettings())[0]


def _about_units(data: Dataset, groups: Groups) -> list[str]:
    lengths = [len(unit.values) for unit in groups.units.values()]
    rows = " to ".join(map(str, sorted({min(lengths), max(lengths)})))
    remarks = [
        f"{len(lengths)} unit(s) by {groups.title} ({_listed(list(groups.units))}), of {rows} rows each"
    ]
    if data.labels:
        remarks.append(f"rows labelled by {data.label_name}")
    return remarks + data.notes + merged_remarks({name: unit.notes for name, unit in groups.units.items()})


def account(data: Dataset) -> str:
    """What was read, in one line."""
    rows, width = data.values.shape
    missing = np.isnan(data.values).sum()
    remarks = [f"{rows} rows, {width} column(s) ({_listed(data.columns)}), {missing} missing cells"]
    if data.groups:
        return "; ".join(remarks + _about_units(data, data.groups))
    if data.labels:
        remarks.append(f"rows labelled by {data.label_name} ({data.labels[0]} to {data.labels[-1]})")
    return "; ".join(remarks + data.notes)
