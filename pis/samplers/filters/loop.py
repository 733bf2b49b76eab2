"""The one loop of all particle filters: resample if triggered, propose, weigh, record.

`_steps` is compiled when the proposal is a kernel and has no hooks, and is interpreted otherwise. Either way
the same lines run, over the same compiled weights, resampling and summaries.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, cast

import numba
import numpy as np

from pis.core.errors import NumericalError, ZeroWeightError
from pis.core.random import LANES, fill_normal, seed_lanes
from pis.core.resampling import ESS, Policy, gather, is_due, resample
from pis.core.summaries import summarise
from pis.core.types import Array, Rng
from pis.core.weights import exponentiate
from pis.machine.jit import lean_kernel
from pis.machine.packs import WIDTH
from pis.machine.step_call import BLOCK, CUBE, LINE, KernelStep, address_of, call_step
from pis.samplers.twisted.twist import NO_TWIST, Twist, add_promise, normals_a_step, steer

_FINE, _NO_WEIGHT, _BAD_WEIGHT, _BAD_STATE = range(4)
_LONGEST_GAP = 32
_BULK = 512  # normals that a twisted filter draws at once: its steps need too few to fill a pipeline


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

    def start(self, count: int) -> Array:
        raise NotImplementedError

    def fault(self) -> NumericalError | None:
        """Why its weights or states became NaN, if it knows."""
        return None


class Cloud(NamedTuple):
    state: Array
    spare: Array
    noise: Array
    log_weights: Array
    weights: Array
    ancestors: Array
    work: Array
    normals: Array
    lanes: Array


class Trace(NamedTuple):
    levels: Array
    mean: Array
    variance: Array
    quantiles: Array
    ess: Array
    look_ahead_ess: Array  # of the weights times the look-ahead's scores, where there is one
    resampled: Array  # whether the step began with resampling
    log_increments: Array  # log p(y_t | y_1 ... y_{t-1})


@lean_kernel
def _steps(
    advance: Any,
    parameters: Array,
    data: Array,
    policy: Policy,
    cloud: Cloud,
    trace: Trace,
    twist: Twist,
    look_ahead: Any,
    choose: Any,
    rejuvenate: Any,
    observe: Any,
) -> tuple[int, int, bool]:
    """Returns the status, the row reached, and whether the particles are in the cloud's spare array."""
    state, spare, noise, log_weights, weights, ancestors, work, normals, lanes = cloud
    levels, mean, variance, quantiles, ess_trace, look_ahead_ess, resampled, log_increments = trace
    scheme, trigger, threshold = policy
    draws = noise.reshape(noise.size)
    count = weights.size
    total = ess = float(count)
    log_total, swapped = math.log(total), False
    # A good twist keeps the weights even. If nothing else needs them, they are looked at ever more seldom.
    longest_gap = (
        _LONGEST_GAP if len(twist.points) and trigger == ESS and not mean.size and observe is None else 1
    )
    used, needed = normals.size, normals_a_step(noise) if len(twist.points) else 0
    t, gap, last_ess = 0, 1, ess
    while t < len(data):
        first, log_before = t, log_total
        if look_ahead is not None:
            scores = look_ahead(first + 1, data[first], state)
            peak, total, ess = exponentiate(log_weights + scores, weights)
            look_ahead_ess[first] = ess
        due = total > 0.0 and is_due(trigger, threshold, first, weights, total, ess)
        if due:
            if choose is not None:
                choose(state, weights, total, ancestors)
            else:
                resample(scheme, weights, total, lanes, work, ancestors)
            gather(state, ancestors, spare)
            if look_ahead is not None:  # the weights undo the scores and keep the sum that they had
                log_weights[:] = peak + math.log(total / count) - scores[ancestors]
            else:
                log_weights[:] = 0.0
                log_before, last_ess = math.log(count), float(count)
            if rejuvenate is not None:
                rejuvenate(first + 1, spare, ancestors)
        else:
            state, spare, swapped = spare, state, not swapped
        if 0 < first < len(twist.points):
            add_promise(twist, first, -1.0, spare, log_weights)
        resampled[first], t = due, min(first + gap, len(data))
        for row in range(first, t):
            if row > first:
                state, spare, swapped = spare, state, not swapped
                ess_trace[row - 1], log_increments[row - 1], resampled[row] = last_ess, 0.0, False
            if needed:
                if used + needed > normals.size:
                    fill_normal(lanes, normals)
                    used = 0
                if twist.points.shape[1] == 2:
                    steer(twist, row, normals, used, spare, noise, log_weights, True)
                else:
                    steer(twist, row, normals, used, spare, noise, log_weights, None)
                used += needed
            elif draws.size:
                fill_normal(lanes, draws)
            call_step(advance, (parameters, row + 1, data[row], spare, noise, state, log_weights))
        row = t - 1
        if t < len(twist.points):
            add_promise(twist, t, 1.0, state, log_weights)
        peak, total, ess = exponentiate(log_weights, weights)
        if not total > 0.0:
            return (_NO_WEIGHT if total == 0.0 else _BAD_WEIGHT), row, swapped
        if mean.size and not summarise(
            state, weights, total, levels, mean[row], variance[row], quantiles[row]
        ):
            return _BAD_STATE, row, swapped
        gap = min(2 * gap, longest_gap) if ess > 0.8 * last_ess else 1
        ess_trace[row] = last_ess = ess
        log_total = math.log(total)
        log_increments[row] = peak + log_total - log_before
        if observe is not None:
            observe(t, state, weights / total, ancestors if due else None)
    return _FINE, len(data), swapped


def _loop_types() -> tuple[Any, ...]:
    """With `advance` as an address: one cached compilation serves every model."""
    types = numba.types
    indices, lanes, flags = (types.Array(kind, 1, "C") for kind in (types.int64, types.uint64, types.boolean))
    policy = types.NamedTuple((types.int64, types.int64, types.float64), Policy)
    cloud = types.NamedTuple((BLOCK, BLOCK, BLOCK, LINE, LINE, indices, LINE, LINE, lanes), Cloud)
    trace = types.NamedTuple((LINE, BLOCK, BLOCK, CUBE, LINE, LINE, flags, LINE), Trace)
    return (
        types.int64,
        LINE,
        BLOCK,
        policy,
        cloud,
        trace,
        types.NamedTuple((BLOCK, CUBE), Twist),
        *[types.none] * 4,
    )


@cache
def _compiled_steps() -> Any:
    return cast(Any, _steps).compile(_loop_types())


@cache
def loop_address() -> int:
    return address_of(_steps, _loop_types())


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


def _cloud(rows: int, noises: int, count: int, twisted: bool, rng: Rng) -> Cloud:
    """Each array starts a cache line, which saves an eighth of the time."""
    bulk = max(_BULK, noises * (count // 2 + WIDTH)) if twisted else 0
    sizes = [rows * count, rows * count, noises * count, count, count, count, count + 1, bulk, 4 * LANES]
    store = np.empty(sum(sizes) + 8 * len(sizes))
    place, parts = -store.ctypes.data // 8 % 8, []
    for size in sizes:
        parts.append(store[place : place + size])
        place += size + -size % 8
    state, spare, noise, log_weights, weights, ancestors, work, normals, lanes = parts
    lanes = lanes.view(np.uint64)
    lanes[:] = seed_lanes(rng)
    blocks = state.reshape(rows, count), spare.reshape(rows, count), noise.reshape(noises, count)
    return Cloud(*blocks, log_weights, weights, ancestors.view(np.int64), work, normals, lanes)


def _trace(steps: int, reported: int, levels: Array) -> Trace:
    return Trace(
        np.array(levels, dtype=float),
        np.empty((steps, reported)),
        np.empty((steps, reported)),
        np.empty((steps, reported, len(levels))),
        np.empty(steps),
        np.full(steps, np.nan),
        np.empty(steps, bool),
        np.empty(steps),
    )


class Loop:
    """Filters one data set (steps, columns), as often as asked. Each run overwrites the results of the last."""

    def __init__(self, data: Array, count: int, policy: Policy, levels: Array, rng: Rng) -> None:
        self.data, self.count = np.ascontiguousarray(data, dtype=float), count
        self.policy, self.levels, self.rng = policy, levels, rng
        self.arrays: dict[tuple[int, int, bool, int], tuple[Cloud, Trace]] = {}

    def arrays_for(self, rows: int, noises: int, twisted: bool, reported: int) -> tuple[Cloud, Trace]:
        if (sizes := (rows, noises, twisted, reported)) not in self.arrays:
            cloud = _cloud(rows, noises, self.count, twisted, self.rng)
            self.arrays[sizes] = cloud, _trace(len(self.data), reported, self.levels)
        return self.arrays[sizes]

    def _started(self, proposal: Proposal) -> tuple[Cloud, Trace]:
        first, twisted = proposal.start(self.count), proposal.twist is not NO_TWIST
        cloud, trace = self.arrays_for(len(first), proposal.noise_size, twisted, proposal.reported)
        cloud.state[...] = first
        cloud.weights.fill(1.0)
        cloud.log_weights[:] = 0.0 if proposal.first_weights is None else proposal.first_weights
        return cloud, trace

    def run(self, proposal: Proposal) -> tuple[Trace, Array, Array]:
        """The trace, the last state and its unnormalised weights."""
        cloud, trace = self._started(proposal)
        hooks = proposal.look_ahead, proposal.choose, proposal.rejuvenate, proposal.observe
        loop, advance = (
            (_compiled_steps(), proposal.advance.address)
            if isinstance(proposal.advance, KernelStep) and not any(hooks)
            else (getattr(_steps, "py_func", _steps), proposal.advance)
        )
        status, row, swapped = loop(
            advance, proposal.parameters, self.data, self.policy, cloud, trace, proposal.twist, *hooks
        )
        state = cloud.spare if swapped else cloud.state
        if status in (_BAD_WEIGHT, _BAD_STATE) and (fault := proposal.fault()):
            raise fault
        if status != _FINE:
            raise _explain(status, row + 1, self.data[row], state)
        return trace, state, cloud.weights
