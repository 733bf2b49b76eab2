"""What a model declares, and what each argument of its methods therefore stands for."""

import inspect
import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from pis.contract.steps import Steps
from pis.core.errors import PisError
from pis.own.compiled.header import METHODS

INTERPOLATED = "interpolated_inputs"
_TOLD = ("t", *Steps._fields, INTERPOLATED)


class Argument(NamedTuple):
    name: str
    source: str  # "variables", "columns", or its own name if it is a fact about the step, such as dt
    places: int | tuple[int, ...] = 0  # among the variables or columns; several make an array


class Layout(NamedTuple):
    variables: tuple[str, ...]
    columns: tuple[str, ...]
    counters: tuple[bool, ...]  # for each variable: whether it starts each row at zero
    discrete: tuple[bool, ...]
    has_substeps: bool
    input_count: int
    error_count: int
    methods: tuple[tuple[str, tuple[Argument, ...]], ...]

    def arguments_of(self, method: str) -> tuple[Argument, ...]:
        return dict(self.methods)[method]

    def results_of(self, method: str) -> tuple[str, ...]:
        if method == "score":
            return ("log-density",)
        return self.columns if method == "observe" else self.variables

    def asked(self) -> set[str]:
        """Which fields of the steps some method takes."""
        sources = {argument.source for _, arguments in self.methods for argument in arguments}
        if INTERPOLATED in sources:
            sources.add("inputs")
        return sources & set(Steps._fields)

    def told(self) -> list[str]:
        """The fields of the steps that kernels are handed. Sub-steps need both the times and the gaps."""
        asked = self.asked()
        if asked & {"time", "dt"}:
            asked |= {"time", "dt"}
        return sorted(asked)

    def lacks_columns(self) -> bool:
        """Whether a method takes inputs or errors that no file has given yet."""
        asked = self.asked()
        return ("inputs" in asked and not self.input_count) or ("errors" in asked and not self.error_count)


def _numbered(stem: str, names: tuple[str, ...]) -> tuple[int, ...]:
    return tuple(place for place, name in enumerate(names) if re.fullmatch(rf"{re.escape(stem)}_?\d+", name))


def _meanings(name: str, groups: dict[str, tuple[str, ...]], told: tuple[str, ...]) -> list[Argument]:
    exact = [Argument(name, group, names.index(name)) for group, names in groups.items() if name in names]
    if exact:
        return exact
    if name in told:
        return [Argument(name, name)]
    arrays = [Argument(name, group, _numbered(name, names)) for group, names in groups.items()]
    return [array for array in arrays if array.places]


@lru_cache(maxsize=64)
def _arguments(
    method: str,
    function: Callable[..., Any],
    is_bound: bool,
    variables: tuple[str, ...],
    columns: tuple[str, ...],
) -> tuple[Argument, ...]:
    groups = {} if method == "start" else {"variables": variables}
    told: tuple[str, ...] = _TOLD
    if method == "score":
        groups["columns"] = columns
    else:
        told = ("rng", *told)
    parameters = list(inspect.signature(function).parameters.values())
    arguments = []
    for parameter in parameters[1:] if is_bound else parameters:
        meanings = _meanings(parameter.name, groups, told)
        if len(meanings) == 1:
            arguments += meanings
            continue
        if not meanings and parameter.default is not parameter.empty:
            continue
        offered = ", ".join([*(name for names in groups.values() for name in names), *told])
        why = "which is both a variable and a column" if meanings else f"but may take only {offered}"
        code = getattr(inspect.unwrap(function), "__code__", None)
        where = f" ({code.co_filename}, line {code.co_firstlineno})" if code else ""
        raise PisError(f"The model's {method} cannot be compiled{where}: it takes {parameter.name}, {why}.")
    return tuple(arguments)


def layout_of(model: Any, steps: Steps) -> Layout:
    for name in ("variables", "columns", "score"):
        if not hasattr(model, name):
            raise PisError(f"A model that has `compiled` and `step` also needs `{name}`.")
    variables = tuple(model.variables)
    columns = tuple(model.columns)
    counters = getattr(model, "counters", ())
    discrete = getattr(model, "discrete", ())
    for name in set(counters) - set(variables):
        raise PisError(f"The model's counters name {name}, which is not one of its variables.")
    methods = []
    for name in METHODS:
        method = getattr(model, name, None)
        if callable(method):
            function = getattr(method, "__func__", method)
            methods.append((name, _arguments(name, function, function is not method, variables, columns)))
    return Layout(
        variables,
        columns,
        tuple(name in counters for name in variables),
        tuple(name in discrete for name in variables),
        hasattr(model, "substeps"),
        steps.inputs.shape[1],
        steps.errors.shape[1],
        tuple(methods),
    )
