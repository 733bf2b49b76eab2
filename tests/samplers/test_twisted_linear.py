"""The twisted filter where an ordinary one fails: a vague start, and states without noise."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

from pis.core.findings import About
from pis.core.types import Dataset
from pis.reference.kalman import kalman_filter
from pis.samplers.twisted.linear import measuring
from pis.samplers.twisted.linear.sampler import LinearTwisted, linear_twisted
from pis.samplers.twisted.linear.signals import find_signals
from tests.helpers import answer, assert_mean, make_job, named, shared_file

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@dataclass
class Seasonal:
    """A level with noise, and a regressor's effect and seasons without."""

    family: str = "poisson"
    level_sd: float = 0.05
    noise_sd: float = 0.3
    seasons: int = 4
    P0: float = 1e6
    m0: float = 0.0

    input_columns = ("u",)

    def __post_init__(self):
        size = self.seasons + 1
        self.transition_matrix = np.eye(size)
        self.transition_matrix[2:, 2:] = np.eye(size - 2, k=-1)
        self.transition_matrix[2, 2:] = -1
        self.transition_cov = np.diag([self.level_sd**2] + [0.0] * (size - 1))
        self.initial_mean = self.m0 * np.eye(size)[0]
        self.initial_cov = self.P0 * np.eye(size)

    def log_likelihood(self, y, x, inputs):
        signal = x[:, 0] + inputs[0] * x[:, 1] + x[:, 2]
        if self.family == "poisson":
            return y[0] * signal - np.exp(signal) - gammaln(y[0] + 1)
        squares = ((y[0] - signal) / self.noise_sd) ** 2
        if self.family == "t":
            return np.log(3 / 8 / self.noise_sd) - 2.5 * np.log1p(squares / 4)
        return -squares / 2 - np.log(2 * np.pi * self.noise_sd**2) / 2

    def sample_observation(self, x, rng, inputs):
        signal = x[:, :1] + inputs[0] * x[:, 1:2] + x[:, 2:3]
        if self.family == "poisson":
            return rng.poisson(np.exp(signal))
        noise = rng.standard_t(4, signal.shape) if self.family == "t" else rng.standard_normal(signal.shape)
        return signal + self.noise_sd * noise


def series(model, rows, level=2.0, unit=1.0):
    """With missing rows, and a regressor that is zero for the first third."""
    rng = np.random.default_rng(0)
    inputs = unit * rng.normal(size=(rows, 1)) * (np.arange(rows) > rows // 3)[:, None]
    x = np.append([level, 0.3 / unit], 0.2 * rng.normal(size=model.seasons - 1))
    values = np.empty((rows, 1))
    for row in range(rows):
        x = model.transition_matrix @ x
        x[0] += model.level_sd * rng.normal()
        values[row] = model.sample_observation(x[None], rng, inputs[row])
    values[[2, rows // 2, rows - 2, rows - 1]] = np.nan
    return Dataset(values, ["y1"], inputs=inputs, input_names=["u"])


def file_of(data):
    table = pd.DataFrame({"y1": data.values[:, 0], "u": data.inputs[:, 0]})
    return {"table": table, "inputs": ["u"], "columns": ["y1"]}


def job_on(model, data, **keys):
    return make_job(model, "twisted", data=file_of(data), **keys)


def run(model, data, draws=0, **keys):
    job = job_on(model, data, **keys)
    context = replace(job.context(0), predictive_draws=draws)
    return job.sampler.run(job.model.given(data), data, context)


def evidences(model, data, count, particles=32):
    job = job_on(model, data, particles=particles)
    given = job.model.given(data)
    ready = job.sampler.prepared(given, data, job.context(0))
    assert isinstance(ready, LinearTwisted)
    return np.array(ready.log_evidences([given] * count, None, data, job.context(1)))


def kalman_answer(model, data, **keys):
    class Undisguised:
        input_columns = ("u",)
        transition_matrix = model.transition_matrix
        transition_cov = model.transition_cov
        initial_mean = model.initial_mean
        initial_cov = model.initial_cov
        observation_cov = model.noise_sd**2

        def observation_matrix(self, t, inputs):
            return np.array([[1, inputs[0], 1] + [0] * (model.seasons - 2)])

    job = make_job(Undisguised(), "kalman", smoother="ffbs", data=file_of(data), **keys)
    return job.sampler.run(job.model.given(data), data, replace(job.context(0), predictive_draws=1))


def assert_within(ours, exact, sds, rows=slice(None)):
    assert np.abs((ours.mean - exact.mean) / exact.sd)[rows].max() < sds
    assert np.abs(ours.sd / exact.sd - 1)[rows].max() < sds


@pytest.mark.parametrize(("seasons", "level", "unit"), [(4, 2.0, 1.0), (4, 3000.0, 1e4), (30, -50.0, 1e-2)])
@pytest.mark.slow
def test_gaussian_observations_in_disguise_give_the_kalman_filters_answers(seasons, level, unit):
    model = Seasonal("normal", seasons=seasons)
    data = series(model, 3 * seasons + 20, level, unit)
    exact = kalman_answer(model, data)
    ours = run(model, data, draws=2000, particles=2000, smoother="twisted")
    assert ours.log_evidence == pytest.approx(exact.log_evidence, abs=1e-3)
    assert_within(ours, exact, 1e-3)
    sampled = 5 / np.sqrt(1000)  # standard errors of the fewest independent draws
    assert_within(ours.smoothed, exact.smoothed, sampled)
    assert_within(ours.predicted, exact.predicted, sampled)
    assert np.abs((ours.quantiles - exact.quantiles) / exact.sd[..., None]).max() < 2.2 * sampled
    assert not ours.warnings


@pytest.mark.slow
def test_several_signals_with_missing_cells_give_the_kalman_filters_answers():
    keys = {
        "A": np.eye(3).tolist(),
        "Q": np.diag([0.1, 0, 0]).tolist(),
        "C": [[1, 1, 0], [1, 0, 2]],
        "P0": 1e6,
    }
    job = make_job(named("linear_gaussian", steps=20, **keys), "twisted", particles=100)
    data = job.dataset(0)
    data.values[4, 0] = data.values[9] = np.nan
    exact = kalman_filter(job.model, data.values)
    ours = job.sampler.run(job.model.given(data), data, job.context(0))
    assert ours.log_evidence == pytest.approx(exact.log_evidence, abs=0.02)
    assert_within(ours, exact, 0.02)


@dataclass
class Regression:
    """Two states without noise, which a grid can integrate."""

    family: str

    input_columns = ("u",)
    transition_matrix = np.eye(2)
    transition_cov = np.zeros((2, 2))
    initial_mean = np.zeros(2)
    initial_cov = 1e6 * np.eye(2)

    def log_likelihood(self, y, x, inputs):
        signal = x[:, 0] + inputs[0] * x[:, 1]
        if self.family == "poisson":
            return y[0] * signal - np.exp(signal) - gammaln(y[0] + 1)
        if self.family == "negative_binomial":
            return stats.nbinom.logpmf(y[0], 3, 3 / (3 + np.exp(signal)))  # NaN where it overflows
        return np.log(3 / 8 / 0.5) - 2.5 * np.log1p((y[0] - signal) ** 2)


@pytest.mark.parametrize(
    "family", ["poisson", "t", pytest.param("negative_binomial", marks=pytest.mark.slow)]
)
def test_it_agrees_with_quadrature(family):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(30, 1))
    signals = 0.3 + 0.5 * inputs
    values = (
        signals + 0.5 * rng.standard_t(4, (30, 1)) if family == "t" else 1.0 * rng.poisson(np.exp(signals))
    )
    values[0] = 0.0  # alone, a count of zero has no mode
    values[15] = 8.0
    data = Dataset(values, ["y1"], inputs=inputs, input_names=["u"])
    model = Regression(family)

    axis = np.linspace(-5, 5, 161)
    grid = np.dstack(np.meshgrid(axis, axis)).reshape(-1, 2)
    log_masses = stats.norm.logpdf(grid, 0, 1e3).sum(axis=1) + 2 * np.log(axis[1] - axis[0])
    log_masses = log_masses + np.cumsum(
        [model.log_likelihood(values[t], grid, inputs[t]) for t in range(30)], 0
    )
    log_evidences = logsumexp(log_masses, axis=1)
    weights = np.exp(log_masses - log_evidences[:, None])
    ours = run(model, data, particles=500)
    exact = replace(ours, mean=weights @ grid, sd=np.sqrt(weights @ grid**2 - (weights @ grid) ** 2))

    assert_mean(np.exp(evidences(model, data, 100) - log_evidences[-1]), 1.0)
    assert_within(ours, exact, 0.1, rows=slice(8, None))  # before that, the grid is too small
    assert not ours.warnings


@pytest.mark.slow
@pytest.mark.parametrize(("family", "level"), [("poisson", 0.0), ("t", 0.0)])
def test_it_agrees_with_a_long_plain_run(family, level):
    model = Seasonal(family, level_sd=0.2, seasons=2, P0=1.0)
    data = series(model, 30, level)
    job = job_on(model, data, particles=2000)
    given = job.model.given(data)
    context = replace(job.context(0), predictive_draws=20_000)
    exact = make_job(named("linear_gaussian"), "bootstrap").sampler.run(
        given, data, replace(context, particles=400_000)
    )
    ours = linear_twisted(given, data).run(given, data, context)
    assert_within(ours, exact, 0.15)
    assert np.nanmax(np.abs(ours.predicted.extra["below"] - exact.predicted.extra["below"])) < 0.05


def test_signals_are_found_in_any_units():
    model = Seasonal("t", noise_sd=100.0)
    data = series(model, 12, level=1e4, unit=1e5)
    given = job_on(model, data).model.given(data)
    matrices = find_signals(given, data.values, np.zeros((12, 5)), np.full(5, 1e3)).matrices
    assert matrices.shape[1] == 1
    np.testing.assert_allclose(matrices[8, 0] / matrices[8, 0, 0], [1, data.inputs[8, 0], 1, 0, 0], rtol=1e-6)
    assert not matrices[2].any()


@pytest.mark.parametrize("change", [{"level_sd": 0.0}, {"level_sd": 2.0}, {"noise_sd": 0.01}])
def test_a_guide_serves_other_parameters(change):
    model = Seasonal("normal")
    data = series(model, 20)
    job = job_on(model, data, particles=4)
    ready = linear_twisted(job.model.given(data), data)
    other = replace(model, **change)
    ours = ready.log_evidence(job_on(other, data).model.given(data), data, job.context(0))
    assert ours == pytest.approx(kalman_answer(other, data).log_evidence, abs=0.01)


def test_a_guide_serves_parameters_that_change_the_signals():
    keys = {"A": [[1, 0], [0, -1]], "Q": [[0.1, 0], [0, 0]], "C": [[1, 1]], "P0": 1e6}
    job = make_job(named("linear_gaussian", steps=12, **keys), "twisted", particles=4)
    data = job.dataset(0)
    model = job.model.given(data)
    other = model.rebuilt({"C": [[1, 3]]})
    ours = linear_twisted(model, data).log_evidence(other, data, job.context(0))
    assert ours == pytest.approx(kalman_filter(other, data.values).log_evidence, abs=0.01)


@pytest.mark.slow
def test_models_that_share_a_density_are_scored_together_and_no_others():
    model = Seasonal("normal")
    data = series(model, 20)
    job = job_on(model, data, particles=4)
    first = job.model.given(data)
    ready = linear_twisted(first, data)
    others = [replace(model, level_sd=sd) for sd in (0.0, 0.01, 0.3, 2.0)]
    given = [job_on(other, data).model.given(data) for other in others]
    together = ready.among(first, given, data, job.context(0))
    assert together.scores_together
    exact = [kalman_answer(other, data).log_evidence for other in others]
    np.testing.assert_allclose(together.log_evidences(given, None, data, job.context(0)), exact, atol=1e-3)
    noisier = job_on(replace(model, noise_sd=0.31), data).model.given(data)
    assert not ready.among(first, [*given, noisier], data, job.context(0)).scores_together


def test_a_density_with_two_peaks_gets_no_sites():
    class Squared(Seasonal):
        def log_likelihood(self, y, x, inputs):
            return -((y[0] - x[:, 0] ** 2) ** 2)

    data = series(Seasonal("normal"), 12)
    assert linear_twisted(job_on(Squared(m0=1.0), data).model.given(data), data) is None


def test_counts_that_would_overflow_are_not_predicted():
    model = Seasonal()
    predicted = run(model, series(model, 30), draws=200, particles=200).predicted
    assert np.isnan(predicted.mean[0]) and np.isnan(predicted.extra["below"][0])
    assert np.isfinite(predicted.mean[15:]).all()


def test_filtered_states_that_are_off_are_measured_and_doubted():
    model = Seasonal()
    data = series(model, 30)
    job = job_on(model, data, particles=100)
    given = job.model.given(data)
    ready = linear_twisted(given, data)
    whole = ready._closely(given, data)
    filtered, misfits = ready._filtered(whole, data, job.context(0))
    assert ready._measure(whole, filtered, misfits, job.context(0)).warning is None
    filtered.mean[:, 1] += 0.4 * filtered.sd[:, 1]
    warning = ready._measure(whole, filtered, misfits, job.context(0)).warning
    assert warning.about is About.STATES and warning.is_grave and "x2 is off" in warning.message


def test_a_judge_that_is_too_noisy_is_said_to_be():
    warning = measuring.measurement_of([measuring.Gap(0.5, 0.4, 7, "level")], 0.05).warning
    assert "could not be measured" in warning.message


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["mle", "learn"])
def test_the_van_drivers(sampler):
    model = {"_target_": f"{__name__}.Seasonal", "seasons": 12, "P0": 100, "level_sd": 0.05}
    data = {"path": shared_file("van.csv"), "columns": ["killed"], "inputs": ["law"]}
    outcome = answer(model | {"priors": {"level_sd": ["half_normal", 1]}}, sampler, data)
    assert outcome.last.loc["x2", "mean"] == pytest.approx(-0.277, abs=0.03)
    assert outcome.last.loc["x2", "sd"] == pytest.approx(0.148, abs=0.025)
    assert not any(finding.is_grave for finding in outcome.warnings)
    if sampler == "mle":
        assert outcome.metrics["log_likelihood"] == pytest.approx(-530.77, abs=0.02)
