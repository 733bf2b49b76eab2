"""Reading a pedigree file in the LINKAGE format before MAKEPED, which PLINK's .ped files follow too.

The table has a row for each person: HEAD, then two alleles for each marker. People are numbered by their rows,
from 1. Zero stands for unknown.
"""

import re
from collections.abc import Sequence
from itertools import dropwhile
from pathlib import Path

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array, Dataset
from pis.models.linkage.header import people_in_usual_order
from pis.models.linkage.words import Line, is_number, read_lines

HEAD = ["family", "person", "father", "mother", "sex", "affection"]
FAMILY, PERSON, FATHER, MOTHER, SEX, AFFECTION = range(len(HEAD))
MALE, FEMALE = 1, 2

# Any other sex is unknown, as in PLINK.
_SEXES = {"1": MALE, "m": MALE, "male": MALE, "2": FEMALE, "f": FEMALE, "female": FEMALE}
_BASES = ("a", "c", "g", "t")  # PLINK numbers them in this order
_UNKNOWN = {"0", "x", "?", "-", "na", "nan", "-9", ""}
_UNKNOWN_ALLELES = _UNKNOWN | {"n", "."}
_JOINED_GENOTYPE = re.compile(r"[A-Za-z]{2}|00")

_People = dict[tuple[str, str], int]  # each one's number, by the file's words for family and person


def genotype_columns(names: list[str]) -> list[str]:
    return HEAD + [f"{name}_{side}" for name in names for side in "ab"]


def _is_header(line: Line) -> bool:
    """A person's line has no father, or a sex or an affection in figures."""
    words = line.words
    if len(words) < len(HEAD):
        return True
    has_figures = any(
        is_number(word) or word.lower() in ("na", "nan") for word in (words[SEX], words[AFFECTION])
    )
    return words[FATHER] != "0" and not has_figures


def _with_alleles_apart(line: Line, markers: int) -> Line:
    """PLINK also writes a genotype as one word, such as AG."""
    genotypes = line.words[len(HEAD) :]
    if len(genotypes) == markers and all(_JOINED_GENOTYPE.fullmatch(word) for word in genotypes):
        return Line(line.number, line.words[: len(HEAD)] + list("".join(genotypes)))
    return line


def _lines_of_people(path: Path, markers: int, names: list[str]) -> list[Line]:
    in_file = people_in_usual_order(read_lines(path, "data.path"), names)
    lines = [_with_alleles_apart(line, markers) for line in dropwhile(_is_header, in_file)]
    if not lines:
        raise PisError(
            f"{path} holds no pedigree. Each line is: {', '.join(HEAD)}, then two alleles for each marker."
        )
    width = len(HEAD) + 2 * markers
    for number, words in lines:
        if len(words) != width:
            raise PisError(
                f"{path}, line {number} has {len(words)} fields; the map's {markers} markers need {width}. "
                "Check model.map, and write 0 for unknown."
            )
    return lines


def _number_people(lines: list[Line], path: Path) -> _People:
    people: _People = {}
    for number, words in lines:
        family, person = words[FAMILY], words[PERSON]
        if (family, person) in people:
            raise PisError(f"{path}, line {number}: person {person} of family {family} is listed twice.")
        people[family, person] = len(people) + 1
    return people


def _parents(line: Line, people: _People, path: Path) -> list[int]:
    words = line.words
    named = words[FATHER], words[MOTHER]
    if named == ("0", "0"):
        return [0, 0]
    are_listed = all(name != "0" and (words[FAMILY], name) in people for name in named)
    if not are_listed or words[FATHER] == words[MOTHER]:
        raise PisError(
            f"{path}, line {line.number}: person {words[PERSON]} needs two parents who are in the file, or "
            "0 for both."
        )
    return [people[words[FAMILY], name] for name in named]


def _affection(line: Line, path: Path) -> int:
    word = line.words[AFFECTION]
    if word.lower() in _UNKNOWN:
        return 0
    code = word.lstrip("0") or "0"
    if code not in ("0", "1", "2"):
        raise PisError(
            f"{path}, line {line.number}: the affection is '{code}'. Write 1 for unaffected, 2 for affected, "
            "and 0 or -9 for unknown; a quantitative trait is not supported."
        )
    return int(code)


def _heads(lines: list[Line], people: _People, path: Path) -> Array:
    """The table's first columns."""
    families: dict[str, int] = {}
    heads = np.zeros((len(lines), len(HEAD)))
    for head, line in zip(heads, lines, strict=True):
        words = line.words
        head[FAMILY] = families.setdefault(words[FAMILY], len(families) + 1)
        head[PERSON] = people[words[FAMILY], words[PERSON]]
        head[[FATHER, MOTHER]] = _parents(line, people, path)
        head[SEX] = _SEXES.get(words[SEX].lower().lstrip("0"), 0)
        head[AFFECTION] = _affection(line, path)
    return heads


def _alleles(lines: list[Line], first_column: int, marker: str, path: Path) -> Array:
    """One marker's alleles as numbers, (people, 2). Letters other than ACGT count from 5."""
    cells = [
        (number, word.lower()) for number, words in lines for word in words[first_column : first_column + 2]
    ]
    known = [(number, word) for number, word in cells if word not in _UNKNOWN_ALLELES]
    is_lettered = sum(word.isalpha() for _, word in known) > len(known) / 2
    for number, word in known:
        fits = word.isalpha() if is_lettered else word.isdecimal()
        if not fits:
            raise PisError(
                f"{path}, line {number}: '{word}' is no allele of marker {marker}. A marker's alleles are all whole "
                "numbers or all letters, with 0 for unknown."
            )
    seen = {word for _, word in known}
    if is_lettered:
        letters = [*_BASES, *sorted(seen - set(_BASES))]
        codes = {word: code for code, word in enumerate(letters, 1)}
    else:
        codes = {word: int(word) for word in seen}
    return np.array([codes.get(word, 0) for _, word in cells], float).reshape(-1, 2)


def _names(people: _People) -> list[str]:
    """For messages."""
    if len({family for family, _ in people}) == 1:
        return [person for _, person in people]
    return [f"{person} of family {family}" for family, person in people]


def _check_parents_sexes(heads: Array, names: list[str], path: Path) -> None:
    for column, role, wrong_sex in ((FATHER, "father", FEMALE), (MOTHER, "mother", MALE)):
        for parent in set(heads[:, column].astype(int)) - {0}:
            if heads[parent - 1, SEX] == wrong_sex:
                raise PisError(
                    f"{path}: person {names[parent - 1]} is a {role} but has sex {wrong_sex}. "
                    "Fathers come first, with sex 1."
                )


def _notes(lines: list[Line], heads: Array) -> list[str]:
    notes = [f"{int(heads[:, FAMILY].max())} pedigree(s)"]
    if any(word.lower() in _BASES for line in lines for word in line.words[len(HEAD) :]):
        notes.append("alleles A, C, G and T are numbered 1 to 4")
    if unknown := np.sum(heads[:, SEX] == 0):
        notes.append(f"{unknown} of unknown sex")
    return notes


def read_pedigree(path: Path, markers: list[str], skipped: Sequence[int] = ()) -> Dataset:
    """`skipped` counts from 0 among the file's markers; `markers` names the rest."""
    markers_in_file = len(markers) + len(skipped)
    lines = _lines_of_people(path, markers_in_file, markers)
    people = _number_people(lines, path)
    heads = _heads(lines, people, path)
    first_columns = len(HEAD) + 2 * np.delete(np.arange(markers_in_file), list(skipped))
    alleles = [
        _alleles(lines, int(column), name, path) for column, name in zip(first_columns, markers, strict=True)
    ]
    names = _names(people)
    _check_parents_sexes(heads, names, path)
    values = np.hstack([heads, *alleles])
    return Dataset(values, genotype_columns(markers), extra={"names": names}, notes=_notes(lines, heads))
