"""Sinusoids for people with a recording."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, special

from pis import PisError
from pis.core.types import Dataset
from pis.reference.yardstick import yardstick
from tests.helpers import answer, assert_mean, make_job, make_model, metrics, named
from tests.models.test_sinusoids import dense_design, observed


def _fit(data, sampler=None, **keys):
    outcome = answer(named("sinusoids", real=True, **keys), sampler, data, reference=False, particles=500)
    outcome.tones = pd.DataFrame(outcome.tables["tones"])
    return outcome


def test_the_grid_keeps_a_ridge_that_is_thinner_than_its_cells():
    job = make_job(named("sinusoids", frequencies=[0.3, 0.302], snr_db=30), seed=1)
    data = job.dataset(0)
    exact = yardstick(job.model.given(data), data, None).exact
    assert (exact.mean[0, 1] % 1, exact.sd[0, 1], exact.log_evidence) == pytest.approx(
        (0.36, 0.1524, 83.48), abs=0.006
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_grid_equals_an_unpruned_one(seed):
    rng = np.random.default_rng(seed)
    first, gap = rng.uniform(0.1, 0.2), rng.uniform(0, 0.2 if seed % 2 else 0.01)
    model, data = observed(seed, frequencies=[first, first + gap], snr_db=rng.uniform(5, 22), real=True)
    exact, axis = yardstick(model, data, None).exact, (np.arange(1000) + 0.5) / 2000
    points = np.sort(np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2))
    scores = model.target(True).log_likelihood(points)
    assert exact.log_evidence == pytest.approx(special.logsumexp(scores) - np.log(len(scores)), abs=0.01)
    assert (np.abs(special.softmax(scores) @ points - exact.mean[0, :2]) < 0.02 * exact.sd[0, :2]).all()


def test_a_surplus_tone_does_not_spoil_the_others():
    tones = _fit("two_tones.csv", count=3).tones
    np.testing.assert_allclose(tones["frequency"][:2], [0.1, 0.27], atol=5e-4)
    assert tones["probability"][:2].min() > 0.95
    assert not (tones["probability"][2:] > 0.5).any()


def test_nightly_sampling_is_searched_beyond_its_aliases():
    outcome = _fit("nightly.csv", count=1)
    assert outcome.tones["frequency"][0] == pytest.approx(1.7, abs=5e-4)
    assert "aliases at 0.3" in str(outcome.notes)
    assert "from 0 to 13.99" in str(outcome.notes)


def test_whole_days_with_gaps_are_searched_to_half_a_cycle_a_day():
    days = np.sort(np.random.default_rng(0).choice(200, 50, replace=False)) * 1.0
    outcome = _fit(
        pd.Series(np.cos(2 * np.pi * 0.41 * days) + np.random.default_rng(1).normal(0, 0.1, 50), days),
        count=1,
    )
    assert "from 0 to 0.5 " in str(outcome.notes)
    assert outcome.tones["frequency"][0] == pytest.approx(0.41, abs=1e-3)


@pytest.mark.parametrize("strong", [2, 10000])
def test_a_weak_tone_is_found_beside_a_strong_one(strong):
    one, two = (_fit(f"weak_beside_{strong}.csv", count=count) for count in (1, 2))
    assert two.metrics["log_evidence"] - one.metrics["log_evidence"] == pytest.approx(7, abs=1.5)


def test_red_noise_warns_and_is_cured():
    assert "not white" in _fit("red_noise.csv", count=2).warnings["misfit"].text
    cured = _fit("red_noise.csv", count="auto", ar_order=1)
    assert not cured.warnings and not len(cured.tones)


def test_a_tone_on_a_trend_in_coloured_noise():
    t, rng = np.arange(1, 301), np.random.default_rng(0)
    y = (
        2 * np.cos(2 * np.pi * 0.3 * t + 1)
        + 0.5 * t
        + signal.lfilter([1], [1, -0.8], rng.standard_normal(300))
    )
    outcome = _fit(y, count=1, ar_order=1, trend=True)
    assert not outcome.warnings
    assert (
        np.abs(outcome.last["mean"][["f1", "a1", "phase1"]] - [0.3, 2, 1])
        < 4 * outcome.last["sd"][["f1", "a1", "phase1"]]
    ).all()
    assert outcome.last["sd"]["a1"] < 0.08


def test_ridges_by_frequency_give_the_dense_density():
    t = np.arange(1, 41)
    y = 300 * np.cos(0.6 * t) + np.cos(2 * t) + np.random.default_rng(0).standard_normal(40)
    data = Dataset(y[:, None], ["y"])
    model = make_model("sinusoids", real=True, count=2, noise_var=1.0, offset=False).given(data)
    target, point = model.target(True), np.array([[0.6, 2.0]]) / (2 * np.pi)
    ridges, design = target.ridge(point.T)[:, 0], dense_design(point[0], data)[0]
    assert ridges[1] > 1000 * ridges[0]
    cov = np.eye(40) + design / np.tile(ridges, 2) @ design.T
    assert target.log_likelihood(point)[0] == pytest.approx(
        -0.5 * (y @ np.linalg.solve(cov, y) + np.linalg.slogdet(2 * np.pi * cov)[1])
    )


def test_the_posterior_of_the_count_equals_the_grids():
    y = np.random.default_rng(3).standard_normal((40, 1)) + 0.9 * np.cos(np.arange(40))[:, None]
    keys, data = {"real": True, "noise_var": 1.0, "offset": False}, Dataset(y, ["y"])
    scores = [-0.5 * (np.sum(y**2) + 40 * np.log(2 * np.pi))]
    scores += [
        yardstick(make_model("sinusoids", count=k, **keys).given(data), data, None).exact.log_evidence
        for k in (1, 2)
    ]
    found = np.array(
        [
            answer(named("sinusoids", count="auto", **keys), None, y, seed=seed).tables["counts"][
                "probability"
            ][:3]
            for seed in range(8)
        ]
    )
    assert_mean(
        found / found.sum(axis=1, keepdims=True), special.softmax(scores - np.log(2) * np.arange(3)), z=5
    )


@pytest.mark.slow
def test_the_count_is_right_for_tones_and_for_noise():
    found = metrics(
        named("sinusoids", frequencies=[0.1, 0.4, 0.7], snr_db=10, count="auto"), None, 12, particles=300
    )
    assert (found["rmse"] < 0.5).sum() >= 11
    noise = np.random.default_rng(0).standard_normal((12, 100))
    assert sum(_fit(y, count="auto").tables["counts"]["probability"][0] > 0.5 for y in noise) >= 11


def test_small_amplitudes_are_covered_as_large_ones_are():
    small, usual = (
        metrics(named("sinusoids", amplitudes=size), None, 3, particles=200, reference=False)
        for size in (0.1, 1.0)
    )
    np.testing.assert_allclose(small["mse_sum"], usual["mse_sum"], rtol=0.3)
    np.testing.assert_allclose(small["log_evidence"] - usual["log_evidence"], 50 * np.log(10), atol=0.5)


def test_an_error_of_many_fourier_bins_is_an_outlier():
    found = metrics(
        named("sinusoids", samples=10000, frequencies=[0.2, 0.2003], phases=[0, 1]),
        "yule_walker",
        1,
        reference=False,
    )
    assert (found["outlier_rate"][0], found["bin_outlier_rate"][0]) == (0, 1)


def test_a_forecast_continues_the_tones_the_trend_and_the_noise():
    t, noise = (
        np.arange(1, 211),
        signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal(200)),
    )
    clean = 5 * np.cos(2 * np.pi * 0.1 * t) + 0.2 * t
    ahead = answer(
        named("sinusoids", real=True, count=1, ar_order=1, trend=True),
        None,
        clean[:200] + noise,
        forecast=10,
        reference=False,
    ).tables["forecast"]
    fading = 0.8 ** np.arange(1, 11)
    assert (np.abs(ahead["mean"] - clean[200:] - noise[-1] * fading) < ahead["sd"]).all()
    np.testing.assert_allclose(ahead["sd"], np.sqrt((1 - fading**2) / 0.36), rtol=0.25)


def test_one_column_for_a_complex_model_names_the_key():
    with pytest.raises(PisError, match=r"model\.real=true"):
        answer("sinusoids", None, np.arange(20.0))
