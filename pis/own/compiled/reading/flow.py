"""The program that is being recorded, and the state of the path that is being followed."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import NoReturn

from pis.own.compiled.program import (
    COPY,
    Assign,
    Block,
    Exit,
    Fault,
    Forever,
    If,
    Require,
    Site,
    Statement,
)
from pis.own.compiled.reading.merging import Meeting, State
from pis.own.compiled.reading.values import Conflict, Kind, Number, Refusal, Value, is_known, operand_of

_RESULT = (-1, "result")  # where a path puts the value that it brings to a join
_MOST_PASSES = 20  # over a loop. Each finds more of what the loop changes, and three usually find all
MOST_STATEMENTS = 6000  # Numba takes about a minute over that many


class Unreachable(Exception):
    """The path has ended, by a jump or a fault. What follows it in the source is not read."""


@dataclass
class Join:
    """The end of a block, and the paths that have arrived there."""

    block: Block = field(default_factory=Block)
    arrivals: list[tuple[Exit, State]] = field(default_factory=list)


class Flow:
    """With `settles`, a branch that the model's keys decide is taken now, and other keys need another reading."""

    def __init__(self, site: Site, settles: bool) -> None:
        self.site = site  # the user's line that is being read
        self.settles = settles
        self.faults: list[Fault] = []
        self.code: list[Statement] = []  # the innermost body
        self.size = 0
        self.state = State()
        self.counter = itertools.count()
        self.frozen: set[int] = set()  # reads whose present values have shaped the program
        self.last_failure: Fault | None = None
        self._open_joins: list[Join] = []

    def emit(self, statement: Statement) -> None:
        self.code.append(statement)
        self.size += 1
        if self.size > MOST_STATEMENTS:
            raise Refusal("it is too long once its vectors are written out; write it in the NumPy form")

    def variable(self) -> str:
        return f"v{next(self.counter)}"

    def load(self, template: str, kind: Kind, *places: Value, of_particle: bool = False) -> Number:
        target = self.variable()
        self.emit(Assign(target, template, tuple(map(operand_of, places)), of_particle))
        return Number(target, kind)

    def fixed(self, value: Value, what: str) -> Value:
        """A number that shapes the program, such as a length. If a key decides it, a new value compiles anew."""
        if not isinstance(value, Number):
            return value
        if value.now is None:
            raise Refusal(f"{what} must follow from the model's keys and constants alone")
        self.frozen |= value.sources
        return value.now

    def require(self, condition: Value, message: str, may_be_overflow: bool = False) -> None:
        if is_known(condition) and condition:
            return
        fault = Fault(self.site, message, may_be_overflow)
        if fault not in self.faults:
            self.faults.append(fault)
        self.emit(Require(operand_of(condition), self.faults.index(fault) + 1))
        if is_known(condition):
            self.last_failure = fault
            raise Unreachable

    def fail(self, message: str) -> NoReturn:
        """Python would raise an exception here, but the path may never be taken."""
        self.require(False, message)
        raise Unreachable

    @contextmanager
    def _path(self, body: list[Statement], state: State) -> Iterator[None]:
        outer = self.code
        self.code = body
        self.state = state.copy()
        try:
            with suppress(Unreachable):
                yield
        finally:
            self.code = outer

    def leave(self, join: Join, result: Value = None) -> NoReturn:
        jump = Exit(join.block)
        self.code.append(jump)
        self.state.values[_RESULT] = result
        join.arrivals.append((jump, self.state))
        raise Unreachable

    def joined(self, body: Callable[[Join], Value]) -> Value:
        """Follow the body, which may leave by its join at any point. Returns the value that the paths bring."""
        join = Join()
        self.code.append(join.block)
        self._open_joins.append(join)
        try:
            with self._path(join.block.body, self.state):
                self.leave(join, body(join))
        finally:
            self._open_joins.pop()
        if not join.arrivals:
            raise Unreachable
        self._meet(join)
        result = self.state.values.pop(_RESULT)
        if isinstance(result, Conflict):
            raise Refusal("one path gives a value of another form or length than the other")
        return result

    def _meet(self, join: Join) -> None:
        if len(join.arrivals) == 1:
            self.state = join.arrivals[0][1]
            return
        meeting = Meeting([state for _, state in join.arrivals], self.counter)
        for jump, state in join.arrivals:
            copies = meeting.copies_from(state)
            assert copies is not None, "the meeting was made from this very state"
            jump.copies = copies
            self.size += len(copies)
        self.state = meeting.state

    def branch(self, condition: Value, then: Callable[[], Value], otherwise: Callable[[], Value]) -> Value:
        if self.settles and isinstance(condition, Number) and condition.now is not None:
            condition = self.fixed(condition, "a condition")
        if is_known(condition):
            return then() if condition else otherwise()

        def both(join: Join) -> NoReturn:
            choice = If(operand_of(condition))
            self.emit(choice)
            before = self.state
            for body, arm in ((choice.then, then), (choice.otherwise, otherwise)):
                with self._path(body, before):
                    self.leave(join, arm())
            raise Unreachable

        return self.joined(both)

    def checkpoint(self) -> Callable[[], None]:
        """Returns a function that forgets all that has been read since."""
        code = self.code
        length = len(code)
        size = self.size
        state = self.state.copy()
        arrivals = [(join, len(join.arrivals)) for join in self._open_joins]

        def go_back() -> None:
            del code[length:]
            self.size = size
            self.state = state.copy()
            for join, count in arrivals:
                del join.arrivals[count:]

        return go_back

    def repeat(self, body: Callable[[], Value]) -> NoReturn:
        """Follow the body for ever, so it must leave by some join.

        Whatever the body changes needs a variable at the loop's head. That is found by reading the body again, each
        time from a head that also allows for the last reading's end, until the end holds nothing new.
        """
        entry = self.state.copy()
        horizon = next(self.counter)
        go_back = self.checkpoint()
        head = Meeting([entry], self.counter, horizon)
        for _ in range(_MOST_PASSES):
            first_copies = head.copies_from(entry)
            assert first_copies is not None, "the head was made from this very state"
            self.code += first_copies
            loop = Forever()
            self.emit(loop)
            end = None
            with self._path(loop.body, head.state):
                body()
                end = self.state
            if end is None:
                raise Unreachable
            copies = head.copies_from(end)
            if copies is not None:
                loop.body += self._all_at_once(copies)
                raise Unreachable
            go_back()
            head = Meeting([entry, head.state, end], self.counter, horizon)
        raise Refusal("this loop keeps changing the form of its values")

    def _all_at_once(self, copies: list[Assign]) -> list[Assign]:
        """As in `a, b = b, a`: no copy may see another's result."""
        copies = [copy for copy in copies if copy.operands != (copy.target,)]
        targets = {copy.target for copy in copies}
        saved = {copy.operands[0]: self.variable() for copy in copies if copy.operands[0] in targets}
        savings = [Assign(spare, COPY, (variable,)) for variable, spare in saved.items()]
        return savings + [
            Assign(copy.target, COPY, (saved.get(copy.operands[0], copy.operands[0]),)) for copy in copies
        ]
