"""Reading Excel workbooks: the one sheet that holds numbers, or the one that data.sheet names."""

import io
import re
import zipfile
from pathlib import Path
from typing import Any

from pis.core.errors import PisError
from pis.data.archives import ZIP_MARK
from pis.data.cells import NUMBER, UNCOMPUTED, kind_of
from pis.data.columns import Columns
from pis.data.layout import from_rows
from pis.data.rows import COMMENT, Rows
from pis.data.settings import DataSettings
from pis.data.sources import check_size

_FORMULA = rb"<(\w+:)?f[ >/]"
_ASKS_TO_RECALCULATE = rb'fullCalcOnLoad="(1|true)"'


def recognises(raw: bytes, path: Path) -> bool:
    """Any other zip file has been unpacked by now."""
    return raw.startswith(ZIP_MARK)


def _mentions(archive: zipfile.ZipFile, member: str, pattern: bytes) -> bool:
    return any(re.search(pattern, archive.read(name)) for name in archive.namelist() if member in name)


def _texts(sheet: Any) -> list[list[str]]:
    sheet.reset_dimensions()  # some programs declare a wrong size
    return [
        ["" if value is None else str(value).strip().removesuffix(" 00:00:00") for value in row]
        for row in sheet.iter_rows(values_only=True)
    ]


def _holds_numbers(cells: list[list[str]]) -> bool:
    return any(NUMBER in map(kind_of, row) for row in cells)


def _mark_uncomputed(cells: list[list[str]], stored: Any, written: Any, recalculates: bool) -> None:
    """Programs store no value with a formula, or else store 0 and ask the spreadsheet to recalculate."""
    written.reset_dimensions()
    formulas = [
        (row, j, values[j].data_type)
        for row, values, texts in zip(cells, stored.iter_rows(), written.iter_rows(), strict=False)
        for j, cell in enumerate(texts)
        if cell.data_type == "f"
    ]
    placeholders = recalculates and all(row[j] == "0" for row, j, _ in formulas)
    for row, j, kind in formulas:
        if placeholders or (not row[j] and kind == "n"):  # a result of empty text is stored as text
            row[j] = UNCOMPUTED


def _chosen_sheet(raw: bytes, path: Path, settings: DataSettings) -> tuple[str, list[list[str]]]:
    """Its title and cells. Sheets with stored numbers go before those with uncomputed formulas alone."""
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(raw))
    check_size(sum(item.file_size for item in archive.infolist()), path)
    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    formulas = None
    if _mentions(archive, "sheet", _FORMULA):
        formulas = openpyxl.load_workbook(io.BytesIO(raw), read_only=True)
    recalculates = _mentions(archive, "workbook", _ASKS_TO_RECALCULATE)
    with_numbers = {}
    others = {}
    for position, sheet in enumerate(book.worksheets):
        if settings.sheet not in (None, position, sheet.title):
            continue
        cells = _texts(sheet)
        stores_numbers = _holds_numbers(cells)
        if formulas:
            _mark_uncomputed(cells, sheet, formulas[sheet.title], recalculates)
        if stores_numbers:
            with_numbers[sheet.title] = cells
        elif _holds_numbers(cells) or (len(book.worksheets) == 1 and cells):
            others[sheet.title] = cells
    sheets = with_numbers or others
    if len(sheets) != 1:
        raise PisError(
            f"{path}: choose a sheet that holds numbers with data.sheet: {', '.join(book.sheetnames)}."
        )
    return sheets.popitem()


def read(raw: bytes, path: Path, settings: DataSettings) -> Columns:
    try:
        title, cells = _chosen_sheet(raw, path, settings)
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError):
        raise PisError(f"{path} is not a readable xlsx workbook. Save it as xlsx or CSV.") from None
    rows = Rows(notes=[f"sheet {title}"])
    for number, row in enumerate(cells, 1):
        if row and COMMENT.match(row[0]):
            rows.comments[number] = [row[0].lstrip("#%/ "), *row[1:]]
        elif number > settings.skip:
            rows.cells.append(row if any(row) else [])
            rows.lines.append(number)
    return from_rows(rows, settings, path)
