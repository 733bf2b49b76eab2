"""Two searches for a likelihood's maximum in the priors' free coordinates: for a smooth one, and for a noisy one."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pis.core.types import Array, Rng

Surface = Callable[[Array], Array]  # log-likelihoods of points (coordinates, n)
_REACH = 25.0  # of a free coordinate from its start; beyond it a parameter is at its edge to rounding
_STEP = 1e-3


@dataclass
class Peak:
    u: Array
    value: float
    error: float = 0.0  # of the value, from Monte Carlo


def restricted(surface: Surface, u: Array, free: Array) -> Surface:
    """As a function of the free coordinates, with the others held at u."""

    def held(points: Array) -> Array:
        whole = np.repeat(u[:, None], points.shape[1], axis=1)
        whole[free] = points
        return surface(whole)

    return held


def climb(surface: Surface, start: Array, reach: Array) -> Peak:
    """Quasi-Newton, with central differences. A normal prior's coordinate has its own units, and so its own reach."""
    from scipy.optimize import minimize

    size = len(start)
    first, offsets = (
        surface(start[:, None])[0],
        _STEP * np.hstack([np.zeros((size, 1)), np.eye(size), -np.eye(size)]),
    )
    if not size or not math.isfinite(first):
        return Peak(start, first)

    def cost(moved: Array) -> tuple[float, Array]:
        scores = surface((start + reach * moved)[:, None] + 0.1 * reach[:, None] * offsets)
        if not np.isfinite(scores).all():  # refused: a slope that leads back
            return abs(first) - first + 1e3 + moved @ moved, 2 * moved
        return -scores[0], (scores[1 + size :] - scores[1 : 1 + size]) / (0.2 * _STEP)

    options = {"ftol": 1e-11, "gtol": 1e-4, "maxiter": 200}
    found = minimize(
        cost, np.zeros(size), jac=True, method="L-BFGS-B", bounds=[(-_REACH, _REACH)] * size, options=options
    )
    return Peak(start + reach * found.x, -found.fun)


def curvature(surface: Surface, u: Array, reach: Array) -> Array:
    """Minus the Hessian. Each step is stretched until it lowers the value measurably."""
    size, top, steps = len(u), surface(u[:, None])[0], 0.01 * reach
    for _ in range(3):
        drops = top - (surface(u[:, None] + np.diag(steps)) + surface(u[:, None] - np.diag(steps))) / 2
        steps = np.minimum(steps * np.sqrt(0.02 / np.nan_to_num(drops, posinf=2.0).clip(2e-4)), 0.5 * reach)
    pairs = [
        (i, j, a, b) for i in range(size) for j in range(size) for a in (1, -1) for b in (1, -1) if j <= i
    ]
    axes = np.diag(steps) / 2
    scores = surface(u[:, None] + np.array([a * axes[i] + b * axes[j] for i, j, a, b in pairs]).T)
    matrix = np.zeros((size, size))
    for (i, j, a, b), score in zip(pairs, scores, strict=True):
        matrix[i, j] -= a * b * score / (steps[i] * steps[j])
    return matrix + np.tril(matrix, -1).T


def _quadratic(white: Array, scores: Array) -> tuple[Array, Array]:
    """The slope and minus the Hessian at zero, by least squares on the points near the top."""
    size, (rows, columns) = len(white), np.triu_indices(len(white))
    weights = np.exp(np.maximum(scores - np.quantile(scores, 0.9), -30).clip(max=0) / 4)
    design = np.vstack([np.ones(len(scores)), white, white[rows] * white[columns]]).T
    fit = np.linalg.lstsq(design * weights[:, None], scores * weights)[0]
    half = np.zeros((size, size))
    half[rows, columns] = fit[1 + size :]
    return fit[1 : 1 + size], -(half + half.T)


def polish(surface: Surface, u: Array, spread: Array, rounds: int, rng: Rng) -> tuple[Array, Array]:
    """Fit a quadratic to noisy values in an ellipsoid, move towards its top, and reshape the ellipsoid to its curvature.

    Returns the point and the ellipsoid's root, which is that of the estimate's covariance once it has settled.
    """
    size = len(u)
    for _ in range(rounds if size else 0):
        white = rng.standard_normal((size, 10 * (size + 1) * (size + 2) // 2 + 25))
        scores = surface(u[:, None] + spread @ white)
        possible = np.isfinite(scores)
        if possible.mean() < 0.5:
            spread = spread / 2
            continue
        slope, matrix = _quadratic(white[:, possible], scores[possible])
        values, vectors = np.linalg.eigh(matrix)
        values = values.clip(0.4, 25)
        move = vectors @ (vectors.T @ slope / values)
        u, spread = (
            u + spread @ move * min(1.0, 2 / (np.linalg.norm(move) + 1e-300)),
            spread @ vectors / np.sqrt(values),
        )
        axes, lengths, _ = np.linalg.svd(spread)
        spread = axes * lengths
    return u, spread
