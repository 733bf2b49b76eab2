"""A model written for one particle, with the methods of one written for all of them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pis.contract.steps import Steps, counted_steps
from pis.core.errors import NumericalError, PisError
from pis.core.findings import About, Finding, Findings, Gravity
from pis.core.summaries import by_variable
from pis.core.types import Array, Dataset, Rng
from pis.own.compiled.check import PARTICLES, Trial, trial_rows
from pis.own.compiled.engines import Call, Compiled, Interpreted, Variation
from pis.own.compiled.layout import layout_of
from pis.own.compiled.parameters import seeded
from pis.own.compiled.translation import Arrays


class PerParticle:
    """Whatever else the user's object has, such as `initial_mean` or `log_transition`, shows through."""

    def __init__(self, original: Any, schedule: Steps | None, variation: Variation | None = None) -> None:
        self.original = original
        self._steps = schedule or counted_steps(1)
        self._layout = layout_of(original, self._steps)
        self.asked = self._layout.asked()
        self._engine: Compiled | Interpreted
        if original.compiled and not self._layout.lacks_columns():
            self._engine = Compiled(original, self._layout, self._steps, variation)
        else:
            self._engine = Interpreted(original, self._layout, self._steps)
        self._offer_methods()

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("original"), name)

    def _offer_methods(self) -> None:
        methods = dict(self._layout.methods)
        if "start" in methods:
            self.sample_initial = self._sample_initial
        if "observe" in methods:
            self.sample_observation = self._sample_observation
        engine = self._engine
        if isinstance(engine, Compiled) and engine.translation.noise_size:
            self.noise_size = engine.translation.noise_size
            self.propagate = self._propagate
        else:
            self.sample_transition = self._sample_transition

    def compiled_step(self) -> dict[str, Any]:
        """The members that let the filter loop call the step directly, where it can."""
        engine = self._engine
        if not isinstance(engine, Compiled) or engine.is_varied:
            return {}
        return {
            "noise_size": engine.translation.noise_size,
            "step_kernel": engine.kernel("step"),
            "kernel_parameters": engine.parameters,
            "seeded_parameters": lambda rng: seeded(engine.parameters, rng),
            "fault_in": engine.fault_in,
        }

    def compiled_numbers(self) -> dict[str, Any] | None:
        return self._engine.numbers() if isinstance(self._engine, Compiled) else None

    @property
    def has_compiled_start(self) -> bool:
        return isinstance(self._engine, Compiled) and "start" in dict(self._layout.methods)

    def take_values(self, original: Any, model_of: Callable[[int], Any]) -> bool:
        """Whether the kernels could take up that object's arrays in the place of their own."""
        engine = self._engine
        if not isinstance(engine, Compiled) or not engine.variation:
            return False
        return engine.take_values(original, Variation(engine.variation.arrays, model_of))

    def variation(self, count: int, model_of: Callable[[int], Any]) -> Variation:
        numbers = self.compiled_numbers() or {}
        names = frozenset(name for name, value in numbers.items() if not np.ndim(value))
        return Variation(Arrays(count, names), model_of)

    def check_against_python(self, data: Dataset, sample_initial: Callable[[int, Rng], Array]) -> None:
        """Raises if the kernels differ from the user's Python."""
        engine = self._engine
        if isinstance(engine, Compiled) and not engine.translation.is_checked:
            states = by_variable(sample_initial(PARTICLES, np.random.default_rng(0)))
            engine.check(Trial(states, trial_rows(data.values)))

    def compiler_remarks(self) -> tuple[list[str], Findings]:
        """Notes and warnings."""
        if not isinstance(self._engine, Compiled):
            return [], Findings()
        translation = self._engine.translation
        notes = [f"{note[0].upper()}{note[1:]}." for note in sorted(translation.notes)]
        warnings = Findings()
        if translation.doubt:
            warnings.add(
                Finding(
                    "uncompared",
                    About.CODE,
                    Gravity.GRAVE,
                    message="The compiled model could not be compared with its plain Python: "
                    f"{translation.doubt}.",
                    way_out="Try it with model.compiled=false.",
                    once=True,
                )
            )
        return notes, warnings

    def _run(self, call: Call) -> Array:
        if self.asked and call.t > len(self._steps.time):
            raise PisError(f"The model has no time or inputs for step {call.t}.")
        results = self._engine.run(call).T
        if call.method != "score" and np.isposinf(results).any():
            raise NumericalError(
                f"The model's {call.method} overflowed at step {call.t}. Check its parameters."
            )
        return results

    def _sample_initial(self, n: int, rng: Rng) -> Array:
        return self._run(Call("start", 0, np.empty((0, n)), rng))

    def _sample_transition(self, x: Array, t: int, rng: Rng) -> Array:
        return self._run(Call("step", t, by_variable(x), rng))

    def _propagate(self, x: Array, noise: Array, t: int) -> Array:
        return self._run(Call("step", t, by_variable(x), noise=by_variable(noise)))

    def _sample_observation(self, x: Array, t: int, rng: Rng) -> Array:
        return self._run(Call("observe", t, by_variable(x), rng))

    def log_likelihood(self, y: Array, x: Array, t: int) -> Array:
        return self._run(Call("score", t, by_variable(x), y=np.array(y, float)))[:, 0]
