"""pis leaves a process as it found it, from any number of threads, and leaves no process behind."""

import json
import os
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from threading import Event

import matplotlib
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pis
from pis.report.canvas import style
from pis.runner import pools
from pis.runner.process_state import one_blas_thread, warning_filters_kept, without_printing
from tests.helpers import ROOT

PATIENCE = 120  # seconds; reached only by a failure


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_the_last_to_leave_puts_the_blas_threads_back():
    with threadpool_limits(2):
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == {2}


def test_filters_and_output_survive_uses_that_cross():
    before = list(warnings.filters), sys.stdout
    uses = [warning_filters_kept(), without_printing(), warning_filters_kept(), without_printing()]
    for use in uses:
        use.__enter__()
        warnings.filterwarnings("ignore", "a remark")
    for use in uses:
        use.__exit__(None, None, None)
    assert (warnings.filters, sys.stdout) == before


def test_two_threads_leave_matplotlibs_settings():
    size = matplotlib.rcParams["font.size"]
    has_entered, first_has_left = Event(), Event()

    def second():
        with style():
            has_entered.set()
            first_has_left.wait(PATIENCE)
            return matplotlib.rcParams["font.size"]

    with ThreadPoolExecutor(1) as thread:
        with style():
            drawn = thread.submit(second)
            has_entered.wait(0.1)
        first_has_left.set()
    assert drawn.result() == 9 != size == matplotlib.rcParams["font.size"]


def test_a_run_works_here_while_another_has_the_workers(monkeypatch):
    monkeypatch.setattr(pools, "on_this_machine", lambda *_: pytest.fail("the workers are taken"))
    with pools.taken:
        results = pis.run("linear_gaussian", "kalman", replications=5, workers=2, out=False)
    assert len(results.table("replications")) == 5


@pytest.mark.slow
def test_four_threads_change_nothing_and_get_what_they_get_alone():
    done = subprocess.run(
        [sys.executable, ROOT / "tests/runner/threaded.py"], capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == []


def members_of(session):
    """Each living process's command."""
    commands = {}
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            state, _, _, its_session = (folder / "stat").read_text().rpartition(")")[2].split()[:4]
            if int(its_session) == session and state != "Z":
                commands[int(folder.name)] = (folder / "cmdline").read_text()
    return commands


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.1)
    return condition()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("moment", ["starting", "working"])
def test_every_child_ends_when_the_parent_is_killed(moment):
    keys = "model=linear_gaussian sampler=bootstrap particles=1000 replications=100000 workers=2 out=run"
    command = [sys.executable, "-c", "from pis.cli.run import main; main()", *keys.split()]
    parent = subprocess.Popen(command, start_new_session=True, stderr=subprocess.DEVNULL)
    try:
        assert wait_until(lambda: sum("LokyProcess" in text for text in members_of(parent.pid).values()) == 2)
        if moment == "working":
            assert wait_until(lambda: Path("run/.journal.jsonl").read_text().count("\n") > 20)
        parent.kill()
        parent.wait()
        assert wait_until(lambda: not members_of(parent.pid)), members_of(parent.pid)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(parent.pid, signal.SIGKILL)
