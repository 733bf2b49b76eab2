"""What one replication gathers from its sampler, yardstick and checks, on stand-ins for each."""

from dataclasses import replace
from types import SimpleNamespace as Stub

import numpy as np
import pytest

from pis.core.errors import NumericalError, PisError
from pis.core.findings import About, Finding, Findings, Gravity
from pis.core.types import Yardstick
from pis.runner import replication, stored_rows
from pis.samplers.learning.learner import Learner
from tests.stand_ins import Keys, context_of, dataset, estimate_of


def finding(kind):
    return Finding(kind, About.SAMPLING, Gravity.CAUTION, "")


def failing(error):
    def fail(*_):
        raise error

    return fail


def sampler_of(**members):
    usual = {
        "uses_reference": True,
        "uses_particles": True,
        "chooses_particles": False,
        "late_imports": tuple,
    }
    usual |= {
        "run": lambda *_: estimate_of([[1], [1]], notes=["sampler"]),
        "diagnose": lambda *_: {"probe": 1},
    }
    return Stub(**usual | members)


def job_of(is_real=True, reference=True, forecast=0, **members):
    data = dataset([0.5, 0.5], truth=np.zeros((2, 1)))
    job = Stub(settings=Stub(reference=reference, forecast=forecast, seed=0), sampler=sampler_of())
    vars(job).update(data=data if is_real else None, has_real_data=is_real, same_data_each_time=is_real)
    vars(job).update(dict.fromkeys(["untaught", "metric", "smoother", "read", "automatic", "is_ranked"]))
    vars(job).update(model=Keys(variables=["x"]), yardstick=Yardstick(), bounds=Yardstick())
    vars(job).update(notes=["job"], warnings=[], dataset=lambda _: data)
    job.context = lambda number: context_of(detailed=number == 0)
    vars(job).update(members)
    return job


@pytest.fixture(autouse=True)
def _checks_that_only_answer(monkeypatch):
    monkeypatch.setattr(replication, "check", lambda *arguments: {"has_exact": arguments[-1]})
    monkeypatch.setattr(replication, "add_backtest", lambda *_: {"log_score": -1})


@pytest.mark.parametrize(
    ("keys", "yardstick", "bounds"),
    [
        ({}, "found", ""),
        ({"reference": False}, "", ""),
        ({"sampler": sampler_of(uses_reference=False)}, "", ""),
        ({"is_real": False}, "", "found"),
        ({"is_real": False, "reference": False}, "", ""),
        ({"is_real": False, "sampler": sampler_of(uses_reference=False)}, "", ""),
        ({"same_data_each_time": False}, "", ""),
    ],
)
def test_a_file_has_one_yardstick_and_simulations_share_their_bounds(keys, yardstick, bounds, monkeypatch):
    monkeypatch.setattr(replication, "yardstick", lambda *_: Yardstick("found"))
    monkeypatch.setattr(replication, "bounds", lambda *_: Yardstick("found"))
    job = job_of(**keys)
    replication.prepare(job)
    assert (job.yardstick.label, job.bounds.label) == (yardstick, bounds)


@pytest.mark.parametrize("smoother", [None, "smoother"])
def test_a_files_yardstick_is_that_of_the_first_replication_and_smooths_if_the_run_does(
    smoother, monkeypatch
):
    monkeypatch.setattr(replication, "yardstick", lambda model, data, rng, smooths: (rng.random(), smooths))
    job = job_of(smoother=smoother)
    replication.prepare(job)
    assert job.yardstick == replication._find_yardstick(job, job.data, 0)
    assert job.yardstick != replication._find_yardstick(job, job.data, 1)
    assert job.yardstick[1] == bool(smoother)


def test_every_answer_is_concluded_and_then_scored_under_its_prefix():
    def doubled(_, answers):
        for answer in answers:
            answer.mean *= 2

    def run(*_):
        return estimate_of([[1], [1]], smoothed=estimate_of([[2], [2]]), metrics={"ess": 7, "lost": np.nan})

    yardstick = Yardstick("exact", estimate_of([[3], [3]]), {"ekf": estimate_of([[4], [4]])}, {"known": 5})
    job = job_of(
        model=Keys(variables=["x"], conclude=doubled), sampler=sampler_of(run=run), yardstick=yardstick
    )
    job.bounds.metrics["bound"] = 6
    job.metric = Stub(add=lambda metrics, *_: metrics.update(own=9))
    outcome = replication.replicate(job, 0)
    expected = {"rmse": 2, "smoothed_rmse": 4, "exact_rmse": 6, "ekf_rmse": 8}
    expected |= {"known": 5, "bound": 6, "ess": 7, "probe": 1, "own": 9}
    assert expected.items() <= outcome.metrics.items()
    assert "lost" not in outcome.metrics and "seconds" in outcome.metrics
    assert (outcome.reference, outcome.fit) == ("exact", {"has_exact": True})


def test_curves_notes_and_warnings_come_from_every_source():
    def curve(name):
        return {name: np.ones(2)}

    estimate = estimate_of([[1], [1]], curves=curve("a"), notes=["sampler"], agreements=["agrees"])
    estimate.warnings.add(finding("sampler"))
    yardstick = Yardstick(curves=curve("b"), warnings=Findings([finding("yardstick")]))
    job = job_of(yardstick=yardstick, bounds=Yardstick(curves=curve("c")), warnings=[finding("job")])
    job.model.curves = lambda *_: curve("d")
    job.sampler.run = lambda *_: estimate
    outcome = replication.replicate(job, 1)
    assert list(outcome.curves) == ["mse_by_step", *"abcd"]
    assert (outcome.notes, outcome.agreements) == (["sampler", "job"], ["agrees"])
    assert outcome.warnings.kinds == ["job", "sampler", "yardstick"]


@pytest.mark.parametrize(
    ("keys", "metrics"),
    [
        ({}, {"probe"}),
        ({"reference": False}, set()),
        ({"automatic": True}, {"probe", "particles"}),
        ({"automatic": True, "sampler": sampler_of(uses_particles=False)}, {"probe"}),
        ({"automatic": True, "sampler": sampler_of(chooses_particles=True)}, {"probe"}),
    ],
)
def test_particles_are_a_metric_if_the_runner_chose_them(keys, metrics):
    assert replication.replicate(job_of(**keys), 1).metrics.keys() & {"probe", "particles"} == metrics


@pytest.mark.parametrize(
    ("is_real", "number", "is_tested", "tables"),
    [
        (True, 0, True, ["estimates"]),
        (True, 1, False, []),
        (False, 0, True, ["estimates", "observations"]),
        (False, 1, True, []),
    ],
)
def test_only_new_data_get_a_new_backtest_and_only_the_first_replication_tables(
    is_real, number, is_tested, tables
):
    outcome = replication.replicate(job_of(is_real, untaught="untaught"), number)
    assert ("log_score" in outcome.metrics, list(outcome.tables)) == (is_tested, tables)
    assert (outcome.compared is not None) == is_real


@pytest.mark.parametrize(("is_real", "last"), [(True, []), (False, ["truth"])])
def test_only_simulated_data_have_true_parameters_to_miss(is_real, last, monkeypatch):
    for kind in ("dimension", "yardstick", "truth"):
        monkeypatch.setattr(replication, f"{kind}_warning", lambda *_, kind=kind: finding(kind))
    assert replication.replicate(job_of(is_real), 1).warnings.kinds == ["dimension", "yardstick", *last]


class PlainLearner(Learner):
    def run(self, model, data, context):
        return estimate_of([[1], [1]])

    def late_imports(self):
        return ()


@pytest.mark.parametrize(
    ("keys", "files"),
    [
        ({"is_ranked": True}, ["scoring"]),
        ({"read": "rows"}, []),
        ({"sampler": PlainLearner.model_construct()}, []),
        ({"sampler": PlainLearner.model_construct(), "read": "rows"}, [stored_rows.FILE_NAME]),
    ],
)
def test_a_ranked_job_keeps_its_scoring_and_a_learner_its_files_rows(keys, files, monkeypatch):
    monkeypatch.setattr(replication, "add_scoring", lambda *parts: parts[-1].tables.update(scoring={}))
    monkeypatch.setattr(stored_rows, "rows_of", lambda _: Stub(_asdict=dict))
    assert list(replication.replicate(job_of(reference=False, **keys), 0).tables) == ["estimates", *files]


def test_modes_are_sought_in_the_first_hundred_scored_variables_that_are_continuous(monkeypatch):
    monkeypatch.setattr(replication, "modes_note", lambda names, marginals, _: (names, marginals[0].tolist()))
    model = Keys(variables=list(range(110)), scored=list(range(5, 110)), discrete=[5])
    estimate = estimate_of(0, extra={"marginals": np.arange(110)[None, None]}, metrics={"ess": 9})
    assert replication._modes(model, estimate) == (list(range(6, 105)),) * 2


def test_a_check_that_breaks_down_costs_the_answer_only_if_a_forecast_was_asked_for(monkeypatch):
    monkeypatch.setattr(replication, "check", failing(NumericalError("Lost.")))
    outcome = replication.replicate(job_of(), 0)
    assert (outcome.error, outcome.fit, outcome.warnings["unchecked"].once) == ("", {}, True)
    assert replication.replicate(job_of(forecast=1), 0).error == "Lost."


def test_numerical_trouble_fails_one_replication_and_bad_input_the_run():
    job = job_of(sampler=sampler_of(run=failing(np.linalg.LinAlgError("no inverse"))))
    assert "became singular (no inverse)" in replication.replicate(job, 0).error
    job.sampler.run = failing(PisError("Bad."))
    with pytest.raises(PisError, match="Bad"):
        replication.replicate(job, 0)
    job.dataset = lambda _: replace(job.data, values=np.array([[0], [np.inf]]))
    assert "simulated data overflow" in replication.replicate(job, 0).error
