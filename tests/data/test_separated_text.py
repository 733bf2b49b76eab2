"""How a text's separator is found, and how its lines become rows."""

from pathlib import Path

import pytest

from pis import PisError
from pis.data import sources
from pis.data.readers import separators, text
from pis.data.settings import DataSettings

PATH = Path("file")
NONE = "\0"


def separator_of(content, **keys):
    return separators.find_separator(content.split("\n"), DataSettings(**keys), PATH)


def rows_of(content, **keys):
    return text._rows(content.encode(), PATH, DataSettings(**keys))


@pytest.mark.parametrize(
    ("content", "separator"),
    [
        ("", NONE),
        ("1\t2\n3\t4", "\t"),
        ("1\t\t2\n3\t4", " "),
        ("1\t\t2\n3\t4\t5 6", "\t"),
        ("1;2\n3;4\n5\n6", ";"),
        ("1;2\n3\n4", NONE),
        ("1;a\n2;b\nc|3\nd|4\ne|5", ";"),
        ("1;a\n2;b\nc|3\nd|4\ne|5\nf|6", "|"),
        ("a b\n1,5 2,5\n3,5 4,5\n5,5 6,5", " "),
        ("a,b\n1, 2\n3, 4", ","),
        ("1,a 2\n3,b 4\n5,c 6", ","),
        ("1,5 2,5 first\n3,5 4,5\n5,5 6,5 last", " "),
        ("1,5 2,5\n3,5 4,5 second\n5,5 6,5", ","),
        ("1,5 2,5\n3,5 4,5\n5,5 6,5 third\n7,5 8,5", ","),
        ("1,5 2,5\n3,5 4,5\n5,5 6,5\ntwo, words", " "),
        ("unit\t2000\t2001\t2002\t2003\na,1\t1 p\t2 p\t3 p\t4 p", "\t"),
    ],
)
def test_the_separator_is_the_first_that_splits_most_rows_of_data(content, separator):
    assert separator_of(content) == separator


@pytest.mark.parametrize(
    ("content", "is_one"),
    [
        ("price\nnone", False),
        ("$1,200.50", True),
        ("1,200", False),
        ("$1,200.50\n$900\n2 rows", True),
        ("$1,200.50\n900\n$5", False),
        ("$1 200\n$1 300\n$1 400", False),
        ("price\n$1,200\n$1,300", True),
        ("price,count\n$1,200\n$1,300", False),
        ("price, net\n$1,200\n$900", True),
        ("$1,200\n$1,300\nsource, notes", True),
        ("5 %\n6 %", True),
        ("5,05 %\n6,5 %", True),
        ("5.5,6 %\n6 %", False),
    ],
)
def test_lines_that_each_have_a_sign_are_one_column_unless_the_header_has_two(content, is_one):
    assert separators._is_one_signed_column(content.split("\n"), DataSettings(), PATH) == is_one


@pytest.mark.parametrize(
    ("content", "separator"),
    [
        ("1,5\n2,7\n3,4", ","),
        ("−1,5\n0,7\n1,4", ","),
        ("7,5\n2", NONE),
        ("-0,5\n2,5", NONE),
        ("1.5,5\n2,05", ","),
    ],
)
def test_pairs_are_two_columns_if_the_first_counts_up_or_has_a_decimal_point(content, separator):
    assert separator_of(content) == separator


@pytest.mark.parametrize("content", ["1,5\n2,7", "y\n1,5\n2,7\n3,4", "1,5\n2,7\n4,4", "1,5 %\n7,5 %"])
def test_counting_up_needs_three_rows_and_no_lone_name(content):
    with pytest.raises(PisError, match="'1,5' could be two columns"):
        separator_of(content)


@pytest.mark.parametrize(("length", "count"), [(1, 400), (1000, 400), (100_000, 6), (600_000, 3)])
def test_long_lines_make_a_shorter_sample(length, count):
    assert len(separators._sample(["1" * length] * 999)) == count


def test_a_sample_has_no_comments_or_blank_lines():
    assert separators._sample(["# a; b", " ", "1,2"]) == ["1,2"]


def test_a_quoted_cell_may_follow_a_space_and_hold_the_separator():
    assert separators.split('1, "a, b", 2', ",") == ["1", "a, b", "2"]


def test_a_quoted_cell_goes_on_over_lines_even_those_like_comments():
    rows = rows_of('a,"one\n# two\nthree",1\n# x,y\n5" pipe,2,3', separator="comma")
    assert list(rows.cells) == [["a", "one # two three", "1"], ['5" pipe', "2", "3"]]
    assert (list(rows.lines), list(rows.comment_lines)) == ([3, 5], [4])
    assert list(rows.comments) == [["x", "y"]]


@pytest.mark.parametrize(
    ("opening", "line", "swallows"),
    [('",1 ', '",2', True), ('"a,1 ', 'b",2', False), ('",1 ', 'b",2,3', False), ('",1 ', 'b",c', False)],
)
def test_a_ditto_mark_stands_alone_above_a_like_row_of_numbers(opening, line, swallows):
    assert text._swallows_a_row(opening, line, ",") == swallows


def test_a_quotation_may_run_on_for_ten_thousand_characters():
    assert len(rows_of('"' + "a" * 9998 + '\n",1', separator="comma").cells) == 1
    for content in ('"' + "a" * 9999 + '\n",1', '1,"a\nb'):
        with pytest.raises(PisError, match="never closed"):
            rows_of(content, separator="comma")


def test_a_declared_separator_takes_one_line():
    rows = rows_of("sep=:\n1:2")
    assert (list(rows.cells), list(rows.lines)) == ([[], ["1", "2"]], [1, 2])


def test_only_long_lines_that_are_not_skipped_have_their_cells_counted_first(monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 1000)
    short = "1," * 50_000
    assert list(text._lines(f"{short}1\n{short}", 1, PATH)) == ["", short]
    with pytest.raises(PisError, match="with 50,000 columns"):
        list(text._lines(f"\n{short}1", 1, PATH))


@pytest.mark.parametrize(
    ("content", "separator", "count"),
    [("1,2,3\n4,5,6\n", ",", 8), ("1  2\n3  4\n", " ", 4), ('"1,2"\n3\n', ",", 4)],
)
def test_cells_are_counted_ahead_only_by_marks_that_surely_divide(content, separator, count, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 1)
    with pytest.raises(PisError, match=f"at least {count} numbers"):
        rows_of(content, separator={",": "comma", " ": "space"}[separator])


def test_cells_between_spaces_are_counted_as_they_are_read(monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 8 * 7)
    with pytest.raises(PisError, match="at least 8 numbers"):
        rows_of("1 2 3\n4 5 6")


def test_a_quoted_cell_beyond_the_csv_modules_limit_is_refused():
    with pytest.raises(PisError, match="not a table that pis can read"):
        text.read(b'1,"' + b"a" * 140_000 + b'"', PATH, DataSettings(separator="comma"))
