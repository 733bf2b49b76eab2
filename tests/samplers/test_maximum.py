"""mle shows that it is at the maximum, from any start and in any units, or says what it found instead."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import optimize, stats

import pis
from experiments.learner_audit.draw import Kind
from experiments.learner_audit.families import problem_of
from pis.samplers.learning.maximum import climbing, optimiser
from pis.samplers.learning.maximum.search import Peak, Survey
from tests.helpers import make_job, named

pytestmark = pytest.mark.usefixtures("quiet_numpy")

NOISE = np.random.default_rng(0).standard_normal(30)
CUT = stats.chi2(1).ppf(0.9) / 2


def normal(y, mean, sd):
    return np.sum(-0.5 * ((y - mean) / sd) ** 2 - np.log(sd))


@dataclass
class Fitted:
    value: dict
    sd: dict
    interval: dict
    log_likelihood: float
    warnings: list
    agreements: list


def fit(model, priors, y, seed=0, **options):
    job = make_job({"name": model, "priors": priors}, named("mle", **options), data={"table": y}, seed=seed)
    estimate = job.sampler.run(job.model, job.dataset(0), job.context(0))
    table = estimate.tables["parameters"]
    columns = table["mean"], table["sd"], zip(table["q05"], table["q95"], strict=True)
    by_name = [dict(zip(table["parameter"], column, strict=True)) for column in columns]
    return Fitted(*by_name, estimate.metrics["log_likelihood"], estimate.warnings.kinds, estimate.agreements)


@dataclass
class Normal:
    mean: float = 0.0
    sd: float = 1.0

    def log_likelihood(self, y):
        return normal(y, self.mean, self.sd)


VAGUE = {"mean": ["normal", 0, 1e10], "sd": ["flat_log"]}
NARROW = {"mean": ["normal", 0, 10], "sd": ["half_normal", 5]}


@pytest.mark.parametrize("priors", [VAGUE, NARROW])
@pytest.mark.parametrize(("centre", "spread"), [(1.7e9, 0.01), (5e9, 1e9), (5e-9, 1e-9), (1e3, 1)])
@pytest.mark.slow
def test_far_starts_and_any_units(priors, centre, spread):
    y = centre + spread * NOISE
    fitted = fit(Normal(), priors, y)
    assert abs(fitted.value["mean"] - y.mean()) < 0.01 * fitted.sd["mean"]
    np.testing.assert_allclose(list(fitted.sd.values()), y.std() / np.sqrt([30, 60]), rtol=0.01)
    assert not fitted.warnings


def test_the_verdict_gives_its_evidence():
    results = pis.run({"name": Normal(), "priors": NARROW}, "mle", data=NOISE, plots=False, workers=1)
    assert "accurate: 4 of 4 starts reached the same top" in results.info["verdict"][0]
    assert "falls in every direction" in results.info["verdict"][0]


YEARS = np.arange(2000.0, 2030.0)


@dataclass
class Trend:
    intercept: float = 0.0
    slope: float = 0.0

    def log_likelihood(self, y):
        return normal(y[:, 0], self.intercept + self.slope * YEARS, 1)


def test_a_long_ridge_that_has_a_top_keeps_its_errors():
    y = -380 + 0.2 * YEARS + NOISE
    fitted = fit(Trend(), {"intercept": ["normal", 0, 1000], "slope": ["normal", 0, 10]}, y)
    line, cov = np.polyfit(YEARS, y, 1, cov="unscaled")
    np.testing.assert_allclose(list(fitted.value.values()), line[::-1], rtol=1e-3)
    np.testing.assert_allclose(list(fitted.sd.values()), np.sqrt(np.diag(cov))[::-1], rtol=0.01)
    assert not fitted.warnings


@dataclass
class Pair:
    Sigma: list

    def log_likelihood(self, y):
        root = np.linalg.cholesky(self.Sigma)
        return -0.5 * np.sum(np.linalg.solve(root, y.T) ** 2) - len(y) * np.log(np.diag(root)).sum()


@pytest.mark.parametrize("prior", [["inverse_wishart", 4, 0.5], ["lkj", 2, 1]])
@pytest.mark.parametrize(
    "units", [(1e4, 1e-3), *(pytest.param((unit, unit), marks=pytest.mark.slow) for unit in (1e-9, 1e4, 1e9))]
)
def test_a_covariance_in_any_units(prior, units):
    y = NOISE.reshape(15, 2) @ [[2, 0.3], [0, 0.08]] * units
    fitted = fit(Pair([[1, 0], [0, 1]]), {"Sigma": prior}, y)
    cov = y.T @ y / 15
    errors = np.sqrt((cov**2 + np.outer(np.diag(cov), np.diag(cov))) / 15)
    np.testing.assert_allclose(list(fitted.value.values()), cov[np.triu_indices(2)], rtol=1e-3)
    np.testing.assert_allclose(list(fitted.sd.values()), errors[np.triu_indices(2)], rtol=0.02)
    assert not fitted.warnings


@dataclass
class Studies:
    """Each has a known variance of one, and they differ by a further one."""

    mean: float = 0.0
    between: float = 1.0

    def log_likelihood(self, y):
        return normal(y, self.mean, np.sqrt(1 + self.between))


STUDIES = {"mean": ["normal", 0, 1], "between": ["half_normal", 1]}


def test_a_variance_leaves_the_plateau_near_zero():
    y = 2 * NOISE
    fitted = fit(Studies(between=1e-30), STUDIES, y, starts=1)
    assert fitted.value["between"] == pytest.approx(y.var() - 1, rel=1e-3)
    assert fitted.warnings == ["one_start"]


def test_a_true_edge_is_said_and_has_the_profiles_interval():
    fitted = fit(Studies(), STUDIES, NOISE)
    assert NOISE.var() < 1 and fitted.value["between"] < 1e-4
    assert fitted.warnings == ["edge"] and np.isnan(fitted.sd["between"])
    assert fitted.sd["mean"] == pytest.approx(30**-0.5, rel=0.01)
    low, high = fitted.interval["between"]
    drop = fitted.log_likelihood - normal(NOISE, NOISE.mean(), np.sqrt(1 + high))
    assert low == 0 and drop == pytest.approx(CUT, abs=0.1)


def test_a_skew_likelihood_has_the_profiles_interval():
    y = NOISE / NOISE.std() * 1.1
    fitted = fit(Studies(), STUDIES, y)
    low, high = fitted.interval["between"]
    assert not fitted.warnings and low == 0
    assert fitted.log_likelihood - normal(y, y.mean(), np.sqrt(1 + high)) == pytest.approx(CUT, abs=0.1)


@dataclass
class TwoNoises:
    mean: float = 0.0
    first: float = 1.0
    second: float = 1.0

    def log_likelihood(self, y):
        return normal(y, self.mean, np.sqrt(self.first + self.second))


@pytest.mark.parametrize("first", [1.0, 1e-12])
@pytest.mark.slow
def test_a_level_ridge_is_unidentified_even_at_its_end(first):
    priors = {"mean": ["normal", 0, 1], "first": ["half_normal", 1], "second": ["half_normal", 1]}
    fitted = fit(TwoNoises(first=first), priors, NOISE, starts=1)
    assert fitted.warnings == ["one_start", "unidentified"]
    assert np.isnan([fitted.sd["first"], fitted.sd["second"]]).all()
    assert fitted.sd["mean"] == pytest.approx(NOISE.std() / 30**0.5, rel=0.01)


@dataclass
class Laplace:
    centre: float = 0.0

    def log_likelihood(self, y):
        return -np.abs(y - self.centre).sum()


def test_a_kink_has_an_interval_and_no_error():
    y = NOISE[:29]
    fitted = fit(Laplace(), {"centre": ["normal", 0, 10]}, y)
    assert fitted.value["centre"] == pytest.approx(np.median(y), abs=1e-3)
    assert fitted.warnings == ["no_curvature"] and np.isnan(fitted.sd["centre"])
    drops = [fitted.log_likelihood + np.abs(y - end).sum() for end in fitted.interval["centre"]]
    np.testing.assert_allclose(drops, CUT, atol=0.1)


@dataclass
class Uniform:
    top: float = 10.0

    def log_likelihood(self, y):
        return -len(y) * np.log(self.top) if self.top >= y.max() else -np.inf


def test_a_top_against_refused_values_has_no_error():
    fitted = fit(Uniform(), {"top": ["uniform", 0, 20]}, np.array([4.1, 5.3, 3.8, 6.0]))
    assert fitted.warnings == ["no_curvature"] and np.isnan(fitted.sd["top"])
    np.testing.assert_allclose(
        [fitted.value["top"], *fitted.interval["top"]], [6, 6, 6 * np.exp(CUT / 4)], rtol=0.02
    )


@dataclass
class Shares:
    p: list

    def log_likelihood(self, y):
        return np.sum(y[:2, 0] * np.log(self.p[:2]))


def test_an_empty_class_leaves_the_others_their_errors():
    fitted = fit(Shares([0.3, 0.3, 0.4]), {"p": ["dirichlet", 1]}, np.array([10.0, 3, 0]))
    assert fitted.warnings == ["edge"]
    np.testing.assert_allclose(list(fitted.sd.values()), [(30 / 13**3) ** 0.5] * 2 + [np.nan], rtol=0.01)


STEPS = np.arange(200)


@dataclass
class Tone:
    f: float = 0.1

    def log_likelihood(self, y):
        return normal(y[:, 0], 0.5 * np.cos(2 * np.pi * self.f * STEPS), 1)


TONE = 0.5 * np.cos(2 * np.pi * 0.3137 * STEPS) + np.random.default_rng(1).standard_normal(200)


@pytest.mark.parametrize("seed", range(3))
def test_among_many_maxima_it_searches_until_the_highest_is_confirmed(seed):
    fitted = fit(Tone(), {"f": ["uniform", 0, 0.5]}, TONE, seed)
    top = optimize.minimize_scalar(lambda f: -Tone(f).log_likelihood(TONE[:, None]), bounds=(0.312, 0.315))
    assert fitted.value["f"] == pytest.approx(top.x, abs=2e-5)
    assert not fitted.warnings and int(fitted.agreements[0].split()[0]) >= 4


def test_equal_maxima_are_said():
    assert fit(Tone(), {"f": ["uniform", 0, 1]}, TONE).warnings == ["several_modes"]


def test_twice_is_enough_only_where_no_start_ends_lower():
    def survey(*values):
        return Survey([Peak(np.zeros(1), value) for value in values], 0.02, 4, is_searched_again=True)

    assert survey(0, 0, -np.inf).is_convincing and survey(0, 0, 0, 0, -5).is_convincing
    assert not survey(0, 0, -5).is_convincing and not survey(0, -np.inf).is_convincing


def test_a_failed_search_says_so_and_gives_no_errors(monkeypatch):
    monkeypatch.setattr(optimiser, "climb", lambda terrain, task: (terrain.point(task.start), task.scales))
    fitted = fit(Normal(), NARROW, 1e3 + NOISE, starts=1)
    assert fitted.warnings == ["not_a_maximum"]
    assert np.isnan(list(fitted.sd.values())).all()


@pytest.mark.parametrize("level", [0.0, 5.1, 1e9 / 3])
@pytest.mark.slow
def test_an_unbounded_likelihood_is_refused(level):
    with pytest.raises(pis.PisError, match=r"no maximum.*\(sd\)\. The data never change"):
        fit(Normal(), NARROW, np.full(30, level))


def test_a_constant_series_is_refused_after_few_evaluations(monkeypatch):
    asked = []

    def counted(terrain, task):
        before = terrain.likelihood.asked.points
        end = climbing.climb(terrain, task)
        asked.append(terrain.likelihood.asked.points - before)
        return end

    monkeypatch.setattr(optimiser, "climb", counted)
    with pytest.raises(pis.PisError, match="never change"):
        pis.run("structural", "mle", data=np.full(30, 7.0), plots=False, workers=1)
    assert sum(asked) < 4000


def test_constant_data_with_a_known_noise_have_a_maximum():
    fitted = fit(Normal(sd=1e-3), {"mean": ["normal", 0, 1]}, np.full(25, 7.0))
    assert (fitted.value["mean"], fitted.sd["mean"]) == pytest.approx((7, 2e-4), rel=1e-3)


@dataclass
class Reverting:
    mean: float = 0.0
    phi: float = 0.5
    q: float = 1.0
    variables = ("x",)
    initial_mean = (0.0,)
    observation_matrix = ((1.0,),)

    def __post_init__(self):
        self.initial_cov = [[self.q / (1 - self.phi**2)]]
        self.transition_matrix = [[self.phi]]
        self.transition_cov = [[self.q]]
        self.observation_cov = [[self.q * 1e-6]]
        self.observation_offset = [self.mean]


def test_a_series_far_from_its_starting_mean():
    y = 900 + 100 * np.convolve(NOISE, [1, 0.6, 0.3], "same")

    def cost(point):
        mean, phi, sd = point
        covariance = sd**2 * phi ** np.abs(np.subtract.outer(range(30), range(30))) / (1 - phi**2)
        return -stats.multivariate_normal(np.full(30, mean), covariance).logpdf(y)

    exact = optimize.minimize(cost, [900, 0.5, 100], method="Nelder-Mead")
    priors = {"mean": ["normal", 0, 1e10], "phi": ["uniform", -1, 1], "q": ["flat_root"]}
    fitted = fit(Reverting(), priors, 1e6 * y, starts=2)
    assert fitted.value["mean"] == pytest.approx(1e6 * exact.x[0], abs=0.01 * fitted.sd["mean"])
    assert fitted.log_likelihood + 30 * np.log(1e6) == pytest.approx(-exact.fun, abs=1e-3)
    assert not fitted.warnings


def test_the_model_is_not_blamed_for_a_failed_search(monkeypatch):
    monkeypatch.setattr(optimiser, "climb", lambda terrain, task: (terrain.point(task.start), task.scales))
    model = {"name": Reverting(), "priors": {"mean": ["normal", 0, 1]}}
    results = pis.run(model, named("mle", starts=1), data=1e3 + NOISE, plots=False, workers=1)
    _, of_the_model, next_step = results.info["verdict"]
    assert "cannot be judged" in of_the_model and "Start from" in next_step


@pytest.mark.slow
def test_a_constant_series_is_refused_where_rounding_makes_a_true_top():
    problem = problem_of("level", Kind.CONSTANT, 2001)
    with pytest.raises(pis.PisError, match="never change"):
        pis.run(problem.model, "mle", data=problem.data, seed=2001, plots=False, workers=1)
