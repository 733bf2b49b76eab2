"""What a name can stand for while a method is read.

What is known already stands for itself: a number, text, None, or a tuple or dict of values. The rest is here.
"""

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Flag, auto
from typing import Any

import numpy as np

Value = Any


class Refusal(Exception):
    """The source is outside what can be compiled. The reader adds the line."""


class Kind(Flag):
    """The Python types that a number may have. All are floats in the program."""

    TRUTH = auto()
    WHOLE = auto()
    REAL = auto()


@dataclass(frozen=True, eq=False)
class Number:
    """A variable of the program."""

    variable: str
    kind: Kind
    from_numpy: bool = False  # NumPy's numbers differ from Python's in a few operations
    now: Any = None  # its present value, if the model's keys and constants alone decide it
    sources: frozenset[int] = frozenset()  # those keys and constants, as reads (see outside.py)


@dataclass(frozen=True)
class List:
    """Its items are a tuple in the state, under its identity."""

    identity: int


@dataclass(frozen=True, eq=False)
class Vector:
    """A NumPy array made in the method. Each item is in the state, under its cell's number; a slice shares cells."""

    identity: int  # of the array that owns the cells
    cells: np.ndarray
    kind: Kind


@dataclass(frozen=True)
class Table:
    """Numbers that lie in the kernel's parameters, and cannot be changed: a key, a constant, or a row of inputs."""

    start: Value
    shape: tuple[Value, ...]  # only the first length may be unknown
    strides: tuple[int, ...]
    kind: Kind
    is_array: bool  # or else a list or tuple


@dataclass(frozen=True, eq=False)
class Outside:
    """Any other object from outside the method: the model, a module, a function."""

    thing: Any
    read: int | None = None  # how it was reached; None for what belongs to pis, and so cannot change


@dataclass(frozen=True, eq=False)
class Closure:
    """A function defined inside the method."""

    tree: ast.FunctionDef | ast.Lambda
    frame: Any
    defaults: dict[str, Value]


@dataclass(frozen=True, eq=False)
class Bound:
    """A method of a list or array, which is about to be called."""

    owner: Value
    name: str


@dataclass(frozen=True, eq=False)
class Series:
    """Something to loop over, such as a range or a zip."""

    length: Value
    item: Callable[[Value], Value]
    is_reusable: bool = True  # a zip is used up by one loop


@dataclass(frozen=True, eq=False)
class Maybe:
    """A name that only some paths have set."""

    value: Value
    is_set: Value


@dataclass(frozen=True)
class Conflict:
    """A name or list to which two paths gave values of different forms. It is refused only if it is used."""


def is_known(value: Value) -> bool:
    return isinstance(value, bool | int | float)


def is_number(value: Value) -> bool:
    return is_known(value) or isinstance(value, Number)


def is_array(value: Value) -> bool:
    return isinstance(value, Vector) or (isinstance(value, Table) and value.is_array)


def is_sequence(value: Value) -> bool:
    return isinstance(value, tuple | List | Vector | Table)


def kind_of(number: Value) -> Kind:
    if isinstance(number, Number):
        return number.kind
    if isinstance(number, bool):
        return Kind.TRUTH
    return Kind.WHOLE if isinstance(number, int) else Kind.REAL


def is_from_numpy(number: Value) -> bool:
    return isinstance(number, Number) and number.from_numpy


def operand_of(number: Value) -> str:
    if isinstance(number, Number):
        return number.variable
    if not is_known(number):
        raise Refusal(f"a number is needed here, not {described(number)}")
    if isinstance(number, int) and number.bit_length() > 1000:
        raise Refusal("a whole number is too large")
    return f"({float(number)!r})" if math.copysign(1, number) < 0 else repr(float(number))


def same(first: Value, second: Value) -> bool:
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(same, first, second))
    if isinstance(first, Outside):
        return first.thing is second.thing and first.read == second.read
    if isinstance(first, dict):
        return False
    return repr(first) == repr(second) if is_known(first) else bool(first == second)


def described(value: Value) -> str:
    if is_number(value):
        return "a number"
    if is_array(value):
        return "an array"
    if isinstance(value, Outside):
        return getattr(value.thing, "__name__", None) or f"a {type(value.thing).__name__}"
    words = {
        str: "text",
        type(None): "None",
        tuple: "a tuple",
        dict: "a dict",
        List: "a list",
        Table: "a list",
        Series: "a range or an iterator",
    }
    return words.get(type(value), "a function")
