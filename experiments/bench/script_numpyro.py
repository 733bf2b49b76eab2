"""NUTS on a file of returns, with a chain on each core, until each volatility parameter has the ESS that is asked for.

Usage: script_numpyro FILE ESS CHAINS. It is compiled once, starts near the answer, and draws no plots.
"""

import sys
from typing import Any

import jax
import numpy as np
import numpyro
from scipy import special

from experiments.bench.peer_numpyro import WARM_UP, bulk_ess, started_chain, stepping

_DRAWS_A_ROUND = 250  # of each chain, between two looks at the ESS


def main(path: str, wanted_ess: float, chains: int) -> None:
    numpyro.set_host_device_count(chains)
    first, step = started_chain(np.loadtxt(path, skiprows=1))

    def one_round(state: Any) -> Any:
        return jax.lax.scan(stepping(step), state, length=_DRAWS_A_ROUND)

    keys = jax.random.split(jax.random.PRNGKey(0), chains)
    states = jax.pmap(lambda key: first._replace(rng_key=key))(keys)
    advance = jax.pmap(one_round)
    for _ in range(WARM_UP // _DRAWS_A_ROUND):
        states, _ = advance(states)
    free = np.empty((3, chains, 0))
    ess = 0.0
    while ess < wanted_ess:
        states, draws = advance(states)
        free = np.concatenate([free, np.moveaxis(draws, 2, 0)], axis=2)
        ess = min(map(bulk_ess, free))
    print(
        f"phi {(2 * special.expit(free[0]) - 1).mean():.4f}, sigma {np.exp(free[1] / 2).mean():.4f}, ess {ess:.0f}"
    )


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]))
