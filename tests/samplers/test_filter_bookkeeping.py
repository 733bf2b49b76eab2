"""The filters' arrays, windows, streams, views and collectors, and mode tracking's checks, each on its own."""

from itertools import combinations
from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pis.core.errors import NumericalError, PisError
from pis.core.resampling import NEVER, USUAL
from pis.samplers.conditional import Likelihood
from pis.samplers.eis import sampler as eis
from pis.samplers.eis import unimodality
from pis.samplers.eis.filter import _EisProposal
from pis.samplers.filters import (
    cloud,
    collectors,
    imm,
    linear_views,
    nonlinear_kalman,
    particle_stream,
    quasi,
    rao_blackwell,
    smoothers,
    streams,
    window,
)
from pis.samplers.filters.particle_filter import use_own_resampler
from tests.stand_ins import BAND, Keys, context_of, dataset, estimate_of

SERIES = dict.fromkeys(["sample_initial", "sample_transition", "log_likelihood"], print)


@pytest.mark.parametrize(("count", "twisted"), [(3, False), (3, True), (1001, True)])
def test_a_clouds_arrays_start_cache_lines_never_overlap_and_hold_a_steps_normals(count, twisted):
    arrays = cloud.new_cloud(2, 3, count, twisted, context_of().rng)
    assert [array.ctypes.data % 64 for array in arrays if array.size] == [0] * (8 + twisted)
    assert not any(np.shares_memory(*pair) for pair in combinations(arrays, 2))
    assert (arrays.spare.shape, arrays.noise.shape, len(arrays.uniforms)) == (
        (2, count),
        (3, count),
        count + 1,
    )
    assert len(arrays.normals) > 3 * count / 2 if twisted else not len(arrays.normals)


def test_merged_gaussians_have_their_mixtures_moments():
    means = np.array([[0.0, 4.0], [1.0, -1.0]])
    covs = np.array([[[1, 0.5], [0.5, 2]], [[3, 0], [0, 1]]])
    joint = np.array([[0.1, 0.4], [0.3, 0.2]])
    merged = imm._merged(np.vstack([means, covs.reshape(2, 4).T]), joint, 2)
    for gaussian, weights in zip(merged.T, joint.T, strict=True):
        assert_allclose(gaussian[:2], np.average(means, 1, weights))
        cov = np.average(covs, 0, weights) + np.cov(means, aweights=weights, ddof=0)
        assert_allclose(gaussian[2:], cov.ravel())


@pytest.mark.parametrize(("transform", "mean", "variance"), [("taylor", 9, 144), ("unscented", 13, 176)])
def test_a_squared_normal_has_its_tangents_moments_or_its_exact_ones(transform, mean, variance):
    found_mean, root = nonlinear_kalman._through(lambda z: (3 + 2 * z) ** 2, 1, transform, None)
    assert (found_mean.item(), root[0, 0], (root**2).sum()) == pytest.approx((mean, 12, variance))


@pytest.mark.parametrize("is_additive", [False, True])
@pytest.mark.parametrize(("view", "bend"), [(linear_views.taylor_view, 0), (linear_views.unscented_view, 1)])
def test_a_view_of_a_square_leaves_out_the_missing_cell_and_counts_its_bend_as_noise(view, bend, is_additive):
    model = Keys(**SERIES, noise_size=1, propagate=lambda x, z, t: x * t + 2 * z)
    model.observation_mean = lambda x, t: np.hstack([x, x**2])
    model.observation_cov = np.diag([9.0, 0.5])
    if is_additive:
        vars(model).update(
            transition_cov=True, transition_root=np.array([[2.0]]), transition_mean=np.multiply
        )
    seen = view(model, np.array([np.nan, 50.0]), np.array([[1.0], [2.0]]), 3)
    assert_allclose(seen.residuals, [[50 - 9 - 4 * bend, 50 - 36 - 4 * bend]])
    assert_allclose(seen.slopes, [[[12, 24]]], rtol=1e-6)
    assert_allclose(seen.noise, np.full((1, 1, 2), 0.5 + 32 * bend))


def test_gauss_newton_is_exact_for_linear_readings_with_a_cell_missing():
    C = np.array([[1.0, 2], [9, 9], [0, 3]])
    cov = np.array([[2, 0.3, 0.5], [0.3, 1, 0], [0.5, 0, 1]])
    model = Keys(**SERIES, observation_mean=lambda x, t: x @ C.T, observation_cov=cov)
    x = np.array([0.7, -1.0])
    gradient, hessian = Likelihood(model, np.array([1, np.nan, 2]), (1,)).derivatives(x[None])
    information = C[::2].T @ np.linalg.solve(cov[::2, ::2], C[::2])
    assert_allclose(hessian[0], -information, rtol=1e-6)
    assert_allclose(gradient[0], information @ (np.linalg.solve(C[::2], [1, 2]) - x), rtol=1e-6)


def test_quasi_random_points_pick_among_the_sorted_particles_and_keep_their_own_moves(monkeypatch):
    points = np.array([[0.9, 0.1, 0.4], [0.2, 0.5, 0.7]])
    monkeypatch.setattr(quasi, "sobol_uniforms", lambda *_: points.copy())
    monkeypatch.setattr(quasi, "to_normals", stats.norm.ppf)
    noises = []
    proposal = Stub(start=None, advance=lambda *arguments: noises.append(arguments[4]))
    model = Keys(**SERIES, initial_mean=np.array([5.0]), initial_cov=np.array([[4.0]]))
    quasi.add_quasi_random_draws(proposal, model, None)
    assert_allclose(proposal.start(3), stats.norm.ppf(points[:1], 5, 2))
    proposal.advance(*[None] * 7)
    ancestors = np.empty(3, np.int64)
    proposal.choose(np.array([[7.0, 9.0, 3.0]]), np.array([3.0, 5.0, 2.0]), 10.0, ancestors)
    proposal.advance(*[None] * 7)
    assert_array_equal(ancestors, [2, 0, 1])
    assert_allclose(stats.norm.cdf(noises), [[[0.2, 0.5, 0.7]], [[0.5, 0.7, 0.2]]])


def row(step, dt=1.0, inputs=(), errors=()):
    return window.Row(step, np.array([[float(step)]]), 10.0 * step, dt, inputs, errors)


@pytest.mark.parametrize(
    ("members", "rows", "t"),
    [
        ({}, [row(1, dt=2), row(2), row(3)], 3),
        ({}, [row(2), row(3)], None),
        ({"takes_any_step": True, "is_own": True}, [row(1), row(2), row(3)], 4),
        ({"is_own": True}, [row(1), row(2), row(3)], None),
        ({"time_invariant": False}, [row(1), row(2), row(3)], None),
        ({}, [row(1), row(2), row(3, dt=2)], None),
        ({"follows": ()}, [row(1), row(2), row(3, dt=2)], 3),
        ({}, [row(1), row(2), row(3, inputs=(1,))], None),
        ({}, [row(1, inputs=(1,)), row(2), row(3)], 3),
        ({}, [row(1, errors=(1,)), row(2), row(3)], None),
        ({}, [row(1), row(2), row(3, errors=(1,))], None),
    ],
)
def test_a_model_serves_the_next_row_only_if_nothing_that_it_follows_has_changed(members, rows, t):
    model = Keys(**{"time_invariant": True, "follows": ["time"]} | members)
    moment = window.following(window.Moment(model, 3, rows), rows)
    assert (moment and moment.t) == t


@pytest.mark.parametrize(("follows", "times", "gaps"), [(["time"], [50, 60], [7, 3]), ([], [5, 6], [1, 1])])
def test_a_window_opens_with_the_usual_gap_and_knows_how_many_rows_went_before(follows, times, gaps):
    data = window.window_of([row(5, dt=2), row(6, dt=3)], Keys(follows=follows), 7.0)
    steps = data.extra[window.STEPS_KEY]
    assert_array_equal([steps.time, steps.dt, data.values[:, 0]], [times, gaps, [5, 6]])
    assert (steps.skipped, data.columns) == (4, ["y1"])


def test_a_gaussian_stream_looks_ahead_from_each_step_to_the_next():
    stream = streams.NonlinearKalmanStream("taylor")

    def step(memory, moment):
        level = memory + moment
        stream.observation = np.array([10.0 * level]), np.array([[2.0, 4.0]]), np.array([[5.0]])
        return streams.Stepped(level, [level], [2.0], 0.0)

    stream.step = step
    ahead = stream.ahead(1, [2, 3], BAND, None)
    assert_allclose(ahead.quantiles[:, 0], stats.norm.ppf(BAND, [[3], [6]], 2))
    assert_allclose(ahead.predicted.quantiles[:, 0], stats.norm.ppf(BAND, [[30], [60]], 5))


def stream_of(**members):
    return particle_stream.ParticleStream(Stub(policy=lambda _: USUAL, **members), context_of(3))


def test_a_particle_stream_works_on_a_copy_in_the_cloud_that_its_memory_is_not_in():
    stream = stream_of()
    proposal = Stub(start=lambda count: np.full((1, count), 7.0), noise_size=1, reported=1)
    memory = stream._start(proposal)
    for _ in range(3):
        worked_in = stream._copy_of(memory, proposal)
        copies = {name: getattr(worked_in, name) for name in ("state", "log_weights", "weights", "lanes")}
        for name, copy in copies.items():
            assert_array_equal(copy, getattr(memory, name))
            assert not np.shares_memory(copy, getattr(memory, name))
            copy += 1
        memory = memory._replace(**copies)


@pytest.mark.parametrize(("watchers", "is_reused"), [([], True), (["collector"], False)])
def test_a_proposal_without_collectors_is_reused_and_building_one_draws_nothing(watchers, is_reused):
    stream = stream_of(assemble=lambda model, data, context: (Stub(drawn=context.rng.random()), watchers))
    moment = window.Moment(Keys(), 1, [row(1)])
    first, _ = stream._assembled(moment)
    assert (stream._assembled(moment)[0] is first) == is_reused
    assert stream._assembled(moment._replace(model=Keys()))[0] is not first
    assert stream.context.rng.random() == first.drawn


@pytest.mark.parametrize(("reacts", "second"), [(False, 6), (True, 33)])
def test_a_particle_stream_draws_paths_onwards_and_names_the_step_that_overflows(reacts, second):
    model = Keys(
        variables=["x"],
        sample_initial=lambda count, _: np.ones((count, 1)),
        sample_transition=lambda x, t, _: x + t,
        sample_observation=lambda x, t, _: 10 * x,
        sample_transition_after=(lambda x, y, t, _: x + y) if reacts else None,
        expectations=lambda y, x, weights: {"total": weights @ x[:, 0]},
    )
    moments = [window.Moment(model, t, [row(t)]) for t in (2, 3)]
    ahead = stream_of().ahead(None, moments, BAND, None)
    assert_allclose(
        [ahead.mean[:, 0], ahead.predicted.mean[:, 0] / 10, ahead.extra["total"]], [[3, second]] * 3
    )
    with pytest.raises(NumericalError, match="Step inf"):
        stream_of().ahead(None, [moments[0]._replace(t=np.inf)], BAND, None)


def test_predictions_are_summarised_in_batches_each_against_its_own_rows(monkeypatch):
    monkeypatch.setattr(collectors, "_MOST_HELD", 7)
    monkeypatch.setattr(
        collectors, "from_draws", lambda drawn, y, *_: [drawn[:, 0, 0].tolist(), y[:, 0].tolist()]
    )
    monkeypatch.setattr(collectors, "joined", list)
    model = Keys(
        sample_initial=lambda count, _: np.zeros((count, 1)),
        sample_transition=lambda x, t, _: x + t,
        sample_observation=lambda x, t, _: -x,
        log_likelihood=print,
    )
    (predictor,) = collectors.collectors_for(model, dataset([5, 6, 7]), context_of(predictive_draws=4))
    for t in (1, 2, 3):
        predictor.record(t, np.array([[99.0, 10.0 * t]]), np.array([0.0, 1.0]), None)
    estimate = estimate_of(0)
    predictor.finish(estimate)
    assert estimate.predicted == [[[-1, -12], [5, 6]], [[-23], [7]]]
    assert collectors.collectors_for(model, dataset([5]), context_of()) == []


def test_backward_moves_reach_the_filtered_law_times_the_transition_without_the_promise():
    count = 2000
    model = Keys(log_transition=lambda later, x, t: x[:, 0] * np.log(t * later[:, 0]))
    sampling = smoothers.BackwardSampling(
        model, dataset([0]), context_of(count), 25, lambda t, state: state[0] * np.log(2 * t)
    )
    step = smoothers._Step(
        np.resize([0.0, 1.0], (1, count)), np.resize([3.0, 1.0], count) / (2 * count), None
    )
    chosen = sampling._moved(model, 2, step, np.zeros(count, int), np.full((1, count), 8.0))
    odds = 1 / 3 * 24 / 4
    assert step.state[0, chosen].mean() == pytest.approx(odds / (1 + odds), abs=4 * 0.5 / count**0.5)


@pytest.mark.parametrize(("distinct", "kinds"), [(19, ["coalesced"]), (20, [])])
def test_paths_without_a_density_follow_their_ancestors_and_warn_below_twenty(distinct, kinds):
    context = context_of(40, detailed=True)
    sampling = smoothers.Ffbs(moves=1).collector(Keys(variables=["x"]), dataset([0, 0, 0]), context)
    state = np.arange(40.0)[None]
    parents = np.arange(40) % distinct
    for t, ancestors in enumerate([None, parents, None], 1):
        sampling.record(t, t * state, np.full(40, 1 / 40), ancestors)
    estimate = estimate_of(0)
    sampling.finish(estimate)
    assert_allclose(estimate.smoothed.mean[:, 0], [parents.mean(), 39, 58.5])
    assert estimate.warnings.kinds == kinds
    table = estimate.tables["coalescence"]
    assert (table["step"], table["ancestors"]) == ((1, 2, 3), (distinct, 40, 40))
    assert table["path40"] == (parents[-1], 78, 117)


def test_a_smoother_holds_the_steps_within_its_lag_or_all():
    model = Keys(variables="ab")
    a_step = sum(np.zeros(shape, kind).nbytes for shape, kind in [(2, float), (1, float), (1, np.int32)]) / 8
    held = [smoothers.FixedLag(lag=4), smoothers.FixedLag(lag=40), smoothers.Ffbs(moves=1)]
    assert [smoother.floats_a_particle(model, 10) / a_step for smoother in held] == [5, 10, 10]


@pytest.mark.parametrize(
    ("keys", "is_plain"),
    [
        ({}, True),
        ({"moves": 1}, False),
        ({"selection": "fearnhead"}, False),
        ({"mode_proposal": "lookahead"}, False),
    ],
)
def test_only_the_plain_rao_blackwellised_filter_serves_a_collapsed_model_or_takes_moves(keys, is_plain):
    sampler = rao_blackwell.RaoBlackwell(
        **{"mode_proposal": "prior", "selection": "resample", "moves": 0} | keys
    )
    members = ["reported", "floats_a_particle", "start_particles", "advance_particles", "finish"]
    assert (sampler.objection(Keys(**dict.fromkeys(members, 1))) is None) == is_plain
    sampler.check(None, None)
    if "selection" in keys or "mode_proposal" in keys:
        with pytest.raises(PisError, match="no duplicates"):
            sampler.model_copy(update={"moves": 1}).check(None, None)
    assert sampler.policy(context_of()) == (NEVER if "selection" in keys else USUAL)
    assert bool(sampler.collapse(np.ones(5), context_of())) == ("selection" not in keys)


def test_a_mixtures_quantiles_are_drawn_from_its_weighted_gaussians():
    bank = Stub(size=1, variances=lambda gaussians: gaussians[1:])
    mixture = Stub(bank=bank, context=context_of(levels=[0.16, 0.5, 0.84]))
    gaussians = np.array([[-50.0, 30.0], [1.0, 9.0]])
    quantiles = rao_blackwell._Mixture._drawn_quantiles(mixture, gaussians, np.array([0.0, 1.0]))
    assert_allclose(quantiles[0], stats.norm.ppf([0.16, 0.5, 0.84], 30, 3), atol=4 * 3 * 1.51 / 500**0.5)


def test_tracked_spread_is_added_to_its_own_row_and_voids_the_evidence():
    draw = Stub(x=np.array([[1.0], [2.0]]), log_weights=np.array([0.5, 1.5]), tracked=1)
    vars(draw).update(scattered=lambda _: np.full((2, 1), 8.0), hidden_variance=lambda _: 16.0)
    model = Keys(variables=["x"], transition_mean=np.add, transition_root=np.eye(1))
    model.sample_transition = lambda x, t, _: x + 10
    proposal = _EisProposal(lambda *_: draw, model, context_of())
    state = np.zeros((1, 2))
    log_weights = np.ones(2)
    for t, y in [(1, 0.0), (2, np.nan)]:
        proposal.advance(None, t, np.array([y]), state, None, state, log_weights)
        proposal.record(t, state, np.full(2, 0.5), None)
    assert (state.tolist(), log_weights.tolist()) == ([[11, 12]], [1.5, 2.5])
    estimate = estimate_of([[0], [0]], 3, quantiles=np.zeros((2, 1, 2)), log_evidence=-1.0)
    proposal.finish(estimate)
    assert (estimate.sd.tolist(), estimate.log_evidence) == ([[5], [3]], None)
    assert_allclose(estimate.quantiles[:, 0], [[8, 8], [0, 0]])


def gaussian_prior(size):
    return Keys(sample_prior=print, log_likelihood=print, prior_mean=np.zeros(size), prior_root=np.eye(size))


@pytest.mark.parametrize(
    ("split", "tracked", "evidence"), [([1, 1], 0, 0.0), ([1, 0], 1, None), ("auto", 0, None)]
)
def test_mode_tracking_or_a_chosen_split_gives_no_evidence(split, tracked, evidence, monkeypatch):
    draw = Stub(x=np.zeros((4, 2)), log_weights=np.zeros(4), tracked=tracked, split=Stub(prior=[0]))
    draw.hidden_variance = lambda _: 3.0
    monkeypatch.setattr(eis.Eis, "draw", lambda *_: draw)
    sampler = eis.Eis(split=split, tracking="eigen", qmc=False)
    posterior = sampler.solve(gaussian_prior(2), None, context_of())
    assert (posterior.log_evidence, posterior.hidden_variance) == (evidence, 3 * tracked)
    assert (bool(posterior.scattered), "split_prior" in posterior.metrics) == (tracked, split == "auto")
    assert ("sampler.tracking" in sampler.idle_options(gaussian_prior(2), None)) == (split == [1, 1])


@pytest.mark.parametrize(("from_prior", "figures"), [(4, []), (1, [0.8, 1, 2]), (0, [0.8])])
def test_five_snapshots_are_searched_and_the_theorem_is_asked_up_to_three_dimensions(
    from_prior, figures, monkeypatch
):
    modes = iter([1, 1, 2, 1, 1])
    monkeypatch.setattr(eis, "search_modes", lambda *_: Stub(z=range(next(modes))))
    monkeypatch.setattr(eis, "unimodality_test", lambda *_: Stub(passes=True, delta_star=2.0))
    model = gaussian_prior(4)
    model.row_by_row = True
    sampler = eis.Eis(split=[from_prior], tracking="eigen", qmc=False)
    assert list(sampler.diagnose(model, dataset(range(9)), context_of()).values()) == figures


def test_a_cell_takes_the_extreme_of_its_corners():
    values = np.random.default_rng(0).normal(size=(3, 4, 2))
    corners = np.lib.stride_tricks.sliding_window_view(values, (2, 2), axis=(0, 1))
    found = unimodality._over_corners(values.reshape(12, 2), (3, 4), np.minimum)
    assert_array_equal(found, corners.min(axis=(3, 4)).reshape(6, 2))


def test_the_convex_region_is_cut_at_the_nearest_bad_node_on_each_side():
    z = np.arange(-5.0, 6)[:, None]
    normals, inside = unimodality._convex_region(z, ~np.isin(z[:, 0], [-4, 2, 3]))
    assert_allclose(1 / normals[:, 0], [2, -4])
    assert_array_equal(z[inside, 0], [-3, -2, -1, 0, 1])


def test_only_outer_cells_where_the_slopes_may_oppose_are_doubtful():
    z = np.arange(-4.0, 5)[:, None]
    slopes = np.array([-1, -1, 8, 1, 0, -1, -4, 1, 1.0])[:, None]
    ratios = unimodality._doubtful_ratios(z, slopes, np.abs(z[:, 0]) <= 1, (9,))
    assert_allclose(ratios[:, 0], [2 / 8, 1 / 8, 1 / 4, 2 / 4])


@pytest.mark.parametrize("sd", [1.0, 2.0])
def test_the_theorem_bounds_the_prior_variance_by_the_least_ratio_of_distance_to_pull(sd):
    """The energy is convex within |x| < 2, and beyond that pulls outwards with a slope of one."""

    def derivatives(y, x):
        is_near = np.abs(x) < 2
        return np.where(is_near, -x, np.sign(x)), np.where(is_near, -1.0, 1e-3)

    likelihood = Likelihood(Keys(likelihood_derivatives=derivatives), None)
    test = unimodality.unimodality_test(likelihood, np.zeros(1), np.array([[sd]]))
    spacing = sd / 8 / np.hypot(1, sd)
    assert test.delta_star == pytest.approx(2, abs=1.1 * spacing)
    assert_allclose(np.sort(1 / test.normals[:, 0]), [-2, 2], atol=1.1 * spacing)
    assert (test.passes, bool(test.reason), test.variances.item()) == (sd == 1, sd != 1, sd**2)
    assert "not convex" in unimodality.unimodality_test(likelihood, np.full(1, 3.0), np.eye(1)).reason


def test_a_cell_is_cleared_by_one_coordinate_whose_slopes_agree():
    z = np.array([[1.0, 1], [1, 2], [2, 1], [2, 2]])
    outside = np.zeros(4, bool)
    assert not len(unimodality._doubtful_ratios(z, np.tile([1.0, -4], (4, 1)), outside, (2, 2)))
    ratios = unimodality._doubtful_ratios(z, np.tile([-0.5, -4], (4, 1)), outside, (2, 2))
    assert_allclose(ratios, [[2, 0.25]])


def test_a_cell_holds_no_mode_if_the_prior_wins_in_any_one_coordinate(monkeypatch):
    monkeypatch.setattr(unimodality, "_grid", lambda _: (np.zeros((1, 2)), (1, 1)))
    monkeypatch.setattr(unimodality, "_doubtful_ratios", lambda *_: np.array([[0.1, 1.5], [1.1, 0.2]]))
    model = Keys(likelihood_derivatives=lambda y, x: (-x, -np.ones_like(x)))
    test = unimodality.unimodality_test(Likelihood(model, None), np.zeros(2), np.diag([3.0, 2.0]))
    assert (test.passes, test.delta_star) == (True, pytest.approx(1.5 * 4))


def test_each_smoothed_step_has_its_own_spread_quantiles_and_expectations():
    model = Keys(variables=["x"], expectations=lambda y, x, weights: {"gap": weights @ x[:, 0] - y[0]})
    smoothing = smoothers._Smoothing(model, dataset([10, 20, 30]), context_of(), None)
    for t in (3, 2, 1):
        smoothing.summarise(t, t * np.repeat([[1.0, 5.0]], 50, axis=1), np.full(100, 0.01))
    assert_allclose(smoothing.smoothed.sd[:, 0], [2, 4, 6])
    assert_allclose(smoothing.smoothed.quantiles[:, 0], [[1, 5], [2, 10], [3, 15]])
    assert_allclose(smoothing.smoothed.extra["gap"], [-7, -14, -21])


def test_an_own_resampler_is_given_weights_that_add_up_to_one():
    proposal = Stub(choose=None)
    use_own_resampler(proposal, context_of(own_resampler=lambda weights, _: (4 * weights).astype(int)))
    ancestors = np.full(3, -1)
    proposal.choose(None, np.array([4.0, 2.0, 2.0]), 8.0, ancestors)
    assert_array_equal(ancestors, [2, 1, 1])


def test_a_switching_streams_paths_start_from_its_gaussians_and_modes(monkeypatch):
    monkeypatch.setattr(particle_stream, "ModeBank", lambda *_: None)
    monkeypatch.setattr(particle_stream, "draw_from_mixture", lambda _, *parts: parts[:4])
    model = Keys(
        **dict.fromkeys(["modes", "mode_transitions", "mode_start", "state_mean", "state_cov"], True)
    )
    memory = Stub(state=["mean", "variance", "mode"], weights="weights")
    drawn = stream_of()._drawn(memory, window.Moment(model, 1, [row(1)]), None)
    assert drawn == (["mean", "variance"], "mode", "weights", 4000)
