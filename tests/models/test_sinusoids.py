from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

import pis
from pis.core.differences import jacobian
from pis.core.types import Dataset
from pis.models.sinusoids.estimators import ESTIMATORS
from pis.reference.yardstick import yardstick
from tests.helpers import assert_mean, make_model, metrics, named, shared_file


def observed(seed=0, gaps=False, **keys):
    model = make_model("sinusoids", **{"frequencies": [0.1, 0.13], "samples": 12} | keys)
    data = model.simulate(np.random.default_rng(seed))
    if gaps:
        data.values[3], data.values[6, 0] = np.nan, np.nan
    return model.given(data), data


def dense_design(frequencies, data):
    """One row for each real observation, with t = 1, 2, ..."""
    waves = np.exp(2j * np.pi * np.outer(np.arange(1, len(data.values) + 1), frequencies))
    waves = np.hstack([waves, 1j * waves])
    y = data.values.T.ravel()
    return np.vstack([waves.real, waves.imag])[: len(y)][~np.isnan(y)], y[~np.isnan(y)]


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("known_noise", [False, True])
def test_the_marginal_likelihood_is_the_dense_density(real, gaps, known_noise):
    model, data = observed(real=real, gaps=gaps, known_noise=known_noise)
    target, prior = model.target(True), model.prior
    points = np.vstack([target.sample_prior(70, np.random.default_rng(0)), [[0.2, 0.2], [0.0, 0.5]]])
    for frequencies, score in zip(points, target.log_likelihood(points), strict=True):
        design, y = dense_design(frequencies, data)
        shape = prior.noise * (np.eye(len(y)) + design @ design.T / prior.ridge)
        law = stats.multivariate_normal(cov=shape) if known_noise else stats.multivariate_t(shape=shape, df=2)
        assert score == pytest.approx(law.logpdf(y), abs=1e-7)


@pytest.mark.parametrize(("real", "gaps"), [(False, False), (True, False), (False, True)])
def test_amplitudes_are_drawn_from_their_conditional_posterior(real, gaps):
    model, data = observed(real=real, gaps=gaps)
    x = model.target(True).report(np.tile([0.1, 0.14], (20_000, 1)), np.random.default_rng(0))
    draws = np.hstack([x[:, 2:4] * np.cos(x[:, 4:]), x[:, 2:4] * np.sin(x[:, 4:])])
    design, y = dense_design([0.1, 0.14], data)
    cov = np.linalg.inv(design.T @ design + model.prior.ridge * np.eye(4))
    mean = cov @ design.T @ y
    assert_mean(draws, mean)
    assert_mean((draws - mean)[:, :, None] * (draws - mean)[:, None, :], model.prior.noise * cov)


@pytest.mark.parametrize("known_noise", [False, True])
def test_the_full_posterior_integrates_to_the_marginal_one(known_noise):
    model, _ = observed(
        frequencies=[0.3], snr_db=-5, samples=6, known_noise=known_noise, amplitude_var=1, real=True
    )
    full, marginal = model.target(False), model.target(True)
    points = full.sample_prior(200_000, np.random.default_rng(0))
    points[:, 0] = 0.28
    assert_mean(np.exp(full.log_likelihood(points) - marginal.log_likelihood(points[:1, :1])), 1.0)
    scores = jacobian(full.log_prior, points[:20_000])[
        :, 1:
    ]  # Stein's identity ties the density to the draws
    assert_mean(scores * (points[:20_000, 1:] - 0.3), -1.0, z=5)


@pytest.mark.parametrize("samples", [5, 20])
def test_the_numerical_bound_equals_the_closed_form(samples):
    snr, d = 10**0.5, samples
    found = yardstick(*observed(frequencies=[0.37], phases=1.0, samples=d), None).metrics
    expected = [
        6 / ((2 * np.pi) ** 2 * snr * d * (d * d - 1)),
        1 / (2 * snr * d),
        (2 * d + 1) / (snr * d * (d - 1)),
    ]
    np.testing.assert_allclose(
        [found["crlb_f1"], found["crlb_a1"], found["crlb_phase1"]], expected, rtol=1e-9
    )
    known = yardstick(*observed(frequencies=[0.37], samples=d, known_amplitudes=True), None).metrics
    assert known["crlb_f1"] == pytest.approx(3 / ((2 * np.pi) ** 2 * snr * d * (d + 1) * (2 * d + 1)))


@pytest.mark.parametrize("snr_db", [0, 40])
def test_the_grid_posterior_matches_quadrature(snr_db):
    model, data = observed(frequencies=[0.3], snr_db=snr_db, real=True)
    exact, target = yardstick(model, data, None).exact, model.target(True)

    def moments(f):
        density = np.exp(target.log_likelihood(np.array([[f]]))[0] - exact.log_evidence) / 0.5
        return density * ((f - exact.mean[0, 0]) / exact.sd[0, 0]) ** np.arange(3)

    np.testing.assert_allclose(
        integrate.quad_vec(moments, 0, 0.5, points=[0.299, 0.3, 0.301])[0], [1, 0, 1], atol=1e-3
    )


def test_the_grid_posterior_of_two_frequencies_matches_prior_sampling():
    model, data = observed(snr_db=0, real=True)
    exact, target = yardstick(model, data, None).exact, model.target(True)
    points = target.sample_prior(400_000, np.random.default_rng(0))
    weights = np.exp(target.log_likelihood(points) - exact.log_evidence)[:, None]
    assert_mean(weights * np.hstack([np.ones((len(points), 1)), points - exact.mean[0, :2]]), [1, 0, 0])
    assert_mean(weights * (points - exact.mean[0, :2]) ** 2, exact.sd[0, :2] ** 2)


@pytest.mark.parametrize("method", sorted(ESTIMATORS.keys() - {"fft"}))
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("gaps", [False, True])
def test_baselines_find_clear_sinusoids(method, real, gaps):
    model, _ = observed(frequencies=[0.12, 0.31], snr_db=40, samples=80, real=real, gaps=gaps)
    np.testing.assert_allclose(ESTIMATORS[method](model.signal, 2), [0.12, 0.31], atol=1e-3)


@pytest.mark.slow
def test_maximum_likelihood_is_efficient_for_close_frequencies():
    found = metrics(named("two_sinusoids", snr_db=20), "mle", 100, reference=True)
    assert_mean(found["mse_sum"], found["crlb_sum"][0])


@pytest.mark.parametrize("sampler", ["mpmc", "tempered", "mle"])
@pytest.mark.parametrize("frequencies", [[0.999], [0.3, 0.999]])
@pytest.mark.slow
def test_a_frequency_near_one_is_estimated_as_well_as_any(sampler, frequencies):
    found = metrics(named("sinusoids", frequencies=frequencies), sampler, 40, particles=100)
    name = f"f{len(frequencies)}"
    assert_mean(found[f"mse_{name}"], found[f"crlb_{name}"][0])


def write_series(times, values):
    Path("series.csv").write_text(
        "time,y\n" + "".join(f"{t},{v}\n" for t, v in zip(times, values, strict=True))
    )
    return {"path": "series.csv"}


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.slow
def test_uneven_times_gaps_an_offset_and_any_scale(scale):
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(1000, 1030, 90))
    values = scale * (50 + 2 * np.cos(2 * np.pi * 0.7 * times) + 0.3 * rng.standard_normal(90))
    values[[4, 40]] = np.nan
    model = named("sinusoids", real=True, count=1)
    results = pis.run(model, particles=300, replications=1, plots=False, data=write_series(times, values))
    found = results.table("estimates").set_index("variable")
    assert abs(found.loc["f1", "mean"] - 0.7) < 4 * found.loc["f1", "sd"] < 0.004
    assert abs(found.loc["a1", "mean"] / scale - 2) < 4 * found.loc["a1", "sd"] / scale < 0.4
    with pytest.raises(pis.PisError, match="evenly spaced"):
        pis.run(model, "music", data={"path": "series.csv"})


def test_dates_give_cycles_a_day():
    days = np.delete(np.arange(60), [5, 6, 30])
    data = write_series(np.datetime64("2024-02-01") + days, np.cos(2 * np.pi * days / 7))
    results = pis.run(named("sinusoids", real=True, count=1), "mle", replications=1, plots=False, data=data)
    assert results.table("estimates")["mean"][0] == pytest.approx(1 / 7, abs=1e-6)


def test_too_short_a_series_is_refused():
    with pytest.raises(pis.PisError, match="too short"):
        make_model("sinusoids", count=3).given(Dataset(np.ones((3, 2)), []))


@pytest.mark.slow
def test_the_variable_star():
    model = named("sinusoids", real=True, count=2, noise_var=None)
    results = pis.run(model, replications=10, plots=False, data={"path": shared_file("star.csv")})
    assert_mean(results.table("replications")["evidence_ratio"], 1.0)
    found = results.table("estimates")
    np.testing.assert_allclose(1 / found["mean"][:2], [29, 24], atol=0.02)
    np.testing.assert_allclose(found["mean"][2:4], [10.03, 7.08], atol=0.02)
    assert (abs(found["mean"] - found["exact_mean"]) < 0.2 * found["exact_sd"])[:2].all()
