"""Sampling which sensors have failed, with the field integrated out.

Sensors are taken one at a time. Each particle is a set of failures so far and the Gaussian that it implies;
it splits in two at each sensor, and duplicate-free selection keeps the population's size. With at least 2^K
particles nothing is dropped, and the answer is exact.
"""

import math
from typing import ClassVar

import numpy as np

from pis.contract.model import Model
from pis.core.resampling import draw_ancestors, select_without_duplicates
from pis.core.types import Array
from pis.core.weights import normalise
from pis.machine.jit import kernel
from pis.machine.vector_math import LOG_2PI
from pis.models.temperature.model import Temperature
from pis.samplers.base import Context
from pis.samplers.static.importance import Posterior, StaticSampler

_LEAST_DRAWS = 500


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
    new_means, new_covs = np.empty((parents.size, rank)), np.empty((parents.size, rank, rank))
    for n in range(parents.size):
        p = parents[n]
        cross = crosses[p]
        for i in range(rank):
            gain = cross[i] / spreads[p] if working[n] else 0.0
            new_means[n, i] = means[p, i] + gain * innovations[p]
            old, new = covs[p, i], new_covs[n, i]
            for j in range(rank):
                new[j] = old[j] - gain * cross[j]
    return new_means, new_covs


def _failure_probabilities(history: list[tuple[int, Array, Array]], weights: Array, size: int) -> Array:
    probabilities, chosen = np.full(size, np.nan), np.arange(len(weights))
    for sensor, parents, working in reversed(history):
        probabilities[sensor], chosen = weights @ (1 - working[chosen]), parents[chosen]
    return probabilities


class Indicators(StaticSampler[Temperature]):
    warns_of_collapse: ClassVar[bool] = (
        False  # without duplicates, a low ESS only says that one set dominates
    )

    def objection(self, model: Model) -> str | None:
        return None if isinstance(model, Temperature) else "one snapshot of sensors that each work or fail"

    def floats_a_particle(self, model: Temperature, steps: int) -> float:
        size, rank = model.prior_root.shape
        return 5 * size + 4 * rank**2

    def solve(self, model: Temperature, y: Array, context: Context) -> Posterior:
        root, rank = model.prior_root, model.prior_root.shape[1]
        means = np.zeros((1, rank))
        covs = np.eye(rank)[None]
        weights = np.ones(1)
        log_evidence = 0.0
        history = []
        log_failed = model.log_failed(y)
        log_working = math.log(model.p_working) if model.p_working else -math.inf
        for sensor in context.rng.permutation(np.flatnonzero(~np.isnan(y))):
            slopes = model.gain * root[sensor]
            crosses = (covs.reshape(-1, rank) @ slopes).reshape(-1, rank)
            spreads = crosses @ slopes + model.noise_sd**2
            innovations = y[sensor] - model.gain * model.prior_mean[sensor] - means @ slopes
            scores = log_working - 0.5 * (LOG_2PI + np.log(spreads) + innovations**2 / spreads)
            both, log_mean, _ = normalise(
                np.append(np.log(weights) + log_failed[sensor], np.log(weights) + scores)
            )
            log_evidence += log_mean + math.log(len(both))
            chosen, weights = select_without_duplicates(both, context.particles, context.rng)
            working, parents = np.divmod(chosen, len(scores))
            means, covs = _children(means, covs, parents, working, crosses, spreads, innovations)
            history.append((sensor, parents, working))
        found = Posterior(
            model.prior_mean + means @ root.T, weights, 1 / float(weights @ weights), log_evidence
        )
        found.hidden_variance = ((root @ np.tensordot(weights, covs, 1)) * root).sum(axis=1)
        found.extra["p_failed"] = _failure_probabilities(history, weights, len(y))

        def scattered() -> tuple[Array, Array]:
            rng = context.summary_rng
            picks = draw_ancestors(weights, rng, max(len(weights), _LEAST_DRAWS))
            noise = rng.standard_normal((len(picks), rank, 1))
            draws = means[picks] + (np.linalg.cholesky(covs + 1e-12 * np.eye(rank))[picks] @ noise)[..., 0]
            return model.prior_mean + draws @ root.T, np.full(len(picks), 1 / len(picks))

        found.scattered = scattered
        return found
