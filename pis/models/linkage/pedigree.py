"""Pedigrees and marker maps: reading their files, and ordering a pedigree for peeling."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array, Dataset
from pis.data.sources import decode, read_bytes

HEAD = ["family", "person", "father", "mother", "sex", "affection"]
FAMILY, PERSON, FATHER, MOTHER, SEX, AFFECTION = range(len(HEAD))
MOST_ALLELES = 30
_CHROMOSOME = re.compile(r"(chr)?(\d+|X|Y|XY|MT?)", re.IGNORECASE)
_UNKNOWN = {"0", "x", "?", "-", "na", "nan", "-9", ""}


@dataclass
class MarkerMap:
    names: list[str]
    positions: Array  # centimorgans
    frequencies: list[Array | None]  # of alleles 1, 2, ...; None: counted in the pedigree


def genotype_columns(names: list[str]) -> list[str]:
    return HEAD + [f"{name}_{side}" for name in names for side in "ab"]


def _lines(path: Path, key: str) -> list[tuple[int, list[str]]]:
    """Each line's number and words, without comments. Any usual separator divides words, and so does 1/2."""
    found = []
    for number, line in enumerate(decode(read_bytes(path, key), path, None, []), 1):
        text = re.split(r"(?:^|\s)#", line)[0].replace('"', "").strip(" \t,;")
        if text and not text.lower().startswith("sep="):
            if ";" in text or len(text.split()) > len(text.split(",")):  # commas are then decimal marks
                text = re.sub(r"(?<=\d),(?=\d)", ".", text)
            found.append((number, [word.removesuffix(".0") for word in re.split(r"\s*[,;|/]\s*|\s+", text)]))
    return found


def _is_number(word: str) -> bool:
    return bool(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", word, re.IGNORECASE))


def read_map(path: Path) -> MarkerMap:
    """Lines of `name position [frequencies]`, or `chromosome name position [...]` as PLINK and Merlin write."""
    rows = _lines(path, "model.map")
    rows = rows[
        next((i for i, (_, words) in enumerate(rows) if any(map(_is_number, words[1:]))), len(rows)) :
    ]
    names, positions, frequencies, chromosomes = [], [], [], set()
    has_chromosomes = all(
        len(words) > 2 and _CHROMOSOME.fullmatch(words[0]) and not _is_number(words[1]) for _, words in rows
    )
    for number, words in rows:
        if has_chromosomes:
            chromosomes.add(words[0])
            words = words[1:3]
        if len(words) < 2 or not all(map(_is_number, words[1:])):
            raise PisError(
                f"{path}, line {number}: expected a marker's name and position in cM, then optionally its "
                "allele frequencies."
            )
        shares = np.array(words[2:], dtype=float)
        if len(shares) and (shares.min() < 0 or abs(shares.sum() - 1) > 0.02):
            raise PisError(
                f"{path}, line {number}: the allele frequencies of {words[0]} add up to {shares.sum():g}. "
                "They must add up to 1."
            )
        names.append(words[0])
        positions.append(float(words[1]))
        frequencies.append(shares / shares.sum() if len(shares) else None)
    if (
        not names
        or len(chromosomes) > 1
        or len({*names, "disease"}) <= len(names)
        or len(set(positions)) < len(names)
    ):
        raise PisError(f"{path} must list markers of one chromosome, each with its own name and position.")
    return MarkerMap(names, np.array(positions), frequencies)


def read_pedigree(path: Path, markers: list[str]) -> Dataset:
    """LINKAGE format before MAKEPED. People are renumbered from 1, and their names kept for messages."""
    rows, width = _lines(path, "data.path"), len(HEAD) + 2 * len(markers)
    rows = rows[
        next(
            (i for i, (_, words) in enumerate(rows) if len(words) > SEX and _is_number(words[SEX])), len(rows)
        ) :
    ]
    if not rows:
        raise PisError(
            f"{path} holds no pedigree. Each line is: {', '.join(HEAD)}, then two alleles for each marker."
        )
    people: dict[tuple[str, str], int] = {}
    for number, words in rows:
        if len(words) != width:
            raise PisError(
                f"{path}, line {number} has {len(words)} fields; "
                f"the map's {len(markers)} markers need {width}. Check model.map, and write 0 for unknown."
            )
        if people.setdefault((words[FAMILY], words[PERSON]), count := len(people) + 1) != count:
            raise PisError(
                f"{path}, line {number}: person {words[PERSON]} of family {words[FAMILY]} is listed twice."
            )
    families, values = list(dict.fromkeys(family for family, _ in people)), np.zeros((len(rows), width))
    for row, (number, words) in zip(values, rows, strict=True):
        parents = [0 if word == "0" else people.get((words[FAMILY], word), -1) for word in words[FATHER:SEX]]
        if -1 in parents or (parents[0] == 0) != (parents[1] == 0) or parents[0] == parents[1] != 0:
            raise PisError(
                f"{path}, line {number}: person {words[PERSON]} needs two parents who are in the file, or "
                "0 for both."
            )
        codes = ["0" if word.lower() in _UNKNOWN else word for word in words[SEX:]]
        if not all(map(str.isdecimal, codes)) or max(map(int, codes[:2])) > 2:
            raise PisError(
                f"{path}, line {number}: sex and affection are 0, 1 or 2, and alleles are whole numbers, "
                "with 0 for unknown."
            )
        row[:] = [
            families.index(words[FAMILY]) + 1,
            people[words[FAMILY], words[PERSON]],
            *parents,
            *map(int, codes),
        ]
    names = [person + f" of family {family}" * (len(families) > 1) for family, person in people]
    for column, wrong, role in ((FATHER, 2, "father"), (MOTHER, 1, "mother")):
        for parent in set(values[:, column].astype(int)) - {0}:
            if values[parent - 1, SEX] == wrong:
                raise PisError(
                    f"{path}: person {names[parent - 1]} is a {role} but has sex {wrong}. "
                    "Fathers come first, with sex 1."
                )
    return Dataset(
        values, genotype_columns(markers), extra={"names": names}, notes=[f"{len(families)} pedigree(s)"]
    )


class Peeling(NamedTuple):
    """Nuclear families from the leaves inwards. Each passes its message to its pivot; the last pivot is the root."""

    couples: Array  # (families, 3): father, mother, pivot
    children: Array
    bounds: Array  # family f's children are children[bounds[f] : bounds[f + 1]]
    founders: Array  # of each person


def connected_pedigrees(values: Array, names: list[str]) -> list[tuple[Array, Peeling]]:
    """Each set of related people as rows of the table, with its peeling order in their own numbering."""
    sibships: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for person, parents in enumerate(values[:, FATHER:SEX].astype(int) - 1):
        if parents[0] >= 0:
            sibships[tuple(parents)].append(person)
    memberships = defaultdict(list)
    for couple, children in sibships.items():
        for person in (*couple, *children):
            memberships[person].append(couple)
    found, reached, opened = [], set(), set()
    for root in range(len(values)):
        if root in reached:
            continue
        members, families = [root], []
        reached.add(root)
        for pivot in members:  # breadth first; the list grows as it is walked
            for couple in (couple for couple in memberships[pivot] if couple not in opened):
                opened.add(couple)
                families.append((*couple, pivot))
                others = [*couple, *sibships[couple]]
                others.remove(pivot)
                if again := [person for person in others if person in reached]:
                    raise PisError(
                        f"The pedigree has a loop through person {names[again[0]]}, and loops are not "
                        "supported. Break it by listing that person twice."
                    )
                reached.update(others)
                members += others
        own, families = {person: k for k, person in enumerate(members)}, families[::-1]
        broods = [[own[child] for child in sibships[family[:2]]] for family in families]
        peeling = Peeling(
            np.array([[own[person] for person in family] for family in families], np.int64).reshape(-1, 3),
            np.array([child for each in broods for child in each], np.int64),
            np.cumsum([0, *map(len, broods)]),
            values[members, FATHER] == 0,
        )
        found.append((np.array(members), peeling))
    return found
