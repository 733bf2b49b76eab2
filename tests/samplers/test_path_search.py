"""Newton's search for a path's mode, and the draws of a twist, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from pis.machine.packs import WIDTH
from pis.samplers.twisted import newton_step, path_mode, stencil, twist
from pis.samplers.twisted.path_mode import GaussianLaw
from pis.samplers.twisted.twist import Twist
from tests.plain_kernels import uncompile


@pytest.fixture(autouse=True)
def _in_python(monkeypatch):
    uncompile(monkeypatch, newton_step, path_mode, stencil, twist)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


class Chain:
    """x_t = A x_{t-1} + root z + t / 10, where `score` gives each row's log-likelihood."""

    parameters = np.empty(0)

    def __init__(self, A, root, start, score):
        self.A = np.array(A, float)
        self.root = np.array(root, float)
        self.start = start
        self.score = score
        self.steps_run = 0

    def advance(self, parameters, t, y, previous, noise, state, log_weights):
        self.steps_run += 1
        state[:] = self.A @ previous + self.root @ noise + t / 10
        log_weights += self.score(y, state)

    def path(self, normals, rows):
        """Each step's noise and the state before it, and the states after. The start's normals come first."""
        rank = self.start.root.shape[1]
        states = [self.start.mean + self.start.root @ normals[:rank]]
        noises = normals[rank:].reshape(rows, -1)
        for t, z in enumerate(noises, 1):
            states.append(self.A @ states[-1] + self.root @ z + t / 10)
        return np.hstack([noises, states[:-1]]), np.array(states[1:])

    def search(self, y, sd=1.0, tolerance=1e-6, iterations=30):
        points = np.zeros((len(y), sum(self.root.shape)))
        plan = path_mode.plan_search(np.full_like(points, 0.01 * sd), tolerance, iterations)
        return path_mode.find_twist(self, np.reshape(y, (len(y), -1)), self.start, points, plan)


def gaussian_score(y, state):
    return -((y[:, None] - state) ** 2).sum(axis=0)


def known_start(mean):
    return GaussianLaw(np.array([mean]), np.zeros((1, 1)))


@pytest.mark.parametrize(("noises", "size"), [(1, 1), (1, 2), (3, 2), (2, 3)])
def test_on_a_linear_model_the_twist_is_the_joint_normals(noises, size, rng):
    start = GaussianLaw(rng.normal(0, 0.3, size), rng.normal(size=(size, size)))
    chain = Chain(rng.normal(0, 0.5, (size, size)), rng.normal(size=(size, noises)), start, gaussian_score)
    y = rng.normal(0, 0.5, (3, size))
    unknowns = size + 3 * noises
    _, prior_means = chain.path(np.zeros(unknowns), 3)
    design = np.column_stack([(chain.path(axis, 3)[1] - prior_means).ravel() for axis in np.eye(unknowns)])
    precision = np.eye(unknowns) + 2 * design.T @ design
    mode = np.linalg.solve(precision, 2 * design.T @ (y - prior_means).ravel())

    found, log_determinant = chain.search(y, sd=2.0)
    assert_allclose(found.points, chain.path(mode, 3)[0], atol=1e-8)
    assert log_determinant == pytest.approx(np.linalg.slogdet(precision[size:, size:])[1] / 2)
    assert chain.steps_run == 2 * 3  # one move, and one look that finds nothing to move


def test_the_mode_of_counts_is_the_one_that_scipy_finds():
    chain = Chain([[0.8]], [[0.7]], GaussianLaw(np.ones(1), np.eye(1)), lambda y, x: y * x[0] - np.exp(x[0]))
    y = np.array([4.0, 0, 7])

    def cost(normals):
        states = chain.path(normals, 3)[1][:, 0]
        return normals @ normals / 2 - (y * states - np.exp(states)).sum()

    found, _ = chain.search(y)
    assert_allclose(found.points, chain.path(optimize.minimize(cost, np.zeros(4)).x, 3)[0], atol=1e-4)


@pytest.mark.parametrize(
    ("tolerance", "iterations", "reached", "looks"),
    [(0.1, 1, 0, 1), (0.1, 2, 6, 2), (0.1, 3, 12, 3), (0.1, 9, 14, 4), (1.1, 9, 12, 3), (0.9, 9, 14, 4)],
)
def test_a_search_moves_three_sds_at_most_and_stops_at_its_tolerance(tolerance, iterations, reached, looks):
    chain = Chain([[1]], [[1]], known_start(-14.0), lambda y, x: 0.0)
    found, _ = chain.search([0.0], 2.0, tolerance, iterations)
    assert found.points[0, 1] == pytest.approx(-reached)
    assert chain.steps_run == looks


def test_a_step_that_overflows_leaves_no_twist():
    assert Chain([[np.nan]], [[1]], known_start(0.0), lambda y, x: 0.0).search([0.0, 0.0]) is None


def test_a_saddle_that_no_axis_shows_is_twisted_without_its_curvature():
    start = GaussianLaw(np.zeros(2), np.zeros((2, 1)))
    chain = Chain(np.zeros((2, 2)), np.eye(2), start, lambda y, x: 0.8 * x[0] * x[1])
    found, log_determinant = chain.search([0.0], iterations=1)
    assert log_determinant == pytest.approx(0, abs=1e-9)
    assert_allclose(found.blocks[0, :2, -1], [0.08, 0.08])  # the slopes at x = (0.1, 0.1)


def test_the_determinant_of_many_sharp_readings_does_not_overflow():
    chain = Chain([[0]], [[1]], known_start(0.0), lambda y, x: -0.5e30 * (x[0] - y) ** 2)
    _, log_determinant = chain.search(np.arange(1, 15) / 10, iterations=1)
    assert log_determinant == pytest.approx(14 * np.log(1e30) / 2)


def random_twist(noises, size, rng):
    """Of two steps. Also the second one's R and H, as plain matrices."""
    m = noises + size
    blocks = np.triu(rng.normal(0, 0.3, (2, m, m + 1))) + np.eye(m, m + 1)
    blocks[0] = blocks[1]
    R = blocks[1, :noises, :m].copy()
    R[range(noises), range(noises)] **= -1
    upper = blocks[1, noises:, noises:m]
    return Twist(rng.normal(size=(2, m)), blocks), R, upper + np.triu(upper, 1).T


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_the_promise_is_a_quadratic_about_the_steps_point(sign, rng):
    steered, _, H = random_twist(2, 3, rng)
    state = rng.normal(size=(3, 4))
    log_weights = np.ones(4)
    twist.add_promise(steered, 1, sign, state, log_weights)
    gaps = state.T - steered.points[1, 2:]
    promises = gaps @ steered.blocks[1, 2:, -1] - ((gaps @ H) * gaps).sum(axis=1) / 2
    assert_allclose(log_weights, 1 + sign * promises)


@pytest.mark.parametrize(("noises", "size", "count"), [(1, 1, 35), (3, 2, 35), (2, 1, 16), (2, 2, 17)])
def test_steered_noise_solves_its_rows_for_normals_in_opposite_pairs(noises, size, count, rng):
    steered, R, _ = random_twist(noises, size, rng)
    state = rng.normal(size=(size, count))
    noise = np.full((noises, count), np.nan)
    log_weights = np.ones(count)
    normals = rng.normal(size=5 + twist.normals_a_step(noise))
    twist.steer(steered, 1, normals, 5, state, noise, log_weights, twist.scalar_switch(noises + size))

    used = R @ (np.vstack([noise, state]) - steered.points[1, :, None]) - steered.blocks[1, :noises, -1:]
    assert_allclose(log_weights, 1 + (stats.norm.logpdf(noise) - stats.norm.logpdf(used)).sum(axis=0))
    packs = normals[5:].reshape(-1, noises, WIDTH)[:, ::-1]
    assert len(packs) == np.ceil(count / (2 * WIDTH))
    assert_allclose(used, np.hstack([np.hstack([pack, -pack]) for pack in packs])[:, :count])


def test_the_start_is_drawn_from_its_law_times_the_promise(rng):
    steered, _, H = random_twist(1, 3, rng)
    mean = rng.normal(size=3)
    root = rng.normal(size=(3, 2))
    cov = np.linalg.inv(np.eye(2) + root.T @ H @ root)
    centre = cov @ root.T @ (steered.blocks[0, 1:, -1] - H @ (mean - steered.points[0, 1:]))
    log_weights = np.full(3, np.nan)
    state = twist.twisted_start(steered, mean, root, np.eye(2, 3), log_weights)
    z = np.linalg.lstsq(root, state - mean[:, None])[0]
    assert_allclose(z[:, 2], centre)
    spread = z[:, :2] - centre[:, None]
    assert_allclose(spread @ spread.T, cov)
    drawn = stats.multivariate_normal(centre, cov).logpdf(z.T)
    assert_allclose(log_weights, stats.norm.logpdf(z).sum(axis=0) - drawn)


def test_a_promise_that_would_unbound_the_start_leaves_its_spread_alone():
    steered = Twist(np.zeros((1, 2)), np.array([[[1.0, 0, 0], [0, -5, 0]]]))
    log_weights = np.empty(2)
    state = twist.twisted_start(steered, np.zeros(1), np.array([[2.0]]), np.array([[1.0, -3]]), log_weights)
    assert_array_equal(state, [[2, -6]])
    assert_array_equal(log_weights, 0)


@pytest.mark.parametrize(("coordinates", "distinct"), [(2, 7), (3, 13), (5, 31)])
def test_a_stencil_has_a_pair_for_each_axis_and_each_two_and_fills_whole_packs(coordinates, distinct):
    offsets = stencil.stencil(coordinates)
    assert np.unique(offsets, axis=1).shape == (coordinates, distinct)
    assert offsets.shape[1] == WIDTH * np.ceil(distinct / WIDTH)
    assert not offsets[:, distinct:].any()


@pytest.mark.parametrize(("bend", "is_kept"), [(0.9e-9, True), (1.1e-9, False)])
def test_an_upward_bend_within_rounding_leaves_the_other_axis_its_curvature(bend, is_kept):
    first, second = stencil.stencil(2)
    block = np.zeros((2, 3))
    stencil.expand_likelihood((bend * first**2 - 3 * second**2) / 2, np.ones(2), 2, True, block, True)
    assert block[1, 1] == (3 if is_kept else 0)
