"""The grid filter against dense Gaussian algebra, and its rules for widening, refining and giving up."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pis.core.types import Estimate
from pis.reference import grid
from pis.reference.grid import _Grid, _Unresolved
from tests.stand_ins import Keys, estimate_of

NODES = np.linspace(-9, 11, 81)
SPACING = 0.25
START = 0.7
NOISE_SD = 0.8
Y = np.array([[1.0], [np.nan], [0.5], [2.5], [1.5]])

KNOWN_START = {"initial_mean": np.array([START]), "initial_cov": np.zeros((1, 1))}
NORMAL_START = {"log_initial": lambda x: stats.norm.logpdf(x[:, 0], START)}


def moved(x, t):
    return 0.5 * x + 0.3 * t


ADDITIVE = {
    "transition_mean": moved,
    "transition_cov": np.array([[NOISE_SD**2]]),
    **dict.fromkeys(["noise_size", "propagate", "transition_root"], 1),
}


def drifting(**members):
    """An autoregression whose drift grows with the step, observed with unit noise."""
    usual = {
        "variables": ["x"],
        "sample_initial": lambda count, rng: rng.normal(START, 1, (count, 1)),
        "sample_transition": lambda x, t, rng: rng.normal(moved(x, t), NOISE_SD),
        "log_transition": lambda new, x, t: (
            -0.5 * ((new - moved(x, t))[:, 0] / NOISE_SD) ** 2 - np.log(NOISE_SD * np.sqrt(2 * np.pi))
        ),
        "log_likelihood": lambda y, x, t: -0.5 * ((y[0] - x[:, 0]) ** 2 + np.log(2 * np.pi)),
    }
    return Keys(**usual | members)


def dense_posterior(start_sd, rows):
    """Every state's mean and sd given the first rows, and their log-density."""
    steps = np.arange(len(Y) + 1)
    carried = np.tril(0.5 ** np.subtract.outer(steps, steps))[1:]
    mean = carried @ np.append(START, 0.3 * steps[1:])
    cov = carried * np.append(start_sd, np.full(len(Y), NOISE_SD)) ** 2 @ carried.T
    seen = np.flatnonzero(~np.isnan(Y[:rows, 0]))
    of_y = cov[np.ix_(seen, seen)] + np.eye(len(seen))
    gain = cov[:, seen] @ np.linalg.inv(of_y)
    log_density = stats.multivariate_normal.logpdf(Y[seen, 0], mean[seen], of_y)
    return mean + gain @ (Y[seen, 0] - mean[seen]), np.sqrt(np.diag(cov - gain @ cov[seen])), log_density


@pytest.mark.parametrize("noise", [{}, ADDITIVE], ids=["density", "additive"])
@pytest.mark.parametrize(("start", "start_sd"), [(KNOWN_START, 0), (NORMAL_START, 1)])
@pytest.mark.parametrize("smooth", [False, True])
def test_a_grid_gives_the_gaussian_posterior_across_chunks_and_gaps(
    noise, start, start_sd, smooth, monkeypatch
):
    monkeypatch.setattr(grid, "_CHUNK", 2)
    estimate = grid._on_grid(drifting(**noise, **start), Y, NODES, smooth)
    for row in range(len(Y)):
        mean, sd, log_evidence = dense_posterior(start_sd, row + 1)
        assert_allclose([estimate.mean[row, 0], estimate.sd[row, 0]], [mean[row], sd[row]])
    assert estimate.log_evidence == pytest.approx(log_evidence)
    if smooth:
        assert_allclose([estimate.smoothed.mean[:, 0], estimate.smoothed.sd[:, 0]], [mean, sd])
    else:
        assert estimate.smoothed is None


def test_the_model_is_asked_about_each_of_its_steps_and_no_later_one():
    moves = []
    scores = []
    members = ADDITIVE | {
        "transition_mean": lambda x, t: moves.append(t) or 0.5 * x,
        "log_likelihood": lambda y, x, t: scores.append(t) or np.zeros(len(x)),
    }
    partly_seen = np.array([[1, 1], [np.nan, np.nan], [np.nan, 1]])
    grid._on_grid(drifting(**members, **NORMAL_START), partly_seen, NODES, False)
    assert moves == [1, 2, 3]
    assert scores == [1, 3]


def test_a_known_start_moves_by_the_first_steps_own_noise():
    by_step = ADDITIVE | {"transition_cov": np.array([[[0.25]], [[9.0]]])}
    mass = grid._first_prediction(drifting(**by_step, **KNOWN_START), NODES, None)
    assert_allclose(mass, SPACING * stats.norm.pdf(NODES, moved(START, 1), 0.5))


@pytest.mark.parametrize("noise", [{}, ADDITIVE], ids=["density", "additive"])
@pytest.mark.parametrize(("time_invariant", "step"), [(False, 4), (True, 1)])
def test_transitions_are_densities_times_the_spacing(noise, time_invariant, step):
    transitions = grid._transitions(drifting(**noise, time_invariant=time_invariant), NODES)
    expected = SPACING * stats.norm.pdf(NODES, moved(NODES[30:33, None], step), NOISE_SD)
    assert_allclose(transitions(4, slice(30, 33)), expected)


@pytest.mark.parametrize("noise", [{}, ADDITIVE], ids=["density", "additive"])
def test_far_transitions_are_too_small_to_pass_for_evidence_but_never_subnormal(noise):
    far = grid._transitions(drifting(**noise), np.array([0.0, 1.0, 500.0]))(1, slice(0, 1))[0, -1]
    assert far > np.finfo(float).tiny
    with pytest.raises(_Unresolved):
        grid._update(np.array([far]), None, np.empty(1))


def test_only_negligible_ends_are_left_out_of_a_move():
    assert grid._support(np.array([0, 0.9e-30, 1.1e-30, 0, 1, 1e-31])) == slice(2, 5)


def test_moments_on_a_circle_join_the_turns():
    nodes = np.array([10.0, 190.0, 366.0])
    masses = np.array([[0.5, 0, 0.5], [1, 0, 0]])
    assert_allclose(grid._moments(masses, nodes, np.zeros(1)), [[188, 10], [178, 0]])
    assert_allclose(grid._moments(masses, nodes, np.array([360.0])), [[8, 10], [2, 0]], atol=1e-9)


@pytest.mark.parametrize(("share", "is_enough"), [(0.9e-3, False), (1.1e-3, True)])
def test_a_grid_must_hold_a_thousandth_of_the_initial_law(share, is_enough):
    model = drifting(log_initial=lambda x: stats.norm.logpdf(x[:, 0]) + np.log(share))
    transitions = grid._transitions(model, NODES)
    if is_enough:
        assert grid._first_prediction(model, NODES, transitions).sum() == pytest.approx(share)
    else:
        with pytest.raises(_Unresolved):
            grid._first_prediction(model, NODES, transitions)


def test_an_update_is_bayes_rule_at_any_level_of_the_scores():
    filtered = np.empty(2)
    increment = grid._update(np.array([0.2, 0.6]), np.log([3.0, 1.0]) - 5000, filtered)
    assert increment == pytest.approx(np.log(1.2) - 5000, abs=1e-9)
    assert_allclose(filtered, 0.5)
    assert grid._update(np.array([0.2, 0.6]), None, filtered) == pytest.approx(np.log(0.8))
    assert_allclose(filtered, [0.25, 0.75])
    assert grid._update(np.array([1.1e-240, 0]), None, filtered) == pytest.approx(np.log(1.1e-240))


@pytest.mark.parametrize(
    ("predicted", "scores"),
    [([0.5, 0.5], [-np.inf, -np.inf]), ([0.5, 0.5], [np.nan, 0]), ([0.9e-240, 1], [0, -np.inf])],
)
def test_an_observation_that_no_node_explains_names_no_edge(predicted, scores):
    with pytest.raises(_Unresolved) as problem:
        grid._update(np.array(predicted), np.array(scores), np.empty(2))
    assert problem.value.edge is None


@pytest.mark.parametrize(
    ("low", "high", "edge"),
    [(1.1e-10, 0, "low"), (0, 1.1e-10, "high"), (0.1, 0.2, "high"), (0.2, 0.1, "low")],
)
def test_the_edge_with_more_mass_at_any_step_is_named(low, high, edge):
    with pytest.raises(_Unresolved) as problem:
        grid._check_edges(np.array([[0, 0.5, 0.5, 0], [low, 0.5, 0.5, high]]))
    assert problem.value.edge == edge
    grid._check_edges(np.array([[0.9e-10, 0.5, 0.5, 0.9e-10]]))


def test_a_grid_that_cuts_off_the_posterior_is_refused():
    with pytest.raises(_Unresolved) as problem:
        grid._on_grid(drifting(**NORMAL_START), Y, NODES[NODES < 3], False)
    assert problem.value.edge == "high"


@pytest.mark.parametrize(
    ("edge", "widened"), [("low", (0, 10, 150)), ("high", (2, 12, 150)), (None, (0, 12, 200))]
)
def test_a_grid_widens_by_a_quarter_at_the_edge_that_failed_and_grows_finer(edge, widened):
    assert _Grid(2, 10, 100).widened(edge) == widened


@pytest.mark.parametrize(
    ("size", "steps", "smooth", "is_affordable"),
    [
        (8200, 1, False, True),
        (8201, 1, False, False),
        (5000, 11_900, False, True),
        (5000, 12_100, False, False),
        (100, 1_990_000, True, True),
        (100, 2_010_000, True, False),
        (100, 2_010_000, False, True),
    ],
)
def test_a_grid_is_limited_in_nodes_work_and_what_smoothing_stores(size, steps, smooth, is_affordable):
    assert _Grid(0, 1, size).is_affordable(steps, smooth) == is_affordable


def test_a_grid_of_infinite_width_is_not_affordable():
    assert not _Grid(-1e308, 1e308, 10).is_affordable(1, False)


@pytest.mark.parametrize(("steps", "reach"), [(3, 6), (100, 5050), (500, 5050)])
def test_the_first_grid_is_twice_as_wide_as_the_priors_first_hundred_steps(steps, reach):
    model = Keys(
        sample_initial=lambda count, _: np.linspace(4, 6, count),
        sample_transition=lambda x, t, _: x + t * np.linspace(-1, 1, len(x)),
    )
    first = grid._first_grid(model, steps, None)
    assert (first.low, first.high) == pytest.approx((5 - 2 * (1 + reach), 5 + 2 * (1 + reach)))


def test_the_first_grid_covers_a_start_that_the_dynamics_leave():
    model = Keys(
        sample_initial=lambda count, _: np.linspace(-1, 3, count), sample_transition=lambda x, *_: 0 * x
    )
    assert grid._first_grid(model, 2, None)[:2] == (-3, 5)


@pytest.mark.parametrize(
    ("of_mean", "of_sd", "of_evidence", "agrees"),
    [
        (1.9e-5, 1.9e-5, 2.9e-5, True),
        (2.1e-5, 2.1e-5, 0, False),
        (-2.1e-5, -2.1e-5, 0, False),
        (0, 0, 3.1e-5, False),
        (0, 0, -3.1e-5, False),
        (360, 0, 0, True),
    ],
)
def test_grids_agree_to_a_hundred_thousandth_of_an_sd_and_of_a_nat_a_step(
    of_mean, of_sd, of_evidence, agrees
):
    last = np.array([[0], [0], [1]])
    fine = Estimate(np.ones((3, 1)), np.full((3, 1), 4.0), log_evidence=-7.0)
    coarse = Estimate(fine.mean + of_mean * last, fine.sd + of_sd * last, log_evidence=-7 + of_evidence)
    assert grid._agree(coarse, fine, np.array([360.0])) == agrees


def test_an_evidence_of_zero_agrees_with_a_rounding_of_it():
    exact, rounded = (estimate_of(0, log_evidence=value) for value in (0.0, 1e-12))
    assert grid._agree(exact, rounded, np.zeros(1))
    assert grid._agree(rounded, exact, np.zeros(1))


def filtered_by_script(means, monkeypatch):
    """Each grid in turn gives the next mean, or fails at the edge that stands in its place."""
    script = iter(means)
    tried = []

    def on_grid(model, y, nodes, smooth):
        tried.append((nodes[0], nodes[-1], len(nodes)))
        outcome = next(script)
        if isinstance(outcome, str):
            raise _Unresolved(outcome)
        return estimate_of(outcome)

    monkeypatch.setattr(grid, "_on_grid", on_grid)
    monkeypatch.setattr(grid, "_first_grid", lambda *_: _Grid(0, 4, 1600))
    return grid.grid_filter(drifting(), Y, None), tried


def test_the_finer_of_the_first_two_grids_that_agree_is_the_answer(monkeypatch):
    estimate, tried = filtered_by_script([1, 2, 2 + 1e-6], monkeypatch)
    assert estimate.mean.item() == 2 + 1e-6
    assert tried == [(0, 4, 1600), (0, 4, 2400), (0, 4, 3600)]


def test_a_widened_grid_is_not_compared_with_the_one_before_the_failure(monkeypatch):
    _, tried = filtered_by_script([1, "low", 1, 1], monkeypatch)
    assert tried[2:] == [(-1, 4, 3600), (-1, 4, 5400)]


def test_grids_that_never_agree_give_no_answer(monkeypatch):
    estimate, tried = filtered_by_script(range(9), monkeypatch)
    assert estimate is None
    assert tried[-1] == (0, 4, 8100)
