"""DAPPER's localised transform filter on Lorenz-96, without its statistics, plots and progress bar.

This is the loop of its LETKF around its own step, localisation and analysis, keeping only the means and variances.
Its tapers are found once instead of at every step, which is quicker than its own way.
"""

import sys
from contextlib import redirect_stdout
from time import perf_counter

import numpy as np

from experiments.bench.serve import Run

SETTLING_STEPS = 200  # after which the answers are compared


def _letkf(data: str, particles: int, radius: float, inflation: float, batch: int) -> Run:
    with redirect_stdout(sys.stderr):  # its remarks on loading are no answers
        from dapper.da_methods.ensemble import local_analyses, post_process
        from dapper.mods.Lorenz96 import step
        from dapper.tools.localization import nd_Id_localization
        from dapper.tools.matrices import CovMat

    y = np.load(data)
    size = y.shape[1]
    noise = CovMat(np.ones(size), "diag")
    batches, taper = nd_Id_localization((size,), (batch,))(radius, "x2y", "GC")
    tapers = {variables[0]: taper(variables) for variables in batches}

    def run(seed: int) -> tuple[list[float], float]:
        members = 2 + 3.2 * np.random.default_rng(seed).standard_normal((particles, size))
        means, variances = np.empty((2, *y.shape))
        start = perf_counter()
        for t, row in enumerate(y):
            members = step(members, 0, 0.05)
            members, _ = local_analyses(members, members, noise, row, batches, lambda ii: tapers[ii[0]])
            members = post_process(members, inflation, False)
            means[t] = members.mean(axis=0)
            variances[t] = members.var(axis=0, ddof=1)
        seconds = perf_counter() - start
        return [((means - y)[SETTLING_STEPS:] ** 2).mean(), means[SETTLING_STEPS:].mean()], seconds

    return run


def letkf(data: str, particles: int, radius: float, inflation: float) -> Run:
    """An analysis for each variable, as ours."""
    return _letkf(data, particles, radius, inflation, batch=1)


def letkf_in_pairs(data: str, particles: int, radius: float, inflation: float) -> Run:
    """Two neighbours share an analysis, as in DAPPER's own setting of this problem. That is half the work."""
    return _letkf(data, particles, radius, inflation, batch=2)
