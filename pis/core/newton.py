"""A damped Newton search for the conditional mode of every particle at once.

It backtracks, and shifts an indefinite Hessian, as in Nocedal and Wright (2006, chapter 3).
"""

from collections.abc import Callable

import numpy as np

from pis.core.linalg import cholesky, solve_lower, solve_upper
from pis.core.types import Array
from pis.machine.jit import kernel

_ITERATIONS = 100
_HALVINGS = 40
_TOLERANCE = 1e-9  # on the Newton decrement, which is twice the cost still to be gained
_SUFFICIENT = 1e-4  # the share of its promised descent that a step must deliver: Armijo's usual constant
_SHIFT_GROWTH = 4.0  # few tries reach any size, and none overshoots by much
_HOPELESS_SHIFT = 1e300  # only a Hessian that is not finite gets so far


@kernel
def _newton_steps(
    z: Array, costs: Array, gradient: Array, hessian: Array, rows: Array, factors: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """For the points that still move: their rows, themselves, their costs, their steps and their decrements.

    An indefinite Hessian is shifted until it is definite, so each step descends.
    """
    count, size = z.shape
    steps = np.empty((count, size))
    decrements = np.empty(count)
    moving = 0
    kept_rows = np.empty(count, np.int64)
    kept_z = np.empty((count, size))
    kept_costs = np.empty(count)
    for n in range(count):
        factor = factors[rows[n]]
        step = steps[moving]
        shift = 0.0
        decrement = 0.0
        while not cholesky(hessian[n], 1.0 + shift, factor) and shift < _HOPELESS_SHIFT:
            shift = max(_SHIFT_GROWTH * shift, 1.0)
        for i in range(size):
            step[i] = -z[n, i] - gradient[n, i]
            kept_z[moving, i] = z[n, i]
        solve_lower(factor, step)
        for i in range(size):
            decrement += step[i] ** 2
        if decrement > _TOLERANCE:
            solve_upper(factor, step)
            kept_rows[moving] = rows[n]
            kept_costs[moving] = costs[n]
            decrements[moving] = decrement
            moving += 1
    return kept_rows[:moving], kept_z[:moving], kept_costs[:moving], steps[:moving], decrements[:moving]


@kernel
def _costs(z: Array, energies: Array) -> Array:
    costs = np.empty(len(z))
    for n in range(len(z)):
        square = 0.0
        for i in range(z.shape[1]):
            square += z[n, i] ** 2
        costs[n] = energies[n] + 0.5 * square
    return costs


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
        return _costs(z, np.ascontiguousarray(energy(z, rows), float))

    modes = np.array(start, dtype=float, order="C")
    factors = np.zeros((*modes.shape, modes.shape[1]))
    rows = np.arange(len(modes))
    z = modes.copy()
    costs = cost(z, rows)
    for _ in range(_ITERATIONS):
        gradient, hessian = derivatives(z, rows)
        rows, z, costs, steps, decrements = _newton_steps(
            z, costs, np.ascontiguousarray(gradient), np.ascontiguousarray(hessian), rows, factors
        )
        if not len(rows):
            break
        trial = z + steps
        trial_costs = cost(trial, rows)
        descends = trial_costs <= costs - _SUFFICIENT * decrements
        short = (~descends).nonzero()[0]
        length = 1.0
        while len(short) and length > 0.5**_HALVINGS:
            length /= 2
            trial[short] = z[short] + length * steps[short]
            trial_costs[short] = cost(trial[short], rows[short])
            short = short[~(trial_costs[short] <= costs[short] - _SUFFICIENT * length * decrements[short])]
        z = trial
        costs = trial_costs
        if len(short):  # no descent is left within rounding: these stay where they were
            rows, z, costs = (np.delete(a, short, axis=0) for a in (rows, z, costs))
            if not len(rows):
                break
        modes[rows] = z
    return modes, factors
