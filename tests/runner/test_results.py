import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pis
from pis.runner.atomic import atomic
from pis.runner.store import new_folder
from tests.helpers import ROOT, named

SMALL = {"model": named("linear_gaussian", steps=12), "replications": 6, "plots": False}


def stable(results):
    return results.table("replications").drop(columns="seconds")


def test_the_files_of_a_run():
    results = pis.run(**SMALL | {"plots": True, "out": "run"})
    first_lines = {path.name: path.read_text().splitlines()[0] for path in Path("run").glob("*.csv")}
    assert first_lines["summary.csv"] == "metric,value,std_error"
    assert first_lines["estimates.csv"] == "step,variable,mean,sd,q05,q95,truth,exact_mean,exact_sd"
    assert first_lines["replications.csv"].startswith("replication,rmse,")
    assert {"estimates.png", "ess.png", "weights.png", "report.html"} <= {
        path.name for path in Path("run").iterdir()
    }
    assert not list(Path("run").glob(".*"))
    rows, estimates = pd.read_csv("run/replications.csv", index_col=0), pd.read_csv("run/estimates.csv")
    np.testing.assert_allclose(results.summary["value"], rows.mean())
    np.testing.assert_allclose(results.summary["std_error"], rows.sem())
    assert rows["rmse"].iloc[0] == pytest.approx(
        np.sqrt(np.mean((estimates["mean"] - estimates["truth"]) ** 2))
    )
    info = json.loads(Path("run/run.json").read_text())
    assert (info["format_version"], info["status"], info["config"]["model"]["steps"]) == (1, "complete", 12)


@pytest.mark.parametrize("model", [SMALL["model"], "temperature"])
def test_simulated_observations_read_back_exactly(model):
    first = pis.run(**SMALL | {"model": model})
    again = pis.run(**SMALL | {"model": model}, data={"path": first.folder / "observations.csv"})
    pd.testing.assert_frame_equal(first.table("estimates").drop(columns="truth"), again.table("estimates"))
    assert stable(again)["exact_log_evidence"].nunique() == 1 < stable(again)["distance_to_exact"].nunique()


def test_data_depend_on_the_seed_and_not_on_the_sampler_settings():
    few, many, other = (
        pis.run(**SMALL, seed=seed, particles=n) for seed, n in [(0, 100), (0, 1000), (1, 100)]
    )
    assert stable(few)["exact_rmse"].equals(stable(many)["exact_rmse"])
    assert not stable(few)["exact_rmse"].equals(stable(other)["exact_rmse"])


def test_quantiles_and_reference_change_no_estimate():
    full, bare = pis.run(**SMALL, quantiles=[0.5, 0.025]), pis.run(**SMALL, quantiles=[], reference=False)
    assert list(full.table("estimates"))[4:6] == ["q025", "q50"]
    assert list(bare.table("estimates")) == ["step", "variable", "mean", "sd", "truth"]
    assert stable(full)["rmse"].equals(stable(bare)["rmse"])


def test_one_and_two_workers_give_the_same_results():
    one, two = (pis.run(**SMALL, workers=workers) for workers in (1, 2))
    pd.testing.assert_frame_equal(stable(one), stable(two), check_exact=True)
    assert (one.folder / "curves.csv").read_bytes() == (two.folder / "curves.csv").read_bytes()


def test_runs_started_together_get_separate_folders():
    assert len({new_folder(None, "same", False, "run.json")[0] for _ in range(5)}) == 5


def test_earlier_results_and_other_files_are_never_overwritten():
    pis.run(**SMALL, out="run")
    before = {path: path.read_bytes() for path in Path("run").iterdir()}
    with pytest.raises(pis.PisError, match="earlier results"):
        pis.run(**SMALL, out="run", seed=1)
    with pytest.raises(pis.PisError, match="other files"):
        pis.run(**SMALL, out=".")
    assert {path: path.read_bytes() for path in Path("run").iterdir()} == before


def test_a_failed_write_keeps_the_old_file():
    path = Path("a.csv")
    path.write_text("old")
    with pytest.raises(OSError), atomic(path) as partial:
        partial.write_text("half")
        raise OSError
    assert [(entry.name, entry.read_text()) for entry in Path().iterdir()] == [("a.csv", "old")]


def test_the_public_surface():
    assert pis.__all__ == ["Filter", "PisError", "Results", "load", "run", "unimodality"]
    assert isinstance(pis.load(pis.run(**SMALL).folder), pis.Results)


def test_results_of_format_1_open_report_and_extend(cli):
    shutil.copytree(ROOT / "tests/runner/stored/format_1/sweep", "sweep")
    stored = pis.load("sweep/1_sampler=bootstrap")
    assert stored.summary.loc["rmse", "value"] == 0.5267876807076741
    assert len(stored.table("estimates")) == 4
    before = stored.table("replications")
    assert (
        cli(
            "-m model=linear_gaussian model.steps=4 sampler=bootstrap,optimal particles=20 "
            "replications=5 plots=false out=sweep resume=true"
        )[0]
        == 0
    )
    after = pis.load(stored.folder).table("replications")
    assert len(after) == 5
    assert after[before.columns][:3].equals(before)
    assert "optimal" in Path("sweep/report.html").read_text()
