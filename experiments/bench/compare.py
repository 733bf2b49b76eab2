"""Runs the races, interleaved, checks that the answers agree, and writes the table for the docs."""

import argparse
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from scipy import stats

from experiments.bench.races import Entry, Race, races
from pis.report.tables import Rows, as_markdown, as_terminal

ROOT = Path(__file__).parents[2]
_ENVIRONMENTS = {
    "peer_particles": "particles",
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


class Contenders:
    def __init__(self, stack: ExitStack, cache: str, avx2: bool) -> None:
        self.stack, self.processes = stack, dict[str, Any]()
        self.environment = os.environ | _ONE_THREAD | {"NUMBA_CACHE_DIR": cache}
        if avx2:
            self.environment |= _AVX2 | {"XLA_FLAGS": _ONE_THREAD["XLA_FLAGS"] + " --xla_cpu_max_isa=AVX2"}

    def run(self, entry: Entry, arguments: dict[str, Any], seed: int) -> dict[str, Any]:
        module, work = entry
        if module not in self.processes:
            python = (
                ROOT / ".bench" / _ENVIRONMENTS[module] / "bin/python"
                if module in _ENVIRONMENTS
                else sys.executable
            )
            command, pipe = [str(python), "-m", "experiments.bench.serve", module], subprocess.PIPE
            process = subprocess.Popen(
                command, stdin=pipe, stdout=pipe, text=True, cwd=ROOT, env=self.environment
            )
            self.processes[module] = self.stack.enter_context(process)
        print(
            json.dumps({"work": work, "arguments": arguments, "seed": seed}),
            file=self.processes[module].stdin,
            flush=True,
        )
        return dict(json.loads(self.processes[module].stdout.readline()))


def _agree(ours: list[list[float]], theirs: list[list[float]]) -> bool:
    """By Welch's test on each number; a floor has none."""
    if not np.ptp(ours, axis=0).any():  # both are deterministic
        return bool(np.allclose(ours, theirs))
    return not theirs[0] or bool(stats.ttest_ind(ours, theirs, equal_var=False).pvalue.min() > 1e-4)


def run_race(race: Race, contenders: Contenders, rounds: int) -> Rows:
    entries = [("ours", race.work), *(entry for rival in race.rivals for entry in rival.entries)]
    first, seconds, answers = {}, defaultdict(list), defaultdict(list)
    for entry in entries:
        start = perf_counter()
        contenders.run(entry, race.arguments, rounds)
        first[entry] = perf_counter() - start
    for seed in range(rounds):
        for entry in entries:
            result = contenders.run(entry, race.arguments, seed)
            seconds[entry].append(result["seconds"])
            answers[entry].append(result["answer"])
    ours, medians, rows = entries[0], {entry: float(np.median(seconds[entry])) for entry in entries}, []
    for rival in race.rivals:
        best = min(rival.entries, key=medians.__getitem__)
        ratio, agree = (
            medians[best] / medians[ours],
            all(_agree(answers[ours], answers[entry]) for entry in rival.entries),
        )
        verdict = (
            "ANSWERS DIFFER"
            if not agree
            else "aim met"
            if ratio >= rival.aim
            else "met"
            if ratio >= rival.least
            else "short"
        )
        name = rival.name + f" ({best[1]})" * (len(rival.entries) > 1)
        times = [f"{1e3 * medians[entry]:.4g}" for entry in (ours, best)]
        rows.append(
            [
                race.title,
                name,
                *times,
                f"{ratio:.3g}",
                f"{rival.least:.3g} / {rival.aim:.3g}",
                verdict,
                f"{first[ours]:.1f} / {first[best]:.1f}",
            ]
        )
    return rows


def machine() -> str:
    info = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = next(iter(re.findall(r"model name\s*: (.*)", info)), platform.processor())
    return f"{name}{' with AVX-512' * ('avx512f' in info)}, {os.cpu_count()} cores, Python {platform.python_version()}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "only", nargs="?", default="", help="a pattern for the races' titles; the docs are then left alone"
    )
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--returns", help="a file of returns for the PMMH race; default: simulated ones")
    parser.add_argument("--avx2", action="store_true", help="the main races, without AVX-512")
    flags = parser.parse_args()
    rows = [["Work", "Against", "pis, ms", "Rival, ms", "Ratio", "Least / aim", "Verdict", "First call, s"]]
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        contenders = Contenders(
            stack, folder if not flags.only else os.environ.get("NUMBA_CACHE_DIR", ""), flags.avx2
        )
        for race in races(Path(folder), flags.returns):
            if re.search(flags.only or _MAIN_RACES * flags.avx2, race.title):
                race.rivals = race.rivals[: 1 if flags.avx2 else None]
                print(race.title, file=sys.stderr)
                rows += run_race(race, contenders, flags.rounds)
    print(as_terminal(rows))
    if not flags.only:
        (ROOT / f"outputs/tables/bench{'_avx2' * flags.avx2}.md").write_text(
            f"{as_markdown(rows)}\nMedians of {flags.rounds} rounds on {machine()}.\n"
        )
    return int(any("ANSWERS DIFFER" in row for row in rows))


if __name__ == "__main__":
    sys.exit(main())
