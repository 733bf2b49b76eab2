"""A second process that loads Matplotlib while the sampler runs, and then writes the report.

For a short run those imports are a third of the wall time, and another core is usually idle.
"""

import gc
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def illustrator() -> Iterator[Callable[[Path], bool]]:
    """Yield a function that reports on a run's folder. If it returns False, the caller must do so itself."""
    command = [sys.executable, "-P", "-m", __name__]
    process = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )

    def report(folder: Path) -> bool:
        with suppress(OSError):
            process.communicate(os.fsencode(folder))
        return process.returncode == 0

    with process:
        try:
            yield report
        finally:
            process.kill()


def _wait_and_report() -> None:
    gc.disable()
    import pandas  # noqa: F401

    from pis.report.run_page import run_plots, write_report
    from pis.runner.store import Results

    run_plots()
    if folder := os.fsdecode(sys.stdin.buffer.read()):
        write_report(Results(folder))
    os._exit(0)  # everything is written, and tidying up would only delay the caller


if __name__ == "__main__":
    _wait_and_report()
