"""A unit's proposal for its own keys: its density, its fit to draws, and how it follows the shared keys."""

from unittest.mock import Mock

import numpy as np
import pytest
from scipy import integrate, stats

from pis.core.errors import NumericalError
from pis.samplers.learning.panel import proposals
from pis.samplers.learning.panel.proposals import OwnProposal, Tuning, fitted_to
from tests.helpers import assert_mean
from tests.stand_ins import likelihood_of

KNOTS = np.linspace(-2.25, 2.25, 7)
WIDE = ["normal", 0, 100]
IS_OWN = np.array([False, True])
STILL = np.zeros((1, 1))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def normal_proposal(mean, root, shared_size=1):
    size = len(mean)
    return OwnProposal(
        np.array(mean, float), np.array(root, float), np.tile(KNOTS, (size, 1)), np.zeros((size, shared_size))
    )


def unit_of(formula, spread=0.0):
    return likelihood_of(formula, {"shared": WIDE, "own": WIDE}, spread)


def task_of(shared=0.0):
    return Tuning(np.array([shared, 0.0]), IS_OWN, np.array([[0.7]]), 0)


def even_weights(count):
    return np.full(count, 1 / count)


def at_scores(proposal, scores, monkeypatch, width=1.0):
    monkeypatch.setattr(proposals, "_stratified_normals", lambda *_: scores[None, None])
    draws, log_densities = proposal.draw(STILL, len(scores), None, width)
    return draws.ravel(), log_densities.ravel()


SKEWED = OwnProposal(np.array([5.0]), np.array([[2.0]]), np.array([[-2, -1.5, -1, 0, 1, 3, 6]]), STILL)


@pytest.mark.parametrize("width", [1.0, 1.4])
def test_a_proposals_density_is_that_of_its_draws_even_in_the_tails(width, monkeypatch):
    scores = np.linspace(-4, 4, 8001)
    draws, log_densities = at_scores(SKEWED, scores, monkeypatch, width)
    masses = integrate.cumulative_trapezoid(np.exp(log_densities), draws, initial=0)
    np.testing.assert_allclose(masses, stats.norm.cdf(scores) - stats.norm.cdf(-4), atol=1e-3)
    assert masses[1000] == pytest.approx(stats.norm.cdf(-3) - stats.norm.cdf(-4), rel=1e-3)


def test_a_proposal_has_its_quantiles_at_the_knots(monkeypatch):
    draws, _ = at_scores(SKEWED, KNOTS, monkeypatch)
    np.testing.assert_allclose(draws, [1, 2, 3, 5, 7, 11, 17])


def test_a_proposals_tails_are_heavier_than_an_exponentials_within_six_scores(monkeypatch):
    draws, log_densities = at_scores(normal_proposal([0], [[1]]), np.array([-6.0, 6]), monkeypatch)
    assert (log_densities > stats.laplace.logpdf(draws)).all()
    assert (np.abs(draws) < 40).all()


def test_each_place_among_stratified_draws_is_standard_normal(rng):
    normals = proposals._stratified_normals((2, 3000, 4), rng)
    assert normals.shape == (2, 3000, 4)
    for place in range(4):
        assert stats.kstest(normals[0, :, place], stats.norm.cdf, method="asymp").pvalue > 1e-3
    assert_mean(normals[0] * normals[1], 0)


def test_a_table_holds_a_proposal_with_several_shared_keys():
    proposal = normal_proposal([1, 2], [[3, 0], [4, 5]])._replace(slopes=np.arange(6.0).reshape(2, 3))
    for read, written in zip(OwnProposal.of_table(proposal.table), proposal, strict=True):
        np.testing.assert_array_equal(read, written)


def test_a_proposal_that_is_fitted_to_one_point_still_has_a_density(rng):
    proposal = fitted_to(np.array([[3.0, 3], [-4, -4]]), even_weights(2), 1)
    draws, log_densities = proposal.draw(STILL, 10, rng)
    assert np.isfinite(log_densities).all()
    np.testing.assert_allclose(draws[:, 0].T, [[3, -4]] * 10)


def test_two_draws_in_three_coordinates_give_no_correlation():
    root = fitted_to(np.array([[0, 2.0], [0, 4], [6, 0]]), even_weights(2), 1).root
    np.testing.assert_allclose(root, np.diag([1, 2, 3]))


def test_a_fitted_proposal_rises_between_all_knots_where_the_draws_tie():
    proposal = fitted_to(np.repeat([[-1.0, 0, 1]], [1, 998, 1], axis=1), even_weights(1000), 1)
    np.testing.assert_allclose(proposal.quantiles[0], 0.03 * np.arange(-3, 4), atol=1e-9)


def test_a_fitted_proposals_outer_pieces_are_as_wide_as_the_next():
    points = (np.arange(1000) + 0.5)[None] / 1000
    proposal = fitted_to(points, even_weights(1000), 1)
    quantiles = proposal.mean + proposal.root[0] * proposal.quantiles[0]
    inner = stats.norm.cdf(KNOTS[1:-1])
    np.testing.assert_allclose(
        quantiles, [2 * inner[0] - inner[1], *inner, 2 * inner[-1] - inner[-2]], atol=1e-5
    )


def test_draws_without_weight_leave_a_fitted_proposal_as_it_was():
    points = stats.norm.ppf((np.arange(200) + 0.5) / 200)
    with_strays = fitted_to(np.append(points, [-50, 50])[None], np.append(even_weights(200), [0, 0]), 1)
    np.testing.assert_allclose(
        with_strays.table, fitted_to(points[None], even_weights(200), 1).table, atol=1e-9
    )


def test_an_untuned_proposal_is_the_own_keys_prior(rng):
    unit = likelihood_of(None, {"a": WIDE, "own": ["normal", 7, 2], "b": WIDE})
    proposal = proposals.like_the_prior(unit, np.array([False, True, False]), rng)
    np.testing.assert_allclose([*proposal.mean, *proposal.root[0]], [7, 2], atol=4 * 2 / 200**0.5)
    assert proposal.slopes.tolist() == [[0, 0]]


def test_a_weight_has_the_own_prior_alone_and_the_model_is_spared_impossible_draws(rng):
    asked = []

    def formula(shared, own):
        asked.extend(own)
        return shared * own

    points = np.array([[2.0, 2, 2], [3, np.inf, np.nan]])
    log_weights = proposals.log_weights_of(unit_of(formula), IS_OWN, points, np.full(3, -1.5), rng)
    np.testing.assert_allclose(log_weights, [6 + stats.norm.logpdf(3, 0, 100) + 1.5, -np.inf, -np.inf])
    assert asked == [3]


def test_a_unit_that_nothing_explains_at_these_shared_keys_keeps_its_prior():
    with np.errstate(all="ignore"):
        table = proposals.tuned_proposal(unit_of(lambda shared, own: own - np.inf), task_of())
    assert OwnProposal.of_table(table).root.item() == pytest.approx(100, rel=4 / 400**0.5)


@pytest.mark.parametrize("raises", [False, True])
def test_the_own_posterior_is_checked_at_its_best_draw(raises, monkeypatch):
    check = Mock(side_effect=NumericalError("Improper.") if raises else None)
    monkeypatch.setattr(proposals, "check_posterior_exists", check)
    unit = unit_of(lambda shared, own: -((own - 30) ** 2) / 200)
    if raises:
        with pytest.raises(NumericalError, match="Improper"):
            proposals.tuned_proposal(unit, task_of())
        return
    proposals.tuned_proposal(unit, task_of())
    assert check.call_args.args[1] == pytest.approx([30], abs=5)
    assert check.call_args.kwargs == {"is_top": False}


def test_a_refit_moves_a_rough_proposal_to_the_posterior_at_the_shared_point(rng):
    unit = unit_of(lambda shared, own: -((own - shared) ** 2) / 2)
    rough = normal_proposal([3.5], [[1.2]])._replace(slopes=np.array([[50.0]]))
    refitted = proposals._refitted(unit, task_of(3.0), rough, rng)
    np.testing.assert_allclose([*refitted.mean, *refitted.root[0]], [3, 1], atol=0.05)


@pytest.mark.parametrize(("possible", "is_refitted"), [(0, False), (14, False), (15, True)])
def test_a_refit_needs_fifteen_in_a_hundred_of_its_draws(possible, is_refitted, rng, monkeypatch):
    def log_weights(unit, is_own, points, log_densities, rng):
        assert len(log_densities) == 96
        return np.where(np.arange(96) < possible, 0, -np.inf)

    monkeypatch.setattr(proposals, "log_weights_of", log_weights)
    task = Tuning(np.zeros(3), np.array([False, True, True]), np.eye(1), 0)
    rough = normal_proposal([0, 0], np.eye(2))
    assert (proposals._refitted(None, task, rough, rng) is not rough) == is_refitted


@pytest.mark.parametrize(("size", "width"), [(1, 1.4), (4, 1.4**0.5)])
def test_a_refits_draws_are_widened_less_in_more_coordinates(size, width, monkeypatch):
    monkeypatch.setattr(proposals, "log_weights_of", lambda *_: np.full(2, -np.inf))
    proposal = Mock(mean=np.zeros(size), draw=Mock(return_value=(np.zeros((size, 1, 2)), np.zeros((1, 2)))))
    proposals._refitted(None, Tuning(np.zeros(size + 1), np.arange(size + 1) > 0, None, 0), proposal, None)
    assert proposal.draw.call_args.args[-1] == pytest.approx(width)


@pytest.mark.parametrize("spread", [0.0, 1e-12])
def test_the_slopes_are_those_of_a_gaussians_conditional_mean(spread, rng):
    slopes = np.array([[0.5, -2], [3, 1]])
    root = np.array([[2, 0], [1, 0.5]])

    def formula(a, b, c, d):
        white = np.linalg.solve(root, np.array([c, d]) - slopes @ [a, b])
        return 9 * a - (white**2).sum(axis=0) / 2

    unit = likelihood_of(formula, dict.fromkeys("abcd", WIDE), spread)
    task = Tuning(np.array([1.0, 2, 0, 0]), np.arange(4) > 1, np.array([[0.3, 0], [0.2, 0.7]]), 0)
    proposal = normal_proposal(slopes @ [1, 2], root, shared_size=2)
    np.testing.assert_allclose(proposals._slopes(unit, task, proposal, rng), slopes, atol=1e-4)


def test_an_exact_units_slope_is_the_derivative_at_the_shared_point(rng):
    unit = unit_of(lambda shared, own: -((own - np.exp(shared)) ** 2) / 2)
    slope = proposals._slopes(unit, task_of(1.0), normal_proposal([np.e], [[1]]), rng)
    assert slope.item() == pytest.approx(np.e, rel=1e-4)


def test_a_slope_is_left_at_zero_if_a_side_is_refused_at_any_draw(rng):
    unit = unit_of(lambda shared, own: np.where((shared > 0) & (own > 0), -np.inf, shared * own))
    assert proposals._slopes(unit, task_of(), normal_proposal([0], [[1]]), rng).tolist() == [[0]]


@pytest.mark.parametrize(("errors", "is_kept"), [(1.98, False), (2.02, True), (-2.02, True)])
def test_a_noisy_slope_counts_beyond_two_standard_errors(errors, is_kept):
    own = np.resize([-1.0, 1], 16)
    noise = np.resize([3.0, 3, -3, -3], 16)
    slope = errors * stats.linregress(own, noise).stderr
    rises = slope * own + noise
    unit = Mock(is_noisy=True, at_with_seed=lambda *_: np.append(rises, -rises))
    proposal = Mock(mean=np.zeros(1), root=np.eye(1), draw=lambda *_: (own[None, None], None))
    fitted = proposals._slopes(unit, task_of(), proposal, np.random.default_rng(0))
    assert fitted.item() == pytest.approx(slope / 0.7 if is_kept else 0)
