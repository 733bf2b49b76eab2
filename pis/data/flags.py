"""Marks after a row's last number, such as * for a provisional value."""

import re
from collections import Counter

from pis.data.cells import MISSING, NUMBER, TEXT, kind_of
from pis.data.sources import Rows

_SYMBOL = re.compile(r"[*#!†‡]*")
_FLAG = re.compile(r"[*#!?†‡]*|[(\[]?[A-Za-z]{1,4}(:[A-Za-z])?[)\].*]?")


def _shape(row: list[str]) -> tuple[bool, ...]:
    """Which cells are words, up to the last that is not."""
    words = [kind_of(cell) == TEXT for cell in row]
    while words and (words[-1] or not row[len(words) - 1]):
        words.pop()
    return tuple(words)


def _detach(rows: Rows) -> list[str]:
    """Marks in the number's own cell: 7.5*."""
    found = []
    for row in rows.cells:
        if row and row[-1].endswith(("*", "†", "‡")) and kind_of(bare := row[-1].rstrip("*†‡ ")) == NUMBER:
            found.append(row[-1][len(bare) :].strip())
            row[-1] = bare
    return found


def _cut(rows: Rows) -> list[str]:
    """Marks in cells of their own. A column that the header names, or that has a word in every row, stays."""
    sample = rows.cells[:30] + rows.cells[30 :: max(1, len(rows.cells) // 100)]
    shapes = Counter(_shape(row) for row in sample if NUMBER in map(kind_of, row[:50]))
    if not shapes:
        return []
    shape = max(shapes, key=lambda each: (shapes[each], len(each)))
    width = len(shape)

    def is_data(row: list[str]) -> bool:
        pairs = zip(map(kind_of, row), shape, strict=False)
        return (
            len(row) >= width
            and any(row)
            and all(kind == MISSING or (kind == TEXT) == word for kind, word in pairs)
        )

    longer = [row for row in rows.cells if any(row[width:])]
    if not all(_FLAG.fullmatch(cell) or not is_data(row) for row in longer for cell in row[width:]):
        return []
    first = next((i for i, row in enumerate(rows.cells) if is_data(row)), 0)
    header = next((row for row in reversed(rows.cells[:first]) if len(row) >= width), [])
    if not longer or (any(header[width:]) and rows.separator != " "):
        return []
    flagged, bare = list(filter(is_data, longer)), [row for row in rows.cells[first:] if len(row) == width]
    if flagged and len(header) == max(map(len, flagged)):
        for row in filter(is_data, bare if any(header[width:]) else []):
            row += [""] * (len(header) - width)
        return []
    marks = [cell for row in flagged for cell in row[width:] if cell]
    # After a lone number, a word is likelier its unit.
    if not all(map(_SYMBOL.fullmatch, marks)) and (width == 1 or not any(map(is_data, bare))):
        return []
    for row in filter(is_data, rows.cells if flagged else []):
        del row[width:]
    return marks


def drop_flags(rows: Rows) -> None:
    if marks := _detach(rows) + _cut(rows):
        listed = " ".join(sorted(set(marks))[:5])
        rows.notes.append(f"{len(marks)} flag(s) after the last column ignored ({listed})")
