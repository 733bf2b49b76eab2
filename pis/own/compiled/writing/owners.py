"""Which variables are a particle's own, and which are shared by all.

A variable is own if it is drawn, read from the particle's data, or made from one that is own. One that is assigned in
several places is also own if an own condition decides whether any of them runs. The rules are applied until nothing
changes, so they hold on every path and round every loop.
"""

from collections import Counter

from pis.own.compiled.program import (
    Assign,
    Draw,
    If,
    Output,
    Statement,
    While,
    bodies,
    variables_read,
    walk,
)


def _spread(statements: list[Statement], own: set[str], merged: set[str], is_own_path: bool) -> None:
    for statement in statements:
        reads_own = not own.isdisjoint(variables_read(statement))
        if isinstance(statement, Draw):
            own.add(statement.target)
        elif isinstance(statement, Assign):
            if statement.of_particle or reads_own or (is_own_path and statement.target in merged):
                own.add(statement.target)
        else:
            for body in bodies(statement):
                _spread(body, own, merged, is_own_path or reads_own)


def own_variables(statements: list[Statement]) -> set[str]:
    assignments = Counter(each.target for each in walk(statements) if isinstance(each, Assign))
    merged = {variable for variable, count in assignments.items() if count > 1}
    own: set[str] = set()
    while True:
        count = len(own)
        _spread(statements, own, merged, is_own_path=False)
        if len(own) == count:
            return own


def is_own(statement: Statement, own: set[str]) -> bool:
    """Whether the statement itself must run for each particle. A shared branch may hold statements that must."""
    if isinstance(statement, Assign | Draw):
        return statement.target in own
    return isinstance(statement, Output) or not own.isdisjoint(variables_read(statement))


def take_out_shared(control: If | While, own: set[str]) -> list[Statement]:
    """Remove the shared assignments from inside an own branch or loop, to be run once before it.

    That is safe, since an assignment cannot fail, and nothing that it reads changes inside.
    """
    shared: list[Statement] = []
    for body in bodies(control):
        remaining = []
        for statement in body:
            if isinstance(statement, If | While):
                shared += take_out_shared(statement, own)
            if isinstance(statement, Assign) and statement.target not in own:
                shared.append(statement)
            else:
                remaining.append(statement)
        body[:] = remaining
    return shared
