"""Runs the races, interleaved, checks that the answers agree, and writes the table for the docs."""

import argparse
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from scipy import stats

from experiments.bench.races import Entry, Race, Rival, races
from pis.report.tables import Rows, as_markdown, as_terminal

ROOT = Path(__file__).parents[2]
_ENVIRONMENTS = {
    "peer_particles": "particles",
    "peer_dapper": "dapper",
    "peer_jax": "jax",
    "peer_numpyro": "jax",
    "peer_pypomp": "jax",
}
# Compilers and libraries are held to AVX2, on a machine that has more.
_AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512F AVX512CD AVX512_SKX AVX512_CLX AVX512_CNL AVX512_ICL AVX512_SPR",
    "OPENBLAS_CORETYPE": "Haswell",
}
_MAIN_RACES = "^Bootstrap|^A user's volatility|^SIR"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_ONE_THREAD["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
_LEAST_P_VALUE = 1e-4  # low, since a whole table makes hundreds of tests
_DIFFER = "ANSWERS DIFFER"


def _python_for(module: str) -> str:
    if module in _ENVIRONMENTS:
        return str(ROOT / ".bench" / _ENVIRONMENTS[module] / "bin/python")
    return sys.executable


class Contenders:
    """A process for each module of works, started when it is first needed."""

    def __init__(self, stack: ExitStack, cache: str, avx2: bool) -> None:
        self.stack = stack
        self.processes: dict[str, Any] = {}
        self.environment = os.environ | _ONE_THREAD | {"NUMBA_CACHE_DIR": cache}
        if avx2:
            self.environment |= _AVX2 | {"XLA_FLAGS": _ONE_THREAD["XLA_FLAGS"] + " --xla_cpu_max_isa=AVX2"}

    def _process(self, module: str) -> Any:
        if module not in self.processes:
            command = [_python_for(module), "-m", "experiments.bench.serve", module]
            process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                cwd=ROOT,
                env=self.environment,
            )
            self.processes[module] = self.stack.enter_context(process)
        return self.processes[module]

    def run(self, entry: Entry, arguments: dict[str, Any], seed: int) -> dict[str, Any]:
        module, work = entry
        process = self._process(module)
        print(
            json.dumps({"work": work, "arguments": arguments, "seed": seed}), file=process.stdin, flush=True
        )
        return dict(json.loads(process.stdout.readline()))


def _agree(ours: list[list[float]], theirs: list[list[float]]) -> bool:
    """By Welch's test on each number; a floor has none."""
    if not np.ptp(ours, axis=0).any():  # both are deterministic
        return bool(np.allclose(ours, theirs))
    return not theirs[0] or bool(stats.ttest_ind(ours, theirs, equal_var=False).pvalue.min() > _LEAST_P_VALUE)


@dataclass
class Showing:
    """How one entry did in a race."""

    first_call: float  # seconds, with compiling
    seconds: list[float] = field(default_factory=list)
    answers: list[list[float]] = field(default_factory=list)

    @property
    def median(self) -> float:
        return float(np.median(self.seconds))


def _run_rounds(
    entries: list[Entry], race: Race, contenders: Contenders, rounds: int
) -> dict[Entry, Showing]:
    showings = {}
    for entry in entries:
        start = perf_counter()
        contenders.run(entry, race.arguments, seed=rounds)  # a seed that no round has
        showings[entry] = Showing(first_call=perf_counter() - start)
    for seed in range(rounds):
        for entry in entries:
            result = contenders.run(entry, race.arguments, seed)
            showings[entry].seconds.append(result["seconds"])
            showings[entry].answers.append(result["answer"])
    return showings


def _verdict(ratio: float, rival: Rival) -> str:
    if ratio >= rival.aim:
        return "aim met"
    return "met" if ratio >= rival.least else "short"


def _cells(ours: Showing, rival: Rival, showings: dict[Entry, Showing]) -> list[str]:
    fastest = min(rival.entries, key=lambda entry: showings[entry].median)
    theirs = showings[fastest]
    ratio = theirs.median / ours.median
    agree = all(_agree(ours.answers, showings[entry].answers) for entry in rival.entries)
    return [
        f"{rival.name} ({fastest[1]})" if len(rival.entries) > 1 else rival.name,
        f"{1e3 * ours.median:.4g}",
        f"{1e3 * theirs.median:.4g}",
        f"{ratio:.3g}",
        f"{rival.least:.3g} / {rival.aim:.3g}",
        _verdict(ratio, rival) if agree else _DIFFER,
        f"{ours.first_call:.1f} / {theirs.first_call:.1f}",
    ]


def run_race(race: Race, contenders: Contenders, rounds: int) -> Rows:
    ours = ("ours", race.work)
    entries = [ours, *(entry for rival in race.rivals for entry in rival.entries)]
    showings = _run_rounds(entries, race, contenders, rounds)
    return [[race.title, *_cells(showings[ours], rival, showings)] for rival in race.rivals]


def updated(stored: str, fresh: Rows, titles: list[str]) -> Rows:
    """The stored table, with fresh rows in place of their races'. A new race follows the one before it in `titles`."""
    lines = [line for line in stored.splitlines() if line.startswith("|")]
    rows = [[cell.strip() for cell in line.strip("|").split("|")] for line in lines[2:]]
    header, *fresh_rows = fresh
    for title in dict.fromkeys(row[0] for row in fresh_rows):
        so_far = titles[: titles.index(title) + 1]
        place = max((k + 1 for k, row in enumerate(rows) if row[0] in so_far), default=0)
        before = [row for row in rows[:place] if row[0] != title]
        rows = before + [row for row in fresh_rows if row[0] == title] + rows[place:]
    return [header, *rows]


def updated_footer(stored: str, fresh: Rows, footer: str) -> str:
    """The stored one, and a line for each race that was run with other rounds or on another machine."""
    usual, *exceptions = [line for line in stored.splitlines(True) if line.strip() and line[0] != "|"]
    openings = tuple(dict.fromkeys(f'For "{row[0]}": ' for row in fresh[1:]))
    exceptions = [line for line in exceptions if not line.startswith(openings)]
    if footer != usual:
        exceptions += [opening + footer for opening in openings]
    return "".join([usual, *exceptions])


def machine() -> str:
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = next(iter(re.findall(r"model name\s*: (.*)", info)), platform.processor())
    if "avx512f" in info:
        name += " with AVX-512"
    return f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="a pattern for the races' titles")
    parser.add_argument("--update", action="store_true", help="put those races' rows into the stored table")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--returns", help="a file of returns for the PMMH race; default: simulated ones")
    parser.add_argument("--avx2", action="store_true", help="the main races, without AVX-512")
    flags = parser.parse_args()
    rows = [["Work", "Against", "pis, ms", "Rival, ms", "Ratio", "Least / aim", "Verdict", "First call, s"]]
    pattern = flags.only or (_MAIN_RACES if flags.avx2 else "")
    is_stored = flags.update or not flags.only
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        # The docs' table starts from an empty cache, so that its first calls include compiling.
        cache = folder if is_stored else os.environ.get("NUMBA_CACHE_DIR", "")
        contenders = Contenders(stack, cache, flags.avx2)
        every_race = races(Path(folder), flags.returns)
        for race in every_race:
            if re.search(pattern, race.title):
                if flags.avx2:
                    race.rivals = race.rivals[:1]
                print(race.title, file=sys.stderr)
                rows += run_race(race, contenders, flags.rounds)
    print(as_terminal(rows))
    path = ROOT / "outputs/tables" / ("bench_avx2.md" if flags.avx2 else "bench.md")
    footer = f"Medians of {flags.rounds} rounds on {machine()}.\n"
    if not flags.only:
        path.write_text(f"{as_markdown(rows)}\n{footer}")
    elif flags.update:
        stored = path.read_text()
        table = as_markdown(updated(stored, rows, [race.title for race in every_race]))
        path.write_text(f"{table}\n{updated_footer(stored, rows, footer)}")
    return int(any(_DIFFER in row for row in rows))


if __name__ == "__main__":
    sys.exit(main())
