import numpy as np
import pytest

import pis
from pis.reference.kalman import kalman_filter
from pis.reference.yardstick import yardstick
from pis.runner.replication import replicate
from tests.helpers import assert_less, assert_mean, estimates, make_job, metrics, named, shared_file
from tests.reference.test_exact_answers import statsmodels_smoother


def assert_smooths(found, mean, sd, log_evidence):
    ratios = np.exp([estimate.log_evidence - log_evidence for estimate in found])[:, None, None]
    errors = np.array([estimate.smoothed.mean - mean for estimate in found])
    spreads = np.array([estimate.smoothed.sd**2 - sd**2 for estimate in found])
    assert_mean(ratios * errors, 0.0, z=4.5)
    assert_mean(ratios * (spreads + errors**2), 0.0, z=4.5)


@pytest.mark.parametrize("smoother", ["ffbs", "fixed_lag"])
@pytest.mark.parametrize(
    ("model", "sampler"),
    [
        ("linear_gaussian", "auxiliary"),
        ("stochastic_volatility", "bootstrap"),
        ("nonlinear_growth", "unscented"),
    ],
)
def test_smoothers_match_the_exact_ones(model, sampler, smoother):
    job = make_job(named(model, steps=6), sampler, particles=400, smoother=smoother, quantiles=[])
    data = job.model.simulate(np.random.default_rng(0))
    data.values[2] = np.nan
    exact = yardstick(job.model, data, np.random.default_rng(0), smooth=True).exact
    assert_smooths(estimates(job, data, 100), exact.smoothed.mean, exact.smoothed.sd, exact.log_evidence)


def test_a_lag_conditions_on_exactly_that_many_later_steps():
    job = make_job(
        named("radar_tracking", steps=6), "auxiliary", particles=3000, smoother=named("fixed_lag", lag=2)
    )
    data = job.model.simulate(np.random.default_rng(0))
    expected = [
        kalman_filter(job.model, data.values[: t + 3], smooth=True).smoothed.mean[t] for t in range(6)
    ]
    assert_mean([estimate.smoothed.mean for estimate in estimates(job, data, 40)], expected, z=4.5)


@pytest.mark.slow
def test_ffbs_on_the_nile_agrees_with_statsmodels():
    model = named("linear_gaussian", A=1, C=1, Q=1469.1, R=15099, P0=1e7 - 1469.1)
    job = make_job(
        model, "bootstrap", particles=2000, smoother="ffbs", data={"path": shared_file("nile.csv")}
    )
    peer = statsmodels_smoother(job.model, job.data.values)
    assert_smooths(
        estimates(job, job.data, 60), peer.smoothed_state.T, np.sqrt(peer.smoothed_state_cov[0].T), peer.llf
    )


def test_backward_sampling_beats_tracing_ancestors_which_warns():
    model, keys = named("linear_gaussian", steps=100), {"particles": 100, "quantiles": []}
    traced = named("fixed_lag", lag=100)
    errors = [
        metrics(model, "bootstrap", 10, smoother=s, **keys)["smoothed_distance_to_exact"]
        for s in ("ffbs", traced)
    ]
    assert_less(*errors)
    assert "coalesced" in replicate(make_job(model, smoother=traced, **keys), 0).warnings


@pytest.mark.slow
def test_smoothing_a_switching_model_finds_more_modes():
    found = metrics(named("maneuvering_target", steps=40), "bootstrap", 20, smoother="ffbs")
    assert_less(found["smoothed_misclassification"], found["misclassification"])


@pytest.mark.slow
def test_the_files_of_a_smoothed_run():
    results = pis.run(named("linear_gaussian", steps=30), smoother="ffbs", replications=1)
    assert list(results.table("smoothed")) == list(results.table("estimates"))
    assert results.table("coalescence")["ancestors"].is_monotonic_increasing
    assert (results.folder / "coalescence.png").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("model=radar_tracking", "fixed_lag"),
        ("model=temperature", "particle filter"),
        ("model=linear_gaussian model.steps=10000000", "GiB"),
    ],
)
def test_refusals(cli, arguments, words):
    status, _, err = cli("smoother=ffbs", arguments)
    assert status == 1 and words in err


@pytest.mark.parametrize(
    ("model", "sampler"),
    [
        (named("linear_gaussian", steps=20), "bootstrap"),
        (named("stochastic_volatility", steps=20), "auxiliary"),
        (named("radar_tracking", steps=20), "kalman"),
        (named("maneuvering_target", steps=20), "rbpf"),
        ("temperature", "eis"),
        (named("temperature", sensors=3, mean=0), "tempered"),
    ],
    ids=str,
)
@pytest.mark.slow
def test_consistent_samplers_cover_nine_times_in_ten(model, sampler):
    assert_mean(metrics(model, sampler, 120, particles=1000, reference=False)["coverage"], 0.9, z=3)
