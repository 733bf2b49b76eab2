"""Long columns of text that read like lists, without the 60 bytes that Python spends on each string."""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from pis.core.types import Array

_BLOCK = 4096  # cells that are Python objects at one time
_LONGEST_LIST = 100_000  # labels; more stay packed
KEEP_ALL = "surrogatepass"  # JSON and data frames may hold halves of characters


class _LikeAList(Sequence[str]):
    def __eq__(self, other: object) -> bool:
        return isinstance(other, list | _LikeAList) and list(self) == list(other)

    def __add__(self, other: list[str]) -> list[str]:
        return [*self, *other]

    def __radd__(self, other: list[str]) -> list[str]:
        return [*other, *self]

    def __repr__(self) -> str:
        """That of a list, since a data set's digest is made of it."""
        blocks = (repr(list(self[first : first + _BLOCK]))[1:-1] for first in range(0, len(self), _BLOCK))
        return f"[{', '.join(blocks)}]"


class Texts(_LikeAList):
    """Stretches of one buffer of UTF-8, which a table's columns share."""

    def __init__(self, buffer: bytearray, starts: Array, ends: Array) -> None:
        self.buffer = buffer
        self.starts = starts
        self.ends = ends

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, place: Any) -> Any:
        if isinstance(place, slice | np.ndarray):
            return Texts(self.buffer, self.starts[place], self.ends[place])
        return self.buffer[self.starts[place] : self.ends[place]].decode("utf-8", KEEP_ALL)

    def __iter__(self) -> Iterator[str]:
        buffer = self.buffer
        for first in range(0, len(self), _BLOCK):
            block = slice(first, first + _BLOCK)
            bounds = zip(self.starts[block].tolist(), self.ends[block].tolist(), strict=True)
            yield from [buffer[start:end].decode("utf-8", KEEP_ALL) for start, end in bounds]


class NumberTexts(_LikeAList):
    """Numbers, each written out when it is asked for."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, place: Any) -> Any:
        if isinstance(place, slice):
            return NumberTexts(self.values[place])
        return _written(self.values[place].item())

    def __iter__(self) -> Iterator[str]:
        for first in range(0, len(self), _BLOCK):
            yield from map(_written, self.values[first : first + _BLOCK].tolist())


def _written(value: float) -> str:
    return repr(value).removesuffix(".0")


def packed(texts: Iterable[str]) -> Texts:
    buffer = bytearray()
    bounds = array("I", [0])
    for text in texts:
        buffer += text.encode("utf-8", KEEP_ALL)
        bounds.append(len(buffer))
    places = np.asarray(bounds)
    return Texts(buffer, places[:-1], places[1:])


def taken(cells: Any, rows: Sequence[int]) -> Any:
    """Those rows of a column of any kind."""
    return [cells[i] for i in rows] if isinstance(cells, list) else cells[np.asarray(rows, int)]


def as_labels(columns: list[Sequence[str]]) -> Any:
    """Each row's cells joined: a list, or for a long table something that reads like one."""
    labels = map(" ".join, zip(*columns, strict=True))
    if len(columns[0]) <= _LONGEST_LIST:
        return list(labels)
    if len(columns) == 1 and isinstance(columns[0], NumberTexts):
        return columns[0]
    return packed(labels)
