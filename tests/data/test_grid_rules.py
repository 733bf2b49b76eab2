"""The grid that rows lie on, the rows that it lacks, and the labels that follow them."""

from dataclasses import replace

import numpy as np
import pytest

from pis.core.types import Grid
from pis.data import absences, calendars, future, spacing
from tests.data.making import DAY, HOUR, days, hours, moments
from tests.stand_ins import dataset

HOURLY = Grid("moments", HOUR, True)
DAILY = Grid("days", DAY, True)
AUTUMN = "2024-10-27"  # a Sunday on which clocks went back


@pytest.mark.parametrize(
    ("grid", "stamps", "steps"),
    [
        (HOURLY, hours(1, 2, 2, 3, start=AUTUMN), [1, 1, 1]),
        (HOURLY, hours(0, 0, 2, 3, 9, 11, start=AUTUMN), [1, 1, 1, 6, 2]),
        (HOURLY, hours(1, 3, 9, 9, start=AUTUMN), [2, 6, 0]),
        (HOURLY, hours(1, 2, 2, 4), [1, 0, 2]),
        (Grid("moments", 2 * HOUR), hours(0, 2, 2, start=AUTUMN), [1, 0]),
        (Grid("moments", HOUR / 2), hours(0, 0, 1.5, 2.5, start=AUTUMN), [1, 1, 2]),
        (Grid("times_of_day", HOUR), hours(1, 2, 2, start=AUTUMN), [1, 0]),
    ],
)
def test_a_change_of_clocks_is_one_step_if_an_hour_repeats_in_its_night(grid, stamps, steps):
    assert spacing.gaps_in_steps(grid, stamps).tolist() == steps


@pytest.mark.parametrize(
    ("gaps", "kind", "step"),
    [
        ([3, 6, 3], "months", 3),
        ([2, 3], "months", None),
        ([8, 12], "numbers", 10),
        ([7.5, 12.4, 10.1], "numbers", 10),
        ([7.4, 12.6, 10], "numbers", None),
        ([10, 10, 11], "numbers", 10),
        ([10, 10, 11.5], "numbers", 10.5),
        ([10, 10, 11.5], "moments", 10),
        ([2 * DAY, 5 * DAY], "days", DAY),
        ([2 * DAY, 5 * DAY], "moments", None),
        ([6 * DAY, 15 * DAY], "days", DAY),
        ([7 * DAY, 17 * DAY], "days", None),
    ],
)
def test_the_step_is_the_gap_that_all_others_are_multiples_of(gaps, kind, step):
    assert spacing.single_step(np.array(gaps, float), kind) == pytest.approx(step)


def test_the_usual_gap_is_the_lower_median_of_those_that_are_not_zero():
    assert spacing.usual_gap(np.array([0, 0, 0, 0.5, 2.5, 5.5, 9.5])) == 2
    assert spacing.usual_gap(np.array([5, 5])) == 1


@pytest.mark.parametrize(
    ("numbers", "are_dates"),
    [
        ([2023.11, 2023.12, 2024.01, 2024.02], True),
        ([2023.3, 2023.4, 2024.0, 2024.1], True),
        ([2023.3, 2023.4, 2024.2, 2024.3], False),
        ([1258, 1259, 1300, 1301], True),
        ([2023.3, 2023.4, 2024.1, 2024.2001], False),
        ([1200, 1250, 1300, 1350], False),
        ([1, 11, 12, 13], False),
    ],
)
def test_numbers_spell_dates_if_their_last_digits_start_again_with_a_jump(numbers, are_dates):
    assert spacing._spell_dates(np.array(numbers, float)) == are_dates


@pytest.mark.parametrize(
    ("stamps", "has_dates", "grid"),
    [
        (days(0), True, Grid("days", DAY)),
        (np.array([5.0, 5]), True, Grid("numbers", 1)),
        (np.array([5.0, 7]), True, Grid("numbers", 2, True)),
        (days(3, 4, 7, 8), True, replace(DAILY, closed_days=(5, 6))),
        (days(2, 3, 6, 7), True, replace(DAILY, closed_days=(4, 5))),
        (days(0, 1, 3, 4), True, DAILY),
        (days(0, 1, 3, 4, 5, 6, 7, 8, 10, 11, 12, 13, 14, 15, 17), True, replace(DAILY, closed_days=(2,))),
        (days(0, 2, 4, 8), True, Grid("days", 2 * DAY, True)),
        (days(0, 7, 14, 28), True, Grid("days", 7 * DAY, True)),
        (24 * HOUR * np.array([3.0, 4, 7, 8]), True, Grid("numbers", DAY, True)),
        (hours(81, 105, 177, 201), True, Grid("moments", DAY, True, closed_days=(5, 6))),
        (hours(81, 105, 177, 201), False, Grid("times_of_day", DAY, True)),
        (
            hours(0, 8, 24, 32, 48, 56, 72),
            True,
            Grid("moments", 8 * HOUR, True, closed_times=(16 * HOUR * 10**6,)),
        ),
        (hours(0, 8, 24, 32.1, 48, 56, 72, 80, 96), True, Grid("moments", 8 * HOUR, True)),
    ],
    ids=range(14),
)
def test_the_grid_of_a_few_rows(stamps, has_dates, grid):
    assert spacing.find_grid(stamps, has_dates, "") == grid


def test_closures_are_sought_only_among_a_limited_number_of_skipped_steps(monkeypatch):
    monkeypatch.setattr(spacing, "MOST_SEARCHED", 2)
    assert spacing.find_grid(days(3, 4, 7, 8), True, "").closed_days == (5, 6)
    assert spacing.find_grid(days(3, 4, 8, 9), True, "").closed_days == ()


@pytest.mark.parametrize(
    ("grid", "stamps", "counts_months", "kind", "step"),
    [
        (Grid("months", 1), moments("2024-03", "2024-04", "2024-05"), False, "days", 30 * DAY),
        (Grid("months", 1), moments("2024-01", "2024-03", "2024-05"), True, "months", 2),
        (replace(DAILY, closed_days=(5, 6)), days(0, 2, 4), False, "days", 2 * DAY),
        (Grid("numbers", 5), np.array([0.0, 1, 2]), False, "numbers", 5),
    ],
)
def test_a_model_that_follows_time_goes_on_by_the_usual_gap(grid, stamps, counts_months, kind, step):
    usual = spacing.by_usual_gap(grid, stamps, counts_months)
    assert (usual.kind, usual.step, usual.closed_days) == (kind, step, ())
    assert kind != grid.kind or not usual.keeps_patterns


@pytest.mark.parametrize(
    ("stamps", "week"),
    [
        (days(0, 1), "1111100"),
        (days(0), None),
        (days(0, 0, 1), None),
        (days(0, 2), "1111100"),
        (days(0, 3), None),
        (days(3, 6), "1111001"),
        (days(4, 5), None),
    ],
)
def test_a_short_working_week_may_have_one_holiday(stamps, week):
    assert calendars.working_week(stamps) == week


def test_monthly_rows_may_keep_to_either_end_of_the_month():
    assert calendars.whole_months(moments("2024-01-31", "2024-02-29", "2024-03-31", "2024-04-26")) is not None
    assert calendars.whole_months(moments("2024-01-01", "2024-02-01", "2024-02-28")) is None
    assert calendars.whole_months(moments("2024-03-10", "2024-04-09", "2024-05-09")) is None
    assert calendars.usual_month_day(moments("2024-01-15", "2024-02-15", "2024-03-14")) == 15


@pytest.mark.parametrize(
    ("grid", "stamps", "seasons", "skips"),
    [
        (DAILY, days(0, 1), [365], True),
        (DAILY, days(58, 59), [365], False),
        (DAILY, days(0, 1), [365, 7], False),
        (DAILY, days(0, 1), [365, 8], True),
        (DAILY, days(0, 1), [365.25], False),
        (HOURLY, hours(0, 1), [8760, 24], True),
        (Grid("days", DAY), days(0, 1), [365], False),
    ],
)
def test_years_of_365_days_skip_a_leap_day_that_the_file_never_has(grid, stamps, seasons, skips):
    data = dataset([1, 2], grid=grid, stamps=stamps)
    absences.suit_grid(data, seasons)
    assert data.grid.skips_leap_day == skips


def test_only_days_with_closures_have_trading_years():
    assert absences.trading_season_warning(DAILY, [360]) is None
    assert absences.trading_season_warning(replace(HOURLY, closed_days=(5, 6)), [252]) is None


def test_a_year_of_hours_has_no_count_of_open_ones():
    assert absences._open_steps_in(8766, replace(HOURLY, closed_times=(0,))) is None


def test_a_rule_among_plain_numbers_must_suit_every_season_but_dates_show_their_own():
    skipping = [k for k in range(22) if k % 7 != 6]
    labels = list(map(str, skipping))
    assert len(absences.absent_rows(DAILY, days(*skipping), labels, [5])[0]) == 3
    with pytest.raises(absences.OffTheGrid, match="every 7 steps"):
        absences.absent_rows(Grid("numbers", 1, True), np.array(skipping, float), labels, [7, 5])


def test_absent_rows_are_sought_only_among_a_limited_number_of_steps(monkeypatch):
    monkeypatch.setattr(absences, "MOST_SEARCHED", 2)
    assert len(absences.absent_rows(DAILY, days(0, 1, 4), list("abc"), [])[0]) == 2
    with pytest.raises(absences.OffTheGrid, match="from b to c, spans 4 steps"):
        absences.absent_rows(DAILY, days(0, 1, 5), list("abc"), [])


def test_rows_are_inserted_without_labels_too():
    data = dataset([1, 3], grid=DAILY, stamps=days(0, 2))
    assert absences.with_empty_rows(data, days(1), np.array([1])).inserted.tolist() == [False, True, False]


def test_the_notes_on_a_grid_name_every_closure_change_and_absence():
    grid = replace(HOURLY, closed_days=(0,), closed_times=(0, 1), closed_months=(5,), skips_leap_day=True)
    assert absences.notes_on_grid(grid, hours(1, 2, 2, 6, start=AUTUMN), hours(3, 4, 5, start=AUTUMN)) == [
        "no steps for Mondays and 2 time(s) of day without rows and 1 month(s) without rows and 29 February",
        "the clocks change, and steps follow the time that has passed",
        "3 absent row(s) count as missing, the first at 2024-10-27 03:00",
    ]
    assert absences.notes_on_grid(HOURLY, hours(1, 2), hours()) == []


@pytest.mark.parametrize(
    ("grid", "stamps", "start"),
    [
        (Grid("days", 7 * DAY), days(0, 7, 15), 15),
        (DAILY, days(0, 7, 15), 15),
        (Grid("moments", 7 * DAY, True), days(0, 7, 15), 15),
        (Grid("days", 14 * DAY, True), days(0, 14, 29), 28),
        (Grid("days", 7 * DAY, True), days(0, 7, 14, 21, 30, 37, 44), 44),
        (Grid("days", 7 * DAY, True), days(0, 7, 14, 23, 30), 28),
    ],
)
def test_only_weekly_dates_go_back_to_the_weekday_of_most_of_their_last_five(grid, stamps, start):
    assert future._start_of_future(grid, stamps) == days(start)


@pytest.mark.parametrize(
    ("keeps_patterns", "label"), [(True, "2024-01-04 08:00"), (False, "2024-01-04 06:00")]
)
def test_a_pattern_goes_on_only_if_the_grid_keeps_patterns(keeps_patterns, label):
    grid = Grid("moments", 12 * HOUR, True, keeps_patterns=keeps_patterns)
    data = dataset(np.ones(6), grid=grid, stamps=hours(8, 18, 32, 42, 56, 66))
    assert future.labels_ahead(data, 1) == [label]


def test_inserted_rows_among_a_files_future_have_labels_but_do_not_count():
    data = dataset(
        [[1, np.nan], [np.nan, 2], *[[np.nan] * 2] * 3], inputs=np.ones((5, 1)), labels=list("abcde")
    )
    assert future.rows_before_forecast(data) == 2
    assert future.labels_ahead(data, 4) == ["c", "d", "e", ""]
    data.inserted = np.array([False, False, False, True, False])
    assert future.future_rows(data).tolist() == [2, 4]
    assert future.labels_ahead(data, 1) == ["c"]
    assert future.labels_ahead(data, 2) == ["c", "d", "e"]
    data.grid = Grid("numbers", 1, True)
    data.stamps = np.arange(5.0)
    assert future.labels_ahead(data, 3) == ["2", "3", "4", "5"]


@pytest.mark.parametrize(("last", "label"), [(23, "00:00"), (25, "26:00")])
def test_hours_count_on_only_if_the_last_has_passed_a_day(last, label):
    data = dataset([1, 2, 3], grid=Grid("times_of_day", HOUR, True), labels=["0:00", "1:00", f"{last}:00"])
    data.stamps = hours(0, 1, last, start="1970-01-01")
    assert future.labels_ahead(data, 1) == [label]


def test_rows_that_lie_exactly_on_their_grid_go_on_by_its_step():
    data = dataset(np.ones(6), grid=HOURLY, stamps=hours(8, 9, 32, 33, 56, 57))
    assert future.labels_ahead(data, 1) == ["2024-01-03 10:00"]


def test_the_future_starts_after_the_last_observation():
    assert future.rows_before_forecast(dataset([1, np.nan, 2, 3, np.nan], inputs=np.ones((5, 1)))) == 4


def test_fridays_that_are_four_weeks_apart_or_share_a_month_follow_no_monthly_rule():
    assert calendars.nth_weekday(days(*(172 + 28 * np.arange(6)))) is None
    third_fridays = days(18, 46, 74, 109, 137, 172)
    assert calendars.nth_weekday(third_fridays) == (2, 4)
    assert calendars.nth_weekday(np.append(third_fridays, days(179))) is None
