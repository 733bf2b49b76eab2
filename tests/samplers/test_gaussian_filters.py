"""The filters that keep one Gaussian, whole and row by row, against the joint normal law of a short series."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pis.core import square_root
from pis.core.errors import NumericalError, PisError
from pis.core.resampling import EVERY, NEVER, SYSTEMATIC, Policy
from pis.samplers.filters import nonlinear_kalman, streams
from pis.samplers.filters.gaussian import Kalman, NonlinearKalman
from pis.samplers.filters.nonlinear_kalman import Belief
from pis.samplers.filters.particle_filter import plain_bootstrap
from pis.samplers.filters.particle_stream import ParticleStream
from pis.samplers.filters.window import Moment, Row
from tests.helpers import assert_mean, make_model
from tests.plain_kernels import uncompile
from tests.stand_ins import BAND, Keys, context_of, dataset

A = np.array([[0.9, 0.3], [-0.2, 0.5]])
Q = np.array([[2, 0.6], [0.6, 1]])
C = np.array([[1, 0.5], [-1, 2]])
R = np.array([[0.5, 0.2], [0.2, 0.7]])
Y = np.array([[1.0, -2], [np.nan, 0.5], [2, 1]])
SAMPLERS = [Kalman(), NonlinearKalman(transform="taylor"), NonlinearKalman(transform="unscented")]


@pytest.fixture(scope="module")
def model():
    matrices = {"A": A.tolist(), "Q": Q.tolist(), "C": C.tolist(), "R": R.tolist()}
    return make_model("linear_gaussian", m0=[1, -1], P0=[2, 3], **matrices)


def exact(t, known):
    """The law of x_t given the first `known` rows, and their log-evidence."""
    means = [np.array([1.0, -1])]
    loadings = [np.sqrt([[2], [3]]) * np.eye(2, 8)]
    for row in range(3):
        means.append(A @ means[-1])
        loadings.append(A @ loadings[-1] + np.linalg.cholesky(Q) @ np.eye(2, 8, 2 + 2 * row))
    seen = np.flatnonzero(~np.isnan(Y[:known]))
    design = np.vstack(C @ loadings[1:])[seen]
    gaps = (Y - means[1:] @ C.T).ravel()[seen]
    spread = design @ design.T + np.kron(np.eye(3), R)[np.ix_(seen, seen)]
    gain = loadings[t] @ design.T @ np.linalg.inv(spread)
    cov = (loadings[t] - gain @ design) @ loadings[t].T
    return Stub(
        mean=means[t] + gain @ gaps,
        cov=cov,
        sd=np.sqrt(np.diag(cov)),
        reading_sd=np.sqrt(np.diag(C @ cov @ C.T + R)),
        log_evidence=stats.multivariate_normal.logpdf(gaps, cov=spread) if known else 0.0,
    )


def moments_of(model, y):
    rows = [Row(t, np.array([row], float), t, 1.0, (), ()) for t, row in enumerate(y, 1)]
    return [Moment(model, t, rows[:t]) for t in range(1, len(rows) + 1)]


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_bands_and_predictions_are_the_joint_normals(sampler, model):
    estimate = sampler.run(model, dataset(Y), context_of(predictive_draws=1))
    for row in range(3):
        filtered = exact(row + 1, row + 1)
        foreseen = exact(row + 1, row)
        assert_allclose(estimate.quantiles[row].T, stats.norm.ppf(BAND[:, None], filtered.mean, filtered.sd))
        assert_allclose(estimate.predicted.mean[row], C @ foreseen.mean)
        assert_allclose(estimate.predicted.sd[row], foreseen.reading_sd)
    assert sampler.run(model, dataset(Y), context_of()).predicted is None


def test_the_kalman_filter_gives_its_smoothed_states_bands_too(model):
    smoothed = Kalman().run(model, dataset(Y), context_of(smoother="any")).smoothed
    first = exact(1, 3)
    assert_allclose(smoothed.quantiles[0].T, stats.norm.ppf(BAND[:, None], first.mean, first.sd))


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_last_states_are_draws_of_the_last_gaussian(sampler, model):
    draws, _ = sampler.last_states(model, dataset(Y), context_of(), 4000)
    last = exact(3, 3)
    white = np.linalg.solve(np.linalg.cholesky(last.cov), (draws - last.mean).T)
    assert_mean(np.vstack([white, white**2, white.prod(axis=0)]).T, [0, 0, 1, 1, 0])


@pytest.mark.parametrize("kind", [streams.KalmanStream, lambda: streams.NonlinearKalmanStream("unscented")])
def test_a_stream_filters_and_forecasts_exactly_and_leaves_its_memory_as_it_was(kind, model):
    stream = kind()
    memories = [None]
    for t, moment in enumerate(moments_of(model, Y), 1):
        stream.step(memories[-1], moment)  # as a row that is tried and given up
        step = stream.step(memories[-1], moment)
        memories.append(step.memory)
        law = exact(t, t)
        assert_allclose([step.mean, step.sd], [law.mean, law.sd])
        assert step.log_increment == pytest.approx(law.log_evidence - exact(t, t - 1).log_evidence)
    ahead = stream.ahead(memories[1], moments_of(model, Y * np.nan)[1:], BAND, None)
    laws = [exact(2, 1), exact(3, 1)]
    assert_allclose([ahead.mean, ahead.sd], [[law.mean for law in laws], [law.sd for law in laws]])
    assert_allclose(ahead.predicted.mean, [C @ law.mean for law in laws])
    assert_allclose(ahead.predicted.sd, [law.reading_sd for law in laws])


def test_a_kalman_stream_keeps_its_workings_only_while_the_model_is_the_same(model):
    stream = streams.KalmanStream()
    first, second, _ = moments_of(model, Y)
    memory = stream.step(None, first).memory
    workings = stream.rows
    stream.step(memory, second)
    assert stream.rows is workings
    other = model.rebuilt({"R": 9})
    stream.step(memory, second._replace(model=other))
    assert stream.rows.model is other


def curved(**changes):
    """x_t = x_{t-1} + z from N(3, 3), read as its square with a variance of 5."""
    members = {
        "variables": ["x"],
        "initial_mean": np.array([3.0]),
        "initial_cov": np.array([[3.0]]),
        "noise_size": 1,
        "propagate": lambda x, z, t: x + z,
        "observation_mean": lambda x, t: x**2,
        "observation_cov": np.array([[5.0]]),
    }
    return Keys(**members | changes)


@pytest.mark.parametrize(
    ("transform", "mean", "variance"), [("taylor", 9, 144 + 5), ("unscented", 13, 176 + 5)]
)
def test_a_squares_bend_counts_as_noise_only_in_the_unscented_filter(transform, mean, variance):
    estimate = NonlinearKalman(transform=transform).run(curved(), dataset([20.0]), context_of())
    assert estimate.log_evidence == pytest.approx(stats.norm.logpdf(20, mean, variance**0.5))
    assert estimate.mean.item() == pytest.approx(3 + 24 / variance * (20 - mean))  # 24 is cov(x, x^2)


def test_angles_are_moved_and_read_the_short_way_round():
    model = curved(
        initial_mean=np.array([359.5]),
        propagate=lambda x, z, t: (x + z) % 360,
        observation_mean=lambda x, t: x % 360,
        columns=["x"],
        periods={"x": 360},
    )
    estimate = NonlinearKalman(transform="unscented").run(model, dataset([4.0]), context_of())
    assert (estimate.mean.item() % 360, estimate.sd.item() ** 2) == pytest.approx((1.5, 20 / 9))


@pytest.mark.parametrize(
    ("transform", "words"), [("taylor", "linear approx"), ("unscented", "Gaussian approx")]
)
def test_a_surprise_may_be_the_approximations_fault_unless_the_model_is_linear(transform, words, model):
    sampler = NonlinearKalman(transform=transform)
    nonlinear = curved(observation_mean=lambda x, t: x)
    estimate = sampler.run(nonlinear, dataset([3, 3, 3, 3, 99]), context_of())
    assert words in estimate.warnings["outlier"].way_out
    assert sampler.second_opinion(nonlinear) == plain_bootstrap()
    assert (sampler.doubt(model), sampler.second_opinion(model)) == ("", None)


def test_a_belief_that_diverges_or_has_no_density_names_its_step():
    with pytest.raises(NumericalError, match="Step 4: the filter diverged"):
        Belief(curved(propagate=lambda x, z, t: x * np.nan), "taylor").predict(4)
    with pytest.raises(PisError, match=r"[Ss]tep 4"):
        Belief(curved(), "taylor").update(4, np.ones(1), np.zeros(1), np.zeros((1, 1)), np.zeros((1, 1)))


def test_an_update_skips_a_missing_cell_among_correlated_ones(monkeypatch):
    uncompile(monkeypatch, nonlinear_kalman, square_root)
    rng = np.random.default_rng(0)
    root = rng.normal(size=(3, 3))
    slopes = rng.normal(size=(3, 3))
    noise = np.cov(rng.normal(size=(3, 9)))
    mean = np.ones(3)
    spread = root.copy()
    log_density = nonlinear_kalman._update(mean, spread, np.array([np.nan, 1, -2]), slopes, noise)
    total = slopes[1:] @ slopes[1:].T + noise[1:, 1:]
    gain = root @ slopes[1:].T @ np.linalg.inv(total)
    assert log_density == pytest.approx(stats.multivariate_normal.logpdf([1, -2], cov=total))
    assert_allclose(mean, 1 - gain @ [1, -2])
    assert_allclose(spread @ spread.T, root @ root.T - gain @ total @ gain.T)


def counting(**members):
    """Particle n starts at n and moves up by t. A reading y weighs it by y to the power of its state."""
    return Keys(
        variables=["x"],
        sample_initial=lambda count, _: np.arange(count, dtype=float)[:, None],
        sample_transition=lambda x, t, _: x + t,
        log_likelihood=lambda y, x, t: np.log(y[0]) * x[:, 0],
        **members,
    )


def particle_stream(policy, particles=2):
    stream = ParticleStream(plain_bootstrap(), context_of(particles, predictive_draws=9))
    stream.policy = policy
    return stream


@pytest.mark.parametrize("members", [{}, {"expectations": lambda *_: {}}, {"sample_observation": print}])
def test_a_particle_stream_carries_its_weights_from_row_to_row(members):
    stream = particle_stream(NEVER)
    first, second = moments_of(counting(**members), [[3], [2]])
    step = stream.step(None, first)
    assert (step.mean.item(), step.log_increment, step.ess) == pytest.approx((1.75, np.log(6), 1.6))
    stream.step(step.memory, second)  # as a row that is tried and given up
    step = stream.step(step.memory, second)
    assert (step.mean.item(), step.sd.item() ** 2) == pytest.approx((3 + 6 / 7, 6 / 49))
    assert step.log_increment == pytest.approx(np.log((8 + 3 * 16) / 4))


def test_a_particle_stream_resamples_by_the_rows_that_it_has_seen_and_not_by_the_windows():
    stream = particle_stream(Policy(SYSTEMATIC, EVERY, 2.0))
    memory = None
    sizes = []
    for moment in moments_of(counting(), [[1], [1e-200], [1], [1]]):
        step = stream.step(memory, moment._replace(t=1, rows=moment.rows[-1:]))
        memory = step.memory
        sizes.append(step.ess)
    assert_allclose(sizes, [2, 1, 2, 2])


def test_a_particle_streams_angle_is_summarised_round_its_circle():
    (moment,) = moments_of(counting(periods={"x": 1.25}), [[1]])
    step = particle_stream(NEVER).step(None, moment)
    assert (step.mean.item() % 1.25, step.sd.item()) == pytest.approx((0.875, 0.125))


@pytest.mark.parametrize(("particles", "paths"), [(2, 4000), (5000, 5000)])
def test_a_forecast_starts_from_weighted_draws_of_the_particles(particles, paths):
    memory = Stub(state=np.array([[3.0, 7]]), weights=np.array([1.0, 3]))
    (moment,) = moments_of(counting(), [[1]])
    drawn = particle_stream(NEVER, particles)._drawn(memory, moment, np.random.default_rng(0))
    assert_array_equal(drawn, np.repeat([[3], [7]], [paths // 4, 3 * paths // 4], axis=0))


def test_a_particle_stream_reseeds_each_row_hands_on_its_last_step_and_keeps_its_arrays():
    def advance(_, t, y, previous, noise, state, log_weights):
        met.append((proposal.last_step, t))
        proposal.last_step = t
        state[:] = previous

    met = []
    stream = particle_stream(NEVER)
    first, second = moments_of(counting(), [[1], [1]])
    proposal, _ = stream._assembled(first)
    proposal.advance = advance
    proposal.reseed = lambda: met.append("seed")
    memory = stream.step(None, first).memory
    clouds = stream.clouds
    stream.step(memory, second)
    stream.step(memory, second)
    assert met == ["seed", (None, 1), "seed", (1, 2), "seed", (1, 2)]
    assert stream.clouds is clouds


def test_a_particle_stream_takes_an_own_resampler_at_every_third_row():
    stream = ParticleStream(plain_bootstrap(), context_of(2, own_resampler=lambda *_: np.ones(2, int)))
    stream.policy = Policy(SYSTEMATIC, EVERY, 3.0)
    memory = None
    sds = []
    for moment in moments_of(counting(), [[1]] * 4):
        memory, _, sd, _, _ = stream.step(memory, moment)
        sds.append(sd.item())
    assert_allclose(sds, [0.5, 0.5, 0.5, 0])


def test_a_particle_streams_collectors_get_weights_that_add_up_to_one():
    totals = []
    (moment,) = moments_of(
        counting(expectations=lambda y, x, weights: totals.append(weights.sum()) or {}), [[3]]
    )
    particle_stream(NEVER).step(None, moment)
    assert_allclose(totals, [1])


def test_each_step_of_a_nonlinear_filter_has_its_own_number_and_increment():
    model = curved(propagate=lambda x, z, t: 0 * x + t + z, observation_mean=lambda x, t: x)
    y = np.array([[4.0], [2], [9]])
    estimate = NonlinearKalman(transform="taylor").run(model, dataset(y), context_of())
    assert_allclose(estimate.extra["log_increments"], stats.norm.logpdf(y[:, 0], [1, 2, 3], 6**0.5))
    mean, _ = nonlinear_kalman.last_gaussian(model, y, "taylor")
    assert_allclose(mean, [3 + (9 - 3) / 6])
