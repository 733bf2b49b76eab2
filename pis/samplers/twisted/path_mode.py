"""Newton's method for the mode of a whole path: the noises and states that are most probable given all the data.

The twist about that mode is Laplace's approximation of the path (Durbin and Koopman 1997). A search that stops short
of the mode gives a twist that is less efficient, but as unbiased.
"""

import math
from typing import NamedTuple

import numpy as np

from pis.core.types import Array
from pis.machine.addresses import Declaration
from pis.machine.aside import Wanted
from pis.machine.jit import interpreted, kernel, lean_kernel
from pis.machine.step_call import KernelStep, call_step
from pis.machine.types import Block, Callee, Hook, Line, Switch
from pis.samplers.filters.loop import Proposal
from pis.samplers.twisted.guide import SDS_A_WIDTH
from pis.samplers.twisted.newton_step import backward, forward
from pis.samplers.twisted.stencil import spread_stencil, stencil
from pis.samplers.twisted.twist import Twist, scalar_switch, twisted_start

_LONGEST_MOVE = 3.0  # standard deviations in one iteration; further off, the expansion is not to be trusted


class GaussianLaw(NamedTuple):
    """Of x_0, which is mean + root z for a standard normal z."""

    mean: Line
    root: Block


class SearchPlan(NamedTuple):
    widths: Block  # (steps, m): of the finite differences
    offsets: Block  # the stencil
    tolerance: float  # the search ends when no state would move this many standard deviations
    iterations: int  # or after so many


def plan_search(widths: Array, tolerance: float, iterations: int) -> SearchPlan:
    return SearchPlan(widths, stencil(widths.shape[1]), float(tolerance), iterations)


@lean_kernel
def _run_stencils(
    advance: Callee, parameters: Array, data: Array, inputs: Array, states: Array, scores: Array
) -> None:
    """Run each step of the model on its inputs (steps, m, columns), for the next states and log-likelihoods."""
    q = inputs.shape[1] - states.shape[1]
    for row in range(len(data)):
        call_step(
            advance,
            parameters=parameters,
            t=row + 1,
            y=data[row],
            previous=inputs[row][q:],
            noise=inputs[row][:q],
            state=states[row],
            log_weights=scores[row],
        )


@kernel
def _move(points: Array, moves: Array, share: float) -> None:
    flat_points = points.ravel()
    flat_moves = moves.ravel()
    for n in range(flat_points.size):
        flat_points[n] += share * flat_moves[n]


@kernel
def _search(
    advance: Callee,
    parameters: Line,
    data: Block,
    start: GaussianLaw,
    twist: Twist,
    plan: SearchPlan,
    run_stencils_in_python: Hook,
    scalar: Switch,
) -> float:
    """Move the twist's points to the mode, and fill its blocks. Returns its log-determinant; NaN if there is no twist."""
    steps, m = twist.points.shape
    d, rank = start.root.shape
    columns = plan.offsets.shape[1]
    inputs = np.empty((steps, m, columns))
    states = np.empty((steps, d, columns))
    slopes = np.empty((steps, d, m + 1))
    moves = np.empty((steps, m))
    for iteration in range(1, plan.iterations + 1):
        scores = np.zeros((steps, columns))
        spread_stencil(twist.points, plan.widths, plan.offsets, inputs)
        if run_stencils_in_python is None:
            _run_stencils(advance, parameters, data, inputs, states, scores)
        else:
            run_stencils_in_python(advance, parameters, data, inputs, states, scores)
        log_determinant = backward(states, scores, plan.widths, twist, slopes, scalar)
        # A Gaussian draw whose normals are zero is its mode.
        best_start = twisted_start(twist, start.mean, start.root, np.zeros((rank, 1)), np.empty(1)).ravel()
        longest = SDS_A_WIDTH * forward(twist, slopes, best_start, plan.widths, moves, scalar)
        if not math.isfinite(log_determinant + longest + moves[-1].sum()):
            return math.nan
        if longest < plan.tolerance or iteration == plan.iterations:
            break  # without moving, since the blocks belong to these points
        _move(twist.points, moves, min(1.0, _LONGEST_MOVE / longest))
    return log_determinant


_SEARCH = Declaration(_search)
call_search = _SEARCH.call


def search_address(scalar: Switch) -> int:
    return _SEARCH.address_of(_search, scalar=scalar)


def wanted_search(scalar: Switch) -> Wanted:
    return Wanted(_search, scalar=scalar)


def find_twist(
    proposal: Proposal, data: Array, start: GaussianLaw, points: Array, plan: SearchPlan
) -> tuple[Twist, float] | None:
    """The twist and the sum of its log det R_z; None if there is no twist. The points (steps, m) are the first guess,
    and are overwritten."""
    steps, m = points.shape
    twist = Twist(points, np.empty((steps, m, m + 1)))
    scalar = scalar_switch(m)
    step = proposal.advance
    compiled = isinstance(step, KernelStep)
    log_determinant = call_search(
        _SEARCH.entry_of(_search, scalar=scalar) if compiled else interpreted(_search),
        advance=step.address if isinstance(step, KernelStep) else step,
        parameters=proposal.parameters,
        data=np.ascontiguousarray(data, float),
        start=GaussianLaw(np.ascontiguousarray(start.mean, float), np.ascontiguousarray(start.root, float)),
        twist=twist,
        plan=plan,
        run_stencils_in_python=None if compiled else interpreted(_run_stencils),
        scalar=scalar,
    )
    return None if math.isnan(log_determinant) else (twist, log_determinant)
