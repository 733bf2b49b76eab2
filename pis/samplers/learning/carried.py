"""Particles that each carry their own parameters: the state, then the parameters' free coordinates."""

from itertools import groupby
from typing import Any

import numpy as np

from pis.contract.protocols import StateSpace
from pis.core.errors import ModelError, PisError
from pis.core.types import Array, Dataset, Rng
from pis.samplers.filters.loop import Proposal
from pis.samplers.learning.arrays import Build, step, vectorised
from pis.samplers.learning.family import Family, is_fault

_FEWEST_HALVED = 24  # among fewer particles, those that fail are sought one by one


class CarryingProposal(Proposal):
    def __init__(self, family: Family[StateSpace], data: Dataset, rng: Rng) -> None:
        self.family = family
        self.rng = rng
        self.size = len(family.model.variables)
        self.build = vectorised(family, data)  # None where each particle needs a model of its own
        self._held: Any = None  # the model of the last step's values

    def first_parameters(self, count: int) -> Array:
        raise NotImplementedError

    def perturbed(self, free: Array, log_weights: Array) -> Array:
        raise NotImplementedError

    def start(self, count: int) -> Array:
        free = self.first_parameters(count)
        self._held = None
        return np.vstack([self._first_states(self.family.values(free)).T, free])

    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        size = self.size
        free = self.perturbed(previous[size:], log_weights)
        new, scores = self._stepped(self.family.values(free), previous[:size].T, y, t)
        state[:size] = new.T
        state[size:] = free
        log_weights += scores

    def _first_states(self, values: Array) -> Array:
        if self.build and self.build.serves_start:
            try:
                return np.asarray(self.build(values).sample_initial(values.shape[1], self.rng))
            except PisError:
                pass  # singly, we learn whose parameters are refused or at fault
        states = []
        for row, neighbours in groupby(values.T.tolist()):
            model = self.family.with_values(row) or self.family.model
            with self.family.naming(row):
                states.append(model.sample_initial(len(list(neighbours)), self.rng))
        return np.vstack(states)

    def _holding(self, build: Build, values: Array) -> Any:
        held = self._held
        if not (held and self.family.model.is_own and held.take_values(build.arrays(values))):
            self._held = build(values)
        return self._held

    def _stepped(self, values: Array, x: Array, y: Array, t: int) -> tuple[Array, Array]:
        if not self.build:
            return self._singly(values, x, y, t)
        try:
            return step(self._holding(self.build, values), x, y, t, self.rng)
        except ModelError:
            self._in_halves(
                self.build, values, x, y, t
            )  # names the parameters, unless other draws miss the NaN
            raise
        except PisError:
            return self._in_halves(self.build, values, x, y, t)

    def _in_halves(self, build: Build, values: Array, x: Array, y: Array, t: int) -> tuple[Array, Array]:
        """Narrow down whose parameters are refused or at fault, without a model for each of the others."""
        if len(x) < _FEWEST_HALVED:
            return self._singly(values, x, y, t)
        new = np.empty_like(x)
        scores = np.empty(len(x))
        for half in np.array_split(np.arange(len(x)), 2):
            try:
                new[half], scores[half] = step(build(values[:, half]), x[half], y, t, self.rng)
            except PisError:
                new[half], scores[half] = self._in_halves(build, values[:, half], x[half], y, t)
        return new, scores

    def _singly(self, values: Array, x: Array, y: Array, t: int) -> tuple[Array, Array]:
        """A particle whose parameters are refused, or whose numbers overflow, gets no weight."""
        new = x.copy()
        scores = np.full(len(x), -np.inf)
        for i, row in enumerate(values.T.tolist()):
            if model := self.family.with_values(row):
                try:
                    with self.family.naming(row):
                        new[i : i + 1], scores[i : i + 1] = step(model, x[i : i + 1], y, t, self.rng)
                except PisError as error:
                    if is_fault(error):
                        raise
        return new, scores
