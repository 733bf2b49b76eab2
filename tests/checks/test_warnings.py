"""Wrong answers must warn, and right ones must not."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

import pis
from experiments.audit import judge
from pis.runner.replication import replicate
from tests.helpers import CASES, make_job, named, nile

_NILE = named("linear_gaussian", A=1, C=1, Q=1469.1, R=15099, P0=9998530.9)


def _run(model, sampler=None, **keys):
    return pis.run(model, sampler, **{"plots": False, "out": False, "workers": 1} | keys)


def _says(results, words):
    return any(re.search(words, line) for line in results.warnings)


def _returns():
    return make_job(named("volatility_persistent", steps=500)).dataset(0).values


@pytest.mark.parametrize("reference", [True, False])
@pytest.mark.slow
def test_returns_in_the_wrong_units(reference):
    results = _run("volatility_persistent", data=_returns() / 100, reference=reference, replications=4)
    assert _says(results, "does not fit")
    assert _says(results, "replications disagree")
    assert results.info["verdict"][0].startswith("Sampling: not to be trusted")


def test_default_volatility_parameters_do_not_fit_calm_returns():
    assert _says(
        _run("stochastic_volatility", data=_returns(), replications=1), "does not fit.*sampler=learn"
    )
    assert _run("volatility_persistent", data=_returns(), replications=3).warnings == []


@pytest.mark.slow
def test_a_misfit_gives_the_command_that_cures_it(cli):
    pd.DataFrame({"flow": nile()}).to_csv("nile.csv", index=False)
    status, out, err = cli(
        "model=linear_gaussian sampler=kalman data.path=nile.csv strict=true plots=false out=first"
    )
    assert status == 1
    assert "The model does not fit" in out + err
    assert out.index("Model: does not fit") < out.index("At the last row") < out.index("log_evidence")
    command = shlex.split(re.search("pis-run (.*)", out)[1])
    status, out, _ = cli(*command, "strict=true plots=false workers=1")
    assert (status, "Model: fits" in out) == (0, True)


def test_strict_raises_in_python_and_keeps_the_results():
    with pytest.raises(pis.PisError, match="does not fit"):
        _run("linear_gaussian", "kalman", data=nile(), strict=True, out="kept")
    assert pis.load("kept").has("estimates")


@pytest.mark.parametrize("reference", [True, False])
@pytest.mark.slow
def test_kelvin_for_celsius(reference):
    results = _run(
        "temperature", "indicators", data=CASES / "kelvin.csv", replications=2, reference=reference
    )
    assert _says(results, "does not fit")
    assert _says(results, "far from its yardstick") == reference


@pytest.mark.slow
def test_liu_west_warns_when_its_prior_excludes_the_truth_and_its_default_does_not():
    keys = {"replications": 3, "reference": False}
    narrow = named("stochastic_volatility", priors={"sigma": ["uniform", 0.01, 0.1]})
    assert _says(_run(narrow, "liu_west", **keys), "were simulated with")
    results = _run("stochastic_volatility", "liu_west", **keys)
    assert not _says(results, "were simulated with")
    assert results.summary.loc["coverage", "value"] > 0.8


@pytest.mark.slow
def test_every_evidence_that_is_far_too_low_warns():
    job = make_job("nonlinear_growth", "is_gaussian", particles=1000)
    outcomes = [replicate(job, number) for number in range(6)]
    low = [each for each in outcomes if each.metrics["evidence_ratio"] < np.exp(-5)]
    assert low
    assert all("far" in each.warnings for each in low)


@pytest.mark.slow
def test_the_ekf_blames_its_approximation():
    results = _run("nonlinear_growth", "ekf", replications=5)
    assert _says(results, "linear approximation")
    assert not _says(results, "Check that row")


def test_the_log_of_the_mean_evidence_is_not_biased():
    summary = _run(_NILE, data=nile(), particles=200, replications=600, quantiles=[]).summary
    errors = (summary["value"] + 641.5856) / summary["std_error"]
    assert errors["log_evidence"] < -4
    assert abs(errors["log_mean_evidence"]) < 4


def test_automatic_particles_reach_the_tolerance_reproducibly():
    first, again = (
        _run(_NILE, data=nile(), particles="auto", tolerance=0.03, replications=5) for _ in range(2)
    )
    assert first.summary.drop("seconds").equals(again.summary.drop("seconds"))
    assert first.summary.loc["particles", "value"] > 1000
    assert (
        first.summary.loc["distance_to_exact", "value"]
        < 1.2 * 0.03 * first.table("estimates")["exact_sd"].mean()
    )


def test_automatic_particles_stop_at_the_memory_limit(monkeypatch):
    monkeypatch.setenv("PIS_MEMORY_GIB", "0.001")
    results = _run(_NILE, data=nile(), particles="auto", tolerance=1e-4, replications=1)
    assert _says(results, "could not reach.*limit of memory")


@pytest.mark.slow
def test_the_first_command_seldom_warns():
    job = make_job("temperature", "eis_mt")
    assert (
        sum(bool(replicate(job, number).warnings) for number in range(100)) <= 4
    )  # 2% and 1.5 standard errors


def test_the_audit_tells_right_from_wrong():
    exact, poor = judge("linear_gaussian", "wrong units", 1, ["kalman", "bootstrap"])
    assert (exact["accurate"], exact["doubted"], poor["wrong"], poor["doubted"]) == (True, False, True, True)
