"""How kernels are compiled and cached.

Numba notices a change only in a kernel's own file. So a kernel may call kernels of its own file and of
pis.core alone, and the cache folder is named after the contents of pis.core.

Kernels copy arrays with loops: assigning an array to a slice compiles its error message, which takes seconds.
"""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter
from typing import Any, TypeVar

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])


def _cache_folder() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.glob("*.py")):
        source = path.read_bytes()
        if b"pis.core.jit" in source or b"numba" in source:
            digest.update(source)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.path.join(os.environ.get("NUMBA_CACHE_DIR") or home, "pis", digest.hexdigest()[:12])


_CACHE_FOLDER = _cache_folder()


def _compiled(function: F, allocates: bool) -> F:
    """Full fastmath would assume no infinities, and log-weights have them."""
    options: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "_nrt": allocates}
    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, _CACHE_FOLDER
    try:
        return numba.njit(cache=True, **options)(function)  # type: ignore[return-value]
    except RuntimeError:  # no folder can be written: compile on each run
        return numba.njit(**options)(function)  # type: ignore[return-value]
    finally:
        config.CACHE_DIR = previous


def kernel(function: F) -> F:
    """Compile on first use."""
    return _compiled(function, allocates=True)


def lean_kernel(function: F) -> F:
    """A kernel that neither creates nor returns an array, and so need not count references to them. That counting
    is a tenth of a filter's step with 500 particles."""
    return _compiled(function, allocates=False)


def inlined(function: F) -> F:
    """A scalar helper that must vanish into its caller's loop, with its order of operations kept."""
    options: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "forceinline": True}
    return numba.njit(**options)(function)  # type: ignore[return-value]


@contextmanager
def stopwatch() -> Iterator[list[float]]:
    """Yield a list that afterwards holds the seconds spent, less compiling and loading kernels."""
    seconds: list[float] = []
    compiling: list[float] = []
    with event.install_timer("numba:compiler_lock", compiling.append):
        start = perf_counter()
        yield seconds
        elapsed = perf_counter() - start
    seconds.append(elapsed - sum(compiling))
