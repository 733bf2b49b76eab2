"""A loop over a series: written out turn by turn where that is short or necessary, and otherwise kept as a loop."""

import operator
from collections.abc import Callable
from contextlib import suppress

from pis.own.compiled.reading.arithmetic import add, compare
from pis.own.compiled.reading.flow import Flow
from pis.own.compiled.reading.sequences import whole_number
from pis.own.compiled.reading.values import Number, Refusal, Series, Value, is_known

# Written out, a loop has plain indices and lets `twisted` steer its normal draws, but takes longer to compile.
_SHORT = 150  # statements
_MOST_TURNS = 2000


class _TooLong(Exception):
    pass


def _written_out(flow: Flow, series: Series, body: Callable[[Value], Value], most: int | None) -> None:
    turns = whole_number(flow, series.length, "the number of turns")
    if turns > _MOST_TURNS:
        raise _TooLong
    before = flow.size
    for turn in range(turns):
        body(series.item(turn))
        if most is not None and flow.size - before > most and turn + 1 < turns:
            raise _TooLong
    if turns:
        series.item(0)  # refuses a list that the last turn has lengthened


def kept(flow: Flow, series: Series, body: Callable[[Value], Value]) -> None:
    turn = (next(flow.counter), "turn")
    flow.state.values[turn] = 0

    def next_turn(done: Value) -> None:
        place = flow.state.values[turn]
        flow.branch(compare(flow, operator.lt, place, series.length), lambda: None, lambda: flow.leave(done))
        flow.state.values[turn] = add(flow, place, 1)
        body(series.item(place))

    flow.joined(lambda done: flow.repeat(lambda: next_turn(done)))
    del flow.state.values[turn]


def for_each(flow: Flow, series: Series, body: Callable[[Value], Value]) -> None:
    go_back = flow.checkpoint()
    if is_known(series.length):
        with suppress(_TooLong):
            _written_out(flow, series, body, _SHORT)
            return
        go_back()
    try:
        kept(flow, series, body)
    except Refusal as refusal:  # such as a list that grows
        if isinstance(series.length, Number) and series.length.now is None:
            raise
        site = flow.site
        go_back()
        try:
            _written_out(flow, series, body, None)
        except _TooLong:
            flow.site = site
            raise refusal from None
