"""Packed rows and texts behave as the lists that they stand for."""

import numpy as np
import pytest

from pis.data import rows, texts
from pis.data.rows import PackedRows, columns_of
from pis.data.texts import NumberTexts, as_labels, packed, taken

WORDS = ["año", "", "it's", "😀", "\ud800"]
TABLE = [["a", "", "é"], [], [""], ["bb", "c"]]


@pytest.mark.parametrize(
    ("column", "plain"),
    [(packed(WORDS), WORDS), (NumberTexts(np.array([1, 2.5, -30, 0.1, 7])), ["1", "2.5", "-30", "0.1", "7"])],
    ids=["texts", "numbers"],
)
def test_a_packed_column_reads_like_its_list(column, plain, monkeypatch):
    monkeypatch.setattr(texts, "_BLOCK", 2)
    assert list(column) == [column[k] for k in range(len(column))] == plain
    assert column[1:4] == plain[1:4]
    assert column != plain[::-1]
    assert column != tuple(plain)
    assert repr(column) == repr(plain)
    assert column.__add__(["z"]) == [*plain, "z"]
    assert column.__radd__(["z"]) == ["z", *plain]


@pytest.mark.parametrize("column", [list("abc"), packed("abc"), np.array(list("abc"))], ids=range(3))
def test_rows_are_taken_from_a_column_of_any_kind(column):
    assert list(taken(column, [2, 0])) == ["c", "a"]


def test_labels_stay_packed_only_in_a_long_table(monkeypatch):
    monkeypatch.setattr(texts, "_LONGEST_LIST", 2)
    numbers = NumberTexts(np.arange(3.0))
    assert type(as_labels([numbers[:2]])) is list
    assert as_labels([numbers]) is numbers
    assert isinstance(as_labels([list("abc")]), texts.Texts)
    assert as_labels([numbers, list("abc")]) == ["0 a", "1 b", "2 c"]


def test_packed_rows_read_and_change_like_a_list_of_lists():
    table = PackedRows(TABLE)
    assert list(table) == [table[k] for k in range(len(table))] == TABLE
    assert list(table[1:3]) == TABLE[1:3]
    table[1] = ["new", "row"]
    table[0] = []
    assert list(table) == [[], ["new", "row"], *TABLE[2:]]


def test_a_nul_character_does_not_split_a_cell():
    assert list(PackedRows([["a\0b", "c"], ["\0"]])) == [["ab", "c"], [""]]


@pytest.mark.parametrize("searched", [1, 3, 100])
def test_columns_are_the_transpose_however_the_bytes_are_searched(searched, monkeypatch):
    monkeypatch.setattr(rows, "_BYTES_SEARCHED", searched)
    assert columns_of([["a", "", "é"], ["", "bcd", "e"]]) == [["a", ""], ["", "bcd"], ["é", "e"]]
    assert columns_of([["a"]]) == [["a"]]
    assert columns_of([]) == []


def test_rows_lose_and_gain_empty_cells_only_at_their_end():
    assert rows.trimmed(["", "a", "", "b", "", ""]) == ["", "a", "", "b"]
    assert rows.trimmed(["", ""]) == []
    assert rows.padded(["a"], 3) == ["a", "", ""]
