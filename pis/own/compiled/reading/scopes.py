"""Names, found as Python finds them: in the function, in those around it, and then outside."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from pis.own.compiled.reading.flow import Flow, Join
from pis.own.compiled.reading.outside import Reader, outer_name
from pis.own.compiled.reading.values import Conflict, Maybe, Outside, Refusal, Value


class Loop(NamedTuple):
    end: Join  # where `break` goes
    next_turn: Join  # where `continue` goes


@dataclass
class Frame:
    """One call of a function, or one comprehension. Its values are in the state, under its scope's number."""

    scope: int
    names: set[str]
    function: Outside  # the outermost function around it, whose module has the other names
    parent: "Frame | None" = None
    outlives_call: bool = False  # as it does if a function defined in it may be called later
    returns: Join | None = None
    loops: list[Loop] = field(default_factory=list)

    @property
    def is_users(self) -> bool:
        return self.function.read is not None


class Scopes:
    frame: Frame

    def __init__(self, flow: Flow, reader: Reader) -> None:
        self.flow = flow
        self.reader = reader
        self.frames: list[Frame] = []

    @contextmanager
    def inside(self, frame: Frame) -> Iterator[None]:
        self.frames.append(frame)
        self.frame = frame
        try:
            yield
        finally:
            self.frames.pop()
            if self.frames:
                self.frame = self.frames[-1]

    def _holder(self, name: str) -> Frame | None:
        frame: Frame | None = self.frame
        while frame and name not in frame.names:
            frame = frame.parent
        return frame

    def look_up(self, name: str) -> Value:
        holder = self._holder(name)
        if holder is None:
            return self.reader.get(self.flow, self.frame.function, outer_name, name)
        unset = f"{name} is used before it has a value"
        if (holder.scope, name) not in self.flow.state.values:
            self.flow.fail(unset)
        value = self.flow.state.values[holder.scope, name]
        if isinstance(value, Maybe):
            self.flow.require(value.is_set, unset)
            value = value.value
        if isinstance(value, Conflict):
            raise Refusal(f"{name} has another form or length on one path than on another")
        return value

    def bind(self, name: str, value: Value) -> None:
        holder = self._holder(name)
        if holder is None:
            raise Refusal(f"{name} lies outside the method, and cannot be changed")
        self.flow.state.values[holder.scope, name] = value

    def forget_names(self) -> None:
        """At a frame's end, so that paths need not agree on what is no longer used."""
        if not self.frame.outlives_call:
            for name in self.frame.names:
                self.flow.state.values.pop((self.frame.scope, name), None)
