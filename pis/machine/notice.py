"""Telling whoever waits that the wait is for the compiler."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_IS_DUE = ContextVar("is_due", default=False)


@contextmanager
def compiling_announced(is_wanted: bool = True) -> Iterator[None]:
    """Within it, the first kernel that is not in the cache writes a line to standard error."""
    token = _IS_DUE.set(is_wanted)
    try:
        yield
    finally:
        _IS_DUE.reset(token)


def announce_compiling() -> None:
    if _IS_DUE.get() and sys.stderr is not None:
        _IS_DUE.set(False)
        with suppress(OSError):  # a log that is full or closed must not cost the answer
            print("Compiling. This takes some seconds, and later runs skip it.", file=sys.stderr, flush=True)
