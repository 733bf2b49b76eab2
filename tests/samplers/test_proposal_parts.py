"""The parts of the twisted filters, EIS-MT and the grid yardstick, against closed forms and on both sides of each limit."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, stats

from pis.core.findings import Gravity
from pis.reference import grid
from pis.samplers.conditional import Likelihood, LinearMap
from pis.samplers.eis import modes, unimodality
from pis.samplers.eis.split import Split, SplitDraw, leading_split
from pis.samplers.twisted import guide, trial
from pis.samplers.twisted.linear import approximation, measuring, sites
from pis.samplers.twisted.linear.filtering import RedrawingProposal
from pis.samplers.twisted.linear.guide import SiteGuide, _prior_spread
from pis.samplers.twisted.linear.sites import SignalLaws, Sites
from tests.helpers import answer, make_model, named
from tests.stand_ins import estimate_of

ALTERNATING = np.array([1.0, -1, 1, -1]) * 0.75**0.5  # of mean 0, and variance 1 with ddof=1


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    ("variance", "pilot_variance", "shortfall", "is_good"),
    [
        (0.29, 0, 0, True),
        (0.31, 0, 0, False),
        (7.9, 1, 0, True),
        (8.1, 1, 0, False),
        (0.16, 0.84, 0.1 + 0.08 + 1.49, True),
        (0.16, 0.84, 0.1 + 0.08 + 1.51, False),
        (3, 1, 0.1 + 0.5 + 2.99, True),
        (3, 1, 0.1 + 0.5 + 3.01, False),
    ],
)
def test_a_twist_must_be_quiet_for_its_cost_and_lose_no_evidence(
    variance, pilot_variance, shortfall, is_good
):
    twisted = -7 - shortfall + variance**0.5 * ALTERNATING
    assert trial.evidence_is_as_good(twisted, -7 + pilot_variance**0.5 * ALTERNATING) == is_good


@pytest.mark.parametrize(("spread", "is_unsteady"), [(0.29, False), (0.31, True)])
def test_pilots_are_unsteady_if_their_means_differ_by_015_sds(spread, is_unsteady):
    assert trial.are_unsteady([estimate_of([[0, spread * sign]], 2) for sign in ALTERNATING]) == is_unsteady


@pytest.mark.parametrize(("sd", "lost_by", "wins"), [(2.4, 0, True), (2.6, 4.9, False), (2.6, 5.1, True)])
def test_a_twist_is_too_sure_beside_pilots_that_have_found_the_path(sd, lost_by, wins):
    runs = trial.Runs(
        np.zeros(2), [np.array([[-1.0]]), np.array([[1.0]])], [np.array([9.0]), np.array([1.0])]
    )
    pilots = [
        estimate_of([[0], [0]], [[0], [width]], log_evidence=-lost_by - 99 * (width > 9))
        for width in (sd, sd, 99)
    ]
    assert trial.beats_unsteady_pilots(runs, pilots[: 2 + bool(lost_by)]) == wins


def test_a_guide_has_widths_of_a_hundredth_of_an_sd_and_a_trend_is_exact_on_a_plane(rng):
    found = guide.guide_from(np.array([[1, 50], [2, 0], [3, 0.0]]), np.array([[1, 0], [9, 0], [2, 0.0]]), 1)
    assert found.points.tolist() == [[0, 1, 50], [0, 2, 0]]
    np.testing.assert_allclose(found.widths, [[0.01, 0.02, 5e-5], [0.01, 0.09, 5e-5]])
    positions = rng.random((6, 2))
    terms = rng.random((2, 3, 4))
    plane = 5 + np.tensordot(positions, terms, 1)
    np.testing.assert_allclose(guide.fit_trend(positions[:5], plane[:5]).at(positions), plane)


def one_site(centre, slope, curvature):
    return Sites(np.array([[centre]]), np.array([[slope]]), np.array([[[curvature]]]), np.zeros(1))


def test_sites_blend_as_quadratics_do():
    first, second = one_site(1.0, 2.0, 3.0), one_site(-1.0, 0.5, -1.0)
    signals = np.array([[0.0, 1, 3]])
    np.testing.assert_allclose(first.log_at(0, signals), [-3.5, 0, -2])
    expected = 0.75 * first.log_at(0, signals) + 0.25 * second.log_at(0, signals)
    np.testing.assert_allclose(np.diff(first.towards(second, 0.25).log_at(0, signals)), np.diff(expected))
    assert (first.concave().curvatures, second.concave().curvatures) == (3, 0)


@pytest.mark.parametrize(("size", "tolerance"), [(1, 1e-6), (3, 0.5)])
def test_the_nodes_stand_for_a_standard_normal(size, tolerance):
    points, log_weights = sites._nodes(size)
    weights = np.exp(log_weights)
    np.testing.assert_allclose((points.T * weights) @ points, np.eye(size), atol=1e-12)
    assert (weights.sum(), np.mean(weights @ points**4)) == (
        pytest.approx(1),
        pytest.approx(3, abs=tolerance),
    )


def test_a_site_gives_the_moments_that_the_true_density_would():
    model = SimpleNamespace(log_likelihood=lambda y, x, t: stats.poisson.logpmf(y[0], np.exp(x[:, 0])))
    fitted = one_site(0.5, 0.0, 1.0)  # times N(0.5, 1) it gives the law
    laws = SignalLaws(np.array([[0.5]]), np.array([[[0.5**0.5]]]))
    assert sites.fit_sites(model, np.array([[2.0]]), np.ones((1, 1, 1)), np.array([0]), fitted, laws)
    x = np.linspace(-7, 5, 2001)
    tilted = stats.norm.pdf(x, 0.5) * stats.poisson.pmf(2, np.exp(x))
    mean = np.average(x, weights=tilted)
    variance = np.average((x - mean) ** 2, weights=tilted)
    assert (laws.means.item(), laws.sds.item() ** 2) == pytest.approx((mean, variance), rel=1e-3)
    assert (fitted.curvatures.item(), fitted.slopes_at(laws.means).item()) == pytest.approx(
        (1 / variance - 1, mean - 0.5), rel=1e-3
    )
    assert fitted.misfits[0] == pytest.approx(
        stats.entropy(tilted, stats.norm.pdf(x, mean, variance**0.5)), rel=0.02
    )


def test_laws_are_apart_by_their_means_in_sds_or_their_sds_in_logs():
    old = SignalLaws(np.zeros((1, 1)), np.full((1, 1, 1), 4.0))
    distances = [
        approximation._distance(old, SignalLaws(np.array([[mean]]), np.full((1, 1, 1), 2.0)))
        for mean in (-3, 1)
    ]
    assert distances == pytest.approx([1.5, np.log(2)])


@pytest.mark.parametrize(("misfit", "fits"), [(0.19 / 72, True), (0.21 / 72, False)])
def test_stale_sites_may_add_a_fifth_to_the_weights_variance(misfit, fits):
    kept = SiteGuide(
        None, SimpleNamespace(misfits=np.array([misfit])), np.ones((2, 1)), np.array([[3.0]]), []
    )
    moved = SimpleNamespace(
        path=np.full((2, 1), 7.0), problem=SimpleNamespace(signals_of=lambda path: path[1:])
    )
    assert kept._still_fits(moved) == fits


def test_the_judged_rows_and_their_gaps():
    y = np.where(np.arange(20) == 19, np.nan, 1.0)[:, None]
    assert measuring.rows_to_judge(y, np.isin(np.arange(20), [0, 7]) * 1.0, 2) == [4, 8, 11, 18]
    shifts = 0.3 + 0.1 * np.tile(ALTERNATING, 2)
    runs = ((5 + 2 * (shift + np.array([[-1.5, 1.5]])), np.ones(2)) for shift in shifts)
    of_mean, of_sd = measuring.gaps_at(0, estimate_of(5, 2), ["x"], lambda: next(runs))
    spread = (2.25 + shifts.var()) ** 0.5
    assert of_mean[:2] == pytest.approx((0.3, stats.sem(shifts)))
    assert of_sd[:2] == pytest.approx((spread - 1, stats.sem(shifts**2) / (1 + spread)))


@pytest.mark.parametrize(
    ("size", "error", "gravity"),
    [(0.44, 0.1, None), (0.46, 0.1, Gravity.GRAVE), (0, 0.19, None), (0, 0.21, Gravity.CAUTION)],
)
def test_filtered_states_are_doubted_three_errors_beyond_three_tolerances(size, error, gravity):
    found = measuring.measurement_of(
        [measuring.Gap(0.1, 0, 0, "a"), measuring.Gap(size, error, 4, "b")], 0.05
    )
    assert found.error == pytest.approx(np.hypot(0.1, size) / 2**0.5)
    assert (found.warning and found.warning.gravity) == gravity
    assert not gravity or "at step 5" in found.warning.message


class TwoBumps:
    """In the first variable; the second is observed once, as 1 with an sd of 1."""

    def log_likelihood(self, y, x):
        bumps = np.logaddexp(stats.norm.logpdf(x[:, 0], 3, 0.3), stats.norm.logpdf(x[:, 0], -2, 0.5))
        return bumps + stats.norm.logpdf(1, x[:, 1])


def test_modes_have_the_places_variances_and_masses_of_a_mixture(rng):
    found = modes.search_modes(Likelihood(TwoBumps(), None), np.zeros(2), np.diag([2.0, 1]), rng)
    centres, variances = np.array([[-2, 3], [0.25, 0.09]])
    masses = stats.norm.pdf(centres, 0, np.sqrt(4 + variances))
    np.testing.assert_allclose(found.masses, masses / masses.sum(), rtol=1e-3)
    np.testing.assert_allclose(
        found.z, np.column_stack([2 * centres / (4 + variances), [0.5, 0.5]]), atol=1e-3
    )
    np.testing.assert_allclose(found.covs[:, 0, 0], variances / (4 + variances), rtol=1e-3)
    split = modes.automatic_split(Likelihood(TwoBumps(), None), np.zeros(2), np.diag([2.0, 1]), 1000, rng)
    assert split == ([0], [1], [])
    assert modes._candidates(np.array([1, 5, 2, 4, 3.0])) == [
        [1],
        [3],
        [4],
        [2],
        [1, 3],
        [1, 3, 4],
        [1, 3, 4, 2],
    ]


def test_the_likely_ess_is_from_the_weights_second_moment():
    cov = np.array([[0.3, 0.1], [0.1, 0.5]])
    one = modes.Modes(np.array([[0.8, 9]]), cov[None], np.ones(1))
    moment, _ = integrate.quad(lambda z: stats.norm.pdf(z, 0.8, 0.3**0.5) ** 2 / stats.norm.pdf(z), -9, 9)
    assert modes._likely_ess(one, np.ones(1), [0], 100) == pytest.approx(100 / moment)
    assert modes._variance_from([0], one, np.diag([2.0, 3])) == pytest.approx([4 * 0.3 + 9 * 0.01 / 0.3])


def test_tracking_hides_the_variance_given_the_drawn_coordinates(rng):
    root = np.array([[1, 0.5, 0], [0, 1, 0.7], [0.3, 0, 2]])
    likelihood = Likelihood(
        SimpleNamespace(log_likelihood=lambda y, x: -((x - 1) ** 2).sum(axis=1) / 2), None
    )
    assert leading_split([1, 1], 4) == ([0], [1], [2, 3]) and leading_split([1], 3) == ([0], [1, 2], [])
    draw = SplitDraw(
        likelihood, np.zeros(3), root, Split([], [0], [1, 2]), rng.standard_normal((4000, 1)), False
    )
    tracked = root[:, 1:]
    hidden = np.diag(tracked @ np.linalg.inv(np.eye(2) + tracked.T @ tracked) @ tracked.T)
    np.testing.assert_allclose(draw.hidden_variance(np.full(4000, 1 / 4000)), hidden, rtol=1e-5)
    np.testing.assert_allclose((draw.scattered(rng) - draw.x).var(axis=0), hidden, rtol=0.09)


def test_convexity_is_by_the_eigenvalues_and_the_grid_follows_the_likelihoods_width(rng):
    halves = rng.standard_normal((200, 3, 3))
    hessians = halves + halves.swapaxes(1, 2) + 3 * np.eye(3)
    np.testing.assert_array_equal(unimodality._is_convex(hessians), np.linalg.eigvalsh(hessians)[:, 0] > 0)
    assert unimodality._is_convex(np.ones((1, 2, 2))) and unimodality._is_convex(np.zeros((1, 2, 2)))
    likelihood = Likelihood(SimpleNamespace(log_likelihood=lambda y, x: -2 * x[:, 0] ** 2), None)
    nodes, shape = unimodality._grid(LinearMap(likelihood, np.zeros((1, 1)), np.ones((1, 1))))
    assert shape == (215,) and nodes[[0, 107, -1], 0] == pytest.approx(
        [-6, 0, 6]
    )  # eight to a width of 5 ** -0.5


def test_a_grid_is_widened_where_mass_reaches_it_and_two_grids_must_agree():
    first = grid._Grid(1.0, 9.0, 10)
    assert [first.widened(edge) for edge in ("low", "high", None)] == [(-1, 9, 15), (1, 11, 15), (-1, 11, 20)]
    grid._check_edges(np.array([[0.9e-10, 1, 0.9e-10]]))
    for masses, edge in (([1.1e-10, 1, 0], "low"), ([0, 1, 1.1e-10], "high")):
        with pytest.raises(grid._Unresolved) as caught:
            grid._check_edges(np.array([masses, [0, 1, 0]]))
        assert caught.value.edge == edge
    fine = estimate_of([[0], [1]], 2, log_evidence=-3.0)
    for by_mean, by_sd, by_evidence, agree in ((0.9, 1, 1.9, True), (1.1, 1, 0, False), (0, 0, 2.1, False)):
        coarse = estimate_of(
            [[0], [1 - by_mean * 1e-5]], 2 + by_sd * 1e-5, log_evidence=-3 - by_evidence * 1e-5
        )
        assert grid._agree(coarse, fine, np.zeros(1)) == agree


def test_a_filters_diagnostics_are_those_of_its_weights():
    model = named("linear_gaussian", A=0, Q=1, C=1, R=1)
    y = np.array([0.2, 3.0, 0.1, 0.4])
    outcome = answer(
        model, "bootstrap", y, particles=20_000, reference=False, resampler=named("systematic", threshold=0.5)
    )
    table = outcome.tables["diagnostics"]
    share = 3**0.5 / 2 * np.exp(-(y**2) / 6)  # of the ESS that each row alone keeps
    expected = np.array([share[0], share[0] * share[1], share[2], share[2] * share[3]])
    np.testing.assert_allclose(table["ess"] / 20_000, expected, rtol=0.08)
    np.testing.assert_allclose(table["cv"], np.sqrt(20_000 / table["ess"] - 1))
    np.testing.assert_allclose(table["log_evidence"], np.cumsum(stats.norm.logpdf(y, 0, 2**0.5)), atol=0.07)
    assert (list(table["step"]), list(table["resampled"])) == ([1, 2, 3, 4], [0, 1, 0, 0])
    assert (
        outcome.metrics["ess"] == pytest.approx(table["ess"].mean())
        and outcome.metrics["resampling_rate"] == 0.25
    )


def changing_model(rng):
    """Every matrix and offset of its dynamics differs from step to step."""
    A, roots = rng.normal(0, 0.6, (2, 4, 2, 2))
    keys = {"A": A.tolist(), "Q": (roots @ roots.swapaxes(1, 2)).tolist(), "C": [[1, -2]], "R": 0.5}
    model = make_model("linear_gaussian", m0=[1, -1], P0=[2, 3], steps=4, **keys)
    members = (
        "variables",
        "initial_mean",
        "initial_cov",
        "transition_matrix",
        "transition_cov",
        "transition_root",
    )
    return SimpleNamespace(
        transition_offset=rng.normal(size=(4, 2)), **{name: getattr(model, name) for name in members}
    )


def test_the_path_under_sites_is_the_joint_normals_when_the_dynamics_change_by_step(rng):
    model = changing_model(rng)
    loadings, means = [np.eye(2, 10) * np.sqrt([[2], [3]])], [model.initial_mean]
    for t, A in enumerate(model.transition_matrix):
        loadings.append(A @ loadings[-1] + model.transition_root[t] @ np.eye(2, 10, 2 + 2 * t))
        means.append(A @ means[-1] + model.transition_offset[t])
    matrices, y = rng.normal(size=(4, 1, 2)), rng.normal(size=(4, 1))
    design = (matrices @ loadings[1:])[:, 0]
    cov = np.linalg.inv(np.eye(10) + 2 * design.T @ design)
    z = 2 * cov @ design.T @ (y[:, 0] - np.sum(matrices[:, 0] * means[1:], axis=1))

    exact_sites = Sites(y, np.zeros((4, 1)), np.full((4, 1, 1), 2.0), np.zeros(4))
    found = approximation.approximate(
        approximation.problem_of(model, y, matrices), exact_sites, rng.normal(size=(5, 2))
    )
    np.testing.assert_allclose(found.path, means + loadings @ z)
    np.testing.assert_allclose(found.signal_laws().sds[:, 0] ** 2, np.diag(design @ cov @ design.T))
    np.testing.assert_allclose(
        found.last_law.root @ found.last_law.root.T, loadings[-1] @ cov @ loadings[-1].T
    )
    widest = np.einsum("tii->ti", model.transition_cov).max(axis=0)
    np.testing.assert_allclose(_prior_spread(model) ** 2, np.array([2, 3]) + widest)


@pytest.mark.parametrize(
    ("row", "move", "allowance", "misfit", "is_due"),
    [
        (20, 0, -999, 0, True),
        (19, 0, 999, 0.0049, False),
        (19, 0, 16, 0.0051, True),
        (19, 0, 15, 0.0051, False),
        (17, 0, -999, 0, True),
        (19, 1.1, -603, 0, True),
        (19, 1.1, -604, 0, False),
        (19, 0.9, 0, 0, False),
    ],
)
def test_sites_are_swept_as_the_rows_double_and_when_they_misfit_within_an_allowance(
    row, move, allowance, misfit, is_due
):
    misfits = np.append(np.full(18, misfit / 18), 9)
    proposal = SimpleNamespace(
        allowance=allowance, last_swept=10, last_observed=17, sites=SimpleNamespace(misfits=misfits)
    )
    assert RedrawingProposal._is_sweep_due(proposal, row, move) == is_due
