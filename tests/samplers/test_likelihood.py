"""The likelihood that all learners share: its kinds, its workers, and resuming."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import pis
from pis.reference.kalman import kalman_log_evidence
from pis.runner import pools
from pis.samplers.learning.maximum import iterated, noisy, optimiser
from pis.samplers.likelihood import base
from tests.helpers import ROOT, assert_mean, make_job, named

MODEL = named("linear_gaussian", steps=8, priors={"Q": None})
LEARNERS = {
    "learn": {"sampler": named("learn", draws=300)},
    "exact mle": {"sampler": named("mle", starts=3, profile=["A"])},
    "twisted mle": {"sampler": named("mle", starts=3, likelihood="twisted"), "particles": 20},
    "noisy mle": {"sampler": named("mle", starts=3, likelihood="bootstrap"), "particles": 30},
}


def run(learner, **keys):
    return pis.run(MODEL, **LEARNERS[learner], plots=False, **keys)


def assert_same(ours, theirs):
    for name in ("parameters", "estimates"):
        assert ours.table(name).equals(theirs.table(name))
    assert ours.summary.drop("seconds").equals(theirs.summary.drop("seconds"))


def likelihood_from(name):
    job = make_job(MODEL, named("learn", likelihood=name), particles=200)
    return job.sampler.starting_likelihood(job.model, job.dataset(0), job.context(0))


@pytest.mark.parametrize("name", ["kalman", "twisted", "bootstrap"])
def test_each_kind_is_unbiased_and_knows_its_noise(name):
    likelihood = likelihood_from(name)
    u = likelihood.family.start + 0.3
    exact = kalman_log_evidence(likelihood.family.at(u), likelihood.data.values)
    scores = likelihood.at(np.repeat(u[:, None], 400, axis=1))
    assert_mean(np.exp(scores - exact), 1, slack=1e-6)
    noise = likelihood.noise(np.repeat(u[:, None], 100, axis=1))
    assert noise == pytest.approx(scores.std(), rel=0.25, abs=1e-6)  # four standard errors
    assert name in likelihood.description.lower() and likelihood.is_noisy == (name != "kalman")


def test_no_learner_looks_at_the_filter():
    """The import contract in pyproject.toml keeps the filters' classes from them."""
    looks = re.compile(
        r"likelihood\.sampler\b(?! ?=)|isinstance\([\w.]*(likelihood|inner)|type\([\w.]*(likelihood|inner)"
    )
    files = list((ROOT / "pis/samplers/learning").rglob("*.py"))
    assert files and not [file.name for file in files if looks.search(file.read_text())]


class Work:
    """Counts the finished evaluations and passes of iterated filtering, and interrupts after a given number."""

    def __init__(self, monkeypatch):
        self.done = 0
        self.limit = None
        self.search_began = None  # the count at the start of the search in hand
        monkeypatch.setattr(base, "log_likelihoods", self._counted(base.log_likelihoods))
        monkeypatch.setattr(iterated, "Loop", self._counted(iterated.Loop))
        monkeypatch.setattr(optimiser, "climb", self._measured(optimiser.climb))
        monkeypatch.setattr(noisy, "passes_of", self._measured(iterated.passes_of))

    def _counted(self, function):
        def counted(*arguments):
            if self.done == self.limit:
                self.limit = None
                raise KeyboardInterrupt
            self.done += 1
            return function(*arguments)

        return counted

    def _measured(self, search):
        def measured(*arguments):
            self.search_began = self.done
            end = search(*arguments)
            self.search_began = None
            return end

        return measured


@pytest.mark.parametrize("share", [0.4, pytest.param(0.95, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "learner", ["learn", "exact mle", "twisted mle", pytest.param("noisy mle", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_a_resumed_learner_repeats_only_the_search_that_was_cut_short(learner, share, monkeypatch):
    work = Work(monkeypatch)
    whole = run(learner, workers=1)
    total = work.done
    work.done = 0
    work.limit = int(share * total)
    with pytest.raises(KeyboardInterrupt):
        run(learner, workers=1, out="run")
    cut_short = 0 if work.search_began is None else work.done - work.search_began
    assert cut_short < work.done
    assert_same(run(learner, workers=1, out="run", resume=True), whole)
    assert work.done == total + cut_short
    assert not list(Path("run").glob(".*"))


@pytest.mark.parametrize(
    ("learner", "task", "least"),
    [
        ("learn", "_evaluate", 30),
        ("exact mle", "_end_of_climb", 3),
        pytest.param("twisted mle", "_end_of_climb", 3, marks=pytest.mark.slow),
        pytest.param("noisy mle", "passes_of", 3, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_workers_take_the_work_and_give_the_same_answer(learner, task, least, monkeypatch):
    sent = []
    send = pools.on_this_machine

    def watched(function, calls, workers):
        calls = list(calls)
        for work, batch in calls:
            sent.extend(pickle.loads(work)[0].__name__ for _ in pickle.loads(batch))
        return send(function, calls, workers)

    monkeypatch.setattr(pools, "on_this_machine", watched)
    assert_same(run(learner, workers=2), run(learner, workers=1))
    assert sent.count(task) >= least
