"""Particles that each carry their own parameters: the state, then the parameters' free coordinates."""

import numpy as np

from pis.contract.protocols import StateSpace
from pis.core.errors import ModelError, PisError
from pis.core.types import Array, Dataset, Rng
from pis.samplers.filters.loop import Proposal
from pis.samplers.learning.arrays import fullest_row, step, vectorised
from pis.samplers.learning.family import Family

# A trial of whether a coordinate acts: enough particles to take each branch, and steps for a delayed effect.
_TRIAL_PARTICLES = 50
_TRIAL_STEPS = 3


class CarryingProposal(Proposal):
    def __init__(self, family: Family[StateSpace], data: Dataset, rng: Rng) -> None:
        self.family = family
        self.rng = rng
        self.size = len(family.model.variables)
        self.fullest = fullest_row(data)
        self.build = vectorised(family, data)  # None where each particle needs a model of its own

    def first_parameters(self, count: int) -> Array:
        raise NotImplementedError

    def perturbed(self, free: Array, log_weights: Array) -> Array:
        raise NotImplementedError

    def _first_states(self, values: Array) -> Array:
        states = []
        for row in values.T.tolist():
            model = self.family.with_values(row) or self.family.model
            with self.family.naming(row):
                states.append(model.sample_initial(1, self.rng)[0])
        return np.array(states)

    def start(self, count: int) -> Array:
        free = self.first_parameters(count)
        return np.vstack([self._first_states(self.family.values(free)).T, free])

    def acts_in_steps(self) -> Array:
        """For each coordinate, whether it does more than set the initial state."""
        start = self.family.start
        usual = self._trial(start)
        return np.array([not np.array_equal(self._trial(start + axis), usual) for axis in np.eye(len(start))])

    def _trial(self, u: Array) -> Array:
        """The states and scores of a few steps, from initial states and random numbers that do not depend on u."""
        family = self.family
        model = family.at(u) or family.model
        x = family.model.sample_initial(_TRIAL_PARTICLES, np.random.default_rng(0))
        trace = []
        for _ in range(_TRIAL_STEPS):
            with family.naming(family.values(u).tolist()):
                x, scores = step(model, x, self.fullest + 1, 1, np.random.default_rng(0))
            trace.append(np.column_stack([x, scores]))
        return np.array(trace)

    def _stepped(self, values: Array, x: Array, y: Array, t: int) -> tuple[Array, Array]:
        if self.build:
            try:
                return step(self.build(values), x, y, t, self.rng)
            except ModelError:
                # This names the parameters, unless other draws miss the NaN.
                self._singly(values, x, y, t)
                raise
            except PisError:
                pass  # singly, we learn whose parameters are refused or at fault
        return self._singly(values, x, y, t)

    def _singly(self, values: Array, x: Array, y: Array, t: int) -> tuple[Array, Array]:
        new = x.copy()
        scores = np.full(len(x), -np.inf)
        for i, row in enumerate(values.T.tolist()):
            if model := self.family.with_values(row):
                with self.family.naming(row):
                    new[i : i + 1], scores[i : i + 1] = step(model, x[i : i + 1], y, t, self.rng)
        return new, scores

    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        size = self.size
        free = self.perturbed(previous[size:], log_weights)
        new, scores = self._stepped(self.family.values(free), previous[:size].T, y, t)
        state[:size] = new.T
        state[size:] = free
        log_weights += scores
