"""Tasks that each concern one unit of a panel: how they reach the workers, and whose fault a failure is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.scheduler import Scheduler

_UNITS_A_REQUEST = 64  # each batch of tasks takes its request's units along, and so never a whole large panel
_CULPRITS = "culprits"

UnitFunction = Callable[[Likelihood, Any], Array]  # its result is never empty


class UnitTask(NamedTuple):
    unit: int
    task: tuple[Any, ...]  # a named tuple of numbers and arrays


@dataclass(frozen=True)
class _Guarded:
    """An empty result stands for a failure, so that it stops no other unit's task."""

    function: UnitFunction
    task_kind: type

    @property
    def __name__(self) -> str:
        return self.function.__name__

    def __call__(self, units: dict[int, Likelihood], fields: tuple[Any, ...]) -> Array:
        unit, *task = fields
        try:
            return self.function(units[unit], self.task_kind(*task))
        except PisError:
            return np.empty(0)


def by_unit(
    function: UnitFunction,
    units: Sequence[Likelihood],
    tasks: Sequence[UnitTask],
    scheduler: Scheduler,
    label: str = "",
) -> list[Array]:
    """function(the unit's likelihood, task) for each task. They come in the order of their units, which are detached."""
    results = []
    with scheduler.bar(len(tasks), "task", label) as bar:
        for _, grouped in groupby(tasks, lambda task: task.unit // _UNITS_A_REQUEST):
            request = list(grouped)
            needed = {unit: units[unit] for unit, _ in request}
            guarded = _Guarded(function, type(request[0].task))
            for result in scheduler.remembered(guarded, needed, [(unit, *task) for unit, task in request]):
                results.append(result)
                bar.update()
    failed = {task.unit: task.task for task, result in zip(tasks, results, strict=True) if not result.size}
    if failed:
        raise _failure(function, units, failed)
    return results


def _failure(function: UnitFunction, units: Sequence[Likelihood], failed: dict[int, Any]) -> PisError:
    """The first unit's error, which knows of the others'. Each is met again here, since no record keeps it."""
    errors = {}
    for unit, task in failed.items():
        try:
            function(units[unit], task)
        except PisError as error:
            errors[unit] = error
    first = next(iter(errors.values()), PisError("The model fails at some times and not at others."))
    return blamed(first, {unit: str(errors.get(unit, first)) for unit in failed})


def blamed(error: PisError, reasons: dict[int, str]) -> PisError:
    """It keeps its class, by which a search tells a bug from values that the model refuses."""
    setattr(error, _CULPRITS, reasons)
    return error


def culprits(error: PisError) -> dict[int, str]:
    """The units that it came from, each with its reason."""
    return getattr(error, _CULPRITS, {})
