"""Own models that are written for one particle."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import pis
from pis import densities
from tests.helpers import (
    CASES,
    ROOT,
    assert_matches_exact,
    assert_mean,
    estimates,
    make_job,
    named,
    standard_error,
)

EPIDEMIC = ROOT / "experiments/own_model/epidemic.yaml"
LINEAR = """
from dataclasses import dataclass
from pis import densities

@dataclass
class Linear:
    A: float
    compiled: bool
    variables, columns = ("x",), ("y",)
    initial_mean, initial_cov = [0.0], [[1.0]]

    def step(self, x, rng):
        return self.A * x + rng.normal(scale=2)

    def score(self, y, x):
        return densities.normal(y, x, 1)
"""
SHIFT = 10


def _linear(source=LINEAR):
    Path("linear.py").write_text(source)
    Path("linear.yaml").write_text(
        "_target_: linear.Linear\nA: 0.8\ncompiled: true\npriors: {A: [uniform, 0, 1]}"
    )
    return "linear.yaml"


def _doubled(value):
    return 2 * value


@dataclass
class Everything:
    weights: list
    compiled: bool = True
    variables, columns, counters, substeps, steps = (
        ("a", "b", "c", "d", "e", "clock"),
        ("y",),
        ("clock",),
        2,
        3,
    )

    def start(self, time):
        return 0, 0, 0, 0, time, 99

    def step(self, a, b, e, clock, time, dt, rng):
        first, second, _ = rng.multinomial(20, (0.2, self.weights[1], 0.3))
        total = 0
        for k in range(2):
            total += self.weights[k] * rng.poisson(4) + k
        if first > 4:
            b += rng.gamma(2, scale=0.5) + rng.binomial(3, 0.5)
        return (
            a + first * second,
            b,
            total + SHIFT,
            _doubled(rng.exponential(3)) + rng.standard_t(9) + rng.uniform(1, 2),
            e + time,
            clock + dt,
        )

    def score(self, y, clock):
        if y < 0:
            return -math.inf
        return (
            densities.gamma(y, 2.5, clock)
            + densities.binomial(2, 7, 0.3)
            + densities.multinomial((1, 2), (0.4, 0.6))
        )


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.slow
def test_every_construct_has_its_plain_meaning(compiled):
    model, rng = (
        make_job(Everything([1.5, 0.5], compiled), data={"table": np.ones(3)}).model,
        np.random.Generator(np.random.SFC64(0)),
    )
    x = model.sample_transition(model.sample_initial(20_000 if compiled else 1500, rng), 2, rng)
    assert_mean(x, [2 * 20 * 19 * 0.1, 2 * 2.5 * stats.binom(20, 0.2).sf(4), 19, 7.5, 3.5, 1])
    assert_mean((x[:, 2:4] - [19, 7.5]) ** 2, [10, 36 + 9 / 7 + 1 / 12])
    exact = stats.gamma(2.5).logpdf(3) + stats.binom(7, 0.3).logpmf(2) + stats.binom(3, 0.4).logpmf(1)
    assert model.log_likelihood(np.array([3.0]), x[:1], 2) == pytest.approx(exact)
    assert model.log_likelihood(np.array([-3.0]), x[:1], 2) == -np.inf


@pytest.mark.parametrize("sampler", ["bootstrap", "twisted"])
def test_a_linear_model_matches_the_kalman_filter(sampler):
    y = np.array([[1.0], [np.nan], [-2], [0.5], [3]])
    [exact] = estimates(make_job(named("linear_gaussian", A=0.8, C=1, Q=4, R=1, P0=1), "kalman"), y)
    assert_matches_exact(
        estimates(make_job(_linear(), sampler, data={"table": y}, particles=300), y, 30), exact
    )


@pytest.mark.slow
def test_an_edit_compiles_anew_and_mistakes_name_their_line():
    def score(source):
        return make_job(_linear(source), data={"table": np.ones(2)}).model.log_likelihood(
            np.zeros(1), np.zeros((1, 1)), 1
        )

    assert score(LINEAR) - score(LINEAR.replace("(y, x, 1)", "(y, x, 3)")) == pytest.approx(math.log(3))
    mistakes = {
        "self.A * x": [
            ("self.A * x + 'one'", "line 13"),
            ("self.B * x", "line 13.*self.B"),
            ("x[1]", "line 13"),
        ],
        "rng.normal(scale=2)": [
            ("rng.bytes(3)", "line 13.*bytes"),
            ("rng.normal(0, 1, 5)", "returns 5 number"),
        ],
        "(self, y, x)": [("(self, y, x, z)", "line 15.*takes z")],
        "normal(y, x, 1)": [
            ("normal(y, x, unknown)", "line 16.*unknown"),
            ("normal(y, x, (1, 2)[int(y) + 2])", "line 16.*out of range"),
        ],
    }
    for old, changes in mistakes.items():
        for new, words in changes:
            with pytest.raises(pis.PisError, match=words):
                score(LINEAR.replace(old, new))


@pytest.mark.slow
def test_the_epidemic_equals_its_numpy_form():
    keys = {"contact": 3.788052948, "reported": 0.0578516364, "susceptible": 0.5884615385}
    y = [[0], [0], [1], [0], [2], [1], [3], [2], [5], [4]]
    ours, plain = (
        [each.log_evidence for each in estimates(make_job(model, particles=2000), y, 20)]
        for model in (named(EPIDEMIC, **keys), CASES / "sir.yaml")
    )
    assert abs(np.mean(ours) - np.mean(plain)) < 4 * np.hypot(standard_error(ours), standard_error(plain))


def test_each_particle_may_have_its_own_parameters():
    model = make_job(_linear(), data={"table": np.ones(2)}).model.varied({"A": np.arange(300.0)})
    assert model.propagate(np.ones((300, 1)), np.ones((300, 1)), 1)[:, 0].tolist() == list(range(2, 302))
