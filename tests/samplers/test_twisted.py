from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln

from pis.reference.grid import grid_filter
from pis.reference.kalman import kalman_filter
from pis.samplers.twisted.sampler import Twisted, ordinary_filter
from tests.helpers import assert_mean, estimates, make_job, named


class Counts:
    """Nonlinear Gaussian dynamics, a likelihood without derivatives, and a start that is only drawn from."""

    transition_cov, steps, time_invariant = 0.1, 12, True

    def sample_initial(self, n, rng):
        return 2 + 0.5 * rng.standard_normal((n, 1))

    def log_initial(self, x):
        return stats.norm.logpdf(x[:, 0], 2, 0.5)

    def transition_mean(self, x, t):
        return 2 + np.tanh(x - 2)

    def log_likelihood(self, y, x, t):
        return y[0] * x[:, 0] - np.exp(x[:, 0]) - gammaln(y[0] + 1)

    def sample_observation(self, x, t, rng):
        return rng.poisson(np.exp(x))


def evidences(job, data, count):
    model = job.model.given(data)
    ready = job.sampler
    if isinstance(ready, Twisted):
        ready = ready.prepared(model, data, job.context(0))
    return ready, np.array([ready.log_evidence(model, data, job.context(n + 1)) for n in range(count)])


def test_it_is_exact_on_a_linear_model_with_singular_noise():
    job = make_job(named("radar_tracking", steps=10, P0=0.5), "twisted", particles=3)
    data = job.dataset(0)
    data.values[3], data.values[5, 0] = np.nan, np.nan
    np.testing.assert_allclose(
        evidences(job, data, 3)[1], kalman_filter(job.model, data.values).log_evidence, atol=1e-4
    )


@pytest.mark.parametrize(
    "model",
    [
        named("volatility_persistent", steps=200),
        named("volatility_persistent", steps=60, leverage=-0.6, sigma=0.3, degrees_of_freedom=5),
        Counts(),
    ],
    ids=["plain", "leverage", "own"],
)
def test_its_evidence_is_unbiased_and_far_less_noisy(model):
    job = make_job(model, "twisted", particles=16)
    data = job.dataset(0)
    exact = grid_filter(job.model.given(data), data.values, np.random.default_rng(0))
    ours, plain = (
        evidences(job, data, 200)[1],
        evidences(make_job(model, "bootstrap", particles=16), data, 40)[1],
    )
    assert_mean(np.exp(ours - exact.log_evidence), 1.0)
    assert ours.std() < plain.std() / 2


def _family(job, data, changes):
    """Models at these parameters, and a filter that has learnt how their modes differ."""
    models = [job.model.given(data).rebuilt(change) for change in changes]
    positions, context = np.array([list(change.values()) for change in changes]), job.context(0)
    ready = job.sampler.prepared(models[0], data, context).following(models, positions, data, context)
    return ready, models, positions


@pytest.mark.parametrize("particles", [5, 16, 27])
def test_runs_side_by_side_are_exact_on_a_linear_model(particles):
    job = make_job(named("linear_gaussian", steps=40), "twisted", particles=particles)
    data, draws = job.dataset(0), np.random.default_rng(0).uniform(0.3, 1, (12, 3))
    ready, models, positions = _family(
        job, data, [dict(zip(("A", "Q", "P0"), row, strict=True)) for row in draws]
    )
    expected = [kalman_filter(model, data.values).log_evidence for model in models]
    np.testing.assert_allclose(
        ready.log_evidences(models, positions, data, job.context(1)), expected, atol=1e-5
    )


def test_runs_side_by_side_are_unbiased_and_start_near_their_modes():
    job = make_job(named("volatility_persistent", steps=100), "twisted", particles=16)
    data = job.dataset(0)
    ready, models, positions = _family(job, data, [{"beta": beta} for beta in (0.6, 0.45, 0.7, 0.9)])
    found = np.array([ready.log_evidences(models, positions, data, job.context(n)) for n in range(300)])
    exact = [grid_filter(model, data.values, np.random.default_rng(0)).log_evidence for model in models]
    assert_mean(np.exp(found - exact), 1.0)
    mode = (
        ready.model_copy(update={"tolerance": 1e-6})._proposal(models[3], data, job.context(0)).twist.points
    )
    assert (
        np.abs(ready.guide.starts_at(positions)[3] - mode).max() < np.abs(ready.guide.points - mode).max() / 4
    )


def test_parameters_that_change_the_rank_of_the_noise_get_an_ordinary_filter():
    job = make_job(
        named("linear_gaussian", steps=5, A=[[0.9, 0], [0, 0.5]], C=[[1, 1]]), "twisted", particles=200
    )
    data = job.dataset(0)
    ready = job.sampler.prepared(full := job.model.given(data), data, job.context(0))
    models = [full, full.rebuilt({"Q": [[1, 0], [0, 0]]})]
    found = [ready.log_evidences(models, np.zeros((2, 1)), data, job.context(n)) for n in range(60)]
    exact = [kalman_filter(model, data.values).log_evidence for model in models]
    assert isinstance(ready, Twisted)
    assert_mean(np.exp(np.array(found) - exact), 1.0, slack=1e-5)


def test_its_evidence_stays_unbiased_when_it_resamples_between_skipped_looks():
    model, eager = named("stochastic_volatility", steps=60, sigma=0.5), named("systematic", threshold=0.95)
    job = make_job(model, "twisted", particles=16, resampler=eager)
    data = job.dataset(0)
    ready, ours = evidences(job, data, 2000)
    assert isinstance(ready, Twisted)
    one = ready.smooth(job.model.given(data), data, job.context(0), None)
    assert 0 < one.metrics["resampling_rate"] < 0.2
    exact = grid_filter(job.model, data.values, np.random.default_rng(0))
    assert_mean(np.exp(ours - exact.log_evidence), 1.0)


@pytest.mark.parametrize(("sampler", "smoother"), [("twisted", "ffbs"), ("bootstrap", "twisted")])
def test_it_smooths(sampler, smoother):
    job = make_job(
        named("stochastic_volatility", steps=25),
        sampler,
        smoother=smoother,
        particles=2000,  # the sd is too small by about 4 / particles
        resampler=named("systematic", threshold=0.9),
    )
    data = job.dataset(0)
    exact = grid_filter(job.model, data.values, np.random.default_rng(0), smooth=True)
    found = estimates(job, data, 25)
    assert_mean([each.smoothed.mean for each in found], exact.smoothed.mean, 5)
    assert_mean([each.smoothed.sd.mean() for each in found], exact.smoothed.sd.mean(), slack=1 / 500)
    assert_mean([each.mean for each in found], exact.mean, 5, slack=1 / 500)


def test_it_falls_back_where_the_posterior_has_several_modes():
    job = make_job(named("nonlinear_growth", steps=20), "twisted", particles=200)
    for number in range(4):
        (found,) = estimates(job, job.dataset(number))
        assert found.metrics["twisted"] == 0 and "ordinary filter" in found.notes[0]


def test_a_few_lucky_pilots_do_not_rule_it_out():
    job = make_job(named("volatility_persistent", steps=100), "twisted")
    data, context = job.dataset(0), job.context(0).bare()
    ready = job.sampler.prepared(model := job.model.given(data), data, context)
    pilot = ordinary_filter(model).run(model, data, replace(context, particles=20_000))
    assert ready._passes_trial(
        model, data, context, [replace(pilot, log_evidence=pilot.log_evidence + 0.5)] * 4
    )


def test_leverage_and_heavy_tails_are_simulated_as_they_are_scored():
    model = make_job(named("stochastic_volatility", leverage=-0.6, degrees_of_freedom=6, steps=20_000)).model
    data = model.simulate(np.random.default_rng(0))
    x, given, scale = data.truth, model.given(data), np.sqrt(4 / 6)
    moves = [(x[t] - given.transition_mean(x[t - 1 : t], t + 1)[0]) / 0.8 for t in range(1, 3000)]
    assert stats.kstest(np.ravel(moves), "norm").pvalue > 1e-3
    assert stats.kstest((data.values / np.exp(x / 2)).ravel(), stats.t(6, scale=scale).cdf).pvalue > 1e-3
    np.testing.assert_allclose(
        given.log_likelihood(np.ones(1), x[:9], 1), stats.t(6, scale=scale * np.exp(x[:9, 0] / 2)).logpdf(1)
    )
