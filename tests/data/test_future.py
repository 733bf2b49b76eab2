"""The labels of a forecast's steps continue the file's calendar."""

import numpy as np
import pandas as pd
import pytest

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
