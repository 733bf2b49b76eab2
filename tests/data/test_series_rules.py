"""The rules by which a column is taken to tell several series apart."""

import numpy as np
import pytest
from scipy import stats

from pis.core.errors import PisError
from pis.data import series
from tests.data.making import roles_of, table_of
from tests.data.reading import advice


def digits(text):
    return np.array(list(map(int, text)))


def long_table(name, labels, **fields):
    """Its columns are a time, the labels and a measurement."""
    return table_of(f"t {name} y|" + "|".join(f"0 {label} 0.5" for label in labels), **fields)


def check(table, times, values, **roles):
    roles = roles_of(**{"observed": [2], "index": [0], **roles})
    return series.check_one_series(
        table, roles, digits(times), np.array(values, float).reshape(len(times), -1)
    )


def test_each_pair_that_occurs_gets_a_number_of_its_own():
    assert series._crossed(digits("00112"), digits("02020")).tolist() == [0, 1, 2, 3, 4]
    assert series._crossed(digits("1010"), digits("0101")).tolist() == [1, 0, 1, 0]
    assert series._crossed(digits("1100"), digits("1010")).tolist() == [3, 2, 1, 0]


@pytest.mark.parametrize(
    ("name", "labels", "roles", "may_name"),
    [
        ("kind", "ab", {}, True),
        ("kind", "ab", {"observed": [1]}, False),
        ("kind", "ab", {"inputs": [1]}, False),
        ("replicate", "ab", {}, False),
        ("shift", "ab", {}, False),
        ("kind", "12", {}, True),
        ("kind", ["1", "2.5"], {}, False),
        ("station", ["1", "2.5"], {}, True),
        ("station", "12", {"observed": [1]}, False),
        ("station", "12", {"observed": [1, 2]}, True),
        ("kind", "12", {"observed": [1, 2]}, False),
        ("kind", ["2024-01-01", "2024-01-02"], {}, False),
    ],
)
def test_words_and_codes_without_another_role_may_name_series(name, labels, roles, may_name):
    assert series._may_name_series(long_table(name, labels), 1, roles_of(**roles)) == may_name


@pytest.mark.parametrize(
    ("name", "labels", "moments", "is_candidate"),
    [
        ("kind", "aabb", "0101", True),
        ("kind", "aabb", "0011", True),
        ("kind", "aaaa", "0101", False),
        ("kind", "aabbc", "01010", False),
        ("kind", "aabb", "0123", False),
        ("kind", "aabb", "3210", False),
        ("kind", "aabb", "2301", True),
        ("kind", "aabb", "1032", True),
        ("kind", "aabb", "0213", True),
        ("station", "aabb", "0123", True),
    ],
)
def test_a_candidate_has_two_rows_a_series_and_times_that_repeat_or_turn(name, labels, moments, is_candidate):
    candidates = series._candidates(long_table(name, labels), roles_of([2], [0]), digits(moments))
    assert list(candidates) == ([1] if is_candidate else [])


def test_a_name_like_station_comes_first_and_words_before_numbers():
    table = table_of("code kind station|1 a 1|1 a 1|2 b 2|2 b 2")
    assert list(series._candidates(table, roles_of(), digits("0101"))) == [2, 1, 0]


@pytest.mark.parametrize(
    ("labels", "moments", "is_split"),
    [
        ("0011", "0101", True),
        ("001", "010", False),
        ("0001", "0120", False),
        ("00112", "01010", False),
        ("0101", "0101", False),
        ("0011", "0123", False),
        ("000001111", "012340156", True),
        ("0000011111", "0123401567", False),
    ],
)
def test_series_repeat_at_least_two_times_and_half_of_their_own(labels, moments, is_split):
    split = series._split_of_repeats({7: digits(labels)}, digits(moments))
    assert (split is not None) == is_split


def test_the_fewest_columns_that_explain_the_repeats_are_taken():
    moments = digits("01010101")
    halves = {1: digits("00001111"), 2: digits("00110011")}
    split = series._split_of_repeats(halves, moments)
    assert split.columns == [1, 2]
    assert split.series.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    assert split.shares_times
    assert series._split_of_repeats(halves | {3: digits("00112233")}, moments).columns == [3]


@pytest.mark.parametrize(
    ("name", "labels", "moments", "is_split"),
    [
        ("kind", "000111", "024135", True),
        ("kind", "000111", "025134", False),
        ("kind", "000111", "012345", False),
        ("kind", "010101", "012345", False),
        ("station", "010101", "012345", True),
        ("station", "010100", "012345", False),
        ("station", "0120120", "0123456", False),
        ("station", "01201201", "01234567", True),
    ],
)
def test_mingled_series_take_turns_more_than_twice_each(name, labels, moments, is_split):
    split = series._split_of_mingled(long_table(name, labels), {1: digits(labels)}, digits(moments))
    assert (split is not None) == is_split
    assert split is None or not split.shares_times


@pytest.mark.parametrize("share", [0.98, 1.02])
def test_three_levels_differ_as_an_analysis_of_variance_says(share):
    noise = np.random.default_rng(0).standard_normal((3, 5))
    noise -= noise.mean(axis=1, keepdims=True)
    levels = np.array([[-1.0], [0], [1]])
    scale = np.sqrt(share * stats.f(2, 12).isf(1e-5) / stats.f_oneway(*(noise + levels)).statistic)
    values = (noise + scale * levels).ravel()
    assert series._levels_differ(values, np.repeat([0, 1, 2], 5), None) == (share > 1)


@pytest.mark.parametrize(
    ("values", "labels", "differ"),
    [
        ([1, 1, 3], "001", True),
        ([1, 3], "01", False),
        ([1, 2, 3], "000", False),
        ([5, 5, 5, 5], "0011", False),
        ([np.nan] * 4, "0011", False),
        ([1e-20, 1e-20, 3e-20, 3e-20], "0011", True),
        ([1e9, 1e9, 1e9 + 1e-3, 1e9 + 1e-3], "0011", False),
        ([1e9, 1e9, 1e9 + 3e-3, 1e9 + 3e-3], "0011", True),
    ],
)
def test_levels_without_noise_differ_beyond_twelve_digits(values, labels, differ):
    assert series._levels_differ(np.array(values, float), digits(labels), None) == differ


@pytest.mark.parametrize(
    ("labels", "listing", "ways_out"),
    [("abcdef", "(a, b, c, d, e, f)", 3), ("abcdefg", "(a, b, c, d, e, f, ...)", 2)],
)
def test_up_to_six_series_are_listed_and_offered_together(labels, listing, ways_out):
    split = series._Split([1], np.arange(len(labels)), True)
    message, way_out = series._described(long_table("kind", labels), split)
    keys = advice(way_out)
    assert message == f"f holds {len(labels)} series, by kind {listing}."
    assert len(keys) == ways_out
    assert keys[0] == {"where": {"kind": "a"}}
    assert keys[-1] == {"group": ["kind"]}
    assert "all measure one thing" in way_out


def test_the_advice_keeps_earlier_conditions_and_lists_only_if_every_column_is_short():
    table = table_of("kind code unit|" + "|".join(f"a {k} kg" for k in range(7)), conditions={2: "kg"})
    assert advice(series._described(table, series._Split([0], digits("01"), True))[1])[:2] == [
        {"where": {"unit": "kg", "kind": "a"}},
        {"where": {"unit": "kg", "kind": ["a"]}},
    ]
    assert "list them all there" in series._described(table, series._Split([0, 1], digits("01"), True))[1]


def test_series_that_differ_are_refused_unless_inputs_may_explain_it():
    table = long_table("kind", "aaabbb")
    with pytest.raises(PisError, match="holds 2 series"):
        check(table, "012012", [1, 2, 3, 6, 7, 8])
    assert check(table, "012012", [1, 2, 3, 6, 7, 8], inputs=[3]).kind == "mixed_series"
    assert check(table, "012012", [1, 2, 3, 2, 1, 3]).kind == "mixed_series"


def test_series_with_times_of_their_own_matter_only_if_they_differ():
    table = long_table("kind", "aaabbb")
    assert check(table, "024135", [1, 2, 3, 2, 1, 3]) is None
    with pytest.raises(PisError, match="holds 2 series"):
        check(table, "024135", [1, 1, 1, 6, 6, 6])


def test_one_measurement_that_differs_is_enough():
    table = table_of("t kind y z|" + "|".join(f"0 {label} 0.5 0.5" for label in "aabb"))
    with pytest.raises(PisError, match="holds 2 series"):
        check(table, "0101", [[1, 1], [2, 1], [2, 6], [1, 6]], observed=[2, 3])


def test_a_stations_number_is_not_left_among_the_observations():
    with pytest.raises(PisError, match="by station"):
        check(long_table("station", "1122"), "0101", [[1, 1], [1, 2], [2, 2], [2, 1]], observed=[1, 2])


def test_series_that_data_where_has_pooled_are_one_under_any_other_name():
    table = table_of("t kind y city|0 a 1 p|1 a 1 p|0 b 6 q|1 b 6 q", conditions={1: ["a", "b"]})
    assert check(table, "0101", [1, 1, 6, 6]) is None
