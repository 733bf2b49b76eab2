"""Telling a table's rows of data from titles, totals and remarks, by what their cells hold."""

import re
from collections import Counter
from collections.abc import Sequence

from pis.data.cells import DATE, MISSING, NUMBER, TEXT, kind_of, tidy
from pis.data.rows import head_and_spread

_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average|avg|median|count|min|max|std|sd|rows)\b")
_CODED_NAME = re.compile(r"\d+(_\w+){2,}")  # as the USGS names a series: 1111_00060_00003
_DAMAGED = re.compile(r"[-+<>$€£(]?[.,]?\d\S*( ?\S{1,2})?|#\S+[!?]")  # such as <0.5, 12 kg or #DIV/0!


def column_kinds(rows: Sequence[list[str]]) -> list[int]:
    """What each column mostly holds. The table's width is the commonest among rows of numbers."""
    sample = [[kind_of(cell) for cell in row] for row in head_and_spread(rows, head=60, spread=200)]
    body = [kinds for kinds in sample if NUMBER in kinds] or [kinds for kinds in sample if MISSING in kinds]
    if not body:
        return []
    widths = Counter(map(len, body))
    width = max(widths, key=lambda width: (widths[width], width))
    columns = [Counter(row[j] for row in body if j < len(row) and row[j] != MISSING) for j in range(width)]
    return [max((NUMBER, DATE, TEXT), key=counts.__getitem__) if counts else MISSING for counts in columns]


def fits(row: list[str], kinds: list[int]) -> bool:
    """Whether a row looks like the body."""
    row_kinds = [kind_of(cell) for cell in row]
    if any(kind == TEXT and usual in (NUMBER, DATE) for kind, usual in zip(row_kinds, kinds, strict=False)):
        return False
    return any(cell and kind != TEXT for cell, kind in zip(row, row_kinds, strict=True))


def is_damaged_data(row: list[str], kinds: list[int]) -> bool:
    """A row at the table's edge that must be refused as bad data rather than dropped as a remark."""
    if len(row) < len(kinds):
        return False
    for cell, usual in zip(row, kinds, strict=False):
        if kind_of(cell) == TEXT:
            if usual == NUMBER and _DAMAGED.fullmatch(cell) and not _CODED_NAME.fullmatch(cell):
                return True
        elif cell and kind_of(cell) == usual:
            return True
    return False


def is_summary(row: list[str]) -> bool:
    return any(_SUMMARY.match(tidy(cell)) for cell in row[:2])
