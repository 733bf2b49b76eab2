"""Particle marginal Metropolis-Hastings: a random walk over the parameters, judged by a noisy likelihood.

A chain keeps the estimate at its current point, and so has the exact posterior as its law (Andrieu, Doucet and
Holenstein 2010).
"""

import math
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from pis.core.errors import NumericalError
from pis.core.findings import About, Finding, Gravity
from pis.core.settings import Count
from pis.core.types import Array, Rng, Table
from pis.samplers.base import Context
from pis.samplers.learning.learner import Fitted, LikelihoodLearner
from pis.samplers.learning.propriety import check_posterior_exists
from pis.samplers.learning.resolution import resolution_warning
from pis.samplers.learning.states import states_over_draws
from pis.samplers.learning.tables import BAND, add_parameters, arviz_file, parameter_table
from pis.samplers.learning.walls import wall_warning_of_draws
from pis.samplers.likelihood.base import Likelihood

_START_ATTEMPTS = 200
_FIRST_STEP = 0.2  # in free coordinates
_LONGEST_STEP = 3.0  # a longer one crosses most of a bounded prior's range
_STEP_VARIETY = 0.4  # the sd of a step's log-length, for posteriors whose width changes from place to place
_WANTED_ACCEPTANCE = 0.25
_ADAPTATION_RATE = 0.2
_BEST_SCALE = 2.38  # of a random walk on a Gaussian (Roberts, Gelman and Gilks 1997)
_WINDOWS = (0.15, 0.3, 0.5, 0.75, 1.0)  # of the warm-up; the proposal is refitted at the end of each
_LEAST_HISTORY = 20  # iterations, before a refit
_REFRESHED = 0.5  # of the warm-up
_SEGMENTS = 20  # the chains report back after each, so that progress shows
_NOISE_POINTS = 16
_LEAST_ADVISED_PARTICLES = 10
_R_HAT_LIMIT = 1.05
_LEAST_ESS = 100
_NOISE_LIMIT = 1.7  # beyond it a chain's efficiency falls steeply (Doucet et al. 2015)


class _Point(NamedTuple):
    u: Array
    log_prior: float
    log_likelihood: float

    @property
    def log_posterior(self) -> float:
        return self.log_prior + self.log_likelihood


class _Chain:
    """Far from the posterior the likelihood is so noisy that a lucky estimate would trap the chain. So early
    warm-up estimates the current point afresh at each step; the kept draws come from a fixed, exact kernel."""

    def __init__(self, likelihood: Likelihood, warm_up: int, rng: Rng) -> None:
        self.warm_up = warm_up
        self.rng = rng
        self.current = self._first_point(likelihood)
        self.root = _FIRST_STEP * np.eye(len(self.current.u))  # of the proposal's covariance
        self.rows: list[Array] = []  # each is u, then its log-likelihood
        self.accepted = 0  # after the warm-up

    def _scored(self, likelihood: Likelihood, u: Array) -> _Point:
        log_prior = float(likelihood.family.log_prior(u))
        if log_prior > -math.inf:
            return _Point(u, log_prior, likelihood.at_one(u, self.rng))
        return _Point(u, log_prior, -math.inf)

    def _first_point(self, likelihood: Likelihood) -> _Point:
        start = likelihood.family.start
        for attempt in range(_START_ATTEMPTS):
            scatter = 0.5 + attempt / 50  # ever wider, while no point is possible
            point = self._scored(likelihood, start + scatter * self.rng.standard_normal(len(start)))
            if point.log_posterior > -math.inf:
                return point
        raise NumericalError(
            "No parameters near the configured ones can explain the data. "
            "Start from other values, or use more particles."
        )

    def advance(self, likelihood: Likelihood, until: int) -> None:
        window_ends = {int(share * self.warm_up) for share in _WINDOWS}
        for iteration in range(len(self.rows), until):
            refreshing = iteration < _REFRESHED * self.warm_up
            if refreshing:
                self.current = self._scored(likelihood, self.current.u)
            moved = self._step(likelihood)
            self.rows.append(np.append(self.current.u, self.current.log_likelihood))
            if moved and iteration >= self.warm_up:
                self.accepted += 1
            if refreshing:
                self._rescale(moved)
            if iteration + 1 in window_ends and iteration >= _LEAST_HISTORY:
                self._refit(np.array(self.rows[iteration // 2 :])[:, :-1])

    def _step(self, likelihood: Likelihood) -> bool:
        """Returns whether it moved."""
        length = math.exp(_STEP_VARIETY * self.rng.standard_normal())
        step = length * self.root @ self.rng.standard_normal(len(self.root))
        offered = self._scored(likelihood, self.current.u + step)
        moved = offered.log_posterior - self.current.log_posterior > -self.rng.standard_exponential()
        if moved:
            self.current = offered
        return moved

    def _rescale(self, moved: bool) -> None:
        factor = math.exp(_ADAPTATION_RATE * (moved - _WANTED_ACCEPTANCE))
        self.root *= min(factor, _LONGEST_STEP / np.abs(self.root).max())

    def _refit(self, window: Array) -> None:
        """The old proposal, at half its length, keeps the new usable after a window with few distinct points."""
        size = window.shape[1]
        distinct = len(np.unique(window[:, 0]))
        fitted = np.atleast_2d(np.cov(window.T, bias=True)) * _BEST_SCALE**2 / size
        halved = 0.25 * self.root @ self.root.T
        trust = distinct / (distinct + 2 * size)
        self.root = np.linalg.cholesky(trust * fitted + (1 - trust) * halved)


def _advanced(likelihood: Likelihood, task: tuple[_Chain, int]) -> _Chain:
    chain, until = task
    steps = until - len(chain.rows)
    with likelihood.context.scheduler.bar(steps, "step", "One chain's stretch") as bar:
        for _ in range(steps):
            chain.advance(likelihood, len(chain.rows) + 1)
            bar.update()
    return chain


class Pmmh(LikelihoodLearner):
    iterations: Annotated[int, Field(ge=20)]
    warm_up: Annotated[float, Field(ge=0, le=0.8)]
    chains: Count

    prefers_exact: ClassVar[bool] = False

    def fit(self, likelihood: Likelihood) -> Fitted:
        context = likelihood.context
        family = likelihood.family
        chains = self._run_chains(likelihood, context)

        rows = np.array([chain.rows[chain.warm_up :] for chain in chains]).transpose(2, 0, 1)
        draws = family.values(rows[:-1])  # (parameters, chains, iterations)
        points = rows[:-1].reshape(len(family.start), -1)
        log_likelihoods = rows[-1].ravel()
        weights = np.ones(len(log_likelihoods))
        table = _parameter_table(family.names, draws)
        noise = _noise_at_draws(likelihood, points, log_likelihoods)
        # The variance falls as 1 / N, and about 1 is the most efficient (Pitt et al. 2012).
        advised = max(_LEAST_ADVISED_PARTICLES, math.ceil(likelihood.particles * noise**2))

        estimate = states_over_draws(likelihood, points, weights)
        estimate.metrics = {
            "r_hat": max(table["r_hat"]),
            "ess": min(table["ess"]),
            "acceptance_rate": sum(chain.accepted for chain in chains) / len(weights),
        }
        if likelihood.is_noisy:
            estimate.metrics |= {"log_likelihood_sd": noise, "advised_particles": advised}
        add_parameters(estimate, table)
        estimate.warnings.add(
            _mixing_warning(table),
            _noise_warning(noise, advised),
            wall_warning_of_draws(family, points, weights),
        )
        top = points[:, np.argmax(log_likelihoods + family.log_prior(points))]
        estimate.warnings.add(check_posterior_exists(likelihood, top, is_top=True))
        estimate.warnings.add(resolution_warning(family, top, table))
        if context.detailed:
            estimate.tables["draws"] = _draws_table(family.names, draws, log_likelihoods)
            estimate.tables["draws.json"] = arviz_file(family.names, draws)
        return Fitted(estimate, likelihood, points, weights)

    def _run_chains(self, likelihood: Likelihood, context: Context) -> list[_Chain]:
        warm_up = int(self.warm_up * self.iterations)
        chains = [_Chain(likelihood, warm_up, rng) for rng in context.rng.spawn(self.chains)]
        segment_ends = np.unique(np.linspace(0, self.iterations, _SEGMENTS + 1).astype(int))[1:]
        with context.scheduler.bar(self.iterations, "iteration", "Running the chains") as bar:
            for until in segment_ends:
                done = len(chains[0].rows)
                chains = list(likelihood.map(_advanced, [(chain, until) for chain in chains]))
                bar.update(until - done)
        return chains


def _noise_at_draws(likelihood: Likelihood, points: Array, log_likelihoods: Array) -> float:
    """At the better half: on a curved ridge their centre is no typical point, nor is a chain still on its way."""
    better = points[:, log_likelihoods >= np.median(log_likelihoods)]
    evenly_spaced = np.linspace(0, better.shape[1] - 1, _NOISE_POINTS).astype(int)
    return likelihood.noise(better[:, evenly_spaced])


def _parameter_table(names: list[str], draws: Array) -> Table:
    """draws is (parameters, chains, iterations)."""
    from pis.samplers.learning.mixing import bulk_ess, r_hat

    pooled = draws.reshape(len(names), -1)
    return parameter_table(
        names,
        mean=pooled.mean(axis=1),
        sd=pooled.std(axis=1),
        band=np.quantile(pooled, BAND, axis=1).T,
        ess=[bulk_ess(chains) for chains in draws],
        r_hat=[r_hat(chains) for chains in draws],
    )


def _draws_table(names: list[str], draws: Array, log_likelihoods: Array) -> Table:
    chain, number = np.indices(draws.shape[1:]).reshape(2, -1)
    parameters = dict(zip(names, draws.reshape(len(names), -1), strict=True))
    return {"chain": chain, "draw": number, **parameters, "log_likelihood": log_likelihoods}


def _mixing_warning(table: Table) -> Finding | None:
    worst = int(np.argmax(table["r_hat"]))
    r_hat = table["r_hat"][worst]
    ess = min(table["ess"])
    if r_hat > _R_HAT_LIMIT or ess < _LEAST_ESS:
        return Finding(
            "unmixed",
            About.SAMPLING,
            Gravity.GRAVE,
            message=f"The chains have not mixed: R-hat is up to {r_hat:.2f} "
            f"(for {table['parameter'][worst]}; aim for under {_R_HAT_LIMIT}) and the "
            f"least ESS is {ess:.0f} (aim for over {_LEAST_ESS}).",
            way_out="Raise sampler.iterations, start nearer the answer, or learn fewer parameters.",
        )
    return None


def _noise_warning(noise: float, advised: int) -> Finding | None:
    if noise > _NOISE_LIMIT:
        return Finding(
            "noisy",
            About.PARAMETERS,
            Gravity.GRAVE,
            message=f"The log-likelihood estimate has a standard deviation of {noise:.1f}, "
            "which makes chains stick.",
            way_out=f"Use particles={advised} to bring it near 1, or a better sampler.likelihood.",
        )
    return None
