"""Simulated pedigrees, with genes dropped down them."""

import numpy as np

from pis.core.types import Array, Dataset, Rng
from pis.models.linkage.meioses import recombination
from pis.models.linkage.pedigree import AFFECTION, FATHER, HEAD, MarkerMap, genotype_columns


def _grow(sibships: list[list[int]]) -> tuple[list[list[int]], list[int]]:
    """Rows of (father, mother, sex), and generations. In each generation the first children marry founders and
    have sibships of the listed sizes."""
    people, generations, eligible = [[0, 0, 1]], [0], [1]
    for generation, sizes in enumerate(sibships):
        born = []
        for person, size in zip(eligible, sizes, strict=False):
            sex = people[person - 1][2]
            people.append([0, 0, 3 - sex])
            couple = [person, len(people)][:: 1 if sex == 1 else -1]
            born.append(range(len(people) + 1, len(people) + 1 + size))
            people += [[*couple, 1 + k % 2] for k in range(size)]
            generations += [generation] + [generation + 1] * size
        eligible = [brood[k] for k in range(max(sizes)) for brood in born if k < len(brood)]
    return people, generations


def drop_genes(
    sibships: list[list[int]], untyped: int, markers: MarkerMap, disease: tuple[float, float, Array], rng: Rng
) -> Dataset:
    """disease is its position, allele frequency and penetrances. The first founder carries it, as in a family
    that was recruited for it."""
    people, generations = _grow(sibships)
    position, frequency, penetrances = disease
    positions = np.append(markers.positions, position)
    laws = [*markers.frequencies, [1 - frequency, frequency]]
    order, genes = np.argsort(positions), np.empty((len(people), 2, len(positions)), int)
    crossings = np.append(0.5, recombination(np.diff(positions[order])))
    for person, (father, mother, _) in enumerate(people):
        for side, parent in enumerate((father, mother)):
            if parent:
                genes[person, side, order] = genes[
                    parent - 1, np.cumsum(rng.random(len(order)) < crossings) % 2, order
                ]
            else:
                genes[person, side] = [rng.choice(len(law), p=law) for law in laws]  # type: ignore[arg-type]
        genes[0, 0, -1] = 1
    values = np.ones((len(people), len(HEAD) + 2 * len(markers.names)))
    values[:, 1], values[:, FATHER:AFFECTION] = np.arange(len(people)) + 1, people
    values[:, AFFECTION] += rng.random(len(people)) < penetrances[genes[..., -1].sum(axis=1)]
    alleles = np.sort(genes[..., :-1], axis=1).transpose(0, 2, 1).reshape(len(people), -1) + 1
    values[:, len(HEAD) :] = alleles * (np.array(generations) >= untyped)[:, None]
    return Dataset(
        values, genotype_columns(markers.names), extra={"names": [str(k + 1) for k in range(len(people))]}
    )
