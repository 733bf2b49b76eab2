"""Static models that are just keys and a likelihood, and those that hold their own data."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import pis
from pis.core.errors import PisError
from tests.helpers import make_job, named

X = np.column_stack([np.ones(12), np.linspace(-1, 1, 12)])
Y = X @ [1, -2] + np.random.default_rng(0).standard_normal(12)
COUNTS = np.array([3, 0, 4, 2, 6])


@dataclass
class Line:
    beta: list
    priors = {"beta": ["normal", 0, 2]}

    def log_likelihood(self, y):
        return -0.5 * np.sum((y[:, 0] - X @ self.beta) ** 2 + np.log(2 * np.pi))


@dataclass
class Rate:
    rate: float
    priors = {"rate": ["gamma", 2, 1]}

    def log_likelihood(self):
        return np.sum(COUNTS * np.log(self.rate) - self.rate)


def assert_posterior(results, mean, sd):
    table = results.table("parameters")
    errors = sd / np.sqrt(table["ess"])
    assert (abs(table["mean"] - mean) < 4 * errors).all() and (abs(table["sd"] - sd) < 4 * errors).all()
    assert not results.info["uses_particles"] and "Use the answer" in results.info["verdict"][2]


def assert_evidence(results, expected):
    found = results.summary["value"]
    assert abs(found["log_evidence"] - expected) < 4 * found["log_evidence_error"]


@pytest.mark.parametrize("sampler", [None, named("pmmh", iterations=1500)])
@pytest.mark.slow
def test_a_regression_has_its_conjugate_posterior(sampler):
    results = pis.run(Line([0, 0]), sampler, data=Y, workers=1)
    cov = np.linalg.inv(X.T @ X + np.eye(2) / 4)
    assert_posterior(results, cov @ X.T @ Y, np.sqrt(np.diag(cov)))
    if sampler is None:
        assert_evidence(results, stats.multivariate_normal(cov=np.eye(12) + 4 * X @ X.T).logpdf(Y))


def test_its_maximum_is_least_squares():
    results = pis.run(Line([0, 0]), "mle", data=Y)
    table = results.table("parameters")
    np.testing.assert_allclose(table["mean"], np.linalg.lstsq(X, Y)[0], atol=1e-4)
    np.testing.assert_allclose(table["sd"], np.sqrt(np.diag(np.linalg.inv(X.T @ X))), rtol=1e-3)
    assert list(results.plots()) == ["parameters"]


def test_a_positive_key_needs_no_jacobian_and_the_data_may_be_in_the_code():
    from scipy.special import gammaln

    results = pis.run(Rate(1.0), plots=False, workers=1)
    assert_posterior(results, 17 / 6, np.sqrt(17) / 6)
    assert_evidence(results, gammaln(17) - 17 * np.log(6))
    assert "in the model&#x27;s code" in (results.folder / "report.html").read_text()


def test_a_prior_in_the_config_leaves_the_other_priors_of_the_class():
    Path("pair.py").write_text(
        "class Pair:\n"
        "    priors = {'a': ['normal', 0, 1], 'b': ['normal', 0, 1]}\n"
        "    def __init__(self, a, b): self.a, self.b = a, b\n"
        "    def log_likelihood(self): return -(self.a - self.b) ** 2\n"
    )
    Path("pair.yaml").write_text("_target_: pair.Pair\na: 0\nb: 1\npriors: {b: [gamma, 2, 1]}\n")
    assert make_job("pair.yaml").sampler.priors == {"a": ["normal", 0, 1], "b": ["gamma", 2, 1]}


class Unsummed(Line):
    def log_likelihood(self, y):
        return -(y**2)


@pytest.mark.parametrize(
    ("model", "sampler", "data", "words"),
    [
        (Line([0, 0]), "tempered", Y, "Use sampler=learn, mle or pmmh"),
        (Line([0, 0]), "liu_west", Y, "Use sampler=learn, mle or pmmh"),
        (Line([0, 0]), named("learn", likelihood="is_prior"), Y, "Leave out sampler.likelihood"),
        (Line([0, 0]), None, None, "Give a file with data.path"),
        (Rate(1.0), None, Y, "would ignore the data"),
        (Unsummed([0, 0]), None, Y, "should be one number"),
    ],
)
def test_mistakes_get_advice(model, sampler, data, words):
    with pytest.raises(PisError, match=words):
        pis.run(model, sampler, data=data)


class Held:
    prior_mean, prior_cov = 0, 1

    def log_likelihood(self, x):
        return -0.5 * (x[:, 0] - 1) ** 2


def test_a_model_that_holds_its_data_runs_once_and_gets_a_verdict():
    results = pis.run(Held(), particles=300, plots=False)
    assert results.info["config"]["replications"] == 1
    assert "Use the answer" in repr(results) and "q95" in repr(results)


def test_it_resumes_with_the_replications_that_were_stored():
    config = make_job(Held(), replications=10).config
    Path("old").mkdir()
    Path("old/run.json").write_text(json.dumps({"format_version": 1, "config": config}))
    assert make_job(Held(), out="old", resume=True).settings.replications == 10
