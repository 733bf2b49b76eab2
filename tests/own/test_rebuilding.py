"""An object that is another model when built again from its keys is refused; a cache or a counter is no such thing."""

from dataclasses import dataclass

import numpy as np
import pytest

import pis
from pis import densities
from tests.helpers import make_job

Y = np.array([4.1, 5.2, 4.9, 5.6])
PRIORS = {"mean": ["normal", 0, 10]}


@dataclass
class Normal:
    mean: float
    observed: np.ndarray | None = None
    priors = PRIORS

    def log_likelihood(self):
        return densities.normal(self.observed, self.mean, 1).sum()


class TakesLogs(Normal):
    def __init__(self, mean, observed):
        super().__init__(mean, np.log(observed))


class RenamesItsData(Normal):
    def __init__(self, mean, y=(1.0, 2.0)):
        self.mean = mean
        self.observed = np.array(y)


class Walk:
    priors = PRIORS
    shift = 0.0

    def __init__(self, mean):
        self.mean = mean
        self.calls = 0

    def sample_initial(self, n, rng):
        return rng.normal(size=(n, 1))

    def sample_transition(self, x, t, rng):
        return x + rng.normal(size=x.shape)

    def log_likelihood(self, y, x, t):
        self.calls += 1
        shift = self.shift if t == len(Y) else 0
        return densities.normal(y[0], x[:, 0] + self.mean + shift, 1)


def shifted():
    walk = Walk(0.0)
    walk.shift = 3.0
    return walk


@pytest.mark.parametrize(
    ("model", "data", "named"),
    [
        (TakesLogs(0.0, 100 * Y), {}, "observed"),
        (RenamesItsData(0.0, Y), {}, "observed"),
        (shifted(), {"table": Y}, "shift"),
    ],
)
def test_learning_refuses_an_object_that_its_keys_do_not_describe(model, data, named):
    with pytest.raises(pis.PisError, match=f"another model: its .*{named}"):
        make_job(model, "learn", data=data)


def test_so_does_changing_a_key_but_not_running_it_as_it_is():
    make_job(shifted(), "bootstrap", data={"table": Y})
    with pytest.raises(pis.PisError, match="shift"):
        make_job({"name": shifted(), "mean": 2.0}, "bootstrap", data={"table": Y})


def test_a_counter_and_a_key_set_afterwards_change_nothing():
    walk = Walk(0.0)
    walk.calls = 7
    make_job(walk, "learn", data={"table": Y})
    late = Normal(0.0)
    late.observed = Y
    fitted = pis.run(late, "mle", out=False).table("parameters")
    assert fitted["mean"][0] == pytest.approx(Y.mean(), abs=1e-3)
