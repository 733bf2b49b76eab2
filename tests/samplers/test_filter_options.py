"""What the plain and Gaussian filters accept, and what each option does to a step."""

from dataclasses import replace
from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydantic import ValidationError
from scipy import special, stats

from pis.core.errors import PisError
from pis.core.resampling import NEVER, USUAL, is_due
from pis.machine.jit import interpreted
from pis.samplers.filters import (
    auxiliary,
    collectors,
    guided,
    particle_filter,
    rejuvenation,
    small_gaussians,
    smoothers,
)
from pis.samplers.filters.bootstrap import BootstrapProposal, is_missing
from pis.samplers.filters.loop import Proposal
from pis.samplers.filters.optimal import OptimalProposal
from pis.samplers.filters.particle_filter import Bootstrap
from tests.helpers import assert_mean
from tests.plain_kernels import uncompile
from tests.stand_ins import Keys, context_of, dataset, estimate_of


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def walk(**changes):
    """x_t = x_{t-1} + t + 2 z, read with an sd of one."""
    members = {
        "variables": ["x"],
        "noise_size": 1,
        "sample_initial": lambda count, rng: rng.standard_normal((count, 1)),
        "sample_transition": lambda x, t, rng: x + t + 2 * rng.standard_normal(x.shape),
        "propagate": lambda x, z, t: x + t + 2 * z,
        "log_likelihood": lambda y, x, t: -((y[0] - x[:, 0]) ** 2) / 2,
    }
    return Keys(**members | changes)


def bootstrap(**keys):
    return Bootstrap(**{"moves": 0, "regularize": 0.0, "qmc": False} | keys)


def stepped(proposal, y, previous, noise, t=1):
    state = np.full_like(previous, np.nan)
    log_weights = np.zeros(previous.shape[1])
    proposal.advance(proposal.parameters, t, np.array(y), previous, noise, state, log_weights)
    return state, log_weights


@pytest.mark.parametrize(
    ("model", "keys", "settings", "words"),
    [
        ({"variables": ["x", "v"]}, {}, {}, "one variable"),
        ({"propagate": None}, {}, {}, "one variable"),
        ({"noise_size": 2}, {}, {}, "one variable"),
        ({}, {"moves": 1}, {}, "its own way"),
        ({}, {"regularize": 0.5}, {}, "its own way"),
        ({}, {}, {"policy": NEVER}, "its own way"),
        ({}, {}, {"own_resampler": print}, "its own way"),
    ],
)
def test_sobol_points_need_one_variable_one_noise_and_their_own_resampling(model, keys, settings, words):
    context = replace(context_of(), **settings)
    bootstrap(qmc=True).check(walk(), context_of())
    bootstrap(**keys).check(walk(**model), context)
    with pytest.raises(PisError, match=words):
        bootstrap(qmc=True, **keys).check(walk(**model), context)


def test_sobol_points_resample_before_every_later_step():
    _, trigger, threshold = bootstrap(qmc=True).policy(context_of())
    assert all(interpreted(is_due)(trigger, threshold, rows, np.ones(2), 2.0, 2.0) for rows in (1, 2, 3))


@pytest.mark.parametrize(
    ("qmc", "policy", "idle"),
    [
        (True, USUAL, ["resampler"]),
        (False, USUAL, []),
        (False, NEVER, ["sampler.moves", "sampler.regularize"]),
    ],
)
def test_remedies_are_idle_without_resampling_and_the_resampler_under_sobol_points(qmc, policy, idle):
    assert list(bootstrap(qmc=qmc).idle_options(walk(), Stub(policy=policy))) == idle


@pytest.mark.parametrize(
    ("keys", "keeps_alive", "remedies"),
    [
        ({}, False, []),
        ({}, True, [("jitter", 1, [0, 2])]),
        ({"regularize": 0.5}, True, [("jitter", 0.5, [0, 2])]),
        ({"qmc": True}, True, [("sobol",)]),
        ({"moves": 3, "regularize": 2}, False, [("moves", 3), ("jitter", 2, [0, 2])]),
    ],
)
def test_each_option_adds_its_remedy_and_jitter_spares_discrete_variables(
    keys, keeps_alive, remedies, monkeypatch
):
    added = []
    monkeypatch.setattr(particle_filter, "add_quasi_random_draws", lambda *_: added.append(("sobol",)))
    monkeypatch.setattr(particle_filter, "add_moves", lambda _, moves, rng: added.append(("moves", moves)))
    monkeypatch.setattr(
        particle_filter, "add_regularisation", lambda _, *how: added.append(("jitter", *how[:2]))
    )
    model = walk(variables=["x", "mode", "v"], discrete=["mode"])
    bootstrap(**keys).assemble(model, dataset([0]), context_of(keeps_alive=keeps_alive))
    assert added == remedies


def test_the_plain_bootstrap_filter_has_no_remedy_and_no_hook():
    proposal, watchers = particle_filter.plain_bootstrap().assemble(walk(), dataset([0]), context_of())
    assert (proposal.rejuvenate, proposal.choose, watchers) == (None, None, [])


def fixed_values(values):
    """A state without noise, whose particles take these values in turn, and whose readings are its log-weights."""
    return walk(
        propagate=None,
        sample_initial=lambda count, _: np.resize(np.array(values, float), (count, 1)),
        sample_transition=lambda x, *_: x,
        log_likelihood=lambda y, x, t: y[0] * x[:, 0],
    )


def test_the_evidence_and_its_terms_are_the_runs_and_an_impossible_model_scores_minus_infinity():
    model = fixed_values([0, 1])
    data = dataset(np.log([3, 2]))
    terms = np.log([4 / 2, 7 / 4])
    assert_allclose(bootstrap().log_evidence_terms(model, data, context_of(2)), terms)
    assert bootstrap().log_evidence(model, data, context_of(2)) == pytest.approx(terms.sum())
    evidences = bootstrap().log_evidences([model, fixed_values([-np.inf])], None, data, context_of(2))
    assert_allclose(evidences, [terms.sum(), -np.inf])
    trace = bootstrap().bare_trace(BootstrapProposal(model, None), data.values, context_of(2))
    assert trace.mean.shape == (2, 0)


@pytest.mark.parametrize(("regularize", "cause"), [(0.0, "different value"), (1.0, "their jitter rested")])
def test_a_run_and_its_last_states_both_warn_of_a_state_without_noise(regularize, cause):
    model = fixed_values(range(16))
    sampler = bootstrap(regularize=regularize)
    estimate = sampler.run(model, dataset([50.0]), context_of(16))
    draws, warnings = sampler.last_states(model, dataset([50.0]), context_of(16), 3)
    assert_array_equal(draws, [[15]] * 3)
    assert cause in estimate.warnings["noiseless"].message
    assert cause in warnings["noiseless"].message


@pytest.mark.parametrize(("policy", "kinds"), [(NEVER, ["heavy_tail"]), (USUAL, [])])
def test_the_tail_of_the_last_weights_is_judged_only_without_resampling(policy, kinds, monkeypatch):
    monkeypatch.setattr(particle_filter, "pareto_k", lambda _: 0.9)
    proposal = BootstrapProposal(fixed_values([1] * 10 + [0] * 90), None)
    context = replace(context_of(100), policy=policy)
    estimate = bootstrap().filter(proposal, [], np.array([[0.0], [0.0], [20.0]]), context)
    assert estimate.warnings.kinds == kinds
    assert estimate.metrics.get("pareto_k") == (0.9 if kinds else None)


@pytest.mark.parametrize(
    ("row", "missing"), [([np.nan, np.nan], True), ([np.nan, 1], False), ([1, np.nan], False)]
)
def test_a_row_is_missing_only_if_all_of_it_is(row, missing):
    assert is_missing(np.array(row)) is missing


def test_a_step_that_draws_for_itself_is_seeded_at_the_start_and_on_request_and_explains_its_faults():
    seeds = iter([1, 2])
    model = walk(
        kernel_parameters=0, step_kernel=print, seeded_parameters=lambda _: next(seeds), fault_in=str
    )
    proposal = BootstrapProposal(model, None)
    assert proposal.parameters == 1
    proposal.reseed()
    assert (proposal.parameters, proposal.fault(), proposal.noise_size) == (2, "2", 1)


@pytest.mark.parametrize("changes", [{}, {"propagate": None, "sample_transition": lambda x, t, _: x + t}])
def test_a_look_ahead_without_a_gaussian_reading_scores_one_step_onwards(changes):
    proposal = auxiliary._GuessingProposal(walk(**changes), None)
    scores = proposal.look_ahead(2, np.array([60.0]), np.array([[0.0, 0.01, -0.02]]))
    densities = special.softmax(stats.norm.logpdf(60, [2, 2.01, 1.98]))
    assert_allclose(special.softmax(scores), (densities + 0.2 / 3) / 1.2)


@pytest.mark.parametrize("y", [np.nan, np.inf])
def test_a_row_that_is_missing_or_that_no_guess_explains_favours_no_particle(y):
    scores = auxiliary._GuessingProposal(walk(), None).look_ahead(1, np.array([y]), np.array([[0.0, 5]]))
    assert np.isfinite(scores[0])
    assert scores[0] == scores[1]


def conjugate(**changes):
    members = {
        "transition_mean": lambda x, t: x + t,
        "transition_root": np.array([[2.0]]),
        "transition_cov": np.array([[4.0]]),
        "observation_mean": lambda x, t: x + 10,
        "observation_matrix": np.ones((1, 1)),
        "observation_offset": np.array([10.0]),
        "observation_cov": np.ones((1, 1)),
    }
    return walk(**members | changes)


def test_the_auxiliary_filter_of_a_conjugate_model_looks_ahead_exactly():
    sampler = auxiliary.Auxiliary(moves=0, regularize=0.0, qmc=False)
    scores = sampler.proposal(conjugate(), None, context_of()).look_ahead(
        2, np.array([13.0]), np.array([[0.0, 5]])
    )
    assert_allclose(scores, stats.norm.logpdf(13, [12, 17], 5**0.5))


def test_the_optimal_proposal_follows_a_noise_that_changes_by_step_and_reuses_one_that_does_not():
    changing = OptimalProposal(conjugate(observation_cov=np.array([[[1.0]], [[12.0]]])), None)
    scores = [changing.predictive(t, np.array([13.0]), np.zeros((1, 1)))[0] for t in (1, 2)]
    assert_allclose(scores, stats.norm.logpdf(13, [11, 12], [5**0.5, 4]))
    steady = OptimalProposal(conjugate(), None)
    assert steady._conditioning_at(1, np.ones(1)) is steady._conditioning_at(2, np.zeros(1))


def test_the_optimal_proposal_compares_an_angle_the_short_way_round():
    proposal = OptimalProposal(conjugate(columns=["bearing"], periods={"bearing": 360}), None)
    state, log_weights = stepped(proposal, [1.0], np.array([[348.0, -12]]), np.zeros((1, 2)))
    assert_allclose(state, [[349 + 0.8 * 2, -11 + 0.8 * 2]])
    assert_allclose(log_weights, stats.norm.logpdf(2, 0, 5**0.5))


def guided_filter(**keys):
    usual = {"moves": 0, "regularize": 0.0, "qmc": False, "degrees_of_freedom": None, "defensive": 0.0}
    return guided.Guided(**usual | {"fit": "mode"} | keys)


def test_a_guided_filter_finds_a_mode_through_any_dynamics_and_skips_a_missing_row():
    proposal = guided_filter().proposal(walk(), None, context_of())
    previous = np.array([[0.0, 5]])
    noise = np.array([[1.0, -1]])
    state, _ = stepped(proposal, [3.0], previous, noise)
    assert_allclose(state, 0.2 * (previous + 1) + 0.8 * 3 + 0.8**0.5 * noise, atol=1e-4)
    state, log_weights = stepped(proposal, [np.nan], previous, noise)
    assert_array_equal([state[0], log_weights], [[3, 4], [0, 0]])


@pytest.mark.parametrize(("freedom", "defensive"), [(None, 0.3), (3.0, 0.0), (3.0, 0.3)])
def test_guided_draws_follow_their_mixture_of_laws(freedom, defensive, rng):
    proposal = guided.GuidedProposal(walk(), rng, None, freedom, defensive)
    z, _ = proposal._draw(np.full((1, 5000), 4.0), np.full((1, 1, 5000), 2.0), rng.standard_normal((1, 5000)))
    fitted = stats.t(freedom, 4, 0.5) if freedom else stats.norm(4, 0.5)
    edges = np.array([0, 3, 3.7, 4.3, 5])
    expected = defensive * stats.norm.cdf(edges) + (1 - defensive) * fitted.cdf(edges)
    assert_mean((edges > z.T)[:, 1:], expected[1:])


def test_only_the_mode_needs_no_gaussian_reading_and_only_an_undefended_filter_a_second_opinion():
    assert guided_filter().objection(walk()) is None
    assert "additive Gaussian noise" in guided_filter(fit="taylor").objection(walk())
    assert guided_filter(defensive=0.1).second_opinion(walk()) is None
    assert guided_filter().second_opinion(walk()) == bootstrap()
    with pytest.raises(ValidationError):
        guided_filter(defensive=1.0)


def test_a_guided_particle_holds_a_few_copies_of_its_slopes_and_factor():
    model = walk(variables=range(30), noise_size=20)
    extra = guided_filter().floats_a_particle(model, 1) - bootstrap().floats_a_particle(model, 1)
    assert 4 <= extra / (30 * 20 + 20 * 20) <= 12


def test_small_gaussians_of_three_noises_and_four_readings_are_those_of_dense_algebra(rng, monkeypatch):
    uncompile(monkeypatch, small_gaussians)
    residuals = rng.normal(size=(4, 1))
    slopes = rng.normal(size=(3, 4))
    noise = np.cov(rng.normal(size=(4, 9)))

    def view():
        return residuals.copy(), slopes[..., None].copy(), noise[..., None].copy()

    centres, factors = small_gaussians.posterior(*view())
    precision = np.eye(3) + slopes @ np.linalg.solve(noise, slopes.T)
    assert_allclose(factors[..., 0], np.linalg.cholesky(precision))
    assert_allclose(centres, np.linalg.solve(precision, slopes @ np.linalg.solve(noise, residuals)))
    density = stats.multivariate_normal.logpdf(residuals[:, 0], cov=noise + slopes.T @ slopes)
    assert_allclose(small_gaussians.log_predictive(*view()), density + 2 * np.log(2 * np.pi))
    z, ratios = small_gaussians.draw(centres, factors, rng.normal(size=(3, 1)), np.ones(1), [False], 4.0, 0.0)
    fitted = stats.multivariate_t(centres[:, 0], np.linalg.inv(precision), 4)
    assert_allclose(ratios, stats.norm.logpdf(z).sum() - fitted.logpdf(z[:, 0]))


def test_a_move_repeats_the_step_before_and_there_is_none_before_the_first(rng):
    def advance(_, t, y, previous, noise, state, log_weights):
        steps.append((t, y))
        state[:] = previous + len(steps)
        log_weights += 3

    steps = []
    proposal = Proposal()
    proposal.advance = advance
    rejuvenation.add_moves(proposal, 2, rng)
    state = np.zeros((1, 2))
    proposal.rejuvenate(5, state, np.arange(2))
    _, log_weights = stepped(proposal, 7.0, np.array([[10.0, 20]]), None, t=4)
    assert_array_equal(log_weights, 3)
    proposal.rejuvenate(1, state, np.arange(2))
    assert steps == [(4, 7)]
    proposal.rejuvenate(5, state, np.array([1, 1]))
    assert steps == [(4, 7)] * 3
    assert_array_equal(state, [[23, 23]])


def test_jitter_follows_an_earlier_remedy_and_at_its_widest_is_a_fresh_gaussian_draw(rng):
    before = rng.exponential(size=(1, 4000))
    state = before.copy()
    proposal = Stub(rejuvenate=lambda t, state, ancestors: np.add(state, 10, out=state))
    rejuvenation.add_regularisation(proposal, 100.0, [0], np.zeros(1), rng)
    proposal.rejuvenate(2, state, np.arange(4000))
    white = (state[0] - 10 - before.mean()) / before.std()
    assert_mean(np.column_stack([white, white**2, white * before[0]]), [0, 1, 0])


def test_an_angles_moments_are_taken_round_its_circle_and_the_others_are_left():
    model = Keys(variables=["x", "heading"], periods={"heading": 360})
    (angles,) = collectors.collectors_for(model, dataset([0]), context_of())
    angles.record(1, np.tile(np.repeat([359.0, 5], 50), (2, 1)), np.full(100, 0.01), None)
    estimate = estimate_of([7, 7], 7, quantiles=np.full((1, 2, 2), 7.0))
    angles.finish(estimate)
    assert_allclose([estimate.mean[0] % 360, estimate.sd[0]], [[7, 2], [7, 3]])
    assert_allclose(estimate.quantiles[0] % 360, [[7, 7], [359, 5]])


def test_expectations_see_each_rows_reading_and_only_the_variables():
    model = Keys(variables=["x"], expectations=lambda y, x, weights: {"gap": y - weights @ x})
    (expecting,) = collectors.collectors_for(model, dataset([10, 20, 30]), context_of())
    for t in (1, 2, 3):
        expecting.record(t, np.array([[0.0, 4], [99, 99]]), np.array([0.75, 0.25]), None)
    estimate = estimate_of(0)
    expecting.finish(estimate)
    assert_array_equal(estimate.extra["gap"], [[9], [19], [29]])


def test_coalescence_is_shown_for_forty_paths_from_first_to_last_over_two_hundred_steps():
    smoothing = smoothers._Smoothing(walk(), dataset(np.zeros(205)), context_of(79), None)
    for t in range(1, 206):
        smoothing.record(t, np.arange(79.0)[None], None, None)
    table = smoothing._coalescence_table()
    assert table.pop("step") == tuple(range(6, 206))
    assert set(table.pop("ancestors")) == {79}
    assert_allclose([path[0] for path in table.values()], range(0, 79, 2), atol=1)
    assert table["path40"][0] == 78


def test_few_paths_are_no_worry_where_a_transition_density_renews_them():
    model = walk(log_transition=lambda later, x, t: np.zeros(len(x)))
    model.expectations = lambda y, x, weights: {"mean": weights @ x}
    sampling = smoothers.Ffbs(moves=1).collector(model, dataset([0, 0]), context_of(4))
    sampling.record(1, np.array([[1.0, 2, 3, 4]]), np.array([0, 0, 1.0, 0]), None)
    sampling.record(2, np.array([[5.0, 6, 7, 8]]), np.array([0, 1.0, 0, 0]), np.zeros(4, int))
    estimate = estimate_of(0)
    sampling.finish(estimate)
    assert_array_equal([estimate.smoothed.mean, estimate.smoothed.extra["mean"]], [[[3], [6]]] * 2)
    assert not estimate.warnings
    assert not estimate.tables


def test_a_run_uses_its_own_resampler_and_smoother_and_reports_its_collapse_its_outlier_and_its_tables():
    context = context_of(
        100, detailed=True, smoother=smoothers.FixedLag(lag=9), own_resampler=lambda *_: np.ones(100, int)
    )
    model = fixed_values([1, *[2] * 99])
    estimate = bootstrap().run(model, dataset([0, 0, -200, 0, 0]), context)
    assert {"collapse", "outlier"} <= set(estimate.warnings.kinds)
    assert_allclose(estimate.mean[:, 0], [1.99, 1.99, 1, 2, 2])
    assert_allclose(estimate.smoothed.mean, 2)
    table = estimate.tables["diagnostics"]
    assert_allclose([table["step"], table["cv"] ** 2], [[1, 2, 3, 4, 5], [0, 0, 99, 0, 0]], atol=1e-9)
    assert_allclose(estimate.tables["weights"]["weight"], 0.01)


def test_guesses_that_lie_a_thousand_nats_apart_do_not_overflow():
    scores = auxiliary._GuessingProposal(walk(), None).look_ahead(0, np.zeros(1), np.array([[0.0, 50]]))
    assert_allclose(special.softmax(scores), np.array([1.1, 0.1]) / 1.2)


def test_backward_paths_start_from_the_last_weights_and_move_by_the_transition_into_the_later_step():
    model = walk(log_transition=lambda later, x, t: -1000.0 * (x[:, 0] != later[:, 0] - t))
    sampling = smoothers.Ffbs(moves=60).collector(model, dataset([0, 0, 0]), context_of(2))
    for t, values, weights in [(1, [4, 5], [0.5, 0.5]), (2, [7, 8], [0.5, 0.5]), (3, [0, 10], [0, 1])]:
        sampling.record(t, np.array([values], float), np.array(weights, float), None)
    sampling._sample_backwards()
    assert_array_equal(sampling.smoothed.mean[:, 0], [5, 7, 10])
