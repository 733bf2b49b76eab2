"""When a stored posterior's draws are reweighted by interpolation, when at every draw, and when not at all."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from pis.samplers.learning.updating import anchor, reweighting
from pis.samplers.learning.updating.interpolation import Interpolation
from pis.samplers.learning.updating.reweighting import Reweighting
from pis.samplers.static.importance import weigh
from tests.stand_ins import dataset, likelihood_of

PRIOR = {"a": ["normal", 0, 100]}
DRAWS = stats.norm.ppf((np.arange(1000) + 0.5) / 1000, scale=1.2)
LOG_WEIGHTS = stats.norm.logpdf(DRAWS) - stats.norm.logpdf(DRAWS, scale=1.2)


@pytest.fixture(autouse=True)
def _without_a_filter(monkeypatch):
    monkeypatch.setattr(anchor, "fingerprint", lambda _, probes: probes[0])


def past(a):
    return -(a**2) / 2


def smooth(a):
    return stats.norm.logpdf(1, a, 3)


def rough(a):
    return 0.1 * np.sin(500 * a)


def reweighting_by(gain, keeps_values=True, prior=PRIOR, **changes):
    before = likelihood_of(past, PRIOR)
    now = replace(likelihood_of(lambda a: past(a) + gain(a), prior), data=dataset(np.ones(5)))
    posterior = weigh(DRAWS[:, None], LOG_WEIGHTS)
    if keeps_values:
        posterior.extra["log_likelihood"] = past(DRAWS)
    earlier = anchor.anchor_of(posterior, before, 0.0, True, posterior.ess)
    return Reweighting(replace(earlier, **changes), before, now)


@pytest.mark.parametrize("keeps_values", [True, False])
def test_a_smooth_gain_is_computed_at_120_draws_and_a_changed_prior_counts_too(keeps_values):
    updater = reweighting_by(smooth, keeps_values, prior={"a": ["normal", 1, 5]})
    update = updater.update()
    prior_gains = stats.norm.logpdf(DRAWS, 1, 5) - stats.norm.logpdf(DRAWS, 0, 100)
    expected = special.softmax(LOG_WEIGHTS + smooth(DRAWS) + prior_gains)
    np.testing.assert_allclose(update.posterior.weights, expected, rtol=1e-6)
    assert (updater.now.asked.points, updater.before.asked.points) == (120, 0 if keeps_values else 120)
    assert update.anchor is updater.anchor
    assert "1000 earlier draws" in update.method and "3 further row(s), computed at 120" in update.method


def test_a_rough_gain_is_computed_once_at_every_draw_and_makes_the_next_anchor():
    updater = reweighting_by(rough)
    update = updater.update()
    expected = special.softmax(LOG_WEIGHTS + rough(DRAWS))
    np.testing.assert_allclose(update.anchor.weights, expected)
    np.testing.assert_allclose(update.anchor.log_likelihoods, past(DRAWS) + rough(DRAWS), atol=1e-12)
    assert update.posterior.ess == pytest.approx(1 / np.sum(expected**2))
    assert update.anchor.first_ess == updater.anchor.first_ess and update.anchor.is_sound
    assert updater.now.asked.points == 1000 and len(update.anchor.values) == 5


@pytest.mark.parametrize(
    ("gain", "settings", "words", "calls"),
    [
        (smooth, {"is_sound": False}, "had a warning", 0),
        (rough, {"keeps_values": False}, "too rough", 400),
        (lambda a: -9 * a**2, {}, "ran out", 100),
        (lambda a: np.where(a > 0.5, 0, -np.inf), {}, "ran out", 1000),
        (lambda a: a - np.inf, {}, "no earlier draw can explain", 1000),
    ],
)
def test_each_obstacle_is_named_as_soon_as_it_shows(gain, settings, words, calls):
    updater = reweighting_by(gain, **settings)
    assert updater.update() is None and words in updater.obstacle
    assert updater.now.asked.points == calls


@pytest.mark.parametrize(
    ("is_noisy", "misfit", "error", "calls"),
    [
        (False, 0.029, 0.011, 120),
        (False, 0.031, 0.011, 1000),
        (False, 0.029, 0.013, 1000),
        (True, 0.19, 0.011, 120),
        (True, 0.21, 0.011, 1000),
    ],
)
def test_an_interpolation_must_fit_but_may_be_noisier_for_a_filter(
    is_noisy, misfit, error, calls, monkeypatch
):
    updater = reweighting_by(smooth)
    monkeypatch.setattr(type(updater.now), "is_noisy", is_noisy)
    updater._interpolation = lambda: Interpolation(smooth(DRAWS), misfit, error, np.ones(1000))
    assert updater.update() and updater.now.asked.points == calls


def test_a_noisy_gain_is_raised_by_half_its_variance(monkeypatch):
    updater = reweighting_by(smooth)
    monkeypatch.setattr(type(updater.now), "is_noisy", True)
    fit = Interpolation(np.ones(1000), 0.3, 0.0, None)
    monkeypatch.setattr(reweighting, "interpolated", lambda *_: fit)
    np.testing.assert_allclose(updater._interpolation().values, 1 + np.log(stats.lognorm(0.3).mean()))


@pytest.mark.parametrize(("wild", "calls"), [(0, 20), (5, 40), (25, 60), (110, None)])
def test_doubtful_draws_are_computed_until_that_changes_nothing(wild, calls):
    updater = reweighting_by(smooth)
    is_wild = np.arange(1000) < wild
    values = smooth(DRAWS) + 2 * is_wild
    gains = updater._checked(Interpolation(values, 0.0, 0.0, np.where(is_wild, 1e3, 1)))
    assert updater.now.asked.points == (calls or 120)
    if calls:
        np.testing.assert_allclose(gains, smooth(DRAWS))
    else:
        assert gains is None


def test_draws_are_computed_in_proportion_to_the_roots_of_their_weights():
    weights = np.tile([1.0, 16], 10_000) / 170_000
    updater = reweighting_by(smooth, points=np.zeros((1, 20_000)), weights=weights)
    assert np.mean(updater.order[:1000] % 2) == pytest.approx(
        0.8, abs=4 * stats.bernoulli(0.8).std() / 1000**0.5
    )


def test_an_anchor_keeps_the_draws_that_have_weight_and_the_columns_that_the_data_have():
    data = dataset([1, 2], times=np.array([3.0, 7]), time_unit="days")
    likelihood = replace(likelihood_of(past, PRIOR), data=data)
    posterior = weigh(np.arange(5.0)[:, None], np.array([3, -np.inf, 0, 2, 1]))
    posterior.extra["log_likelihood"] = np.arange(10.0, 15)
    kept = anchor.anchor_of(posterior, likelihood, 0.0, True, 3.0)
    assert kept.log_likelihoods.tolist() == [10, 12, 13, 14] and kept.probes.tolist() == [[4, 3, 0]]
    rows = kept.rows(data)
    assert (rows.times.tolist(), rows.time_unit, rows.inputs, rows.errors) == ([3, 7], "days", None, None)
    pool = reweighting.pool_of(kept, np.array([1.0, 5, 2, 0]))
    np.testing.assert_allclose(np.exp(pool.log_weights(1.0)), special.softmax([3, 0, 2, 1]))
