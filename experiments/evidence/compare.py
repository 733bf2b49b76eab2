"""Writes the table of errors, warnings, times and likelihood calls."""

import json
import os
import signal
import subprocess
from time import process_time
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from experiments.evidence.problems import PROBLEMS, Array, Problem
from experiments.write_docs import ROOT
from pis.config.build import build_job
from pis.report.tables import as_markdown
from pis.runner.replication import replicate

_RUNS = 5  # of each of our samplers; a peer runs once
_MOST_SECONDS = 40
_SAMPLERS = ("tempered", "mixture_pmc")
_PEERS = ("particles", "dynesty")
_HEADER = [
    "Problem",
    "Method",
    "Runs",
    "Mean error",
    "Largest error",
    "Warned",
    "CPU seconds",
    "Likelihood calls",
]


class Run(NamedTuple):
    log_evidence: float
    seconds: float
    calls: int  # of the likelihood
    warned: bool = False


def ours(problem: Problem, sampler: str | None, count: int) -> list[Run]:
    calls = 0
    log_likelihood = problem.log_likelihood

    def counted(y: Array, x: Array) -> Array:
        nonlocal calls
        calls += len(x)
        return log_likelihood(y, x)

    problem.log_likelihood = counted  # type: ignore[method-assign]
    job = build_job({"model": problem, "sampler": sampler})
    runs = []
    for number in range(1, count + 1):
        calls = 0
        start = process_time()
        outcome = replicate(job, number)
        seconds = process_time() - start
        runs.append(Run(outcome.metrics["log_evidence"], seconds, calls, bool(outcome.warnings)))
    return runs


def theirs(peer: str, name: str) -> list[Run]:
    """One run, or none if its time ran out."""
    python = [str(ROOT / ".bench/particles/bin/python"), "-W", "ignore"]
    seed = 0
    done = subprocess.run(
        [*python, "-m", "experiments.evidence.peers", peer, name, str(seed), str(_MOST_SECONDS)],
        cwd=ROOT,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
    )
    if done.returncode == -signal.SIGPROF:
        return []
    return [Run(*json.loads(done.stdout))]


def _row(name: str, method: str, runs: list[Run]) -> list[str]:
    if not runs:
        return [name, method, "1", "", "", "", f"over {_MOST_SECONDS}", ""]
    log_evidences, seconds, calls, warned = np.array(runs).T
    errors = log_evidences - PROBLEMS[name]().log_evidence()
    return [
        name,
        method,
        str(len(runs)),
        f"{errors.mean():+.2f}",
        f"{np.abs(errors).max():.2f}",
        f"{warned.sum():.0f}" if method in _SAMPLERS else "",
        f"{np.median(seconds):.2g}",
        f"{calls.mean():,.0f}",
    ]


def main() -> None:
    rows = [_HEADER]
    for name, problem_class in PROBLEMS.items():
        with threadpool_limits(1):
            by_method = {sampler: ours(problem_class(), sampler, _RUNS) for sampler in _SAMPLERS}
        by_method |= {peer: theirs(peer, name) for peer in _PEERS}
        for method, runs in by_method.items():
            rows.append(_row(name, method, runs))
            print(*rows[-1], sep="  ", flush=True)
    (ROOT / "outputs/tables/evidence.md").write_text(as_markdown(rows))


if __name__ == "__main__":
    main()
