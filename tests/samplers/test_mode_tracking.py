"""Mode tracking's choice of a split, its draws and its grid, against closed forms."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydantic import ValidationError
from scipy import stats

from pis.core.errors import PisError
from pis.machine.jit import interpreted
from pis.samplers.conditional import Likelihood
from pis.samplers.eis import modes, split, unimodality
from pis.samplers.eis import sampler as eis
from pis.samplers.eis.modes import Modes
from pis.samplers.eis.split import Split, SplitDraw, leading_split
from tests.stand_ins import Keys, context_of

ROOT = np.array([[1, 0.5, 0], [0, 1, 0.7], [0.3, 0, 2]])
READING = np.array([1.0, -1, 2])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def gaussian_model(**members):
    """Each variable is read once, with an sd of one."""
    return Keys(
        log_likelihood=lambda y, x: stats.norm.logpdf(x - READING).sum(axis=1),
        likelihood_derivatives=lambda y, x: (READING - x, -np.ones_like(x)),
        sample_prior=print,
        **members,
    )


def sampler_of(sizes, tracking="coordinates"):
    return eis.Eis(split=sizes, tracking=tracking, qmc=False)


@pytest.mark.parametrize(("masses", "kept"), [([0.6, 0.0011, 0.0009], 2), ([0.1] * 10, 8)])
def test_a_split_is_judged_on_at_most_eight_modes_that_hold_a_thousandth(masses, kept):
    numbers = np.arange(len(masses))
    heaviest = Modes(numbers, -numbers, np.array(masses)).heaviest()
    assert_array_equal([heaviest.z, -heaviest.covs], [range(kept)] * 2)
    assert_allclose(heaviest.masses, np.divide(masses[:kept], sum(masses[:kept])))


def test_searches_that_end_within_a_tenth_of_an_sd_count_as_the_heaviest_of_them():
    factor = np.array([[2.0, 0], [1, 4]])
    offsets = np.array([[0.06, 0.079], [0, 0], [-0.06, -0.081], [5, 5]]) @ np.linalg.inv(factor)
    kept = modes._distinct(7 + offsets, np.tile(factor, (4, 1, 1)), np.array([1.0, 3, 0, 2]))
    assert kept == [1, 3, 2]


def test_a_gaussian_posterior_has_one_mode_with_its_covariance(rng):
    found = modes.search_modes(Likelihood(gaussian_model(), None), np.ones(3), ROOT[:, :2], rng, starts=3)
    cov = np.linalg.inv(np.eye(2) + ROOT[:, :2].T @ ROOT[:, :2])
    assert_allclose(found.z, [cov @ ROOT[:, :2].T @ (READING - 1)])
    assert_allclose(found.covs, [cov])
    assert_allclose(found.masses, [1])


def test_the_likely_ess_sums_over_the_modes_and_never_exceeds_the_particles():
    two = Modes(np.array([[1.0, 0], [0, -2]]), np.array([np.eye(2), 9 * np.eye(2)]), None)
    masses = np.array([0.75, 0.25])
    # A shift of m sds makes a second moment of exp(m^2), and no mode counts as wider than the prior.
    assert modes._likely_ess(two, masses, [0, 1], 100) == pytest.approx(1600 / (9 * np.e + np.e**4))
    assert modes._likely_ess(two, masses, [], 100) == 100


@pytest.mark.parametrize("reached", [[1, 1, 1], [1, 0, 1], [0, 0, 0]])
def test_the_predicted_error_is_the_bias_of_missed_modes_plus_the_variance_of_the_rest(reached, monkeypatch):
    three = Modes(
        np.array([[1.0, 1], [-1, 2], [0.5, -1]]), np.tile(np.eye(2) / 4, (3, 1, 1)), np.array([0.5, 0.3, 0.2])
    )
    ends = np.where(reached, three.z[:, 1], 5.0)[:, None]
    monkeypatch.setattr(modes, "find_modes", lambda *_: (ends, np.ones((3, 1, 1))))
    monkeypatch.setattr(modes, "_likely_ess", lambda *_: 10.0)
    error = modes._predicted_error(None, np.array([10.0, 20]), np.diag([2.0, 3]), three, [0], 100)
    points = np.array([[12.0, 23], [8, 26], [11, 17]])
    mean = np.average(points, 0, three.masses)
    if any(reached):
        masses = three.masses * reached
        variance = np.trace(np.cov(points.T, aweights=masses, ddof=0)) + 2**2 / 4
        assert error == pytest.approx(
            np.linalg.norm(np.average(points, 0, masses) - mean) ** 2 + variance / 10
        )
    else:
        wrong_ends = np.array([[12.0, 35], [8, 35], [11, 35]])
        assert error == pytest.approx(three.masses @ np.linalg.norm(wrong_ends - mean, axis=1) ** 2)


@pytest.mark.parametrize(
    ("plain_error", "particles", "expected"),
    [
        (0.9e-12, 17, ([], [0, 2], [1, 3])),
        (1.1e-12, 17, ([3], [0, 2], [1])),
        (1.0, 15, ([3], [0], [2, 1])),
        (1.0, 3, ([3], [], [0, 2, 1])),
    ],
)
def test_the_best_candidate_is_drawn_from_the_prior_and_the_widest_of_the_rest_about_the_mode(
    plain_error, particles, expected, monkeypatch
):
    def predicted_error(likelihood, centre, root, found, prior, particles):
        return {(): plain_error, (3,): 0.0}.get(tuple(prior), 0.5)

    root = np.vstack([np.diag([1.0, 2, -3, 4]), np.zeros(4)])
    variances = np.array([10, 5, 6, 1]) / 20  # of x, in the posterior
    one = Modes(np.zeros((1, 4)), np.diag(variances / [1, 4, 9, 16])[None], np.ones(1))
    monkeypatch.setattr(modes, "search_modes", lambda *_: one)
    monkeypatch.setattr(modes, "_predicted_error", predicted_error)
    assert modes.automatic_split(None, None, root, particles, None) == expected


def test_three_sizes_must_add_up_to_the_priors_rank():
    assert leading_split([2, 1, 2], 5) == ([0, 1], [2], [3, 4])
    model = gaussian_model(prior_root=np.ones((5, 3)))
    for sizes in ([1, 1, 1], [1, 1], "auto"):
        sampler_of(sizes).check(model, None)
    with pytest.raises(PisError, match="adds up to 5, but the prior has 3"):
        sampler_of([2, 1, 2]).check(model, None)


@pytest.mark.parametrize("sizes", [[], [1, 1, 1, 1]])
def test_a_split_has_one_to_three_sizes(sizes):
    with pytest.raises(ValidationError):
        sampler_of(sizes)


@pytest.mark.parametrize("from_prior", [0, 1])
@pytest.mark.parametrize("shape", [(3,), (5, 3)])
def test_on_a_gaussian_model_a_weight_is_the_evidence_given_the_draws_from_the_prior(shape, from_prior, rng):
    centres = rng.normal(size=shape)
    normals = rng.normal(size=(5, 3))
    draw = SplitDraw(
        Likelihood(gaussian_model(), None), centres, ROOT, leading_split([from_prior], 3), normals, True
    )
    rest = ROOT[:, from_prior:]
    means = centres + normals[:, :from_prior] @ ROOT[:, :from_prior].T
    assert_allclose(
        draw.log_weights, stats.multivariate_normal(READING, np.eye(3) + rest @ rest.T).logpdf(means)
    )
    assert len(draw.factors) == (1 if shape == (3,) and not from_prior else 5)


@pytest.mark.parametrize("tracked", [1, 2])
def test_eigen_tracking_hides_the_posteriors_narrowest_directions(tracked):
    count = 2000
    sampler = sampler_of([0, 3 - tracked], "eigen")
    context = context_of(count)
    draw = sampler.draw(Likelihood(gaussian_model(), None), np.zeros(3), ROOT, context)
    cov = np.linalg.inv(np.linalg.inv(ROOT @ ROOT.T) + np.eye(3))
    variances, axes = np.linalg.eigh(cov)
    narrow = axes[:, :tracked]
    assert_allclose(draw.hidden_variance(np.full(count, 1 / count)), narrow**2 @ variances[:tracked])
    assert_allclose((draw.x - cov @ READING) @ narrow, 0, atol=1e-9)
    assert_allclose((draw.scattered(context.rng) @ axes).var(axis=0), variances, rtol=4 * (2 / count) ** 0.5)


@pytest.mark.parametrize("is_eigen", [False, True])
def test_each_particles_hidden_variance_counts_by_its_weight(is_eigen, rng, monkeypatch):
    monkeypatch.setattr(split, "_tracked_variance", interpreted(split._tracked_variance))
    factors = np.tril(rng.uniform(0.5, 2, (3, 3, 3)))
    weights = np.array([0.7, 0, 0.3])
    factors[1] *= 1 if is_eigen else np.nan  # a particle without weight is not solved for
    directions = np.tile(np.eye(3), (3, 1, 1)) if is_eigen else None
    draw = Stub(factors=factors, root=ROOT, tracked=2, directions=directions)
    precisions = (factors @ factors.swapaxes(1, 2))[::2, :2, :2]
    cov = np.average(np.linalg.inv(precisions), 0, [0.7, 0.3])
    assert_allclose(SplitDraw.hidden_variance(draw, weights), np.diag(ROOT[:, :2] @ cov @ ROOT[:, :2].T))


@pytest.mark.parametrize("centres", [[2.0, 3, 4], [[1.0, 1, 1], [3, 5, 7]]])
def test_a_split_is_chosen_about_the_mean_of_the_particles_priors(centres, monkeypatch):
    asked = []
    monkeypatch.setattr(eis, "automatic_split", lambda _, at, *rest: asked.append(at) or Split([0], [1], [2]))
    draw = sampler_of("auto").draw(Likelihood(gaussian_model(), None), np.array(centres), ROOT, context_of(2))
    assert_array_equal(asked, [[2, 3, 4]])
    assert draw.directions is None


def test_a_filter_takes_its_first_steps_noise_and_has_a_use_for_the_resampler():
    members = ["sample_initial", "sample_transition", "log_likelihood", "propagate", "transition_mean"]
    roots = np.array([np.eye(2), 2 * np.eye(2)])
    series = Keys(**dict.fromkeys(members, print), noise_size=2, transition_cov=roots, transition_root=roots)
    sampler = sampler_of([1, 0])
    assert_array_equal(sampler._root(series), np.eye(2))
    assert sampler.idle_options(series, None) == {}
    assert list(sampler.idle_options(gaussian_model(prior_root=ROOT), None)) == ["resampler"]
    assert sampler.diagnose(series, None, None) == {}


@pytest.mark.parametrize(("size", "rank"), [(1000, 1), (100, 100), (100_000, 20)])
def test_memory_covers_a_few_copies_of_the_state_and_hessian_and_any_slopes(size, rank):
    model = gaussian_model(prior_root=np.broadcast_to(0.0, (size, rank)))
    slopes = size * rank if size == 100_000 else 0  # too many outer products to share
    copies = (sampler_of("auto").floats_a_particle(model, 1) - slopes) / (size + rank**2)
    assert 3 <= copies <= 10


def curved(curvatures):
    """A space whose energy has these curvatures along the axes, as a function of z."""

    def derivatives(z, _):
        sizes.append(len(z))
        hessians = np.broadcast_to(curvatures(z), z.shape)[:, :, None] * np.eye(z.shape[1])
        return z, hessians

    sizes = []
    return Stub(derivatives=derivatives, sizes=sizes, root=np.eye(2))


def test_derivatives_are_taken_in_few_chunks_of_bounded_size():
    space = curved(lambda z: 1.0)
    space.root = np.ones((1000, 1))
    z = np.arange(700.0)[:, None]
    gradients, hessians = unimodality._derivatives(space, z)
    assert_array_equal(gradients, z)
    assert (space.sizes, hessians.shape) == ([175] * 4, (700, 1, 1))


def test_sharpness_is_from_each_axis_greatest_curvature_within_three_sds():
    space = curved(lambda z: np.column_stack([-z[:, 1] + 5, z[:, 0] - 9]))
    assert_allclose(unimodality._sharpness(space), [3, 1])
    assert 3600 < sum(space.sizes) < 4400


@pytest.mark.parametrize(
    ("sharpness", "shape"), [([1, 2], (97, 193)), ([10, 52], (241, 1249)), ([46, 46], None)]
)
def test_a_grid_is_as_fine_as_300_000_nodes_allow_but_no_coarser_than_the_likelihood(
    sharpness, shape, monkeypatch
):
    monkeypatch.setattr(unimodality, "_sharpness", lambda _: np.array(sharpness, float))
    grid = unimodality._grid(Stub(root=np.ones((5, 2))))
    assert (grid and grid[1]) == shape
    if grid:
        nodes, _ = grid
        assert_allclose(nodes[[0, shape[1] - 1, len(nodes) // 2]], [[-6, -6], [-6, 6], [0, 0]], atol=1e-12)


@pytest.mark.parametrize(
    ("curvatures", "is_convex"),
    [([1e3, -0.9e-6], True), ([1e3, -1.1e-6], False), ([0, -0.9e-12], True), ([-1.1e-12, 0], False)],
)
def test_a_hessian_is_convex_but_for_rounding(curvatures, is_convex):
    assert unimodality._is_convex(np.diag(curvatures)[None]).item() == is_convex


@pytest.mark.parametrize(
    ("curvature", "delta_star", "reason"), [(-1.0, 0, "not convex"), (1e12, np.nan, "too sharp")]
)
def test_a_test_that_cannot_be_made_does_not_pass(curvature, delta_star, reason):
    model = Keys(likelihood_derivatives=lambda y, x: (x, np.full_like(x, -curvature)))
    test = unimodality.unimodality_test(Likelihood(model, None), np.zeros(2), np.array([[3.0], [4.0]]))
    assert not test.passes
    assert reason in test.reason
    assert_allclose([test.delta_star, *test.variances], [delta_star, 25])
    assert test.normals.shape == (0, 1)


def test_one_cell_that_the_likelihood_wins_fails_the_test(monkeypatch):
    monkeypatch.setattr(unimodality, "_grid", lambda _: (np.zeros((1, 2)), (1, 1)))
    monkeypatch.setattr(unimodality, "_doubtful_ratios", lambda *_: np.array([[0.1, 5.0], [0.9, 0.2]]))
    model = Keys(likelihood_derivatives=lambda y, x: (-x, -np.ones_like(x)))
    test = unimodality.unimodality_test(Likelihood(model, None), np.zeros(2), np.diag([3.0, 2.0]))
    assert not test.passes
    assert test.delta_star == pytest.approx(0.9 * 9)


def test_a_cell_that_touches_an_axis_is_neither_cleared_nor_credited_along_it():
    z = np.array([[-0.5], [0.0], [0.5]])
    outside = np.zeros(3, bool)
    for slope in (-1.0, 1.0):
        assert_array_equal(unimodality._doubtful_ratios(z, np.full((3, 1), slope), outside, (3,)), [[0], [0]])
    assert not len(unimodality._doubtful_ratios(z + 0.6, np.ones((3, 1)), outside, (3,)))
    assert not len(unimodality._doubtful_ratios(z - 0.6, -np.ones((3, 1)), outside, (3,)))


@pytest.mark.parametrize("side", [-1, 1])
def test_a_flat_likelihood_clears_no_cell_but_loses_to_the_prior(side):
    z = np.sort(side * np.array([[1.0], [2.0]]), axis=0)
    ratios = unimodality._doubtful_ratios(z, np.zeros((2, 1)), np.zeros(2, bool), (2,))
    assert 1e9 < ratios.item() < np.inf
