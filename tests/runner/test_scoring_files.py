"""What a job's scoring.json holds for a ranking, on stand-ins for its likelihoods."""

import math
from types import SimpleNamespace as Stub

import numpy as np
import pytest

from pis.checks.row_terms import Totals
from pis.core.errors import NumericalError
from pis.core.findings import About, Finding, Findings, Gravity
from pis.data.units import Demeaned
from pis.runner import scoring
from pis.samplers.learning.learner import Learner
from tests.stand_ins import Keys, dataset, estimate_of

SERIES = dict.fromkeys(["sample_initial", "sample_transition", "log_likelihood"], True)


class LearnerOfTwo(Learner):
    def family(self, model):
        return Stub(start=[0, 0], improper=np.array([False, model.has_flat_prior]))


def job_of(backtest=0, **members):
    usual = {"data": "file", "same_data_each_time": True, "model": Keys(), "context": int}
    return Stub(settings=Stub(backtest=backtest), **usual | {"sampler": Stub(is_approximate=False)} | members)


def content_of(job, model, data):
    estimate = estimate_of(0)
    scoring.add_scoring(job, model, data, estimate)
    return estimate.tables.get(scoring.FILE, {}).get("content")


@pytest.mark.parametrize(
    ("members", "job", "is_scored"),
    [
        (SERIES, job_of(1), True),
        (SERIES, job_of(1, data=None), False),
        (SERIES, job_of(1, same_data_each_time=False), False),
        (SERIES, job_of(1, model=Stub(given_type=Keys)), False),
        ({}, job_of(1), False),
        ({}, job_of(1, sampler=Learner.model_construct()), True),
    ],
)
def test_only_a_files_series_or_learnt_model_is_scored(members, job, is_scored):
    assert bool(content_of(job, Keys(**members), dataset([0.5]))) == is_scored


def test_steps_and_cells_count_the_files_rows(monkeypatch):
    totals = Totals(np.arange(1, 5), np.array([-1.0, -1, -3, -6]), 0.25)
    monkeypatch.setattr(scoring, "running_totals", lambda *_: totals)
    values = [[0.5, 0.5], [np.nan, np.nan], [0.5, np.nan], [0.5, 0.5]]
    data = dataset(values, inserted=np.array([False, True, False, False]))
    model = Keys(variables="ab", vague_states=lambda _: "ab", **SERIES)
    content = content_of(job_of(), model, data)
    assert (content["lost_rows"], list(content["vague_steps"])) == (0, [1, 2])
    assert (content["steps"], content["cells"]) == ([0, 1, 2, 3], [0, 2, 3, 5])
    assert (content["log_likelihoods"], content["log_likelihood_error"]) == ([0, -1, -3, -6], 0.25)
    assert (content["parameters"], content["is_learnt"]) == (0, False)
    assert "steps" not in content_of(job_of(backtest=1), model, data)


def test_a_filter_that_fails_or_is_approximate_gives_no_likelihood(monkeypatch):
    def fail(*_):
        raise NumericalError("Lost.")

    monkeypatch.setattr(scoring, "running_totals", fail)
    assert content_of(job_of(), Keys(**SERIES), dataset([0.5]))["steps"] == []
    monkeypatch.setattr(scoring, "running_totals", lambda *_: "totals")
    assert scoring._series_totals(job_of(sampler=Stub(is_approximate=True)), None, None, None) is None
    assert scoring._likelihood(Totals([], [], 0.0), None, None) == {"steps": []}


def test_a_file_is_the_same_whatever_the_order_of_its_columns():
    values = np.array([[1.0, np.nan], [3, 4]])
    digest = scoring._digest(values, ["a", "b"])
    assert scoring._digest(values[:, ::-1], ["b", "a"]) == digest
    assert scoring._digest(values, ["a", "c"]) != digest
    assert scoring._digest(np.nan_to_num(values), ["a", "b"]) != digest


@pytest.mark.parametrize(
    ("kind", "about", "gravity", "doubts"),
    [
        ("collapse", About.SAMPLING, Gravity.GRAVE, [True, False]),
        ("edge", About.PARAMETERS, Gravity.GRAVE, [True, False]),
        ("edge", About.PARAMETERS, Gravity.CAUTION, [False, False]),
        ("backtest_rough", About.CHECKS, Gravity.GRAVE, [False, True]),
    ],
)
def test_a_backtest_is_doubted_for_its_own_faults_and_a_likelihood_for_the_runs(kind, about, gravity, doubts):
    misfit = Finding("misfit", About.MODEL, Gravity.GRAVE, "")
    estimate = estimate_of(0, warnings=Findings([misfit, Finding(kind, about, gravity, "")]))
    assert [scoring._is_doubted(job_of(backtest), estimate) for backtest in (0, 5)] == doubts


@pytest.mark.parametrize(
    ("fields", "total"),
    [
        ({}, None),
        ({"tables": {"draws": {"log_likelihood": [-4, -2, -3]}}}, (3, -2, 0)),
        ({"metrics": {"log_likelihood": -1, "log_likelihood_error": 0.5}}, (3, -1, 0.5)),
        ({"metrics": {"log_likelihood": -math.inf}}, None),
    ],
)
def test_a_static_models_total_is_at_its_maximum_or_best_draw(fields, total):
    assert scoring._static_total(dataset(range(3)), estimate_of(0, **fields)) == total


@pytest.mark.parametrize(
    ("has_flat_prior", "log_evidence", "metrics", "evidence"),
    [
        (False, -10, {"log_evidence_error": 0.5}, {"log_evidence": -6, "log_evidence_error": 0.5}),
        (False, -10, {}, {"evidence_offset": 4}),
        (False, None, {"log_evidence_error": 0.5}, {"evidence_offset": 4}),
        (True, -10, {"log_evidence_error": 0.5}, {}),
    ],
)
def test_an_evidence_gains_the_jacobian_and_pays_for_each_fitted_mean(
    has_flat_prior, log_evidence, metrics, evidence
):
    units = Stub(columns="abc", steps=[None, Demeaned.__new__(Demeaned)])
    cells = Stub(units=units, log_jacobians=np.array([3, 4]))
    job = job_of(sampler=LearnerOfTwo.model_construct())
    estimate = estimate_of(0, log_evidence=log_evidence, metrics=metrics)
    learning = scoring._learning(job, Stub(has_flat_prior=has_flat_prior), estimate, cells)
    assert learning == {"parameters": 5, "is_learnt": True} | evidence
