"""The structural model's counts and heavy tails, against SciPy's densities, grids and a dense Laplace fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pis.core.errors import PisError
from pis.core.findings import About
from pis.core.types import Dataset
from pis.machine.step_call import as_step
from tests.helpers import answer, assert_mean, estimates, make_job, make_model, named, shared_file

SHAPES = {"noise_var": 0.25, "degrees_of_freedom": 3.0, "dispersion": 0.4}
LAWS = {
    "student_t": lambda signal: stats.t(3.0, signal, 0.5),
    "poisson": lambda signal: stats.poisson(np.exp(signal)),
    "negative_binomial": lambda signal: stats.nbinom(2.5, 2.5 / (2.5 + np.exp(signal))),
}


def _log_density(family, y, signal):
    law = LAWS[family](signal)
    return law.logpdf(y) if family == "student_t" else law.logpmf(y)


@pytest.mark.parametrize("family", LAWS)
@pytest.mark.slow
def test_the_compiled_step_moves_and_scores_as_the_model_and_scipy_do(family):
    rng = np.random.default_rng(0)
    data = Dataset(np.array([[0.0], [np.nan], [7]]), ["y"], inputs=rng.random((3, 2)), input_names=["a", "b"])
    keys = {"slope": True, "seasons": [3, 7.5], "ar_order": 2}
    model = make_model("structural", family=family, **keys, **SHAPES).given(data)
    totals = [model.variables.index(name) for name in ("level", "season_3", "season_7.5", "ar", "regression")]
    for t, y in enumerate(data.values, 1):
        previous = 0.2 * rng.standard_normal((len(model.variables), 9))
        noise = rng.standard_normal((model.noise_size, 9))
        state = np.empty_like(previous)
        scores = np.zeros(9)
        as_step(model.step_kernel)(model.kernel_parameters, t, y, previous, noise, state, scores)
        np.testing.assert_allclose(state.T, model.propagate(previous.T, noise.T, t), atol=1e-12)
        expected = np.nan_to_num(_log_density(family, y[0], state[totals].sum(axis=0)))
        np.testing.assert_allclose(scores, expected, rtol=1e-10)
        np.testing.assert_allclose(model.log_likelihood(y, state.T, t), expected, rtol=1e-10)


def test_each_rows_error_is_the_scale_of_students_t():
    data = Dataset(np.ones((2, 1)), ["y"], errors=np.array([[1.0], [3.0]]))
    model = make_model("structural", family="student_t").given(data)
    scores = np.zeros(1)
    as_step(model.step_kernel)(model.kernel_parameters, 2, np.ones(1), *np.zeros((3, 1, 1)), scores)
    assert scores == pytest.approx(stats.t(5, 0, 3).logpdf(1))
    assert model.log_likelihood(np.ones(1), np.zeros((1, 1)), 2) == pytest.approx(scores)


@pytest.mark.parametrize("family", LAWS)
def test_draws_follow_the_density(family):
    model = make_model("structural", family=family, **SHAPES)
    draws = model.sample_observation(np.ones((20_000, 1)), 1, np.random.default_rng(0))
    points = np.array([0, 1, 2, 5])
    assert_mean(draws <= points, LAWS[family](1.0).cdf(points))


def _on_a_grid(family, y, level_var, start, grid):
    """The log-evidence, and the level's smoothed means and sds."""
    width = grid[1] - grid[0]
    moves = stats.norm(0, np.sqrt(level_var)).pdf(grid[:, None] - grid) * width
    densities = np.exp(_log_density(family, y[:, None], grid))
    law = stats.norm(start[0], np.sqrt(start[1] + level_var)).pdf(grid) * width
    filtered = []
    log_evidence = 0.0
    for density in densities:
        log_evidence += np.log(law @ density)
        filtered.append(law * density / (law @ density))
        law = moves @ filtered[-1]
    smoothed = np.array(filtered)
    later = np.ones(len(grid))
    for row in range(len(y) - 2, -1, -1):
        later = moves @ (later * densities[row + 1])
        later /= later.max()
        smoothed[row] *= later / (smoothed[row] @ later)
    means = smoothed @ grid
    return log_evidence, means, np.sqrt(smoothed @ grid**2 - means**2)


def _noise_with(*jumps):
    y = 0.5 * np.random.default_rng(0).standard_t(3, 40)
    for rows, size in jumps:
        y[rows] += size
    return y


OUTLIERS = _noise_with((0, 8), (15, -40), (30, 6))
MOSTLY_ZEROS = np.random.default_rng(0).poisson(0.15, 40)


def _runs_and_grid(family, y, level_var, count):
    model = named("structural", family=family, level_var=level_var, **SHAPES)
    job = make_job(model, data={"table": y}, smoother="twisted")
    assert job.config["sampler"]["name"] == "twisted"
    exact = _on_a_grid(family, y, level_var, (job.model.m0, job.model.P0), np.linspace(-45, 35, 1200))
    return estimates(job, job.data, count), exact


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "y"),
    [
        ("student_t", OUTLIERS),
        ("student_t", _noise_with((slice(10, 13), 30))),  # a run of outliers that the level cannot follow
        ("student_t", _noise_with((slice(20, None), 8))),  # a shift that it can
        ("poisson", MOSTLY_ZEROS),
        ("negative_binomial", MOSTLY_ZEROS),
    ],
)
def test_the_default_sampler_matches_a_grid(family, y):
    runs, (log_evidence, means, sds) = _runs_and_grid(family, y, 0.1, 16)
    assert_mean([np.exp(run.log_evidence - log_evidence) for run in runs], 1.0, slack=0.01)
    assert_mean([(run.smoothed.mean[:, 0] - means) / sds for run in runs], 0.0, z=5, slack=0.02)
    assert_mean([run.smoothed.sd[:, 0] / sds for run in runs], 1.0, z=5, slack=0.04)
    assert "rival_paths" not in runs[0].warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "size", "level_var"),
    [(slice(20, None), 20, 0.02), (slice(10), 12, 0.1), (slice(20, None), 5, 0.002)],
)
def test_a_shift_that_might_as_well_be_outliers_is_warned_of(rows, size, level_var):
    (run,), (_, _, sds) = _runs_and_grid("student_t", _noise_with((rows, size)), level_var, 1)
    assert (run.smoothed.sd[:, 0] / sds).min() < 0.5
    assert any(finding.is_grave and finding.about is About.SAMPLING for finding in run.warnings)


@pytest.mark.parametrize("value", [2.5, -1])
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_what_is_no_count_is_refused_by_its_row(family, value):
    with pytest.raises(PisError, match=f"is for counts .* is {value} at row 3"):
        make_job(named("structural", family=family), data={"table": np.array([1, np.nan, value, 4])})


def test_a_chain_gets_a_likelihood_that_suits_the_family():
    for family, name in ("gaussian", "Kalman"), ("poisson", "Twisted"):
        job = make_job(named("structural", family=family), "pmmh")
        assert type(job.sampler.inner).__name__ == name


def test_suited_priors_are_proper_and_give_way_to_the_users_keys():
    def job_with(**keys):
        return make_job(named("structural", family="poisson", **keys), "learn", data={"table": np.zeros(9)})

    job = job_with(slope=True, seasons=[3, 4.5], ar_order=1)
    assert not job.sampler.family(job.model).improper.any()
    assert "level_var=[gamma,0.5,2.0]" in str(job.notes)
    assert job.model.level_var < 0.1
    assert job_with(level_var=0.7).model.level_var == 0.7
    job = job_with(priors={"level_var": ["lognormal", 0, 1]})
    assert job.sampler.priors == {"level_var": ["lognormal", 0, 1]}


@pytest.mark.slow
def test_small_counts_are_forecast_as_counts():
    outcome = answer(named("structural", family="poisson"), "mle", "small_counts.csv", forecast=8)
    first = pd.DataFrame(outcome.tables["forecast"]).query("variable == 'cases'").iloc[0]
    assert (first["q05"], first["q95"]) == (0, 3)
    assert not outcome.warnings


@pytest.mark.slow
def test_heavy_tails_are_fitted_alike_in_any_units():
    y = OUTLIERS + np.linspace(0, 3, 40)
    model = named("structural", family="student_t", priors={"degrees_of_freedom": None})
    plain = answer(model, named("mle", starts=1), y).tables["parameters"]
    for unit, offset in (1e-9, 0), (1e9, 0), (1, 1e9):
        table = answer(model, named("mle", starts=1), unit * y + offset).tables["parameters"]
        assert (np.abs(table["mean"] / unit**2 - plain["mean"]) < 0.05 * plain["sd"]).all()


def _van_by_dense_importance_sampling(table, level_var, draws=40_000):
    """All the unknowns at once: the levels, the start's eleven effects and the law's. Each start is N(0, 100)."""
    rows = len(table)
    y = table["killed"].to_numpy()
    effects = np.vstack([-np.ones(11), np.eye(11)[::-1]])[np.arange(rows) % 12]
    design = np.column_stack([np.eye(rows), effects, table["law"]])
    cov = 100 * np.eye(rows + 12)
    cov[:rows, :rows] = 100 + level_var * np.minimum.outer(*[np.arange(1, rows + 1)] * 2)
    precision = np.linalg.inv(cov)
    mode = np.append(np.full(rows, 2.0), np.zeros(12))
    for _ in range(12):
        rates = np.exp(design @ mode)
        curvature = design.T * rates @ design + precision
        mode += np.linalg.solve(curvature, design.T @ (y - rates) - precision @ mode)
    factor = np.linalg.cholesky(curvature)
    normals = np.random.default_rng(0).standard_normal((draws // 2, len(mode)))
    normals = np.vstack([normals, -normals])
    x = mode + normals @ np.linalg.inv(factor)
    signals = x @ design.T
    log_weights = signals @ y - np.exp(signals).sum(axis=1) + (stats.poisson.logpmf(y, 1) + 1).sum()
    log_weights += ((normals**2).sum(axis=1) - (x @ precision * x).sum(axis=1)) / 2
    log_weights -= np.linalg.slogdet(cov)[1] / 2 + np.log(np.diag(factor)).sum()
    weights = np.exp(log_weights - log_weights.max())
    mean = np.average(x[:, -1], weights=weights)
    sd = np.sqrt(np.average((x[:, -1] - mean) ** 2, weights=weights))
    return log_weights.max() + np.log(weights.mean()), mean, sd


@pytest.mark.slow
def test_the_van_drivers_come_out_right_from_keys_alone():
    path = shared_file("van.csv")
    model = named(
        "structural", family="poisson", seasons=12, priors={"season_var": ["fixed", 0]}, m0=0, P0=100
    )
    outcome = answer(model, "mle", {"path": path, "inputs": ["law"]})
    (level_var,) = outcome.tables["parameters"]["mean"]
    log_likelihood, mean, sd = _van_by_dense_importance_sampling(pd.read_csv(path), level_var)
    assert np.sqrt(level_var) == pytest.approx(0.0244, abs=2e-4)
    assert outcome.metrics["log_likelihood"] == pytest.approx(log_likelihood, abs=0.02)
    np.testing.assert_allclose(outcome.last.loc["law", ["mean", "sd"]].astype(float), [mean, sd], atol=0.002)
    assert not outcome.warnings


def test_one_far_value_of_a_regressor_leaves_its_start_vague():
    rain = np.random.default_rng(0).exponential(3, (100, 1))
    sds = []
    for storm in (3, 1500):
        rain[50] = storm
        data = Dataset(np.arange(100.0)[:, None] % 9, ["y"], inputs=rain, input_names=["rain"])
        sds.append(np.sqrt(make_model("structural", family="poisson").given(data).initial_cov[-1, -1]))
    assert sds[1] > 0.5 * sds[0]
