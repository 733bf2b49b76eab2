"""A method as a program over single floats: what reading produces, and writing takes.

An operand is a variable, such as "v12", or a literal. A truth is 0.0 or 1.0. Every variable is assigned in one place,
except where paths meet: there each path copies its own value into it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

COPY = "{0}"
SELECT = "where({0} != 0.0, {1}, {2})"


class Site(NamedTuple):
    file: str
    line: int

    def __str__(self) -> str:
        return f"{self.file}, line {self.line}"


class Fault(NamedTuple):
    """What may go wrong at run time, where Python would have raised an exception."""

    site: Site
    message: str
    may_be_overflow: bool = False  # as a NaN may, which a learner then counts as a likelihood of zero


@dataclass
class Assign:
    target: str
    template: str  # an expression with a numbered field for each operand
    operands: tuple[str, ...] = ()
    of_particle: bool = False  # whether the template itself reads the particle's data


@dataclass
class Draw:
    target: str
    primitive: str
    operands: tuple[str, ...]
    site: Site


@dataclass
class Output:
    template: str  # a statement that stores its operand for the particle
    operands: tuple[str, ...]


@dataclass
class Require:
    condition: str
    fault: int  # its place among the program's faults, from 1


@dataclass
class If:
    condition: str
    then: list["Statement"] = field(default_factory=list)
    otherwise: list["Statement"] = field(default_factory=list)


@dataclass
class While:
    condition: str
    body: list["Statement"]


@dataclass(eq=False)
class Block:
    """Every path through it ends in an Exit or a fault. Simplifying removes Block, Exit and Forever."""

    body: list["Statement"] = field(default_factory=list)


@dataclass
class Exit:
    """Makes its copies, and jumps to the end of the block."""

    block: Block
    copies: list[Assign] = field(default_factory=list)


@dataclass
class Forever:
    body: list["Statement"] = field(default_factory=list)


@dataclass
class Program:
    statements: list["Statement"]
    faults: list[Fault]


Statement = Assign | Draw | Output | Require | If | While | Block | Exit | Forever


def is_variable(operand: str) -> bool:
    return operand.startswith("v")


def bodies(statement: Statement) -> list[list[Statement]]:
    if isinstance(statement, If):
        return [statement.then, statement.otherwise]
    if isinstance(statement, While | Block | Forever):
        return [statement.body]
    return []


def walk(statements: list[Statement]) -> Iterator[Statement]:
    for statement in statements:
        yield statement
        for body in bodies(statement):
            yield from walk(body)


def variables_read(statement: Statement) -> set[str]:
    """By the statement itself, not by those inside it."""
    if isinstance(statement, Assign | Draw | Output):
        return set(filter(is_variable, statement.operands))
    if isinstance(statement, Require | If | While) and is_variable(statement.condition):
        return {statement.condition}
    return set()


def all_read(statements: list[Statement]) -> set[str]:
    return {variable for statement in walk(statements) for variable in variables_read(statement)}


def all_assigned(statements: list[Statement]) -> set[str]:
    return {statement.target for statement in walk(statements) if isinstance(statement, Assign | Draw)}
