"""Plants a seed's faults one at a time, and fails unless the tests catch 85% of those that change behaviour.

Each result is recorded, so the same command resumes, and two at once share the work. A survivor is tried again only on
tests that it has not yet passed.
"""

import argparse
import sys
import time
import tomllib
from collections import Counter
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from experiments.mutants.faults import Fault, digest, shuffled_faults
from experiments.mutants.mapping import Traced, append_record, records_in, refresh_map
from experiments.mutants.reach import Reach
from experiments.mutants.sandbox import ROOT, STATE, Sandbox, sandbox
from experiments.mutants.trial import try_fault

_LEAST_SHARE_CAUGHT = 0.85
_SECONDS_OF_TESTS = 20.0  # for each fault, as they were traced
_RESULTS = STATE / "results.jsonl"
_TABLE = ROOT / "outputs/tables/mutants.md"
_OUTCOMES = ("wrong answer", "error", "endless loop", "harmless", "survived")
_HEADINGS = ("Wrong answer", "Error", "Endless loop", "No change in behaviour", "Survived")

Record = dict[str, Any]


def _harmless() -> dict[str, str]:
    """Faults that change no behaviour, each with the reason."""
    return tomllib.loads(Path(__file__).with_name("harmless.toml").read_text(encoding="utf-8"))


def _recorded(fault: Fault) -> Record | None:
    """Only while the fault's file is as it was."""
    key = digest(fault.name, fault.source)
    return next((record for record in reversed(records_in(_RESULTS)) if record["key"] == key), None)


def affordable(tests: list[Traced], seconds: float) -> list[Traced]:
    chosen = []
    for traced in tests:
        if traced.seconds <= seconds:
            chosen.append(traced)
            seconds -= traced.seconds
    return chosen


def _marked(traced: Traced) -> str:
    return digest(traced.test, traced.version)


def _settle(fault: Fault, box: Sandbox, reach: Reach, seconds: float, broken: set[str]) -> None:
    earlier = _recorded(fault) or {"caught_by": "", "tried": []}
    reaching = reach.tests_of(fault.path, fault.line)
    if earlier["caught_by"] in [traced.test for traced in reaching]:
        return
    tried = set() if earlier["caught_by"] else set(earlier["tried"])
    tests = [traced for traced in affordable(reaching, seconds) if _marked(traced) not in tried]
    started_at = time.monotonic()
    result = try_fault(box, fault, tests, broken)
    record = asdict(result) | {"key": digest(fault.name, fault.source), "reaching": len(reaching)}
    record["tried"] = sorted(tried | {_marked(reach.traced[test]) for test in result.passed})
    record["passed"] = len(result.passed) + (earlier.get("passed", 0) if tried else 0)
    append_record(_RESULTS, record)
    outcome = f"{result.how} in {result.caught_by}" if result.caught_by else "SURVIVED"
    print(f"{fault.path}:{fault.line} ({time.monotonic() - started_at:.0f} s): {outcome}", flush=True)


def _outcome(fault: Fault, record: Record) -> str:
    return str(record["how"] or ("harmless" if fault.name in _harmless() else "survived"))


def _share_caught(counts: Counter[str]) -> float:
    caught = counts.total() - counts["harmless"] - counts["survived"]
    return caught / max(1, caught + counts["survived"])


def _row(title: str, outcomes: list[str]) -> list[str]:
    counts = Counter(outcomes)
    return [
        title,
        str(len(outcomes)),
        *(str(counts[name]) for name in _OUTCOMES),
        f"{_share_caught(counts):.0%}",
    ]


def _table(title: str, faults: list[Fault], outcomes: list[str]) -> str:
    headings = ["Code", "Faults", *_HEADINGS, "Caught"]
    rows = [headings, ["---"] * len(headings)]
    folders = [fault.path.split("/")[1] for fault in faults]
    for folder in sorted(set(folders)):
        own = [outcome for outcome, other in zip(outcomes, folders, strict=True) if other == folder]
        rows.append(_row(f"`{folder}`", own))
    rows.append(_row(title, outcomes))
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _report(title: str, faults: list[Fault]) -> int:
    records = [record for fault in faults if (record := _recorded(fault))]
    if len(records) < len(faults):
        print(f"{len(faults) - len(records)} fault(s) are with another process, which will report.")
        return 0
    outcomes = list(map(_outcome, faults, records))
    for fault, record, outcome in zip(faults, records, outcomes, strict=True):
        if outcome == "survived":
            print(
                f"\n{fault.name} passed {record['passed']} of the {record['reaching']} tests that reach it:"
            )
        elif outcome == "harmless":
            print(f"\n{fault.name} changes no behaviour: {_harmless()[fault.name]}")
        if not record["how"]:
            print(fault.diff())
    table = _table(title, faults, outcomes)
    _TABLE.write_text(table, encoding="utf-8")
    print(f"\n{table}")
    return int(_share_caught(Counter(outcomes)) < _LEAST_SHARE_CAUGHT)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seconds", type=float, default=_SECONDS_OF_TESTS, help="of tests for each fault")
    parser.add_argument("--as-mapped", action="store_true", help="do not look for new tests first")
    options = parser.parse_args()
    (STATE / "locks").mkdir(parents=True, exist_ok=True)
    with sandbox() as box:
        if not options.as_mapped:
            with FileLock(STATE / "locks/map"):
                refresh_map(box, STATE, [])
        every_fault = shuffled_faults(box.tree, options.seed)
        faults = every_fault[: options.count]
        reach = Reach(box.tree, STATE)
        broken: set[str] = set()
        for fault in faults:
            with suppress(Timeout), FileLock(STATE / "locks" / fault.name, timeout=0):
                _settle(fault, box, reach, options.seconds, broken)
    return _report(f"All: seed {options.seed}, from {len(every_fault):,} possible", faults)


if __name__ == "__main__":
    sys.exit(main())
