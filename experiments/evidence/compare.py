"""Writes the table of errors, warnings, times and likelihood calls."""

import json
import os
import signal
import subprocess
from time import process_time
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from experiments.evidence.problems import PROBLEMS, Array, Problem
from experiments.write_docs import ROOT
from pis.config.build import build_job
from pis.report.tables import as_markdown
from pis.runner.replication import replicate

_RUNS, _MOST_SECONDS = 5, 40


def ours(problem: Problem, sampler: str | None, runs: int) -> list[tuple[float, float, float, bool]]:
    """Each run's log-evidence, seconds, likelihood calls, and whether it warned."""
    calls, score = [0], problem.log_likelihood

    def counted(y: Array, x: Array) -> Array:
        calls[0] += len(x)
        return score(y, x)

    problem.log_likelihood = counted  # type: ignore[method-assign]
    job, found = build_job({"model": problem, "sampler": sampler}), []
    for number in range(1, runs + 1):
        calls[0], start = 0, process_time()
        outcome = replicate(job, number)
        found.append(
            (
                outcome.metrics["log_evidence"],
                process_time() - start,
                float(calls[0]),
                bool(outcome.warnings),
            )
        )
    return found


def theirs(peer: str, name: str) -> list[Any]:
    command = [
        str(ROOT / ".bench/particles/bin/python"),
        "-W",
        "ignore",
        "-m",
        "experiments.evidence.peers",
        peer,
        name,
    ]
    done = subprocess.run(
        [*command, "0", str(_MOST_SECONDS)],
        cwd=ROOT,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
    )
    return [] if done.returncode == -signal.SIGPROF else [(*json.loads(done.stdout), False)]


def main() -> None:
    rows = [
        [
            "Problem",
            "Method",
            "Runs",
            "Mean error",
            "Largest error",
            "Warned",
            "CPU seconds",
            "Likelihood calls",
        ]
    ]
    for name, kind in PROBLEMS.items():
        with threadpool_limits(1):
            found = {sampler: ours(kind(), sampler, _RUNS) for sampler in ("tempered", "mixture_pmc")}
        for method, runs in (found | {peer: theirs(peer, name) for peer in ("particles", "dynesty")}).items():
            if not runs:
                rows.append([name, method, "1", "", "", "", f"over {_MOST_SECONDS}", ""])
                continue
            scores, seconds, calls, warned = np.array(runs).T
            errors = scores - kind().log_evidence()
            rows.append(
                [
                    name,
                    method,
                    str(len(runs)),
                    f"{errors.mean():+.2f}",
                    f"{np.abs(errors).max():.2f}",
                    f"{warned.sum():.0f}" * (method in found),
                    f"{np.median(seconds):.2g}",
                    f"{calls.mean():,.0f}",
                ]
            )
            print(*rows[-1], sep="  ", flush=True)
    (ROOT / "outputs/tables/evidence.md").write_text(as_markdown(rows))


if __name__ == "__main__":
    main()
