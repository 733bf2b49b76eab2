"""A damped Newton search for the conditional mode of every particle at once."""

from collections.abc import Callable

import numpy as np

from pis.core.jit import kernel
from pis.core.linalg import cholesky, solve_lower, solve_upper
from pis.core.types import Array

_ITERATIONS = 100
_HALVINGS = 40
_TOLERANCE = 1e-9  # on the Newton decrement, which is twice the cost still to be gained


@kernel
def _newton_steps(
    z: Array, gradient: Array, hessian: Array, rows: Array, factors: Array
) -> tuple[Array, Array]:
    """Steps and decrements. An indefinite Hessian is shifted until it is definite, so each step descends."""
    size = z.shape[1]
    steps = np.empty_like(z)
    decrements = np.zeros(len(z))
    for n in range(len(z)):
        factor, step, shift = factors[rows[n]], steps[n], 0.0
        while not cholesky(hessian[n], 1.0 + shift, factor) and shift < 1e300:
            shift = max(4.0 * shift, 1.0)
        for i in range(size):
            step[i] = -z[n, i] - gradient[n, i]
        solve_lower(factor, step)
        for i in range(size):
            decrements[n] += step[i] ** 2
        solve_upper(factor, step)
    return steps, decrements


def find_modes(
    energy: Callable[[Array, Array], Array],
    derivatives: Callable[[Array, Array], tuple[Array, Array]],
    start: Array,
) -> tuple[Array, Array]:
    """Minimise |z|^2 / 2 + energy(z) from each row of start (n, r).

    Both functions take the points and the numbers of the particles that they belong to; derivatives returns
    the energy's gradient (n, r) and Hessian (n, r, r). Returns the modes and the lower Cholesky factors of
    the cost's Hessian there.
    """

    def cost(z: Array, rows: Array) -> Array:
        return energy(z, rows) + 0.5 * np.einsum("ij,ij->i", z, z)

    modes = np.array(start, dtype=float, order="C")
    factors = np.zeros((*modes.shape, modes.shape[1]))
    rows, z = np.arange(len(modes)), modes.copy()
    costs = cost(z, rows)
    for _ in range(_ITERATIONS):
        gradient, hessian = derivatives(z, rows)
        steps, decrements = _newton_steps(
            z, np.ascontiguousarray(gradient), np.ascontiguousarray(hessian), rows, factors
        )
        moving = decrements > _TOLERANCE
        if not moving.all():
            rows, z, costs, steps, decrements = (a[moving] for a in (rows, z, costs, steps, decrements))
        if not len(rows):
            break
        trial = z + steps
        trial_costs = cost(trial, rows)
        short = np.flatnonzero(~(trial_costs <= costs - 1e-4 * decrements))  # Armijo's condition
        length = 1.0
        while len(short) and length > 0.5**_HALVINGS:
            length /= 2
            trial[short] = z[short] + length * steps[short]
            trial_costs[short] = cost(trial[short], rows[short])
            short = short[~(trial_costs[short] <= costs[short] - 1e-4 * length * decrements[short])]
        z, costs = trial, trial_costs
        if len(short):  # no descent is left within rounding: these stay where they were
            rows, z, costs = (np.delete(a, short, axis=0) for a in (rows, z, costs))
            if not len(rows):
                break
        modes[rows] = z
    return modes, factors
