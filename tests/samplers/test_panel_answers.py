"""What a panel's learners report of the units' own keys, and how they probe for bias and for rival modes."""

from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import MagicMock, Mock

import numpy as np
import pytest
from scipy import stats

from pis.core.errors import PisError
from pis.core.findings import About, Finding, Gravity
from pis.samplers.learning.learner import Fitted
from pis.samplers.learning.maximum.search import Maximum, Peak
from pis.samplers.learning.maximum.stages import Schedule
from pis.samplers.learning.panel import bias, fitting, integrated, maximum, posterior, rivals
from pis.samplers.learning.panel.own_tops import OwnTop
from pis.samplers.learning.panel.profiled_search import ProfiledSearch
from pis.samplers.learning.tables import parameter_table
from tests.samplers.panel_hill import IS_OWN, PRIORS, WIDE, hill
from tests.stand_ins import context_of, dataset, estimate_of, family_of, likelihood_of

pytestmark = pytest.mark.usefixtures("quiet_numpy")

FLAT = ["flat_log"]


def panel_of(count=2, spread=0.0, priors=PRIORS, is_own=IS_OWN, **settings):
    units = [likelihood_of(hill, priors, spread).detached() for _ in range(count)]
    return fitting._panel_of(dict(enumerate(units)), is_own, context_of(**settings))


def maximum_of(sd, place=0.0):
    return Maximum(Peak(np.array([place]), 0.0), np.array([[sd**2]]))


def finding_of(kind):
    return Finding(kind, About.PARAMETERS, Gravity.GRAVE, "")


def shared_estimate(**fields):
    table = parameter_table(["shared"], np.ones(1), np.ones(1), np.ones((1, 2)))
    return estimate_of([0], tables={"parameters": table}, **fields)


# The maximum


@pytest.mark.parametrize(
    ("can_be_smoothed", "has_own", "name"),
    [(False, True, "PanelNoisySearch"), (True, True, "ProfiledSearch"), (True, False, "SmoothSearch")],
)
def test_the_search_suits_the_noise_and_the_own_keys(can_be_smoothed, has_own, name, monkeypatch):
    along = panel_of(is_own=IS_OWN & has_own)
    monkeypatch.setattr(type(along), "can_be_smoothed", can_be_smoothed)
    assert type(maximum._search_of(along, Schedule())).__name__ == name


def taught(monkeypatch, own_tops, is_unsettled=False):
    monkeypatch.setattr(maximum, "bias_warning", lambda *_: finding_of("incidental"))
    along = panel_of()
    search = ProfiledSearch(along)
    search.own_tops = own_tops
    fit = SimpleNamespace(search=search, maximum=maximum_of(1.0, place=4.0), is_unsettled=is_unsettled)
    learner = Mock(
        maximised=lambda *_: fit, reported=lambda _: shared_estimate(agreements=["starts", "curve"])
    )
    return maximum.maximised(learner, along, ["u", "v"])


def test_own_keys_that_the_search_never_came_to_have_values_and_no_errors(monkeypatch):
    estimate, points, weights = taught(monkeypatch, [])
    table = estimate.tables["parameters"]
    assert table["mean"].tolist() == [1, 0.5, 0.5]
    assert np.isnan([table[column][1:] for column in ("sd", "q05", "q95")]).all()
    assert np.hstack(points).tolist() == [[4, 4], [0.5, 0.5]]
    assert weights.tolist() == [1]


@pytest.mark.parametrize(
    ("sd", "agreements", "notes"), [(1.0, ["starts", "curve"], 0), (np.nan, ["starts"], 1)]
)
def test_one_own_key_without_an_error_withdraws_what_was_said_of_every_direction(
    sd, agreements, notes, monkeypatch
):
    own_tops = [OwnTop(maximum_of(1.0), []), OwnTop(maximum_of(sd), [finding_of("edge")])]
    estimate, _, weights = taught(monkeypatch, own_tops)
    assert estimate.agreements == agreements
    assert len(estimate.notes) == notes
    assert estimate.warnings.kinds == ["own_edge", "incidental"]
    assert weights.tolist() == [1]


def test_no_bias_is_sought_about_an_unsettled_top(monkeypatch):
    assert not taught(monkeypatch, [OwnTop(maximum_of(1.0), [])] * 2, is_unsettled=True).estimate.warnings


# Bias


@pytest.mark.parametrize(
    ("prior", "spread", "shared_probe", "own_probe"),
    [(WIDE, None, 0.3 * 4, 0.3 * 2), (WIDE, 1.0, 3 * 4, 1.5 * 2), (FLAT, 1.0, 0.5, 0.5)],
)
def test_probes_are_longer_on_a_rough_likelihood_but_at_most_a_half_in_a_log(
    prior, spread, shared_probe, own_probe, monkeypatch
):
    along = panel_of(1, spread, dict.fromkeys(PRIORS, prior)).with_crests(np.zeros(1), [np.zeros((1, 5))])
    monkeypatch.setattr(type(along), "can_be_smoothed", not spread)
    monkeypatch.setattr(type(along), "units_at", units_at := Mock(side_effect=PisError("It broke.")))
    assert bias.shared_biases(along, maximum_of(4.0), [OwnTop(maximum_of(2.0), [])]).tolist() == [0]
    (probes,) = units_at.call_args.args[0]
    np.testing.assert_allclose(probes.max(axis=1), [shared_probe, own_probe])
    np.testing.assert_allclose(probes.min(axis=1), [-shared_probe, -own_probe])


def test_the_warning_names_only_the_biased_keys_and_the_largest_bias(monkeypatch):
    monkeypatch.setattr(bias, "shared_biases", lambda *_: np.array([0.8, 0.1, -1.3]))
    along = panel_of(priors=dict.fromkeys("abcd", WIDE), is_own=np.arange(4) == 3)
    assert "biased in a, c, by up to about 1.3 standard" in bias.bias_warning(along, None, []).message


def test_a_model_of_keys_alone_is_given_only_the_first_half_of_its_rows(monkeypatch):
    unit = replace(likelihood_of(hill, PRIORS), data=dataset([1, np.nan, 2, 3, 4, 5], times=np.arange(6)))
    monkeypatch.setattr(type(unit), "has_states", False)
    unit.family.model.given = lambda data: data.times.tolist()
    half = bias._first_half(unit)
    np.testing.assert_array_equal(half.data.values[:, 0], [1, np.nan, 2])
    assert half.family.model == [0, 1, 2]
    assert unit.family.model != half.family.model
    assert len(unit.data.values) == 6


def test_halves_are_done_without_where_the_model_needs_all_its_rows(monkeypatch):
    monkeypatch.setattr(bias, "_first_half", Mock(side_effect=PisError("Too short.")))
    assert bias._first_halves_at(panel_of(), []) is None


# The posterior


def test_an_integrated_likelihood_is_noisy_even_from_exact_filters_and_follows_the_draws():
    likelihood = posterior._untuned(panel_of())
    assert likelihood.is_noisy
    assert likelihood.must_follow
    assert not likelihood.can_be_smoothed
    assert not likelihood.has_particles
    assert likelihood.description == "a formula, for each of 2 units, at 2 draws of its own keys"


def test_a_point_keeps_the_own_keys_of_its_first_value_however_its_tasks_are_split(monkeypatch):
    monkeypatch.setattr(integrated, "points_a_task", lambda _: 3)
    likelihood = posterior._untuned(panel_of())
    scheduler = likelihood.context.scheduler
    monkeypatch.setattr(scheduler, "bar", bar := Mock(wraps=scheduler.bar))
    points = np.arange(5.0)[None]
    assert likelihood.terms_at(points).shape == (5, 2)
    assert bar.call_args.args[0] == 2 * 3  # for each unit, tasks of 2, 2 and 1 points
    first = likelihood.picked(points)
    likelihood.terms_at(points)
    np.testing.assert_array_equal(likelihood.picked(points), first)
    assert likelihood.asked.points == 10
    assert not likelihood.detached().picks


def test_proposals_are_tuned_for_the_draws_covariance_at_their_most_typical_point(monkeypatch):
    along = panel_of(1, priors=dict.fromkeys("abc", WIDE), is_own=np.arange(3) == 2)
    likelihood = posterior._untuned(along)
    monkeypatch.setattr(type(likelihood), "by_unit", by_unit := Mock(return_value=[]))
    points = np.array([[0, 4, 5, 11.0], [0.3, 0, 0.2, 0]])
    tuned = likelihood.tuned_among(points)
    ((_, task),) = by_unit.call_args.args[1]
    np.testing.assert_allclose(task.shared_root @ task.shared_root.T, np.cov(points))
    np.testing.assert_allclose(tuned.sds, points.std(axis=1, ddof=1))
    assert tuned.centre.tolist() == [5, 0.2]
    assert task.u.tolist() == [*tuned.centre, *likelihood.proposals[0].mean]


@pytest.mark.parametrize(("centre", "sds"), [([0, 9], [1, 1]), ([0, 0], [1, 9])])
def test_one_shared_key_that_has_moved_or_narrowed_is_enough_to_tune_again(centre, sds, monkeypatch):
    likelihood = replace(posterior._untuned(panel_of()), centre=np.array(centre), sds=np.array(sds))
    monkeypatch.setattr(type(likelihood), "tuned_about", lambda *_: "tuned")
    assert likelihood.tuned_among(np.array([[-1.0, 1], [-1, 1]])) == "tuned"


def test_own_draws_are_doubled_up_to_128():
    likelihood = posterior._untuned(panel_of(automatic=True))
    assert replace(likelihood, draws=64).quieter(None).draws == 128


def test_a_units_summary_follows_the_weights_and_is_checked_at_the_heaviest_draw(monkeypatch):
    monkeypatch.setattr(posterior, "check_posterior_exists", check := Mock(return_value="a doubt"))
    own = stats.norm.ppf((np.arange(400) + 0.5) / 400, 0, 2)
    weights = stats.norm.pdf(own, 1) / stats.norm.pdf(own, 0, 2)
    task = posterior._Draws(np.array([10 + own, own]), weights / weights.sum(), IS_OWN, 200.0, 0)
    summary = posterior._summary_of_unit(likelihood_of(hill, PRIORS), task)
    assert [*summary.table["mean"], *summary.table["sd"]] == pytest.approx([1, 1], abs=0.01)
    assert summary.findings == ["a doubt", None, None, None]
    given, middle = check.call_args.args
    assert middle == pytest.approx([1], abs=0.02)
    assert given.family.held_values[0] == pytest.approx(
        10 + 4 / 3, abs=0.02
    )  # where the densities' ratio peaks
    assert check.call_args.kwargs == {"is_top": True}


@pytest.mark.parametrize(("spread", "detailed"), [(0.0, True), (1.0, False)])
def test_a_panels_posterior_has_its_units_rows_findings_and_notes(spread, detailed, monkeypatch):
    def fit(likelihood):
        points = np.array([[0.0, 1, 2]])
        likelihood.at(points)
        return Fitted(
            shared_estimate(metrics={"ess": 3, "particles": 9}), likelihood, points, np.full(3, 1 / 3)
        )

    monkeypatch.setattr(posterior, "check_posterior_exists", lambda *_, **__: finding_of("improper"))
    monkeypatch.setattr(posterior, "_add_notes", add_notes := Mock())
    estimate, points, _ = posterior.posterior_of(Mock(fit=fit), panel_of(2, spread, detailed=detailed), "uv")
    assert [estimate.metrics[f"mean_own[{name}]"] for name in "uv"] == pytest.approx(np.mean(points, 2)[:, 1])
    assert ("particles" in estimate.metrics) == bool(spread)
    assert ("draws.json" in estimate.tables) == detailed
    assert estimate.warnings.kinds == ["own_improper"]
    assert add_notes.called
    assert "could have been missed" in estimate.notes[0]


def test_an_earlier_warning_of_missed_mass_leaves_no_agreement(monkeypatch):
    monkeypatch.setattr(rivals, "_ends_of_starts", lambda *_: [Peak(np.zeros(1), 0.0)])
    estimate = estimate_of([0], agreements=["a second search"])
    estimate.warnings.add(finding_of("missed_mass"))
    likelihood = posterior._untuned(panel_of())
    rivals.look_for_rivals(Fitted(estimate, likelihood, np.array([[-1.0, 1]]), np.full(2, 0.5)), None)
    assert not estimate.agreements


def test_a_rivals_height_is_the_best_of_several_estimates(monkeypatch):
    monkeypatch.setattr(rivals, "heights_at", lambda _, points: points[0] - np.arange(points.shape[1]))
    assert rivals._height(None, np.array([4.0])) == 4


@pytest.mark.parametrize(
    ("smooth", "outcome", "ends"),
    [((True, True), lambda starts: starts, 6), ((True, True), PisError(), 0), ((True, False), None, 0)],
)
def test_rivals_are_sought_from_six_starts_if_every_unit_can_be_climbed(smooth, outcome, ends, monkeypatch):
    along = panel_of()
    units = tuple(Mock(can_be_smoothed=can) for can in smooth)
    monkeypatch.setattr(rivals, "ProfiledSearch", search := Mock())
    search.return_value.from_starts.side_effect = outcome
    assert len(rivals._ends_of_starts(replace(posterior._untuned(along), units=units), along)) == ends
    assert search.call_args.args[0].units == units if all(smooth) else not search.called


@pytest.mark.parametrize("has_own", [True, False])
def test_learn_integrates_only_if_a_key_is_the_units_own(has_own, monkeypatch):
    monkeypatch.setattr(fitting, "posterior_of", lambda *_: "integrated")
    monkeypatch.setattr(fitting.Learn, "fit", lambda *_: Fitted("estimate", None, "points", "weights"))
    answer = fitting._taught(fitting.Learn.model_construct(), panel_of(is_own=IS_OWN & has_own), ["u", "v"])
    assert answer == ("integrated" if has_own else ("estimate", ["points"] * 2, "weights"))


# The size of the bias


def bias_of(formula):
    unit = likelihood_of(formula, PRIORS).detached()
    along = fitting._panel_of({0: unit}, IS_OWN, context_of()).with_crests(np.zeros(1), [np.zeros((1, 5))])
    return bias.shared_biases(along, maximum_of(0.7), [OwnTop(maximum_of(0.5), [])]).item()


@pytest.mark.parametrize(("information", "share"), [(0.1, 0.4), (0.3, 1), (4, 1)])
def test_an_own_key_with_under_a_quarter_of_the_usual_information_pulls_in_proportion(
    information, share, monkeypatch
):
    monkeypatch.setattr(bias, "_first_halves_at", lambda *_: None)
    pull = bias_of(lambda shared, own: -2 * information * np.exp(shared / 50) * own**2)
    # Half the slope of the information's log, in the shared key's errors.
    assert pull == pytest.approx(-share * 0.7 / 50 / 2, rel=0.01)


def test_halves_that_agree_give_no_bias_even_beside_their_top(monkeypatch):
    def half(shared, own):
        return -((own - 1 - shared / 5) ** 2)

    monkeypatch.setattr(bias, "_first_halves_at", lambda _, probes: np.array([half(*u) for u in probes]))
    assert bias_of(lambda *u: 2 * half(*u)) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("can_be_smoothed", [True, False])
@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_bias_is_sought_under_common_numbers_where_noise_can_be_smoothed(
    spread, can_be_smoothed, monkeypatch
):
    along = panel_of(1, spread)
    monkeypatch.setattr(type(along), "can_be_smoothed", can_be_smoothed)
    monkeypatch.setattr(type(along), "smoothed", smoothed := Mock(return_value=along))
    bias.shared_biases(along, maximum_of(1.0), [OwnTop(maximum_of(1.0), [])])
    assert smoothed.called == (spread > 0 and can_be_smoothed)


def test_a_row_with_one_value_counts_towards_its_half():
    rows = [[1, np.nan], [2, np.nan], [3, 3], [4, 4]]
    half = bias._first_half(replace(likelihood_of(hill, PRIORS), data=dataset(rows)))
    np.testing.assert_array_equal(half.data.values[:, 0], [1, 2, np.nan, np.nan])


# Before the fit


def test_a_panel_is_refused_before_any_unit_is_tried(monkeypatch):
    monkeypatch.setattr(fitting, "_tried", Mock(side_effect=AssertionError))
    model = family_of(**PRIORS).model
    for learner, words in [
        (fitting.Pmmh.model_construct(priors=PRIORS), "only if all keys are shared"),
        (
            fitting.MaximumLikelihood.model_construct(priors=PRIORS, profile=["own"]),
            "only shared keys: shared",
        ),
    ]:
        with pytest.raises(PisError, match=words):
            fitting.fit_panel([fitting.Unit("u", model, None, learner)], ["own"], None)


def test_a_unit_is_given_up_after_a_hundred_draws_and_still_counts_on_the_bar():
    hopeless = likelihood_of(lambda shared, own: own - np.inf, PRIORS)
    units = [Mock(), Mock()]
    units[0].learner.starting_likelihood.return_value = hopeless
    units[1].learner.starting_likelihood.return_value = likelihood_of(hill, PRIORS)
    scheduler = MagicMock()
    likelihoods, failures = fitting._tried(units, context_of(scheduler=scheduler))
    assert (list(likelihoods), list(failures)) == ([1], [0])
    assert hopeless.asked.points == 1 + 100
    assert scheduler.bar.return_value.__enter__.return_value.update.call_count == 2


@pytest.mark.parametrize(("rows", "units"), [(50, 8), (60, 7), (49, 9)])
def test_a_pilot_takes_short_units_until_it_has_four_hundred_rows(rows, units):
    along = panel_of(12).with_each(lambda _, unit: replace(unit, data=dataset(np.ones(rows))))
    assert len(along.pilot(np.random.default_rng(0)).units) == units


def test_own_keys_follow_their_crests_slope_from_its_centre():
    along = panel_of(1).with_crests(np.ones(1), [np.array([[10.0, 1, 0, 0, 3]])])
    assert along.placed(np.array([[0.0, 3]]))[0].tolist() == [[0, 3], [7, 16]]
