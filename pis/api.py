"""What `pis-run` does, as a function."""

import os
import weakref
from collections.abc import Sequence
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from pis.config.build import build_job
from pis.config.data import data_keys
from pis.config.parts import instantiate, node_of
from pis.contract.asking import unmet
from pis.contract.protocols import GaussianPrior
from pis.core.errors import PisError
from pis.live.filter import Filter
from pis.machine.notice import compiling_announced
from pis.report.results import Results
from pis.report.run_page import write_report
from pis.runner.execution import execute
from pis.runner.process_state import one_blas_thread, warning_filters_kept
from pis.samplers.conditional import Likelihood
from pis.samplers.eis.unimodality import MOST_DIMENSIONS, Unimodality, unimodality_test

__all__ = ["Filter", "Results", "load", "run", "unimodality"]


def run(model: Any = None, sampler: Any = None, *, progress: bool = False, **keys: Any) -> Results:
    """Run one experiment and return its results.

    `model`, `sampler`, `resampler`, `smoother` and `metric` are each a name, a dict of `name` and the keys to change,
    or an object of your own. The other keys are those of `pis-run`. `data` is an array, Series or DataFrame, or a dict
    of keys with one as `table`. Such a run leaves no folder unless `out` names one, nor does any with `out=False`.
    Raises PisError for a mistake.
    """
    data = data_keys(keys.pop("data", None))
    out = keys.get("out")
    leaves_no_folder = out is False or (out is None and data.get("table") is not None)
    scratch = None
    if leaves_no_folder:
        if keys.get("resume"):
            raise PisError("resume=true needs out=, the folder of the run to finish.")
        scratch = TemporaryDirectory(prefix="pis-")
        keys["out"] = scratch.name
    # One thread throughout, so that other threads' runs change no sum.
    with warning_filters_kept(), one_blas_thread(), compiling_announced(progress):
        job = build_job({"model": model, "sampler": sampler, "data": data, **keys})
        results = Results(execute(job, progress).folder)
        if scratch:
            weakref.finalize(results, scratch.cleanup)
        write_report(results, job.settings.plots and not leaves_no_folder)
    if job.settings.strict and results.warnings:
        raise PisError("\n".join(["strict=true, and the run has warnings:", *results.warnings]))
    return results


def load(folder: str | os.PathLike[str]) -> Results:
    """Open the results that a run stored."""
    return Results(folder)


def unimodality(model: Any, y: Any, x_s: Sequence[float] = ()) -> Unimodality:
    """Das and Vaswani's Theorem 1 for a static model with a Gaussian prior and one problem's data.

    `x_s` fixes the prior's leading coordinates, in standard deviations; one to three must be left. The result
    has `passes`, `reason`, `delta_star`, the prior's `variances`, and the convex region's `normals`.
    """
    built = instantiate("model", node_of("model", model))
    if lacking := unmet(built, GaussianPrior):
        raise PisError(f"The test needs {lacking}.")
    root = built.prior_root
    values = np.array(y, dtype=float)
    if not 0 < root.shape[1] - len(x_s) <= MOST_DIMENSIONS:
        raise PisError(
            f"The prior has {root.shape[1]} coordinates; x_s must fix all but 1 to {MOST_DIMENSIONS} of them."
        )
    if not built.row_by_row:
        values = values.reshape(len(values), -1)
    elif values.shape != (len(built.columns),):
        raise PisError(f"y must be one snapshot of {len(built.columns)} readings.")
    centre = built.prior_mean + root[:, : len(x_s)] @ np.array(x_s, dtype=float)
    return unimodality_test(Likelihood(built, values), centre, root[:, len(x_s) :])
