"""From an index's cells to times in order, and what is said of them."""

import numpy as np
import pytest

from pis.core.errors import PisError
from pis.data import calendars, clocks, dates, index, spacing, times
from pis.data.centuries import full_years
from pis.data.clocks import Clock
from pis.data.dates import Unreadable
from pis.data.settings import DataSettings
from tests.data.making import DAY, HOUR, days, hours, moments, table_of
from tests.stand_ins import dataset


def clock_of(text, mark=".", **keys):
    table = table_of(text)
    return index.read_clock(table, list(range(len(table.kinds))), table.titles, mark, DataSettings(**keys))


def timed(clock):
    """Its values are the rows' places in the file."""
    data = dataset(np.arange(len(clock.times)), label_name="t", labels=["x"] * len(clock.times))
    times.set_times(data, clock, clock)
    return data


def numbered(*numbers, **fields):
    return Clock(np.array(numbers, float), **fields)


@pytest.mark.parametrize(
    ("text", "moment"),
    [
        ("a b c d e f|2024 2 3 4 5 6", "2024-02-03T04:05:06"),
        ("yyyy mm dd hh mm|2024 2 3 4 5", "2024-02-03T04:05"),
        ("day month year|3 2 2024", "2024-02-03"),
        ("a b c|20240203 4 5", "2024-02-03T04:05"),
        ("hour when|4 2024-02-03", "2024-02-03T04:00"),
        ("time date|04:05 2024-02-03", "2024-02-03T04:05"),
        ("year period|2024 Q03", "2024-07-01"),
        ("year period|2024 M12", "2024-12-01"),
        ("year hour|2024 4", "2024-01-01T04:00"),
        ("t|202402", "2024-02-01"),
        ("t|160001", "1600-01-01"),
    ],
)
def test_parts_of_a_date_are_known_by_name_or_by_their_usual_order(text, moment):
    assert clock_of(text).moments == moments(moment)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("year month|2024 1|2024 13", "a month is not from 1 to 12"),
        ("year month|2024 0", "a month is not from 1 to 12"),
        ("date hour|2024-01-01 1|2024-01-01 25", "a time of day cannot be read"),
        ("date time|2024-01-01 10:30|2024-01-01 10:31|2024-01-01 noon", "a time of day cannot be read"),
        ("t|1|_|3", "line 3 has no time"),
        ("t|1|2|x", "^line 4: 'x' is not a number with the decimal mark '.'$"),
        ("month|10|11|12|1|2", "starts again"),
        ("time|a1|a5|a2", "times such as 'a2' cannot be read"),
        ("quarter|a1|a5|a2", "cannot be read"),
        ("label|spring~2020|autumn~2020", "cannot be read"),
    ],
)
def test_an_index_that_hides_its_times_says_why(text, words):
    with pytest.raises(Unreadable, match=words):
        clock_of(text)


@pytest.mark.parametrize(
    "text", ["time|a1|a2|a3", "time|a1|a1", "time|early|a5", "label|a1|a5|a2", "label|x~2020|a5", "id|2|1|3"]
)
def test_names_and_counters_give_no_clock(text):
    assert clock_of(text) is None


@pytest.mark.parametrize(
    ("text", "mark", "keys", "numbers"),
    [
        ("id|2|1|3", ".", {"index": "id"}, [2, 1, 3]),
        ("id|1|1|3", ".", {}, [1, 1, 3]),
        ("t|2|1|3", ".", {}, [2, 1, 3]),
        ("t|0,5|1,5", ".", {}, [0.5, 1.5]),
        ("t|1.234|2", ".", {}, [1.234, 2]),
        ("t|1.234|2", ",", {}, [1234, 2]),
    ],
)
def test_plain_numbers_are_times_with_a_decimal_mark_of_their_own(text, mark, keys, numbers):
    assert clock_of(text, mark, **keys).times.tolist() == numbers


@pytest.mark.parametrize(
    ("labels", "remark"),
    [
        (["2024-01-30", "2024-01-31"], ""),
        (["30/01/2024", "31/01/2024"], "dates read as dmy"),
        (["12/31/99", "01/01/00"], "dates read as mdy, years as 1999 to 2000"),
        (["99/12/30", "99/12/31"], "years as 1999 to 1999"),
        (["1.2.2024", "2.2.2024"], "dates read as dmy"),
        (["Dec-23", "Jan-24"], "years as 2023 to 2024"),
    ],
)
def test_the_remark_says_how_the_dates_were_read(labels, remark):
    assert clocks.from_dates(labels).remark == remark


def test_dates_of_two_readings_give_only_their_order_if_the_readings_agree_on_it():
    labels = ["01/01/2024", "01/02/2024", "01/03/2024"]
    data = timed(clocks.from_dates(labels[::-1]))
    assert data.values[:, 0].tolist() == [2, 1, 0]
    assert data.times is data.stamps is None
    assert "their gaps are not" in data.notes[-1]
    with pytest.raises(PisError, match=r"Set data\.date_order=dmy or mdy"):
        times.sample_times(data)
    assert clocks.from_dates(labels, "dmy").unit == "months"
    assert clocks.from_dates(["01/01/2024", "02/02/2024"]).doubt == ""
    assert clocks.from_dates(["01/01/2024", "01/02/2024", "02/02/2024"]).doubt


@pytest.mark.parametrize("more", [[], ["12/12/2023"]])
def test_dates_whose_readings_disagree_on_the_order_are_unreadable(more):
    with pytest.raises(Unreadable, match="more than one order"):
        clocks.from_dates(["01/02/2024", "02/01/2024", *more, *["12/12/2024"] * len(more)])


def test_unevenness_is_the_longest_gap_over_the_shortest():
    assert clocks._unevenness(np.array([0.25, 0, -0.5])) == 2
    assert clocks._likely_orders({"a": np.array([0.0, -1]), "b": np.array([0.5, -0.5])}) == ["a"]


def test_gaps_between_units_are_left_out():
    assert clocks.gaps_within(np.array([1, 2, 9, 12, 0]), [2, 4, 5]).tolist() == [1, 3]


@pytest.mark.parametrize(
    ("written", "passed", "midnights"),
    [
        ([22, 6, 14, 22, 6], [0, 8, 16, 24, 32], 2),
        ([6, 22, 14, 6, 22], [32, 24, 16, 8, 0], 2),
        ([23, 24.5, 1], [0, 1.5, 2], 1),
        ([23, 25, 1], [22, 24, 0], 0),
        ([9, 9, 10], [0, 0, 1], 0),
        ([1, 1, 20], [0, 0, 19], 0),
        ([14, 15, 4, 5], [10, 11, 0, 1], 0),
        ([14, 15, 2, 3], [0, 1, 12, 13], 1),
        ([9, 12, 11], [0, 3, 2], 0),
        ([23, 0, 23.5, 0.5], [0, 1, 24.5, 25.5], 2),
    ],
)
def test_midnights_are_counted_in_either_direction_but_not_in_durations(written, passed, midnights):
    clock = clocks.from_times_of_day(HOUR * np.array(written, float))
    np.testing.assert_allclose(24 * (clock.times - 1), passed, atol=1e-9)
    assert clock.remark == (f"passes midnight {midnights} time(s)" if midnights else "")


@pytest.mark.parametrize(
    ("year", "fraction", "unit"), [(1900, 0, ""), (2024, 0.5, ""), (2118, 0, "months"), (2119, 0, "")]
)
def test_only_whole_days_of_a_spreadsheets_range_are_its_dates(year, fraction, unit):
    firsts = moments(f"{year}-01", f"{year}-02", f"{year}-03")
    numbers = (firsts - moments("1899-12-30")) / calendars.ONE_DAY + [fraction, 0, 0]
    assert clocks.from_numbers(numbers, "date").unit == unit


def test_seconds_since_1970_stand_for_dates_only_at_midnight():
    midnights = 1_704_067_200 + DAY * np.arange(2.0)
    assert clocks.from_numbers(1000 * midnights, "t").dates.tolist() == days(0, 1).tolist()
    assert clocks.from_numbers(midnights + 1, "t").dates is None
    assert clocks.from_numbers(np.array([2.4e6]), "hours").unit == "hours"


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["2024-03-31 00:00+01:00", "2024-04-01 00:00+02:00"], ["2024-03-31", "2024-04-01"]),
        (["2010-11", "2010-11"], ["2010-11-01", "2010-11-01"]),
        (["2010-11", "2010-12"], ["2010-11-01", "2010-12-01"]),
        (["2010-11", "2011-12", "2012-01-05"], ["2010-11-01", "2011-12-01", "2012-01-05"]),
        (["Jan 00", "Jan 01"], ["2000-01-01", "2001-01-01"]),
        (["Jan 24"], ["2024-01-01"]),
        (["1 Jan 24", "1 Jan 25"], ["2024-01-01", "2025-01-01"]),
        (["2024-01-31 24:00", "2024-02-01 01:00"], ["2024-02-01", "2024-02-01T01:00"]),
    ],
)
def test_labels_are_read_together(labels, expected, monkeypatch):
    monkeypatch.setattr(dates, "_BLOCK", 2)
    assert dates.readings(labels, None)["ymd"].tolist() == moments(*expected).tolist()


def test_a_thirteenth_month_is_not_taken_for_a_day():
    with pytest.raises(Unreadable, match=r"\(a month is above 12\)"):
        dates.readings(["2024-01-02", "2024-13-02"], None)


def test_signed_durations_and_zones_without_minutes():
    assert dates.clock_seconds(["-1:30", "100:00:01"]).tolist() == [-5400, 360_001]
    assert dates.without_zone("12:00+02") == ("12:00", 2 * HOUR)
    assert dates.without_zone("2024-01-02") == ("2024-01-02", 0)
    assert dates.compact_dates(["20240131", "7"]) is None


@pytest.mark.parametrize(
    ("numbers", "order", "notes", "kinds"),
    [
        ([1, 2, 3], [0, 1, 2], [], []),
        ([1, 1, 2], [0, 1, 2], ["1 repeated time(s)"], []),
        ([1, 1], [0, 1], ["1 repeated time(s)"], []),
        ([2, 2, 1], [2, 1, 0], ["newest first, so reversed", "1 repeated time(s)"], []),
        ([2, 1, 1.5], [1, 2, 0], ["out of order, so sorted by time"], []),
        (
            [1, 2, 1, 2],
            [0, 2, 1, 3],
            ["out of order, so sorted by time", "2 repeated time(s)"],
            ["mixed_series"],
        ),
    ],
)
def test_sorting_says_what_it_did(numbers, order, notes, kinds):
    data = dataset(np.arange(len(numbers)))
    times._sort(data, np.array(numbers))
    assert data.values[:, 0].tolist() == order
    assert data.notes == notes
    assert data.warnings.kinds == kinds


@pytest.mark.parametrize(
    ("clock", "notes"),
    [
        (numbered(1, 2, 3), []),
        (
            numbered(1, 2, 3, unit="days", remark="Julian dates"),
            ["time in days, usually 1 apart, Julian dates"],
        ),
        (numbered(2, 4, 6), ["time in units of t, usually 2 apart"]),
        (numbered(1, 2, 3, 6), ["gaps from 1 to 3 units of t, usually 1"]),
        (clocks.from_moments(days(3, 4, 7, 8)), ["time in days, usually 1 apart"]),
        (clocks.from_moments(days(4, 5, 8, 9)), ["gaps from 1 to 3 days, usually 1"]),
    ],
)
def test_the_note_on_spacing_passes_over_weekends(clock, notes):
    assert timed(clock).notes == notes


@pytest.mark.parametrize(
    ("gaps", "is_rounded"),
    [([9, 10], True), ([10, 11], False), ([9000, 10_000], True), ([10_000, 11_000], False), ([3, 5], False)],
)
def test_moments_look_rounded_if_gaps_of_up_to_ten_ticks_differ_by_one(gaps, is_rounded):
    stamps = days(0) + np.cumsum([0, *gaps]).astype("timedelta64[us]")
    assert ("rounded_times" in timed(clocks.from_moments(stamps)).warnings) == is_rounded


@pytest.mark.parametrize(("gaps", "is_rounded"), [([9, 10], True), ([11, 12], False), ([9, 9], False)])
def test_numbers_look_rounded_if_uneven_gaps_are_under_ten_of_their_last_digit(gaps, is_rounded):
    assert times._look_rounded(2.0**52 + np.cumsum([0, *gaps])) == is_rounded


@pytest.mark.parametrize(
    ("clock", "stated", "unit"),
    [
        (numbered(1, 2), None, ""),
        (numbered(1, 2), "hours", "seconds"),
        (numbered(1, 2, unit="days"), None, "days"),
        (numbered(1, 2.5, unit="days"), None, "seconds"),
        (clocks.from_moments(days(0, 1)), "hours", "hours"),
        (clocks.from_moments(hours(0, 1)), None, "seconds"),
    ],
)
def test_a_models_unit_needs_a_known_one_that_is_finer_than_dates(clock, stated, unit):
    assert times.counted_in(clock, stated, "seconds").unit == unit


def test_months_stay_whole_in_their_own_unit():
    clock = clocks.from_moments(moments("2024-01", "2024-02"))
    assert times.counted_in(clock, "months", None).times.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("labels", "local", "zone"),
    [
        (["2024-03-31 01:00+01:00", "2024-03-31 03:00+02:00"], ["2024-03-31T02", "2024-03-31T03"], "+02:00"),
        (
            ["2024-03-31 00:30+01:00", "2024-03-31 03:00+02:00"],
            ["2024-03-31T00:30", "2024-03-31T03"],
            "+02:00",
        ),
        (["2024-03-31 12:00+02:00", "2024-03-30 12:00+01:00"], ["2024-03-31T12", "2024-03-30T12"], "+02:00"),
        (["2024-01-01 12:00Z", "2024-01-01 13:00Z"], ["2024-01-01T12", "2024-01-01T13"], "+00:00"),
        (["2024-01-01 12:00", "2024-01-01 13:00"], ["2024-01-01T12", "2024-01-01T13"], ""),
        (["2024-01-01 00:00+01:00", "2024-01-02 00:00+01:00"], ["2024-01-01", "2024-01-02"], ""),
    ],
)
def test_rows_keep_their_wall_time_unless_they_run_through_a_change_of_clocks(labels, local, zone):
    stamps, found_zone = spacing.local_stamps(clocks.from_dates(labels), labels)
    assert stamps.tolist() == moments(*local).tolist()
    assert found_zone == zone


def test_the_earliest_date_is_day_one():
    assert clocks.from_moments(days(2, 0, 1)).times.tolist() == [3, 1, 2]


def test_times_of_day_that_go_both_ways_equally_often_run_forward():
    clock = clocks.from_times_of_day(HOUR * np.array([22.0, 2, 1]))
    np.testing.assert_allclose(24 * (clock.times - 1), [0, 4, 3], atol=1e-9)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    "years",
    [
        [1900, 1930, 1930, 1960, 1990, 2020],
        [1880, 1910, 1940, 1970],
        # A step of over thirty years, or one backwards, leaves the rule of POSIX.
        [2000, 2031, 2061, 1991, 2021],
        [2000, 2030, 2060, 1990, 2020, 2019],
    ],
)
def test_short_years_in_order_may_span_more_than_a_century(years, direction):
    years = years[::direction]
    assert full_years([year % 100 for year in years]) == years
