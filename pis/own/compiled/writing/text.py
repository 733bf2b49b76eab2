"""The source of a model's kernels. Each has the signature of a proposal's `advance`.

As an `advance` must, the kernel of `step` ends by calling that of `score` if the row is observed.

A kernel never raises. A fault sets `halt`, which ends all loops and is reported at the end of the block. One integer
names both the fault and its particle, as number * BLOCK + place in the block, so that the loop stays vectorised:

    worst = 0
    for i in range(count):
        fault = 0
        fault = first_fault(fault, scale >= 0, 3 * BLOCK)   # the particle's first failed requirement, here number 3
        worst = max(worst, fault + i)
    halt = first_halt(halt, worst)                          # below BLOCK, no particle has failed
"""

from collections.abc import Iterator

from pis.core.draws import BLOCK
from pis.own.compiled.header import METHODS, PRIMITIVES
from pis.own.compiled.program import (
    Assign,
    Draw,
    If,
    Output,
    Require,
    Statement,
    While,
    all_assigned,
    bodies,
    walk,
)
from pis.own.compiled.writing.owners import own_variables
from pis.own.compiled.writing.segments import (
    PARAMETER_ROWS,
    Part,
    Segment,
    SharedControl,
    gathered,
    in_row,
    lasting_variables,
    parameters_stored,
    single_draws,
    unsure_variables,
)

IMPORTS = """\
import math
from math import inf, nan

import numpy as np

from pis.core import densities
from pis.machine.jit import scratch, strict_kernel
from pis.own.compiled import support
from pis.own.compiled.support import draw, fetch, where
"""
ARGUMENTS = "parameters, t, y, previous, noise, x, w"

_SINGLE_ROW = PARAMETER_ROWS  # of the work array, for a draw that one particle makes alone
_MOST_ROWS_ON_STACK = 128  # 256 KB; a thread's stack may be only twice that

Lines = Iterator[str]


def _indented(lines: Lines | list[str]) -> Lines:
    body = list(lines) or ["pass"]
    return (f"    {line}" for line in body)


def _draw_call(draw: Draw, particles: str, row: int) -> str:
    return f"draw({PRIMITIVES.index(draw.primitive)}, parameters, work, first, {particles}, {row})"


def _control(control: If | While, written: list[Lines], is_running: str) -> Lines:
    if isinstance(control, While):
        yield f"while {control.condition} != 0.0 and {is_running}:"
    else:
        yield f"if {control.condition} != 0.0:"
    yield from _indented(written[0])
    if isinstance(control, If) and control.otherwise:
        yield "else:"
        yield from _indented(written[1])


def _statements(statements: list[Statement], for_particle: bool) -> Lines:
    """A fault is numbered by BLOCK times its own number, plus its particle's place in the block."""
    functions = "support" if for_particle else "math"  # ours vectorise, and Python's are exact
    flag = "fault" if for_particle else "halt"
    for statement in statements:
        match statement:
            case Assign(target, template, operands):
                yield f"{target} = {template.format(*operands, functions=functions)}"
            case Output(template, operands):
                yield template.format(*operands)
            case Require(condition, fault):
                yield f"{flag} = support.first_fault({flag}, {condition}, {fault * BLOCK})"
            case Draw(target):
                yield from _statements(parameters_stored(statement), for_particle)
                yield _draw_call(statement, "i, i + 1", _SINGLE_ROW)
                yield f"{target} = {in_row(_SINGLE_ROW)}"
            case If() | While():
                written = [_statements(body, for_particle) for body in bodies(statement)]
                yield from _control(statement, written, "halt + fault == 0" if for_particle else "halt == 0")


class KernelText:
    def __init__(self, name: str, statements: list[Statement]) -> None:
        self.name = name
        self.own = own_variables(statements)
        self.parts = gathered(statements, self.own)
        self.unsure = unsure_variables(statements, set())
        lasting = lasting_variables(self.parts, self.own)
        self.rows = {variable: row for row, variable in enumerate(lasting, _SINGLE_ROW + 1)}
        self.single_draws = single_draws(self.parts)

    def _segment(self, statements: list[Statement]) -> Lines:
        stored = all_assigned(statements) & self.rows.keys()
        can_fail = any(isinstance(each, Require) for each in walk(statements))
        body = ["particle = np.uint64(first + i)", "fault = 0"]  # unsigned, it is not checked for a sign
        for variable in sorted(unsure_variables(statements, stored) & self.own):
            body.append(f"{variable} = {in_row(self.rows[variable]) if variable in self.rows else 0.0}")
        body += _statements(statements, for_particle=True)
        body += [f"{in_row(self.rows[variable])} = {variable}" for variable in sorted(stored)]
        if can_fail:
            body.append("worst = max(worst, fault + i)")
            yield "worst = 0"
        yield "for i in range(count):"
        yield from _indented(body)
        if can_fail:
            yield "halt = support.first_halt(halt, worst)"

    def _parts(self, parts: list[Part]) -> Lines:
        for part in parts:
            if isinstance(part, Segment):
                yield from self._segment(part.statements)
            elif isinstance(part, SharedControl):
                yield from _control(part.control, [self._parts(body) for body in part.bodies], "halt == 0")
            elif isinstance(part, Draw):
                yield _draw_call(part, "0, count", self.rows[part.target])
            else:
                yield from _statements([part], for_particle=False)

    def _block(self) -> Lines:
        yield f"count = min({BLOCK}, x.shape[1] - first)"
        yield "halt = 0"
        for variable in sorted(self.unsure - self.own):
            yield f"{variable} = 0.0"
        yield from self._parts(self.parts)
        yield "if halt:"
        yield f"    support.report({METHODS.index(self.name)}, halt, first, {ARGUMENTS})"
        yield "    return"

    def lines(self) -> Lines:
        rows = _SINGLE_ROW + 1 + len(self.rows)
        allocates = rows > _MOST_ROWS_ON_STACK
        yield f"@strict_kernel(allocates={allocates})"
        yield f"def {self.name}({ARGUMENTS}):"
        yield f"    work = {'np.empty' if allocates else 'scratch'}({rows * BLOCK})"
        yield f"    for first in range(0, x.shape[1], {BLOCK}):"
        yield from _indented(_indented(self._block()))
        if self.name == "step":
            yield "    if support.is_observed(y):"
            yield f"        score({ARGUMENTS})"
