"""The lines of a pedigree file or a marker map, as words."""

import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from pis.data.sources import decode, read_bytes

_COMMENT = re.compile(r"(?:^|\s)#")
_NOT_AVAILABLE = re.compile(r"\bn/a\b(?!/)")
_COMMA_BETWEEN_DIGITS = re.compile(r"(?<=\d),(?=\d)")
_SEPARATOR = re.compile(r"\s*[,;|/]\s*|\s+")  # any usual one, and the slash of a genotype such as 1/2
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_WITH_EXPONENT = re.compile(r"\d(\.\d+)?E[-+]\d\d")  # as a spreadsheet may write any number


class Line(NamedTuple):
    number: int
    words: list[str]


def is_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word))


def _plain_number(word: str) -> str:
    return (repr(float(word)) if _WITH_EXPONENT.fullmatch(word) else word).removesuffix(".0")


def _words(text: str) -> list[str]:
    text = unicodedata.normalize("NFKC", text)
    if "n/a" in text:  # or its slash would divide it
        text = _NOT_AVAILABLE.sub("NA", text)
    has_decimal_commas = ";" in text or len(text.split()) > len(text.split(","))
    if has_decimal_commas:
        text = _COMMA_BETWEEN_DIGITS.sub(".", text)
    return list(map(_plain_number, _SEPARATOR.split(text)))


def read_lines(path: Path, key: str) -> list[Line]:
    """Without comments, quotes, empty lines and a spreadsheet's `sep=` line."""
    lines = []
    for number, line in enumerate(decode(read_bytes(path, key), path, None, []), 1):
        text = _COMMENT.split(line)[0].replace('"', "").strip(" \t,;")
        if text and not text.lower().startswith("sep="):
            lines.append(Line(number, _words(text)))
    return lines
