"""Simulated pedigrees, with genes dropped down them (MacCluer, VandeBerg, Read and Ryder 1986)."""

from typing import Any, NamedTuple

import numpy as np

from pis.core.types import Array, Dataset, Rng
from pis.models.linkage.loci import Disease
from pis.models.linkage.marker_map import MarkerMap
from pis.models.linkage.meioses import recombination
from pis.models.linkage.pedigree import FEMALE, MALE, genotype_columns

_UNAFFECTED, _AFFECTED = 1, 2


class _Person(NamedTuple):
    """People are numbered from 1, and a founder's parents are 0."""

    father: int
    mother: int
    sex: int
    generation: int


def _marry(people: list[_Person], person: int, size: int) -> range:
    """Add a founder as the person's spouse, and their sons and daughters in turn. Returns the children's numbers."""
    generation = people[person - 1].generation
    spouse = len(people) + 1
    if people[person - 1].sex == MALE:
        people.append(_Person(0, 0, FEMALE, generation))
        father, mother = person, spouse
    else:
        people.append(_Person(0, 0, MALE, generation))
        father, mother = spouse, person
    for k in range(size):
        people.append(_Person(father, mother, FEMALE if k % 2 else MALE, generation + 1))
    return range(spouse + 1, spouse + 1 + size)


def _grow(sibships: list[list[int]]) -> list[_Person]:
    """In each generation the first-born marry first, and have sibships of the listed sizes."""
    people = [_Person(0, 0, MALE, generation=0)]
    eligible = [1]
    for sizes in sibships:
        broods = [_marry(people, person, size) for person, size in zip(eligible, sizes, strict=False)]
        eligible = [brood[k] for k in range(max(sizes)) for brood in broods if k < len(brood)]
    return people


def _gamete(parent_genes: Array, positions: Array, rng: Rng) -> Array:
    """An allele at each locus, from a parent's two strands (2, loci)."""
    order = np.argsort(positions)
    crossing_chances = np.append(0.5, recombination(np.diff(positions[order])))
    strands = np.empty(len(order), int)
    strands[order] = np.cumsum(rng.random(len(order)) < crossing_chances) % 2
    return parent_genes[strands, np.arange(len(order))]


def _genes(people: list[_Person], markers: MarkerMap, disease: Disease, rng: Rng) -> Array:
    """(people, 2, loci), with alleles counted from 0 and the disease last."""
    positions = np.append(markers.positions, disease.position)
    laws: list[Any] = [*markers.frequencies, disease.allele_law]
    genes = np.empty((len(people), 2, len(positions)), int)
    for row, person in enumerate(people):
        for side, parent in enumerate((person.father, person.mother)):
            if parent:
                genes[row, side] = _gamete(genes[parent - 1], positions, rng)
            else:
                genes[row, side] = [rng.choice(len(law), p=law) for law in laws]
        if row == 0:  # the first founder carries the disease, as in a family that was recruited for it
            genes[0, 0, -1] = 1
    return genes


def drop_genes(
    sibships: list[list[int]], untyped_generations: int, markers: MarkerMap, disease: Disease, rng: Rng
) -> Dataset:
    people = _grow(sibships)
    genes = _genes(people, markers, disease, rng)
    fathers, mothers, sexes, generations = np.array(people).T
    copies = genes[..., -1].sum(axis=1)
    affections = np.where(rng.random(len(people)) < disease.penetrances[copies], _AFFECTED, _UNAFFECTED)
    unphased = np.sort(genes[..., :-1], axis=1) + 1
    alleles = unphased.transpose(0, 2, 1).reshape(len(people), -1)
    alleles[generations < untyped_generations] = 0
    family = np.ones(len(people))
    numbers = np.arange(len(people)) + 1
    values = np.column_stack([family, numbers, fathers, mothers, sexes, affections, alleles])
    names = [str(number) for number in numbers]
    return Dataset(values, genotype_columns(markers.names), extra={"names": names})
