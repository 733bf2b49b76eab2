"""A text file or a sheet as rows of text cells, before the table is found among them."""

import re
from dataclasses import dataclass, field

# A comment opens with #, %, // or ; but a spreadsheet's errors, such as #N/A and #DIV/0!, are cells.
COMMENT = re.compile(r"\s*\"?(#(?!N/?A\b|[A-Z/0]+[!?])|%|//|;;? [A-Za-z])")
CELLS_JUDGED = 50  # of a row, to tell whether it holds data; wide files would be slow otherwise


@dataclass
class Rows:
    """A blank line is a row without cells."""

    cells: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    comments: dict[int, list[str]] = field(default_factory=dict)  # by line; one may be the header
    separator: str = ""  # empty for formats that have typed cells
    notes: list[str] = field(default_factory=list)


def head_and_spread(rows: list[list[str]], head: int, spread: int) -> list[list[str]]:
    """A sample: the first `head` rows, where titles and headers lie, and about `spread` from all the rest."""
    return rows[:head] + rows[head :: max(1, len(rows) // spread)]


def trimmed(row: list[str]) -> list[str]:
    """Without the empty cells at its end."""
    end = len(row)
    while end and not row[end - 1]:
        end -= 1
    return row[:end]


def padded(row: list[str], width: int) -> list[str]:
    return row + [""] * (width - len(row))
