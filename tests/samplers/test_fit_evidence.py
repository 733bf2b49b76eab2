"""What mle says for and against its fit, in words, notes and tables."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from pydantic import TypeAdapter, ValidationError

from pis.core.errors import PisError
from pis.samplers.learning import mle
from pis.samplers.learning.maximum import evidence, result
from pis.samplers.learning.maximum.evidence import Fit
from pis.samplers.learning.maximum.optimiser import SmoothSearch
from pis.samplers.learning.maximum.profiles import Profile
from pis.samplers.learning.maximum.search import Maximum, Peak, Shape, Survey, estimated
from tests.samplers.surfaces import bowl
from tests.stand_ins import estimate_of, likelihood_of

pytestmark = pytest.mark.usefixtures("quiet_numpy")

WIDE = ["normal", 0, 100]
PRIORS = {"a": WIDE, "b": WIDE, "v": ["flat_log"]}
TOP = Peak(np.array([1.0, 2, 0]), -3.0)
CLOSED = [-1, 3]
OPEN = [-np.inf, np.inf]
HALF_OPEN = [-np.inf, 3]


def shape_of(intervals=(CLOSED,) * 3, at_edge="", at_wall="", shortfall=0.0, fault=None):
    at_edge = np.array([name in at_edge for name in PRIORS])
    at_wall = np.array([name in at_wall for name in PRIORS])
    return Shape(shortfall, np.array(intervals, float), at_edge, at_wall, fault)


def fit_of(shape=None, without="", ends=(TOP, TOP), peak=TOP, spread=0.0, agreement=None):
    """`without` names the coordinates that have no error. The others' is two."""
    likelihood = likelihood_of(bowl, PRIORS, spread)
    search = SimpleNamespace(
        likelihood=likelihood, family=likelihood.family, reach=np.ones(3), method="a guess"
    )
    cov = np.diag([np.nan if name in without else 4 for name in PRIORS])
    return Fit(search, Survey(list(ends), 0.02, 2, True), Maximum(peak, cov, shape, agreement), [])


def reported(fit):
    estimate = estimate_of(0, notes=["Of the states."])
    result.add_fit(estimate, fit)
    return estimate


def warnings_of(fit):
    sds, _ = result.errors_and_intervals(fit.search.family, fit.maximum)
    return [finding for finding in evidence.findings(fit, sds) if finding]


@pytest.mark.parametrize(
    ("fit", "reasons"),
    [
        (fit_of(shape_of(), ends=[TOP]), None),
        (fit_of(), []),
        (fit_of(agreement="it looked level"), ["it looked level"]),
        (fit_of(shape_of(shortfall=1.0)), []),
        (fit_of(shape_of(shortfall=np.nan)), []),
        (fit_of(shape_of()), ["there the likelihood has no slope and falls in every direction"]),
        (fit_of(shape_of(), without="b"), ["no point near it is higher"]),
    ],
)
def test_agreement_needs_two_starts_and_claims_only_what_was_shown(fit, reasons):
    expected = [] if reasons is None else ["2 of 2 starts reached the same top", *reasons]
    assert evidence.agreements(fit) == expected


@pytest.mark.parametrize(("shape", "starts"), [(shape_of(), 1), (None, 2)])
def test_a_top_well_above_all_ends_was_reached_once_unless_the_search_is_rough(shape, starts):
    assert fit_of(shape, peak=replace(TOP, value=0.0)).at_the_top == starts


def test_a_survey_that_was_not_searched_again_does_not_confirm_a_top_reached_twice():
    fit = fit_of(ends=[TOP, TOP, replace(TOP, value=-9.0)])
    fit.survey.is_searched_again = False
    (warning,) = warnings_of(fit)
    assert "Only 2 of 3 starts" in warning.message


@pytest.mark.parametrize(
    ("shape", "without", "phrases"),
    [
        (None, "", {}),
        (None, "bv", {"flat": "flat in b, v:"}),
        (shape_of([CLOSED, CLOSED, HALF_OPEN], at_edge="v"), "v", {"edge": "range for v,"}),
        (shape_of(at_edge="v"), "v", {"edge": "range for v,"}),
        (shape_of(), "b", {"no_curvature": "of b has a kink"}),
        (shape_of([HALF_OPEN, CLOSED, CLOSED], at_wall="a"), "a", {"no_curvature": "of a ends at values"}),
        (shape_of([CLOSED, HALF_OPEN, CLOSED]), "b", {"unidentified": "flat in b:"}),
        (shape_of([CLOSED, HALF_OPEN, CLOSED]), "", {"unidentified": "leave b undetermined"}),
        (shape_of([CLOSED, CLOSED, HALF_OPEN]), "", {}),
        (
            shape_of([OPEN, CLOSED, HALF_OPEN], at_edge="v"),
            "abv",
            {"edge": "range for v,", "no_curvature": "of b has", "unidentified": "flat in a:"},
        ),
    ],
)
def test_each_parameter_without_an_error_is_named_once_with_its_cause(shape, without, phrases):
    warnings = warnings_of(fit_of(shape, without))
    assert [warning.kind for warning in warnings] == list(phrases)
    assert all(phrases[warning.kind] in warning.message for warning in warnings)


@pytest.mark.parametrize(("pinned", "names"), [([True, False, False], "a"), ([False] * 3, "b, v")])
def test_an_edge_names_the_parameters_that_it_decides_or_else_all_that_it_moves(pinned, names, monkeypatch):
    monkeypatch.setattr(evidence, "pinned_to_edge", lambda *_: np.array(pinned))
    (warning,) = evidence._missing_error_warnings(fit_of(shape_of(at_edge="bv")), np.zeros(3, bool))
    assert f"range for {names}," in warning.message


@pytest.mark.parametrize(
    ("depth", "words"), [(0.01, "is as high, at v=22026.5."), (0.7, "only 0.70 lower, at v=")]
)
def test_the_highest_rival_is_named_by_the_parameters_in_which_it_differs(depth, words):
    rivals = [Peak(np.array([99.0, 2, 0]), -4.0), Peak(np.array([2.0, 2, 10]), -3 - depth)]
    (warning,) = warnings_of(fit_of(ends=[TOP, TOP, *rivals]))
    assert words in warning.message


def test_a_fault_beside_the_top_is_quoted_once():
    (warning,) = warnings_of(fit_of(shape_of(fault="It overflowed.")))
    assert warning.kind == "unbuilt" and warning.once
    assert warning.message.endswith("It overflowed.")


def test_a_failed_search_has_a_warning_and_neither_errors_nor_intervals():
    estimate = reported(fit_of(shape_of(shortfall=1.0)))
    table = estimate.tables["parameters"]
    assert table["mean"].tolist() == [1, 2, 1]
    assert np.isnan([table["sd"], table["q05"], table["q95"]]).all()
    assert estimate.warnings


@pytest.mark.parametrize(
    ("spread", "metrics"), [(0, {}), (1, {"log_likelihood_error": 0.2, "particles": 100})]
)
def test_only_a_noisy_fit_reports_its_error_and_particles(spread, metrics):
    estimate = reported(fit_of(peak=replace(TOP, error=0.2), spread=spread))
    assert estimate.metrics == {"mean_a": 1, "mean_b": 2, "mean_v": 1, "log_likelihood": -3} | metrics
    assert "profile" not in estimate.tables


def test_a_profile_replaces_its_parameters_interval_and_an_open_one_is_noted():
    fit = fit_of(shape_of())
    fit.profiles = [
        Profile("b", [TOP], [2.0], np.array([-7, 8]), is_open=False),
        Profile("v", [Peak(TOP.u, -4.0, 0.1), TOP], [0.5, 1.0], np.array([0, 9]), is_open=True),
    ]
    fit.survey.dropped = 3
    estimate = reported(fit)
    table = estimate.tables["parameters"]
    assert (table["q05"].tolist(), table["q95"].tolist()) == ([-1, -7, 0], [3, 8, 9])
    rows = list(zip(*estimate.tables["profile"].values(), strict=True))
    assert rows == [("b", 2, -3, 0), ("v", 0.5, -4, 0.1), ("v", 1, -3, 0)]
    method, states, open_end = estimate.notes
    assert "2 of 2 starts reached the top. 3 more were dropped" in method
    assert states == "Of the states."
    assert "profile of v stays high" in open_end


def learner_of(**keys):
    return mle.MaximumLikelihood.model_construct(**{"method": "own", "starts": 2, "profile": []} | keys)


def test_a_model_with_estimators_of_its_own_is_left_to_them_and_has_no_profiles(monkeypatch):
    monkeypatch.setattr(mle, "offers", lambda model, _: model == "has estimators")
    assert learner_of().fitted_to("has estimators").method == "own"
    assert learner_of().objection("has estimators") is None
    profiling = learner_of(profile=["a"])
    assert profiling.fitted_to("has none") is profiling
    with pytest.raises(PisError, match="no keys to profile"):
        profiling.fitted_to("has estimators")


def test_a_misspelt_profile_is_refused_before_any_search(monkeypatch):
    monkeypatch.setattr(mle.MaximumLikelihood, "family", lambda *_: fit_of().search.family)
    with pytest.raises(PisError, match="names w,"):
        learner_of(profile=["a", "w"]).check(None, None)


@pytest.mark.parametrize(("cooling", "is_valid"), [(0, False), (0.01, True), (1, True), (1.01, False)])
def test_cooling_is_above_zero_and_at_most_one(cooling, is_valid):
    field = mle.MaximumLikelihood.model_fields["cooling"]
    try:
        TypeAdapter(field.annotation).validate_python(cooling)
    except ValidationError:
        assert not is_valid
    else:
        assert is_valid


@pytest.mark.parametrize(("spread", "tunings"), [(0, 1), (1e-12, 2)])
def test_a_smoothed_filter_is_tuned_near_the_top_before_the_starts_are_climbed(spread, tunings, monkeypatch):
    likelihood = likelihood_of(lambda a: bowl(a - 3), {"a": WIDE}, spread)
    places = []
    monkeypatch.setattr(type(likelihood), "tuned_at", lambda self, u: places.append(u.item()) or self)
    fit = learner_of(starts=1).maximised(likelihood, lambda likelihood, _: SmoothSearch(likelihood))
    assert places == pytest.approx([3] * tunings, abs=0.1)
    assert fit.maximum.sds == pytest.approx([1], rel=0.01)


@pytest.mark.parametrize(
    ("starts", "can_be_smoothed", "surveys"), [(2, True, 2), (1, True, 1), (2, False, 1)]
)
def test_a_doubtful_survey_is_repeated_only_if_starts_are_wanted_and_cheap(starts, can_be_smoothed, surveys):
    firsts = []
    likelihood = SimpleNamespace(context=SimpleNamespace(automatic=False), can_be_smoothed=can_be_smoothed)
    likelihood.tuned_at = lambda _: SimpleNamespace(**vars(likelihood))
    search = SimpleNamespace(
        likelihood=likelihood, family=SimpleNamespace(start="start"), traces=dict, settle=id
    )
    search.survey = lambda first, _: firsts.append(first) or Survey([Peak("best", 0.0)], 1.0, 2)
    learner_of(starts=starts).maximised(likelihood, lambda *_: search)
    assert firsts == ["start", "best"][:surveys]


def test_the_answer_is_one_point_with_all_the_weight(monkeypatch):
    monkeypatch.setattr(mle.MaximumLikelihood, "maximised", lambda *_: fit_of())
    monkeypatch.setattr(mle.MaximumLikelihood, "reported", lambda *_: None)
    *_, points, weights = learner_of().fit(None)
    assert (points.tolist(), weights.tolist()) == ([[1], [2], [0]], [1])


def test_lost_runs_count_as_zeros_in_the_mean_of_a_points_estimates():
    likelihood = SimpleNamespace(is_noisy=True, has_independent_terms=False)
    likelihood.at = lambda points, _: np.resize([np.log(6), -np.inf], points.shape[1])
    assert estimated(likelihood, TOP.u).value == pytest.approx(np.log(3))
