from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import pis
from pis.models.temperature.gibbs import gibbs_sampler
from pis.models.temperature.mixture import exact_mixture
from pis.reference.grid import grid_filter
from pis.reference.kalman import kalman_filter
from tests.helpers import (
    assert_less,
    assert_matches_exact,
    assert_mean,
    estimates,
    make_job,
    make_model,
    metrics,
    named,
    shared_file,
)


def count_modes(keys, y):
    """Local maxima on a fine grid over the test's range."""
    model = make_model("temperature", **keys)
    rank = model.prior_root.shape[1]
    length = {1: 4001, 2: 301, 3: 71}[rank]
    z = np.stack(np.meshgrid(*[np.linspace(-6, 6, length)] * rank), axis=-1)
    scores = model.log_likelihood(y, model.prior_mean + z.reshape(-1, rank) @ model.prior_root.T).reshape(
        z.shape[:-1]
    )
    scores -= 0.5 * (z**2).sum(axis=-1)
    return int((scores == ndimage.maximum_filter(scores, 3, mode="nearest")).sum())


@pytest.mark.parametrize("rank", [1, 2, 3])
@pytest.mark.slow
def test_wherever_the_theorem_passes_there_is_one_mode(rank):
    rng, results = np.random.default_rng(rank), []
    for _ in range(120 // rank**2 + 10):
        keys = {"sensors": 3, "mean": 0.0, "prior_sd": rng.uniform(0.1, 2.5 / rank**0.5, rank).tolist()}
        y = make_model("temperature", **keys).simulate(rng).values[0]
        test = pis.unimodality(named("temperature", **keys), y)
        results.append((test.passes, count_modes(keys, y)))
        assert test.passes or not test.variances.max() < test.delta_star
    assert {modes for passes, modes in results if passes} == {1}
    assert not all(passes for passes, _ in results)


def test_the_theorem_fails_on_a_bimodal_case_and_delta_star_is_where_it_starts():
    def keys(variance):
        return {"sensors": 2, "mean": 0.0, "gain": 1.0, "basis": [[1], [1]], "prior_sd": [variance**0.5]}

    y = np.array([0.0, 3.0])
    wide = pis.unimodality(named("temperature", **keys(9)), y)
    assert not wide.passes and count_modes(keys(9), y) == 2 and 0 < wide.delta_star < wide.variances[0]
    assert (wide.normals @ [0.1] < 1).all() and (np.abs(wide.normals) * 3 > 1).any()
    for factor, modes in (
        (0.9, 1),
        (1.2, 2),
    ):  # the basis has length^2 2; in one dimension the bound is sharp
        narrow = keys(factor * wide.delta_star / 2)
        assert count_modes(narrow, y) == modes and pis.unimodality(
            named("temperature", **narrow), y
        ).passes == (modes == 1)


def test_a_gaussian_likelihood_has_no_bound():
    test = pis.unimodality(named("temperature", p_working=1.0), np.full(7, 22.0), x_s=[0, 0, 1, 0])
    assert test.passes and test.delta_star == np.inf and not len(test.normals)


def test_the_run_reports_how_often_one_mode_is_left():
    small = metrics(named("temperature", mean=0), named("eis", split=[5]), 60, particles=10)
    assert (small["unimodal_rate_by_theorem"] <= small["unimodal_rate_estimate"]).all()
    large = metrics(named("temperature", mean=0), "is_gaussian", 60, particles=10)
    assert "unimodal_rate_by_theorem" not in large
    assert_less(large["unimodal_rate_estimate"], small["unimodal_rate_estimate"])


@pytest.mark.slow
def test_at_mean_zero_the_automatic_split_beats_the_papers_best_and_indicators_are_nearly_exact():
    model, keys = named("temperature", mean=0), {"particles": 30, "quantiles": [], "reference": False}
    auto, paper = (
        metrics(model, named("eis_mt", split=split), 400, **keys)["rmse"] for split in ("auto", [1, 2])
    )
    assert_less(auto, paper, z=2)
    found = metrics(model, "indicators", 300, particles=100, quantiles=[])
    assert found["rmse"].mean() < 1.05 * found["exact_rmse"].mean()


@pytest.mark.parametrize("split", [[0, 2], [1, 2]])
def test_eigen_tracking_is_exact_for_a_gaussian_posterior_and_draws_the_widest_directions(split):
    model = named("temperature", p_working=1.0, noise_sd=3.0)
    job = make_job(model, named("eis_mt", split=split, tracking="eigen"), particles=1000)
    y = np.array([[20.0, np.nan, np.nan, 25, 22, np.nan, 21]])
    found, exact = estimates(job, y, 40), exact_mixture(job.model, y)
    assert_mean([[estimate.mean, estimate.sd] for estimate in found], [exact.mean, exact.sd], slack=1e-6)
    plain = make_job(model, named("eis_mt", split=split))
    hidden = [
        each.sampler.solve(job.model, y[0], job.context(0)).hidden_variance.sum() for each in (job, plain)
    ]
    assert hidden[0] < hidden[1]


def test_indicators_are_exact_with_enough_particles_and_unbiased_with_few():
    model = named("temperature", mean=0)
    y = make_job(model).model.simulate(np.random.default_rng(0)).values
    y[0, 2] = np.nan
    job = make_job(model, "indicators", particles=64)
    exact, [whole] = exact_mixture(job.model, y), estimates(job, y)
    np.testing.assert_allclose(
        [whole.mean, whole.sd, whole.extra["p_failed"]], [exact.mean, exact.sd, exact.extra["p_failed"]]
    )
    assert_matches_exact(estimates(make_job(model, "indicators", particles=6), y, 300), exact)


@pytest.mark.parametrize("keys", [{"mean": 0.0}, {"mean": 2.0, "rank": 4}, {"p_working": 1.0}])
@pytest.mark.slow
def test_the_gibbs_yardstick_agrees_with_enumeration(keys):
    model, rng = make_model("temperature", sensors=12, **keys), np.random.default_rng(0)
    y = model.simulate(rng).values
    y[0, 5] = np.nan
    exact, runs = exact_mixture(model, y), [gibbs_sampler(model, y, rng) for _ in range(25)]
    for part in (
        lambda e: e.mean,
        lambda e: e.sd**2 + e.mean**2,
        lambda e: np.nan_to_num(e.extra["p_failed"]),
    ):
        assert_mean([part(run) for run in runs], part(exact), z=4.5, slack=1e-7)


def test_failure_probabilities_from_importance_sampling():
    job = make_job(named("temperature", sensors=3, mean=0), "is_prior", particles=5000)
    y = np.array([[0.5, 4.0, 3.0]])
    assert_mean(
        [e.extra["p_failed"] for e in estimates(job, y, 50)], exact_mixture(job.model, y).extra["p_failed"]
    )


@pytest.mark.slow
def test_two_hundred_sensors():
    results = pis.run(
        named("temperature", sensors=200),
        named("eis_mt", split="auto"),
        particles=100,
        replications=5,
        workers=1,
    )
    summary = results.summary["value"]
    assert summary["rmse"] < 1.1 * summary["exact_rmse"] and summary["failures_found"] == 1
    assert "approximate" in results.info["reference"] and (results.folder / "field.png").exists()


def test_a_prior_from_positions_or_from_a_history():
    rng = np.random.default_rng(0)
    positions = rng.random((6, 2))
    np.savetxt("positions.txt", positions)
    model = make_model(
        "temperature", positions="positions.txt", kernel="exponential", length_scale=0.5, gain=2.0
    )
    cov = 6.25 * np.exp(-np.linalg.norm(positions[:, None] - positions, axis=2) / 0.5)
    np.testing.assert_allclose(model.prior_root @ model.prior_root.T, cov)
    np.save("history.npy", 2 * model.sample_prior(20_000, rng).T)
    learnt = make_model("temperature", history="history.npy", history_transpose=True, gain=2.0)
    assert np.abs(learnt.prior_root @ learnt.prior_root.T - cov).max() < 4 * 6.25 * np.sqrt(2 / 20_000)
    assert np.abs(learnt.prior_mean - 25).max() < 4 * 2.5 / np.sqrt(20_000)
    Path("short.csv").write_text("a,b\n1.5,2\n3,4\n")
    with pytest.raises(pis.PisError, match="at least 3 readings"):
        make_model("temperature", history="short.csv")


@pytest.mark.slow
def test_the_intel_lab():
    model = named(
        "temperature",
        history=shared_file("intelTemperatureTrain.csv"),
        history_transpose=True,
        gain=1,
        inject_failures=0.2,
    )
    keys = {
        "particles": 30,
        "reference": False,
        "quantiles": [],
        "data": {"path": shared_file("intelTemperatureTest.csv"), "transpose": True},
    }
    robust, trusting = (metrics(model | {"p_working": p}, "indicators", 2, **keys) for p in (0.8, 1.0))
    assert (robust["rmse"] < trusting["rmse"] / 5).all() and (robust["failures_found"] > 0.99).all()


@pytest.mark.parametrize("sampler", ["eis", "is_gaussian"])
def test_eis_inside_the_filter_matches_kalman_when_no_sensor_fails(sampler):
    job = make_job(
        named("temperature_dynamic", sensors=3, mean=0, p_working=1.0, steps=5), sampler, particles=300
    )
    data = job.model.simulate(np.random.default_rng(0))
    data.values[1], data.values[2, 0] = np.nan, np.nan
    twin = make_model("linear_gaussian", A=0.9, Q=job.model.transition_cov.tolist(), C=0.9, R=0.25, P0=0)
    assert_matches_exact(estimates(job, data, 80), kalman_filter(twin, data.values))


def test_the_evolving_field_with_failures():
    job = make_job(named("temperature_dynamic", sensors=1, steps=6), "is_gaussian", particles=200)
    rng = np.random.default_rng(0)
    data = job.model.simulate(rng)
    data.values[3] = 0.4
    assert_matches_exact(estimates(job, data, 80), grid_filter(job.model, data.values, rng))
    guided, blind = (
        metrics(named("temperature_dynamic", steps=20), s, 20, particles=100) for s in ("eis_mt", "bootstrap")
    )
    assert_less(guided["mse"], blind["mse"])
    assert_less(guided["known_failures_mse"], guided["mse"], z=0)
