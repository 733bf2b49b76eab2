"""Explaining a fault that stopped a kernel.

A learner counts parameters at which the model overflows as impossible, and must stop at any other fault. To tell the
two apart, the particle that met the fault is run again in Python.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pis.core.errors import ModelError, NumericalError
from pis.core.types import Array, Rng
from pis.own.compiled import header
from pis.own.compiled.plain import Plain
from pis.own.compiled.subset.draws import Draws
from pis.own.compiled.translation import Translation
from pis.runner.process_state import without_printing

_RETRIALS = 20  # its draws were not kept, so it is given fresh ones
_HUGE = 1e150  # the square of a larger number overflows
_HUGE_COUNT = 1e16  # floats no longer hold every whole number here, and draws of counts end a little above


class _Retrial(Draws):
    """Gives the particle its own noise, and takes a count that is out of range for an overflow."""

    def __init__(self, noise: Array, rng: Rng) -> None:
        self.noise = noise.tolist()
        self.rng = rng

    def _normal(self) -> float:
        return float(self.noise.pop(0) if self.noise else self.rng.standard_normal())

    def _uniform(self) -> float:
        return self.rng.random()

    def _gamma(self, shape: float) -> float:
        return self.rng.standard_gamma(shape)

    def _poisson(self, lam: float) -> int:
        return int(self.rng.poisson(lam))

    def _binomial(self, n: float, p: float) -> int:
        return int(self.rng.binomial(int(n), p))

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        _stop_if_huge(lam)
        return super().poisson(lam, size)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        _stop_if_huge(n)
        return super().binomial(n, p, size)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        _stop_if_huge(np.divide(n, p))
        return super().negative_binomial(n, p, size)


def _stop_if_huge(count: Any) -> None:
    if np.any(np.greater(count, _HUGE_COUNT)):
        raise OverflowError


def _overflows(plain: Plain, method: str, t: int, state: Array, noise: Array, y: Array) -> bool:
    """An underflow counts too, since a rate that has become zero leads to the same faults."""
    if not (np.abs(state) < _HUGE).all():
        return True
    if np.any(state[list(plain.layout.discrete)] > _HUGE_COUNT):
        return True
    rng = np.random.default_rng(0)
    for _ in range(_RETRIALS):
        try:
            with np.errstate(all="ignore", over="raise", under="raise"), without_printing():
                plain.in_numpy(method, t, state.tolist(), y.tolist(), _Retrial(noise, rng))
        except (OverflowError, FloatingPointError):
            return True
        except Exception:  # the fault itself, perhaps; other draws may still overflow
            continue
    return False


def explained(
    translation: Translation, parameters: Array, plain_of: Callable[[int], Plain]
) -> NumericalError | None:
    """The fault that a kernel noted in its parameters, if any."""
    number = int(parameters[header.FAULT])
    if not number:
        return None
    layout = translation.layout
    method = header.METHODS[int(parameters[header.FAULTY_METHOD])]
    t = int(parameters[header.FAULTY_STEP])
    fault = translation.faults[method][number - 1]
    witness = parameters[int(parameters[header.WITNESS]) :]
    state, after_state = np.split(witness, [len(layout.variables)])
    noise = after_state[: translation.noise_size if method == "step" else 0]
    y = after_state[: len(layout.columns)] if method == "score" else np.zeros(len(layout.columns))

    given: list[tuple[str, float]] = []
    if method != "start":
        given += zip(layout.variables, state, strict=True)
    if method == "score":
        given += zip(layout.columns, y, strict=True)
    message = f"The model's {method} failed ({fault.site}): {fault.message}."
    if given:
        message += f" That was at step {t}, with {', '.join(f'{name}={value:.6g}' for name, value in given)}."

    plain = plain_of(int(parameters[header.FAULTY_PARTICLE]))
    if fault.may_be_overflow and _overflows(plain, method, t, state, noise, y):
        return NumericalError(f"{message} Its numbers overflowed; check the model's parameters.")
    return ModelError(message)
