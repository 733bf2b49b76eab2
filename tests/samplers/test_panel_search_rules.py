"""The limits within a panel's searches: Newton's steps, turns, pilots and solos."""

from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest

from pis.core.errors import PisError
from pis.core.findings import About, Finding, Gravity
from pis.samplers.learning.maximum.search import Peak
from pis.samplers.learning.maximum.stages import Schedule
from pis.samplers.learning.maximum.terrain import Point
from pis.samplers.learning.panel import (
    fitting,
    keys,
    noisy_search,
    own_tops,
    profiled,
    profiled_search,
    solos,
)
from pis.samplers.learning.panel.crests import Crest
from pis.samplers.learning.panel.profiled_search import ProfiledSearch
from tests.samplers.panel_hill import IS_OWN, PRIORS, WIDE, hill
from tests.stand_ins import Keys, context_of, dataset, likelihood_of

pytestmark = pytest.mark.usefixtures("quiet_numpy")

OWN_AXIS = np.array([[0], [1.0]])
NO_MOVES = np.zeros((2, 0))


def impossible(shared, own):
    return own - np.inf


def failing(shared, own):
    raise PisError("It broke.")


def panel_of(*formulas, spread=0.0, priors=PRIORS, is_own=IS_OWN, **settings):
    units = [likelihood_of(formula, priors, spread).detached() for formula in formulas]
    return fitting._panel_of(dict(enumerate(units)), is_own, context_of(**settings))


def profile_of(*formulas, **settings):
    return profiled.profiled(panel_of(*formulas, **settings))


# Crests and the profile


def test_a_crest_survives_its_table_and_a_guess_has_unit_scales_and_no_shape():
    crest = Crest(*np.arange(6.0).reshape(3, 2), np.array([[6.0, 7], [8, 9]]), np.arange(6.0).reshape(2, 3))
    for read, written in zip(Crest.of_table(crest.table), crest, strict=True):
        np.testing.assert_array_equal(read, written)
    assert Crest.guessed(np.array([7.0]), 2).table.tolist() == [[7, 1, 0, 0, 0, 0]]


@pytest.mark.parametrize(("units", "is_itself"), [(4, True), (5, False)])
def test_a_panel_of_four_long_units_is_its_own_pilot(units, is_itself):
    along = panel_of(*[hill] * units).with_each(lambda _, unit: replace(unit, data=dataset(np.ones(400))))
    assert (along.pilot(np.random.default_rng(0)) is along) == is_itself


def test_a_part_of_a_family_holds_the_other_blocks_where_they_were():
    model = Keys({"a": 1.0, "P": [0.5, 0.25, 0.25], "b": 1.0})
    whole = keys.Family(model, {"a": ["flat_log"], "P": ["dirichlet", 1], "b": WIDE})
    part = keys.Part(whole, np.array([False, True, True, False]), np.array([np.log(3), 0, 0, 7]))
    assert part.names == ["P_0", "P_1", "P_2"]
    assert part.improper.tolist() == [False, False]
    assert part.changes([0.1, 0.2, 0.7]) == {"a": pytest.approx(3), "P": [0.1, 0.2, 0.7], "b": 7}


@pytest.mark.parametrize(("gain", "calls"), [(4.9e-4, 1), (5.1e-4, 2)])
def test_a_newton_step_that_promises_little_is_added_untried(gain, calls):
    formula = Mock(side_effect=lambda shared, own: -2 * own**2)
    start = np.array([0, (gain / 2) ** 0.5])
    top = profiled._by_newton(likelihood_of(formula, PRIORS), start, OWN_AXIS, NO_MOVES)
    assert formula.call_count == calls
    assert [*top.u, top.value] == pytest.approx([0, 0, 0], abs=1e-9)


def test_newton_gives_up_after_five_steps():
    endless_slope = Mock(at_with_seed=Mock(return_value=np.array([0, 0.0392, -0.0408])))
    assert profiled._by_newton(endless_slope, np.zeros(2), OWN_AXIS, NO_MOVES) is None
    assert endless_slope.at_with_seed.call_count == 5


@pytest.mark.parametrize(("gain", "stays"), [(0.9e-4, True), (1.1e-4, False)])
def test_a_key_leaves_its_edge_if_any_lookout_gains(gain, stays):
    unit = likelihood_of(lambda shared, own: gain * own, PRIORS)
    top = profiled._by_newton(unit, np.zeros(2), NO_MOVES, np.hstack([-OWN_AXIS, OWN_AXIS]))
    assert (top is not None) == stays


def test_newton_needs_every_axis_to_be_as_it_was():
    unit = likelihood_of(lambda a, b: -(a**2) / 2 - 50 * b**2, PRIORS)
    assert profiled._by_newton(unit, np.zeros(2), np.eye(2), NO_MOVES) is None
    assert profiled._by_newton(likelihood_of(impossible, PRIORS), np.zeros(2), NO_MOVES, NO_MOVES) is None


def test_the_profile_climbs_once_for_a_value_and_its_gradient_and_remembers_only_the_latest():
    profile = profile_of(hill, hill)
    profile.at(np.ones((1, 1)))
    _, gradient = profile.value_and_gradient(np.ones(1), np.array([1e-3]))
    assert gradient == pytest.approx([-2], abs=0.01)
    assert profile.asked.points == 1
    profile.at(np.zeros((1, 1)))
    profile.at(np.ones((1, 1)))
    assert profile.asked.points == 3


def test_an_impossible_profile_has_no_gradient_no_crest_and_no_guide():
    profile = profile_of(impossible).crested(np.ones(1), np.ones(1), [np.array([[4.0]])])
    assert profile.crests[0].table.tolist() == [[4, 1, 0, 0, 0]]
    value, gradient = profile.value_and_gradient(np.ones(1), np.ones(1))
    assert value == -np.inf
    assert np.isnan(gradient).all()
    scales, guide = profiled_search._scales_and_guide(profile, np.ones(1), np.array([7.0]))
    assert (scales.tolist(), guide.size) == ([7], 0)


def test_a_saddle_gives_no_guide():
    priors = dict.fromkeys(["a", "b", "own"], WIDE)
    profile = profile_of(lambda a, b, own: 3 * a * b - a**2 - b**2, priors=priors, is_own=np.arange(3) == 2)
    assert profiled_search._scales_and_guide(profile, np.zeros(2), np.ones(2))[1].size == 0


def test_a_crest_in_two_own_keys_has_their_covariance_and_their_slopes():
    cov = np.array([[4, 0.3], [0.3, 0.09]])

    def formula(shared, *own):
        offsets = np.array(own) - np.outer([3, -0.5], shared)
        return -(offsets * np.linalg.solve(cov, offsets)).sum(axis=0) / 2

    unit = likelihood_of(formula, dict.fromkeys("abc", WIDE))
    task = profiled._Finding(np.array([[2.0], [6], [-1]]), np.arange(3) > 0, np.array([0.2, 1, 1]))
    crest = Crest.of_table(profiled._crest_of_unit(unit, task))
    np.testing.assert_allclose(crest.axes @ crest.axes.T, cov, rtol=1e-3)
    np.testing.assert_allclose(crest.slopes, [[3], [-0.5]], rtol=1e-3)


def test_a_level_ridge_between_own_keys_has_no_axis():
    unit = likelihood_of(lambda shared, b, c: -((b + c) ** 2), dict.fromkeys("abc", WIDE))
    table = profiled._crest_of_unit(unit, profiled._Finding(np.zeros((3, 1)), np.arange(3) > 0, np.ones(3)))
    np.testing.assert_allclose(np.abs(Crest.of_table(table).axes), [[8**-0.5, 0]] * 2, atol=1e-3)


@pytest.mark.parametrize(("rim", "lookout"), [(10.0, 8.5), (-2.0, -1.0)])
def test_a_lookout_lies_short_of_the_rim_but_at_least_halfway(rim, lookout, monkeypatch):
    edges = SimpleNamespace(rims={0: Point(np.array([3 + rim]), 0.0)}, is_interior=np.array([False]))
    monkeypatch.setattr(profiled, "edges_at", lambda *_: edges)
    monkeypatch.setattr(profiled, "refuse_if_unbounded", refuse := Mock())
    task = profiled._Finding(np.array([[6.0], [3]]), IS_OWN, np.ones(2))
    crest = Crest.of_table(profiled._crest_of_unit(likelihood_of(hill, PRIORS), task))
    assert crest.lookouts == pytest.approx([lookout], abs=1e-3)
    assert refuse.called


@pytest.mark.parametrize(
    ("prior", "scale", "guess"), [(WIDE, 3, 6), (["flat_log"], 3, 2), (["flat_log"], 0.4, 0.8)]
)
def test_one_of_four_units_has_twice_the_panels_scale_but_at_most_two_in_a_log(
    prior, scale, guess, monkeypatch
):
    profile = profile_of(*[hill] * 4, priors={"shared": prior, "own": WIDE})
    monkeypatch.setattr(profiled.Profiled, "by_unit", by_unit := Mock(return_value=np.zeros((4, 1, 5))))
    profile.crested(np.zeros(1), np.array([scale]), [np.zeros((1, 1))] * 4)
    assert by_unit.call_args.args[1][0].task.scales.tolist() == [guess, 1]
    by_unit.return_value = np.zeros((4, 3))
    solos.dissenting_solos(profile, np.zeros(1), np.array([scale]))
    assert by_unit.call_args.args[1][0].task.scales.tolist() == [guess, 1]


# The smooth search


@pytest.mark.parametrize(("units", "dissenters"), [(20, 3), (21, 0)])
def test_units_are_fitted_alone_only_among_twenty_or_fewer(units, dissenters, monkeypatch):
    monkeypatch.setattr(solos, "_solo", lambda *_: np.array([0, 0, 9.0]))
    assert len(solos.dissenting_solos(profile_of(*[hill] * units), np.zeros(1), np.ones(1))) == dissenters


def test_a_unit_alone_gains_from_its_start_and_nothing_if_it_fails(monkeypatch):
    start = solos._Start(np.array([2.0, 1]), np.ones(2))
    unit = likelihood_of(lambda *u: 50 + hill(*u), PRIORS)
    assert solos._solo(unit, start)[-1] == pytest.approx(2, abs=0.1)
    monkeypatch.setattr(solos, "climb", Mock(side_effect=PisError("It broke.")))
    assert solos._solo(unit, start).tolist() == [2, 1, 0]


def end_at(shared, value, own=0.0):
    return profiled_search._End(Point(np.array([shared]), value), np.ones(1), np.full((1, 1, 5), own))


def test_only_the_very_first_start_keeps_the_configured_own_keys_and_the_best_end_is_adopted():
    search = ProfiledSearch(panel_of(hill))
    search._pooled = lambda ends: ends
    search._ascended = Mock(side_effect=[[end_at(1, -5), end_at(2, -3, own=7)], [end_at(3, -4)]])
    peaks = search.from_starts([np.zeros(1), np.ones(1)]) + search.from_starts([np.ones(1)])
    first, second, third = (ascent for call in search._ascended.call_args_list for ascent in call.args[0])
    assert first.own.tolist() == [[[0.5]]]
    assert second.own.shape == third.own.shape == (1, 1, 6)
    assert all(ascent.is_far for ascent in (first, second, third))
    assert [peak.value for peak in peaks] == [end.top.value for end in search.ends] == [-5, -3, -4]
    assert [*search.top.u, *search.likelihood.centre, *search.profile.crests[0].own] == [2, 2, 7]


def test_an_approach_leaves_the_crests_at_its_end():
    search = ProfiledSearch(panel_of(hill))
    end = search.approach(np.array([3.0]))
    assert [*end, *search.likelihood.crests[0].own] == pytest.approx([0, 0], abs=0.05)
    np.testing.assert_array_equal(search.likelihood.centre, end)


def test_a_point_is_valued_with_the_own_keys_at_their_tops():
    profile = profile_of(hill, hill).crested(np.zeros(1), np.ones(1), [np.zeros((1, 1))] * 2)
    assert ProfiledSearch(profile.along).valued(np.array([3.0])).value == pytest.approx(-9, abs=1e-3)


def test_the_best_candidates_become_starts_in_either_search():
    candidates = np.array([[9.0, 0.5, -7, 2]])
    smooth = ProfiledSearch(panel_of(hill))
    noisy = noisy_search.PanelNoisySearch(panel_of(hill, spread=1e-8), Schedule())
    for search in (smooth, noisy):
        assert np.ravel(search._best_of(candidates, 2)).tolist() == [0.5, 2]


def test_a_search_without_ends_draws_three_starts_for_the_own_keys():
    search = ProfiledSearch(panel_of(hill, hill))
    assert np.shape(search._own_starts()) == (3, 2, 1)
    search.ends = [end_at(0, 0, own=4)]
    assert np.ravel(search._own_starts()).tolist() == [4]


@pytest.mark.parametrize(("count", "value", "looks"), [(1, 0, False), (2, -np.inf, False), (2, 0, True)])
def test_solos_are_not_sought_after_one_start_or_without_a_top(count, value, looks, monkeypatch):
    monkeypatch.setattr(profiled_search.SmoothSearch, "survey", lambda *_: None)
    monkeypatch.setattr(profiled_search, "dissenting_solos", dissenting := Mock(return_value=[]))
    search = ProfiledSearch(panel_of(hill))
    search.top = Point(np.zeros(1), value)
    search.survey(np.zeros(1), count)
    assert dissenting.called == looks


def test_a_failure_at_others_own_keys_is_no_gain_and_no_possible_point():
    search = ProfiledSearch(panel_of(hill, failing))
    own = np.zeros((2, 1, 2))
    assert search._gain_by(own, end_at(0, -9)) == 0
    assert not profiled_search._is_possible(search.profile, np.zeros(1), own)


def test_a_point_is_possible_if_each_unit_has_one_candidate_that_is():
    profile = profile_of(hill, lambda shared, own: np.where(own > 0, 0, -np.inf))
    assert profiled_search._is_possible(profile, np.zeros(1), np.array([[[0.0, 0]], [[-1, 1]]]))
    assert not profiled_search._is_possible(profile, np.zeros(1), np.array([[[0.0, 0]], [[-1, -1]]]))


@pytest.mark.parametrize(("gain", "turns"), [(1.9, 2), (2.1, 8)])
def test_a_pilot_takes_up_to_eight_turns_while_each_gains_two_nats(gain, turns, monkeypatch):
    tops = [(Point(np.zeros(1), 50 + gain * turn), np.ones(1)) for turn in range(20)]
    monkeypatch.setattr(profiled_search, "climb", climb := Mock(side_effect=tops))
    monkeypatch.setattr(profiled.Profiled, "crested", lambda self, *_: self)
    task = profiled_search._Ascent(np.zeros(1), np.ones(1), np.zeros((1, 1, 1)), True, 0)
    profiled_search._by_pilot(profile_of(hill), task, np.random.default_rng(0))
    assert climb.call_count == turns


def test_a_units_findings_leave_out_those_of_the_whole_search(monkeypatch):
    findings = [Finding(kind, About.PARAMETERS, Gravity.GRAVE, "") for kind in ("one_start", "edge", "noisy")]
    monkeypatch.setattr(own_tops, "findings", lambda *_: [None, *findings])
    monkeypatch.setattr(own_tops, "errors_and_intervals", lambda *_: (None, None))
    assert own_tops.own_top(Mock(), None, None).findings == [findings[1]]


# The noisy search


@pytest.mark.parametrize(
    ("move", "is_at_top", "has_own", "turns"),
    [
        (1.9, True, True, 1),
        (2.1, True, True, 5),
        (2.1, True, False, 1),
        (0, False, True, 5),
        (0, None, True, 1),
    ],
)
def test_turns_end_at_a_top_within_an_axis_of_the_crests(move, is_at_top, has_own, turns, monkeypatch):
    quadratic = (
        None if is_at_top is None else SimpleNamespace(next_axes=np.array([[2.0]]), is_at_top=is_at_top)
    )
    climbed = Mock(side_effect=lambda _, u, *__: (u + move, quadratic))
    monkeypatch.setattr(noisy_search, "climbed", climbed)
    monkeypatch.setattr(noisy_search, "_crested", lambda _, u, axes: Mock(centre=u, is_own=IS_OWN & has_own))
    noisy_search.PanelNoisySearch._in_turns(Mock(), noisy_search._Place(None, np.ones(1), np.eye(1)), 5)
    assert climbed.call_count == turns


def test_the_highest_pilot_end_goes_first_and_the_ends_keep_their_starts_order(monkeypatch):
    search = noisy_search.PanelNoisySearch(panel_of(hill, spread=1), Schedule())
    monkeypatch.setattr(noisy_search, "roughly_valued", lambda _, u: Peak(u, u[0]))
    search._in_turns = lambda place, _: place
    search._on_the_panel = Mock(side_effect=lambda _, peak: peak)
    ends = search.from_starts(list(np.array([[1.0], [3], [2]])))
    assert [call.args[1].value for call in search._on_the_panel.call_args_list] == [3, 2, 1]
    assert [end.value for end in ends] == [1, 3, 2]


@pytest.mark.parametrize(("units", "words"), [(4, "noisy likelihood"), (6, "compared on 4 of the units")])
def test_the_method_says_whether_a_pilot_compared_the_starts(units, words):
    along = panel_of(*[hill] * units, spread=1).with_each(
        lambda _, unit: replace(unit, data=dataset(np.ones(400)))
    )
    assert noisy_search.PanelNoisySearch(along, Schedule()).method.endswith(words)


def test_a_noisy_unit_without_a_quadratic_keeps_its_guess_and_has_no_error(monkeypatch):
    monkeypatch.setattr(noisy_search, "climbed", lambda _, u, *__: (u + 9, None))
    monkeypatch.setattr(noisy_search, "own_top", lambda search, survey, top: top)
    unit = likelihood_of(hill, PRIORS, spread=1)
    task = noisy_search._Fitting(np.array([1.0, 2]), IS_OWN, np.full((1, 5), 2.0), np.eye(1), 0)
    assert noisy_search._noisy_crest(unit, task).tolist() == [[2, 1, 0, 0, 0]]
    top = noisy_search._noisy_own_top(unit, task)
    assert top.peak.value == -np.inf
    assert np.isnan(top.sds).all()


@pytest.mark.parametrize("term", [np.nan, -1e3])
def test_a_lost_or_wild_cross_term_leaves_the_crests_slope_as_it_was(term, monkeypatch):
    monkeypatch.setattr(noisy_search, "_cross_terms", lambda *_: np.array([[term]]))
    guess = Crest.guessed(np.zeros(1), 1)._replace(slopes=np.array([[0.2]]))
    task = noisy_search._Fitting(np.zeros(2), IS_OWN, guess.table, np.eye(1), 0)
    table = noisy_search._noisy_crest(likelihood_of(hill, PRIORS, spread=1e-8), task)
    assert Crest.of_table(table).slopes.item() == pytest.approx(0.2)
