"""Handing a user's method its discrete variables as integers, in an array that also holds continuous ones."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pis.core.types import Array


class _Mixed(np.ndarray):
    """Floats, of which any selection that is wholly discrete comes out as integers."""

    whole: Array | None = None

    def __getitem__(self, key: Any) -> Any:
        values = np.asarray(self)[key]
        return values if self.whole is None else _typed(values, self.whole[key])

    def __setitem__(self, key: Any, values: Any) -> None:
        np.asarray(self)[key] = values

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def __array_wrap__(self, array: Any, *_: Any, **__: Any) -> Any:
        return np.asarray(array)[()]

    def copy(self, order: Any = "C") -> Any:
        return _typed(np.array(self, order=order), self.whole)

    @property
    def T(self) -> Any:
        return _typed(np.asarray(self).T, None if self.whole is None else self.whole.T)


def _typed(values: Any, whole: Any) -> Any:
    if whole is None or not whole.any():
        return values
    if whole.all():
        return values.astype(np.int64)
    mixed = values.view(_Mixed)
    mixed.whole = whole
    return mixed


class WithIntegers:
    """A method gets plain floats for as long as it accepts them, so models that cast for themselves are untouched.
    Once it needs integers, as an index or a count, the call is repeated from the same random state."""

    def __init__(self, method: Callable[..., Any], places: list[int], discrete: Array) -> None:
        self.method, self.places, self.discrete, self.needed = method, places, discrete, False

    def __call__(self, *arguments: Any) -> Any:
        typed = list(arguments)
        if not self.needed:
            generators = [each.bit_generator for each in arguments if isinstance(each, np.random.Generator)]
            states = [generator.state for generator in generators]
            try:
                return self.method(
                    *(each.copy("K") if k in self.places else each for k, each in enumerate(typed))
                )
            except (TypeError, IndexError):
                if any((typed[k][:, self.discrete] % 1).any() for k in self.places):
                    raise
            for generator, state in zip(generators, states, strict=True):
                generator.state = state
            self.needed = True
        for k in self.places:
            typed[k] = _typed(typed[k], np.broadcast_to(self.discrete, typed[k].shape))
        return self.method(*typed)
