import re
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import pis
from pis.config.parts import fitting_samplers
from pis.core.types import Estimate
from pis.reference.kalman import kalman_filter
from tests.helpers import (
    ROOT,
    assert_matches_exact,
    assert_mean,
    estimates,
    make_job,
    make_model,
    metrics,
    named,
)


@pytest.fixture
def own_folder():
    shutil.copytree(ROOT / "experiments/own_model", ".", dirs_exist_ok=True)


@pytest.mark.slow
def test_the_tutorial(cli, own_folder):
    commands = re.findall(r"^pis-run (.*)", (ROOT / "docs/own-models.md").read_text(), re.MULTILINE)
    assert len(commands) == 8
    for command in commands:
        status, out, err = cli(command, "plots=false")
        assert status == 0 and "Results:" in out, err
    assert (
        abs(pis.load("simulated").summary.loc["coverage", "value"] - 0.9)
        < 4 * pis.load("simulated").summary.loc["coverage", "std_error"]
    )


@pytest.mark.slow
def test_workers_get_the_model_and_give_the_same_results(own_folder):
    Path("elsewhere").mkdir()
    for name in ("decay.py", "decay.yaml"):
        shutil.move(name, "elsewhere")
    one, two = (
        pis.run("elsewhere/decay.yaml", particles=100, replications=6, workers=n, plots=False) for n in (1, 2)
    )
    assert one.table("replications")["rmse"].equals(two.table("replications")["rmse"])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("(n, 1))", "(1, n))", "sample_initial returned shape (1, 11); it should be (11, 1)"),
        ("y[0] * x[:, 0]", "y[0] * x", "log_likelihood returned shape (1000, 1000) at step 1"),
        ("- gammaln(y[0] + 1)", "+ np.log(2 - t)", "log_likelihood returned NaN or +inf at step 3"),
        ("self.noise *", "(np.nan if t == 4 else 1) *", "sample_transition returned NaN or +inf at step 4"),
        ("self.persistence *", "self.persist *", "sample_transition raised AttributeError"),
        ("class Population:", "class Population", "SyntaxError"),
        ("class Population:", "class Other:", "has no class Population"),
        ("    steps: int\n", "", "unexpected keyword argument 'steps'"),
        ("def log_likelihood", "def likelihood", "needs log_likelihood"),
        ("def sample_observation", "def unused", "Give a file with data.path"),
    ],
)
@pytest.mark.slow
def test_mistakes_are_reported_by_method(cli, own_folder, old, new, words):
    source = Path("population.py").read_text().replace(old, new)
    Path("population.py").write_text(source.replace("np.log(2 - t)", "np.log(2.5 - t)"))
    status, _, err = cli("model=population replications=2")
    assert status == 1 and words in err and "Traceback" not in err and not list(Path().glob("outputs/*"))


def test_a_preset_of_a_built_in_model(cli):
    Path("mine.yaml").write_text("defaults: [linear_gaussian]\nQ: 1e-3\n")
    assert "Q: 0.001\n" in cli("model=mine model.steps=3 --cfg job")[1].replace(",", "\n")


@dataclass
class Declared:
    """Linear and Gaussian, given by its matrices alone."""

    transition_matrix = ((0.9, 0.3), (0, 0.5))
    transition_cov, initial_mean, initial_cov = 0.5, (0, 1), 2
    observation_matrix, observation_cov, steps = (1, 1), 0.3, 6


@pytest.mark.parametrize("sampler", ["bootstrap", "optimal", "unscented", "laplace"])
@pytest.mark.slow
def test_declared_matrices_unlock_the_filters_and_the_exact_answer(sampler):
    job = make_job(Declared(), sampler, particles=200)
    twin = make_model("linear_gaussian", A=[[0.9, 0.3], [0, 0.5]], Q=0.5, m0=[0, 1], P0=2, C=[1, 1], R=0.3)
    data = job.model.simulate(np.random.default_rng(0))
    assert_matches_exact(estimates(job, data, 80), kalman_filter(twin, data.values))
    assert {"kalman", "ekf"} <= set(fitting_samplers(job.model))


class Logistic:
    """A Gaussian prior and a likelihood with no derivatives given."""

    prior_mean, prior_cov = (0.5, -0.5), ((2, 1), (1, 1))

    def log_likelihood(self, y, x):
        return -np.logaddexp(0, -(x[:, :1] + x[:, 1:] * np.arange(len(y))) * y[:, 0]).sum(axis=1)

    def sample_data(self, x, rng):
        return np.where(rng.logistic(size=6) < x[0] + x[1] * np.arange(6), 1.0, -1.0)

    def exact(self, y):
        x = np.stack(np.meshgrid(*[np.arange(-9, 9, 0.1)] * 2), axis=-1).reshape(-1, 2)
        mass = (
            stats.multivariate_normal(self.prior_mean, self.prior_cov).pdf(x)
            * np.exp(self.log_likelihood(y, x))
            / 100
        )
        mean = mass @ x / mass.sum()
        return mean, np.sqrt(mass @ (x - mean) ** 2 / mass.sum()), np.log(mass.sum())


@pytest.mark.parametrize("sampler", ["eis", "tempered", "is_prior"])
@pytest.mark.slow
def test_a_gaussian_prior_unlocks_eis(sampler):
    y = np.array([[1.0], [1], [-1], [1], [-1], [-1]])
    mean, sd, log_evidence = Logistic().exact(y)
    found = estimates(make_job(Logistic(), sampler, particles=400), y, 50)
    assert_matches_exact(found, Estimate(mean[None], sd[None], None, log_evidence))


def test_a_models_own_exact_answer_is_the_yardstick():
    assert_mean(metrics(Logistic(), named("is_prior"), 30)["evidence_ratio"], 1.0)


class ChangePoint:
    """A static model with a whole number that it uses as an index. Its data are in its code."""

    variables, discrete = ("k", "size"), ("k",)
    fits = np.log([0.1, 0.5, 0.3, 0.05])

    def sample_prior(self, n, rng):
        return np.column_stack([rng.integers(4, size=n), rng.standard_normal(n)])

    def log_prior(self, x):
        return np.where((x[:, 0] >= 0) & (x[:, 0] < 4), stats.norm.logpdf(x[:, 1]) - np.log(4), -np.inf)

    def log_likelihood(self, y, x):
        return self.fits[x[:, 0]] + 0 * x[:, 1]

    def exact(self, y):
        shares = np.exp(self.fits) / 0.95
        mean = shares @ np.arange(4)
        return [mean, 0], [np.sqrt(shares @ (np.arange(4) - mean) ** 2), 1], np.log(0.95 / 4)


@pytest.mark.parametrize("sampler", ["tempered", "is_prior"])
def test_a_static_model_needs_no_file_and_keeps_whole_numbers_whole(sampler):
    job = make_job(ChangePoint(), sampler, particles=200)
    data = job.dataset(0)
    assert_matches_exact(estimates(job, data, 30), job.model.yardstick(data, None).exact)


def test_a_static_model_that_reads_its_data_asks_for_a_file(cli, own_folder):
    Path("decay.py").write_text(Path("decay.py").read_text().replace("def sample_data", "def unused"))
    assert "Give a file with data.path" in cli("model=decay")[2]


class Deaths:
    variables, discrete, steps = ("alive", "rate"), ("alive",), 5

    def __init__(self, cast):
        self.cast = cast

    def sample_initial(self, n, rng):
        return np.tile([50, 0.8], (n, 1))

    def sample_transition(self, x, t, rng):
        chance = x[:, 1] * rng.uniform(0.9, 1, len(x))
        alive, rate = x.T
        x[:, 0] = rng.binomial(alive.astype(int) if self.cast else alive, chance * rate)
        return x

    def log_likelihood(self, y, x, t):
        return -0.5 * (y[0] - np.arange(51)[x[:, 0].astype(int) if self.cast else x[:, 0]]) ** 2


def test_discrete_states_serve_as_counts_and_indices():
    y = [31, 20, 12]
    plain, cast = (estimates(make_job(Deaths(cast), data={"table": y}), y)[0] for cast in (False, True))
    np.testing.assert_array_equal(plain.mean, cast.mean)
    assert plain.mean[-1, 1] == pytest.approx(0.8)
