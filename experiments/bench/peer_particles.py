"""Chopin's particles 0.4, with each model as hand-written NumPy, its fastest form."""

from time import perf_counter
from typing import Any

import numpy as np
import particles as library
from particles import collectors, distributions, mcmc, resampling
from particles import state_space_models as models

from experiments.bench.serve import Run

_RNG = np.random.Generator(np.random.SFC64(0))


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


class _Volatility(library.FeynmanKac):
    """The same NumPy as our user's model, which is over twice as fast as the library's distribution classes."""

    def __init__(self, y: Any) -> None:
        self.y = y
        self.T = len(y)

    def M0(self, N: int) -> Any:
        return 1 + _RNG.standard_normal(N) / np.sqrt(0.19)

    def M(self, t: int, xp: Any) -> Any:
        return 0.1 + 0.9 * xp + _RNG.standard_normal(len(xp))

    def logG(self, t: int, xp: Any, x: Any) -> Any:
        return -0.5 * (np.log(2 * np.pi) + x + self.y[t] ** 2 * np.exp(-x))

    def default_moments(self, W: Any, X: Any) -> Any:
        mean = W @ X
        return {"mean": mean, "var": W @ (X - mean) ** 2}


class _QuickPersistent(models.Bootstrap):
    """Likewise for any parameters, as PMMH's fk_cls."""

    def M(self, t: int, xp: Any) -> Any:
        model = self.ssm
        return model.mu * (1 - model.rho) + model.rho * xp + model.sigma * _RNG.standard_normal(len(xp))

    def logG(self, t: int, xp: Any, x: Any) -> Any:
        return -0.5 * (np.log(2 * np.pi) + x + self.data[t] ** 2 * np.exp(-x))


class _Optimal(library.FeynmanKac):
    """The optimal proposal for identity noises, with its constant matrices worked out beforehand."""

    def __init__(self, y: Any, A: Any) -> None:
        self.y = y
        self.T = len(y)
        self.A = A.T.copy()

    def M0(self, N: int) -> Any:
        return self.M(0, np.zeros((N, 4)))

    def M(self, t: int, xp: Any) -> Any:
        return 0.5 * (xp @ self.A + self.y[t]) + 0.5**0.5 * _RNG.standard_normal(xp.shape)

    def logG(self, t: int, xp: Any, x: Any) -> Any:
        gaps = self.y[t] - (0 * x if xp is None else xp @ self.A)
        return -0.25 * np.einsum("ij,ij->i", gaps, gaps) - 2 * np.log(4 * np.pi)

    default_moments = _Volatility.default_moments


def volatility(data: str, particles: int) -> Run:
    return _filter(_Volatility(np.load(data)[:, 0]), particles)


def linear(data: str, particles: int, A: list[list[float]]) -> Run:
    return _filter(_Optimal(np.load(data), np.array(A)), particles)


def pmmh(data: str, particles: int, iterations: int) -> Run:
    y = np.load(data)[:, 0]
    start = {"mu": 2 * np.log(0.65), "rho": 0.978, "sigma": 0.16}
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
        keys = {"theta0": theta, "fk_cls": _QuickPersistent, "adaptive": False, "rw_cov": 1e-6 * np.eye(3)}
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
