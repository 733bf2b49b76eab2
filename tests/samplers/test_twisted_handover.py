"""What the twisted filters hand to their searches, trials and kernels, and what they make of the answers."""

from dataclasses import replace
from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pis.core.errors import NumericalError
from pis.machine.jit import interpreted
from pis.samplers.filters.loop import FINE
from pis.samplers.filters.smoothers import Ffbs, FixedLag
from pis.samplers.twisted import base, guide, proposal, runs, trial
from pis.samplers.twisted import sampler as general
from pis.samplers.twisted.guide import Guide
from pis.samplers.twisted.linear import sampler as linear
from pis.samplers.twisted.linear.sampler import LinearTwisted
from pis.samplers.twisted.sampler import Twisted
from pis.samplers.twisted.twist import Twist
from tests.helpers import make_model
from tests.stand_ins import Keys, context_of, dataset, estimate_of

SERIES = dict.fromkeys(["sample_initial", "sample_transition", "log_likelihood"], print)
DATA = dataset([1.0, np.nan, 3.0])
GUIDE = Guide(np.zeros((3, 2)), np.ones((3, 2)))


def returning(value):
    return lambda *_, **__: value


def overflow(*_):
    raise NumericalError("overflow")


def driven(**changes):
    members = {
        "variables": ["x"],
        "noise_size": 1,
        "propagate": print,
        "initial_mean": np.array([3.0]),
        "initial_cov": np.array([[4.0]]),
    }
    return Keys(**SERIES | members | changes)


def compiled(**changes):
    return driven(**{"step_kernel": print, "kernel_parameters": np.array([1.0, 2])} | changes)


@pytest.fixture(scope="module")
def level():
    return make_model("linear_gaussian", A=1, Q=2, C=1, R=0.5, m0=1, P0=3)


@pytest.mark.parametrize("size", [1, 2])
def test_a_start_that_is_not_gaussian_is_taken_by_its_moments(size):
    draws = np.random.default_rng(0).exponential(size=(200, size))
    mean, root = proposal.law_of_start(Keys(sample_initial=returning(draws)))
    assert_allclose(mean, draws.mean(axis=0))
    assert_allclose(root @ root.T, np.cov(draws.T))


def test_a_start_that_is_not_gaussian_is_drawn_by_the_model_without_weights():
    model = driven(initial_mean=None, sample_initial=lambda count, _: np.arange(count, dtype=float)[:, None])
    twisted = proposal.TwistedProposal(model, None)
    assert_array_equal(twisted.start(3), [[0, 1, 2]])
    assert (twisted.first_weights, twisted.reported, twisted.log_determinant) == (None, 0, 0)


def test_the_promise_after_so_many_rows_is_the_next_rows():
    twisted = proposal.TwistedProposal(driven(), None)
    twisted.twist = Twist(np.zeros((3, 2)), np.zeros((3, 2, 3)))
    twisted.twist.blocks[:, 1, 2] = [5, 7, 9]
    assert_array_equal(twisted.log_promise(1, np.array([[1.0, -2]])), [7, -14])


@pytest.mark.parametrize(
    ("coordinates", "search", "is_found"),
    [
        (2, returning(("twist", 1.5)), True),
        (3, returning(("twist", 1.5)), False),
        (2, returning(None), False),
        (2, overflow, False),
    ],
)
def test_there_is_no_twist_if_the_guess_has_another_size_or_the_search_fails(
    coordinates, search, is_found, monkeypatch
):
    monkeypatch.setattr(proposal, "find_twist", search)
    found = proposal.twisted_proposal(driven(), None, np.zeros((5, coordinates)), None, None)
    assert (found and (found.twist, found.log_determinant)) == (("twist", 1.5) if is_found else None)


@pytest.mark.parametrize(
    ("first", "second", "is_family"),
    [
        ({}, {}, True),
        ({"step_kernel": None}, {}, False),
        ({"initial_mean": None}, {}, False),
        ({"seeded_parameters": print, "fault_in": print}, {}, False),
        ({}, {"noise_size": 2}, False),
        ({}, {"step_kernel": len}, False),
        ({}, {"kernel_parameters": np.ones(3)}, False),
    ],
)
def test_models_run_side_by_side_only_if_they_share_one_compiled_form(first, second, is_family, monkeypatch):
    monkeypatch.setattr(general, "KernelStep", type(print))
    models = [compiled(**first), compiled(initial_cov=np.array([[9.0]]), **second)]
    found = general._as_family(models, 2)
    assert bool(found) == is_family
    if found:
        assert [array.tolist() for array in found[1]] == [[[1, 2]] * 2, [[3]] * 2, [[[2]], [[3]]]]


def test_each_model_of_a_family_gets_its_own_search_start_and_verdict(monkeypatch):
    def search(address, parameters, **_):
        return parameters[0]

    def filtered(address, parameters, cloud, trace, **_):
        assert_array_equal(cloud.weights, 1)
        cloud.weights[:] = 0
        trace.log_increments[:] = cloud.state.ravel()
        return FINE if parameters[1] else FINE + 1, 0, False, 0.0

    monkeypatch.setattr(runs, "call_search", search)
    monkeypatch.setattr(runs, "call_loop", filtered)
    monkeypatch.setattr(runs, "_start_cloud", interpreted(runs._start_cloud))
    monkeypatch.setattr(runs, "twisted_start", lambda twist, mean, root, normals, _: mean + root @ normals)
    parameters = np.array([[np.nan, 1], [0.5, 0], [0.25, 1]])
    family = runs.Family(parameters, np.array([[0.0], [0], [10]]), np.full((3, 1, 1), 2.0))
    cloud = Stub(state=np.zeros((1, 2)), weights=np.zeros(2), log_weights=None)
    normals = np.arange(6.0).reshape(3, 1, 2)
    evidences = interpreted(runs._log_evidences)(
        runs._Addresses(0, 0, 0),
        family,
        np.zeros((3, 2, 2)),
        normals,
        None,
        None,
        None,
        cloud,
        Stub(log_increments=np.zeros(2)),
        None,
        None,
    )
    assert_array_equal(evidences, [np.nan, -np.inf, 18 + 20 - 0.25])


@pytest.mark.parametrize(
    ("model", "words"),
    [(driven(), None), (driven(propagate=None), "Gaussian noise"), (driven(noise_size=30), "at most 30")],
)
def test_the_twisted_filter_says_what_a_model_lacks(model, words):
    objection = Twisted().objection(model)
    assert words in objection if words else objection is None


def test_linear_dynamics_may_be_of_any_size_but_hold_no_angle():
    members = [
        "transition_cov",
        "transition_root",
        "transition_mean",
        "transition_matrix",
        "transition_offset",
    ]
    model = driven(noise_size=30, variables=["x", "heading"], **dict.fromkeys(members, True))
    assert Twisted().objection(model) is None
    model.periods = {"heading": 360}
    assert not linear.has_linear_states(model)


@pytest.mark.parametrize(
    ("changes", "asked"), [({"noise_size": 2}, [3]), ({"noise_size": 30}, []), ({"step_kernel": None}, [])]
)
def test_kernels_are_compiled_ahead_only_for_a_small_compiled_model(changes, asked, monkeypatch):
    monkeypatch.setattr(general, "wanted_kernels", lambda coordinates: [coordinates])
    assert Twisted().later_kernels(compiled(**changes))[:1] == asked


def test_a_twisted_particle_holds_a_little_more_than_a_plain_one():
    for size in (1, 100):
        model = Keys(variables=range(size))
        plain = general.ordinary_filter(model).floats_a_particle(model, 1)
        assert plain < Twisted().floats_a_particle(model, 1) < 2 * plain


def test_the_ordinary_filter_is_plain_and_adapted_where_it_can_be(level):
    filters = [general.ordinary_filter(model) for model in (level, driven())]
    assert [type(ordinary).__name__ for ordinary in filters] == ["Auxiliary", "Bootstrap"]
    assert filters[0].model_dump() == {"moves": 0, "regularize": 0, "qmc": False}


def test_trial_runs_keep_their_own_last_particles_and_one_failure_voids_them(monkeypatch):
    def run(_, twisted, loop, context):
        loops.append(loop)
        return len(loops), np.zeros((1, loop.count)), "weights"

    loops = []
    monkeypatch.setattr(Twisted, "_run", run)
    twisted = Stub(log_evidence=float)
    found = Twisted().trial_runs(twisted, DATA, context_of(1000))
    assert_array_equal(found.log_evidences, np.arange(trial.TRIAL_RUNS) + 1)
    assert len(set(map(id, loops))) == trial.TRIAL_RUNS
    assert found.last_states[0].size < trial.PILOT_PARTICLES / 10
    assert Twisted().trial_runs(None, DATA, context_of()) is None
    monkeypatch.setattr(Twisted, "_run", overflow)
    assert Twisted().trial_runs(twisted, DATA, context_of()) is None


def test_only_backward_sampling_has_moves():
    smoothers = [None, FixedLag(lag=2), Ffbs(moves=3)]
    assert [base.backward_moves(Stub(smoother=smoother)) for smoother in smoothers] == [None, None, 3]


def test_a_twist_without_smoothed_states_leaves_the_filters_own():
    filtered = estimate_of(0, smoothed="by lag")
    base.add_twisted(filtered, estimate_of(0, log_evidence=-1.0, metrics={"ess": 7}))
    assert (filtered.smoothed, filtered.log_evidence) == ("by lag", -1)


@pytest.mark.parametrize(("sds", "is_too_sure"), [([2.4, 24], False), ([2.4, 26], True), ([2.6, 24], True)])
def test_a_twist_is_too_sure_if_any_one_variable_is_too_narrow(sds, is_too_sure):
    twisted = trial.Runs(None, [np.array([[-1.0, 1], [-10, 10]])], [np.ones(2)])
    assert trial.is_too_sure(twisted, [estimate_of([0, 0], sds)], None) == is_too_sure


def test_pilots_are_steady_about_a_known_variable_and_one_odd_step_does_not_decide():
    means = np.zeros((2, 10, 2))
    means[1, 0, 1] = 0.6  # a variance of 0.18 at one step of ten, against a limit of 0.0225
    assert not trial.are_unsteady([estimate_of(mean, [0, 1]) for mean in means])
    assert trial.are_unsteady([estimate_of(mean[:7], [0, 1]) for mean in means])


def test_a_twist_beats_pilots_that_failed_but_not_ones_with_more_evidence():
    twisted = trial.Runs(np.zeros(2), [np.array([[-1.0, 1]])], [np.ones(2)])
    assert trial.beats_unsteady_pilots(twisted, [])
    assert not trial.beats_unsteady_pilots(twisted, [estimate_of(0, log_evidence=1.0)] * 2)


def test_a_guide_starts_every_search_at_a_copy_of_its_points_unless_it_has_a_trend():
    positions = np.array([[0.0], [2.0]])
    starts = GUIDE.starts_at(positions)
    assert_array_equal(starts, np.zeros((2, 3, 2)), strict=True)
    assert not np.shares_memory(starts, GUIDE.points)
    trend = guide.fit_trend(positions, np.array([np.zeros((3, 2)), np.ones((3, 2))]))
    assert_allclose(replace(GUIDE, trend=trend).starts_at(np.array([[6.0]])), 3)
    assert_allclose(trend.terms[:, 0, 0], [0.5, 0.5])


@pytest.mark.parametrize(("spread", "slope"), [(1.1e-8, 1), (0.9e-8, 0)])
def test_a_trend_has_no_slope_along_which_the_positions_hardly_vary(spread, slope):
    positions = np.array([[-spread], [spread]])
    assert guide.fit_trend(positions, positions[..., None]).terms[1].item() == pytest.approx(slope, abs=1e-6)


def test_a_state_known_to_be_zero_still_has_a_width():
    widths = guide.guide_from(np.zeros((2, 1)), np.zeros((2, 1)), 1).widths
    assert 1e-14 < widths[0, 1] < 1e-10


def test_a_run_without_a_guide_prepares_one_and_one_without_a_twist_takes_an_ordinary_filter(monkeypatch):
    monkeypatch.setattr(Twisted, "prepared", returning(Stub(log_evidence=returning(-1.0))))
    monkeypatch.setattr(Twisted, "_proposal", returning(None))
    monkeypatch.setattr(general, "ordinary_filter", returning(Stub(log_evidence=returning(-2.0))))
    problem = (Keys(), DATA, context_of())
    assert Twisted().log_evidence_terms(*problem).tolist() == [-1]
    assert Twisted().log_evidences([Keys()], None, DATA, context_of()) == [-1]
    assert Twisted(guide=GUIDE).log_evidences([Keys()], np.zeros((1, 1)), DATA, context_of()) == [-2]
    assert Twisted().smooth(*problem, 1) is None
    assert Twisted(guide=GUIDE).smooth(*problem, 1) is None


@pytest.mark.parametrize("predictive_draws", [0, 9])
@pytest.mark.parametrize(
    ("is_linear", "kept", "has_sites", "runner"),
    [
        (True, None, True, "sites"),
        (True, None, False, "ordinary"),
        (True, GUIDE, True, "ordinary"),
        (False, None, False, "ordinary"),
    ],
)
def test_filtered_and_last_states_come_from_the_same_filter(
    is_linear, kept, has_sites, runner, predictive_draws, monkeypatch
):
    def named(name):
        return {"run": returning(estimate_of(0, extra={"by": name})), "last_states": returning(name)}

    for name, method in named("sites").items():
        monkeypatch.setattr(LinearTwisted, name, method)
    monkeypatch.setattr(general, "ordinary_filter", returning(Stub(**named("ordinary"))))
    monkeypatch.setattr(general, "has_linear_states", returning(is_linear))
    monkeypatch.setattr(
        Twisted, "prepared", returning(LinearTwisted.model_construct() if has_sites else None)
    )
    monkeypatch.setattr(Twisted, "smooth", returning(None))
    problem = (None, DATA, context_of(predictive_draws=predictive_draws))
    assert Twisted(guide=kept).run(*problem).extra["by"] == runner
    assert Twisted(guide=kept).last_states(*problem, 1) == runner


@pytest.mark.parametrize(
    ("has_sites", "trial_runs", "wins", "serves"),
    [
        (True, "runs", True, True),
        (False, "runs", True, False),
        (True, None, True, False),
        (True, "runs", False, False),
    ],
)
def test_sites_serve_only_if_their_trial_runs_beat_the_pilots(
    has_sites, trial_runs, wins, serves, monkeypatch
):
    sampler = Stub(trial_runs=returning(trial_runs), proposal=returning(None))
    monkeypatch.setattr(general, "linear_twisted", returning(sampler if has_sites else None))
    monkeypatch.setattr(trial, "beats_unsteady_pilots", returning(wins))
    assert general._tried_linear(None, DATA, None, []) is (sampler if serves else None)


@pytest.mark.parametrize(
    ("noises", "smoothed", "is_apart"), [(1, "paths", True), (1, None, False), (30, "paths", False)]
)
def test_the_twisted_smoother_runs_on_the_summaries_stream_or_else_watches_the_filter(
    noises, smoothed, is_apart, monkeypatch
):
    def smooth(_, model, data, apart, moves):
        assert (apart.rng, apart.smoother, moves) == (context.summary_rng, None, 2)
        return smoothed

    monkeypatch.setattr(Twisted, "smooth", smooth)
    smoother = general.TwistedSmoother(moves=2)
    context = context_of(smoother=smoother)
    collector = smoother.collector(driven(noise_size=noises), DATA, context)
    assert collector.twisted == "paths" if is_apart else collector.moves == 2


def test_a_gaussian_start_of_two_variables_has_a_root_of_its_covariance():
    cov = np.array([[4.0, 1], [1, 2]])
    _, root = proposal.gaussian_start(driven(initial_cov=cov))
    assert_allclose(root @ root.T, cov)


def test_paths_are_sampled_backwards_without_the_promise_only_if_moves_are_given(monkeypatch):
    def filtered(_, twisted, collectors, *rest):
        return estimate_of(0, log_evidence=0.0, extra={"collectors": collectors})

    monkeypatch.setattr(Twisted, "filter", filtered)
    twisted = Stub(model=driven(), log_promise=print, log_determinant=2.0)
    estimate = Twisted()._smooth(twisted, DATA, context_of(), 3)
    assert [(sampling.moves, sampling.promise) for sampling in estimate.extra["collectors"]] == [(3, print)]
    assert estimate.log_evidence == -2
    assert Twisted()._smooth(twisted, DATA, context_of(), None).extra["collectors"] == []


def test_one_pilot_that_is_as_narrow_clears_a_twist():
    twisted = trial.Runs(None, [np.array([[-1.0, 1]])], [np.ones(2)])
    assert not trial.is_too_sure(twisted, [estimate_of(0, 9), estimate_of(0, 1)], None)


def test_a_search_starts_at_its_guess_or_else_at_a_copy_of_the_guide(monkeypatch):
    monkeypatch.setattr(general, "twisted_proposal", lambda model, y, guess, *_: guess)
    sampler = Twisted(guide=GUIDE)
    guess = np.ones((3, 2))
    assert sampler._proposal(None, DATA, context_of(), guess) is guess
    start = sampler._proposal(None, DATA, context_of())
    assert_array_equal(start, GUIDE.points)
    assert start is not GUIDE.points


@pytest.mark.parametrize(("models", "has_trend"), [(4, False), (5, True)])
def test_a_trend_in_two_parameters_needs_five_modes(models, has_trend, monkeypatch):
    monkeypatch.setattr(Twisted, "_proposal", returning(Stub(twist=GUIDE)))
    following = Twisted(guide=GUIDE).following([None] * models, np.eye(models, 2), DATA, context_of())
    assert bool(following.guide.trend) == has_trend
