"""Matching a file's columns to a model's by their names, however those are spelled."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence

from pis.data.names import is_time_name, words_of

_UNITS = "m|km|cm|mm|ft|metres|meters|deg|degrees?|dd|rad|radians|s|sec|mps"
_VELOCITY = "(v|vel|velocity|speed)"
# Each pattern fits a whole name, as lower-case words without units. The first that fits decides.
_QUANTITIES = {
    "latitude": r"(.* )?(gps|dec)?(lat|latitude|latitud|latitudine|breite|breitengrad)(dd|deg)?( .*)?",
    "longitude": r"(.* )?(gps|dec)?(lon|long|lng|longitude|longitud|longitudine|l(ä|ae)ngengrad)(dd|deg)?( .*)?",
    "vx": rf"{_VELOCITY} ?(x|e|east)|(x|east) ?({_VELOCITY}|dot)",
    "vy": rf"{_VELOCITY} ?(y|n|north)|(y|north) ?({_VELOCITY}|dot)",
    "x": r"(pos|position|utm|point|coord|true)? ?(x|east|easting) ?(pos|position|coord|coordinate)?|utm e|px",
    "y": r"(pos|position|utm|point|coord|true)? ?(y|north|northing) ?(pos|position|coord|coordinate)?|utm n|py",
    "real": r"(.* )?(i|re|real|in ?phase)( part| data| channel| ch)?",
    "imaginary": r"(.* )?(q|im|imag|imaginary|quad|quadrature)( part| data| channel| ch)?",
    "magnitude": r"mag|magnitude|abs|modulus",
    "phase": r"phase|arg",
    "range": r"range|dist|distance|rho",
    "bearing": r"bearing|azimuth|az|brg|angle",
    "heading": r"heading|orientation|yaw|theta",
    "turn rate": r"(turn|yaw) ?rate|angular( .*)?|omega|w|rot(ation(al)?)? (vel|velocity|speed|rate)",
    "speed": rf"((forward|linear) )?{_VELOCITY}|linear( x)?",
    "barcode": r"barcode( no| number)?",
    "identifier": r"(\w+ )?(id|no|number)|subject|marker|tag",
}
_AXES = {"longitude": "x", "latitude": "y"}
_OF_ERROR = re.compile(
    r"\b(e|err|errors?|sd|std|stdev|dev|se|sig|sigma|unc|uncertainty|acc|accuracy)\b|(err|error|sd|std)$|^(sd|sigma)"
)
_MOST_COMPARED = 50  # names, word by word; more are sensors, whose names match whole or not at all


def plain_words(name: str) -> str:
    """In lower case, without units: "posX (m)" and "pos_x_m" are both "pos x"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=\d)", " ", name)
    words = words_of(re.sub(r"(?<=.)[(\[].*", "", spaced))
    return re.sub(rf"( ({_UNITS}))+$", "", words)


def quantity_of(name: str) -> str | None:
    """Such as "latitude" or "range"."""
    words = plain_words(name)
    if words == "t" or (is_time_name(words) or words == "stamp"):
        return "time"
    return next((quantity for quantity, pattern in _QUANTITIES.items() if re.fullmatch(pattern, words)), None)


def _meaning(name: str) -> str | None:
    """On a map, longitude is x and latitude is y."""
    quantity = quantity_of(name)
    return _AXES.get(quantity or "", quantity)


def subject_of_error(name: str) -> str:
    """What a column of errors is about: "mag" for magerr, or "x" for sigma_x."""
    return _OF_ERROR.sub("", plain_words(name)).strip()


def _mentions(name: str, wanted: str) -> bool:
    """As "new cases" does cases, and "radar 1 east" does x."""
    if _meaning(name) not in (None, _meaning(wanted)):
        return False
    words = {_meaning(word) or word for word in plain_words(name).split()}
    return {_meaning(word) or word for word in plain_words(wanted).split()} <= words


def _grouped(names: dict[int, str], likeness: Callable[[str], str | None]) -> dict[str, list[int]]:
    groups = defaultdict(list)
    for position, name in names.items():
        if key := likeness(name):
            groups[key].append(position)
    return groups


def matched(wanted: Sequence[str], names: Sequence[str], loosely: bool = True) -> dict[int, int]:
    """For each position among `wanted` that has a sure match, its position among `names`.

    A name that is wanted twice takes its two matches in their order. `loosely` lets a name have further words.
    """
    unmatched = dict(enumerate(wanted))
    free = dict(enumerate(names))
    matches = {}

    def pair(slots: list[int], columns: list[int]) -> None:
        if len(slots) == len(columns):
            for slot, column in zip(slots, columns, strict=True):
                matches[slot] = column
                del unmatched[slot], free[column]

    is_short = len(wanted) <= _MOST_COMPARED
    likenesses = (words_of, plain_words, quantity_of, _meaning) if is_short else (words_of,)
    for likeness in likenesses:
        offered = _grouped(free, likeness)
        for key, slots in _grouped(unmatched, likeness).items():
            pair(slots, offered.get(key, []))
    if loosely and is_short:
        for key, slots in _grouped(unmatched, plain_words).items():
            pair(slots, [column for column, name in free.items() if _mentions(name, key)])
    return matches


def in_order_of(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """A position among `names` for each wanted one: by name where that is sure, and else in the file's order."""
    matches = matched(wanted, names)
    # A file's y0, y1, y2 are a model's y1, y2, y3.
    if len(matches) < len(wanted) and any(name[-1:].isdigit() for name in wanted):
        matches = {}
    taken = set(matches.values())
    rest = (column for column in range(len(names)) if column not in taken)
    return [matches[slot] if slot in matches else next(rest) for slot in range(len(wanted))]


def in_numbered_order(names: Sequence[str]) -> list[int]:
    """Positions that put beam2 before beam10, if all the names are one word and a number."""
    numbered = [match for name in names if (match := re.fullmatch(r"(\D*[^\d-])(\d+)", name))]
    if len(numbered) < len(names) or len({match[1] for match in numbered}) > 1:
        return list(range(len(names)))
    return sorted(range(len(names)), key=lambda k: int(numbered[k][2]))
