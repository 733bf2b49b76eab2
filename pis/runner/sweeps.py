"""A stored sweep, read back, and the paired differences between its jobs."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pis.core.errors import PisError
from pis.runner.store import Results, read_json

_COMPARED_KEYS = ("case", "sampler", "resampler", "smoother")


@dataclass
class SweptJob:
    values: dict[str, str]
    results: Results

    def metric(self, name: str) -> tuple[float, float]:
        """The mean and its standard error; NaN if the job has no such metric."""
        summary = self.results.summary
        return tuple(summary.loc[name]) if name in summary.index else (math.nan, math.nan)

    def same_data(self, other: "SweptJob") -> bool:
        mine = self.results.info
        theirs = other.results.info
        same = all(mine["config"][key] == theirs["config"][key] for key in ("model", "seed", "data"))
        return same and mine["inputs"] == theirs["inputs"]

    def difference(self, other: "SweptJob", name: str) -> tuple[float, float]:
        """This job's metric less the other's, over the replications that both finished."""
        mine = self.results.table("replications").set_index("replication")
        theirs = other.results.table("replications").set_index("replication")
        if name not in mine or name not in theirs:
            return math.nan, math.nan
        gaps = (mine[name] - theirs[name]).dropna()
        return gaps.mean(), gaps.sem()


def label(values: dict[str, str]) -> str:
    return " ".join(f"{key}={value}" for key, value in values.items()) or "the job"


class Sweep:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.info = read_json(self.folder / "sweep.json")
        self.keys: list[str] = self.info["keys"]
        self.jobs: list[SweptJob] = []  # those that have results
        self.failures: list[str] = []
        for entry in self.info["jobs"]:
            if failure := self._open(entry):
                self.failures.append(f"{label(entry['values'])}: {failure}")

    def _open(self, entry: dict[str, Any]) -> str:
        """Adds the job if it has results. Returns what went wrong with it, if anything."""
        if entry["error"]:
            return str(entry["error"])
        try:
            results = Results(self.folder / Path(entry["folder"]).name)
        except PisError as error:
            if self.info["status"] == "running":
                return f"not finished. Repeat the command with out={self.folder} resume=true."
            return str(error)
        self.jobs.append(SweptJob(entry["values"], results))
        return results.warnings[-1] if results.info["failed_replications"] else ""

    @property
    def warnings(self) -> list[str]:
        return [f"{label(job.values)}: {line}" for job in self.jobs for line in job.results.warnings]

    def baseline(self, job: SweptJob) -> SweptJob | None:
        """The first job on the same data; if samplers or the like are swept, one that differs in that alone."""
        compared = next((key for key in _COMPARED_KEYS if key in self.keys), None)
        fixed = [key for key in self.keys if key != compared] if compared else []
        first = next(
            other
            for other in self.jobs
            if all(other.values[key] == job.values[key] for key in fixed) and other.same_data(job)
        )
        return None if first is job else first
