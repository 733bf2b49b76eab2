"""How long tempering's chains run, what its moves propose, and when its map bends."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from pis.core.errors import NumericalError
from pis.samplers.static import chains, moves, tempered, transport
from pis.samplers.static.moves import Kind, Moves
from pis.samplers.static.powers import largest_allowed
from tests.stand_ins import Keys, context_of


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def scores_of(log_likelihoods):
    return np.array([np.zeros(len(log_likelihoods)), log_likelihoods])


@pytest.mark.parametrize("count", [100, 1000])
def test_a_rows_width_is_half_its_middle_two_thirds_and_a_trace_of_its_range(count):
    even = np.linspace(5, 6, count, endpoint=False)
    mostly_copies = np.repeat([2.0, 12.0, 7.0], [6, 6, count - 12])
    start = chains._Start(np.array([even, mostly_copies]), scores_of(np.full(count, 3.0)))
    assert_allclose(start.centres[:, 0], [5.5, 7, 3], atol=0.006)
    assert_allclose(start.widths[:2, 0], [0.34 + 0.001, 10 / 1000], rtol=0.02)
    assert 0 < start.widths[2, 0] < 1e-100


def test_a_population_is_compared_with_its_start_by_squashed_rows_and_their_squares(rng):
    before = rng.normal(50, 3, (2, 150))
    after = 0.6 * before + rng.normal(22, 2, (2, 150))
    start = chains._Start(before[:1], scores_of(before[1]))
    correlations, shift = start.compare(after[:1], scores_of(after[1]))

    def features(rows):
        in_two_widths = (rows - start.centres) / (2 * start.widths)
        squashed = in_two_widths / (1 + np.abs(in_two_widths))
        return np.vstack([squashed, squashed**2])

    old, new = features(before), features(after)
    assert_allclose(correlations, stats.pearsonr(old, new, axis=1).statistic, rtol=1e-6)
    welch = stats.ttest_ind(old, new, axis=1).statistic
    assert shift == pytest.approx(np.abs(welch).max() / 149**0.5)


def test_a_constant_row_neither_remembers_nor_drifts():
    rows = np.full((2, 8), 3.0)
    correlations, shift = chains._Start(rows[:1], rows).compare(rows[:1], rows)
    assert (correlations.tolist(), shift) == ([0] * 4, 0)


COUNT = 400


def chance(size):
    """About the largest of the features' chance correlations: each row has two."""
    return (2 * np.log(2 * (size + 1)) / COUNT) ** 0.5


@pytest.fixture
def scripted_chains(monkeypatch):
    """Runs chains whose every look at their start gives these correlations, and the next of the drifts."""

    def run(correlations, drifts=(), size=1, power=0.5, fixed=None, jump=None, is_bent=False):
        script = iter(drifts)
        start = Stub(
            widths=10.0 + np.arange(size + 1)[:, None],
            compare=lambda *_: (np.atleast_1d(correlations), next(script, 0.0)),
        )
        monkeypatch.setattr(chains, "_Start", lambda *_: start)
        steps = []
        fits = []
        mover = Stub(
            target=Stub(jump=jump),
            is_bent=is_bent,
            least_sds=None,
            first_round=lambda: ["first"] * 6,
            next_round=lambda: ["next"] * 6,
            fit=lambda *_: fits.append(len(steps)),
            step=lambda kind, *given: steps.append((kind, *given[3:])) or False,
        )
        ended = chains.run_chains(mover, np.zeros((size, COUNT)), np.zeros((2, COUNT)), power, fixed)
        return Stub(**vars(ended), steps=steps, fits=fits)

    return run


@pytest.mark.parametrize(
    ("memory", "jump", "has_forgotten"),
    [(0.099, None, True), (0.101, None, False), (0.299, print, True), (0.301, print, False)],
)
def test_chains_forget_below_a_correlation_of_a_tenth_or_three_tenths_with_jumps(
    memory, jump, has_forgotten, scripted_chains
):
    ended = scripted_chains([-0.9, chance(2) + memory], size=2, jump=jump)
    assert (ended.moves == 6) == has_forgotten
    assert ended.memory == pytest.approx(memory)


@pytest.mark.parametrize(("size", "most"), [(1, 156), (3, 228), (31, 1200)])
def test_chains_that_never_forget_get_moves_by_their_coordinates_up_to_a_limit(size, most, scripted_chains):
    assert scripted_chains(1.0, size=size).moves == most


@pytest.mark.parametrize(("power", "least"), [(0.5, 18), (1, 54)])
def test_a_bent_population_takes_three_times_the_moves_to_settle(power, least, scripted_chains):
    ended = scripted_chains(0.0, power=power, is_bent=True)
    assert (ended.moves, ended.settled, ended.memory) == (least, True, 0)
    assert not scripted_chains(0.0, power=power, is_bent=True, fixed=least - 1).settled


@pytest.mark.parametrize(("errors", "fits"), [(1.9, []), (2.1, [6])])
def test_a_mean_drifts_two_standard_errors_beyond_chance(errors, fits, scripted_chains):
    assert scripted_chains(0.0, [chance(1) + errors / COUNT**0.5]).fits == fits


def test_chains_that_drift_late_are_not_restarted_and_have_not_settled(scripted_chains):
    ended = scripted_chains(0.0, [1.0] * 10, fixed=61)
    assert ended.fits == [6, 12, 18, 24, 30, 36, 42]
    assert not scripted_chains(0.0, [1.0] * 10, fixed=60).settled


def test_moves_watch_the_log_likelihood_and_then_the_row_that_remembers_most(scripted_chains):
    ended = scripted_chains([0.1, -0.9, 0.3, 0.8, 0.2, 0.4], size=2, fixed=7)
    assert ended.steps == [("first", 2, 12)] * 6 + [("next", 0, 10)]


def mover_of(size=2, jump=None, **members):
    mover = Moves(Stub(size=size, jump=jump, ordered=0), np.random.default_rng(0))
    mover._normals = lambda *shape: np.full(shape, 0.5)
    vars(mover).update(members)
    return mover


def exponential_map(leaders=()):
    """A point is the exponential of its scores."""
    return Stub(
        leaders=list(leaders),
        forward=lambda points: (np.log(points), np.log(points).sum(axis=0)),
        backward=lambda z: (np.exp(z), z.sum(axis=0)),
    )


SCORES = np.array([[1.0, -2.0, 0.0], [0.3, 0.5, 2.0]])


@pytest.mark.parametrize(("step", "carried"), [(None, 0), (0.6, 0.8)])
def test_a_contraction_starts_as_an_independent_draw_and_keeps_the_maps_own_law(step, carried):
    mover = mover_of(map=exponential_map())
    if step:
        mover.steps[Kind.CONTRACT] = step
    offered, log_ratios = mover._contract(np.exp(SCORES))
    assert_allclose(np.log(offered), carried * SCORES + 0.5 * (step or 1))
    law = stats.lognorm(1)
    assert_allclose(log_ratios, (law.logpdf(np.exp(SCORES)) - law.logpdf(offered)).sum(axis=0))


@pytest.mark.parametrize(
    ("kind", "leaders", "shifts"),
    [
        (Kind.WALK, [], [2.38 / 2**0.5] * 2),
        (Kind.ALONG_LEADER, [], [2.38 / 2**0.5] * 2),
        (Kind.ALONG_LEADER, [1], [0, 2]),
    ],
)
def test_a_walk_takes_the_optimal_step_and_a_leader_two_sds(kind, leaders, shifts):
    offered, log_ratios = mover_of(map=exponential_map(leaders)).proposals[kind](np.exp(SCORES))
    assert_allclose(np.log(offered).T, SCORES.T + 0.5 * np.array(shifts))
    assert_allclose(log_ratios, 0.5 * sum(shifts))


def test_one_coordinate_steps_by_the_narrowed_gap_between_two_particles():
    mover = mover_of(map=Stub(narrowing=[0.5, 0.1]), fitted=np.array([[3.0, 7.0], [10.0, 30.0]]))
    lengths = set()
    for _ in range(20):
        offered, log_ratios = mover._one_coordinate(np.ones((2, 30)))
        lengths |= set(map(tuple, np.round(offered.T - 1, 9)))
        assert log_ratios == 0
    assert lengths == {(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)}


def test_a_models_own_jump_opens_a_stage_and_is_the_far_move():
    mover = mover_of(jump=lambda points, _: (points + np.array([1, 10]), "ratios"))
    offered, log_ratios = mover._far(SCORES)
    assert_allclose(offered - SCORES, [[1] * 3, [10] * 3])
    assert log_ratios == "ratios"
    assert Kind.FAR in mover.first_round()
    assert Kind.FAR not in mover_of().first_round()
    assert len(mover.first_round()) == len(mover_of().first_round()) == moves.ROUND


def test_a_bent_population_spends_about_half_its_moves_along_a_leader():
    mover = mover_of(map=exponential_map([0]))
    mover.merits[Kind.WALK] = 3.0
    shares = np.bincount([kind for _ in range(300) for kind in mover.next_round()]) / 1800
    assert_allclose(shares, (np.array([0, 1, 0, 1, 0]) + 0.06) / 2.3, atol=4 * 0.5 / 6 / 300**0.5)


@pytest.mark.parametrize(("count", "kept"), [(7999, 7999), (8000, 4000), (16_002, 5334)])
@pytest.mark.parametrize("ordered", [0, 1])
def test_a_map_is_fitted_to_a_thinned_copy_and_bends_only_without_order(count, kept, ordered, monkeypatch):
    monkeypatch.setattr(moves, "Transport", lambda *given: given)
    mover = mover_of(target=Stub(ordered=ordered), mixture="stale")
    points = np.zeros((1, count))
    mover.fit(points, "least")
    fitted, least_sds, may_bend = mover.map
    assert (fitted.shape, least_sds, may_bend, mover.mixture) == ((1, kept), "least", not ordered, None)
    assert mover.least_sds == "least"
    assert not np.shares_memory(fitted, points)


@pytest.mark.parametrize(("count", "fitted_to"), [(1999, 1999), (2000, 1000)])
def test_a_far_moves_mixture_is_fitted_to_under_two_thousand_equal_points(count, fitted_to, monkeypatch, rng):
    def fit_mixture(points, weights, *_):
        raise StopIteration(weights)

    monkeypatch.setattr(moves, "fit_mixture", fit_mixture)
    with pytest.raises(StopIteration) as stop:
        mover_of(fitted=rng.random((2, count)), mixture=None)._far(SCORES)
    assert_allclose(stop.value.value, np.full(fitted_to, 1 / fitted_to))


def test_no_mixture_is_fitted_to_a_population_with_a_constant_coordinate(rng):
    fitted = rng.random((2, 200)) * [[1], [0]]
    assert mover_of(fitted=fitted, _contract=lambda _: "contracted")._far(SCORES) == "contracted"


def test_a_move_is_taken_by_the_tempered_ratio():
    def tempered_scores(points):
        return np.vstack([-points, -4 * points])

    # From 1 to 2 the log-ratio is -1 - 0.25 * 4 + 0.5.
    mover = mover_of(
        target=Stub(tempered_scores=tempered_scores),
        rng=Stub(standard_exponential=lambda _: np.array([1.4, 1.6])),
    )
    mover.proposals[Kind.FAR] = lambda points: (points + 1, 0.5)
    points = np.ones((1, 2))
    assert mover.step(Kind.FAR, points, tempered_scores(points), 0.25, 0, 1.0).tolist() == [False, True]


def leaders_of(points):
    return transport.Transport(points, np.zeros(len(points)), may_bend=True).leaders


def with_banana(points, leader, follower, correlation=0.95):
    squares = stats.zscore(points[leader].clip(-3, 3) ** 2)
    points[follower] = correlation * squares + (1 - correlation**2) ** 0.5 * points[follower]
    return points


def mirrored_normals(size, count, rng):
    """Each draw appears again with the other sign in all but its last coordinate, which rules out linear links."""
    half = rng.standard_normal((size, count // 2))
    return np.hstack([half, half * np.append(-np.ones(size - 1), 1)[:, None]])


@pytest.mark.parametrize(
    ("count", "correlation", "leaders"),
    [(20_000, 0.17, []), (20_000, 0.23, [0]), (100, 0.3, []), (100, 0.9, [0])],
)
def test_a_bend_needs_a_correlation_of_a_fifth_and_five_standard_errors(count, correlation, leaders, rng):
    assert leaders_of(with_banana(mirrored_normals(2, count, rng), 0, 1, correlation)) == leaders


@pytest.mark.parametrize(
    ("size", "count", "bends"), [(4, 80, True), (4, 78, False), (60, 1300, True), (61, 1300, False)]
)
def test_a_map_bends_with_twenty_points_a_coordinate_and_sixty_coordinates(size, count, bends, rng):
    assert bool(leaders_of(with_banana(mirrored_normals(size, count, rng), 0, size - 1))) == bends


def test_the_two_strongest_leaders_are_chosen(rng):
    points = rng.standard_normal((6, 4000))
    for leader, correlation in [(0, 0.35), (2, 0.7), (4, 0.5)]:
        with_banana(points, leader, leader + 1, correlation)
    assert leaders_of(points) == [2, 4]


def test_a_funnel_has_a_leader_whatever_its_sign_and_a_lone_outlier_makes_none(rng):
    z = rng.standard_normal((4, 1000))
    for sign in (1, -1):
        assert leaders_of(np.vstack([z[:3] * np.exp(sign * z[3] / 2), z[3]]))[0] == 3
    assert leaders_of(np.column_stack([z, [12, -12, 0, 0]])) == []


def test_a_map_with_two_leaders_recovers_the_scores_and_their_volume(rng, monkeypatch):
    monkeypatch.setattr(transport, "_leaders", lambda *_: [2, 0])
    z = rng.standard_normal((3, 4000))
    leader = z[2]
    second = 0.3 * leader**2 - leader + np.exp(0.2 * leader) * z[0]
    log_sd = 0.1 * leader**2
    points = np.array([second, 5 + 0.2 * second**2 + leader + np.exp(log_sd) * z[1], leader])
    fitted = transport.Transport(points, np.zeros(3), may_bend=True)
    scores, log_volumes = fitted.forward(points)
    assert np.sqrt(np.mean((scores - z) ** 2)) < 0.06
    assert np.std(log_volumes - 0.2 * leader - log_sd) < 0.06
    restored, volumes_back = fitted.backward(scores)
    assert_allclose(restored, points, atol=1e-9)
    assert_allclose(volumes_back, log_volumes, atol=1e-9)


def test_a_log_sd_levels_out_five_sds_along_its_leader():
    for_mean, for_scale = transport.Transport._terms(Stub(leaders=[1]), np.array([[0, 0, 0], [-7, 4, 6]]))
    assert_array_equal(for_mean, [[1, 1, 1], [49, 16, 36]])
    assert_array_equal(for_scale, [[1, 1, 1], [-5, 4, 5], [25, 16, 25]])


def test_a_straight_map_whitens_and_gives_a_constant_its_least_sd(rng):
    points = np.vstack([[[2, 0], [3, 0.5]] @ rng.standard_normal((2, 100)) + 9, np.full(100, 4.0)])
    fitted = transport.Transport(points, np.array([0, 0, 0.25]), may_bend=False)
    z, log_volume = fitted.forward(points)
    assert_allclose(z @ z.T / 100, np.diag([1, 1, 0]), atol=1e-6)
    shifted, volume_back = fitted.backward(z + np.array([[0], [0], [2]]))
    assert_allclose(shifted, points + np.array([[0], [0], [0.5]]))
    assert log_volume == volume_back


def test_a_regression_weighs_its_mean_by_the_sds_and_ends_with_a_unit_variance(rng):
    x = rng.uniform(-2, 2, 2000)
    terms = np.array([np.ones(2000), x])
    y = 1 + 3 * x + np.exp(2 * x) * rng.standard_normal(2000)
    mean, scale = transport._regress(y, terms, terms)
    errors = np.diag(np.linalg.inv(terms * np.exp(-4 * x) @ terms.T)) ** 0.5
    assert (np.abs(mean - [1, 3]) < 4 * errors).all()
    assert scale[1] == pytest.approx(2, abs=0.1)
    assert np.mean(((y - mean @ terms) / np.exp(scale @ terms)) ** 2) == pytest.approx(1)


def test_a_power_is_bisected_in_logs_from_below():
    powers = [largest_allowed(lambda power: power < np.exp(-2.5), -8, 0, halvings) for halvings in range(4)]
    assert_allclose(np.log(powers), [-8, -4, -4, -3])


@pytest.mark.parametrize("scale", [1e3, 1e300])
def test_a_step_in_power_may_be_as_minute_as_a_float_allows(scale):
    # Weights of 1 and 1/3 have an ESS of 1.6.
    assert tempered.next_step(np.array([0, -scale]), 1.0, 0.8) * scale == pytest.approx(np.log(3), rel=1e-3)


def test_without_a_possible_particle_the_step_takes_all_the_room():
    assert tempered.next_step(np.full(3, -np.inf), 0.4, 0.5) == 0.4


def test_a_bridge_between_samples_that_hardly_overlap_still_balances():
    before = np.array([-9.0, -7.0, -30.0])
    after = np.array([12.0, 15.0, 20.0])
    ratio, _, _ = tempered.bridge(before, after, -20.0)
    assert special.expit(before - ratio).mean() == pytest.approx(
        special.expit(ratio - after).mean(), rel=1e-6
    )


def test_the_least_sd_is_a_millionth_of_the_spread_or_rounding_or_else_not_zero():
    least = tempered._least_sds(np.array([[-3.0, 3.0], [-5e9, -5e9], [0.0, 0.0]]))
    assert_allclose(least[:2], [3e-6, 5e-5], rtol=1e-6)
    assert least[2] > 0 and 0 < least[2] ** 2 < 1e-200


def test_the_ess_is_the_worst_coordinates_and_a_constant_counts_as_one_draw():
    alternating = np.resize([1.0, -1.0], 40)
    repeated = np.tile(alternating, 3)
    varied = np.concatenate([alternating, alternating, -alternating])

    def ess(*rows):
        state = Stub(points=np.array(rows), families=np.arange(40), stages=[Stub(memory=9), Stub(memory=0)])
        with np.errstate(all="ignore"):
            return tempered._Tempering.ess(state)

    assert [ess(varied), ess(varied, repeated), ess(varied, np.ones(120))] == pytest.approx([120, 40, 1])


def test_a_stage_restarts_one_chain_a_block_and_adds_its_errors_by_family(monkeypatch):
    target = Stub(size=1, sample_base=lambda count, _: np.zeros((count, 1)), tempered_scores=lambda _: None)
    context = context_of(2, own_resampler=lambda *_: np.array([1, 1, 2, 2]))
    tempering = tempered._Tempering(target, context)
    tempering.points = np.array([[10.0, 11, 12, 13]])
    tempering.scores = scores_of([0, -1.0, -2, -3])
    tempering.power = 0.5
    tempering.influence = np.array([1.0, 0, 0, 0])
    tempering.moves = Stub(fit=lambda *_: None)
    bridged = []

    def bridge(*given):
        bridged.extend(given)
        return -0.3, np.array([1.0, 0, 2, 0]), np.array([3.0, -3])

    monkeypatch.setattr(tempered, "next_step", lambda *_: 0.25)
    monkeypatch.setattr(
        tempered, "run_chains", lambda _, x, scores, *__: chains.Chains(x, scores, 6, 1, 0, True)
    )
    monkeypatch.setattr(tempered, "bridge", bridge)
    tempering.advance(0.5, None)
    raw = np.exp(-np.arange(4) / 4)
    assert_allclose(np.hstack(bridged), np.log([*raw, raw[1], raw[2], raw.mean()]))
    assert (tempering.points.tolist(), tempering.families.tolist()) == ([[11, 12]], [1, 0])
    assert (tempering.power, tempering.log_evidence) == (0.75, -0.3)
    assert tempering.stages[0].ess == pytest.approx(raw.sum() ** 2 / (raw @ raw) / 2)
    # The old families' influences are 4 and 0 over four points, and the new ones' are 3 and -3 over two.
    assert tempering.log_evidence_error() ** 2 == pytest.approx(8 / 16 + 18 / 4)


def test_tempering_gives_up_after_a_thousand_stages(monkeypatch):
    stuck = Stub(power=0.25, stages=[])
    stuck.advance = lambda *_: stuck.stages.append(None)
    monkeypatch.setattr(tempered, "_Tempering", lambda *_: stuck)
    with pytest.raises(NumericalError, match=r"power 0\.25 in 1000 stages"):
        tempered.Tempered(ess_share=0.5, moves=None).sample(None, None)
    assert len(stuck.stages) == 1000


@pytest.mark.parametrize(
    ("members", "sizes"),
    [({}, {"particles": 4000, "replications": 10}), ({"target": print}, {}), ({"row_by_row": True}, {})],
)
def test_tempering_asks_for_more_particles_on_one_problem_from_its_prior(members, sizes):
    assert tempered.Tempered(ess_share=0.5, moves=None).sizes(Keys(**members)) == sizes
