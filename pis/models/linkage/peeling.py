"""One locus of a pedigree without loops: its likelihood by peeling (Elston and Stewart), and a draw of inheritance.

A genotype is (paternal allele, maternal allele). A meiosis is 0 or 1: which of the parent's two alleles the child
got. Person i's meioses, from father and mother, are rows 2 i and 2 i + 1.
"""

import math
from typing import Any

import numpy as np

from pis.core.types import Array
from pis.machine.jit import inlined, kernel
from pis.models.linkage.pedigree import Peeling

_NO_ONE: Any = np.int64(-1)  # a plain -1 would compile its own copy of _mates


@inlined
def _mates(
    plan: Peeling, family: int, side: int, genotype: int, own: Array, ones: Array, skip: int, work: Array
) -> float:
    """Given the genotype of the father (side 0) or mother, fill work[:alleles] with the mass of each genotype of
    the other parent, from that parent's data and the children's, and return the sum. One child may be skipped.

    The rest of work holds each child's fit to each allele that the other parent could pass on.
    """
    size, first, last = own.shape[1], plan.bounds[family], plan.bounds[family + 1]
    one, other = genotype // size, genotype % size
    for k in range(first, last):
        child, possible = plan.children[k], False
        chance = ones[2 * child + side]
        for a in range(size):
            if child == skip:
                fit = 1.0
            elif side:
                fit = (1 - chance) * own[child, a, one] + chance * own[child, a, other]
            else:
                fit = (1 - chance) * own[child, one, a] + chance * own[child, other, a]
            work[size + k - first, a], possible = fit, possible | (fit > 0)
        if not possible:
            return 0.0
    mate, total = plan.couples[family, 1 - side], 0.0
    for a in range(size):
        for b in range(size):
            work[a, b] = own[mate, a, b]
    for k in range(first, last):
        chance, row = ones[2 * plan.children[k] + 1 - side], size + k - first
        for a in range(size):
            kept = (1 - chance) * work[row, a]
            for b in range(size):
                work[a, b] *= kept + chance * work[row, b]
    for a in range(size):
        for b in range(size):
            total += work[a, b]
    return total


@kernel
def _peel_family(plan: Peeling, family: int, own: Array, ones: Array, work: Array) -> None:
    """Multiply the pivot's row of `own` by the family's message."""
    father, mother, pivot = plan.couples[family]
    size, side = own.shape[1], int(pivot == mother)
    if pivot in (father, mother):
        for a in range(size):
            for b in range(size):
                if own[pivot, a, b] > 0:
                    own[pivot, a, b] *= _mates(plan, family, side, a * size + b, own, ones, pivot, work)
        return
    message, his, hers = np.zeros((size, size)), ones[2 * pivot], ones[2 * pivot + 1]
    for a in range(size):
        for b in range(size):
            if own[father, a, b] > 0 and _mates(plan, family, side, a * size + b, own, ones, pivot, work) > 0:
                for c in range(size):
                    egg = 0.0
                    for d in range(size):
                        egg += own[father, a, b] * ((1 - hers) * work[c, d] + hers * work[d, c])
                    message[a, c] += (1 - his) * egg
                    message[b, c] += his * egg
    for a in range(size):
        for b in range(size):
            own[pivot, a, b] *= message[a, b]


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
    uniforms: Array,
    work: Array,
    genotypes: Array,
    meioses: Array,
) -> None:
    """Given the pivot's genotype, which its row of `own` is narrowed to: the parents' genotypes, then each child's
    meioses."""
    father, mother, pivot = plan.couples[family]
    size, side, masses = own.shape[1], int(pivot == mother), np.zeros(own[0].size + 4)
    own[pivot] = 0.0
    own[pivot, genotypes[pivot] // size, genotypes[pivot] % size] = 1.0
    parent, mate, draws = plan.couples[family, side], plan.couples[family, 1 - side], len(own) + 2 * family
    if parent != pivot:
        for code in range(size * size):
            if own[parent, code // size, code % size] > 0:
                masses[code] = own[parent, code // size, code % size] * _mates(
                    plan, family, side, code, own, ones, _NO_ONE, work
                )
        genotypes[parent] = _pick(masses, uniforms[draws])
    _mates(plan, family, side, genotypes[parent], own, ones, _NO_ONE, work)
    genotypes[mate] = _pick(work[:size].reshape(size * size), uniforms[draws + 1])
    his, hers = divmod(genotypes[father], size), divmod(genotypes[mother], size)
    for child in plan.children[plan.bounds[family] : plan.bounds[family + 1]]:
        for way in range(4):
            chance = abs(1 - way // 2 - ones[2 * child]) * abs(1 - way % 2 - ones[2 * child + 1])
            masses[way] = chance * own[child, his[way // 2], hers[way % 2]]
        paternal, maternal = divmod(_pick(masses[:4], uniforms[child]), 2)
        genotypes[child] = his[paternal] * size + hers[maternal]
        meioses[2 * child], meioses[2 * child + 1] = paternal, maternal


@kernel
def peel(plan: Peeling, evidence: Array, ones: Array, uniforms: Array) -> tuple[Array, Array, Array]:
    """evidence (people, alleles, alleles) is each genotype's fit to a person's data, times its prior for a founder.

    ones (n, meioses) is each particle's probability that a meiosis is 1. Returns each particle's log-likelihood
    and, if there are uniforms (n, people + 2 families + 1), a draw given the data: the meioses, and who is
    homozygous. Copies of a particle, which resampling puts side by side, share one peeling.
    """
    people, size, families = len(evidence), evidence.shape[1], len(plan.couples)
    scores, meioses = np.zeros(len(ones)), np.zeros(ones.shape)
    homozygous, genotypes = np.zeros((len(ones), people), np.bool_), np.empty(people, np.int64)
    own, work, score = evidence.copy(), np.empty((size + people, size)), 0.0
    for n in range(len(ones)):
        differs = n == 0
        for row in range(ones.shape[1]):
            differs |= ones[n, row] != ones[n - 1, row]
        if differs:
            own, score = evidence.copy(), 0.0
            for family in range(families):
                _peel_family(plan, family, own, ones[n], work)
                pivot = own[plan.couples[family, 2]]
                scale = pivot.sum()  # kept apart, so that large pedigrees do not underflow
                score += math.log(scale)
                pivot /= scale + 1e-300
            score += math.log(own[0].sum())
        scores[n] = score
        if len(uniforms) and score > -math.inf:
            narrowed = own.copy()
            genotypes[0] = _pick(own[0].reshape(size * size), uniforms[n, -1])
            for family in range(families - 1, -1, -1):
                _draw_family(plan, family, narrowed, ones[n], uniforms[n], work, genotypes, meioses[n])
            for person in range(people):
                homozygous[n, person] = genotypes[person] // size == genotypes[person] % size
    return scores, meioses, homozygous
