"""Running the user's own Python for one particle. This is the meaning that the kernels must keep."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from pis.contract.steps import Steps, skipped_rows
from pis.core.errors import PisError
from pis.core.types import Array
from pis.own.compiled.layout import INTERPOLATED, Argument, Layout

Convert = Callable[[float], Any]


def _int_if_whole(number: float) -> float:
    return int(number) if number % 1 == 0 else float(number)


def _flattened(result: Any) -> list[float]:
    if isinstance(result, list | tuple) or np.ndim(result):
        return [number for item in result for number in _flattened(item)]
    return [float(result)]


class Plain:
    def __init__(self, model: Any, layout: Layout, steps: Steps) -> None:
        self.model = model
        self.layout = layout
        self.steps = steps

    def results(
        self, method: str, t: int, state: Sequence[float], y: Sequence[float], rewound: Callable[[], Any]
    ) -> list[float]:
        """`rewound` gives the generator, at the same place each time."""
        errors = []
        for model, convert in self._ways():
            try:
                return self._run(model, convert, method, t, state, y, rewound())
            except (ArithmeticError, TypeError, IndexError) as error:
                errors.append(error)
        raise errors[0]

    def in_numpy(
        self, method: str, t: int, state: Sequence[float], y: Sequence[float], rng: Any
    ) -> list[float]:
        """On NumPy's floats, which can report an overflow."""
        return self._run(self.model, np.float64, method, t, state, y, rng)

    def _ways(self) -> Iterator[tuple[Any, Convert]]:
        """A kernel has one type of number and one of table, which serve wherever any of these would."""
        yield self.model, float
        yield self.model, np.float64  # which may be divided by zero
        yield self._with_arrays, _int_if_whole  # which may be an index

    @cached_property
    def _with_arrays(self) -> Any:
        model = copy.copy(self.model)
        for name, value in getattr(self.model, "__dict__", {}).items():
            with suppress(ValueError):  # its rows differ in length
                if isinstance(value, list) and np.array(value).dtype.kind in "bif":
                    vars(model)[name] = np.array(value)
        return model

    def _run(
        self,
        model: Any,
        convert: Convert,
        method: str,
        t: int,
        state: Sequence[float],
        y: Sequence[float],
        rng: Any,
    ) -> list[float]:
        if method == "step":
            state = [
                0.0 if resets else value for value, resets in zip(state, self.layout.counters, strict=True)
            ]
        names = self.layout.results_of(method)
        for told in self._moments(method, t):
            known = told | {"rng": rng, "variables": state, "columns": y}
            arguments = {
                each.name: self._value(each, known, convert) for each in self.layout.arguments_of(method)
            }
            state = _flattened(getattr(model, method)(**arguments))
            if len(state) != len(names):
                raise PisError(
                    f"The model's {method} returns {len(state)} number(s), and must return {', '.join(names)}."
                )
        return list(state)

    def _moments(self, method: str, t: int) -> Iterator[dict[str, Any]]:
        """What the method is told at each of its calls for this row. The start is told the first row's."""
        steps = self.steps
        row = min(max(t, 1), len(steps.time)) - 1  # a model that asks for no times may run on beyond them
        end = float(steps.time[row])
        gap = float(steps.dt[row])
        if method == "start":
            end -= gap
        change = steps.inputs[row] - steps.inputs[max(row - 1, 0)]
        parts = self._substeps() if method == "step" else 1
        for done in range(1, parts + 1):
            yield {
                "t": t + skipped_rows(steps),
                "time": end - gap * (parts - done) / parts,
                "dt": gap / parts,
                "inputs": steps.inputs[row].copy(),
                "errors": steps.errors[row].copy(),
                INTERPOLATED: steps.inputs[row] - change * (1.0 - done / parts),
            }

    def _substeps(self) -> int:
        parts = getattr(self.model, "substeps", 1)
        if not (parts >= 1 and parts % 1 == 0):
            raise PisError("The model's substeps must be a whole number of at least 1.")
        return int(parts)

    def _value(self, argument: Argument, known: dict[str, Any], convert: Convert) -> Any:
        source = known[argument.source]
        if argument.source not in ("variables", "columns"):
            return source
        if not isinstance(argument.places, int):
            vector: Array = np.array([source[place] for place in argument.places], float)
            return vector
        number = source[argument.places]
        if argument.source == "variables" and self.layout.discrete[argument.places] and convert is float:
            return _int_if_whole(float(number))
        return convert(number)
