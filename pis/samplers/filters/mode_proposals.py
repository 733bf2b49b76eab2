"""How the particles of a Rao-Blackwellised filter choose their next modes.

They draw from the prior or given the observation (Doucet, Gordon and Krishnamurthy 2001), resample first by that
observation (de Freitas et al. 2004), or keep distinct children (Fearnhead and Clifford 2003).

A particle is a column of its Gaussian's mean and covariance, then its mode, counted from 0. Its children are that
Gaussian after one Kalman step under each mode.
"""

import numpy as np

from pis.contract.steps import at
from pis.core.resampling import draw_categories, select_without_duplicates
from pis.core.types import Array, Rng
from pis.machine.jit import kernel
from pis.machine.vector_math import exp, log
from pis.reference.switching import ModeBank
from pis.samplers.filters.loop import Proposal

_LOWEST = -1e300  # below any log-density, but finite so that differences are not NaN


@kernel
def _joint(log_densities: Array, priors: Array) -> tuple[Array, Array]:
    """Each particle's posterior over the next mode, up to a factor, and its log p(y_t)."""
    modes, count = priors.shape
    peaks = np.full(count, _LOWEST)
    totals = np.zeros(count)
    joint = np.empty((modes, count))
    for k in range(modes):
        for n in range(count):
            higher = priors[k, n] > 0.0 and log_densities[k, n] > peaks[n]
            peaks[n] = log_densities[k, n] if higher else peaks[n]
    for k in range(modes):
        for n in range(count):
            joint[k, n] = priors[k, n] * exp(min(log_densities[k, n] - peaks[n], 0.0))
            totals[n] += joint[k, n]
    for n in range(count):
        peaks[n] += log(totals[n])
    return joint, peaks


@kernel
def _adopt(children: Array, modes: Array, parents: Array, state: Array) -> None:
    """Particle n becomes the child of parents[n] under modes[n]. Unsigned indices need no test for wrapping."""
    for row in range(children.shape[1]):
        for n in range(modes.size):
            state[row, n] = children[np.uint64(modes[n]), row, np.uint64(parents[n])]
    for n in range(modes.size):
        state[-1, n] = modes[n]


class ModeProposal(Proposal):
    def __init__(self, bank: ModeBank, rng: Rng) -> None:
        self.bank = bank
        self.rng = rng

    def start(self, count: int) -> Array:
        return np.vstack([self.bank.start(count), np.zeros(count)])

    def mode_probabilities(self, weights: Array) -> Array | None:
        """A better estimate than counting the modes that were drawn, where there is one."""
        return None

    def priors(self, t: int, previous: Array) -> Array:
        """The next mode's probabilities, (modes, n). The initial mode is summed over."""
        model = self.bank.model
        transitions = at(model.mode_transitions, t)
        if t == 1:
            first = model.mode_start @ transitions
            return np.tile(first[:, None], previous.shape[1])
        return transitions.T.take(previous[-1].astype(int), axis=1)


class PriorModes(ModeProposal):
    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        modes = draw_categories(self.priors(t, previous), self.rng.random(len(log_weights)))
        everyone = np.arange(len(log_weights))
        children, log_densities = self.bank.expand(t, previous[:-1])
        _adopt(children, modes, everyone, state)
        log_weights += log_densities[modes, everyone]


class OptimalModes(ModeProposal):
    def expand(self, t: int, y: Array, previous: Array) -> Array:
        """Keep all children, and return each parent's log p(y_t)."""
        self.children, log_densities = self.bank.expand(t, previous[:-1])
        self.joint, self.scores = _joint(log_densities, self.priors(t, previous))
        self.parents = np.arange(len(self.scores))
        return self.scores

    def mode_probabilities(self, weights: Array) -> Array:
        parent_weights = np.bincount(self.parents, weights, len(weights))
        return self.joint @ (parent_weights / self.joint.sum(axis=0))

    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        if self.look_ahead is None:
            self.expand(t, y, previous)
        modes = draw_categories(self.joint.take(self.parents, axis=1), self.rng.random(len(log_weights)))
        _adopt(self.children, modes, self.parents, state)
        log_weights += self.scores[self.parents]


class LookAhead(OptimalModes):
    """The children are computed once, before resampling, and the chosen parents then pick among theirs."""

    look_ahead = OptimalModes.expand

    def rejuvenate(self, t: int, state: Array, ancestors: Array) -> None:  # type: ignore[override]
        self.parents = ancestors


class DuplicateFree(ModeProposal):
    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        count = len(log_weights)
        if t == 1:  # the particles are all alike, so one stands for them
            log_weights[0] = np.log(count)
            log_weights[1:] = -np.inf
        children, log_densities = self.bank.expand(t, previous[:-1])
        scores = (log_weights + log_densities + np.log(self.priors(t, previous))).ravel()
        peak = scores.max()
        chosen, weights = select_without_duplicates(np.exp(scores - peak), count, self.rng)
        # If there are fewer children than particles, copies with no weight fill the rest.
        modes, parents = np.divmod(np.resize(chosen, count), count)
        _adopt(children, modes, parents, state)
        log_weights[: len(chosen)] = peak + np.log(weights)
        log_weights[len(chosen) :] = -np.inf
