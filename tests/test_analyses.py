"""The README's and the worked analyses' commands, and the values that stand beside their results."""

import re
import runpy
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pis
from pis.cli.run import main
from tests.helpers import ROOT


def _follow(page, blocks=None):
    for block in re.findall(r"```sh\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[:blocks]:
        for program, *words in map(shlex.split, block.splitlines()):
            if program == "python" and words[0] == "-c":
                exec(words[1])
            elif program == "python":
                runpy.run_path(str((ROOT / page).parent / words[0]))
            else:
                assert main([*words, "plots=false", "workers=1"]) == 0


def _assert_learnt(name, **true):
    results = pis.load(name)
    table = results.table("parameters").set_index("parameter").loc[list(true)]
    assert results.warnings == []
    assert (np.abs(table["mean"] - list(true.values())) < 3 * table["sd"]).all()
    return results


def test_the_readmes_first_screen(capsys):
    _follow("README.md", 1)
    out = capsys.readouterr().out
    assert "Sampling: accurate" in out and "Model: fits" in out


@pytest.mark.slow
def test_volatility():
    _follow("experiments/analyses/volatility.md")
    results, plain = pis.load("volatility"), pis.load("plain")
    assert results.warnings == plain.warnings == []
    learnt = results.table("parameters").set_index("parameter").loc[["phi", "sigma", "beta", "leverage"]]
    assert (np.abs(learnt["mean"] - [0.92, 0.35, 2.0, -0.18]) < 0.3 * learnt["sd"]).all()
    assert results.table("forecast").query("step == 1047")["q01"].min() == pytest.approx(-13, abs=1)
    assert plain.summary.loc["log_evidence", "value"] == pytest.approx(-2251.2, abs=0.15)
    # Savage and Dickey: the Bayes factor is the prior's density at no leverage over the posterior's.
    at_zero = stats.norm.pdf(0, *learnt.loc["leverage", ["mean", "sd"]])
    gain = (results.summary - plain.summary).loc["log_evidence", "value"]
    assert gain == pytest.approx(np.log(0.5 / at_zero), abs=0.3)


@pytest.mark.slow
def test_epidemic():
    shutil.copytree(ROOT / "experiments/own_model", ".", dirs_exist_ok=True)
    _follow("experiments/analyses/epidemic.md")
    ahead = (
        _assert_learnt("epidemic", contact=6, reported=0.058).table("forecast").query("variable == 'cases'")
    )
    assert (
        np.abs(ahead["mean"].to_numpy() - pd.read_csv("town/observations.csv")["cases"][7:])
        < 3 * ahead["sd"].to_numpy()
    ).all()


@pytest.mark.slow
def test_track():
    _follow("experiments/analyses/track.md")
    _assert_learnt("track", R=9, diffusion_1_1=0.04)


@pytest.mark.slow
def test_bakery():
    _follow("experiments/analyses/bakery.md")
    results = _assert_learnt("orders", dispersion=0.1, level_var=0.0009)
    offer = results.table("estimates").query("variable == 'offer'").iloc[-1]
    assert abs(offer["mean"] - 0.5) < 3 * offer["sd"] < 0.5
    outlook = results.table("outlook")
    followed = pd.read_csv("followed.csv")
    assert list(outlook["label"]) == list(followed["date"])
    assert followed["orders"].between(outlook["q05"], outlook["q95"]).mean() > 0.7


@pytest.mark.slow
def test_equipment():
    _follow("experiments/analyses/equipment.md")
    ranking = pd.read_csv("models/ranking.csv", dtype={"model.seasons": str}, keep_default_na=False)
    assert ranking["model.seasons"].tolist() == ["12", "3", "null"]
    np.testing.assert_allclose(ranking["score"], [-107.2, -158.6, -173.9], atol=0.3)
    updated = pis.load("updated")
    assert updated.warnings == [] and updated.summary.loc["likelihood_calls", "value"] < 500
    assert updated.table("outlook")["median"][0] == pytest.approx(110.5, abs=0.3)


@pytest.mark.slow
def test_tones():
    _follow("experiments/analyses/tones.md")
    assert "not white" in str(pis.load("white").warnings)
    np.testing.assert_allclose(pis.load("tones").table("tones")["period"], [12, 6, 4], atol=0.01)
