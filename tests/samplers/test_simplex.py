import math

import numpy as np
import pytest
from scipy import optimize

from pis.samplers.learning.second_look.simplex import Simplex


def rough_height(u):
    """Its ripples make the simplex shrink, and its wall gives impossible points."""
    if u[0] < -1.5:
        return -math.inf
    return -optimize.rosen(np.append(u, 1.0)) - 3 * np.sin(40 * u).sum()


@pytest.mark.parametrize("size", [1, 2, 3, 6])
@pytest.mark.parametrize("most_calls", [2, 25, 2000])
def test_it_takes_scipys_steps(size, most_calls):
    rng = np.random.default_rng(size)
    for _ in range(5):
        corners = rng.uniform(-1, 1, size) + np.vstack([np.zeros(size), np.eye(size)])
        options = {"initial_simplex": corners, "maxfev": most_calls, "fatol": 0.02, "xatol": math.inf}
        theirs = optimize.minimize(
            lambda u: -rough_height(u),
            corners[0],
            method="Nelder-Mead",
            options=options | {"adaptive": size > 2},
        )
        simplex = Simplex(rough_height, corners, most_calls)
        assert simplex.climb(math.inf, 0.02) == theirs.success
        assert simplex.calls == theirs.nfev
        if theirs.success:
            np.testing.assert_allclose(simplex.corners[0], theirs.x, rtol=1e-9)
        assert simplex.heights[0] >= -theirs.fun - 1e-9  # SciPy drops a last point that it could not expand


def test_it_ends_at_the_goal_and_does_not_call_that_stopping():
    simplex = Simplex(lambda u: float(u[0]), np.array([[0.0], [1.0]]), 100)
    assert not simplex.climb(goal=5.0, level=0.02)
    assert simplex.heights[0] == 7.0  # by two expansions, from 1 to 3 to 7
