"""The compiled methods against the user's own Python, on the same random numbers.

The kernels run on several blocks of particles, and record the draws of some. Python then runs for each of those, and is
handed the recorded values. It must ask for the same draws, with the same parameters, and return the same results.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pis.core.draws import BLOCK
from pis.core.errors import PisError
from pis.core.types import Array
from pis.machine.step_call import as_step
from pis.own.compiled import header
from pis.own.compiled.kernels import kernel_of
from pis.own.compiled.parameters import seeded, with_tape
from pis.own.compiled.plain import Plain
from pis.own.compiled.subset.draws import Draws
from pis.own.compiled.translation import Translation
from pis.runner.process_state import without_printing

PARTICLES = 2 * BLOCK + 18  # two whole blocks and part of a third
_ROWS = 5

# One particle in so many is compared, if its draws fit on a tape of this length. Python is slow, so a method that
# draws a great deal is compared on one particle of each block.
_STRIDES_AND_TAPES = ((23, 2_000), (BLOCK + 8, 300_000))
# Relative. Our exp and log are rounded differently from Python's, and sub-steps add that up.
_TOLERANCE = 1e-6
_NUDGE = 1e-12  # relative; a result that this changes beyond the tolerance is decided by rounding
_PARAMETER_COUNTS = {"normal": 0, "uniform": 0, "gamma": 1, "poisson": 1, "binomial": 2}


class Trial(NamedTuple):
    states: Array  # (variables, PARTICLES), before the first row
    rows: list[tuple[int, Array]]  # steps and their observations, which are empty if there are no data


def trial_rows(values: Array) -> list[tuple[int, Array]]:
    """Spread over the data, and observed if any are."""
    rows = np.flatnonzero(~np.isnan(values).all(axis=1))
    if not rows.size:
        rows = np.arange(len(values))
    chosen = np.linspace(0, len(rows) - 1, min(_ROWS, len(rows))).astype(int)
    return [(int(rows[place]) + 1, np.array(values[rows[place]], float)) for place in chosen]


class _Drawn(NamedTuple):
    primitive: str
    parameters: Sequence[float]
    value: float


class _OtherDraw(Exception):
    """Python asked for a draw that the kernel did not make."""


class _Replay(Draws):
    def __init__(self, tape: list[_Drawn], factor: float) -> None:
        self.left = tape[::-1]
        self.factor = factor
        self.parameters: list[float] = []

    def _next(self, primitive: str, *parameters: float) -> float:
        if not self.left or self.left[-1].primitive != primitive:
            raise _OtherDraw
        self.parameters += parameters
        return self.left.pop().value

    def _normal(self) -> float:
        return self._next("normal") * self.factor

    def _uniform(self) -> float:
        return self._next("uniform") * self.factor

    def _gamma(self, shape: float) -> float:
        return self._next("gamma", shape) * self.factor

    def _poisson(self, lam: float) -> int:
        return int(self._next("poisson", lam))

    def _binomial(self, n: float, p: float) -> int:
        return int(self._next("binomial", n, p))


class _Call(NamedTuple):
    """What one particle was given."""

    method: str
    t: int
    state: Array
    y: Array
    tape: list[_Drawn]


def _replayed(plain: Plain, call: _Call, factor: float = 1.0) -> Array | None:
    """Python's results and then its draws' parameters; None if it takes other draws."""
    replays: list[_Replay] = []

    def rewound() -> _Replay:
        replays.append(_Replay(call.tape, factor))
        return replays[-1]

    state = np.where(call.state % 1 == 0, call.state, call.state * factor)
    try:
        results = plain.results(call.method, call.t, state.tolist(), call.y.tolist(), rewound)
    except _OtherDraw:
        return None
    return None if replays[-1].left else np.array(results + replays[-1].parameters, float)


def _agree(found: Array | None, expected: Array | None, slack: Array) -> bool:
    if found is None or expected is None:
        return found is expected
    return bool(np.isclose(found, expected, rtol=_TOLERANCE, atol=slack).all())


def _spread(values: Array) -> float:
    finite = values[np.isfinite(values)]
    return float(np.subtract(*np.percentile(finite, [75, 25]))) if finite.size else 0.0


class Check:
    """`plain_of` gives the Python model of a particle, since each may have its own parameters."""

    def __init__(self, translation: Translation, parameters: Array, plain_of: Callable[[int], Plain]) -> None:
        self.translation = translation
        self.parameters = parameters
        self.plain_of = plain_of
        self.rng = np.random.default_rng(0)
        self.doubt: str | None = None
        self.tried: set[str] = set()  # methods
        self.compared: set[str] = set()  # those of them that ran to the end both ways, for some particle

    def run(self, trial: Trial) -> str | None:
        """Raises at a difference. Returns why some method could not be compared, if so."""
        methods = self.translation.faults.keys()
        nothing = np.empty(0)
        states = trial.states
        with np.errstate(all="ignore"), without_printing():
            if "start" in methods:
                self._method("start", 0, states, nothing)
            for t, y in trial.rows:
                moved = self._method("step", t, states, nothing)
                if moved is not None:
                    states = moved
                simulated = self._method("observe", t, states, nothing) if "observe" in methods else None
                if not y.size and simulated is not None:
                    y = simulated[:, 0].copy()
                if y.size == len(self.translation.layout.columns):
                    self._method("score", t, states, y)
        uncompared = sorted(self.tried - self.compared)
        if uncompared and not self.doubt:
            return f"its {uncompared[0]} failed or overflowed in every trial"
        return self.doubt

    def _method(self, method: str, t: int, states: Array, y: Array) -> Array | None:
        """Its results. A fault gives None: the run will report it, if it comes that way."""
        self.tried.add(method)
        kernel = as_step(kernel_of(self.translation.text, method))
        noise = self.rng.standard_normal((self.translation.noise_size if method == "step" else 0, PARTICLES))
        for stride, length in _STRIDES_AND_TAPES:
            parameters = with_tape(seeded(self.parameters, self.rng), length, stride)
            results = np.zeros((len(self.translation.layout.results_of(method)), PARTICLES))
            if method == "score":
                kernel(parameters, t, y, states, noise, states, results[0])
            else:
                kernel(parameters, t, y, states, noise, results, np.empty(0))
            if parameters[header.FAULT]:
                return None
            end = int(parameters[header.TAPE_END])
            if end < parameters.size:
                records = parameters[self.parameters.size : end].reshape(-1, header.RECORD)
                slack = _TOLERANCE * np.array([_spread(row) for row in results])
                for particle in range(0, PARTICLES, stride):
                    tape = _tape(noise[:, particle], records[records[:, 0] == particle])
                    call = _Call(method, t, states[:, particle], y, tape)
                    self._compare(call, particle, results[:, particle], slack)
                return results
        self.doubt = f"its {method} takes too many draws"
        return results

    def _compare(self, call: _Call, particle: int, results: Array, slack: Array) -> None:
        plain = self.plain_of(particle)
        ours = np.array([*results, *(each for drawn in call.tape for each in drawn.parameters)])
        slack = np.pad(slack, (0, ours.size - slack.size))
        try:
            theirs = _replayed(plain, call)
        except ArithmeticError:  # where Python stops, a kernel goes on with an infinity
            return
        except (TypeError, AttributeError) as error:
            self.doubt = f"as plain Python its {call.method} raises {type(error).__name__}: {error}"
            return
        except Exception as error:  # the user's code may raise anything
            raise _differs(call, particle, f"Python raises {type(error).__name__}: {error}") from error
        self.compared.add(call.method)
        if not _agree(theirs, ours, slack) and not _hangs_on_rounding(plain, call, theirs, slack):
            raise _differs(call, particle, self._difference(call.method, theirs, ours, slack))

    def _difference(self, method: str, theirs: Array | None, ours: Array, slack: Array) -> str:
        if theirs is None:
            return "they take different draws"
        names = self.translation.layout.results_of(method)
        place = int(np.argmin(np.isclose(theirs, ours, rtol=_TOLERANCE, atol=slack)))
        name = names[place] if place < len(names) else "a draw's parameter"
        return f"{name} is {ours[place]:.9g} compiled, and {theirs[place]:.9g} in Python"


def _tape(noise: Array, records: Array) -> list[_Drawn]:
    tape = [_Drawn("normal", (), value) for value in noise.tolist()]
    for _, number, *parameters, value in records.tolist():
        primitive = header.PRIMITIVES[int(number)]
        tape.append(_Drawn(primitive, parameters[: _PARAMETER_COUNTS[primitive]], value))
    return tape


def _hangs_on_rounding(plain: Plain, call: _Call, theirs: Array | None, slack: Array) -> bool:
    """As a chaotic map does after many sub-steps. No two implementations would agree on that."""
    for factor in (1 + _NUDGE, 1 - _NUDGE):
        with suppress(ArithmeticError, ValueError):
            if not _agree(_replayed(plain, call, factor), theirs, slack):
                return True
    return False


def _differs(call: _Call, particle: int, how: str) -> PisError:
    return PisError(
        f"The model's {call.method} differs between its compiled form and plain Python, at step {call.t} for "
        f"particle {particle}: {how}. A method must depend on its arguments and the model's keys alone; if it does, "
        "the fault is in pis. Set model.compiled=false to run it as plain Python."
    )
