import tracemalloc

import numpy as np
import pytest

import pis
from pis.core.errors import NumericalError
from pis.core.resampling import Policy
from pis.reference.kalman import kalman_filter
from pis.samplers.filters.bootstrap import BootstrapProposal
from pis.samplers.filters.loop import Loop
from tests.helpers import assert_matches_exact, assert_mean, estimates, make_job, metrics, named, shared_file

NILE = named("linear_gaussian", A=1, C=1, Q=1469.1, R=15099, P0=1e7 - 1469.1)


@pytest.mark.parametrize(
    "resampler",
    [
        *(named("systematic", threshold=share) for share in (0, 0.5, 1)),
        named("stratified", trigger="cv"),
        named("residual", trigger="entropy", threshold=0.7),
        named("multinomial", trigger="every", threshold=3),
        named("none"),
    ],
    ids=str,
)
@pytest.mark.slow
def test_evidence_and_moments_under_every_trigger(resampler):
    job = make_job(named("linear_gaussian", steps=7), "bootstrap", particles=300, resampler=resampler)
    data = job.model.simulate(np.random.default_rng(0))
    found = estimates(job, data, 600)
    assert_matches_exact(found, kalman_filter(job.model, data.values))
    never = resampler["name"] == "none" or resampler.get("threshold") == 0
    assert (found[0].metrics["resampling_rate"] == 0) == never


@pytest.mark.parametrize(
    "y", [[[np.nan] * 2, [0.1, 0.2], [np.nan] * 2], [[0.5, np.nan], [np.nan, -1], [1, 0]]]
)
def test_missing_observations_are_skipped(y):
    job = make_job(named("linear_gaussian", A=[[0.9, 0.3], [0, 0.5]], R=[[1, 0.5], [0.5, 2]]), "bootstrap")
    assert_matches_exact(estimates(job, y, 200), kalman_filter(job.model, np.array(y)))


def test_error_against_kalman_falls_as_one_over_root_n():
    sizes = [250, 1000, 4000, 16_000]
    errors = [
        metrics(named("linear_gaussian", steps=40), "bootstrap", 40, particles=n)["distance_to_exact"]
        for n in sizes
    ]
    assert_mean(np.polyfit(np.log(sizes), np.log(errors), 1)[0], -0.5)


def test_the_nile():
    results = pis.run(
        NILE, particles=5000, replications=50, plots=False, data={"path": shared_file("nile.csv")}
    )
    assert results.summary.loc["exact_log_evidence", "value"] == pytest.approx(-641.5856, abs=1e-4)
    assert_mean(results.table("replications")["evidence_ratio"], 1.0, z=3)


def test_the_pound_dollar_series():
    model = named("stochastic_volatility", nu=0, phi=0.97779, sigma=0.1585, beta=0.64733)
    data = {"path": shared_file("SvData.csv"), "transform": ["demean"]}
    found = metrics(model, "bootstrap", 40, particles=4000, data=data, reference=False)
    assert_mean(np.exp(found["log_evidence"] + 918.7325), 1.0, z=3)


class Toy:
    """Two fixed particles, at 0 and 10."""

    variables = ("x1",)

    def __init__(self, score, move=lambda x, t: x):
        self.score, self.move = score, move

    def sample_initial(self, n, rng):
        return np.array([[0.0], [10.0]])

    def sample_transition(self, x, t, rng):
        return self.move(x, t)

    def log_likelihood(self, y, x, t):
        return self.score(y[0], x[:, 0])


def filter_toy(model, y):
    rng = np.random.default_rng(0)
    loop = Loop(np.array(y)[:, None], 2, Policy(0, 3, 1.0), np.empty(0), rng)
    return loop.run(BootstrapProposal(model, rng))[0]


def test_the_estimate_is_taken_before_resampling():
    trace = filter_toy(Toy(lambda y, x: np.log(np.where(x == 0, 0.9, 0.1))), [0.0, 0.0])
    assert trace.mean[0, 0] == pytest.approx(1.0) and trace.resampled[1]


def test_bounded_noise_excludes_half_the_particles_and_then_all():
    model = Toy(lambda y, x: np.where(abs(y - x) < 1, 0.0, -np.inf))
    assert filter_toy(model, [9.5, 10.5]).mean[:, 0].tolist() == [10, 10]
    with pytest.raises(NumericalError, match=r"Step 2: every particle has zero weight.*4\.25"):
        filter_toy(model, [9.5, 4.25])


def test_nan_from_a_model_names_the_method_and_step():
    with pytest.raises(NumericalError, match=r"Step 2.*log_likelihood"):
        filter_toy(Toy(lambda y, x: np.where(x == y, np.nan, 0.0)), [1.0, 10.0])
    with pytest.raises(NumericalError, match=r"Step 3.*sample_transition"):
        filter_toy(Toy(lambda y, x: np.zeros(2), lambda x, t: x * (np.nan if t == 3 else 1)), [1.0] * 3)


@pytest.mark.parametrize("model", ["linear_gaussian", "stochastic_volatility"])
def test_an_outlier_gives_finite_results_and_a_warning(model):
    [found] = estimates(make_job(model, "bootstrap"), [0.1, 0.2, 0.1, 0.2, 500.0, 0.3])
    assert np.isfinite([*found.mean[:, 0], *found.sd[:, 0], found.log_evidence]).all()
    assert "step 5" in found.warnings["collapse"].text


def test_without_resampling_the_volatility_filter_collapses_and_says_so():
    results = pis.run("stochastic_volatility", resampler="none", replications=1, plots=False, reference=False)
    assert results.table("diagnostics")["ess"][200:].median() < 2
    assert "collapsed" in results.warnings[0] and "resampler=systematic" in results.warnings[0]


def test_memory_does_not_grow_as_particles_times_steps():
    job = make_job("linear_gaussian", "bootstrap", particles=500)
    estimates(job, np.zeros(10))
    peaks = []
    for steps in (1000, 100_000):
        tracemalloc.start()
        estimates(job, np.zeros(steps))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[1] - peaks[0]) / 99_000 < 8 * 30
