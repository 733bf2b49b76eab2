"""One of a model's four methods as a whole program: its arguments are loaded, it is called, and its results stored.

`plain.py` does the same in Python, and the two must agree.
"""

import operator

import numpy as np

from pis.contract.steps import Steps
from pis.core.errors import PisError
from pis.own.compiled.header import SCHEDULE, SKIPPED
from pis.own.compiled.layout import INTERPOLATED, Argument, Layout
from pis.own.compiled.program import Output, Program, Site
from pis.own.compiled.reading.arithmetic import add, binary, compare, is_whole, retyped
from pis.own.compiled.reading.calls import Interpreter, Trees
from pis.own.compiled.reading.flow import Flow, Unreachable
from pis.own.compiled.reading.loops import kept
from pis.own.compiled.reading.outside import Reader, attribute
from pis.own.compiled.reading.sequences import items_of, new_vector, operate
from pis.own.compiled.reading.values import (
    Kind,
    Outside,
    Refusal,
    Series,
    Table,
    Value,
    described,
    is_known,
    is_number,
    is_sequence,
    operand_of,
)
from pis.own.compiled.subset.draws import Draws


class MethodReading:
    def __init__(self, name: str, layout: Layout, reader: Reader, trees: Trees, settles: bool) -> None:
        self.name = name
        self.layout = layout
        self.reader = reader
        code = getattr(getattr(reader.model.thing, name), "__code__", None)
        self.flow = Flow(Site(code.co_filename, code.co_firstlineno) if code else Site(name, 0), settles)
        self.interpreter = Interpreter(self.flow, reader, trees)

    def program(self) -> Program:
        flow = self.flow
        try:
            self._read()
        except Refusal as refusal:
            raise self._refused(flow.site, str(refusal)) from None
        except RecursionError:
            raise self._refused(flow.site, "it is nested too deeply") from None
        except Unreachable:
            if flow.last_failure is None:
                raise self._refused(flow.site, "it never returns") from None
            raise self._refused(flow.last_failure.site, flow.last_failure.message) from None
        self.reader.freeze(flow.frozen)
        return Program(flow.code, flow.faults)

    def _refused(self, site: Site, reason: str) -> PisError:
        return PisError(
            f"The model's {self.name} cannot be compiled ({site}): {reason}.\n"
            "Set model.compiled=false to run it as plain Python."
        )

    def _read(self) -> None:
        state = self._loaded_state()
        time = self._of_this_row("time")
        dt = self._of_this_row("dt")
        if self.name == "start":
            time = binary(self.flow, operator.sub, time, dt)
        if self.name == "step" and self.layout.has_substeps:
            results = self._in_substeps(state, time, dt)
        else:
            results = self._called(state, time, dt, 1.0)
        self._store(results)

    def _loaded_state(self) -> tuple[Value, ...]:
        if self.name == "start":
            return ()
        array = "x" if self.name == "score" else "previous"
        state: list[Value] = []
        for place, is_counter in enumerate(self.layout.counters):
            if is_counter and self.name == "step":
                state.append(0)
            else:
                state.append(self.flow.load(f"{array}[{place}, particle]", Kind.REAL, of_particle=True))
        return tuple(state)

    def _of_row(self, field: str, rows_back: int) -> Value:
        """The start is told the first row's."""
        flow = self.flow
        row = flow.load(f"max(t - 1 - {rows_back}, 0) * 1.0", Kind.WHOLE)
        start = flow.load(f"parameters[{SCHEDULE + Steps._fields.index(field)}]", Kind.WHOLE)
        if field in ("time", "dt"):
            return flow.load("fetch(parameters, {0} + {1})", Kind.REAL, start, row)
        width = self.layout.input_count if field == "inputs" else self.layout.error_count
        return Table(
            add(flow, start, binary(flow, operator.mul, row, width)), (width,), (1,), Kind.REAL, True
        )

    def _of_this_row(self, field: str) -> Value:
        return self._of_row(field, 0)

    def _in_substeps(self, state: tuple[Value, ...], end: Value, gap: Value) -> tuple[Value, ...]:
        flow = self.flow
        parts = self.reader.get(flow, self.reader.model, attribute, "substeps")
        for holds in (compare(flow, operator.ge, parts, 1), is_whole(flow, parts)):
            flow.require(holds, "substeps must be a whole number of at least 1")
        dt = binary(flow, operator.truediv, gap, parts)
        carried = (next(flow.counter), "state")
        flow.state.values[carried] = state

        def substep(parts_done: Value) -> None:
            parts_left = binary(flow, operator.sub, parts, parts_done)
            early = binary(flow, operator.truediv, binary(flow, operator.mul, gap, parts_left), parts)
            time = binary(flow, operator.sub, end, early)
            share = binary(flow, operator.truediv, parts_done, parts)
            results = self._called(flow.state.values[carried], time, dt, share)
            flow.state.values[carried] = results

        kept(flow, Series(parts, lambda place: add(flow, place, 1)), substep)
        return tuple(flow.state.values[carried])

    def _called(self, state: tuple[Value, ...], time: Value, dt: Value, share: Value) -> tuple[Value, ...]:
        """`share` is how much of the row has passed."""
        told = {"time": time, "dt": dt}
        arguments = {
            each.name: told[each.source] if each.source in told else self._argument(each, state, share)
            for each in self.layout.arguments_of(self.name)
        }
        method = self.reader.get(self.flow, self.reader.model, attribute, self.name)
        results = self._flattened(self.interpreter.call(method, [], arguments))
        names = self.layout.results_of(self.name)
        if len(results) != len(names):
            raise Refusal(f"it returns {len(results)} number(s), and must return {', '.join(names)}")
        return results

    def _argument(self, argument: Argument, state: tuple[Value, ...], share: Value) -> Value:
        flow = self.flow
        if argument.source == "rng":
            return Outside(Draws())
        if argument.source == "t":
            return flow.load(f"t + parameters[{SKIPPED}]", Kind.WHOLE)
        if argument.source in ("inputs", "errors"):
            row = self._of_this_row(argument.source)
            return new_vector(flow, np.array(items_of(flow, row), object), Kind.REAL)
        if argument.source == INTERPOLATED:
            return self._interpolated(share)
        if isinstance(argument.places, int):
            return self._number(argument.source, argument.places, state)
        items = [self._number(argument.source, place, state) for place in argument.places]
        return new_vector(flow, np.array(items, object), Kind.REAL)

    def _number(self, source: str, place: int, state: tuple[Value, ...]) -> Value:
        if source == "columns":
            return self.flow.load(f"y[{place}]", Kind.REAL)
        number = state[place]
        if not self.layout.discrete[place]:
            return retyped(number, Kind.REAL, from_numpy=False)
        if is_known(number):
            return int(number) if number % 1 == 0 else number
        return retyped(number, Kind.WHOLE | Kind.REAL, from_numpy=False)

    def _interpolated(self, share: Value) -> Value:
        flow = self.flow
        now = self._of_this_row("inputs")
        change = operate(flow, operator.sub, now, self._of_row("inputs", 1))
        still_to_come = operate(flow, operator.mul, change, binary(flow, operator.sub, 1.0, share))
        return operate(flow, operator.sub, now, still_to_come)

    def _flattened(self, result: Value) -> tuple[Value, ...]:
        if is_number(result):
            return (result,)
        result = self.reader.opened(self.flow, result)
        if not is_sequence(result):
            raise Refusal(f"it returns {described(result)} where a number belongs")
        return tuple(number for item in items_of(self.flow, result) for number in self._flattened(item))

    def _store(self, results: tuple[Value, ...]) -> None:
        flow = self.flow
        if self.name == "score":
            is_valid = compare(flow, operator.lt, results[0], np.inf)
            flow.require(is_valid, "it returned NaN or +inf", may_be_overflow=True)
            flow.emit(Output("w[particle] += {0}", (operand_of(results[0]),)))
            return
        for place, name in enumerate(self.layout.results_of(self.name)):
            is_valid = compare(flow, operator.eq, results[place], results[place])
            flow.require(is_valid, f"it returned NaN for {name}", may_be_overflow=True)
            flow.emit(Output(f"x[{place}, particle] = {{0}}", (operand_of(results[place]),)))
