import numpy as np
import pytest
from scipy import stats

from pis.models.temperature.mixture import exact_mixture
from tests.helpers import assert_less, assert_matches_exact, assert_mean, estimates, make_job, metrics, named


@pytest.mark.slow
def test_the_papers_experiment():
    tracked = metrics("temperature", "eis_mt", 1000, particles=30)
    prior = metrics("temperature", "is_prior", 1000, particles=30)
    assert_mean(tracked["exact_nrmse"], 0.031)
    assert tracked["nrmse"].mean() <= 0.036
    assert_less(tracked["nrmse"], prior["nrmse"], z=10)
    np.testing.assert_array_equal(tracked["exact_nrmse"], prior["exact_nrmse"])


@pytest.mark.parametrize(
    ("sampler", "mean"), [("is_prior", 0.0), ("is_prior", 25.0), ("eis", 25.0), ("is_gaussian", 25.0)]
)
def test_consistent_samplers_match_the_exact_mixture(sampler, mean):
    job = make_job(named("temperature", sensors=3, mean=mean), sampler, particles=1000)
    y = np.array([[0.9 * mean + 1, 0.3, 0.9 * mean - 1]])
    assert_matches_exact(estimates(job, y, 150), exact_mixture(job.model, y))


@pytest.mark.parametrize("split", [[0, 0], [0, 3], [1, 2, 4], [2, 2, 3]])
def test_mode_tracking_is_exact_for_a_gaussian_posterior_once_its_variance_is_added_back(split):
    job = make_job(
        named("temperature", p_working=1.0, noise_sd=3.0), named("eis_mt", split=split), particles=2000
    )
    data = job.model.simulate(np.random.default_rng(0))
    found, exact = estimates(job, data, 40), exact_mixture(job.model, data.values)
    assert_mean([estimate.mean for estimate in found], exact.mean, slack=1e-6)
    assert_mean([estimate.sd for estimate in found], exact.sd, slack=1e-6)
    assert_mean(
        [estimate.quantiles[..., 1] for estimate in found], stats.norm(exact.mean, exact.sd).ppf(0.95)
    )
    assert found[0].log_evidence is None


@pytest.mark.parametrize("sampler", ["is_prior", "eis"])
def test_sobol_points_are_unbiased_and_less_noisy(sampler):
    jobs = [
        make_job(named("temperature", sensors=3), named(sampler, qmc=qmc), particles=2048)
        for qmc in (True, False)
    ]
    y = np.array([[23.0, 0.3, 21.0]])
    exact, found = exact_mixture(jobs[0].model, y), [estimates(job, y, 100) for job in jobs]
    assert_matches_exact(found[0], exact)
    assert_less(*([np.sum((estimate.mean - exact.mean) ** 2) for estimate in runs] for runs in found))
