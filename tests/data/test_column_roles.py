"""Choosing rows, units and columns: `data.where`, `data.group`, the index, and the order of the rest."""

import numpy as np
import pandas as pd
import pytest

from pis.core.errors import PisError
from pis.data import cells, columns, groups, index, lookup, names, ordering, periods, quantities, selection
from pis.data.cells import DATE, NUMBER, TEXT
from pis.data.codes import suspect_codes
from pis.data.roles import find_roles
from pis.data.settings import DataSettings
from tests.data.making import roles_of, table_of
from tests.data.reading import advice


def roles_in(table, expected=("y1",), inputs_of_model=None, **keys):
    return find_roles(table, table.titles, DataSettings(**keys), expected, inputs_of_model)


def arranged(header, wanted, observed=None, inputs_of_model=None, **keys):
    """The observed columns' names, the findings and the notes. Every column is constant."""
    table = table_of(f"{header}|" + "1 " * len(header.split()))
    roles = roles_of(observed or range(len(table.kinds)), inputs=[0, 1])
    findings = ordering.arrange(table, roles, DataSettings(**keys), wanted, inputs_of_model)
    return " ".join(table.titles[j] for j in roles.observed), list(filter(None, findings)), table.notes


@pytest.mark.parametrize(
    ("text", "expected", "keys", "index_columns", "observed"),
    [
        ("t|1|2|3", None, {}, None, None),
        ("t|1|2", None, {}, [], [0]),
        ("t y|0.5 1|0.7 2", None, {}, [0], [1]),
        ("t y|0.5 1|0.7 2", None, {"index": []}, [], [1]),
        ("t y|0.5 1|0.7 2", None, {"index": "y"}, None, None),
        ("t u|0.5 1|0.7 2", None, {"inputs": "u"}, [0], []),
        ("t name|0.5 a|0.7 b", None, {"columns": "name"}, [0], [1]),
        ("_ y|0.5 1|0.7 2", None, {}, [0], [1]),
        ("y _|0.5 1|0.7 2", None, {}, [], [0, 1]),
        ("y _ z|0.5 _ _|0.7 _ _", None, {}, [], [0, 2]),
        ("jd y|0.5 1|0.7 2", ["y1"], {}, [0], [1]),
        ("jd y|0.5 1|0.7 2", ["y1", "y2"], {}, [], [0, 1]),
        ("jd y|0.5 1|0.7 2", None, {}, [], [0, 1]),
        ("jd y|0.5 1|0.7 2", None, {"columns": "y"}, [0], [1]),
        ("id hours|5 0.5|7 0.7", ["y1"], {}, [0], [1]),
        ("_ t y|5 0.5 1|7 0.7 2", ["y1"], {}, [1], [2]),
        ("a y|1 5|2 7|3 4", None, {"columns": "y"}, [0], [1]),
        ("y a|5 1|7 2|4 3", None, {"columns": "y"}, [], [0]),
        ("a y|1 5|2 7|3.0 4", ["y1"], {}, [], [0, 1]),
        ("y a|5 x|7 z", None, {"columns": "y"}, [1], [0]),
        ("got id y|2024-05-05 1 5|2024-05-05 2 7", ["y1"], {}, [0], [2]),
        ("got t y|2024-05-05 1 5|2024-05-05 2 7", ["y1"], {}, [1], [2]),
        ("got t y|2024-05-05 1 5|2024-05-05 1 7", ["y1"], {}, [0], [2]),
        ("got t y|2024-05-05 1 5|2024-05-06 2 7", ["y1"], {}, [0], [2]),
        ("date t y|2024-05-05 1 5|2024-05-05 2 7", ["y1"], {}, [0], [2]),
        ("x e s y|1 2 3 4", ["y1"], {"truth": {"x1": "x"}, "errors": "e", "inputs": "s"}, [], [3]),
        ("h lon lat|1 2 3", None, {"transform": "latlon_to_metres"}, [], [2, 1]),
        ("h lon lat|1 2 3", None, {}, [], [0, 1, 2]),
    ],
)
def test_an_index_is_taken_only_from_what_the_observations_can_spare(
    text, expected, keys, index_columns, observed
):
    if observed is None:
        with pytest.raises(PisError, match="no column of numbers besides its index"):
            roles_in(table_of(text), expected, **keys)
    else:
        roles = roles_in(table_of(text), expected, **keys)
        assert (roles.index, roles.observed) == (index_columns, observed)


@pytest.mark.parametrize(("text", "observed"), [("a|1|2|3", [0]), ("a b|1 5|2 7|3 4", [1])])
def test_without_a_header_a_counter_is_an_index_beside_any_other_column(text, observed):
    table = table_of(text)
    table.names = None
    assert roles_in(table, None).observed == observed


@pytest.mark.parametrize(
    ("header", "inputs"), [("y u v", [2, 1]), ("y u_(m) v_(m)", [2, 1]), ("y new~u new~v", []), ("y u z", [])]
)
def test_a_models_inputs_are_found_only_if_all_are_named(header, inputs):
    assert roles_in(table_of(f"{header}|1 2 3"), None, ["v", "u"]).inputs == inputs


@pytest.mark.parametrize(
    ("column", "index_columns"), [("code|7", []), ("year|2020", [0]), ("jd|7", [0]), ("when|2024-01-01", [0])]
)
def test_a_column_of_data_where_is_spent_unless_it_is_a_time(column, index_columns):
    table = table_of(column.replace("|", " y|") + " 1.5", conditions={0: 7})
    assert roles_in(table, columns="y").index == index_columns
    assert column != "code|7" or roles_in(table).observed == [1]


def test_an_index_that_the_format_marks_stands():
    assert roles_in(table_of("t y year month|1 2 3 4", index=[3])).index == [3]
    assert roles_in(table_of("t y|1 2", index=[])).observed == [0, 1]


@pytest.mark.parametrize(
    ("text", "first", "companions"),
    [
        ("year month day hour second|2024 1 2 3 4", 0, [0, 1, 2, 3]),
        ("year month hour|2024 1 3", 0, [0, 1]),
        ("year doy time|2024 1 10:30", 2, [0, 1, 2]),
        ("year month month|2024 1 3", 1, [0, 1]),
        ("year month t|2024 1 3", 2, [2]),
        ("month day|1 2", 1, [1]),
        ("year period|2024 Q01", 0, [0, 1]),
        ("year period|2024 M01|2024 Q02", 0, [0]),
        ("year code|2024 M01", 0, [0]),
        ("date start end|2024-01-01 10:30 11:30", 1, [0, 1]),
        ("date hour|2024-01-01 3", 0, [0, 1]),
        ("date hour|2024-01-01~10:30 3", 0, [0]),
        ("date t|2024-01-01 3", 1, [1]),
        ("date hour|20240101 3", 0, [0, 1]),
        ("code hour|20240101 3", 0, [0]),
        ("date hour|7 3", 0, [0]),
        ("got day time|2024-05-05 2024-01-01 10:30|2024-05-05 2024-01-02 10:30", 2, [1, 2]),
    ],
)
def test_the_columns_that_make_one_time(text, first, companions):
    table = table_of(text)
    assert index.companions_of(table, table.titles, first, list(range(len(table.kinds)))) == companions


@pytest.mark.parametrize(
    ("wanted", "lines"),
    [
        ("North", [2]),
        ("NORTH", [2, 3]),
        ("far-north", [4]),
        (7, [5]),
        (7.0, [5, 6]),
        (2.5, [7]),
        (None, [8, 9]),
        ("", [8, 9]),
        (["north", 2.5], [3, 7]),
    ],
)
def test_a_condition_takes_the_exact_cell_or_else_its_other_spellings(wanted, lines):
    table = table_of("k|North|north|Far_North|7|07|2,5|NA|_")
    kept = selection.selected(table, {"k": wanted})
    assert list(kept.lines) == lines
    assert kept.notes == [f"data.where keeps {len(lines)} of 8 rows"]


def test_a_condition_that_no_row_meets_says_among_which():
    table = table_of("k 0|a x|b y")
    assert list(selection.selected(table, {"0": "y"}).lines) == [3]
    assert list(selection.selected(table, {"1": "y"}).lines) == [3]
    with pytest.raises(PisError, match="no row has k c"):
        selection.selected(table, {"k": "c"})
    with pytest.raises(PisError, match="no row that meets the other conditions has 0 y"):
        selection.selected(table, {"k": "a", "0": "y"})


def test_units_are_stacked_as_they_first_appear_and_leave_the_index():
    table = groups.by_unit(table_of("k t|b 1|a 1|b 2|c 1|a 2", index=[0, 1]), DataSettings(group="k"))
    assert table.units == {"b": range(2), "a": range(2, 4), "c": range(4, 5)}
    assert list(table.lines) == [2, 4, 3, 6, 5]
    assert (table.breaks, table.index) == ([2, 4], [1])
    assert groups.by_unit(table_of("k|a", index=[0]), DataSettings(group="k")).index is None


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("k y|a 1|b 2", {"group": "k"}, "no unit is a series"),
        ("k y|a 1|_ 2|a 3", {"group": "k"}, "line 3: k is empty"),
        ("k y|a 1|a 2", {"group": "k", "index": "k"}, "both data.group and data.index"),
        ("k m|a~/~b c|a b~/~c|a b~/~c", {"group": ["k", "m"]}, "one name once joined"),
    ],
)
def test_a_column_that_names_no_units_is_refused(text, keys, words):
    with pytest.raises(PisError, match=words):
        groups.by_unit(table_of(text), DataSettings(**keys))


@pytest.mark.parametrize(
    ("text", "are_twins"),
    [("k|7|07|7", True), ("k|7.5|7.25|7.5", False), ("k|a|A|a", True), ("k m|7 a|7 A|7 a", True)],
)
def test_units_are_twins_as_numbers_or_as_words(text, are_twins):
    table = table_of(text)
    table = groups.by_unit(table, DataSettings(group=table.names))
    assert (groups.twin_names_warning(table) is not None) == are_twins


@pytest.mark.parametrize(
    ("header", "wanted", "keys", "observed"),
    [
        ("depth north east", ["x", "y"], {}, "east north"),
        ("a x b", ["x"], {}, "a x b"),
        ("a rain b", ["rain"], {}, "rain"),
        ("a new~rain b", ["rain"], {}, "a new~rain b"),
        ("station lat flow", ["y1"], {}, "flow"),
        ("station a b", ["y1"], {}, "station a b"),
        ("station flow", ["y1", "y2"], {}, "station flow"),
        ("station a b", ["x", "y"], {"transform": "latlon_to_metres"}, "a b"),
        ("station a b", ["x", "y"], {"transform": "latlon_to_metres", "columns": [0, 1, 2]}, "station a b"),
        ("north east", ["x", "y"], {"transform": "latlon_to_metres"}, "north east"),
        ("north east", None, {}, "north east"),
    ],
)
def test_too_many_columns_are_narrowed_by_name_or_by_dropping_descriptions(header, wanted, keys, observed):
    assert arranged(header, wanted, **keys)[0] == observed.replace("~", " ")


def test_a_description_that_varies_is_a_measurement():
    assert ordering._narrowed(table_of("lat flow|1 1|2 1"), [0, 1], ["y1"]) == [0, 1]


def test_only_a_reordering_is_noted():
    assert arranged("north east", ["x", "y"])[2] == ["by name, east as x, north as y"]
    assert arranged("east north", ["x", "y"])[2] == []


@pytest.mark.parametrize(
    ("header", "wanted", "listed", "warns"),
    [
        ("north east", ["x", "y"], ["north", "east"], True),
        ("north east", ["x", "y"], [0, 1], False),
        ("east north", ["x", "y"], ["east", "north"], False),
        ("y2 y1", ["y1", "y2"], ["y2", "y1"], False),
        ("b y1", ["y1", "b"], ["b", "y1"], True),
    ],
)
def test_a_listed_order_is_questioned_only_where_names_contradict_it(header, wanted, listed, warns):
    observed, findings, _ = arranged(header, wanted, columns=listed)
    assert observed == header
    assert [advice(finding.way_out) for finding in findings] == (
        [[{"columns": listed[::-1]}]] if warns else []
    )


def test_listed_inputs_are_questioned_too():
    assert (
        arranged("b a", None, inputs_of_model=["a", "b"], inputs=["b", "a"])[1][0].kind == "data.inputs_order"
    )
    assert arranged("b a", None, inputs_of_model=["a", "b"])[1] == []


def test_a_lone_error_is_not_paired():
    table = table_of("y e|1 2")
    assert ordering.paired_errors(table, roles_of(errors=[1]), ["y"]) == [1]
    assert ordering.paired_errors(table, roles_of(errors=[1]), ["y", "z"]) == [1]
    assert table.notes == []


@pytest.mark.parametrize("name", ["t", "stamp", "Timestamp (s)"])
def test_names_of_the_time(name):
    assert quantities.quantity_of(name) == "time"


def test_a_name_that_means_something_else_mentions_nothing():
    assert quantities.matched(["speed"], ["speed x"]) == {}
    assert quantities.matched(["speed"], ["wind speed"]) == {0: 0}


def test_numbered_names_are_matched_wholly_or_not_at_all():
    assert quantities.in_order_of(["y1", "y2"], ["y2", "y1"]) == [1, 0]
    assert quantities.in_order_of(["b1", "a"], ["a", "c"]) == [0, 1]
    assert quantities.in_order_of(["b", "a"], ["a", "c"]) == [1, 0]


@pytest.mark.parametrize(("count", "matches"), [(50, {0: 0}), (51, {})])
def test_over_fifty_names_must_match_whole(count, matches):
    assert quantities.matched(["x", *["other"] * (count - 1)], ["easting"]) == matches


def test_names_of_descriptions_and_of_parts_of_a_time():
    assert list(map(names.is_description_name, ["Station ID", "lat", "flow"])) == [True, True, False]
    assert list(map(names.is_time_part_name, ["Hour", "night shift", "flow"])) == [True, True, False]


def test_a_key_uses_a_name_only_if_it_is_plain_and_the_columns_own():
    table = table_of("a a b (c) _|1 2 3 4 5", aliases=[list("pqrst")])
    assert lookup.typed_columns("k", [0, 2, 4], table) == '"k=[0,b,4]"'
    assert lookup.typed_where({0: None, 2: "it's", 3: [1, "$"]}, table) == (
        r'''"data.where={0:'',b:'it\'s',3:[1,'\$']}"'''
    )
    assert lookup.positions_of(["Q", "b"], "k", table) == [1, 2]


def test_the_closest_name_is_offered_however_late_it_comes():
    hint = lookup.nearest("flow", [*(f"c{k}" for k in range(30)), "flows", "flowing"], "Columns")
    assert "flows" in hint
    assert "flowing" not in hint
    assert hint.endswith("flows, ...")


@pytest.mark.parametrize(
    ("cell", "label"),
    [("1990 [YR1990]", "1990"), ("2024-01-31 00:00:00", "2024-01-31"), ("10:30", None), ("flow", None)],
)
def test_a_period_is_a_year_or_a_date_but_no_time_of_day(cell, label):
    assert periods.period_label(cell) == label


@pytest.mark.parametrize(
    ("header", "across"),
    [
        (["1990", "", "1991", "1992"], [0, 2, 3]),
        (["1992", "1991", "1990"], [0, 1, 2]),
        (["name", "1990", "1991", "1992", "1993", "1999", "1995"], []),
        (["name", "1990", "1992", "1991", "1993", "1994", "1995"], []),
        (["name", "1999", "1995", "1994", "1993", "1992", "1991"], [1, 2, 3, 4, 5, 6]),
        (["", "1990", "1991", "1992", "1993", "1994", "1999"], []),
        (["2024-01", "2024-02", "2024-04"], [0, 1, 2]),
        (["2024-01", "1990", "1991", "1992"], []),
    ],
)
def test_years_across_run_one_way(header, across):
    assert periods.period_columns(header) == across


def test_months_may_be_numbered():
    assert periods.parts_of_year(["year", *(f"M{k:02}" for k in range(1, 13))]) == {
        k: k for k in range(1, 13)
    }


@pytest.mark.parametrize(
    ("cell", "amount", "sign"),
    [("($4)", "-4", "$"), ("($4", "(4", "$"), ("4 eur", "4", "eur"), ("$4%", "$4%", ""), ("(4)", "(4)", "")],
)
def test_one_sign_comes_off_and_closed_brackets_are_a_loss(cell, amount, sign):
    assert cells.without_sign(cell) == (amount, sign)


def test_only_a_number_has_a_sign():
    assert list(map(cells.sign_of, ["5%", "5", "($4"])) == ["%", "", ""]


@pytest.mark.parametrize("word", ["NA", "-", "?", ":", "..", "***"])
def test_words_for_missing(word):
    assert np.isnan(cells.to_numbers([word], ".", [], str)).all()


@pytest.mark.parametrize("later", ["a.b,c", "1,234.5", "7"])
def test_only_a_number_with_points_before_its_comma_overturns_a_point(later):
    assert cells.decimal_mark(["1.234", later], False, "f") == "."
    assert cells.decimal_mark(["1.234", later, "1.234,5"], False, "f") == ","


def test_the_first_doubtful_cell_is_quoted_and_a_long_one_is_cut():
    with pytest.raises(PisError, match="the mark in '1,234' could"):
        cells.decimal_mark(["1,234", "5,678"], False, "f")
    with pytest.raises(PisError, match=f"'{'x' * 40}' is not a number"):
        cells.to_numbers(["x" * 41], ".", [], str)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([-99, -1, 190], [-99]),
        ([-99, -1, 0, 1, 2, 3, 4, 5, 6, 7], [-99]),
        ([0, 1, 2, 3, 4, 5, 6, 7, 999], [999]),
        ([-9999, -999, -888, -99, 0, 1, 2, 3, 4], [-9999, -999, -888, -99]),
        ([0, 1, 2, 3, 4, 99, 999, 9999, 99999], [99999, 9999, 999, 99]),
        ([1e20, 0, 1.1e14], []),
        ([-1e20, 0, 1], [-1e20]),
    ],
)
def test_up_to_four_codes_are_found_at_either_end(values, codes):
    assert suspect_codes(np.array(values, float)) == codes


def test_an_array_becomes_columns_of_floats():
    masked = columns.from_memory(np.ma.array([[1, 2, 3]], mask=[[0, 1, 0]]), transpose=True)
    np.testing.assert_array_equal(masked.cells, [[1, np.nan, 3]])
    assert list(masked.lines) == [1, 2, 3]
    assert np.array(columns.from_memory(np.array([1 + 2j]), False).cells).tolist() == [[1], [2]]


def test_a_frame_is_transposed_unless_it_describes_rows_of_periods():
    frame = pd.DataFrame([[1, 2, 3]], index=["a"], columns=[1990, 1991, 1992])
    assert columns.from_frame(frame, "f").across == [0, 1, 2]
    plain = columns.from_frame(frame, "f", transpose=True)
    assert (plain.names, plain.across) == (["a"], [])
    described = columns.from_frame(frame.assign(unit="kg"), "f", transpose=True)
    assert (described.names, described.across) == (["1990", "1991", "1992", "unit", "index"], [0, 1, 2])
    assert columns.from_frame(pd.DataFrame({"a": [1], "b": [2]}), "f", transpose=True).names == ["0", "index"]
    assert columns.from_frame(frame * 1j, "f").across == []


def test_a_frames_texts_keep_their_kinds_and_gaps():
    frame = pd.DataFrame({"a": ["x", None, "y"], "b": ["2024-01-01"] * 3, "c": ["1", "2", "x"]})
    table = columns.from_memory(frame, False)
    assert table.kinds == [TEXT, DATE, NUMBER]
    assert table.cells[0] == ["x", "", "y"]
    assert [columns.from_memory(pd.Series([1], name=name), False).names for name in (None, "z")] == [
        ["y"],
        ["z"],
    ]
    with pytest.raises(PisError, match="is empty"):
        columns.from_memory(frame[:0], False)
