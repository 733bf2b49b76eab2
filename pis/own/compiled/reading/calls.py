"""Calls. A function with source is followed into; one without must be among those that pis knows."""

import ast
import functools
import inspect
import operator
import sys
from collections.abc import Callable
from inspect import Parameter
from types import CodeType, FunctionType, MethodType
from typing import Any

from pis.own.compiled.header import PRIMITIVES
from pis.own.compiled.program import Draw
from pis.own.compiled.reading import arrays, containers, functions
from pis.own.compiled.reading.arithmetic import retyped
from pis.own.compiled.reading.expressions import Comprehension
from pis.own.compiled.reading.flow import Flow, Join
from pis.own.compiled.reading.loops import for_each
from pis.own.compiled.reading.operators import truth
from pis.own.compiled.reading.outside import Reader, attribute, default
from pis.own.compiled.reading.scopes import Frame
from pis.own.compiled.reading.sequences import elementwise, items_of, operate
from pis.own.compiled.reading.sources import FunctionTree, local_names, makes_closures, tree_of
from pis.own.compiled.reading.statements import Statements
from pis.own.compiled.reading.values import (
    Bound,
    Closure,
    Kind,
    Number,
    Outside,
    Refusal,
    Value,
    described,
    is_array,
    is_number,
    operand_of,
)
from pis.own.compiled.subset import library
from pis.own.compiled.subset.draws import Draws

Trees = dict[CodeType, FunctionTree]

_DEEPEST = 25  # calls within calls; more is a recursion that would never end
_BUILT_IN = {**functions.TABLE, **arrays.TABLE, **containers.TABLE}
_PRIMITIVES = {getattr(Draws, f"_{name}"): name for name in PRIMITIVES}
_LAZY = ("builtins.zip", "builtins.enumerate", "builtins.reversed", "builtins.len")
_FOREIGN = ("numpy", "scipy", "pandas", "random", "statistics")  # their source is far outside the subset


def _public_name(thing: Any) -> str | None:
    """Such as "numpy.exp", if it is a function that pis knows."""
    name = getattr(thing, "__name__", None)
    for module in ("builtins", "math", "numpy", "numpy.linalg", "scipy.special", "pis.densities"):
        public = f"{module}.{name}"
        is_known = public in _BUILT_IN or public in library.ORIGINALS
        if is_known and getattr(sys.modules.get(module), str(name), None) is thing:
            return public
    return None


def _signature(tree: FunctionTree, with_defaults: set[str]) -> inspect.Signature:
    written = tree.args
    groups = [
        (written.posonlyargs, Parameter.POSITIONAL_ONLY),
        (written.args, Parameter.POSITIONAL_OR_KEYWORD),
        ([written.vararg], Parameter.VAR_POSITIONAL),
        (written.kwonlyargs, Parameter.KEYWORD_ONLY),
        ([written.kwarg], Parameter.VAR_KEYWORD),
    ]
    return inspect.Signature(
        [
            Parameter(each.arg, kind, default=None if each.arg in with_defaults else Parameter.empty)
            for group, kind in groups
            for each in group  # type: ignore[attr-defined]
            if each
        ]
    )


def _bound(
    name: str, signature: inspect.Signature, arguments: list[Value], keywords: dict[str, Value]
) -> Any:
    try:
        return signature.bind(*arguments, **keywords)
    except TypeError as error:
        raise Refusal(f"{name} cannot be called so ({error})") from None


class Interpreter(Statements):
    def __init__(self, flow: Flow, reader: Reader, trees: Trees) -> None:
        super().__init__(flow, reader)
        self.trees = trees
        self.notes: set[str] = set()

    def call_written(self, node: ast.Call) -> Value:
        function = self.evaluate(node.func)
        thing = function.thing if isinstance(function, Outside) else None
        if thing is print:
            self.notes.add(f"print does nothing in a compiled model ({self.flow.site})")
            return None
        if any(thing is each for each in (sum, any, all)):
            return self._folded(thing, node)
        name = _public_name(thing) or ""
        evaluate: Callable[[ast.expr], Value] = self.evaluate
        if name in _LAZY:
            evaluate = self.evaluate_for_one_use
        elif name.startswith(("builtins.", "math.")) or (
            isinstance(function, Bound) and function.name == "extend"
        ):
            evaluate = self.used_up
        arguments = self.items(node.args, evaluate)
        return self.call(function, arguments, self._keywords(node))

    def _keywords(self, node: ast.Call) -> dict[str, Value]:
        keywords: dict[str, Value] = {}
        for keyword in node.keywords:
            value = self.evaluate(keyword.value)
            more = {keyword.arg: value} if keyword.arg else self.reader.opened(self.flow, value)
            if not isinstance(more, dict) or keywords.keys() & more.keys():
                raise Refusal("** needs a dict of further arguments")
            keywords |= more
        return keywords

    def _folded(self, function: Any, node: ast.Call) -> Value:
        """sum, any and all take one item at a time, so the number of items need not be known."""
        flow = self.flow
        starts = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        if not node.args or len(starts) > (1 if function is sum else 0):
            raise Refusal(f"{function.__name__} cannot be called so")
        source = node.args[0]
        # `any` stops a generator early, but a list is made whole first. So is any list before a sum's start.
        is_lazy = isinstance(source, ast.GeneratorExp) or (function is sum and not starts)
        series = None if is_lazy and isinstance(source, Comprehension) else self.series(source)

        def feed(take: Callable[[Value], Value]) -> None:
            if series is None:
                assert isinstance(source, Comprehension)
                self.comprehend(source, take)
            else:
                for_each(flow, series, take)

        if function is sum:
            return self._sum(feed, self.evaluate(starts[0]) if starts else 0)
        return flow.joined(lambda decided: self._search(feed, function is any, decided))

    def _sum(self, feed: Callable[..., None], start: Value) -> Value:
        flow = self.flow
        total = (next(flow.counter), "total")
        flow.state.values[total] = start

        def take(item: Value) -> None:
            flow.state.values[total] = operate(flow, operator.add, flow.state.values[total], item)

        feed(take)
        return flow.state.values.pop(total)

    def _search(self, feed: Callable[..., None], sought: bool, decided: Join) -> bool:
        flow = self.flow

        def take(item: Value) -> None:
            found = functools.partial(flow.leave, decided, sought)
            if sought:
                flow.branch(truth(flow, item), found, lambda: None)
            else:
                flow.branch(truth(flow, item), lambda: None, found)

        feed(take)
        return not sought

    def call(self, function: Value, arguments: list[Value], keywords: dict[str, Value]) -> Value:
        if isinstance(function, Closure):
            defaults = function.defaults
            outer = function.frame
            return self._enter(function.tree, outer.function, outer, defaults, arguments, keywords)
        if isinstance(function, Bound):
            return self._call_method(function, arguments, keywords)
        if not isinstance(function, Outside) or not callable(function.thing):
            raise Refusal(f"{described(function)} cannot be called")
        if name := _public_name(function.thing):
            return self._call_known(name, arguments, keywords)
        if isinstance(function.thing, FunctionType):
            return self._call_function(function, arguments, keywords)
        return self._call_wrapper(function, arguments, keywords)

    def _call_known(self, name: str, arguments: list[Value], keywords: dict[str, Value]) -> Value:
        arguments = [self.reader.opened(self.flow, argument) for argument in arguments]
        if name not in library.ORIGINALS:
            return self._call_built_in(name, _BUILT_IN[name], arguments, keywords)
        result = self._call_function(Outside(library.ORIGINALS[name]), arguments, keywords)
        if is_number(result) and name.startswith(("numpy.", "scipy.")):
            return retyped(result, from_numpy=True)
        return result

    def _call_built_in(
        self, name: str, function: Any, arguments: list[Value], keywords: dict[str, Value]
    ) -> Value:
        _bound(name, inspect.signature(function), [self.flow, *arguments], keywords)
        return function(self.flow, *arguments, **keywords)

    def _call_method(self, method: Bound, arguments: list[Value], keywords: dict[str, Value]) -> Value:
        arguments = [method.owner, *arguments]
        is_numpys = is_array(method.owner) or is_number(method.owner)
        if is_numpys and method.name in arrays.METHODS_THAT_ARE_FUNCTIONS:
            return self._call_known(f"numpy.{method.name}", arguments, keywords)
        methods = arrays.METHODS if is_numpys else containers.methods_of(method.owner)
        if method.name not in methods:
            raise Refusal(f"the method {method.name} of {described(method.owner)} is outside the subset")
        return self._call_built_in(method.name, methods[method.name], arguments, keywords)

    def _call_wrapper(self, wrapper: Outside, arguments: list[Value], keywords: dict[str, Value]) -> Value:
        """An object that passes its call on to a function."""
        thing = wrapper.thing

        def part(name: str) -> Value:
            return self.reader.get(self.flow, wrapper, attribute, name)

        if isinstance(thing, MethodType):
            return self.call(part("__func__"), [part("__self__"), *arguments], keywords)
        if isinstance(thing, functools.partial):
            first = items_of(self.flow, part("args"))
            given = self.reader.opened(self.flow, part("keywords"))
            return self.call(part("func"), [*first, *arguments], given | keywords)
        if hasattr(thing, "py_func"):  # compiled by Numba
            return self.call(part("py_func"), arguments, keywords)
        if not isinstance(thing, type) and isinstance(type(thing).__call__, FunctionType):
            return self.call(part("__call__"), arguments, keywords)
        raise self._unknown(wrapper)

    def _unknown(self, function: Outside) -> Refusal:
        if "random" in str(getattr(function.thing, "__qualname__", "")).lower():
            return Refusal("a draw must come from the method's own rng")
        return Refusal(f"{described(function)} is not among the functions that compile")

    def _call_function(self, function: Outside, arguments: list[Value], keywords: dict[str, Value]) -> Value:
        thing = function.thing
        if thing in _PRIMITIVES:
            return self._draw(_PRIMITIVES[thing], arguments[1:])
        if thing is library.require:
            return self.flow.require(*arguments, **keywords)
        if thing is library.flat:
            return arrays.flat(self.flow, *arguments)
        if thing is library.elementwise:
            return self._elementwise(*arguments)
        if str(thing.__module__).partition(".")[0] in _FOREIGN:
            raise self._unknown(function)
        if thing.__code__ not in self.trees:
            self.trees[thing.__code__] = tree_of(thing.__code__, thing.__globals__)
        parameters = inspect.signature(thing, follow_wrapped=False).parameters.values()
        defaults = {
            each.name: self.reader.get(self.flow, function, default, each.name)
            for each in parameters
            if each.default is not each.empty
        }
        return self._enter(self.trees[thing.__code__], function, None, defaults, arguments, keywords)

    def _elementwise(self, function: Value, *values: Value) -> Value:
        if all(map(is_number, values)):
            return self.call(function, list(values), {})
        return elementwise(self.flow, lambda *numbers: self.call(function, list(numbers), {}), *values)

    def _draw(self, primitive: str, parameters: list[Value]) -> Number:
        target = self.flow.variable()
        self.flow.emit(Draw(target, primitive, tuple(map(operand_of, parameters)), self.flow.site))
        return Number(target, Kind.WHOLE if primitive in ("poisson", "binomial") else Kind.REAL)

    def _enter(
        self,
        tree: FunctionTree,
        function: Outside,
        parent: Frame | None,
        defaults: dict[str, Value],
        arguments: list[Value],
        keywords: dict[str, Value],
    ) -> Value:
        if len(self.frames) > _DEEPEST:
            raise Refusal("a function calls itself without a known end; write a loop")
        bound = _bound(
            getattr(tree, "name", "a lambda"), _signature(tree, set(defaults)), arguments, keywords
        )
        unfilled = {name: value for name, value in defaults.items() if name not in bound.arguments}
        bound.apply_defaults()
        frame = Frame(next(self.flow.counter), local_names(tree), function, parent, makes_closures(tree))

        def body(returns: Join) -> None:
            frame.returns = returns
            for name, value in (bound.arguments | unfilled).items():
                self.bind(name, value)
            if isinstance(tree, ast.Lambda):
                self.give_back(self.evaluate(tree.body))
            else:
                self.run(tree.body)
                self.give_back(None)

        site = self.flow.site
        with self.inside(frame):
            result = self.flow.joined(body)
        self.flow.site = site
        return result
