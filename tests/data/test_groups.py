"""Reading a long table as units."""

import numpy as np
import pandas as pd
import pytest

from pis.data.common_grid import share_grid
from pis.data.future import labels_ahead
from pis.data.panels import findings_of
from pis.data.settings import DataSettings
from pis.data.table import account, read_table
from tests.data.reading import read, refusal


def _text(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n"


def _units(header, rows, **keys):
    return read(_text(header, rows), group="id", **keys).groups.units


def _values(units):
    return {name: unit.values[:, 0].tolist() for name, unit in units.items()}


@pytest.mark.parametrize("seed", range(5))
def test_each_unit_is_what_data_where_reads_in_any_order_of_rows(seed):
    rng = np.random.default_rng(seed)
    days = pd.date_range("2020-01-01", periods=40).strftime("%Y-%m-%d")
    rows = [
        (day, name, round(rng.lognormal(), 3))
        for name in "abc"
        for day in rng.choice(days, rng.integers(3, 30), replace=False)
    ]
    text = _text("date,id,y", [rows[k] for k in rng.permutation(len(rows))])
    transform = ["log", "demean"]
    units = read(text, group="id", transform=transform).groups.units
    assert sorted(units) == list("abc")
    for name, unit in units.items():
        alone = read(text, where={"id": name}, transform=transform)
        np.testing.assert_array_equal(unit.values, alone.values)
        assert unit.labels == alone.labels
        assert unit.times.tolist() == [
            list(days).index(label) + 1 + _offset(rows, days) for label in unit.labels
        ]


def _offset(rows, days):
    return -list(days).index(min(row[0] for row in rows))


@pytest.mark.parametrize("index", ["month", "obs", "step", "day"])
def test_an_index_may_start_again_in_each_unit(index):
    rows = [(name, t, 0.5 + t * t) for name in (7, 8) for t in range(1, 13)]
    data = read(_text(f"id,{index},y", rows), group="id")
    assert data.columns == ["y"]
    assert not findings_of(data)
    assert [unit.times.tolist() for unit in data.groups.units.values()] == [list(range(1, 13))] * 2


def test_one_unit_settles_the_order_of_every_units_dates():
    rows = [("a", f"{day:02}/03/2021", day) for day in (5, 20, 21)] + [
        ("b", f"0{m}/0{m + 1}/2021", m) for m in (3, 4)
    ]
    assert _units("id,date,y", rows)["b"].stamps.astype("M8[D]").astype(str).tolist() == [
        "2021-04-03",
        "2021-05-04",
    ]


def test_times_of_day_pass_midnight_in_each_unit_alone():
    rows = [(name, time, 1.5) for name in "ab" for time in ("22:00", "23:00", "00:00", "01:00")]
    a, b = _units("id,time,y", rows).values()
    np.testing.assert_allclose(a.times, 1 + np.arange(4) / 24)
    np.testing.assert_allclose(b.times, a.times)


@pytest.mark.parametrize(
    ("times", "step"),
    [
        ({"a": range(2000, 2010), "b": [2000, 2002, 2004], "c": [2005]}, 1),
        ({"a": pd.date_range("2020-01-01", periods=9), "b": ["2020-01-01", "2020-02-01"]}, 86_400),
        ({k: pd.date_range(f"2020-01-0{k}", periods=9, freq="7D") for k in range(1, 8)}, 7 * 86_400),
        ({k: [f"2020-0{month}-{k:02}" for month in range(1, 9)] for k in (1, 11, 21)}, 1),
        ({"a": pd.date_range("2020-01", periods=20, freq="MS"), "b": ["2020-01-01", "2020-04-01"]}, 1),
    ],
)
def test_all_units_get_one_step(times, step):
    rows = [(name, str(time)[:10], 1.5) for name in times for time in times[name]]
    units = list(_units("id,time,y", rows).values())
    share_grid(units)
    assert {(unit.grid.step, unit.grid.is_regular) for unit in units} == {(step, True)}
    assert len({unit.grid.kind for unit in units}) == 1


def test_a_short_unit_skips_the_weekends_that_the_others_show():
    days = {
        "long": pd.bdate_range("2024-01-01", periods=30),
        "short": pd.bdate_range("2024-01-01", periods=3),
    }
    units = _units("id,date,y", [(name, day.date(), 1.5) for name in days for day in days[name]])
    share_grid(list(units.values()))
    assert units["short"].grid.closed_days == (5, 6)


def test_a_unit_off_the_others_step_is_called_uneven():
    rows = [(name, 10 * t, 1.5) for name in "ab" for t in range(20)] + [("c", 14 * t, 1.5) for t in range(5)]
    units = _units("id,time,y", rows)
    share_grid(list(units.values()))
    assert [bool(unit.uneven) for unit in units.values()] == [False, False, True]
    assert units["a"].grid.is_regular


def test_names_stay_as_written():
    names = ["NA", "007", "12345678901234567890", "12345678901234567891", "=1+1"]
    rows = [(name, t, k + t / 10) for k, name in enumerate(names) for t in (1, 2)]
    assert _values(_units("id,t,y", rows)) == {name: [k + 0.1, k + 0.2] for k, name in enumerate(names)}
    rows = [(name, t, 1.5) for name in ("007", *names[2:4]) for t in (1, 2)]
    assert list(_units("id,t,y", rows)) == ["007", *names[2:4]]


@pytest.mark.parametrize("twins", [("North", "north"), ("7", "07")])
def test_two_spellings_of_a_name_are_warned_of(twins):
    data = read(_text("id,t,y", [(name, t, 1.5) for name in twins for t in (1, 2)]), group="id")
    assert "twin_units" in data.warnings


def test_two_columns_name_a_unit_together():
    text = _text(
        "site,kind,t,y", [(site, kind, t, site + t / 2) for site in (1, 2) for kind in "ab" for t in (1, 2)]
    )
    assert list(read(text, group=["site", "kind"]).groups.units) == ["1 / a", "1 / b", "2 / a", "2 / b"]


def test_a_frames_index_may_hold_the_unit():
    index = pd.MultiIndex.from_product([["a", "b"], pd.date_range("2020", periods=3)], names=["id", "date"])
    frame = pd.DataFrame({"y": np.arange(6.0)}, index)
    data = read_table(DataSettings(table=frame, group="id"))
    assert _values(data.groups.units) == {"a": [0, 1, 2], "b": [3, 4, 5]}
    renamed = read_table(DataSettings(table=frame.rename({"b": "c"}), group="id"))
    assert data.digest() != renamed.digest()


def test_a_row_for_each_unit_with_years_across():
    data = read("country,2001,2002,2003,2004\nA,1,2,3,4\nB,5,6,,8\n", group="country")
    np.testing.assert_array_equal(data.groups.units["B"].values[:, 0], [5, 6, np.nan, 8])
    assert data.groups.units["A"].labels == ["2001", "2002", "2003", "2004"]
    assert "2 unit(s) by country (A, B), of 4 rows each" in account(data)


def test_a_unit_without_observations_is_dropped():
    data = read("id,t,y\na,1,1\na,2,2\nb,1,\nb,2,\nc,1,3\nc,2,4\n", group="id")
    assert list(data.groups.units) == ["a", "c"]
    assert "1 of 3 units (b)" in data.warnings["empty_units"].message


@pytest.mark.parametrize("names", [("ND", "SD"), ("Max", "Ann"), ("Ann", "Max")])
def test_a_unit_may_be_named_like_a_total(names):
    rows = [(name, t, 1.5 + t) for name in names for t in (1, 2, 3)]
    units = _units("id,t,y", [*rows, ("Total", "", 21)])
    assert _values(units) == {key: [2.5, 3.5, 4.5] for key in names}


def test_a_unit_that_a_transform_refuses_is_set_aside():
    text = _text("id,t,y", [("a", 1, 1), ("a", 2, 2), ("b", 1, 0), ("b", 2, 2)])
    data = read(text, group="id", transform="log")
    assert list(data.groups.units) == ["a"]
    assert "(b): data.transform=log needs positive values" in findings_of(data)["unusable_units"].message


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("id,t,y\na,1,1\n,2,2\na,3,1\n", {}, "line 3: id is empty"),
        ("id,t,y\na,1,1\nb,2,2\n", {}, "no unit is a series"),
        ("id,t,y\n1,1,1\n1,2,2\n", {"columns": ["id"]}, "both data.group and data.columns"),
        ("unit,t,y\n1,1,1\n1,2,2\n", {}, "data.group: table has no column id"),
    ],
)
def test_refusals(text, keys, words):
    assert words in refusal(text, group="id", **keys)


_WEEKDAYS = pd.bdate_range("2024-01-01", periods=500)


@pytest.mark.parametrize(
    ("times", "closed"),
    [
        ({"a": _WEEKDAYS[:30], **dict.fromkeys("bcd", _WEEKDAYS[4::5])}, (5, 6)),
        ({"a": _WEEKDAYS[:30], "later": _WEEKDAYS[-30:], "new": _WEEKDAYS[-4:]}, (5, 6)),
        ({"a": _WEEKDAYS[:30], "daily": pd.date_range("2024-01-01", periods=30)}, ()),
        ({"a": _WEEKDAYS[:30], "no_mondays": _WEEKDAYS[_WEEKDAYS.day_of_week > 0]}, (5, 6)),
    ],
)
def test_all_units_get_one_calendar(times, closed):
    units = list(
        _units("id,date,y", [(name, day.date(), 1.5) for name in times for day in times[name]]).values()
    )
    share_grid(units)
    assert {(unit.grid.step, unit.grid.is_regular, unit.grid.closed_days) for unit in units} == {
        (86_400, True, closed)
    }


def test_monthly_and_quarterly_units_keep_their_own_days():
    times = {rule: pd.date_range("2020-01-01", periods=14, freq=rule) for rule in ("MS", "ME", "QE")}
    units = _units("id,date,y", [(name, day.date(), 1.5) for name in times for day in times[name]])
    share_grid(list(units.values()))
    assert [labels_ahead(unit, 2) for unit in units.values()] == [
        ["2021-03-01", "2021-04-01"],
        ["2021-03-31", "2021-04-30"],
        ["2023-07-31", "2023-08-31"],
    ]
