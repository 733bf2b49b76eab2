"""One locus of a pedigree without loops: its likelihood by peeling (Elston and Stewart 1971), and a draw of meioses.

A genotype is (paternal allele, maternal allele), or as one code, paternal * alleles + maternal. A meiosis is 0 or 1:
which of the parent's two alleles the child got. Person i's meioses, from father and mother, are rows 2 i and 2 i + 1.

Throughout, `ones` holds each meiosis's probability of being 1. `mass` is (people, alleles, alleles): a person's
evidence, times the messages of the families that were peeled onto them. `work` is scratch space.
"""

import math
from typing import Any

import numpy as np

from pis.core.types import Array
from pis.machine.jit import inlined, kernel
from pis.models.linkage.families import Peeling

_NO_ONE: Any = np.int64(-1)  # a plain -1 would compile its own copy of _mates
_WAYS = 4  # in which a child's two meioses can fall
_TINY = 1e-300  # keeps impossible data from dividing zero by zero


@inlined
def _mates(
    plan: Peeling, family: int, side: int, genotype: int, mass: Array, ones: Array, skip: int, work: Array
) -> float:
    """Given the genotype of the father (side 0) or mother, fill work[:alleles] with the mass of each genotype of
    the other parent, from that parent's data and the children's, and return the sum. One child may be skipped.

    The rest of work holds each child's fit to each allele that the other parent could pass on.
    """
    alleles = mass.shape[1]
    first, end = plan.bounds[family], plan.bounds[family + 1]
    paternal, maternal = genotype // alleles, genotype % alleles
    for k in range(first, end):
        child = plan.children[k]
        chance = ones[2 * child + side]
        possible = False
        for a in range(alleles):
            if child == skip:
                fit = 1.0
            elif side:
                fit = (1 - chance) * mass[child, a, paternal] + chance * mass[child, a, maternal]
            else:
                fit = (1 - chance) * mass[child, paternal, a] + chance * mass[child, maternal, a]
            work[alleles + k - first, a] = fit
            possible |= fit > 0
        if not possible:
            return 0.0
    mate = plan.couples[family, 1 - side]
    for a in range(alleles):
        for b in range(alleles):
            work[a, b] = mass[mate, a, b]
    for k in range(first, end):
        chance = ones[2 * plan.children[k] + 1 - side]
        child_row = alleles + k - first
        for a in range(alleles):
            if_paternal = (1 - chance) * work[child_row, a]
            for b in range(alleles):
                work[a, b] *= if_paternal + chance * work[child_row, b]
    total = 0.0
    for a in range(alleles):
        for b in range(alleles):
            total += work[a, b]
    return total


@kernel
def _peel_onto_parent(plan: Peeling, family: int, mass: Array, ones: Array, work: Array) -> None:
    """Multiply the pivot's mass by the family's message."""
    _, mother, pivot = plan.couples[family]
    alleles = mass.shape[1]
    side = int(pivot == mother)
    for a in range(alleles):
        for b in range(alleles):
            if mass[pivot, a, b] > 0:
                mass[pivot, a, b] *= _mates(plan, family, side, a * alleles + b, mass, ones, pivot, work)


@kernel
def _peel_onto_child(plan: Peeling, family: int, mass: Array, ones: Array, work: Array) -> None:
    """The same, summing over the father's genotypes (a, b) and the mother's (c, d)."""
    father, mother, pivot = plan.couples[family]
    alleles = mass.shape[1]
    side = int(pivot == mother)  # the father's; a plain 0 would compile its own copy of _mates
    his, hers = ones[2 * pivot], ones[2 * pivot + 1]
    message = np.zeros((alleles, alleles))
    for a in range(alleles):
        for b in range(alleles):
            father_mass = mass[father, a, b]
            if father_mass > 0 and _mates(plan, family, side, a * alleles + b, mass, ones, pivot, work) > 0:
                for c in range(alleles):
                    egg = 0.0  # the mass with which she passes on c
                    for d in range(alleles):
                        egg += father_mass * ((1 - hers) * work[c, d] + hers * work[d, c])
                    message[a, c] += (1 - his) * egg
                    message[b, c] += his * egg
    for a in range(alleles):
        for b in range(alleles):
            mass[pivot, a, b] *= message[a, b]


@kernel
def _peel_inwards(plan: Peeling, mass: Array, ones: Array, work: Array) -> float:
    """Peel every family, down to the root, who is person 0. Returns the log-likelihood."""
    score = 0.0
    for family in range(len(plan.couples)):
        father, mother, pivot = plan.couples[family]
        if pivot in (father, mother):
            _peel_onto_parent(plan, family, mass, ones, work)
        else:
            _peel_onto_child(plan, family, mass, ones, work)
        pivot_mass = mass[pivot]
        scale = pivot_mass.sum()  # kept apart, so that large pedigrees do not underflow
        score += math.log(scale)
        pivot_mass /= scale + _TINY
    return score + math.log(mass[0].sum())


@kernel
def _pick(masses: Array, uniform: float) -> int:
    """An index in proportion to the masses, and never one without mass, whatever the rounding."""
    remaining = uniform * masses.sum()
    chosen = 0
    for i in range(masses.size):
        if masses[i] > 0:
            chosen = i
            remaining -= masses[i]
            if remaining < 0:
                break
    return chosen


@kernel
def _draw_family(
    plan: Peeling,
    family: int,
    mass: Array,
    ones: Array,
    uniforms: Array,
    work: Array,
    genotypes: Array,
    meioses: Array,
) -> None:
    """Given the pivot's genotype, to which its mass is narrowed: the parents' genotypes, then each child's meioses."""
    father, mother, pivot = plan.couples[family]
    alleles = mass.shape[1]
    mass[pivot] = 0.0
    mass[pivot, genotypes[pivot] // alleles, genotypes[pivot] % alleles] = 1.0
    choices = np.zeros(alleles * alleles + _WAYS)

    side = int(pivot == mother)
    parent = plan.couples[family, side]
    mate = plan.couples[family, 1 - side]
    first_uniform = len(mass) + 2 * family
    if parent != pivot:
        for code in range(alleles * alleles):
            parent_mass = mass[parent, code // alleles, code % alleles]
            if parent_mass > 0:
                choices[code] = parent_mass * _mates(plan, family, side, code, mass, ones, _NO_ONE, work)
        genotypes[parent] = _pick(choices, uniforms[first_uniform])
    _mates(plan, family, side, genotypes[parent], mass, ones, _NO_ONE, work)
    genotypes[mate] = _pick(work[:alleles].reshape(alleles * alleles), uniforms[first_uniform + 1])

    his = divmod(genotypes[father], alleles)
    hers = divmod(genotypes[mother], alleles)
    for child in plan.children[plan.bounds[family] : plan.bounds[family + 1]]:
        for way in range(_WAYS):
            paternal, maternal = way // 2, way % 2
            his_chance = ones[2 * child] if paternal else 1 - ones[2 * child]
            her_chance = ones[2 * child + 1] if maternal else 1 - ones[2 * child + 1]
            choices[way] = his_chance * her_chance * mass[child, his[paternal], hers[maternal]]
        paternal, maternal = divmod(_pick(choices[:_WAYS], uniforms[child]), 2)
        genotypes[child] = his[paternal] * alleles + hers[maternal]
        meioses[2 * child] = paternal
        meioses[2 * child + 1] = maternal


@kernel
def peel(plan: Peeling, evidence: Array, ones: Array, uniforms: Array) -> tuple[Array, Array, Array]:
    """evidence (people, alleles, alleles) is each genotype's fit to a person's data, times its prior for a founder.

    ones is (n, meioses). Returns each particle's log-likelihood and, if there are uniforms
    (n, people + 2 families + 1), a draw given the data: the meioses, and who is homozygous. Copies of a particle,
    which resampling puts side by side, share one peeling.
    """
    people, alleles, _ = evidence.shape
    scores = np.zeros(len(ones))
    meioses = np.zeros(ones.shape)
    homozygous = np.zeros((len(ones), people), np.bool_)
    genotypes = np.empty(people, np.int64)
    work = np.empty((alleles + people, alleles))
    mass = evidence.copy()
    score = 0.0
    for n in range(len(ones)):
        differs = n == 0
        for row in range(ones.shape[1]):
            differs |= ones[n, row] != ones[n - 1, row]
        if differs:
            mass = evidence.copy()
            score = _peel_inwards(plan, mass, ones[n], work)
        scores[n] = score
        if len(uniforms) and score > -math.inf:
            narrowed = mass.copy()
            genotypes[0] = _pick(mass[0].reshape(alleles * alleles), uniforms[n, -1])
            for family in range(len(plan.couples) - 1, -1, -1):
                _draw_family(plan, family, narrowed, ones[n], uniforms[n], work, genotypes, meioses[n])
            for person in range(people):
                homozygous[n, person] = genotypes[person] // alleles == genotypes[person] % alleles
    return scores, meioses, homozygous
