"""The one loop of all particle filters: resample if triggered, propose, weigh, record.

It is the generic particle filter of Chopin and Papaspiliopoulos (2020, chapter 10), with adaptive resampling.

`_steps` is compiled when the proposal is a kernel and has no hooks, and is interpreted otherwise. Either way
the same lines run, over the same compiled weights, resampling and summaries.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pis.core.errors import NumericalError, ZeroWeightError
from pis.core.random import fill_normal
from pis.core.resampling import ESS, Policy, gather, is_due, resample
from pis.core.summaries import summarise
from pis.core.types import Array, Rng
from pis.core.weights import exponentiate
from pis.machine.addresses import Declaration
from pis.machine.jit import interpreted, lean_kernel
from pis.machine.step_call import KernelStep, call_step
from pis.machine.types import Block, Callee, Hook, Line
from pis.samplers.filters.cloud import Cloud, Past, Trace, new_cloud, new_trace, no_past
from pis.samplers.twisted.twist import NO_TWIST, Twist, add_promise, normals_a_step, steer

FINE, _NO_WEIGHT, _BAD_WEIGHT, _BAD_STATE = range(4)

# A good twist keeps the weights even, and looking at them is much of a step's cost. So where nothing else needs
# them, the steps between two looks double, up to this many, for as long as the ESS keeps this share of its last value.
_LONGEST_STRETCH = 32
_STEADY_ESS = 0.8


class Proposal:
    """How particles move and are weighed. States are (rows, particles), so kernels vectorise over particles."""

    noise_size = 0  # standard normal draws for each particle and step
    reported = 0  # leading rows of the state whose plain moments are the estimate
    parameters = np.empty(0)  # passed back to advance, for kernels
    twist = NO_TWIST  # steers the noise towards all the data; the weights then include the promise of those to come
    first_weights: Array | None = None  # logs, if `start` does not draw from the model's initial law
    advance: Callable[..., None]
    """(parameters, t, y, previous, noise, state, log_weights): fill state, and add to log_weights."""
    look_ahead: Callable[..., Array] | None = None
    """(t, y, state) -> log-scores that steer resampling towards y, and are divided out again."""
    choose: Callable[..., None] | None = None
    """(state, weights, total, ancestors): replaces the resampling scheme."""
    rejuvenate: Callable[..., None] | None = None
    """(t, state, ancestors): runs after each resampling, before step t."""
    observe: Callable[..., None] | None = None
    """(t, state, weights, ancestors or None): runs after each step, before any resampling."""
    last_step: Any = None
    """What `rejuvenate` must know of the step before. A filter that is stopped between steps keeps it."""

    def start(self, count: int) -> Array:
        raise NotImplementedError

    def reseed(self) -> None:
        """Renew from the run's random stream any generator that it keeps for itself."""

    def fault(self) -> NumericalError | None:
        """Why its weights or states became NaN, if it knows."""
        return None


@lean_kernel
def _steps(
    advance: Callee,
    parameters: Line,
    data: Block,
    policy: Policy,
    cloud: Cloud,
    trace: Trace,
    past: Past,
    twist: Twist,
    look_ahead: Hook,
    choose: Hook,
    rejuvenate: Hook,
    observe: Hook,
) -> tuple[int, int, bool, float]:
    """Returns the status, the row reached, whether the particles are in the cloud's spare array, and their weights' sum.

    Each turn takes a stretch of rows, which is one row long unless the filter is twisted.
    """
    state, spare, noise, log_weights, weights, ancestors, uniforms, normals, lanes = cloud
    levels, mean, variance, quantiles, ess_trace, look_ahead_ess, resampled, log_increments = trace
    scheme, trigger, threshold = policy
    flat_noise = noise.reshape(noise.size)
    count = weights.size
    twisted = len(twist.points) > 0
    normals_needed = normals_a_step(noise) if twisted else 0
    normals_used = normals.size
    may_skip_looks = twisted and trigger == ESS and not mean.size and observe is None
    longest_stretch = _LONGEST_STRETCH if may_skip_looks else 1
    stretch = 1
    total = past.total
    ess = last_ess = past.ess
    log_total = math.log(total)
    swapped = False
    t = 0  # rows done
    while t < len(data):
        first = t
        log_before = log_total

        # Resample if that is due. Either way, the particles end up in `spare`.
        if look_ahead is not None:
            scores = look_ahead(past.step + first + 1, data[first], state)
            peak, total, ess = exponentiate(log_weights + scores, weights)
            look_ahead_ess[first] = ess
        due = total > 0.0 and is_due(trigger, threshold, past.rows + first, weights, total, ess)
        resampled[first] = due
        if due:
            if choose is not None:
                choose(state, weights, total, ancestors)
            else:
                resample(scheme, weights, total, lanes, uniforms, ancestors)
            gather(state, ancestors, spare)
            if look_ahead is not None:  # the weights undo the scores and keep the sum that they had
                log_weights[:] = peak + math.log(total / count) - scores[ancestors]
            else:
                log_weights[:] = 0.0
                log_before = math.log(count)
                last_ess = float(count)
            if rejuvenate is not None:
                rejuvenate(past.step + first + 1, spare, ancestors)
        else:
            state, spare = spare, state
            swapped = not swapped

        # Propose and weigh. The promise of the rows to come gives way to their likelihood, and to a later promise.
        if twisted and first > 0:
            add_promise(twist, first, -1.0, spare, log_weights)
        t = min(first + stretch, len(data))
        for row in range(first, t):
            if row > first:  # the row before passes without a look
                state, spare = spare, state
                swapped = not swapped
                ess_trace[row - 1] = last_ess
                log_increments[row - 1] = 0.0
                resampled[row] = False
            if normals_needed:
                if normals_used + normals_needed > normals.size:
                    fill_normal(lanes, normals)
                    normals_used = 0
                if twist.points.shape[1] == 2:  # one noise and one variable
                    steer(twist, row, normals, normals_used, spare, noise, log_weights, True)
                else:
                    steer(twist, row, normals, normals_used, spare, noise, log_weights, None)
                normals_used += normals_needed
            elif flat_noise.size:
                fill_normal(lanes, flat_noise)
            call_step(
                advance,
                parameters=parameters,
                t=past.step + row + 1,
                y=data[row],
                previous=spare,
                noise=noise,
                state=state,
                log_weights=log_weights,
            )
        if twisted and t < len(data):
            add_promise(twist, t, 1.0, state, log_weights)

        # Look at the weights, and record.
        row = t - 1
        peak, total, ess = exponentiate(log_weights, weights)
        if not total > 0.0:
            return (_NO_WEIGHT if total == 0.0 else _BAD_WEIGHT), row, swapped, total
        if mean.size and not summarise(
            state, weights, total, levels, mean[row], variance[row], quantiles[row]
        ):
            return _BAD_STATE, row, swapped, total
        stretch = min(2 * stretch, longest_stretch) if ess > _STEADY_ESS * last_ess else 1
        ess_trace[row] = last_ess = ess
        log_total = math.log(total)
        log_increments[row] = peak + log_total - log_before
        if observe is not None:
            observe(past.step + t, state, weights / total, ancestors if due else None)
    return FINE, len(data), swapped, total


_LOOP = Declaration(_steps)
call_loop = _LOOP.call


def loop_address() -> int:
    return _LOOP.address_of(_steps)


def _explain(status: int, t: int, y: Array, state: Array) -> NumericalError:
    datum = np.array2string(y, threshold=12, precision=6)
    if status == _NO_WEIGHT:
        return ZeroWeightError(
            f"Step {t}: every particle has zero weight, so none can explain the observation {datum}. "
            "Check that row against the model, allow more noise, or use more particles."
        )
    method = "log_likelihood" if status == _BAD_WEIGHT and np.isfinite(state).all() else "sample_transition"
    return NumericalError(
        f"Step {t}: the model's {method} returned NaN or overflowed, at the observation {datum}. "
        "Check the model's parameters."
    )


def filter_rows(
    proposal: Proposal, data: Array, policy: Policy, cloud: Cloud, trace: Trace, past: Past
) -> tuple[Array, float]:
    """On from the cloud as it stands. Returns whichever of its arrays holds the last state, and its weights' sum."""
    hooks = proposal.look_ahead, proposal.choose, proposal.rejuvenate, proposal.observe
    advance: Callee = proposal.advance
    if isinstance(advance, KernelStep) and not any(hooks):
        steps = _LOOP.entry_of(_steps)
        advance = advance.address
    else:
        steps = interpreted(_steps)
    status, row, swapped, total = steps(
        advance, proposal.parameters, data, policy, cloud, trace, past, proposal.twist, *hooks
    )
    state = cloud.spare if swapped else cloud.state
    if status in (_BAD_WEIGHT, _BAD_STATE) and (fault := proposal.fault()):
        raise fault
    if status != FINE:
        raise _explain(status, past.step + row + 1, data[row], state)
    return state, total


class Loop:
    """Filters one data set (steps, columns), as often as asked. Each run overwrites the results of the last."""

    def __init__(self, data: Array, count: int, policy: Policy, levels: Array, rng: Rng) -> None:
        self.data = np.ascontiguousarray(data, dtype=float)
        self.count = count
        self.policy = policy
        self.levels = levels
        self.rng = rng
        self.arrays: dict[tuple[int, int, bool, int], tuple[Cloud, Trace]] = {}

    def arrays_for(self, rows: int, noises: int, twisted: bool, reported: int) -> tuple[Cloud, Trace]:
        if (sizes := (rows, noises, twisted, reported)) not in self.arrays:
            cloud = new_cloud(rows, noises, self.count, twisted, self.rng)
            self.arrays[sizes] = cloud, new_trace(len(self.data), reported, self.levels)
        return self.arrays[sizes]

    def _started(self, proposal: Proposal) -> tuple[Cloud, Trace]:
        first = proposal.start(self.count)
        twisted = proposal.twist is not NO_TWIST
        cloud, trace = self.arrays_for(len(first), proposal.noise_size, twisted, proposal.reported)
        cloud.state[...] = first
        cloud.weights.fill(1.0)
        cloud.log_weights[:] = 0.0 if proposal.first_weights is None else proposal.first_weights
        return cloud, trace

    def run(self, proposal: Proposal) -> tuple[Trace, Array, Array]:
        """The trace, the last state and its unnormalised weights."""
        cloud, trace = self._started(proposal)
        state, _ = filter_rows(proposal, self.data, self.policy, cloud, trace, no_past(self.count))
        return trace, state, cloud.weights
