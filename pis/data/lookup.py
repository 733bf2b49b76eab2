"""Finding the columns that a key names, and writing a key as it has to be typed."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from pis.core.errors import PisError
from pis.core.settings import suggest
from pis.data.columns import Columns

MOST_LISTED = 30  # names in a message
_PLAIN_VALUE = re.compile(r"(?!(true|false|null|inf|nan)$)[a-z_][a-z0-9_./-]*|0|[1-9]\d*", re.I | re.ASCII)
_PLAIN_KEY = re.compile(r"[a-z_][a-z0-9_ ./-]*", re.I | re.ASCII)


def name_key(name: str) -> str:
    """Names match whatever their case, and whether spaces, dashes or underscores part their words."""
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFC", name).casefold()).strip()


def nearest(word: str, options: list[str], noun: str) -> str:
    """A hint that lists the first options, and the closest of all."""
    listed = {*options[:MOST_LISTED], *get_close_matches(word, options, n=1)}
    hint = suggest(word, listed, noun)
    return f"{hint[:-1]}, ..." if len(set(options)) > len(listed) else hint


def _position(wanted: int | str, names: list[str], key: str, path: str) -> int:
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        return wanted
    text = str(wanted)
    matches = [j for j, name in enumerate(names) if name == text]
    matches = matches or [j for j, name in enumerate(names) if name_key(name) == name_key(text)]
    if len(matches) > 1:
        raise PisError(f"{key}: {path} has {len(matches)} columns named {text}. Give a position: {matches}.")
    if not matches:
        hint = nearest(text, names, "Columns")
        raise PisError(f"{key}: {path} has no column {text}; positions start at 0. {hint}")
    return matches[0]


def positions_of(wanted: Iterable[int | str] | None, key: str, table: Columns) -> list[int]:
    """Of the columns that a key lists. A name may come from any row of the header."""
    names = table.titles
    positions = []
    for column in wanted or []:
        naming_row = next(
            (row for row in (names, *table.aliases) if name_key(str(column)) in map(name_key, row)), names
        )
        positions.append(_position(column, naming_row, key, table.origin))
    return positions


def typed(value: Any) -> str:
    """A value, or a list of them, as the command line takes it."""
    if isinstance(value, list):
        return f"[{','.join(map(typed, value))}]"
    text = "" if value is None else str(value)
    if _PLAIN_VALUE.fullmatch(text):
        return text
    return "'" + text.replace("'", "\\'") + "'"


def _for_the_shell(argument: str) -> str:
    return '"' + re.sub(r'(["$`])', r"\\\1", argument) + '"'


def _has_own_name(column: int, table: Columns) -> bool:
    return bool(table.names and table.names[column] and table.names.count(table.names[column]) == 1)


def typed_columns(key: str, columns: Sequence[int], table: Columns) -> str:
    """Such as "data.columns=[flow]", with its quotation marks."""
    names = table.titles
    by_name = [_has_own_name(j, table) and not names[j].isdecimal() for j in columns]
    listed = [names[j] if named else j for j, named in zip(columns, by_name, strict=True)]
    return _for_the_shell(f"{key}={typed(listed)}")


def typed_where(conditions: Mapping[int, Any], table: Columns) -> str:
    """Such as "data.where={place:north}". Hydra cannot quote a mapping's keys, so odd names go by position."""
    names = table.titles
    pairs = []
    for j, value in conditions.items():
        by_name = _has_own_name(j, table) and _PLAIN_KEY.fullmatch(names[j])
        pairs.append(f"{names[j] if by_name else j}:{typed(value)}")
    return _for_the_shell(f"data.where={{{','.join(pairs)}}}")
