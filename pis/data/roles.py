"""Which of a table's columns are the observations, the index, the inputs and so on."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pis.core.errors import PisError
from pis.core.settings import suggest
from pis.data.cells import DATE, MISSING, NUMBER, TEXT, tidy
from pis.data.columns import Columns
from pis.data.formats import INDEX_NAMES
from pis.data.index import COUNTER, TIME_NAMES, companions_of, words_of
from pis.data.settings import DataSettings


@dataclass
class Roles:
    """Positions of columns."""

    observed: list[int]
    index: list[int]
    truths: list[int]
    inputs: list[int]
    errors: list[int]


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


def _by_names(wanted: Sequence[str] | None, names: list[str]) -> list[int]:
    """A model's own names pick the columns, if all are there."""
    keys = [_key(name) for name in names]
    found = wanted and all(keys.count(_key(name)) == 1 for name in wanted)
    return [keys.index(_key(name)) for name in wanted or []] if found else []


def _index_candidates(
    block: Columns, used: list[int], chosen: list[int], expected: Sequence[str] | None, may_be_alone: bool
) -> list[int]:
    """The likeliest first. None of them is an observation."""
    numeric = [j for j in used if block.kinds[j] in (NUMBER, MISSING)]
    spare = [j for j in used if j not in chosen]
    surplus = (
        len(numeric) > len(expected)
        if expected
        else len(numeric) > 1 and (not block.names or len(block.lines) >= 10)
    )
    indices = [j for j in spare if block.kinds[j] == DATE]
    if block.names:
        names = block.names
        named = [j for j in spare if INDEX_NAMES.fullmatch(tidy(names[j])) and (names[j] or j == 0)]
        named = (
            named
            if chosen or len(numeric) > 1 or may_be_alone
            else [j for j in named if _counts_rows(block, j)]
        )
        if chosen or (expected and len(numeric) - len(named) > len(expected)):
            named += [
                j
                for j in spare
                if TIME_NAMES.fullmatch(words_of(names[j])) or words_of(names[j]) in ("yr", "yyyy")
            ]
        indices += sorted(named, key=lambda j: not names[j] or bool(COUNTER.fullmatch(tidy(names[j]))))
    # Any other first column that counts up is an index only if the model has no use for it, or chance is ruled out.
    if (chosen or surplus) and spare and spare[0] == used[0] and _counts_rows(block, used[0]):
        indices.append(used[0])
    return indices + [j for j in spare[:1] if block.kinds[j] == TEXT]


def find_roles(
    block: Columns,
    names: list[str],
    settings: DataSettings,
    expected: Sequence[str] | None,
    inputs: Sequence[str] | None,
) -> Roles:
    def listed(key: str, wanted: Iterable[int | str] | None) -> list[int]:
        rows = [names, *block.aliases]
        naming = [
            next((row for row in rows if _key(str(column)) in map(_key, row)), names)
            for column in wanted or []
        ]
        return [
            _position(column, row, f"data.{key}", block.origin)
            for column, row in zip(wanted or [], naming, strict=True)
        ]

    roles = Roles(
        listed("columns", settings.columns) or _by_names(expected, names),
        listed("index", settings.index),
        listed("truth", (settings.truth or {}).values()),
        listed("inputs", settings.inputs) or _by_names(inputs, names),
        listed("errors", settings.errors),
    )

    used = [j for j, kind in enumerate(block.kinds) if kind != MISSING or (block.names and block.names[j])]
    used = [j for j in used if j not in roles.truths + roles.inputs + roles.errors]
    candidates = (
        _index_candidates(block, used, roles.observed, expected, bool(roles.inputs))
        if block.index is None
        else block.index
    )
    if settings.index is None and candidates:
        spare = [j for j in used if j not in roles.observed]
        roles.index = block.index or companions_of(block, names, candidates[0], spare)
    numeric = [j for j in used if block.kinds[j] in (NUMBER, MISSING)]
    roles.observed = roles.observed or [j for j in numeric if j not in candidates + roles.index]
    if not roles.observed and not roles.inputs:
        raise PisError(
            f"{block.origin} has no column of numbers besides its index. Choose with data.columns: "
            f"{', '.join(names[:30])}."
        )
    return roles
