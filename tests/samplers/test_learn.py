"""learn and mle, and the priors that they take."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import optimize, special, stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

from experiments.calibration import calibrate
from pis.core.types import Estimate
from pis.reference.kalman import kalman_log_evidence
from pis.samplers.learning import learn
from pis.samplers.learning.averaging import mix_estimates
from pis.samplers.learning.family import Family
from pis.samplers.learning.moments import steady_moments
from tests.helpers import (
    ROOT,
    answer,
    assert_mean,
    estimates,
    make_job,
    make_model,
    named,
    nile,
    shared_file,
)

LEVEL = named("linear_gaussian", A=1, C=1, priors={"A": None})


def quadrature(log_density, *axes):
    """The means and the log of the integral, on evenly spaced axes."""
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    scores = np.array([log_density(*point) for point in points])
    return (
        points,
        special.softmax(scores),
        special.logsumexp(scores) + sum(np.log(axis[1] - axis[0]) for axis in axes),
    )


def assert_posterior(found, mean, log_evidence):
    table = found.tables["parameters"]
    assert (np.abs(table["mean"] - mean) < 4 * table["sd"] / np.sqrt(table["ess"])).all()
    assert abs(found.metrics["log_evidence"] - log_evidence) < 4 * found.metrics["log_evidence_error"] < 0.2


def test_learn_matches_quadrature_on_the_nile_from_unit_variances():
    found = answer(LEVEL, "learn", nile())
    model, y = found.job.model, nile()[:, None]
    # The prior is flat in the standard deviations, so those are the axes.
    sds, weights, log_evidence = quadrature(
        lambda q, r: kalman_log_evidence(model.rebuilt({"Q": q * q, "R": r * r}), y),
        np.arange(2, 160, 4.0),
        np.arange(50, 200, 5.0),
    )
    assert_posterior(found, weights @ sds**2, log_evidence)
    assert "Kalman" in found.notes[0] and "cannot compare models" in found.notes[1] and model.P0 > 1e6
    last_round = int(found.notes[0].split("with ")[1].split()[0])
    assert len(found.tables["draws"]["weight"]) > last_round  # well-fitted earlier rounds count too


@pytest.mark.parametrize("likelihood", ["bootstrap", "twisted"])
@pytest.mark.slow
def test_a_noisy_likelihood_gives_the_same_posterior(likelihood):
    model = named(
        "linear_gaussian", steps=20, priors={"A": ["uniform", -1, 1], "Q": ["gamma", 2, 1], "R": None}
    )
    plain = make_job(model).model
    y = plain.simulate(np.random.default_rng(0)).values
    points, weights, log_evidence = quadrature(
        lambda A, Q: kalman_log_evidence(plain.rebuilt({"A": A, "Q": Q}), y) + np.log(Q / 2) - Q,
        np.arange(-0.975, 1, 0.05),
        np.arange(0.05, 8, 0.15),
    )
    found = answer(model, named("learn", likelihood=likelihood, draws=1500), y)
    assert_posterior(found, weights @ points, log_evidence)
    assert likelihood in found.notes[0] and len(found.notes) == 1


@pytest.mark.slow
def test_tempering_takes_over_where_no_mixture_fits(monkeypatch):
    model = named("linear_gaussian", steps=10, priors={"Q": None, "R": None})
    y = make_job(model).dataset(0).values
    usual = answer(model, "learn", y)
    settle = learn.Adaptation.settle
    monkeypatch.setattr(learn.Adaptation, "settle", lambda adaptation: 0 * settle(adaptation))
    found = answer(model, named("learn", draws=200), y)
    assert "tempering" in found.notes[0]
    assert found.metrics["mean_A"] == pytest.approx(
        usual.metrics["mean_A"], abs=4 * usual.tables["parameters"]["sd"][0] / 10
    )


@pytest.mark.slow
def test_ranks_are_uniform_intervals_cover_and_the_ess_is_honest():
    model = named(
        "linear_gaussian", steps=8, priors={"A": ["uniform", -1, 1], "Q": None, "R": ["lognormal", 0, 1]}
    )
    ranks, covered = zip(*(calibrate(model, number, draws=200) for number in range(20)), strict=True)
    assert stats.kstest(np.ravel(ranks), "uniform").pvalue > 1e-3
    assert_mean(covered, 0.9)
    job = make_job(model, named("learn", draws=200), quantiles=[])
    tables = [each.tables["parameters"] for each in estimates(job, job.dataset(0), 8)]
    stated = np.mean([table["sd"] ** 2 / table["ess"] for table in tables], axis=0)
    assert (
        7 * np.var([table["mean"] for table in tables], axis=0, ddof=1) / stated < stats.chi2(7).ppf(0.999)
    ).all()


@pytest.mark.slow
def test_the_pound_against_the_dollar():
    found = answer(
        "stochastic_volatility",
        named("learn", draws=1500),
        {"path": shared_file("SvData.csv"), "transform": ["demean"]},
    )
    table = found.tables["parameters"]
    assert (
        np.abs(table["mean"] - [0.97779, 0.15850, 0.64733]) < table["sd"] / 4
    ).all() and "twisted" in found.notes[0]
    assert table["sd"][2] < 0.2  # beta has no finite moments under its flat prior


@pytest.mark.parametrize("far", [1e4, 1e200])
def test_a_tail_that_would_rule_the_mean_is_left_out_with_a_note(far):
    values, weights = np.random.default_rng(0).exponential(1, (2, 4001)), np.full(4001, 1 / 4000)
    values[1, -1], weights[-1] = far, 1e-6
    mean, sd, (note,), warning = steady_moments(["light", "heavy"], values, weights)
    assert mean[0] == pytest.approx(np.average(values[0], weights=weights), rel=1e-12)
    np.testing.assert_allclose([mean[1], sd[1]], 1, atol=0.1)
    assert "of heavy has" in note and "light" not in note and not warning


@pytest.mark.slow
def test_earlier_rounds_with_a_ruling_weight_are_not_counted(monkeypatch):
    real, rounds = learn.ParameterTarget.log_likelihood, []

    def lucky_once(target, points):
        scores = real(target, points)
        rounds.append(target.stage.endswith("power 1"))
        scores[scores.argmax()] += 6 * (sum(rounds) == 3 and rounds[-1])
        return scores

    monkeypatch.setattr(learn.ParameterTarget, "log_likelihood", lucky_once)
    assert answer(LEVEL, "learn", nile()).metrics["ess"] > 1500


@pytest.mark.slow
def test_pmmh_mixes_the_states_over_its_draws():
    model = named("linear_gaussian", steps=15)
    job = make_job(model, named("pmmh", likelihood="kalman", iterations=1500, chains=2))
    data = job.dataset(0)
    chains, sampled = (estimates(each, data)[0] for each in (job, make_job(model, "learn")))
    np.testing.assert_allclose(chains.sd.mean(), sampled.sd.mean(), rtol=0.15)
    draws = chains.tables["draws"]
    at_draw = job.model.rebuilt({key: draws[key][7] for key in "AQR"})
    assert draws["log_likelihood"][7] == pytest.approx(kalman_log_evidence(at_draw, data.values))


def test_mle_on_the_nile_with_a_profile():
    found = answer(LEVEL, named("mle", profile=["Q"]), nile())
    table, profile, model = found.tables["parameters"], found.tables["profile"], found.job.model
    np.testing.assert_allclose(table["mean"], [1469.1, 15099], rtol=0.01)
    theirs = UnobservedComponents(nile(), "llevel").smooth(table["mean"][::-1], cov_type="approx")
    np.testing.assert_allclose(table["sd"], theirs.bse[::-1], rtol=0.02)

    def best_at(Q):
        return -optimize.minimize_scalar(
            lambda R: -kalman_log_evidence(model.rebuilt({"Q": Q, "R": R}), nile()[:, None]),
            bounds=(1e3, 1e5),
        ).fun

    np.testing.assert_allclose(profile["log_likelihood"], list(map(best_at, profile["value"])), atol=1e-4)
    drops = [found.metrics["log_likelihood"] - best_at(table[end][0]) for end in ("q05", "q95")]
    np.testing.assert_allclose(drops, stats.chi2(1).ppf(0.9) / 2, atol=0.05)


def test_a_structural_model_reaches_statsmodels_maximum():
    model = named("structural", slope=True, seasons=4, steps=120)
    y = make_job(model).dataset(0).values[:, 0]
    ours = answer(model, named("mle", starts=2), y).tables["parameters"]["mean"][[3, 0, 1, 2]]
    rival = UnobservedComponents(y, "lltrend", seasonal=4, use_exact_diffuse=True)
    theirs = rival.fit(disp=False)
    assert rival.loglike(ours) > theirs.llf - 1e-4
    np.testing.assert_allclose(ours, theirs.params, rtol=0.02, atol=1e-4)


@dataclass
class Simulated:
    """Its dynamics can only be drawn from."""

    A: float = -0.5
    R: float = 3.0
    priors = {"A": ["uniform", -1, 1], "R": ["flat_log"]}

    def sample_initial(self, n, rng):
        return rng.standard_normal((n, 1))

    def sample_transition(self, x, t, rng):
        return self.A * x + rng.standard_normal(x.shape)

    def log_likelihood(self, y, x, t):
        return -0.5 * ((y[0] - x) ** 2 / self.R + np.log(2 * np.pi * self.R))


@pytest.mark.slow
def test_iterated_filtering_finds_the_exact_maximum():
    twin = named("linear_gaussian", A=0.8, Q=1, C=1, R=1, steps=30, priors={"Q": None})
    y = make_job(twin).dataset(0).values
    exact, found = answer(twin, "mle", y), answer(Simulated(), named("mle", starts=1), y, particles=300)
    ours, theirs = found.tables["parameters"], exact.tables["parameters"]
    assert "iterated filtering" in found.notes[0]
    assert (np.abs(ours["mean"] - theirs["mean"]) < 0.5 * theirs["sd"]).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.5)
    assert found.metrics["log_likelihood"] == pytest.approx(
        exact.metrics["log_likelihood"], abs=0.25 + 4 * found.metrics["log_likelihood_error"]
    )


def drawn(model, **specs):
    family = Family(model, specs)
    return family, dict(
        zip(family.names, family.values(family.draw(4000, np.random.default_rng(0))), strict=True)
    )


def test_priors_on_covariances_have_their_laws():
    model = make_model("linear_gaussian", A=[1, 1, 1], Q=[[2, 1, 0.2], [1, 3, 0.5], [0.2, 0.5, 1]])
    family, wishart = drawn(model, Q=["inverse_wishart", 6, 2])
    theirs = stats.invwishart(6, 2 * np.eye(3)).rvs(4000, random_state=1)
    for i, j in ((0, 0), (2, 2), (1, 2)):
        assert stats.ks_2samp(wishart[f"Q_{i}_{j}"], theirs[:, i, j]).pvalue > 1e-3
    other, lkj = drawn(model, Q=["lkj", 2, 1.5])
    assert stats.kstest(np.sqrt(lkj["Q_2_2"]), stats.halfnorm(scale=1.5).cdf).pvalue > 1e-3
    assert (
        stats.kstest(
            lkj["Q_1_2"] / np.sqrt(lkj["Q_1_1"] * lkj["Q_2_2"]), stats.beta(2.5, 2.5, -1, 2).cdf
        ).pvalue
        > 1e-3
    )
    for each in (family, other):
        np.testing.assert_allclose(each.at(each.start).Q, model.Q, rtol=0.01)


def test_priors_on_rows_and_entries():
    target = make_model("maneuvering_target", transitions=[[0.8, 0.1, 0.1], [0.2, 0.7, 0.1], [0, 0, 1]])
    for spec, law in ((["uniform", 0, 1], stats.beta(1, 2)), (["dirichlet", 1, 8], stats.beta(8, 2))):
        family, shares = drawn(target, transitions=spec)
        assert stats.kstest(shares["transitions_1_1"], law.cdf).pvalue > 1e-3 and len(family.start) == 6
        np.testing.assert_allclose(family.at(family.start).transitions, target.transitions, atol=1e-3)
    family = Family(
        target, {"transitions_1_1": ["uniform", 0, 1], "Q_1": ["flat_log"], "Q_0_1": ["normal", 0, 1]}
    )
    model = family.with_values([0.4, 2.0, 0.1])
    np.testing.assert_allclose(model.transitions[1], [0.4, 0.4, 0.2])
    np.testing.assert_allclose(model.modes[0].Q[:2, :2], [[0.04, 0.1], [0.1, 2]])
    job = make_job(named("linear_gaussian", A=[[1, 0], [0, 1]], priors={"A_0_1": ["normal", 0, 1]}), "learn")
    assert Family(job.model, job.sampler.priors).names == ["Q", "R", "A_0_1"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("+model.priors.Q_3=[flat_log]", "no such entry"),
        ("model.priors.Q=[dirichlet,1]", "add up to 1"),
        ("model.drift=0 model.diffusion=1 model.priors.A=[uniform,0,1]", "has no effect"),
        ("sampler=mle sampler.profile=[C]", "no prior of its own"),
    ],
)
def test_bad_priors_and_profiles(cli, arguments, words):
    assert words in cli("model=linear_gaussian", "sampler=learn" * ("mle" not in arguments), arguments)[2]


def test_help_lists_only_learners_that_run():
    text = (ROOT / "conf/help.txt").read_text()
    lines = {
        name: text.split(f"  {name}:")[1].split(":")[0]
        for name in ("robot_localization", "visual_tracking", "gps_track")
    }
    assert (
        "pmmh" not in lines["robot_localization"] + lines["visual_tracking"] and "pmmh" in lines["gps_track"]
    )
    assert "liu_west" not in "".join(lines.values())


def _mixture_of(laws, levels):
    parts = [
        Estimate(np.array([[law.mean()]]), np.array([[law.std()]]), law.ppf(levels)[None, None])
        for law in laws
    ]
    return mix_estimates(parts, levels, np.zeros(1))


def test_averaged_states_have_the_moments_and_quantiles_of_the_pooled_draws():
    levels, means, sds = np.array([0.1, 0.9]), [-2.0, 0.0, 3.0], [0.5, 1.0, 2.0]
    laws = [stats.norm(mean, sd) for mean, sd in zip(means, sds, strict=True)]
    mixed = _mixture_of(laws, levels)
    draws = np.random.default_rng(0).normal(means, sds, (100_000, 3))
    assert_mean(draws.mean(axis=1), mixed.mean.item())
    assert_mean(((draws - mixed.mean.item()) ** 2).mean(axis=1), mixed.sd.item() ** 2)
    assert_mean((draws[..., None] < mixed.quantiles.ravel()).mean(axis=1), levels, slack=2e-3)


def test_averaged_counts_have_whole_quantiles():
    levels, laws = np.array([0.05, 0.95]), [stats.poisson(mean) for mean in (20, 25, 40)]
    exact = np.searchsorted(np.mean([law.cdf(np.arange(100)) for law in laws], axis=0), levels)
    found = _mixture_of(laws, levels).quantiles.ravel()
    assert not (found % 1).any() and np.abs(found - exact).max() <= 1
