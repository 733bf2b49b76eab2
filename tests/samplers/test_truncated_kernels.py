"""PMC's truncated Gaussian kernels against SciPy's, with the kernels' code run as plain Python."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from pis.samplers.static import kernels
from pis.samplers.static.kernels import KernelProposal
from tests.plain_kernels import uncompile


@pytest.fixture(autouse=True)
def _in_python(monkeypatch):
    uncompile(monkeypatch, kernels)
    rng = np.random.default_rng(0)
    monkeypatch.setattr(kernels, "fill_normal", lambda _, out: rng.standard_normal(out=out))
    monkeypatch.setattr(kernels, "fill_uniform", lambda _, out: rng.random(out=out))


def proposal_of(size=3, ordered=3, multipliers=(1.0, 0.3), gibbs=False, **keys):
    target = Stub(scales=lambda _: np.ones(size), ordered=ordered, interval=(-1.0, 2.0), conditional=None)
    return KernelProposal(target, list(multipliers), 0.1, gibbs, np.random.default_rng(0), **keys)


def truncated(centre, sd, low, high):
    return stats.truncnorm((low - centre) / sd, (high - centre) / sd, centre, sd)


def test_the_half_mass_is_inverted_far_into_both_tails():
    levels = np.array([1e-7, 0.02, 0.5, 0.7, 1 - 1e-7])
    assert_allclose(kernels._invert_half_mass(levels - 0.5), special.ndtri(levels), atol=1e-8)


def test_each_kernel_owns_a_stretch_of_the_uniforms_as_long_as_its_share():
    chosen = np.full(6, 9)
    uniforms = np.array([0.01, 0.19, 0.21, 0.69, 0.71, 0.99])
    widths = kernels._choose_kernels(np.array([5.0, 6.0, 7.0]), np.array([0.2, 0.5, 0.3]), uniforms, chosen)
    assert_array_equal([chosen, widths], [[0, 0, 1, 1, 2, 2], [5, 5, 6, 6, 7, 7]])


def test_only_the_normals_that_fall_outside_are_replaced_by_quantiles():
    centres = np.array([1.0, 0.5, 0.0, 1.5])
    widths = np.array([2.0, 0.5, 3.0, 0.7])
    normals = np.array([0.4, -3.1, -0.3, 0.8])
    bounds = (np.full(4, -1.0), np.full(4, 2.0))
    masses = kernels._truncate(centres, widths, *bounds, np.array([0.2, 0.9, 0.5, 0.5]), normals)
    assert_allclose(masses, stats.norm.cdf(2, centres, widths) - stats.norm.cdf(-1, centres, widths))
    redrawn = truncated(centres[1::2], widths[1::2], -1, 2).ppf([0.2, 0.9])
    assert_allclose(centres + widths * normals, [1.8, redrawn[0], -0.9, redrawn[1]])


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [(-1, 0.5), (0, 1), (0.5, 2)]),
        ({"ordered": 2}, [(-1, 0.5), (0, 2), (-np.inf, np.inf)]),
        ({"by_neighbours": False}, [(-1, 2)] * 3),
    ],
)
def test_ordered_coordinates_are_bounded_by_their_neighbours_or_the_band(keys, expected):
    proposal = proposal_of(**keys)
    for count in (4, 2):
        given = np.tile([[0.0], [0.5], [1.0]], count)
        bounds = [proposal._bounds(given, k) for k in range(3)]
        assert_array_equal(bounds, np.repeat(np.array(expected)[..., None], count, axis=2), strict=False)


@pytest.mark.parametrize("ordered", [0, 1])
def test_a_draw_follows_the_kernel_that_it_chose_and_states_its_density(ordered):
    proposal = proposal_of(1, ordered)
    proposal.shares[0] = [0.7, 0.3]
    points, log_q = proposal.draw(np.full((1, 300), 1.5), np.array([0]))
    bounds = (-1, 2) if ordered else (-np.inf, np.inf)
    laws = truncated(1.5, np.array([1.0, 0.3])[proposal.chosen[0]], *bounds)
    assert_allclose(log_q, laws.logpdf(points[0]))
    assert stats.kstest(laws.cdf(points[0]), "uniform").pvalue > 1e-3
    assert stats.binomtest(int(proposal.chosen.sum()), 300, 0.3).pvalue > 1e-3


@pytest.mark.parametrize(("gibbs", "low"), [(False, 0.0), (True, 0.3)])
def test_the_density_over_all_kernels_is_bounded_by_the_parents_or_the_new_neighbours(gibbs, low):
    proposal = proposal_of(2, 2, gibbs=gibbs)
    proposal.shares[:] = [0.7, 0.3]
    sds = np.array([1.0, 0.3])
    points = np.array([[0.3, 0.6, 0.3], [0.9, 0.9, -0.1]])
    log_q = proposal._log_density(points, np.tile([[0.0], [0.5]], 3), np.array([0, 1]))
    densities = [truncated(0, sds, -1, 0.5).pdf(0.3), truncated(0.5, sds, low, 2).pdf(0.9)]
    assert_allclose(log_q, [np.log(np.dot(densities, [0.7, 0.3])).sum(), -np.inf, -np.inf])


@pytest.mark.parametrize(
    ("group", "groups"),
    [(1, [[0], [1], [2], [3], [4]]), (2, [[0, 3], [1, 4], [2]]), (3, [[0, 2, 4], [1, 3]]), (9, [range(5)])],
)
def test_a_mixture_weight_averages_over_an_interleaved_group_of_parents(group, groups):
    parents = np.arange(5.0)
    points = parents**2 / 4
    log_q = proposal_of(1, 0, [1.0]).log_mixture_density(points[None], parents[None], np.array([0]), group)
    for members in map(list, groups):
        assert_allclose(np.exp(log_q[members]), stats.norm.pdf(points[members, None], members).mean(axis=1))


@pytest.mark.parametrize(
    ("earned", "shares"),
    [
        ([0.5, 0.3, 0.2], [0.5, 0.3, 0.2]),
        ([0.75, 0.25, 0], [0.675, 0.225, 0.1]),
        ([0.895, 0.105, 0], [0.8, 0.1, 0.1]),  # the second reaches the floor once it makes room for the third
        ([0, 0, 1], [0.1, 0.1, 0.8]),
    ],
)
def test_a_kernels_share_is_the_weight_that_it_earned_above_a_floor(earned, shares):
    proposal = proposal_of(2, 0, [1.0, 0.3, 0.1])
    proposal.chosen = np.tile([0, 1, 2], (2, 2))
    proposal.adapt(np.array([1]), np.tile(earned, 2) / 2)
    assert_allclose(proposal.shares, [[1 / 3] * 3, shares])
