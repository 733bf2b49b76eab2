"""Expressions, in Python's order of evaluation. Any kind that is not listed here is refused."""

import ast
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pis.own.compiled.program import Site
from pis.own.compiled.reading.arrays import attribute_of
from pis.own.compiled.reading.loops import for_each
from pis.own.compiled.reading.operators import BINARY, comparison, truth, unary
from pis.own.compiled.reading.outside import attribute, inherited
from pis.own.compiled.reading.scopes import Frame, Scopes
from pis.own.compiled.reading.sequences import items_of, new_list, operate, series_of, store, subscript
from pis.own.compiled.reading.sources import FunctionTree, local_names, makes_closures
from pis.own.compiled.reading.values import Closure, Outside, Refusal, Series, Value
from pis.own.compiled.subset import library
from pis.own.compiled.subset.draws import Draws

Comprehension = ast.ListComp | ast.GeneratorExp

_CONSTRUCTS = {
    ast.JoinedStr: "an f-string",
    ast.Set: "a set",
    ast.SetComp: "a set",
    ast.DictComp: "a dict comprehension",
    ast.GeneratorExp: "a generator that is not used up at once",
    ast.ClassDef: "a class",
    ast.Delete: "del",
    ast.Import: "an import inside a function",
    ast.ImportFrom: "an import inside a function",
}


def outside_the_subset(node: ast.AST) -> Refusal:
    return Refusal(f"{_CONSTRUCTS.get(type(node), type(node).__name__.lower())} is outside the subset")


class Expressions(Scopes):
    def call(self, function: Value, arguments: list[Value], keywords: dict[str, Value]) -> Value:
        raise NotImplementedError

    def call_written(self, node: ast.Call) -> Value:
        raise NotImplementedError

    @contextmanager
    def at(self, node: ast.expr | ast.stmt) -> Iterator[None]:
        """After a refusal the site stays where that arose. Code of pis leaves it at the user's line."""
        outer = self.flow.site
        if self.frame.is_users:
            self.flow.site = Site(self.frame.function.thing.__code__.co_filename, node.lineno)
        yield
        self.flow.site = outer

    def evaluate(self, node: ast.expr) -> Value:
        value = self.evaluate_for_one_use(node)
        if isinstance(value, Series) and not value.is_reusable:
            raise Refusal("an iterator cannot be kept; write list(...) around it")
        return value

    def evaluate_for_one_use(self, node: ast.expr) -> Value:
        with self.at(node):
            return self._value(node)

    def condition(self, node: ast.expr) -> Value:
        return truth(self.flow, self.reader.opened(self.flow, self.evaluate(node)))

    def series(self, node: ast.expr) -> Series:
        return series_of(self.flow, self.reader.opened(self.flow, self.evaluate_for_one_use(node)))

    def used_up(self, node: ast.expr) -> Value:
        """For a use that takes all of an iterator's items at once."""
        if isinstance(node, ast.GeneratorExp):
            return self._collected(node)
        value = self.reader.opened(self.flow, self.evaluate_for_one_use(node))
        return items_of(self.flow, value) if isinstance(value, Series) else value

    def items(
        self, nodes: list[ast.expr], evaluate: Callable[[ast.expr], Value] | None = None
    ) -> list[Value]:
        items: list[Value] = []
        for node in nodes:
            if isinstance(node, ast.Starred):
                items += items_of(self.flow, self.used_up(node.value))
            else:
                items.append((evaluate or self.evaluate)(node))
        return items

    def _value(self, node: ast.expr) -> Value:
        flow = self.flow
        match node:
            case ast.Constant(bool() | int() | float() | str() | None as constant):
                return constant
            case ast.Name(name):
                return self.look_up(name)
            case ast.Attribute(owner, name):
                return self._attribute(owner, name)
            case ast.Subscript(owner, index):
                return subscript(flow, self.reader.opened(flow, self.evaluate(owner)), self.evaluate(index))
            case ast.Slice(lower, upper, step):
                return slice(*(bound and self.evaluate(bound) for bound in (lower, upper, step)))
            case ast.Tuple(nodes):
                return tuple(self.items(nodes))
            case ast.List(nodes):
                return new_list(flow, tuple(self.items(nodes)))
            case ast.Dict(keys, values):
                return {self._key(key): self.evaluate(value) for key, value in zip(keys, values, strict=True)}
            case ast.UnaryOp(symbol, operand):
                return unary(flow, symbol, self.evaluate(operand))
            case ast.BinOp(left, symbol, right):
                return self.operation(symbol, self.evaluate(left), self.evaluate(right))
            case ast.BoolOp(symbol, operands):
                return self._and_or(symbol, operands)
            case ast.Compare(left, symbols, others):
                return self._chain(self.evaluate(left), symbols, others)
            case ast.IfExp(test, chosen, other):
                return flow.branch(
                    self.condition(test), lambda: self.evaluate(chosen), lambda: self.evaluate(other)
                )
            case ast.NamedExpr(target, source):
                value = self.evaluate(source)
                self.assign(target, value)
                return value
            case ast.ListComp():
                return new_list(flow, self._collected(node))
            case ast.Lambda():
                return self.closure(node)
            case ast.Call():
                return self.call_written(node)
        raise outside_the_subset(node)

    def _key(self, node: ast.expr | None) -> str:
        key = node and self.evaluate(node)
        if not isinstance(key, str):
            raise Refusal("the keys of a dict that is made here must be text")
        return key

    def _attribute(self, node: ast.expr, name: str) -> Value:
        match node:
            case ast.Call(ast.Name("super"), []):
                return self._inherited(name)
        owner = self.evaluate(node)
        if not isinstance(owner, Outside):
            return attribute_of(self.flow, owner, name)
        if isinstance(owner.thing, Draws) and not hasattr(Draws, name):
            known = ", ".join(each for each in dir(Draws) if not each.startswith("_"))
            raise Refusal(f"rng.{name} is not known; the draws are {known}")
        if isinstance(owner.thing, dict) and hasattr(dict, name):
            return attribute_of(self.flow, self.reader.opened(self.flow, owner), name)
        return self.reader.get(self.flow, owner, attribute, name)

    def _inherited(self, name: str) -> Value:
        instance = self.look_up(self.frame.function.thing.__code__.co_varnames[0])
        kind = self.look_up("__class__")
        return self.reader.get(self.flow, instance, inherited, (kind.thing, name))

    def operation(self, symbol: ast.operator, left: Value, right: Value) -> Value:
        if isinstance(symbol, ast.MatMult):
            return self.call(Outside(library.ORIGINALS["numpy.matmul"]), [left, right], {})
        if type(symbol) not in BINARY:
            raise Refusal("a shift is outside the subset; multiply or divide by a power of 2")
        return operate(self.flow, BINARY[type(symbol)], left, right)

    def _and_or(self, symbol: ast.boolop, nodes: list[ast.expr]) -> Value:
        first = self.evaluate(nodes[0])
        if len(nodes) == 1:
            return first
        condition = truth(self.flow, first)
        if isinstance(symbol, ast.And):
            return self.flow.branch(condition, lambda: self._and_or(symbol, nodes[1:]), lambda: first)
        return self.flow.branch(condition, lambda: first, lambda: self._and_or(symbol, nodes[1:]))

    def _chain(self, left: Value, symbols: list[ast.cmpop], nodes: list[ast.expr]) -> Value:
        right = self.reader.opened(self.flow, self.evaluate(nodes[0]))
        holds = comparison(self.flow, symbols[0], left, right)
        if len(nodes) == 1:
            return holds
        return self.flow.branch(
            truth(self.flow, holds), lambda: self._chain(right, symbols[1:], nodes[1:]), lambda: holds
        )

    def closure(self, tree: FunctionTree) -> Closure:
        signature = tree.args
        with_defaults = [*signature.posonlyargs, *signature.args][::-1][: len(signature.defaults)][::-1]
        pairs = zip(
            [*with_defaults, *signature.kwonlyargs],
            [*signature.defaults, *signature.kw_defaults],
            strict=True,
        )
        return Closure(tree, self.frame, {name.arg: self.evaluate(value) for name, value in pairs if value})

    def comprehend(self, node: Comprehension, take: Callable[[Value], Value]) -> None:
        """Pass each of its items to `take`."""
        if any(isinstance(inner, ast.NamedExpr) for inner in ast.walk(node)):
            raise Refusal(":= inside a comprehension is outside the subset")

        def loop(series: Series, depth: int) -> None:
            def turn(item: Value) -> None:
                self.assign(node.generators[depth].target, item)
                filtered(node.generators[depth].ifs, depth)

            for_each(self.flow, series, turn)

        def filtered(tests: list[ast.expr], depth: int) -> None:
            if tests:
                self.flow.branch(self.condition(tests[0]), lambda: filtered(tests[1:], depth), lambda: None)
            elif depth + 1 < len(node.generators):
                loop(self.series(node.generators[depth + 1].iter), depth + 1)
            else:
                take(self.evaluate(node.elt))

        outermost = self.series(node.generators[0].iter)
        frame = Frame(
            next(self.flow.counter), local_names(node), self.frame.function, self.frame, makes_closures(node)
        )
        with self.inside(frame):
            loop(outermost, 0)
            self.forget_names()

    def _collected(self, node: Comprehension) -> tuple[Value, ...]:
        items = new_list(self.flow, ())

        def append(item: Value) -> None:
            self.flow.state.values[items.identity] = (*items_of(self.flow, items), item)

        self.comprehend(node, append)
        return items_of(self.flow, items)

    def assign(self, target: ast.expr, value: Value) -> None:
        match target:
            case ast.Name(name):
                self.bind(name, value)
            case ast.Subscript(owner, index):
                store(self.flow, self.evaluate(owner), self.evaluate(index), value)
            case ast.Tuple(targets) | ast.List(targets):
                self._unpack(targets, list(items_of(self.flow, self.reader.opened(self.flow, value))))
            case _:
                raise Refusal("an attribute cannot be changed; make it one of the model's variables")

    def _unpack(self, targets: list[ast.expr], items: list[Value]) -> None:
        mismatch = f"{len(items)} values are given to {len(targets)} names"
        for place, target in enumerate(targets):
            if isinstance(target, ast.Starred) and len(items) >= len(targets) - 1:
                starred = slice(place, place + len(items) - len(targets) + 1)
                items[starred] = [new_list(self.flow, tuple(items[starred]))]
        if len(items) != len(targets):
            self.flow.fail(mismatch)
        for target, item in zip(targets, items, strict=True):
            self.assign(target.value if isinstance(target, ast.Starred) else target, item)
