"""A sampler's independent parts on workers, with progress, and with what it has computed kept for resuming."""

import json
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from pis.core.jit import stopwatch
from pis.core.types import Array
from pis.runner.pools import Cluster, cores, on_this_machine
from pis.runner.store import write_text
from pis.samplers.base import Parts

_WORTHWHILE_SECONDS = 2.0  # of work done here before workers are started unasked


def _portable(payload: bytes) -> Any:
    function, task = pickle.loads(payload)
    with threadpool_limits(1), np.errstate(all="ignore"):
        return function(*task)


class SharedParts(Parts):
    def __init__(self, workers: int | None, cluster: Cluster | None, memory: Path, progress: bool) -> None:
        self.workers, self.cluster, self.memory, self.progress = workers, cluster, memory, progress
        self.spent = 0.0
        self.known: dict[str, list[float]] = {}
        with suppress(OSError, ValueError), memory.open() as file:  # the last line may be cut short
            for line in file:
                self.known |= json.loads(line)
        if self.known:
            write_text(memory, json.dumps(self.known) + "\n")

    def map(self, function: Callable[..., Any], tasks: list[tuple[Any, ...]]) -> Iterator[Any]:
        """The very first runs here, which fills the kernel cache before workers start."""
        import cloudpickle

        for done, task in enumerate(tasks):
            unasked = self.workers is None and self.spent > _WORTHWHILE_SECONDS and cores() > 1
            if self.spent and len(tasks) > 1 and (self.cluster or (self.workers or 1) > 1 or unasked):
                calls = ((cloudpickle.dumps((function, task)),) for task in tasks[done:])
                yield from (
                    self.cluster.map(_portable, calls)
                    if self.cluster
                    else on_this_machine(_portable, calls, self.workers or cores())
                )
                return
            with stopwatch() as seconds:
                result = function(*task)
            self.spent += seconds[0]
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
