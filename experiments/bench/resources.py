"""Times pis-run as a whole and measures its peak memory: start-up, scaling and workers."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from time import perf_counter

from experiments.bench.compare import ROOT, machine
from pis.report.tables import Rows, as_markdown, as_terminal

_HEADLINE = "sampler=eis_mt model=temperature"
_BARE = "model=stochastic_volatility plots=false reference=false workers=1"
_RSS_UNITS_IN_MB = 1e6 if sys.platform == "darwin" else 1e3  # macOS counts bytes, and Linux kilobytes


class Commands:
    """All share one kernel cache, which starts empty."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.environment = os.environ | {"NUMBA_CACHE_DIR": folder}

    def measure(self, arguments: str, repeats: int = 1) -> tuple[float, float]:
        """The median wall time in seconds, and peak resident memory in MB."""
        command = [str(Path(sys.executable).with_name("pis-run")), *arguments.split()]
        silent = subprocess.DEVNULL
        runs = []
        for _ in range(repeats):
            start = perf_counter()
            process = subprocess.Popen(
                command, cwd=self.folder, env=self.environment, stdout=silent, stderr=silent
            )
            _, process.returncode, usage = os.wait4(process.pid, 0)
            if process.returncode:
                raise SystemExit(f"pis-run {arguments} failed")
            runs.append((perf_counter() - start, usage.ru_maxrss / _RSS_UNITS_IN_MB))
        return median(seconds for seconds, _ in runs), median(memory for _, memory in runs)


def _start_up(commands: Commands) -> Rows:
    return [
        ["The headline command, first run", f"{commands.measure(_HEADLINE)[0]:.1f} s", "under 20 s"],
        ["The headline command, warm", f"{commands.measure(_HEADLINE, 5)[0]:.1f} s", "under 3 s"],
        ["pis-run --help", f"{commands.measure('--help', 5)[0]:.2f} s", "under 0.7 s"],
    ]


def _scaling(commands: Commands) -> Rows:
    least = f"{_BARE} particles=10 model.steps=10 replications=1"
    commands.measure(least)
    idle_seconds, idle_memory = commands.measure(least, 3)
    # The base must outlast the drift in start-up time, which is subtracted from it.
    sizes = {"particles": 20_000, "model.steps": 1000, "replications": 40}

    def extra(changes: dict[str, int], repeats: int = 1) -> tuple[float, float]:
        seconds, memory = commands.measure(
            " ".join([_BARE, *(f"{key}={n}" for key, n in (sizes | changes).items())]), repeats
        )
        return seconds - idle_seconds, memory - idle_memory

    usual = extra({}, 5)[0]
    rows = []
    for key, size in sizes.items():
        seconds, memory = extra({key: 10 * size})
        rows.append(
            [
                f"Ten times {key}={size}",
                f"{seconds / usual:.1f} times the time; {memory:+.0f} MB over start-up",
                "linear",
            ]
        )
    memory = extra({"particles": 10**6, "model.steps": 20, "replications": 1})[1]
    return [
        *rows,
        ["A million particles", f"{memory:+.0f} MB over start-up ({idle_memory:.0f} MB)", "under 150 MB"],
    ]


def _large_states(commands: Commands) -> Rows:
    """Whole runs, with the search for their settings, their checks and their files."""
    rows = []
    for sampler in ("enkf", "local"):
        run = f"model=lorenz96 model.steps=90 sampler={sampler} replications=1 plots=false workers=1"
        commands.measure(f"{run} model.size=30")
        measured = [commands.measure(f"{run} model.size={size}") for size in (100, 1000, 10_000)]
        seconds = ", ".join(f"{seconds:.1f}" for seconds, _ in measured)
        memory = ", ".join(f"{memory:.0f}" for _, memory in measured)
        title = f"{sampler} on 100, 1000 and 10,000 variables, 90 steps"
        rows.append([title, f"{seconds} s; {memory} MB", "linear, beyond start-up"])
    return rows


def _replications(commands: Commands) -> Rows:
    few, many = (
        commands.measure(f"particles=30 plots=false replications={count}") for count in (10_000, 100_000)
    )
    one, two = (
        commands.measure(f"{_BARE} particles=10000 replications=900 workers={count}")[0] for count in (1, 2)
    )
    return [
        [
            "100,000 temperature replications",
            f"{many[0]:.0f} s; {many[1]:.0f} MB, against {few[1]:.0f} MB for 10,000",
            "flat memory",
        ],
        ["Two workers against one", f"{one:.0f} s / {two:.0f} s = {one / two:.2f}", "at least 1.7"],
    ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        runner = Commands(scratch)
        table = [
            ["What", "Measured", "Target"],
            *_start_up(runner),
            *_scaling(runner),
            *_large_states(runner),
            *_replications(runner),
        ]
    print(as_terminal(table))
    (ROOT / "outputs/tables/resources.md").write_text(f"{as_markdown(table)}\nOn {machine()}.\n")
