"""Single steps of a panel's searches and integrals: what each keeps, hands on and tries again."""

from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from scipy import stats

from pis.samplers.learning.maximum.search import Maximum, Peak, Shape
from pis.samplers.learning.maximum.stages import Schedule
from pis.samplers.learning.maximum.terrain import Point
from pis.samplers.learning.panel import (
    fitting,
    integrated,
    noisy_search,
    posterior,
    profiled,
    profiled_search,
)
from pis.samplers.learning.panel.crests import Crest
from pis.samplers.learning.panel.own_tops import OwnTop
from pis.samplers.learning.panel.proposals import OwnProposal
from pis.samplers.learning.panel.solos import Solo, dissenting_solos
from tests.helpers import assert_mean
from tests.samplers.panel_hill import IS_OWN, PRIORS, WIDE, hill
from tests.stand_ins import context_of, estimate_of, likelihood_of

pytestmark = pytest.mark.usefixtures("quiet_numpy")

FLAT = ["flat_log"]


def panel_of(formula=hill, spread=0.0, priors=PRIORS, is_own=IS_OWN, **settings):
    unit = likelihood_of(formula, priors, spread).detached()
    return fitting._panel_of({0: unit}, is_own, context_of(**settings))


def end_at(shared, value, own=0.0):
    crest = Crest.guessed(np.array([own]), 1)
    return profiled_search._End(Point(np.array([shared]), value), np.ones(1), crest.table[None])


def top_at(own, value):
    return OwnTop(Maximum(Peak(np.array([own]), value), np.eye(1)), [])


# The smooth search


@pytest.mark.parametrize(("gain", "is_adopted"), [(0.9, False), (1.1, True)])
def test_a_solos_top_is_adopted_if_it_is_clearly_higher(gain, is_adopted, monkeypatch):
    monkeypatch.setattr(profiled_search.SmoothSearch, "survey", lambda *_: SimpleNamespace(ends=[]))
    monkeypatch.setattr(profiled_search, "dissenting_solos", lambda *_: [Solo(0, np.array([4.0]), [6.0])])
    search = profiled_search.ProfiledSearch(panel_of())
    search.top = Point(np.zeros(1), -5.0)
    search._ascended = Mock(return_value=[end_at(4.0, -5 + gain * search.same_top, own=7.0)])
    survey = search.survey(np.zeros(1), 2)
    (ascent,) = search._ascended.call_args.args[0]
    assert (ascent.start.item(), ascent.own.item(), ascent.is_far) == (4, 6, False)
    assert len(survey.ends) == len(search.ends) == is_adopted
    assert [*search.top.u, *search.profile.crests[0].own] == ([4, 7] if is_adopted else [0, 0.5])
    assert search.terrain.likelihood is search.profile


def test_only_an_end_that_would_gain_by_anothers_own_keys_climbs_again():
    search = profiled_search.ProfiledSearch(panel_of())
    ends = search.ends = [end_at(2.0, -2.0, own=1.0), end_at(2.0, -10.0, own=3.0)]
    search._ascended = Mock(return_value=["better"])
    first, second = search._pooled(ends)
    (ascent,) = search._ascended.call_args.args[0]
    assert first is ends[0]
    assert second == "better"
    assert (ascent.own.tolist(), ascent.is_far) == ([[[1, 3]]], False)
    assert search._gain_by(ascent.own, ends[1]) == 8


@pytest.mark.parametrize("value", [7.0, -np.inf])
def test_ends_that_are_level_or_all_impossible_are_not_pooled(value):
    search = profiled_search.ProfiledSearch(panel_of())
    search.ends = [end_at(0.0, value), end_at(1.0, value)]
    assert search._pooled(search.ends) is search.ends


@pytest.mark.parametrize(("gain", "attempts"), [(0.24, 1), (0.26, 3)])
def test_settling_is_tried_up_to_three_times_while_the_units_own_tops_gain(gain, attempts, monkeypatch):
    search = profiled_search.ProfiledSearch(panel_of(lambda *u: hill(*u) - 9))
    search.top = Point(np.array([2.0]), -11.0)
    settle = Mock(return_value=Maximum(None, None, Shape(0.0, None, None, None, None)))
    monkeypatch.setattr(profiled_search.SmoothSearch, "settle", settle)
    monkeypatch.setattr(
        profiled_search,
        "smooth_own_tops",
        lambda *_: [top_at(0.0, search.top.value + gain * search.same_top)],
    )
    maximum = search.settle(Peak(np.array([50.0]), -np.inf))
    assert maximum.shape.shortfall == pytest.approx(gain * search.same_top if attempts > 1 else 0)
    assert settle.call_count == attempts
    assert settle.call_args.args[0].value == pytest.approx(-9, abs=0.01)
    np.testing.assert_array_equal(search.profile.centre, search.top.u)
    assert search.profile.crests[0].slopes.item() == pytest.approx(0.5, rel=1e-3)


def test_the_guide_is_the_shared_keys_variance_in_their_own_units():
    profile = profiled.profiled(panel_of(lambda shared, own: -(shared**2) / 50))
    _, guide = profiled_search._scales_and_guide(profile, np.zeros(1), np.ones(1))
    assert guide.item() == pytest.approx(25, rel=1e-3)


@pytest.mark.parametrize(("value", "expected"), [(-3.0, "estimated"), (-np.inf, -np.inf)])
def test_a_noisy_end_is_valued_afresh_unless_it_is_impossible(value, expected, monkeypatch):
    monkeypatch.setattr(profiled_search, "estimated", lambda _, u: Peak(u, "estimated"))
    assert profiled_search.ProfiledSearch(panel_of(spread=1))._peak_of(end_at(0.0, value)).value == expected


def test_the_three_units_that_gain_most_alone_are_followed(monkeypatch):
    ends = [[0, 0, gain] for gain in (6.0, 9, 7, 8)]
    monkeypatch.setattr(profiled.Profiled, "by_unit", lambda *_: ends)
    solos = dissenting_solos(profiled.profiled(panel_of()), np.zeros(1), np.ones(1))
    assert [solo.number for solo in solos] == [1, 3, 2]


# The profile


@pytest.mark.parametrize("starts", [[-3.0, 3], [3.0, -3]])
def test_a_unit_climbs_from_the_better_of_two_candidates(starts):
    unit = likelihood_of(lambda shared, own: np.maximum(-((own - 3) ** 2), -1 - (own + 3) ** 2), PRIORS)
    top, _ = profiled._climbed(unit, IS_OWN, np.array([[0, 0], starts]), np.ones(1))
    assert top.u == pytest.approx([0, 3], abs=0.01)


def test_the_safer_guess_has_the_new_shared_keys_and_the_crests_own():
    assert profiled._held_at(Crest.guessed(np.array([7.0]), 1), IS_OWN, np.array([2.0, 9])).tolist() == [2, 7]


def test_newton_is_given_the_crests_curved_axes_and_the_lookouts_of_keys_at_an_edge(monkeypatch):
    monkeypatch.setattr(profiled, "_by_newton", newton := Mock(return_value=Point(np.zeros(3), 0.0)))
    crest = Crest.guessed(np.zeros(2), 1)._replace(
        axes=np.array([[0, 0], [2.0, 0]]), lookouts=np.array([5.0, 0])
    )
    profiled._tops_of_unit(None, profiled._Following(np.zeros((3, 1)), np.arange(3) > 0, crest.table))
    *_, axes, lookouts = newton.call_args.args
    assert axes.tolist() == [[0], [0], [2]]
    assert lookouts.tolist() == [[0], [5], [0]]


@pytest.mark.parametrize(("bend", "is_trusted"), [(0.09, False), (0.11, True)])
def test_newton_is_trusted_down_to_a_tenth_of_the_crests_curvature(bend, is_trusted):
    unit = likelihood_of(lambda shared, own: -bend * own**2 / 2, PRIORS)
    top = profiled._by_newton(unit, np.zeros(2), np.array([[0], [1.0]]), np.array([[0], [9.0]]))
    assert (top is not None) == is_trusted


def test_the_first_lookout_counts_beside_a_curved_axis():
    unit = likelihood_of(lambda a, b: a - b**2 / 2, PRIORS)
    assert profiled._by_newton(unit, np.zeros(2), np.array([[0], [1.0]]), np.array([[1.0], [0]])) is None


# The noisy search


def noisy_search_of(is_own=IS_OWN, **settings):
    return noisy_search.PanelNoisySearch(panel_of(spread=1e-8, is_own=is_own, **settings), Schedule())


def test_settling_a_noisy_panel_finds_its_crests_at_the_best_point_first(monkeypatch):
    monkeypatch.setattr(noisy_search.NoisySearch, "settle", lambda self, _: self.likelihood)
    along = noisy_search_of().settle(Peak(np.array([3.0]), 0.0))
    (crest,) = along.crests
    assert [*along.centre, *crest.own, *crest.slopes[0]] == pytest.approx([3, 1.5, 0.5], abs=0.01)


@pytest.mark.parametrize("has_own", [True, False])
def test_a_noisy_search_ends_with_each_unit_at_its_own_top(has_own, monkeypatch):
    monkeypatch.setattr(noisy_search, "_noisy_own_top", lambda unit, task: top_at(7.0, 0.0))
    search = noisy_search_of(IS_OWN & has_own)
    search._finish(np.ones(len(search.family.start)))
    assert len(search.own_tops) == has_own
    assert search.likelihood.crests[0].own.tolist() == ([7] if has_own else [])


@pytest.mark.parametrize(("is_own", "climbs"), [(IS_OWN, False), (np.zeros(2, bool), True)])
def test_a_profile_climbs_only_if_another_key_is_shared(is_own, climbs, monkeypatch):
    monkeypatch.setattr(noisy_search, "climbed", climbed := Mock(side_effect=lambda _, u, *__: (u, None)))
    monkeypatch.setattr(noisy_search, "_crested", lambda along, *_: along)
    search = noisy_search_of(is_own)
    search._profiled(0, search.family.start)
    assert climbed.called == climbs


def test_starts_are_chosen_with_a_quarter_of_the_particles_rounded_up():
    search = noisy_search_of()
    search.pilot = Mock(particles=101)
    search.pilot.with_particles.return_value.at.return_value = np.zeros(1)
    search._best_of(np.zeros((1, 1)), 1)
    search.pilot.with_particles.assert_called_once_with(26)


def test_the_best_end_brings_its_crests_and_its_axes():
    search = noisy_search_of()
    search._on_the_panel(noisy_search._Place("its crests", None, "its axes"), Peak(np.zeros(1), -3.0))
    assert (search.likelihood, search.axes) == ("its crests", "its axes")


def test_a_unit_climbs_along_its_crests_axes_though_they_hold_zeros(monkeypatch):
    monkeypatch.setattr(noisy_search, "climbed", lambda _, u, axes, *__: (axes, None))
    crest = Crest.guessed(np.zeros(2), 1)._replace(axes=np.diag([7.0, 8]))
    task = noisy_search._Fitting(np.zeros(3), np.arange(3) > 0, crest.table, None, 0)
    _, axes, _ = noisy_search._own_climb(likelihood_of(None, dict.fromkeys("abc", WIDE), 1), task, 1, 1)
    assert axes.tolist() == [[7, 0], [0, 8]]


# Integrals

SLOPING = OwnProposal(
    np.array([1.0]), np.array([[0.8]]), np.linspace(-2.25, 2.25, 7)[None], np.array([[0.5]])
)


def integrated_of(**fields):
    return replace(posterior._untuned(panel_of()), centre=np.array([2.0]), proposals=(SLOPING,), **fields)


def test_an_integrals_mean_is_the_marginal_likelihood_and_its_picks_follow_the_posterior():
    likelihood = integrated_of(draws=32)
    task = integrated._Integral(np.full((1, 300), 4.0), likelihood.centre, IS_OWN, SLOPING.table, 32, 0)
    log_means, picks = integrated._integrals(likelihood.units[0], task).T
    # The unit sees its own key at 2, with a variance of a quarter, and the prior's is 9.
    marginal = np.exp(-8) * (np.pi / 2) ** 0.5 * stats.norm.pdf(2, 0, 9.25**0.5)
    assert_mean(np.exp(log_means) / marginal, 1)
    assert np.exp(log_means).std() < 0.1 * marginal
    assert_mean((picks - 2 * 9 / 9.25) ** 2, 0.25 * 9 / 9.25)
    assert likelihood.at(np.array([[4.0]])) == pytest.approx(np.log(marginal), abs=0.3)


def test_own_keys_are_placed_along_their_proposals_slope():
    assert integrated_of().placed(np.array([[0.0, 6]]))[0].tolist() == [[0, 6], [0, 3]]


@pytest.mark.parametrize(("move", "former_sd", "serves"), [(14, 49, True), (16, 49, False), (14, 51, False)])
def test_proposals_serve_until_the_draws_move_by_one_and_a_half_sds_or_narrow_five_times(
    move, former_sd, serves, monkeypatch
):
    likelihood = integrated_of(sds=np.array([former_sd]))
    monkeypatch.setattr(type(likelihood), "tuned_about", lambda *_: "tuned")
    assert (likelihood.tuned_among(2 + move + np.array([[-10.0, 10]])) is likelihood) == serves


def test_own_draws_are_not_doubled_beyond_128():
    assert integrated_of(draws=128).quieter(None) is None


@pytest.mark.parametrize(("other_shared", "notes"), [(WIDE, ["improper"]), (FLAT, [])])
def test_one_improper_own_key_is_noted_unless_a_shared_one_has_been(other_shared, notes):
    along = panel_of(priors={"a": WIDE, "b": other_shared, "c": WIDE, "d": FLAT}, is_own=np.arange(4) > 1)
    estimate = estimate_of([0])
    posterior._add_notes(estimate, Mock(improper_note=lambda: "improper"), ["u"], [Mock(notes=[])], along)
    assert estimate.notes == notes
