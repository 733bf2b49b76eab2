"""The bootstrap proposal: move by the model's own dynamics and weigh by the likelihood."""

import math

import numpy as np

from pis.contract.asking import offers
from pis.contract.protocols import CompiledStep, DrawingStep, NoiseDriven, StateSpace
from pis.core.errors import NumericalError
from pis.core.summaries import by_variable
from pis.core.types import Array, Rng
from pis.machine.step_call import as_step
from pis.samplers.filters.loop import Proposal


def is_missing(y: Array) -> bool:
    return math.isnan(y[0]) and bool(np.isnan(y).all())


class PlainProposal(Proposal):
    """A proposal whose particles are the model's states."""

    def __init__(self, model: StateSpace, rng: Rng) -> None:
        self.model, self.rng = model, rng
        self.reported = len(model.variables)

    def start(self, count: int) -> Array:
        return by_variable(self.model.sample_initial(count, self.rng))


class BootstrapProposal(PlainProposal):
    def __init__(self, model: StateSpace, rng: Rng) -> None:
        super().__init__(model, rng)
        if offers(model, CompiledStep):
            self.noise_size, self.parameters = (
                model.noise_size,
                model.seeded_parameters(rng) if offers(model, DrawingStep) else model.kernel_parameters,
            )
            self.advance = as_step(model.step_kernel)  # type: ignore[method-assign]
        elif offers(model, NoiseDriven):
            self.noise_size, self.propagate = model.noise_size, model.propagate

    def fault(self) -> NumericalError | None:
        return self.model.fault_in(self.parameters) if offers(self.model, DrawingStep) else None

    def advance(
        self, _: Array, t: int, y: Array, previous: Array, noise: Array, state: Array, log_weights: Array
    ) -> None:
        model = self.model
        x = (
            self.propagate(previous.T, noise.T, t)
            if len(noise)
            else model.sample_transition(previous.T, t, self.rng)
        )
        state[:] = x.T
        if not is_missing(y):
            log_weights += self.model.log_likelihood(y, x, t)
