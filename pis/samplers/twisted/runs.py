"""The twisted filter's evidence at many parameters, with no Python between the runs.

For each model this does what the sampler does for one: find the twist, draw the first particles, and run the filters'
loop. A run takes about a tenth of a millisecond, so Python's share would otherwise be most of it.
"""

import math
from typing import NamedTuple

import numpy as np

from pis.core.resampling import Policy
from pis.core.types import Array
from pis.machine.aside import Wanted
from pis.machine.jit import kernel, pasted
from pis.machine.step_call import KernelStep
from pis.machine.types import Block, Cube, Line, Switch
from pis.samplers.filters.cloud import Cloud, Past, Trace, no_past
from pis.samplers.filters.loop import FINE, Loop, call_loop, loop_address
from pis.samplers.twisted.path_mode import GaussianLaw, SearchPlan, call_search, search_address, wanted_search
from pis.samplers.twisted.twist import Twist, scalar_switch, twisted_start


class Family(NamedTuple):
    """Models that share one compiled step. The first axis of each array counts the models."""

    parameters: Block  # for that step
    start_means: Block  # of x_0
    start_roots: Cube


class _Addresses(NamedTuple):
    step: int
    search: int
    loop: int


@pasted
def _start_cloud(twist: Twist, start: GaussianLaw, normals: Array, cloud: Cloud) -> None:
    state = twisted_start(twist, start.mean, start.root, normals, cloud.log_weights)
    for n in range(cloud.weights.size):
        cloud.weights[n] = 1.0
        for a in range(len(state)):
            cloud.state[a, n] = state[a, n]


@kernel
def _log_evidences(
    addresses: _Addresses,
    family: Family,
    guesses: Cube,
    start_normals: Cube,
    plan: SearchPlan,
    data: Block,
    policy: Policy,
    cloud: Cloud,
    trace: Trace,
    past: Past,
    scalar: Switch,
) -> Line:
    models, steps, m = guesses.shape
    blocks = np.empty((steps, m, m + 1))
    log_evidences = np.empty(models)
    for k in range(models):
        twist = Twist(guesses[k], blocks)
        start = GaussianLaw(family.start_means[k], family.start_roots[k])
        log_determinant = call_search(
            addresses.search,
            advance=addresses.step,
            parameters=family.parameters[k],
            data=data,
            start=start,
            twist=twist,
            plan=plan,
            run_stencils_in_python=None,
            scalar=scalar,
        )
        if math.isnan(log_determinant):
            log_evidences[k] = math.nan
            continue
        _start_cloud(twist, start, start_normals[k], cloud)
        status, _, _, _ = call_loop(
            addresses.loop,
            advance=addresses.step,
            parameters=family.parameters[k],
            data=data,
            policy=policy,
            cloud=cloud,
            trace=trace,
            past=past,
            twist=twist,
            look_ahead=None,
            choose=None,
            rejuvenate=None,
            observe=None,
        )
        log_evidences[k] = trace.log_increments.sum() - log_determinant if status == FINE else -math.inf
    return log_evidences


def wanted_kernels(coordinates: int) -> list[Wanted]:
    """Those that a twisted likelihood needs after the filters' loop, in that order."""
    scalar = scalar_switch(coordinates)
    return [wanted_search(scalar), Wanted(twisted_start), Wanted(_log_evidences, scalar=scalar)]


def twisted_evidences(
    step: KernelStep, family: Family, guesses: Array, plan: SearchPlan, loop: Loop
) -> Array:
    """Each model's log-evidence: NaN where no twist is found, and -inf where the filter fails.

    The guesses (models, steps, m) are where the searches start, and are overwritten.
    """
    models, d, rank = family.start_roots.shape
    m = guesses.shape[2]
    scalar = scalar_switch(m)
    addresses = _Addresses(step=step.address, search=search_address(scalar), loop=loop_address())
    start_normals = loop.rng.standard_normal((models, rank, loop.count))
    cloud, trace = loop.arrays_for(rows=d, noises=m - d, twisted=True, reported=0)
    past = no_past(loop.count)
    return _log_evidences(
        addresses, family, guesses, start_normals, plan, loop.data, loop.policy, cloud, trace, past, scalar
    )
