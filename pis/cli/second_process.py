"""A second process that takes the slow libraries off a single run's hands, since other cores are usually idle.

It composes the config with Hydra while the first process loads Numba. It loads pandas and Matplotlib while the sampler
runs, and then words the answer and draws it. Whatever it fails to do, the first process does itself, errors and all.
"""

import gc
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from pis.cli.painters import CAN_FORK, Painters, has_input

Composed = tuple[list[str], dict[str, Any]]  # the arguments as Hydra spells them, and the config


def _send(message: object, pipe: IO[bytes]) -> None:
    """Past the pipe's buffer, so that a failure leaves nothing to fail again when it is closed."""
    with open(pipe.fileno(), "wb", closefd=False) as file:
        pickle.dump(message, file)


class SecondProcess:
    """Without a process, it does nothing and says so."""

    def __init__(self, process: "subprocess.Popen[bytes] | None" = None) -> None:
        self._process = process

    def _ask(self, request: object) -> None:
        if self._process and self._process.stdin:
            with suppress(OSError):
                _send(request, self._process.stdin)

    def _reply(self) -> Any:
        if self._process and self._process.stdout:
            with suppress(EOFError, pickle.UnpicklingError):
                return pickle.load(self._process.stdout)
        return None

    def start_composing(self, overrides: list[str], folder: str) -> None:
        self._ask((overrides, folder))

    def composed(self) -> Composed | None:
        """Waits for it. None unless the overrides make one plain run."""
        composed: Composed | None = self._reply()
        return composed

    def summary_of(self, folder: Path) -> str | None:
        """The terminal's text. The process then goes on to write the report."""
        self._ask(folder)
        summary: str | None = self._reply()
        return summary

    def has_reported(self) -> bool:
        """Waits for it."""
        return self._process is not None and self._process.wait() == 0


@contextmanager
def second_process() -> Iterator[SecondProcess]:
    command = [sys.executable, "-P", "-m", __name__]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # it forks, so it must have no threads
    pipe = subprocess.PIPE
    nowhere = subprocess.DEVNULL
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=nowhere, env=environment) as process:
        try:
            yield SecondProcess(process)
        finally:
            process.kill()


def _compose(overrides: list[str], folder: str) -> Composed | None:
    from pis.cli.composition import hydra_session, key_of, parse, refuse_sweep_overrides, resolve

    if "experiment" in map(key_of, overrides):
        return None
    # An error or a warning is left for the first process to meet, where the user sees it.
    with suppress(Exception), warnings.catch_warnings(record=True) as warned, hydra_session():
        arguments = [str(parse(argument).input_line) for argument in overrides]
        refuse_sweep_overrides(arguments)
        config = resolve(arguments, folder)
        if not warned:
            return arguments, config
    return None


def _serve() -> None:
    gc.disable()
    # What a library prints must not reach the caller.
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    requests = sys.stdin.buffer
    _send(_compose(*pickle.load(requests)), replies)

    import pandas  # noqa: F401

    from pis.report.canvas import rehearse
    from pis.report.run_page import draw, run_plots, terminal_summary, write_report
    from pis.runner.store import Results

    run_plots()
    drawing: Callable[..., list[Path]] = draw
    if CAN_FORK:
        if not has_input(requests.fileno()):
            rehearse()
        drawing = Painters().draw
    results = Results(pickle.load(requests))
    _send(terminal_summary(results), replies)
    write_report(results, drawing=drawing)
    os._exit(0)  # everything is written, and tidying up would only delay the caller


if __name__ == "__main__":
    _serve()
