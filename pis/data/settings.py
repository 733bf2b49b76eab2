"""The keys under `data.`."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from pis.core.settings import Settings, Whole

Transform = Literal["log", "log_returns_percent", "demean", "latlon_to_metres"]
Cell = bool | int | float | str | None


class DataSettings(Settings):
    path: str | None = None
    table: Any = None  # an array, Series or DataFrame in place of a file
    columns: list[int | str] | None = None
    where: dict[int | str, Cell | Annotated[list[Cell], Field(min_length=1)]] | None = None
    group: list[int | str] | None = None
    transform: list[Transform] = []
    truth: dict[str, int | str] | None = None
    index: list[int | str] | None = None
    inputs: list[int | str] | None = None
    errors: list[int | str] | None = None
    time_unit: Literal["milliseconds", "seconds", "minutes", "hours", "days", "weeks", "years"] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    transpose: bool = False
    header: bool | None = None
    skip: Whole = 0
    separator: Literal["comma", "semicolon", "tab", "pipe", "space"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    sheet: int | str | None = None
    absent: Literal["missing", "skip"] | None = None
    blank_lines: Literal["skip", "missing"] | None = None
    missing: list[float | str] = []

    @field_validator("columns", "group", "index", "inputs", "errors", "transform", "missing", mode="before")
    @classmethod
    def _one_is_a_list(cls, value: object) -> object:
        return [value] if isinstance(value, str | int | float) else value
