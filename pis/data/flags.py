"""Dropping the marks after numbers, such as * or p for a provisional value."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import partial

from pis.data.cells import MISSING, NUMBER, TEXT, kind_of
from pis.data.rows import CELLS_JUDGED, PackedRows, Rows, head_and_spread, line_numbers, padded

_SYMBOL = re.compile(r"[*#!†‡]*")
_FLAG = re.compile(r"[*#!?†‡]*|[(\[]?[A-Za-z]{1,4}(:[A-Za-z])?[)\].*]?")  # symbols, or such as (p) and est.
# A number, or Eurostat's colon for none, and then letters. Under a header of times, they cannot be a unit.
_FLAGGED = r"(:|[-+−]?\d[\d.,]*) ?(%s|[(\[][bepruEPR][)\]])"
OFFICE_FLAG = re.compile(
    _FLAGGED % r"(?<= )[bcdefinprsuz]{1,4}|(?<=: )@?[A-Za-z]{1,3}|[pPrRE]|[*†‡]+|\[[a-z]\]"
)
_PLAIN_FLAG = re.compile(_FLAGGED % r"(?<= )(?:[bepru]|[bdepu]{2,3})|(?<=: )[a-z]{1,3}")
# Most files have no flags, which one search of their packed bytes shows.
_STAR = re.compile(r"\*|†|‡".encode())
_ENDS_IN_NO_DIGIT = re.compile(rb"\0(?<=[^\d\0]\0)")
_MOST_LISTED = 5  # kinds of flag in the note
Shape = tuple[bool, ...]  # which of a row's cells are words, up to the last that is not


def _shape(row: list[str]) -> Shape:
    words = [kind_of(cell) == TEXT for cell in row]
    while words and (words[-1] or not row[len(words) - 1]):
        words.pop()
    return tuple(words)


def _usual_shape(rows: Rows) -> Shape | None:
    sample = head_and_spread(rows.cells, head=30, spread=100)
    counts = Counter(_shape(row) for row in sample if NUMBER in map(kind_of, row[:CELLS_JUDGED]))
    return max(counts, key=lambda shape: (counts[shape], len(shape)), default=None)


def _detach(rows: Rows) -> Counter[str]:
    """Removes and returns marks in the number's own cell: 7.5*."""
    marks: Counter[str] = Counter()
    if not _STAR.search(rows.cells.buffer):
        return marks
    for i, row in enumerate(rows.cells):
        if row and row[-1].endswith(("*", "†", "‡")) and kind_of(bare := row[-1].rstrip("*†‡ ")) == NUMBER:
            marks[row[-1][len(bare) :].strip()] += 1
            rows.cells[i] = [*row[:-1], bare]
    return marks


def _has_shape(shape: Shape, row: list[str]) -> bool:
    """Whether the row starts that way. A missing cell may stand for a word or a number."""
    if len(row) < len(shape) or not any(row):
        return False
    pairs = zip(map(kind_of, row), shape, strict=False)
    return all(kind == MISSING or (kind == TEXT) == is_word for kind, is_word in pairs)


def _cut(rows: Rows) -> Counter[str]:
    """Removes and returns marks in cells of their own.

    A column that the header names, or that has a word in every row, stays.
    """
    shape = _usual_shape(rows)
    if shape is None:
        return Counter()
    width = len(shape)
    is_data = partial(_has_shape, shape)
    marks: Counter[str] = Counter()
    widest = 0
    for row in rows.cells:
        if any(row[width:]) and is_data(row):
            if not all(map(_FLAG.fullmatch, row[width:])):
                return Counter()
            marks.update(filter(None, row[width:]))
            widest = max(widest, len(row))
    if not marks:
        return Counter()
    first = next(i for i, row in enumerate(rows.cells) if is_data(row))
    header: list[str] = next((row for row in reversed(rows.cells[:first]) if len(row) >= width), [])
    header_names_flags = any(header[width:])
    if header_names_flags and rows.separator != " ":
        return Counter()
    unflagged = line_numbers(i for i, row in enumerate(rows.cells) if len(row) == width and is_data(row))
    if len(header) == widest:
        if header_names_flags:  # spaces cannot show an empty cell
            for i in unflagged:
                rows.cells[i] = padded(rows.cells[i], len(header))
        return Counter()
    # After a lone number, a word is likelier its unit.
    if not all(map(_SYMBOL.fullmatch, marks)) and (width == 1 or not unflagged):
        return Counter()
    for i, row in enumerate(rows.cells):
        if len(row) > width and is_data(row):
            rows.cells[i] = row[:width]
    return marks


def detach_letters(
    cells: PackedRows, pattern: re.Pattern[str], notes: list[str], columns: Sequence[int] = ()
) -> None:
    """Removes the flags from cells such as "98.0 p", in those columns or else in all.

    The first row is left alone, since it may be names, such as "10 p".
    """
    if len(cells) < 2 or not _ENDS_IN_NO_DIGIT.search(cells.buffer, min(cells.starts[1:])):
        return
    marks: Counter[str] = Counter()
    for i, row in enumerate(cells[1:], 1):
        has_flags = False
        for j in columns or range(len(row)):
            if not row[j][-1:].isdigit() and (flagged := pattern.fullmatch(row[j])):
                row[j] = flagged[1]
                marks[flagged[2]] += 1
                has_flags = True
        if has_flags:
            cells[i] = row
    if marks:
        notes.append(f"{marks.total()} flag(s) in cells ignored ({' '.join(sorted(marks)[:_MOST_LISTED])})")


def drop_flags(rows: Rows) -> None:
    detach_letters(rows.cells, _PLAIN_FLAG, rows.notes)
    if marks := _detach(rows) + _cut(rows):
        listed = " ".join(sorted(marks)[:_MOST_LISTED])
        rows.notes.append(f"{marks.total()} flag(s) after the last column ignored ({listed})")
