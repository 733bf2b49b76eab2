"""A pedigree's data at each locus, checked for Mendelian errors."""

from functools import cached_property
from typing import Any

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array, Dataset, Rng
from pis.models.linkage.meioses import chances_at, informative
from pis.models.linkage.pedigree import AFFECTION, HEAD, MOST_ALLELES, Peeling, connected_pedigrees
from pis.models.linkage.peeling import peel

_NO_DRAWS = np.empty((0, 0))
_ERRORS_SHOWN = 4


class Pedigree:
    """Loci are the markers, then the disease."""

    def __init__(self, plan: Peeling, evidence: list[Array], positions: Array) -> None:
        self.plan, self.evidence, self.positions = plan, evidence, positions
        self.meioses, self.disease = 2 * len(plan.founders), len(evidence) - 1
        self.single_locus = [self.log_likelihood(each) for each in evidence]

    def log_likelihood(self, evidence: Array) -> float:
        return float(self.scores(evidence, np.full((1, self.meioses), 0.5))[0])

    def scores(self, evidence: Array, ones: Array) -> Array:
        return peel(self.plan, evidence, ones, _NO_DRAWS)[0]

    @cached_property
    def _parents(self) -> Array:
        """Of each meiosis; -1 for a founder's."""
        plan, parents = self.plan, np.full((len(self.plan.founders), 2), -1)
        parents[plan.children] = np.repeat(plan.couples[:, :2], np.diff(plan.bounds), axis=0)
        return parents.ravel()

    def draw(self, locus: int, places: Array, signs: Array, rng: Rng) -> tuple[Array, Array]:
        """Each particle's log-likelihood at this locus, and its signs there, given its signs at other places."""
        evidence, ones = self.evidence[locus], chances_at(self.positions[locus], places, signs)
        uniforms = rng.random((len(ones), len(self.plan.founders) + 2 * len(self.plan.couples) + 1))
        scores, meioses, homozygous = peel(self.plan, evidence, ones, uniforms)
        return scores, informative(self._parents, np.ptp(evidence, axis=(1, 2)) > 0, homozygous, meioses)

    def scores_at(self, locus: int, position: float, places: Array, signs: Array) -> Array:
        """The log-likelihoods alone, were the locus at that position."""
        return self.scores(self.evidence[locus], chances_at(position, places, signs))


def _marker_evidence(alleles: Array, frequency: dict[int, float]) -> tuple[Array, Array]:
    """Each genotype's fit and prior. Alleles that no one in the pedigree shows are lumped into one, which is exact."""
    seen = np.unique(alleles[alleles > 0])
    shares = [frequency[allele] for allele in seen]
    codes, law = (
        (seen, shares) if sum(shares) > 1 - 1e-12 else (np.append(seen, -1), [*shares, 1 - sum(shares)])
    )
    first, second = ((column[:, None] == codes) | (column[:, None] == 0) for column in alleles.T)
    ordered = first[:, :, None] & second[:, None, :]
    return (ordered | ordered.transpose(0, 2, 1)).astype(float), np.outer(law, law)


def _frequencies(alleles: Array, given: Array | None, marker: str, names: list[str]) -> dict[int, float]:
    seen, counts = np.unique(alleles[alleles > 0], return_counts=True)
    if len(seen) > MOST_ALLELES:
        raise PisError(
            f"Marker {marker} has {len(seen)} alleles, and the limit is {MOST_ALLELES}. Merge the rare ones."
        )
    law = (
        dict(zip(seen, counts / max(int(counts.sum()), 1), strict=True))
        if given is None
        else dict(enumerate(given, 1))
    )
    for allele in (allele for allele in seen if not law.get(allele)):
        person = names[np.argmax((alleles == allele).any(axis=1))]
        raise PisError(
            f"Person {person} has allele {allele} of marker {marker}, which has no frequency. "
            "Give a model.map with it, or with none."
        )
    return law


def _culprits(pedigree: Pedigree, fits: Array, priors: Array, rows: Array) -> list[int]:
    """Add people's data in the file's order; one that makes the rest impossible is blamed and left out."""
    evidence, found = priors * np.ones_like(fits), []
    for person in np.argsort(rows):
        trial = evidence.copy()
        trial[person] *= fits[person]
        if pedigree.log_likelihood(trial) > -np.inf:
            evidence = trial
        else:
            found.append(rows[person])
    return found


def pedigrees_of(settings: Any, data: Dataset) -> list[Pedigree]:
    markers, names = settings.marker_map, data.extra["names"]
    alleles = data.values[:, len(HEAD) :].astype(int).reshape(len(names), -1, 2)
    laws = [
        _frequencies(alleles[:, k], markers.frequencies[k], name, names)
        for k, name in enumerate(markers.names)
    ]
    risks = np.array(settings.penetrances)[[[0, 1], [1, 2]]]
    carrier = [1 - settings.disease_frequency, settings.disease_frequency]
    affections = np.array([np.ones((2, 2)), 1 - risks, risks])[data.values[:, AFFECTION].astype(int)]
    pedigrees, errors = [], []
    for rows, plan in connected_pedigrees(data.values, names):
        loci = [_marker_evidence(alleles[rows, k], law) for k, law in enumerate(laws)] + [
            (affections[rows], np.outer(carrier, carrier))
        ]
        loci = [(fits, np.where(plan.founders[:, None, None], prior, 1.0)) for fits, prior in loci]
        pedigree = Pedigree(
            plan, [fits * priors for fits, priors in loci], np.append(markers.positions, settings.anchor)
        )
        pedigrees.append(pedigree)
        for k in np.flatnonzero(~np.isfinite(pedigree.single_locus)):
            what = (
                f"marker {markers.names[k]}"
                if k < len(laws)
                else "the affection status, under model.penetrances"
            )
            errors += [
                f"person {names[row]} at {what}" for row in _culprits(pedigree, loci[k][0], loci[k][1], rows)
            ]
    if errors:
        more = f"; and {len(errors) - _ERRORS_SHOWN} more" * (len(errors) > _ERRORS_SHOWN)
        raise PisError(
            f"Mendelian error: {'; '.join(errors[:_ERRORS_SHOWN])}{more}.\nEach contradicts relatives "
            "listed earlier in the file. Correct those data or theirs, or set them to 0."
        )
    return pedigrees
