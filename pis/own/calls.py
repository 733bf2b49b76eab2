"""Calling a user's code: its arguments, the shapes of its results, and its exceptions as messages."""

import dis
import inspect
import math
import os
import traceback
from collections.abc import Callable, Collection
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy import ndarray
from numpy.random import Generator
from pydantic import ValidationError

from pis.contract.faults import CodeError, DomainError, RefusedError
from pis.contract.steps import Steps
from pis.core.errors import ModelError, PisError
from pis.core.matrices import as_array
from pis.core.types import Array, Rng

_PACKAGE = str(Path(__file__).parents[1]) + os.sep
_FLOAT = np.dtype(float)
# Each method's result, the argument that gives the number of particles, the one that gives the step,
# and how many arguments it is always given.
METHODS = {
    "sample_initial": ("states", 0, None, 2),
    "sample_prior": ("states", 0, None, 2),
    "sample_transition": ("states", 0, 1, 3),
    "transition_mean": ("states", 0, 1, 2),
    "propagate": ("states", 0, 2, 3),
    "sample_observation": ("observations", 0, 1, 3),
    "observation_mean": ("observations", 0, 1, 2),
    "log_likelihood": ("scores", 1, 2, 3),
    "log_transition": ("scores", 0, 2, 3),
    "log_initial": ("scores", 0, None, 1),
    "log_prior": ("scores", 0, None, 1),
}
_ARRAYS_AT = {"sample_initial": (), "sample_prior": ()} | dict.fromkeys(
    ("propagate", "log_likelihood", "log_transition"), (0, 1)
)


class NoData:
    """Stands for y when there are none, so that a model that does read it fails rather than return its prior."""

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise PisError(
            "The model's log_likelihood reads y, and there are no data. Give a file with data.path."
        )

    __getattr__ = __getitem__ = __len__ = __array__ = __array_ufunc__ = __neg__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __pow__ = __radd__ = __rsub__ = __rmul__ = _refuse
    __eq__ = __gt__ = __lt__ = _refuse


def _is_on_purpose(error: Exception) -> bool:
    """Whether it comes from a `raise` or `assert` in the folder of the user's file, and not from a library."""
    places = []
    trace = error.__traceback__
    while trace:
        if not trace.tb_frame.f_code.co_filename.startswith((_PACKAGE, "<string>")):
            places.append((trace.tb_frame.f_code, trace.tb_lasti))
        trace = trace.tb_next
    if not places:
        return False
    code, offset = places[-1]
    is_users = Path(code.co_filename).parent == Path(places[0][0].co_filename).parent
    return is_users and dis.opname[code.co_code[offset]] == "RAISE_VARARGS"


def _kind_of(error: Exception) -> type[CodeError]:
    if isinstance(error, np.linalg.LinAlgError | ValidationError) or _is_on_purpose(error):
        return RefusedError
    if isinstance(error, ValueError | ArithmeticError | RuntimeError | Warning):
        return DomainError
    return CodeError


def _blame(what: str, error: Exception) -> NoReturn:
    if isinstance(error, MemoryError | PisError):
        raise error
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)[1:]
        if "<" not in frame.filename and not frame.filename.startswith(_PACKAGE)
    ]
    where = f" ({frames[0].filename}, line {frames[0].lineno})" if frames else ""
    raise _kind_of(error)(f"{what} raised {type(error).__name__}: {error}{where}") from error


def guarded(what: str, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Run a user's code, and turn its exception into a message with the line."""
    try:
        return function(*arguments, **keywords)
    except Exception as error:
        _blame(what, error)


def read_properties(instance: Any, names: Collection[str]) -> None:
    """To `hasattr`, a misspelt attribute inside a property would look like a property that is absent."""
    for name in names:
        if isinstance(getattr(type(instance), name, None), property | cached_property):
            try:
                getattr(instance, name)
            except Exception as error:
                if not (isinstance(error, AttributeError) and _is_on_purpose(error)):
                    _blame(f"The model's {name}", error)


@cache
def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # compiled code has no signature
        return []


def parameters_of(method: Callable[..., Any]) -> list[inspect.Parameter]:
    """Cached by function, since learning builds a model for each draw."""
    return _parameters(method.__func__)[1:] if inspect.ismethod(method) else _parameters(method)


class Told:
    """A method that receives `time`, `dt`, `inputs` and `errors` if it names them. It may then leave out `t`.

    Models that predate these may call the step `time`, or give `dt` a default of their own. Both keep their meaning.
    """

    def __init__(
        self, method: Callable[..., Any], step_at: int | None, given: int, steps: Steps | None
    ) -> None:
        self.method, self.step_at, self.steps = method, step_at, steps
        parameters = parameters_of(method)
        named = [each for each in parameters if each.name in Steps._fields]
        self.plain = [each.name for each in parameters if each not in named]
        self.required = sum(each.default is each.empty for each in parameters if each not in named)
        self.omits_step = step_at is not None and self.required < given and "t" not in self.plain
        places = [
            (k, each.name)
            for k, each in enumerate(parameters)
            if each in named and each.default is each.empty
        ]
        predates = self.omits_step and given > 1 and places == [(step_at, "time")]
        filed = [name for name in ("inputs", "errors") if steps is not None and getattr(steps, name).size]
        self.names = (
            []
            if predates
            else [each.name for each in named if each.default is each.empty or each.name in filed]
        )
        self.untold = [each.name for each in named if each.name not in self.names]

    def __call__(self, *arguments: Any) -> Any:
        if not self.names:
            return self.method(*arguments)
        assert self.steps is not None
        others, told = list(arguments), self.steps._asdict()
        if self.step_at is None:  # the start, one step before the first row
            told = {name: values[0] for name, values in told.items()}
            told["time"] = told["time"] - told["dt"]
        elif self.step_at < len(others):  # otherwise the model is static, and gets all the rows
            row = (others.pop(self.step_at) if self.omits_step else others[self.step_at]) - 1
            told = {name: told[name][row] for name in self.names}
        return self.method(
            **dict(zip(self.plain, others, strict=False)), **{name: told[name].copy() for name in self.names}
        )


def as_result(value: Any, what: str) -> Array:
    plain = type(value) is np.ndarray and value.dtype == float
    return value if plain else as_array(value, f"What {what[0].lower()}{what[1:]} returns")


class Checked:
    """One of a model's methods. It gets copies, so it may change its arguments in place."""

    def __init__(self, name: str, method: Callable[..., Any], widths: dict[str, int]) -> None:
        self.what, self.method, self.widths = f"The model's {name}", method, widths
        self.kind, self.count_at, self.step_at, _ = METHODS[name]
        self.copied = _ARRAYS_AT.get(name, (0,))
        self.plain_rng: Any = None
        self.rng: Any = None
        self.passed: Any = None

    def _at_step(self, arguments: tuple[Any, ...]) -> str:
        return f" at step {arguments[self.step_at]}" if self.step_at and self.step_at < len(arguments) else ""

    def _shaped(self, result: Array, arguments: tuple[Any, ...]) -> Array:
        count = arguments[self.count_at]
        count = len(count) if isinstance(count, np.ndarray) else count
        if result.shape == (count,) or (result.ndim == 2 and len(result) == count):
            result = result.reshape(count, -1)
            if result.shape[1] == self.widths.setdefault(self.kind, result.shape[1]):
                return result[:, 0] if self.kind == "scores" else result
        wanted = (
            f"({count},)" if self.kind == "scores" else f"({count}, {self.widths.get(self.kind, 'size')})"
        )
        raise PisError(
            f"{self.what} returned shape {result.shape}{self._at_step(arguments)}; "
            f"it should be {wanted}, one row a particle."
        )

    def _handed(self, rng: Rng) -> Rng:
        from pis.own.generator import FastGenerator

        self.plain_rng, self.rng = rng, FastGenerator(rng.bit_generator)
        return self.rng

    def call(self, *arguments: Any) -> Array:
        copies = [*arguments]
        for place in self.copied:
            copies[place] = copies[place].copy("K")
        if type(last := arguments[-1]) is Generator:
            copies[-1] = self.rng if last is self.plain_rng else self._handed(last)
        try:  # as `guarded`, less a call in each step
            result = self.method(*copies)
        except Exception as error:
            _blame(self.what, error)
        # A shape that has passed once for this many particles needs no second look.
        count = len(arguments[self.count_at]) if self.copied else arguments[0]
        if type(result) is not ndarray or (result.shape, count) != self.passed or result.dtype is not _FLOAT:
            result = self._shaped(as_result(result, self.what), arguments)
            self.passed = result.shape, count
        if not result.item(result.argmax()) < math.inf:
            hint = "Use -inf for a zero density." if self.kind == "scores" else ""
            if self.count_at == 1 and np.isnan(arguments[0]).any():
                hint = "Missing cells reach it as NaN in y; leave them out of the sum."
            raise ModelError(f"{self.what} returned NaN or +inf{self._at_step(arguments)}. {hint}")
        return result
