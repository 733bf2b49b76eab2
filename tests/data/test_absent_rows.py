"""On a regular grid an absent row is a missing observation, and results still count the file's rows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pis
from pis.data.future import labels_ahead
from pis.runner.replication import prepare, replicate
from tests.helpers import CASES, make_job, named

BUSINESS_HOURS = pd.date_range("2024-01-01 09:00", periods=160, freq="bh")
BERLIN_HOURS = pd.date_range("2023-03-20", "2023-11-02", freq="h", tz="Europe/Berlin")
SUMMERS = pd.DatetimeIndex([f"{year}-0{month}-01" for year in range(2010, 2016) for month in range(5, 10)])
NEW_YORK_TRADING = pd.date_range("2024-02-26 09:00", periods=160, freq="bh").tz_localize("America/New_York")


def series(index):
    return pd.DataFrame({"y": np.random.default_rng(1).normal(size=len(index))}, pd.Index(index, name="time"))


def job_on(index, seasons=None, model=None, **keys):
    series(index).to_csv("series.csv")
    return make_job(model or named("structural", seasons=seasons), data={"path": "series.csv", **keys})


def inserted_labels(job):
    return [] if job.data.inserted is None else list(np.array(job.data.labels)[job.data.inserted])


def outcome_of(model, sampler, table, data=None, **keys):
    job = make_job(model, sampler, data={"table": table, **(data or {})}, **keys)
    prepare(job)
    return replicate(job, 0)


@pytest.mark.parametrize(
    ("file", "seasons", "right"),
    [
        ("weekdays_holidays.csv", 5, [81.0, 85.3, 87.2, 89.0, 93.0]),
        ("two_days_absent.csv", 7, [99.3, 102.7, 106.7, 106.0, 109.1, 114.8, 102.6]),
    ],
)
def test_absent_days_do_not_shift_the_week(file, seasons, right):
    model = named("structural", seasons=seasons)
    results = pis.run(model, "mle", data=str(CASES / file), forecast=seasons, out=False, plots=False)
    forecast = results.table("forecast").query("variable == 'sales'")
    assert forecast["mean"].tolist() == pytest.approx(right, abs=0.1)
    assert forecast["step"].iloc[0] == len(pd.read_csv(CASES / file)) + 1
    assert "absent row(s) count as missing" in results.info["data"]["read"]
    assert not results.warnings


@pytest.mark.parametrize(
    ("frequency", "seasons"),
    [
        ("h", 24),
        ("15min", 4),
        ("bh", 8),
        ("D", 7),
        ("B", 5),
        ("W", 4),
        ("ME", 12),
        ("BME", 12),
        ("QS", 4),
        ("YE", 2),
    ],
)
def test_the_absent_rows_are_found_on_any_grid(frequency, seasons):
    dates = pd.date_range("2001-01-01 09:00", periods=120, freq=frequency, normalize=frequency.isupper())
    absent = [11, 30, 31, 32, 118]
    job = job_on(dates.delete(absent), seasons)
    assert list(pd.to_datetime(inserted_labels(job))) == list(dates[absent])
    assert np.flatnonzero(np.isnan(job.data.values)).tolist() == absent
    assert not job.read.warnings


@pytest.mark.parametrize(
    ("index", "inserted"),
    [
        ([1990, 1991, 1992, 1994, 1995], ["1993"]),
        ([0, 0.25, 0.5, 1.25, 1.5], ["0.75", "1"]),
        ([0, 61, 120, 179, 300, 360], ["239"]),
        (np.round(1990 + np.delete(np.arange(40), 18) / 12, 3), ["1991.50032"]),
    ],
)
def test_numbers_with_a_fixed_step_are_a_grid(index, inserted):
    found = list(map(float, inserted_labels(job_on(index))))
    assert found == pytest.approx(list(map(float, inserted)), abs=0.02 * (index[1] - index[0]))


@pytest.mark.parametrize(
    ("index", "seasons", "steps"),
    [
        (pd.bdate_range("2024-01-01", periods=30), 5, 30),
        (pd.bdate_range("2024-01-01", periods=30), None, 30),
        (pd.bdate_range("2024-01-01", periods=30), 7, 40),
        (pd.bdate_range("2024-01-01", periods=30, freq="C", weekmask="1111110"), 6, 30),
        (pd.bdate_range("2024-01-01", periods=30, freq="C", weekmask="1010100"), 3, 30),
        (pd.bdate_range("2024-01-01", periods=30, freq="C", weekmask="1010100"), 7, 68),
        (BUSINESS_HOURS, 8, 160),
        (BUSINESS_HOURS, 40, 160),
        (BUSINESS_HOURS, 24, 19 * 24 + 8),
        (BUSINESS_HOURS, 168, 25 * 24 + 8),
        (NEW_YORK_TRADING, 8, 160),
        ([45292 + day for day in range(33) if day % 7 < 5], 7, 33),
        (SUMMERS, 5, 30),
        (SUMMERS, 12, 65),
        (pd.date_range("2024-01-01", periods=100).drop("2024-02-29"), 365, 99),
        (pd.date_range("2024-01-01", periods=100).drop("2024-02-29"), 7, 100),
        (BERLIN_HOURS, 24, len(BERLIN_HOURS)),
        (BERLIN_HOURS.tz_localize(None), 24, len(BERLIN_HOURS)),
        (BERLIN_HOURS.delete(500).tz_localize(None), 24, len(BERLIN_HOURS)),
        (pd.date_range("2023-03-20 09:00", periods=20, tz="Europe/Berlin"), 7, 20),
    ],
)
def test_the_season_says_whether_closed_times_are_steps(index, seasons, steps):
    job = job_on(index, seasons)
    assert len(job.data.values) == steps
    assert set(job.read.warnings.kinds) <= {"unseen_season"}


@pytest.mark.parametrize(
    ("index", "seasons", "advised"),
    [
        (pd.bdate_range("2024-01-01", periods=30), 7, 5),
        (BUSINESS_HOURS, 24, 8),
        (BUSINESS_HOURS, 168, 40),
        (SUMMERS, 12, 5),
    ],
)
def test_a_season_that_is_never_seen_in_full_is_warned_of(index, seasons, advised):
    assert f"A season of {advised} " in job_on(index, seasons).read.warnings["unseen_season"].text
    assert not job_on(index, advised).read.warnings


def test_seasons_that_count_weekends_both_ways_are_warned_of():
    job = job_on(pd.bdate_range("2024-01-01", periods=30), [5, 365.25])
    assert len(job.data.values) == 30
    assert "[5,260.9]" in job.read.warnings["mixed_seasons"].text


@pytest.mark.parametrize(
    ("index", "words"),
    [
        (np.cumsum(np.random.default_rng(0).exponential(size=40)), "follows time"),
        ([202350, 202351, 202352, 202401, 202402], "follows time"),
        ([2023.2, 2023.3, 2023.4, 2024.1, 2024.2], "follows time"),
        ([45292 + day for day in range(33) if day % 7 < 5], "absent every 7 steps"),
        ([1, 2, 3, 3, 4, 5], "repeat a time, the first at 3"),
        ([1, 2, 3, 4, 5, 10**15 + 77], "from 5 to 1000000000000077"),
        (["2024-01-01", "2024-01-02", "2024-01-03", "2204-01-04"], "mistyped"),
        (
            pd.bdate_range("2024-01-01", periods=50).union(pd.to_datetime(["2024-02-03"])),
            "first at 2024-02-03",
        ),
    ],
)
def test_rows_on_no_grid_bring_a_warning_whose_advice_works(index, words):
    job = job_on(index, 5)
    assert len(job.data.values) == len(index)
    assert words in job.read.warnings["uneven"].text
    assert "uneven" not in job_on(index, model=named("linear_gaussian", drift=0, diffusion=1)).read.warnings


def test_returns_run_over_holidays_unless_told_otherwise():
    days = pd.bdate_range("2024-06-20", periods=30).drop("2024-07-04")
    assert inserted_labels(job_on(days, model="stochastic_volatility")) == []
    assert inserted_labels(job_on(days, model="stochastic_volatility", absent="missing")) == ["2024-07-04"]
    skipping = job_on(days, 5, absent="skip")
    assert inserted_labels(skipping) == []
    assert "data.absent=missing" in skipping.read.warnings["uneven"].text


@pytest.mark.parametrize(
    ("model", "sampler", "keys"),
    [
        (named("structural", seasons=4), "kalman", {}),
        ("nonlinear_growth", "bootstrap", {"smoother": "ffbs", "reference": False, "particles": 50}),
    ],
)
def test_every_table_is_that_of_a_file_with_empty_rows_less_those(model, sampler, keys):
    whole = series(pd.date_range("2024-01-01", periods=30))
    whole.iloc[[4, 11, 12]] = np.nan
    row_of_step = dict(zip(np.flatnonzero(whole["y"].notna()) + 1, range(1, 28), strict=True)) | {
        31: 28,
        32: 29,
    }
    with_empty, without = (
        outcome_of(model, sampler, table, forecast=2, **keys) for table in (whole, whole.dropna())
    )
    assert without.metrics["log_evidence"] == with_empty.metrics["log_evidence"]
    by_step = [name for name, table in with_empty.tables.items() if "step" in table]
    assert {"estimates", "predictions", "forecast", "simulations"} <= set(by_step)
    for name in by_step:
        expected = pd.DataFrame(with_empty.tables[name])
        expected["step"] = expected["step"].map(row_of_step)
        expected = expected.dropna(subset="step").reset_index(drop=True)
        found = pd.DataFrame(without.tables[name]).drop(columns="time", errors="ignore")
        pd.testing.assert_frame_equal(found, expected, check_dtype=False)
    assert all(len(steps) == 27 for name, (steps, _) in without.curves.items() if name.endswith("_by_step"))


class Bounded:
    def sample_initial(self, n, rng):
        return np.zeros((n, 1))

    def sample_transition(self, x, t, rng):
        return rng.normal(size=x.shape)

    def log_likelihood(self, y, x, t):
        return np.where(np.abs(y[0] - x[:, 0]) < 10, 0.0, -np.inf)


def test_messages_name_the_files_rows():
    table = series(np.delete(np.arange(40), [3, 4, 5])).reset_index()
    table.loc[19, "y"] = 60
    assert "at step 20 " in outcome_of("linear_gaussian", "bootstrap", table).warnings["outlier"].text
    assert outcome_of(Bounded(), "bootstrap", table).error.startswith("Step 20:")


def test_inputs_errors_and_truths_keep_their_rows():
    table = pd.DataFrame(
        {"t": [1, 2, 4, 5, 6, 8], "y": [1, 2, 3, 4, None, None], "u": range(6), "e": 0.5, "x": 1.0}
    )
    data = {"inputs": ["u"], "errors": ["e"], "truth": {"x1": "x"}}
    job = make_job(named("linear_gaussian", B=1), "kalman", data={"table": table, **data})
    assert job.data.inputs.ravel().tolist() == [0, 1, 2, 2, 3, 4, 5, 5]
    assert np.flatnonzero(np.isnan(job.data.truth)).tolist() == [2, 6]
    assert "2 absent row(s)" in job.read.warnings["guessed_inputs"].text
    for regression in (named("linear_gaussian", D=1), "structural"):
        job = make_job(regression, "kalman", data={"table": table, "columns": ["y"], "inputs": ["u"]})
        assert "guessed_inputs" not in job.read.warnings

    outcome = outcome_of(named("linear_gaussian", B=1), "kalman", table, data, forecast=2)
    forecast = pd.DataFrame(outcome.tables["forecast"]).drop_duplicates("step")
    assert forecast["step"].tolist() == [5, 6]
    assert labels_ahead(job.data, 2) == ["6", "7", "8"]
    with pytest.raises(pis.PisError, match="Add 1 more row"):
        outcome_of(named("linear_gaussian", B=1), "kalman", table, data, forecast=3)


def test_a_run_begun_without_the_calendar_resumes_without_it():
    series([1, 2, 3, 6, 7, 8]).to_csv("series.csv")
    keys = {"model": "linear_gaussian", "sampler": "kalman", "out": "run", "plots": False}
    before = pis.run(data={"path": "series.csv", "absent": "skip"}, replications=1, **keys).table(
        "replications"
    )
    info = json.loads(Path("run/run.json").read_text())
    del info["config"]["data"]["absent"]
    Path("run/run.json").write_text(json.dumps(info))
    for replications in (2, 3):
        resumed = pis.run(data="series.csv", replications=replications, resume=True, **keys)
        assert (resumed.table("replications")["log_evidence"] == before["log_evidence"][0]).all()


def test_years_stored_as_floats_are_labelled_as_years():
    assert job_on([1871.0, 1872.0, 1873.0]).data.labels == ["1871", "1872", "1873"]
    assert job_on([1871.0, 1871.5, 1872.0]).data.labels == ["1871.0", "1871.5", "1872.0"]


@pytest.mark.parametrize(("season", "warns"), [(252, True), (260.9, False), (21, False)])
def test_a_season_of_trading_days_counts_no_weekends(season, warns):
    job = job_on(pd.bdate_range("2023-01-02", periods=300).delete([30, 90]), season)
    assert len(inserted_labels(job)) == 2
    assert ("trading_season" in job.data.warnings) == warns
