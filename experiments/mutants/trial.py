"""Runs the tests that reach a fault until one fails, and makes sure that this one passes without the fault."""

import json
import os
import resource
import signal
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pytest

from experiments.mutants.faults import Fault
from experiments.mutants.mapping import Traced
from experiments.mutants.reach import file_of
from experiments.mutants.sandbox import Compiling, Sandbox, run_pytest

_MOST_CPU_SECONDS = 150  # for one fault, with compiling; one that takes longer has survived
_MOST_WAIT_SECONDS = 1200
# A test that takes so many times its usual CPU time, and so many seconds more, is taken as endless.
_ENDLESS_FACTOR = 10
_ENDLESS_SECONDS = 5
_FIRST_BATCH = 8  # tests; each later batch doubles, so that few files are collected in vain
_JUDGEMENTS = ("AssertionError", "Failed")


@dataclass
class Result:
    caught_by: str = ""  # the test
    how: str = ""  # wrong answer, error or endless loop
    passed: list[str] = field(default_factory=list)


class _Choosing:
    """A plug-in of pytest. It notes its progress in a file, since a fault may kill the process."""

    def __init__(self, log: Path) -> None:
        self.log = log
        self.batch: dict[str, Traced] = {}
        Compiling()

    def note(self, test: str, event: str) -> None:
        with self.log.open("a") as file:
            file.write(json.dumps([test, event]) + "\n")

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        by_name = {item.nodeid: item for item in items}
        items[:] = [by_name[test] for test in self.batch if test in by_name]

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item: Any) -> Iterator[None]:
        self.note(item.nodeid, "started")
        signal.setitimer(
            signal.ITIMER_PROF, _ENDLESS_SECONDS + _ENDLESS_FACTOR * self.batch[item.nodeid].seconds
        )
        result = yield
        signal.setitimer(signal.ITIMER_PROF, 0)
        return result  # type: ignore[return-value]

    def pytest_runtest_makereport(self, item: Any, call: Any) -> None:
        if call.excinfo:
            self.note(item.nodeid, call.excinfo.typename)
        elif call.when == "call":
            self.note(item.nodeid, "passed")


def _run_in_batches(tests: list[Traced], log: Path) -> int:
    resource.setrlimit(resource.RLIMIT_CPU, (_MOST_CPU_SECONDS, 2 * _MOST_CPU_SECONDS))
    silence = os.open(os.devnull, os.O_WRONLY)
    os.dup2(silence, 1)
    os.dup2(silence, 2)
    plugin = _Choosing(log)
    size = _FIRST_BATCH
    while tests:
        plugin.batch = {traced.test: traced for traced in tests[:size]}
        plugin.note(tests[0].test, "collecting")
        status = run_pytest(["-x", "--tb=no", *sorted(set(map(file_of, plugin.batch)))], plugin)
        if status not in (pytest.ExitCode.OK, pytest.ExitCode.NO_TESTS_COLLECTED):
            return status
        tests = tests[size:]
        size *= 2
    return 0


def _run(box: Sandbox, tests: list[Traced], fault: Fault | None) -> tuple[Result, list[Traced]]:
    """Also the tests that must pass without the fault, if it is to blame: all that were collected, if that failed."""
    log = box.scratch / "progress"
    log.write_text("")
    with box.planted(fault) if fault else nullcontext():
        status = box.call(partial(_run_in_batches, tests, log), _MOST_WAIT_SECONDS)
    events = [json.loads(line) for line in log.read_text().splitlines()]
    passed = [test for test, event in events if event == "passed"]
    if status in (0, -signal.SIGXCPU, -signal.SIGKILL):
        return Result(passed=passed), []
    test, event = events[-1]
    how = "error"
    if status == -signal.SIGPROF:
        how = "endless loop"
    elif event in _JUDGEMENTS:
        how = "wrong answer"
    place = [traced.test for traced in tests].index(test)
    count = (
        place + _FIRST_BATCH if event == "collecting" else 1
    )  # a batch is as long as all before, and the first
    return Result(test, how, passed), tests[place : place + count]


def try_fault(box: Sandbox, fault: Fault, tests: list[Traced], broken: set[str]) -> Result:
    """Adds to `broken` any test that fails without the fault too."""
    passed: list[str] = []
    while tests := [traced for traced in tests if traced.test not in broken and traced.test not in passed]:
        result, witnesses = _run(box, tests, fault)
        passed += result.passed
        if not result.caught_by:
            break
        unplanted, _ = _run(box, witnesses, None)
        if not unplanted.caught_by:
            return Result(result.caught_by, result.how, passed)
        print(f"{unplanted.caught_by} fails without any fault, and is left out.")
        broken.add(unplanted.caught_by)
    return Result(passed=passed)
