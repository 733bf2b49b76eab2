"""Dates, clocks, grids and their limits, against pandas and on both sides of each."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pis.core.types import Grid, NthWeekday
from pis.data import absences, calendars, clocks, dates, future, grids, patterns, spacing, times
from pis.data.centuries import full_years
from pis.data.clocks import Clock
from pis.data.dates import Unreadable
from tests.stand_ins import dataset, kind_of

DAY = 86_400
WEEKDAYS = Grid("days", DAY, True, closed_days=(5, 6))
OFFICE = Grid(
    "moments", 3600, True, closed_days=(5, 6), closed_times=tuple(range(0, 16 * 3600 * 10**6, 3600 * 10**6))
)
SUMMERS = Grid("months", 3, True, closed_months=(0,))


def stamps(*texts):
    return pd.to_datetime(list(texts), format="mixed").to_numpy("datetime64[us]")


def spaced(start, count, frequency):
    return pd.date_range(start, periods=count, freq=frequency).to_numpy("datetime64[us]")


def after_days(*days):
    return stamps("2024-01-01") + np.array(days) * calendars.ONE_DAY


def test_the_parts_of_a_moment_are_pandas():
    index = pd.date_range("1967-11-03 01:02:03", periods=4000, freq="431min")
    moments = index.to_numpy("datetime64[us]")
    np.testing.assert_array_equal(calendars.weekday(moments), index.day_of_week)
    np.testing.assert_array_equal(calendars.month_of_year(moments), index.month - 1)
    np.testing.assert_array_equal(calendars.day_of_month(moments), index.day)
    np.testing.assert_array_equal(
        calendars.time_of_day(moments), (index - index.normalize()).total_seconds() * 1e6
    )
    np.testing.assert_array_equal(calendars.is_leap_day(moments), index.strftime("%m%d") == "0229")
    is_night = (index.day_of_week == 6) & (index.hour < 4) & index.month.isin([3, 4, 9, 10, 11])
    np.testing.assert_array_equal(calendars.is_clock_change(moments), is_night)
    assert calendars.is_clock_change(stamps("2024-03-31 04:00", "2024-03-31 04:01")).tolist() == [True, False]


@pytest.mark.parametrize(
    ("frequency", "rule"),
    [
        ("MS", 1),
        ("ME", 31),
        ("BMS", "first weekday"),
        ("BME", "last weekday"),
        ("LWOM-WED", NthWeekday(-1, 2)),
    ]
    + [(f"WOM-{k + 1}FRI", NthWeekday(k, 4)) for k in range(4)],
)
def test_a_monthly_rule_is_found_and_continued_as_pandas_does(frequency, rule):
    moments = spaced("2023-01-01", 30, frequency)
    grid = spacing.find_grid(moments[:24], True, "")
    assert (grid.kind, grid.step, grid.month_day) == ("months", 1, rule)
    np.testing.assert_array_equal(grids.following(grid, moments[23], 6), moments[24:])


@pytest.mark.parametrize(
    ("count", "moved", "is_found"), [(6, 0, True), (5, 0, False), (10, 2, True), (10, 3, False)]
)
def test_a_weekday_rule_needs_six_rows_and_four_in_five(count, moved, is_found):
    moments = spaced("2023-01-01", count, "WOM-3FRI") - (np.arange(count) < moved) * calendars.ONE_DAY
    assert (calendars.nth_weekday(moments) is not None) == is_found


@pytest.mark.parametrize(
    ("texts", "are_months"),
    [
        (("2024-01-10", "2024-02-14", "2024-04-10"), True),
        (("2024-01-10", "2024-02-15", "2024-04-10"), False),
        (("2023-01-14", "2023-02-14", "2023-03-11"), True),
        (("2023-01-14", "2023-02-14", "2023-03-10"), False),
        (("2024-01-10", "2024-02-09", "2024-03-10"), False),
        (("2024-01-10", "2024-02-10"), True),
        (("2024-01-10",), False),
    ],
)
def test_monthly_rows_may_drift_by_four_days(texts, are_months):
    assert (calendars.whole_months(stamps(*texts)) is not None) == are_months


@pytest.mark.parametrize(
    ("absent", "is_a_week"),
    [(range(5, 11), True), (range(5, 12), False), (range(3, 94, 7), True), (range(2, 99, 7), False)],
)
def test_a_working_week_allows_eleven_days_closure_and_an_eighth_of_holidays(absent, is_a_week):
    assert bool(calendars.working_week(np.delete(spaced("2024-01-01", 100, "B"), absent))) == is_a_week


@pytest.mark.parametrize(
    ("years", "expected"),
    [
        ([98, 99, 0, 1], [1998, 1999, 2000, 2001]),
        ([1, 0, 99], [2001, 2000, 1999]),
        ([40, 41], [2040, 2041]),
        ([41, 42], [1941, 1942]),
        ([38, 68], [2038, 2068]),
        ([39, 69], [1939, 1969]),
        ([10, 40, 70, 0], [1910, 1940, 1970, 2000]),
        ([10, 41, 70, 0], [2010, 2041, 1970, 2000]),
        ([60, 5, 80], [1960, 2005, 1980]),
        ([60, 10, 80], [2060, 2010, 1980]),
    ],
)
def test_short_years_get_the_centuries_that_keep_them_together(years, expected):
    assert full_years(years) == expected


@pytest.mark.parametrize(
    ("label", "moment"),
    [
        ("2024-Q3", "2024-07-01"),
        ("Q2 2024", "2024-04-01"),
        ("2024M7", "2024-07-01"),
        ("2024 Dec", "2024-12-01"),
        ("3/2024", "2024-03-01"),
        ("2025-W01", "2024-12-30"),
        ("FY2024", "2024-01-01"),
        ("2024-S2", "2024-07-01"),
        ("Dec-24", "2024-12-01"),
        ("31 Dec 24 10:30", "2024-12-31 10:30"),
        ("Tue, 31.12.2024 24:00", "2025-01-01"),
        ("2024-06-01 12:00-03:30", "2024-06-01 15:30"),
        ("2024-06-01T12:00Z", "2024-06-01 12:00"),
    ],
)
def test_a_period_is_its_first_moment(label, moment):
    assert next(iter(dates.readings([label], None).values())) == stamps(moment)


@pytest.mark.parametrize(
    "zone",
    ["UTC", "Europe/London", "Europe/Lisbon", "Europe/Paris", "Europe/Athens", "Asia/Tokyo"]
    + [f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles")],
)
def test_named_zones_have_their_offsets(zone):
    for month in (1, 7):
        moment = pd.Timestamp(2024, month, 5, 12, tz=zone)
        assert dates.without_zone(f"12:00 {moment.tzname().lower()}") == (
            "12:00",
            moment.utcoffset().total_seconds(),
        )


def test_times_of_day_and_compact_dates():
    seconds = dates.clock_seconds(["12:05 AM", "12:05 pm", "1:02:03,5 pm", "23:59"])
    assert seconds.tolist() == [300, 43_500, 46_923.5, 86_340]
    assert dates.compact_dates(["20240131", "202402"]) == ["2024-01-31", "2024-02-01"]
    assert dates.readings(["1999-00", "2000-01"], None)["ymd"].tolist() == stamps("1999", "2000").tolist()
    assert dates.readings(["2010-11"], None)["ymd"] == stamps("2010-11-01")
    assert len(dates.readings(["Jan 24", "Jan 25", "Feb 25"], None)["ymd"]) == 3
    assert len(dates.readings(["Jan 31", "Jan 32"], None)["ymd"]) == 2
    for labels in (["Jan 01", "Jan 31"], ["Jan 29", "Jan 30", "Jan 31", "Feb 01"]):
        with pytest.raises(Unreadable, match="no year"):
            dates.readings(labels, None)


@pytest.mark.parametrize(
    ("hours", "passed"),
    [
        ([22, 23, 1], [0, 1, 3]),
        ([1, 23, 22], [3, 1, 0]),
        ([9, 12, 11, 13], [0, 3, 2, 4]),
        ([9, 12, 9, 12], [0, 3, 24, 27]),
        ([1, 20], [0, 19]),
    ],
)
def test_times_of_day_pass_midnight_if_they_fall_far_or_come_round_again(hours, passed):
    clock = clocks.from_times_of_day(3600.0 * np.array(hours))
    np.testing.assert_allclose(24 * (clock.times - 1), passed, atol=1e-9)
    assert not clock.has_dates


def test_each_unit_has_its_seconds():
    for unit, seconds in clocks.SECONDS_IN.items():
        of_a_year = {"years": 1, "months": 1 / 12}.get(unit)
        length = of_a_year * pd.Timedelta(days=365.25) if of_a_year else pd.Timedelta(**{unit: 1})
        assert seconds == pytest.approx(length / pd.Timedelta(seconds=1), abs=0)


@pytest.mark.parametrize(
    ("numbers", "name", "unit"),
    [
        ([2.31e6, 2.49e6], "t", "days"),
        ([2.29e6, 2.49e6], "t", ""),
        ([2.31e6, 2.51e6], "t", ""),
        ([2.31e6, 2.49e6], "time", ""),
        ([3.1e8, 3.9e9], "t", "seconds"),
        ([2.9e8, 3.9e9], "t", ""),
        ([3.1e8, 4.1e9], "t", ""),
        ([1.7e12, 1.8e12], "t", "milliseconds"),
        ([1.7e18, 1.8e18], "t", "nanoseconds"),
        ([1.7e9, 1.8e9], "t (ms)", "milliseconds"),
        ([45292, 45323, 45352], "date", "months"),
        ([45322, 45351, 45382], "date", "months"),
        ([61, 92, 122], "date", "months"),
        ([45292, 45323], "date", ""),
        ([45292, 45323, 45353], "date", ""),
        ([45292, 45323, 45352], "t", ""),
    ],
)
def test_plain_numbers_get_a_unit_from_their_name_or_size(numbers, name, unit):
    assert clocks.from_numbers(np.array(numbers, float), name).unit == unit


def test_an_order_of_day_and_month_is_dropped_if_it_is_ten_times_as_uneven():
    gaps = dict(zip("abcd", np.array([[1.0, 0, 2], [-1, -1, -20], [1, 1, 21], [1, 1, -1]]), strict=True))
    assert clocks._likely_orders(gaps) == ["a", "b"]


def test_times_are_converted_between_units():
    assert times._in_unit(Clock(np.array([90.0]), "minutes"), "hours").times == 1.5
    assert times._in_unit(Clock(np.array([90.0])), "hours").times == 90
    assert times._in_unit(clocks.from_moments(after_days(2, 0, 1)), "hours").times.tolist() == [49, 1, 25]
    assert clocks.from_moments(spaced("2024-01-01", 3, "QS")).times.tolist() == [1, 4, 7]
    assert times.sample_times(dataset([5, 5])).tolist() == [1, 2]


@pytest.mark.parametrize(("last", "is_uneven"), [(16.9, False), (17.1, True), (15.1, False), (14.9, True)])
def test_gaps_are_uneven_beyond_a_quarter_of_the_usual_one(last, is_uneven):
    data = dataset(np.ones(5))
    clock = Clock(np.array([0, 4, 8, 12, last]))
    times.set_times(data, clock, clock)
    assert bool(data.uneven) == is_uneven


@pytest.mark.parametrize(
    ("numbers", "step"),
    [
        ([0, 10, 20, 42], 10),
        ([0, 10, 20, 43], None),
        (np.round(2000 + np.arange(25) / 12, 2), 1 / 12),
        ([0, 1, 3, 5], 1),
        ([0, 1, 3, 5, 7], None),
        ([202351, 202352, 202401, 202402], None),
        ([202359, 202360, 202401, 202402], 1),
        ([2023.3, 2023.4, 2024.1, 2024.2], None),
        ([13, 14, 22, 23], 1),
        ([14, 15, 21, 22], 1),
    ],
)
def test_the_step_of_plain_numbers(numbers, step):
    grid = spacing.find_grid(np.array(numbers, float), True, "")
    assert (grid.step if grid.is_regular else None) == pytest.approx(step)


@pytest.mark.parametrize(
    ("rows", "misses", "closed"),
    [
        ((9, 0), (3, 3), (1,)),
        ((8, 0), (3, 3), ()),
        ((9, 0), (0, 2), ()),
        ((9, 1), (0, 4), (1,)),
        ((9, 1), (0, 3), ()),
        ((9, 0, 0, 0), (0, 1, 1, 1), ()),
        ((9, 0, 0), (0, 2, 2), (1, 2)),
    ],
)
def test_a_place_is_closed_if_it_seldom_has_a_row_while_the_others_often_do(rows, misses, closed):
    places = np.arange(len(rows))
    assert spacing._seldom_used(np.repeat(places, rows), np.repeat(places, misses)) == closed


def test_a_zone_is_kept_for_the_labels():
    labels = ["2024-06-01 12:00-03:30", "2024-06-01 12:01-03:30"]
    local, zone = spacing.local_stamps(clocks.from_dates(labels), labels)
    assert grids.labels_of(Grid("moments", 60, zone=zone), local) == labels


@pytest.mark.parametrize(
    ("grid", "values", "labels"),
    [
        (Grid("numbers", 1 / 12), np.array([2000 + 1 / 12, -1e-9]), ["2000.08333", "0"]),
        (Grid("numbers", 5000), np.array([1234.6]), ["1235"]),
        (Grid("times_of_day", 0.5), stamps("1970-01-01 10:00:00.5"), ["10:00:00.500"]),
    ],
)
def test_labels_show_four_digits_of_a_step(grid, values, labels):
    assert grids.labels_of(grid, values) == labels


def test_the_rows_between_and_after_keep_to_the_open_times():
    absent, before = grids.between(WEEKDAYS, after_days(0, 3, 8), np.array([3, 5]))
    assert (absent.tolist(), before.tolist()) == (after_days(1, 2, 4, 7).tolist(), [1, 1, 2, 2])
    following = grids.following(replace(WEEKDAYS, skips_leap_day=True), stamps("2024-02-28")[0], 2)
    assert following.tolist() == stamps("2024-03-01", "2024-03-04").tolist()


@pytest.mark.parametrize("shift", [-3, 0, 3])
def test_a_weekly_forecast_goes_on_from_the_usual_weekday(shift):
    assert future._start_of_future(
        Grid("days", 7 * DAY, True), after_days(0, 7, 14, 21 + shift)
    ) == after_days(21)


@pytest.mark.parametrize(
    ("places", "count", "goes_on"),
    [(2, 6, True), (2, 5, False), (6, 18, True), (7, 21, False), (1, 9, False)],
)
def test_a_daily_pattern_needs_three_days_of_two_to_six_places(places, count, goes_on):
    hours = (24 * np.arange(20)[:, None] + [1, 2, 4, 8, 13, 17, 22][:places]).ravel()
    moments = after_days(0) + hours * np.timedelta64(1, "h")
    ahead = patterns.by_pattern(moments[:count], 9)
    assert ahead.tolist() == moments[count : count + 9].tolist() if goes_on else ahead is None


def test_a_monthly_pattern_keeps_to_the_months_end():
    moments = spaced("2023-10-15", 12, "SME")
    np.testing.assert_array_equal(patterns.by_pattern(moments[:7], 5), moments[7:])
    assert patterns.by_pattern(np.delete(moments, [6, 7]), 1) is None


@pytest.mark.parametrize(
    ("grid", "season", "is_opened", "open_steps"),
    [
        (WEEKDAYS, 7, True, 5),
        (WEEKDAYS, 14, True, 10),
        (WEEKDAYS, 28, True, 20),
        (WEEKDAYS, 21, False, None),
        (WEEKDAYS, 5, False, None),
        (WEEKDAYS, 367, True, None),
        (WEEKDAYS, 368, False, None),
        (WEEKDAYS, 363, False, None),
        (OFFICE, 24, True, 8),
        (OFFICE, 168, True, 40),
        (OFFICE, 40, False, None),
        (SUMMERS, 4, True, 3),
        (SUMMERS, 3, False, None),
    ],
)
def test_a_season_says_whether_closed_times_are_steps(grid, season, is_opened, open_steps):
    data = dataset([1.0], grid=grid, stamps=after_days(0))
    absences.suit_grid(data, [season])
    assert (data.grid != grid) == is_opened
    assert [finding.way_out.split()[3] for finding in data.warnings] == (
        [str(open_steps)] if open_steps else []
    )


@pytest.mark.parametrize(
    ("grid", "seasons"), [(WEEKDAYS, [5, 365.25]), (OFFICE, [8, 168]), (OFFICE, [40, 24]), (SUMMERS, [3, 4])]
)
def test_seasons_that_count_both_ways_are_told(grid, seasons):
    data = dataset([1.0], grid=grid, stamps=after_days(0))
    absences.suit_grid(data, seasons)
    assert (data.warnings.kinds, data.grid) == (["mixed_seasons"], grid)


@pytest.mark.parametrize(("season", "warns"), [(242, False), (243, True), (259, True), (260, False)])
def test_a_season_of_trading_days_is_told(season, warns):
    assert kind_of(absences.trading_season_warning(WEEKDAYS, [season])) == (
        "trading_season" if warns else None
    )


@pytest.mark.parametrize(
    ("rows", "last", "is_allowed"), [(5, 1999, True), (5, 2000, False), (300, 2999, True), (300, 3000, False)]
)
def test_a_file_may_grow_tenfold_or_to_2000_steps(rows, last, is_allowed):
    numbers = np.append(np.arange(rows - 1.0), last)
    arguments = (Grid("numbers", 1, True), numbers, list(map(str, numbers)), [])
    if is_allowed:
        assert absences.absent_rows(*arguments)[0].tolist() == list(range(rows - 1, last))
    else:
        with pytest.raises(absences.OffTheGrid, match=f"from {rows - 2}.0 to {last}.0"):
            absences.absent_rows(*arguments)


@pytest.mark.parametrize(
    ("distances", "season", "is_refused"),
    [
        ([7, 7], 5, True),
        ([7], 5, False),
        ([7, 7], 14, False),
        ([14, 14], 7, False),
        ([7, 7, 4, 9], 5, False),
        ([7, 7, 4], 5, True),
    ],
)
def test_numbers_that_skip_by_rule_need_a_season_that_counts_the_skipped(distances, season, is_refused):
    advances = np.concatenate([[1] * (distance - 2) + [2] for distance in [3, *distances]])
    if is_refused:
        with pytest.raises(absences.OffTheGrid, match="every 7 steps"):
            absences._check_seasons_count_closures(advances, [season])
    else:
        assert absences._check_seasons_count_closures(advances, [season]) is None


def test_an_inserted_row_has_the_next_rows_inputs_and_a_time_between():
    column = np.array([[1.0], [4.0]])
    data = dataset(
        column, truth=column, inputs=column, times=column[:, 0], stamps=column[:, 0], labels=["1", "4"]
    )
    data.grid = Grid("numbers", 1, True)
    filled = absences.with_empty_rows(data, np.array([2.0, 3.0]), np.array([1, 1]))
    np.testing.assert_array_equal([filled.values[:, 0], filled.truth[:, 0]], [[1, np.nan, np.nan, 4]] * 2)
    assert filled.times.tolist() == filled.stamps.tolist() == list(map(int, filled.labels)) == [1, 2, 3, 4]
    assert filled.inputs[:, 0].tolist() == [1, 4, 4, 4]
