"""The price of more runs and particles, the limits of work, and the measured errors that ask for it."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pis.core.errors import PisError
from pis.core.findings import About, Finding, Findings, Gravity
from pis.core.resampling import MULTINOMIAL, USUAL, draw_ancestors
from pis.samplers import diagnostics, effort
from pis.samplers.base import Context, Sampler
from pis.samplers.effort import Attempt, Costs, Effort
from pis.samplers.monte_carlo_error import Error, at_worst, cell_errors, draws_for, mixture_errors
from tests.stand_ins import BAND, Keys, context_of, estimate_of

COMPILED = dict.fromkeys(
    [
        "sample_initial",
        "sample_transition",
        "log_likelihood",
        "noise_size",
        "kernel_parameters",
        "step_kernel",
    ],
    1,
)


@pytest.mark.parametrize(
    ("members", "has_particles", "passes", "a_step", "a_variable"),
    [
        (COMPILED, True, 1, 3 * 3, 1),
        (COMPILED, True, 2, 3000, 2),
        (COMPILED, False, 2, 3 * 3, 2),
        ({}, True, 1, 3000, 3),
        ({}, False, 1, 3 * 3, 3),
    ],
)
def test_steps_are_dear_where_python_moves_the_particles(members, has_particles, passes, a_step, a_variable):
    short, long = (
        effort.costs_of(Keys(variables="abc", **members), rows, 0, has_particles, passes) for rows in (10, 11)
    )
    assert long.a_run - short.a_run == a_step
    assert long.a_particle - short.a_particle == 3 * a_variable


def test_a_filter_is_one_pass_and_a_model_without_variables_counts_as_one():
    assert effort.costs_of(Keys(variables="", **COMPILED), 7, 0, True).a_particle == 7


def test_a_run_costs_its_model_and_its_summaries_and_a_path_its_values():
    bare, summarised = (effort.costs_of(Keys(variables="a"), 0, summaries, True) for summaries in (0, 50))
    assert (bare.a_run, summarised.a_run) == (100_000, 101_000)
    with_paths = bare.with_paths(5, 2)
    assert (with_paths.a_run, with_paths.a_particle) == (115_000, 40)


@pytest.mark.parametrize(("summaries", "most_runs"), [(0, 4096), (7000, 4096), (10_000, 3000)])
def test_thirty_million_numbers_are_held_as_summaries_or_as_eight_copies_of_the_particles(
    summaries, most_runs
):
    costs = effort.costs_of(Keys(variables="abc"), 1, summaries, True)
    assert (costs.most_runs, costs.most_particles) == (most_runs, 1_250_000)


def next_effort(error, room, kinds=(), particles=100, keeps_alive=False, most_particles=1e9):
    """After an attempt that took this fraction of the limit of work."""
    warnings = Findings(Finding(kind, About.STATES, Gravity.GRAVE, "") for kind in kinds)
    latest = Attempt(Effort(1, particles, keeps_alive), estimate_of(0, warnings=warnings), Error(error))
    return effort._next_effort(latest, Costs(3e8 / room, 0, 1e9, most_particles), 0.05, False)


@pytest.mark.parametrize(
    ("error", "room", "particles"),
    [
        (1.0, 2.505, 251),
        (1.0, 1.4, None),
        (0.09, 1.4, None),  # near enough to give no warning
        (0.101, 1.4, 150),
        (0.15, 0.401, 201),  # a last push may take five times the limit
        (0.15, 0.29, None),
        (0.3, 0.5, None),  # it needs 11.7 times the work, and ten times are in reach
    ],
)
def test_growth_ends_at_the_limit_of_work_but_for_a_last_push(error, room, particles):
    assert next_effort(error, room) == (particles and Effort(1, particles))


def test_no_push_helps_where_the_posteriors_own_error_is_too_large():
    assert effort._last_push(Error(0.01, 0.11), 0.05, 1.0) == 1


@pytest.mark.parametrize(
    ("kind", "keys", "expected"),
    [
        ("collapse", {"room": 2}, Effort(1, 200)),
        ("collapse", {"room": 1}, None),
        ("collapse", {"room": 9, "particles": 0}, None),
        ("noiseless", {"room": 2}, Effort(1, 200, True)),
        ("noiseless", {"room": 1}, Effort(1, 100, True)),
        ("noiseless", {"room": 9, "keeps_alive": True}, Effort(1, 400, True)),
        ("noiseless", {"room": 1, "keeps_alive": True}, None),
    ],
)
def test_a_collapse_gets_what_room_there_is_and_jitter_needs_none(kind, keys, expected):
    assert next_effort(0.0, kinds=[kind], **keys) == expected


def test_runs_are_rounded_up():
    assert effort._more_runs(Effort(3, 7), 1.5, Costs(1, 1, 99, 99)) == Effort(5, 7)


@pytest.mark.parametrize("kind", ["noiseless", "collapse"])
def test_only_a_failure_under_jitter_leaves_the_attempt_before_it_standing(kind):
    first = Effort(1, 100)
    failures = [PisError("outside the domain")]

    def attempt(tried):
        if tried != first and failures:
            raise failures.pop()
        warnings = Findings([Finding(kind, About.STATES, Gravity.GRAVE, "")])
        return Attempt(tried, estimate_of(0, warnings=warnings), Error())

    if kind == "noiseless":
        assert effort.refined(attempt, first, Costs(1, 1, 9, 1e9), 0.05, False).effort == first
    else:
        with pytest.raises(PisError, match="domain"):
            effort.refined(attempt, first, Costs(1, 1, 9, 1e9), 0.05, False)


def test_an_error_that_was_not_measured_is_no_evidence_of_accuracy():
    estimate = estimate_of(0)
    effort.add_accuracy(estimate, "states", About.STATES, Error(), 0.05)
    assert (estimate.agreements, estimate.warnings.kinds) == ([], [])
    assert at_worst(np.empty((2, 0, 1, 1))) == (0, 0)


@pytest.mark.parametrize(("sd", "error"), [(1.1e-3, 1), (0.9e-3, 0)])
def test_an_sd_below_a_billionth_of_its_mean_has_no_error(sd, error):
    means = -1e6 + sd * np.array([-1.0, 1.0]).reshape(2, 1, 1)
    mixed = estimate_of(-1e6, sd, quantiles=np.full((1, 1, 1), -1e6))
    laws = stats.norm(means[..., None], sd)
    of_mean, of_median = cell_errors(means, laws.cdf, mixed, np.array([0.5]), np.zeros(2))[0, 0, 0]
    assert of_mean == pytest.approx(error, rel=1e-6)
    assert (of_median > 0) == bool(error)


def test_a_quantile_between_two_modes_is_taken_to_have_a_quarter_of_a_gaussians_density():
    def shares_below(values):
        return np.array([0.2, 0.4]).reshape(2, 1, 1, 1)

    mixed = estimate_of(0, quantiles=np.zeros((1, 1, 1)))
    errors = cell_errors(np.zeros((2, 1, 1)), shares_below, mixed, np.array([0.3]), np.zeros(2))
    assert errors[0, 0, 0, 1] == pytest.approx(0.1 / (stats.norm.pdf(stats.norm.ppf(0.3)) / 4))


@pytest.mark.parametrize(("quantiles", "levels"), [(None, BAND), (np.empty((1, 1, 0)), np.empty(0))])
def test_without_quantiles_only_the_mean_has_an_error(quantiles, levels):
    mixed = estimate_of(2, 4, quantiles=quantiles)
    errors = cell_errors(np.array([1.0, 3.0]).reshape(2, 1, 1), None, mixed, levels, np.full(2, 0.04))
    assert_allclose(errors, np.reshape([1 / 4, 0.2 / 4], (2, 1, 1, 1)))


def test_whole_turns_between_runs_add_no_error():
    def errors(*means):
        runs = [estimate_of(mean, 3.0, quantiles=stats.norm.ppf(BAND, mean, 3)[None, None]) for mean in means]
        mixed = estimate_of(1.0, 4.0, quantiles=np.array([[[-5.0, 7.0]]]))
        return mixture_errors(runs, mixed, BAND, np.array([360.0]), np.full(len(means), 0.1))

    assert_allclose(errors(358, 4 - 720), errors(-2, 4))
    assert errors(-2, 4).all()
    assert errors(4).shape == (2, 1, 1, 1)


def test_the_farthest_quantile_decides_the_draws():
    variance = 0.05 * 0.95 / stats.norm.pdf(stats.norm.ppf(0.05)) ** 2
    assert draws_for(np.array([0.05, 0.5]), 0.1) == pytest.approx(100 * variance)


@pytest.mark.parametrize(("spread", "has_tail"), [(1.1e-6, True), (0.9e-6, False)])
def test_a_tail_within_a_millionth_of_its_largest_weight_is_tied(spread, has_tail):
    assert np.isfinite(diagnostics.tail_shape(7 * np.linspace(1 - spread, 1, 21))) == has_tail


@pytest.mark.parametrize(("quartile", "has_tail"), [(1.1e-200, True), (0.9e-200, False)])
def test_a_tail_whose_lowest_quarter_has_underflowed_has_no_shape(quartile, has_tail):
    largest = 7 * np.concatenate([np.zeros(5), [quartile], np.linspace(0.1, 1, 15)])
    assert np.isfinite(diagnostics.tail_shape(largest)) == has_tail


def test_ten_draws_or_fewer_are_reliable_at_no_positive_shape():
    assert [diagnostics.pareto_limit(draws) for draws in (1, 10)] == [0, 0]
    assert diagnostics.pareto_limit(11) > 0


def test_a_second_collapsed_step_is_counted():
    assert "at step 1 and 1 more;" in diagnostics.collapse_warning(np.array([2.0, 1.0]), 1000, "").message


def test_the_tail_is_the_largest_fifth_of_few_weights_above_the_next(monkeypatch):
    monkeypatch.setattr(diagnostics, "tail_shape", list)
    assert diagnostics.pareto_k(np.random.default_rng(0).permutation(200)) == list(range(159, 200))


def test_only_variables_with_two_modes_and_no_atom_are_named():
    levels = (np.arange(200) + 0.5) / 200
    split = stats.norm.ppf(2 * levels % 1) + 20 * (levels > 0.5)
    with_atom = np.where(np.abs(levels - 0.25) < 0.05, 0, split)
    marginals = np.column_stack([stats.norm.ppf(levels), split, with_atom])
    (note,) = diagnostics.modes_note(["single", "split", "atom"], marginals, 1000)
    assert "of split has" in note


def test_a_context_asks_for_nothing_optional_and_a_bare_one_drops_the_summaries():
    context = Context(10, USUAL, BAND, None, None)
    assert not any([context.detailed, context.automatic, context.predictive_draws, context.keeps_alive])
    assert (context.tolerance, context.collapse_margin) == (0.05, 1)
    bare = context_of(detailed=True, smoother=Stub()).bare()
    assert (bare.levels.size, bare.detailed, bare.smoother) == (0, False, None)


def test_a_context_resamples_by_its_policys_scheme():
    weights = np.full(50, 0.02)
    context = Context(50, USUAL._replace(scheme=MULTINOMIAL), BAND, np.random.default_rng(0), None)
    expected = draw_ancestors(weights, np.random.default_rng(0), scheme=MULTINOMIAL)
    assert context.resample(weights).tolist() == expected.tolist() != list(range(50))


def test_a_plain_sampler_claims_no_special_power_and_its_evidence_is_its_runs():
    class Plain(Sampler):
        def run(self, model, data, context):
            return estimate_of(0, log_evidence=1 / model)

    sampler = Plain()
    assert not any(
        [sampler.can_smooth, sampler.chooses_particles, sampler.draws_last_states, sampler.is_approximate]
    )
    assert (sampler.idle_options(None, None), sampler.late_imports(), sampler.passes(None)) == ({}, (), 1)
    assert sampler.log_evidence_terms(4, None, None).tolist() == [0.25]
    assert sampler.log_evidences([2, 0], None, None, None) == [0.5, -np.inf]
    with pytest.raises(NotImplementedError):
        sampler.last_states(None, None, None, 1)
