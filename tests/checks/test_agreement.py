"""When two answers count as far apart, on both sides of each limit, and what the verdict then says."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from pis.checks.agreement import (
    disagreement_warning,
    distance,
    in_sds,
    second_opinion_warning,
    truth_warning,
    yardstick_warning,
)
from pis.checks.verdict import Record, verdict
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Yardstick
from pis.runner.record import record_of
from pis.runner.second_opinion import _has_found_more
from pis.runner.tally import Tally
from tests.stand_ins import Keys, estimate_of, kind_of

MODEL = Keys(variables=["x", "angle", "unscored"], scored=["x", "angle"], periods={"angle": 360})
EXACT = estimate_of(np.tile([5.0, 1.0, 0.0], (4, 1)), 2.0, log_evidence=-10.0)


def moved(step=0, variable=0, by=0.0, **fields):
    mean = EXACT.mean.copy()
    mean[step, variable] += by
    return replace(EXACT, mean=mean, **fields)


def narrowed(steps, variable, factor):
    sd = EXACT.sd.copy()
    sd[:steps, variable] /= factor
    return replace(EXACT, sd=sd)


@pytest.mark.parametrize(
    ("estimate", "words"),
    [
        (moved(2, 0, -1.9), ""),
        (moved(2, 0, -2.1), "x at step 3 is off by 1.05 posterior"),
        (moved(0, 1, 359), ""),
        (moved(0, 1, 357), "angle at step 1 is off by 1.5 posterior"),
        (moved(0, 2, 99), ""),
        (moved(log_evidence=-12.9), ""),
        (moved(log_evidence=-13.1), "the log-evidence is off by -3.1"),
        (moved(log_evidence=None), ""),
        (narrowed(4, 1, 2.9), ""),
        (narrowed(3, 1, 3.1), "the spread of angle is over 3 times"),
        (narrowed(2, 1, 3.1), ""),
        (narrowed(4, 2, 99), ""),
    ],
)
def test_the_distance_between_two_answers(estimate, words):
    found = distance(MODEL, estimate, EXACT)
    assert found.startswith(words) and bool(found) == bool(words)


def test_an_sd_that_is_rounding_is_nothing_to_judge_by():
    gaps = in_sds(
        np.array([-3.0, 3e-6, 1.0, 1.0]), np.array([2, 1.5e-6, 0.7e-6, 0]), np.array([0, 1e6, -1e6, 0])
    )
    np.testing.assert_allclose(gaps, [1.5, 2, 0, 0])
    model = Keys(variables=["x"])
    assert distance(model, estimate_of(1e6, 0), estimate_of(1e6, 1.5e-3))
    assert not distance(model, estimate_of(1e6, 0), estimate_of(1e6, 0.7e-3))
    assert distance(model, estimate_of(3), estimate_of(1)).startswith("x is off by 2 ")


def test_the_smoother_is_held_to_its_own_yardstick():
    yardstick = Yardstick("the truth", replace(EXACT, smoothed=moved(by=9)))
    assert yardstick_warning(MODEL, replace(EXACT, smoothed=moved(by=9)), yardstick) is None
    assert "smoothed estimate" in yardstick_warning(MODEL, replace(EXACT, smoothed=EXACT), yardstick).message
    assert kind_of(yardstick_warning(MODEL, moved(by=9), yardstick)) == "far"


@pytest.mark.parametrize(
    ("offsets", "kind"), [((0, 9), None), ((9, 9), "second_opinion"), ((9, -9), "unconfirmed")]
)
def test_second_opinions_count_only_if_both_differ(offsets, kind):
    finding = second_opinion_warning(MODEL, EXACT, [moved(by=offset) for offset in offsets])
    assert kind_of(finding) == kind and (finding is None or finding.once)


@pytest.mark.parametrize(("ours", "has_more"), [(-9.1, False), (-8.9, True), (None, False)])
def test_an_evidence_a_nat_above_both_opinions_has_found_more(ours, has_more):
    assert _has_found_more(moved(log_evidence=ours), [EXACT, moved(log_evidence=-20.0)]) == has_more


@pytest.mark.parametrize(
    ("truth", "q95", "misses"),
    [
        (6.1, 11, False),
        (5.9, 11, True),
        (13.9, 11, False),
        (14.1, 11, True),
        (17.2, 12, False),
        (17.4, 12, True),
    ],
)
def test_a_true_value_is_missed_beyond_four_sds_unless_it_is_near_in_logs(truth, q95, misses):
    table = {"parameter": ["list", "a"], "mean": [0, 10], "sd": [1, 1], "q95": [1, q95]}
    model = Keys({"a": truth, "list": [99]})
    assert bool(truth_warning(model, replace(EXACT, tables={"parameters": table}))) == misses


@pytest.mark.parametrize(
    ("spread", "evidence_sd", "count", "warns"),
    [(0.59, 1.4, 2, False), (0.61, 0, 2, True), (0.43, 0, 10, False), (0.45, 0, 10, True), (0, 1.6, 9, True)],
)
def test_replications_disagree(spread, evidence_sd, count, warns):
    assert bool(disagreement_warning(np.array([0, spread]), evidence_sd, count)) == warns


def finding(about, gravity=Gravity.GRAVE, kind="kind"):
    return Finding(kind, about, gravity, "Message.", f"Cure the {about}.")


PARTS = (About.PARAMETERS, About.STATES, About.FORECAST)
PLAIN = Record([], [], True, "good", "it is odd", "Remedy.", "Sample better.", False, PARTS)


@pytest.mark.parametrize(
    ("changes", "sampling", "model", "next_step"),
    [
        ({}, "no sign of trouble.", "fits: ", "Use the answer."),
        ({"could_forecast": True}, "no sign", "fits: ", "Use the answer. forecast="),
        ({"error_is_measured": False}, "no sign of trouble, but one", "fits: ", "Use"),
        ({"agreements": ["a", "b"]}, "accurate: a; b.", "fits: ", "Use"),
        ({"fit_level": None}, "no sign", "not checked", "Use the answer."),
        ({"fit_level": "untested"}, "no sign", "too few rows", "Use the answer only if"),
        ({"fit_level": "remark"}, "no sign", "fits well enough, though it is odd", "Use the answer."),
        ({"fit_level": "bad"}, "no sign", "does not fit: it is odd.", "Remedy."),
        (
            {"findings": [finding(About.MODEL, kind="counts")]},
            "no sign",
            "passes its tests",
            "Cure the model",
        ),
        ({"findings": [finding(About.CODE)]}, "no sign", "fits", "Settle the warning"),
        ({"findings": [finding(About.CODE, Gravity.CAUTION)]}, "no sign", "fits", "Read the warnings"),
        ({"findings": [finding(About.STATES, Gravity.CAUTION)]}, "no sign", "fits", "Read the warnings"),
        ({"findings": [finding(About.SAMPLING)]}, "not to be trusted; see", "fits", "Cure the sampling"),
        (
            {"findings": [finding(About.SAMPLING)], "parts": ()},
            "not to be trusted;",
            "fits",
            "Sample better.",
        ),
        (
            {"findings": [finding(About.FORECAST), finding(About.STATES)]},
            "not to be trusted for the states and the forecast, but no sign of trouble in the parameters;",
            "fits",
            "Cure the states",
        ),
        (
            {"findings": [finding(About.PARAMETERS)], "fit_level": "bad"},
            "not to be trusted for the parameters, and so for the states and the forecast;",
            "cannot be judged",
            "Cure the parameters",
        ),
        (
            {"findings": [finding(About.STATES)], "fit_level": "bad", "parts": (About.STATES,)},
            "not to be trusted for the states; see",
            "does not fit: it is odd (poor sampling",
            "Remedy.",
        ),
    ],
)
def test_each_sentence_of_the_verdict(changes, sampling, model, next_step):
    openings = [f"Sampling: {sampling}", f"Model: {model}", f"Next: {next_step}"]
    sentences = verdict(replace(PLAIN, **changes))
    assert [
        sentence[: len(opening)] for sentence, opening in zip(sentences, openings, strict=True)
    ] == openings


@pytest.mark.parametrize(
    ("replications", "has_particles", "forecast", "is_measured"),
    [(1, True, 0, False), (2, True, 1, True), (1, False, 0, True)],
)
def test_what_the_verdict_is_told_of_a_job(replications, has_particles, forecast, is_measured):
    job = SimpleNamespace(
        sampler=SimpleNamespace(uses_particles=has_particles, is_approximate=False),
        model=MODEL,
        settings=SimpleNamespace(replications=replications, forecast=forecast),
        remedy="",
        uses_particles=has_particles,
        automatic=False,
    )
    record = record_of(job, Tally(agreements=["its own"]), [])
    assert record.error_is_measured == is_measured
    assert record.parts == ((About.STATES, About.FORECAST) if forecast else (About.STATES,))
    assert record.agreements == ["its own"] and not record.could_forecast
    assert "particles=auto" in record.better_sampling
