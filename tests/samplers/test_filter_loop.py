"""The filters' loop on scripted proposals, whose weights and states can be followed by hand."""

from dataclasses import replace
from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pis.core.errors import NumericalError, ZeroWeightError
from pis.core.resampling import ESS, EVERY, NEVER, SYSTEMATIC, Policy
from pis.samplers.filters import cloud, loop, particle_filter
from pis.samplers.filters.cloud import Past
from pis.samplers.filters.loop import Loop, Proposal
from pis.samplers.twisted.twist import Twist
from tests.stand_ins import BAND, context_of

ALWAYS = Policy(SYSTEMATIC, EVERY, 1.0)
BELOW_HALF = Policy(SYSTEMATIC, ESS, 0.5)


class Scripted(Proposal):
    """Particle n starts at n and moves up by ten a step. A row of data holds the factors of the weights."""

    def __init__(self, **members):
        self.steps = []
        self.noises = []
        vars(self).update(members)

    def start(self, count):
        return np.arange(count, dtype=float)[None]

    def advance(self, _, t, y, previous, noise, state, log_weights):
        self.steps.append(t)
        self.noises.append(noise.copy())
        state[:] = previous + 10
        with np.errstate(divide="ignore"):
            log_weights += np.log(y)


def run(proposal, factors, policy=NEVER):
    return Loop(factors, len(factors[0]), policy, BAND, np.random.default_rng(0)).run(proposal)


def choosing(ancestors):
    return lambda state, weights, total, chosen: np.copyto(chosen, ancestors)


def idle_twist(rows):
    """It promises nothing, and leaves the noise standard."""
    return Twist(np.zeros((rows, 2)), np.tile(np.eye(2, 3) * [[1.0], [0]], (rows, 1, 1)))


def test_weights_multiply_until_a_resampling_and_each_row_adds_its_mean_factor():
    seen = []
    proposal = Scripted(reported=1, choose=choosing([3, 3, 3, 1]), observe=lambda *step: seen.append(step))
    trace, state, weights = run(proposal, [[1, 1, 2, 4], [0, 1, 0, 3], [1, 2, 3, 4]], BELOW_HALF)
    assert_allclose(np.exp(trace.log_increments), [2, 13 / 8, 2.5])
    assert_allclose(trace.ess, [64 / 22, 169 / 145, 100 / 30])
    assert_allclose(trace.mean[:, 0], [10 + 17 / 8, 20 + 37 / 13, 30 + 2.2])
    assert trace.variance[2, 0] == pytest.approx(4 * 0.6 * 0.4)
    assert_array_equal(trace.resampled, [False, False, True])
    assert_array_equal(state, [[33, 33, 33, 31]])
    assert_allclose(weights / weights.sum(), seen[-1][2])
    assert [(t, ancestors is None) for t, _, _, ancestors in seen] == [(1, True), (2, True), (3, False)]


def test_first_weights_count_towards_the_evidence():
    trace, _, _ = run(Scripted(first_weights=np.log([1, 5])), [[3, 1]])
    assert_allclose(np.exp(trace.log_increments), [4])


def test_a_look_ahead_steers_the_resampling_and_is_divided_out_again():
    def choose(state, weights, total, ancestors):
        offered.append(weights / total)
        ancestors[:] = [0, 1, 1]

    offered = []
    proposal = Scripted(look_ahead=lambda t, y, state: np.log(y) + 50, choose=choose)
    trace, _, weights = run(proposal, [[1, 1, 1], [2, 6, 6], [1, 1, 4]], ALWAYS)
    assert_allclose(offered[-2:], [np.array([2, 6, 6]) / 14, np.array([1, 1, 4]) / 6])
    assert_allclose(trace.look_ahead_ess, [3, 196 / 76, 2])
    assert_allclose(np.exp(trace.log_increments), [1, 14 / 3, 2 * 2])  # the mean score, times the mean weight
    assert_allclose(weights / weights[0], [1, 1, 4])


def test_a_filter_that_goes_on_from_its_past_keeps_the_models_steps_and_the_resamplers_rhythm():
    looks = []
    moves = []
    seen = []
    proposal = Scripted(
        look_ahead=lambda t, y, state: looks.append(t) or np.zeros(2),
        rejuvenate=lambda t, *_: moves.append(t),
        observe=lambda t, *_: seen.append(t),
    )
    arrays, trace = Loop(np.ones((4, 2)), 2, NEVER, BAND, np.random.default_rng(0))._started(proposal)
    past = Past(rows=4, step=20, total=2.0, ess=2.0)
    loop.filter_rows(proposal, np.ones((4, 2)), Policy(SYSTEMATIC, EVERY, 3.0), arrays, trace, past)
    assert proposal.steps == looks == seen == [21, 22, 23, 24]
    assert moves == [23]  # six rows are done by then
    with pytest.raises(ZeroWeightError, match="Step 22:"):
        loop.filter_rows(Scripted(), np.array([[1.0, 1], [0, 0]]), NEVER, arrays, trace, past)


@pytest.mark.parametrize(
    ("first", "factors", "reported", "words"),
    [
        ([0, 1], [0, 0], 0, "every particle has zero weight"),
        ([0, 1], [1, np.nan], 0, "log_likelihood returned NaN"),
        ([0, np.nan], [1, np.nan], 0, "sample_transition returned NaN"),
        ([0, np.nan], [1, 1], 1, "sample_transition returned NaN"),
        ([0, 1e300], [1, 1], 1, "sample_transition returned NaN"),
    ],
)
def test_a_failed_step_is_blamed_on_its_method_unless_the_proposal_knows_better(
    first, factors, reported, words
):
    proposal = Scripted(start=lambda count: np.array([first], float), reported=reported)
    with pytest.raises(NumericalError, match=f"Step 1: .*{words}"):
        run(proposal, [factors])
    proposal.fault = lambda: NumericalError("its own account")
    with pytest.raises(NumericalError, match="its own account" if "NaN" in words else words):
        run(proposal, [factors])


@pytest.mark.parametrize(("cells", "is_cut"), [(12, False), (13, True)])
def test_a_long_observation_is_cut_short_in_an_error(cells, is_cut):
    message = str(loop._explain(loop._NO_WEIGHT, 1, np.full(cells, 1 / 3), None))
    assert ("..." in message) == is_cut
    assert "[0.333333 " in message


def looked_at(factors, policy=BELOW_HALF, **members):
    """The steps after which a twisted filter summed its weights."""
    trace, _, _ = run(Scripted(noise_size=1, twist=idle_twist(len(factors)), **members), factors, policy)
    return (np.flatnonzero(trace.log_increments) + 1).tolist()


def test_a_twisted_filter_with_even_weights_doubles_its_stretches_up_to_32_rows():
    factors = np.full((100, 2), 2.0)
    assert looked_at(factors) == [1, 3, 7, 15, 31, 63, 95, 100]
    trace, state, _ = run(Scripted(noise_size=1, twist=idle_twist(100)), factors, BELOW_HALF)
    assert trace.log_increments.sum() == pytest.approx(100 * np.log(2))
    assert_allclose(trace.ess, 2)
    assert not trace.resampled.any()
    assert_array_equal(state, [[1000, 1001]])


@pytest.mark.parametrize(("uneven", "looks"), [(2.9, [1, 3, 7, 8]), (3.1, [1, 3, 4, 6, 8])])
def test_a_twisted_filter_looks_again_at_once_after_losing_a_fifth_of_its_ess(uneven, looks):
    factors = np.full((8, 2), 2.0)
    factors[2, 0] *= uneven  # weights of 3 and 1 leave 1.6 of 2
    assert looked_at(factors) == looks


@pytest.mark.parametrize("needs", [{"policy": ALWAYS}, {"reported": 1}, {"observe": lambda *_: None}])
def test_no_look_is_skipped_where_something_needs_each_rows_weights(needs):
    assert looked_at(np.full((4, 2), 2.0), **needs) == [1, 2, 3, 4]


def test_a_promise_weighs_the_particles_until_its_row_has_come():
    twist = idle_twist(3)
    twist.blocks[:, 1, 2] = np.log([7, 2, 3])  # the slope of each row's log-promise
    seen = []
    proposal = Scripted(noise_size=1, twist=twist, observe=lambda t, x, weights, _: seen.append(weights))
    trace, _, _ = run(proposal, np.ones((3, 2)))
    assert_allclose([second / first for first, second in seen], [2, 3, 1])
    assert trace.log_increments.sum() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("is_twisted", [False, True])
def test_no_normal_serves_two_steps(is_twisted):
    proposal = Scripted(noise_size=1)
    if is_twisted:
        proposal.twist = idle_twist(70)
    run(proposal, np.ones((70, 8)))
    assert len(np.unique(proposal.noises)) == 70 * 8
    assert np.std(proposal.noises) == pytest.approx(1, abs=4 / (2 * 70 * 8) ** 0.5)


def test_a_loop_runs_again_in_the_same_arrays_from_even_weights():
    again = Loop([[1.0, 3.0]], 2, NEVER, BAND, np.random.default_rng(0))
    first, _, _ = again.run(Scripted())
    second, state, weights = again.run(Scripted())
    assert first is second
    assert_allclose([state[0], weights / weights[0]], [[10, 11], [1, 3]])
    assert_allclose(np.exp(second.log_increments), [2])


def test_a_look_ahead_counts_towards_a_collapse_only_where_it_resampled():
    trace = cloud.new_trace(3, 0, BAND)
    trace.ess[:] = 9
    trace.look_ahead_ess[:2] = 2
    trace.resampled[:] = [True, False, True]
    trace.log_increments[:] = 1
    assert_array_equal(particle_filter._least_ess(trace), [2, 9, 9])
    assert "look_ahead_ess" not in particle_filter._diagnostics_table(trace, Stub(look_ahead=None), 9)
    table = particle_filter._diagnostics_table(trace, Stub(look_ahead=print), 9)
    assert_array_equal(table["look_ahead_ess"], [2, 2, np.nan])
    assert_array_equal([table["cv"], table["resampled"]], [[0, 0, 0], [0, 1, 0]])


@pytest.mark.parametrize(
    ("policy", "advice"), [(NEVER, "resampler=systematic"), (BELOW_HALF, "Check for an outlier")]
)
def test_a_collapse_is_blamed_on_the_lack_of_resampling_only_if_there_was_none(policy, advice):
    context = replace(context_of(), policy=policy)
    assert advice in particle_filter.plain_bootstrap().collapse(np.ones(1), context).way_out
