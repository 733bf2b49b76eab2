"""The labels of a forecast's steps continue the file's calendar."""

import numpy as np
import pandas as pd
import pytest

import pis
from pis.data.future import labels_ahead
from pis.data.settings import DataSettings
from pis.data.table import read_table


def indexed_by(tmp_path, labels, name="date"):
    path = tmp_path / "series.csv"
    path.write_text(f"{name},y\n" + "".join(f"{label},{np.sin(k):.3f}\n" for k, label in enumerate(labels)))
    return read_table(DataSettings(path=str(path), index=[name]))


@pytest.mark.parametrize(
    "frequency",
    [
        "D",
        "B",
        "2D",
        "W-FRI",
        "2W",
        "MS",
        "ME",
        "BME",
        "BMS",
        "QS",
        "QE",
        "YS",
        "YE",
        "h",
        "15min",
        "6h",
        "bh",
    ],
)
@pytest.mark.parametrize("absent", [[], [7, 20, 21]])
def test_dates_go_on_as_pandas_continues_them(tmp_path, frequency, absent):
    dates = pd.date_range(
        "2023-11-06 09:00", periods=150, freq=frequency, normalize=frequency[-1] not in "hn"
    )
    texts = dates.strftime("%Y-%m-%d %H:%M" if frequency[-1] in "hn" else "%Y-%m-%d")
    assert labels_ahead(indexed_by(tmp_path, texts[:100].delete(absent)), 50) == list(texts[100:])


@pytest.mark.parametrize(
    ("name", "labels", "ahead"),
    [
        ("year", ["1968.0", "1969.0", "1970.0"], ["1971", "1972"]),
        ("year", [1970, 1960, 1950], ["1980", "1990"]),
        ("t", [0.1, 0.2, 0.3], ["0.4", "0.5"]),
        ("t", [-3, -2, -1], ["0", "1"]),
        ("t", [0, 3, 7, 10, 21], ["24", "27"]),
        ("time", [1700000000, 1700000060], ["1700000120", "1700000180"]),
        ("date", ["2023Q3", "2023Q4", "2024Q1"], ["2024-04-01", "2024-07-01"]),
        ("date", ["30.10.2023", "30.11.2023", "30.12.2023"], ["2024-01-30", "2024-02-29"]),
        ("date", ["2024-03-08", "2024-03-15", "2024-03-22", "2024-03-28"], ["2024-04-05", "2024-04-12"]),
        ("time", ["23:00", "23:20", "23:40"], ["00:00", "00:20"]),
        (
            "date",
            ["2024-03-31T00:00+01:00", "2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"],
            ["2024-03-31 04:00+02:00", "2024-03-31 05:00+02:00"],
        ),
        ("name", ["ash", "elm", "oak"], ["", ""]),
    ],
)
def test_other_indices_go_on(tmp_path, name, labels, ahead):
    assert labels_ahead(indexed_by(tmp_path, labels, name), 2) == ahead


def test_with_inputs_the_future_is_the_files_last_rows(tmp_path):
    path = tmp_path / "series.csv"
    path.write_text("date,y,u\n13.1.2024,1,0\n14.1.2024,2,1\n15.1.2024,,0\n17.1.2024,,1\n")
    data = read_table(DataSettings(path=str(path), inputs=["u"]))
    assert labels_ahead(data, 2) == ["2024-01-15", "2024-01-17"]


@pytest.mark.parametrize(
    "frequency", ["WOM-1MON", "WOM-3FRI", "SMS", "SME", pd.offsets.LastWeekOfMonth(weekday=3)]
)
def test_rules_within_a_month_go_on_as_pandas_continues_them(tmp_path, frequency):
    texts = pd.date_range("2021-01-01", periods=70, freq=frequency).strftime("%Y-%m-%d")
    assert labels_ahead(indexed_by(tmp_path, texts[:41]), 29) == list(texts[41:])


def test_two_times_of_each_day_go_on(tmp_path):
    texts = [f"2024-05-{day:02} {hour}:00" for day in range(1, 12) for hour in ("08", "18")]
    assert labels_ahead(indexed_by(tmp_path, texts[:17]), 5) == texts[17:]


def test_months_in_epoch_milliseconds_go_on_as_months(tmp_path):
    months = pd.date_range("2020-01-01", periods=14, freq="MS")
    data = indexed_by(tmp_path, [int(month.timestamp() * 1000) for month in months])
    assert labels_ahead(data, 2) == ["2021-03-01", "2021-04-01"]


@pytest.mark.parametrize(
    ("labels", "ahead"),
    [
        ([f'"{day:%A, %B %d, %Y}"' for day in pd.date_range("2024-03-25", periods=9)], "2024-04-03"),
        ([f"{day:%a %d/%m/%Y}" for day in pd.date_range("2024-03-25", periods=9)], "2024-04-03"),
        ([f"FY{year}" for year in range(2015, 2024)], "2024-01-01"),
        ([f"{year}-S{half}" for year in range(2020, 2024) for half in (1, 2)], "2024-01-01"),
        ([f"{year}-{year - 1999:02}" for year in range(2000, 2012)], "2012-01-01"),
        ([f"{year}/{year - 1999:02}" for year in range(2010, 2020)], "2020-01-01"),
    ],
)
def test_worded_and_fiscal_dates_are_put_in_order(tmp_path, labels, ahead):
    data = indexed_by(tmp_path, labels[::-1])
    assert data.labels[0] == labels[0].strip('"')
    assert labels_ahead(data, 1) == [ahead]
    assert not list(data.warnings)


@pytest.mark.parametrize(
    ("name", "labels", "warns"),
    [
        ("when", ["02/20", "01/20", "12/19"], True),
        ("when", ["20-Feb", "20-Jan", "19-Dec"], True),
        ("date", ["Jan 30", "Jan 31", "Feb 01", "Feb 02"], True),
        ("week", ["wk 3", "wk 2", "wk 1"], True),
        ("week", ["wk 1", "wk 2", "wk 4"], True),
        ("week", ["wk 9", "wk 10", "wk 11"], False),
        ("plot", ["p7", "p2", "p5"], False),
    ],
)
def test_times_that_are_not_understood_bring_a_warning(tmp_path, name, labels, warns):
    data = indexed_by(tmp_path, labels, name)
    assert data.labels == labels
    assert ("unordered" in data.warnings) == warns


@pytest.mark.parametrize("as_dates", [False, True])
def test_a_forecast_by_the_usual_gap_is_labelled_by_it(as_dates):
    """Most of these rows skip a step of their grid."""
    days = np.array([1, 2, 4, 6, 7, 9, 11, 12, 14])
    index = pd.Index([f"2024-03-{day:02}" for day in days] if as_dates else days, name="day")
    model = {"name": "linear_gaussian", "drift": 0, "diffusion": 1}
    results = pis.run(model, "kalman", data=pd.Series(np.sin(days), index), forecast=2, replications=1)
    ahead = results.table("forecast").query("variable == 'x1'")
    assert [label[-2:] for label in ahead["label"]] == ["16", "18"]
    assert np.diff(ahead["sd"] ** 2) == pytest.approx([2])
