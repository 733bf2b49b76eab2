"""Where paths meet: one state that stands for the states of them all, and the copies that lead each path into it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from pis.own.compiled.program import COPY, Assign
from pis.own.compiled.reading.values import (
    Conflict,
    Kind,
    List,
    Maybe,
    Number,
    Table,
    Value,
    Vector,
    is_from_numpy,
    is_number,
    kind_of,
    operand_of,
    same,
)

Key = int | tuple[int, str]  # a list's identity or an array's cell; or a scope and a name
_UNSET: Any = object()


@dataclass
class State:
    """All that a path has set so far.

    Where paths bring different lists or arrays under one name, the name gets a copy. A change to the copy or to an
    original would not show in the other, as it does in Python, so both are sealed against changes.
    """

    values: dict[Key, Value] = field(default_factory=dict)
    sealed: frozenset[int] = frozenset()

    def copy(self) -> "State":
        return State(dict(self.values), self.sealed)

    def contents(self, container: List | Vector) -> Value:
        """A flat tuple, or a Conflict."""
        if isinstance(container, List):
            return self.values[container.identity]
        return tuple(self.values[cell] for cell in container.cells.ravel().tolist())


def _birth(key: Key) -> int:
    return key if isinstance(key, int) else key[0]


def _form(value: Value) -> Any:
    """Values of one form can share variables."""
    if is_number(value):
        return Number
    if isinstance(value, tuple):
        return tuple, len(value)
    if isinstance(value, Vector):
        return Vector, value.cells.shape
    if isinstance(value, Table):
        return Table, value.shape[1:], value.strides, value.kind, value.is_array
    return List if isinstance(value, List) else None


class Meeting:
    """`counter` numbers all variables, scopes, lists and cells. At a loop's head, those from `horizon` on were made
    inside the loop, and last only if an older name holds them."""

    def __init__(self, states: list[State], counter: Iterator[int], horizon: int | None = None) -> None:
        self.counter = counter
        self.horizon = horizon
        self.made: set[str | int] = set()  # the variables, lists and arrays that this meeting has made
        self.state = State({}, frozenset().union(*(state.sealed for state in states)))
        for key in dict.fromkeys(key for state in states for key in state.values):
            if self._is_lasting(_birth(key)):
                self.state.values[key] = self._merged_key(key, states)

    def _is_lasting(self, birth: int) -> bool:
        return self.horizon is None or birth < self.horizon

    def _merged_key(self, key: Key, states: list[State]) -> Value:
        holders = [state for state in states if key in state.values]
        values = [state.values[key] for state in holders]
        if len(holders) == len(states) or isinstance(key, int):
            if all(same(values[0], value) for value in values[1:]):
                return values[0]
            if not any(isinstance(value, Maybe) for value in values):
                return self._merged(values, holders)
        inner = [value.value if isinstance(value, Maybe) else value for value in values]
        return Maybe(self._merged(inner, holders, anew=True), self._variable(Kind.TRUTH, False))

    def _variable(self, kind: Kind, from_numpy: bool) -> Number:
        number = Number(f"v{next(self.counter)}", kind, from_numpy)
        self.made.add(number.variable)
        return number

    def _merged(self, values: list[Value], states: list[State], anew: bool = False) -> Value:
        """`anew` gives even equal values variables of their own."""
        first = values[0]
        form = _form(first)
        if all(same(first, value) for value in values[1:]) and not (anew and form):
            return first
        if form is None or any(_form(value) != form for value in values):
            return Conflict()
        if is_number(first):
            return self._variable(reduce(or_, map(kind_of, values)), any(map(is_from_numpy, values)))
        if isinstance(first, tuple):
            return tuple(self._merged(list(items), states, anew) for items in zip(*values, strict=True))
        if isinstance(first, Table):
            places = [(table.start, table.shape[0]) for table in values]
            start, length = self._merged(places, states)
            return replace(first, start=start, shape=(length, *first.shape[1:]))
        return self._merged_containers(values, states, anew)

    def _merged_containers(self, containers: list[Value], states: list[State], anew: bool) -> Value:
        contents = [state.contents(each) for each, state in zip(containers, states, strict=True)]
        items = self._merged(contents, states, anew)
        if isinstance(items, Conflict):
            return items
        identity = next(self.counter)
        self.made.add(identity)
        self.state.sealed |= {identity, *(each.identity for each in containers)}
        if isinstance(containers[0], List):
            self.state.values[identity] = items
            return List(identity)
        cells = [next(self.counter) for _ in items]
        self.state.values.update(zip(cells, items, strict=True))
        kind = reduce(or_, (each.kind for each in containers))
        return Vector(identity, np.array(cells, int).reshape(containers[0].cells.shape), kind)

    def copies_from(self, source: State) -> list[Assign] | None:
        """The assignments that bring one more path to this meeting.

        In `a = [0.0, 1.0]` and then `while ...: a = [a[1], b]`, the loop's head made a variable for each item of `a`,
        and the loop's end must copy a[1] and b into those. Returns None if the source holds something that the meeting
        did not allow for, such as a longer list.
        """
        copies: list[Assign] = []
        if any(self._is_lasting(identity) for identity in source.sealed - self.state.sealed):
            return None
        if any(self._is_lasting(_birth(key)) for key in source.values.keys() - self.state.values.keys()):
            return None
        for key, target in self.state.values.items():
            if isinstance(key, int) and (key not in source.values or not self._is_lasting(key)):
                continue  # reached, if at all, through the name that holds it
            if not self._leads(source.values.get(key, _UNSET), target, source, copies):
                return None
        return copies

    def _leads(self, value: Value, target: Value, source: State, copies: list[Assign]) -> bool:
        """Whether the value can become the target. If so, the copies that do it have been added."""
        if isinstance(target, Conflict):
            return True
        if isinstance(target, Number) and target.variable in self.made:
            if value is not _UNSET and not self._fits(value, target):
                return False
            copies.append(Assign(target.variable, COPY, (operand_of(0.0 if value is _UNSET else value),)))
            return True
        pairs = self._parts(value, target, source)
        if pairs is None:
            return value is _UNSET or same(value, target)
        return all(self._leads(part, into, source, copies) for part, into in pairs)

    def _fits(self, value: Value, target: Number) -> bool:
        return (
            is_number(value) and kind_of(value) in target.kind and target.from_numpy >= is_from_numpy(value)
        )

    def _parts(self, value: Value, target: Value, source: State) -> list[tuple[Value, Value]] | None:
        """The value's parts beside the target's; None if they have none, or none that correspond."""
        if isinstance(target, Maybe):
            if isinstance(value, Maybe):
                return [(value.value, target.value), (value.is_set, target.is_set)]
            return [(value, target.value), (value is not _UNSET, target.is_set)]
        if value is not _UNSET and _form(value) != _form(target):
            return None
        if isinstance(target, tuple):
            return list(zip([_UNSET] * len(target) if value is _UNSET else value, target, strict=True))
        if isinstance(target, Table):
            place = _UNSET if value is _UNSET else (value.start, value.shape[0])
            return [(place, (target.start, target.shape[0]))]
        if not isinstance(target, List | Vector) or target.identity not in self.made:
            return None
        if value is _UNSET:
            return [(_UNSET, self.state.contents(target))]
        if self._is_lasting(value.identity) and value.identity not in self.state.sealed:
            return None
        if isinstance(target, Vector) and value.kind not in target.kind:
            return None
        return [(source.contents(value), self.state.contents(target))]
