"""`start_from` gives the answer of a fresh run for less work, and refuses another model or other rows."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pis
from pis.samplers.learning.learn import Learn
from pis.samplers.learning.updating.interpolation import Known, interpolated
from tests.helpers import ROOT, make_job, nile
from tests.runner.filter_steps import counted_steps

STORED = ROOT / "tests/runner/stored/format_1"
CONSTANTS = {"sd": 1.0}


@dataclass
class Mean:
    mean: float = 0.0

    priors = {"mean": ["normal", 0, 3]}

    def log_likelihood(self, y):
        sd = CONSTANTS["sd"]
        return -0.5 * (((y[:, 0] - self.mean) / sd) ** 2 + np.log(2 * np.pi * sd**2)).sum()


def run(model, y, out, sampler="learn", transform=(), **keys):
    data = {"table": y, "transform": list(transform)}
    return pis.run(model, sampler, data=data, out=out, plots=False, workers=1, **keys)


def notes(results):
    return " ".join(results.info["notes"])


def metric(results, name):
    return results.summary.loc[name, "value"]


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*")}


def assert_exact(results, y):
    """Of `Mean`, whose posterior is normal."""
    variance = 1 / (len(y) + 1 / 9)
    row = results.table("parameters").iloc[0]
    assert abs(row["mean"] - variance * y.sum()) < 4 * np.sqrt(variance / row["ess"])
    assert abs(row["sd"] / np.sqrt(variance) - 1) < 4 / np.sqrt(2 * row["ess"])
    evidence = stats.multivariate_normal(cov=np.eye(len(y)) + 9).logpdf(y)
    assert abs(metric(results, "log_evidence") - evidence) < 4 * metric(results, "log_evidence_error")


def assert_alike(updated, fresh):
    ours = updated.table("parameters")
    theirs = fresh.table("parameters")
    errors = theirs["sd"] * np.sqrt(1 / ours["ess"] + 1 / theirs["ess"])
    assert ((ours["mean"] - theirs["mean"]).abs() < 4 * errors).all()
    assert (
        (ours["q05"] - theirs["q05"]).abs() < 4 * 2.1 * errors
    ).all()  # a 5% quantile's error is 2.1 times
    error = np.hypot(metric(updated, "log_evidence_error"), metric(fresh, "log_evidence_error"))
    assert abs(metric(updated, "log_evidence") - metric(fresh, "log_evidence")) < 4 * error
    assert metric(updated, "ess") > 0.7 * metric(fresh, "ess")


@pytest.mark.slow
def test_a_chain_of_updates_stays_exact_and_adapts_only_when_the_weights_run_out():
    y = np.random.default_rng(0).normal(1, 1, 200)
    y[20] = 4.0  # which moves the posterior by over half an sd
    first = run(Mean(), y[:20], "0")
    methods = []
    for number, rows in enumerate([21, 22, 30, 200], 1):
        results = run(Mean(), y[:rows], str(number), start_from=str(number - 1))
        assert_exact(results, y[:rows])
        assert metric(results, "ess") > 0.45 * metric(first, "ess")
        methods.append(notes(results))
    assert "reweighted" in methods[0] and "of 2 further row(s)" in methods[1]
    assert "weights ran out" in methods[-1]
    assert metric(results, "likelihood_calls") > 10 * metric(pis.load("1"), "likelihood_calls")


@pytest.mark.parametrize(
    ("model", "transform"),
    [
        ("structural", ["demean"]),
        pytest.param({"name": "structural", "slope": True, "seasons": 12}, [], marks=pytest.mark.slow),
        pytest.param(ROOT / "experiments/own_model/population.yaml", [], marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_one_row_gives_a_fresh_runs_posterior_in_a_fifth_of_all_the_filter_steps(
    monkeypatch, model, transform
):
    y = nile() if model == "structural" else make_job(model).dataset(0).values
    run(model, y[:-1], "before", transform=transform)
    before = contents("before")
    steps = counted_steps(monkeypatch)
    updated = run(model, y, "updated", transform=transform, start_from="before")
    of_the_update = steps.total()
    fresh = run(model, y, "fresh", transform=transform, seed=1)
    assert_alike(updated, fresh)
    assert 0 < of_the_update < (steps.total() - of_the_update) / 5
    assert contents("before") == before


@pytest.mark.slow
def test_the_twisted_filter_follows_a_mean_that_the_new_rows_have_moved():
    y = make_job({"name": "volatility_persistent", "steps": 300}).dataset(0).values
    keys = {"model": "stochastic_volatility", "transform": ["demean"]}
    run(y=y[:-3], out="before", **keys)
    updated = run(y=y, out="updated", start_from="before", **keys)
    fresh = run(y=y, out="fresh", seed=1, **keys)
    assert "twisted" in notes(updated) and "reweighted" in notes(updated)
    assert_alike(updated, fresh)
    assert metric(updated, "likelihood_calls") < metric(fresh, "likelihood_calls") / 5


@dataclass
class Ceiling:
    top: float = 2.0

    priors = {"top": ["uniform", 0, 5]}

    def log_likelihood(self, y):
        return -len(y) * np.log(self.top) if y.max() < self.top else -np.inf


def test_a_density_that_jumps_is_computed_at_every_draw():
    y = np.array([0.3, 1.0, 0.6, 0.8, 1.03])
    run(Ceiling(), y[:4], "before")
    updated = run(Ceiling(), y, "updated", start_from="before")
    assert "computed at each" in notes(updated)
    assert updated.table("draws")["top"].min() > 1.03
    evidence = np.log((1.03**-4 - 5.0**-4) / 4 / 5)
    assert abs(metric(updated, "log_evidence") - evidence) < 4 * metric(updated, "log_evidence_error")


def test_the_interpolation_knows_its_own_error():
    points = np.random.default_rng(0).standard_normal((2, 3000))
    for values in (0.3 * np.sin(points[0]) * points[1], 0.3 * np.sign(np.sin(9 * points[0]))):
        fit = interpolated([points], np.ones(3000), Known(np.arange(400), values[:400], np.zeros(400)))
        assert 1 / 3 < fit.misfit / np.std(fit.values - values) < 3


@pytest.mark.slow
def test_what_differs_is_named_and_the_earlier_run_is_left_alone(cli):
    shutil.copy(STORED / "level.csv", ".")
    lines = Path("level.csv").read_text().splitlines(True)
    command = "model=structural data.path=level.csv sampler=learn sampler.draws=300 plots=false workers=1"
    assert cli(command, "out=first")[0] == 0
    before = contents("first")

    def error(rows, *words):
        Path("level.csv").write_text("".join(rows))
        status, _, message = cli(command, "start_from=first", *words)
        assert status == 1 and "Traceback" not in message
        return message

    grown = [*lines, "2015,47.5\n"]
    assert "in row 3 (1992), level was" in error([*lines[:3], "1992,1.5\n", *grown[4:]])
    assert "row 1 was 1990 and is now 1991" in error([lines[0], *grown[2:]])
    assert "it had 25 rows" in error(lines[:-1])
    assert "model.slope=False, not True" in error(grown, "model.slope=true")
    assert "model.priors.noise_var=" in error(grown, "model.priors.noise_var=[half_normal,1]")
    assert "model.name=structural" in error(grown, "model=linear_gaussian")
    assert "data.transform" in error(grown, "data.transform=[log]")
    assert "never changed" in error(grown, "out=first", "resume=true")
    assert "never changed" in error(grown, "out=first/inside")
    assert "never changed" in error(grown, "-m", "seed=1,2", "out=first/inside")
    assert "holds no run" in error(grown, "start_from=nowhere")
    assert cli(command, "start_from=first", "out=second")[0] == 0
    assert "reweighted" in notes(pis.load("second"))
    assert cli(command, "start_from=first", "out=second", "resume=true")[0] == 0
    assert contents("first") == before

    Path("first/posterior.npz").write_bytes(b"PK")
    assert "posterior.npz is damaged" in error(grown)
    np.savez("first/posterior.npz", points=np.array([{}]))  # a pickle
    assert "posterior.npz is damaged" in error(grown)


def test_a_changed_constant_of_an_own_model_is_noticed(monkeypatch):
    run(Mean(), [1.0, 2.0], "before")
    monkeypatch.setitem(CONSTANTS, "sd", 1.1)
    with pytest.raises(pis.PisError, match="code or constants have changed"):
        run(Mean(), [1.0, 2.0, 3.0], "after", start_from="before")


def test_other_samplers_use_the_parameters_or_start_from_them():
    y = nile()[:40]
    model = {"name": "linear_gaussian", "A": 1, "C": 1, "Q": [2.0], "priors": {"A": None}}
    fitted = run(model, y[:30], "fitted", "mle")
    means = fitted.table("parameters").set_index("parameter")["mean"]
    untold = {key: model[key] for key in model if key != "priors"}
    used = run(untold, y, "used", "kalman", start_from="fitted")
    typed = run(untold | {"Q": 2 * means["Q_scale"], "R": means["R"], "P0": 1e8}, y, "typed", "kalman")
    pd.testing.assert_frame_equal(used.table("estimates"), typed.table("estimates"))
    assert "other rows" in str(run(untold, y[5:], "others", "kalman", start_from="fitted").warnings)
    with pytest.raises(pis.PisError, match="learnt no parameters"):
        run(untold, y, "again", "kalman", start_from="used")

    tested = make_job(untold, "kalman", data={"table": y}, start_from="fitted", backtest=10)
    assert means["R"] == tested.untaught.model.R
    with pytest.raises(pis.PisError, match="may have learnt from the rows"):
        make_job(untold, "kalman", data={"table": y}, start_from="fitted", backtest=11)
    assert (
        make_job(model, "mle", data={"table": y}, start_from="fitted", backtest=20).untaught.sampler.start
        is None
    )

    job = make_job(model, "mle", data={"table": y}, start_from="fitted")
    family = job.sampler.family(job.model)
    assert np.allclose(family.values(family.start), means[family.names])
    assert "afresh" in " ".join(make_job(model, "learn", data={"table": y}, start_from="fitted").notes)


@pytest.mark.slow
def test_rows_that_held_a_forecasts_inputs_may_be_filled_in():
    table = pd.read_csv(STORED / "level.csv").assign(u=np.sin(np.arange(25)))
    waiting = table.assign(level=table["level"].where(table.index < 24))
    keys = {"model": "structural", "sampler": {"name": "learn", "draws": 300}, "plots": False, "workers": 1}
    pis.run(data={"table": waiting, "inputs": ["u"]}, out="before", **keys)
    assert "reweighted" in notes(pis.run(data={"table": table, "inputs": ["u"]}, start_from="before", **keys))


def test_a_run_of_the_last_release_serves():
    table = pd.read_csv(STORED / "level.csv")
    grown = pd.concat([table, pd.DataFrame({"year": [2015], "level": [47.5]})], ignore_index=True)
    keys = {"start_from": STORED / "learn"}
    assert "learns afresh" in notes(
        run("structural", grown, "after", {"name": "learn", "draws": 300}, **keys)
    )
    job = make_job("structural", "kalman", data={"table": grown}, **keys)
    assert job.model.level_var == pis.load(STORED / "learn").table("parameters")["mean"][0]
    grown.loc[4, "level"] += 1
    with pytest.raises(pis.PisError, match="at step 5, level has changed"):
        run("structural", grown, "changed", **keys)


@pytest.mark.slow
def test_an_update_of_dated_returns_is_the_same_on_workers_and_later_replications_adapt():
    days = pd.date_range("2024-01-01", periods=62).delete([10, 60])
    prices = pd.Series(100 * np.exp(np.random.default_rng(0).normal(0, 0.01, 60).cumsum()), days)
    model = {"name": "linear_gaussian", "A": 0.5, "priors": {"A": None, "Q": ["half_normal", 1]}}
    keys = {"model": model, "sampler": {"name": "learn", "likelihood": "kalman"}, "plots": False}
    data = {"transform": ["log_returns_percent", "demean"], "absent": "missing"}
    pis.run(data={"table": prices[:-1], **data}, out="before", workers=1, **keys)
    keys |= {"data": {"table": prices, **data}, "start_from": "before", "replications": 2}
    here, there = (pis.run(workers=workers, **keys) for workers in (1, 2))
    assert "of 2 further row(s)" in notes(here)
    rows = here.table("replications").drop(columns="seconds")
    assert rows.equals(there.table("replications").drop(columns="seconds"))
    assert rows["stages"][0] == 0 < rows["stages"][1]
    assert abs(rows["log_evidence"].diff()[1]) < 4 * np.hypot(*rows["log_evidence_error"])
    prices.iloc[0] += 1
    with pytest.raises(pis.PisError, match="in row 1, "):
        pis.run(**keys)


@pytest.mark.slow
def test_tempered_draws_are_reweighted_too(monkeypatch):
    monkeypatch.setattr(Learn, "_by_mixture", lambda *_: None)
    y = np.append(np.random.default_rng(0).normal(1, 1, 20), 3.0)
    run(Mean(), y[:-1], "before")
    updated = run(Mean(), y, "updated", start_from="before")
    assert "reweighted" in notes(updated)
    row = updated.table("parameters").iloc[0]
    assert abs(row["mean"] - y.sum() / (21 + 1 / 9)) < 4 * row["sd"] / np.sqrt(row["ess"])


@pytest.mark.parametrize("rows", [55, pytest.param(50, marks=pytest.mark.slow)])
def test_far_draws_get_their_true_weights(rows):
    """On this series the polynomial was 6 nats too high where the noise vanishes, which doubled an sd."""
    rng = np.random.default_rng(5)
    y = (np.cumsum(rng.normal(0, 0.5, 70)) + rng.normal(0, 1, 70) + 50)[:rows]
    run("structural", y[:40], "before")
    draws = run("structural", y, "updated", start_from="before").table("draws")
    level_var, noise_var = draws[["level_var", "noise_var"]].to_numpy().T
    mean, variance, exact = y[0], 1e6 * y.var(), 0.0
    for value in y:
        spread = variance + level_var + noise_var
        exact += stats.norm.logpdf(value, mean, np.sqrt(spread))
        mean = mean + (variance + level_var) / spread * (value - mean)
        variance = (variance + level_var) * noise_var / spread
    true_weights = draws["weight"] * np.exp(exact - draws["log_likelihood"])
    ours, true = (np.cov(level_var, aweights=weights) for weights in (draws["weight"], true_weights))
    assert ours == pytest.approx(true, rel=0.03)
