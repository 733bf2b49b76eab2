"""A compiled model means what its Python says, and the run stops if it does not."""

import functools
import math
import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import pis
from pis import densities
from pis.core.errors import ModelError, NumericalError
from pis.own.compiled import translation
from tests.helpers import assert_mean, estimates, make_job, standard_error

NOISE = 1.0


def _positive(function):
    @functools.wraps(function)
    def clipped(z):
        return max(function(z), 0.0)

    return clipped


@_positive
def _shrink(z):
    return z - 1


def _jumps(rate, rng):
    count = 0
    left = 1.0
    while True:
        left -= rng.exponential(1 / rate)
        if left < 0:
            return count
        count += 1


@dataclass
class Base:
    size: float = 1.0
    flag: bool = True
    compiled: bool = True
    variables = ("x",)
    columns = ("y",)

    def start(self):
        return 0.0

    def step(self, x, rng):
        return x + rng.normal()

    def score(self, y, x):
        return densities.normal(y, x, NOISE)


class Syntax(Base):
    """Each variable is a piece of ordinary Python, with its mean and standard deviation below."""

    variables = (
        "jumps",
        "season",
        "appended",
        "summed",
        "twice",
        "power",
        "flagged",
        "shrunk",
        "carried",
        "x",
    )
    means = (5, 0.5, 0, 2, 0, 0.875, 5, 0.08332, 0, 0.25)
    sds = (5**0.5, 0.1, 3**0.5, 3, 2**0.5, 1, 1, 0.26153, 23.7808**0.5, 0.0375**0.5)

    def start(self):
        return np.zeros(10)

    def share(self, rng):
        return np.clip(rng.beta(1, 3), 0, 1)

    def step(self, time, rng):
        time = time / 12
        shocks = [0.0]
        for _ in range(3):
            shocks.append(rng.normal())
        shock = lambda: rng.normal()  # noqa: E731
        power = 0
        for k in range(1, 4):
            power += 2**-k
        carried = 0
        for k in range(4):
            z = rng.normal()
            if k == 0:  # noqa: SIM108
                e = z
            else:
                e = 0.9 * e + z
            carried += e
        return (
            _jumps(5, rng),
            math.sin(2 * math.pi * time) + 0.1 * rng.normal(),
            sum(shocks),
            2 + sum([rng.normal() for i in range(9)]),
            shock() - shock(),
            power + rng.normal(),
            5 * (self.flag is True) + rng.normal(),
            _shrink(rng.normal()),
            carried,
            self.share(rng),
        )


def _job(model, rows=3, **keys):
    return make_job(model, data={"table": np.zeros(rows)}, **keys)


@pytest.mark.slow
def test_ordinary_python_keeps_its_meaning_and_the_slow_part_is_named():
    job = _job(Syntax())
    rng = np.random.default_rng(0)
    x = job.model.sample_transition(job.model.sample_initial(20_000, rng), 1, rng)
    assert_mean(x, Syntax.means)
    assert_mean((x - Syntax.means) ** 2, np.square(Syntax.sds))
    assert any("compiled whole for one particle" in note and "line" in note for note in job.notes)


class Monthly(Base):
    def step(self, x, dt, rng):
        dt = dt / 12
        for t in range(3):  # noqa: B007
            x += 2 * math.sqrt(dt / 3) * rng.normal()
        return x

    def score(self, y, x, inputs):
        return densities.normal(y, x + inputs[0], NOISE)


def _kalman_evidence(y, step_variance, noise_variance):
    mean = variance = total = 0.0
    for value in y:
        variance += step_variance
        spread = variance + noise_variance
        total -= 0.5 * (math.log(2 * math.pi * spread) + (value - mean) ** 2 / spread)
        mean += variance / spread * (value - mean)
        variance *= noise_variance / spread
    return total


def test_reassigned_arguments_local_names_and_changed_constants(monkeypatch):
    rng = np.random.default_rng(3)
    u = 3 * np.sin(np.arange(20) / 4)
    y = np.cumsum(rng.normal(0, 0.6, 20)) + u + rng.normal(size=20)
    data = {"table": pd.DataFrame({"y": y, "u": u}), "inputs": ["u"]}
    for noise in (1.0, 3.0):
        monkeypatch.setattr(sys.modules[__name__], "NOISE", noise)
        job = make_job(Monthly(), data=data, particles=4000)
        found = [job.sampler.run(job.model, job.data, job.context(k)).log_evidence for k in range(10)]
        assert abs(np.mean(found) - _kalman_evidence(y - u, 4 / 12, noise**2)) < 4 * standard_error(found)


@pytest.mark.slow
def test_a_changed_helper_takes_effect(monkeypatch):
    class Helped(Base):
        def step(self, x):
            return _shrink(x)

    def moved():
        return (
            _job(Helped()).model.sample_transition(np.full((1, 1), 3.0), 1, np.random.default_rng(0)).item()
        )

    assert moved() == 2
    monkeypatch.setattr(sys.modules[__name__], "_shrink", lambda z: z / 2)
    assert moved() == 1.5


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.slow
def test_a_delay_is_a_vector_and_inputs_are_interpolated(compiled):
    class Delay(Base):
        variables = ("lag1", "lag2", "lag3", "x")
        substeps = 2

        def start(self):
            return np.array([1.0, 2.0, 3.0]), 0

        def step(self, lag, x, interpolated_inputs):
            return interpolated_inputs[0], lag[:-1], x + lag[-1]

    data = {"table": pd.DataFrame({"y": [0.0, 0.0], "u": [10.0, 20.0]}), "inputs": ["u"]}
    model = make_job(Delay(compiled=compiled), data=data).model
    rng = np.random.default_rng(0)
    assert model.sample_transition(model.sample_initial(2, rng), 2, rng).tolist() == [[20, 15, 1, 5]] * 2


class Invalid(Base):
    """Sound for five rows. Then the chance passes 1 for some particles, and the draw is thrown away."""

    def step(self, x, t, rng):
        rng.binomial(10, 0.5 + 0.1 * t * rng.random())
        return x + np.exp(self.size) * rng.normal()


def test_an_invalid_draw_is_an_error_with_its_line_and_an_overflow_is_told_apart():
    with pytest.raises(ModelError, match=r"step failed \(.*, line \d+\).*binomial.*step 6, with x="):
        estimates(_job(Invalid(), 8, particles=600), np.zeros((8, 1)))
    with pytest.raises(NumericalError, match="overflowed") as caught:
        estimates(_job(Invalid(size=1000.0), particles=600), np.zeros((3, 1)))
    assert not isinstance(caught.value, ModelError)


@pytest.mark.parametrize(
    ("method", "old", "new"),
    [
        ("start", "x[0, particle] = ", "x[0, particle] = 1e-3 + "),
        ("step", "noise[0, particle]", "noise[0, i]"),  # right in the first block alone
        ("score", "w[particle] += ", "w[particle] += (t == 3) + "),  # right in the first rows alone
    ],
)
@pytest.mark.slow
def test_the_check_stops_a_wrong_translation(monkeypatch, method, old, new):
    class Fresh(Base):
        pass

    translated = translation._translated

    def spoilt(*arguments, **keywords):
        found = translated(*arguments, **keywords)
        assert old in found.text
        found.text = found.text.replace(old, new, 1)
        return found

    monkeypatch.setattr(translation, "_translated", spoilt)
    with pytest.raises(pis.PisError, match=f"{method} differs"):
        _job(Fresh())


@pytest.mark.slow
def test_the_check_allows_for_chaos():
    class Chaotic(Base):
        substeps = 200

        def start(self, rng):
            return rng.uniform(0.5, 2)

        def step(self, x):
            return x * math.exp(3.8 - x)

    assert not _job(Chaotic()).warnings


@dataclass
class Bounded:
    compiled: bool = True
    variables = ("x",)
    columns = ("y",)

    def start(self, rng):
        return 0.0

    def step(self, x, rng):
        return x + rng.normal()

    def score(self, y, x):
        assert y < 5
        return -x * x


@pytest.mark.slow
def test_a_fault_in_the_score_names_the_observation_that_caused_it():
    model = make_job(Bounded(), "bootstrap", data={"table": np.ones(3)}).model
    with pytest.raises(ModelError, match="x=2, y=7"):
        model.log_likelihood(np.array([7.0]), np.array([[2.0]]), 1)


@pytest.mark.slow
def test_a_method_that_fails_in_every_trial_does_not_count_as_checked():
    class Unchecked(Bounded):
        def score(self, y, x):
            assert y < 4
            return -x * x

    job = make_job(Unchecked(), "bootstrap", data={"table": np.full(3, 7.0)})
    assert "its score failed or overflowed in every trial" in job.warnings["uncompared"].text
