"""Sampling which sensors have failed, with the field integrated out.

Sensors are taken one at a time. Each particle is a set of failures so far and the Gaussian that it implies;
it splits in two at each sensor, and duplicate-free selection (Fearnhead and Clifford 2003) keeps the
population's size. With at least 2^K particles nothing is dropped, and the answer is exact.
"""

import math
from typing import ClassVar, NamedTuple

import numpy as np

from pis.contract.model import Model
from pis.core.resampling import draw_ancestors, select_without_duplicates
from pis.core.types import Array, Rng
from pis.core.weights import normalise
from pis.machine.jit import kernel
from pis.machine.vector_math import LOG_2PI
from pis.models.temperature.model import Temperature
from pis.samplers.base import Context
from pis.samplers.static.importance import Posterior, StaticSampler

_LEAST_DRAWS = 500  # for the quantiles, however few sets there are
_JITTER = 1e-12  # keeps a covariance definite after rounding; the prior's coordinates have variance one


class _Split(NamedTuple):
    """What became of the particles at one sensor."""

    sensor: int
    parents: Array
    working: Array


@kernel
def _children(
    means: Array,
    covs: Array,
    parents: Array,
    working: Array,
    crosses: Array,
    spreads: Array,
    innovations: Array,
) -> tuple[Array, Array]:
    """Copy each parent's Gaussian over the prior's coordinates, and update it if the sensor works."""
    rank = means.shape[1]
    new_means = np.empty((parents.size, rank))
    new_covs = np.empty((parents.size, rank, rank))
    for n in range(parents.size):
        parent = parents[n]
        cross = crosses[parent]
        for i in range(rank):
            gain = cross[i] / spreads[parent] if working[n] else 0.0
            new_means[n, i] = means[parent, i] + gain * innovations[parent]
            old_row = covs[parent, i]
            new_row = new_covs[n, i]
            for j in range(rank):
                new_row[j] = old_row[j] - gain * cross[j]
    return new_means, new_covs


def _failure_probabilities(history: list[_Split], weights: Array, size: int) -> Array:
    """Trace the final particles back through their ancestors."""
    probabilities = np.full(size, np.nan)
    ancestors = np.arange(len(weights))
    for split in reversed(history):
        probabilities[split.sensor] = weights @ (1 - split.working[ancestors])
        ancestors = split.parents[ancestors]
    return probabilities


def _draw_fields(
    model: Temperature, means: Array, covs: Array, weights: Array, rng: Rng
) -> tuple[Array, Array]:
    """Draws from the mixture of the particles' Gaussians, and their equal weights."""
    rank = means.shape[1]
    picks = draw_ancestors(weights, rng, max(len(weights), _LEAST_DRAWS))
    noise = rng.standard_normal((len(picks), rank, 1))
    roots = np.linalg.cholesky(covs + _JITTER * np.eye(rank))
    coordinates = means[picks] + (roots[picks] @ noise)[..., 0]
    return model.prior_mean + coordinates @ model.prior_root.T, np.full(len(picks), 1 / len(picks))


class Indicators(StaticSampler[Temperature]):
    # Without duplicates, a low ESS only says that one set dominates.
    warns_of_collapse: ClassVar[bool] = False

    def objection(self, model: Model) -> str | None:
        return None if isinstance(model, Temperature) else "one snapshot of sensors that each work or fail"

    def floats_a_particle(self, model: Temperature, steps: int) -> float:
        size, rank = model.prior_root.shape
        return 5 * size + 4 * rank**2

    def solve(self, model: Temperature, y: Array, context: Context) -> Posterior:
        root = model.prior_root
        rank = root.shape[1]
        means = np.zeros((1, rank))
        covs = np.eye(rank)[None]
        weights = np.ones(1)
        log_evidence = 0.0
        history = []
        log_failed = model.log_failed(y)
        log_working = model.log_p_working
        for sensor in context.rng.permutation(np.flatnonzero(~np.isnan(y))):
            slopes = model.gain * root[sensor]
            crosses = (covs.reshape(-1, rank) @ slopes).reshape(-1, rank)
            spreads = crosses @ slopes + model.noise_sd**2
            innovations = y[sensor] - model.gain * model.prior_mean[sensor] - means @ slopes
            scores = log_working - 0.5 * (LOG_2PI + np.log(spreads) + innovations**2 / spreads)
            if_failed = np.log(weights) + log_failed[sensor]
            if_working = np.log(weights) + scores
            child_weights, log_mean, _ = normalise(np.append(if_failed, if_working))
            log_evidence += log_mean + math.log(len(child_weights))
            chosen, weights = select_without_duplicates(child_weights, context.particles, context.rng)
            working, parents = np.divmod(chosen, len(scores))
            means, covs = _children(means, covs, parents, working, crosses, spreads, innovations)
            history.append(_Split(sensor, parents, working))

        ess = 1 / float(weights @ weights)
        posterior = Posterior(model.prior_mean + means @ root.T, weights, ess, log_evidence)
        mean_cov = np.tensordot(weights, covs, 1)
        posterior.hidden_variance = ((root @ mean_cov) * root).sum(axis=1)
        posterior.extra["p_failed"] = _failure_probabilities(history, weights, len(y))
        posterior.scattered = lambda: _draw_fields(model, means, covs, weights, context.summary_rng)
        return posterior
