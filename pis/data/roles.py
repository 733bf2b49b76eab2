"""Which of a table's columns are the observations, the index, the inputs and so on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pis.core.errors import PisError
from pis.data.cells import DATE, MISSING, NUMBER, TEXT
from pis.data.clocks import gaps_within
from pis.data.columns import Columns
from pis.data.index import companions_of, is_constant
from pis.data.lookup import MOST_LISTED, name_key, positions_of
from pis.data.names import date_part, is_counter_name, is_index_name, is_time_name
from pis.data.quantities import matched
from pis.data.settings import DataSettings

_ROWS_JUDGED = 1000  # to tell whether a column counts the rows
_ROWS_BEYOND_CHANCE = 10  # measurements do not count up by one for so long


@dataclass
class Roles:
    """Positions of columns."""

    observed: list[int]
    index: list[int]
    truths: list[int]
    inputs: list[int]
    errors: list[int]


def _counts_rows(table: Columns, column: int) -> bool:
    head = table.texts(column)[:_ROWS_JUDGED]
    if len(head) <= 2 or not all(map(str.isdecimal, head)):
        return False
    return bool((gaps_within(np.array(list(map(int, head))), table.breaks) == 1).all())


def _by_names(wanted: Sequence[str] | None, names: list[str]) -> list[int]:
    """A model's own names pick the columns, if all are there."""
    keys = [name_key(name) for name in names]
    if wanted and all(keys.count(name_key(name)) == 1 for name in wanted):
        return [keys.index(name_key(name)) for name in wanted]
    return []


def _by_meanings(wanted: Sequence[str] | None, table: Columns) -> list[int]:
    """Likewise in any usual spelling, among the columns of numbers."""
    if not wanted:
        return []
    numeric = [j for j, kind in enumerate(table.kinds) if kind == NUMBER]
    matches = matched(wanted, [table.titles[j] for j in numeric], loosely=False)
    return [numeric[matches[slot]] for slot in sorted(matches)] if len(matches) == len(wanted) else []


def _only_selects(table: Columns, column: int) -> bool:
    """Whether a column has done its work in data.where or data.group."""
    if column in table.group:
        return True
    name = table.titles[column]
    is_time = table.kinds[column] == DATE or date_part(name) or is_time_name(name)
    return column in table.conditions and not is_time


def _numeric(table: Columns, columns: list[int]) -> list[int]:
    return [j for j in columns if table.kinds[j] in (NUMBER, MISSING)]


def _named_as_index(
    table: Columns, free: list[int], roles: Roles, expected: Sequence[str] | None
) -> list[int]:
    """Times come before mere counters."""
    names = table.names
    if not names:
        return []
    spare = [j for j in free if j not in roles.observed]
    numeric_count = len(_numeric(table, free))
    named = [j for j in spare if is_index_name(names[j]) and (names[j] or j == 0)]
    # A file's only numbers are its observations whatever their name, unless they count the rows.
    if numeric_count <= 1 and not roles.observed and not roles.inputs:
        named = [j for j in named if _counts_rows(table, j)]
    if roles.observed or (expected and numeric_count - len(named) > len(expected)):
        named += [j for j in spare if is_time_name(names[j])]
    return sorted(named, key=lambda j: not names[j] or is_counter_name(names[j]))


def _can_spare_a_counter(table: Columns, free: list[int], expected: Sequence[str] | None) -> bool:
    """A column that counts up is an index only if the model has no use for it, or chance is ruled out."""
    numeric_count = len(_numeric(table, free))
    if expected:
        return numeric_count > len(expected)
    return numeric_count > 1 and (not table.names or len(table.lines) >= _ROWS_BEYOND_CHANCE)


def _is_stamp(table: Columns, column: int) -> bool:
    """One date in every row, such as that of the download. A column named as the index is the day of the data."""
    return (
        table.kinds[column] == DATE and not is_index_name(table.titles[column]) and is_constant(table, column)
    )


def _index_candidates(
    table: Columns, free: list[int], roles: Roles, expected: Sequence[str] | None
) -> list[int]:
    """The likeliest first. None of them is an observation."""
    if table.index is not None:
        return table.index
    spare = [j for j in free if j not in roles.observed]
    if not spare:
        return []
    candidates = [j for j in spare if table.kinds[j] == DATE]
    candidates += _named_as_index(table, free, roles, expected)
    if any(not is_counter_name(table.titles[j]) and not is_constant(table, j) for j in candidates):
        candidates.sort(key=lambda j: _is_stamp(table, j))
    first = spare[0]
    may_count = first == free[0] and (roles.observed or _can_spare_a_counter(table, free, expected))
    if (may_count and _counts_rows(table, first)) or table.kinds[first] == TEXT:
        candidates.append(first)
    return candidates


def find_roles(
    table: Columns,
    names: list[str],
    settings: DataSettings,
    expected: Sequence[str] | None,
    inputs: Sequence[str] | None,
) -> Roles:
    """The user's keys decide first, then the model's names (`expected` and `inputs`), then what the columns hold."""
    in_degrees = (
        _by_meanings(("latitude", "longitude"), table) if "latlon_to_metres" in settings.transform else []
    )
    roles = Roles(
        observed=positions_of(settings.columns, "data.columns", table)
        or in_degrees
        or _by_names(expected, names),
        index=positions_of(settings.index, "data.index", table),
        truths=positions_of((settings.truth or {}).values(), "data.truth", table),
        inputs=positions_of(settings.inputs, "data.inputs", table)
        or _by_names(inputs, names)
        or _by_meanings(inputs, table),
        errors=positions_of(settings.errors, "data.errors", table),
    )
    present = [j for j, kind in enumerate(table.kinds) if kind != MISSING or (table.names and table.names[j])]
    free = [
        j
        for j in present
        if j not in roles.truths + roles.inputs + roles.errors and not _only_selects(table, j)
    ]
    candidates = _index_candidates(table, free, roles, expected)
    if settings.index is None and candidates:
        spare = [j for j in free if j not in roles.observed]
        roles.index = table.index or companions_of(table, names, candidates[0], spare)
    if not roles.observed:
        roles.observed = [j for j in _numeric(table, free) if j not in candidates + roles.index]
    if not roles.observed and not roles.inputs:
        raise PisError(
            f"{table.origin} has no column of numbers besides its index. Choose with data.columns: "
            f"{', '.join(names[:MOST_LISTED])}."
        )
    return roles
