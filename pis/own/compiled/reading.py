"""A user's method as plain statements over local names, kernels of pis, and five primitive draws."""

import ast
import builtins
import inspect
import math
import textwrap
from collections.abc import Callable
from copy import deepcopy
from types import ModuleType
from typing import Any

import numpy as np

from pis.core.errors import PisError

PRIMITIVES = {
    "standard_normal": "fill_normal",
    "random": "fill_uniform",
    "standard_gamma": "fill_gamma",
    "binomial": "fill_binomial",
    "poisson": "fill_poisson",
}
# Each draw, with NumPy's argument names, in terms of the primitives.
_DRAWS = {
    "standard_normal": "lambda: _standard_normal()",
    "random": "lambda: _random()",
    "standard_gamma": "lambda shape: _standard_gamma(shape)",
    "binomial": "lambda n, p: _binomial(n, p)",
    "poisson": "lambda lam=1.0: _poisson(lam)",
    "normal": "lambda loc=0.0, scale=1.0: loc + scale * _standard_normal()",
    "lognormal": "lambda mean=0.0, sigma=1.0: _math.exp(mean + sigma * _standard_normal())",
    "uniform": "lambda low=0.0, high=1.0: low + (high - low) * _random()",
    "exponential": "lambda scale=1.0: -scale * _math.log(_random())",
    "gamma": "lambda shape, scale=1.0: scale * _standard_gamma(shape)",
    "negative_binomial": "lambda n, p: _poisson(_standard_gamma(n) * (1.0 / p - 1.0))",
    "standard_t": "lambda df: _standard_normal() * (df / 2 / _standard_gamma(df / 2)) ** 0.5",
}
_VECTORISED: dict[Any, str] = {math.lgamma: "log_gamma"} | {
    getattr(module, name): ours
    for module in (math, np)
    for name, ours in (("exp", "exp"), ("expm1", "expm1"), ("log", "any_log"), ("log1p", "any_log1p"))
}


def is_draw(node: ast.AST) -> bool:
    return (
        isinstance(node, ast.Call)
        and isinstance(node.func, ast.Name)
        and node.func.id[:1] == "_"
        and node.func.id[1:] in PRIMITIVES
    )


def has_draw(node: ast.AST) -> bool:
    return any(map(is_draw, ast.walk(node)))


def filled(template: str, **parts: ast.AST) -> Any:
    """The template's statement, with those names replaced."""

    class Filling(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.AST:
            return deepcopy(parts.get(node.id, node))

    statement = ast.parse(template).body[0]
    for node in ast.walk(statement):
        vars(node).pop("lineno", None)
    return Filling().visit(statement)


class Method(ast.NodeTransformer):
    """`self.x` becomes `self_x`, and is listed in `attributes`. The plain functions that it calls join `helpers`."""

    def __init__(self, function: Callable[..., Any], helpers: dict[Any, "Method | None"]) -> None:
        self.function, self.helpers, self.attributes = function, helpers, dict[str, int]()
        try:
            lines, first = inspect.getsourcelines(function)
        except OSError:
            raise PisError(
                f"The source of {function.__name__} is needed to compile it. Put the model in a file, "
                f"or set compiled=false."
            ) from None
        self.file, self.tree = (
            function.__code__.co_filename,
            ast.parse(textwrap.dedent("".join(lines))).body[0],
        )
        ast.increment_lineno(self.tree, first - 1)
        if not isinstance(self.tree, ast.FunctionDef):
            raise self.refusal(self.tree, "only functions made with def can be compiled")
        self.arguments = [name for name in inspect.signature(function).parameters if name != "self"]
        self.outer = function.__globals__ | inspect.getclosurevars(function).nonlocals  # type: ignore[operator]
        self.local = set(function.__code__.co_varnames)
        self.generic_visit(body := ast.Module(self.tree.body[bool(ast.get_docstring(self.tree)) :], []))
        self.body = body.body

    def refusal(self, node: Any, why: str) -> PisError:
        return PisError(
            f"The model's {self.function.__name__} cannot be compiled ({self.file}, line {node.lineno}): {why}."
        )

    def _outside(self, node: ast.AST) -> Any:
        """What a dotted name stands for in the method's module; None if it is local or built in."""
        if isinstance(node, ast.Attribute):
            return (
                getattr(owner, node.attr, None)
                if isinstance(owner := self._outside(node.value), ModuleType)
                else None
            )
        return self.outer.get(node.id) if isinstance(node, ast.Name) and node.id not in self.local else None

    def _spelt(self, value: Any, node: ast.AST) -> str:
        name = getattr(value := getattr(value, "py_func", value), "__name__", "")
        if isinstance(value, bool | int | float | np.number | tuple | list | np.ndarray):
            return (
                f"_np.array({np.asarray(value, float).tolist()!r})"
                if np.ndim(value)
                else repr(np.asarray(value).item())
            )
        if callable(value) and value in _VECTORISED:
            return f"_math.{_VECTORISED[value]}"
        if getattr(value, "__module__", "") == "pis.core.densities":
            return f"_densities.{name}"
        for alias, module in (("_python_math", math), ("_np", np)):
            if getattr(module, name, None) is value:
                return f"{alias}.{name}"
        if not inspect.isfunction(value):
            raise self.refusal(
                node,
                f"{ast.unparse(node)} is not a number, or a function of math, numpy, pis.densities or your own",
            )
        if value not in self.helpers:
            self.helpers[value] = None
            self.helpers[value] = Method(value, self.helpers)
        return f"_helper{list(self.helpers).index(value)}"

    def visit_Name(self, node: Any) -> ast.AST:
        if isinstance(node, ast.Name) and node.id in ("self", "rng"):
            raise self.refusal(node, f"{node.id} cannot be passed on")
        if (
            isinstance(node, ast.Name)
            and node.id not in self.local | self.outer.keys() | vars(builtins).keys()
        ):
            raise self.refusal(node, f"{node.id} is not defined")
        return node if (value := self._outside(node)) is None else filled(self._spelt(value, node)).value

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and node.value.id == "self":
            if not isinstance(node.ctx, ast.Load):
                raise self.refusal(node, "a parameter cannot be changed")
            self.attributes.setdefault(node.attr, node.lineno)
            return ast.Name(f"self_{node.attr}", ast.Load())
        return self.generic_visit(node) if self._outside(node) is None else self.visit_Name(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        """Compiled code would read past an array's end without a word."""
        self.generic_visit(node)
        message, items = (
            ast.Constant(f"An index is out of range ({self.file}, line {node.lineno})."),
            node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice],
        )
        checked = [
            item
            if isinstance(item, ast.Slice)
            else filled(
                f"_index(i, {f'a.shape[{axis}]' if axis else 'len(a)'}, m)", i=item, a=node.value, m=message
            ).value
            for axis, item in enumerate(items)
        ]
        node.slice = ast.Tuple(checked, ast.Load()) if len(items) > 1 else checked[0]
        return node

    def _drawn(self, node: ast.AST) -> str | None:
        function = node.func if isinstance(node, ast.Call) else None
        return (
            function.attr
            if isinstance(function, ast.Attribute) and ast.unparse(function.value) == "rng"
            else None
        )

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (name := self._drawn(node)) is None:
            if ast.unparse(node.func) == "range":
                node.args = [filled("int(a)", a=each).value for each in node.args]
            return self.generic_visit(node)
        if name not in _DRAWS:
            raise self.refusal(
                node, f"the draws are {', '.join(_DRAWS)}, and `a, b = rng.multinomial(n, (p, q))`"
            )
        try:
            bound = inspect.signature(eval(_DRAWS[name])).bind(
                *map(self.visit, node.args),
                **{str(each.arg): self.visit(each.value) for each in node.keywords},
            )
        except TypeError as error:
            raise self.refusal(node, f"rng.{name} draws one number ({error})") from None
        bound.apply_defaults()
        parts = {
            key: value if isinstance(value, ast.AST) else ast.Constant(value)
            for key, value in bound.arguments.items()
        }
        if any(has_draw(parts[key]) for key in parts.keys() & {"low", "df"}):
            raise self.refusal(node, "give the inner draw a line of its own")
        return filled(_DRAWS[name].partition(": ")[2], **parts).value

    def visit_Assign(self, node: Any) -> Any:
        """A multinomial draw is a run of binomial ones."""
        call = node.value
        if (
            self._drawn(call) != "multinomial"
            or len(call.args) != 2
            or not isinstance(call.args[1], ast.Tuple | ast.List)
        ):
            return self.generic_visit(node)
        chances, lines = call.args[1].elts[:-1], [filled("_left, _room = n, 1.0", n=self.visit(call.args[0]))]
        for k, chance in enumerate(chances):
            lines.append(filled("_share = p", p=self.visit(chance)))
            lines.append(
                filled(
                    f"_part{k} = _binomial(_left, _share / max(_room, _share + 1e-300) if _share < _room + 1e-9 else nan)"
                )
            )
            lines.append(filled(f"_left, _room = _left - _part{k}, _room - _share"))
        lines.append(
            filled(f"a = {''.join(f'_part{k}, ' for k in range(len(chances)))}_left", a=node.targets[0])
        )
        return [ast.copy_location(line, node) for line in lines]
