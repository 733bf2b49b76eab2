"""The rules by which a table is found, turned and given roles, each on both sides of its limit and with mixed items."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pis.core.errors import PisError
from pis.core.types import Grid
from pis.data import columns, grids, groups, layout, lookup, ordering, reshaping, roles, transforms, wide
from pis.data.cells import DATE, MISSING, NUMBER, TEXT
from pis.data.settings import DataSettings
from tests.data.reading import read, refusal
from tests.stand_ins import dataset


def cells_of(text):
    """Lines end at |, and _ is an empty cell."""
    return [[cell.strip("_") for cell in line.split()] for line in text.split("|")]


def table_of(text, **fields):
    names, *rows = cells_of(text)
    cells = list(map(list, zip(*rows, strict=True)))
    return columns.Columns(
        "f", names, list(map(columns.kind_of_most, cells)), cells, range(len(rows)), **fields
    )


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("title 1 2|_ _ _ _|n 1990 1991 1992|a 1 2 3", 2),
        ("1 2 9|n 1990 1991 1992|a 1 2 3", None),
        ("a b c d|n 1990 1991 1992|a 1 2 3", None),
        ("a b c _|n 1990 1991 1992|a 1 2 3", 1),
        ("n 1990 1991 1992|a _ _ _", None),
        ("n 1990 1991 1992|a 1 2 3|b 1 2 2024-01-01", None),
        ("n 1990 1991 1992|a 1993 1994 1995|b 1 2 3", None),
        ("n 1990 1991 1992|a 1993 1994 5|b 1993 1994 1995", 0),
        ("n 1990 1991 1992 1993 1994|a 1993 1994 1995", None),
        ("n 1990 1991 1992 1993 1994 1995|a 1993 1994 1995", 0),
        ("n Y1990 Y1991 Y1992|a 1993 1994 1995", 0),
        ("t|" * 29 + "n 1990 1991 1992|a 1 2 3", 29),
        ("t|" * 30 + "n 1990 1991 1992|a 1 2 3", None),
    ],
    ids=lambda value: str(value)[-40:],
)
def test_a_header_of_times_has_only_titles_above_it_and_numbers_below(text, place):
    found = wide._find_header(cells_of(text))
    assert (found and found[0]) == place


def test_a_wide_tables_series_are_the_described_rows_up_to_its_total():
    text = "n,k,1990,1991,1992\na,x,1,2,3\nremark,,,,\nb,y,,,\nn,k,1990,1991,1992\nc,z,4,5,6\nTotal,,5,7,9\n"
    assert read(text, None, transpose=True, columns=["Total"]).values[:, 0].tolist() == [5, 7, 9]
    data = read(text, None, columns=["a", "c"])
    assert data.values.T.tolist() == [[1, 2, 3], [4, 5, 6]] and "skipped 2 line(s)" in " ".join(data.notes)
    assert read("n,1990,1991,1992\nc,4,5,6\nTotal,5,7,9\n").values[:, 0].tolist() == [4, 5, 6]
    assert read("n,1990,1991,1992\nTotal,5,7,9\n").columns == ["Total"]
    assert "line 2 has 5 cells" in refusal("n,1990,1991,1992\na,1,2,3,4\n")


@pytest.mark.parametrize(
    ("text", "across", "names"),
    [
        ("code unit name 1990|7 kg a 1|8 kg b 2", 3, ["a", "b"]),
        ("place sex 1990|a f 1|a m 2|b f 3", 2, ["a f", "a m", "b f"]),
        ("place unit sex 1990|a kg f 1|a kg _ 2|b kg f 3", 3, ["a f", "a", "b f"]),
        ("code 1990|7 1|8 2", 1, ["7", "8"]),
        ("1990|1|2", 0, ["", ""]),
    ],
)
def test_turned_series_are_named_by_what_tells_them_apart(text, across, names):
    assert list(reshaping._names_of_series(table_of(text, across=[across]))[0]) == names


def test_years_of_quarters_unfold_in_order_without_their_empty_ends():
    data = read("year,Q1,Q2,Q3,Q4,sum\n2021,5,,7,,12\n2020,,,3,4,7\n")
    np.testing.assert_array_equal(data.values[:, 0], [3, 4, 5, np.nan, 7])
    assert data.labels[0] == "2020-Q3" and "left out: sum" in data.notes
    assert "start with Q3" in refusal("year,Q3,Q4,Q1,Q2\n2020,1,2,3,4\n")
    assert read("year,Q4,Q3,Q2,Q1\n2020,1,2,3,4\n").values[:, 0].tolist() == [4, 3, 2, 1]


@pytest.mark.parametrize(
    ("row", "is_indexed", "policy", "is_gap"),
    [
        (["", "1"], True, "skip", False),
        ([""], True, None, True),
        ([""], False, None, False),
        ([], False, None, True),
        ([], True, "missing", False),
        ([""], False, "skip", True),
    ],
)
def test_an_empty_row_is_a_gap_or_a_missing_observation(row, is_indexed, policy, is_gap):
    assert layout._is_gap(row, is_indexed, policy) == is_gap


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("time,price,change\n1,2.5,1%\n2,3,2%\n", ["price"]),
        ("time,count,share\n1,2,1%\n2,3,2%\n", ["count", "share"]),
        ("time,share\n0.5,1%\n1.5,2%\n", ["share"]),
        ("date,count,share\n2024-01-01,2,1%\n2024-01-02,3,2%\n", ["count"]),
    ],
)
def test_percentages_are_set_aside_only_beside_a_measurement(text, names):
    assert read(text, None).columns == names


def test_notes_count_the_short_rows_and_the_skipped_lines():
    notes = read("Title\nMore\nstep,a,b\n1,2,3\n2,4\n3,5\n4,6,7\n5,8,9\n6,1,1\nSource: us\n", None).notes
    assert {"2 short rows completed with missing cells", "skipped 2 line(s) above the table ('Title')"} < set(
        notes
    )
    assert "skipped 1 line(s) below the table ('Source: us')" in notes


@pytest.mark.parametrize(
    ("text", "expected", "index", "observed"),
    [
        ("a b|1 0.5|2 0.7|3 0.1", ["y1"], [0], [1]),
        ("a b|1 0.5|2 0.7|3 0.1", ["y1", "y2"], [], [0, 1]),
        ("a b|1 0.5|2 0.7", ["y1"], [], [0, 1]),
        ("a b|1 0.5|2 0.7|4 0.1", ["y1"], [], [0, 1]),
        ("b a|0.5 1|0.7 2|0.1 3", ["y1"], [], [0, 1]),
        ("time|0.5|0.7|0.1", ["y1"], [], [0]),
        ("index time y|1 0.5 9|2 0.7 9|3 0.9 8", ["y1"], [1], [2]),
        ("got day y|2024-05-05 2024-01-01 1|2024-05-05 2024-01-02 5", ["y1"], [1], [2]),
        ("name b a|x 1 2|z 3 4", ["a", "b"], [0], [2, 1]),
        ("a a b|1 2 3|5 5 5", ["a", "b"], [], [0, 1, 2]),
    ],
)
def test_which_column_is_the_index_and_which_are_observed(text, expected, index, observed):
    table = table_of(text)
    found = roles.find_roles(table, table.titles, DataSettings(), expected, None)
    assert (found.index, found.observed) == (index, observed)


def test_names_that_mean_something_else_are_warned_of():
    def message(names, wanted):
        finding = ordering._check_meanings(table_of(f"{names}|1 2"), [0, 1], wanted)
        return finding and finding.message

    assert message("a range", ["x", "y"]) == "The model reads a as x, range as y."
    assert message("longitude b", ["x", "y"]).endswith("in degrees.")
    assert (
        message("a b", ["x", "y"])
        is message("range b", ["x", "z"])
        is message("range b", ["range", "z"])
        is None
    )
    assert [ordering._pairs("abcdefg"[:count], "abcdefg"[:count]).count(" as ") for count in (6, 7)] == [6, 3]


def test_a_columns_kind_is_that_of_most_of_its_filled_cells():
    kinds = [columns.kind_of_most(row) for row in cells_of("1 x x|1 2 x _ _ _|NA _|NA NA 2024-01-01")]
    assert kinds == [TEXT, NUMBER, MISSING, DATE]
    assert columns.kind_of_most(["x"] * 300 + ["1"] * 400) == NUMBER
    table = columns.from_records([{"a": "1"}, {"b": "2"}, {"a": "3"}], Path("f"), "record")
    assert (table.cells, list(table.lines)) == ([["1", "", "3"], ["", "2", ""]], [1, 2, 3])
    assert [columns.count_of_numbers((3, 5), np.dtype(kind)) for kind in (float, complex)] == [15, 30]


def test_a_frames_index_comes_last_unless_it_only_numbers_the_rows():
    frame = pd.DataFrame({"z": [1 + 2j, 3j], "wait": pd.to_timedelta([1, 2], "min")}, index=[5, 9])
    table = columns.from_frame(frame, "f")
    assert (np.array(table.cells).tolist(), table.index, list(table.lines)) == (
        [[1, 0], [2, 3], [60, 120]],
        None,
        [1, 2],
    )
    assert columns.from_frame(frame.rename_axis("t"), "f").index == [3]
    assert columns.from_frame(frame.set_axis([0.5, 1]), "f").names[3] == "index"
    for array in (np.zeros((1, 1, 1)), np.zeros(0), np.array(["a"])):
        with pytest.raises(PisError, match="one or two dimensions"):
            columns.from_array(array, "f")


def test_a_column_is_found_by_position_spelling_or_likeness():
    table = table_of("Flow flow Rain_mm 7|1 2 3 4")
    assert lookup.positions_of([0, 3, 7, "flow", "rain-MM"], "k", table) == [0, 3, 3, 1, 2]
    for wanted, words in ((4, "no column"), (-1, "no column"), ("FLOW", "2 columns")):
        with pytest.raises(PisError, match=words):
            lookup.positions_of([wanted], "k", table)
    assert lookup.typed_columns("k", [1, 3], table) == '"k=[flow,3]"'
    assert [
        lookup.nearest("q", [f"c{k}" for k in range(count)], "Columns").endswith("...") for count in (30, 31)
    ] == [False, True]


def test_units_are_told_apart_as_far_as_floats_are_exact():
    def names(*numbers):
        return groups._names_in(columns.from_array(np.array(numbers, float), "f"), 0)

    assert len(set(names(2**53 - 1, 2**53 - 2))) == 2
    for numbers, words in (((1, -(2**53)), "too long"), ((1, np.nan), "row 2")):
        with pytest.raises(PisError, match=words):
            names(*numbers)
    assert [groups._plain(name, True) for name in ("07", "7.00", "7.50")] == ["7", "7", "7.50"]


@pytest.mark.parametrize(
    ("kind", "stamps", "labels"),
    [
        ("moments", ["2024-01-01T10:00", "2024-01-01T10:01"], ["2024-01-01 10:00Z", "2024-01-01 10:01Z"]),
        ("times_of_day", ["2024-01-01T10:00", "2024-01-01T10:00:30"], ["10:00:00", "10:00:30"]),
        ("times_of_day", ["2024-01-01T10:00:01", "2024-01-01T10:00:01.5"], ["10:00:01.000", "10:00:01.500"]),
    ],
)
def test_labels_are_as_fine_as_the_finest_of_their_moments(kind, stamps, labels):
    assert grids.labels_of(Grid(kind, 1, zone="Z"), np.array(stamps, "M8[us]")) == labels


def test_numbers_show_four_digits_of_their_step():
    assert [grids._number_labels(np.array([2000 + 1 / 3]), step)[0] for step in (1 / 3, 1, 1 / 30, 1e5)] == [
        "2000.3333",
        "2000.333",
        "2000.33333",
        "2000",
    ]


@pytest.mark.parametrize(
    ("grid", "stamps", "is_long"),
    [
        (Grid("numbers", 1), [1601, 2199], True),
        (Grid("numbers", 1), [1600, 2000], False),
        (Grid("numbers", 1), [2000, 2200], False),
        (Grid("months", 1), [0], True),
        (Grid("days", 86_400), [0], False),
        (Grid("days", 172_800), [0], True),
        (None, [0], False),
    ],
)
def test_years_months_and_weeks_have_no_holidays(grid, stamps, is_long):
    assert transforms._has_long_steps(dataset([1], grid=grid, stamps=np.array(stamps))) == is_long
