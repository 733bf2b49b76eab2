"""Calls on worker processes or on a Dask cluster. Results arrive in order."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from typing import Any, Self

from pis.core.errors import PisError

_PATIENCE_SECONDS = 10
started = False  # whether worker processes are already up


def cores() -> int:
    from joblib import cpu_count

    return int(cpu_count())


def on_this_machine(
    function: Callable[..., Any], calls: Iterable[tuple[Any, ...]], workers: int
) -> Iterator[Any]:
    from joblib import Parallel, delayed, parallel_config

    global started
    started = True
    with parallel_config("loky", inner_max_num_threads=1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*tasks.*", module="joblib")  # on Ctrl-C
        pool = Parallel(workers, return_as="generator", batch_size=1, max_nbytes=None)
        try:
            yield from pool(delayed(function)(*call) for call in calls)
        except BrokenExecutor:
            raise ChildProcessError("a worker process was killed, perhaps for lack of memory") from None


class Cluster:
    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise PisError("scheduler= needs Dask. Install pis with its [cluster] extra.") from None
        try:
            self.client = Client(address, timeout=_PATIENCE_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise PisError(
                f"scheduler={address} does not answer ({error}). Start it with `dask scheduler`."
            ) from None
        self.address = address

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.client.close(timeout=2)

    def slots(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def shared(self, value: Any) -> Any:
        """Submitted rather than scattered, so that the scheduler can remake it if a worker is lost."""
        import cloudpickle

        return self.client.submit(cloudpickle.loads, cloudpickle.dumps(value), pure=False)

    def map(self, function: Callable[..., Any], calls: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        from distributed import KilledWorker

        waiting: deque[Any] = deque()
        ahead = 4 * self.slots() + 16
        try:
            for call in calls:
                waiting.append(self.client.submit(function, *call, pure=False))
                if len(waiting) > ahead:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        except KilledWorker:
            raise ChildProcessError("one batch of work killed several Dask workers") from None
