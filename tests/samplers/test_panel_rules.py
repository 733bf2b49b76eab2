"""How a panel's learners treat their units: tasks, failures, pilots, pooled starts, and errors that carry over."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from pis.contract.faults import DomainError
from pis.core.errors import NumericalError, PisError
from pis.samplers.learning.learn import Learn
from pis.samplers.learning.maximum.search import Maximum, Peak, Shape
from pis.samplers.learning.maximum.stages import Schedule
from pis.samplers.learning.mle import MaximumLikelihood
from pis.samplers.learning.panel import (
    bias,
    fitting,
    keys,
    maximum,
    noisy_search,
    own_tops,
    posterior,
    profiled,
    profiled_search,
    rivals,
    solos,
)
from pis.samplers.learning.panel.crests import Crest
from pis.samplers.learning.panel.profiled_search import ProfiledSearch
from pis.samplers.learning.panel.records import Unit
from pis.samplers.learning.panel.reporting import Taught
from pis.samplers.learning.pmmh import Pmmh
from pis.samplers.likelihood import by_unit, panel
from tests.stand_ins import context_of, dataset, estimate_of, family_of, likelihood_of

pytestmark = pytest.mark.usefixtures("quiet_numpy")

WIDE = ["normal", 0, 3]
PRIORS = {"shared": WIDE, "own": WIDE}
IS_OWN = np.array([False, True])
Z = stats.norm.ppf(0.95)


def hill(place):
    """Alone, a unit would put the shared key at its place. Its own has its top at half the shared one."""
    return lambda shared, own: -2 * (own - shared / 2) ** 2 - (shared - place) ** 2 / 2


def two_peaks(shared, own):
    """The own key has a top at -2, and one at 2 that is higher by 3."""
    return np.maximum(-4 * (own + 2) ** 2, 3 - 4 * (own - 2) ** 2) - shared**2 / 2


def panel_of(*formulas, spread=0.0, is_own=IS_OWN, **settings):
    units = [likelihood_of(formula, PRIORS, spread).detached() for formula in formulas]
    return fitting._panel_of(dict(enumerate(units)), is_own, context_of(**settings))


def crested(*formulas, at=0.0, own=0.0):
    guesses = [np.full((1, 1), own)] * len(formulas)
    return profiled.profiled(panel_of(*formulas)).crested(np.array([at]), np.ones(1), guesses)


# Tasks and failures


def test_each_unit_scores_its_own_points_however_they_are_split_into_tasks(monkeypatch):
    monkeypatch.setattr(panel, "points_a_task", lambda _: 2)
    along = panel_of(hill(0), hill(3))
    points = np.random.default_rng(0).normal(size=(2, 2, 5))
    np.testing.assert_allclose(along.units_at(list(points)), [hill(0)(*points[0]), hill(3)(*points[1])])
    assert along.at_one(np.ones(1), np.random.default_rng(0)) == pytest.approx(-2.5)
    assert along.asked.points == 1


def test_a_mixed_panel_is_noisy_and_counts_an_exact_unit_as_one_particle():
    exact = SimpleNamespace(
        is_noisy=False, can_be_smoothed=True, first_particles=16, data=dataset(np.ones(7))
    )
    rough = SimpleNamespace(is_noisy=True, can_be_smoothed=False, first_particles=128, work=300_000)
    mixed = replace(panel_of(hill(0)), units=(exact, rough))
    assert (mixed.is_noisy, mixed.can_be_smoothed, mixed.has_states) == (True, False, False)
    assert (mixed.first_particles, mixed.work) == (128, 300_007)
    assert panel.points_a_task(rough) == np.ceil(2e6 / rough.work)
    assert mixed.seed() != mixed.seed()


def test_only_much_work_is_sent_to_the_workers():
    along = panel_of(hill(0), hill(1))  # of four rows
    assert [along._scheduler_for(n) is along.context.scheduler for n in (49_999, 50_000)] == [False, True]


def test_each_unit_is_smoothed_by_a_seed_of_its_own_and_gets_the_particles():
    along = replace(panel_of(hill(0), hill(1), spread=1), numbers=(3, 8))
    assert [unit.common_seed for unit in along.smoothed().units] == [3, 8]
    changed = along.with_particles(7)
    assert [part.particles for part in (changed, *changed.units)] == [7, 7, 7]
    assert along.tuned_at(np.ones(1)) is along


def test_a_failure_names_every_culprit_after_the_others_have_run():
    def inverse(unit, task):
        if unit < 0:
            raise DomainError(f"{unit} at {task.seed}")
        return np.array([1 / unit])

    def send(function, units, tasks):
        requests.append(len(units))
        return (function(units, task) for task in tasks)

    requests = []
    units = [2.0, -1.0, *[4.0] * 67, -5.0]
    tasks = [by_unit.UnitTask(k, panel.Points(None, seed)) for k in range(70) for seed in (1, 2)]
    results = []
    with pytest.raises(DomainError, match=r"-1\.0 at 1") as caught:
        results.extend(by_unit.results_by_unit(inverse, units, range(100, 170), tasks, send))
    assert by_unit.culprits(caught.value) == {101: "-1.0 at 1", 169: "-5.0 at 1"}
    assert np.concatenate(results).tolist() == [0.5] * 2 + [0.25] * 134
    assert requests == [64, 6]


def unit_of(name, formula):
    likelihood = likelihood_of(formula, PRIORS)
    learner = SimpleNamespace(family=lambda _: likelihood.family, starting_likelihood=lambda *_: likelihood)
    return Unit(name, None, None, learner)


def impossible(shared, own):
    return np.full(len(own), -np.inf)


def test_a_unit_that_its_start_cannot_explain_starts_from_its_best_draw_or_is_left_out():
    def far(shared, own):
        return np.where(own > 1, -((own - 2) ** 2), -np.inf)

    units = [unit_of("plain", hill(0)), unit_of("lost", impossible), unit_of("far", far)]
    likelihoods, failures = fitting._tried(units, context_of())
    assert list(failures) == [1]
    assert [unit.family.start[1] for unit in likelihoods.values()] == pytest.approx([0.5, 2], abs=0.3)
    with pytest.raises(NumericalError, match="can explain its data"):
        fitting._tried(units[1:2], context_of())


def test_the_shared_keys_start_at_the_units_median():
    units = panel_of(hill(0), hill(0), hill(0)).units
    for unit, start in zip(units, (1.0, 2.0, 9.0), strict=True):
        unit.family.start = np.array([start, -start])
    along = fitting._panel_of(dict(enumerate(units)), IS_OWN, context_of())
    assert np.hstack(along.placed(along.centre[:, None])).tolist() == [[2, 2, 2], [-1, -2, -9]]


@pytest.mark.parametrize(("guilty", "is_fitted"), [([1], True), ([0, 1, 2], False), ([], False)])
def test_a_panel_is_fitted_again_without_the_units_at_fault_unless_all_are(guilty, is_fitted, monkeypatch):
    def taught(_, along, names):
        if len(names) == 3:
            raise by_unit.blamed(PisError("It broke."), dict.fromkeys(guilty, "It broke."))
        return Taught(None, list(along.numbers), None)

    monkeypatch.setattr(fitting, "_taught", taught)
    monkeypatch.setattr(fitting, "check_panel", lambda *_: None)
    monkeypatch.setattr(fitting, "informed", lambda _, points, weights: points)
    units = [*(unit_of(name, hill(0)) for name in "abc"), unit_of("d", impossible)]
    if is_fitted:
        fit = fitting.fit_panel(units, ["own"], context_of())
        assert fit.informed == {"a": 0, "c": 2} and list(fit.failures) == ["b", "d"]
    else:
        with pytest.raises(PisError, match="It broke"):
            fitting.fit_panel(units, ["own"], context_of())


def test_which_learners_take_a_panel():
    fitting.check_panel(Pmmh.model_construct())
    fitting.check_panel(Learn.model_construct(earlier=None), ["own"])
    fitting.check_panel(MaximumLikelihood.model_construct(), ["own"])
    for learner, words in (
        (object(), "cannot learn keys that units share"),
        (Pmmh.model_construct(), "only if all keys are shared"),
        (Learn.model_construct(earlier="a run"), "cannot update a panel"),
    ):
        with pytest.raises(PisError, match=words):
            fitting.check_panel(learner, ["own"])


def test_only_a_shared_key_has_a_profile(monkeypatch):
    monkeypatch.setattr(MaximumLikelihood, "family", lambda *_: family_of(**PRIORS))
    shared, own = (Unit("", None, None, MaximumLikelihood.model_construct(profile=[key])) for key in PRIORS)
    fitting._check_profiles(shared, IS_OWN)
    with pytest.raises(PisError, match="names own, but takes only shared keys: shared"):
        fitting._check_profiles(own, IS_OWN)


def test_a_block_is_a_units_own_by_its_key_or_by_all_its_names():
    row = SimpleNamespace(key="p", names=["p_0", "p_1", "p_2"], priors=[None] * 2)
    family = SimpleNamespace(blocks=[SimpleNamespace(key="a", names=["a"], priors=[None]), row])
    assert keys.own_coordinates(family, ["a"]).tolist() == [True, False, False]
    for per_group in (["p"], row.names):
        assert keys.own_coordinates(family, per_group).tolist() == [False, True, True]
    with pytest.raises(PisError, match="only part of p_0, p_1, p_2"):
        keys.own_coordinates(family, ["p_1"])


# The smooth search


def test_the_maximum_and_all_errors_are_those_of_the_whole_information_matrix():
    along = panel_of(hill(0), hill(2))
    taught = maximum.maximised(stand_in_learner(), along, ["u", "v"])
    information = np.array([[4, -2, -2], [-2, 4, 0], [-2, 0, 4]])
    sds = np.sqrt(np.diag(np.linalg.inv(information)))
    table = taught.estimate.tables["parameters"]
    assert table["parameter"] == ["shared", "own[u]", "own[v]"]
    top = np.array([1, 0.5, 0.5])
    for column, expected in (("mean", top), ("sd", sds), ("q05", top - Z * sds), ("q95", top + Z * sds)):
        np.testing.assert_allclose(table[column], expected, atol=3e-3, err_msg=column)
    np.testing.assert_allclose(np.hstack(taught.points), [[1, 1], [0.5, 0.5]], atol=3e-3)
    assert len(taught.estimate.agreements) == 2 and not taught.estimate.warnings


def stand_in_learner():
    """The formulas are smooth, though their kind of likelihood does not say so."""
    learner = MaximumLikelihood.model_construct(starts=2, profile=[])
    return SimpleNamespace(
        maximised=lambda along, _: learner.maximised(along, lambda along, _: ProfiledSearch(along)),
        reported=learner.reported,
    )


def maximum_of(variance, intervals=None, at_edge=False, shortfall=0.0):
    shape = intervals and Shape(shortfall, np.array([intervals]), np.array([at_edge]), None, None)
    return Maximum(Peak(np.ones(1), 0.0), np.array([[variance]]), shape)


def carried(own, shared, slope, is_unsettled=False):
    search = SimpleNamespace(reach=np.array([2.0]), same_top=0.02)
    fit = SimpleNamespace(maximum=shared, search=search, is_unsettled=is_unsettled)
    return maximum._with_shared_error(own, SimpleNamespace(slopes=np.array([[slope]])), fit)


def test_the_shared_error_widens_each_side_of_a_skewed_interval_in_quadrature():
    widened = carried(maximum_of(9.0, [-3, 8]), maximum_of(4.0), slope=-2.0)
    assert widened.sds == pytest.approx([5])
    np.testing.assert_allclose(
        widened.shape.intervals, [[1 - np.hypot(4, 4 * Z), 1 + np.hypot(7, 4 * Z)]], rtol=1e-3
    )


@pytest.mark.parametrize(
    ("own", "shared", "slope", "is_unsettled", "has_error"),
    [
        (maximum_of(4.0), maximum_of(np.nan), 0.049, False, True),
        (maximum_of(4.0), maximum_of(np.nan), -0.051, False, False),
        (maximum_of(4.0), maximum_of(np.nan, [0, 2]), 1.0, False, True),
        (maximum_of(4.0), maximum_of(np.nan, [0, np.inf]), 1.0, False, False),
        (maximum_of(4.0), maximum_of(np.nan, [0, np.inf], at_edge=True), 1.0, False, True),
        (maximum_of(4.0), maximum_of(1.0), 1.0, True, False),
        (maximum_of(4.0, [0, 2], shortfall=0.03), maximum_of(1.0), 1.0, False, False),
    ],
)
def test_an_own_key_has_no_error_if_it_follows_an_undetermined_key(
    own, shared, slope, is_unsettled, has_error
):
    assert np.isfinite(carried(own, shared, slope, is_unsettled).sds).all() == has_error


@pytest.mark.parametrize(("places", "dissenters"), [([3.1, -3.2], [1]), ([4, 7, 0, -6, 5], [1, 3, 4])])
def test_up_to_three_units_dissent_that_would_gain_five_nats_alone(places, dissenters):
    found = solos.dissenting_solos(crested(*map(hill, places)), np.zeros(1), np.ones(1))
    assert [solo.number for solo in found] == dissenters
    for solo in found:
        place = places[solo.number]
        np.testing.assert_allclose([*solo.shared, *solo.own], [place, place / 2], atol=0.35)


def test_a_narrow_peak_where_one_unit_would_go_is_climbed_and_adopted(monkeypatch):
    def narrow(shared, own):
        return np.maximum(-(shared**2), 40 - 50 * (shared - 6) ** 2) - own**2

    search = ProfiledSearch(panel_of(narrow, hill(0)))
    search._first_starts = lambda first, count: [first] * count
    solo = solos.Solo(0, np.array([6.0]), np.zeros(1))
    monkeypatch.setattr(profiled_search, "dissenting_solos", lambda *_: [solo, solo])
    survey = search.survey(np.zeros(1), 2)
    assert [end.value for end in survey.ends] == pytest.approx([0, 0, 40 - 18 * 100 / 101], abs=0.01)
    assert [*search.top.u, *search.likelihood.centre] == pytest.approx([600 / 101] * 2, abs=0.01)
    assert len(search.ends) == 3


def test_starts_take_each_others_higher_tops_unit_by_unit():
    search = ProfiledSearch(panel_of(two_peaks, two_peaks))
    owns = [np.reshape(own, (2, 1, 1)) for own in ([2.0, -2], [-2.0, -2], [-2.0, 2])]
    search.ends = search._ascended([search._ascent(np.ones(1), own, is_far=False) for own in owns])
    assert [end.top.value for end in search.ends] == pytest.approx([3, 0, 3], abs=0.01)
    (end,) = search._pooled(search.ends[1:2])
    assert [end.top.value, *end.own[:, 0]] == pytest.approx([6, 2, 2], abs=0.01)


@pytest.mark.parametrize(("attempts", "value", "shortfall"), [(3, 3, 0), (1, 0, 3)])
def test_settling_moves_to_a_units_higher_top_or_owns_up_to_it(attempts, value, shortfall, monkeypatch):
    monkeypatch.setattr(profiled_search, "_ATTEMPTS", attempts)
    search = ProfiledSearch(crested(two_peaks, own=-2.0).along)
    search._own_starts = lambda: [np.array([[2.1]])]
    settled = search.settle(Peak(np.zeros(1), 0.0))
    assert (settled.peak.value, settled.shape.shortfall) == pytest.approx((value, shortfall), abs=1e-3)


@pytest.mark.parametrize(("ends", "is_surveyed"), [([1.9, 2.1], False), ([2.1, -2], True), ([2, 3.5], False)])
def test_a_unit_whose_starts_ended_at_different_tops_is_surveyed(ends, is_surveyed, monkeypatch):
    surveys = []

    def survey(self, first, count):
        surveys.append(count)
        return own_tops.Survey([Peak(first, 3.0)] * count, 0.02, 2)

    monkeypatch.setattr(own_tops._OwnSearch, "survey", survey)
    task = own_tops._Settling(np.array([0.0, 2]), IS_OWN, np.array([0.35]), np.array(ends)[:, None], 0)
    top = own_tops._smooth_own_top(likelihood_of(two_peaks, PRIORS), task)
    assert surveys == ([2] if is_surveyed else [])
    assert [top.maximum.peak.value, *top.maximum.sds] == pytest.approx([3, 8**-0.5], rel=1e-3)


@pytest.mark.parametrize("wall", [9, 1])
def test_a_pilots_top_serves_the_panel_with_narrower_scales_unless_a_unit_refuses_it(wall, monkeypatch):
    def walled(shared, own):
        return np.where(shared > wall, -np.inf, 0.0)

    profile = profiled.profiled(panel_of(hill(4), walled, hill(0), hill(0)))
    pilot = replace(profile, units=profile.units[:1], crests=profile.crests[:1], numbers=(0,))
    monkeypatch.setattr(profiled.Profiled, "pilot", lambda *_: pilot)
    task = profiled_search._Ascent(np.zeros(1), np.array([3.0]), np.zeros((4, 1, 1)), True, 0)
    u, scales = profiled_search._by_pilot(profile, task, None)
    assert [*u, *scales] == pytest.approx([4, 0.5] if wall == 9 else [0, 3], abs=0.05)


def test_a_key_at_an_edge_has_a_lookout_and_leaves_the_edge_when_it_should():
    def formula(shared, own):
        return shared * own - own**2 / 2

    unit = likelihood_of(formula, {"shared": WIDE, "own": ["flat_log"]})
    table = profiled._crest_of_unit(unit, profiled._Finding(np.array([[-1.0], [-20]]), IS_OWN, np.ones(2)))
    crest = Crest.of_table(table)
    assert not crest.axes.any() and 0.02 < np.exp(crest.own[0] + crest.lookouts[0] + 1.5) < 0.3
    points = np.array([[-2.0, 2], [crest.own[0]] * 2])
    tops = profiled._tops_of_unit(unit, profiled._Following(points, IS_OWN, table))
    np.testing.assert_allclose([*tops[2], np.exp(tops[1, 1])], [0, 2, 2], atol=2e-3)


# The noisy search


def test_ends_that_are_level_and_near_on_the_pilot_go_on_together():
    search = noisy_search.PanelNoisySearch(panel_of(*[hill(0)] * 16, spread=1e-8), Schedule())
    search.pilot = replace(search.first, units=search.first.units[:1])
    followed = []

    def in_turns(place, _):
        followed.append(place.u[0])
        return place

    search._in_turns = in_turns
    for u, value in ((1.0, 0), (6.9, -0.9), (7.1, 0), (1.1, -1.1), (0.0, -np.inf)):
        point = np.array([u])
        search._on_the_panel(noisy_search._Place(search.pilot, point, np.array([[3.0]])), Peak(point, value))
    assert followed == [1, 7.1, 1.1]
    assert [search.best.value, *search.best.u, *search.axes[0]] == pytest.approx([-8, 1, 1.5], abs=1e-3)


def test_turns_of_the_own_and_the_shared_keys_reach_the_top_and_the_own_keys_errors():
    search = noisy_search.PanelNoisySearch(panel_of(hill(0), hill(4), spread=1e-8), Schedule())
    (end,) = search.from_starts([np.array([-3.0])])
    assert [*end.u, end.value] == pytest.approx([2, -4], abs=0.02)
    search._finish(end.u)
    for top, crest in zip(search.own_tops, search.likelihood.crests, strict=True):
        assert [*crest.own, *top.maximum.sds] == pytest.approx([1, 0.5], abs=0.02)
    assert search._profiled(0, np.array([3.0])).value == pytest.approx(-5, abs=0.02)


@pytest.mark.parametrize("spread", [0.0, 1e-12])
def test_without_halves_the_bias_is_half_the_slope_of_the_log_information(spread, monkeypatch):
    """Cox and Reid (1987) correct a profile by that term."""
    monkeypatch.setattr(bias, "_first_halves_at", lambda *_: None)
    along = panel_of(*[lambda shared, own: -2 * np.exp(shared / 50) * own**2] * 3, spread=spread)
    along = along.with_crests(np.zeros(1), [np.zeros((1, 5))] * 3)
    shared, own = (Maximum(Peak(np.zeros(1), 0), np.array([[sd**2]])) for sd in (0.7, 0.5))
    biases = bias.shared_biases(along, shared, [own_tops.OwnTop(own, [])] * 3)
    assert biases == pytest.approx([-3 * 0.7 / 50 / 2], rel=0.01)


def test_halves_that_part_as_the_shared_key_grows_pull_it(monkeypatch):
    """With means of +-gap, each half would gain gap**2 by a key of its own."""

    def half(sign, shared, own):
        return -((own - sign * (3 + shared / 5)) ** 2)

    monkeypatch.setattr(bias, "_first_halves_at", lambda _, probes: np.array([half(1, *u) for u in probes]))
    along = panel_of(*[lambda *u: half(1, *u) + half(-1, *u)] * 2)
    along = along.with_crests(np.zeros(1), [np.zeros((1, 5))] * 2)
    shared, own = (Maximum(Peak(np.zeros(1), 0), np.array([[sd**2]])) for sd in (0.7, 0.5))
    slope_of_four_gains = 4 * 2 * 3 / 5
    biases = bias.shared_biases(along, shared, [own_tops.OwnTop(own, [])] * 2)
    assert biases == pytest.approx([0.7 * slope_of_four_gains])


# The posterior


@pytest.mark.parametrize(("variance", "particles", "draws"), [(0.31, 200, 2), (0.29, 100, 4)])
def test_particles_are_doubled_while_the_filters_are_the_cause_of_noise(
    variance, particles, draws, monkeypatch
):
    integrated = posterior._untuned(panel_of(hill(0), hill(1), spread=1, automatic=True))
    gap = np.sqrt(2 * variance)  # two units and two draws cancel
    monkeypatch.setattr(type(integrated), "units_at", lambda *_: np.array([[1, 1 + gap, 5, 5 - gap]] * 2))
    quieter = integrated.quieter(np.zeros((1, 2)))
    assert (quieter.particles, quieter.draws) == (particles, draws)


def test_a_mode_that_several_climbs_reach_is_measured_once_and_one_key_apart_is_enough(monkeypatch):
    integrated = replace(posterior._untuned(panel_of(hill(0))), centre=np.zeros(2))
    places = [([6.0, 0], 0), ([7.0, 1], 0), ([1.0, 1], 0), ([0.0, -6], 0), ([50.0, 50], -np.inf)]
    monkeypatch.setattr(
        rivals, "_ends_of_starts", lambda *_: [Peak(np.array(u), value) for u, value in places]
    )
    monkeypatch.setattr(rivals, "_height", lambda _, u: -9 * u.any())
    measured = []
    monkeypatch.setattr(type(integrated), "tuned_about", lambda _, u, cov: measured.append(u.tolist()))
    points = np.array([[-1.0, 1], [1, -1]])
    fitted = rivals.Fitted(estimate_of([0]), integrated, points, np.full(2, 0.5))
    rivals.look_for_rivals(fitted, None)
    assert measured == [[6, 0], [0, -6]] and len(fitted.estimate.agreements) == 1


def test_a_likelihood_that_cannot_be_climbed_claims_nothing_of_other_modes():
    estimate = estimate_of([0], agreements=["a second search found no mass"])
    rivals.look_for_rivals(rivals.Fitted(estimate, posterior._untuned(panel_of(hill(0))), None, None), None)
    assert not estimate.agreements and "could have been missed" in estimate.notes[0]


@pytest.mark.parametrize(
    ("notes", "expected"),
    [
        ([[], [], []], []),
        ([[], ["Wide."], []], ["In unit v: Wide."]),
        ([["Wide."], [], ["Long."]], ["In unit u (and likewise w): Wide."]),
    ],
)
def test_the_units_notes_are_told_once(notes, expected):
    estimate = estimate_of([0])
    summaries = [SimpleNamespace(notes=its_notes) for its_notes in notes]
    posterior._add_notes(estimate, None, "uvw", summaries, panel_of(hill(0)))
    assert estimate.notes == expected


@pytest.mark.parametrize(("shared", "is_noted"), [(WIDE, True), (["flat_log"], False)])
def test_an_improper_own_prior_is_noted_unless_a_shared_one_has_been(shared, is_noted):
    unit = likelihood_of(np.add, {"shared": shared, "own": ["flat_log"]})
    estimate = estimate_of([0])
    learner = SimpleNamespace(improper_note=lambda: "Improper.")
    posterior._add_notes(estimate, learner, [], [], fitting._panel_of({0: unit}, IS_OWN, context_of()))
    assert bool(estimate.notes) == is_noted


def test_each_own_key_of_each_unit_has_its_column_of_draws():
    estimate = estimate_of([0], metrics={"ess": 2})
    fitted = rivals.Fitted(estimate, panel_of(hill(0)), np.array([[8.0, 9]]), np.full(2, 0.5))
    values = np.arange(8.0).reshape(2, 2, 2)
    summaries = [SimpleNamespace(table={"parameter": ["a", "b"]}, values=its) for its in values]
    posterior._add_own_draws(fitted, ["u", "v"], summaries)
    firsts = {name: column[0] for name, column in estimate.tables["draws"].items()}
    assert firsts == {"shared": 8, "a[u]": 0, "b[u]": 2, "a[v]": 4, "b[v]": 6, "weight": 0.5}
