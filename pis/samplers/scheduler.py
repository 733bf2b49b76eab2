"""How independent tasks are run: a job's replications, and within one its likelihoods, searches and chains."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from pis.core.types import Array
from pis.samplers.progress import Bar, Progress

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")


class Scheduler:
    """This one runs every task where it is, and keeps nothing. The runner's kind has workers and a memory.

    So that nobody can tell them apart, a task brings its own seed, and never changes what is shared.
    """

    def __init__(self, progress: Progress | None = None) -> None:
        self.progress = progress or Progress(is_shown=False)

    def for_a_task(self) -> "Scheduler":
        """One that runs everything where it is, and still shows progress."""
        return Scheduler(self.progress)

    def map(
        self, function: Callable[[Shared, Task], Result], shared: Shared, tasks: Sequence[Task]
    ) -> Iterator[Result]:
        """function(shared, task) for each task, in order."""
        return (function(shared, task) for task in tasks)

    def remembered(
        self, function: Callable[[Shared, Any], Array], shared: Shared, tasks: Sequence[tuple[Any, ...]]
    ) -> Iterator[Array]:
        """Like `map`, but a resumed run skips the tasks that had finished. A task holds numbers and arrays."""
        return self.map(function, shared, tasks)

    def bar(self, total: int, unit: str, label: str = "") -> AbstractContextManager[Bar]:
        """Call its `update` as units are done. It costs next to nothing, and may lie within another."""
        return self.progress.bar(total, unit, label)
