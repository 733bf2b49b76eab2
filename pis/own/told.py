"""Handing a user's method the time, length, inputs and errors of its step, where it names them."""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

from pis.contract.steps import Steps, skipped_rows

FROM_COLUMNS = ("inputs", "errors")  # the fields of Steps that only a file's columns can fill


@cache
def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # compiled code has no signature
        return []


def parameters_of(method: Callable[..., Any]) -> list[inspect.Parameter]:
    """Cached by function, since learning builds a model for each draw."""
    return _parameters(method.__func__)[1:] if inspect.ismethod(method) else _parameters(method)


def _is_required(parameter: inspect.Parameter) -> bool:
    return parameter.default is parameter.empty


def _calls_the_step_time(parameters: list[inspect.Parameter], step_at: int | None) -> bool:
    """Whether `time` stands in the place of `t`, and no other field of Steps is required."""
    required = [
        (place, parameter.name)
        for place, parameter in enumerate(parameters)
        if parameter.name in Steps._fields and _is_required(parameter)
    ]
    return required == [(step_at, "time")]


class Told:
    """A method that receives `time`, `dt`, `inputs` and `errors` if it names them. It may then leave out `t`.

    Models that predate these may call the step `time`, or give `dt` a default of their own. Both keep their meaning.
    pis calls the method with `arity` arguments, of which the one at `step_at` is `t`.
    """

    def __init__(
        self, method: Callable[..., Any], step_at: int | None, arity: int, steps: Steps | None
    ) -> None:
        self.method = method
        self.step_at = step_at
        self.steps = steps
        self.skipped = skipped_rows(steps)  # rows before those steps, which the user's t counts
        parameters = parameters_of(method)
        of_steps = [parameter for parameter in parameters if parameter.name in Steps._fields]
        ordinary = [parameter for parameter in parameters if parameter.name not in Steps._fields]
        self.ordinary_names = [parameter.name for parameter in ordinary]
        self.required_count = sum(map(_is_required, ordinary))
        self.omits_step = (
            step_at is not None and self.required_count < arity and "t" not in self.ordinary_names
        )

        self.names: list[str] = []  # the fields of Steps that it is told
        predates = self.omits_step and arity > 1 and _calls_the_step_time(parameters, step_at)
        if not predates:
            in_file = [name for name in FROM_COLUMNS if steps is not None and getattr(steps, name).size]
            self.names = [field.name for field in of_steps if _is_required(field) or field.name in in_file]
        self.untold = [field.name for field in of_steps if field.name not in self.names]

    def __call__(self, *arguments: Any) -> Any:
        ordinary = list(arguments)
        if self.skipped and self.step_at is not None and self.step_at < len(ordinary):
            ordinary[self.step_at] += self.skipped
        if not self.names:
            return self.method(*ordinary)
        assert self.steps is not None
        if self.step_at is None:  # the start, one step before the first row
            fields = {name: values[0] for name, values in self.steps._asdict().items()}
            fields["time"] = fields["time"] - fields["dt"]
            return self._with_fields(ordinary, {name: fields[name].copy() for name in self.names})
        row: int | slice = slice(None)  # a static model gets all the rows
        if self.step_at < len(ordinary):
            t = ordinary.pop(self.step_at) if self.omits_step else ordinary[self.step_at]
            row = t - self.skipped - 1
        return self._with_fields(
            ordinary, {name: getattr(self.steps, name)[row].copy() for name in self.names}
        )

    def _with_fields(self, ordinary: list[Any], fields: dict[str, Any]) -> Any:
        fields.update(zip(self.ordinary_names, ordinary, strict=False))
        return self.method(**fields)
