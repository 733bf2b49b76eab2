"""Replacing jumps by flags, and dropping what nothing uses.

With only `If` and `While` left, a statement runs or not by the conditions around it alone. So a `break` that only some
particles take makes its flag, and through that the whole loop, each particle's own.
"""

import itertools

from pis.own.compiled.program import (
    COPY,
    Assign,
    Block,
    Draw,
    Exit,
    Forever,
    If,
    Output,
    Require,
    Statement,
    While,
    bodies,
    variables_read,
    walk,
)

Left = list[Block]  # the blocks that a statement may have jumped out of


class _Lowering:
    def __init__(self) -> None:
        self.counter = itertools.count()
        self.flags: dict[Block, str] = {}  # each is 1.0 from a jump until its block's end

    def _variable(self) -> str:
        return f"v_{next(self.counter)}"

    def _none_left(self, target: str, left: Left) -> Assign:
        total = " + ".join(f"{{{place}}}" for place in range(len(left))) or "0.0"
        return Assign(target, f"({total} == 0.0) * 1.0", tuple(self.flags[block] for block in left))

    def body(self, statements: list[Statement], ending: Left) -> tuple[list[Statement], Left]:
        """`ending` holds the blocks that end where this body does. A last jump to their end needs no flag."""
        lowered: list[Statement] = []
        current = lowered
        left: Left = []
        for statement in statements:
            is_last = statement is statements[-1]
            plain, newly_left = self._statement(statement, ending if is_last else [])
            current += plain
            left += [block for block in newly_left if block not in left]
            if newly_left and not is_last:
                rest = If(self._variable())
                lowered += [self._none_left(rest.condition, left), rest]
                current = rest.then
        return lowered, left

    def _statement(self, statement: Statement, ending: Left) -> tuple[list[Statement], Left]:
        match statement:
            case Exit(block, copies):
                if block in ending:
                    return [*copies], []
                if block not in self.flags:
                    self.flags[block] = self._variable()
                return [*copies, Assign(self.flags[block], COPY, ("1.0",))], [block]
            case Block(body):
                lowered, left = self.body(body, [*ending, statement])
                if statement in self.flags:
                    lowered.insert(0, Assign(self.flags[statement], COPY, ("0.0",)))
                return lowered, [block for block in left if block is not statement]
            case If(condition, then, otherwise):
                then, left = self.body(then, ending)
                otherwise, also_left = self.body(otherwise, ending)
                return [If(condition, then, otherwise)], list(dict.fromkeys(left + also_left))
            case Forever(body):
                lowered, left = self.body(body, [])
                goes_on = self._variable()
                loop = While(goes_on, [*lowered, self._none_left(goes_on, left)])
                return [Assign(goes_on, COPY, ("1.0",)), loop], left
        return [statement], []


def _matters(statement: Statement, needed: set[str]) -> bool:
    """A draw that is not used still takes its turn of the random numbers, as in Python."""
    if isinstance(statement, Assign):
        return statement.target in needed
    if isinstance(statement, Draw | Output | Require):
        return True
    return any(_matters(inner, needed) for body in bodies(statement) for inner in body)


def _kept(statements: list[Statement], needed: set[str]) -> list[Statement]:
    kept = [statement for statement in statements if _matters(statement, needed)]
    for statement in kept:
        for body in bodies(statement):
            body[:] = _kept(body, needed)
    return kept


def _without_dead_code(statements: list[Statement]) -> list[Statement]:
    backwards = list(walk(statements))[::-1]
    needed: set[str] = set()
    while True:
        count = len(needed)
        for statement in backwards:
            if _matters(statement, needed):
                needed |= variables_read(statement)
        if len(needed) == count:
            return _kept(statements, needed)


def simplified(statements: list[Statement]) -> list[Statement]:
    lowered, _ = _Lowering().body(statements, [])
    return _without_dead_code(lowered)
