"""Tasks that each concern one unit of a panel: how they reach the workers, and whose fault a failure is."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from pis.core.errors import PisError
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.scheduler import Result

UNITS_A_REQUEST = 64  # each batch of tasks takes its request's units along, and so never a whole large panel
_CULPRITS = "culprits"

Send = Callable[[Any, Any, Sequence[Any]], Iterator[Any]]  # a scheduler's `map` or `remembered`


class UnitTask(NamedTuple):
    unit: int  # its place in the panel
    task: tuple[Any, ...]  # a named tuple of numbers and arrays


@dataclass(frozen=True)
class _Guarded:
    """An empty array stands for a failure, so that it stops no other unit's task."""

    function: Callable[[Likelihood, Any], Any]
    task_kind: type

    @property
    def __name__(self) -> str:
        return self.function.__name__

    def __call__(self, units: dict[int, Likelihood], fields: tuple[Any, ...]) -> Any:
        unit, *task = fields
        try:
            return self.function(units[unit], self.task_kind(*task))
        except PisError:
            return np.empty(0)


def results_by_unit(
    function: Callable[[Likelihood, Any], Result],
    units: Sequence[Likelihood],
    numbers: Sequence[int],
    tasks: Sequence[UnitTask],
    send: Send,
) -> Iterator[Result]:
    """function(the unit's likelihood, task) for each task, which come in the order of their units.

    If any fails, the first error is raised at the end, and knows all its `culprits` by these numbers.
    """
    failed: dict[int, Any] = {}
    for _, grouped in groupby(tasks, lambda task: task.unit // UNITS_A_REQUEST):
        request = list(grouped)
        guarded = _Guarded(function, type(request[0].task))
        needed = {unit: units[unit] for unit, _ in request}
        results = send(guarded, needed, [(unit, *task) for unit, task in request])
        for result, (unit, task) in zip(results, request, strict=True):
            if isinstance(result, np.ndarray) and not result.size:
                failed.setdefault(unit, task)
            yield result
    if failed:
        errors = {numbers[unit]: _error_of(function, units[unit], task) for unit, task in failed.items()}
        raise blamed(next(iter(errors.values())), {number: str(error) for number, error in errors.items()})


def _error_of(function: Callable[[Likelihood, Any], Any], unit: Likelihood, task: Any) -> PisError:
    """It is met again here, since no record keeps it."""
    try:
        function(unit, task)
    except PisError as error:
        return error
    return PisError("The model failed once, and then did not at the same parameters.")


def blamed(error: PisError, reasons: dict[int, str]) -> PisError:
    """It keeps its class, by which a search tells a bug from values that the model refuses."""
    setattr(error, _CULPRITS, reasons)
    return error


def culprits(error: PisError) -> dict[int, str]:
    """The numbers of the units that it came from, each with its reason."""
    return getattr(error, _CULPRITS, {})
