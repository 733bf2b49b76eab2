"""Gathering the particles' own statements into segments, each of which becomes one loop over a block.

A segment ends at a draw, so that the whole block draws at once. Shared statements run once, between the segments.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from pis.core.draws import BLOCK
from pis.own.compiled.program import (
    Draw,
    If,
    Output,
    Statement,
    While,
    all_assigned,
    all_read,
    bodies,
    variables_read,
    walk,
)
from pis.own.compiled.writing.owners import is_own, take_out_shared

PARAMETER_ROWS = 2  # the first rows of the work array hold a draw's parameters


@dataclass
class Segment:
    statements: list[Statement] = field(default_factory=list)


@dataclass
class SharedControl:
    """A branch or loop that all particles take alike, with segments inside."""

    control: If | While
    bodies: list[list["Part"]]


Part = Segment | SharedControl | Statement  # a bare statement is shared, or is a draw for the whole block


def in_row(row: int) -> str:
    return f"work[{row * BLOCK} + i]"


def parameters_stored(draw: Draw) -> list[Statement]:
    return [Output(f"{in_row(row)} = {{0}}", (operand,)) for row, operand in enumerate(draw.operands)]


class _Gathering:
    def __init__(self, own: set[str]) -> None:
        self.own = own
        self.parts: list[Part] = []
        self.waiting: list[Statement] = []  # own statements, which shared ones may overtake
        self.read_by_waiting: set[str] = set()

    def close(self) -> None:
        if self.waiting:
            self.parts.append(Segment(self.waiting))
        self.waiting = []
        self.read_by_waiting = set()

    def _add_own(self, statements: list[Statement]) -> None:
        self.waiting += statements
        self.read_by_waiting |= all_read(statements)

    def _add_shared(self, statement: Statement) -> None:
        if all_assigned([statement]) & self.read_by_waiting:
            self.close()
        self.parts.append(statement)

    def _add_draw(self, draw: Draw) -> None:
        """One without parameters may overtake too, unless that would change the order of a particle's draws."""
        self._add_own(parameters_stored(draw))
        if draw.operands or any(isinstance(each, Draw) for each in walk(self.waiting)):
            self.close()
        self.parts.append(draw)

    def add(self, statement: Statement) -> None:
        if isinstance(statement, Draw):
            self._add_draw(statement)
        elif is_own(statement, self.own):
            if isinstance(statement, If | While):
                for shared in take_out_shared(statement, self.own):
                    self._add_shared(shared)
            self._add_own([statement])
        elif isinstance(statement, If | While) and any(is_own(each, self.own) for each in walk([statement])):
            self.close()
            self.parts.append(
                SharedControl(statement, [gathered(body, self.own) for body in bodies(statement)])
            )
        else:
            self._add_shared(statement)


def gathered(statements: list[Statement], own: set[str]) -> list[Part]:
    gathering = _Gathering(own)
    for statement in statements:
        gathering.add(statement)
    gathering.close()
    return gathering.parts


def all_parts(parts: list[Part]) -> Iterator[Part]:
    for part in parts:
        yield part
        if isinstance(part, SharedControl):
            for body in part.bodies:
                yield from all_parts(body)


def lasting_variables(parts: list[Part], own: set[str]) -> list[str]:
    """The own variables that pass from one segment or draw to another, and so need a row of the work array.

    One that is carried round a shared loop is among them, since it is first set before the loop.
    """
    uses: Counter[str] = Counter()
    drawn = set()
    for part in all_parts(parts):
        if isinstance(part, Segment):
            uses.update(own & (all_read(part.statements) | all_assigned(part.statements)))
        elif isinstance(part, Draw):
            drawn.add(part.target)
    return sorted(drawn | {variable for variable, count in uses.items() if count > 1})


def single_draws(parts: list[Part]) -> list[Draw]:
    """Those that only some particles reach."""
    segments = [part for part in all_parts(parts) if isinstance(part, Segment)]
    return [each for segment in segments for each in walk(segment.statements) if isinstance(each, Draw)]


def unsure_variables(statements: list[Statement], read_after: set[str]) -> set[str]:
    """Those that some path reads before it has assigned them, in the statements or after them."""
    read_early: set[str] = set()

    def surely_assigned(body: list[Statement], before: set[str]) -> set[str]:
        assigned = set(before)
        for statement in body:
            read_early.update(variables_read(statement) - assigned)
            if isinstance(statement, If):
                assigned = surely_assigned(statement.then, assigned) & surely_assigned(
                    statement.otherwise, assigned
                )
            elif isinstance(statement, While):
                surely_assigned(statement.body, assigned)
            else:
                assigned |= all_assigned([statement])
        return assigned

    assigned = surely_assigned(statements, set())
    return read_early | (read_after - assigned)
