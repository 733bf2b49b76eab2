"""A sampler's independent parts on workers, with progress, and with what it has computed kept for resuming."""

import json
import math
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from pis.core.types import Array
from pis.machine.jit import stopwatch
from pis.runner.pools import Cluster, can_send, cores, on_this_machine
from pis.runner.store import write_text
from pis.samplers.base import Parts

_WORTHWHILE_SECONDS = 5.0  # of work done and in sight, before workers are started unasked
_BATCH_SECONDS = 0.2  # sending a batch costs some milliseconds


def _portable(payload: bytes) -> list[Any]:
    function, tasks = pickle.loads(payload)
    with threadpool_limits(1), np.errstate(all="ignore"):
        return [function(*task) for task in tasks]


class SharedParts(Parts):
    def __init__(self, workers: int | None, cluster: Cluster | None, memory: Path, progress: bool) -> None:
        self.workers, self.cluster, self.memory, self.progress = workers, cluster, memory, progress
        self.spent, self.seconds_each = 0.0, dict[Any, float]()
        self.known: dict[str, list[float]] = {}
        with suppress(OSError, ValueError), memory.open() as file:  # the last line may be cut short
            for line in file:
                self.known |= json.loads(line)
        if self.known:
            write_text(memory, json.dumps(self.known) + "\n")

    def _sent(self, function: Callable[..., Any], tasks: list[tuple[Any, ...]], each: float) -> Iterator[Any]:
        from pis.runner.packing import packed

        slots = self.cluster.slots() if self.cluster else self.workers or cores()
        size = math.ceil(len(tasks) / slots / max(1, math.ceil(each * len(tasks) / slots / _BATCH_SECONDS)))
        calls = ((packed((function, tasks[k : k + size])),) for k in range(0, len(tasks), size))
        for batch in (
            self.cluster.map(_portable, calls) if self.cluster else on_this_machine(_portable, calls, slots)
        ):
            yield from batch

    def map(self, function: Callable[..., Any], tasks: list[tuple[Any, ...]]) -> Iterator[Any]:
        """A function's first task runs here, which fills the kernel cache before workers start, and sizes the batches."""
        for done, task in enumerate(tasks):
            left, each = len(tasks) - done, self.seconds_each.get(function)
            if each is not None and left > 1:
                unasked = (
                    self.workers is None and self.spent + each * left > _WORTHWHILE_SECONDS and cores() > 1
                )
                wanted = (self.workers or 1) > 1 or unasked
                if wanted and not self.cluster and not can_send(task):
                    self.workers = 1
                elif wanted or self.cluster:
                    self.spent += each * left
                    yield from self._sent(function, tasks[done:], each)
                    return
            with stopwatch() as seconds:
                result = function(*task)
            self.spent, self.seconds_each[function] = self.spent + seconds[0], seconds[0]
            yield result

    def remembered(self, key: str, compute: Callable[[], Array]) -> Array:
        if key in self.known:
            return np.array(self.known[key])
        values = compute()
        with self.memory.open("a") as file:
            file.write(json.dumps({key: values.tolist()}) + "\n")
        return values

    def bar(self, total: int, unit: str, label: str = "") -> tqdm:
        return tqdm(total=total, unit=unit, desc=label, leave=False, disable=not self.progress or None)
