"""How independent tasks are run: a job's replications, and within one its likelihoods, searches and chains."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from tqdm import tqdm

from pis.core.types import Array

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")


class Scheduler:
    """This one runs every task where it is, and keeps nothing. The runner's kind has workers and a memory.

    So that nobody can tell them apart, a task brings its own seed, and never changes what is shared.
    """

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

    def bar(self, total: int, unit: str, label: str = "") -> tqdm:
        return tqdm(disable=True)
