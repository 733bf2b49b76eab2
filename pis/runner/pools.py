"""Calls on worker processes or on a Dask cluster. Results arrive in order."""

import os
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from importlib.metadata import version
from threading import Lock, Thread
from typing import Any, Self

from pis.core.errors import PisError
from pis.runner.process_state import warning_filters_kept

_PATIENCE_SECONDS = 10
# Calls are submitted this far ahead of their results: enough that no worker idles, and few enough to hold.
_CALLS_AHEAD_A_SLOT = 4
_SPARE_CALLS = 16
_SECONDS_BETWEEN_LOOKS = 0.5  # of a worker, for its parent
started = False  # whether worker processes are already up
taken = Lock()  # a process has one pool, and a run that stops or resizes it would break another's calls


def cores() -> int:
    from joblib import cpu_count

    return int(cpu_count())


def _end_with(parent: int) -> None:
    """A killed parent tells nobody, but its children get another. On Windows they keep its number."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        os._exit(1)

    if os.name == "posix":
        Thread(target=watch, daemon=True).start()


def on_this_machine(
    function: Callable[..., Any], calls: Iterable[tuple[Any, ...]], workers: int
) -> Iterator[Any]:
    from joblib import Parallel, delayed, parallel_config

    global started
    started = True
    processes = parallel_config(
        "loky", inner_max_num_threads=1, initializer=_end_with, initargs=(os.getpid(),)
    )
    with processes, taken, warning_filters_kept():
        warnings.filterwarnings("ignore", message=".*tasks.*", module="joblib")  # on Ctrl-C
        pool = Parallel(workers, return_as="generator", batch_size=1, max_nbytes=None)
        try:
            yield from pool(delayed(function)(*call) for call in calls)
        except BrokenExecutor:
            raise ChildProcessError("a worker process was killed, perhaps for lack of memory") from None


def _version_guard() -> Callable[..., Any]:
    """Nested, so that its code is sent along: it must run on workers of any release, late ones too."""
    ours = version("pis")

    def run_if_same(function: Callable[..., Any], *arguments: Any) -> Any:
        from importlib import metadata

        if (theirs := metadata.version("pis")) != ours:
            raise ImportError(
                f"it has pis {theirs}, and this machine {ours}. Install the same version on all."
            )
        return function(*arguments)

    return run_if_same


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
        self.guard = _version_guard()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.client.close(timeout=2)

    def slots(self) -> int:
        with self._reaching():
            if not self.client.nthreads():
                print(
                    f"Waiting for a worker to join {self.address}. Start one with `dask worker`.",
                    file=sys.stderr,
                    flush=True,
                )
                self.client.wait_for_workers(1)
            return max(1, sum(self.client.nthreads().values()))

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except KilledWorker:
            raise ChildProcessError("one batch of work killed several Dask workers") from None
        except ImportError as error:
            raise PisError(f"A Dask worker cannot run this: {error}") from None
        except Exception as error:
            if (
                isinstance(error, CancelledError | ConnectionError | TimeoutError)
                or self.client.status != "running"
            ):
                raise ConnectionError(f"the Dask scheduler at {self.address} was lost") from None
            raise

    def stored(self, work: bytes) -> Any:
        """A handle for calls to share. Submitted, not scattered, so that Dask can remake it if a worker is lost."""
        with self._reaching():
            return self.client.submit(self.guard, bytes, work, pure=False)

    def map(self, function: Callable[..., Any], calls: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        waiting: deque[Any] = deque()
        ahead = _CALLS_AHEAD_A_SLOT * self.slots() + _SPARE_CALLS
        with self._reaching():
            for call in calls:
                waiting.append(self.client.submit(self.guard, function, *call, pure=False))
                if len(waiting) > ahead:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
