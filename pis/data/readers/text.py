"""Reading CSV and other separated text. It is the reader of last resort, so it need recognise nothing."""

import csv
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from pis.core.errors import PisError
from pis.data.cells import NUMBER, QUOTED_LENGTH, kind_of
from pis.data.columns import Columns
from pis.data.layout import from_rows
from pis.data.readers.separators import SEPARATORS, find_separator, split
from pis.data.rows import COMMENT, Rows
from pis.data.settings import DataSettings
from pis.data.sources import check_numbers, check_width, decoded, lines_of

_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?\s*')  # a first line that Excel understands
_LONG_LINE = 100_000  # characters; a shorter one is split without counting its cells first
_LONGEST_QUOTATION = 10_000  # characters; beyond that the closing mark is taken to be absent


def _leaves_quote_open(line: str, separator: str) -> bool:
    """A mark within a cell, as for inches, opens nothing."""
    return line.count('"') % 2 == 1 and any(cell.lstrip().startswith('"') for cell in line.split(separator))


def _swallows_a_row(opening: str, line: str, separator: str) -> bool:
    cells = line.split(separator)
    opened = [cell.strip() for cell in opening.split(separator)]
    return '"' in opened and len(cells) == len(opened) and NUMBER in map(kind_of, cells)


def _unclosed(start: str, path: Path) -> PisError:
    return PisError(
        f"{path}: a quotation mark in '{start[:QUOTED_LENGTH]}' is never closed. Correct that line."
    )


def _add_lines(rows: Rows, lines: Iterable[str], path: Path) -> None:
    cells = 0
    unfinished = ""  # a row whose quoted cell goes on in the next line
    for number, line in enumerate(lines, 1):
        if not unfinished and (comment := COMMENT.match(line)):
            rows.comments.append(split(line[comment.end() :], rows.separator))
            rows.comment_lines.append(number)
            continue
        if unfinished and _swallows_a_row(unfinished, line, rows.separator):
            raise PisError(
                f"{path}, line {number - 1}: a lone quotation mark opens a text that would take in the rows below. "
                "If it is a ditto mark, remove it."
            )
        line = unfinished + line
        if _leaves_quote_open(line, rows.separator):
            unfinished = line + " "
            if len(unfinished) > _LONGEST_QUOTATION:
                raise _unclosed(unfinished, path)
        else:
            unfinished = ""
            row = split(line, rows.separator) if line.strip(" ") else []
            cells += len(row) + 1
            check_numbers(cells, path)
            rows.cells.append(row)
            rows.lines.append(number)
    if unfinished:
        raise _unclosed(unfinished, path)


def _lines(text: str, skipped: int, path: Path) -> Iterator[str]:
    """The skipped ones are emptied, so that the rest keep their numbers."""
    for number, line in enumerate(lines_of(text), 1):
        if len(line) > _LONG_LINE and number > skipped:
            check_width(max(map(line.count, SEPARATORS.values())), path)
        yield line if number > skipped else ""


def _check_cell_count(text: str, separator: str, path: Path) -> None:
    """Before any work. A row counts as one more number, for its time; spaces and quoted marks may divide nothing."""
    rows = text.count("\n")
    is_countable = separator != " " and '"' not in text
    check_numbers(2 * rows + (text.count(separator) if is_countable else 0), path)


def _rows(raw: bytes, path: Path, settings: DataSettings) -> Rows:
    rows = Rows()
    text = decoded(raw, path, settings.encoding, rows.notes)
    skipped = settings.skip
    if declared := _DECLARED_SEPARATOR.fullmatch(next(_lines(text, skipped, path))):
        skipped = 1
        rows.separator = declared[1]
    else:
        rows.separator = find_separator(_lines(text, skipped, path), settings, path)
    _check_cell_count(text, rows.separator, path)
    _add_lines(rows, _lines(text, skipped, path), path)
    return rows


def read(raw: bytes, path: Path, settings: DataSettings) -> Columns:
    try:
        rows = _rows(raw, path, settings)
    except csv.Error as error:
        raise PisError(f"{path} is not a table that pis can read: {error}.") from None
    return from_rows(rows, settings, path)
