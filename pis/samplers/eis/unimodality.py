"""Theorem 1 and its corollaries: a sufficient condition for the conditional posterior to have one mode.

It is evaluated on a grid of cells over six prior standard deviations either way, in the eigen-coordinates of
the prior of X_r (corollary 2). Each cell is judged by its least favourable corners.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from pis.core.types import Array
from pis.samplers.conditional import Likelihood, LinearMap

MOST_DIMENSIONS = 3
_REACH = 6.0
_MOST_NODES = 300_000
_FLAT = 1e-12  # a curvature or slope this small, in standard coordinates, counts as zero


@dataclass(frozen=True)
class Unimodality:
    normals: Array  # the locally convex region is where normals @ X_r < 1, with the prior's mode at zero
    delta_star: float  # equation 20: the test passes if every prior variance is below it
    variances: Array  # Delta_r
    passes: bool  # by equation 17, which also passes in some cases where equation 20 does not
    reason: str = ""


def _derivatives(space: LinearMap, z: Array) -> tuple[Array, Array]:
    parts = [
        space.derivatives(chunk, np.zeros(len(chunk), int))
        for chunk in np.array_split(z, 1 + len(z) * len(space.root) // 200_000)
    ]
    return np.concatenate([gradient for gradient, _ in parts]), np.concatenate(
        [hessian for _, hessian in parts]
    )


def _is_convex(hessians: Array) -> Array:
    """Positive semi-definite, by elimination, which is far quicker than eigenvalues for many small matrices."""
    size = hessians.shape[1]
    rest = hessians + (_FLAT + 1e-9 * np.abs(hessians).max(axis=(1, 2)))[:, None, None] * np.eye(size)
    convex = np.ones(len(rest), bool)
    for _ in range(size):
        convex &= rest[:, 0, 0] > 0
        rest = (
            rest[:, 1:, 1:]
            - rest[:, 1:, :1] * rest[:, :1, 1:] / np.where(convex, rest[:, 0, 0], 1.0)[:, None, None]
        )
    return convex


def _over_corners(values: Array, shape: tuple[int, ...], reduce: np.ufunc) -> Array:
    """From (nodes, ...) to (cells, ...)."""
    values = values.reshape(*shape, *values.shape[1:])
    for axis, length in enumerate(shape):
        values = reduce(values.take(range(length - 1), axis), values.take(range(1, length), axis))
    return values.reshape(-1, *values.shape[len(shape) :])


def _convex_region(z: Array, convex: Array) -> tuple[Array, Array]:
    """Cut the nearest node that is not convex off with a plane, until none is left. Returns the planes' normals
    and which nodes are inside. Any convex set on which the Hessian is non-negative serves the theorem's proof."""
    outside, normals = z[~convex], []
    inside = np.ones(len(z), bool)
    while len(outside):
        nearest = outside[np.argmin(np.einsum("ij,ij->i", outside, outside))]
        normals.append(nearest / (nearest @ nearest) * (1 + 1e-9))
        outside = outside[outside @ normals[-1] < 1]
        inside &= z @ normals[-1] < 1
    return np.reshape(normals, (-1, z.shape[1])), inside


def _grid(space: LinearMap) -> tuple[Array, tuple[int, ...]] | None:
    """Nodes at most one likelihood width apart along each axis, and closer if there is room; None if too many."""
    size = space.root.shape[1]
    probes = np.array(list(itertools.product(np.linspace(-3, 3, round(4000 ** (1 / size)) | 1), repeat=size)))
    sharpness = np.sqrt(1 + np.maximum(np.einsum("nii->ni", _derivatives(space, probes)[1]).max(axis=0), 0))
    least = 2 * _REACH * sharpness
    if least.prod() > _MOST_NODES:
        return None
    shape = tuple(int(length) | 1 for length in least * min(8.0, (_MOST_NODES / least.prod()) ** (1 / size)))
    nodes = np.meshgrid(*(np.linspace(-_REACH, _REACH, length) for length in shape), indexing="ij")
    return np.stack(nodes, axis=-1).reshape(-1, size), shape


def unimodality_test(likelihood: Likelihood, centre: Array, root: Array) -> Unimodality:
    """For x = centre + root @ z with z standard normal, in at most three dimensions. Failing proves nothing."""
    left, sds, _ = np.linalg.svd(root, full_matrices=False)
    space, variances = LinearMap(likelihood, centre[None], left * sds), sds**2
    no_region = np.empty((0, len(sds)))
    if not _is_convex(_derivatives(space, np.zeros((1, len(sds))))[1])[0]:
        return Unimodality(
            no_region, 0.0, variances, False, "the likelihood is not convex at the prior's mode"
        )
    if (grid := _grid(space)) is None:
        return Unimodality(no_region, np.nan, variances, False, "the likelihood is too sharp for the grid")
    z, shape = grid
    slopes, hessians = _derivatives(space, z)
    normals, inside = _convex_region(z, _is_convex(hessians))
    (z_low, z_high), (low, high) = (
        (_over_corners(v, shape, np.minimum), _over_corners(v, shape, np.maximum)) for v in (z, slopes)
    )
    # The set of equation 14 as epsilon_0 goes to zero: outside the region, and no coordinate where the prior's
    # and the likelihood's slopes surely agree.
    agree = ((z_low > 0) & (low > _FLAT)) | ((z_high < 0) & (high < -_FLAT))
    doubtful = ~_over_corners(inside, shape, np.logical_and) & ~agree.any(axis=1)
    opposing = np.where(z_low > 0, -low, np.where(z_high < 0, high, np.inf))
    # Equation 18's gamma, divided by the prior variance, since z is standardised.
    ratios = (np.minimum(np.abs(z_low), np.abs(z_high)) / np.maximum(opposing, _FLAT))[doubtful]
    delta_star = float((ratios * variances).max(axis=1).min(initial=np.inf))
    passes = bool((ratios.max(axis=1) > 1).all())
    return Unimodality(
        normals / sds, delta_star, variances, passes, "" if passes else "the prior is too wide"
    )
