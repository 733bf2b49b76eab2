"""NumPyro's NUTS on the volatility model, non-centred, under Kim, Shephard and Chib's priors. Compilation is not timed."""

from time import perf_counter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as laws
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import init_to_value
from numpyro.infer.hmc import hmc
from numpyro.infer.util import initialize_model
from scipy import special, stats

from experiments.bench.serve import Run

numpyro.enable_x64()
WARM_UP = 500
_DRAWS = 2000


def _volatility(y: Any) -> None:
    phi = 2 * numpyro.sample("share", laws.Beta(20, 1.5)) - 1
    sigma = jnp.sqrt(numpyro.sample("variance", laws.InverseGamma(2.5, 0.025)))
    log_beta = numpyro.sample("log_beta", laws.ImproperUniform(laws.constraints.real, (), ()))
    shocks = sigma * numpyro.sample("shocks", laws.Normal().expand(y.shape))
    shocks = shocks.at[0].divide(jnp.sqrt(1 - phi**2))  # a stationary start

    def step(last: Any, shock: Any) -> tuple[Any, Any]:
        new = phi * last + shock
        return new, new

    _, x = jax.lax.scan(step, 0.0, shocks)
    numpyro.sample("y", laws.Normal(0, jnp.exp(log_beta + x / 2)), obs=y)


def bulk_ess(draws: Any) -> float:
    """Of the ranks' normal scores, with Blom's offsets (Vehtari et al. 2021). Each row is a chain."""
    scores = special.ndtri((stats.rankdata(draws) - 0.375) / (draws.size + 0.25))
    return float(effective_sample_size(scores.reshape(-1, draws.shape[-1])))


def started_chain(y: Any) -> tuple[Any, Any]:
    """Its first state, and the function that takes a state to the next."""
    start = init_to_value(
        values={"share": 0.98, "variance": 0.025, "log_beta": -0.4, "shocks": np.zeros(len(y))}
    )
    setup = initialize_model(
        jax.random.key(0), _volatility, model_args=(jnp.asarray(y),), init_strategy=start
    )
    begin, step = hmc(setup.potential_fn)
    return begin(setup.param_info, WARM_UP), step


def stepping(step: Any) -> Any:
    """For `lax.scan`, which then collects the three parameters in their free coordinates."""

    def kept(state: Any, _: Any) -> tuple[Any, Any]:
        state = step(state)
        return state, jnp.array([state.z[name] for name in ("share", "variance", "log_beta")])

    return kept


def learn(data: str) -> Run:
    first, step = started_chain(np.load(data)[:, 0])

    @jax.jit
    def chain(key: Any) -> Any:
        return jax.lax.scan(stepping(step), first._replace(rng_key=key), length=WARM_UP + _DRAWS)[1][WARM_UP:]

    compiled = chain.lower(jax.random.PRNGKey(0)).compile()

    def run(seed: int) -> tuple[list[float], float]:
        began = perf_counter()
        free = np.asarray(compiled(jax.random.PRNGKey(seed))).T
        seconds = perf_counter() - began
        phi = 2 * special.expit(free[0]) - 1
        sigma = np.exp(free[1] / 2)
        return [phi.mean(), sigma.mean()], 1000 * seconds / min(map(bulk_ess, free))

    return run
