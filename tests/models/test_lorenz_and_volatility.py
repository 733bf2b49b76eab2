"""The laws and metrics of Lorenz-96 and of stochastic volatility, against SciPy and closed forms."""

import numpy as np
import pytest
from scipy import integrate, stats

from pis.core.errors import NumericalError, PisError
from pis.machine.step_call import as_step
from pis.models.lorenz96 import yardsticks
from tests.helpers import assert_mean, make_model
from tests.stand_ins import dataset, estimate_of

LEVERED = {"nu": 0.2, "phi": 0.7, "sigma": 1.5, "beta": 0.4, "leverage": -0.6}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def lorenz(**keys):
    return make_model("lorenz96", **{"size": 5} | keys)


def volatility(**keys):
    return make_model("stochastic_volatility", **LEVERED | keys)


def assert_normal(draws, mean, sd):
    scores = (draws.ravel() - mean) / sd
    assert stats.kstest(scores, "norm").pvalue > 1e-4
    assert_mean(scores**2, 1)


def test_a_row_of_lorenz_is_a_twentieth_of_its_equations_time(rng):
    def slopes(time, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 3

    x = rng.normal(size=(2, 5))
    noise = rng.normal(size=(2, 5))
    expected = [integrate.solve_ivp(slopes, (0, 0.05), row, rtol=1e-9).y[:, -1] for row in x]
    moved = lorenz(forcing=3, process_sd=0.3).propagate(x, noise, 1)
    np.testing.assert_allclose(moved - 0.3 * noise, expected, atol=2e-5)


@pytest.mark.parametrize(("forcing", "mean", "sd"), [(8, 2, 3.2), (-10, -2.5, 4), (1, 0.25, 1)])
def test_lorenz_starts_near_its_attractors_mean_and_spread(forcing, mean, sd, rng):
    assert_normal(lorenz(forcing=forcing).sample_initial(1000, rng), mean, sd)


def test_lorenz_has_the_noise_that_its_matrices_state(rng):
    model = lorenz(process_sd=0.3, noise_sd=3)
    rest = np.full((1000, 5), 8.0)  # the forcing is a fixed point
    assert_normal(model.sample_transition(rest, 1, rng), 8, 0.3)
    matrices = [model.transition_root, model.transition_cov, model.observation_cov, model.observation_matrix]
    np.testing.assert_allclose(matrices, np.multiply.outer([0.3, 0.09, 9, 1], np.eye(5)))
    assert model.observation_mean(rest, 1)[0, 0] == 8
    assert model.time_invariant


def test_a_ring_has_from_four_to_a_million_variables_and_dense_matrices_up_to_256():
    assert lorenz(size=256).transition_cov.shape == (256, 256)
    assert lorenz(size=257).transition_cov is None
    assert [lorenz(size=size).noise_size for size in (4, 1_000_000)] == [4, 1_000_000]
    for size in (3, 1_000_001):
        with pytest.raises(PisError, match=r"model\.size"):
            lorenz(size=size)


@pytest.mark.parametrize(
    ("keys", "rows"), [({}, 1000), ({"size": 2000}, 250), ({"size": 10_000}, 100), ({"steps": 7}, 7)]
)
def test_a_larger_ring_is_simulated_for_fewer_rows(keys, rows):
    assert lorenz(**keys).simulated_rows == rows


def test_failures_are_reported_only_where_sensors_can_fail():
    data = dataset(np.ones((1, 5)))
    estimate = estimate_of(np.ones(5), extra={"p_failed": np.zeros((1, 5))})
    assert lorenz().expectations is None
    assert lorenz().tables(data, estimate, None) == {}
    failing = lorenz(p_working=0.9)
    assert callable(failing.expectations)
    assert list(failing.tables(data, estimate, None)) == ["sensors"]
    assert failing.observation_cov is None


def test_a_simulated_ring_follows_its_dynamics_and_its_sensors_fail_at_their_rate(rng):
    model = lorenz(steps=200, p_working=0.8, noise_sd=1e-9)
    data = model.simulate(rng)
    np.testing.assert_allclose(data.truth[1:], model.transition_mean(data.truth[:-1], 1))
    np.testing.assert_array_equal(np.abs(data.values - data.truth) > 1e-6, data.extra["failed"])
    assert_mean(data.extra["failed"].ravel(), 0.2)


def test_a_simulation_that_overflows_says_so(rng):
    with pytest.raises(NumericalError, match="overflowed"):
        lorenz(forcing=1000, steps=30).simulate(rng)


def test_lorenz_is_scored_after_two_hundred_rows_by_its_ninety_percent_band():
    truth = np.ones((201, 5))
    errors = np.full((201, 5), 9.0)
    errors[200] = [3.28, -3.28, 0, -3.3, np.nan]  # the band reaches 3.29 at an sd of 2
    metrics = lorenz().metrics(dataset(truth, truth=truth), estimate_of(truth + errors, sd=2))
    rmse = np.nanmean(errors[200] ** 2) ** 0.5
    assert metrics == pytest.approx({"settled_rmse": rmse, "settled_coverage": 0.75})
    assert lorenz().metrics(dataset(truth[1:], truth=truth[1:]), estimate_of(truth[1:])) == {}
    assert lorenz().metrics(dataset(truth), estimate_of(truth)) == {}


def test_published_scores_are_shown_in_their_own_setting_alone(rng):
    def shown(values, has_truth=True, **keys):
        data = dataset(values, truth=values if has_truth else None)
        return make_model("lorenz96", **keys).yardstick(data, rng).metrics

    values = np.ones((201, 40))
    # The localised filter's seven members do worse than the global one's 24, and particles worse still.
    assert 0.15 < min(shown(values).values()) <= max(shown(values).values()) < 0.3
    assert not shown(values[1:])
    assert not shown(values, has_truth=False)
    assert not shown(values, noise_sd=2)
    values[3, 3] = np.nan
    assert not shown(values)


def test_the_filter_that_knows_the_failures_sees_working_readings_alone(monkeypatch, rng):
    monkeypatch.setattr(
        yardsticks.EnsembleKalman, "run", lambda self, model, data, context: (model.p_working, data.values)
    )
    data = dataset(np.ones((1, 5)), extra={"failed": np.eye(1, 5, dtype=bool)})
    p_working, values = lorenz(p_working=0.5).yardstick(data, rng).others["known_failures"]
    assert p_working == 1
    np.testing.assert_array_equal(values, [[np.nan, 1, 1, 1, 1]])


@pytest.mark.parametrize(
    "keys", [{"phi": 1}, {"phi": -1}, {"leverage": 1}, {"leverage": -1}, {"degrees_of_freedom": 2}]
)
def test_volatilitys_keys_are_refused_on_their_bounds(keys):
    with pytest.raises(PisError, match=next(iter(keys))):
        volatility(**keys)


@pytest.mark.parametrize(
    ("keys", "mean", "variance"),
    [({"degrees_of_freedom": 2.1}, 0.2 / 0.3, 2.25 / 0.51), ({"start": "zero", "phi": 1}, 0, 2.25)],
)
def test_volatility_starts_from_its_stationary_law_or_from_zero(keys, mean, variance):
    model = volatility(**keys)
    assert (model.initial_mean.item(), model.initial_cov.item()) == pytest.approx((mean, variance))


def test_the_last_return_explains_part_of_the_next_move(rng):
    model = volatility().given(dataset([0.8, np.nan, 5]))
    x = np.ones((5000, 1))
    after_return = 0.9 + 1.5 * -0.6 * 0.8 / (0.4 * np.exp(0.5))
    means = [model.transition_mean(x, t)[0, 0] for t in (1, 2, 3)]
    assert means == pytest.approx([0.9, after_return, 0.9])
    assert model.transition_cov.ravel() == pytest.approx([2.25, 1.2**2, 2.25])
    assert_normal(model.sample_transition_after(x, np.array([0.8]), 2, rng), after_return, 1.2)


@pytest.mark.parametrize("leverage", [0, -0.6])
def test_leverage_withdraws_what_needs_dynamics_free_of_the_data(leverage):
    model = volatility(leverage=leverage)
    offers = [model.time_invariant, model.observation_information, model.varied({})]
    assert [bool(offer) for offer in offers] == [not leverage] * 3
    assert bool(model.sample_transition_after) == bool(leverage)


@pytest.mark.parametrize("freedom", [None, 5.0])
@pytest.mark.parametrize("leverage", [0, -0.6])
@pytest.mark.parametrize("t", [1, 2, 3])
def test_volatilitys_compiled_step_moves_and_scores_by_its_law(freedom, leverage, t, rng):
    data = dataset([0.8, np.nan, 0.5])
    model = volatility(leverage=leverage, degrees_of_freedom=freedom).given(data)
    previous, noise = rng.normal(size=(2, 1, 19))
    x = np.empty((1, 19))
    scores = np.ones(19)
    y = data.values[t - 1]
    as_step(model.step_kernel)(model.kernel_parameters, t, y, previous, noise, x, scores)
    correlation = leverage if t == 2 else 0
    moves = correlation * 0.8 / (0.4 * np.exp(previous / 2)) + (1 - correlation**2) ** 0.5 * noise
    np.testing.assert_allclose(x, 0.2 + 0.7 * previous + 1.5 * moves)
    sd = 0.4 * np.exp(x[0] / 2)
    expected = stats.t.logpdf(y, 5, 0, sd * 0.6**0.5) if freedom else stats.norm.logpdf(y, 0, sd)
    np.testing.assert_allclose(scores - 1, np.nan_to_num(expected))


@pytest.mark.parametrize("freedom", [None, 5.0])
def test_a_vanishing_variance_gives_no_overflow(freedom):
    model = volatility(degrees_of_freedom=freedom).given(dataset([0.1, 0.1]))
    x = np.array([[-1000.0], [-2000]])
    y = np.array([0.1])
    scores = model.log_likelihood(y, x, 1)
    assert np.isfinite([*model.likelihood_derivatives(y, x, 1), model.transition_mean(x, 2)]).all()
    assert np.isfinite(scores).all()
    assert (scores < -500).all()


def test_a_simulated_move_is_correlated_with_the_shock_before_it(rng):
    data = volatility(steps=4000).simulate(rng)
    shocks = data.values / (0.4 * np.exp(data.truth / 2))
    moves = (data.truth[1:] - 0.2 - 0.7 * data.truth[:-1]) / 1.5
    assert_normal(moves, 0, 1)
    assert_normal(shocks, 0, 1)
    assert_mean(moves * np.hstack([shocks[:-1], shocks[1:]]), [-0.6, 0])


def test_volatility_takes_parameters_that_differ_between_particles():
    model = volatility(leverage=0)
    varied = model.varied({"phi": np.array([0.5, 0.1]), "sigma": np.array([3, 4.0])})
    x = np.array([[2], [-3.0]])
    assert (*varied.mean(x[:, 0], 1), *varied.variance) == pytest.approx((1.2, -0.1, 9, 16))
    expected = stats.norm.logpdf(0.3, 0, 0.4 * np.exp([1, -1.5]))
    np.testing.assert_allclose(varied.log_likelihood([0.3], x, 1), expected)
    assert np.isfinite(varied.log_likelihood([0.3], 1000 * x, 1)).all()
    assert model.varied({"leverage": np.array([0, 0.1])}) is None
    assert model.varied({"degrees_of_freedom": np.array([5, 6])}) is None
