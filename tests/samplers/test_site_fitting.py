"""Sites of several signals, and the path under them, against quadrature and dense algebra."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from pis.samplers.twisted.linear import approximation, passes, sites
from pis.samplers.twisted.linear.passes import Dynamics
from pis.samplers.twisted.linear.sites import SignalLaws, Sites, flat_sites
from pis.samplers.twisted.path_mode import GaussianLaw
from tests.plain_kernels import uncompile


@pytest.fixture(autouse=True)
def _in_python(monkeypatch):
    uncompile(monkeypatch, approximation, passes, sites)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def hermite_nodes(order):
    """In two dimensions, with their weights."""
    line, weights = np.polynomial.hermite_e.hermegauss(order)
    nodes = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    return nodes, np.outer(weights, weights).ravel() / (2 * np.pi)


def matched(score, site, mean, root):
    """The move, and the new law. The site is changed in place."""
    nodes, weights = hermite_nodes(12)
    laws = SignalLaws(np.array([mean], float), np.array([root], float))
    signals = mean + nodes @ laws.roots[0].T
    moves = sites._match(
        np.array([0]), score(signals)[None], signals[None], nodes, np.log(weights), site, laws
    )
    return moves.item(), laws


def test_the_site_of_a_gaussian_density_is_that_density():
    curvature = np.array([[0.5, 0.1], [0.1, 0.4]])
    peak = np.array([1.0, -0.5])
    old = Sites(
        np.array([[0.3, 0.2]]), np.array([[0.2, -0.1]]), np.array([[[0.4, 0.15], [0.15, 0.3]]]), np.ones(1)
    )
    mean = np.array([0.5, -0.2])
    root = np.array([[0.9, 0], [0.3, 0.7]])
    site = old.copy()
    _, laws = matched(stats.multivariate_normal(peak, np.linalg.inv(curvature)).logpdf, site, mean, root)
    assert_allclose(site.curvatures[0], curvature, atol=1e-6)
    assert_allclose(site.slopes_at(peak[None]), 0, atol=1e-6)
    assert site.misfits[0] == pytest.approx(0, abs=1e-6)
    cov = np.linalg.inv(np.linalg.inv(root @ root.T) + curvature - old.curvatures[0])
    pull = curvature @ (peak - mean) - old.slopes_at(mean[None])[0]
    assert_allclose(laws.roots[0], np.linalg.cholesky(cov), atol=1e-6)
    assert_allclose(laws.means[0], mean + cov @ pull, atol=1e-6)


@pytest.mark.parametrize(
    ("score", "move"),
    [
        (lambda s: 0 * s[:, 0], 0),
        (lambda s: -0.4 * s[:, 0], 0.4),
        (lambda s: 0.1 * s[:, 0] - s[:, 1] ** 2 / 8, 0.2),  # a precision of 5/4 leaves 4/5 of the variance
    ],
)
def test_a_law_moves_by_its_mean_in_sds_or_its_variance_as_a_share(score, move):
    assert matched(score, flat_sites(1, 2), np.zeros(2), np.eye(2))[0] == pytest.approx(move, abs=1e-6)


def test_a_row_that_no_node_explains_has_no_move():
    with np.errstate(invalid="ignore"):
        move, laws = matched(lambda s: s[:, 0] - np.inf, flat_sites(1, 2), np.ones(2), np.eye(2))
    assert np.isnan(move)
    assert_allclose(laws.means, 1)


def test_nodes_are_weighed_without_overflow_and_those_without_a_score_get_nothing():
    prior = np.array([0.1, 0.2, 0.3, 0.4])
    scores = 5000 + np.array([0, np.nan, np.log(3), np.inf])
    weights = np.empty(4)
    divergence = sites._weigh(scores, np.zeros((4, 1)), np.log(prior), flat_sites(1, 1), 0, weights)
    assert_allclose(weights, [0.1, 0, 0.9, 0])
    assert divergence == pytest.approx(stats.entropy(weights, prior))


@pytest.mark.parametrize(
    ("signals", "count", "lack", "kept"), [(1, 1, 3 / 4, 0.1), (1, 4, 0, 0), (2, 2, 3 / 4, 0.5), (2, 9, 0, 0)]
)
def test_under_four_nodes_a_signal_the_law_keeps_some_variance_and_stretches(signals, count, lack, kept, rng):
    nodes = rng.normal(2, 1, (count, signals))
    mean, cov = sites._moments(nodes, np.full(count, 1 / count))
    assert_allclose(mean, nodes.mean(axis=0))
    added = cov - np.cov(nodes.T, ddof=0)
    assert_allclose(added, lack * (kept * np.eye(signals) + 0.1 * np.outer(mean, mean)), atol=1e-12)


def test_one_signals_nodes_are_close_in_the_middle_and_reach_twenty_sds():
    points = sites._nodes.__wrapped__(1)[0][:, 0]
    assert np.diff(points).min() == pytest.approx(0.3, abs=0.01)
    assert_allclose(points[[0, -1]], [-20, 20], atol=0.1)


def test_a_quarter_of_several_signals_nodes_are_wide_and_weigh_less_for_it():
    points, log_weights = sites._nodes.__wrapped__(4)
    squares = (points**2).sum(axis=1)
    far = 0.75 * stats.chi2.sf(16, 4) + 0.25 * stats.chi2.sf(16 / 2.5**2, 4)
    pairs = len(points) / 2
    assert np.mean(squares > 16) == pytest.approx(far, abs=4 * (far * (1 - far) / pairs) ** 0.5)
    assert_allclose(np.exp(log_weights) @ points, 0, atol=1e-12)
    # Weights that suit the sample are even within a shell, and the shells then hold the normal's masses.
    median = stats.chi2.median(4)
    assert np.exp(log_weights) @ (squares < median) == pytest.approx(0.5, abs=4 * 0.6 / pairs**0.5)


@pytest.mark.parametrize(("jacobians", "offsets"), [(1, 1), (3, 1), (1, 3)])
def test_the_path_under_sites_of_two_signals_is_the_joint_normals(jacobians, offsets, rng):
    dynamics = Dynamics(rng.normal(0, 0.6, (jacobians, 3, 5)), rng.normal(size=(offsets, 3)))
    start = GaussianLaw(rng.normal(size=3), rng.normal(size=(3, 2)))
    matrices = rng.normal(size=(3, 2, 3))
    y = rng.normal(size=(3, 2))
    halves = rng.normal(size=(3, 2, 2))
    curvatures = halves @ halves.swapaxes(1, 2)
    loadings = [start.root @ np.eye(2, 8)]
    means = [start.mean]
    for row in range(3):
        jacobian = dynamics.jacobians[row % jacobians]
        loadings.append(jacobian @ np.vstack([np.eye(2, 8, 2 + 2 * row), loadings[-1]]))
        means.append(jacobian[:, 2:] @ means[-1] + dynamics.offsets[row % offsets])
        assert_allclose(dynamics.at(row)[0], jacobian)
        assert_allclose(dynamics.at(row)[1], dynamics.offsets[row % offsets])
    design = matrices @ loadings[1:]
    pulled = np.vstack(design).T @ linalg.block_diag(*curvatures)
    precision = np.eye(8) + pulled @ np.vstack(design)
    z = np.linalg.solve(precision, pulled @ (y - np.einsum("tkd,td->tk", matrices, means[1:])).ravel())

    problem = approximation.Problem(Stub(), dynamics, start, y, matrices)
    exact_sites = Sites(y, np.zeros((3, 2)), curvatures, np.zeros(3))
    found = approximation.approximate(problem, exact_sites, rng.normal(size=(4, 3)))
    assert_allclose(found.path, means + loadings @ z)
    assert found.log_determinant == pytest.approx(np.linalg.slogdet(precision[2:, 2:])[1] / 2)
    roots = found.signal_laws().roots
    assert_allclose(roots @ roots.swapaxes(1, 2), design @ np.linalg.inv(precision) @ design.swapaxes(1, 2))


@pytest.mark.parametrize(
    ("start_sd", "curvature", "variance"),
    [(0.0, -0.4, 1 / 0.6), (0.0, -0.6, 1), (2.0, -0.1, 10), (2.0, -0.3, 5), (0.0, np.nan, None)],
)
def test_a_site_that_curves_upwards_too_far_is_flattened(start_sd, curvature, variance):
    start = GaussianLaw(np.zeros(1), np.array([[start_sd]]))
    dynamics = Dynamics(np.ones((1, 1, 2)), np.zeros((1, 1)))
    problem = approximation.Problem(Stub(), dynamics, start, np.ones((1, 1)), np.ones((1, 1, 1)))
    site = flat_sites(1, 1)._replace(curvatures=np.full((1, 1, 1), curvature))
    found = approximation.approximate(problem, site, np.zeros((2, 1)))
    assert (found and found.signal_laws().sds.item() ** 2) == pytest.approx(variance)
