"""The two ways to run a method on all particles. States are (variables, particles), and so are results."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pis.contract.steps import Steps
from pis.core.errors import NumericalError, PisError
from pis.core.types import Array, Rng
from pis.machine.step_call import as_step
from pis.own.compiled.check import PARTICLES, Check, Trial
from pis.own.compiled.faults import explained
from pis.own.compiled.kernels import kernel_of
from pis.own.compiled.layout import Layout
from pis.own.compiled.parameters import packed, seeded
from pis.own.compiled.plain import Plain
from pis.own.compiled.reading.outside import NumberForm, TableForm, follow
from pis.own.compiled.translation import Arrays, Store

NO_ROW = np.empty(0)
NO_NOISE = np.empty((0, 0))


class Call(NamedTuple):
    method: str
    t: int
    states: Array  # for the start, without rows
    rng: Rng | None = None
    y: Array = NO_ROW
    noise: Array = NO_NOISE


class Variation(NamedTuple):
    """For a model in which each particle has its own parameters."""

    arrays: Arrays
    model_of: Callable[[int], Any]  # the ordinary model with one particle's values


class Interpreted:
    def __init__(self, model: Any, layout: Layout, steps: Steps) -> None:
        self.plain = Plain(model, layout, steps)

    def run(self, call: Call) -> Array:
        results = [self._for_one(call, state) for state in call.states.T.tolist()]
        return np.reshape(results, (-1, len(self.plain.layout.results_of(call.method)))).T

    def _for_one(self, call: Call, state: list[float]) -> list[float]:
        rng = call.rng
        place = rng.bit_generator.state if rng else {}

        def rewound() -> Rng | None:
            if rng:
                rng.bit_generator.state = place
            return rng

        return self.plain.results(call.method, call.t, state, call.y.tolist(), rewound)


class Compiled:
    def __init__(self, model: Any, layout: Layout, steps: Steps, variation: Variation | None) -> None:
        self.model = model
        self.steps = steps
        self.variation = variation
        self.store = Store.of(model)
        arrays = variation.arrays if variation else None
        self.translation, self.things = self.store.translation_of(model, layout, arrays)
        self.is_varied = any(read.is_varied for read in self.translation.reads)
        self.parameters = packed(self.translation, self.things, steps)
        if not self.translation.is_checked and layout in self.store.trials:
            self.check(self.store.trials[layout])

    def take_values(self, model: Any, variation: Variation) -> bool:
        """Run that model from now on, if it differs from this one in its numbers alone."""
        things = follow(self.translation.reads, model, variation.arrays.particles)
        if things is None:
            return False
        self.model = model
        self.variation = variation
        self.things = things
        self.parameters = packed(self.translation, things, self.steps)
        return True

    def kernel(self, method: str) -> Any:
        return kernel_of(self.translation.text, method)

    def numbers(self) -> dict[str, Any]:
        """All the numbers and tables that the kernels read, by name."""
        reads = zip(self.translation.reads, self.things, strict=True)
        return {read.name: thing for read, thing in reads if isinstance(read.form, NumberForm | TableForm)}

    def run(self, call: Call) -> Array:
        count = call.states.shape[1]
        if self.variation and self.is_varied and count != self.variation.arrays.particles:
            raise PisError(
                f"The model has parameters for {self.variation.arrays.particles} particles, not {count}."
            )
        parameters = seeded(self.parameters, call.rng)
        kernel = as_step(self.kernel(call.method))
        results = np.zeros((len(self.translation.layout.results_of(call.method)), count))
        if call.method == "score":
            kernel(parameters, call.t, call.y, NO_NOISE, NO_NOISE, call.states, results[0])
        else:
            kernel(parameters, call.t, NO_ROW, call.states, call.noise, results, NO_ROW)
        if fault := self.fault_in(parameters):
            raise fault
        return results

    def fault_in(self, parameters: Array) -> NumericalError | None:
        return explained(self.translation, parameters, self._plain_of)

    def _plain_of(self, particle: int) -> Plain:
        model = self.model
        if self.variation:
            model = self.variation.model_of(particle % self.variation.arrays.particles)
        return Plain(model, self.translation.layout, self.steps)

    def check(self, trial: Trial) -> None:
        translation = self.translation
        self.store.trials[translation.layout] = trial
        things = [
            np.resize(thing, PARTICLES) if read.is_varied else thing
            for read, thing in zip(translation.reads, self.things, strict=True)
        ]
        if translation.layout.asked():
            trial = trial._replace(rows=[(min(t, len(self.steps.time)), y) for t, y in trial.rows])
        check = Check(translation, packed(translation, things, self.steps), cache(self._plain_of))
        translation.doubt = check.run(trial)
        translation.is_checked = True
