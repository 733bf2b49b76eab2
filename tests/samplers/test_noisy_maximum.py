"""Iterated filtering, and the quadratics that scale its steps and finish its work."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest

import pis
from pis import densities
from pis.own.model import OwnModel
from pis.samplers.learning.arrays import initial_values, vectorised
from pis.samplers.learning.carried import CarryingProposal
from pis.samplers.learning.maximum import budget
from pis.samplers.learning.maximum.iterated import Stage, _RandomWalk
from pis.samplers.learning.maximum.noisy import NoisySearch
from pis.samplers.learning.maximum.noisy_errors import without_bent_ridge
from pis.samplers.learning.maximum.search import Peak
from pis.samplers.learning.maximum.stages import Path, Schedule
from pis.samplers.likelihood.base import Counter
from tests.helpers import make_job, named, shared_file


class Regression:
    """Stands for a likelihood: y is normal about mean(u), and each value gets noise of a known sd."""

    is_noisy = True
    has_independent_terms = False
    particles = 1000
    work = 10**9  # so dear that the search spends the least

    def __init__(self, mean, y, size, noise, seed, low=-np.inf):
        self.mean = mean
        self.y = y
        self.sd = noise
        self.asked = Counter()
        self.context = SimpleNamespace(rng=np.random.default_rng(seed), automatic=False)
        self.family = SimpleNamespace(
            model=None,
            start=np.zeros(size),
            priors=[SimpleNamespace(low=low, high=np.inf)] * size,
            draw=lambda count, rng: rng.standard_normal((size, count)),
        )

    def with_particles(self, particles):
        return self

    def exact(self, u):
        return -0.5 * (self.y - self.mean(u)) ** 2

    def terms_at(self, points, label=""):
        self.asked.points += points.shape[1]
        terms = np.array([self.exact(u) for u in points.T])
        return terms + self.context.rng.normal(0, self.sd / np.sqrt(len(self.y)), terms.shape)


def linear(size, noise=1.0, seed=0, units=1.0, truth=1.0, low=-np.inf):
    """With correlated regressors. Also returns the exact maximum and its covariance."""
    rng = np.random.default_rng(seed)
    design = (rng.standard_normal((400, size)) + 2 * rng.standard_normal((400, 1))) / units
    y = design @ (truth * units * np.ones(size)) + rng.standard_normal(400)
    scaled = design * units
    top = np.linalg.lstsq(scaled, y)[0] * units
    sds = np.sqrt(np.diag(np.linalg.inv(scaled.T @ scaled))) * units
    return Regression(lambda u: design @ u, y, size, noise, seed, low), top, sds


def maximum_of(likelihood):
    search = NoisySearch(likelihood, Schedule())
    (end,) = search.from_starts([likelihood.family.start])
    return search.settle(end)


def shortfall(likelihood, u, top):
    return likelihood.exact(top).sum() - likelihood.exact(u).sum()


@pytest.mark.parametrize("size", [3, 12])
@pytest.mark.parametrize("seed", range(3))
def test_quadratics_find_the_top_and_its_errors(size, seed):
    likelihood, top, sds = linear(size, seed=seed)
    maximum = maximum_of(likelihood)
    # Noise leaves a shortfall of about 0.011 chi-squared on `size` degrees, and an error of a tenth in each sd.
    assert shortfall(likelihood, maximum.peak.u, top) < 0.011 * (size + 6 * np.sqrt(2 * size))
    assert np.abs(np.log(maximum.sds / sds)).max() < 0.4


@pytest.mark.parametrize(("units", "truth"), [(np.array([1e-9, 1, 1e9]), 1.0), (1.0, 1e4)])
def test_odd_units_and_far_starts_change_nothing(units, truth):
    likelihood, top, sds = linear(3, units=units, truth=truth)
    maximum = maximum_of(likelihood)
    assert shortfall(likelihood, maximum.peak.u, top) < 0.2
    assert np.abs(np.log(maximum.sds / sds)).max() < 0.4


def test_the_cost_grows_no_faster_than_the_parameters():
    costs = []
    for size in (8, 32):
        likelihood, top, _ = linear(size)
        NoisySearch(likelihood, Schedule()).settle(Peak(top, -np.inf))
        costs.append(likelihood.asked.points)
    assert costs[1] < 8 * costs[0]  # halfway between in proportion and as the square


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("level", "has_errors"),
    [
        (lambda u: u[0] + u[1], [False, False]),
        (lambda u: np.exp(u[0]) + np.exp(u[1]), [False, False]),  # a ridge that bends
        (lambda u: u[0], [True, False]),
    ],
)
def test_a_standard_error_is_real_or_absent(level, has_errors, seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(400)
    y = 3 + x + rng.standard_normal(400)
    likelihood = Regression(lambda u: level(u) + u[2] * x, y, 3, noise=0.5, seed=seed, low=0)
    sds = maximum_of(likelihood).sds
    assert np.isfinite(sds[:2]).tolist() == has_errors
    assert sds[2] == pytest.approx(1 / np.sqrt(400 * x.var()), rel=0.4)


@pytest.mark.parametrize("is_level", [True, False])
def test_wide_tied_errors_stand_only_if_the_profile_falls(is_level):
    likelihood = Regression(None, [], 3, 0, 0, low=0)
    cov = np.array([[2.0, -1.3, 0], [-1.3, 1, 0], [0, 0, 4]])

    def profile(k, u):
        return Peak(u, 0.0 if is_level and u[k] < 0 else -(u[k] ** 2) / cov[k, k] / 2)

    variances = np.diag(without_bent_ridge(likelihood, cov, Peak(np.zeros(3), 0.0), profile))
    np.testing.assert_array_equal(variances, [np.nan, np.nan, 4] if is_level else [2, 1, 4])


def test_a_top_at_the_edge_has_no_error():
    y = np.random.default_rng(0).standard_normal(400) - 0.2
    assert np.isnan(maximum_of(Regression(lambda u: np.exp(u[0]), y, 1, 0.5, 0, low=0)).sds).all()


@dataclass
class Ricker:
    r: float = 0.5
    K: float = 150.0
    sigma: float = 0.5
    N_0: float = 150.0
    compiled: bool = True
    variables = ("N",)
    columns = ("pop",)
    priors = {
        "r": ["uniform", 0, 5],
        "K": ["uniform", 50, 600],
        "sigma": ["uniform", 0, 2],
        "N_0": ["uniform", 10, 600],
    }

    def start(self):
        return self.N_0

    def step(self, N, rng):
        return N * np.exp(self.r * (1 - N / self.K) + rng.normal(0, self.sigma))

    def score(self, pop, N):
        return densities.poisson(pop, N)


@dataclass
class Drift:
    """Its states are known, so the particles' parameters can be read from them."""

    origin: float = 0.0
    rate: float = 0.0
    late: float = 0.0
    start_of: object = staticmethod(lambda origin: origin)
    priors = {key: ["normal", 0, 1] for key in ("origin", "rate", "late")}

    def sample_initial(self, n, rng):
        return np.zeros(n) + self.start_of(self.origin)

    def sample_transition(self, x, t, rng):
        return x[:, 0] + self.rate + (self.late if t > 10 else 0)

    def log_likelihood(self, y, x, t):
        return -0.5 * (y[0] - x[:, 0]) ** 2


def family_and_data(model, rows=20):
    job = make_job(model, "mle", data={"table": np.full(rows, 150.0)})
    return job.sampler.family(job.model.given(job.data)), job.data


class Carrying(CarryingProposal):
    def first_parameters(self, count):
        return self.family.draw(count, self.rng)


def test_a_parameter_that_acts_late_is_no_initial_value():
    assert initial_values(*family_and_data(Drift())).tolist() == [True, False, False]


@pytest.mark.parametrize(("start_of", "serves"), [(lambda origin: origin, True), (np.mean, False)])
def test_each_particle_starts_from_its_own_values(start_of, serves):
    family, data = family_and_data(Drift(start_of=start_of))
    assert vectorised(family, data).serves_start == serves
    state = Carrying(family, data, np.random.default_rng(0)).start(30)
    np.testing.assert_allclose(state[0], state[1])


@pytest.mark.parametrize("rows", [16, 400])
def test_a_pass_walks_as_far_whatever_its_length_and_initial_values_only_before_it(rows):
    family, data = family_and_data(Drift(), rows)
    walk = _RandomWalk(family, data, Stage(family.start, np.eye(3), 1, 0), np.random.default_rng(0))
    walk.swarm = np.zeros((3, 1000))
    first = free = walk.first_parameters(1000)
    for _ in range(rows - 1):
        free = walk.perturbed(free, np.zeros(1000))
    np.testing.assert_array_equal(free[0], first[0])
    np.testing.assert_allclose(free.std(axis=1), [0.5, 1, 1], rtol=4 / np.sqrt(2000))


@pytest.mark.slow
def test_a_compiled_model_takes_new_values_without_being_adopted_anew(monkeypatch):
    family, data = family_and_data(Ricker())
    proposal = Carrying(family, data, np.random.default_rng(0))
    adopted = []
    adopt = OwnModel.__init__
    monkeypatch.setattr(OwnModel, "__init__", lambda *arguments: adopted.append(1) or adopt(*arguments))
    state = proposal.start(300)
    np.testing.assert_allclose(state[0], family.values(state[1:])[3])
    for t in range(1, 6):
        r, K, _, _ = values = family.values(family.draw(300, proposal.rng))
        values[2] = 0
        new, _ = proposal._stepped(values, np.full((300, 1), 100.0), data.values[0], t)
        np.testing.assert_allclose(new[:, 0], 100 * np.exp(r * (1 - 100 / K)))
    assert len(adopted) == 2


def test_the_step_cools_only_after_a_stage_without_gain():
    path = Path(Peak(np.zeros(1), -100, 0.1), Schedule())
    steps = []
    for value in (-50, -20, -20, -10, -10, -10):
        assert not path.is_done
        steps.append(path.step)
        path.extend(np.zeros((10, 2)), Peak(np.zeros(1), value, 0.1))
    assert path.is_done and steps == [4, 4, 4, 2, 2, 1]


def test_a_stage_that_falls_is_taken_back():
    path = Path(Peak(np.zeros(1), -20, 0.1), Schedule())
    path.extend(np.ones((10, 2)), Peak(np.ones(1), -30, 0.1))
    stage = path.next_stage(np.eye(1), seed=0)
    assert stage.u == 0 and stage.walk_root == 2


def test_a_search_that_still_rises_is_no_maximum():
    likelihood = Regression(
        lambda u: u[0], np.full(400, 100.0), 1, 0.5, 0, low=0
    )  # too far for its few rounds
    maximum = NoisySearch(likelihood, Schedule()).settle(Peak(np.zeros(1), -np.inf))
    assert maximum.shape.shortfall == np.inf and np.isnan(maximum.sds).all()


@pytest.mark.slow
def test_the_keys_set_the_passes_and_their_steps_and_the_traces_show_them():
    y = 2 + 0.5 * np.arange(1, 13)
    model = {"name": Drift(), "priors": {"late": None}}
    sampler = named("mle", starts=2, iterations=12, step=3, cooling=0.25)
    results = pis.run(model, sampler, data=y, particles=100, plots=False, workers=1)
    traces = results.table("searches").query("quantity == 'rate'")
    assert traces["pass"].tolist() == [*range(1, 13)] * 2
    assert traces["step"].tolist() == ([3] * 10 + [0.75] * 2) * 2
    table = results.table("parameters")
    design = np.column_stack([np.ones(12), np.arange(1, 13)])
    sds = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    np.testing.assert_allclose(table["mean"], [2, 0.5], atol=1e-3)  # this likelihood has no noise
    np.testing.assert_allclose(table["sd"], sds, rtol=1e-3)
    assert traces["value"].iloc[-1] == pytest.approx(0.5, abs=2 * sds[1])


@pytest.mark.slow
def test_a_short_budget_drops_the_lower_starts_and_still_finds_the_top(monkeypatch):
    monkeypatch.setattr(budget, "_FREE_WORK", 0)
    y = 2 + 0.5 * np.arange(1, 13)
    model = {"name": Drift(), "priors": {"late": None}}
    results = pis.run(model, "mle", data=y, particles=100, plots=False, workers=1)
    passes = results.table("searches").groupby("start")["pass"].max()
    assert sorted(passes > 10) == [False, False, True, True]
    assert "2 of 2 starts" in results.info["notes"][0]
    assert "2 more were dropped" in results.info["notes"][0]
    np.testing.assert_allclose(results.table("parameters")["mean"], [2, 0.5], atol=0.02)


@pytest.mark.slow
def test_the_great_tits_reach_their_maximum():
    results = pis.run(Ricker(), "mle", data=shared_file("parus.csv"), plots=False, workers=1)
    assert results.summary.loc["log_likelihood", "value"] > -143.5
