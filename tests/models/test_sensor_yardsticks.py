"""The yardsticks and the indicator sampler of a field with failing sensors, against dense Gaussian algebra."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from pis.machine.jit import interpreted
from pis.models.temperature import gibbs, indicators
from pis.models.temperature import model as temperature
from pis.models.temperature.mixture import exact_mixture
from tests.helpers import assert_mean, make_job, make_model
from tests.stand_ins import context_of, dataset, estimate_of

KEYS = {"gain": 0.7, "noise_sd": 0.6, "failure_var": 3.0, "p_working": 0.6}
READINGS = np.array([1.9, np.nan, -0.8, 0.4])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def model():
    return make_model("temperature", sensors=4, mean=[1.0, 2, -1, 0.5], prior_sd=[3.0, 2, 1.5], **KEYS)


def given_working(model, y, working):
    """The log of the joint density of that set and the readings, and the field's offset and its square."""
    cov = model.prior_root @ model.prior_root.T
    slopes = 0.7 * np.eye(len(y))[working]
    spread = slopes @ cov @ slopes.T + 0.36 * np.eye(len(slopes))
    surprise = y[working] - slopes @ model.prior_mean
    failed = y[~working & ~np.isnan(y)]
    score = np.sum(np.log(0.4) - failed**2 / 6 - 0.5 * np.log(6 * np.pi)) + len(slopes) * np.log(0.6)
    score -= 0.5 * (surprise @ np.linalg.solve(spread, surprise) + np.linalg.slogdet(2 * np.pi * spread)[1])
    gain = cov @ slopes.T @ np.linalg.inv(spread)
    offset = gain @ surprise
    return score, offset, np.diag(cov - gain @ slopes @ cov) + offset**2


def dense_visit(model, y, working, sensor):
    """The chance that the sensor works given the others, and the moments that are recorded."""
    this_one = np.arange(len(y)) == sensor
    sets = [working & ~this_one, (working | this_one) & ~np.isnan(y)]
    scores, offsets, squares = map(
        np.array, zip(*(given_working(model, y, one) for one in sets), strict=True)
    )
    chances = [1, 0] if np.isnan(y[sensor]) else special.softmax(scores)
    return chances[1], [chances @ offsets[:, sensor], chances @ squares[:, sensor], chances[0]]


@pytest.mark.parametrize("sweeps", [1, 4, 10])
def test_a_gibbs_chain_follows_the_dense_conditionals_and_drops_its_first_fifth(sweeps, model, rng):
    order = np.array([2, 0, 1, 3])
    uniforms = rng.random((sweeps, 4))
    working = np.zeros(4, bool)
    recorded = np.empty((sweeps, 3, 4))
    for sweep, sensor in itertools.product(range(sweeps), order):
        chance, recorded[sweep, :, sensor] = dense_visit(model, READINGS, working, sensor)
        working[sensor] = uniforms[sweep, sensor] < chance
    offsets = READINGS - 0.7 * model.prior_mean
    log_odds = np.log(0.6 / 0.4) - stats.norm.logpdf(READINGS, 0, 3**0.5)
    means = interpreted(gibbs._chain)(offsets, log_odds, model.prior_root, 0.7, 0.36, order, uniforms)
    np.testing.assert_allclose(means, recorded[sweeps // 5 :].mean(axis=0), atol=1e-10)


def test_the_gibbs_sampler_is_exact_for_independent_sensors(monkeypatch, rng):
    monkeypatch.setattr(gibbs, "_chain", interpreted(gibbs._chain))
    monkeypatch.setattr(gibbs, "_SITE_VISITS", 1)
    model = make_model(
        "temperature", sensors=2, mean=[1.0, -2], basis="identity", prior_sd=[3.0, 0.5], **KEYS
    )
    y = np.array([[1.9, -0.3], [np.nan, -1.5]])
    estimate = gibbs.gibbs_sampler(model, y, rng)
    exact = exact_mixture(model, y)
    np.testing.assert_allclose(estimate.mean, exact.mean)
    np.testing.assert_allclose(estimate.sd, exact.sd)
    np.testing.assert_allclose(estimate.extra["p_failed"], exact.extra["p_failed"])
    assert not estimate.warnings


@pytest.mark.parametrize(("gap", "is_warned"), [(0.29, False), (0.31, True)])
def test_chains_may_disagree_by_three_tenths_of_an_sd(gap, is_warned, model, monkeypatch, rng):
    sd = 2.0
    signs = itertools.cycle([-1, 1])

    def moments(*_):
        return np.tile([[3 + next(signs) * gap * sd], [9 + sd**2], [0.5]], 4)

    monkeypatch.setattr(gibbs, "_chain", moments)
    estimate = gibbs.gibbs_sampler(model, READINGS[None], rng)
    np.testing.assert_allclose(estimate.sd, sd)
    assert [finding.kind for finding in estimate.warnings] == ["reference_unmixed"] * is_warned


@pytest.mark.parametrize(("sensors", "sweeps"), [(20, 500), (400, 50)])
def test_a_chain_visits_ten_thousand_sites_but_sweeps_at_least_fifty_times(sensors, sweeps, monkeypatch, rng):
    shapes = []

    def chain(*arguments):
        shapes.append(arguments[-1].shape)
        return np.ones((3, sensors))

    monkeypatch.setattr(gibbs, "_chain", chain)
    gibbs.gibbs_sampler(make_model("temperature", sensors=sensors), np.ones((1, sensors)), rng)
    assert shapes == [(sweeps, sensors)] * 4


def test_snapshots_add_their_evidence_and_keep_their_own_moments(model):
    y = np.array([READINGS, [np.nan, 1.0, np.nan, np.nan]])
    exact = exact_mixture(model, y)
    log_evidence = 0
    for row, readings in enumerate(y):
        sets = np.unique(
            np.array(list(itertools.product([False, True], repeat=4))) & ~np.isnan(readings), axis=0
        )
        scores, offsets, squares = zip(*(given_working(model, readings, one) for one in sets), strict=True)
        weights = special.softmax(scores)
        log_evidence += special.logsumexp(scores)
        np.testing.assert_allclose(exact.mean[row], model.prior_mean + weights @ offsets)
        np.testing.assert_allclose(exact.sd[row] ** 2, weights @ squares - (weights @ offsets) ** 2)
    assert exact.log_evidence == pytest.approx(log_evidence)


@pytest.mark.parametrize(("sensors", "label"), [(18, "exact mixture"), (19, "Gibbs sampler (approximate)")])
def test_the_mixture_is_enumerated_up_to_eighteen_sensors(sensors, label, model, monkeypatch, rng):
    monkeypatch.setattr(temperature, "exact_mixture", lambda *_: estimate_of(0))
    monkeypatch.setattr(temperature, "gibbs_sampler", lambda *_: estimate_of(0))
    assert model.yardstick(dataset(np.ones((1, sensors))), rng).label == label


@pytest.mark.parametrize(("sensors", "has_one"), [(1, False), (2, True), (60, True), (61, False)])
def test_the_filter_that_knows_the_failures_takes_two_to_sixty_sensors(sensors, has_one, monkeypatch, rng):
    monkeypatch.setattr(temperature, "kalman_filter", lambda _, y: estimate_of(y))
    model = make_model("temperature_dynamic", sensors=sensors, steps=1)
    data = model.simulate(rng)
    assert (model.yardstick(data, rng) is not None) == has_one
    assert model.yardstick(dataset(data.values), rng) is None


def test_the_filter_that_knows_the_failures_conditions_on_the_working_readings(rng):
    model = make_model(
        "temperature_dynamic", sensors=2, mean=[5.0, 8], prior_sd=[3.0, 1], persistence=0.6, **KEYS
    )
    failed = np.array([[False, True], [True, False]])
    data = dataset([[4.0, 99], [99, 4.5]], extra={"failed": failed})
    estimate = model.yardstick(data, rng).others["known_failures"]
    over_time = 0.64 * np.array([[1, 0.6], [0.6, 1.36]])  # two steps from the mean
    cov = np.kron(over_time, [[5, 4], [4, 5]])
    slopes = 0.7 * np.eye(4)[[0, 3]]
    gain = cov @ slopes.T @ np.linalg.inv(slopes @ cov @ slopes.T + 0.36 * np.eye(2))
    np.testing.assert_allclose(estimate.mean[1], model.prior_mean + gain[2:] @ [4 - 3.5, 4.5 - 5.6])
    np.testing.assert_allclose(estimate.sd[1] ** 2, np.diag(cov - gain @ slopes @ cov)[2:])


def test_enough_indicator_particles_hold_every_set_with_its_weight(model):
    sampler = make_job("temperature", "indicators").sampler
    posterior = sampler.solve(model, READINGS, context_of(particles=8))
    sets = [np.array([a, False, b, c]) for a, b, c in itertools.product([False, True], repeat=3)]
    scores = [given_working(model, READINGS, one)[0] for one in sets]
    weights = special.softmax(scores)
    np.testing.assert_allclose(np.sort(posterior.weights), np.sort(weights))
    assert posterior.ess == pytest.approx(1 / (weights @ weights))
    assert posterior.log_evidence == pytest.approx(special.logsumexp(scores))
    assert not sampler.warns_of_collapse


@pytest.mark.parametrize(("sets", "draws"), [(2, 500), (2000, 2000)])
def test_fields_are_drawn_from_the_mixture_of_the_particles_gaussians(sets, draws, rng):
    model = make_model("temperature", sensors=2, mean=[10.0, 20], basis="identity", prior_sd=[2.0, 3])
    means = np.repeat([[1.0, 0], [-1, 0]], sets // 2, axis=0)
    covs = np.tile([[1, 0.5], [0.5, 1]], (sets, 1, 1))
    fields, weights = indicators._draw_fields(
        model, means, covs, np.repeat([1.5, 0.5], sets // 2) / sets, rng
    )
    np.testing.assert_allclose(weights, np.full(draws, 1 / draws))
    first, second = ((fields - [10, 20]) / [2, 3]).T
    assert_mean(np.column_stack([first, second, first**2, second**2, first * second]), [0.5, 0, 2, 1, 0.5])


def test_a_field_that_is_known_exactly_can_still_be_drawn(model, rng):
    fields, _ = indicators._draw_fields(model, np.zeros((1, 3)), np.zeros((1, 3, 3)), np.ones(1), rng)
    np.testing.assert_allclose(fields - model.prior_mean, 0, atol=1e-4)


def test_an_indicator_particle_is_reckoned_at_a_few_covariances_and_fields():
    sampler = make_job("temperature", "indicators").sampler
    many_sensors = make_model("temperature", sensors=1000, rank=1)
    high_rank = make_model("temperature", sensors=100, rank=100)
    assert 2000 < sampler.floats_a_particle(many_sensors, 1) < 10_000
    assert 2e4 < sampler.floats_a_particle(high_rank, 1) < 1e5
