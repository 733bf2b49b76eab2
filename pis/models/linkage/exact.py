"""Exact linkage for small pedigrees, over every vector of meioses (Lander and Green 1987)."""

import math

import numpy as np

from pis.core.types import Array, Estimate
from pis.models.linkage.loci import Pedigree
from pis.models.linkage.meioses import recombination

MOST_MEIOSES = 12  # each one more doubles the time


def _recombined(mass: Array, distance: float) -> Array:
    """mass has one axis for each meiosis, and each flips independently."""
    rate = recombination(distance)
    for axis in range(mass.ndim):
        mass = (1 - rate) * mass + rate * np.flip(mass, axis)
    return mass


def _log_likelihood(positions: Array, fits: list[Array]) -> float:
    """The forward algorithm along the chromosome. fits holds each locus's likelihood of each vector."""
    mass = np.full(fits[0].shape, 1 / fits[0].size)
    log_likelihood = 0.0
    previous_position = -math.inf
    for locus in np.argsort(positions):
        mass = _recombined(mass, positions[locus] - previous_position) * fits[locus]
        total = mass.sum()
        if total == 0:
            return -math.inf
        log_likelihood += math.log(total)
        mass = mass / total
        previous_position = positions[locus]
    return log_likelihood


def _real_meioses(pedigree: Pedigree) -> Array:
    """Founders have rows for meioses too, which mean nothing."""
    return np.flatnonzero(np.repeat(~pedigree.plan.founders, 2))


def _fits(pedigree: Pedigree) -> list[Array]:
    """For each locus, its data's likelihood under every vector, with an axis for each meiosis."""
    real = _real_meioses(pedigree)
    codes = np.arange(2 ** len(real))
    vectors = np.zeros((len(codes), pedigree.meioses))
    vectors[:, real] = (codes[:, None] >> np.arange(len(real))) & 1
    shape = [2] * len(real)
    return [np.exp(pedigree.scores(evidence, vectors)).reshape(shape) for evidence in pedigree.evidence]


def exact_linkage(pedigrees: list[Pedigree], lod_positions: Array) -> Estimate | None:
    """None if a pedigree is too large."""
    if any(len(_real_meioses(pedigree)) > MOST_MEIOSES for pedigree in pedigrees):
        return None
    lod = np.zeros(len(lod_positions))
    log_evidence = 0.0
    for pedigree in pedigrees:
        fits = _fits(pedigree)
        marker_positions = pedigree.positions[: pedigree.disease]
        log_markers = _log_likelihood(marker_positions, fits[: pedigree.disease])
        log_joints = np.array(
            [_log_likelihood(np.append(marker_positions, place), fits) for place in lod_positions]
        )
        lod += (log_joints - log_markers - pedigree.single_locus[pedigree.disease]) / math.log(10)
        log_evidence += log_markers
    return Estimate(lod[None], np.zeros((1, len(lod))), log_evidence=log_evidence)
