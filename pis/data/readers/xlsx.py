"""Reading Excel workbooks: the one sheet that holds numbers, or the one that data.sheet names."""

import io
import re
import zipfile
import zlib
from array import array
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, time, timedelta
from itertools import chain, pairwise, repeat
from pathlib import Path
from typing import Any

from pis.core.errors import PisError
from pis.data.archives import ZIP_MARK, check_members
from pis.data.cells import NUMBER, UNCOMPUTED, kind_of
from pis.data.columns import Columns
from pis.data.layout import from_rows
from pis.data.rows import COMMENT, PackedRows, Rows, padded
from pis.data.settings import DataSettings
from pis.data.sources import check_numbers, check_parsing, check_size

StoredCell = dict[str, Any]  # its column, value and data_type
_FORMULA = rb"<(\w+:)?f[ >/]"
_ROW_END = re.compile(rb"row(>| [^<>]*/>)")
_PARSED_WHOLE = re.compile(r"styles|workbook|content_types|\.rels$|docprops|chartsheets", re.IGNORECASE)
_ELEMENT_BYTES = 600  # in memory, once openpyxl has made an object of it
_STRING_ELEMENT_BYTES = 80  # of one that is emptied as soon as it is read
_DAYS_A_YEAR = 366
_ASKS_TO_RECALCULATE = rb'fullCalcOnLoad="(1|true)"'


def recognises(raw: bytes, path: Path) -> bool:
    """Any other zip file has been unpacked by now."""
    return raw.startswith(ZIP_MARK)


def _mentions(archive: zipfile.ZipFile, member: str, pattern: bytes) -> bool:
    return any(re.search(pattern, archive.read(name)) for name in archive.namelist() if member in name)


def _check_markup(archive: zipfile.ZipFile, path: Path) -> None:
    """openpyxl holds a sheet's elements a row at a time, and those of other parts all at once."""
    check_members(archive.infolist(), path)
    size = 0
    for name in archive.namelist():
        if "worksheets/" in name and name.endswith(".xml"):
            content = archive.read(name)
            ends = array("I", chain([0], (end.end() for end in _ROW_END.finditer(content)), [len(content)]))
            longest = max(content.count(b"<", start, end) for start, end in pairwise(ends))
            size += _ELEMENT_BYTES * longest + _STRING_ELEMENT_BYTES * len(ends)
        elif "sharedstrings" in name.lower():
            size += _STRING_ELEMENT_BYTES * archive.read(name).count(b"<")
        elif _PARSED_WHOLE.search(name):
            size += _ELEMENT_BYTES * archive.read(name).count(b"<")
        check_parsing(size, path)


def _stored_rows(sheet: Any, formulas: bool = False) -> Iterator[tuple[int, list[StoredCell]]]:
    """Each row's number and the cells that the file has. openpyxl's own rows fill in up to 16,384 columns."""
    from openpyxl.worksheet._reader import WorkSheetParser

    book = sheet.parent
    with sheet._get_source() as source:
        parser = WorkSheetParser(
            source,
            sheet._shared_strings,
            data_only=not formulas,
            epoch=book.epoch,
            date_formats=book._date_formats,
            timedelta_formats=book._timedelta_formats,
        )
        last = 0
        for number, cells in parser.parse():
            parser.row_dimensions.clear()
            if number > last:
                last = number
                yield number, cells


def _as_clock(duration: timedelta) -> str:
    """Hours count on past 24, as the spreadsheet shows them."""
    if duration < timedelta(0):
        return "-" + _as_clock(-duration)
    hours, rest = divmod(duration, timedelta(hours=1))
    return f"{hours}:{str(rest).partition(':')[2]}"


def _text(value: Any, under_times: bool, epoch: datetime) -> str:
    """Shown as h:mm, a time past 24 hours is stored as a date in the calendar's first year."""
    from openpyxl.utils.datetime import to_excel

    if under_times and isinstance(value, datetime) and (days := to_excel(value, epoch)) < _DAYS_A_YEAR:
        value = timedelta(days=int(days)) + (value - datetime.combine(value, time()))
    if isinstance(value, timedelta):
        return _as_clock(value)
    return str(value).strip().removesuffix(" 00:00:00")


def _lengthen(rows: PackedRows, count: int) -> None:
    while len(rows) < count:
        rows.append([])


def _texts(sheet: Any, path: Path) -> tuple[PackedRows, Sequence[int]]:
    """The sheet and its rows up to their last values, and how far each row's cells go, with or without a value."""
    rows = PackedRows()
    lengths = array("I")
    columns_of_times = set()
    count = 0
    for number, cells in _stored_rows(sheet):
        filled = {cell["column"] - 1: cell["value"] for cell in cells if cell["value"] is not None}
        columns_of_times |= {j for j, value in filled.items() if isinstance(value, time | timedelta)}
        row = [""] * (max(filled, default=-1) + 1)
        for j, value in filled.items():
            row[j] = _text(value, j in columns_of_times, sheet.parent.epoch)
        count += len(row)
        check_numbers(count + 2 * number, f"{path}, sheet {sheet.title}, up to row {number},")
        check_size(len(rows.buffer) + sum(map(len, row)), f"{path}, with its text written out,")
        if row:
            _lengthen(rows, number - 1)
            rows.append(row)
        lengths.extend(repeat(0, number - 1 - len(lengths)))
        lengths.append(cells[-1]["column"] if cells else 0)
    return rows, lengths


def _holds_numbers(cells: PackedRows) -> bool:
    return any(NUMBER in map(kind_of, filter(None, row)) for row in cells)


def _formulas(sheet: Any) -> Iterator[tuple[int, dict[int, str]]]:
    """For each row that has any, its position, and by column the type of each one's stored value."""
    for (number, stored), (_, written) in zip(_stored_rows(sheet), _stored_rows(sheet, True), strict=True):
        pairs = zip(stored, written, strict=True)
        if kinds := {
            cell["column"] - 1: cell["data_type"] for cell, text in pairs if text["data_type"] == "f"
        }:
            yield number - 1, kinds


def _mark_uncomputed(cells: PackedRows, sheet: Any, recalculates: bool, path: Path) -> None:
    """Programs store no value with a formula, or else store 0 and ask the spreadsheet to recalculate."""
    placeholders = recalculates and all(
        i < len(cells) and _are_zeros(cells[i], kinds) for i, kinds in _formulas(sheet)
    )
    count = 0
    for i, kinds in _formulas(sheet):
        _lengthen(cells, i + 1)
        row = padded(cells[i], max(kinds) + 1)
        count += len(row)
        check_numbers(count, path)
        # A result of empty text is stored as text.
        if uncomputed := [j for j, kind in kinds.items() if placeholders or (not row[j] and kind == "n")]:
            for j in uncomputed:
                row[j] = UNCOMPUTED
            cells[i] = row


def _are_zeros(row: list[str], columns: Iterable[int]) -> bool:
    return all(row[j : j + 1] == ["0"] for j in columns)


def _with_empty_cells(cells: PackedRows, lengths: Sequence[int], path: Path) -> Iterator[list[str]]:
    """Formatted cells without a value are missing ones, unless they lie beyond every value of the sheet."""
    width = max(map(len, cells), default=0)
    lengths = lengths[: len(cells)]
    check_numbers(sum(min(length, width) for length in lengths), path)
    return (padded(row, min(length, width)) for row, length in zip(cells, lengths, strict=True))


def _chosen_sheet(raw: bytes, path: Path, settings: DataSettings) -> tuple[str, Iterator[list[str]]]:
    """Its title and cells. Sheets with stored numbers go before those with uncomputed formulas alone."""
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(raw))
    _check_markup(archive, path)
    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
    has_formulas = _mentions(archive, "sheet", _FORMULA)
    recalculates = _mentions(archive, "workbook", _ASKS_TO_RECALCULATE)
    with_numbers = {}
    others = {}
    for position, sheet in enumerate(book.worksheets):
        if settings.sheet not in (None, position, sheet.title):
            continue
        cells, lengths = _texts(sheet, path)
        stores_numbers = _holds_numbers(cells)
        if has_formulas:
            _mark_uncomputed(cells, sheet, recalculates, path)
        if stores_numbers:
            with_numbers[sheet.title] = cells, lengths
        elif _holds_numbers(cells) or len(book.worksheets) == 1:
            others[sheet.title] = cells, lengths
        if len(with_numbers) > 1:
            break
    sheets = with_numbers or others
    if len(sheets) != 1:
        raise PisError(
            f"{path}: choose a sheet that holds numbers with data.sheet: {', '.join(book.sheetnames)}."
        )
    title, (cells, lengths) = sheets.popitem()
    return title, _with_empty_cells(cells, lengths, path)


def read(raw: bytes, path: Path, settings: DataSettings) -> Columns:
    try:
        title, cells = _chosen_sheet(raw, path, settings)
    except (zipfile.BadZipFile, zlib.error, LookupError, ValueError, OSError, SyntaxError):
        raise PisError(f"{path} is not a readable xlsx workbook. Save it as xlsx or CSV.") from None
    rows = Rows(notes=[f"sheet {title}"])
    for number, row in enumerate(cells, 1):
        if row and COMMENT.match(row[0]):
            rows.comments.append([row[0].lstrip("#%/ "), *row[1:]])
            rows.comment_lines.append(number)
        elif number > settings.skip:
            rows.cells.append(row if any(row) else [])
            rows.lines.append(number)
    return from_rows(rows, settings, path)
