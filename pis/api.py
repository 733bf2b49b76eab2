"""What `pis-run` does, as a function."""

import os
from typing import Any

from pis.config.build import build_job
from pis.report.run_page import write_report
from pis.runner.execution import execute
from pis.runner.job import Job
from pis.runner.store import Results

__all__ = ["Results", "load", "run"]


def run_job(job: Job, progress: bool) -> Results:
    results = execute(job, progress)
    write_report(results, job.settings.plots)
    return results


def run(model: Any = "temperature", sampler: Any = None, *, progress: bool = False, **keys: Any) -> Results:
    """Run one experiment, store it and return its results.

    `model`, `sampler`, `resampler` and `smoother` are each a name, or a dict of `name` and the keys to
    change. The other keys are those of `pis-run`, with `data` as a dict. Raises PisError for a mistake.
    """
    return run_job(build_job({"model": model, "sampler": sampler, **keys}), progress)


def load(folder: str | os.PathLike[str]) -> Results:
    """Open the results that a run stored."""
    return Results(folder)
