"""Reading a map of markers: a plain list with allele frequencies, or as PLINK and Merlin write it."""

import re
from dataclasses import dataclass, field
from itertools import compress, dropwhile
from pathlib import Path

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array
from pis.models.linkage.header import markers_in_usual_order
from pis.models.linkage.words import Line, is_number, read_lines

_CHROMOSOME = re.compile(r"(chr)?(\d+|X|Y|XY|MT?)", re.IGNORECASE)
_NOT_AUTOSOMES = {"x", "y", "m", "mt", "23", "24", "26"}  # PLINK's numbers for X, Y and MT too
_CHROMOSOMES_SHOWN = 30
_LONGEST_MAP = 2000  # centimorgans; no chromosome is nearly so long
_LONGEST_IN_MORGANS = 4  # the longest human chromosome has under three
_MORGANS_BELOW = 0.1  # units a megabase: about 1 in a map of centimorgans, and 0.01 in one of morgans
_FREQUENCY_TOLERANCE = 0.02  # on their sum: published frequencies are rounded


@dataclass
class MarkerMap:
    names: list[str]
    positions: Array  # centimorgans
    frequencies: list[Array | None]  # of alleles 1, 2, ...; None: counted in the pedigree
    notes: list[str] = field(default_factory=list)
    skipped: list[int] = field(default_factory=list)  # markers of the pedigree file that the map excludes


def _is_header(line: Line) -> bool:
    return not any(is_number(word) for word in line.words[1:])


def _is_plink(line: Line) -> bool:
    if len(line.words) < 3:
        return False
    chromosome, name, position = line.words[:3]
    return bool(_CHROMOSOME.fullmatch(chromosome)) and not is_number(name) and is_number(position)


def _check_one_autosome(rows: list[list[str]], path: Path) -> None:
    chromosomes = {words[0].lower().removeprefix("chr") for words in rows}
    if len(chromosomes) != 1:
        listed = ", ".join(sorted(chromosomes)[:_CHROMOSOMES_SHOWN]) or "none"
        raise PisError(
            f"{path} must list markers of one chromosome, but has {listed}. "
            "Leave the others out by making their base pairs negative, or with plink --chr."
        )
    chromosome = chromosomes.pop()
    if chromosome in _NOT_AUTOSOMES:
        raise PisError(
            f"{path} maps chromosome {chromosome.upper()}, but the model's inheritance holds for autosomes alone. "
            "If it is an autosome of another species, write 1 in the first column."
        )


def _in_centimorgans(numbers: Array, has_base_pairs: bool) -> tuple[Array, list[str]]:
    """The positions, and a note if their unit was guessed."""
    places = numbers[:, 0]
    if not has_base_pairs:
        if 0 < places.max() < 1:
            return places, ["the map is read as cM; if it is in morgans, multiply it by 100"]
        return places, []
    megabases = numbers[:, -1] / 1e6
    if numbers.shape[1] == 1 or not places.any():
        return megabases, ["the map has base pairs alone, taken at 1 cM a million"]
    if places.max() < _LONGEST_IN_MORGANS and np.ptp(places) < _MORGANS_BELOW * np.ptp(megabases):
        return 100 * places, ["the map is in morgans, converted to cM"]
    return places, []


def _plink_map(lines: list[Line], path: Path) -> MarkerMap:
    """The third column is in morgans or centimorgans, or zero; the fourth, or else the third, is in base pairs."""
    rows = [line.words for line in lines]
    has_fourth_column = all(len(words) > 3 and is_number(words[3]) for words in rows)
    end = 4 if has_fourth_column else 3
    numbers = np.array([words[2:end] for words in rows], float)
    has_base_pairs = np.abs(numbers[:, -1]).max() > _LONGEST_MAP
    is_kept = numbers[:, -1] >= 0 if has_base_pairs else np.ones(len(rows), bool)
    kept_rows = list(compress(rows, is_kept))
    _check_one_autosome(kept_rows, path)
    positions, notes = _in_centimorgans(numbers[is_kept], has_base_pairs)
    skipped = np.flatnonzero(~is_kept).tolist()
    if skipped:
        notes.append(f"{len(skipped)} marker(s) with a negative position left out")
    names = [words[1] for words in kept_rows]
    return MarkerMap(names, positions, [None] * len(names), notes, skipped)


def _allele_frequencies(line: Line, path: Path) -> Array | None:
    shares = np.array(line.words[2:], dtype=float)
    if not len(shares):
        return None
    if shares.min() < 0 or abs(shares.sum() - 1) > _FREQUENCY_TOLERANCE:
        raise PisError(
            f"{path}, line {line.number}: the allele frequencies of {line.words[0]} add up to {shares.sum():g}. "
            "They must add up to 1."
        )
    return shares / shares.sum()


def _plain_map(lines: list[Line], path: Path) -> MarkerMap:
    names = []
    positions = []
    frequencies = []
    for line in lines:
        name, *numbers = line.words
        if not numbers or not all(is_number(word) for word in numbers):
            raise PisError(
                f"{path}, line {line.number}: expected a marker's name and position in cM, then optionally its "
                "allele frequencies."
            )
        names.append(name)
        positions.append(float(numbers[0]))
        frequencies.append(_allele_frequencies(line, path))
    return MarkerMap(names, np.array(positions), frequencies)


def _check_markers(markers: MarkerMap, path: Path) -> None:
    count = len(markers.names)
    names_differ = len(set(markers.names)) == count and "disease" not in markers.names
    positions_differ = len(set(markers.positions)) == count
    if not (count and names_differ and positions_differ):
        raise PisError(f"{path} must list markers of one chromosome, each with its own name and position.")
    if np.abs(markers.positions).max() > _LONGEST_MAP:
        raise PisError(
            f"{path} has positions over {_LONGEST_MAP} cM. If they are base pairs, put the chromosome in a first column."
        )


def read_map(path: Path) -> MarkerMap:
    """Lines of `name position [frequencies]`, or of `chromosome name position [...]`."""
    in_file = [line for line in read_lines(path, "model.map") if line.words[0].lower() != "total"]
    lines = markers_in_usual_order(in_file) or list(dropwhile(_is_header, in_file))
    is_plink = lines and all(_is_plink(line) for line in lines)
    markers = _plink_map(lines, path) if is_plink else _plain_map(lines, path)
    _check_markers(markers, path)
    return markers
