"""Climbing a noisy surface by quadratics fitted to many of its values (after Box and Wilson 1951)."""

import numpy as np

from pis.core.types import Array, Rng
from pis.samplers.learning.maximum.search import Surface

_POINTS_A_COEFFICIENT = 10
_SPARE_POINTS = 25
_LEAST_POSSIBLE_SHARE = 0.5  # of the points; with fewer, the ellipsoid is too wide
_CURVATURE_LIMITS = (0.4, 25)  # in a round, an axis grows by 1.6 or shrinks by 5 at most
_LONGEST_MOVE = 2.0  # in the ellipsoid's radii; further out the fit has seen few points
_TOP_QUANTILE = 0.9  # points above it have full weight in the fit
_WEIGHT_DECAY = 4  # the drop in log-likelihood over which the others' weight falls by e
_DEEPEST_DROP = 30


def polish(surface: Surface, u: Array, spread: Array, rounds: int, rng: Rng) -> tuple[Array, Array]:
    """Fit a quadratic in an ellipsoid about u, move towards its top, and reshape the ellipsoid to its curvature.

    Returns the point and the ellipsoid's root, which is that of the estimate's covariance once it has settled.
    """
    size = len(u)
    if not size:
        return u, spread
    coefficients = (size + 1) * (size + 2) // 2
    for _ in range(rounds):
        white = rng.standard_normal((size, _POINTS_A_COEFFICIENT * coefficients + _SPARE_POINTS))
        scores = surface(u[:, None] + spread @ white)
        possible = np.isfinite(scores)
        if possible.mean() < _LEAST_POSSIBLE_SHARE:
            spread = spread / 2
            continue
        slope, information = _fit_quadratic(white[:, possible], scores[possible])
        curvatures, directions = np.linalg.eigh(information)
        curvatures = curvatures.clip(*_CURVATURE_LIMITS)
        newton_move = directions @ (directions.T @ slope / curvatures)
        shortening = _LONGEST_MOVE / max(float(np.linalg.norm(newton_move)), _LONGEST_MOVE)
        u = u + spread @ newton_move * shortening
        axes, lengths, _ = np.linalg.svd(spread @ directions / np.sqrt(curvatures))
        spread = axes * lengths
    return u, spread


def _fit_quadratic(white: Array, scores: Array) -> tuple[Array, Array]:
    """The slope and minus the Hessian at zero, by least squares on the points near the top."""
    size = len(white)
    rows, columns = np.triu_indices(size)
    drops = (np.quantile(scores, _TOP_QUANTILE) - scores).clip(0, _DEEPEST_DROP)
    weights = np.exp(-drops / _WEIGHT_DECAY)
    design = np.vstack([np.ones(len(scores)), white, white[rows] * white[columns]]).T
    coefficients = np.linalg.lstsq(design * weights[:, None], scores * weights)[0]
    slope = coefficients[1 : 1 + size]
    upper = np.zeros((size, size))
    upper[rows, columns] = coefficients[1 + size :]
    return slope, -(upper + upper.T)
