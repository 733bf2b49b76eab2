"""The scheduler of a run, which chooses whether tasks run here, in worker processes or on a Dask cluster.

Replications are its tasks. A replication that runs here gives it tasks in turn, such as likelihoods.
"""

import logging
import math
import pickle
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pis.core.types import Array
from pis.machine.jit import stopwatch
from pis.runner import pools
from pis.runner.job import Job
from pis.runner.memory import Memory
from pis.runner.panel.replication import replicate_panel
from pis.runner.process_state import one_blas_thread
from pis.runner.replication import Outcome, replicate
from pis.samplers.progress import Progress
from pis.samplers.scheduler import Result, Scheduler, Shared, Task

Function = Callable[[Any, Any], Any]

_BATCH_SECONDS = 0.2  # sending a batch costs some milliseconds
_COLD_START_SECONDS = 3.0  # less work than this does not pay for starting workers
_WARM_START_SECONDS = 0.4  # nor, once they are up, for sending it
_LONG_RUN_SECONDS = 5.0  # a run that has taken this long in small requests will make many more
_SLOW_TASK_SECONDS = 2.0  # beside this, the imports and tables that a first task pays for are nothing
_FEW_TASKS_A_WORKER = 4  # with fewer, workers would idle for much of the time while one is tried here


def outcomes(job: Job, numbers: range, folder: Path, progress: bool) -> Generator[Outcome, None, None]:
    """Of these replications, in order."""
    if not numbers:
        return
    address = job.settings.scheduler
    with one_blas_thread(), ExitStack() as stack:
        cluster = stack.enter_context(pools.Cluster(address)) if address else None
        memory = Memory(folder, numbers[0])
        workers = Workers(job.settings.workers, cluster, memory, progress)
        bar = stack.enter_context(workers.bar(len(numbers), "replication"))
        run_one = replicate_panel if job.panel else replicate
        for outcome in workers.map(run_one, replace(job, scheduler=workers), numbers):
            yield outcome
            bar.update()
            memory.move_to_next_replication()


class Workers(Scheduler):
    def __init__(
        self, count: int | None, cluster: pools.Cluster | None, memory: Memory, progress: bool
    ) -> None:
        """Without a count, all cores are used once that pays."""
        super().__init__(Progress(is_shown=progress))
        self.count = count
        self.cluster = cluster
        self.memory = memory
        self.processes = 0  # that have been started
        self.seconds_spent = 0.0
        self.seconds_a_task: dict[Function, float] = {}
        self.tasks_timed: Counter[Function] = Counter()

    def __reduce__(self) -> tuple[Any, ...]:
        """A replication that is sent to a worker runs its own tasks there."""
        return Scheduler, (self.progress,)

    def map(
        self, function: Callable[[Shared, Task], Result], shared: Shared, tasks: Sequence[Task]
    ) -> Iterator[Result]:
        while tasks and (self._should_try_here(function, len(tasks)) or self._lacks_workers()):
            yield self._run_here(function, shared, tasks[0])
            tasks = tasks[1:]
        if self._should_send(function, len(tasks)) and (work := self._packed(function, shared)):
            yield from self._send(function, work, tasks)
        else:
            yield from (self._run_here(function, shared, task) for task in tasks)

    def remembered(
        self, function: Callable[[Shared, Any], Array], shared: Shared, tasks: Sequence[tuple[Any, ...]]
    ) -> Iterator[Array]:
        keys = self.memory.keys_of_request(function.__name__, tasks)
        unfinished = [task for task, key in zip(tasks, keys, strict=True) if key not in self.memory]
        results = self.map(function, shared, unfinished)
        for key in keys:
            if key in self.memory:
                yield self.memory.recall(key)
            else:
                result = next(results)
                self.memory.keep(key, result)
                yield result
        next(results, None)  # lets the pool close its request

    def _should_try_here(self, function: Function, tasks: int) -> bool:
        """A function's first tasks fill the kernel cache before workers start, and tell how long one takes."""
        if not self.tasks_timed:
            return True
        if self.tasks_timed[function] == 0:
            return not (self._should_send(function, tasks) and tasks < _FEW_TASKS_A_WORKER * self._slots())
        if self.tasks_timed[function] == 1 and not self.cluster:
            return self.seconds_a_task[function] < _SLOW_TASK_SECONDS
        return False

    def _lacks_workers(self) -> bool:
        """While another thread's run has them."""
        return not self.cluster and pools.taken.locked()

    def _should_send(self, function: Function, tasks: int) -> bool:
        if self.cluster:
            return tasks > 0
        if tasks < 2:
            return False
        if self.count is not None:
            return self.count > 1
        seconds_ahead = tasks * self.seconds_a_task.get(function, 0.0)
        pays_now = seconds_ahead > (_WARM_START_SECONDS if pools.started else _COLD_START_SECONDS)
        pays_later = self.seconds_spent + seconds_ahead > _LONG_RUN_SECONDS
        return (pays_now or pays_later) and self._slots() > 1

    def _slots(self) -> int:
        """How many tasks can run at once."""
        if self.cluster:
            return self.cluster.slots()
        return self.count or pools.cores()

    def _run_here(self, function: Function, shared: Any, task: Any) -> Any:
        spent_before = self.seconds_spent  # the task's own tasks add to it meanwhile
        with stopwatch() as seconds:
            result = function(shared, task)
        self.seconds_spent = spent_before + seconds[0]
        self.seconds_a_task[function] = seconds[0]
        self.tasks_timed[function] += 1
        return result

    def _packed(self, function: Function, shared: Any) -> bytes | None:
        """None if it cannot be sent. All then runs here, which gives the same answer."""
        from pis.runner.packing import PackingError, packed

        try:
            return packed((function, shared))
        except PackingError as error:
            if self.cluster:
                raise
            logging.getLogger("pis").warning("Running without workers. %s", error)
            self.count = 1
            return None

    def _send(self, function: Function, work: bytes, tasks: Sequence[Any]) -> Iterator[Any]:
        slots = min(self._slots(), len(tasks))
        seconds_a_task = self.seconds_a_task.get(function, _BATCH_SECONDS)
        self.seconds_spent += seconds_a_task * len(tasks)
        size = _batch_size(len(tasks), seconds_a_task, slots)
        batches = (pickle.dumps(tasks[first : first + size]) for first in range(0, len(tasks), size))
        if self.cluster:
            stored_work = self.cluster.stored(work)
            finished = self.cluster.map(_run_batch, ((stored_work, batch) for batch in batches))
        else:
            self.processes = max(self.processes, slots)  # a smaller pool would end those that are up
            calls = ((work, batch) for batch in batches)
            finished = pools.on_this_machine(_run_batch, calls, self.processes)
        for results in finished:
            yield from results


def _batch_size(tasks: int, seconds_a_task: float, slots: int) -> int:
    """So that each slot gets the same number of batches, none much longer than it need be."""
    tasks_a_slot = tasks / slots
    batches_a_slot = max(1, math.ceil(tasks_a_slot * seconds_a_task / _BATCH_SECONDS))
    return math.ceil(tasks_a_slot / batches_a_slot)


def _run_batch(work: bytes, batch: bytes) -> list[Any]:
    """On a worker."""
    function, shared = pickle.loads(work)
    with one_blas_thread(), np.errstate(all="ignore"):
        return [function(shared, task) for task in pickle.loads(batch)]
