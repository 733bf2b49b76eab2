"""The one scheduler of replications and likelihoods, and its memory."""

import pickle
from operator import mul

import numpy as np
import pytest

from pis.runner import pools
from pis.runner.memory import Memory
from pis.runner.workers import Workers
from pis.samplers.scheduler import Scheduler


@pytest.fixture
def sent(monkeypatch):
    """The batches that would have gone to worker processes."""
    batches = []

    def here(function, calls, workers):
        for work, batch in calls:
            batches.append(pickle.loads(batch))
            yield function(work, batch)

    monkeypatch.setattr(pools, "on_this_machine", here)
    monkeypatch.setattr(pools, "cores", lambda: 2)
    monkeypatch.setattr(pools, "started", False)
    return batches


def workers_in(folder, count=1, replication=0):
    return Workers(count, None, Memory(folder, replication), progress=False)


def timed(workers, function, seconds):
    workers.seconds_a_task[function] = seconds
    workers.tasks_timed[function] = 2
    return workers


@pytest.mark.parametrize(("seconds", "batches"), [(1e-4, 2), (0.02, 10), (1.0, 100)])
def test_quick_tasks_travel_in_batches_and_keep_their_order(seconds, batches, sent, tmp_path):
    workers = timed(workers_in(tmp_path, 2), mul, seconds)
    assert list(workers.map(mul, 3, range(100))) == list(range(0, 300, 3))
    assert len(sent) == batches


@pytest.mark.parametrize(("seconds", "spent", "pays"), [(0.01, 0, False), (0.1, 0, True), (0.01, 10, True)])
def test_workers_start_unasked_only_where_that_pays(seconds, spent, pays, sent, tmp_path):
    workers = timed(workers_in(tmp_path, None), mul, seconds)
    workers.seconds_spent = spent
    list(workers.map(mul, 3, range(100)))
    assert bool(sent) == pays


def test_the_first_tasks_run_here_but_a_few_later_ones_all_go_to_workers(sent, tmp_path):
    workers = workers_in(tmp_path, 2)
    list(workers.map(mul, 3, range(20)))
    assert [task for batch in sent for task in batch] == list(range(2, 20))
    sent.clear()
    assert list(workers.map(pow, 2, [0, 1, 2, 3])) == [1, 2, 4, 8]
    assert sent == [[0], [1], [2], [3]]


def test_a_copy_on_a_worker_has_no_workers_of_its_own(tmp_path):
    assert type(pickle.loads(pickle.dumps(workers_in(tmp_path, 2)))) is Scheduler


def noted(done, task):
    done.append(task[0])
    return np.array([task[0] / 3, -np.inf])


def test_finished_tasks_are_recalled_exactly_even_after_a_line_was_cut_short(tmp_path):
    tasks = [(k,) for k in range(5)]
    done = []
    for stop in (2, 4, 5):
        results = workers_in(tmp_path).remembered(noted, done, tasks)
        assert [next(results).tolist() for _ in range(stop)] == [[k / 3, -np.inf] for k in range(stop)]
        with (tmp_path / ".likelihoods.jsonl").open("a") as file:
            file.write('{"0 1 no')
    assert done == [0, 1, 2, 3, 4]


def test_a_like_task_of_another_request_or_replication_is_not_taken_for_a_finished_one(tmp_path):
    done = []
    list(workers_in(tmp_path).remembered(noted, done, [(7,)]))
    resumed = workers_in(tmp_path)
    list(resumed.remembered(noted, done, [(7,)]))
    assert done == [7]
    list(resumed.remembered(noted, done, [(7,)]))
    list(workers_in(tmp_path, replication=1).remembered(noted, done, [(7,)]))
    assert done == [7, 7, 7]
