"""The ensemble filters: their updates against the textbook's, their answers against exact ones, and what they admit."""

import json
import math
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import pis
from pis.contract.sensors import SensorLaw
from pis.core.errors import PisError
from pis.reference.kalman import kalman_filter
from pis.runner.replication import prepare, replicate
from pis.samplers.ensemble.neighbourhoods import REACH, Layout, taper
from pis.samplers.ensemble.readings import GaussianReadings
from pis.samplers.ensemble.transform import Transform
from pis.samplers.ensemble.transport import transported
from pis.samplers.ensemble.tuning import Ladder, Trial, best_settings
from pis.samplers.ensemble.watch import lost_track_warning
from tests.helpers import assert_less, assert_mean, estimates, make_job, make_model, metrics, named

slow = pytest.mark.slow


def rms(values):
    return math.sqrt(np.mean(np.square(values)))


def scattered(rng, size=21, columns=30):
    """On a cylinder, with no order. Returns the layout and every distance (variables, columns)."""
    variables = rng.uniform(-5, 15, (size, 2))
    readings = rng.uniform(-5, 15, (columns, 2))
    model = SimpleNamespace(
        variables=range(size),
        variable_positions=variables,
        observation_positions=readings,
        position_periods=[10, 0],
    )
    gaps = variables[:, None] - readings
    return Layout(model, columns), np.hypot((gaps[..., 0] + 5) % 10 - 5, gaps[..., 1])


def simulated(model, seed=0):
    return make_job(model, seed=seed).dataset(0)


def verdict_of(results):
    return json.loads((results.folder / "run.json").read_text())["verdict"]


def test_the_taper_is_near_a_gaussian_and_ends():
    radii = np.linspace(0, 5, 101)
    assert np.abs(taper(radii) - np.exp(-(radii**2) / 2)).max() < 0.04
    assert taper(radii[:1]) == 1 and not taper(radii[radii >= REACH]).any()


@pytest.mark.parametrize("precision", [1e-2, 1.0, 100.0, 1e7])
def test_the_local_transform_is_the_textbooks_for_each_variable(precision):
    rng = np.random.default_rng(0)
    layout, distances = scattered(rng)
    members = 9
    state = rng.normal(3, 1, (21, members))
    departures = rng.standard_normal((30, members))
    departures -= departures.mean(axis=1, keepdims=True)
    innovations = rng.standard_normal(30)
    precisions = precision * rng.random(30) * (rng.random(30) < 0.8)
    transform = Transform(layout.neighbourhoods(1.5), members)
    found = transform.updated(state, departures, departures.var(axis=1, ddof=1), innovations, precisions)
    for values, away, updated in zip(state, distances, found, strict=True):
        weighted = departures.T * precisions * taper(away / 1.5)
        cov = np.linalg.inv((members - 1) * np.eye(members) + weighted @ departures)
        blends = (cov @ weighted @ innovations)[:, None] + linalg.sqrtm((members - 1) * cov).real
        expected = values.mean() + (values - values.mean()) @ blends
        assert np.abs(updated - expected).max() < 2e-4 * expected.std()
    assert transform.is_stiff.any() == (precision == 1e7)


@pytest.mark.parametrize("noise", [[0.5, 2.0], [[1.0, 0.8], [0.8, 1.0]]])
def test_the_global_filter_approaches_the_kalman_filter(noise):
    A = [[0.9, 0.3, 0], [0, 0.7, 0.2], [0.1, 0, 0.5]]
    model = named("linear_gaussian", A=A, Q=0.5, C=[[1, 0, 0], [0, 1, 1]], R=noise, steps=25)
    data = simulated(model)
    data.values[3] = data.values[5, 0] = data.values[8, 1] = np.nan
    exact = kalman_filter(make_job(model).model, data.values)
    for members in (40, 4000):
        [found] = estimates(make_job(model, "enkf", particles=members), data)
        assert rms((found.mean - exact.mean) / exact.sd) < 3 / math.sqrt(members)
        assert rms(found.sd / exact.sd - 1) < 2 / math.sqrt(members)
        assert found.log_evidence is None


def test_a_reading_that_may_have_failed_moves_the_mean_as_bayes_rule_does():
    law = SensorLaw(reading_sd=0.5, p_working=0.7, failure_mean=1.0, failure_sd=4.0)
    model = make_model("lorenz96", size=4)
    readings = GaussianReadings(model, 4)
    readings.law = np.repeat(np.array(law)[:, None], 4, axis=1)
    members = 2 + 1.5 * stats.zscore(np.random.default_rng(0).standard_normal((4, 8)), axis=1, ddof=1)
    y = np.array([2.5, 6.0, 30.0, np.nan])
    comparison, expected = readings.compare(y, members)
    grid = np.linspace(-12, 16, 2001)
    for j in range(3):
        joint = stats.norm.pdf(grid, 2, 1.5) * (
            0.7 * stats.norm.pdf(y[j], grid, 0.5) + 0.3 * stats.norm.pdf(y[j], 1, 4)
        )
        gain = 1.5**2 / (1.5**2 + 1 / max(expected.precisions[j], 1e-300))
        assert 2 + gain * expected.innovations[j] == pytest.approx(np.average(grid, weights=joint))
        assert comparison.scores[j] == pytest.approx(math.log(np.trapezoid(joint, grid)))
    assert expected.precisions[3] == comparison.scores[3] == 0


@slow
def test_transport_keeps_the_order_and_gives_each_variable_its_weighted_law():
    rng = np.random.default_rng(1)
    layout, distances = scattered(rng)
    state = rng.gamma(2, size=(21, 3000))
    scores = -0.2 * (state[rng.integers(21, size=30)] - 2) ** 2
    moved, _, flattened = transported(layout.neighbourhoods(1.0), state, scores)
    assert flattened == 0
    for values, away, updated in zip(state, distances, moved, strict=True):
        weights = np.exp(taper(away) @ scores)
        assert (np.diff(updated[values.argsort()]) > -1e-9).all()
        assert updated.mean() == pytest.approx(np.average(values, weights=weights))
        assert updated.var(ddof=1) == pytest.approx(np.cov(values, aweights=weights))
        assert stats.wasserstein_distance(updated, values, v_weights=weights) < 0.02
    _, ess, flattened = transported(layout.neighbourhoods(3.0), state, 1e6 * scores)
    assert flattened == 1 and ess >= 5


def test_the_search_climbs_clear_gains_alone_and_shuns_trouble():
    noise = np.random.default_rng(0).standard_normal((10, 300))

    def try_out(first, second):
        return Trial(
            float(first > 5), -((first - 7) ** 2) + 0.01 * noise[second] - 0.01 * noise[second, 100:].mean()
        )

    assert best_settings([Ladder(range(10), 1), Ladder(range(10), 4)], try_out) == [5, 4]


def test_a_lost_track_is_grave_unless_it_is_brief_and_over():
    shares = np.zeros(500)
    assert lost_track_warning(shares, "") is None
    shares[20:24] = 0.5
    assert not lost_track_warning(shares, "").is_grave
    shares[-1] = 0.025
    assert lost_track_warning(shares, "").is_grave


@slow
def test_lorenz96_solves_its_equation():
    model = make_model("lorenz96", size=6, forcing=5)
    start = model.sample_initial(2, np.random.default_rng(0))

    def slope(_, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 5

    for x, stepped in zip(start, model.sample_transition(start, 1, None), strict=True):
        assert stepped == pytest.approx(
            integrate.solve_ivp(slope, (0, 0.05), x, rtol=1e-10).y[:, -1], abs=1e-3
        )


@slow
@pytest.mark.parametrize(
    ("sampler", "p_working", "most"), [("enkf", 1.0, 0.22), ("local", 1.0, 0.28), (None, 0.8, 0.27)]
)
def test_lorenz96_is_tracked_untuned(sampler, p_working, most):
    found = metrics(
        named("lorenz96", p_working=p_working), sampler, replications=20, seed=2027, reference=False
    )
    assert found["settled_rmse"].mean() < most
    assert not found["lost_share"].any()
    assert 0.85 < found["settled_coverage"].mean() < 0.95


@slow
def test_yardsticks_are_the_published_scores_or_the_filter_that_knows_the_failures():
    assert metrics(named("lorenz96", steps=210), replications=1)["published_letkf_rmse"] == 0.22
    found = metrics(named("lorenz96", steps=210, p_working=0.6), replications=4)
    assert "published_letkf_rmse" not in found
    assert_less(found["known_failures_rmse"], found["rmse"])


@slow
@pytest.mark.parametrize("sampler", ["enkf", "local"])
def test_failing_sensors_of_a_field_are_found(sampler):
    found = metrics(named("temperature_dynamic", sensors=30), sampler, replications=5)
    assert found["rmse"].mean() < 1.25 * found["known_failures_rmse"].mean()
    assert found["failures_found"].min() == 1
    assert 0.83 < found["coverage"].mean() < 0.95


@slow
@pytest.mark.parametrize("sampler", ["enkf", "local"])
def test_missing_readings_leave_honest_spreads(sampler):
    model = named("lorenz96", steps=400)
    data = simulated(model)
    data.values[np.random.default_rng(0).random(data.values.shape) < 0.2] = np.nan
    data.values[:, ::5] = data.values[300:310] = np.nan
    [found] = estimates(make_job(model, sampler), data)
    assert 0.75 < rms(((found.mean - data.truth) / found.sd)[100:]) < 1.25
    assert found.sd[309].mean() > 1.5 * found.sd[299].mean()


@slow
@pytest.mark.parametrize("sampler", ["enkf", "local"])
def test_the_verdict_on_a_file_is_approximate_or_says_that_the_track_is_lost(sampler):
    data = simulated(named("lorenz96", size=20, steps=200))
    keys = {"data": {"table": data.values}, "replications": 2, "plots": False, "workers": 1}
    kept = pis.run(named("lorenz96", size=20), sampler, out="kept", forecast=2, **keys)
    assert verdict_of(kept)[0].startswith("Sampling: approximate") and not kept.warnings
    assert not any("evidence" in name for name in kept.summary.index)
    ahead = kept.table("forecast").query("variable == 'x1'")["mean"].iloc[0]
    last = kept.table("estimates").query("step == 200")["mean"].to_numpy()
    assert ahead == pytest.approx(
        make_model("lorenz96", size=20).transition_mean(last[None], 0)[0, 0], abs=0.1
    )

    lost = pis.run(named("lorenz96", size=20, noise_sd=0.1, p_working=0.9), sampler, out="lost", **keys)
    assert verdict_of(lost)[0].startswith("Sampling: not to be trusted")
    # `local` cannot use such sharp readings in full, so it stays about as wide as it is wrong.
    table = lost.table("estimates")
    errors = np.abs(table["mean"] - data.truth.ravel()) / table["sd"]
    is_lost = errors.median() > 1  # an honest spread makes it 0.67
    assert is_lost == (sampler == "enkf")
    assert any("lost the track" in warning for warning in lost.warnings) == is_lost


@slow
@pytest.mark.parametrize("sampler", ["enkf", "local"])
def test_a_wild_reading_is_named_unless_its_sensor_may_have_failed(sampler):
    data = simulated(named("lorenz96", size=16, steps=80))
    data.values[60, 3] = 100
    [trusting] = estimates(make_job(named("lorenz96", size=16), sampler), data)
    assert "y4 at step 61" in trusting.warnings["wild_reading"].message
    [wary] = estimates(make_job(named("lorenz96", size=16, p_working=0.95), sampler), data)
    assert not wary.warnings and rms((wary.mean - data.truth)[60]) < 0.5


@slow
@pytest.mark.parametrize("sampler", ["enkf", "local"])
def test_a_vague_start_leaves_honest_spreads(sampler):
    model = named("lorenz96", size=200, steps=30)
    data = simulated(model)
    [found] = estimates(make_job(model, sampler), data)
    assert rms((found.mean - data.truth) / found.sd) < 1.2


@slow
def test_too_few_members_without_localising_lose_the_track_and_say_so():
    model = named("lorenz96", steps=200)
    data = simulated(model)
    [found] = estimates(make_job(model, named("enkf", radius=math.inf), particles=8), data)
    assert rms(found.mean - data.truth) > 1 and found.warnings["lost_track"].is_grave


@slow
@pytest.mark.parametrize(("sampler", "process_sd"), [("bootstrap", 0), ("optimal", 0), ("optimal", 0.1)])
def test_a_particle_filter_that_collapses_for_its_dimension_points_to_the_ensembles(sampler, process_sd):
    model = named("lorenz96", steps=60, process_sd=process_sd)
    data = {"table": simulated(model).values}
    results = pis.run(model, sampler, data=data, particles=200, replications=1, plots=False, out="run")
    assert verdict_of(results)[2] == "Next: Use sampler=enkf or sampler=local, for large states."


@slow
def test_a_second_opinion_counts_unless_it_has_collapsed():
    def warnings(model):
        job = make_job(model, "enkf", data={"table": simulated(model).values}, particles=50, reference=False)
        prepare(job)
        return replicate(job, 0).warnings.kinds

    assert "second_opinion" in warnings(named("nonlinear_growth", steps=20, R=10))
    assert warnings(named("lorenz96", size=8, steps=150)) == []


class Ring:
    """Independent autoregressions, in a row."""

    variable_positions = np.arange(12)

    def sample_initial(self, n, rng):
        return rng.standard_normal((n, 12))

    def sample_transition(self, x, t, rng):
        return 0.8 * x + 0.6 * rng.standard_normal(x.shape)


class Failing(Ring):
    reading_sd = 0.5
    p_working = 0.8
    failure_sd = 6.0

    def observation_mean(self, x, t):
        return x

    def law(self, y, x):
        return 0.8 * stats.norm.pdf(y, x, 0.5) + 0.2 * stats.norm.pdf(y, 0, 6)


class Counted(Ring):
    def log_likelihood_by_column(self, y, x, t):
        return y * x - np.exp(x)

    def sample_observation(self, x, t, rng):
        return rng.poisson(np.exp(x))

    def law(self, y, x):
        return stats.poisson.pmf(y, np.exp(x))


def on_a_grid(model, y):
    """Each variable's exact means and sds."""
    grid = np.linspace(-6, 6, 241)[:, None]
    moves = stats.norm.pdf(grid, 0.8 * grid.T, 0.6)
    belief = stats.norm.pdf(grid)
    moments = []
    for row in y:
        belief = moves @ belief * np.where(np.isnan(row), 1, model.law(np.nan_to_num(row), grid))
        belief /= belief.sum(axis=0)
        mean = (grid * belief).sum(axis=0)
        moments.append([mean, np.sqrt(((grid - mean) ** 2 * belief).sum(axis=0))])
    return np.swapaxes(moments, 0, 1)


@slow
@pytest.mark.parametrize(
    ("model", "sampler"), [(Failing(), "enkf"), (Failing(), "local"), (Counted(), "local")]
)
def test_own_models_come_near_their_exact_answers(model, sampler):
    job = make_job(model, sampler, particles=500)
    data = job.dataset(0)
    data.values[4, :5] = np.nan
    mean, sd = on_a_grid(model, data.values)
    [found] = estimates(job, data)
    assert rms((found.mean - mean) / sd) < 0.2
    assert np.median(found.sd / sd) == pytest.approx(1, abs=0.12)
    assert not found.warnings


def test_an_own_models_sensors_give_its_likelihood_and_its_observations():
    rng = np.random.default_rng(0)
    model = make_job(Failing()).model
    x = rng.standard_normal((3, 12))
    y = np.append(rng.normal(0, 3, 11), np.nan)
    assert model.log_likelihood(y, x, 1) == pytest.approx(np.log(Failing().law(y, x))[:, :11].sum(axis=1))
    assert_mean(model.sample_observation(np.ones((2000, 12)), 1, rng).ravel() ** 2, 0.8 * 1.25 + 0.2 * 36)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"variable_positions": np.arange(5)}, "each of the 12 variables"),
        ({"observation_positions": np.zeros((12, 2))}, "needs as many"),
        ({"position_periods": -1}, "position_periods"),
        ({"reading_sd": [1, 2]}, "each of the 12 columns"),
        ({"reading_sd": 0}, "positive"),
        ({"p_working": 80}, "between 0 and 1"),
    ],
)
def test_bad_positions_and_sensors_are_named(changes, words):
    with pytest.raises(PisError, match=words):
        job = make_job(type("Changed", (Failing,), changes)(), "enkf")
        estimates(job, job.dataset(0))


@pytest.mark.parametrize(
    ("model", "sampler", "keys", "words"),
    [
        ("lorenz96", "enkf", {"particles": "auto"}, "Give a number"),
        ("lorenz96", "enkf", {"particles": 2}, "too few"),
        (named("lorenz96", steps=1), named("local", radius=math.inf), {}, "not be local"),
        ("lorenz96", named("enkf", radius=math.nan), {}, "sampler.radius"),
        ("linear_gaussian", named("enkf", radius=2), {}, "positions"),
        ("linear_gaussian", "local", {}, "positions"),
        ("stochastic_volatility", "enkf", {}, "Gaussian noise"),
        ("linear_gaussian", "enkf", {"backtest": 5}, "each row's density"),
        ("linear_gaussian", "enkf", {"smoother": "fixed_lag"}, "smoother=fixed_lag needs"),
        ("linear_gaussian", named("learn", likelihood="enkf"), {}, "no estimate of the evidence"),
    ],
)
def test_what_an_ensemble_cannot_do_is_refused(model, sampler, keys, words):
    with pytest.raises(PisError, match=words):
        make_job(model, sampler, **keys)


def test_rows_are_not_taken_singly():
    with pytest.raises(PisError, match="needs all the data beforehand"):
        pis.Filter("linear_gaussian", "enkf").update(1.0)


@slow
@pytest.mark.parametrize("sampler", ["enkf", "local"])
@pytest.mark.parametrize(("name", "key"), [("lorenz96", "size"), ("temperature_dynamic", "sensors")])
def test_no_matrix_of_the_size_squared_is_formed(name, key, sampler):
    def peak(size):
        model = named(name, steps=2, p_working=0.9, **{key: size})
        tracemalloc.start()
        pis.run(model, named(sampler, radius=1), particles=8, replications=1, plots=False, out=f"run{size}")
        held = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return held

    peak(30)  # loads what is imported late
    assert peak(3000) < 8 * 3000**2
