"""DAPPER's localised transform filter on Lorenz-96, without its statistics, plots and progress bar.

This is the loop of its LETKF around its own step, tapers and analysis, keeping only the means and variances. The
tapers and the noise's object are made once instead of at each analysis, which is quicker than its own way.
"""

import sys
from contextlib import redirect_stdout
from time import perf_counter
from typing import Any

import numpy as np

from experiments.bench.serve import Run

_SETTLING_STEPS = 200


def readings_of(truth: Any, seed: int) -> Any:
    return truth + np.random.default_rng([seed, 0xDA]).standard_normal(truth.shape)


def error_and_spread(truth: Any, means: Any, variances: Any) -> list[float]:
    return [((means - truth)[_SETTLING_STEPS:] ** 2).mean(), variances[_SETTLING_STEPS:].mean()]


def _letkf(data: str, particles: int, radius: float, inflation: float, batch: int) -> Run:
    with redirect_stdout(sys.stderr):  # its remarks on loading are no answers
        from dapper.da_methods.ensemble import EnKF_analysis, post_process
        from dapper.mods.Lorenz96 import step
        from dapper.tools.localization import nd_Id_localization
        from dapper.tools.randvars import GaussRV

    truth = np.load(data)
    size = truth.shape[1]
    batches, taper = nd_Id_localization((size,), (batch,))(radius, "x2y", "GC")
    problems = []
    for variables in batches:
        near, tapers = taper(variables)
        problems.append((variables, near, np.sqrt(tapers), GaussRV(C=1, M=len(near))))

    def analysed(members: Any, y: Any) -> Any:
        mean = members.mean(axis=0)
        departures = members - mean
        innovations = y - mean
        for variables, near, scales, noise in problems:
            members[:, variables] = EnKF_analysis(
                members[:, variables], departures[:, near] * scales, noise, innovations[near] * scales, "Sqrt"
            )
        return post_process(members, inflation, False)

    def run(seed: int) -> tuple[list[float], float]:
        y = readings_of(truth, seed)
        members = 2 + 3.2 * np.random.default_rng(seed).standard_normal((particles, size))
        means, variances = np.empty((2, *y.shape))
        start = perf_counter()
        for t, row in enumerate(y):
            members = analysed(step(members, 0, 0.05), row)
            means[t] = members.mean(axis=0)
            variances[t] = members.var(axis=0, ddof=1)
        return error_and_spread(truth, means, variances), perf_counter() - start

    return run


def letkf(data: str, particles: int, radius: float, inflation: float) -> Run:
    """An analysis for each variable, as ours."""
    return _letkf(data, particles, radius, inflation, batch=1)


def letkf_in_pairs(data: str, particles: int, radius: float, inflation: float) -> Run:
    """Two neighbours share an analysis, as in DAPPER's own setting of this problem. That is half the work."""
    return _letkf(data, particles, radius, inflation, batch=2)
