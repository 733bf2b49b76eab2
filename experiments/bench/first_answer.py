"""Races whole `pis-run` processes, from an empty cache and warm, against scripts that do the same analysis."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import NamedTuple

import numpy as np

import pis
from experiments.bench.compare import ROOT, machine
from pis.cli.painters import usable_cores
from pis.config.build import build_job
from pis.config.catalogue import option
from pis.data.settings import DataSettings
from pis.data.table import read_table
from pis.report.tables import Rows, as_markdown, as_terminal

_NILE = "model=structural data.path=nile.csv sampler=learn forecast=10"
_VOLATILITY = "model=stochastic_volatility data.path=returns.csv sampler=learn"
_SHORT_RACES = 5  # in each round of the warm Nile, since a run of a few seconds varies by a fifth
_HEADER = [
    "Command",
    "Against",
    "pis, s",
    "To its answer, s",
    "Rival, s",
    "Ratio",
    "At most",
    "Verdict",
    "CPU, s",
]


class Timing(NamedTuple):
    wall: float
    answer: float  # until the verdict is printed
    cpu: float  # of all its processes


class Bench:
    """A folder with the data, a kernel cache and the last results."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.results = folder / "results"
        self.cache = folder / "cache"
        self.environment = os.environ | {"NUMBA_CACHE_DIR": str(self.cache), "PYTHONPATH": str(ROOT)}
        self.environment.pop("PYTHONDONTWRITEBYTECODE", None)

    def _timed(self, command: list[str]) -> Timing:
        start = perf_counter()
        answer = np.nan
        with subprocess.Popen(
            command, cwd=self.folder, env=self.environment, stdout=subprocess.PIPE, text=True
        ) as process:
            for line in process.stdout or ():
                if line.startswith("Sampling:"):
                    answer = perf_counter() - start
            _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            raise SystemExit(f"{' '.join(command)} failed")
        return Timing(perf_counter() - start, answer, usage.ru_utime + usage.ru_stime)

    def warm(self, arguments: str) -> Timing:
        shutil.rmtree(self.results, ignore_errors=True)
        program = Path(sys.executable).with_name("pis-run")
        return self._timed([str(program), *arguments.split(), f"out={self.results}"])

    def cold(self, arguments: str) -> Timing:
        shutil.rmtree(self.cache, ignore_errors=True)
        return self.warm(arguments)

    def statsmodels(self) -> Timing:
        return self._timed([sys.executable, "-m", "experiments.bench.script_statsmodels"])

    def numpyro(self) -> Timing:
        """To the ESS of the last run of pis."""
        ess = pis.load(self.results).summary.loc["ess", "value"]
        python = ROOT / ".bench/jax/bin/python"
        arguments = ["returns.csv", str(ess), str(usable_cores())]
        return self._timed([str(python), "-m", "experiments.bench.script_numpyro", *arguments])


def _interleaved(rounds: int, *contenders: Callable[[], Timing]) -> list[Timing]:
    """Each one's medians."""
    timings = [[contender() for contender in contenders] for _ in range(rounds)]
    return [Timing(*map(median, zip(*column, strict=True))) for column in zip(*timings, strict=True)]


def _row(title: str, ours: Timing, rival: str, theirs: Timing, most: float | None) -> list[str]:
    ratio = ours.wall / theirs.wall
    target = ["", ""] if most is None else [f"{most:g}", "met" if ratio <= most else "short"]
    times = [f"{seconds:.1f}" for seconds in (ours.wall, ours.answer, theirs.wall)]
    return [title, rival, *times, f"{ratio:.2f}", *target, f"{ours.cpu:.1f} / {theirs.cpu:.1f}"]


def _nile(bench: Bench, rounds: int) -> Rows:
    from statsmodels.datasets import nile

    nile.load().data.to_csv(bench.folder / "nile.csv", index=False)
    bench.statsmodels()  # Python's bytecode and Matplotlib's fonts are cached for both sides
    cold, beside_cold = _interleaved(rounds, lambda: bench.cold(_NILE), bench.statsmodels)
    warm, beside_warm = _interleaved(_SHORT_RACES * rounds, lambda: bench.warm(_NILE), bench.statsmodels)
    return [
        _row("The Nile, first run", cold, "statsmodels", beside_cold, most=3),
        _row("The Nile, warm", warm, "statsmodels", beside_warm, most=1),
    ]


def _volatility(bench: Bench, rounds: int, path: str | None) -> Rows:
    if path:
        returns = read_table(DataSettings(path=path), ["y1"]).values
    else:
        returns = (
            build_job({"model": option("model", "volatility_persistent") | {"steps": 945}}).dataset(0).values
        )
    np.savetxt(bench.folder / "returns.csv", returns, header="y1", comments="")
    cold, warm, theirs = _interleaved(
        rounds, lambda: bench.cold(_VOLATILITY), lambda: bench.warm(_VOLATILITY), bench.numpyro
    )
    title = f"Volatility, {Path(path).name if path else '945 simulated returns'}"
    return [
        _row(f"{title}, first run", cold, "NumPyro", theirs, most=1),
        _row(f"{title}, warm", warm, "NumPyro", theirs, most=None),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--returns", help="a file of returns; default: simulated ones")
    flags = parser.parse_args()
    load = os.getloadavg()[0]
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder))
        table = [_HEADER, *_nile(bench, flags.rounds), *_volatility(bench, flags.rounds, flags.returns)]
    print(as_terminal(table))
    rounds = f"{flags.rounds} round(s), and {_SHORT_RACES * flags.rounds} for the warm Nile,"
    footer = f"Medians of {rounds} on {machine()}, from a load average of {load:.1f}.\n"
    (ROOT / "outputs/tables/first_answer.md").write_text(f"{as_markdown(table)}\n{footer}")


if __name__ == "__main__":
    main()
