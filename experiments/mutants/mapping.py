"""Records which lines each test runs, and its CPU time. Only tests that are new or have changed are run.

python -m experiments.mutants.mapping [--again] [pytest's arguments]
"""

import inspect
import json
import os
import signal
import sqlite3
import sys
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pytest

from experiments.mutants.faults import digest
from experiments.mutants.sandbox import STATE, Compiling, Sandbox, run_pytest, sandbox

AT_IMPORT = "(import)"  # stands for a test, in the record of the lines that run before any
_MOST_SECONDS = 2.5  # of CPU for a slow test, less compiling; a dearer one takes no part
_QUICK_ALLOWANCE = 8  # times that for a quick test, which tracing slows
# Tracing all slow tests would take half an hour. These files' are mostly cheap, and reach code that no quick test does.
_WITH_SLOW_TESTS = (
    "backtest",
    "ensemble",
    "linkage",
    "maximum",
    "noisy_maximum",
    "outlook",
    "population",
    "robot",
    "twisted_linear",
)
_LINES_OF_A_CONTEXT = """
    select path, numbits from line_bits
    join file on file.id = file_id join context on context.id = context_id where context = ?"""


@dataclass
class Traced:
    test: str
    version: str  # of the test's own source
    seconds: float
    is_usable: bool  # it passed, within the limit
    lines: dict[str, tuple[str, str]]  # by path: the file's version, and its lines as a number's bits, in hex


def stored_map(state: Path) -> dict[str, Traced]:
    return {record["test"]: Traced(**record) for record in records_in(state / "map.jsonl")}


def records_in(path: Path) -> list[dict[str, Any]]:
    lines = path.read_text().splitlines() if path.exists() else []
    return [json.loads(line) for line in lines if line]


def append_record(path: Path, record: dict[str, Any]) -> None:
    with path.open("ab", buffering=0) as file:
        file.write(json.dumps(record).encode() + b"\n")


def _cpu_seconds() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def _version(item: Any) -> str:
    return digest(inspect.getsource(item.function))


def _takes_part(item: Any) -> bool:
    return not item.get_closest_marker("slow") or item.path.stem.removeprefix("test_") in _WITH_SLOW_TESTS


def _too_dear(*_: Any) -> None:
    pytest.skip("too dear to run for each fault")


class _Tracing:
    """A plug-in of pytest."""

    def __init__(self, box: Sandbox, state: Path, again: bool) -> None:
        from coverage import Coverage

        self.tree = box.tree
        self.state = state
        self.known = {} if again else stored_map(state)
        self.versions: dict[str, str] = {}
        self.compiling = Compiling()
        self.database = box.scratch / "coverage"
        folders = [str(box.tree / name) for name in ("pis", "tests")]
        self.coverage = Coverage(str(self.database), source=folders, config_file=False)
        self.coverage.start()
        self.coverage.switch_context(AT_IMPORT)
        signal.signal(signal.SIGPROF, _too_dear)

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        self._record(AT_IMPORT, "", 0.0, is_usable=False)
        items[:] = [item for item in items if _takes_part(item) and not self._is_known(item)]

    def _is_known(self, item: Any) -> bool:
        return item.nodeid in self.known and self.known[item.nodeid].version == _version(item)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item: Any) -> Iterator[None]:
        self.outcomes: set[str] = set()
        self.coverage.switch_context(item.nodeid)
        started_at = _cpu_seconds() - self.compiling.seconds
        result = yield
        seconds = _cpu_seconds() - self.compiling.seconds - started_at
        version = "" if "failed" in self.outcomes else _version(item)  # so that it is tried again
        self._record(item.nodeid, version, seconds, self.outcomes == {"passed"})
        return result  # type: ignore[return-value]

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self, item: Any) -> Iterator[None]:
        allowance = 1 if item.get_closest_marker("slow") else _QUICK_ALLOWANCE
        signal.setitimer(signal.ITIMER_PROF, allowance * _MOST_SECONDS)
        try:
            return (yield)  # type: ignore[return-value]
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)

    def pytest_runtest_logreport(self, report: Any) -> None:
        self.outcomes.add(report.outcome)

    def _record(self, test: str, version: str, seconds: float, is_usable: bool) -> None:
        self.coverage.switch_context("")  # which stores the lines so far
        with closing(sqlite3.connect(self.database)) as database:
            rows = database.execute(_LINES_OF_A_CONTEXT, [test]).fetchall()
        lines = {}
        for file, bits in rows:
            path = Path(file).relative_to(self.tree).as_posix()
            lines[path] = (self._kept_version(path), f"{int.from_bytes(bits, 'little'):x}")
        append_record(self.state / "map.jsonl", asdict(Traced(test, version, seconds, is_usable, lines)))

    def _kept_version(self, path: str) -> str:
        """The source is kept, so that its lines can be found again once it has changed."""
        if path not in self.versions:
            source = (self.tree / path).read_bytes()
            self.versions[path] = digest(source)
            (self.state / "sources" / self.versions[path]).write_bytes(source)
        return self.versions[path]


def _trace(box: Sandbox, state: Path, arguments: list[str]) -> int:
    for_pytest = [argument for argument in arguments if argument != "--again"]
    return run_pytest(["--tb=line", *for_pytest], _Tracing(box, state, again="--again" in arguments))


def refresh_map(box: Sandbox, state: Path, arguments: list[str]) -> None:
    (state / "sources").mkdir(parents=True, exist_ok=True)
    status = box.call(partial(_trace, box, state, arguments))
    if status not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED, pytest.ExitCode.NO_TESTS_COLLECTED):
        raise SystemExit(f"The tests could not be traced: pytest ended with status {status}.")


if __name__ == "__main__":
    with sandbox() as copy:
        refresh_map(copy, STATE, sys.argv[1:])
