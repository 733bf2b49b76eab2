"""The methods that a user's model may have on arrays of particles, and the checks of what they return."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from pis.core.errors import ModelError, PisError
from pis.core.types import Array, Rng
from pis.own.calls import as_result, blame

_FLOAT = np.dtype(float)
ZERO_DENSITY_HINT = "Use -inf for a zero density."
MISSING_CELLS_HINT = "Missing cells reach it as NaN in y; leave them out of the sum."


class Signature(NamedTuple):
    """What a method returns, and where each argument stands."""

    result: str  # states, observations, scores or column_scores
    arity: int
    count_at: int  # the number of particles, or an array of that length
    step_at: int | None
    states_at: tuple[int, ...]
    arrays_at: tuple[int, ...]


def _signature(result: str, *arguments: str) -> Signature:
    def places(*names: str) -> tuple[int, ...]:
        return tuple(place for place, name in enumerate(arguments) if name in names)

    return Signature(
        result,
        arity=len(arguments),
        count_at=places("n", "new", "x")[0],
        step_at=arguments.index("t") if "t" in arguments else None,
        states_at=places("new", "x"),
        arrays_at=places("new", "x", "y", "noise"),
    )


METHODS = {
    "sample_initial": _signature("states", "n", "rng"),
    "sample_prior": _signature("states", "n", "rng"),
    "sample_transition": _signature("states", "x", "t", "rng"),
    "transition_mean": _signature("states", "x", "t"),
    "propagate": _signature("states", "x", "noise", "t"),
    "sample_observation": _signature("observations", "x", "t", "rng"),
    "observation_mean": _signature("observations", "x", "t"),
    "log_likelihood": _signature("scores", "y", "x", "t"),
    "log_likelihood_by_column": _signature("column_scores", "y", "x", "t"),
    "log_transition": _signature("scores", "new", "x", "t"),
    "log_initial": _signature("scores", "x"),
    "log_prior": _signature("scores", "x"),
}


class NoData:
    """Stands for y when there are none, so that a model that does read it fails rather than return its prior."""

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise PisError(
            "The model's log_likelihood reads y, and there are no data. Give a file with data.path."
        )

    __getattr__ = __getitem__ = __len__ = __array__ = __array_ufunc__ = __neg__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __pow__ = __radd__ = __rsub__ = __rmul__ = _refuse
    __eq__ = __gt__ = __lt__ = _refuse


def _without_missing(scores: Array, y: Array, what: str) -> Array:
    if scores.shape[1] != len(y):
        raise PisError(f"{what} returned shape {scores.shape}; it should be ({len(scores)}, {len(y)}).")
    return np.where(np.isnan(y), 0.0, scores)


class Checked:
    """One of a model's methods. It gets copies, so it may change its arguments in place.

    `widths` holds the number of columns of each kind of result. A model's methods share it, and the first result
    of a kind sets the width for the rest.
    """

    def __init__(self, name: str, method: Callable[..., Any], widths: dict[str, int]) -> None:
        self.name = name
        self.what = f"The model's {name}"
        self.method = method
        self.widths = widths
        signature = METHODS[name]
        self.kind = signature.result
        self.count_at = signature.count_at
        self.step_at = signature.step_at
        self.arrays_at = signature.arrays_at
        self.plain_rng: Any = None
        self.fast_rng: Any = None  # on the same bit generator
        self.passed: Any = None  # the last shape that was right, and for how many particles

    def _at_step(self, arguments: tuple[Any, ...]) -> str:
        if self.step_at is None or self.step_at >= len(arguments):
            return ""
        return f" at step {arguments[self.step_at]}"

    def _shaped(self, result: Array, count: int, arguments: tuple[Any, ...]) -> Array:
        if result.ndim in (1, 2) and len(result) == count:
            result = result.reshape(count, -1)
            if result.shape[1] == self.widths.setdefault(self.kind, result.shape[1]):
                return result[:, 0] if self.kind == "scores" else result
        width = self.widths.get(self.kind, "size")
        wanted = f"({count},)" if self.kind == "scores" else f"({count}, {width})"
        raise PisError(
            f"{self.what} returned shape {result.shape}{self._at_step(arguments)}; "
            f"it should be {wanted}, one row a particle."
        )

    def _make_fast(self, rng: Rng) -> None:
        from pis.own.generator import FastGenerator

        self.plain_rng = rng
        self.fast_rng = FastGenerator(rng.bit_generator)

    def _not_finite(self, arguments: tuple[Any, ...]) -> ModelError:
        hint = ZERO_DENSITY_HINT if self.kind.endswith("scores") else ""
        if self.name == "log_likelihood" and np.isnan(arguments[0]).any():
            hint = MISSING_CELLS_HINT
        return ModelError(f"{self.what} returned NaN or +inf{self._at_step(arguments)}. {hint}")

    def call(self, *arguments: Any) -> Array:
        copies = [*arguments]
        for place in self.arrays_at:
            copies[place] = copies[place].copy("K")
        if type(last := arguments[-1]) is Generator:
            if last is not self.plain_rng:
                self._make_fast(last)
            copies[-1] = self.fast_rng
        try:  # as `guarded`, less a call in each step
            result = self.method(*copies)
        except Exception as error:
            blame(self.what, error)
        # A shape that has passed once for this many particles needs no second look.
        count = len(arguments[self.count_at]) if self.arrays_at else arguments[self.count_at]
        if type(result) is not ndarray or (result.shape, count) != self.passed or result.dtype is not _FLOAT:
            result = self._shaped(as_result(result, self.what), count, arguments)
            self.passed = result.shape, count
        if self.kind == "column_scores":
            result = _without_missing(result, arguments[0], self.what)
        if not result.item(result.argmax()) < math.inf:  # argmax finds a NaN too
            raise self._not_finite(arguments)
        return result
