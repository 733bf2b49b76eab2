"""Asking a model what it offers. Nothing else looks a member up by name."""

from collections.abc import Iterable, Sequence
from functools import cache
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from pis.contract.model import Model
from pis.core.errors import PisError
from pis.core.settings import suggest
from pis.core.types import Array, Dataset

if TYPE_CHECKING:
    from typing_extensions import TypeIs

P = TypeVar("P")
_ABSENT = object()


@cache
def _members(protocol: Any) -> list[tuple[str, list[str]]]:
    """Each part's description and members: the kind of model first, then from the most particular."""
    parts = [part for part in protocol.__mro__[:-3] if part is not Model]
    declared = {part: [*vars(part).get("__annotations__", ()), *vars(part)] for part in parts}
    parts.sort(key=lambda part: Model not in part.__bases__)
    return [(part.__doc__, [name for name in declared[part] if name[0] != "_"]) for part in parts]


def _first_missing(model: object, names: Iterable[str]) -> str | None:
    """A member that it lacks may come once it is given data. It may withdraw one by setting it to None."""
    for name in names:
        member = getattr(model, name, _ABSENT)
        if member is _ABSENT:
            member = getattr(getattr(model, "given_type", None), name, None)
        if member is None:
            return name
    return None


def unmet(model: object, *protocols: Any) -> str | None:
    """The first thing that the model lacks, in words."""
    for protocol in protocols:
        for words, names in _members(protocol):
            if missing := [name for name in names if _first_missing(model, [name])]:
                return f"{words} ({', '.join(missing)})"
    return None


@cache
def _names(protocol: Any) -> list[str]:
    return [name for _, names in _members(protocol) for name in names]


def offers(model: object, protocol: type[P]) -> "TypeIs[P]":
    return _first_missing(model, _names(protocol)) is None  # type: ignore[arg-type]


def members_of(model: Model, names: Sequence[str]) -> dict[str, Any]:
    """Those that it offers."""
    return {name: member for name in names if (member := getattr(model, name, None)) is not None}


def periods_of(model: Model) -> Array:
    """For each variable, the length of the circle that it lives on, or zero."""
    return np.array([model.periods.get(name, 0.0) for name in model.variables], dtype=float)


def snapshots(model: Model, data: Dataset) -> list[Array]:
    """A static model's problems."""
    return list(data.values) if model.row_by_row else [data.values]


def observed_periods(model: Model) -> Array | None:
    """The same for each observed column; None if none is an angle."""
    periods = [model.periods.get(name, 0.0) for name in model.columns or ()] if model.periods else []
    return np.array(periods, dtype=float) if any(periods) else None


def check_periods(model: Model) -> None:
    known = [*model.variables, *(model.columns or ())]
    for name, period in model.periods.items():
        if name not in known:
            raise PisError(
                f"periods names {name}, which is no variable or observed column. {suggest(name, known[:30], 'Names')}"
            )
        if not isinstance(period, Real) or not 0 <= float(period) < np.inf:
            raise PisError(
                f"periods gives {name} the period {period}; it should be a positive number, such as 360."
            )
