"""Settings of the whole process that a run changes for a while.

If each thread put back what it had found, one would find another's change and make it last. So the first thread to
arrive notes a setting, and the last to leave puts it back.
"""

import io
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, redirect_stdout
from functools import partial
from threading import RLock
from typing import Any

from threadpoolctl import ThreadpoolController


class _SharedChanges:
    def __init__(self) -> None:
        self.lock = RLock()
        self.users = 0
        self.made: set[Hashable] = set()
        self.undoing = ExitStack()

    @contextmanager
    def held(self, changes: Mapping[Any, Callable[[], AbstractContextManager[Any]]]) -> Iterator[None]:
        """Makes those that are not yet in force."""
        try:
            with self.lock:
                self.users += 1
                for name in changes.keys() - self.made:
                    self.undoing.enter_context(changes[name]())
                    self.made.add(name)
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    self.made.clear()
                    self.undoing.close()


_BLAS = _SharedChanges()
_FILTERS = _SharedChanges()
_OUTPUT = _SharedChanges()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """More would oversubscribe the cores, and change the order of sums. OpenMP's count is each thread's own."""
    libraries = ThreadpoolController()
    limits = {
        blas["filepath"]: partial(libraries.select(filepath=blas["filepath"]).limit, limits=1)
        for blas in libraries.select(user_api="blas").info()
    }
    with libraries.select(user_api="openmp").limit(limits=1), _BLAS.held(limits):
        yield


def warning_filters_kept() -> AbstractContextManager[None]:
    """Also against the libraries' own `catch_warnings`, which is not safe among threads."""
    return _FILTERS.held({"filters": warnings.catch_warnings})


def without_printing() -> AbstractContextManager[None]:
    return _OUTPUT.held({"stdout": lambda: redirect_stdout(io.StringIO())})
