"""Asking a model what it offers. Nothing else looks a member up by name."""

from collections.abc import Iterable, Sequence
from functools import cache
from numbers import Real
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

import numpy as np

from pis.contract.model import Model
from pis.core.errors import PisError
from pis.core.settings import suggest
from pis.core.types import Array, Dataset

if TYPE_CHECKING:
    from typing_extensions import TypeIs

P = TypeVar("P")
_ABSENT = object()
_COMMON_BASES = (Model, Protocol, Generic, object)  # of every protocol, so not worth asking about
_MOST_SUGGESTED = 30  # names, since a field has hundreds


def _declared(protocol: type) -> list[str]:
    """The public attributes and methods in its own body."""
    body = vars(protocol)
    names = [*body.get("__annotations__", ()), *body]
    return [name for name in names if not name.startswith("_")]


@cache
def _members(protocol: Any) -> list[tuple[str, list[str]]]:
    """Each base's description and members: the kind of model first, then from the most particular."""
    bases = [base for base in protocol.__mro__ if base not in _COMMON_BASES]
    bases.sort(key=lambda base: Model not in base.__bases__)
    return [(base.__doc__, _declared(base)) for base in bases]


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
    """For each observed column, the length of its circle or zero; None if none is an angle."""
    if not model.periods:
        return None
    periods = [model.periods.get(name, 0.0) for name in model.columns or ()]
    return np.array(periods, dtype=float) if any(periods) else None


def check_periods(model: Model) -> None:
    """Refuse a period that belongs to nothing, or is no length."""
    known = [*model.variables, *(model.columns or ())]
    for name, period in model.periods.items():
        if name not in known:
            hint = suggest(name, known[:_MOST_SUGGESTED], "Names")
            raise PisError(f"periods names {name}, which is no variable or observed column. {hint}")
        if not isinstance(period, Real) or not 0 <= float(period) < np.inf:
            raise PisError(
                f"periods gives {name} the period {period}; it should be a positive number, such as 360."
            )
