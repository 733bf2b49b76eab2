"""Pedigrees and marker maps: reading their files, and ordering a pedigree for peeling."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array, Dataset
from pis.data.sources import decode, read_bytes

HEAD = ["family", "person", "father", "mother", "sex", "affection"]
FAMILY, PERSON, FATHER, MOTHER, SEX, AFFECTION = range(len(HEAD))
MOST_ALLELES = 30
_LONGEST_MAP = 2000  # centimorgans; no chromosome is nearly so long
_BASES = ("a", "c", "g", "t")  # PLINK numbers them in this order
_SEXES = {"1": 1, "m": 1, "male": 1, "2": 2, "f": 2, "female": 2}  # any other is unknown, as in PLINK
_CHROMOSOME = re.compile(r"(chr)?(\d+|X|Y|XY|MT?)", re.IGNORECASE)
_UNKNOWN = {"0", "x", "?", "-", "na", "nan", "-9", ""}


@dataclass
class MarkerMap:
    names: list[str]
    positions: Array  # centimorgans
    frequencies: list[Array | None]  # of alleles 1, 2, ...; None: counted in the pedigree
    notes: list[str] = field(default_factory=list)
    skipped: list[int] = field(default_factory=list)  # markers of the pedigree file that the map excludes


def genotype_columns(names: list[str]) -> list[str]:
    return HEAD + [f"{name}_{side}" for name in names for side in "ab"]


def _lines(path: Path, key: str) -> list[tuple[int, list[str]]]:
    """Each line's number and words, without comments. Any usual separator divides words, and so does 1/2."""
    found = []
    for number, line in enumerate(decode(read_bytes(path, key), path, None, []), 1):
        text = re.split(r"(?:^|\s)#", line)[0].replace('"', "").strip(" \t,;")
        text = re.sub(r"\bn/a\b(?!/)", "NA", text) if "n/a" in text else text
        if text and not text.lower().startswith("sep="):
            if ";" in text or len(text.split()) > len(text.split(",")):  # commas are then decimal marks
                text = re.sub(r"(?<=\d),(?=\d)", ".", text)
            found.append((number, [word.removesuffix(".0") for word in re.split(r"\s*[,;|/]\s*|\s+", text)]))
    return found


def _is_number(word: str) -> bool:
    return bool(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", word, re.IGNORECASE))


def _plink_map(rows: list[list[str]], path: Path) -> MarkerMap:
    """The third column is in morgans or centimorgans, or zero; the fourth, or else the third, is in base pairs."""
    numbers = np.array(
        [
            words[2:4] if all(len(each) > 3 and _is_number(each[3]) for each in rows) else words[2:3]
            for words in rows
        ],
        float,
    )
    has_pairs = np.abs(numbers[:, -1]).max() > _LONGEST_MAP
    kept = numbers[:, -1] >= 0 if has_pairs else np.ones(len(rows), bool)
    chromosomes = {
        words[0].lower().removeprefix("chr") for words, keep in zip(rows, kept, strict=True) if keep
    }
    if len(chromosomes) != 1:
        raise PisError(
            f"{path} must list markers of one chromosome, but has {', '.join(sorted(chromosomes)[:30]) or 'none'}. "
            "Leave the others out by making their base pairs negative, or with plink --chr."
        )
    if chromosomes & {"x", "y", "m", "mt", "23", "24", "26"}:
        raise PisError(
            f"{path} maps chromosome {chromosomes.pop().upper()}, but the model's inheritance holds for autosomes alone. "
            "If it is an autosome of another species, write 1 in the first column."
        )
    places, megabases, notes = numbers[kept, 0], numbers[kept, -1] / 1e6, []
    if has_pairs and (numbers.shape[1] == 1 or not places.any()):
        places, notes = megabases, ["the map has base pairs alone, taken at 1 cM a million"]
    elif (
        has_pairs and places.max() < 4 and np.ptp(places) < 0.1 * np.ptp(megabases)
    ):  # a centimorgan is about a megabase
        places, notes = 100 * places, ["the map is in morgans, converted to cM"]
    elif not has_pairs and 0 < places.max() < 1:
        notes = ["the map is read as cM; if it is in morgans, multiply it by 100"]
    if not kept.all():
        notes.append(f"{np.sum(~kept)} marker(s) with a negative position left out")
    names = [words[1] for words, keep in zip(rows, kept, strict=True) if keep]
    return MarkerMap(names, places, [None] * len(names), notes, np.flatnonzero(~kept).tolist())


def _checked(found: MarkerMap, path: Path) -> MarkerMap:
    if (
        not found.names
        or len({*found.names, "disease"}) <= len(found.names)
        or len(set(found.positions)) < len(found.names)
    ):
        raise PisError(f"{path} must list markers of one chromosome, each with its own name and position.")
    if np.abs(found.positions).max() > _LONGEST_MAP:
        raise PisError(
            f"{path} has positions over {_LONGEST_MAP} cM. If they are base pairs, put the chromosome in a first column."
        )
    return found


def read_map(path: Path) -> MarkerMap:
    """Lines of `name position [frequencies]`, or `chromosome name position [...]` as PLINK and Merlin write."""
    rows = _lines(path, "model.map")
    rows = rows[
        next((i for i, (_, words) in enumerate(rows) if any(map(_is_number, words[1:]))), len(rows)) :
    ]
    if rows and all(
        len(words) > 2
        and _CHROMOSOME.fullmatch(words[0])
        and not _is_number(words[1])
        and _is_number(words[2])
        for _, words in rows
    ):
        return _checked(_plink_map([words for _, words in rows], path), path)
    names, positions, frequencies = [], [], []
    for number, words in rows:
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
    return _checked(MarkerMap(names, np.array(positions), frequencies), path)


def _is_person(words: list[str]) -> bool:
    """Rather than a header."""
    return len(words) > AFFECTION and (
        words[FATHER] == "0"
        or any(_is_number(word) or word.lower() in ("na", "nan") for word in words[SEX : len(HEAD)])
    )


def _split_genotypes(words: list[str], markers: int) -> list[str]:
    """PLINK also writes a genotype as one word, such as AG."""
    genotypes = words[len(HEAD) :]
    if len(genotypes) == markers and all(re.fullmatch(r"[A-Za-z]{2}|00", word) for word in genotypes):
        return words[: len(HEAD)] + list("".join(genotypes))
    return words


def _alleles(cells: list[tuple[int, str]], marker: str, path: Path) -> list[int]:
    """One marker's alleles as numbers, from each one's line and word. Letters other than ACGT count from 5."""
    known = [(number, word.lower()) for number, word in cells if word.lower() not in _UNKNOWN | {"n", "."}]
    lettered = 2 * sum(word.isalpha() for _, word in known) > len(known)
    for number, word in known:
        if not (word.isalpha() if lettered else word.isdecimal()):
            raise PisError(
                f"{path}, line {number}: '{word}' is no allele of marker {marker}. A marker's alleles are all whole "
                "numbers or all letters, with 0 for unknown."
            )
    words = {word for _, word in known}
    codes = (
        {word: k for k, word in enumerate([*_BASES, *sorted(words - set(_BASES))], 1)}
        if lettered
        else {word: int(word) for word in words}
    )
    return [codes.get(word.lower(), 0) for _, word in cells]


def read_pedigree(path: Path, markers: list[str], skipped: Sequence[int] = ()) -> Dataset:
    """LINKAGE format before MAKEPED. People are renumbered from 1, and their names kept for messages."""
    rows, width = _lines(path, "data.path"), len(HEAD) + 2 * len(markers)
    rows = rows[next((i for i, (_, words) in enumerate(rows) if _is_person(words)), len(rows)) :]
    if not rows:
        raise PisError(
            f"{path} holds no pedigree. Each line is: {', '.join(HEAD)}, then two alleles for each marker."
        )
    unused = {len(HEAD) + 2 * k + side for k in skipped for side in (0, 1)}
    rows = [(number, _split_genotypes(words, len(markers) + len(skipped))) for number, words in rows]
    people: dict[tuple[str, str], int] = {}
    for number, words in rows:
        if len(words) != width + len(unused):
            raise PisError(
                f"{path}, line {number} has {len(words)} fields; "
                f"the map's {len(markers) + len(skipped)} markers need {width + len(unused)}. "
                "Check model.map, and write 0 for unknown."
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
        affection = "0" if words[AFFECTION].lower() in _UNKNOWN else words[AFFECTION].lstrip("0") or "0"
        if affection not in ("0", "1", "2"):
            raise PisError(
                f"{path}, line {number}: the affection is '{affection}'. Write 1 for unaffected, 2 for affected, "
                "and 0 or -9 for unknown; a quantitative trait is not supported."
            )
        row[: len(HEAD)] = [
            families.index(words[FAMILY]) + 1,
            people[words[FAMILY], words[PERSON]],
            *parents,
            _SEXES.get(words[SEX].lower().lstrip("0"), 0),
            int(affection),
        ]
    notes, starts = (
        [f"{len(families)} pedigree(s)"],
        [j for j in range(len(HEAD), len(rows[0][1]), 2) if j not in unused],
    )
    for k, (marker, j) in enumerate(zip(markers, starts, strict=True)):
        cells = [(number, word) for number, words in rows for word in words[j : j + 2]]
        values[:, len(HEAD) + 2 * k :][:, :2] = np.reshape(_alleles(cells, marker, path), (-1, 2))
    if any(word.lower() in _BASES for _, words in rows for word in words[len(HEAD) :]):
        notes.append("alleles A, C, G and T are numbered 1 to 4")
    if unknown := np.sum(values[:, SEX] == 0):
        notes.append(f"{unknown} of unknown sex")
    names = [person + f" of family {family}" * (len(families) > 1) for family, person in people]
    for column, wrong, role in ((FATHER, 2, "father"), (MOTHER, 1, "mother")):
        for parent in set(values[:, column].astype(int)) - {0}:
            if values[parent - 1, SEX] == wrong:
                raise PisError(
                    f"{path}: person {names[parent - 1]} is a {role} but has sex {wrong}. "
                    "Fathers come first, with sex 1."
                )
    return Dataset(values, genotype_columns(markers), extra={"names": names}, notes=notes)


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
