"""One step of each proposal and remedy against its closed form. A filter stays unbiased even if they are badly off."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

from pis.samplers.filters import auxiliary, guided, noiseless, rejuvenation, small_gaussians, smoothers
from pis.samplers.filters.bootstrap import BootstrapProposal
from pis.samplers.filters.optimal import OptimalProposal
from pis.samplers.likelihood import base, kalman
from tests.helpers import assert_mean, make_model
from tests.stand_ins import Keys, context_of, dataset, estimate_of, likelihood_of

A, Q, C, R = np.array(
    [[[0.9, 0.3], [0, 0.5]], [[2, 0.6], [0.6, 1]], [[1, 0.5], [-1, 2]], [[0.5, 0.2], [0.2, 0.7]]]
)
Y = np.array([1.0, -2])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def model():
    return make_model("linear_gaussian", A=A.tolist(), Q=Q.tolist(), C=C.tolist(), R=R.tolist())


def predictive(previous):
    return stats.multivariate_normal(Y, C @ Q @ C.T + R).logpdf((C @ A @ previous).T)


def assert_posterior(state, previous):
    """Of the state, given the one before and Y."""
    cov = np.linalg.inv(np.linalg.inv(Q) + C.T @ np.linalg.solve(R, C))
    means = cov @ (np.linalg.solve(Q, A @ previous) + (C.T @ np.linalg.solve(R, Y))[:, None])
    white = np.linalg.solve(np.linalg.cholesky(cov), state - means)
    assert_mean(np.vstack([white, white**2, white.prod(axis=0)]).T, [0, 0, 1, 1, 0])


def stepped(proposal, previous, rng):
    state, log_weights = np.empty_like(previous), np.ones(previous.shape[1])
    proposal.advance(
        proposal.parameters, 1, Y, previous, rng.standard_normal(previous.shape), state, log_weights
    )
    return state, log_weights - 1


@pytest.mark.parametrize("fit", [*guided.FITS, "optimal"])
def test_on_a_linear_model_each_guided_proposal_is_the_optimal_one(fit, model, rng):
    proposal = OptimalProposal(model, rng)
    if fit != "optimal":
        proposal = guided.GuidedProposal(model, rng, guided.FITS[fit], None, 0)
    previous = rng.standard_normal((2, 2000))
    state, log_weights = stepped(proposal, previous, rng)
    np.testing.assert_allclose(log_weights, predictive(previous), atol=1e-5)
    assert_posterior(state, previous)


def test_a_guessed_look_ahead_is_the_predictive_density_above_a_floor(model, rng):
    previous = rng.standard_normal((2, 5))
    densities = special.softmax(predictive(previous))
    scores = auxiliary._GuessingProposal(model, rng).look_ahead(1, Y, previous)
    np.testing.assert_allclose(special.softmax(scores), (densities + 0.2 / 5) / 1.2)
    np.testing.assert_allclose(OptimalProposal(model, rng).predictive(1, Y, previous), predictive(previous))


@pytest.mark.parametrize(("freedom", "defensive"), [(5.0, 0.0), (0.0, 0.3), (3.0, 0.1)])
def test_a_draw_is_weighed_against_its_mixture_of_laws(freedom, defensive, rng):
    factors = np.repeat(np.linalg.cholesky(np.linalg.inv(Q))[:, :, None], 4, axis=2)
    normals, stretches, defends = rng.standard_normal((2, 4)), rng.random(4), np.arange(4) == 2
    z, ratios = small_gaussians.draw(
        np.outer(Y, np.ones(4)), factors, normals, stretches, defends, freedom, defensive
    )
    np.testing.assert_allclose(
        z, np.where(defends, normals, Y[:, None] + np.linalg.solve(factors[..., 0].T, normals * stretches))
    )
    fitted = stats.multivariate_t(Y, Q, freedom) if freedom else stats.multivariate_normal(Y, Q)
    plain = stats.norm.pdf(z).prod(axis=0)
    np.testing.assert_allclose(
        np.exp(ratios), plain / (defensive * plain + (1 - defensive) * fitted.pdf(z.T))
    )


def test_moves_lead_copies_of_one_particle_to_the_posterior(model, rng):
    proposal = BootstrapProposal(model, rng)
    rejuvenation.add_moves(proposal, 150, rng)
    previous = np.repeat([[9.0, 1], [9, -1]], [1, 499], axis=1)
    state, _ = stepped(proposal, previous, rng)
    ancestors = np.ones(500, int)
    state = state[:, ancestors].copy()
    proposal.rejuvenate(2, state, ancestors)
    assert_posterior(state, previous[:, ancestors])


def test_regularisation_renews_silvermans_share_of_the_variance_and_keeps_angles_together(rng):
    before = np.vstack([rng.normal(5, 2, 4000), rng.normal(0, 0.01, 4000) % 1, np.arange(4000)])
    state = before.copy()
    proposal = SimpleNamespace(rejuvenate=None)
    rejuvenation.add_regularisation(proposal, 2.0, [0, 1], np.array([0, 1.0, 0]), rng)
    proposal.rejuvenate(2, state, np.arange(4000))
    bandwidth = 2 * stats.gaussian_kde(before[:2], "silverman").factor
    assert np.corrcoef(state[0], before[0])[0, 1] == pytest.approx(math.sqrt(1 - bandwidth**2), abs=0.015)
    np.testing.assert_allclose([state[0].mean(), *state[:2].std(axis=1)], [5, 2, 0.01], rtol=0.04)
    assert (state[2] == before[2]).all()
    assert rejuvenation._silverman_bandwidth(50, 3) == pytest.approx(
        stats.gaussian_kde(before[:, :50], "silverman").factor
    )


def drifting():
    """Of its variables, `relayed` gets the noise a step late, and `known` is always the same."""
    return Keys(
        variables=["noisy", "relayed", "fixed", "known"],
        sample_initial=lambda n, rng: rng.standard_normal((n, 4)) * [1, 1, 1, 0],
        sample_transition=lambda x, t, rng: np.column_stack([rng.standard_normal(len(x)), x[:, [0, 2, 3]]]),
    )


@pytest.mark.parametrize(("values", "is_warned"), [(19, True), (21, False)])
def test_a_state_without_noise_has_collapsed_below_twenty_values(values, is_warned):
    state = np.tile(np.repeat(np.arange(values, dtype=float), 50), (4, 1))
    finding = noiseless.thinned_warning(drifting(), state, np.ones(state.shape[1]), 9)
    assert bool(finding) == is_warned
    assert not finding or "(fixed): resampling has left the worth of 19 " in finding.message


@pytest.mark.parametrize(
    ("ess", "resampled", "words"),
    [
        ([99, 9.9], [0, 0], "at step 2 "),
        ([99, 10.1], [0, 0], None),
        ([11, 99], [0, 1], "about 0.3 "),
        ([11.2, 11], [1, 1], None),
    ],
)
def test_jitter_needs_ten_particles_a_state_and_little_drift(ess, resampled, words):
    finding = noiseless.starved_warning(drifting(), np.array(ess), np.array(resampled, bool))
    assert words in finding.message if words else finding is None


def test_a_fixed_lag_reads_each_state_off_the_later_particles_ancestors(rng):
    count = 26
    smoother = smoothers.FixedLag(lag=1).collector(
        Keys(variables=["x"]), dataset([0, 0, 0]), context_of(count, detailed=True)
    )
    states = rng.standard_normal((3, 1, count))
    halving = np.arange(count) // 2
    for t, ancestors in enumerate([None, None, halving]):
        smoother.record(t + 1, states[t], np.full(count, 1 / count), ancestors)
    estimate = estimate_of([0])
    smoother.finish(estimate)
    kept = [states[0, 0], states[1, 0, halving], states[2, 0]]
    np.testing.assert_allclose(
        [estimate.smoothed.mean[:, 0], estimate.smoothed.sd[:, 0]], [np.mean(kept, 1), np.std(kept, 1)]
    )
    assert estimate.metrics["smoothed_ess"] == pytest.approx(2.5 * count / 3)
    table = estimate.tables["coalescence"]
    assert (table["step"], table["ancestors"]) == ((2, 3), (count // 2, count))
    np.testing.assert_array_equal(table["path4"], states[[1, 2], 0, [1, 3]])
    for ess, is_warned in ((19.9, True), (20.1, False)):
        smoother.ancestors_ess = 3 * ess
        smoother.finish(estimate)
        assert ("coalesced" in estimate.warnings) == is_warned
        estimate.warnings.discard("coalesced")


def test_a_likelihoods_noise_is_pooled_and_a_lost_run_counts_as_five_below_the_best():
    scores = np.array([[1, 2, 3, 7], [4, -np.inf, 3, 3], [-np.inf] * 4])
    likelihood = likelihood_of(lambda p: scores[-len(p) // 4 :].ravel(), {"p": ["normal", 0, 1]})
    assert likelihood.noise(np.zeros((1, 3))) == pytest.approx(
        np.var([[1, 2, 3, 7], [4, -1, 3, 3]], 1, ddof=1).mean() ** 0.5
    )
    assert likelihood.noise(np.zeros((1, 1))) == 10
    assert (likelihood.asked.points, likelihood.asked.work) == (16, 16 * 100 * 2)
    automatic = replace(likelihood, context=context_of(automatic=True))
    assert automatic.with_particles(8191).quieter(None).particles == 16382
    assert automatic.with_particles(8192).quieter(None) is likelihood.quieter(None) is None


def test_slopes_are_central_or_else_from_the_side_that_is_allowed():
    found = base.slopes(
        np.array([3, 3, -np.inf, -np.inf]), np.array([-1, -np.inf, -1, -np.inf]), np.full(4, 0.5)
    )
    np.testing.assert_array_equal(found, [4, 6, 2, np.nan])


@pytest.mark.parametrize(("error", "foretells"), [(6.9e-4, True), (-7.1e-4, False), (np.nan, False)])
def test_a_gradient_must_foretell_the_difference_to_a_ten_thousandth(error, foretells):
    assert kalman._foretells(np.array([3.0, -1]), 5, 2.5 + error, -1.5 - error) == foretells


def test_parameters_that_move_different_entries_are_nudged_together():
    groups, entries = kalman._grouped(np.array([[1, 0, 0], [1, 1, 0], [0, 0, 1], [0, 0, 0]], bool))
    assert groups.tolist() == [0, 1, 0, 2]
    assert entries.tolist() == [[1, 0, 0], [1, 1, 1], [0, 0, 1], [1, 1, 1]]
    sizes = np.abs(kalman._uneven_signs(30))
    assert sizes.min() > 0.5 and sizes.max() < 1 and len(set(sizes)) == 30
