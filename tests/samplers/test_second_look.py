"""learn's search for missed mass, its naming of modes, and its refusal of a posterior that does not exist."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special, stats

from pis.runner.replication import prepare, replicate
from pis.samplers.learning import learn
from pis.samplers.learning.family import Family
from pis.samplers.learning.modes import modes_of
from pis.samplers.learning.second_look import search
from tests.helpers import make_job, make_model, named


def outcome(model, data=(0.0, 1.0), sampler="learn", **keys):
    job = make_job(model, sampler, data={"table": np.array(data)}, **keys)
    prepare(job)
    return replicate(job, 0)


def assert_evidence(found, exact):
    assert abs(found.metrics["log_evidence"] - exact) < 4 * found.metrics["log_evidence_error"] < 0.15


@dataclass
class Hidden:
    """A broad Gaussian at (-3, -3), and a Student-t needle at (4.3, 6.1), whose tail leads to it."""

    a: float = 0.0
    b: float = 0.0
    needle: float = 0.7
    priors = {"a": ["uniform", -10, 10], "b": ["uniform", -10, 10]}

    def log_likelihood(self, y):
        broad = math.log((1 - self.needle) * 2 / math.pi) - 2 * ((self.a + 3) ** 2 + (self.b + 3) ** 2)
        if not self.needle:
            return broad
        distance = math.hypot(self.a - 4.3, self.b - 6.1) / 1e-3
        needle = -3 * math.log1p(distance**2 / 4) - math.log(2 * math.pi * 1e-6)
        return float(np.logaddexp(broad, math.log(self.needle) + needle))


def test_a_mode_that_the_first_search_missed_joins_the_posterior_and_the_evidence():
    found = outcome(Hidden())
    assert_evidence(found, -math.log(400))
    draws = found.tables["draws"]
    share = draws["weight"][draws["a"] > 1].sum()
    assert abs(share - 0.7) < 4 * math.sqrt(0.21 / found.metrics["ess"])
    assert "added mass" in found.agreements[0]
    assert f"4.3 ({share:.0%})" in found.warnings["several_modes"].message


def test_one_hill_is_confirmed_cheaply():
    found = outcome(Hidden(needle=0))
    assert_evidence(found, -math.log(400))
    assert not found.warnings and "found no mass" in found.agreements[0]
    assert found.metrics["likelihood_calls"] < 6000


@pytest.mark.slow
def test_a_search_that_ends_while_it_still_finds_mass_warns(monkeypatch):
    monkeypatch.setattr(search, "_MOST_LOOKS", 1)
    found = outcome(Hidden())
    assert found.warnings["missed_mass"].is_grave and not found.agreements


@pytest.mark.slow
def test_tempering_warns_of_the_mass_that_it_cannot_add(monkeypatch):
    monkeypatch.setattr(learn.Learn, "_by_mixture", lambda *_: None)
    assert "missed_mass" in outcome(Hidden()).warnings


def test_tempering_is_bounded(monkeypatch):
    monkeypatch.setattr(learn.Learn, "_by_mixture", lambda *_: None)
    monkeypatch.setattr(learn, "_MOST_TEMPERED_STAGES", 1)
    assert "No posterior was found" in outcome(Hidden(), sampler=named("learn", draws=50)).error


@dataclass
class Cycle:
    f: float = 0.1
    amp: float = 1.0
    priors = {"f": ["uniform", 0, 1.9], "amp": ["normal", 0, 1]}

    def log_likelihood(self, y):
        residuals = y[:, 0] - self.amp * np.cos(2 * np.pi * self.f * np.arange(1, len(y) + 1))
        return -0.5 * residuals @ residuals


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_all_four_aliases_of_a_frequency_are_found(seed):
    times = np.arange(1, 201)
    y = 0.8 * np.cos(2 * np.pi * 0.3137 * times) + np.random.default_rng(2).normal(size=200)
    waves = np.cos(2 * np.pi * np.outer(np.linspace(0, 1.9, 40_000), times))
    precisions = 1 + (waves**2).sum(axis=1)
    by_frequency = ((waves @ y) ** 2 / precisions - y @ y - np.log(precisions)) / 2
    found = outcome(Cycle(), y, seed=seed)
    assert_evidence(found, special.logsumexp(by_frequency) - math.log(40_000))
    assert "f has 4" in found.warnings["several_modes"].message


def test_modes_have_their_places_and_shares_and_a_skewed_law_has_one():
    rng = np.random.default_rng(0)
    row = np.concatenate([rng.normal(-5, 1, 2000), rng.normal(3, 0.1, 2000)])
    weights = np.repeat([0.9, 0.1], 2000)
    np.testing.assert_allclose(modes_of(row, weights, 2400), [(-5, 0.9), (3, 0.1)], rtol=0.03)
    for law in (stats.chi2(1), stats.uniform(), stats.cauchy(), stats.lognorm(3)):
        assert len(modes_of(law.rvs(2500, random_state=rng), np.ones(2500), 2500)) == 1


@dataclass
class Normal:
    mean: float = 0.0
    sd: float = 1.0
    priors = {"mean": ["normal", 0, 10], "sd": ["half_normal", 5]}

    def log_likelihood(self, y):
        return -0.5 * (((y - self.mean) / self.sd) ** 2).sum() - len(y) * np.log(self.sd)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        ("structural", np.full(30, 5.0)),
        ("structural", np.zeros(30)),
        (named("structural", slope=True), 0.1 * np.arange(30)),
        (Normal(), np.full(30, 0.3)),
    ],
)
@pytest.mark.slow
def test_data_that_the_model_fits_exactly_have_no_posterior(model, data):
    assert "There is no posterior" in outcome(model, data).error


@pytest.mark.slow
def test_a_posterior_that_is_level_to_the_edge_is_called_improper():
    found = outcome(named("structural", priors={"level_var": ["flat_log"]}), np.resize([1.0, -1, 0.5], 30))
    assert "improper" in found.error and "level_var going to 0" in found.error


@pytest.mark.parametrize("spec", [["gamma", 0.001, 0.001], ["inverse_gamma", 0.001, 2], ["beta", 0.01, 0.02]])
def test_vague_priors_are_drawn_by_their_densities_beyond_what_a_float_holds(spec):
    family = Family(make_model("linear_gaussian"), {"Q": spec})
    grid = np.arange(-20_000, 20_000, 0.1)
    with np.errstate(over="ignore"):
        cdf = 0.1 * np.cumsum(np.exp(family.log_prior(grid[None])))
    (draws,) = family.draw(4000, np.random.default_rng(0))
    assert stats.kstest(draws, lambda u: np.interp(u, grid, cdf)).pvalue > 1e-3
