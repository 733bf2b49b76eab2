from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pis
from pis.data.settings import DataSettings
from pis.data.table import account, read_table
from tests.helpers import answer, named, shared_file

VOLATILITY = named("stochastic_volatility", nu=0, phi=0.97, sigma=0.2)
TONE = named("sinusoids", real=True, count=1)


def read(header, *times, time_unit=None, **keys):
    Path("table").write_text(f"{header},y\n" + "".join(f"{time},{k}.5\n" for k, time in enumerate(times)))
    return read_table(DataSettings(path="table", **keys), ["y1"], time_unit=time_unit)


@pytest.mark.parametrize(
    ("header", "times", "unit", "gaps"),
    [
        ("date", ["2024-02-28", "2024-02-29", "2024-03-02"], "days", [1, 2]),
        ("date", ["01/12/2024", "01/13/2024", "01/15/2024"], "days", [1, 2]),
        ("date", ["12/01/24", "13/01/24", "15/01/24"], "days", None),
        ("date", ["01.02.2024", "02.02.2024", "04.02.2024"], "days", [1, 2]),
        ("date", ["11/01/2023", "12/01/2023", "01/01/2024"], "months", [1, 1]),
        ("date", ["30 Jan 2024", "31 Jan 2024", "2 Feb 2024"], "days", [1, 2]),
        ("date", [20240130, 20240131, 20240202], "days", [1, 2]),
        ("month", [202311, 202312, 202402], "months", [1, 2]),
        ("date", ["2024-03-28", "2024-04-30", "2024-05-31", "2024-06-28"], "months", [1, 1, 1]),
        ("date", ["2024-01-01", "2024-01-31", "2024-03-01", "2024-03-31"], "days", [30, 30, 30]),
        ("period", ["2023Q4", "2024-Q1", "2024 Q3"], "months", [3, 6]),
        ("period", ["Nov-23", "Dec-23", "Feb-24"], "months", [1, 2]),
        ("period", ["2020-W52", "2020-W53", "2021-W01"], "days", [7, 7]),
        ("year,quarter", ["2023,4", "2024,1", "2024,3"], "months", [3, 6]),
        ("Month,Year", ["Dec,2023", "Jan,2024", "Mar,2024"], "months", [1, 2]),
        ("year,doy", ["2024,365", "2024,366", "2025,2"], "days", [1, 2]),
        ("year,month,day,hour", ["2024,2,29,18", "2024,3,1,0", "2024,3,1,12"], "days", [0.25, 0.5]),
        (
            "time,date",
            ["6:00 PM,2024-02-29", "12:00 AM,2024-03-01", "12:00 PM,2024-03-01"],
            "days",
            [0.25, 0.5],
        ),
        ("date,hour", ["2024-02-29,18", "2024-02-29,24", "2024-03-01,12"], "days", [0.25, 0.5]),
        (
            "time",
            ["2024-10-27T02:30+02:00", "2024-10-27T02:30+01:00", "2024-10-27T03:30Z"],
            "days",
            [1 / 24, 2 / 24],
        ),
        (
            "time",
            ["2024-10-27 02:30 CEST", "2024-10-27 02:30 CET", "2024-10-27 04:30 CET"],
            "days",
            [1 / 24, 2 / 24],
        ),
        (
            "time",
            ["2024-03-09 00:00:00-05:00", "2024-03-10 00:00:00-05:00", "2024-03-11 00:00:00-04:00"],
            "days",
            [1, 1],
        ),
        ("time", ["2024-03-09 18:00", "2024-03-09 24:00", "2024-03-10 12:00"], "days", [0.25, 0.5]),
        ("time", ["18:00", "21:00", "00:00", "06:00"], "days", [0.125, 0.125, 0.25]),
        ("epoch", [1700000000, 1700000001, 1700000003], "seconds", [1, 2]),
        ("timestamp", [1700000000000, 1700000000500, 1700000001500], "milliseconds", [500, 1000]),
        ("JD", [2460000.5, 2460001.5, 2460003.5], "days", [1, 2]),
        ("time_ms", [0, 10, 30], "milliseconds", [10, 20]),
    ],
    ids=str,
)
def test_times_as_people_write_them_in_either_direction(header, times, unit, gaps):
    keys = {"date_order": "dmy"} if gaps is None else {}
    forward, back = read(header, *times, **keys), read(header, *times[::-1], **keys)
    for data in (forward, back):
        assert data.time_unit == unit and unit in account(data) and data.columns == ["y"]
        np.testing.assert_allclose(np.diff(data.times), gaps or [1, 2])
    np.testing.assert_array_equal(back.values, forward.values[::-1])
    assert "reversed" in account(back) and back.labels == forward.labels


def test_a_models_unit_applies_to_time_stamps_and_not_to_whole_dates():
    for header, times, gap in [
        ("timestamp", [1700000000000, 1700000000500], 0.5),
        ("time", ["23:59:58", "00:00:01"], 3),
        ("date", ["2024-01-01", "2024-01-03"], 2),
    ]:
        assert np.diff(read(header, *times, time_unit="seconds").times) == pytest.approx(gap)
    Path("table").write_text("t,y\n0,1\n2,1\n")
    assert (
        np.diff(read_table(DataSettings(path="table", time_unit="minutes"), time_unit="seconds").times) == 120
    )


def test_shuffled_rows_are_sorted_with_their_inputs_errors_and_truth():
    order = np.random.default_rng(0).permutation(30)
    frame = pd.DataFrame({name: order + 1.0 + k for k, name in enumerate(["t", "y", "u", "e", "x"])})
    data = read_table(DataSettings(table=frame, inputs=["u"], errors=["e"], truth={"x1": "x"}))
    for k, column in enumerate([data.times[:, None], data.values, data.inputs, data.errors, data.truth]):
        np.testing.assert_array_equal(column[:, 0], np.arange(30) + 1 + k)
    assert "sorted" in account(data)


@pytest.mark.parametrize(
    ("header", "times", "warning"),
    [
        ("id", [3, 1, 2], None),
        ("date", ["01/01/2024", "01/02/2024", "01/03/2024"], None),
        ("month", [11, 12, 1, 2], "unordered"),
        ("date", ["2024-01-01", "", "2024-01-03"], "unordered"),
        ("date", ["2024-01-03", "2024-02-30", "2024-01-01"], "unordered"),
    ],
    ids=str,
)
def test_an_index_that_gives_no_times_keeps_the_order(header, times, warning):
    data = read(header, *times)
    assert data.times is None and (np.diff(data.values[:, 0]) > 0).all()
    assert data.warnings.kinds == [warning] * bool(warning)
    if header != "id":
        with pytest.raises(pis.PisError, match=r"data\.index=\[\]"):
            answer(named("linear_gaussian", drift=0, diffusion=1), "kalman", "table")


def test_stacked_series_and_missing_value_codes_are_named():
    assert "2 time(s) repeat" in read("t", 1, 2, 1, 2).warnings["mixed_series"].text
    flow = [12.1, 13.4, -999, 11.8, 12.6, 12.9, 13.0, 12.2]
    assert "data.missing=[-999]" in answer("linear_gaussian", "kalman", flow).warnings["missing_code"].text
    assert (
        "missing_code" not in answer("linear_gaussian", "kalman", {"table": flow, "missing": [-999]}).warnings
    )


def test_a_model_of_returns_warns_of_gaps_but_not_of_weekends():
    days = pd.bdate_range("2024-06-20", periods=30).drop("2024-07-04")
    assert "uneven" not in answer(VOLATILITY, None, pd.Series(0.1, days)).warnings
    outcome = answer(VOLATILITY, None, pd.Series(0.1, days.delete(range(10, 22))))
    assert "from 1 to 20 days" in outcome.warnings["uneven"].text


@pytest.mark.parametrize(
    ("file", "day", "low", "high"),
    [("newest_first.csv", "2024-01-08", 0.505, 0.515), ("holiday.csv", "2024-07-05", 1.845, 1.95)],
)
def test_volatility_of_downloaded_prices(file, day, low, high):
    outcome = answer(VOLATILITY, None, {"path": file, "transform": ["log_returns_percent"]})
    assert low < np.exp(outcome.estimates.set_index("label")["exact_mean"][day] / 2) < high
    assert "uneven" not in outcome.warnings


@pytest.mark.parametrize(
    ("data", "frequency", "within", "unit"),
    [
        ("year_month.csv", 1 / 12, 5e-4, "months"),
        ("date_and_time.csv", 1.934, 0.005, "days"),
        ("past_midnight.csv", 62.61, 0.03, "days"),
        ("month_ends.csv", 0.0834, 1e-4, "months"),
        ("month_starts.csv", 0.0834, 1e-4, "months"),
        ("us_dates.csv", 1 / 7, 1e-3, "days"),
        ({"path": "error_column.csv", "columns": ["mag"], "errors": ["magerr"]}, 0.210, 1e-3, ""),
    ],
    ids=str,
)
def test_frequencies_are_in_the_files_unit(data, frequency, within, unit):
    outcome = answer(TONE, None, data, particles=300)
    assert outcome.last.loc["f1", ["mean", "exact_mean"]].tolist() == pytest.approx(
        [frequency] * 2, abs=within
    )
    assert outcome.job.data.time_unit == unit


def test_a_track_follows_its_times_and_is_plotted_on_them():
    assert answer("gps_track", "imm", "uneven_track.csv").last.loc["vx", "mean"] == pytest.approx(2, abs=0.01)
    track = pd.DataFrame({"t": [0, 1, 2, 10], "x": 0.0, "y": 0.0})
    axis = pis.run("gps_track", "imm", data=track, replications=1).plots()["estimates"].axes[0]
    places = axis.xaxis.get_transform().transform(np.array([1.0, 2, 3, 4]))
    np.testing.assert_allclose((places - places[0]) / (places[1] - places[0]), track["t"], atol=1e-3)


@pytest.mark.slow
def test_thinning_the_drones_fixes_keeps_its_speed():
    fixes = pd.read_csv(shared_file("UAV_Rot.csv"))
    speeds = []
    for table in (fixes, fixes.sample(frac=1 / 3, random_state=0).sort_index()):
        data = {"table": table, "columns": ["latitude", "longitude"], "transform": ["latlon_to_metres"]}
        means = answer("gps_track", "imm", data).estimates.pivot(
            index="step", columns="variable", values="mean"
        )
        speeds.append(np.median(np.hypot(means["vx"], means["vy"])))
    assert speeds[1] == pytest.approx(speeds[0], rel=0.1)
