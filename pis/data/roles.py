"""Which of a table's columns are the observations, the index, the inputs and so on."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pis.core.errors import PisError
from pis.core.settings import suggest
from pis.data.cells import DATE, MISSING, NUMBER, TEXT
from pis.data.columns import Columns
from pis.data.index import companions_of
from pis.data.names import is_counter_name, is_index_name, is_time_name
from pis.data.settings import DataSettings

_MOST_LISTED = 30  # names in a message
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


def _key(name: str) -> str:
    """Names match whatever their case, and whether spaces, dashes or underscores part their words."""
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
            f"{key}: {path} has no column {text}; positions start at 0. {suggest(text, names[:_MOST_LISTED], 'Columns')}"
        )
    return matches[0]


def _positions(wanted: Iterable[int | str] | None, key: str, table: Columns, names: list[str]) -> list[int]:
    """Of the columns that a key lists. A name may come from any row of the header."""
    positions = []
    for column in wanted or []:
        naming_row = next(
            (row for row in (names, *table.aliases) if _key(str(column)) in map(_key, row)), names
        )
        positions.append(_position(column, naming_row, key, table.origin))
    return positions


def _counts_rows(table: Columns, column: int) -> bool:
    head = table.texts(column)[:_ROWS_JUDGED]
    if len(head) <= 2 or not all(map(str.isdecimal, head)):
        return False
    return bool((np.diff(list(map(int, head))) == 1).all())


def _by_names(wanted: Sequence[str] | None, names: list[str]) -> list[int]:
    """A model's own names pick the columns, if all are there."""
    keys = [_key(name) for name in names]
    if wanted and all(keys.count(_key(name)) == 1 for name in wanted):
        return [keys.index(_key(name)) for name in wanted]
    return []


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
    roles = Roles(
        observed=_positions(settings.columns, "data.columns", table, names) or _by_names(expected, names),
        index=_positions(settings.index, "data.index", table, names),
        truths=_positions((settings.truth or {}).values(), "data.truth", table, names),
        inputs=_positions(settings.inputs, "data.inputs", table, names) or _by_names(inputs, names),
        errors=_positions(settings.errors, "data.errors", table, names),
    )
    present = [j for j, kind in enumerate(table.kinds) if kind != MISSING or (table.names and table.names[j])]
    free = [j for j in present if j not in roles.truths + roles.inputs + roles.errors]
    candidates = _index_candidates(table, free, roles, expected)
    if settings.index is None and candidates:
        spare = [j for j in free if j not in roles.observed]
        roles.index = table.index or companions_of(table, names, candidates[0], spare)
    if not roles.observed:
        roles.observed = [j for j in _numeric(table, free) if j not in candidates + roles.index]
    if not roles.observed and not roles.inputs:
        raise PisError(
            f"{table.origin} has no column of numbers besides its index. Choose with data.columns: "
            f"{', '.join(names[:_MOST_LISTED])}."
        )
    return roles
