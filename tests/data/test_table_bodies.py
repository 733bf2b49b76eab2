"""The rows and columns that make a table's body: its ends, flags, gaps, and times that run across."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pis.core.errors import PisError
from pis.data import columns, flags, layout, reshaping, row_kinds, sources, wide
from pis.data.cells import DATE, MISSING, NUMBER, TEXT
from pis.data.settings import DataSettings
from tests.data.making import cells_of, rows_of, table_of


def found(text, separator=",", **keys):
    return layout.from_rows(rows_of(text, separator), DataSettings(**keys), Path("f"))


def written(table):
    """As `cells_of` reads it."""
    rows = [table.names or [], *zip(*table.cells, strict=True)]
    return "|".join(" ".join(cell.replace(" ", "~") or "_" for cell in row) for row in rows)


def turned(text, expected=("y1",), **keys):
    return reshaping.with_times_down(found(text, **keys), DataSettings(**keys), expected)


@pytest.mark.parametrize(
    ("text", "keys", "lines"),
    [
        ("n y|a 1|b 2|Total 3", {}, [2, 3]),
        ("n y|a 1|Total 3", {}, [2]),
        ("n y|a 1|b 2|Max 3", {"group": "n"}, [2, 3, 4]),
        ("n y|a 1|b 2|Max 3", {"where": {"n": "a"}}, [2, 3, 4]),
        ("n k y|a x 1|b x 2|Total _ 3", {"group": "n"}, [2, 3]),
        ("n k y z|a x 1 1|b x 2 2|Max x _ 3", {"group": "n"}, [2, 3, 4]),
        ("n y|a 1|b 2|Source: us", {"group": "n"}, [2, 3]),
        ("n y|a 1|b 2|c <0.5", {}, [2, 3, 4]),
        ("y|1|2|_", {}, [2, 3, 4]),
        ("a b|1 2|a b|3 4", {}, [2, 4]),
        ("a b|1 2|_ _|3 4", {}, [2, 3, 4]),
        ("a b|1 2||3 4", {}, [2, 4]),
        ("t b|1 2|_ _|3 4", {}, [2, 4]),
        ("a b|x 2|_ _|y 4", {}, [2, 4]),
        ("t|1.5|_|3", {}, [2, 3, 4]),
        ("y|1||2||3", {}, [2, 4, 6]),
        ("y|1||2|3", {"blank_lines": "missing"}, [2, 3, 4, 5]),
    ],
)
def test_the_body_runs_to_the_last_row_of_data(text, keys, lines):
    assert list(found(text, **keys).lines) == lines


@pytest.mark.parametrize(
    ("text", "separator", "words"),
    [
        ("y|1|2||3||4", ",", "line 4 is empty"),
        ("a b|1 2||3 4|5 6", "", "line 3 is empty"),
        ("a b|1 2|3 4 _ 5|6 7", ",", "line 3 has 4 cells where the table has 2"),
        ("a b|1 2|3|6 7", " ", "line 3 has 1 cells where the table has 2"),
    ],
)
def test_a_row_that_could_be_read_two_ways_is_refused(text, separator, words):
    with pytest.raises(PisError, match=words):
        found(text, separator)


def test_a_blank_row_of_a_sheet_with_an_index_is_a_gap():
    assert list(found("t b|1 2||3 4|5 6", separator="").lines) == [2, 4, 5]


@pytest.mark.parametrize("text", ["1 2", "1 2|", "1 2|1 2"])
def test_a_header_without_a_body_is_refused(text):
    with pytest.raises(PisError, match="a header but no rows"):
        found(text, header=True)


@pytest.mark.parametrize(
    ("text", "separator", "notes"),
    [
        ("a b|1 2|3|4 5", ",", ["1 short rows completed with missing cells"]),
        ("a b|1 2|3|4 5", "", []),
        ("a b|1 2|3 4 _|4 5", ",", []),
        ("a b|1 2||4 5", ",", []),
        ("a b|1 2||4 5", " ", []),
        ("|Title|p q|t y|1 2", ",", ["skipped 1 line(s) above the table ('Title')"]),
        ("t y|1 2|" + "x" * 41, ",", [f"skipped 1 line(s) below the table ('{'x' * 40}')"]),
    ],
)
def test_notes_count_only_what_was_really_short_or_skipped(text, separator, notes):
    assert found(text, separator, blank_lines="missing").notes == notes


def test_a_name_without_cells_is_an_empty_column():
    table = found("a b c|1 2|3 4")
    assert table.kinds == [NUMBER, NUMBER, MISSING]
    assert written(table) == "a b c|1 2 _|3 4 _"


@pytest.mark.parametrize("text", ["a b|1 2|3 4", "n 1990 1991 1992|a 1 2 3"])
def test_only_semicolons_make_a_table_european(text):
    assert found(text, ";").european
    assert not found(text, ",").european


def test_a_declared_text_is_no_number_only_if_it_is_constant():
    assert found("site code y|5s 5s 9n|7 1 1.5|7 2 2.5").kinds == [TEXT, NUMBER, NUMBER]


def test_percentages_are_set_aside_in_a_long_table_too():
    rows = "|".join(["1.5 _"] * 45 + ["2.5 5%"] * 5)
    assert found(f"price change|{rows}").kinds == [NUMBER, TEXT]
    assert found("price change|1.5 _|2 5%|3 _").kinds == [NUMBER, TEXT]


@pytest.mark.parametrize(
    ("text", "result"),
    [
        ("Title|7|a 1 2 3|some words|b 4 5", "a b|1 4|2 5|3 _"),
        ("a 1|b 2", "a b|1 2"),
        ("1|2", "|1 2"),
    ],
)
def test_transposing_keeps_the_rows_that_are_series(text, result):
    table = found(text, transpose=True)
    assert written(table) == result
    assert table.place(0) == ("column 2" if table.names else "column 1")


@pytest.mark.parametrize(
    ("text", "keys", "limit", "words"),
    [
        ("a b c|1 2 3|4 5 6|7 8 9|" * 100 + "1", {}, 8 * 3 * 301, "numbers"),
        ("1 2 3|4 5 6", {}, 200 * 3, "with 3 columns"),
        ("1 2|3 4|5 6", {"transpose": True}, 200 * 3, "with 3 columns"),
        ("1 " * 300 + "|1 2", {"transpose": True}, 8 * 2 * 300, "numbers"),
        ("n 1990 1991 1992|a 1 2 3", {}, 200 * 4, "with 4 columns"),
        ("n 1990 1991 1992" + "|a 1 2 3" * 19, {}, 64 * 20, "of memory to read"),
        (" ".join(map(str, range(1990, 2000))) + "|1" * 30, {}, 8 * 10 * 30, "numbers"),
    ],
    ids=["padded", "wide", "long turned", "padded turned", "many years", "many series", "padded years"],
)
def test_a_table_counts_towards_the_limits_as_what_it_becomes(text, keys, limit, words, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", limit)
    found(text, **keys)
    monkeypatch.setattr(sources, "MAX_BYTES", limit - 1)
    with pytest.raises(PisError, match=words):
        found(text, **keys)


def test_of_equally_common_widths_the_wider_is_the_tables():
    assert row_kinds.column_kinds(cells_of("1 2|3 4 5")) == [NUMBER] * 3
    assert row_kinds.column_kinds(cells_of("a b|x NA")) == [TEXT, MISSING]
    assert row_kinds.column_kinds(cells_of("a b")) == []


@pytest.mark.parametrize(
    ("text", "separator", "left", "notes"),
    [
        ("1 2*|3 4~†|5 6*|7 x*", ",", "1 2|3 4|5 6|7 x*", ["3 flag(s) after the last column ignored (* †)"]),
        ("1 2*|3 4 p|5 6|7 8", ",", "1 2|3 4|5 6|7 8", ["2 flag(s) after the last column ignored (* p)"]),
        ("1 2 _ p|3 4|5 6", ",", "1 2|3 4|5 6", ["1 flag(s) after the last column ignored (p)"]),
        ("a b|1 2 p|3 4", ",", "a b|1 2|3 4", ["1 flag(s) after the last column ignored (p)"]),
        ("a b _|1 2 p|3 4", ",", "a b _|1 2 p|3 4", []),
        ("a b c d|1 2 p|3 4", ",", "a b c d|1 2 p|3 4", []),
        ("a b c _|1 2 p|3 4", ",", "a b c _|1 2 p|3 4", []),
        ("a b c d|1 2 p|3 4", " ", "a b c d|1 2|3 4", ["1 flag(s) after the last column ignored (p)"]),
        ("x y z|a b|1 2 p|3 4", ",", "x y z|a b|1 2|3 4", ["1 flag(s) after the last column ignored (p)"]),
        ("a b c|Title|1 2 p|3 4", ",", "a b c|Title|1 2 p|3 4", []),
        (
            "1 2 p|3 4|see the note",
            ",",
            "1 2|3 4|see the note",
            ["1 flag(s) after the last column ignored (p)"],
        ),
        ("1 2 p remark|3 4|5 6", ",", "1 2 p remark|3 4|5 6", []),
        ("1 2 *|3 4 p", ",", "1 2 *|3 4 p", []),
        ("1 2 p|3 4 p|a b", ",", "1 2 p|3 4 p|a b", []),
        ("10~p y|1~p 2~e|3 4~p", ",", "10~p y|1 2|3 4", ["3 flag(s) in cells ignored (e p)"]),
        ("y|1~p", ",", "y|1", ["1 flag(s) in cells ignored (p)"]),
        ("y|1~p|2", ",", "y|1|2", ["1 flag(s) in cells ignored (p)"]),
        ("1~p", ",", "1~p", []),
        ("a b|c d", ",", "a b|c d", []),
    ],
)
def test_flags_are_dropped_and_counted(text, separator, left, notes):
    rows = rows_of(text, separator)
    flags.drop_flags(rows)
    assert list(rows.cells) == cells_of(left)
    assert rows.notes == notes


def test_five_kinds_of_flag_are_listed():
    rows = rows_of("1 2|" + "|".join(f"1 2 {flag}" for flag in "abcdef"))
    flags.drop_flags(rows)
    assert rows.notes == ["6 flag(s) after the last column ignored (a b c d e)"]


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("a 1 x _ p", (True, False)),
        ("a 1 NA p", (True, False, False)),
        ("1|1 2", (False, False)),
        ("1|1|1 2", (False,)),
        ("a b", None),
    ],
)
def test_the_usual_shape_ends_at_the_last_number(text, shape):
    assert flags._usual_shape(rows_of(text)) == shape


@pytest.mark.parametrize(
    ("text", "keys", "result"),
    [
        ("1990 1991 1992|a 1 2 3", {}, "_ 1990 1991 1992|a 1 2 3"),
        ("1990 1991 1992|a 1 2 3|b 4", {}, "_ 1990 1991 1992|a 1 2 3|b 4 _ _"),
        ("n 1990 1991 1992|a 1 2 3 _", {}, "n 1990 1991 1992|a 1 2 3"),
        ("n 1990 1991 1992|7~p 1~p 2 3", {}, "n 1990 1991 1992|7~p 1 2 3"),
        ("u,geo\\TIME 1990 1991 1992|kg,AT 1 2 3", {}, "u geo 1990 1991 1992|kg AT 1 2 3"),
        ("k u,geo\\TIME 1990 1991 1992|x kg,AT 1 2 3", {}, "k u geo 1990 1991 1992|x kg AT 1 2 3"),
        ("u,geo\\TIME 1990 1991 1992|AT 1 2 3", {}, "u,geo 1990 1991 1992|AT 1 2 3"),
        ("n 1990 1991 1992|a 1 2 3|Sum 1 2 3|Mean 1 2 3", {}, "n 1990 1991 1992|a 1 2 3"),
        ("n 1990 1991 1992|a 1 2 3|b 1 2 3|Sum 1 2 3", {}, "n 1990 1991 1992|a 1 2 3|b 1 2 3"),
        ("n 1990 1991 1992|a 1 2 3|Sum 4 5 6", {"transpose": True}, "n 1990 1991 1992|a 1 2 3|Sum 4 5 6"),
        ("n 1990 1991 1992|a 1 2 3|Sum 4 5 6", {"columns": "a"}, "n 1990 1991 1992|a 1 2 3|Sum 4 5 6"),
        ("n k 1990 1991 1992|a x|note|_ _ 1", {}, "n k 1990 1991 1992|a x _ _ _|_ _ 1 _ _"),
        ("n 1990 1991 1992|a 1 2 3|note _ _ _ x", {}, "n 1990 1991 1992|a 1 2 3"),
    ],
)
def test_a_wide_table_is_squared_up_and_its_dimensions_parted(text, keys, result):
    table = wide.wide_table(rows_of(text), DataSettings(**keys), Path("f"))
    assert written(table) == result
    assert [table.names[j] for j in table.across] == ["1990", "1991", "1992"]


def test_a_wide_table_notes_the_lines_around_it_and_needs_full_rows_between_spaces():
    table = found("Title _||n 1990 1991 1992|a 1 2 3|Source")
    assert table.notes == ["skipped 2 line(s) around the table ('Title')"]
    assert table.lines == [4]
    assert found("n 1990 1991 1992|a 1 2 3", " ").across == [1, 2, 3]
    assert not found("1990 1991 1992|1 2 3", header=False).across
    with pytest.raises(PisError, match="line 3 has 3 cells where the header has 4"):
        found("n 1990 1991 1992|a 1 2 3|b 1 2", " ")


@pytest.mark.parametrize(
    ("width", "keys", "is_turned"),
    [
        (1, {}, True),
        (3, {}, False),
        (0, {}, False),
        (3, {"transpose": True}, True),
        (1, {"columns": ["1990", 2]}, False),
        (3, {"columns": ["1990", "a"]}, True),
        (3, {"group": "name"}, False),
    ],
)
def test_periods_stay_the_variables_if_the_model_or_the_keys_take_them(width, keys, is_turned):
    table = turned("name 1990 1991 1992|a 1 2 3", ["y"] * width or None, **keys)
    assert table.names == (["year", "a"] if is_turned else ["name", "1990", "1991", "1992"])


@pytest.mark.parametrize(
    ("text", "result", "kind", "lines"),
    [
        ("name 1990 1991 1992|a 1 2 3", "year a|1990 1|1991 2|1992 3", NUMBER, [2, 3, 4]),
        ("time 1990 1991 1992|a 1 2 3", "time a|1990 1|1991 2|1992 3", NUMBER, [2, 3, 4]),
        ("id k 1990 1991 1992|a b 1 2 3", "year a|1990 1|1991 2|1992 3", NUMBER, [3, 4, 5]),
        ("_ 2024-01 2024-02 2024-03|a 1 2 3", "date a|2024-01 1|2024-02 2|2024-03 3", DATE, [2, 3, 4]),
    ],
)
def test_a_turned_table_has_its_times_first_and_knows_their_columns(text, result, kind, lines):
    table = turned(text)
    assert written(table) == result
    assert table.kinds == [kind, NUMBER]
    assert table.lines == lines


@pytest.mark.parametrize(
    ("text", "across", "conditions", "names"),
    [
        ("name geo 1990|Austria AT 1", [2], {1: "AT"}, ["AT"]),
        ("unit sex geo 1990|kg f AT 1", [3], {0: "kg", 1: "f", 2: "AT"}, ["AT"]),
        ("name geo 1990|a AT 1|b AT 2", [2], {1: "AT"}, ["a", "b"]),
        ("name geo 1990|a AT 1", [2], {2: 1}, ["a"]),
        ("name geo 1990|a AT 1|_ DE 2", [2], {}, ["AT", "DE"]),
        ("Y1990 Y1990F name|1 p a|2 e b", [0], {}, ["a", "b"]),
        ("_ 1990|a 1|b 2", [1], {}, ["a", "b"]),
        ("place sex 1990|a f 1|a f 2", [2], {}, ["a f", "a f"]),
        ("empty code 1990|_ 7 1|_ 7 2", [2], {}, ["7", "7"]),
    ],
)
def test_a_series_is_named_by_the_code_that_chose_it_and_never_by_a_flag(text, across, conditions, names):
    table = table_of(text, across=across, conditions=conditions)
    assert list(reshaping._names_of_series(table)[0]) == names


def test_a_panel_with_years_across_gets_a_row_for_each_unit_and_year():
    table = turned("name 1990 1991 1992|a 1 2 3|b 4 5 6", group="name")
    assert written(table) == "year value name|1990 1 a|1991 2 a|1992 3 a|1990 4 b|1991 5 b|1992 6 b"
    assert table.kinds == [NUMBER, NUMBER, TEXT]
    assert table.lines == [2, 2, 2, 3, 3, 3]
    assert (table.index, table.group) == ([0], [2])


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("when Q1|2020 1", 0),
        ("site yr Q1|a 2020 1", 1),
        ("site date Q1|a 2020 1", 1),
        ("site when Q1|a 2020 1", None),
        ("year Q1|2020 1|later 2", None),
        ("Q1|2020", None),
    ],
)
def test_the_column_of_years_is_named_so_or_comes_first(text, column):
    table = table_of(text)
    assert reshaping._year_column(table, {table.names.index("Q1"): 1}) == column


def test_unfolding_keeps_what_describes_the_rows_in_the_files_order_of_years():
    text = "year kind station code sum empty Q1 Q2 Q3 Q4|2020 a 7 1 9 _ _ 1 2 _|2020 b 8 2 9 _ _ 3 4 _"
    table = table_of(text, conditions={2: [7, 8]})
    table = reshaping.with_times_down(table, DataSettings(group="code"), ["y1"])
    assert written(table) == (
        "quarter value kind station code|2020-Q2 1 a 7 1|2020-Q3 2 a 7 1|2020-Q2 3 b 8 2|2020-Q3 4 b 8 2"
    )
    assert table.kinds == [DATE, NUMBER, TEXT, TEXT, TEXT]
    assert table.lines == [2, 2, 3, 3]
    assert table.notes[-1] == "left out: sum"
    assert (table.index, table.conditions, table.group) == ([0], {3: [7, 8]}, [4])


@pytest.mark.parametrize(
    ("expected", "keys"),
    [(["y1", "y2"], {}), (None, {}), (["y1"], {"columns": "Q1"}), (["y1"], {"truth": {"x": "Q1"}})],
)
def test_quarters_stay_columns_if_they_are_named_or_several_are_observed(expected, keys):
    table = table_of("year Q1 Q2 Q3 Q4|2020 1 2 3 4")
    assert reshaping.with_times_down(table, DataSettings(**keys), expected) is table


def test_turning_and_unfolding_count_towards_the_limits(monkeypatch):
    quarters = table_of("year Q1 Q2 Q3 Q4|2020 1 2 3 4|2021 5 6 7 8")
    across = found("n 1990 1991 1992|a 1 2 3|b 1 2 3|c 1 2 3")
    monkeypatch.setattr(sources, "MAX_BYTES", 520)
    assert len(reshaping.with_times_down(quarters, DataSettings(), ["y1"]).lines) == 8
    monkeypatch.setattr(sources, "MAX_BYTES", 500)
    for table in (quarters, across):
        with pytest.raises(PisError, match="of memory to read"):
            reshaping.with_times_down(table, DataSettings(), ["y1"])


def test_a_star_comes_off_the_last_of_several_cells():
    rows = rows_of("1 2 3*|4 5 6")
    flags.drop_flags(rows)
    assert list(rows.cells) == cells_of("1 2 3|4 5 6")
    assert rows.notes == ["1 flag(s) after the last column ignored (*)"]


@pytest.mark.parametrize(
    ("convert", "limit"),
    [
        (lambda: columns.from_records([{"a": "1"}] * 99 + [{"b": "1"}], Path("f"), "record"), 8 * 100 * 2),
        (lambda: columns.from_records([{"a": "1"}, {"b": "1"}], Path("f"), "record"), 200 * 2),
        (lambda: columns.from_array(np.ones((1, 3)), "f"), 200 * 3),
        (lambda: columns.from_frame(pd.DataFrame({"a": [1, 2, 3]}), "f", transpose=True), 200 * 3),
    ],
    ids=["many records", "wide records", "array", "turned frame"],
)
def test_records_arrays_and_frames_count_towards_the_limits(convert, limit, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", limit)
    convert()
    monkeypatch.setattr(sources, "MAX_BYTES", limit - 1)
    with pytest.raises(PisError, match="the limit is"):
        convert()


def test_a_frames_long_column_of_texts_is_judged_throughout():
    frame = pd.DataFrame({"a": ["x"] * 100 + ["1"] * 200, "b": ["x", "1", "1"] * 100})
    table = columns.from_frame(frame, "f")
    assert table.kinds == [NUMBER, NUMBER]
    assert not table.european
