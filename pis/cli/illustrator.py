"""A second process that loads pandas and Matplotlib while the sampler runs, and then words the answer and draws it.

For a short run those imports and the plots are half of the work, and other cores are usually idle.
"""

import gc
import os
import select
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_END = b"\0"  # of the summary, so that one that is cut short is not shown
_MOST_PAINTERS = 8  # processes; a run has about eight plots
_CAN_FORK = (
    sys.platform == "linux"
)  # elsewhere it is missing, or unsafe after the system's libraries have loaded


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Illustrator:
    """The caller's end. Without a process, or if that fails, the caller must do the work itself."""

    def __init__(self, process: "subprocess.Popen[bytes] | None" = None) -> None:
        self._process = process

    def summary_of(self, folder: Path) -> str | None:
        """The terminal's text. The process then goes on to write the report."""
        if not (self._process and self._process.stdin and self._process.stdout):
            return None
        with suppress(OSError), self._process.stdin as request:
            request.write(os.fsencode(folder))
        reply = self._process.stdout.read()
        return reply.removesuffix(_END).decode(errors="surrogatepass") if reply.endswith(_END) else None

    def has_reported(self) -> bool:
        """Waits for it."""
        return self._process is not None and self._process.wait() == 0


@contextmanager
def illustrator() -> Iterator[Illustrator]:
    command = [sys.executable, "-P", "-m", __name__]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # it forks, so it must have no threads
    pipe = subprocess.PIPE
    with subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment
    ) as process:
        try:
            yield Illustrator(process)
        finally:
            process.kill()


def draw_side_by_side(plots: list[Callable[[Any], Any]], stored: Any, pdf: bool) -> list[Path]:
    """As `draw`, in forks of this process. Each takes the number of its next plot from one pipe."""
    from pis.report.run_page import draw

    waiting, to_wait = os.pipe()
    drawn, to_drawn = os.pipe()
    os.write(to_wait, bytes(range(len(plots))))
    os.close(to_wait)
    painters = []
    for _ in range(min(usable_cores() + 1, _MOST_PAINTERS)):  # one more, so that no core idles at the end
        if painter := os.fork():
            painters.append(painter)
            continue
        status = 1
        try:
            while number := os.read(waiting, 1):
                if draw([plots[number[0]]], stored, pdf):
                    os.write(to_drawn, number)
            status = 0
        finally:
            os._exit(status)
    os.close(waiting)
    os.close(to_drawn)
    with open(drawn, "rb") as numbers:
        finished = sorted(numbers.read())
    if [painter for painter in painters if os.waitpid(painter, 0)[1]]:
        raise ChildProcessError("a plot failed")
    return [stored.folder / f"{plots[number].__name__}.png" for number in finished]


def _is_asked() -> bool:
    return bool(select.select([sys.stdin], [], [], 0)[0])


def _wait_and_report() -> None:
    gc.disable()
    # What a library prints must not reach the caller.
    reply = os.dup(sys.stdout.fileno())
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    import pandas  # noqa: F401

    from pis.report.canvas import rehearse
    from pis.report.run_page import draw, run_plots, terminal_summary, write_report
    from pis.runner.store import Results

    run_plots()
    if _CAN_FORK and not _is_asked():
        rehearse()
    if folder := os.fsdecode(sys.stdin.buffer.read()):
        results = Results(folder)
        with open(reply, "wb") as file:
            file.write(terminal_summary(results).encode(errors="surrogatepass") + _END)
        write_report(results, drawing=draw_side_by_side if _CAN_FORK else draw)
    os._exit(0)  # everything is written, and tidying up would only delay the caller


if __name__ == "__main__":
    _wait_and_report()
