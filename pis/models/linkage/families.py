"""Dividing a table of people into pedigrees, and ordering each one's nuclear families for peeling."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array
from pis.models.linkage.pedigree import FATHER, MOTHER

_Couple = tuple[int, int]  # the father's and the mother's rows


class Peeling(NamedTuple):
    """Nuclear families from the leaves inwards. Each passes its message to its pivot; the last pivot is the root."""

    couples: Array  # (families, 3): father, mother, pivot
    children: Array
    bounds: Array  # family f's children are children[bounds[f] : bounds[f + 1]]
    founders: Array  # whether each person is one


class _Relations:
    """People are rows of the table."""

    def __init__(self, values: Array, names: list[str]) -> None:
        self.names = names
        self.is_founder = values[:, FATHER] == 0
        self.children: dict[_Couple, list[int]] = defaultdict(list)
        for person, (father, mother) in enumerate(values[:, [FATHER, MOTHER]].astype(int) - 1):
            if not self.is_founder[person]:
                self.children[father, mother].append(person)
        self.families_of: dict[int, list[_Couple]] = defaultdict(list)  # as a parent or as a child
        for couple, children in self.children.items():
            for person in (*couple, *children):
                self.families_of[person].append(couple)

    def walk(self, root: int) -> tuple[list[int], dict[_Couple, int]]:
        """Breadth first: everyone related to the root, and the pivot through whom each family was reached."""
        members = [root]
        reached = {root}
        pivots: dict[_Couple, int] = {}
        for pivot in members:  # the list grows as it is walked
            for couple in self.families_of[pivot]:
                if couple in pivots:
                    continue
                pivots[couple] = pivot
                others = [*couple, *self.children[couple]]
                others.remove(pivot)
                self._refuse_a_loop(others, reached)
                reached.update(others)
                members += others
        return members, pivots

    def _refuse_a_loop(self, people: list[int], reached: set[int]) -> None:
        for person in people:
            if person in reached:
                raise PisError(
                    f"The pedigree has a loop through person {self.names[person]}, and loops are not "
                    "supported. Break it by listing that person twice."
                )

    def peeling(self, members: list[int], pivots: dict[_Couple, int]) -> Peeling:
        """A walk in reverse, with people numbered by their place among the members."""
        place = {person: k for k, person in enumerate(members)}
        couples = []
        children: list[int] = []
        bounds = [0]
        for (father, mother), pivot in reversed(pivots.items()):
            couples.append([place[father], place[mother], place[pivot]])
            children += [place[child] for child in self.children[father, mother]]
            bounds.append(len(children))
        return Peeling(
            couples=np.array(couples, np.int64).reshape(-1, 3),
            children=np.array(children, np.int64),
            bounds=np.array(bounds),
            founders=self.is_founder[members],
        )


def connected_pedigrees(values: Array, names: list[str]) -> list[tuple[Array, Peeling]]:
    """Each set of related people as rows of the table, with its peeling order in their own numbering."""
    relations = _Relations(values, names)
    pedigrees = []
    placed: set[int] = set()
    for root in range(len(values)):
        if root not in placed:
            members, pivots = relations.walk(root)
            placed.update(members)
            pedigrees.append((np.array(members), relations.peeling(members, pivots)))
    return pedigrees
