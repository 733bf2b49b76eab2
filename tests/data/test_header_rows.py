"""Which rows name a table's columns, and where its data begin."""

from pathlib import Path

import pytest

from pis.core.errors import PisError
from pis.data import headers
from pis.data.cells import DATE, NUMBER
from pis.data.row_kinds import column_kinds
from pis.data.settings import DataSettings
from tests.data.making import cells_of, rows_of

FILE = Path("f")


def top_of(cells, **keys):
    return headers.find_top(cells, column_kinds(cells), DataSettings(**keys), FILE)


def header_of(rows):
    return headers.read_header(rows, top_of(rows.cells), column_kinds(rows.cells), FILE)


@pytest.mark.parametrize(
    ("text", "header", "first"),
    [
        ("Title|t y z|1 2 3", 1, 2),
        ("Title|1 2 3", None, 1),
        ("Title|t y|(s) (m)|1 2", 1, 3),
        ("t y||(s) (m)|1 2", 0, 3),
        ("t y|-- _|1 2|3 4", 0, 2),
        ("t y|-- --|1 --|3 4", 0, 1),
        ("t y|-- --|1 2|3 --", 0, 1),
        ("1 2|1 2 3 4|1 2 3 4", None, 1),
        ("1 2|1 2 3|1 2 3", None, 0),
        ("0 1|2.5 3|4 5", 0, 1),
        ("_ 0 1|0 2 3", 0, 1),
        ("0 1|2 3", None, 0),
        ("5% 95%|1 2", 0, 1),
        ("5% 95%|1% 2|3 4", None, 0),
        ("name 5% 95%|a 1 2", 0, 1),
        ("a b|1 oops|2 3|4 5", 0, 1),
        ("y|about~12.25|1|2", 0, 1),
        ("about~12.25|1|2", 0, 1),
        ("Title|y|1|2", 1, 2),
        ("a b|about~12.25 c|1 2", 1, 2),
        ("Title _ _|_ _ _|1 2 3", None, 2),
        ("Title _ _ _||1 2 3", None, 2),
        ("Title _ _|1 2 3", 0, 1),
        ("a b c||1 2 3", 0, 2),
        ("a _||1 2 3", 0, 2),
    ],
)
def test_the_header_is_the_row_of_names_nearest_the_data(text, header, first):
    assert top_of(cells_of(text)) == (header, first)


@pytest.mark.parametrize(
    ("text", "keys", "header", "first"),
    [
        ("Title|a b c|1 2 3", {"header": False}, None, 1),
        ("0 1|2.5 3", {"header": False}, None, 0),
        ("1 2|3 4", {"header": True}, 0, 1),
        ("a b|1 oops|2 3|4 5", {"header": True}, 1, 2),
    ],
)
def test_data_header_overrules_the_guess(text, keys, header, first):
    assert top_of(cells_of(text), **keys) == (header, first)


@pytest.mark.parametrize(
    ("text", "blank_lines", "first"),
    [
        ("a b|_ _|1 2", None, 1),
        ("a b|_ _|_ _|_ _|1 2", None, 1),
        ("a _ c|1 2 3", None, 1),
        ("a b||1 2", None, 2),
        ("a b||1 2", "missing", 1),
        ("a b||_ _|1 2", None, 2),
        ("_ _|1 2", None, 1),
        ("_|1|_", None, 0),
    ],
)
def test_empty_cells_at_the_top_are_data_under_a_header_or_in_a_lone_column(text, blank_lines, first):
    assert top_of(cells_of(text), blank_lines=blank_lines).first == first


@pytest.mark.parametrize(
    ("text", "words"),
    [("a b|", "a header alone"), ("2024-01-01", "a header alone"), ("a b|1kg 2kg", "Remove units")],
)
def test_a_file_without_numbers_is_told_what_it_lacks(text, words):
    with pytest.raises(PisError, match=words):
        top_of(cells_of(text))


@pytest.mark.parametrize(
    ("text", "row"),
    [
        ("a b|t _|1 2", 0),
        ("a b|_ _ c|1 2", 0),
        ("a b|_ y|1 2", 1),
        ("a b c|(s) (m) (k)|1 2 3", 0),
        ("a b c d|(s) (m) (k)|1 2 3", 0),
        ("a b _|(s) (m) (k)|1 2 3", 1),
        ("a b _|(s) (m) _|1 2 _", 0),
        ("a b _|t y _|1 2 _", 1),
        ("a b _|t _ _|1 2 _", 0),
        ("a b _|float int _|1 2 _", 0),
        ("a _ _|(s) (m) _|1 _ _", 1),
        ("a 1 c|float int int|1 2 3", 1),
        ("a b|1 2 3", 0),
        ("a|1 2 3", None),
    ],
)
def test_units_are_passed_over_for_a_full_row_above_them(text, row):
    cells = cells_of(text)
    assert headers._row_of_names(cells, len(cells) - 1, len(cells[-1])) == row


@pytest.mark.parametrize(
    ("text", "is_sure"),
    [
        ("Price 7203|Date _|1 2", True),
        ("Price 7203 7|Date _ _|1 2 3", True),
        ("Price 7203 7|Date _ x|1 2 3", False),
        ("Price 7203|Date|1 2", False),
        ("Price 7203|9 _|1 2", False),
        ("Date _|1 2", False),
        ("a b|c d|1 2", False),
        ("a b|5s 9n|1 2", True),
        ("5s 9n|1 2", False),
        ("year Q1 Q2 Q3 Q4|2020 1 2 3 4", True),
        ("name Q1 Q2 Q3 Q4|2020 1 2 3 4", False),
        ("year a|2020 2", False),
    ],
)
def test_what_shows_a_row_with_numbers_to_be_a_header(text, is_sure):
    cells = cells_of(text)
    assert headers._is_surely_header(cells, 0, len(cells) - 1, [NUMBER] * len(cells[-1])) == is_sure


def test_a_date_alone_is_data_only_right_under_a_full_row():
    cells = cells_of("Title|t y|2024-01-01|2024-01-02 1|end")
    assert headers._is_date_alone(cells, 2, [DATE, NUMBER])
    assert not headers._is_date_alone([cells[1], cells[0], *cells[2:]], 2, [DATE, NUMBER])


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("a|x 1|y 2", ["", "a"]),
        ("a|1 5|2 6", ["", "a"]),
        ("a|7 1|8 6", None),
        ("a b|7 5 1|8 6 2", ["", "a", "b"]),
        ("a b|1 2 _|3 4 _", ["a", "b", ""]),
        ("a b|1 _ 2|3 _ 4", ["", "a", "b"]),
        ("date a|2024-01-01 2024-01-01 2|2024-01-02 2024-01-02 4", ["", "date", "a"]),
        ("time a|1 0.5 7|2 1.5 3.5|3 2.5 9", ["", "time", "a"]),
        ("id a|1 2.5 1|2 1.5 1|3 3.5 1", ["", "id", "a"]),
        ("b time|1 2.5 1|2 1.5 1|3 3.5 1", ["", "b", "time"]),
    ],
)
def test_a_header_that_is_one_name_short_leaves_the_row_names_unnamed(text, names):
    rows = rows_of(text)
    assert header_of(rows).names == names
    assert any("one name short" in note for note in rows.notes) == bool(names and not names[0])


@pytest.mark.parametrize(
    "text",
    [
        "date a|2024-01-01 1 2|2024-01-02 3 4",
        "day a|1 2.5 1|2 1.5 1|3 3.5 1",
        "jd a|1 2.5 1|2 1.5 1|3 3.5 1",
        "a b|2.5 1 1|1.5 2 1|3.5 3 1",
    ],
)
def test_a_short_header_that_the_cells_contradict_is_refused(text):
    with pytest.raises(PisError, match="line 1 has 2 names for 3 columns"):
        header_of(rows_of(text))


@pytest.mark.parametrize(
    ("text", "separator", "names"),
    [("a b c|1 2", " ", None), ("a b c|1 2", ",", ["a", "b", "c"]), ("a b|1 2", " ", ["a", "b"])],
)
def test_too_many_words_between_spaces_are_a_title(text, separator, names):
    assert header_of(rows_of(text, separator)).names == names


@pytest.mark.parametrize(
    ("text", "comments", "names", "aliases"),
    [
        ("1 2", "Title|p q|a b", ["a", "b"], [["p", "q"], ["a", "b"]]),
        ("1 2", "p q|a b|Title", None, []),
        ("t y|1 2", "a b", ["t", "y"], []),
    ],
)
def test_the_last_comment_above_the_data_may_be_the_header(text, comments, names, aliases):
    rows = rows_of(text)
    rows.lines = [line + 5 for line in rows.lines]
    rows.comments = [*cells_of(comments), ["further", "down"]]
    rows.comment_lines = [*range(1, len(rows.comments)), 99]
    assert header_of(rows)[:2] == (names, aliases)


@pytest.mark.parametrize(
    ("text", "row_of_names", "names", "merged_rows"),
    [
        ("a b c|t x y", 1, "t x y", 2),
        ("a b|t y", 1, "t y", 2),
        ("date x y|u p q", 1, "date x y", 2),
        ("date x y|_ p q", 1, "date x y", 2),
        ("date x y|u t q", 1, "date x y", 2),
        ("a t y|u p q", 1, "u p q", 2),
        ("_ x y|u p q", 1, "u p q", 2),
        ("date a b|x y z|float int real", 1, "x y z", 3),
        ("Price Close Open|Ticker X Y|Date _ _", 1, "Date Close Open", 3),
        ("Price Close Close|Ticker X Y|Date _ _", 1, "Date X Y", 3),
        ("a b c|t x y|u v _", 1, "t x y", 3),
        ("Price Close||Ticker X|Date _", 2, "Date Close", 4),
        ("Price Close|_ _|Ticker X|Date _", 2, "Date Close", 4),
        ("_ A _ B _|_ x y x y", 1, "_ A~x A~y B~x B~y", 2),
        ("a b|c d|e f|g h|t y", 4, "t y", 4),
        ("_ A _|t x y", 1, "t x y", 0),
        ("a b||t y", 2, "t y", 0),
        ("a b c|Title|t x y", 2, "t x y", 0),
        ("t y|(s) (m)", 0, "t y", 0),
        ("a|y", 1, "y", 0),
    ],
)
def test_of_several_levels_the_one_that_names_the_index_and_is_distinct_leads(
    text, row_of_names, names, merged_rows
):
    above = cells_of(text)
    header = headers._merged(above[row_of_names], above, [NUMBER] * len(above[row_of_names]))
    assert [header.names] == cells_of(names)
    assert header.merged_rows == merged_rows


def test_every_level_and_both_ways_of_joining_them_name_the_columns():
    header = header_of(rows_of("Title|a b|c d|t y|1 2"))
    assert header.aliases == cells_of("a b|c d|t y|a~c~t b~d~y|t~c~a y~d~b")


def test_a_row_that_only_starts_like_a_format_repeats_no_header():
    assert not headers.repeats_header(["5s", "1", "2"], ["t", "a", "b"])
    assert headers.repeats_header(["5s", "5s", "9n"], ["t", "a", "b"])


@pytest.mark.parametrize(
    ("text", "columns"),
    [("a b c|5s 9n 15s|1 2 3", [0, 2]), ("a b c|5s 9s 15s|1 2 3", []), ("a b c|5s rain x|1 2 3", [])],
)
def test_a_row_of_formats_that_has_numbers_declares_the_texts(text, columns):
    assert headers.text_columns(rows_of(text), headers.Top(0, 2)) == columns
