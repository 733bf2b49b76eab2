"""Runs a learner as a user would, and reads its result files."""

import json
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pandas as pd

import pis
from experiments.learner_audit.problem import HORIZON, Problem
from experiments.learner_audit.states import FORECAST_LEVELS


class OutOfTime(BaseException):
    """No Exception, which pis would report as a fault of the model."""


@dataclass
class Answer:
    metrics: dict[str, float]
    tables: dict[str, pd.DataFrame]
    findings: list[dict[str, Any]]  # each with its kind, about, gravity and message
    verdict: list[str]  # and the notes


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """In CPU time, so that a busy machine changes nothing."""

    def stop(*_: object) -> None:
        raise OutOfTime

    earlier = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds, 1.0)  # and again each second, should one be swallowed
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, earlier)


def answer_of(problem: Problem, sampler: str, seed: int) -> Answer:
    keys: dict[str, Any] = {"seed": seed, "workers": 1, "plots": False}
    if problem.filter:
        keys |= {"forecast": HORIZON, "quantiles": list(FORECAST_LEVELS)}
    results = pis.run(problem.model, sampler, data=problem.data, **keys)
    if not results.has("parameters"):
        raise pis.PisError(" ".join(results.warnings))
    progress = json.loads((results.folder / "progress.json").read_text(encoding="utf-8"))
    names = ("parameters", "draws", "estimates", "forecast")
    return Answer(
        metrics=results.summary["value"].to_dict(),
        tables={name: results.table(name) for name in names if results.has(name)},
        findings=list(progress["tally"]["findings"].values()),
        verdict=[*results.info["verdict"], *results.info["notes"]],
    )
