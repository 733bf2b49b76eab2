"""The base of every typed config record, and its errors in users' terms."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from functools import cache
from typing import Annotated, Any, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from pis.core.errors import PisError


def _no_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


Count = Annotated[int, BeforeValidator(_no_flag), Field(ge=1)]
Whole = Annotated[int, BeforeValidator(_no_flag), Field(ge=0)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Vector = float | list[float]
Matrix = float | list[float] | list[list[float]]
Matrices = Matrix | list[list[list[float]]]  # one, or one for each step or mode


class Settings(BaseModel):
    """Defaults and the meaning of each key are in conf/; types and ranges are on the subclass."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    def parameter_values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _field_names(type(self))}

    def rebuilt(self, changes: dict[str, Any]) -> Self:
        """A checked copy that shares nothing derived from the old values."""
        return type(self)(**self.parameter_values() | changes)


@cache
def _field_names(kind: type[Settings]) -> list[str]:
    """Learning builds a model for each draw, and pydantic is slow to list them."""
    return list(kind.model_fields)


S = TypeVar("S", bound=Settings)


def suggest(word: str, options: Iterable[str], noun: str = "Options") -> str:
    known = sorted(options)
    close = get_close_matches(word, known, n=1)
    listing = f"{noun}: {', '.join(known) or 'none'}."
    return f"Did you mean {close[0]}? {listing}" if close else listing


def validate(kind: type[S], values: Mapping[str, Any], prefix: str = "") -> S:
    """Build a record, or name each bad key as it is typed on the command line."""
    try:
        return kind(**values)
    except ValidationError as error:
        problems: dict[str, str] = {}
        for item in error.errors():
            name = str(item["loc"][0]) if item["loc"] else ""
            reason = item["msg"].removeprefix("Value error, ").removeprefix("Input ")
            if item["type"] == "extra_forbidden" and len(item["loc"]) == 1:
                text = f"There is no key {prefix}{name}. {suggest(name, kind.model_fields, 'Keys')}"
            elif name in values:
                text = f"{prefix}{name}={str(values[name])[:80]}: {reason}."
            else:
                text = f"{prefix}{name}: {reason}."
            problems.setdefault(name, text)
        raise PisError("\n".join(problems.values())) from None
