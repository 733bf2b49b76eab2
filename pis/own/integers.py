"""Handing a user's method its discrete variables as integers, in an array that also holds continuous ones."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pis.core.types import Array


class _Mixed(np.ndarray):
    """Floats, of which any selection that is wholly discrete comes out as integers."""

    whole: Array | None = None  # which entries are discrete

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

    def __init__(self, method: Callable[..., Any], places: tuple[int, ...], discrete: Array) -> None:
        self.method = method
        self.places = places  # of the arguments that hold states
        self.discrete = discrete  # for each variable
        self.needs_integers = False

    def _with_floats(self, arguments: tuple[Any, ...]) -> Any:
        copies = list(arguments)  # the call may have to be repeated
        for place in self.places:
            copies[place] = copies[place].copy("K")
        return self.method(*copies)

    def _with_integers(self, arguments: tuple[Any, ...]) -> Any:
        typed = list(arguments)
        for place in self.places:
            states = arguments[place]
            typed[place] = _typed(states, np.broadcast_to(self.discrete, states.shape))
        return self.method(*typed)

    def __call__(self, *arguments: Any) -> Any:
        if self.needs_integers:
            return self._with_integers(arguments)
        generators = [rng.bit_generator for rng in arguments if isinstance(rng, np.random.Generator)]
        random_states = [generator.state for generator in generators]
        try:
            return self._with_floats(arguments)
        except (TypeError, IndexError):
            has_fractions = any((arguments[place][:, self.discrete] % 1).any() for place in self.places)
            if has_fractions:
                raise
        for generator, state in zip(generators, random_states, strict=True):
            generator.state = state
        self.needs_integers = True
        return self._with_integers(arguments)
