"""Progress in a log and on a terminal, by a clock that the tests move."""

import pickle
import sys
from itertools import count

import pytest

import pis
from pis.samplers import progress
from pis.samplers.progress import Progress
from pis.samplers.scheduler import Scheduler
from tests.helpers import named


@pytest.fixture
def work(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: now[0])

    def passes(scheduler, total, seconds_each):
        with scheduler.bar(total, "pass", "Searching") as bar:
            for _ in range(total):
                now[0] += seconds_each
                bar.update()

    return passes


def test_a_log_gets_no_line_from_a_short_run_and_few_from_a_long_one(work, capsys):
    work(Scheduler(Progress(is_shown=True)), 10, 1)
    work(Scheduler(), 3600, 1)
    assert not capsys.readouterr().err
    work(Scheduler(Progress(is_shown=True)), 3600, 1)
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "After 15 s. Searching: pass 16 of 3600, about 60 min left."
    assert 10 < len(lines) < 40


def test_many_brief_stages_add_up_to_a_long_run(work, capsys):
    scheduler = Scheduler(Progress(is_shown=True))
    for _ in range(100):
        work(scheduler, 2, 0.1)
    assert capsys.readouterr().err.count("Searching: pass") == 1


def test_a_long_task_reports_here_and_on_a_worker(work, capsys):
    scheduler = Scheduler(Progress(is_shown=True))
    with scheduler.bar(4, "start", "Climbing"):
        work(scheduler.for_a_task(), 20, 1)
        work(pickle.loads(pickle.dumps(scheduler.for_a_task())), 20, 1)
    assert capsys.readouterr().err.splitlines() == [
        "After 15 s. Climbing: start 1 of 4. Searching: pass 16 of 20, about 5 s left.",
        "Climbing, after 15 s on a worker. Searching: pass 16 of 20, about 5 s left.",
    ]


def test_a_terminal_gets_a_bar_and_no_lines(work, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    work(Scheduler(Progress(is_shown=True)), 100, 1)
    shown = capsys.readouterr().err
    assert "Searching:" in shown and "/100" in shown and "After" not in shown


@pytest.mark.parametrize(
    ("sampler", "words"),
    [
        ("learn", "Last round: draw"),
        ("liu_west", "Filtering: row"),
        ("mle", "Climbing: start"),
        (named("pmmh", likelihood="kalman", iterations=40), "Running the chains: iteration"),
    ],
)
@pytest.mark.slow
def test_learners_report_their_stages(sampler, words, capsys, monkeypatch, tmp_path):
    ticks = count(step=300)
    monkeypatch.setattr(progress, "monotonic", lambda: next(ticks))
    model = named("linear_gaussian", steps=10, priors={"Q": None, "R": None})
    pis.run(model, sampler, progress=True, replications=1, workers=1, plots=False, out=str(tmp_path / "run"))
    assert words in capsys.readouterr().err
