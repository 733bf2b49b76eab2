"""The unscented transform's points (Julier and Uhlmann 1997)."""

from functools import cache

import numpy as np

from pis.core.types import Array


def sigma_points(size: int) -> tuple[Array, Array]:
    """Points (2 size + 1, size) and weights for N(0, I).

    Up to three dimensions they match its fourth moments too. Beyond, that would need a negative weight, which
    can make a covariance indefinite, so the centre's weight stops at zero.
    """
    spread = max(size, 3)
    axes = np.sqrt(spread) * np.eye(size)
    weights = np.full(2 * size + 1, 0.5 / spread)
    weights[0] = 1 - size / spread
    return np.vstack([np.zeros(size), axes, -axes]), weights


@cache
def sigma_maps(size: int) -> tuple[Array, Array]:
    """The points, and rows that turn a function's values there into its mean, its slopes, and a root of what is left."""
    points, weights = sigma_points(size)
    slopes = weights[:, None] * points
    rest = (np.eye(len(points)) - weights[:, None] - slopes @ points.T) * np.sqrt(weights)
    return points, np.vstack([weights, slopes.T, rest.T])
