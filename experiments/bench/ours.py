"""pis, through the job and the `seconds` metric that pis-run uses; and the floors."""

from dataclasses import asdict, replace
from time import perf_counter
from typing import Any

import numba
import numpy as np

import pis
from experiments.bench.models import Autoregression, City, CompiledVolatility, OneFactor, PlainVolatility
from experiments.bench.peer_dapper import error_and_spread, readings_of
from experiments.bench.serve import Run
from experiments.own_model.epidemic import Epidemic
from experiments.write_docs import ROOT
from pis.config.build import build_job
from pis.core import random, resampling
from pis.core.types import Array, Dataset
from pis.machine.jit import stopwatch
from pis.machine.vector_math import exp
from pis.runner.replication import replicate


def _sampler(data: str, answer: Any, **choices: Any) -> Run:
    job = build_job({"data": {"path": data}, "quantiles": [], **choices})
    dataset = job.dataset(0)
    model = job.model.given(dataset)

    def run(seed: int) -> tuple[list[float], float]:
        # Only the first replication is asked for quantiles, so each timed one is given its levels.
        context = replace(job.context(seed + 1), levels=np.array(job.settings.quantiles, float))
        with np.errstate(all="ignore"), stopwatch() as seconds:
            estimate = job.sampler.run(model, dataset, context)
        return answer(estimate), seconds[0]

    return run


def _filtered(estimate: Any) -> list[float]:
    return [estimate.log_evidence, estimate.mean[:, 0].mean(), (estimate.sd[:, 0] ** 2).mean()]


def letkf(data: str, particles: int, radius: float, inflation: float) -> Run:
    """The file holds the truth, which each seed reads anew."""
    truth = np.load(data)
    sampler = {"name": "enkf", "radius": radius, "inflation": inflation}
    job = build_job({"model": "lorenz96", "sampler": sampler, "particles": particles, "quantiles": []})

    def run(seed: int) -> tuple[list[float], float]:
        readings = Dataset(readings_of(truth, seed), [])
        with stopwatch() as seconds:
            estimate = job.sampler.run(job.model, readings, job.context(seed + 1))
        return error_and_spread(truth, estimate.mean, estimate.sd**2), seconds[0]

    return run


def volatility(data: str, particles: int) -> Run:
    return _sampler(data, _filtered, model="stochastic_volatility", sampler="bootstrap", particles=particles)


def own_model(data: str, particles: int) -> Run:
    return _sampler(data, _filtered, model=PlainVolatility(), sampler="bootstrap", particles=particles)


def with_quantiles(data: str, particles: int) -> Run:
    return _sampler(
        data,
        _filtered,
        model="stochastic_volatility",
        sampler="bootstrap",
        particles=particles,
        quantiles=[0.05, 0.95],
    )


def own_compiled(data: str, particles: int) -> Run:
    return _sampler(data, _filtered, model=CompiledVolatility(), sampler="bootstrap", particles=particles)


def _epidemic(data: str, particles: int, model: Any) -> Run:
    """Resampling at every step, as pypomp does."""
    return _sampler(
        data,
        lambda estimate: _filtered(estimate)[:2],
        model=model,
        particles=particles,
        resampler={"name": "systematic", "trigger": "every"},
    )


def sir(data: str, particles: int) -> Run:
    return _epidemic(data, particles, ROOT / "tests/cases/sir.yaml")


def sir_compiled(data: str, particles: int) -> Run:
    model = Epidemic(
        contact=3.788052948,
        recovery=2,
        reported=0.0578516364,
        dispersion=10,
        susceptible=0.5884615385,
        population=38000,
        steps=42,
    )
    return _epidemic(data, particles, model)


def city(data: str, particles: int) -> Run:
    return _epidemic(data, particles, City())


def growth(data: str, particles: int, sampler: str = "bootstrap") -> Run:
    return _sampler(
        data,
        lambda estimate: [estimate.mean.mean()],
        model="nonlinear_growth",
        sampler=sampler,
        particles=particles,
    )


def growth_unscented(data: str, particles: int) -> Run:
    return growth(data, particles, "unscented")


def kalman(data: str) -> Run:
    job = build_job(
        {
            "data": {"path": data},
            "model": {"name": "structural", "slope": True, "seasons": 12, "m0": 0, "P0": 10},
        }
    )
    dataset = job.dataset(0)
    context = job.context(1)
    model = job.model.given(dataset)
    return lambda seed: [round(job.sampler.log_evidence(model, dataset, context), 5)]


def _row_by_row(data: str, model: Any, sampler: str, **keys: Any) -> Run:
    rows = list(np.load(data))

    def run(seed: int) -> tuple[list[float], float]:
        live = pis.Filter(model, sampler, seed=seed, **keys)
        with stopwatch() as seconds:
            updates = [live.update(y) for y in rows]
        means = np.array([update.mean for update in updates])
        sds = np.array([update.sd for update in updates])
        return [updates[-1].log_evidence, means[:, 0].mean(), (sds[:, 0] ** 2).mean()], seconds[0]

    return run


def live_volatility(data: str, particles: int) -> Run:
    return _row_by_row(data, "stochastic_volatility", "bootstrap", particles=particles)


def live_kalman(data: str, **matrices: Any) -> Run:
    """The peer is not asked for the evidence, which would slow it several times."""
    run = _row_by_row(data, {"name": "linear_gaussian", **matrices}, "kalman")

    def without_evidence(seed: int) -> tuple[list[float], float]:
        answer, seconds = run(seed)
        return answer[1:], seconds

    return without_evidence


def _exact_fit(data: str, model: type, priors: dict[str, Any]) -> Run:
    """One start, from the class's defaults, with standard errors and the states."""
    node = {"_target_": f"{model.__module__}.{model.__name__}", **asdict(model()), "priors": priors}
    sampler = {"name": "mle", "starts": 1}
    return _sampler(data, lambda estimate: [estimate.metrics["log_likelihood"]], model=node, sampler=sampler)


def var(data: str) -> Run:
    return _exact_fit(data, Autoregression, {"A": ["normal", 0, 0.5], "Q": ["inverse_wishart", 4, 1]})


def factor(data: str) -> Run:
    variances = {f"variances_{k}": ["half_normal", 10] for k in range(6)}
    return _exact_fit(data, OneFactor, {"loadings": ["normal", 0, 2], "phi": ["normal", 0, 0.5], **variances})


def linear(data: str, particles: int, A: list[list[float]]) -> Run:
    model = {"name": "linear_gaussian", "A": A, "Q": 1, "C": 1, "R": 1, "P0": 0}
    return _sampler(data, _filtered, model=model, sampler="optimal", particles=particles)


def pmmh(data: str, particles: int, iterations: int) -> Run:
    """One chain without warm-up. The time of the noise estimate and the final filter is charged to it too."""
    model = {"name": "stochastic_volatility", "nu": 0, "phi": 0.978, "sigma": 0.16, "beta": 0.65}
    length = 20 * iterations  # our iterations are that much quicker than the peer's
    sampler = {"name": "pmmh", "iterations": length, "chains": 1, "warm_up": 0}
    chain = _sampler(data, lambda estimate: [], model=model, sampler=sampler, particles=particles)
    likelihood = _sampler(data, lambda estimate: [estimate.log_evidence], model=model, particles=particles)
    return lambda seed: (likelihood(seed)[0], chain(seed)[1] / length)


def learn(data: str) -> Run:
    """The time for 1000 effective draws, adaptation and the averaged states included."""
    job = build_job({"data": {"path": data}, "model": "stochastic_volatility", "sampler": "learn"})

    def run(seed: int) -> tuple[list[float], float]:
        metrics = replicate(job, seed + 1).metrics
        return [metrics["mean_phi"], metrics["mean_sigma"]], 1000 * metrics["seconds"] / metrics["ess"]

    return run


def rbpf(data: str, particles: int) -> Run:
    return _sampler(data, _filtered, model="maneuvering_target", sampler="rbpf", particles=particles)


def mpmc(data: str, particles: int, count: int, noise_var: float) -> Run:
    model = {"name": "sinusoids", "count": count, "noise_var": noise_var, "amplitude_var": 5}
    return _sampler(
        data,
        lambda estimate: np.sort(estimate.mean[0, :count] % 1),
        model=model,
        sampler="mpmc",
        particles=particles,
    )


def eis_mt(data: str, particles: int) -> Run:
    return _sampler(
        data,
        lambda estimate: estimate.mean.mean(axis=0),
        model="temperature",
        sampler="eis_mt",
        particles=particles,
    )


def resampler(scheme: str, count: int) -> Run:
    weights = np.random.default_rng(0).dirichlet(np.ones(count))
    work = np.empty(count + 1)
    ancestors = np.empty(count, np.int64)

    def run(seed: int) -> tuple[list[float], float]:
        lanes = random.seed_lanes(np.random.default_rng(seed))
        start = perf_counter()
        resampling.resample(resampling.SCHEMES.index(scheme), weights, 1.0, lanes, work, ancestors)
        seconds = perf_counter() - start
        return [count * weights[ancestors].mean()], seconds

    return run


@numba.njit(error_model="numpy")
def _own_floor(lanes: Array, normals: Array, out: Array) -> None:
    for _ in range(1000):
        random.fill_normal(lanes, normals)
        for i in range(out.size):
            out[i] = exp(normals[i])
        for i in range(out.size):
            out[i] = exp(-out[i])


def own_floor(data: str, particles: int) -> Run:
    """Only the normals, and two exponentials a particle."""

    def run(seed: int) -> list[float]:
        _own_floor(random.seed_lanes(np.random.default_rng(seed)), *np.empty((2, particles)))
        return []

    return run
