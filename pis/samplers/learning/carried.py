"""Particles that each carry their own parameters: the state, then the parameters' free coordinates."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pis.contract.asking import offers
from pis.contract.protocols import StateSpace, Varied
from pis.core.errors import PisError
from pis.core.types import Array, Dataset, Rng
from pis.samplers.filters.bootstrap import is_missing
from pis.samplers.filters.loop import Proposal
from pis.samplers.learning.family import Family


def _step(model: StateSpace, x: Array, y: Array, t: int, rng: Rng) -> tuple[Array, Array]:
    new = model.sample_transition(x, t, rng)
    return new, np.zeros(len(x)) if is_missing(y) else model.log_likelihood(y, new, t)


def vectorised(family: Family[StateSpace], y: Array) -> Callable[[Array], Any] | None:
    """A way to build one model that holds an array of each parameter, if one gives the plain model's numbers."""
    model = family.model
    if any(entry != () for _, entry in family.places) or not offers(model, Varied):
        return None

    def build(shape: tuple[int, ...], values: Array) -> Any:
        arrays = {name: row.reshape(shape) for name, row in zip(family.names, values, strict=True)}
        return model.varied(arrays)

    x = model.sample_initial(11, np.random.default_rng(0))
    expected = np.column_stack(_step(family.at(family.start) or model, x, y, 1, np.random.default_rng(0)))
    for way in (partial(build, (-1,)), partial(build, (-1, 1))):
        try:
            varied = way(family.values(np.tile(family.start[:, None], len(x))))
            if varied and np.allclose(
                np.column_stack(_step(varied, x, y, 1, np.random.default_rng(0))), expected
            ):
                return way
        except PisError:
            continue
    return None


class CarryingProposal(Proposal):
    def __init__(self, family: Family[StateSpace], data: Dataset, rng: Rng) -> None:
        self.family, self.rng, self.size = family, rng, len(family.model.variables)
        self.fullest = data.values[np.argmin(np.isnan(data.values).sum(axis=1))]
        self.build = vectorised(family, self.fullest)

    def first_parameters(self, count: int) -> Array:
        raise NotImplementedError

    def perturbed(self, free: Array, log_weights: Array) -> Array:
        raise NotImplementedError

    def _first_states(self, values: Array) -> Array:
        models = (self.family.with_values(row) or self.family.model for row in values.T.tolist())
        return np.array([model.sample_initial(1, self.rng)[0] for model in models])

    def start(self, count: int) -> Array:
        free = self.first_parameters(count)
        return np.vstack([self._first_states(self.family.values(free)).T, free])

    def acts_in_steps(self) -> Array:
        """For each coordinate, whether it does more than set the initial state."""
        family, rng = self.family, np.random.default_rng

        def trace(u: Array) -> Array:
            model, x, rows = family.at(u) or family.model, family.model.sample_initial(50, rng(0)), []
            for _ in range(3):
                x, scores = _step(model, x, self.fullest + 1, 1, rng(0))
                rows.append(np.column_stack([x, scores]))
            return np.array(rows)

        return np.array(
            [
                not np.array_equal(trace(family.start + axis), trace(family.start))
                for axis in np.eye(len(family.start))
            ]
        )

    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        x, size = previous[: self.size].T, self.size
        free = state[size:] = self.perturbed(previous[size:], log_weights)
        if self.build:
            new, scores = _step(self.build(self.family.values(free)), x, y, t, self.rng)
        else:
            new, scores = x.copy(), np.full(len(x), -np.inf)
            for i, values in enumerate(self.family.values(free).T.tolist()):
                if model := self.family.with_values(values):
                    new[i : i + 1], scores[i : i + 1] = _step(model, x[i : i + 1], y, t, self.rng)
        state[:size] = new.T
        log_weights += scores
