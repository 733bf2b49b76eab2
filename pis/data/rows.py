"""A text file or a sheet as rows of text cells, before the table is found among them."""

import re
from array import array
from collections.abc import Iterable, Iterator, MutableSequence, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from pis.data.texts import KEEP_ALL, Texts

# A comment opens with #, %, // or ; but a spreadsheet's errors, such as #N/A and #DIV/0!, are cells.
COMMENT = re.compile(r"\s*\"?(#(?!N/?A\b|[A-Z/0]+[!?])|%|//|;;? [A-Za-z])")
CELLS_JUDGED = 50  # of a row, to tell whether it holds data; wide files would be slow otherwise
_BYTES_SEARCHED = 2**18  # at one time, for the ends of cells


class PackedRows(Sequence[list[str]]):
    """Rows in one buffer, where a zero byte ends each cell. A row comes out as a copy, so assign any change."""

    def __init__(self, rows: Iterable[list[str]] = ()) -> None:
        self.buffer = bytearray()
        self.starts = array("I")
        self.ends = array("I")
        for row in rows:
            self.append(row)

    def _write(self, row: list[str]) -> None:
        if row:
            text = "\0".join(row)
            if text.count("\0") >= len(row):  # JSON can hold zeros of its own
                text = "\0".join(cell.replace("\0", "") for cell in row)
            self.buffer += text.encode("utf-8", KEEP_ALL) + b"\0"

    def _read(self, start: int, end: int) -> list[str]:
        return self.buffer[start : end - 1].decode("utf-8", KEEP_ALL).split("\0") if end > start else []

    def append(self, row: list[str]) -> None:
        self.starts.append(len(self.buffer))
        self._write(row)
        self.ends.append(len(self.buffer))

    def __len__(self) -> int:
        return len(self.starts)

    def __iter__(self) -> Iterator[list[str]]:
        return map(self._read, self.starts, self.ends)

    def __getitem__(self, place: Any) -> Any:
        if not isinstance(place, slice):
            return self._read(self.starts[place], self.ends[place])
        part = PackedRows()
        part.buffer = self.buffer
        part.starts = self.starts[place]
        part.ends = self.ends[place]
        return part

    def __setitem__(self, place: int, row: list[str]) -> None:
        self.starts[place] = len(self.buffer)
        self._write(row)
        self.ends[place] = len(self.buffer)


def columns_of(rows: Iterable[list[str]]) -> list[Texts]:
    """Of rows that are equally long."""
    table = PackedRows(rows)
    if not table:
        return []
    content = np.frombuffer(table.buffer, np.uint8)
    bounds = np.zeros(len(table) * len(table[0]) + 1, np.uint32)  # each cell's start
    found = 1
    for first in range(0, len(content), _BYTES_SEARCHED):
        after_zeros = first + 1 + np.flatnonzero(content[first : first + _BYTES_SEARCHED] == 0)
        bounds[found : found + len(after_zeros)] = after_zeros
        found += len(after_zeros)
    starts = bounds[:-1].reshape(len(table), -1).T
    ends = (bounds[1:] - 1).reshape(len(table), -1).T
    return list(map(partial(Texts, table.buffer), starts, ends))


def line_numbers(numbers: Iterable[int] = ()) -> MutableSequence[int]:
    return array("I", numbers)


@dataclass
class Rows:
    """A blank line is a row without cells."""

    cells: PackedRows = field(default_factory=PackedRows)
    lines: MutableSequence[int] = field(default_factory=line_numbers)
    comments: PackedRows = field(default_factory=PackedRows)  # one may be the header
    comment_lines: MutableSequence[int] = field(default_factory=line_numbers)
    separator: str = ""  # empty for formats that have typed cells
    notes: list[str] = field(default_factory=list)


def head_and_spread(rows: Sequence[list[str]], head: int, spread: int) -> Iterator[list[str]]:
    """A sample: the first `head` rows, where titles and headers lie, and about `spread` from all the rest."""
    return chain(rows[:head], rows[head :: max(1, len(rows) // spread)])


def trimmed(row: list[str]) -> list[str]:
    """Without the empty cells at its end."""
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def padded(row: list[str], width: int) -> list[str]:
    return row + [""] * (width - len(row))
