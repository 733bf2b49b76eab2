"""One locus of a pedigree without loops: its likelihood by peeling (Elston and Stewart), and a draw of inheritance.

A genotype is (paternal allele, maternal allele). A meiosis is 0 or 1: which of the parent's two alleles the child
got. Person i's meioses, from father and mother, are rows 2 i and 2 i + 1.
"""

import math

import numpy as np

from pis.core.jit import inlined, kernel
from pis.core.types import Array
from pis.models.linkage.pedigree import Peeling


def recombination(distance: Array | float) -> Array:
    """Haldane's map function, from centimorgans."""
    return 0.5 * (1 - np.exp(-np.abs(distance) / 50))


@inlined
def _chance(parents: tuple[int, ...], way: int, ones: Array, child: int) -> tuple[float, int, int]:
    """One of the four ways in which a child inherits: its probability, and the two alleles."""
    paternal, maternal = way >> 1, way & 1
    father, mother = ones[2 * child], ones[2 * child + 1]
    chance = (father if paternal else 1 - father) * (mother if maternal else 1 - mother)
    return chance, parents[paternal], parents[2 + maternal]


@kernel
def _candidates(plan: Peeling, family: int, side: int, own: Array, out: Array) -> int:
    """A parent's genotypes that are possible, and hold an allele that each child can have had from that side."""
    parent, pivot, size = plan.couples[family, side], plan.couples[family, 2], own.shape[1]
    possible = own[parent] > 0
    for child in plan.children[plan.bounds[family] : plan.bounds[family + 1]]:
        if child != pivot:
            takes = np.zeros(size, np.bool_)
            for a in range(size):
                for b in range(size):
                    takes[b if side else a] |= own[child, a, b] > 0
            for a in range(size):
                for b in range(size):
                    possible[a, b] &= takes[a] | takes[b]
    count = 0
    for code in range(size * size):
        out[count] = code
        count += possible[code // size, code % size]
    return count


@kernel
def _peel_family(plan: Peeling, family: int, own: Array, ones: Array, pairs: Array, masses: Array) -> int:
    """Multiply the pivot's row of `own` by the family's message. Lists the parents' possible pairs of genotypes with
    their masses, which leave the pivot out, and returns how many there are."""
    father, mother, pivot = plan.couples[family]
    size, count = own.shape[1], 0
    fathers, mothers = np.empty(size * size + 1, np.int64), np.empty(size * size + 1, np.int64)
    message, children = np.zeros((size, size)), plan.children[plan.bounds[family] : plan.bounds[family + 1]]
    hers = mothers[: _candidates(plan, family, 1, own, mothers)]
    for his in fathers[: _candidates(plan, family, 0, own, fathers)]:
        for her in hers:
            parents = (his // size, his % size, her // size, her % size)
            mass = (1.0 if pivot == father else own[father, parents[0], parents[1]]) * (
                1.0 if pivot == mother else own[mother, parents[2], parents[3]]
            )
            for child in children:
                if child != pivot and mass > 0:
                    total = 0.0
                    for way in range(4):
                        chance, a, b = _chance(parents, way, ones, child)
                        total += chance * own[child, a, b]
                    mass *= total
            if mass > 0:
                pairs[count], masses[count], count = his * size * size + her, mass, count + 1
                if pivot == father:
                    message[parents[0], parents[1]] += mass
                elif pivot == mother:
                    message[parents[2], parents[3]] += mass
                else:
                    for way in range(4):
                        chance, a, b = _chance(parents, way, ones, pivot)
                        message[a, b] += mass * chance
    for a in range(size):
        for b in range(size):
            own[pivot, a, b] *= message[a, b]
    return count


@kernel
def _pick(masses: Array, uniform: float) -> int:
    left, chosen = uniform * masses.sum(), 0
    for i in range(masses.size):
        if masses[i] > 0:
            chosen, left = i, left - masses[i]
            if left < 0:
                break
    return chosen


@kernel
def _draw_family(
    plan: Peeling,
    family: int,
    own: Array,
    ones: Array,
    pairs: Array,
    masses: Array,
    uniforms: Array,
    genotypes: Array,
    meioses: Array,
) -> None:
    """Given the pivot's genotype: the parents' genotypes, then each child's meioses."""
    father, mother, pivot = plan.couples[family]
    size, given, ways = own.shape[1], genotypes[pivot], np.empty(4)
    for i in range(pairs.size):
        his, her = divmod(pairs[i], size * size)
        if pivot in (father, mother):
            masses[i] *= (his if pivot == father else her) == given
        else:
            total = 0.0
            for way in range(4):
                chance, a, b = _chance((his // size, his % size, her // size, her % size), way, ones, pivot)
                total += chance * (a * size + b == given)
            masses[i] *= total
    his, her = divmod(pairs[_pick(masses, uniforms[len(own) + family])], size * size)
    genotypes[father], genotypes[mother], parents = (
        his,
        her,
        (his // size, his % size, her // size, her % size),
    )
    for child in plan.children[plan.bounds[family] : plan.bounds[family + 1]]:
        for way in range(4):
            chance, a, b = _chance(parents, way, ones, child)
            ways[way] = chance * (1.0 * (a * size + b == given) if child == pivot else own[child, a, b])
        way = _pick(ways, uniforms[child])
        _, a, b = _chance(parents, way, ones, child)
        genotypes[child], meioses[2 * child], meioses[2 * child + 1] = a * size + b, way >> 1, way & 1


@kernel
def peel(plan: Peeling, evidence: Array, ones: Array, uniforms: Array) -> tuple[Array, Array, Array]:
    """evidence (people, alleles, alleles) is each genotype's fit to a person's data, times its prior for a founder.

    ones (n, meioses) is each particle's probability that a meiosis is 1. Returns each particle's log-likelihood
    and, if there are uniforms (n, people + families + 1), a draw given the data: the meioses, and who is homozygous.
    """
    people, size, families = len(evidence), evidence.shape[1], len(plan.couples)
    scores, meioses = np.zeros(len(ones)), np.zeros(ones.shape)
    pairs, masses = np.empty((families, size**4), np.int64), np.empty((families, size**4))
    homozygous = np.zeros((len(ones), people), np.bool_)
    counts, genotypes = np.empty(families, np.int64), np.empty(people, np.int64)
    for n in range(len(ones)):
        own = evidence.copy()
        for family in range(families):
            counts[family] = _peel_family(plan, family, own, ones[n], pairs[family], masses[family])
            pivot = own[plan.couples[family, 2]]
            scale = pivot.max()  # kept apart, so that large pedigrees do not underflow
            scores[n] += math.log(scale)
            pivot /= scale + 1e-300
        scores[n] += math.log(own[0].sum())
        if len(uniforms) and scores[n] > -math.inf:
            genotypes[0] = _pick(own[0].ravel(), uniforms[n, -1])
            for family in range(families - 1, -1, -1):
                kept = counts[family]
                _draw_family(
                    plan,
                    family,
                    own,
                    ones[n],
                    pairs[family, :kept],
                    masses[family, :kept],
                    uniforms[n],
                    genotypes,
                    meioses[n],
                )
            for person in range(people):
                homozygous[n, person] = genotypes[person] // size == genotypes[person] % size
    return scores, meioses, homozygous
