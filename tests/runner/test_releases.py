"""What each release stored and documented keeps working, and results of different code never mix unsaid."""

import json
import shlex
import shutil
import sys
import threading
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from scipy import stats

import pis
from pis.cli.report import main as report
from pis.cli.run import main
from pis.runner import pools
from tests.helpers import ROOT, nile

STORED = ROOT / "tests/runner/stored/format_1"
SECOND = STORED / "release_0.2"  # with the models and plug-ins that it documented, as they were
_SMALL = {"particles": 30, "replications": 1, "reference": "false", "plots": "false", "workers": 1}


@pytest.mark.parametrize(
    ("name", "table"), [("pmmh", "draws"), ("smoother", "smoothed"), ("tempered", "stages")]
)
def test_a_stored_run_opens_reports_and_resumes(cli, name, table):
    shutil.copytree(STORED / name, name)
    before = {key: pis.load(name).table(key) for key in (table, "replications", "estimates")}
    assert report([name]) == 0
    assert Path(name, "estimates.png").exists()
    command = (STORED / f"{name}.txt").read_text()
    assert "was run without tolerance=0.1" in cli(command, "resume=true", "tolerance=0.1")[2]
    assert cli(command, "resume=true")[0] == 0
    assert "mix their results" not in str(pis.load(name).warnings)

    assert cli(command.replace("replications=2", "replications=3"), "resume=true")[0] == 0
    after = pis.load(name)
    assert after.table(table).equals(before[table])
    assert after.table("replications")[before["replications"].columns][:2].equals(before["replications"])
    assert len(after.table("replications")) == 3
    assert "begun with pis 0.1.0 and resumed with" in str(after.warnings)
    assert [each["pis"] for each in (*after.info["earlier_versions"], after.info["versions"])] == [
        "0.1.0",
        metadata.version("pis"),
    ]


@pytest.mark.parametrize(
    "name",
    [
        "mle",
        "race",
        pytest.param("tones", marks=pytest.mark.slow),
        pytest.param("epidemic", marks=pytest.mark.slow),
    ],
)
def test_the_second_releases_results_open_whole_and_resume(cli, name):
    shutil.copytree(SECOND, ".", dirs_exist_ok=True)
    folder = min(path.parent for path in Path(name).rglob("run.json"))
    stored = {path.stem: pd.read_csv(path) for path in folder.glob("*.csv")}
    results = pis.load(folder)
    for key, table in stored.items():
        numbers = table.select_dtypes("number").columns.drop("label", errors="ignore")
        pd.testing.assert_frame_equal(results.table(key)[numbers], table[numbers])
    assert "estimates" in results.plots()
    assert results.info["versions"]["pis"] == "0.2.0"

    command = next(line for line in Path("runs.txt").read_text().splitlines() if line.endswith(f"out={name}"))
    status, _, error = cli(command.replace("replications=2", "replications=3"), "resume=true workers=1")
    assert status == 0, error
    after = pis.load(folder)
    pd.testing.assert_frame_equal(after.table("estimates"), results.table("estimates"))
    assert len(after.table("replications")) == 3
    assert "begun with pis 0.2.0 and resumed with" in str(after.warnings)
    assert Path(name, "report.html").exists()


def test_the_second_releases_python_calls_still_work():
    prices = pd.Series(100 + np.sin(np.arange(60)), pd.bdate_range("2024-01-01", periods=60))
    results = pis.run(
        "volatility_persistent", data={"table": prices, "transform": ["log_returns_percent"]}, replications=1
    )
    assert len(results.table("estimates")) == 59
    assert pis.load(STORED / "learn").table("draws")["weight"].sum() == pytest.approx(1)
    assert pis.densities.poisson(3, 2.0) == pytest.approx(stats.poisson.logpmf(3, 2.0))


@pytest.mark.slow
@pytest.mark.parametrize("release", [STORED, SECOND], ids=["0.1", "0.2"])
def test_a_releases_commands_still_run(capsys, release):
    """At small sizes. Those that read other people's files are tested where those files are."""
    pd.DataFrame({"volume": nile()}).to_csv("nile.csv", index=False)
    shutil.copytree(STORED / "own_model", ".", dirs_exist_ok=True)
    for path in (*release.glob("*.py"), *release.glob("*.yaml")):
        shutil.copy(path, ".")
    for line in (release / "commands.txt").read_text().splitlines():
        program, *words = shlex.split(line)
        typed = {word.partition("=")[0]: word for word in words}
        small = {key: f"{key}={value}" for key, value in _SMALL.items() if "," not in typed.get(key, "")}
        if "sampler=pmmh" in words:
            small["sampler.iterations"] = "sampler.iterations=20"
        status = report(words) if program == "pis-report" else main(list((typed | small).values()))
        assert status == 0, (line, capsys.readouterr().err)


def test_the_first_releases_python_calls_still_work():
    results = pis.run(
        {"name": "linear_gaussian", "A": 0.9},
        "optimal",
        particles=500,
        replications=20,
        plots=False,
        progress=False,
    )
    assert results.summary.loc["distance_to_exact", "value"] < 0.1
    assert (
        pis.load(results.folder).has("estimates")
        and results.info["format_version"] == 1
        and results.warnings == []
    )
    assert pis.unimodality({"name": "temperature", "sensors": 3}, [22.0, 23, 22], x_s=[0.0]).delta_star >= 0


def _model_with_a_sibling(sd=1):
    Path("walk_noise.py").write_text(
        f"def drawn(rng, shape):\n    return {sd} * rng.standard_normal(shape)\n"
    )
    Path("walk.yaml").write_text("_target_: walk.Walk")
    Path("walk.py").write_text(
        "from walk_noise import drawn\n"
        "class Walk:\n"
        "    def sample_initial(self, n, rng): return drawn(rng, (n, 1))\n"
        "    def sample_transition(self, x, t, rng): return x\n"
        "    def log_likelihood(self, y, x, t): return 0 * x[:, 0]\n"
    )
    return {
        "model": "walk.yaml",
        "data": {"table": [0.0, 1.0]},
        "plots": False,
        "replications": 2,
        "particles": 100,
    }


@pytest.fixture(autouse=True)
def _own_path(monkeypatch):
    monkeypatch.setattr("sys.path", [*sys.path])


def test_an_edited_import_forbids_resuming_and_is_loaded_anew():
    pis.run(**_model_with_a_sibling(), out="run")
    with pytest.raises(pis.PisError, match=r"walk_noise\.py has changed"):
        pis.run(**_model_with_a_sibling(9) | {"replications": 4}, out="run", resume=True)
    assert pis.run(**_model_with_a_sibling(9)).table("estimates")["sd"][0] > 6


def _cluster(workers, processes):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=processes,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        silence_logs=50,
    )


@pytest.mark.slow
def test_dask_workers_are_awaited_sent_the_imports_and_checked(capsys):
    with _cluster(1, True) as cluster:  # started before the model's folder is on the path
        keys = _model_with_a_sibling() | {"scheduler": cluster.scheduler_address}
        assert len(pis.run(**keys).table("replications")) == 2
        with cluster.get_client() as client:
            client.run(
                lambda: setattr(__import__("importlib.metadata").metadata, "version", lambda _: "0.1.0")
            )
        with pytest.raises(pis.PisError, match=r"it has pis 0\.1\.0"):
            pis.run(**keys)
    with _cluster(0, False) as cluster:
        threading.Timer(1.0, cluster.scale, [1]).start()
        pis.run(**keys | {"scheduler": cluster.scheduler_address})
    assert "Waiting for a worker" in capsys.readouterr().err


def test_a_lost_scheduler_gives_the_resume_command(monkeypatch):
    monkeypatch.setattr(pools, "_PATIENCE_SECONDS", 1)
    keys = _model_with_a_sibling() | {"out": "run"}
    with _cluster(1, False) as cluster:
        send = pools.Cluster.map
        monkeypatch.setattr(pools.Cluster, "map", lambda *arguments: (cluster.close(), send(*arguments))[1])
        with pytest.raises(pis.PisError, match=r"was lost.*out=run resume=true"):
            pis.run(**keys, scheduler=cluster.scheduler_address)
    pis.run(**keys, resume=True)
    assert json.loads(Path("run/run.json").read_text())["status"] == "complete"
