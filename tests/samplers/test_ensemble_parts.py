"""The parts of the ensemble filters, against SciPy and NumPy. Most kernels run as Python, to spare compiling."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

from pis.checks import dimension
from pis.core.findings import About, Finding, Gravity
from pis.machine.jit import interpreted
from pis.samplers.ensemble import loop, readings, sampler, summaries, transport, tuning, updates, watch
from pis.samplers.ensemble.enkf import EnsembleKalman
from pis.samplers.ensemble.local import LocalParticles
from pis.samplers.ensemble.neighbourhoods import REACH, Layout, sum_nearby, taper
from pis.samplers.ensemble.readings import Comparison
from pis.samplers.ensemble.tuning import Ladder, Trial
from tests.helpers import assert_mean, make_model
from tests.stand_ins import BAND, Keys, context_of, dataset, estimate_of, kind_of

FAILING = np.array([[0.5], [0.7], [1.5], [4.0]])  # the noise's sd, the chance of working, and a failure's law


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def layout_of(positions, periods=0):
    keys = {"variable_positions": positions, "observation_positions": positions, "position_periods": periods}
    return Layout(SimpleNamespace(variables=positions, **keys), len(positions))


def test_the_taper_is_gaspari_and_cohns():
    near, far = np.linspace([0, 1], [1, 2], 9).T
    expected = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], near)
    np.testing.assert_allclose(taper(near * REACH / 2), expected)
    expected = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], far) - 2 / (3 * far)
    np.testing.assert_allclose(taper(far * REACH / 2), expected, atol=1e-12)


def test_a_radius_reaches_as_many_readings_as_it_was_chosen_for(rng):
    ring = layout_of(3 * np.arange(-10, 30), 120)
    assert [REACH * ring.radius_that_reaches(count) for count in (1, 5, 40, 80)] == pytest.approx(
        [3, 6, 60, 120]
    )
    assert ring.readings_within(6.1 / REACH) == 5
    square = layout_of([[0, 0], [0, 3], [4, 0], [4, 3]])
    assert REACH * square.radius_that_reaches(16) == pytest.approx(10)
    values, sums = rng.random((2, 40))
    sum_nearby(*ring.neighbourhoods(4), values, np.empty(64), sums)
    gaps = np.abs((np.subtract.outer(range(40), range(40)) + 20) % 40 - 20)
    np.testing.assert_allclose(sums, taper(3 * gaps / 4) @ values)


@pytest.mark.parametrize("p_working", [1.0, 0.7])
@pytest.mark.parametrize("y", [2.4, 9.0])
def test_a_readings_doubt_is_its_odds_for_twice_the_variance_and_more_failures(y, p_working):
    law = FAILING.copy()
    law[1] = p_working
    results = np.empty((5, 1))
    interpreted(readings._compare)(np.array([y]), law, np.array([2.0]), np.array([0.75]), results)
    failed = stats.norm.pdf(y, 1.5, 4)
    usual, wider = p_working * stats.norm.pdf(y, 2, [1, 2**0.5]) + (1 - p_working) * failed
    lost = wider if p_working == 1 else 0.8 * wider + 0.2 * failed
    np.testing.assert_allclose(results[:4, 0], [np.log(usual), np.log(lost / usual), 0.75**2, y - 2])

    members = np.array([[1.0, 2, 8]])
    scores = np.empty((1, 3))
    interpreted(readings._score_members)(np.array([y]), law, members, scores)
    exact = np.log(p_working * stats.norm.pdf(y, members, 0.5) + (1 - p_working) * failed)
    np.testing.assert_allclose(np.diff(scores), np.diff(exact), atol=1e-9)
    interpreted(readings._score_members)(np.array([np.nan]), law, members, scores)
    assert not scores.any()


def test_a_reading_alone_is_reconsidered_against_the_prior_that_it_met():
    judge = readings.GaussianReadings(make_model("lorenz96", size=4), 4)
    judge.law = np.repeat(FAILING, 4, axis=1)
    y = np.array([2.0, 3, 4, 5])
    white = np.array([-1.0, 0, 1])
    _, before = judge.compare(y, np.tile(2 + 1.5 * white, (4, 1)))
    variances = 1 / (1 / 1.5**2 + before.precisions)
    after = (2 + variances * before.precisions * (y - 2))[:, None] + np.outer(variances**0.5, white)
    np.testing.assert_allclose(judge.reconsidered(y, before, after).precisions, before.precisions)
    assert judge.most_change(np.array([1.0, 1, 1, 1]), np.array([1, 3, 0.5, 1])) == 0.5


def test_readings_of_any_law_are_doubted_by_an_ensemble_three_times_as_wide(rng):
    state = rng.standard_normal((3, 20))
    y = np.array([1.5, np.nan, 99])
    model = Keys(log_likelihood_by_column=lambda y, x, t: stats.norm.logpdf(y, x))
    comparison, _ = readings.ScoredReadings(model).scored(y, state, 1)
    usual, wider = stats.norm.pdf(1.5, [state[0], 3 * state[0] - 2 * state[0].mean()])
    unevenness = usual.var() / (usual**2).mean()
    expected = [
        [np.log(usual.mean()), 0, -50],
        [np.log(wider.sum() / usual.sum()), 0, 50],
        [unevenness, 0, 0],
    ]
    np.testing.assert_allclose(comparison, expected, atol=1e-12)


@pytest.mark.parametrize(("count", "least"), [(6, 3), (40, 5)])
def test_weights_are_flattened_by_steps_until_enough_particles_are_left(count, least, rng):
    weights = np.empty(count)
    for scale in (0.1, 20):
        logs = scale * rng.standard_normal(count) + 800
        tries = special.softmax(np.outer(0.7 ** np.arange(30), logs), axis=1)
        first = np.argmax(1 / (tries**2).sum(axis=1) >= least)
        found = interpreted(transport._weigh)(logs, weights)
        np.testing.assert_allclose(weights, tries[first])
        assert found == (pytest.approx(1 / (weights @ weights)), scale == 20)


def test_particles_move_to_equal_slices_of_the_weighted_law_with_its_variance():
    values, copies = np.array([[5.0, 1, 9, 2], [7, 1, 1, 3]])
    weights = copies / 12
    moved = np.empty(4)
    interpreted(transport._transport)(
        values, values.argsort(), weights, 1 / (weights @ weights), np.empty(5), moved
    )
    slices = np.sort(np.repeat(values, copies.astype(int))).reshape(4, 3).mean(axis=1)
    expected = weights @ values + np.cov(values, aweights=weights) ** 0.5 * stats.zscore(slices, ddof=1)
    np.testing.assert_allclose(moved[values.argsort()], expected)


def test_inflation_stops_at_the_earlier_variance_and_jitter_keeps_the_mean(rng):
    state = np.tile([1.0, 3, 5], (3, 1))
    interpreted(updates._inflate)(state, 1.5, np.array([100, 6.25, 3]), np.full(3, 3.0), np.full(3, 4.0))
    np.testing.assert_allclose(state, 3 + np.outer([1.5, 1.25, 1], [-2, 0, 2]))
    state = np.zeros((3, 4))
    noise = rng.standard_normal((3, 4))
    interpreted(updates._shake)(state, np.array([0.4, 0, 0.8]), noise.ravel())
    np.testing.assert_allclose(state, [[0.4], [0], [0.8]] * (noise - noise.mean(axis=1, keepdims=True)))
    assert [updates.KalmanUpdate(None, 1, 1, members).rescue for members in (10, 60)] == pytest.approx(
        [1.3, 1.1]
    )


@pytest.mark.parametrize(("share", "kinds"), [(0.19, []), (0.21, ["flattened"])])
def test_a_local_filter_is_strained_if_it_flattens_a_fifth_of_its_updates(share, kinds, rng):
    update = updates.ParticleUpdate(None, 0, 1, rng)
    update.ess = [4, 8]
    update.flattened_shares = [0, 2 * share]
    estimate = estimate_of([0])
    LocalParticles(radius=1, jitter=0).add_diagnostics(estimate, update)
    assert (estimate.metrics["local_ess"], estimate.warnings.kinds) == (6, kinds)
    assert update.sampling_losses().tolist() == [1 / 8, 1 / 16]


def test_the_watch_sums_bounded_evidence_and_calls_a_track_lost_at_the_ninth_row():
    watching = watch.Watch(None, 2)
    seen = []
    for doubt, overlap in [(-1, 0), (1, 0.2), (5, 2), (0.4, 0), (0.2, 0), (-0.05, 0), *[(9, 0)] * 9, (-9, 0)]:
        lost = watching.add(1, Comparison(None, np.full(2, doubt / 2), np.full(2, overlap / 2)))
        seen.append((watching.sums[0], lost, watching.urgencies().sum() / 2))
    sums, lost, urgencies = np.transpose(seen)
    np.testing.assert_allclose(sums, [0, 1, 3.5, 3.9, 4.1, 4.05, *(4.05 + 3 * np.arange(1, 9)), 30, 27])
    assert (lost == (sums > 24)).all()
    np.testing.assert_allclose(urgencies, [0, 0, 0, 0, 4.1 / 4, 0, 7.05 / 4, *[2.5] * 8, 0])


@pytest.mark.parametrize(("share", "kind"), [(0.49, "briefly_lost"), (0.51, "lost_track")])
def test_a_loss_is_brief_below_a_hundredth_of_the_steps(share, kind):
    shares = np.zeros(100)
    shares[[10, 98]] = share
    finding = watch.lost_track_warning(shares, "")
    assert (
        kind_of(finding) == kind and "step 11, and had found it again after step 99: at 2 " in finding.message
    )


def test_the_loop_steps_updates_widens_and_records_in_that_order():
    class Halving(loop.Update):
        rescue = 2.0

        def apply(self, y, state, t):
            return state / 2, Comparison(np.array([t, 1.0]), np.array([9.0]), np.zeros(1))

        def loosen(self, state):
            state += 100

    model = Keys(
        sample_initial=lambda n, rng: np.array([[-8.0], [8]]), sample_transition=lambda x, t, rng: x + t
    )
    watching = watch.Watch(None, 1)
    watching.sums[:] = 22
    before, after = (summaries.NormalMoments(3, 1, BAND) for _ in range(2))
    y = np.array([[np.nan, np.nan], [1, np.nan], [np.nan, np.nan]])
    track = loop.filter_rows(model, y, 2, Halving(), {}, watching, None, [before], [after])
    np.testing.assert_allclose([before.means[:, 0], after.means[:, 0]], [[1, 3, 104.5], [1, 1.5, 104.5]])
    estimate = estimate_of([0])
    after.finish(estimate)
    np.testing.assert_allclose(estimate.sd[:, 0], np.array([8, 4 * 2**2.5, 4 * 2**2.5]) * 2**0.5)
    table = sampler._tracking_table(track, estimate, y)
    expected = [[1, 2, 3], estimate.sd[:, 0], [np.nan, 3, np.nan], [0, 1, 0], [0, 1, 1]]
    np.testing.assert_allclose(list(table.values()), expected)


@pytest.mark.parametrize(
    ("gain", "sem", "counts"), [(1.6, 1, True), (1.4, 1, False), (0.0021, 0, True), (0.0019, 0, False)]
)
def test_a_gain_counts_beyond_its_error_on_the_last_two_thirds_of_the_rows(gain, sem, counts):
    scores = np.array([-99, gain - sem, gain + sem])
    assert tuning._gain(Trial(0, 1 + scores), Trial(0, np.ones(3))) == pytest.approx((0, gain * counts))


@pytest.mark.parametrize(("columns", "rows"), [(1, 600), (500, 200), (1200, 90)])
def test_trials_take_enough_rows_that_have_readings(columns, rows):
    y = np.ones((700, columns), np.float32)
    y[:5] = y[6, 1:] = np.nan
    assert len(tuning.trial_rows(y)) == 5 + rows


def test_the_ladders_of_settings():
    assert [Ladder(range(6), 2, True).neighbours(rung) for rung in (0, 2, 5)] == [
        [1, 2, 5],
        [1, 3, 5],
        [2, 4],
    ]
    model = make_model("lorenz96", size=100)
    problem = sampler.Problem(model, np.zeros((1, 100)), 8)
    radii, inflations = EnsembleKalman(radius="auto", inflation="auto").ladders(problem)
    np.testing.assert_allclose(radii.rungs[:-1], 8 / REACH * 1.5 ** np.arange(-6, 8), rtol=5e-3)
    assert (radii.first, radii.rungs[-1], inflations.rungs[inflations.first]) == (6, math.inf, 1.05)
    np.testing.assert_allclose(inflations.rungs, [1, *(1 + 0.025 * 2 ** np.arange(6))])
    radii, jitters = LocalParticles(radius="auto", jitter="auto").ladders(problem)
    assert (
        REACH * radii.rungs[radii.first] == pytest.approx(4, rel=0.01) and (np.diff(jitters.rungs) > 0).all()
    )
    for members, is_local in ((199, True), (200, False)):
        radii, _ = EnsembleKalman(radius="auto", inflation=1).ladders(
            sampler.Problem(model, problem.y, members)
        )
        assert (len(radii.rungs) > 1) == is_local


def test_blends_of_the_members_have_their_mean_and_covariance(rng):
    state = rng.normal(3, 1, (2, 3))
    draws = EnsembleKalman(radius=1, inflation=1).draws_from(state, 20_000, rng)
    np.testing.assert_allclose(draws.mean(axis=0), state.mean(axis=1), atol=0.03)
    np.testing.assert_allclose(np.cov(draws.T), np.cov(state), atol=0.04 * np.cov(state).max())
    assert (LocalParticles(radius=1, jitter=0).draws_from(state, 6, rng) == np.tile(state, 2).T).all()


def test_each_variable_is_weighed_by_its_tapered_readings(rng):
    state, scores = rng.standard_normal((2, 7, 40))
    moved, ess, flattened = transport.transported(
        layout_of(np.arange(7)).neighbourhoods(1.0), state, scores / 2
    )
    weights = special.softmax(taper(np.abs(np.subtract.outer(range(7), range(7)))) @ scores / 2, axis=1)
    np.testing.assert_allclose(moved.mean(axis=1), (weights * state).sum(axis=1))
    assert (ess, flattened) == (pytest.approx(np.mean(1 / (weights**2).sum(axis=1))), 0)


@pytest.mark.parametrize(("doubt", "wild"), [(24.9, []), (25.1, [(7, 1)])])
def test_a_reading_is_wild_beyond_25_nats(doubt, wild):
    watching = watch.Watch(None, 2)
    watching.add(7, Comparison(None, np.array([0, doubt]), np.zeros(2)))
    assert watching.wild == wild and bool(watch.wild_reading_warning(wild, "ab")) == bool(wild)
    assert "of column 2 at step 7 " in watch.wild_reading_warning([(7, 1)], []).message
    assert "at 1 later" in watch.wild_reading_warning([(7, 1), (9, 0)], "ab").message


@pytest.mark.parametrize(("first_lost", "tried"), [(599, [600]), (600, [600, 700])])
def test_settings_are_eased_in_and_chosen_again_after_a_later_loss(first_lost, tried, monkeypatch):
    lengths, stages_run = [], []

    def filter_rows(model, y, members, update, stages, *_):
        stages_run.append(stages)
        lost = np.isin(np.arange(len(y)), [first_lost, 650]) * 1.0
        return loop.Track(np.full(len(y), -2.0 * len(stages)), lost, lost, [], None)

    best_on = EnsembleKalman._best_on
    monkeypatch.setattr(sampler, "filter_rows", filter_rows)
    monkeypatch.setattr(sampler.Problem, "_near", lambda _, radius: radius)
    monkeypatch.setattr(EnsembleKalman, "moments", lambda *_: SimpleNamespace(finish=lambda _: None))
    monkeypatch.setattr(
        EnsembleKalman, "_best_on", lambda self, y, *rest: lengths.append(len(y)) or best_on(self, y, *rest)
    )
    model = make_model("lorenz96", size=40)
    estimate = EnsembleKalman(radius="auto", inflation=1).run(
        model, dataset(np.ones((800, 40))), context_of(8)
    )
    radius = round(8 / REACH, 2)
    assert lengths == tried and stages_run[-1] == {0: radius}
    assert pytest.approx({0: 0.2 * radius, 8: 0.5 * radius, 24: radius}) in stages_run
    assert estimate.metrics == {
        "reading_score": -2 / 40,
        "lost_share": 2 / 800,
        "radius": radius,
        "inflation": 1,
    }


@pytest.mark.parametrize(
    ("size", "ess", "low_steps", "kind", "is_warned"),
    [
        (10, 9.9, 26, "collapse", True),
        (9, 9.9, 26, "collapse", False),
        (10, 10.1, 26, "collapse", False),
        (10, 9.9, 25, "collapse", False),
        (10, 9.9, 26, "other", False),
        (10, 99, 0, dimension.NOISELESS, True),
    ],
)
def test_a_lasting_collapse_in_ten_variables_points_to_the_ensembles(size, ess, low_steps, kind, is_warned):
    estimate = estimate_of([0], curves={"ess_by_step": np.where(np.arange(100) < low_steps, ess, 100)})
    estimate.warnings.add(Finding(kind, About.SAMPLING, Gravity.GRAVE, ""))
    finding = dimension.dimension_warning(
        make_model("lorenz96", size=12), dataset(np.ones((1, size))), estimate, 100
    )
    assert (finding and finding.way_out) == (
        "Use sampler=enkf or sampler=local, for large states." if is_warned else None
    )


def test_lorenz96_takes_a_runge_kutta_step_and_is_scored_once_settled(rng):
    def slope(x):
        return (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + 6

    model = make_model("lorenz96", size=5, forcing=6, process_sd=0.3, noise_sd=2, steps=210)
    x = model.sample_initial(2000, rng)
    assert_mean(np.hstack([x, (x - 1.5) ** 2]), np.repeat([1.5, 2.4**2], 5))
    first = slope(x)
    second = slope(x + 0.025 * first)
    third = slope(x + 0.025 * second)
    stepped = x + 0.05 * (first + 2 * second + 2 * third + slope(x + 0.05 * third)) / 6
    np.testing.assert_allclose(model.propagate(x, np.ones_like(x), 1), stepped + 0.3, atol=1e-12)
    assert_mean((model.sample_transition(x, 1, rng) - stepped) ** 2, 0.09)
    matrices = [model.transition_root, model.transition_cov, model.observation_cov, model.observation_matrix]
    np.testing.assert_allclose(matrices, np.multiply.outer([0.3, 0.09, 4, 1], np.eye(5)))
    data = model.simulate(rng)
    noises = data.truth[1:] - model.transition_mean(data.truth[:-1], 1)
    assert_mean(np.hstack([noises, (data.values - data.truth)[1:]]) ** 2, np.repeat([0.09, 4], 5))
    errors = np.repeat([99, 3.28, -3.3], [200, 7, 3])[:, None]
    found = model.metrics(data, estimate_of(data.truth + errors, 2))
    assert (found["settled_rmse"], found["settled_coverage"]) == pytest.approx((3.286, 0.7), abs=1e-3)


def test_a_ladder_is_climbed_to_both_its_ends():
    assert [Ladder(range(3)).neighbours(rung) for rung in range(3)] == [[1], [0, 2], [1]]
