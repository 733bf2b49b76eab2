"""Transforms, and the way back from them."""

import numpy as np
import pandas as pd
import pytest

import pis
from pis.data.settings import DataSettings
from pis.data.table import read_table
from pis.data.units import units_of

CHAINS = [
    [],
    ["log"],
    ["demean"],
    ["log", "demean"],
    ["log", "log"],
    ["log_returns_percent"],
    ["log_returns_percent", "demean"],
    ["log", "log_returns_percent", "demean", "demean"],
    ["latlon_to_metres"],
    ["latlon_to_metres", "demean"],
    ["log", "demean", "latlon_to_metres"],
]


def track():
    walk = np.random.default_rng(0).normal(size=(12, 2)).cumsum(axis=0)
    return pd.DataFrame([50, 20] + walk / 2, columns=["lat", "lon"])


def read(table, transform, expected=None, **keys):
    return read_table(DataSettings(table=table, transform=transform, **keys), expected)


@pytest.mark.parametrize("expected", [None, ["north", "east"]])
@pytest.mark.parametrize("chain", CHAINS)
def test_the_last_rows_are_undone_from_an_earlier_origin(chain, expected):
    table = track()
    table.loc[7, "lat"] = np.nan  # the last known row has a holiday
    data = read(table, chain, expected)
    units = units_of(data)
    assert units.columns == ["lat", "lon"]
    np.testing.assert_array_equal(units.original, table.to_numpy()[-len(data.values) :])
    for version in (units, units.redone(withheld=4)):
        undoing = version.undoing(withheld=4)
        np.testing.assert_allclose([undoing(row) for row in version.values[-4:]], table[-4:], rtol=1e-12)
    np.testing.assert_array_equal(units.redone(withheld=0).values, data.values)


@pytest.mark.parametrize("chain", CHAINS)
def test_log_jacobians_match_differences_and_no_withheld_row_leaks(chain):
    units = units_of(read(track(), chain)).redone(withheld=1)
    for column, name in enumerate(units.columns):
        nudged = track()
        nudged.loc[11, name] += 1e-6
        change = units_of(read(nudged, chain)).redone(withheld=1).values - units.values
        assert not change[:-1].any()
        assert units.log_jacobians()[-1, column] == pytest.approx(np.log(change[-1].sum() / 1e-6), abs=1e-5)


def test_a_cell_that_the_model_does_not_see_has_no_jacobian():
    prices = np.r_[5.0, 6, np.full(8, np.nan), 7, 8]
    jacobians = units_of(read(prices, ["log_returns_percent"])).log_jacobians()[:, 0]
    np.testing.assert_allclose(jacobians, np.r_[np.log(100 / 6), np.zeros(9), np.log(100 / 8)])


def test_a_track_goes_on_beyond_the_date_line_as_the_file_writes_it():
    units = units_of(read(pd.DataFrame({"lon": [179.9, -179.9, -179.8], "lat": 10.0}), ["latlon_to_metres"]))
    undone = units.undoing(withheld=1)(units.values[-1])
    assert dict(zip(units.columns, undone, strict=True)) == pytest.approx({"lon": -179.8, "lat": 10})


def test_transformed_columns_are_named_as_such():
    sales = pd.DataFrame({"sales": [3.0, 4.5, 5]})
    assert units_of(read(sales, ["log"])).names == ["log(sales)"]
    assert units_of(read(sales, ["log_returns_percent"])).names == ["sales, % log return"]


@pytest.mark.parametrize(
    ("values", "chain", "words"),
    [
        ([3, 0, 2], ["log"], "sales is 0 in row 2.*model.family=poisson"),
        ([3.5, 0, 2], ["log"], r"data.missing=\[0\]"),
        ([3, 1, -2], ["log"], "sales is -2 in row 3"),
        ([3, 1, 8], ["demean", "log"], "less its mean is -1 in row 1. Put log first"),
    ],
)
def test_the_log_of_what_is_not_positive_is_refused(values, chain, words):
    with pytest.raises(pis.PisError, match=words):
        read(pd.DataFrame({"sales": values}), chain)


def test_errors_follow_the_log():
    table = pd.DataFrame({"flux": [10, np.nan, 20.0, 4], "sd": [1, 1, 1, 2.0]})
    data = read(table, ["log"], errors=["sd"])
    np.testing.assert_allclose(data.errors[:, 0], [0.1, 0.1, 0.05, 0.5])
    assert "1 of data.errors" in data.warnings["large_errors"].message


@pytest.mark.parametrize(("frequency", "empty", "warns"), [("D", 4, False), ("D", 5, True), ("MS", 1, True)])
def test_a_return_over_more_than_a_holiday_brings_a_warning(frequency, empty, warns):
    prices = pd.DataFrame({"price": np.arange(10.0, 30)}, pd.date_range("2024", periods=20, freq=frequency))
    prices.iloc[5 : 5 + empty] = np.nan
    assert ("long_return" in read(prices, ["log_returns_percent"]).warnings) == warns
