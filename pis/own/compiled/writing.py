"""The source of a model's kernels. Each has the signature of a proposal's `advance`.

Its parameters are the random lanes, then three numbers for each value that it needs: the value itself, or an
array's place and shape. The arrays follow.
"""

import ast
from collections.abc import Iterator
from copy import deepcopy
from typing import Any, cast

from pis.core.draws import BLOCK
from pis.core.random import LANES
from pis.own.compiled.reading import PRIMITIVES, Method, filled, is_draw
from pis.own.compiled.splitting import Line, Splitter, lines_of

METHODS = ("start", "step", "score", "observe")
TOLD = {"time": 1, "dt": 1, "inputs": 2, "errors": 2}  # with their ranks
EACH = -1  # the rank of a parameter that has a value for each particle
_IMPORTS = f"""\
import math as _python_math
from math import inf, nan
import numpy as _np
from pis.own.compiled.support import densities as _densities, draws as _draws, vector_math as _math
from pis.own.compiled.support import index as _index, inlined as _inlined, kernel as _kernel, scratch as _scratch
from pis.own.compiled.support import {", ".join(f"one_{name} as _one_{name}" for name in PRIMITIVES)}"""


class Program:
    """A class's methods, read once."""

    def __init__(self, model: Any) -> None:
        self.states, self.columns = list(model.variables), list(model.columns)
        self.counters, self.has_substeps = list(getattr(model, "counters", ())), hasattr(model, "substeps")
        self.helpers: dict[Any, Any] = {}
        self.methods = {
            name: Method(getattr(type(model), name), self.helpers) for name in METHODS if hasattr(model, name)
        }
        self.attributes = sorted(
            {name for method in self.methods.values() for name in method.attributes}
            | ({"substeps"} if self.has_substeps else set())
        )
        for name, method in self.methods.items():
            known = [
                *self.states * (name != "start"),
                *(self.columns if name == "score" else ["rng"]),
                "t",
                *TOLD,
            ]
            for argument in set(method.arguments) - set(known):
                raise method.refusal(
                    method.tree, f"it takes {argument}, but may take only {', '.join(known)}"
                )
            returns = [
                node
                for statement in method.body
                for node in ast.walk(statement)
                if isinstance(node, ast.Return)
            ]
            if name != "score" and returns != method.body[-1:]:
                raise method.refusal([*returns, method.tree][0], "it must have one return, on its last line")
        self.noise_size = self._take_noise()

    def _take_noise(self) -> int:
        """A step that only draws normals, each once, is a function of its noise, which more samplers can steer."""
        body = self.methods["step"].body
        draws: list[Any] = [node for statement in body for node in ast.walk(statement) if is_draw(node)]
        looped = any(
            is_draw(node)
            for statement in body
            if isinstance(statement, ast.For | ast.While | ast.If)
            for node in ast.walk(statement)
        )
        if looped or self.has_substeps or any(node.func.id != "_standard_normal" for node in draws):
            return 0
        for k, node in enumerate(draws):
            node.func, node.args = ast.Name("float"), [filled(f"_noise[{k}, _o + _i]").value]
        return len(draws)

    def _unpacking(self, ranks: dict[str, int]) -> Iterator[str]:
        yield f"_lanes = _p[:{4 * LANES}].view(_np.uint64)"
        for k, (name, rank) in enumerate(ranks.items()):
            first, rows, columns = (f"int(_p[{4 * LANES + 3 * k + j}])" for j in range(3))
            array = f"_p[{first} : {first} + {rows} * {columns}]" + f".reshape(({rows}, {columns}))" * (
                rank == 2
            )
            yield f"{'_each_' * (rank == EACH)}{name} = {array if rank else first[4:-1]}"

    def _told(self, name: str) -> Iterator[str]:
        for each in sorted(TOLD.keys() & set(self.methods[name].arguments)):
            yield f"{each} = _{each}[max(t - 1, 0)]" + " - _dt[0]" * (each == "time" and name == "start")

    def _statements(self, name: str, varying: list[str]) -> list[ast.stmt]:
        method, source = (
            self.methods[name],
            "_x" if name == "score" else "_previous",
        )
        loads = [f"{each} = _each_{each}[_o + _i]" for each in varying]
        loads += [
            f"{state} = {source}[{k}, _o + _i]" + " * 0.0" * (name == "step" and state in self.counters)
            for k, state in enumerate(self.states)
            if name != "start"
        ]
        if name == "score":
            columns = [
                f"{column} = _y[{k}]" for k, column in enumerate(self.columns) if column in method.arguments
            ]
            call = f"_w[_o + _i] += _score({', '.join(self._score_arguments())})"
            return [filled(line) for line in (*columns, *loads, call)]
        outputs = self.states if name != "observe" else [f"_y{k}" for k in range(len(self.columns))]
        *body, last = deepcopy(method.body)
        value = cast(Any, last).value
        returned = (
            value.elts[0]
            if len(outputs) == 1 and isinstance(value, ast.Tuple) and len(value.elts) == 1
            else value
        )
        body.append(ast.copy_location(filled(f"{', '.join(outputs)}  = _a", _a=returned), last))
        if name == "step" and self.has_substeps:
            loop = filled("for _part in range(int(self_substeps)): pass")
            loop.body = [
                filled("dt = _dt[t - 1] / self_substeps"),
                filled("time = _time[t - 1] - _dt[t - 1] + (_part + 1) * dt"),
                *body,
            ]
            body = [loop]
        stores = [
            ast.copy_location(filled(f"_x[{k}, _o + _i] = {output}"), last)
            for k, output in enumerate(outputs)
        ]
        return [*map(filled, loads), *body, *stores]

    def _score_arguments(self) -> list[str]:
        return [
            *self.methods["score"].arguments,
            *(f"self_{name}" for name in self.methods["score"].attributes),
        ]

    def source(self, ranks: dict[str, int]) -> list[tuple[str, str]]:
        """Each line, with the user's file and line that it came from."""
        found = [(line, "") for line in _IMPORTS.split("\n")]

        def add(method: Method, header: list[str], lines: list[Line]) -> None:
            found.extend(
                (text, f"{method.file}, line {number or method.tree.lineno}")
                for text, number in [*((line, 0) for line in header), *lines]
            )

        for k, helper in enumerate(self.helpers.values()):
            for argument in helper.tree.args.args:
                argument.annotation = None
            add(
                helper,
                ["@_inlined", f"def _helper{k}({ast.unparse(helper.tree.args)}):"],
                list(lines_of(helper.body, 1)),
            )
        score = self.methods["score"]
        add(
            score,
            ["@_inlined", f"def _score({', '.join(self._score_arguments())}):"],
            list(lines_of(score.body, 1)),
        )
        for name, method in self.methods.items():
            splitter = Splitter(
                self._statements(name, [each for each, rank in ranks.items() if rank == EACH]), 2
            )
            lines = list(splitter.lines())
            opening = [*self._unpacking(ranks), *self._told(name), f"_work = _scratch({splitter.size})"]
            # Unsigned indices spare the check for negative ones, which would stop a loop from vectorising.
            opening += [
                f"for _first in range(0, _x.shape[1], {BLOCK}):",
                f"    _o, _n = _np.uint64(_first), min({BLOCK}, _x.shape[1] - _first)",
            ]
            lines = [(text.replace("_o + _i", "_o + _np.uint64(_i)"), number) for text, number in lines]
            if name == "step":
                lines += [
                    ("    for _value in _y:", 0),
                    ("        if _value == _value:", 0),
                    ("            score(_p, t, _y, _previous, _noise, _x, _w)", 0),
                    ("            break", 0),
                ]
            add(
                method,
                [
                    "@_kernel",
                    f"def {name}(_p, t, _y, _previous, _noise, _x, _w):",
                    *(f"    {line}" for line in opening),
                ],
                lines,
            )
        return found
