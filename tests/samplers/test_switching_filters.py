"""The filters of a switching model, against the sum over every history of its modes."""

from itertools import pairwise, product
from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from pis.core.resampling import EVERY, NEVER, SYSTEMATIC, Policy
from pis.machine.jit import interpreted
from pis.models.switching import Switching
from pis.reference.switching import ModeBank
from pis.samplers.filters import mode_proposals, streams
from pis.samplers.filters.gaussian import InteractingModes
from pis.samplers.filters.rao_blackwell import RaoBlackwell
from pis.samplers.filters.window import Moment, Row
from tests.helpers import assert_mean
from tests.stand_ins import BAND, context_of, dataset

SLOPE = 0.8
PUSHES = np.array([-1.0, 2.0])
NOISES = np.array([0.5, 1.5])
READING_NOISE = 0.7
CHAIN = np.array([[0.9, 0.1], [0.3, 0.7]])
FIRST_MODES = np.array([0.25, 0.75])
Y = [1.5, 0.5, 2.0]
MODEL = Switching(
    names=["x"],
    A=SLOPE,
    B=PUSHES[:, None].tolist(),
    Q=NOISES[:, None, None].tolist(),
    C=1.0,
    R=READING_NOISE,
    observed=None,
    transitions=CHAIN.tolist(),
    initial_modes=FIRST_MODES.tolist(),
    m0=1.0,
    P0=2.0,
    follow_times=False,
    steps=3,
)
PARENTS = np.array([[1.0, -2.0], [0.4, 3.0], [0, 1]])  # the means, variances and modes of two particles


def kalman_step(mean, variance, mode, y):
    """The new mean and variance, and the density of y."""
    mean = SLOPE * mean + PUSHES[mode]
    variance = SLOPE**2 * variance + NOISES[mode]
    if np.isnan(y):
        return mean, variance, 1.0
    total = variance + READING_NOISE
    density = np.exp(-((y - mean) ** 2) / (2 * total)) / np.sqrt(2 * np.pi * total)
    return mean + variance / total * (y - mean), variance * READING_NOISE / total, density


def exact(readings):
    histories = []
    for modes in product([0, 1], repeat=len(readings)):
        mass = (FIRST_MODES @ CHAIN)[modes[0]] * np.prod([CHAIN[pair] for pair in pairwise(modes)])
        mean = 1.0
        variance = 2.0
        for mode, y in zip(modes, readings, strict=True):
            mean, variance, density = kalman_step(mean, variance, mode, y)
            mass *= density
        histories.append((mass, mean, variance, modes[-1]))
    masses, means, variances, last_modes = np.transpose(histories)
    shares = masses / masses.sum()
    mean = shares @ means
    return Stub(
        evidence=masses.sum(),
        mean=mean,
        variance=shares @ (variances + (means - mean) ** 2),
        second_mode=shares @ last_modes,
        cdf=lambda x: shares @ stats.norm.cdf(x, means, variances**0.5),
    )


def proposal_of(kind):
    return kind(ModeBank(MODEL, dataset(Y).values), np.random.default_rng(0))


def second_step(proposal, previous):
    """The state, and the factors by which the weights changed."""
    state = np.full_like(previous, np.nan)
    log_weights = np.ones(previous.shape[1])
    proposal.advance(None, 2, None, previous, None, state, log_weights)
    return state, np.exp(log_weights - 1)


def joint_with_second_reading():
    """Of each parent's next mode, (parents, modes)."""
    _, _, densities = kalman_step(PARENTS[0, :, None], PARENTS[1, :, None], np.arange(2), Y[1])
    return CHAIN * densities


def filter_of(mode_proposal="optimal", selection="resample", moves=0):
    return RaoBlackwell(mode_proposal=mode_proposal, selection=selection, moves=moves)


def test_the_first_mode_is_summed_over_and_later_ones_follow_their_row_of_the_chain():
    proposal = proposal_of(mode_proposals.PriorModes)
    assert_array_equal(proposal.start(2)[:2], [[1, 1], [2, 2]])
    assert_allclose(proposal.priors(1, PARENTS).T, [[0.45, 0.55]] * 2)
    assert_allclose(proposal.priors(2, PARENTS).T, CHAIN)


def test_modes_drawn_from_the_prior_are_weighed_by_their_own_density():
    previous = np.tile(PARENTS, 2000)
    state, weights = second_step(proposal_of(mode_proposals.PriorModes), previous)
    children = kalman_step(previous[0], previous[1], state[2].astype(int), Y[1])
    assert_allclose([state[0], state[1], weights], children)
    assert_mean(state[2].reshape(-1, 2), CHAIN[:, 1])


def test_modes_drawn_given_the_reading_are_weighed_by_their_parents_prediction():
    previous = np.tile(PARENTS, 2000)
    state, weights = second_step(proposal_of(mode_proposals.OptimalModes), previous)
    joint = joint_with_second_reading()
    assert_allclose(state[:2], kalman_step(previous[0], previous[1], state[2].astype(int), Y[1])[:2])
    assert_allclose(weights, np.tile(joint.sum(axis=1), 2000))
    assert_mean(state[2].reshape(-1, 2), joint[:, 1] / joint.sum(axis=1))


def test_after_a_look_ahead_each_particle_is_a_child_of_its_chosen_parent():
    proposal = proposal_of(mode_proposals.LookAhead)
    joint = joint_with_second_reading()
    previous = np.tile(PARENTS, 2)
    scores = proposal.look_ahead(2, None, previous)
    assert_allclose(np.exp(scores[:2]), joint.sum(axis=1))
    ancestors = np.array([1, 1, 1, 2])
    chosen = previous.take(ancestors, axis=1)
    proposal.rejuvenate(2, chosen, ancestors)
    state, weights = second_step(proposal, chosen)
    assert_allclose(state[:2], kalman_step(chosen[0], chosen[1], state[2].astype(int), Y[1])[:2])
    assert_allclose(weights, np.exp(scores[ancestors]))
    posteriors = joint / joint.sum(axis=1, keepdims=True)
    assert_allclose(proposal.mode_probabilities(np.array([0.1, 0.2, 0.3, 0.4])), [0.4, 0.6] @ posteriors)


def test_a_mode_that_cannot_be_reached_sets_no_scale_however_well_it_would_fit():
    log_densities = np.array([[5.0, -3000, 900], [-2000, -3001, 901], [-2001, -9000, 899]])
    priors = np.array([[0.0, 0.5, 0.2], [0.4, 0.25, 0.3], [0.6, 0.25, 0.5]])
    joint, scores = interpreted(mode_proposals._joint)(log_densities, priors)
    with np.errstate(divide="ignore"):
        logs = log_densities + np.log(priors)
    assert_allclose(scores, special.logsumexp(logs, axis=0), rtol=1e-12)
    assert_allclose(joint / joint.sum(axis=0), special.softmax(logs, axis=0), atol=1e-12)


@pytest.mark.parametrize("particles", [8, 11])
def test_distinct_children_are_the_exact_filter_while_they_all_fit(particles):
    context = context_of(particles, predictive_draws=1)
    with np.errstate(divide="ignore"):
        estimate = filter_of(selection="fearnhead").run(MODEL, dataset(Y), context)
    filtered = [exact(Y[:t]) for t in (1, 2, 3)]
    assert estimate.log_evidence == pytest.approx(np.log(filtered[-1].evidence))
    assert_allclose(estimate.mean[:, 0], [law.mean for law in filtered])
    assert_allclose(estimate.sd[:, 0] ** 2, [law.variance for law in filtered])
    assert_allclose(estimate.extra["modes"][:, 1], [law.second_mode for law in filtered])
    foreseen = [exact([*Y[:t], np.nan]) for t in (0, 1, 2)]
    assert_allclose(estimate.predicted.mean[:, 0], [law.mean for law in foreseen])
    assert_allclose(estimate.predicted.sd[:, 0] ** 2, [law.variance + READING_NOISE for law in foreseen])
    for law, band in zip(filtered, estimate.quantiles[:, 0], strict=True):
        assert_allclose([law.cdf(end) for end in band], BAND, atol=4 * (0.05 * 0.95 / 500) ** 0.5)
    assert np.isnan(estimate.quantiles[:, 1]).all()


@pytest.mark.parametrize("mode_proposal", ["optimal", "lookahead"])
def test_the_first_modes_probabilities_have_no_sampling_error(mode_proposal):
    estimate = filter_of(mode_proposal).run(MODEL, dataset(Y), context_of(3, levels=[]))
    assert estimate.extra["modes"][0, 1] == pytest.approx(exact(Y[:1]).second_mode)
    assert estimate.predicted is None


@pytest.mark.parametrize(("moves", "is_moved"), [(0, False), (2, True)])
def test_modes_are_moved_after_a_resampling_only_if_that_is_asked(moves, is_moved):
    proposal, _ = filter_of("prior", moves=moves).assemble(MODEL, dataset(Y), context_of())
    assert bool(proposal.rejuvenate) == is_moved


@pytest.mark.parametrize(
    ("sampler", "rows"), [(filter_of(selection="fearnhead"), 3), (InteractingModes(), 1)]
)
def test_last_states_are_draws_of_the_filtered_mixture(sampler, rows):
    with np.errstate(divide="ignore"):
        draws, warnings = sampler.last_states(MODEL, dataset(Y[:rows]), context_of(8), 4000)
    law = exact(Y[:rows])
    assert_mean(draws, [law.mean, 1 + law.second_mode])
    assert_mean((draws[:, 0] - law.mean) ** 2, law.variance)
    assert not warnings


@pytest.mark.parametrize(
    ("selection", "policy", "idle"),
    [
        ("resample", Policy(SYSTEMATIC, EVERY, 1.0), []),
        ("resample", NEVER, ["sampler.moves"]),
        ("fearnhead", NEVER, ["resampler", "sampler.mode_proposal"]),
    ],
)
def test_options_that_the_selection_makes_idle_are_named(selection, policy, idle):
    assert list(filter_of(selection=selection).idle_options(MODEL, Stub(policy=policy))) == idle


def test_a_particle_holds_a_covariance_for_each_mode_and_a_few_more():
    def held(variables, modes):
        return filter_of().floats_a_particle(Stub(variables=range(variables), modes=range(modes)), 9)

    assert held(10, 8) - held(10, 7) == 100
    assert 200 < held(10, 1) < 1000


def test_merging_the_modes_loses_nothing_until_a_second_reading():
    readings = [1.5, np.nan, np.nan]
    estimate = InteractingModes().run(MODEL, dataset(readings), context_of(predictive_draws=1))
    filtered = [exact(readings[:t]) for t in (1, 2, 3)]
    assert_allclose(estimate.extra["log_increments"], [np.log(filtered[0].evidence), 0, 0], atol=1e-12)
    assert_allclose(estimate.mean[:, 0], [law.mean for law in filtered])
    assert_allclose(estimate.sd[:, 0] ** 2, [law.variance for law in filtered])
    assert_allclose(estimate.predicted.mean[1:, 0], [law.mean for law in filtered[1:]])


def moments_of(readings):
    rows = [Row(t, np.array([[y]]), t, 1.0, (), ()) for t, y in enumerate(readings, 1)]
    return [Moment(MODEL, t, rows[:t]) for t in range(1, len(rows) + 1)]


def test_a_stream_of_modes_repeats_the_whole_files_filter_and_reports_the_likeliest_mode():
    whole = InteractingModes().run(MODEL, dataset(Y), context_of())
    memory = None
    for row, moment in enumerate(moments_of(Y)):
        memory, mean, sd, log_increment, _ = streams.ModesStream().step(memory, moment)
        assert_allclose(mean, [whole.mean[row, 0], 1 + whole.extra["modes"][row].argmax()])
        assert_allclose(sd, [whole.sd[row, 0], np.nan])
        assert log_increment == pytest.approx(whole.extra["log_increments"][row])


def test_a_stream_of_modes_forecasts_the_exact_moments():
    readings = [1.5, np.nan, np.nan, np.nan]
    first, *empty = moments_of(readings)
    stream = streams.ModesStream()
    ahead = stream.ahead(stream.step(None, first).memory, empty, BAND, None)
    laws = [exact(readings[:t]) for t in (2, 3, 4)]
    means = np.array([law.mean for law in laws])
    variances = np.array([law.variance for law in laws])
    assert_allclose(ahead.quantiles[:, 0], stats.norm.ppf(BAND, means[:, None], variances[:, None] ** 0.5))
    assert_allclose(ahead.predicted.mean[:, 0], means)
    assert_allclose(ahead.predicted.sd[:, 0] ** 2, variances + READING_NOISE)
    assert ahead.predicted.quantiles.shape == (3, 1, 2)


def test_the_second_opinion_on_merged_modes_is_a_filter_that_accepts_its_options():
    judge = InteractingModes().second_opinion(MODEL)
    judge.check(MODEL, context_of())
    assert judge.objection(MODEL) is None
