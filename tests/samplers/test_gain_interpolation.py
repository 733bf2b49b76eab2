"""How the new rows' gain is interpolated between a stored posterior's draws, and which draws are checked."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

from pis.samplers.learning.updating import anchor, interpolation, reweighting
from pis.samplers.learning.updating.interpolation import Interpolation, Known, interpolated
from pis.samplers.learning.updating.reweighting import Reweighting
from pis.samplers.static.importance import weigh
from tests.samplers.surfaces import bowl, level, spy
from tests.stand_ins import context_of, dataset, likelihood_of

NORMALS = stats.norm.ppf((np.arange(200) + 0.5) / 200)
WIDE = ["normal", 0, 100]


@pytest.fixture(autouse=True)
def _without_a_filter(monkeypatch):
    monkeypatch.setattr(anchor, "fingerprint", lambda _, probes: probes[0])


def known_of(values, count):
    places = np.linspace(0, len(values) - 1, count).astype(int)
    return Known(places, values[places], -values[places])


@pytest.mark.parametrize(
    ("degree", "count", "is_exact"),
    [(2, 9, True), (2, 8, False), (5, 18, True), (5, 17, False), (6, 99, False)],
)
def test_a_polynomial_up_to_the_fifth_degree_is_exact_from_three_values_a_term(degree, count, is_exact):
    values = (NORMALS / 2) ** degree
    fit = interpolated([NORMALS[None]], np.ones(200), known_of(values, count))
    assert np.allclose(fit.values, values, atol=1e-8) == is_exact
    assert (fit.misfit < 1e-8) == is_exact


def test_the_system_of_coordinates_in_which_the_gain_is_simplest_is_taken():
    values = np.exp(NORMALS) / 9
    systems = [NORMALS[None], np.exp(NORMALS / 2)[None], NORMALS[None] ** 3]
    np.testing.assert_allclose(interpolated(systems, np.ones(200), known_of(values, 12)).values, values)


def test_draws_are_standardised_by_weight_up_to_ten_sds_and_a_constant_is_only_centred():
    points = np.array([[-99.0, 2, 8, 11, 99], [7, 7, 7, 7, 9]])
    weights = np.array([15.0, 2, 68, 14, 1])
    np.testing.assert_allclose(
        interpolation.standardised(points, weights), [[-10, -1, 1, 2, 10], [0, 0, 0, 0, 2]]
    )


def test_a_polynomial_leaves_the_known_range_by_half_of_it_at_most():
    x = np.array([1.0, 2, 3, 5, -99, 6, 99])
    fit = interpolation._fitted(np.column_stack([np.ones(7), x]), Known(np.arange(4), x[:4], np.zeros(4)))
    np.testing.assert_allclose(fit.values, [1, 2, 3, 5, -1, 6, 7])


def test_a_fit_is_weighted_to_the_later_posterior():
    values = np.array([0.0, 1, 3])
    log_weights = np.log([4.0, 2, 1])
    fit = interpolation._fitted(np.ones((3, 1)), Known(np.arange(3), values, log_weights))
    np.testing.assert_allclose(fit.values, np.average(values, weights=np.exp(log_weights + values)))


def test_a_wild_prediction_of_one_left_out_value_counts_only_up_to_the_bounds():
    x = np.array([0.0, 1, 2, 1000])
    values = np.array([0.0, -1, -2, 0])
    fit = interpolation._fitted(np.column_stack([np.ones(4), x]), Known(np.arange(4), values, -values))
    assert 1 < fit.misfit < 3  # the others predict -1000 for the last, and the lower bound is -3


def reweighting_by(gain, draws=NORMALS, prior=WIDE, spread=0.0, log_weights=None):
    before = likelihood_of(level, {"a": prior}, spread)
    now = replace(likelihood_of(gain, {"a": prior}, spread), data=dataset(np.ones(5)))
    posterior = weigh(draws[:, None], 0 * draws if log_weights is None else log_weights)
    posterior.extra["log_likelihood"] = 0 * draws
    posterior.metrics["log_evidence_error"] = 0.0
    return Reweighting(anchor.anchor_of(posterior, before, 0.0, True, posterior.ess), before, now)


def test_a_noisy_past_is_run_again_with_the_same_numbers_so_that_its_noise_cancels():
    updater = reweighting_by(bowl, spread=100.0)
    np.testing.assert_allclose(updater._gains_at(np.array([7, 150])), bowl(NORMALS[[7, 150]]))
    assert updater.before.asked.points == 2


def test_the_computed_draws_are_doubled_until_the_fit_is_good_and_then_all_are_computed():
    updater = reweighting_by(level, np.linspace(-1, 1, 1000))
    counts = []

    def poor_fit():
        counts.append(updater.now.asked.points)
        return Interpolation(np.zeros(1000), 1.0, 0.0, None)

    updater._interpolation = poor_fit
    update = updater.update()
    assert counts == [100, 200, 400, 800]
    assert update.method.endswith("computed at each")
    assert update.anchor.noise == 0
    assert update.posterior.metrics["stages"] == 0


def test_draws_that_run_out_only_once_the_doubtful_ones_are_computed_give_no_update():
    updater = reweighting_by(level)
    updater._checked = lambda _: -9 * NORMALS**2
    assert updater.update() is None
    assert "ran out" in updater.obstacle


def test_a_few_draws_that_the_new_rows_rule_out_lose_their_weight_and_the_rest_are_kept():
    update = reweighting_by(lambda a: np.where(a < -1, -np.inf, 0)).update()
    np.testing.assert_allclose(update.anchor.points[0], NORMALS[NORMALS >= -1])
    assert np.exp(update.posterior.log_evidence) == pytest.approx(np.mean(NORMALS >= -1))


def test_heavy_tailed_weights_are_an_obstacle_even_with_a_good_ess(monkeypatch):
    monkeypatch.setattr(reweighting, "learnt_tail_warning", lambda *_: "heavy")
    updater = reweighting_by(level)
    assert updater.update() is None
    assert "heavy-tailed" in updater.obstacle


@pytest.mark.parametrize("knee", [1, 1 / 3])
def test_a_variance_is_also_tried_by_its_value_below_its_usual_size_and_by_its_log_above(knee):
    draws = np.log(5) + 2 * np.linspace(-2, 2, 201)  # their median is 5

    def gain(variance):
        return np.arcsinh(variance / (5 * knee)) / 9

    updater = reweighting_by(gain, draws, ["flat_log"])
    updater._compute_up_to(100)
    assert updater._interpolation().misfit < 1e-10


def test_computed_gains_stay_as_they_are_and_stand_for_the_earlier_posterior_under_the_new_prior(monkeypatch):
    fits = spy(monkeypatch, reweighting, "interpolated")
    updater = reweighting_by(lambda a: np.sin(99 * a), log_weights=NORMALS)
    updater.prior_gains = NORMALS**2
    updater._compute_up_to(30)
    fit = updater._interpolation()
    ((*_, known),) = fits
    chosen = NORMALS[known.places]
    np.testing.assert_allclose(fit.values[known.places], np.sin(99 * chosen))
    # A draw is chosen in proportion to the root of its weight, which leaves it the other root.
    np.testing.assert_allclose(special.softmax(known.log_weights), special.softmax(chosen / 2 + chosen**2))


def checked(updater, values=0.0, misfit=0.0, reaches=1.0):
    return updater._checked(Interpolation(np.full(200, values), misfit, 0.0, np.full(200, reaches)))


def test_the_farthest_draws_are_checked_first_unless_they_are_known_already():
    updater = reweighting_by(level)
    updater.order = np.arange(200)
    updater._compute_up_to(100)
    checked(updater)
    assert sorted(updater.computed)[100:] == list(range(180, 200))


@pytest.mark.parametrize(("shift", "reach"), [(-9.0, 5), (9.0, 1)])
def test_a_draw_is_doubtful_by_the_greater_of_its_earlier_and_its_later_weight(shift, reach):
    is_shifted = np.arange(200) < 20
    updater = reweighting_by(lambda a: shift * (a < NORMALS[20]))
    checked(updater, shift * is_shifted, reaches=np.where(is_shifted, reach, 1))
    assert sorted(updater.computed) == list(range(20))


@pytest.mark.parametrize(
    ("misfit", "change", "rounds"), [(0, 0.0049, 1), (0, 0.0051, 2), (0.1, 0.0049, 1), (0.1, 0.0051, 2)]
)
def test_a_correction_is_harmless_under_half_a_percent_of_a_variance_beyond_two_misfits(
    misfit, change, rounds
):
    draws = np.append(3.0, np.resize([-1.0, 1], 199))  # the first has ten times a central draw's influence
    # The 19 others that are checked have an influence of two. Their slight losses count only without a misfit.
    influence = 10 if misfit else 10 + 2 * 19 / 199
    weight = change / influence + (1 + 2 * misfit) / 200
    gain = special.logit(weight) - special.logit(1 / 200)
    updater = reweighting_by(lambda a: gain * (a == 3), draws)
    checked(updater, misfit=misfit)
    assert len(updater.computed) == 20 * rounds


@pytest.mark.parametrize(("broken", "is_kept"), [(np.nan, False), (np.inf, False), (-np.inf, True)])
def test_a_checked_gain_may_rule_a_draw_out_but_not_be_undefined(broken, is_kept):
    updater = reweighting_by(level)
    updater.computed[0] = broken
    assert (checked(updater) is not None) == is_kept


@pytest.mark.parametrize(("automatic", "particles"), [(True, 640), (False, 100)])
def test_both_likelihoods_have_the_earlier_particles_and_tuning_and_share_one_count(
    automatic, particles, monkeypatch
):
    stored = replace(reweighting_by(level, NORMALS + 7).anchor, particles=640)
    base = likelihood_of(level, {"a": WIDE})
    places = []

    def likelihood_for(family, _, data, context):
        return replace(likelihood_of(level, {"a": WIDE}), family=family, data=data, context=context)

    monkeypatch.setattr(reweighting, "likelihood_of", likelihood_for)
    monkeypatch.setattr(type(base), "tuned_at", lambda self, u: places.append(u.item()) or self)
    earlier = anchor.Earlier(stored, base.family.model, {"a": ["normal", 0, 50]}, base.data)
    updater = reweighting.reweighting_of(
        earlier, base.family, SimpleNamespace(), dataset(np.ones(5)), context_of(automatic=automatic)
    )
    assert (updater.before.particles, updater.now.particles) == (particles, particles)
    assert places == pytest.approx([7, 7], abs=0.02)
    assert updater.before.asked is updater.now.asked
    points = stored.points[0]
    np.testing.assert_allclose(
        updater.prior_gains, stats.norm.logpdf(points, 0, 100) - stats.norm.logpdf(points, 0, 50)
    )


def test_the_weights_that_are_checked_count_the_change_of_prior():
    updater = reweighting_by(level)
    updater.prior_gains = NORMALS
    np.testing.assert_allclose(updater._weights(bowl(NORMALS)), special.softmax(NORMALS + bowl(NORMALS)))


def test_without_stored_values_the_past_is_run_again_at_400_draws_at_most():
    stored = reweighting_by(level, np.linspace(-1, 1, 1000))
    posterior = weigh(stored.anchor.points.T, np.zeros(1000))
    updater = Reweighting(
        anchor.anchor_of(posterior, stored.before, 0.0, True, 1000), stored.before, stored.now
    )
    updater._interpolation = lambda: Interpolation(np.zeros(1000), 1.0, 0.0, None)
    assert updater.update() is None
    assert updater.before.asked.points == 400
