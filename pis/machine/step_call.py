"""How a filter calls a model's compiled step: by its address, from kernels and from Python alike."""

from functools import cache, cached_property
from typing import Any

import numpy as np

from pis.machine.addresses import Declaration
from pis.machine.jit import is_kernel, lean_kernel
from pis.machine.types import Array, Block, Callee, Line


def step(
    parameters: Line, t: int, y: Line, previous: Block, noise: Block, state: Block, log_weights: Line
) -> None:
    """The pattern of every step: fill state from previous and noise, and add log p(y | state) to log_weights."""


STEP = Declaration(step, borrows_arrays=True)
call_step = STEP.call


@lean_kernel
def _relay(
    address: Callee,
    parameters: Line,
    t: int,
    y: Line,
    previous: Block,
    noise: Block,
    state: Block,
    log_weights: Line,
) -> None:
    call_step(
        address,
        parameters=parameters,
        t=t,
        y=y,
        previous=previous,
        noise=noise,
        state=state,
        log_weights=log_weights,
    )


_RELAY = Declaration(_relay)


class KernelStep:
    """A compiled step. Python reaches it by its address too, so it is compiled only once."""

    def __init__(self, kernel: Any) -> None:
        self.address = STEP.address_of(kernel)

    @cached_property
    def _relay(self) -> Any:
        return _RELAY.entry_of(_relay)

    def __call__(
        self,
        parameters: Array,
        t: int,
        y: Array,
        previous: Array,
        noise: Array,
        state: Array,
        log_weights: Array,
    ) -> None:
        """It writes to state and log_weights, so those must already be floats in C's order."""
        self._relay(
            self.address,
            np.ascontiguousarray(parameters, float),
            t,
            np.ascontiguousarray(y, float),
            np.ascontiguousarray(previous, float),
            np.ascontiguousarray(noise, float),
            state,
            log_weights,
        )


@cache
def as_step(kernel: Any) -> Any:
    """Without the compiler, the plain function."""
    return KernelStep(kernel) if is_kernel(kernel) else kernel
