"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010)."""

import json
import math
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field
from tqdm import tqdm

from pis.contract.asking import offers, unmet
from pis.contract.model import Model
from pis.contract.protocols import StateSpace, Static
from pis.core.errors import NumericalError, ZeroWeightError
from pis.core.settings import Count
from pis.core.types import Array, Dataset, Estimate, Rng, Table
from pis.samplers.base import Context, Sampler
from pis.samplers.learning.family import Family, Learner

_WINDOWS = (0.15, 0.3, 0.5, 0.75, 1.0)  # of the warm-up; the proposal is refitted at the end of each
_REFRESHED = 0.5  # of the warm-up
_NOISE_RUNS = 60
_R_HAT_LIMIT, _LEAST_ESS, _NOISE_LIMIT = 1.05, 100, 1.7


@dataclass
class _Posterior:
    family: Family
    inner: Sampler
    data: Dataset
    context: Context

    def __call__(self, u: Array, rng: Rng) -> float:
        """The log of an unbiased estimate of the density. A filter that loses all its particles gives zero."""
        log_prior = self.family.log_prior(u)
        model = self.family.at(u) if log_prior > -math.inf else None
        if model is None:
            return -math.inf
        try:
            return log_prior + self.inner.log_evidence(model, self.data, replace(self.context, rng=rng))
        except ZeroWeightError:
            return -math.inf


def _refitted(window: Array, root: Array) -> Array:
    """A little of the old proposal keeps this usable after a window with few distinct points."""
    size, distinct = window.shape[1], len(np.unique(window[:, 0]))
    fitted = np.atleast_2d(np.cov(window.T, bias=True)) * 2.38**2 / size
    share = distinct / (distinct + 2 * size)
    return np.linalg.cholesky(share * fitted + (1 - share) * 0.25 * root @ root.T)


def _find_start(posterior: _Posterior, rng: Rng) -> tuple[Array, float]:
    start = posterior.family.start
    for attempt in range(200):
        u = start + (0.5 + attempt / 50) * rng.standard_normal(len(start))
        if (score := posterior(u, rng)) > -math.inf:
            return u, score
    raise NumericalError(
        "No parameters near the configured ones can explain the data. "
        "Start from other values, or use more particles."
    )


def _run_chain(posterior: _Posterior, iterations: int, warm_up: int, rng: Rng) -> tuple[Array, float]:
    """The draws after warm-up, and the share of proposals that they accepted.

    Far from the posterior the likelihood is so noisy that a lucky estimate would trap the chain. So early
    warm-up estimates the current point afresh at each step; the kept draws come from a fixed, exact kernel.
    """
    with np.errstate(all="ignore"):
        u, score = _find_start(posterior, rng)
        root, draws = 0.2 * np.eye(len(u)), np.empty((iterations, len(u)))
        ends, accepted = {int(share * warm_up) for share in _WINDOWS}, 0
        for i in range(iterations):
            refreshing = i < _REFRESHED * warm_up
            if refreshing:
                score = posterior(u, rng)
            # Steps of varied length cope with posteriors whose width changes from place to place.
            offered = u + math.exp(0.4 * rng.standard_normal()) * root @ rng.standard_normal(len(u))
            new = posterior(offered, rng)
            if moved := new - score > -rng.standard_exponential():
                u, score = offered, new
            draws[i], accepted = u, accepted + (moved and i >= warm_up)
            if refreshing:
                root *= min(math.exp(0.2 * (moved - 0.25)), 3 / np.abs(root).max())
            if i + 1 in ends and i >= 20:
                root = _refitted(draws[i // 2 : i + 1], root)
    return draws[warm_up:], accepted / (iterations - warm_up)


def _parameter_table(names: list[str], draws: Array) -> Table:
    """draws is (parameters, chains, iterations)."""
    from pis.samplers.learning.mixing import bulk_ess, r_hat

    flat = draws.reshape(len(names), -1)
    low, high = np.quantile(flat, [0.05, 0.95], axis=1)
    table = {"parameter": names, "mean": flat.mean(axis=1), "sd": flat.std(axis=1), "q05": low, "q95": high}
    return table | {"ess": list(map(bulk_ess, draws)), "r_hat": list(map(r_hat, draws))}


def _draw_tables(names: list[str], draws: Array) -> dict[str, Table]:
    chain, number = np.indices(draws.shape[1:]).reshape(2, -1)
    content = json.dumps({"posterior": dict(zip(names, draws.tolist(), strict=True))})
    columns = {"chain": chain, "draw": number} | dict(zip(names, draws.reshape(len(names), -1), strict=True))
    return {"draws": columns, "draws.json": {"write": lambda path: path.write_text(content, "utf-8")}}


class Pmmh(Learner[Model]):
    iterations: Annotated[int, Field(ge=20)]
    warm_up: Annotated[float, Field(ge=0, le=0.8)]
    chains: Count
    likelihood: str | None
    inner: Any = None  # the sampler that `likelihood` names, filled in by the config builder

    has_parallel_parts: ClassVar[bool] = True
    can_smooth: ClassVar[bool] = True

    def objection(self, model: Model) -> str | None:
        return None if offers(model, Static) else unmet(model, StateSpace)

    def floats_a_particle(self, model: Model, steps: int) -> float:
        return self.inner.floats_a_particle(model, steps)

    def _chains(self, posterior: _Posterior, context: Context) -> list[tuple[Array, float]]:
        from joblib import Parallel, delayed, parallel_config

        warm_up = int(self.warm_up * self.iterations)
        tasks = [
            delayed(_run_chain)(posterior, self.iterations, warm_up, rng)
            for rng in context.rng.spawn(self.chains)
        ]
        with parallel_config("loky", inner_max_num_threads=1):
            chains = Parallel(min(context.workers, self.chains), return_as="generator", max_nbytes=None)(
                tasks
            )
            quiet = not context.detailed or None
            return list(tqdm(chains, total=self.chains, unit="chain", leave=False, disable=quiet))

    def _warnings(self, table: Table, noise: float, advised: int) -> dict[str, str]:
        found, worst = {}, int(np.argmax(table["r_hat"]))
        if table["r_hat"][worst] > _R_HAT_LIMIT or min(table["ess"]) < _LEAST_ESS:
            found["unmixed"] = (
                f"The chains have not mixed: R-hat is up to {table['r_hat'][worst]:.2f} (for "
                f"{table['parameter'][worst]}; "
                f"aim for under {_R_HAT_LIMIT}) and the least ESS is {min(table['ess']):.0f} (aim for "
                f"over {_LEAST_ESS}). "
                "Raise sampler.iterations, start nearer the answer, or learn fewer parameters."
            )
        if noise > _NOISE_LIMIT:
            found["noisy"] = (
                f"The log-likelihood estimate has a standard deviation of {noise:.1f}, which makes chains "
                "stick. "
                f"Use particles={advised} to bring it near 1, or a better sampler.likelihood."
            )
        return found

    def run(self, model: Model, data: Dataset, context: Context) -> Estimate:
        family = Family(model, self.priors)
        bare = replace(context, levels=np.empty(0), detailed=False, smoother=None)
        posterior = _Posterior(family, self.inner, data, bare)
        chains, rates = zip(*self._chains(posterior, context), strict=True)
        free = np.array(chains).transpose(2, 0, 1)
        centre, draws = np.median(free, axis=(1, 2)), family.values(free)
        scores = np.array([posterior(centre, context.rng) for _ in range(_NOISE_RUNS)])
        noise = float(np.std(scores, ddof=1)) if np.isfinite(scores).all() else 10.0
        # The variance falls as 1 / N, and about 1 is the most efficient (Pitt et al. 2012).
        advised = max(10, math.ceil(context.particles * noise**2))
        table = _parameter_table(family.names, draws)
        estimate = self.inner.run(family.at(centre) or model, data, context)
        estimate.log_evidence = None
        estimate.metrics = {
            f"mean_{name}": mean for name, mean in zip(family.names, table["mean"], strict=True)
        }
        estimate.metrics |= {
            "r_hat": max(table["r_hat"]),
            "ess": min(table["ess"]),
            "acceptance_rate": float(np.mean(rates)),
        }
        if self.inner.uses_particles:
            estimate.metrics |= {"log_likelihood_sd": noise, "advised_particles": advised}
        estimate.warnings |= self._warnings(table, noise, advised)
        if context.detailed:
            estimate.tables |= {"parameters": table, **_draw_tables(family.names, draws)}
        return estimate
