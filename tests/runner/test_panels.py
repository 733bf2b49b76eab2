"""Panels: every unit's results, their sums and pooled checks, and the units that fail."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from scipy import stats
from scipy.special import logsumexp

import pis
from pis.runner.unit_evidences import UnitEvidences
from tests.helpers import CASES, named

LEVEL = named("structural", level_var=0.5, noise_var=2.0, m0=0.0, P0=9.0)
PLACES = {"path": CASES / "two_places.csv", "group": "place"}


def _panel(lengths, seed=0, noise_sd=2**0.5):
    rng = np.random.default_rng(seed)
    frames = []
    for k, rows in enumerate(lengths):
        level = 3 * rng.normal() + rng.normal(0, 0.5**0.5, rows).cumsum()
        y = level + rng.normal(size=rows) * np.broadcast_to(noise_sd, len(lengths))[k]
        frames.append(pd.DataFrame({"id": f"u{k}", "year": 1900 + k + np.arange(rows), "y": y}))
    return pd.concat(frames, ignore_index=True)


def _run(frame, model=LEVEL, sampler="kalman", **keys):
    return pis.run(
        model, sampler, data={"table": frame, "group": "id"}, **{"workers": 1, "plots": False} | keys
    )


def _covariance(steps):
    """Of LEVEL's level, at steps from 1."""
    return 9.0 + 0.5 * np.minimum.outer(steps, steps)


def _steps(unit):
    return (unit["year"] - unit["year"].min() + 1).to_numpy()


def _log_likelihood(unit):
    return stats.multivariate_normal(cov=_covariance(_steps(unit)) + 2 * np.eye(len(unit))).logpdf(unit["y"])


def _level_given(unit, step):
    cov = _covariance(np.append(_steps(unit), step))
    gain = np.linalg.solve(cov[:-1, :-1] + 2 * np.eye(len(unit)), cov[-1, :-1])
    return gain @ unit["y"], cov[-1, -1] - gain @ cov[-1, :-1]


def test_units_of_any_lengths_and_times_match_the_joint_normal():
    frame = _panel([12, 1, 9, 20])
    frame = frame[(frame["id"] != "u2") | (frame["year"] % 2 == 0)]  # alone, its step would be two years
    results = _run(frame.sample(frac=1, random_state=0), forecast=2)
    units = dict(list(frame.groupby("id")))
    exact = {name: _log_likelihood(unit) for name, unit in units.items()}
    assert results.summary.loc["log_evidence", "value"] == pytest.approx(sum(exact.values()))
    assert results.table("groups").set_index("group")["log_evidence"].to_dict() == pytest.approx(exact)
    for name, unit in units.items():
        own = results.group(name)
        mean, variance = _level_given(unit, _steps(unit)[-1] + 2)
        last = own.table("outlook").iloc[-1]
        assert (last["step"], last["label"]) == (len(unit) + 2, str(unit["year"].max() + 2))
        assert last["q95"] == pytest.approx(stats.norm(mean, (variance + 2) ** 0.5).ppf(0.95), abs=1e-6)
        assert own.table("estimates")["mean"].iloc[-1] == pytest.approx(mean)
        assert own.summary.loc["log_evidence", "value"] == pytest.approx(exact[name])
    assert list(results.table("estimates"))[-1] == "group"


def test_errors_against_the_truth_are_pooled_over_the_rows():
    frame = _panel([5, 30]).assign(true=lambda frame: np.sin(frame.index) + (frame["id"] == "u0") * 4)
    results = pis.run(LEVEL, "kalman", data={"table": frame, "group": "id", "truth": {"level": "true"}})
    table = results.table("estimates")
    mse = np.mean((table["mean"] - table["truth"]) ** 2)
    expected = {
        "mse": mse,
        "rmse": mse**0.5,
        "nrmse": (mse / np.mean(frame["true"] ** 2)) ** 0.5,
        "coverage": table["truth"].between(table["q05"], table["q95"]).mean(),
    }
    assert results.summary["value"][list(expected)].to_dict() == pytest.approx(expected)


def test_the_backtest_is_pooled_and_leaves_out_a_short_unit():
    frame = _panel([12, 3, 15])
    results = _run(frame, backtest=4, forecast=2)
    units = [unit for _, unit in frame.groupby("id") if len(unit) > 3]
    total = sum(_log_likelihood(unit) - _log_likelihood(unit[:-4]) for unit in units)
    assert results.summary.loc["log_score", "value"] == pytest.approx(total / 8)
    cells = results.table("backtest")
    scores = results.table("backtest_scores")
    assert scores["rows"].tolist() == [8, 6]
    np.testing.assert_allclose(scores["crps"], cells.groupby("horizon")["crps"].mean())
    assert any("leaves out 1 of 3 units (u1)" in warning for warning in results.warnings)
    assert results.group("u1").has("outlook")
    assert not results.group("u1").has("backtest")


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "per_group"), [("mle", []), ("mle", ["noise_var"]), ("learn", [])])
def test_no_held_out_row_of_any_unit_reaches_a_prediction(sampler, per_group):
    frame = _panel([25, 30])
    changed = frame.copy()
    changed.loc[22:24, "y"] += 30
    first, second = (
        _run(data, "structural", sampler, backtest=3, per_group=per_group).group("u1").table("backtest")
        for data in (frame, changed)
    )
    pd.testing.assert_frame_equal(first, second)


def test_mean_evidences_multiply():
    logs = np.random.default_rng(0).normal(-50, 0.5, (30, 4))
    logs[:, 3] = -np.inf
    logs[0, 0] = -np.inf
    tally = UnitEvidences()
    for line in logs:
        tally.add(line)
    ratios = np.exp(logs[:, :3] + 50)
    assert tally.log_mean == pytest.approx(logsumexp(logs[:, :3], axis=0, b=1 / 30).sum())
    assert tally.standard_error == pytest.approx(np.linalg.norm(stats.sem(ratios) / ratios.mean(axis=0)))


def test_particles_give_the_panels_likelihood_and_a_resumed_run_the_same():
    frame = _panel([15] * 30)
    keys = {"sampler": "bootstrap", "particles": 100, "quantiles": []}
    results = _run(frame, replications=12, **keys)
    value, error = results.summary.loc["log_mean_evidence"]
    exact = sum(_log_likelihood(unit) for _, unit in frame.groupby("id"))
    assert abs(value - exact) < 4 * error < 4
    assert exact - results.summary.loc["log_evidence", "value"] > 1
    assert any("too low" in warning for warning in results.warnings)
    _run(frame, replications=5, out="run", **keys)
    resumed = _run(frame, replications=12, out="run", resume=True, **keys)
    pd.testing.assert_frame_equal(resumed.summary.drop("seconds"), results.summary.drop("seconds"))


def test_a_units_draws_are_its_own():
    frame = _panel([10, 10])
    twins = pd.concat([frame, frame[frame["id"] == "u1"].assign(id="twin")])
    runs = [_run(data, sampler="bootstrap", particles=50, replications=1) for data in (frame, twins[10:])]
    pd.testing.assert_frame_equal(*(results.group("u1").table("estimates") for results in runs))
    assert not runs[1].group("twin").table("estimates").equals(runs[1].group("u1").table("estimates"))


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["bootstrap", "mle"])
def test_workers_change_nothing(sampler):
    frame = _panel([10] * 66)
    alone, shared = (_run(frame, sampler=sampler, replications=1, workers=count) for count in (1, 2))
    pd.testing.assert_frame_equal(alone.table("estimates"), shared.table("estimates"))


@pytest.mark.slow
def test_dask_changes_nothing():
    frame = _panel([30] * 5)
    keys = {"sampler": "mle", "per_group": ["noise_var"], "forecast": 1}
    with LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        silence_logs=50,
    ) as cluster:
        shared = _run(frame, scheduler=cluster.scheduler_address, **keys)
    alone = _run(frame, **keys)
    for name in ("parameters", "outlook"):
        pd.testing.assert_frame_equal(alone.table(name), shared.table(name))


@dataclass
class Bounded:
    """A walk that is read to within one."""

    step: float = 0.5

    def sample_initial(self, n, rng):
        return rng.normal(size=(n, 1))

    def sample_transition(self, x, t, rng):
        return x + self.step * rng.normal(size=x.shape)

    def log_likelihood(self, y, x, t):
        return np.where(np.abs(y[0] - x[:, 0]) < 1, -np.log(2), -np.inf)


@pytest.mark.parametrize("replications", [1, 3])
def test_a_unit_that_fails_is_named_and_loses_no_others_results(replications):
    frame = pd.DataFrame({"id": np.repeat(["a", "wild", "c"], 3), "y": [0, 0.2, 0.1, 0, 99, 0, 0.5, 0, 0.3]})
    results, without = (
        _run(data, Bounded(), "bootstrap", replications=replications)
        for data in (frame, frame[frame["id"] != "wild"])
    )
    pd.testing.assert_frame_equal(results.table("estimates"), without.table("estimates"))
    total = "log_evidence" if replications == 1 else "log_mean_evidence"
    assert results.summary.loc[total, "value"] == pytest.approx(without.summary.loc[total, "value"])
    assert ("log_evidence" in results.summary.index) == (replications == 1)
    assert any("1 of 3 units (wild)" in warning for warning in results.warnings)
    with pytest.raises(pis.PisError, match="Unit wild failed: Step 2"):
        results.group("wild")


def test_a_unit_that_the_model_refuses_sets_the_exit_status(cli):
    Path("y.csv").write_text("id,y\n" + "a,1\na,2\nb,0\nb,2\n")
    status, _, error = cli(
        "model=structural data.path=y.csv data.group=id data.transform=log plots=false out=run"
    )
    assert status == 1
    assert "1 of 2 units (b)" in error
    assert pis.load("run").table("groups")["error"].str.contains("positive").tolist() == [False, True]


@pytest.mark.slow
def test_short_units_are_judged_together_without_their_vague_starts():
    vague = named("structural", level_var=0.5, noise_var=2.0)
    frame = _panel([3] * 150)
    assert _run(frame, vague).info["verdict"][1].startswith("Model: fits:")
    verdict = _run(frame, vague | {"noise_var": 0.5}).info["verdict"][1]
    assert verdict.startswith("Model: does not fit: the predictions are too narrow")


def test_one_unit_that_misfits_is_named():
    results = _run(_panel([30] * 20, noise_sd=[2**0.5] * 19 + [4.0]))
    assert "does not fit: in 1 of 20 units (u19)" in results.info["verdict"][1]
    assert results.table("groups").query("fit == 'bad'")["group"].tolist() == ["u19"]


@pytest.mark.parametrize("per_group", [[], "all"])
def test_two_places(per_group):
    results = pis.run("structural", "mle", data=PLACES, forecast=3, per_group=per_group, plots=False)
    medians = results.table("outlook").groupby("group")["median"].first()
    assert medians.to_dict() == pytest.approx({"north": 47.4, "south": 87.2}, abs=0.05)
    if per_group:
        alone = pis.run("structural", "mle", data={"path": PLACES["path"], "where": {"place": "south"}})
        ours, theirs = (run.table("parameters") for run in (results.group("south"), alone))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-3)
        assert results.table("parameters")["parameter"].tolist()[:2] == [
            "level_var[north]",
            "level_var[south]",
        ]


@pytest.mark.slow
@pytest.mark.parametrize("backtest", [0, 15])
def test_a_sweep_ranks_shared_keys_against_each_units_own(cli, backtest):
    _panel([50] * 4, noise_sd=[0.3, 0.3, 5, 5]).to_csv("y.csv", index=False)
    command = "-m model=structural sampler=mle data.path=y.csv data.group=id per_group=[],[noise_var]"
    status, _, error = cli(f"{command} backtest={backtest} plots=false workers=1 out=sweep")
    assert status == 0, error
    ranking = pd.read_csv("sweep/ranking.csv")
    assert ranking["verdict"].tolist() == ["best", "clearly worse"]
    assert ranking["rows"].tolist() == [4 * (backtest or 49)] * 2
    shared, own = (pis.load(next(Path("sweep").glob(f"{job}_*"))).summary["value"] for job in (1, 2))
    gain = (own - shared)["log_score"] * 60 if backtest else (own - shared)["log_likelihood"] - 3
    assert -ranking["difference"][1] == pytest.approx(gain, abs=0.01)


@pytest.mark.slow
def test_the_page_stays_short_and_names_stay_text():
    frame = _panel([20] * 120).replace({"id": {"u0": "=<b>$x_$"}})
    results = _run(
        frame, "structural", "mle", per_group=["noise_var"], forecast=2, backtest=2, out="run", plots=True
    )
    page = Path("run/report.html").read_text()
    assert "<b>$x" not in page
    assert page.count("<tr>") < 170
    assert len(repr(results).splitlines()) < 90
    assert "'=<b>" in Path("run/groups.csv").read_text()
    assert {"forecast", "backtest", "parameters", "estimates", "ranks"} <= set(results.plots())
    assert {"forecast", "components"} <= set(results.group("=<b>$x_$").plots())


@pytest.mark.parametrize(
    ("model", "keys", "words"),
    [
        ("structural", {"per_group": ["slope_var"]}, "slope_var is not learnt here"),
        ("structural", {"start_from": "earlier"}, "start_from cannot take a panel"),
        ("structural", {"backtest": 59}, "backtest=59 leaves too little"),
        ("structural", {"data": {"path": CASES / "ar1.csv"}, "per_group": "all"}, "per_group needs units"),
        ("slam", {"sampler": None}, "data.group needs a model of a series"),
    ],
)
def test_refusals(model, keys, words):
    with pytest.raises(pis.PisError, match=words):
        pis.run(model, **{"sampler": "mle", "data": PLACES} | keys)


def test_a_season_that_a_unit_never_shows_is_warned_of_and_is_no_misfit():
    frame = _panel([30, 30, 5])
    frame = frame[(frame["id"] != "u1") | (frame["year"] % 5 != 2)]
    results = _run(
        frame, named("structural", level_var=0.5, noise_var=2.0, seasons=5, season_var=0), forecast=3
    )
    (warning,) = results.warnings
    assert "In 1 of 3 units (u1): The forecast of step 26" in warning
    assert (results.group("u1").table("outlook")["q95"] > 100).tolist() == [False, True, False]
    assert results.table("groups")["fit"].tolist() == ["good", "good", "untested"]


@dataclass
class Regression:
    mean: float = 0.0
    slope: float = 0.0
    sd: float = 1.0

    def log_likelihood(self, y, inputs):
        return pis.densities.normal(y[:, 0], self.mean + self.slope * inputs[:, 0], self.sd).sum()


def _regress(frame, per_group, **priors):
    priors = {"mean": ["normal", 0, 10], "sd": ["half_normal", 5]} | priors
    data = {"table": frame, "group": "id", "inputs": ["x"], "columns": ["y"]}
    return pis.run({"name": Regression(), "priors": priors}, "mle", data=data, per_group=per_group, workers=1)


@pytest.mark.slow
def test_a_precise_unit_that_disagrees_makes_the_highest_peak():
    rng = np.random.default_rng(0)
    y = np.concatenate([rng.normal(0, 2, 30), rng.normal(4, 0.01, 10)])
    results = _regress(pd.DataFrame({"id": np.repeat(list("abcd"), 10), "x": 0.0, "y": y}), ["sd"])
    means = np.linspace(-2, 6, 80_001)[:, None, None]
    profile = (-5 * np.log(2 * np.pi * np.e * ((y.reshape(4, 10) - means) ** 2).mean(axis=2))).sum(axis=1)
    assert results.summary.loc["log_likelihood", "value"] == pytest.approx(profile.max(), abs=0.01)
    assert results.table("parameters")["mean"][0] == pytest.approx(4, abs=0.02)


@pytest.mark.slow
def test_the_bias_from_own_means_is_measured_with_inputs_too():
    """The sd's maximum is too low by a share of 1 / (2 rows), and its standard error is 1 / sqrt(2 rows units)."""
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(40), 4)
    x = rng.normal(3 * unit)
    frame = pd.DataFrame({"id": unit, "x": x, "y": unit + 0.5 * x + rng.normal(size=len(x))})
    (warning,) = [
        text for text in _regress(frame, ["mean"], slope=["normal", 0, 10]).warnings if "biased" in text
    ]
    assert float(warning.split("about ")[1].split()[0]) == pytest.approx(320**0.5 / 8, rel=0.5)
