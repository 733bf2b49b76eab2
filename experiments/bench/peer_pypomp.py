"""pypomp 1.1 through its functional interface, with its fast approximate draws in its default float32."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy.special import gammaln, xlogy
from pypomp import functional
from pypomp.random import fast_binomial, fast_gamma, fast_poisson

from experiments.bench.serve import Run


def _negative_binomial(y: Any, size: float, mean: Any) -> Any:
    return (
        gammaln(y + size)
        - gammaln(size)
        - gammaln(y + 1)
        + size * jnp.log(size / (size + mean))
        + xlogy(y, mean / (size + mean))
    )


def _filter(
    data: str, particles: int, start: dict[str, float], step: Any, size: float, reported: float
) -> Run:
    y = np.load(data)[:, 0]

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
        return start

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        return _negative_binomial(Y_["cases"], size, theta_["reported"] * X_["H"])

    problem = pypomp.Pomp(
        ys=pd.DataFrame({"cases": y}, np.arange(1.0, len(y) + 1)),
        theta=pypomp.PompParameters({"reported": reported}),
        statenames=list(start),
        t0=0.0,
        rinit=rinit,
        rproc=step,
        dmeas=dmeas,
        nstep=7,
        accumvars=("H",),
    ).to_struct()

    @jax.jit
    def run(seed: int) -> Any:
        filtered = functional.pfilter(
            problem, jnp.array([[reported]]), particles, jax.random.key(seed)[None, None], filter_mean=True
        )
        return jnp.array([filtered["logLik"].sum(), filtered["filter_mean"][..., 0].mean()])

    return lambda seed: np.asarray(run(seed))


def sir(data: str, particles: int) -> Run:
    def step(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        chances = -jnp.expm1(-jnp.array([3.788052948 * X_["I"] / 38000, 2.0]) * dt)
        infected, recovered = fast_binomial(key, jnp.array([X_["S"], X_["I"]]), chances)
        return {"S": X_["S"] - infected, "I": X_["I"] + infected - recovered, "H": X_["H"] + recovered}

    return _filter(
        data, particles, {"S": 22362.0, "I": 1.0, "H": 0.0}, step, size=10.0, reported=0.0578516364
    )


def city(data: str, particles: int) -> Run:
    def step(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        keys = jax.random.split(key, 3)
        contact = 23 * (1 + 0.1 * jnp.cos(2 * jnp.pi * (t + dt) / 52))
        force = contact * (X_["I"] + 3) / 3e6 * 0.01 * fast_gamma(keys[0], dt / 0.01)
        chances = -jnp.expm1(-jnp.array([force, 0.9 * dt, 1.4 * dt]))
        exposed, infectious, recovered = fast_binomial(
            keys[1], jnp.array([X_["S"], X_["E"], X_["I"]]), chances
        )
        return {
            "S": X_["S"] + fast_poisson(keys[2], 1150 * dt) - exposed,
            "E": X_["E"] + exposed - infectious,
            "I": X_["I"] + infectious - recovered,
            "H": X_["H"] + recovered,
        }

    return _filter(
        data, particles, {"S": 180_000.0, "E": 1500.0, "I": 1000.0, "H": 0.0}, step, size=20.0, reported=0.5
    )
