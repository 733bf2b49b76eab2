"""Keeping the rows that `data.where` asks for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pis.core.errors import PisError
from pis.data.cells import MISSING, kind_of
from pis.data.columns import Columns
from pis.data.lookup import name_key, nearest, positions_of
from pis.data.rows import line_numbers


def _same_number(cell: str, text: str) -> bool:
    try:
        return float(cell.replace(",", ".")) == float(text)
    except ValueError:
        return False


def _spellings(wanted: Any, distinct: set[str]) -> set[str]:
    """The cells that stand for a value: itself, or else the same words or the same number."""
    if wanted in (None, ""):
        return {cell for cell in distinct if kind_of(cell) == MISSING}
    text = str(wanted)
    if text in distinct:
        return {text}
    same_words = {cell for cell in distinct if cell.casefold() == text.casefold()}
    same_number = {cell for cell in distinct if _same_number(cell, text)}
    return same_words or same_number or {cell for cell in distinct if name_key(cell) == name_key(text)}


def _rows_with(table: Columns, column: int, wanted: Any, rows: Sequence[int]) -> Sequence[int]:
    texts = table.texts(column)
    distinct = {texts[i] for i in rows}
    accepted: set[str] = set()
    for value in wanted if isinstance(wanted, list) else [wanted]:
        spellings = _spellings(value, distinct)
        if not spellings:
            among = "no row" if len(rows) == len(texts) else "no row that meets the other conditions"
            hint = nearest(str(value), sorted(distinct), "Values")
            raise PisError(
                f"data.where: in {table.origin}, {among} has {table.titles[column]} {value}. {hint}"
            )
        accepted |= spellings
    return line_numbers(i for i in rows if texts[i] in accepted)


def _as_column(key: int | str, table: Columns) -> int | str:
    """A stored config holds a position as text."""
    return int(key) if str(key).isdecimal() and key not in table.titles else key


def selected(table: Columns, where: dict[int | str, Any] | None) -> Columns:
    if not where:
        return table
    columns = positions_of([_as_column(key, table) for key in where], "data.where", table)
    conditions = dict(zip(columns, where.values(), strict=True))
    rows: Sequence[int] = range(len(table.lines))
    for column, wanted in conditions.items():
        rows = _rows_with(table, column, wanted, rows)
    return replace(
        table.with_rows(rows),
        notes=[*table.notes, f"data.where keeps {len(rows)} of {len(table.lines)} rows"],
        conditions=conditions,
    )
