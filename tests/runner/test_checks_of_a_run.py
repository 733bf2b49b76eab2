"""Which checks and second opinions a run gets, and what they add to its estimate, on stand-ins for the work."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pis.checks.fit import Fit
from pis.core.errors import NumericalError
from pis.core.findings import About, Finding, Findings, Gravity
from pis.runner import checking, second_opinion
from pis.samplers.monte_carlo_error import Error
from pis.samplers.static.importance import StaticSampler
from pis.samplers.static.tempered import Tempered
from tests.stand_ins import Keys, context_of, dataset, estimate_of, kind_of

SERIES = dict.fromkeys(["sample_initial", "sample_transition", "log_likelihood"], True)
OBSERVING = SERIES | {"sample_observation": True}
LINEAR = SERIES | {f"observation_{name}": True for name in ("cov", "mean", "matrix", "offset")}


def finding(kind, gravity=Gravity.GRAVE):
    return Finding(kind, About.SAMPLING, gravity, "")


def job_of(forecast=0, particles=100, replications=1, **members):
    settings = Stub(forecast=forecast, particles=particles, replications=replications)
    usual = {"data": "file", "siblings": 1, "remedy": "Remedy.", "config": {"data": {"transform": []}}}
    usual |= {"context": lambda number: context_of(seed=number), "sampler": Stub(as_run=lambda _: None)}
    return Stub(settings=settings, **usual | members)


def recorded(monkeypatch, module, **results):
    """Replaces those functions by ones that return those results, and lists the names as they are called."""
    calls = []
    for name in results:
        monkeypatch.setattr(module, name, lambda *_, name=name: calls.append(name) or results[name])
    return calls


@pytest.mark.parametrize(
    ("is_real", "has_exact", "kinds"),
    [(True, False, ["other", "twin"]), (False, False, ["twin"]), (True, True, [])],
)
def test_opinions_are_sought_only_without_an_exact_answer(is_real, has_exact, kinds, monkeypatch):
    recorded(
        monkeypatch,
        checking,
        second_opinion=finding("other"),
        twin_opinion=finding("twin"),
        check_predictions={},
    )
    estimate = estimate_of(0)
    checking.check(job_of(has_real_data=is_real), None, None, estimate, has_exact)
    assert estimate.warnings.kinds == kinds


@pytest.mark.parametrize(
    ("members", "job", "cells", "calls"),
    [
        (SERIES, job_of(), 1, []),
        (OBSERVING, job_of(), 1_999_999, ["_predict_series"]),
        (OBSERVING, job_of(), 2_000_001, []),
        (OBSERVING, job_of(forecast=1), 2_000_001, ["add_forecast", "_predict_series"]),
        (SERIES | {"has_components": True}, job_of(), 1, ["_add_components"]),
        (SERIES | {"has_components": True}, job_of(data=None), 1, []),
        ({"continued": True}, job_of(), 1, ["predict_static"]),
        ({"continued": True}, job_of(forecast=1, data=None), 1, ["add_continuation"]),
        ({}, job_of(forecast=1), 1, ["predict_static"]),
    ],
)
def test_a_model_gets_the_checks_that_it_offers_and_its_size_allows(members, job, cells, calls, monkeypatch):
    names = ["add_forecast", "_predict_series", "_add_components", "predict_static", "add_continuation"]
    made = recorded(monkeypatch, checking, **dict.fromkeys(names))
    data = Stub(values=Stub(size=cells))
    assert checking.check_predictions(job, Keys(**members), data, estimate_of(0), None) == {}
    assert made == calls


@pytest.mark.parametrize(
    ("settings", "learnt", "particles"),
    [
        ({"particles": 100}, None, 100),
        ({"particles": 100}, "learnt", 500),
        ({"particles": 5000}, None, 2000),
        ({"particles": 5000}, "learnt", 2000),
        ({"particles": 10_000, "replications": 3}, None, 3000),
        ({"particles": 10_000, "replications": 30}, None, 10_000),
        ({"particles": 5000, "forecast": 1}, None, 5000),
    ],
)
def test_predictions_get_a_tenth_of_the_runs_work_unless_it_forecasts(settings, learnt, particles):
    assert checking._particles_to_predict(job_of(**settings), estimate_of(0, learnt=learnt)) == particles


@pytest.mark.parametrize(
    ("predicted", "data", "tables"),
    [("rows", "file", ["simulations"]), ("rows", None, []), (None, "file", [])],
)
def test_only_a_file_is_imitated_and_rough_predictions_are_told(predicted, data, tables, monkeypatch):
    recorded(monkeypatch, checking, predict_series=(predicted, Error(1.0)), imitations={})
    estimate = estimate_of(0)
    assert checking._predict_series(job_of(data=data), Keys(), None, estimate, context_of()) == predicted
    assert (list(estimate.tables), estimate.warnings.kinds) == (tables, ["rough_predictions"])


def test_components_are_put_into_their_reported_form_without_repeating_its_warnings(monkeypatch):
    def conclude(_, answers):
        answers[0].mean *= 2
        answers[0].warnings.add(finding("concluded"))

    recorded(monkeypatch, checking, smoothed_components=Stub(estimate=estimate_of(3), error=Error(1.0)))
    estimate = estimate_of(0)
    checking._add_components(job_of(), Keys(conclude=conclude), None, estimate)
    assert estimate.smoothed.mean == 6
    assert (estimate.smoothed.warnings.kinds, estimate.warnings.kinds) == ([], ["rough_components"])


def judged(monkeypatch, values, model, siblings=1):
    """The arguments of the last judgement, and the tables, for predictions of 1 +- 2 with a fifth at each value."""
    monkeypatch.setattr(checking, "judge_fit", lambda *arguments: Fit(arguments, "good", ""))
    data = dataset(values)
    shares = {"below": np.full(data.values.shape, 0.5), "at_most": np.full(data.values.shape, 0.7)}
    predicted = estimate_of(np.ones(data.values.shape), 2.0, extra=shares)
    predicted.sd[0] = 0
    estimate = estimate_of(0)
    checking._judge(job_of(siblings=siblings), model, data, predicted, estimate, context_of())
    return estimate.tables["fit"], estimate.tables["predictions"]


def test_a_counts_place_is_drawn_evenly_within_its_probability(monkeypatch):
    (pit, errors, *_), table = judged(monkeypatch, [9, np.nan, *[4] * 500], Keys(**SERIES))
    assert_array_equal(errors[:3, 0], [0, np.nan, 1.5])
    assert np.isnan(pit[1, 0])
    assert_allclose([np.nanmin(pit), np.nanmax(pit)], [0.5, 0.7], atol=0.005)  # missed once in 100,000
    assert_array_equal(table["pit"], pit[:, 0])
    assert table["step"][:2].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("members", "siblings", "rows", "is_refitted"),
    [(SERIES, 1, 3, False), (SERIES, 2, 2, False), ({"row_by_row": True}, 1, 3, False), ({}, 2, 3, True)],
)
def test_only_a_panels_unit_is_judged_without_its_vague_rows(
    members, siblings, rows, is_refitted, monkeypatch
):
    model = Keys(variables=["level"], vague_states=lambda _: ["level"], **members)
    (pit, errors, _, *rest), _ = judged(monkeypatch, [1, 2, 3], model, siblings)
    assert (len(pit), len(errors), rest) == (rows, rows, [is_refitted, siblings])


@pytest.mark.parametrize(("last", "level"), [(np.nan, "untested"), (1e-9, "bad")])
def test_a_unit_whose_every_observed_row_is_vague_is_untested(last, level):
    pit = np.array([[0.5], [np.nan], [last]])
    fit = checking._without_vague_rows(Fit({}, "good", ""), pit, np.full((3, 1), 9.0), [0], ["y"], 2)
    assert fit.level == level


@pytest.mark.parametrize(
    ("job", "members", "data", "is_judged"),
    [
        (job_of(), LINEAR, dataset([1]), True),
        (job_of(), SERIES, dataset([1]), False),
        (job_of(), LINEAR, dataset([[1, 2]]), False),
        (job_of(), LINEAR, dataset([1], errors=np.ones((1, 1))), False),
        (job_of(data=None), LINEAR, dataset([1]), False),
        (job_of(config={"data": {"transform": ["log"]}}), LINEAR, dataset([1]), False),
    ],
)
def test_the_form_is_judged_for_one_plain_column_under_additive_noise(
    job, members, data, is_judged, monkeypatch
):
    recorded(monkeypatch, checking, form_warning="judged")
    assert bool(checking._form_warning(job, Keys(**members), data, estimate_of(0))) == is_judged


@pytest.mark.parametrize(("family", "has_families"), [("gaussian", True), (None, False)])
def test_the_form_is_judged_on_the_rows_that_were_predicted(family, has_families, monkeypatch):
    monkeypatch.setattr(checking, "form_warning", lambda *arguments: arguments)
    model = Keys({"family": family}, **LINEAR)
    name, *columns, last = checking._form_warning(job_of(), model, dataset([1, 2]), estimate_of(3, 4))
    assert (name, np.ravel(columns).tolist(), last) == ("y1", [1, 3, 4], has_families)


@pytest.mark.parametrize(("data", "about"), [(None, About.SAMPLING), ("file", About.MODEL)])
def test_a_misfit_of_simulated_data_is_the_samplers_fault(data, about):
    assert checking._misfit_warning(job_of(data=data), Fit({}, "remark", "")) is None
    warning = checking._misfit_warning(job_of(data=data), Fit({}, "bad", ""))
    assert (warning.about, warning.once) == (about, True)


def opinion_on(model, opinions, rows=1, estimate=None, **traits):
    """The kind of warning about an estimate of 0 +- 1, and the particles of each run that was made."""
    particles = []

    def run(model, data, context):
        particles.append(context.particles)
        if not opinions:
            raise NumericalError("Lost.")
        return opinions[len(particles) - 1]

    sampler = Stub(**{"is_approximate": False, "uses_particles": True} | traits)
    job = Stub(second_opinion=Stub(run=run), sampler=sampler)
    estimate = estimate or estimate_of(np.zeros(len(model.variables)))
    warning = second_opinion.second_opinion(job, model, dataset(range(rows)), estimate, context_of())
    return kind_of(warning), particles


@pytest.mark.parametrize(
    ("members", "size", "rows", "particles"),
    [
        (SERIES, 40, 11, [2000, 2000]),
        (SERIES, 41, 1, []),
        ({"row_by_row": True}, 1, 10, [1000, 1000]),
        ({"row_by_row": True}, 1, 11, []),
    ],
)
def test_a_second_opinion_is_two_runs_on_a_problem_that_is_small_enough(members, size, rows, particles):
    model = Keys(variables=list(map(str, range(size))), **members)
    kind, runs = opinion_on(model, [estimate_of(np.full(size, 5))] * 2, rows)
    assert (kind, runs) == ("second_opinion" if particles else None, particles)


def test_an_opinion_that_fails_or_collapses_beside_an_ensemble_is_no_judge():
    model = Keys(variables=["x"])
    opinions = [estimate_of(5), estimate_of(5, warnings=Findings([finding("collapse")]))]
    assert opinion_on(model, opinions)[0] == "second_opinion"
    assert opinion_on(model, opinions, is_approximate=True)[0] is None
    assert opinion_on(model, [])[0] is None


@pytest.mark.parametrize(("uses_particles", "kind"), [(True, None), (False, "second_opinion")])
def test_only_an_unbiased_evidence_can_outvote_the_opinions(uses_particles, kind):
    opinions = [estimate_of(5, log_evidence=-9.0)] * 2
    estimate = estimate_of(0, log_evidence=-7.0)
    assert opinion_on(Keys(variables=["x"]), opinions, 1, estimate, uses_particles=uses_particles)[0] == kind


@pytest.mark.parametrize(
    ("ours", "theirs", "is_more"),
    [(None, [-5, -5], False), (-5, [None, None], True), (-5, [-9, -5.5], False)],
)
def test_a_missing_evidence_is_the_lowest(ours, theirs, is_more):
    opinions = [estimate_of(0, log_evidence=evidence) for evidence in theirs]
    assert second_opinion._has_found_more(estimate_of(0, log_evidence=ours), opinions) == is_more


def without_signs(_, answers):
    for answer in answers:
        np.abs(answer.mean, out=answer.mean)


def test_opinions_are_compared_in_their_reported_form():
    model = Keys(variables=["x"], conclude=without_signs)
    assert opinion_on(model, [estimate_of(-9), estimate_of(9)], estimate=estimate_of(9))[0] is None


@pytest.mark.parametrize(
    ("mean", "warnings", "kind"),
    [
        (-9, [], None),
        (0, [finding("slight", Gravity.CAUTION)], "twins_differ"),
        (0, [finding("slight", Gravity.CAUTION), finding("lost")], None),
    ],
)
def test_a_twin_is_asked_unless_the_answer_is_already_in_doubt(mean, warnings, kind):
    job = Stub(sampler=Stub(twin=lambda _: Stub(run=lambda *_: estimate_of(mean))))
    model = Keys(variables=["x"], conclude=without_signs)
    estimate = estimate_of(9, warnings=Findings(warnings))
    assert kind_of(second_opinion.twin_opinion(job, model, None, estimate, context_of())) == kind


@pytest.mark.parametrize(
    ("sampler", "objection", "is_asked"),
    [
        (StaticSampler.model_construct(), None, True),
        (StaticSampler.model_construct(), "no prior", False),
        (Tempered.model_construct(), None, False),
        (Stub(second_opinion=lambda _: None), None, False),
    ],
)
def test_tempering_checks_every_other_static_sampler(sampler, objection, is_asked, monkeypatch):
    monkeypatch.setattr(Tempered, "objection", lambda *_: objection)
    other = second_opinion._more_general_sampler(Stub(second_opinion=None, sampler=sampler), Keys())
    assert isinstance(other, Tempered) == is_asked
