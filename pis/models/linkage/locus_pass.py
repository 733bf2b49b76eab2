"""Sequential imputation over loci (Irwin, Cox and Kong 1994).

Each particle draws the meioses at one locus after another, given the data there and the loci already drawn.

The LOD curve reweights that one sample: at each position, a particle's weight is multiplied by the exact
probability of the affections given its meioses at the markers.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pis.core.types import Array, Estimate, FinalParticles, Rng
from pis.core.weights import normalise
from pis.models.linkage.loci import Pedigree


class Curve(NamedTuple):
    """From one weighted sample: log-likelihoods, and each founding particle's share in them."""

    log_mean: float
    shares: Array
    log_joints: Array  # with the disease at each position
    joint_shares: Array


def _log_mean_and_shares(log_weights: Array, origins: Array) -> tuple[float, Array]:
    """Particles of one origin are not independent, so errors are judged on their summed weights (Chan and Lai 2013)."""
    if not (log_weights > -np.inf).any():
        return -math.inf, np.full(len(log_weights), np.nan)
    weights, log_mean, _ = normalise(log_weights)
    return log_mean, np.bincount(origins, weights, len(weights))


@dataclass
class LocusPass:
    """One pedigree's loci in one order. The state's rows are a particle's origin, then each locus's signs."""

    pedigree: Pedigree
    loci: list[int]
    places: Array  # of the disease, along the curve

    reported = 0

    @property
    def floats_a_particle(self) -> float:
        return 3 * len(self.loci) * self.pedigree.meioses

    def _signs(self, state: Array) -> Array:
        return state[1:].reshape(len(self.loci), self.pedigree.meioses, -1)

    def sequence(self) -> Array:
        return np.array(self.loci, dtype=float)[:, None]

    def start_particles(self, n: int, rng: Rng) -> Array:
        return np.vstack([np.arange(n), np.zeros((len(self.loci) * self.pedigree.meioses, n))])

    def _before(self, state: Array, t: int) -> tuple[Array, Array]:
        """The positions and signs of the loci that are drawn before step t."""
        return self.pedigree.positions[self.loci[: t - 1]], self._signs(state)[: t - 1]

    def foresee(self, t: int, y: Array, state: Array) -> Array:
        locus = self.loci[t - 1]
        return self.pedigree.scores_at(locus, self.pedigree.positions[locus], *self._before(state, t))

    def advance_particles(self, y: Array, state: Array, t: int, rng: Rng) -> Array:
        scores, signs = self.pedigree.draw(self.loci[t - 1], *self._before(state, t), rng)
        self._signs(state)[t - 1] = signs
        return scores

    def _disease_scorer(self, state: Array) -> Callable[[float], Array]:
        """From the disease's position to each particle's log-probability of the affections, given the markers."""
        pedigree = self.pedigree
        is_marker = np.not_equal(self.loci, pedigree.disease)
        places = pedigree.positions[self.loci][is_marker]
        signs = self._signs(state)[is_marker]
        return lambda position: pedigree.scores_at(pedigree.disease, position, places, signs)

    def finish(self, final: FinalParticles, estimate: Estimate) -> None:
        disease = self.pedigree.disease
        disease_scores = self._disease_scorer(final.state)
        origins = final.state[0].astype(int)
        log_weights = np.log(len(origins) * final.weights) + (estimate.log_evidence or 0.0)
        markers_alone = log_weights
        if disease in self.loci:
            markers_alone = log_weights - disease_scores(self.pedigree.positions[disease])
        log_joints = np.empty(len(self.places))
        joint_shares = np.empty((len(self.places), len(origins)))
        for k, place in enumerate(self.places):
            joint = markers_alone + disease_scores(place)
            log_joints[k], joint_shares[k] = _log_mean_and_shares(joint, origins)
        log_mean, shares = _log_mean_and_shares(log_weights, origins)
        estimate.extra["curve"] = Curve(log_mean, shares, log_joints, joint_shares)
        estimate.metrics["ess"] = 1 / float(shares @ shares)
