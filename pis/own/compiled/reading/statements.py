"""Statements. Any kind that is not listed here is refused."""

import ast

from pis.own.compiled.reading.expressions import Expressions, outside_the_subset
from pis.own.compiled.reading.flow import Join
from pis.own.compiled.reading.loops import for_each
from pis.own.compiled.reading.scopes import Loop
from pis.own.compiled.reading.sequences import items_of, require_changeable, set_list, store, subscript
from pis.own.compiled.reading.values import List, Table, Value, is_array


class Statements(Expressions):
    def run(self, body: list[ast.stmt]) -> None:
        for node in body:
            with self.at(node):
                self._execute(node)

    def _execute(self, node: ast.stmt) -> None:
        flow = self.flow
        match node:
            case ast.Pass() | ast.Nonlocal() | ast.Global() | ast.AnnAssign(value=None):
                pass
            case ast.Expr(value):
                self.evaluate(value)
            case ast.Assign([ast.Tuple() | ast.List() as target], source):
                self.assign(target, self.used_up(source))
            case ast.Assign(targets, source):
                result = self.evaluate(source)
                for each in targets:
                    self.assign(each, result)
            case ast.AnnAssign(target, _, ast.expr() as source):
                self.assign(target, self.evaluate(source))
            case ast.AugAssign():
                self._augment(node)
            case ast.If(test, body, orelse):
                flow.branch(self.condition(test), lambda: self.run(body), lambda: self.run(orelse))
            case ast.For():
                flow.joined(lambda end: self._for(node, end))
            case ast.While():
                flow.joined(lambda end: self._while(node, end))
            case ast.Break():
                flow.leave(self.frame.loops[-1].end)
            case ast.Continue():
                flow.leave(self.frame.loops[-1].next_turn)
            case ast.Return(returned):
                self.give_back(returned and self.evaluate(returned))
            case ast.FunctionDef():
                self._define(node)
            case ast.Raise() | ast.Assert():
                holds = isinstance(node, ast.Assert) and self.condition(node.test)
                flow.require(holds, f"it reached `{ast.unparse(node)}`")
            case _:
                raise outside_the_subset(node)

    def give_back(self, value: Value) -> None:
        assert self.frame.returns is not None
        self.forget_names()
        self.flow.leave(self.frame.returns, value)

    def _define(self, node: ast.FunctionDef) -> None:
        decorators = self.items(node.decorator_list)
        function: Value = self.closure(node)
        for decorator in reversed(decorators):
            function = self.call(decorator, [function], {})
        self.bind(node.name, function)

    def _augment(self, node: ast.AugAssign) -> None:
        if isinstance(node.target, ast.Subscript):
            owner = self.evaluate(node.target.value)
            index = self.evaluate(node.target.slice)
            store(self.flow, owner, index, self._updated(subscript(self.flow, owner, index), node))
        else:
            self.assign(node.target, self._updated(self.evaluate(node.target), node))

    def _updated(self, old: Value, node: ast.AugAssign) -> Value:
        """A list or array changes in place, so that its other names see the change."""
        operand = self.evaluate(node.value)
        if isinstance(old, Table):
            require_changeable(self.flow, old)
        if isinstance(old, List) and isinstance(node.op, ast.Add):
            operand = items_of(self.flow, operand)
        elif isinstance(old, List) and is_array(operand):
            return self.operation(node.op, old, operand)
        new = self.operation(node.op, old, operand)
        if isinstance(old, List):
            set_list(self.flow, old, items_of(self.flow, new))
        elif is_array(old):
            store(self.flow, old, slice(None), new)
        else:
            return new
        return old

    def _turn(self, body: list[ast.stmt], end: Join) -> None:
        def run_body(next_turn: Join) -> None:
            loops = self.frame.loops
            loops.append(Loop(end, next_turn))
            try:
                self.run(body)
            finally:
                loops.pop()

        self.flow.joined(run_body)

    def _for(self, node: ast.For, end: Join) -> None:
        def turn(item: Value) -> None:
            self.assign(node.target, item)
            self._turn(node.body, end)

        for_each(self.flow, self.series(node.iter), turn)
        self.run(node.orelse)

    def _while(self, node: ast.While, end: Join) -> None:
        flow = self.flow

        def turn(test_failed: Join) -> None:
            flow.branch(self.condition(node.test), lambda: None, lambda: flow.leave(test_failed))
            self._turn(node.body, end)

        flow.joined(lambda test_failed: flow.repeat(lambda: turn(test_failed)))
        self.run(node.orelse)
