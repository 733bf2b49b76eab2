"""Exact linkage for small pedigrees, over every vector of meioses (Lander and Green 1987)."""

import math

import numpy as np

from pis.core.types import Array, Estimate
from pis.models.linkage.loci import Pedigree
from pis.models.linkage.meioses import recombination

MOST_MEIOSES = 12


def _recombined(mass: Array, distance: float) -> Array:
    """mass has one axis for each meiosis, and each flips independently."""
    rate = recombination(distance)
    for axis in range(mass.ndim):
        mass = (1 - rate) * mass + rate * np.flip(mass, axis)
    return mass


def _log_likelihood(positions: Array, fits: list[Array]) -> float:
    mass, total, previous = np.full(fits[0].shape, 1 / fits[0].size), 0.0, -math.inf
    for locus in np.argsort(positions):
        mass = _recombined(mass, positions[locus] - previous) * fits[locus]
        if mass.sum() == 0:
            return -math.inf
        total, mass, previous = total + math.log(mass.sum()), mass / mass.sum(), positions[locus]
    return total


def exact_linkage(pedigrees: list[Pedigree], lod_positions: Array) -> Estimate | None:
    if max(2 * np.sum(~pedigree.plan.founders) for pedigree in pedigrees) > MOST_MEIOSES:
        return None
    lod, log_markers = np.zeros(len(lod_positions)), 0.0
    for pedigree in pedigrees:
        real = np.flatnonzero(np.repeat(~pedigree.plan.founders, 2))
        vectors = np.zeros((2 ** len(real), pedigree.meioses))
        vectors[:, real] = (np.arange(len(vectors))[:, None] >> np.arange(len(real))) & 1
        fits = [
            np.exp(pedigree.scores(evidence, vectors)).reshape([2] * len(real))
            for evidence in pedigree.evidence
        ]
        markers = _log_likelihood(pedigree.positions[:-1], fits[:-1])
        joint = np.array(
            [_log_likelihood(np.append(pedigree.positions[:-1], place), fits) for place in lod_positions]
        )
        lod = lod + (joint - markers - pedigree.single_locus[-1]) / math.log(10)
        log_markers = log_markers + markers
    return Estimate(lod[None], np.zeros((1, len(lod))), None, log_markers)
