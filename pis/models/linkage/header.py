"""Following the header of a pedigree file or a marker map, where it has one, rather than the usual order."""

import re
from collections.abc import Sequence

from pis.models.linkage.words import Line

# In the usual order. PID is left out, since it is the person in some files and the father in others.
_PERSON = (
    r"fid|fam(ily)?(id)?|ped(igree)?(id)?",
    r"i?id|person(id)?|ind(ividual)?(id)?",
    r"pat(ernal)?(id)?|fa(ther)?(id)?|dad(id)?|sire",
    r"mid|mat(ernal)?(id)?|mo(ther)?(id)?|mom(id)?|dam",
    r"sex|gender",
    r"aff(ection|ected)?(status)?|pheno(type)?|status|disease|trait",
)
_MARKER = (r"(marker|locus|snp)(name|id)?|name|rsid", r"(position|pos)(cm)?|cm")
_CHROMOSOME = r"chr(om(osome)?)?"
_REMARKS = r"remarks?|notes?|comments?"
_SIDE = re.compile(r"a?[12]|[ab]")  # which of a marker's two alleles


def _plain(word: str) -> str:
    return re.sub(r"[\W_]", "", word.lower())


def _place_of(pattern: str, names: list[str]) -> int | None:
    return next((j for j, name in enumerate(names) if re.fullmatch(pattern, name)), None)


def _person_places(names: list[str]) -> list[int] | None:
    """One field whose name is unknown takes the place that is left among the first."""
    places = [_place_of(field, names) for field in _PERSON]
    if len(names) < len(_PERSON) or places.count(None) > 1:
        return None
    left = [j for j in range(len(_PERSON)) if j not in places]
    return [left[0] if place is None else place for place in places]


def _names_of(header: Line, markers: Sequence[str]) -> list[str]:
    """A space divides a name such as "M1 A", which is put together again."""
    known = set(map(_plain, markers))
    names: list[str] = []
    for word in map(_plain, header.words):
        if names and names[-1] in known and word not in known and _SIDE.fullmatch(word):
            names[-1] += word
        else:
            names.append(word)
    return names


def _in_the_maps_order(names: list[str], columns: list[int], markers: Sequence[str]) -> list[int]:
    """If the columns name just its markers: each once, or twice as in m1_a and m1_b."""
    by_marker: dict[str, list[int]] = {_plain(marker): [] for marker in markers}
    has_sides = not all(names[j] in by_marker for j in columns)
    for j in sorted(columns, key=names.__getitem__):
        name = names[j]
        stems = [name[:-k] for k in (1, 2) if _SIDE.fullmatch(name[-k:])] if has_sides else [name]
        if marker := next((stem for stem in [*stems, name] if stem in by_marker), None):
            by_marker[marker].append(j)
    order = [j for places in by_marker.values() for j in places]
    is_whole = len(order) == len(columns) and len(set(map(len, by_marker.values()))) == 1
    return order if is_whole else columns


def _other_columns(names: list[str], places: list[int]) -> list[int]:
    return [j for j, name in enumerate(names) if j not in places and not re.fullmatch(_REMARKS, name)]


def _reordered(line: Line, width: int, places: list[int], others: list[int]) -> Line:
    """`width` is the header's. A line that fits it in no way is left for the reader to judge."""
    words = line.words
    lead = len(places)
    if len(words) == width:
        return Line(line.number, [words[j] for j in places + others])
    if len(words) < lead or max(places) >= lead:
        return line
    rest = words[lead:]
    if len(rest) == 2 * len(others) == 2 * (width - lead):  # two alleles under each name
        rest = [rest[2 * (j - lead) + side] for j in others for side in (0, 1)]
    return Line(line.number, [words[j] for j in places] + rest)


def people_in_usual_order(lines: list[Line], markers: Sequence[str]) -> list[Line]:
    """The lines under a header with their words in the usual order, or all the lines if there is no header."""
    for i, header in enumerate(lines):
        names = _names_of(header, markers)
        if places := _person_places(names):
            genotypes = _in_the_maps_order(names, _other_columns(names, places), markers)
            return [_reordered(line, len(names), places, genotypes) for line in lines[i + 1 :]]
        if "0" in header.words:  # a founder, so the people have begun
            break
    return lines


def markers_in_usual_order(lines: list[Line]) -> list[Line] | None:
    """Likewise for a map: any chromosome, the name, the position, then the rest. None without such a header."""
    for i, header in enumerate(lines):
        names = _names_of(header, ())
        chromosome, name, position = (_place_of(field, names) for field in (_CHROMOSOME, *_MARKER))
        if name is not None and position is not None:
            if chromosome is not None and "cm" in names:  # "pos" beside it is in base pairs
                position = names.index("cm")
            places = [name, position] if chromosome is None else [chromosome, name, position]
            others = _other_columns(names, places)
            return [_reordered(line, len(names), places, others) for line in lines[i + 1 :]]
    return None
