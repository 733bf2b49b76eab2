"""Which sheet and which cells of a workbook are read, and what is counted against the limits."""

import io
import re
import zipfile
from datetime import datetime, timedelta
from pathlib import Path

import openpyxl
import pytest

from pis import PisError
from pis.data import sources
from pis.data.cells import UNCOMPUTED
from pis.data.readers import xlsx
from pis.data.rows import PackedRows
from pis.data.settings import DataSettings
from tests.data.making import zipped

PATH = Path("book")


def workbook(formatted=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for place in formatted:
            sheet[place].number_format = "0.00"
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def edited(raw, pattern, replacement):
    archive = zipfile.ZipFile(io.BytesIO(raw))
    return zipped({name: re.sub(pattern, replacement, archive.read(name)) for name in archive.namelist()})


def chosen(raw, **keys):
    title, cells = xlsx._chosen_sheet(raw, PATH, DataSettings(**keys))
    return title, list(cells)


def test_formatted_cells_are_missing_values_only_within_the_table():
    raw = workbook(["B4", "D4", "XFD1048576"], a=[["t", "y"], [], [1, 2.5], [2], [3]])
    assert chosen(raw) == ("a", [["t", "y"], [], ["1", "2.5"], ["2", ""], ["3"]])


@pytest.mark.parametrize("formatted", [[], ["C9"]])
def test_a_lone_sheet_without_values_is_called_empty(formatted):
    with pytest.raises(PisError, match="it is empty"):
        xlsx.read(workbook(formatted, a=[]), PATH, DataSettings())


def test_formulas_without_values_below_the_last_value_are_marked():
    raw = workbook(a=[[0, 0], [], [None, "=A1"]])
    assert chosen(raw)[1] == [["0", "0"], [], ["", UNCOMPUTED]]


def test_a_stored_zero_is_a_placeholder_only_if_all_are_and_the_book_asks_to_recalculate():
    raw = edited(workbook(a=[[1, "=A1", "=A1"], [2, "=A2"]]), rb"<v ?/>|<v></v>", b"<v>0</v>")
    assert chosen(raw)[1] == [["1", UNCOMPUTED, UNCOMPUTED], ["2", UNCOMPUTED]]
    assert chosen(edited(raw, rb'fullCalcOnLoad="1"', b""))[1] == [["1", "0", "0"], ["2", "0"]]
    one_is_computed = edited(raw, rb'(r="C1".*?<v>)0', rb"\g<1>5")
    assert chosen(one_is_computed)[1] == [["1", "0", "5"], ["2", "0"]]


def test_a_formula_whose_result_is_empty_text_is_a_missing_cell():
    raw = edited(workbook(a=[[1, "=A1", 3]]), rb'<c r="B1"', b'<c r="B1" t="str"')
    assert chosen(raw)[1] == [["1", "", "3"]]


def test_stored_numbers_go_before_formulas_and_those_before_words():
    words = [["about"]]
    formulas = [["=1+1"]]
    assert chosen(workbook(a=formulas, b=[[1]], c=words))[0] == "b"
    assert chosen(workbook(a=words, b=formulas))[0] == "b"


def test_one_of_several_sheets_is_chosen_by_its_name_or_place():
    raw = workbook(a=[[1]], b=[[2]], c=[["words"]])
    assert chosen(raw, sheet="b") == chosen(raw, sheet=1) == ("b", [["2"]])
    for sheet in (None, "c", "d"):
        with pytest.raises(PisError, match=r"data\.sheet: a, b, c\."):
            chosen(raw, sheet=sheet)


def test_comments_and_skipped_rows_keep_the_sheets_row_numbers():
    raw = workbook(a=[[9, 9], ["# level", "flow"], [1.5, 2.5], [3.5, 4.5]])
    table = xlsx.read(raw, PATH, DataSettings(skip=1))
    assert (table.names, list(table.lines), table.notes) == (["level", "flow"], [3, 4], ["sheet a"])


def test_a_row_that_the_file_repeats_is_read_once():
    raw = edited(workbook(a=[[1], [2], [3]]), rb'<row r="2"', b'<row r="1"')
    assert chosen(raw)[1] == [["1"], [], ["3"]]


def test_a_broken_workbook_is_refused():
    with pytest.raises(PisError, match="not a readable xlsx"):
        xlsx.read(zipped({"xl/workbook.xml": "<"}), PATH, DataSettings())


@pytest.mark.parametrize(
    ("value", "under_times", "text"),
    [
        (timedelta(minutes=-90), False, "-1:30:00"),
        (timedelta(0), False, "0:00:00"),
        (datetime(1904, 1, 3, 6), True, "54:00:00"),
        (datetime(1904, 1, 3, 6), False, "1904-01-03 06:00:00"),
        (datetime(1904, 12, 31), True, "8760:00:00"),
        (datetime(1905, 1, 1), True, "1905-01-01"),
    ],
)
def test_a_date_of_the_calendars_first_year_is_a_duration_under_times(value, under_times, text):
    assert xlsx._text(value, under_times, datetime(1904, 1, 1)) == text


@pytest.mark.parametrize(
    ("members", "size"),
    [
        ({"xl/styles.xml": "<a/>" * 10, "docProps/app.xml": "<a/>" * 10}, 20 * 600),
        ({"xl/sharedStrings.xml": "<a/>" * 100, "xl/worksheets/a.bin": "<a/>" * 20}, 100 * 80),
        # The longest row has 22 tags, and the sheet has four bounds of rows.
        ({"xl/worksheets/a.xml": "<row>" + "<c/>" * 21 + "</row>"}, 22 * 600 + 4 * 80),
    ],
)
def test_markup_counts_whole_but_a_sheets_by_its_longest_row(members, size, monkeypatch):
    archive = zipfile.ZipFile(io.BytesIO(zipped(members)))
    monkeypatch.setattr(sources, "MAX_BYTES", size // 4)
    xlsx._check_markup(archive, PATH)
    monkeypatch.setattr(sources, "MAX_BYTES", size // 4 - 1)
    with pytest.raises(PisError, match="of memory to read"):
        xlsx._check_markup(archive, PATH)


@pytest.mark.parametrize(
    ("rows", "size", "words"),
    [
        ([[1, 2, 3], [], [None, 4]], 8 * (5 + 2 * 3), "up to row 3"),
        ([["a" * 99], ["b" * 100]], 200, "with its text written out"),
    ],
)
def test_a_sheets_cells_rows_and_text_count_against_the_limit(rows, size, words, monkeypatch):
    sheet = openpyxl.load_workbook(io.BytesIO(workbook(a=rows)), read_only=True).active
    monkeypatch.setattr(sources, "MAX_BYTES", size)
    assert len(xlsx._texts(sheet, PATH)[0]) == len(rows)
    monkeypatch.setattr(sources, "MAX_BYTES", size - 1)
    with pytest.raises(PisError, match=words):
        xlsx._texts(sheet, PATH)


def test_empty_cells_count_up_to_the_tables_width(monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 8 * 5)
    cells = PackedRows([["1", "2", "3"], ["4"]])
    assert list(xlsx._with_empty_cells(cells, [99, 2], PATH)) == [["1", "2", "3"], ["4", ""]]
    with pytest.raises(PisError, match="at least 6 numbers"):
        xlsx._with_empty_cells(cells, [99, 99], PATH)


def test_rows_count_up_to_their_last_formula(monkeypatch):
    raw = workbook(a=[[None, None, "=1"], [None, "=1"]])
    sheet = openpyxl.load_workbook(io.BytesIO(raw), read_only=True).active
    monkeypatch.setattr(sources, "MAX_BYTES", 8 * 4)
    with pytest.raises(PisError, match="at least 5 numbers"):
        xlsx._mark_uncomputed(PackedRows(), sheet, False, PATH)
