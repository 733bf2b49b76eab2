"""The evidence at many parameters that change the dynamics alone, so that one call of the density scores them all.

A NumPy model's calls are most of a run's cost. Here the filters' loop only draws each model's paths, with a compiled
step and no resampling, and the rows are scored afterwards. That is Durbin and Koopman's (1997) plain importance sampling.
"""

import numpy as np

from pis.contract.protocols import StateSpace
from pis.core.types import Array
from pis.machine.jit import kernel
from pis.machine.step_call import as_step
from pis.samplers.filters.loop import Loop
from pis.samplers.twisted.linear.passes import Dynamics
from pis.samplers.twisted.linear.signals import observed_rows
from pis.samplers.twisted.proposal import TwistedProposal

MOST_HELD = 4_000_000  # numbers in the paths that are scored together

# Of the step's parameters: the counts of jacobians and of offsets. Those follow, and then the paths.
_HEADER = 2


@kernel
def _recording_step(
    parameters: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
) -> None:
    d, count = state.shape
    q = len(noise)
    size = d * (q + d)
    jacobians = int(parameters[0])
    offsets = int(parameters[1])
    first_offset = _HEADER + jacobians * size
    jacobian = _HEADER + min(t - 1, jacobians - 1) * size
    offset = first_offset + min(t - 1, offsets - 1) * d
    record = first_offset + offsets * d + (t - 1) * d * count
    for a in range(d):
        for n in range(count):
            state[a, n] = parameters[offset + a]
        for i in range(q + d):
            entry = parameters[jacobian + a * (q + d) + i]
            if entry != 0.0:
                for n in range(count):
                    state[a, n] += entry * (noise[i, n] if i < q else previous[i - q, n])
        for n in range(count):
            parameters[record + a * count + n] = state[a, n]


def draw_paths(proposal: TwistedProposal, dynamics: Dynamics, loop: Loop) -> tuple[Array, Array]:
    """Paths (rows, d, n), and the logs of their prior density over the twist's. The loop must never resample."""
    jacobians, offsets = dynamics
    shape = (len(loop.data), jacobians.shape[1], loop.count)
    room = np.empty(shape).ravel()
    proposal.parameters = np.concatenate(
        [[len(jacobians), len(offsets)], jacobians.ravel(), offsets.ravel(), room]
    )
    proposal.advance = as_step(_recording_step)  # type: ignore[method-assign]
    trace, _, weights = loop.run(proposal)
    log_ratios = np.log(weights / weights.mean()) + proposal.log_evidence(trace)
    return proposal.parameters[-len(room) :].reshape(shape), log_ratios


def score_together(model: StateSpace, y: Array, drawn: list[tuple[Array, Array]]) -> Array:
    """The log-evidence of each set of paths, under this model's density."""
    paths = np.concatenate([paths for paths, _ in drawn], axis=2)
    log_weights = np.concatenate([log_ratios for _, log_ratios in drawn])
    for row in observed_rows(y).tolist():
        log_weights += model.log_likelihood(y[row], paths[row].T, row + 1)
    by_model = log_weights.reshape(len(drawn), -1)
    return np.logaddexp.reduce(by_model, axis=1) - np.log(by_model.shape[1])


def share_a_density(models: list[StateSpace], y: Array, path: Array) -> bool:
    """Whether they give the very same scores at every row, for states on and near the path (1 + rows, d)."""
    nudges = 1 + 0.01 * np.random.default_rng(0).standard_normal((3, path.shape[1]))
    for row in observed_rows(y).tolist():
        first, *others = (model.log_likelihood(y[row], path[row + 1] * nudges, row + 1) for model in models)
        if not (np.isfinite(first).all() and (first == others).all()):
            return False
    return True
