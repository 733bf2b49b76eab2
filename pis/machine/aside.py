"""Compiling on an idle core the kernels that a run needs later, while it compiles those that it needs first.

The other process only fills the cache. Nothing waits for it, so if it is late or fails the run compiles them itself.
"""

import gc
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from pis.machine.addresses import Declaration
from pis.machine.jit import COMPILING

_LOWEST_PRIORITY = 19


class Wanted:
    """A kernel whose annotations say how it is compiled, as for a call by address."""

    def __init__(self, kernel: Any, **switches: bool | None) -> None:
        self.kernel = kernel
        self.switches = switches

    def signature(self) -> tuple[Any, ...]:
        return Declaration(self.kernel).signature(self.switches)

    def as_text(self) -> str:
        return json.dumps([self.kernel.__module__, self.kernel.__name__, self.switches])

    @classmethod
    def from_text(cls, text: str) -> "Wanted":
        module, name, switches = json.loads(text)
        return cls(getattr(import_module(module), name), **switches)


@contextmanager
def compiled_aside(kernels: list[Wanted]) -> Iterator[None]:
    """In the order given. What is unfinished when the block ends is given up."""
    missing = [wanted for wanted in kernels if COMPILING and not wanted.kernel.is_cached(wanted.signature())]
    if not missing:
        yield
        return
    command = [sys.executable, "-P", "-m", __name__, *(wanted.as_text() for wanted in missing)]
    nowhere = subprocess.DEVNULL
    with subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere) as process:
        try:
            yield
        finally:
            process.kill()


def _compile(texts: list[str]) -> None:
    gc.disable()
    if hasattr(os, "nice"):
        os.nice(_LOWEST_PRIORITY)
    for wanted in map(Wanted.from_text, texts):
        wanted.kernel.compile(wanted.signature())


if __name__ == "__main__":
    _compile(sys.argv[1:])
