import errno
import json
import os
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

import pis
from pis.runner import journal
from pis.runner.replication import Outcome
from tests.helpers import named

# Each replication sleeps, so that a run lasts long enough to interrupt; the marker file kills one worker once.
MODEL = """
import os, time
import numpy as np

class Slow:
    def __init__(self, marker, fail=0.0):
        self.marker, self.fail = marker, fail

    def sample_prior(self, n, rng):
        return rng.standard_normal((n, 1))

    def sample_data(self, x, rng):
        time.sleep(0.02)
        if os.path.exists(self.marker) and open(self.marker).read() != str(os.getpid()) and rng.spawn(1)[0].random() < 0.2:
            try:
                os.remove(self.marker)
                os.kill(os.getpid(), 9)
            except FileNotFoundError:
                pass
        return x + rng.standard_normal(3)

    def log_likelihood(self, y, x):
        return -0.5 * ((y.T - x) ** 2).sum(axis=1) * (np.nan if abs(y[0, 0]) < self.fail else 1)
"""
KEYS = {"model": "slow", "sampler": "is_prior", "replications": 90, "particles": 50, "plots": False}


@pytest.fixture(autouse=True)
def _slow_model(_in_an_empty_folder):
    Path("slow.py").write_text(MODEL)
    Path("slow.yaml").write_text(f"_target_: slow.Slow\nmarker: {Path('marker').resolve()}\nfail: 0.0\n")


def assert_same_as_uninterrupted(folder, **keys):
    ours, plain = pis.load(folder), pis.run(**KEYS | keys, workers=1)
    for name in ("replications", "estimates"):
        pd.testing.assert_frame_equal(
            *(run.table(name).drop(columns="seconds", errors="ignore") for run in (ours, plain)),
            check_exact=True,
        )
    assert (
        ours.summary.drop("seconds").equals(plain.summary.drop("seconds")) and ours.warnings == plain.warnings
    )
    assert not list(Path(folder).glob(".*"))


@pytest.mark.parametrize(
    "interruption", [pytest.param(signal.SIGINT, marks=pytest.mark.slow), signal.SIGKILL]
)
def test_an_interrupted_run_resumes_to_the_same_results(interruption):
    code = "import signal as s, sys, pis.cli.run as r; s.signal(2, s.default_int_handler); sys.exit(r.main())"
    command = [
        sys.executable,
        "-c",
        code,
        *(f"{key}={value}" for key, value in KEYS.items()),
        "out=run",
        "workers=1",
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not Path("run/progress.json").exists():
            time.sleep(0.01)
        process.send_signal(interruption)
        err = process.stderr.read()
    assert (
        process.returncode != 0
        and "Traceback" not in err
        and (interruption == signal.SIGKILL or "resume=true" in err)
    )
    assert 0 < json.loads(Path("run/progress.json").read_text())["tally"]["done"] < 90
    with pytest.raises(pis.PisError, match="not finished"):
        pis.load("run")
    with open("run/.journal.jsonl", "a") as file:
        file.write('{"replication": 77, "rm')
    assert_same_as_uninterrupted(pis.run(**KEYS, out="run", resume=True, workers=2).folder)


@pytest.mark.slow
def test_a_lost_worker_process_is_reported_and_resumed():
    Path("marker").write_text(str(os.getpid()))
    with pytest.raises(pis.PisError, match=r"worker process was killed.*resume=true"):
        pis.run(**KEYS, out="run", workers=2)
    assert_same_as_uninterrupted(pis.run(**KEYS, out="run", resume=True, workers=2).folder)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
    ) as cluster:
        Path("marker").write_text(str(os.getpid()))
        results = pis.run(**KEYS, scheduler=cluster.scheduler_address)
    assert not Path("marker").exists(), "no worker was killed"
    assert_same_as_uninterrupted(results.folder)


@pytest.mark.slow
def test_learning_on_a_dask_cluster_gives_the_same_draws():
    keys = {"model": named("structural", steps=30), "sampler": named("learn", draws=300), "plots": False}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
    ) as cluster:
        there = pis.run(**keys, scheduler=cluster.scheduler_address, out="there")
        assert cluster.scheduler.n_tasks > 10
    assert there.table("draws").equals(pis.run(**keys, workers=1, out="here").table("draws"))


@pytest.mark.parametrize("failing_call", [2, 4])
def test_a_full_disk(monkeypatch, failing_call):
    calls, write = iter(range(1, 1000)), journal.write_json

    def write_until_full(*arguments):
        if next(calls) >= failing_call:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*arguments)

    with monkeypatch.context() as patch, pytest.raises(pis.PisError, match=r"No space left.*resume=true"):
        patch.setattr(journal, "write_json", write_until_full)
        patch.setattr(journal, "_SAVE_SECONDS", -1 if failing_call == 4 else 1e9)
        pis.run(**KEYS | {"replications": 10}, out="run", workers=1)
    assert_same_as_uninterrupted(
        pis.run(**KEYS | {"replications": 10}, out="run", resume=True).folder, replications=10
    )


def test_extending_a_run_and_refusing_changes():
    short = KEYS | {"replications": 5, "out": "run"}
    pis.run(**short)
    for change, words in [
        ({"particles": 60}, "particles=50, not 60"),
        ({"replications": 3}, "already holds 5"),
        ({"sampler": "is_prior", "seed": 1}, "seed"),
    ]:
        with pytest.raises(pis.PisError, match=words):
            pis.run(**short | change, resume=True)
    assert_same_as_uninterrupted(pis.run(**short | {"replications": 12}, resume=True).folder, replications=12)
    Path("slow.py").write_text(MODEL + "# changed\n")
    with pytest.raises(pis.PisError, match="has changed"):
        pis.run(**short | {"replications": 13}, resume=True)
    assert pis.load("run").info["status"] == "complete"


def test_failed_replications_are_recorded_and_counted(cli):
    status, _, err = cli("model=slow sampler=is_prior model.fail=0.7 replications=20 out=run")
    results = pis.load("run")
    rows = results.table("replications")
    failed = rows["error"].str.contains("log_likelihood returned NaN")
    assert status == 1 and len(rows) == 20 and f"{failed.sum()} of 20 replications failed" in err
    assert results.summary.loc["failed_replications", "value"] == failed.sum() > 0
    assert results.summary.loc["rmse", "value"] == pytest.approx(rows["rmse"][~failed].mean())


@pytest.mark.slow
def test_the_journals_memory_does_not_grow_with_replications(monkeypatch):
    monkeypatch.setattr(journal, "_SAVE_SECONDS", 0.005)
    peaks = []
    for count in (1000, 6000):
        Path(str(count)).mkdir()
        tracemalloc.start()
        record = journal.Journal(Path(str(count)))
        for number in range(count):
            record.add(Outcome(number, {"rmse": number / 7}, {"ess_by_step": (np.arange(3), np.ones(3))}))
        record.finish()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 150_000 and len(pd.read_csv("6000/replications.csv")) == 6000
