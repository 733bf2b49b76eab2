"""The twisted filter for linear dynamics: its signals, its sweeps, its judge and its paths scored together."""

from dataclasses import replace
from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pis.core.errors import NumericalError
from pis.core.resampling import NEVER, USUAL
from pis.machine.jit import interpreted
from pis.samplers.twisted.linear import approximation, filtering, measuring, passes, rivals, signals, together
from pis.samplers.twisted.linear import guide as site_guide
from pis.samplers.twisted.linear import sampler as linear
from pis.samplers.twisted.linear.passes import Dynamics
from pis.samplers.twisted.linear.sampler import LinearTwisted
from pis.samplers.twisted.linear.sites import SignalLaws, flat_sites
from tests.helpers import make_model
from tests.stand_ins import Keys, context_of, dataset, estimate_of

SERIES = dict.fromkeys(["sample_initial", "sample_transition", "log_likelihood"], print)
DATA = dataset([1.0, np.nan, 3.0])


def returning(value):
    return lambda *_, **__: value


def overflow(*_):
    raise NumericalError("overflow")


@pytest.fixture(scope="module")
def level():
    return make_model("linear_gaussian", A=1, Q=2, C=1, R=0.5, m0=1, P0=3)


def level_evidence():
    """Of DATA, whose rows 1 and 3 share the start and one step."""
    return stats.multivariate_normal.logpdf([1, 3], [1, 1], [[5.5, 5], [5, 9.5]])


def test_sites_on_a_gaussian_model_give_its_evidence_and_its_filtered_states(level):
    sampler = linear.linear_twisted(level, DATA)
    context = context_of(6)
    assert sampler.log_evidence(level, DATA, context) == pytest.approx(level_evidence(), abs=1e-4)
    whole = sampler._closely(level, DATA)
    assert sampler._evidence_under(whole, context) == pytest.approx(level_evidence(), abs=1e-4)
    estimate, misfits = sampler._filtered(whole, DATA, context)
    first = 1 / (1 / 5 + 2)
    last = 1 / (1 / (first + 4) + 2)
    assert_allclose(estimate.mean[:, 0], [1, 1, 1 + 2 * 2 * last], atol=1e-4)
    assert_allclose(estimate.sd[:, 0] ** 2, [first, first + 2, last], atol=1e-4)
    assert_allclose(misfits, 0, atol=1e-4)
    assert_allclose(estimate.curves["ess_by_step"], 6, atol=1e-4)


def test_a_redrawing_filter_sweeps_as_the_rows_double_and_at_the_last_reading(level, monkeypatch):
    def sweep(redrawing, t):
        swept.append(t)
        redrawing.last_swept = t

    swept = []
    data = dataset([*[1.0] * 10, np.nan])
    sampler = linear.linear_twisted(level, data)
    monkeypatch.setattr(filtering.RedrawingProposal, "_sweep", sweep)
    sampler._filtered(sampler._closely(level, data), data, context_of(6))
    assert swept == [2, 4, 8, 10]


def test_states_are_found_from_fresh_sites_more_closely_than_the_evidence():
    asked = []
    kept = Stub(for_rows=lambda rows: Stub(approximation=lambda model, y, *how: asked.append((rows, *how))))
    sampler = LinearTwisted.model_construct(guide=kept)
    assert sampler.proposal(None, DATA, None) is None
    sampler._closely(None, DATA)
    (rows, usual, reuses), (_, close, reuses_for_states) = asked
    assert (rows, reuses, reuses_for_states) == (3, True, False)
    assert 10 * close < usual < 1


def test_the_judge_has_its_own_particles_resampler_and_stream_and_adds_any_rival(monkeypatch):
    monkeypatch.setattr(LinearTwisted, "_closely", returning("whole"))
    monkeypatch.setattr(LinearTwisted, "_filtered", returning((None, None)))
    monkeypatch.setattr(
        LinearTwisted, "_measure_filtered", lambda *given: measuring.Measurement(given[-1], None)
    )
    monkeypatch.setattr(linear, "rival_warning", returning("rival"))
    context = replace(context_of(3, own_resampler=print), policy=NEVER)
    judging, _, rival = LinearTwisted.model_construct().measured(None, DATA, context).measurement
    assert (judging.policy, judging.own_resampler, judging.rng) == (USUAL, None, context.summary_rng)
    assert (judging.particles, rival) == (measuring.PARTICLES, "rival")


def test_a_rival_whose_filter_fails_has_no_mass(monkeypatch):
    monkeypatch.setattr(linear, "_proposal_of", returning(None))
    monkeypatch.setattr(LinearTwisted, "_run", overflow)
    rival = Stub(problem=Stub(y=DATA.values))
    assert LinearTwisted.model_construct()._evidence_under(rival, context_of()) == -np.inf


def test_the_last_twisted_particles_are_drawn_by_their_weights(monkeypatch):
    monkeypatch.setattr(LinearTwisted, "_closely", returning("whole"))
    monkeypatch.setattr(linear, "_proposal_of", returning(None))
    monkeypatch.setattr(
        LinearTwisted, "_run", returning((None, np.array([[1.0, 2], [3, 4]]), np.array([1.0, 2])))
    )
    draws, _ = LinearTwisted.model_construct().last_states(None, DATA, context_of(), 3)
    assert_array_equal(draws, [[1, 3], [2, 4], [2, 4]])


@pytest.mark.parametrize(
    ("together_first", "models", "batches"), [(False, 3, []), (True, 1, []), (True, 3, [1, 1, 1])]
)
def test_models_are_scored_singly_unless_several_may_share_and_a_huge_one_is_its_own_batch(
    together_first, models, batches, monkeypatch
):
    sizes = []
    monkeypatch.setattr(LinearTwisted, "_evidence", returning(-1.0))
    monkeypatch.setattr(
        LinearTwisted, "_together", lambda _, batch, *rest: sizes.append(len(batch)) or [-1.0]
    )
    sampler = LinearTwisted.model_construct(guide=Stub(path=Stub(size=10**9)), scores_together=together_first)
    assert sampler.log_evidences([None] * models, None, DATA, context_of()) == [-1] * models
    assert sizes == batches


def test_drawn_paths_are_read_back_with_weights_that_average_to_the_evidence(monkeypatch):
    def run(twisted):
        state = np.ones((1, 2))
        for t in (1, 2, 3):
            twisted.advance(twisted.parameters, t, None, state.copy(), np.array([[0.0, 1]]), state, None)
        return None, None, np.array([1.0, 3])

    monkeypatch.setattr(together, "as_step", interpreted)
    dynamics = Dynamics(np.array([[[10.0, 2]]]), np.array([[0.5]]))
    twisted = Stub(log_evidence=returning(np.log(8)))
    paths, log_ratios = together.draw_paths(twisted, dynamics, Stub(data=range(3), count=2, run=run))
    assert_allclose(paths[:, 0], [[2.5, 12.5], [5.5, 35.5], [11.5, 81.5]])
    assert_allclose(np.exp(log_ratios), [4, 12])


def test_a_short_series_is_judged_at_its_last_reading():
    assert measuring.rows_to_judge(np.array([[1.0], [1], [np.nan]]), np.zeros(3), 5) == [1]


def test_a_variable_without_spread_has_no_gap_and_nothing_to_measure_is_no_error():
    state = np.array([[4.0, 4], [0.75, 1.25]])
    gaps = measuring.gaps_at(0, estimate_of([4, 1], [0, 0.5]), ["known", "x"], returning((state, np.ones(2))))
    assert [(gap.variable, gap.size) for gap in gaps] == [("x", 0), ("x", 0.5)]
    assert measuring.measurement_of([], 0.05) == (0, None, None)
    assert measuring.unmeasured(0).warning.once


def test_a_variable_that_is_known_and_still_has_a_rough_sd_of_one():
    model = Keys(variables="ab", initial_cov=np.diag([0.0, 0.05]), transition_cov=np.diag([0.0, 0.2]))
    assert_allclose(site_guide._prior_spread(model), [1, 0.5])


def test_a_declared_signal_is_scored_in_its_own_units():
    model = Keys(
        **SERIES, signal_loadings=np.array([3.0, 4]), score_signals=lambda y, rows, values: y + values
    )
    matrices = np.tile([0.6, 0.8], (3, 1, 1))
    scores = signals.scores_at_signals(model, DATA.values, matrices, np.array([2]), np.array([[[1.0], [-2]]]))
    assert_allclose(scores, [[3 + 5, 3 - 10]])


@pytest.mark.parametrize(
    ("slope", "tries"), [(0.05, 1), (0.095, 1), (0.105, 2), (0.024, 2), (1e4, 3), (1e-40, 8)]
)
def test_a_width_is_tried_again_until_its_change_is_within_a_factor_of_two(slope, tries):
    calls = []
    model = Keys(log_likelihood=lambda y, x, t: calls.append(t) or slope * x[:, 0])
    widths = signals._suited_widths(model, DATA.values, 0, np.zeros(1), np.array([1e-4]))
    assert len(calls) == tries
    if tries < 8:
        assert np.log2(2 * slope * widths.item() / 1e-5) == pytest.approx(0, abs=0.5)


@pytest.mark.parametrize(("second", "count"), [(1.1e-5, 2), (0.9e-5, 1), (np.nan, None)])
def test_a_gradient_under_a_hundred_thousandth_of_the_largest_is_no_signal(second, count):
    model = Keys(log_likelihood=lambda y, x, t: x**2 @ [1, second])
    directions = signals._directions(model, DATA.values, 0, np.eye(2), np.full(2, 0.25))
    assert (None if directions is None else len(directions)) == count


def test_signals_are_kept_for_the_row_that_has_most_and_a_row_with_one_reading_counts():
    model = Keys(log_likelihood=lambda y, x, t: -np.nansum((x - y) ** 2, axis=1))
    y = np.array([[1.0, 2], [np.nan, 2], [np.nan, np.nan]])
    with np.errstate(divide="ignore"):
        matrices = signals.find_signals(model, y, np.zeros((3, 2)), np.ones(2)).matrices
    assert_allclose(
        matrices.swapaxes(1, 2) @ matrices, [np.eye(2), np.diag([0, 1]), np.zeros((2, 2))], atol=1e-9
    )


def test_redrawn_particles_straddle_the_mean_and_move_on_through_an_empty_row(level):
    whole = linear.linear_twisted(level, DATA)._closely(level, DATA)
    redrawing = filtering.RedrawingProposal(whole, np.random.default_rng(0))
    first, second = np.full((2, 1, 4), np.nan)
    redrawing.advance(None, 1, DATA.values[0], None, None, first, np.zeros(4))
    assert_allclose(first[0, :2] + first[0, 2:], 2, atol=1e-4)
    redrawing.model = Keys(sample_transition=lambda x, t, _: x + t)
    redrawing.advance(None, 2, DATA.values[1], first, None, second, np.zeros(4))
    assert_allclose(second, first + 2)


@pytest.mark.parametrize(("means", "sds", "distance"), [([0, 3], [1, 1], 3), ([0, 0], [1, np.e], 1)])
def test_laws_are_as_far_apart_as_their_furthest_rows(means, sds, distance):
    old = SignalLaws(np.zeros((2, 1)), np.ones((2, 1, 1)))
    new = SignalLaws(np.reshape(means, (2, 1)), np.reshape(sds, (2, 1, 1)))
    assert approximation._distance(old, new) == pytest.approx(distance)


def test_each_rows_absent_signals_get_an_sd_of_one():
    roots = np.tile(np.diag([2.0, 0]), (3, 1, 1))
    assert_array_equal(approximation.with_some_spread(roots), [np.diag([2, 1])] * 3)


def test_a_matrix_for_each_step_goes_with_one_noise_for_all():
    model = Stub(
        transition_root=np.array([[5.0]]),
        transition_matrix=np.array([[[1.0]], [[2.0]]]),
        transition_offset=np.zeros(1),
    )
    assert_array_equal(passes.dynamics_of(model).jacobians, [[[5, 1]], [[5, 2]]])


def whole_of(y, log_likelihood, curvature=-1.0):
    """Its path is 1000 times the row's number, and its signals have sds of 3."""
    y = np.array(y, float)[:, None]
    path = 1000.0 * np.arange(len(y) + 1)[:, None]
    return Stub(
        problem=Stub(model=Keys(log_likelihood=log_likelihood), y=y, matrices=np.ones((len(y), 1, 1))),
        sites=flat_sites(len(y), 1)._replace(curvatures=np.full((len(y), 1, 1), curvature)),
        path=path,
        signal_laws=lambda: SignalLaws(path[1:], np.full((len(y), 1, 1), 3.0)),
    )


def test_a_second_peak_is_looked_for_about_each_rows_own_state():
    def log_likelihood(y, x, t):
        return -1.0 * (np.abs(x[:, 0] - 1000 * t) < 0.1)

    assert site_guide.has_several_peaks(whole_of([0, 0], log_likelihood))


@pytest.mark.parametrize(("curvature", "runs"), [(-1.0, [[0, 1]]), (0.0, []), (0.5, [])])
def test_outliers_need_a_site_that_curves_upwards_and_peak_where_the_density_is_a_number(curvature, runs):
    def log_likelihood(y, x, t):
        gaps = x[:, 0] - 1000 * t
        return np.where(gaps < -50, np.nan, -np.abs(gaps - y[0]))

    peaks, found = rivals._outliers(whole_of([9, 9], log_likelihood, curvature))
    assert [run.tolist() for run in found] == runs
    if runs:
        assert_allclose(peaks, [1009, 2009], atol=0.2)


def test_a_followed_row_gets_a_hundred_times_its_precision_and_a_run_is_passed_by_to_its_very_ends(
    monkeypatch,
):
    monkeypatch.setattr(rivals, "_outliers", returning((np.zeros(5), [np.array([1, 2, 3])])))
    followed, _, _, until, since = rivals._other_readings(whole_of([0] * 5, None, curvature=1.0))
    assert_allclose(followed.curvatures.ravel(), [1, 100 / 9, 100 / 9, 100 / 9, 1])
    assert_array_equal(
        [until.curvatures.ravel(), since.curvatures.ravel()], [[0, 0, 0, 0, 1], [1, 0, 0, 0, 0]]
    )


@pytest.mark.parametrize(("misfit", "fits"), [(0.19 / 9, True), (0.21 / 9, False)])
def test_a_move_of_one_sd_downwards_costs_stale_sites_nine_times_their_misfit(misfit, fits):
    kept = site_guide.SiteGuide(None, Stub(misfits=np.array([misfit])), np.ones((2, 1)), np.ones((1, 1)), [])
    moved = Stub(path=np.zeros((2, 1)), problem=Stub(signals_of=lambda path: path[1:]))
    assert kept._still_fits(moved) == fits


def test_a_width_is_tried_again_while_any_variable_needs_it():
    model = Keys(log_likelihood=lambda y, x, t: x @ [0.05, 1e7])
    widths = signals._suited_widths(model, DATA.values, 0, np.zeros(2), np.full(2, 1e-4))
    assert_allclose(np.log2(2 * widths * [0.05, 1e7] / 1e-5), 0, atol=0.5)


def test_one_impossible_point_leaves_no_directions():
    model = Keys(log_likelihood=lambda y, x, t: np.where(x[:, 0] > 1.1, -np.inf, x[:, 1]))
    assert signals._directions(model, DATA.values, 0, np.eye(2), np.full(2, 0.25)) is None


def test_densities_that_are_equal_but_impossible_near_the_path_are_not_shared():
    model = Keys(log_likelihood=lambda y, x, t: np.array([0, -np.inf, 0]))
    assert not together.share_a_density([model, model], DATA.values, np.ones((4, 1)))


def test_a_site_keeps_only_its_downward_curvature():
    rotation = stats.special_ortho_group.rvs(3, random_state=0)
    site = flat_sites(1, 3)._replace(curvatures=(rotation * [2, -1, 3] @ rotation.T)[None])
    assert_allclose(site.concave().curvatures[0], rotation * [2, 0, 3] @ rotation.T)
