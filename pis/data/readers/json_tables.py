"""Reading JSON and JSON Lines: records, rows or named columns, at any depth of a service's answer."""

import json
import re
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path
from typing import Any

from pis.core.errors import PisError
from pis.data.archives import pick
from pis.data.cells import NUMBER, TEXT, kind_of
from pis.data.columns import Columns, from_records
from pis.data.periods import period_columns
from pis.data.settings import DataSettings
from pis.data.sources import STRING_BYTES, check_parsing, decoded, opening

Record = dict[str, Any]
_OPENS_JSON = re.compile(r'\{\s*["}]|\[\s*[\[{]|\[\s*(-?[\d.eE+-]+|null)\s*,')  # "[s],[m]" is a header
_SUFFIXES = {".json", ".jsonl", ".ndjson", ".geojson"}
_SPACE = re.compile(r"[\s\x1e]*")
_VALUE_BYTES = 260  # in memory, with the record that a lone value becomes
_CONTAINER_BYTES = 200
_LONGEST_NAME = 500  # characters; every inner name repeats the outer ones
_RECORDS_JUDGED = 200  # to tell whether a list holds numbers


def recognises(raw: bytes, path: Path) -> bool:
    start = opening(raw)
    is_named = path.suffix.lower() in _SUFFIXES and start.startswith(("[", "{", "/", "`"))
    return is_named or bool(_OPENS_JSON.match(start))


def _parsed(text: str, path: Path) -> Any:
    """Several values, one after another, make a list. Numbers stay as they were written."""
    containers = text.count("[") + text.count("{")
    plain_values = max(text.count(","), text.count("\n"))
    check_parsing(_VALUE_BYTES * plain_values + _CONTAINER_BYTES * containers + 2 * len(text), path)
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    values = []
    end = 0
    try:
        while (space := _SPACE.match(text, end)) and space.end() < len(text):
            value, end = decoder.raw_decode(text, space.end())
            values.append(value)
            check_parsing(_VALUE_BYTES * len(values), path)
    except json.JSONDecodeError as error:
        raise PisError(
            f"{path}, line {error.lineno}, column {error.colno} is not valid JSON ({error.msg}). "
            "Correct it, or fetch the file again. JSON allows no comments, and no comma before a closing bracket."
        ) from None
    return values[0] if len(values) == 1 else values


def _is_plain(value: Any) -> bool:
    return not isinstance(value, list | dict)


def _is_vector(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(map(_is_plain, value))


def _check_name(name: str) -> None:
    """An overlong name is reported like the deep nesting that usually causes it."""
    if len(name) > _LONGEST_NAME:
        raise RecursionError


def _flat(record: Record, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Inner fields are named outer.inner. GeoJSON gives a point's longitude first."""
    _check_name(prefix)
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, "" if key == "properties" else f"{prefix}{key}.")
        elif key == "coordinates" and _is_vector(value):
            yield from zip(("longitude", "latitude", "elevation"), map(str, value), strict=False)
        elif _is_vector(value):
            yield from _flat({str(k): entry for k, entry in enumerate(value)}, f"{prefix}{key}.")
        elif _is_plain(value):
            yield prefix + key, "" if value is None else str(value)


def _from_rows(rows: list[list[Any]], names: list[Any] | None, path: Path) -> list[Record]:
    """A first row of words is the header."""
    if names is None and len(rows) > 1 and all(kind_of(str(cell)) == TEXT for cell in rows[0]):
        names, *rows = rows
    names = names or [f"column {j}" for j in range(len(rows[0]))]
    if len(set(names)) < len(names):
        raise PisError(f"{path} gives two columns one name. Rename one.")
    for number, row in enumerate(rows, 1):
        if len(row) != len(names):
            raise PisError(
                f"{path}, row {number} has {len(row)} values where the table has {len(names)}. "
                "Write null for a missing one."
            )
    return [dict(zip(map(str, names), row, strict=True)) for row in rows]


def _list_as_records(values: list[Any], name: str, path: Path) -> list[Record] | None:
    if all(isinstance(value, dict) for value in values):
        return values
    if _is_vector(values):
        return [{name.rpartition(".")[2] or "y": value} for value in values]
    if not all(map(_is_vector, values)):
        return None
    if name.endswith("coordinates"):
        return [{"coordinates": point} for point in values]
    return _from_rows(values, None, path)


def _are_labels(keys: list[str]) -> bool:
    return len(keys) > 1 and all(kind_of(key) != TEXT for key in keys)


def _mapping_as_records(fields: Record, path: Path) -> list[Record] | None:
    """Named columns, and the layouts that pandas calls split, index and columns."""
    rows = fields.get("data")
    if _is_vector(fields.get("columns")) and isinstance(rows, list) and rows and all(map(_is_vector, rows)):
        records = _from_rows(rows, fields["columns"], path)
        labels = fields["index"] if _is_vector(fields.get("index")) else []
        if len(labels) != len(records):
            return records
        return [{"": label} | record for label, record in zip(labels, records, strict=True)]
    if _are_labels(list(fields)):
        return [{"": key} | (row if isinstance(row, dict) else {"y": row}) for key, row in fields.items()]
    if fields and all(isinstance(column, dict) and _are_labels(list(column)) for column in fields.values()):
        labels = list(dict.fromkeys(label for column in fields.values() for label in column))
        check_parsing(STRING_BYTES * len(labels) * len(fields), path)
        return [
            {"": label} | {name: column.get(label) for name, column in fields.items()} for label in labels
        ]
    vectors = {name: value for name, value in fields.items() if _is_vector(value)}
    if len(set(map(len, vectors.values()))) == 1:
        return [dict(zip(vectors, row, strict=True)) for row in zip_longest(*vectors.values())]
    return None


def _holds_table(record: Record) -> bool:
    """As a wrapper around a series does."""
    for value in record.values():
        if isinstance(value, dict) and _holds_table(value):
            return True
        if isinstance(value, list) and value and not _is_vector(value):
            return True
    return False


def _tables(value: Any, name: str, path: Path) -> Iterator[tuple[str, list[Record]]]:
    """Every table within a value, named by the keys that lead to it."""
    if not value or _is_plain(value):
        return
    _check_name(name)
    if isinstance(value, dict):
        records = _mapping_as_records(value, path)
        inner = list(value.items())
        if records and (_are_labels(list(value)) or "columns" in value or len(records[0]) > len(value)):
            inner = []
        elif records:
            inner = [(key, entry) for key, entry in inner if not _is_vector(entry)]
    else:
        records = _list_as_records(value, name, path)
        inner = [] if records and not _holds_table(records[0]) else list(enumerate(value))
    if records:
        yield name, records
    for key, entry in inner:
        yield from _tables(entry, f"{name}.{key}".lstrip("."), path)


def _holds_numbers(records: list[Record]) -> bool:
    sample = records[:: 1 + len(records) // _RECORDS_JUDGED]
    return any(kind_of(cell) == NUMBER for record in sample for _, cell in _flat(record))


def _chosen_table(document: Any, path: Path, wanted: int | str | None) -> tuple[str, list[Record]]:
    """Single records are a service's remarks on its answer, if there is a longer table."""
    tables = {name or "top": rows for name, rows in _tables(document, "", path) if _holds_numbers(rows)}
    if not tables:
        raise PisError(f'{path} holds no table of numbers. Write records, as in [{{"t": 1, "y": 2.5}}, ...].')
    names = [name for name, records in tables.items() if len(records) > 1] or list(tables)
    name = pick(names, wanted, path, "tables")
    return name, tables[name]


def read(raw: bytes, path: Path, settings: DataSettings) -> Columns:
    notes: list[str] = []
    try:
        document = _parsed(decoded(raw, path, settings.encoding, notes), path)
        name, records = _chosen_table(document, path, settings.sheet)
        table = from_records((dict(_flat(record)) for record in records), path, unit="record")
    except RecursionError:
        raise PisError(
            f"{path} is nested too deeply, or under very long names. Save it as a list of records, or as CSV."
        ) from None
    table.across = period_columns(table.titles)
    if settings.transpose and not table.across:
        raise PisError(f"data.transpose does not apply to {path}, whose keys are no dates. Leave it out.")
    table.notes = notes if name == "top" else [*notes, f"table {name}"]
    return table
