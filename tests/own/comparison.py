"""A compiled model beside its plain Python, by a loop that shares nothing with pis.

The two get the same random numbers in three ways. A certain draw, such as `rng.normal(a, 0)`, needs none. A kept draw
is returned as part of the state, replayed into the plain method, and tested against the parameters that it got there.
Any other draw only adds to the variable `loose`, of which the means are compared.
"""

import importlib.util
import re
import sys
import traceback
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import pis
from tests.helpers import make_job, standard_error

PARTICLES = 600  # two blocks and a part of one
TABLE = pd.DataFrame(
    {
        "when": [1, 1.5, 3.5, 4.25],
        "y": [0.3, -1.2, 0.8, 2.1],
        "u1": [0.1, 0.7, -0.4, 2],
        "u2": [1, -2, 0.6, 3],
    }
)
ROWS = (2, 3)
TOLERANCE = 1e-8  # rounding grows over a few hundred operations
LEAST_P_VALUE = 1e-8  # a long run makes thousands of tests
MOST_STANDARD_ERRORS = 6
LAWS = {
    "normal": stats.norm,
    "uniform": lambda low, high: stats.uniform(low, high - low),
    "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
    "beta": stats.beta,
    "poisson": lambda lam: stats.poisson(lam),
    "binomial": stats.binom,
    "standard_normal": lambda: stats.truncnorm(-0.3, np.inf),  # it is drawn until it is above that
}
EXPRESSIONS_MODEL = """\
import math
from dataclasses import dataclass

import numpy as np
import scipy.special

from pis import densities

{preamble}


@dataclass
class Model:
    compiled: bool = True
    variables = tuple(f"x{{k}}" for k in range({count}))
    columns = ("y",)

    def start(self):
        return [0.5] * {count}

    def step(self, x, x0, x1, x2, x3, x4, rng):
        return (
{expressions}        )

    def score(self, y):
        return 0.0
"""


class Program(NamedTuple):
    source: str
    kept_names: dict  # for each kept draw, the variables that hold it, from the last substep to the first
    is_outside: bool


class Replay:
    """A NumPy Generator, but for the kept draws."""

    def __init__(self):
        self.rng = np.random.default_rng(1)
        self.waiting = None
        self.replayed = defaultdict(list)

    def __getattr__(self, name):
        def draw(*arguments, **keywords):
            if arguments or name not in LAWS or self.waiting is None:
                return getattr(self.rng, name)(*arguments, **keywords)
            value = self.waiting.pop(name)
            self.replayed[name].append({"value": value, **keywords})
            return value

        return draw


def _called(method, variables, state, **known):
    known |= dict(zip(variables, map(float, state), strict=True))
    if "x1" in known:
        known["x"] = np.array([known["x1"], known["x2"], known["x3"]])
    return method(
        **{name: known[name] for name in method.__code__.co_varnames[1 : method.__code__.co_argcount]}
    )


def _told(t):
    time = TABLE["when"].tolist()
    return {
        "t": t,
        "time": time[t - 1],
        "dt": time[t - 1] - time[t - 2],
        "inputs": TABLE.to_numpy()[t - 1, 2:],
    }


def plain_steps(program, model, previous, t, rng, compiled=None):
    """Without the compiled states, kept draws are made afresh."""
    told = _told(t)
    dt = told["dt"] / model.substeps
    states = []
    for particle, state in enumerate(previous):
        state = [0 if name in model.counters else state[k] for k, name in enumerate(model.variables)]
        for later in reversed(range(model.substeps)):
            if compiled is not None:
                rng.waiting = {
                    draw: float(compiled[particle, model.variables.index(names[later])])
                    for draw, names in program.kept_names.items()
                }
            now = told | {"dt": dt, "time": told["time"] - later * dt}
            state = _called(model.step, model.variables, state, rng=rng, **now)
        states.append(state)
    return np.array(states, float)


def plain_scores(model, states, t):
    told = _told(t) | {"y": float(TABLE["y"][t - 1])}
    return np.array([_called(model.score, model.variables, state, **told) for state in states])


def previous_states(model):
    rng = np.random.default_rng(0)
    states = pd.DataFrame(rng.normal(size=(PARTICLES, len(model.variables))), columns=model.variables)
    states["n"] = rng.integers(-4, 5, PARTICLES)
    states["marker"] = rng.random(PARTICLES)
    states.loc[300::29, "marker"] = 1.25  # in the later blocks only
    return states.to_numpy(float)


def _assert_equal(name, compiled, plain):
    wrong = np.flatnonzero(~np.isclose(compiled, plain, TOLERANCE, TOLERANCE))
    assert not wrong.size, (
        f"{name} is wrong for {wrong.size} particles: number {wrong[0]} has {compiled[wrong[0]]}, not {plain[wrong[0]]}"
    )


def _assert_same_states(model, compiled, plain):
    for k, name in enumerate(model.variables):
        if name != "loose":
            _assert_equal(name, compiled[:, k], plain[:, k])
            continue
        gaps = compiled[:, k] - plain[:, k]
        assert abs(gaps.mean()) <= MOST_STANDARD_ERRORS * standard_error(gaps) + TOLERANCE, "loose is biased"


def _assert_lawful(name, replayed):
    columns = {key: column.to_numpy() for key, column in pd.DataFrame(replayed).items()}
    values = columns.pop("value")
    law = LAWS[name](**columns)
    levels = law.cdf(values)
    if hasattr(law.dist, "pmf"):
        levels -= law.pmf(values) * np.random.default_rng(2).random(len(values))
    assert len(set(levels)) == len(levels), f"particles share a draw of {name}"
    assert stats.kstest(levels, "uniform").pvalue > LEAST_P_VALUE, f"the draws of {name} have another law"


def loaded(source, path):
    path.write_text(source, encoding="utf-8")
    spec = importlib.util.spec_from_file_location(path.stem, path)
    module = sys.modules[path.stem] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.Model


def model_of(expressions, folder, preamble=""):
    """Its step returns the expressions, which may use `rng`, the state `x`, and its first items `x0` to `x4`."""
    source = EXPRESSIONS_MODEL.format(
        preamble=preamble,
        count=len(expressions),
        expressions="".join(f"            {expression},\n" for expression in expressions),
    )
    return make_job(loaded(source, folder / f"{folder.name}.py")(), data={"table": TABLE[["y"]]}).model


def stepped(model, previous):
    return np.array(model.sample_transition(previous.copy(), 2, np.random.Generator(np.random.SFC64(0))))


def _assert_same_model(program, model, subject):
    previous = previous_states(model)
    rng = np.random.Generator(np.random.SFC64(0))
    replay = Replay()
    for t in ROWS:
        states = np.array(subject.sample_transition(previous.copy(), t, rng))
        _assert_same_states(model, states, plain_steps(program, model, previous, t, replay, states))
        scored = states.copy(order="F")
        scores = subject.log_likelihood(TABLE["y"].to_numpy()[t - 1 : t], scored, t)
        _assert_equal("the score", scores, plain_scores(model, states, t))
        assert (scored == states).all(), "score changed the particles"
    for name, replayed in replay.replayed.items():
        _assert_lawful(name, replayed)


def _plain_raises(program, model):
    try:
        for t in ROWS:
            plain_steps(program, model, previous_states(model), t, Replay())
    except (ValueError, IndexError, AssertionError, UnboundLocalError):
        return True
    return False


def _verdict_on_error(program, model, message):
    has_line = re.search(r"line \d+", message)
    if "cannot be compiled" in message and has_line:
        return "refused"
    if "differ" in message:
        return "different"
    if _plain_raises(program, model):
        return "both raise"
    # Some of what is outside the subset shows only in a run, such as a fraction put into an array of whole numbers.
    return "refused" if program.is_outside and has_line else "different"


def compare(program, path, compiled=True):
    """One of equal, refused, both raise and different, with the reason. The program is written to the path."""
    kind = loaded(program.source, path)
    data = {"table": TABLE, "index": "when", "columns": ["y"], "inputs": ["u1", "u2"]}
    try:
        _assert_same_model(program, kind(), make_job(kind(compiled=compiled), data=data).model)
    except pis.PisError as error:
        return _verdict_on_error(program, kind(), str(error)), str(error)
    except Exception:  # a difference, a fault that only plain Python met, or a traceback from pis
        return "different", traceback.format_exc(limit=-1)
    return "equal", ""
