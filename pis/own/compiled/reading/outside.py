"""All that a method reads from outside itself: keys, constants, modules and functions.

Each read is noted with the way to it from the model. A translation serves another model, or the same one later, only
if following those ways finds things of the same forms. Numbers and tables are not written into the program, but are
taken afresh each time. So nothing can go stale.
"""

import builtins
import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from pis.own.compiled.header import SLOTS
from pis.own.compiled.reading.flow import Flow
from pis.own.compiled.reading.values import Kind, Number, Outside, Refusal, Table, Value

_KINDS = {"b": Kind.TRUTH, "i": Kind.WHOLE, "u": Kind.WHOLE, "f": Kind.REAL}


def attribute(owner: Any, name: str) -> Any:
    return getattr(owner, name)


def entry(owner: Any, key: Any) -> Any:
    return owner[key]


def outer_name(function: FunctionType, name: str) -> Any:
    """What a name that is not local means in the function."""
    enclosed = function.__code__.co_freevars
    if name in enclosed and function.__closure__:
        return function.__closure__[enclosed.index(name)].cell_contents
    if name in function.__globals__:
        return function.__globals__[name]
    if not hasattr(builtins, name):
        raise NameError(f"{name} is not defined")
    return getattr(builtins, name)


def inherited(owner: Any, key: tuple[type, str]) -> Any:
    """`super().name`, in a method of that class."""
    kind, name = key
    return getattr(super(kind, owner), name)


def default(function: FunctionType, name: str) -> Any:
    return inspect.signature(function, follow_wrapped=False).parameters[name].default


class NumberForm(NamedTuple):
    kind: Kind
    from_numpy: bool


class TableForm(NamedTuple):
    kind: Kind
    shape: tuple[int, ...]
    is_array: bool


class Setting(NamedTuple):
    """A truth, text or None. It is written into the program, so its branches are settled while reading."""

    value: bool | str | None


def _holds_arrays(rows: Any) -> bool:
    """Rows that are arrays add up, where rows that are lists are joined."""
    return any(_holds_arrays(row) if isinstance(row, list | tuple) else np.ndim(row) > 0 for row in rows)


def _as_table(thing: Any) -> np.ndarray | None:
    if type(thing).__name__ == "Series" and list(thing.index) == list(range(len(thing))):
        thing = thing.to_numpy()
    if type(thing) not in (list, tuple, np.ndarray):
        return None
    try:
        array = np.asarray(thing)
    except ValueError:  # its rows differ in length
        return None
    if array.ndim > 1 and array is not thing and _holds_arrays(thing):
        return None
    return array if array.dtype.kind in _KINDS else None


def form_of(thing: Any) -> Any:
    """Things of one form translate alike."""
    if isinstance(thing, bool | str | np.bool_) or thing is None:
        return Setting(bool(thing) if isinstance(thing, np.bool_) else thing)
    if isinstance(thing, float | int | np.floating | np.integer):
        kind = Kind.REAL if isinstance(thing, float | np.floating) else Kind.WHOLE
        return NumberForm(kind, isinstance(thing, np.generic))
    if isinstance(thing, FunctionType):
        return thing.__code__, thing.__module__, thing.__qualname__  # wrappers share their code
    if isinstance(thing, ModuleType):
        return ModuleType, thing is math, thing is np  # what is read from these two is not noted
    array = _as_table(thing)
    if array is not None:
        kind = _KINDS[array.dtype.kind]
        if not array.ndim:
            return NumberForm(kind, True)
        return TableForm(kind, array.shape, not isinstance(thing, list | tuple))
    if isinstance(thing, Mapping):
        return Mapping, list(map(repr, thing))
    if isinstance(thing, list | tuple):
        return type(thing).__qualname__, len(thing)
    if isinstance(thing, MethodType):
        return MethodType
    return type(thing).__qualname__, getattr(thing, "__module__", None), getattr(thing, "__name__", None)


@dataclass
class Read:
    owner: int  # an earlier read; the first is the model itself
    way: Any  # one of the functions at the top of this file
    key: Any
    form: Any
    name: str  # as the user would write it
    is_varied: bool = False  # a number that has a value for each particle
    frozen_at: Any = None  # the number's value, if that has shaped the program


def _has_one_for_each(thing: Any, kind: Kind, count: int | None) -> bool:
    return type(thing) is np.ndarray and thing.shape == (count,) and _KINDS.get(thing.dtype.kind) == kind


def follow(reads: list[Read], model: Any, count: int | None) -> list[Any] | None:
    """What each read finds now; None if that calls for another translation. `count` is as for Reader."""
    things = [model]
    for read in reads[1:]:
        try:
            thing = read.way(things[read.owner], read.key)
        except Exception:  # a user's property may raise anything; translating anew will report it
            return None
        if read.is_varied:
            if not _has_one_for_each(thing, read.form.kind, count):
                return None
        elif form_of(thing) != read.form or (read.frozen_at is not None and thing != read.frozen_at):
            return None
        things.append(thing)
    return things


class Reader:
    """With `count`, the model holds an array of that length in the place of some of the numbers named in `numbers`."""

    def __init__(self, model: Any, count: int | None = None, numbers: frozenset[str] = frozenset()) -> None:
        self.count = count
        self.numbers = numbers
        self.reads = [Read(0, None, None, None, "self")]
        self.things = [model]
        self.model = Outside(model, 0)
        self._known: dict[tuple[int, Any, str], int] = {}

    def get(self, flow: Flow, owner: Outside, way: Any, key: Any) -> Value:
        if owner.read is None or owner.thing is math or owner.thing is np:
            return _constant(self._found(owner, way, key))
        if (owner.read, way, repr(key)) not in self._known:
            self._known[owner.read, way, repr(key)] = self._note(
                owner.read, way, key, self._found(owner, way, key)
            )
        return self._value(flow, self._known[owner.read, way, repr(key)])

    def _name(self, owner: Outside, way: Any, key: Any) -> str:
        if way in (outer_name, default) or owner.read is None:
            return str(key)
        parent = self.reads[owner.read].name
        return f"{parent}.{key}" if way is attribute else f"{parent}[{key!r}]"

    def _found(self, owner: Outside, way: Any, key: Any) -> Any:
        try:
            return way(owner.thing, key)
        except NameError as error:
            raise Refusal(str(error)) from None
        except Exception as error:  # a user's property may raise anything
            raise Refusal(f"{self._name(owner, way, key)} cannot be read ({error})") from None

    def _note(self, owner: int, way: Any, key: Any, thing: Any) -> int:
        if thing is self.model.thing:
            return 0
        read = Read(owner, way, key, form_of(thing), self._name(Outside(None, owner), way, key))
        if (
            read.name in self.numbers
            and isinstance(read.form, TableForm)
            and read.form.shape == (self.count,)
        ):
            read.form = NumberForm(read.form.kind, False)
            read.is_varied = True
        self.reads.append(read)
        self.things.append(thing)
        return len(self.reads) - 1

    def _value(self, flow: Flow, place: int) -> Value:
        read = self.reads[place]
        thing = self.things[place]
        slot = f"parameters[{SLOTS + place}]"
        if isinstance(read.form, Setting):
            return read.form.value
        if read.is_varied:
            return flow.load(f"parameters[np.uint64({slot}) + particle]", read.form.kind, of_particle=True)
        if isinstance(read.form, NumberForm):
            variable = flow.load(slot, read.form.kind).variable
            return Number(variable, *read.form, now=np.asarray(thing).item(), sources=frozenset([place]))
        if isinstance(read.form, TableForm):
            kind, shape, is_array = read.form
            strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
            return Table(flow.load(slot, Kind.WHOLE), shape, strides, kind, is_array)
        outside = Outside(thing, place)
        return self.opened(flow, outside) if type(thing) in (list, tuple) else outside

    def opened(self, flow: Flow, value: Value) -> Value:
        """A named tuple as a tuple of values, and a mapping as a dict of them."""
        if isinstance(value, Outside) and isinstance(value.thing, list | tuple):
            return tuple(self.get(flow, value, entry, place) for place in range(len(value.thing)))
        if isinstance(value, Outside) and isinstance(value.thing, Mapping):
            return {key: self.get(flow, value, entry, key) for key in value.thing}
        return value

    def freeze(self, places: set[int]) -> None:
        for place in places:
            self.reads[place].frozen_at = self.things[place]


def _constant(thing: Any) -> Value:
    if isinstance(thing, bool | int | float | str) or thing is None:
        return thing
    if isinstance(thing, tuple):
        return tuple(map(_constant, thing))
    return Outside(thing)
