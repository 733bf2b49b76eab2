"""Files in which only some rows or cells are of the kind that a reader looks for."""

import io
import struct
from pathlib import Path

import openpyxl
import pytest

from pis import PisError
from pis.data import sources
from pis.data.cells import UNCOMPUTED
from pis.data.readers import json_tables, mat, separators, text, wav, xlsx
from pis.data.settings import DataSettings

PATH = Path("table")


@pytest.mark.parametrize("lines", [["1,5", "2,5,7", "3,5"], ["1,05", "2,x", "3,5"]])
def test_one_row_that_is_no_decimal_number_makes_commas_separate(lines):
    assert separators.find_separator(lines, DataSettings(), PATH) == ","


def test_percentages_of_which_only_some_have_a_comma_may_be_two_columns():
    lines = ["5,5%", "6%", "7,5%"]
    assert not separators._is_one_signed_column(lines, DataSettings(decimal="point"), PATH)


def test_a_sign_leads_if_the_line_ends_in_a_digit():
    assert separators._is_one_signed_column(["$ 1,200,300", "$ 2,400,500"], DataSettings(), PATH)
    assert not separators._is_one_signed_column(["15,2,3%", "25,4,5%"], DataSettings(), PATH)


@pytest.mark.parametrize(("line", "is_open"), [('"a","b', True), ('"a","b"', False), ('"a"', False)])
def test_an_odd_number_of_quotation_marks_leaves_one_open(line, is_open):
    assert text._leaves_quote_open(line, ",") == is_open


def test_a_ditto_mark_is_refused_at_its_own_line():
    with pytest.raises(PisError, match="line 3: a lone quotation mark"):
        text.read(b'site,y\nOslo,1\n",2\n",3\n', PATH, DataSettings(separator="comma"))


def test_a_list_with_a_record_among_its_numbers_is_no_vector():
    assert not json_tables._is_vector(["1", {"y": "2"}])


def test_split_data_with_a_row_that_is_no_list_are_no_rows():
    fields = {"columns": ["a", "b"], "data": [["1", "2"], None]}
    assert json_tables._mapping_as_records(fields, PATH) == [{"columns": "a"}, {"columns": "b"}]


def test_zeros_after_the_third_integer_do_not_make_a_version_4_mat_file():
    assert not mat.recognises(b"a\0b\0cdefghij\0\0", Path("table.mat"))


def test_an_rf64_recording_has_the_length_that_its_own_chunk_gives():
    sizes = b"ds64" + struct.pack("<I3Q", 24, 999, 4, 2)
    form = b"fmt " + struct.pack("<I", 2) + b"ab"
    raw = b"RF64\xff\xff\xff\xffWAVE" + sizes + form + b"data\xff\xff\xff\xff" + b"wxyz12"
    notes = []
    _, samples = wav._format_and_samples(raw, "<", notes)
    assert (bytes(samples), notes) == (b"wxyz", [])


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def test_every_formula_of_a_row_that_has_no_value_is_marked():
    _, cells = xlsx._chosen_sheet(workbook([[1, "=A1", "=B1"]]), PATH, DataSettings())
    assert list(cells) == [["1", UNCOMPUTED, UNCOMPUTED]]


def test_a_workbooks_row_with_an_empty_cell_is_kept(monkeypatch):
    monkeypatch.setattr(xlsx, "_chosen_sheet", lambda *_: ("a", [["1", ""], ["", ""]]))
    monkeypatch.setattr(xlsx, "from_rows", lambda rows, *_: list(rows.cells))
    assert xlsx.read(b"", PATH, DataSettings()) == [["1", ""], []]


def test_no_sheet_is_read_after_the_second_with_numbers(monkeypatch):
    read = []
    texts = xlsx._texts
    monkeypatch.setattr(xlsx, "_texts", lambda sheet, path: read.append(sheet) or texts(sheet, path))
    with pytest.raises(PisError, match="choose a sheet"):
        xlsx.read(workbook([[1]], [[2]], [[3]]), PATH, DataSettings())
    assert len(read) == 2


def test_a_workbook_is_refused_for_its_unpacked_size_before_it_is_parsed(monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 1000)
    monkeypatch.setattr(xlsx, "check_parsing", lambda *_: None)
    with pytest.raises(PisError, match="table"):
        xlsx._chosen_sheet(workbook([[1]]), PATH, DataSettings())
