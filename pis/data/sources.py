"""From a file's bytes to rows of text cells, whatever its format, encoding and separator."""

import codecs
import csv
import io
import re
import zipfile
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pis.core.errors import PisError
from pis.data.cells import DATE, NUMBER, TEXT, UNCOMPUTED, kind_of, sign_of, tidy, without_sign
from pis.data.settings import DataSettings

MAX_BYTES = 256 * 2**20
_SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
_COMMENT = re.compile(r"\s*\"?(#(?!N/?A\b|[A-Z/0]+[!?])|%|//|;;? [A-Za-z])")
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"))
_MARKS_16 = ((codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
_SAMPLE = 400
_ONE_COLUMN = "\0"  # a separator that no text holds


@dataclass
class Rows:
    """A blank line is a row without cells."""

    cells: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    comments: dict[int, list[str]] = field(default_factory=dict)  # by line; one may be the header
    separator: str = ""  # empty for formats that have typed cells
    notes: list[str] = field(default_factory=list)


def check_size(size: int, path: Path) -> None:
    if size > MAX_BYTES:
        raise PisError(
            f"{path} holds {size / 2**20:.0f} MiB; the limit is {MAX_BYTES // 2**20}. Split or thin it."
        )


def read_bytes(path: Path, key: str = "data.path") -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise PisError(f"{key}={path} is not a file. Give the path of one file.")
        check_size(path.stat().st_size, path)
        return path.read_bytes()
    except FileNotFoundError:
        raise PisError(
            f"{key}={path}: there is no such file. Relative paths start at {Path.cwd()}."
        ) from None
    except OSError as error:
        raise PisError(f"{key}={path} cannot be read: {error.strerror}.") from None


def decode(raw: bytes, path: Path, encoding: str | None, notes: list[str]) -> list[str]:
    """The lines of a text file."""
    encoding = encoding or next((name for mark, name in _MARKS + _MARKS_16 if raw.startswith(mark)), None)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) / 3:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError):
        if encoding:
            raise PisError(
                f"{path} cannot be decoded as {encoding}. Name its encoding in data.encoding."
            ) from None
        text = raw.decode("cp1252", errors="replace")
        notes.append("not UTF-8, so read as Windows-1252 (set data.encoding if names look wrong)")
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise PisError(
            f"{path} is not a table that pis can read. Save it as CSV, TSV, xlsx, .npy, .mat, WAV or Parquet."
        )
    return re.split(r"\r*\n|\r", text)


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+', line)]
        for i in range(len(cells) - 1, 0, -1):
            if ":" in cells[i] and kind_of(cells[i]) == kind_of(cells[i - 1]) == DATE:
                cells[i - 1 : i + 1] = [" ".join(cells[i - 1 : i + 1])]
        return cells
    cells = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        if '"' in line
        else line.split(separator)
    )
    return [cell.strip() for cell in cells]


def _is_one_column(body: list[list[str]], above: list[str], settings: DataSettings, path: Path) -> bool:
    """Whether lines such as 12,5 are one number with a decimal comma."""
    pairs = [row for row in body if len(row) == 2]
    if any(len(row) > 2 for row in body) or not all(
        re.fullmatch(r"[-+−]?[\d.]+,\d+([eE][-+]?\d+)?", ",".join(p)) for p in pairs
    ):
        return False
    if settings.decimal:
        return settings.decimal == "comma"
    if any("." in first and not re.fullmatch(r"-?\d{1,3}(\.\d{3})+", first) for first, _ in pairs):
        return False
    if any(first == "-0" or re.match(r"0\d", second) for first, second in pairs):
        return True
    if len(above) == 2:
        return False
    if len(pairs) < len(body):
        return True
    if (
        not above
        and len(pairs) > 2
        and (np.diff([float(first.replace("−", "-").replace(".", "")) for first, _ in pairs]) == 1).all()
    ):
        return False
    raise PisError(
        f"{path}: '{','.join(pairs[0])}' could be two columns or one number with a decimal comma. "
        "Set data.separator=comma for two columns, or data.decimal=comma for one."
    )


def _is_one_signed_column(sample: list[str], settings: DataSettings, path: Path) -> bool:
    """Whether lines such as $1,200.50 or 5,5 % are one number each."""
    numeric = [
        line for line in sample if any(kind_of(cell) == NUMBER for cell in re.split(r"[ ,;|\t]", line))
    ]
    if not numeric or not all(
        sign_of(line) and not re.search(r"\d\s+\d", line) for line in numeric[:-1] or numeric
    ):
        return False
    start = sample.index(numeric[0])
    above = _split(sample[start - 1], ",") if start else []
    if len(above) > 1 and all("," in line for line in numeric):
        return False
    if not any("," in line for line in numeric) or numeric[0].rstrip()[-1].isdigit():
        return True
    return _is_one_column([without_sign(tidy(line))[0].split(",") for line in numeric], above, settings, path)


def _find_separator(lines: list[str], settings: DataSettings, path: Path) -> str:
    """The separator that leaves the most cells as clean numbers and dates, and the fewest as text."""
    if settings.separator:
        return _SEPARATORS[settings.separator]
    sample = [line for line in lines[:_SAMPLE] if line.strip() and not _COMMENT.match(line)]
    if _is_one_signed_column(sample, settings, path):
        return _ONE_COLUMN
    fits = {}
    for separator in _SEPARATORS.values():
        rows = [_split(line, separator) for line in sample]
        body = [row for row in rows if {NUMBER, DATE} & set(map(kind_of, row[:50]))]
        if body and 2 * sum(len(row) > 1 for row in body) >= len(body):
            start = rows.index(body[0])
            fits[separator] = (body, rows[start - 1] if start else [])
    most = max((len(body) for body, _ in fits.values()), default=0)
    fits = {separator: fit for separator, fit in fits.items() if 2 * len(fit[0]) > most}
    if "\t" in fits and " " in fits:  # tabs that only pad columns into line
        widths = {separator: len(Counter(map(len, fits[separator][0]))) for separator in "\t "}
        if widths[" "] == 1 < widths["\t"]:
            return " "
    for separator in "\t;|":
        if separator in fits:
            return separator
    if "," in fits:
        body, above = fits[","]
        if (
            " " in fits
            and len(above) < 2
            and all(TEXT not in map(kind_of, row[:50]) for row in fits[" "][0][1:-1])
        ):
            return " "
        return _ONE_COLUMN if _is_one_column(body, above, settings, path) else ","
    return " " if " " in fits else _ONE_COLUMN


def _text_rows(raw: bytes, path: Path, settings: DataSettings) -> Rows:
    rows = Rows()
    lines = decode(raw, path, settings.encoding, rows.notes)
    lines[: settings.skip] = [""] * min(settings.skip, len(lines))
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0])
    if declared:
        lines[0] = ""
    rows.separator = declared[1] if declared else _find_separator(lines, settings, path)
    pending = ""
    for number, line in enumerate(lines, 1):
        if not pending and (comment := _COMMENT.match(line)):
            rows.comments[number] = _split(line[comment.end() :], rows.separator)
            continue
        line = pending + line
        opens_quote = line.count('"') % 2 and any(
            c.lstrip().startswith('"') for c in line.split(rows.separator)
        )
        pending = line + " " if opens_quote else ""
        if len(pending) > 10_000 or (pending and number == len(lines)):
            raise PisError(
                f"{path}: a quotation mark in '{pending[:40]}' is never closed. Correct that line."
            )
        if not pending:
            rows.cells.append(_split(line, rows.separator) if line.strip(" ") else [])
            rows.lines.append(number)
    return rows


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


def _sheet_rows(raw: bytes, path: Path, settings: DataSettings) -> Rows:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(raw))
    check_size(sum(item.file_size for item in archive.infolist()), path)

    def holds(part: str, pattern: bytes) -> bool:
        return any(re.search(pattern, archive.read(name)) for name in archive.namelist() if part in name)

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    has_formulas = holds("sheet", rb"<(\w+:)?f[ >/]")
    written = openpyxl.load_workbook(io.BytesIO(raw), read_only=True) if has_formulas else None
    recalculates = holds("workbook", rb'fullCalcOnLoad="(1|true)"')
    sheets, computed = {}, []
    for position, sheet in enumerate(book.worksheets):
        if settings.sheet in (None, position, sheet.title):
            sheet.reset_dimensions()
            cells = [
                ["" if value is None else str(value).strip().removesuffix(" 00:00:00") for value in row]
                for row in sheet.iter_rows(values_only=True)
            ]
            if any(NUMBER in map(kind_of, row) for row in cells):
                computed.append(sheet.title)
            if written:
                _mark_uncomputed(cells, sheet, written[sheet.title], recalculates)
            if any(NUMBER in map(kind_of, row) for row in cells) or (len(book.worksheets) == 1 and cells):
                sheets[sheet.title] = cells
    sheets = {title: sheets[title] for title in computed} or sheets
    if len(sheets) != 1:
        raise PisError(
            f"{path}: choose a sheet that holds numbers with data.sheet: {', '.join(book.sheetnames)}."
        )
    [(title, cells)] = sheets.items()
    rows = Rows(notes=[f"sheet {title}"])
    for number, row in enumerate(cells, 1):
        if row and _COMMENT.match(row[0]):
            rows.comments[number] = [row[0].lstrip("#%/ "), *row[1:]]
        elif number > settings.skip:
            rows.cells.append(row if any(row) else [])
            rows.lines.append(number)
    return rows


def read_rows(raw: bytes, path: Path, settings: DataSettings) -> Rows:
    if not raw.startswith(b"PK\x03\x04"):
        try:
            return _text_rows(raw, path, settings)
        except csv.Error as error:
            raise PisError(f"{path} is not a table that pis can read: {error}.") from None
    try:
        return _sheet_rows(raw, path, settings)
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError):
        raise PisError(f"{path} is not a readable xlsx workbook. Save it as xlsx or CSV.") from None
