"""The rules by which cells, rows, headers and series are told apart, each on both sides of its limit."""

import numpy as np
import pytest
from scipy import stats

from pis.core.errors import PisError
from pis.data import cells, flags, headers, index, periods, quantities, row_kinds, series, transforms, units
from pis.data.cells import DATE, MISSING, NUMBER, TEXT
from pis.data.codes import suspect_codes
from pis.data.readers import separators
from pis.data.rows import PackedRows, Rows, head_and_spread
from tests.data.reading import read, refusal
from tests.stand_ins import dataset


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([-999, 0, 5000], [-999]),
        ([-999, -1, 1994], [-999]),
        ([-999, -1, 1996], []),
        ([999, 0, 499], [999]),
        ([999, 0, 500], []),
        ([999, 700, 749], [999]),
        ([999, 700, 750], []),
        ([-99, 0, 5000], [-99]),
        ([-9.9, 0, 5000], []),
        ([1e20, -0.9e14, 1], [1e20]),
        ([1e20, -1.1e14, 1], []),
        ([0.99e20, 0, 1], []),
        ([-99, 9999, -999, 0, 1, np.nan], [9999, -999, -99]),
        ([-999, 999], []),
    ]
    + [
        ([fill, 0, 1], [fill])
        for fill in (
            *np.array([np.iinfo(kind).min for kind in "hi"]),
            *(np.iinfo(kind).max for kind in "hHi"),
        )
    ]
    + [([fill, 0, 1], [fill]) for fill in (-32767, -1000, -999.25, -8888, -888, -7777, -777, -200)],
)
def test_a_code_for_missing_looks_like_one_and_lies_far_from_the_rest(values, codes):
    assert suspect_codes(np.array(values, float)) == codes


@pytest.mark.parametrize(
    ("texts", "european", "mark"),
    [
        (["1,234.5"], True, "."),
        (["1.234,5"], False, ","),
        (["1.234.567"], False, ","),
        (["1,234,567"], True, "."),
        (["1,234", "0,123"], False, ","),
        (["1.234", "2,5"], False, "."),
        (["1.234", "2,5"], True, ","),
        (["1.234", "1.037,25"], False, ","),
        (["a,b", "12"], True, "."),
    ],
)
def test_the_decimal_mark_comes_from_a_cell_that_has_one_reading(texts, european, mark):
    assert cells.decimal_mark(texts, european, "") == mark


def test_numbers_as_accountants_and_fortran_write_them():
    texts = ["($1,200.50)", "-$3", "1'000", "2d3", "−4", "n/a", "gone", "7"]
    np.testing.assert_array_equal(
        cells.to_numbers(texts, ".", ["Gone", 7], str), [-1200.5, -3, 1000, 2000, -4, np.nan, np.nan, np.nan]
    )
    assert cells.to_numbers(["5%", "0"], ".", [], str).tolist() == [5, 0]
    for texts in (["5%", "0.05"], ["$1", "€1"], ["1", "inf"], ["1", "1_0"], ["1", "1,23"]):
        with pytest.raises(PisError, match=r"^1: "):
            cells.to_numbers(texts, ".", [], str)


def test_a_sample_has_the_head_and_a_spread_of_the_rest():
    assert list(head_and_spread(list(range(20)), 2, 4)) == [0, 1, 2, 7, 12, 17]
    assert list(head_and_spread(list(range(4)), 2, 9)) == [0, 1, 2, 3]


def test_columns_are_of_their_commonest_kind_at_the_commonest_width():
    rows = [
        ["a title"],
        ["2024-01-01", "1", "", "x"],
        ["2024-01-02", "2", "NA", "y"],
        ["n", "3"],
        ["m", "4"],
        ["2024-01-03"],
    ]
    assert row_kinds.column_kinds(rows) == [DATE, NUMBER, MISSING, TEXT]


@pytest.mark.parametrize(
    ("row", "fits", "is_damaged"),
    [
        (["2024-01-01", "1"], True, True),
        (["", "NA"], True, False),
        (["", ""], False, False),
        (["x", "<0.5"], False, True),
        (["x", "1111_00060_00003"], False, False),
        (["2024-01-01", "oops"], False, True),
        (["2024-01-01"], True, False),
    ],
)
def test_a_row_fits_or_is_damaged_data_or_is_a_remark(row, fits, is_damaged):
    assert (row_kinds.fits(row, [DATE, NUMBER]), row_kinds.is_damaged_data(row, [DATE, NUMBER])) == (
        fits,
        is_damaged,
    )


@pytest.mark.parametrize(
    ("rule", "arguments", "holds"),
    [
        (headers._counts_columns, (["", "0"], []), True),
        (headers._counts_columns, (["0", "1"], [["2", "3.5"]]), True),
        (headers._counts_columns, (["0", "1"], [["2", "3"]]), False),
        (headers._counts_columns, (["0"], [["3.5"]]), False),
        (headers._counts_columns, (["", "1", "2"], []), False),
        (headers._names_quantiles, (["5%", "95%"], [["1", "2"]]), True),
        (headers._names_quantiles, (["5%", "95%"], [["1%", "2"]]), False),
        (headers._names_quantiles, (["5%", "95%"], []), False),
        (headers._names_index, (["date", ""], [DATE, NUMBER]), True),
        (headers._names_index, (["date", "y"], [DATE, NUMBER]), False),
        (headers._names_index, (["date", ""], [TEXT, NUMBER]), False),
        (headers._names_index, (["date"], [DATE]), False),
        (headers._is_rule, (["--", "(m)"], [["1", "2"]]), True),
        (headers._is_rule, (["--", "--"], [["1", "--"]]), False),
        (headers._is_rule, (["--", "1"], []), False),
        (headers._gives_formats, (["5s", "14n", "x"],), True),
        (headers._gives_formats, (["5s", "x"],), False),
        (headers._describes_names, (["", "a"],), False),
        (headers._describes_names, (["a", ""],), True),
        (headers._describes_names, (["(s)", "a"],), True),
        (headers._gives_types_or_units, (["float", "int"], ["1", "y"]), True),
        (headers._gives_types_or_units, (["float", "z"], ["x", "y"]), False),
        (headers._gives_types_or_units, (["float", "int"], ["date", "m"]), False),
        (headers._gives_types_or_units, (["float", "int"], ["x", "1"]), False),
        (headers._gives_types_or_units, (["float"], ["y"]), False),
        (headers._are_unordered_fractions, (["1.5", "3", "2"],), True),
        (headers._are_unordered_fractions, (["3", "2", "1.5"],), False),
        (headers._are_unordered_fractions, (["1", "3", "2"],), False),
        (headers._names_every_column, (["", "a", "b"], False), True),
        (headers._names_every_column, (["", "a", ""], False), False),
        (headers._names_every_column, (["", "a", ""], True), True),
        (headers._names_every_column, (["t", "a", "(m)"], True), False),
        (
            headers._is_date_alone,
            ([["t", "y"], ["2024-01-01"], ["2024-01-02", "1"]], 1, [DATE, NUMBER]),
            True,
        ),
        (
            headers._is_date_alone,
            ([["title"], ["2024-01-01"], ["2024-01-02", "1"]], 1, [DATE, NUMBER]),
            False,
        ),
        (headers._is_date_alone, ([["t", "y"], ["2024-01-01"], ["t", "y"]], 1, [DATE, NUMBER]), False),
        (headers._is_date_alone, ([["t", "y"], ["2024-01-01"]], 1, [DATE, NUMBER]), False),
        (headers._is_date_alone, ([["2024-01-01"], ["2024-01-02", "1"]], 0, [DATE, NUMBER]), False),
        (headers.repeats_header, (["t", "12_y"], ["t", "34_y"]), True),
        (headers.repeats_header, (["t", "z"], ["t", "y"]), False),
        (headers.repeats_header, (["5s", "5s", "9n"], ["t", "y"]), True),
        (headers.repeats_header, (["5s", "9n"], ["t", "y"]), False),
        (index._starts_again, (np.array([10, 11, 12, 3, 4]), "month", []), True),
        (index._starts_again, (np.array([10, 11, 12, 4, 5]), "month", []), False),
        (index._starts_again, (np.array([11, 12, 1]), "month", []), False),
        (index._starts_again, (np.array([0.1, 0.2, 0.3, 0.1]), "t", []), False),
        (index._count_up, (["week 9", "week 11", "week 13"], []), True),
        (index._count_up, (["week 9", "week 10", "week 12"], []), False),
        (index._count_up, (["week 9", "week 8"], []), False),
        (index._count_up, (["week 9", "day 10"], []), False),
        (index._count_up, (["2024 w1", "2024 w2"], []), True),
        (periods.heads_flags, (["Y1990", "Y1990F", "Y1990N"], 2), True),
        (periods.heads_flags, (["Y1990", "Y1990F"], 1), True),
        (periods.heads_flags, (["Y1990", "a", "b", "Y1990F"], 3), False),
        (flags._has_shape, ((True, False), ["NA", "NA", "p"]), True),
        (flags._has_shape, ((True, False), ["1", "2"]), False),
        (flags._has_shape, ((True, False), ["a"]), False),
        (flags._has_shape, ((True, False), ["", ""]), False),
        (row_kinds.is_summary, (["", "Total", "9"],), True),
        (row_kinds.is_summary, (["1", "2", "total"],), False),
    ],
    ids=lambda value: getattr(value, "__name__", None),
)
def test_a_rule_holds_only_where_all_its_conditions_do(rule, arguments, holds):
    assert bool(rule(*arguments)) == holds


@pytest.mark.parametrize(
    ("name", "highest"),
    [("quarter", 4), ("month", 12), ("week", 53), ("day", 366), ("doy", 366), ("hour", 24), ("minute", 60)],
)
def test_a_part_of_a_date_starts_again_within_its_cycle(name, highest):
    assert [index._starts_again(np.array([1, 2, top, 1]), name, []) for top in (highest, highest + 1)] == [
        True,
        False,
    ]


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("name 1990 1995 2000", [1, 2, 3]),
        ("name 1990 1995", []),
        ("name 2000 1990 1995", []),
        ("name 2000 1995 1990", [1, 2, 3]),
        ("name 1990 1991 1992 1993 1999", []),
        ("name 1990 1991 1992 1993 1994 1999", [1, 2, 3, 4, 5, 6]),
        ("1990 1991 1992 1993 1994 1999", []),
        ("7 1990 1991 1992", []),
        ("Y1990 Y1990F Y1991 Y1992 note", [0, 2, 3]),
        ("1990 other 1991 1992", []),
        ("2024-01 2024-02 2024-02 2024-03", []),
        ("2024-01 2024-02 2025", []),
    ],
)
def test_a_header_of_times(header, columns):
    assert periods.period_columns(header.split()) == columns


def test_a_header_of_a_years_parts_has_all_of_them():
    assert periods.parts_of_year(["year", *periods.MONTHS, "total"]) == {k: k for k in range(1, 13)}
    assert periods.parts_of_year(["Q4", "Q3", "Q2", "Q1"]) == {0: 4, 1: 3, 2: 2, 3: 1}
    for header in (periods.MONTHS[1:], ["Q1", "Q2", "Q3"], list(map(str, range(1, 14)))):
        assert periods.parts_of_year(header) == {}


@pytest.mark.parametrize(
    ("lines", "separator", "left"),
    [
        ("1 2 p|3 4|5 6", ",", "1 2|3 4|5 6"),
        ("1 2*|3 4", ",", "1 2|3 4"),
        ("1 2 p|3 4 p", ",", "1 2 p|3 4 p"),
        ("1 *|3 *", ",", "1|3"),
        ("1 kg|3|5", ",", "1 kg|3|5"),
        ("a b flag|1 2 p|3 4|5 6", ",", "a b flag|1 2 p|3 4|5 6"),
        ("a b flag|1 2 p|3 4|5 6", " ", "a b flag|1 2 p|3 4 |5 6 "),
        ("1 2 remark|3 4|5 6", ",", "1 2 remark|3 4|5 6"),
    ],
)
def test_flags_go_unless_they_are_a_column_or_a_unit(lines, separator, left):
    rows = Rows(PackedRows(map(str.split, lines.split("|"))), separator=separator)
    flags.drop_flags(rows)
    assert "|".join(map(" ".join, rows.cells)) == left


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("12,5\n3,07\n", [[12.5], [3.07]]),
        ("-0,5\n3,7\n", [[-0.5], [3.7]]),
        ("12,5\n3\n4,5\n", [[12.5], [3], [4.5]]),
        ("a,b\n12,5\n3,7\n", [[12, 5], [3, 7]]),
        ("1,5\n2,7\n3,9\n", [[5], [7], [9]]),
        ("1.5,5\n2,7\n", [[1.5, 5], [2, 7]]),
        ("1,5 2,5\n3,5 4,5\n", [[1.5, 2.5], [3.5, 4.5]]),
        ("$1,200.50\n$7.25\n", [[1200.5], [7.25]]),
        ("a|b\n1,5|2\n3|4\n", [[1.5, 2], [3, 4]]),
        ('sep=;\n"two\nlines";b\n1;2\n5;4\n', [[1, 2], [5, 4]]),
        ("y\n\n1\n\n2.5\n\n3\n", [[1], [2.5], [3]]),
    ],
)
def test_commas_part_columns_or_decimals_by_the_evidence(text, values):
    assert read(text, None).values.tolist() == values


@pytest.mark.parametrize("text", ["1,5\n2,7\n", "1,5\n2,7\n4,9\n", "y\n1,5\n2,7\n3,9\n"])
def test_commas_without_evidence_are_refused(text):
    assert "could be two columns" in refusal(text, None)


def test_a_date_and_its_time_stay_one_cell_between_spaces():
    assert separators.split('2024-01-01 10:00 "a b" 2024-01-02 11:00', " ") == [
        "2024-01-01 10:00",
        "a b",
        "2024-01-02 11:00",
    ]


@pytest.mark.parametrize(
    ("text", "moments"),
    [
        (
            "year,month,day,hour,minute,second,y\n2023,2,3,4,5,6,1\n2024,12,31,24,0,0,2\n",
            ["2023-02-03T04:05:06", "2025-01-01"],
        ),
        ("year,doy,y\n2024,60,1\n2024,366,2\n", ["2024-02-29", "2024-12-31"]),
        ("year,quarter,y\n2023,Q4,1\n2024,Q2,2\n", ["2023-10-01", "2024-04-01"]),
        ("year,month,y\n2023,Jan,1\n2023,December,2\n", ["2023-01-01", "2023-12-01"]),
        ("year,week,y\n2024,52,1\n2025,1,2\n", ["2024-12-23", "2024-12-30"]),
        ("time,date,y\n10:30,20240105,1\n11:30,20240106,2\n", ["2024-01-05T10:30", "2024-01-06T11:30"]),
    ],
)
def test_several_columns_make_one_moment(text, moments):
    np.testing.assert_array_equal(read(text).stamps, np.array(moments, "datetime64[us]"))


@pytest.mark.parametrize(("rows", "columns"), [(9, ["a", "b"]), (10, ["b"])])
def test_a_named_column_that_counts_up_for_ten_rows_is_an_index(rows, columns):
    assert read("a,b\n" + "".join(f"{k},0.5\n" for k in range(rows)), None).columns == columns


def test_errors_fill_every_cell_and_need_be_positive_only_where_one_is_observed():
    data = read("a,b,e\n1,2,0.5\n,,0\n5,6,1.5\n", None, errors="e")
    assert data.errors.tolist() == [[0.5, 0.5], [1, 1], [1.5, 1.5]]
    assert "line 3: data.errors must be" in refusal("a,b,e\n1,2,0.5\n,4,0\n", None, errors="e")


def test_names_are_matched_by_meaning_and_else_by_order():
    assert quantities.in_order_of(["x", "y", "other"], ["Lat (deg)", "z", "gpsLon"]) == [2, 0, 1]
    assert quantities.in_order_of(["y1", "y2", "y3"], ["y0", "y1", "y2"]) == [0, 1, 2]
    assert quantities.matched(["cases"], ["deaths", "new cases"]) == {0: 1}
    assert quantities.matched(["cases"], ["deaths", "new cases"], loosely=False) == {}
    assert quantities.matched(["cases"], ["old cases", "new cases"]) == {}
    assert [
        quantities.in_numbered_order(names) for names in (["b10", "b2"], ["b10", "a2"], ["b10", "b"])
    ] == [[1, 0], [0, 1], [0, 1]]


@pytest.mark.parametrize("share", [0.98, 1.02])
@pytest.mark.parametrize("shares_times", [False, True])
def test_series_differ_if_a_t_test_leaves_one_chance_in_100000(share, shares_times):
    first, second = np.random.default_rng(0).standard_normal((2, 9))
    test = stats.ttest_rel if shares_times else stats.ttest_ind
    result = test(first, second)
    error = (first.mean() - second.mean()) / result.statistic
    first += second.mean() - first.mean() + share * error * stats.t(result.df).isf(0.5e-5)
    moments = np.append(np.tile(np.arange(9), 2), 0) if shares_times else None
    values = np.concatenate([first, second, [np.nan]])
    assert series._levels_differ(values, np.repeat([0, 1], [9, 10]), moments) == (share > 1)


@pytest.mark.parametrize(("twice", "is_split"), [(1, True), (3, False)])
def test_a_column_must_explain_nine_in_ten_of_the_repeated_times(twice, is_split):
    moments = np.concatenate([np.arange(20), np.arange(20), np.arange(twice)])
    names = np.repeat([0, 1], [20, 20 + twice])
    assert (series._split_of_repeats({3: names}, moments) is not None) == is_split


@pytest.mark.parametrize(("error", "kinds"), [(2.9, []), (3.1, ["large_errors"])])
def test_errors_of_logs_are_relative_and_rough_beyond_three_tenths(error, kinds):
    data = dataset([10, np.nan, 20], errors=np.array([[error], [9], [2]]))
    transforms.log(data)
    np.testing.assert_allclose(data.errors[:, 0], [error / 10, (error / 10 + 0.1) / 2, 0.1])
    assert data.warnings.kinds == kinds


@pytest.mark.parametrize(
    ("empty", "kinds", "is_bridged"),
    [(4, [], True), (5, ["long_return"], True), (7, ["long_return"], True), (8, [], False)],
)
def test_a_return_bridges_a_holiday_and_says_so_beyond_a_long_weekend(empty, kinds, is_bridged):
    data = dataset([1, 2, *[np.nan] * empty, 3])
    transforms.log_returns_percent(data)
    np.testing.assert_allclose(data.values[[0, -1], 0], 100 * np.log([2, 1.5 if is_bridged else np.nan]))
    assert data.warnings.kinds == kinds
    assert all(f"step {empty + 2} spans {empty + 1} rows" in finding.message for finding in data.warnings)


@pytest.mark.parametrize(
    ("latitude", "east", "north"), [(0, 111_319, 110_574), (45, 78_847, 111_132), (75, 28_902, 111_618)]
)
def test_a_degree_has_its_length_on_wgs_84(latitude, east, north):
    step = units.Metres(np.array([[179.5, latitude], [-179.5, latitude + 1]]))
    np.testing.assert_allclose(step.result()[1], [east, north], atol=1)
    np.testing.assert_allclose(step.undoing(0)(step.result()[1]), step.given[1])
    np.testing.assert_allclose(step.log_slopes()[0], np.log([east, north]), atol=1e-4)
