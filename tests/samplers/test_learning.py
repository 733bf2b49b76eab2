from dataclasses import dataclass

import arviz_base
import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import integrate, special, stats

import pis
from pis.reference.kalman import kalman_filter
from pis.samplers.learning.family import Family
from pis.samplers.learning.mixing import bulk_ess, r_hat
from pis.samplers.learning.priors import parse_prior
from tests.helpers import answer, assert_mean, estimates, make_job, make_model, metrics, named, nile


@pytest.mark.parametrize(
    ("spec", "cdf"),
    [
        (["normal", 1, 2], stats.norm(1, 2).cdf),
        (["uniform", -1, 3], stats.uniform(-1, 4).cdf),
        (["beta", 20, 1.5, -1, 1], stats.beta(20, 1.5, -1, 2).cdf),
        (["lognormal", 1, 0.5], stats.lognorm(0.5, scale=np.e).cdf),
        (["half_normal", 2], stats.halfnorm(scale=2).cdf),
        (["gamma", 3, 2], stats.gamma(3, scale=0.5).cdf),
        (["inverse_gamma", 3, 2], stats.invgamma(3, scale=2).cdf),
        (["inverse_gamma_of_square", 2.5, 0.025], lambda x: stats.invgamma(2.5, scale=0.025).cdf(x**2)),
    ],
)
def test_priors_include_their_jacobians(spec, cdf):
    prior, u = parse_prior("p", spec), np.linspace(-20, 20, 40_001)
    cumulative = integrate.cumulative_trapezoid(np.exp(prior.log_density(u)), u, initial=0)
    np.testing.assert_allclose(cumulative, cdf(prior.value(u)), atol=1e-5)
    assert stats.kstest(prior.draw(np.random.default_rng(0), 2000), cdf).pvalue > 1e-3
    np.testing.assert_allclose(prior.free(prior.value(u[15_000:25_000])), u[15_000:25_000], atol=1e-9)


@pytest.mark.parametrize("shift", [0, 1])
def test_r_hat_and_ess_agree_with_arviz(shift):
    noise = np.random.default_rng(0).standard_normal((4, 3000))
    draws = np.round(np.apply_along_axis(np.convolve, 1, noise, 0.9 ** np.arange(60), "valid"), 1)
    draws[0] += shift
    assert r_hat(draws) == pytest.approx(array_stats.rhat(draws), rel=1e-6)
    assert bulk_ess(draws) == pytest.approx(array_stats.ess(draws), rel=0.03)


def assert_matches_grid(table, axes, log_density):
    """Each mean and sd, within four of the chain's own standard errors."""
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    weights = special.softmax([log_density(*point) for point in points])
    mean = weights @ points
    sd, ess = np.sqrt(weights @ (points - mean) ** 2), np.array(table["ess"])
    kurtosis = weights @ (points - mean) ** 4 / sd**4
    assert ess.min() > 100 and max(table["r_hat"]) < 1.05
    assert (abs(table["mean"] - mean) < 4 * sd / np.sqrt(ess)).all()
    assert (abs(table["sd"] / sd - 1) < 4 * np.sqrt((kurtosis - 1) / (4 * ess))).all()


@pytest.mark.slow
def test_pmmh_near_the_edges_of_its_priors_matches_the_exact_likelihood():
    priors = {"A": ["uniform", -1, 1], "Q": ["half_normal", 1], "R": None}
    job = make_job(
        named("linear_gaussian", A=0.98, Q=0.02, steps=30, priors=priors),
        named("pmmh", iterations=4000, chains=2, likelihood="bootstrap"),
        particles=100,
    )
    data = job.model.simulate(np.random.default_rng(0))
    axes = np.arange(-0.975, 1, 0.05), np.arange(0.01, 2, 0.02)

    def log_density(A, Q):
        return kalman_filter(job.model.rebuilt({"A": A, "Q": Q}), data.values).log_evidence - Q**2 / 2

    assert_matches_grid(estimates(job, data)[0].tables["parameters"], axes, log_density)


@pytest.mark.slow
def test_pmmh_on_the_nile_from_a_poor_start():
    model = named("linear_gaussian", A=1, C=1, P0=1e7, priors={"A": None})
    sampler, data = named("pmmh", iterations=2500, likelihood="kalman"), {"table": nile()}
    results = pis.run(model, sampler, workers=1, data=data, out="run")
    y, plain = (
        make_job(model, "kalman", data=data).data.values,
        make_model("linear_gaussian", A=1, C=1, P0=1e7),
    )

    def log_density(Q, R):
        return kalman_filter(plain.rebuilt({"Q": Q, "R": R}), y).log_evidence - np.log(Q * R) / 2

    assert_matches_grid(
        results.table("parameters"),
        (np.arange(100, 16_000, 200.0), np.arange(4000, 34_000, 1000.0)),
        log_density,
    )
    draws = arviz_base.from_dict(results.draws()).posterior
    assert draws["R"].shape == (4, 1875) and float(draws["R"].mean()) == pytest.approx(
        results.table("parameters")["mean"][1]
    )
    assert (results.folder / "traces.png").exists() and (results.folder / "posterior.png").exists()


@dataclass
class Bounded:
    """Uniform noise of unknown half-width about zero: too narrow a width loses every particle."""

    width: float = 5.0
    priors = {"width": ["flat_log"]}

    def sample_initial(self, n, rng):
        return np.zeros((n, 1))

    def sample_transition(self, x, t, rng):
        return x

    def log_likelihood(self, y, x, t):
        return np.where(abs(y[0] - x[:, 0]) < self.width, -np.log(2 * self.width), -np.inf)

    def sample_observation(self, x, t, rng):
        return x + rng.uniform(-self.width, self.width, x.shape)


@pytest.mark.slow
def test_a_chain_rejects_where_every_particle_is_lost():
    [found] = estimates(
        make_job(Bounded(), named("pmmh", iterations=3000, chains=2), particles=2),
        [0.3, -2, 1, 0.5, 1.5, 0, 1],
    )
    assert found.tables["draws"]["width"].min() > 2
    assert_matches_grid(
        found.tables["parameters"], [np.arange(2.005, 30, 0.01)], lambda width: -8 * np.log(width)
    )


@pytest.mark.slow
def test_short_noisy_chains_are_reported_with_advice():
    results = pis.run(
        named("stochastic_volatility", steps=300),
        named("pmmh", iterations=40),
        particles=5,
        workers=1,
        plots=False,
    )
    text = " ".join(results.warnings)
    assert (
        "have not mixed" in text
        and f"particles={results.summary.loc['advised_particles', 'value']:.0f}" in text
    )
    assert results.info["config"]["model"]["nu"] == 0


@pytest.mark.slow
def test_chains_do_not_depend_on_the_workers():
    runs = [
        pis.run(named("radar_tracking", steps=5), named("pmmh", iterations=30), workers=n, plots=False)
        for n in (1, 2)
    ]
    assert runs[0].table("draws").equals(runs[1].table("draws")) and list(runs[0].table("draws"))[2:] == [
        "Q_scale",
        "R_scale",
        "log_likelihood",
    ]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("model.priors.phi=[beta,1]", "should be [beta, a > 0, b > 0, low, high]"),
        ("model.priors.phi=[norml,0,1]", "Did you mean normal?"),
        ("+model.priors.rho=[normal,0,1]", "no such parameter"),
        ("model.nu=0.4", "model.priors.nu=null"),
        ("model.priors.phi=null model.priors.sigma=null model.priors.beta=null", "No parameter has a prior"),
        ("sampler.likelihood=kalman", "sampler.likelihood=kalman does not fit"),
    ],
)
def test_bad_priors(cli, arguments, words):
    status, _, err = cli("model=stochastic_volatility sampler=pmmh", arguments)
    assert status == 1 and words in err


@dataclass
class Autoregression:
    A: float = 0.69
    priors = {"A": ["normal", 0, 1]}
    observation_matrix, observation_cov, initial_mean, initial_cov = 0.89, 0.6084, 0, 1

    def sample_transition(self, x, t, rng):
        return self.A * x + 1.12 * rng.standard_normal(x.shape)


class OneAtATime(Autoregression):
    def sample_transition(self, x, t, rng):
        return float(self.A) * x + 1.12 * rng.standard_normal(x.shape)


@pytest.mark.parametrize(
    ("model", "particles"),
    [
        (named("linear_gaussian", priors={"Q": None, "R": None}), 2000),
        (Autoregression(), 2000),
        (OneAtATime(), 60),
    ],
)
@pytest.mark.slow
def test_liu_west_tracks_the_exact_posterior_mean(model, particles):
    plain = make_model("linear_gaussian", steps=8)
    data, grid = plain.simulate(np.random.default_rng(1)), np.linspace(-2, 2.5, 90)
    weights = special.softmax(
        [kalman_filter(plain.rebuilt({"A": A}), data.values).log_evidence - A**2 / 2 for A in grid]
    )
    found = estimates(make_job(model, "liu_west", particles=particles), data, 12)
    assert_mean([estimate.metrics["mean_A"] for estimate in found], weights @ grid)


@pytest.mark.slow
def test_liu_west_learns_the_volatility_parameters():
    found = metrics(named("volatility_persistent", start="stationary"), "liu_west", 6, particles=1000)
    assert_mean(found["mean_phi"], 0.98)
    assert_mean(found["mean_sigma"], 0.14)


def test_a_chain_keeps_its_estimate_of_the_likelihood_until_it_moves():
    """Estimating it anew would make the chain's law another than the posterior."""
    sampler = named("pmmh", iterations=100, chains=1, likelihood="bootstrap")
    draws = answer(
        named("linear_gaussian", priors={"Q": None, "R": None}), sampler, np.arange(10.0) % 3, particles=5
    ).tables["draws"]
    stayed = np.diff(draws["A"]) == 0
    assert 0 < stayed.sum() < len(stayed)
    assert (stayed == (np.diff(draws["log_likelihood"]) == 0)).all()


def test_liu_wests_kernel_keeps_the_weighted_moments():
    job = make_job(named("linear_gaussian", priors={"Q": None, "R": None}), named("liu_west", discount=0.5))
    proposal = job.sampler.assemble(job.model, job.dataset(0), job.context(0))[0]
    free = np.random.default_rng(0).standard_normal((1, 200_000))
    weights = np.exp(free[0] - free[0] ** 2 / 2)  # the weighted law is N(1/2, 1/2)
    moved = proposal.perturbed(free, np.log(weights))[0]
    assert_mean(weights * (moved - 0.5), 0.0)
    assert_mean(weights * ((moved - 0.5) ** 2 - 0.5), 0.0)


@pytest.mark.parametrize(("prior", "flat_in"), [("flat_root", np.sqrt), ("flat_log", np.log)])
def test_improper_priors_are_flat_in_what_they_name(prior, flat_in):
    job = make_job(named("linear_gaussian", priors={"A": None, "Q": None, "R": [prior]}), "learn")
    family, u = Family(job.model, job.sampler.priors), np.linspace(-3, 3, 7)[None]
    slopes = (flat_in(family.values(u + 1e-6)) - flat_in(family.values(u - 1e-6)))[0] / 2e-6
    np.testing.assert_allclose(np.exp(family.log_prior(u)), slopes, rtol=1e-6)
