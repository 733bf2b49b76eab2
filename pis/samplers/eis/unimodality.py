"""A sufficient condition for the conditional posterior to have one mode (Das and Vaswani 2009, theorem 1).

It is evaluated on a grid of cells over six prior standard deviations either way, in the eigen-coordinates of
the prior of X_r (corollary 2). Each cell is judged by its least favourable corners.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from pis.core.types import Array
from pis.samplers.conditional import Likelihood, LinearMap

MOST_DIMENSIONS = 3
_REACH = 6.0  # of the grid, in prior standard deviations
_MOST_NODES = 300_000
_MOST_REFINEMENT = 8.0  # nodes to a likelihood width, where there is room
_PROBES = 4000  # points at which the likelihood's width is measured,
_PROBE_REACH = 3  # within this many prior standard deviations
_CHUNK = 200_000  # nodes times variables at once, to bound the Hessians' memory
_ROUNDING = 1e-9  # as a share of the number that it disturbs
_FLAT = 1e-12  # a curvature or slope this small, in standard coordinates, counts as zero


@dataclass(frozen=True)
class Unimodality:
    normals: Array  # the locally convex region is where normals @ X_r < 1, with the prior's mode at zero
    delta_star: float  # equation 20: the test passes if every prior variance is below it
    variances: Array  # Delta_r
    passes: bool  # by equation 17, which also passes in some cases where equation 20 does not
    reason: str = ""


def _derivatives(space: LinearMap, z: Array) -> tuple[Array, Array]:
    """The energy's gradients and Hessians."""
    gradients = []
    hessians = []
    for chunk in np.array_split(z, 1 + len(z) * len(space.root) // _CHUNK):
        gradient, hessian = space.derivatives(chunk, np.zeros(len(chunk), int))
        gradients.append(gradient)
        hessians.append(hessian)
    return np.concatenate(gradients), np.concatenate(hessians)


def _is_convex(hessians: Array) -> Array:
    """Positive semi-definite, by elimination, which is far quicker than eigenvalues for many small matrices."""
    size = hessians.shape[1]
    allowance = _FLAT + _ROUNDING * np.abs(hessians).max(axis=(1, 2))
    rest = hessians + allowance[:, None, None] * np.eye(size)
    convex = np.ones(len(rest), bool)
    for _ in range(size):
        convex &= rest[:, 0, 0] > 0
        pivots = np.where(convex, rest[:, 0, 0], 1.0)[:, None, None]
        rest = rest[:, 1:, 1:] - rest[:, 1:, :1] * rest[:, :1, 1:] / pivots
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
    outside = z[~convex]
    normals = []
    inside = np.ones(len(z), bool)
    while len(outside):
        nearest = outside[np.argmin(np.einsum("ij,ij->i", outside, outside))]
        normals.append(nearest / (nearest @ nearest) * (1 + _ROUNDING))
        outside = outside[outside @ normals[-1] < 1]
        inside &= z @ normals[-1] < 1
    return np.reshape(normals, (-1, z.shape[1])), inside


def _odd(count: float) -> int:
    """So that a node lies at the prior's mode."""
    return int(count) | 1


def _sharpness(space: LinearMap) -> Array:
    """Along each axis: the prior's width over the posterior's, where that is narrowest."""
    size = space.root.shape[1]
    axis = np.linspace(-_PROBE_REACH, _PROBE_REACH, _odd(round(_PROBES ** (1 / size))))
    _, hessians = _derivatives(space, np.array(list(itertools.product(axis, repeat=size))))
    curvatures = np.einsum("nii->ni", hessians).max(axis=0)
    return np.sqrt(1 + np.maximum(curvatures, 0))


def _grid(space: LinearMap) -> tuple[Array, tuple[int, ...]] | None:
    """Nodes at most one likelihood width apart along each axis, and closer if there is room; None if too many."""
    size = space.root.shape[1]
    least = 2 * _REACH * _sharpness(space)
    if least.prod() > _MOST_NODES:
        return None
    refinement = min(_MOST_REFINEMENT, (_MOST_NODES / least.prod()) ** (1 / size))
    shape = tuple(_odd(length) for length in least * refinement)
    nodes = np.meshgrid(*(np.linspace(-_REACH, _REACH, length) for length in shape), indexing="ij")
    return np.stack(nodes, axis=-1).reshape(-1, size), shape


def _doubtful_ratios(z: Array, slopes: Array, inside: Array, shape: tuple[int, ...]) -> Array:
    """Equation 18's gamma for each cell that might hold another mode, over the prior variance since z is standard.

    Those cells are the set of equation 14 as epsilon_0 goes to zero: outside the convex region, and with no
    coordinate in which the prior's and the likelihood's slopes surely agree.
    """
    z_low = _over_corners(z, shape, np.minimum)
    z_high = _over_corners(z, shape, np.maximum)
    slope_low = _over_corners(slopes, shape, np.minimum)
    slope_high = _over_corners(slopes, shape, np.maximum)
    positive = z_low > 0
    negative = z_high < 0
    agree = (positive & (slope_low > _FLAT)) | (negative & (slope_high < -_FLAT))
    doubtful = ~_over_corners(inside, shape, np.logical_and) & ~agree.any(axis=1)
    weakest_prior_slope = np.minimum(np.abs(z_low), np.abs(z_high))
    strongest_opposing = np.select([positive, negative], [-slope_low, slope_high], np.inf)
    return (weakest_prior_slope / np.maximum(strongest_opposing, _FLAT))[doubtful]


def unimodality_test(likelihood: Likelihood, centre: Array, root: Array) -> Unimodality:
    """For x = centre + root @ z with z standard normal, in at most three dimensions. Failing proves nothing."""
    axes, sds, _ = np.linalg.svd(root, full_matrices=False)
    space = LinearMap(likelihood, centre[None], axes * sds)
    variances = sds**2
    no_region = np.empty((0, len(sds)))
    _, hessian_at_mode = _derivatives(space, np.zeros((1, len(sds))))
    if not _is_convex(hessian_at_mode).all():
        return Unimodality(
            no_region, 0.0, variances, False, "the likelihood is not convex at the prior's mode"
        )
    if (grid := _grid(space)) is None:
        return Unimodality(no_region, np.nan, variances, False, "the likelihood is too sharp for the grid")
    z, shape = grid
    slopes, hessians = _derivatives(space, z)
    normals, inside = _convex_region(z, _is_convex(hessians))
    ratios = _doubtful_ratios(z, slopes, inside, shape)
    delta_star = float((ratios * variances).max(axis=1).min(initial=np.inf))
    passes = bool((ratios.max(axis=1) > 1).all())
    reason = "" if passes else "the prior is too wide"
    return Unimodality(normals / sds, delta_star, variances, passes, reason)
