import numpy as np
import pytest
from scipy import integrate, special, stats

from pis.contract.model import Defaults
from pis.contract.targets import Target
from pis.core.types import Dataset
from pis.models.temperature.mixture import exact_mixture
from pis.reference.yardstick import yardstick
from pis.samplers.static.kernels import KernelProposal, adapt_shares
from tests.helpers import assert_less, assert_matches_exact, assert_mean, estimates, make_job, metrics, named


class Toy(Defaults):
    def __init__(self, prior, size, log_likelihood):
        self.prior, self.variables, self.log_likelihood = (
            prior,
            [f"x{k}" for k in range(size)],
            log_likelihood,
        )

    def sample_prior(self, n, rng):
        return self.prior.ppf(rng.random((n, len(self.variables))))

    def log_prior(self, x):
        return self.prior.logpdf(x).sum(axis=1)


def solve(model, y, sampler, replications, particles):
    job = make_job("temperature", sampler, particles=particles)
    job.model = model
    return estimates(job, Dataset(np.array(y), []), replications)


def on_grid(model, y, axis):
    x = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    scores = model.log_prior(x) + model.log_likelihood(y, x)
    weights = special.softmax(scores)
    return (
        weights @ x,
        np.sqrt(weights @ (x - weights @ x) ** 2),
        special.logsumexp(scores) + 2 * np.log(axis[1] - axis[0]),
    )


def assert_matches(found, mean, sd, log_evidence):
    exact = type(found[0])(np.atleast_2d(mean), np.atleast_2d(sd), log_evidence=log_evidence)
    assert_matches_exact(found, exact)


MIXTURE = named("pmc", weights="deterministic_mixture", mixture_size=10, pooling="all", iterations=8)


@pytest.mark.parametrize("sampler", [MIXTURE | {"kernels": [0.5, 0.1, 0.02]}, "tempered"], ids=str)
@pytest.mark.slow
def test_the_thesis_bimodal_example(sampler):
    def log_likelihood(y, x):
        densities = np.exp(-((y[:, :, None] - x.T) ** 2) / 0.004) / np.sqrt(0.004 * np.pi)
        return np.log(0.375 * densities[:, 0] + 0.625 * densities[:, 1] + 1e-300).sum(axis=0)

    rng, model = np.random.default_rng(0), Toy(stats.norm(0, np.sqrt(5)), 2, log_likelihood)
    y = (rng.choice([0.24, 0.265], 10, p=[0.375, 0.625]) + np.sqrt(0.002) * rng.standard_normal(10))[:, None]
    assert_matches(solve(model, y, sampler, 30, 600), *on_grid(model, y, np.arange(-11, 11, 0.0125)))


@pytest.mark.parametrize(
    "sampler", [MIXTURE, MIXTURE | {"name": "gibbs_pmc"}, named("gibbs_pmc", pooling="all")], ids=str
)
@pytest.mark.slow
def test_the_thesis_bivariate_normal_example(sampler):
    law = stats.multivariate_normal(cov=[[1, 0.8], [0.8, 1]])
    y = law.rvs(4, random_state=0)
    model = Toy(stats.norm(0, 2), 2, lambda y, x: law.logpdf(y[:, None] - x).sum(axis=0))
    precision = 4 * np.linalg.inv(law.cov) + np.eye(2) / 4
    mean = np.linalg.solve(precision, np.linalg.solve(law.cov, y.sum(axis=0)))
    # Twice as wide as the true conditionals, so that the weights have a variance.
    model.conditional = lambda y, x, k: (
        mean[k] - precision[0, 1] / precision[k, k] * (x[:, 1 - k] - mean[1 - k]),
        np.full(len(x), 2 / np.sqrt(precision[k, k])),
    )
    assert_matches(solve(model, y, sampler, 30, 200), *on_grid(model, y, np.arange(-6, 6, 0.05)))


@pytest.mark.slow
def test_tempering_a_cauchy_prior_reaches_its_ess_at_each_stage_and_ends():
    model = Toy(stats.cauchy(), 1, lambda y, x: stats.norm(2, 0.5).logpdf(x[:, 0]))
    found = solve(model, [[0.0]], named("tempered", ess_share=0.7), 30, 500)
    stages = found[0].tables["stages"]
    np.testing.assert_allclose(stages["ess"][:-1], 350, rtol=1e-3)
    assert len(stages["ess"]) > 2 and stages["ess"][-1] >= 350 and stages["power"][-1] == 1
    sums = integrate.quad_vec(
        lambda x: stats.cauchy.pdf(x) * stats.norm(2, 0.5).pdf(x) * x ** np.arange(3), -5, 9
    )[0]
    assert_matches(
        found, sums[1] / sums[0], np.sqrt(sums[2] / sums[0] - (sums[1] / sums[0]) ** 2), np.log(sums[0])
    )


@pytest.mark.parametrize("particles", [1, 3])
@pytest.mark.parametrize("sampler", ["tempered", "pmc", "multi_pmc"])
def test_fewer_particles_than_dimensions(sampler, particles):
    assert np.isfinite(
        metrics(named("temperature", noise_sd=0.01), sampler, 3, particles=particles)["rmse"]
    ).all()


@pytest.mark.parametrize("sampler", ["tempered", MIXTURE | {"kernels": [1, 0.3]}], ids=str)
@pytest.mark.slow
def test_samplers_for_any_static_model_match_the_temperature_mixture(sampler):
    job = make_job(named("temperature", sensors=3, mean=0.0), sampler, particles=500)
    y = np.array([[1.0, -2.0, 2.5]])
    assert_matches_exact(estimates(job, y, 40), exact_mixture(job.model, y))


@pytest.mark.parametrize("gibbs", [False, True])
@pytest.mark.parametrize("mixture", [False, True])
def test_truncated_kernels_have_the_density_that_they_report(gibbs, mixture):
    rng, target = np.random.default_rng(0), Target(Toy(stats.uniform(), 2, None), None)
    target.ordered, target.interval = 2, (0.0, 1.0)
    proposal, order = KernelProposal(target, [3, 0.7], 0.1, gibbs, rng), np.array([1, 0])
    parents = np.tile([[0.2], [0.3]], 100_000)
    points, log_q = proposal.draw(parents, order)
    if mixture:
        log_q = proposal.log_mixture_density(points, parents, order, 3)
    # E[1 / q] is the area that can be reached: 0.2 < f2 < 1, and f1 below the new or the old f2.
    assert_mean(np.exp(-log_q), 0.48 if gibbs else 0.24)


def test_kernel_shares_keep_their_floor():
    for earned in np.random.default_rng(0).dirichlet(np.full(5, 0.3), 200):
        adapt_shares(np.arange(5), earned, 0.05, shares := np.empty(5))
        ratios = (shares / earned)[shares > 0.05]
        assert shares.min() >= 0.05 and shares.sum() == pytest.approx(1) and np.allclose(ratios, ratios[0])


@pytest.mark.parametrize("snr_db", [0, 10])
@pytest.mark.slow
def test_mpmc_is_within_a_decibel_of_the_bound_for_one_sinusoid(snr_db):
    found = metrics(
        named("one_sinusoid", snr_db=snr_db), "mpmc", 500, particles=200, reference=False, quantiles=[]
    )
    bound = 6 / ((2 * np.pi) ** 2 * 10 ** (snr_db / 10) * 20 * 399)
    assert abs(10 * np.log10(found["mse_f1"].mean() / bound)) < 1


@pytest.mark.parametrize("model", ["two_sinusoids", "two_real_sinusoids"])
@pytest.mark.slow
def test_two_sinusoids_against_the_grid_posterior(model):
    job = make_job(model, "tempered", particles=500)
    data = job.model.simulate(np.random.default_rng(0))
    exact, found = yardstick(job.model.given(data), data, None).exact, estimates(job, data, 40)
    for estimate in [exact, *found]:
        estimate.mean, estimate.sd = estimate.mean[:, :2], estimate.sd[:, :2]
    assert_matches_exact(found, exact)
    mixture = estimates(
        make_job(model, MIXTURE | {"name": "mpmc", "kernels": [1, 0.1], "truncation": "band"}), data, 30
    )
    assert_mean(
        [np.exp(e.log_evidence - exact.log_evidence) * (e.mean[:, :2] - exact.mean) for e in mixture], 0.0
    )


@pytest.mark.parametrize(
    "sampler", ["mpmc", named("gibbs_mpmc", start="prior"), named("mpmc", start="yule_walker")], ids=str
)
@pytest.mark.slow
def test_mpmc_has_the_error_of_the_grid_posteriors_mean(sampler):
    found = metrics("two_sinusoids", sampler, 40)
    assert_mean(found["mse_sum"] - found["exact_mse_sum"], 0.0)
    assert found["distance_to_exact"].mean() < 0.2 * found["exact_rmse"].mean()


def test_the_evidence_chooses_the_number_of_sinusoids():
    model = named("sinusoids", frequencies=[0.2, 0.6])
    one, two, three = (
        metrics(model | {"count": k}, "tempered", 10, particles=300)["log_evidence"] for k in (1, 2, 3)
    )
    assert_less(one, two)
    assert_less(three, two)


@pytest.mark.parametrize(
    "sampler", ["pmc", "multi_pmc", "multi_mpmc", "gibbs_pmc", named("mpmc", estimate="map")], ids=str
)
def test_every_variant_finds_three_sinusoids(sampler):
    job = make_job(named("three_sinusoids", snr_db=15), sampler)
    data = job.model.simulate(np.random.default_rng(0))
    bound, [found] = yardstick(job.model.given(data), data, None).metrics, estimates(job, data)
    job.model.given(data).conclude(data, [found])
    assert (
        abs(found.mean - data.truth)[0] < 4 * np.sqrt([bound[f"crlb_{name}"] for name in job.model.variables])
    ).all()
    assert (found.log_evidence is None) == ("understates" in str(found.notes)) == ("multi" in str(sampler))


@pytest.mark.slow
def test_ten_sinusoids_beat_the_bound_without_outliers():
    found = metrics("ten_sinusoids", "tempered", 8)
    assert not found["outlier_rate"].any()
    assert found["mse_sum"].mean() < found["crlb_sum"][0]
