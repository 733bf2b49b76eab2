"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010)."""

import math
from dataclasses import replace
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from pis.contract.model import Model
from pis.core.errors import NumericalError
from pis.core.findings import About, Finding, Findings, Gravity
from pis.core.settings import Count
from pis.core.types import Array, Dataset, Estimate, Rng, Table
from pis.samplers.base import Context
from pis.samplers.learning.learner import LikelihoodLearner, Likelihoods, mixed_states
from pis.samplers.learning.tables import BAND, add_parameters, arviz_file, parameter_table
from pis.samplers.learning.walls import wall_warning_of_draws

_WINDOWS = (0.15, 0.3, 0.5, 0.75, 1.0)  # of the warm-up; the proposal is refitted at the end of each
_REFRESHED = 0.5  # of the warm-up
_NOISE_POINTS, _SEGMENTS = 16, 20
_R_HAT_LIMIT, _LEAST_ESS, _NOISE_LIMIT = 1.05, 100, 1.7


def _refitted(window: Array, root: Array) -> Array:
    """A little of the old proposal keeps this usable after a window with few distinct points."""
    size, distinct = window.shape[1], len(np.unique(window[:, 0]))
    fitted = np.atleast_2d(np.cov(window.T, bias=True)) * 2.38**2 / size
    share = distinct / (distinct + 2 * size)
    return np.linalg.cholesky(share * fitted + (1 - share) * 0.25 * root @ root.T)


class _Chain:
    """Far from the posterior the likelihood is so noisy that a lucky estimate would trap the chain. So early
    warm-up estimates the current point afresh at each step; the kept draws come from a fixed, exact kernel."""

    def __init__(self, likelihoods: Likelihoods, warm_up: int, rng: Rng) -> None:
        self.warm_up, self.rng, self.accepted = warm_up, rng, 0
        start = likelihoods.family.start
        self.root, self.rows = (
            0.2 * np.eye(len(start)),
            list[Array](),
        )  # each row is u, then its log-likelihood
        for attempt in range(200):
            self.u = start + (0.5 + attempt / 50) * rng.standard_normal(len(start))
            self.scores = self._scores(likelihoods, self.u)
            if sum(self.scores) > -math.inf:
                return
        raise NumericalError(
            "No parameters near the configured ones can explain the data. "
            "Start from other values, or use more particles."
        )

    def _scores(self, likelihoods: Likelihoods, u: Array) -> tuple[float, float]:
        log_prior = float(likelihoods.family.log_prior(u))
        return log_prior, likelihoods.one(u, self.rng) if log_prior > -math.inf else -math.inf

    def advanced(self, likelihoods: Likelihoods, until: int) -> "_Chain":
        rng, ends = self.rng, {int(share * self.warm_up) for share in _WINDOWS}
        for i in range(len(self.rows), until):
            refreshing = i < _REFRESHED * self.warm_up
            if refreshing:
                self.scores = self._scores(likelihoods, self.u)
            # Steps of varied length cope with posteriors whose width changes from place to place.
            offered = self.u + math.exp(0.4 * rng.standard_normal()) * self.root @ rng.standard_normal(
                len(self.u)
            )
            new = self._scores(likelihoods, offered)
            if moved := sum(new) - sum(self.scores) > -rng.standard_exponential():
                self.u, self.scores = offered, new
            self.rows.append(np.append(self.u, self.scores[1]))
            self.accepted += moved and i >= self.warm_up
            if refreshing:
                self.root *= min(math.exp(0.2 * (moved - 0.25)), 3 / np.abs(self.root).max())
            if i + 1 in ends and i >= 20:
                self.root = _refitted(np.array(self.rows[i // 2 :])[:, :-1], self.root)
        return self


def _parameter_table(names: list[str], draws: Array) -> Table:
    """draws is (parameters, chains, iterations)."""
    from pis.samplers.learning.mixing import bulk_ess, r_hat

    flat, mixing = draws.reshape(len(names), -1), (list(map(bulk_ess, draws)), list(map(r_hat, draws)))
    return parameter_table(
        names, flat.mean(axis=1), flat.std(axis=1), np.quantile(flat, BAND, axis=1).T, *mixing
    )


class Pmmh(LikelihoodLearner):
    iterations: Annotated[int, Field(ge=20)]
    warm_up: Annotated[float, Field(ge=0, le=0.8)]
    chains: Count

    prefers_exact: ClassVar[bool] = False

    def _chains(self, likelihoods: Likelihoods, context: Context) -> list[_Chain]:
        """In segments, so that progress shows."""
        portable = replace(likelihoods, context=context.bare())
        chains = [
            _Chain(portable, int(self.warm_up * self.iterations), rng)
            for rng in context.rng.spawn(self.chains)
        ]
        with context.parts.bar(self.iterations, "iteration") as bar:
            for until in np.unique(np.linspace(0, self.iterations, _SEGMENTS + 1).astype(int))[1:]:
                done = len(chains[0].rows)
                chains = list(
                    context.parts.map(_Chain.advanced, [(chain, portable, until) for chain in chains])
                )
                bar.update(until - done)
        return chains

    def _warnings(self, table: Table, noise: float, advised: int) -> Findings:
        found = Findings()
        worst = int(np.argmax(table["r_hat"]))
        if table["r_hat"][worst] > _R_HAT_LIMIT or min(table["ess"]) < _LEAST_ESS:
            found.add(
                Finding(
                    "unmixed",
                    About.SAMPLING,
                    Gravity.GRAVE,
                    message=f"The chains have not mixed: R-hat is up to {table['r_hat'][worst]:.2f} "
                    f"(for {table['parameter'][worst]}; aim for under {_R_HAT_LIMIT}) and the "
                    f"least ESS is {min(table['ess']):.0f} (aim for over {_LEAST_ESS}).",
                    way_out="Raise sampler.iterations, start nearer the answer, or learn fewer parameters.",
                )
            )
        if noise > _NOISE_LIMIT:
            found.add(
                Finding(
                    "noisy",
                    About.PARAMETERS,
                    Gravity.GRAVE,
                    message=f"The log-likelihood estimate has a standard deviation of {noise:.1f}, "
                    "which makes chains stick.",
                    way_out=f"Use particles={advised} to bring it near 1, or a better sampler.likelihood.",
                )
            )
        return found

    def run(self, model: Model, data: Dataset, context: Context) -> Estimate:
        likelihoods = self.likelihoods(model, data, context)
        chains, family = self._chains(likelihoods, context), likelihoods.family
        rows = np.array([chain.rows[chain.warm_up :] for chain in chains]).transpose(2, 0, 1)
        draws, u = family.values(rows[:-1]), rows[:-1].reshape(len(rows) - 1, -1)
        # At the better half of the draws: on a curved ridge their centre is no typical point, nor is a chain that is
        # still on its way.
        better = u[:, rows[-1].ravel() >= np.median(rows[-1])]
        noise = likelihoods.noise(better[:, np.linspace(0, better.shape[1] - 1, _NOISE_POINTS).astype(int)])
        # The variance falls as 1 / N, and about 1 is the most efficient (Pitt et al. 2012).
        advised, table = (
            max(10, math.ceil(context.particles * noise**2)),
            _parameter_table(family.names, draws),
        )
        estimate = mixed_states(likelihoods, u, np.ones(u.shape[1]))
        rate = sum(chain.accepted for chain in chains) / u.shape[1]
        estimate.metrics = {"r_hat": max(table["r_hat"]), "ess": min(table["ess"]), "acceptance_rate": rate}
        if self.inner.uses_particles:
            estimate.metrics |= {"log_likelihood_sd": noise, "advised_particles": advised}
        add_parameters(estimate, table)
        estimate.warnings.add(*self._warnings(table, noise, advised))
        estimate.warnings.add(wall_warning_of_draws(family, u, np.ones(u.shape[1])))
        if context.detailed:
            chain, number = np.indices(draws.shape[1:]).reshape(2, -1)
            columns = {"chain": chain, "draw": number} | dict(
                zip(family.names, draws.reshape(len(draws), -1), strict=True)
            )
            estimate.tables |= {
                "draws": columns | {"log_likelihood": rows[-1].ravel()},
                "draws.json": arviz_file(family.names, draws),
            }
        return estimate
