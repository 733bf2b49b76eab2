"""The curvature at a supposed maximum: whether it is one, and the covariance of its place where that has one.

Differences of the gradient give the observed information cheaply. Values along its principal axes then check it.
If they disagree, it is measured anew from values alone, along those axes, where a long ridge is as wide as any other.
"""

from typing import NamedTuple

import numpy as np

from pis.core.types import Array
from pis.samplers.learning.maximum.terrain import PROBE, PROBE_DROP, Point, Terrain, least_steps, scales_along

STEP = 0.04  # scales. A fifth of the probe that set them, so a bend that is not a parabola's shows

_GRADIENT_MOVE = 3e-3  # scales; small, since those differences are one-sided
_LEAST_TRUSTED = 1e-3  # eigenvalue that they can measure
_AGREEMENT = 0.04  # of two measures of a curvature, and so 2% of a standard error
_PASSES = 2  # from values; the first may only find the axes of a very long ridge
_LONGEST_AXIS = 1e6  # in its coordinates' scales; beyond it, rounding would pass for curvature
_LONGEST_LOG_AXIS = 30.0
_FLAT = 0.1  # curvature over a step, where that over a probe is 1. A curved ridge gives 0.04
_SHARP = 2.0  # likewise; a kink gives 5
_INVOLVED = 0.05  # of a coordinate's variance: a direction without a curvature that holds more takes it away


class Curvature(NamedTuple):
    cov: Array  # NaN in the row and column of each coordinate that it does not determine
    guide: Array  # the same with those filled in roughly, for a climb to start from
    shortfall: float  # the log-likelihood that a Newton step expects to gain


def curvature_at(terrain: Terrain, top: Point, scales: Array, free: Array) -> Curvature:
    """In the coordinates that `free` marks, with the others held."""
    basis = np.diag(scales)[:, free]
    if not free.any():
        return _curvature(basis, np.empty((0, 0)), np.empty(0), free)
    information, slope = _from_gradients(terrain, top, scales, free)
    symmetric = (information + information.T) / 2
    if _is_confirmed(terrain, top, basis, information):
        return _curvature(basis, symmetric, slope, free, least=0.0, most=np.inf)

    for _ in range(_PASSES):
        basis = _principal_axes(terrain, top, basis, symmetric, scales)
        symmetric, slope = information_along(terrain, top, basis)
        curvatures, directions = np.linalg.eigh(symmetric)
        if curvatures[0] > 2 * _FLAT:
            break
    terrain.either_side(top.u, PROBE * basis @ directions[:, :1])  # at a saddle, this finds the way up
    return _curvature(basis, symmetric, slope, free)


def _from_gradients(terrain: Terrain, top: Point, scales: Array, free: Array) -> tuple[Array, Array]:
    """Minus the Hessian, not yet symmetric, and the slope. Both are in scales."""
    moves = np.maximum(_GRADIENT_MOVE * scales, least_steps(top.u))
    moves = (top.u + moves) - top.u
    slope = terrain.gradient(top.u, scales)
    moved = np.array([terrain.gradient(top.u + move, scales) for move in np.diag(moves)[free]])
    information = ((slope - moved) * scales)[:, free] * (scales / moves)[free, None]
    return np.nan_to_num(information, posinf=0, neginf=0), (slope * scales)[free]


def _is_confirmed(terrain: Terrain, top: Point, basis: Array, information: Array) -> bool:
    curvatures, directions = np.linalg.eigh((information + information.T) / 2)
    if curvatures[0] < _LEAST_TRUSTED:
        return False
    whitening = directions / np.sqrt(curvatures)
    asymmetry = whitening.T @ (information - information.T) @ whitening / 2
    if np.abs(asymmetry).max() > _AGREEMENT:
        return False
    ahead, behind = terrain.either_side(top.u, PROBE * basis @ whitening)
    return np.allclose((top.value - (ahead + behind) / 2) / PROBE_DROP, 1, atol=_AGREEMENT)


def _principal_axes(terrain: Terrain, top: Point, basis: Array, information: Array, scales: Array) -> Array:
    """As columns, each as long as the likelihood's scale along it."""
    curvatures, directions = np.linalg.eigh(information)
    axes = basis @ directions
    limits = np.where(terrain.is_log, _LONGEST_LOG_AXIS, _LONGEST_AXIS * scales)
    longest = 1 / np.abs(axes / limits[:, None]).max(axis=0)
    guesses = 1 / np.sqrt(np.abs(curvatures).clip(_LEAST_TRUSTED))
    shortest = np.minimum(guesses, longest) / _LONGEST_AXIS
    return axes * scales_along(terrain, top, axes, guesses, shortest, longest).lengths


def information_along(terrain: Terrain, top: Point, basis: Array) -> tuple[Array, Array]:
    """Minus the Hessian and the slope along the basis, by central differences."""
    size = basis.shape[1]
    rows, columns = np.tril_indices(size, -1)
    moves = STEP * np.hstack([basis, basis[:, rows] + basis[:, columns]])
    ahead, behind = terrain.either_side(top.u, moves)
    is_refused = np.isinf(ahead + behind)
    ahead[is_refused] = top.value
    behind[is_refused] = top.value
    singles, pairs = np.split((2 * top.value - ahead - behind) / STEP**2, [size])
    information = np.diag(singles)
    information[rows, columns] = (pairs - singles[rows] - singles[columns]) / 2
    information[columns, rows] = information[rows, columns]
    return information, (ahead - behind)[:size] / (2 * STEP)


def _curvature(
    basis: Array, information: Array, slope: Array, free: Array, least: float = _FLAT, most: float = _SHARP
) -> Curvature:
    """Coordinates that can make up for each other form a flat direction. The rest keep their errors."""
    curvatures, directions = np.linalg.eigh(information)
    axes = basis @ directions
    is_curved = curvatures > least
    cov = (axes[:, is_curved] / curvatures[is_curved]) @ axes[:, is_curved].T
    without_curvature = np.hstack([axes[:, ~is_curved], basis[:, np.diag(information) > most]])
    is_undetermined = ~free | ((without_curvature**2).sum(axis=1) > _INVOLVED * np.diag(cov))
    cov[is_undetermined, :] = np.nan
    cov[:, is_undetermined] = np.nan
    floored = np.maximum(np.abs(curvatures), least)
    shortfall = float(np.sum((directions.T @ slope) ** 2 / floored) / 2)
    return Curvature(cov, (axes / floored) @ axes.T, shortfall)
