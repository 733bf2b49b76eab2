"""Chopin's particles 0.4, with its own models where it has them."""

from time import perf_counter
from typing import Any

import numpy as np
import particles as library
from particles import collectors, distributions, kalman, mcmc, resampling
from particles import state_space_models as models

from experiments.bench.serve import Run


def _seed(seed: int) -> None:
    np.random.seed(seed)  # noqa: NPY002 - the library draws from the global state


def _filter(problem: Any, count: int) -> Run:
    def run(seed: int) -> list[float]:
        _seed(seed)
        smc = library.SMC(fk=problem, N=count, collect=[collectors.Moments()])
        smc.run()
        moments = np.array(
            [[np.ravel(step[name])[0] for name in ("mean", "var")] for step in smc.summaries.moments]
        )
        return [smc.logLt, *moments.mean(axis=0)]

    return run


def volatility(data: str, particles: int) -> Run:
    return _filter(
        models.Bootstrap(models.StochVol(mu=1.0, rho=0.9, sigma=1.0), np.load(data)[:, 0]), particles
    )


def linear(data: str, particles: int, A: list[list[float]]) -> Run:
    model = kalman.MVLinearGauss(F=np.array(A), G=np.eye(4), covX=np.eye(4), covY=np.eye(4))
    return _filter(models.GuidedPF(model, list(np.load(data))), particles)


def pmmh(data: str, particles: int, iterations: int) -> Run:
    y, start = np.load(data)[:, 0], {"mu": 2 * np.log(0.65), "rho": 0.978, "sigma": 0.16}
    prior = distributions.StructDist(
        {
            "mu": distributions.Normal(scale=10),
            "rho": distributions.Uniform(-1, 1),
            "sigma": distributions.Gamma(1, 1),
        }
    )
    theta = np.array([tuple(start[name] for name, _ in prior.dtype)], dtype=prior.dtype)

    def run(seed: int) -> tuple[list[float], float]:
        _seed(seed)
        once = library.SMC(fk=models.Bootstrap(models.StochVol(**start), y), N=particles)
        once.run()
        # Steps this short stay inside the prior, so that every iteration runs a filter, as each of ours does.
        keys = {"theta0": theta, "adaptive": False, "rw_cov": 1e-6 * np.eye(3)}
        chain = mcmc.PMMH(
            ssm_cls=models.StochVol, prior=prior, data=y, Nx=particles, niter=iterations, **keys
        )
        began = perf_counter()
        chain.run()
        return [once.logLt], (perf_counter() - began) / iterations

    return run


def resampler(scheme: str, count: int) -> Run:
    weights = np.random.default_rng(0).dirichlet(np.ones(count))

    def run(seed: int) -> tuple[list[float], float]:
        _seed(seed)
        start = perf_counter()
        ancestors = resampling.resampling(scheme, weights)
        seconds = perf_counter() - start
        return [count * weights[ancestors].mean()], seconds

    return run
