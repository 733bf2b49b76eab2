"""Drawing a run's plots on all usable cores, in forks that get ready while the sampler runs."""

import os
import pickle
import select
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

# Elsewhere fork is missing, or unsafe after the system's libraries have loaded.
CAN_FORK = sys.platform == "linux"
_MOST_PAINTERS = 8  # processes; a run has about eight plots


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def has_input(descriptor: int) -> bool:
    return bool(select.select([descriptor], [], [], 0)[0])


class _Pipe(NamedTuple):
    reading: int
    writing: int


class Painters:
    """Each is told the run's folder, and then takes the number of its next plot from a pipe that all share."""

    def __init__(self) -> None:
        self._waiting = _Pipe(*os.pipe())
        self._drawn = _Pipe(*os.pipe())
        self._orders: dict[int, int] = {}  # a painter's process -> the pipe to it
        for _ in range(min(usable_cores(), _MOST_PAINTERS)):
            self._start_one()
        os.close(self._waiting.reading)
        os.close(self._drawn.writing)

    def _start_one(self) -> None:
        order = _Pipe(*os.pipe())
        if painter := os.fork():
            os.close(order.reading)
            self._orders[painter] = order.writing
            return
        # Its pipes must end when its parent does, or it would wait for ever.
        for descriptor in (order.writing, self._waiting.writing, *self._orders.values()):
            os.close(descriptor)
        self._paint_and_exit(order.reading)

    def _paint_and_exit(self, order: int) -> NoReturn:
        status = 1
        try:
            self._paint(order)
            status = 0
        finally:
            os._exit(status)

    def _paint(self, order: int) -> None:
        from pis.report.canvas import rehearse
        from pis.report.run_page import draw, plots_for
        from pis.runner.store import Results

        if not has_input(order):
            rehearse()  # a fork must load its fonts anew, and copy the memory that it touches
        with open(order, "rb") as file:
            folder, pdf = pickle.load(file)
        results = Results(folder)
        plots = plots_for(results)
        while number := os.read(self._waiting.reading, 1):
            if draw([plots[number[0]]], results, pdf):
                os.write(self._drawn.writing, number)

    def draw(self, plots: list[Callable[[Any], Any]], results: Any, pdf: bool) -> list[Path]:
        """As `run_page.draw` does for all of a run's plots. It serves once."""
        os.write(self._waiting.writing, bytes(range(len(plots))))
        os.close(self._waiting.writing)
        for order in self._orders.values():
            with open(order, "wb") as file:
                pickle.dump((results.folder, pdf), file)
        with open(self._drawn.reading, "rb") as numbers:
            finished = sorted(numbers.read())
        if any(os.waitpid(painter, 0)[1] for painter in self._orders):
            raise ChildProcessError("a plot failed")
        return [results.folder / f"{plots[number].__name__}.png" for number in finished]
