"""One particle's statements as loops over a block of particles, split at each draw so that the draws vectorise too.

A name is *own* if its value differs between particles. Own names that outlive a loop are kept in `_work`.
"""

import ast
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from pis.core.draws import BLOCK
from pis.own.compiled.reading import PRIMITIVES, filled, has_draw, is_draw

Line = tuple[str, int]  # with the user's line that it came from, or zero


def _names(*nodes: ast.AST) -> set[str]:
    return {each.id for node in nodes for each in ast.walk(node) if isinstance(each, ast.Name)}


def _assigned(*nodes: ast.AST) -> set[str]:
    stores = [
        each for node in nodes for each in ast.walk(node) if isinstance(getattr(each, "ctx", None), ast.Store)
    ]
    return {each.id for each in stores if isinstance(each, ast.Name)} | _names(
        *(each.value for each in stores if isinstance(each, ast.Subscript))
    )


def _header(node: Any) -> str:
    if isinstance(node, ast.For):
        return f"for {ast.unparse(node.target)} in {ast.unparse(node.iter)}:"
    return f"{'if' if isinstance(node, ast.If) else 'while'} {ast.unparse(node.test)}:"


def lines_of(statements: list[Any], depth: int) -> Iterator[Line]:
    for node in statements:
        node.lineno = number = getattr(node, "lineno", 0)
        if isinstance(node, ast.For | ast.If | ast.While):
            yield "    " * depth + _header(node), number
            yield from lines_of(node.body, depth + 1)
            yield from [("    " * depth + "else:", number), *lines_of(node.orelse, depth + 1)] * bool(
                node.orelse
            )
        else:
            yield from (("    " * depth + text, number) for text in ast.unparse(node).split("\n"))


@dataclass
class _Loop:
    depth: int
    statements: list[ast.stmt] = field(default_factory=list)


class Splitter(ast.NodeTransformer):
    def __init__(self, statements: list[ast.stmt], depth: int) -> None:
        self.own, self.slots, self.parts = (
            {"_i"},
            2,
            list[Line | _Loop](),
        )  # the first two slots hold a draw's parameters
        before = 0
        while before < len(self.own):
            before = len(self.own)
            self._spread(statements)
        self.loop, self.depth, self.line, self.alone = _Loop(depth), depth, 0, False
        self._split(statements, depth)

    def _is_own(self, node: ast.AST) -> bool:
        return has_draw(node) or bool(_names(node) & self.own)

    def _is_shared_control(self, node: Any) -> bool:
        """A loop or branch that all particles take alike, and that has a draw in it."""
        if not isinstance(node, ast.For | ast.If | ast.While) or not has_draw(node):
            return False
        head = [node.iter, node.target] if isinstance(node, ast.For) else [node.test]
        return not any(map(self._is_own, head)) and not any(
            isinstance(each, ast.Break | ast.Continue) for each in ast.walk(node)
        )

    def _spread(self, statements: list[Any]) -> None:
        for node in statements:
            if self._is_shared_control(node):
                self._spread(node.body + node.orelse)
            elif self._is_own(node):
                self.own |= _assigned(node) - {"_x", "_w"}

    def _close(self) -> None:
        self.parts += [self.loop] * bool(self.loop.statements)
        self.loop = _Loop(self.loop.depth)

    def _add(self, statement: ast.stmt) -> None:
        statement.lineno = self.line
        self.loop.statements.append(statement)

    def visit_Call(self, node: Any) -> ast.AST:
        self.generic_visit(node)
        if not is_draw(node):
            return node
        fill = f"_draws.{PRIMITIVES[node.func.id[1:]]}"
        if self.alone:  # only some particles get here, so each draws by itself
            return ast.Call(ast.Name(f"_one{node.func.id}"), [ast.Name("_lanes"), *node.args], [])
        for slot, argument in enumerate(node.args):
            self._add(filled(f"_work[{slot * BLOCK} + _i] = a", a=argument))
        self._close()
        arrays = [
            f"_work[{slot * BLOCK} : {slot * BLOCK} + _n]" for slot in (*range(len(node.args)), self.slots)
        ]
        self.parts.append((f"{'    ' * self.loop.depth}{fill}(_lanes, {', '.join(arrays)})", self.line))
        self.slots += 1
        return filled(f"_work[{(self.slots - 1) * BLOCK} + _i]").value

    def _split(self, statements: list[Any], depth: int) -> None:
        self.loop = _Loop(depth)
        for node in statements:
            self.line = getattr(node, "lineno", 0)
            if self._is_shared_control(node):
                self._close()
                for header, body in ((_header(node), node.body), ("else:", node.orelse))[
                    : 1 + bool(node.orelse)
                ]:
                    self.parts.append(("    " * depth + header, self.line))
                    self._split(body, depth + 1)
                self.loop = _Loop(depth)
            elif self._is_own(node):
                self.alone = isinstance(node, ast.For | ast.If | ast.While)
                self._add(self.visit(node))
            else:
                if _assigned(node) & _names(*self.loop.statements):
                    self._close()
                self.parts += lines_of([node], depth)
        self._close()

    def lines(self) -> Iterator[Line]:
        loops = [part for part in self.parts if isinstance(part, _Loop)]
        used = [_names(*loop.statements) & self.own - {"_i"} for loop in loops]
        lasting = [name for name in sorted(self.own) if sum(name in names for names in used) > 1]
        places = {name: f"_work[{(self.slots + k) * BLOCK} + _i]" for k, name in enumerate(lasting)}
        self.size = (self.slots + len(lasting)) * BLOCK
        for part in self.parts:
            if not isinstance(part, _Loop):
                yield part
                continue
            indent = "    " * (part.depth + 1)
            yield f"{indent[4:]}for _i in range(_n):", 0
            yield from (
                (f"{indent}{name} = {places[name]}", 0)
                for name in lasting
                if name in _names(*part.statements)
            )
            yield from lines_of(part.statements, part.depth + 1)
            yield from (
                (f"{indent}{places[name]} = {name}", getattr(part.statements[-1], "lineno", 0))
                for name in lasting
                if name in _assigned(*part.statements)
            )
