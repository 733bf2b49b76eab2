"""The one step and the closures that a panel's units share."""

import numpy as np
import pytest

from pis.core.types import Grid
from pis.data.common_grid import _has_step_of, share_grid
from pis.data.spacing import find_grid
from tests.data.making import DAY, days, hours, moments
from tests.stand_ins import dataset


def shared(*stamps_of_units, has_dates=True):
    units = []
    for stamps in map(np.asarray, stamps_of_units):
        stamps = stamps if stamps.dtype.kind == "M" else stamps.astype(float)
        units.append(dataset(np.ones(len(stamps)), stamps=stamps, grid=find_grid(stamps, has_dates, "")))
    share_grid(units)
    return units


def weekdays(count):
    return np.busday_offset("2024-01-01", np.arange(count)).astype("datetime64[us]")


@pytest.mark.parametrize(
    ("step", "kind", "is_alike"),
    [(11.2, "numbers", True), (11.3, "numbers", False), (8.8, "numbers", True), (10, "months", False)],
)
def test_steps_of_one_kind_are_alike_within_an_eighth(step, kind, is_alike):
    assert _has_step_of(Grid(kind, step), Grid("numbers", 10)) == is_alike


@pytest.mark.parametrize(
    ("dense_rows", "sparse_rows", "is_regular"),
    [(20, 60, True), (19, 60, False), (4, 7, True), (4, 8, False)],
)
def test_the_finer_step_needs_twenty_rows_or_a_third_of_the_gaps(dense_rows, sparse_rows, is_regular):
    dense, _ = shared(5 * np.arange(dense_rows), 10 * np.arange(sparse_rows))
    assert dense.grid.is_regular == is_regular
    assert dense.grid.step == (5 if is_regular else 10)


def test_a_unit_that_is_itself_irregular_does_not_set_the_step():
    seldom_single = np.cumsum([0, 1, *[3] * 9, *[1, 3, 3, 3, 3] * 4])
    _, sparse = shared(seldom_single, 6 * np.arange(10))
    assert not sparse.grid.is_regular


def test_a_few_rows_set_the_step_if_every_unit_has_it():
    three_days_a_week = days(0, 2, 4, 7, 9, 11, 14, 16, 18)
    for unit in shared(three_days_a_week, three_days_a_week):
        assert unit.grid == Grid("days", DAY, True, closed_days=(1, 3, 5, 6))


def test_without_a_common_step_a_unit_at_the_usual_gap_keeps_its_own_grid():
    even, ragged = shared([0, 10, 20, 30], [0, 10, 25, 29])
    assert even.grid == Grid("numbers", 10, True)
    assert ragged.grid == Grid("numbers", 10, False)


def test_a_unit_is_uneven_by_its_gaps_in_common_steps():
    dense, sparse, single = shared(5 * np.arange(9), [0, 15, 30], [20])
    assert sparse.uneven == "at 3 times the other units' usual gap"
    assert dense.uneven == single.uneven == ""


@pytest.mark.parametrize(("gaps", "is_uneven"), [([12, 12], False), ([12, 12, 20], True)])
def test_a_unit_is_even_while_every_gap_is_within_a_quarter_of_the_step(gaps, is_uneven):
    _, slower = shared(10 * np.arange(30), np.cumsum([0, *gaps]))
    assert bool(slower.uneven) == is_uneven


def test_absent_rows_do_not_make_a_unit_of_the_common_step_uneven():
    _, gappy = shared(np.arange(9), [0, 1, 2, 5])
    assert gappy.uneven == ""


@pytest.mark.parametrize(("rows", "closed"), [(100, (5, 6)), (98, (6,))])
def test_one_row_in_a_hundred_does_not_open_a_day(rows, closed):
    office, saturday = shared(weekdays(rows), days(5))
    assert office.grid.closed_days == saturday.grid.closed_days == closed


def test_closures_that_only_the_units_together_show_are_kept():
    first, second = shared(days(0, 1, 2, 3, 4), days(7, 8, 9, 10, 11))
    assert first.grid.closed_days == second.grid.closed_days == (5, 6)


def test_closed_hours_and_months_are_shared():
    _, short = shared(hours(0, 6, 12, 24, 30, 36, 48, 54, 60, 72), hours(0, 6))
    assert short.grid.closed_times == (18 * 3600 * 10**6,)
    quarters = [f"{year}-{month}" for year in range(2020, 2024) for month in ("04", "07", "10")]
    _, short = shared(moments(*quarters), moments(*quarters[:2]))
    assert short.grid.closed_months == (0,)


def test_units_of_one_row_take_the_kind_of_the_longest():
    monthly, single = shared(moments("2024-01-15", "2024-02-15", "2024-03-15"), moments("2024-01-03"))
    assert monthly.grid == Grid("months", 1, True, month_day=15)
    assert single.grid == Grid("months", 1, True, month_day=3)


@pytest.mark.parametrize("has_dates", [True, False])
def test_a_unit_of_two_rows_may_make_the_step_finer_than_the_longest_ones_kind(has_dates):
    daily, twice = shared(hours(0, 24, 48), hours(0, 12), has_dates=has_dates)
    assert daily.grid == twice.grid == Grid("moments" if has_dates else "times_of_day", DAY / 2, True)


def test_units_without_times_or_gaps_are_left_as_they_are():
    untimed = dataset([1, 2])
    share_grid([untimed])
    assert untimed.grid is None
    first, second = shared([3], [8])
    assert first.grid == second.grid == Grid("numbers", 1)
