"""Filters whose models move and weigh their own particles, on stand-ins whose weights are known."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pis.core.resampling import EVERY, NEVER, SYSTEMATIC, USUAL, Policy
from pis.samplers.filters import collapsed
from pis.samplers.filters.collapsed import SequentialImputation
from pis.samplers.filters.rao_blackwell import RaoBlackwell
from tests.stand_ins import BAND, Keys, context_of, dataset, estimate_of

ALWAYS = Policy(SYSTEMATIC, EVERY, 1.0)


def advance_particles(y, state, t, rng):
    state[1] += t
    return y[0] * state[0]


def counting(readings, **members):
    """Particle n is weighed by exp(n y), and its second row adds up the steps."""
    return Keys(
        variables=["number"],
        reported=1,
        floats_a_particle=10 * len(readings),
        start_particles=lambda count, rng: np.vstack([np.arange(count), np.zeros(count)]),
        advance_particles=advance_particles,
        finish=lambda final, estimate: estimate.extra.update(final=final),
        sequence=lambda: dataset(readings).values,
        **members,
    )


def ordered(parts, prefers_resampling=False):
    return Keys(
        prefers_resampling=prefers_resampling,
        independent_parts=lambda: parts,
        combine=lambda estimates: estimate_of(0, metrics={"ess": 1.0}, extra={"parts": estimates}),
    )


def test_each_part_is_filtered_apart_and_is_handed_its_last_particles():
    model = ordered([counting([0.5, -0.2, 0.1]), counting([-1.0])])
    estimate = SequentialImputation(resample=False).run(model, None, context_of(4))
    for part, total, steps in zip(estimate.extra["parts"], [0.4, -1.0], [6, 1], strict=True):
        weights = np.exp(total * np.arange(4))
        final = part.extra["final"]
        assert part.log_evidence == pytest.approx(np.log(weights.mean()))
        assert part.mean[-1] == pytest.approx([np.average(range(4), weights=weights)])
        assert_allclose(final.weights, weights / weights.sum())
        assert_array_equal(final.state, [range(4), [steps] * 4])
        assert_array_equal(final.levels, BAND)
    assert estimate.warnings.kinds == ["collapse"]


@pytest.mark.parametrize(
    ("asked", "preferred", "resamples"),
    [(None, False, False), (None, True, True), (False, True, False), (True, False, True)],
)
def test_the_model_says_whether_to_resample_unless_the_user_does(asked, preferred, resamples):
    model = ordered([counting([0.5, 0.5])], preferred)
    sampler = SequentialImputation(resample=asked)
    context = replace(context_of(4), policy=ALWAYS)
    (part,) = sampler.run(model, None, context).extra["parts"]
    assert (part.metrics["resampling_rate"] > 0) == resamples
    assert list(sampler.idle_options(model, context)) == ([] if resamples else ["resampler"])
    never = replace(context, policy=NEVER)
    assert list(sampler.idle_options(model, never)) == (["sampler.resample"] if asked else [])


@pytest.mark.parametrize(
    ("policy", "foresee", "look_ahead"), [(USUAL, print, print), (NEVER, print, None), (USUAL, None, None)]
)
def test_a_model_that_foresees_its_increments_steers_any_resampling(policy, foresee, look_ahead):
    context = replace(context_of(), policy=policy)
    assert collapsed.CollapsedProposal(counting([], foresee=foresee), context).look_ahead is look_ahead


def test_the_largest_part_decides_the_memory():
    model = ordered([counting([0]), counting([0, 0, 0]), counting([0, 0])])
    assert SequentialImputation(resample=None).floats_a_particle(model, 1) == 30


@pytest.mark.parametrize("policy", [USUAL, NEVER])
@pytest.mark.parametrize(
    ("metrics", "kinds"),
    [
        ({"ess": 10}, []),
        ({"ess": 2}, ["collapse"]),
        ({"ess": 10, "pareto_k": 0.9}, ["heavy_tail"]),
        ({"ess": 10, "pareto_k": 0.1}, []),
    ],
)
def test_final_weights_are_judged_and_resampling_is_advised_only_where_there_was_none(metrics, kinds, policy):
    estimate = estimate_of(0, metrics=metrics)
    collapsed._judge_final_weights(estimate, replace(context_of(100), policy=policy))
    assert estimate.warnings.kinds == kinds
    for warning in estimate.warnings:
        assert ("sampler.resample=true" in warning.way_out) == (policy == NEVER)


def test_a_collapsed_model_under_the_rao_blackwellised_filter_keeps_its_own_expectations_and_ways():
    model = counting([0.0], expectations=lambda y, x, weights: {"square": weights @ x[:, 0] ** 2})
    sampler = RaoBlackwell(mode_proposal="prior", selection="resample", moves=0)
    estimate = sampler.run(model, dataset([np.log(2)]), context_of(3))
    assert_allclose(estimate.extra["square"], [(2 + 16) / 7])
    assert_allclose(estimate.extra["final"].weights, np.array([1, 2, 4]) / 7)
    assert list(sampler.idle_options(model, context_of())) == ["sampler.mode_proposal"]
    assert sampler.floats_a_particle(model, 1) == 10
