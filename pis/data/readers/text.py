"""Reading CSV and other separated text. It is the reader of last resort, so it need recognise nothing."""

import csv
import re
from pathlib import Path

from pis.core.errors import PisError
from pis.data.cells import QUOTED_LENGTH
from pis.data.columns import Columns
from pis.data.layout import from_rows
from pis.data.readers.separators import find_separator, split
from pis.data.rows import COMMENT, Rows
from pis.data.settings import DataSettings
from pis.data.sources import decode

_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?\s*')  # a first line that Excel understands
_LONGEST_QUOTATION = 10_000  # characters; beyond that the closing mark is taken to be absent


def _leaves_quote_open(line: str, separator: str) -> bool:
    """A mark within a cell, as for inches, opens nothing."""
    return line.count('"') % 2 == 1 and any(cell.lstrip().startswith('"') for cell in line.split(separator))


def _add_lines(rows: Rows, lines: list[str], path: Path) -> None:
    unfinished = ""  # a row whose quoted cell goes on in the next line
    for number, line in enumerate(lines, 1):
        if not unfinished and (comment := COMMENT.match(line)):
            rows.comments[number] = split(line[comment.end() :], rows.separator)
            continue
        line = unfinished + line
        if _leaves_quote_open(line, rows.separator):
            unfinished = line + " "
            if len(unfinished) > _LONGEST_QUOTATION or number == len(lines):
                raise PisError(
                    f"{path}: a quotation mark in '{unfinished[:QUOTED_LENGTH]}' is never closed. Correct that line."
                )
        else:
            unfinished = ""
            rows.cells.append(split(line, rows.separator) if line.strip(" ") else [])
            rows.lines.append(number)


def _rows(raw: bytes, path: Path, settings: DataSettings) -> Rows:
    rows = Rows()
    lines = decode(raw, path, settings.encoding, rows.notes)
    lines[: settings.skip] = [""] * min(settings.skip, len(lines))  # emptied, so the rest keep their numbers
    if declared := _DECLARED_SEPARATOR.fullmatch(lines[0]):
        lines[0] = ""
        rows.separator = declared[1]
    else:
        rows.separator = find_separator(lines, settings, path)
    _add_lines(rows, lines, path)
    return rows


def read(raw: bytes, path: Path, settings: DataSettings) -> Columns:
    try:
        rows = _rows(raw, path, settings)
    except csv.Error as error:
        raise PisError(f"{path} is not a table that pis can read: {error}.") from None
    return from_rows(rows, settings, path)
