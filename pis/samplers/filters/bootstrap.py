"""The bootstrap proposal: move by the model's own dynamics and weigh by the likelihood.

Gordon, Salmond and Smith (1993).
"""

import math
from collections.abc import Callable

import numpy as np

from pis.contract.asking import offers
from pis.contract.protocols import CompiledStep, DrawingStep, NoiseDriven, StateSpace
from pis.core.errors import NumericalError
from pis.core.summaries import by_variable
from pis.core.types import Array, Rng
from pis.machine.step_call import as_step
from pis.samplers.filters.loop import Proposal


def is_missing(y: Array) -> bool:
    """Whether the whole row is. Its first cell settles most rows at little cost."""
    return math.isnan(y[0]) and bool(np.isnan(y).all())


class PlainProposal(Proposal):
    """A proposal whose particles are the model's states."""

    def __init__(self, model: StateSpace, rng: Rng) -> None:
        self.model = model
        self.rng = rng
        self.reported = len(model.variables)

    def start(self, count: int) -> Array:
        return by_variable(self.model.sample_initial(count, self.rng))


class BootstrapProposal(PlainProposal):
    def __init__(self, model: StateSpace, rng: Rng) -> None:
        super().__init__(model, rng)
        self.seeded_parameters: Callable[[Rng], Array] | None = None
        if offers(model, CompiledStep):
            self.noise_size = model.noise_size
            if offers(model, DrawingStep):
                self.seeded_parameters = model.seeded_parameters
                self.reseed()
            else:
                self.parameters = model.kernel_parameters
            self.advance = as_step(model.step_kernel)  # type: ignore[method-assign]
        elif offers(model, NoiseDriven):
            self.noise_size = model.noise_size
            self.propagate = model.propagate

    def reseed(self) -> None:
        if self.seeded_parameters:
            self.parameters = self.seeded_parameters(self.rng)

    def fault(self) -> NumericalError | None:
        return self.model.fault_in(self.parameters) if offers(self.model, DrawingStep) else None

    def _moved(self, x: Array, noise: Array, t: int) -> Array:
        if self.noise_size:
            return self.propagate(x, noise, t)
        return self.model.sample_transition(x, t, self.rng)

    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        x = self._moved(previous.T, noise.T, t)
        state[:] = x.T
        if not is_missing(y):
            log_weights += self.model.log_likelihood(y, x, t)
