"""A pedigree's data at each locus, checked for Mendelian errors."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array, Dataset, Rng
from pis.models.linkage.families import Peeling, connected_pedigrees
from pis.models.linkage.marker_map import MarkerMap
from pis.models.linkage.meioses import chances_at, informative
from pis.models.linkage.pedigree import AFFECTION, HEAD
from pis.models.linkage.peeling import peel

_NO_DRAWS = np.empty((0, 0))
_ERRORS_SHOWN = 4
_MOST_ALLELES = 30  # of a marker: peeling's time grows as their fourth power
_LUMPED = -1  # the code of all alleles that no one shows
_ROUNDING = 1e-12  # in a sum of frequencies


class Disease(NamedTuple):
    position: float  # centimorgans
    frequency: float  # of its allele
    penetrances: Array  # the chance of being affected with 0, 1 and 2 copies

    @property
    def allele_law(self) -> list[float]:
        return [1 - self.frequency, self.frequency]


class _Locus(NamedTuple):
    """Both are (people, alleles, alleles)."""

    fits: Array  # of each genotype to a person's data
    priors: Array  # of a founder's genotypes; one for other people


class Pedigree:
    """Loci are the markers, then the disease."""

    def __init__(self, plan: Peeling, evidence: list[Array], positions: Array) -> None:
        self.plan = plan
        self.evidence = evidence  # of each locus, as `peel` takes it
        self.positions = positions
        self.meioses = 2 * len(plan.founders)
        self.disease = len(evidence) - 1  # its locus
        self.single_locus = [self.log_likelihood(locus_evidence) for locus_evidence in evidence]

    def log_likelihood(self, evidence: Array) -> float:
        """Of one locus by itself, where each meiosis is a fair coin."""
        return float(self.scores(evidence, np.full((1, self.meioses), 0.5))[0])

    def scores(self, evidence: Array, ones: Array) -> Array:
        """Each particle's log-likelihood, given its probabilities (n, meioses) that a meiosis is 1."""
        return peel(self.plan, evidence, ones, _NO_DRAWS)[0]

    @cached_property
    def _parents(self) -> Array:
        """Of each meiosis; -1 for a founder's."""
        plan = self.plan
        parents = np.full((len(plan.founders), 2), -1)
        parents[plan.children] = np.repeat(plan.couples[:, :2], np.diff(plan.bounds), axis=0)
        return parents.ravel()

    def draw(self, locus: int, places: Array, signs: Array, rng: Rng) -> tuple[Array, Array]:
        """Each particle's log-likelihood at this locus, and its signs there, given its signs at other places."""
        evidence = self.evidence[locus]
        ones = chances_at(self.positions[locus], places, signs)
        uniforms = rng.random((len(ones), len(self.plan.founders) + 2 * len(self.plan.couples) + 1))
        scores, meioses, homozygous = peel(self.plan, evidence, ones, uniforms)
        observed = np.ptp(evidence, axis=(1, 2)) > 0
        return scores, informative(self._parents, observed, homozygous, meioses)

    def scores_at(self, locus: int, position: float, places: Array, signs: Array) -> Array:
        """The log-likelihoods alone, were the locus at that position."""
        return self.scores(self.evidence[locus], chances_at(position, places, signs))


def _locus(fits: Array, allele_law: list[float], plan: Peeling) -> _Locus:
    genotype_law = np.outer(allele_law, allele_law)
    return _Locus(fits, np.where(plan.founders[:, None, None], genotype_law, 1.0))


def _marker_locus(alleles: Array, frequencies: dict[int, float], plan: Peeling) -> _Locus:
    """Alleles that no one in the pedigree shows are lumped into one, which is exact."""
    codes = np.unique(alleles[alleles > 0])
    law = [frequencies[allele] for allele in codes]
    if sum(law) <= 1 - _ROUNDING:
        codes = np.append(codes, _LUMPED)
        law.append(1 - sum(law))
    may_be = (alleles[..., None] == codes) | (alleles[..., None] == 0)  # (people, 2, codes)
    as_written = may_be[:, 0, :, None] & may_be[:, 1, None, :]
    in_either_order = as_written | as_written.transpose(0, 2, 1)
    return _locus(in_either_order.astype(float), law, plan)


def _disease_locus(affections: Array, disease: Disease, plan: Peeling) -> _Locus:
    copies = np.array([[0, 1], [1, 2]])
    risks = disease.penetrances[copies]
    fits = np.array([np.ones((2, 2)), 1 - risks, risks])  # to being unknown, unaffected and affected
    return _locus(fits[affections], disease.allele_law, plan)


def _frequencies(alleles: Array, given: Array | None, marker: str, names: list[str]) -> dict[int, float]:
    """The map's, or else those counted in the data."""
    seen, counts = np.unique(alleles[alleles > 0], return_counts=True)
    if len(seen) > _MOST_ALLELES:
        raise PisError(
            f"Marker {marker} has {len(seen)} alleles, and the limit is {_MOST_ALLELES}. Merge the rare ones."
        )
    if given is None:
        return {allele: count / counts.sum() for allele, count in zip(seen, counts, strict=True)}
    frequencies = dict(enumerate(given, 1))
    for allele in seen:
        if not frequencies.get(allele):
            person = names[np.argmax((alleles == allele).any(axis=1))]
            raise PisError(
                f"Person {person} has allele {allele} of marker {marker}, which has no frequency. "
                "Give a model.map with it, or with none."
            )
    return frequencies


def _culprits(pedigree: Pedigree, locus: _Locus, rows: Array) -> list[int]:
    """Add people's data in the file's order; one that makes the rest impossible is blamed and left out."""
    evidence = locus.priors
    culprits = []
    for person in np.argsort(rows):
        trial = evidence.copy()
        trial[person] *= locus.fits[person]
        if pedigree.log_likelihood(trial) > -np.inf:
            evidence = trial
        else:
            culprits.append(rows[person])
    return culprits


def _mendelian_error(errors: list[str]) -> PisError:
    shown = errors[:_ERRORS_SHOWN]
    if len(errors) > _ERRORS_SHOWN:
        shown.append(f"and {len(errors) - _ERRORS_SHOWN} more")
    return PisError(
        f"Mendelian error: {'; '.join(shown)}.\nEach contradicts relatives "
        "listed earlier in the file. Correct those data or theirs, or set them to 0."
    )


def pedigrees_of(data: Dataset, markers: MarkerMap, disease: Disease) -> list[Pedigree]:
    names = data.extra["names"]
    affections = data.values[:, AFFECTION].astype(int)
    alleles = data.values[:, len(HEAD) :].astype(int).reshape(len(names), -1, 2)  # (people, markers, 2)
    laws = [
        _frequencies(alleles[:, k], markers.frequencies[k], name, names)
        for k, name in enumerate(markers.names)
    ]
    positions = np.append(markers.positions, disease.position)
    titles = [f"marker {name}" for name in markers.names]
    titles.append("the affection status, under model.penetrances")
    pedigrees = []
    errors = []
    for rows, plan in connected_pedigrees(data.values, names):
        loci = [_marker_locus(alleles[rows, k], law, plan) for k, law in enumerate(laws)]
        loci.append(_disease_locus(affections[rows], disease, plan))
        pedigree = Pedigree(plan, [locus.fits * locus.priors for locus in loci], positions)
        pedigrees.append(pedigree)
        for k in np.flatnonzero(~np.isfinite(pedigree.single_locus)):
            errors += [f"person {names[row]} at {titles[k]}" for row in _culprits(pedigree, loci[k], rows)]
    if errors:
        raise _mendelian_error(errors)
    return pedigrees
