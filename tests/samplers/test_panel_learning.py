"""Learners on panels, against closed forms, quadrature and an independent Kalman filter."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import pis
from experiments import gompertz_panel
from experiments.gompertz_panel import FOLDER, OWN_PRIORS, log_likelihoods_at, top, usual_panel, write_panel
from pis.config.build import build_job
from pis.core.errors import PisError
from pis.runner.memory import Memory
from pis.runner.workers import Workers
from pis.samplers.learning.panel import Unit, fit_panel
from pis.samplers.learning.panel.proposals import fitted_to
from pis.samplers.likelihood import base
from tests.helpers import assert_mean


def normal_log_likelihood(y, mean, sd):
    return -(((y[:, 0] - mean) / sd) ** 2).sum() / 2 - len(y) * math.log(sd * math.sqrt(2 * math.pi))


@dataclass
class Normal:
    mean: float = 0.0
    sd: float = 1.0

    priors = {"mean": ["normal", 0, 2], "sd": ["lognormal", 0, 0.5]}

    def log_likelihood(self, y):
        return normal_log_likelihood(y, self.mean, self.sd)


@pytest.fixture
def evaluations(monkeypatch):
    """Its last entry counts the values of units' likelihoods."""
    counts = [0]
    evaluate = base._evaluate

    def counted(likelihood, chunk):
        counts[-1] += len(chunk.values)
        return evaluate(likelihood, chunk)

    monkeypatch.setattr(base, "_evaluate", counted)
    return counts


@pytest.fixture
def fit(tmp_path):
    def fitted(model, panel, per_group, sampler="mle", column="y", scheduler=None):
        path = write_panel(tmp_path / "panel.csv", panel, column)
        data = {"path": str(path), "group": "unit"}
        job = build_job({"model": model, "sampler": sampler, "data": data, "per_group": per_group})
        job.scheduler = scheduler or job.scheduler
        units = [
            Unit(name, unit.model.given(unit.data), unit.data, unit.sampler)
            for name, unit in job.panel.units.items()
        ]
        with np.errstate(all="ignore"):
            return fit_panel(units, per_group, job.context(0))

    return fitted


def parameters(fitted):
    table = fitted.estimate.tables["parameters"]
    count = len(table["parameter"])
    columns = {name: np.broadcast_to(table[name], count) for name in ("mean", "sd", "q05", "q95", "ess")}
    return {
        name: {column: values[k] for column, values in columns.items()}
        for k, name in enumerate(table["parameter"])
    }


def normal_panel(units, rows, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(rng.normal(0, 2, (units, 1)), 1, (units, rows))


def gompertz(own, name="gompertz"):
    return {"name": FOLDER / f"{name}.yaml", "priors": OWN_PRIORS[own]}


# Maximum likelihood


def test_own_means_and_a_shared_sd_have_their_closed_forms(fit):
    panel = [series[: 30 + 10 * k] for k, series in enumerate(normal_panel(4, 60))]
    fitted = fit(Normal(), panel, ["mean"])
    rows = sum(map(len, panel))
    sd = math.sqrt(sum(series.var() * len(series) for series in panel) / rows)
    table = parameters(fitted)
    assert list(table) == ["sd", "mean[u0]", "mean[u1]", "mean[u2]", "mean[u3]"]
    assert table["sd"]["mean"] == pytest.approx(sd, rel=1e-3)
    assert table["sd"]["sd"] == pytest.approx(sd / math.sqrt(2 * rows), rel=0.01)
    for k, series in enumerate(panel):
        assert table[f"mean[u{k}]"]["mean"] == pytest.approx(series.mean(), abs=1e-3)
        assert table[f"mean[u{k}]"]["sd"] == pytest.approx(sd / math.sqrt(len(series)), rel=0.01)
    log_likelihood = -rows * (math.log(2 * math.pi * sd**2) + 1) / 2
    assert fitted.estimate.metrics["log_likelihood"] == pytest.approx(log_likelihood, abs=1e-4)
    assert not fitted.estimate.warnings
    assert fitted.estimate.agreements


def test_with_every_key_shared_a_panel_is_one_sample(fit):
    panel = normal_panel(3, 10)
    table = parameters(fit(Normal(), panel, []))
    assert table["mean"]["mean"] == pytest.approx(panel.mean(), abs=1e-3)
    assert table["sd"]["mean"] == pytest.approx(panel.std(), rel=1e-3)


@dataclass
class Line:
    level: float = 0.0
    slope: float = 0.0

    priors = {"level": ["normal", 0, 5], "slope": ["normal", 0, 2]}

    def log_likelihood(self, y):
        return normal_log_likelihood(y, self.level + self.slope * np.arange(10, 10 + len(y)), 1.0)


def test_an_own_keys_error_includes_that_of_the_shared_keys(fit):
    panel = normal_panel(3, 8)
    design = np.column_stack([np.tile(np.arange(10, 18), 3), np.kron(np.eye(3), np.ones((8, 1)))])
    means = np.linalg.lstsq(design, panel.ravel())[0]
    sds = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    fitted = fit(Line(), panel, ["level"], {"name": "mle", "profile": ["slope"]})
    for row, mean, sd in zip(parameters(fitted).values(), means, sds, strict=True):
        assert (row["mean"], row["sd"]) == pytest.approx((mean, sd), abs=0.01 * sd)
        assert (row["q05"], row["q95"]) == pytest.approx(
            (mean - 1.645 * sd, mean + 1.645 * sd), abs=0.02 * sd
        )
    assert "profile" in fitted.estimate.tables


@pytest.mark.slow
def test_short_units_bias_a_shared_sd_and_the_warning_says_by_how_much(fit):
    units, rows = 40, 4
    warning = fit(Normal(), normal_panel(units, rows), ["mean"]).estimate.warnings["incidental"]
    bias = (
        math.log(rows / (rows - 1)) / 2 * math.sqrt(2 * units * rows)
    )  # Neyman and Scott's, in standard errors
    stated = float(warning.message.split("about ")[1].split()[0])
    assert "biased in sd" in warning.message
    assert bias / 1.5 < stated < 1.5 * bias


@dataclass
class Noisier:
    mean: float = 0.0
    extra: float = 1.0

    priors = {"mean": ["normal", 0, 2], "extra": ["half_normal", 2]}

    def log_likelihood(self, y):
        return normal_log_likelihood(y, self.mean, math.sqrt(1 + self.extra**2))


@pytest.mark.slow
def test_own_keys_at_an_edge_are_summarised_and_leave_the_shared_error_right(fit):
    sds = np.array([0.5] * 6 + [3.0] * 2)
    panel = np.random.default_rng(0).normal(0, sds[:, None], (8, 30))
    fitted = fit(Noisier(), panel, ["extra"])
    table = parameters(fitted)
    variances = ((panel - table["mean"]["mean"]) ** 2).mean(axis=1).clip(1)
    assert table["mean"]["sd"] == pytest.approx((30 / variances).sum() ** -0.5, rel=0.02)
    assert math.isnan(table["extra[u0]"]["sd"])
    assert table["extra[u0]"]["q05"] == 0 < table["extra[u0]"]["q95"]
    assert table["extra[u7]"]["mean"] == pytest.approx(math.sqrt(variances[7] - 1), rel=1e-3)
    assert fitted.estimate.warnings.kinds == ["own_edge"]
    assert "6 of 8 units" in fitted.estimate.warnings["own_edge"].message


@dataclass
class Offset:
    common: float = 0.0
    offset: float = 0.0
    sd: float = 1.0

    priors = {"common": ["normal", 0, 2], "offset": ["normal", 0, 1], "sd": ["lognormal", 0, 0.5]}

    def log_likelihood(self, y):
        return normal_log_likelihood(y, self.common + self.offset, self.sd)


@pytest.mark.slow
def test_a_shared_key_that_the_own_ones_make_up_for_leaves_both_undetermined(fit):
    panel = normal_panel(3, 40)
    fitted = fit(Offset(), panel, ["offset"])
    table = parameters(fitted)
    assert "common" in fitted.estimate.warnings["unidentified"].message
    assert np.isnan([table[name]["sd"] for name in ("common", "offset[u0]", "offset[u2]")]).all()
    assert table["sd"]["sd"] == pytest.approx(math.sqrt(panel.var(axis=1).mean() / 240), rel=0.02)


@dataclass
class Wave:
    frequency: float = 0.5
    sd: float = 1.0

    priors = {"frequency": ["uniform", 0.2, 2], "sd": ["lognormal", 0, 1]}

    def log_likelihood(self, y):
        return normal_log_likelihood(y, np.sin(self.frequency * np.arange(len(y))), self.sd)


@pytest.mark.slow
def test_every_unit_ends_at_the_highest_of_its_many_tops(fit):
    rng = np.random.default_rng(0)
    frequencies = rng.uniform(0.3, 1.9, 6)
    panel = np.sin(np.outer(frequencies, np.arange(30))) + rng.normal(0, 0.3, (6, 30))
    fitted = fit(Wave(), panel, ["frequency"])
    table = parameters(fitted)
    for k, frequency in enumerate(frequencies):
        assert abs(table[f"frequency[u{k}]"]["mean"] - frequency) < 4 * table[f"frequency[u{k}]"]["sd"] < 0.03
    assert not any(finding.is_grave for finding in fitted.estimate.warnings)


@pytest.mark.slow
def test_the_likelihoods_that_mle_takes_grow_no_faster_than_the_units(fit, evaluations):
    for units in (4, 40):
        evaluations.append(0)
        fit(Normal(), normal_panel(units, 100), ["mean"])
    assert evaluations[-1] < 10 * evaluations[-2]


@pytest.mark.slow
@pytest.mark.parametrize(("units", "own"), [(5, "K"), (50, "K"), (50, "tau")])
def test_mle_of_a_gompertz_panel_matches_an_independent_maximum(fit, units, own):
    panel = usual_panel(units, 100, own)
    fitted = fit(gompertz(own), panel, [own], column="log_count")
    log_likelihood, values = top(panel, own)
    table = fitted.estimate.tables["parameters"]
    assert fitted.estimate.metrics["log_likelihood"] == pytest.approx(log_likelihood, abs=1e-3)
    assert (np.abs(table["mean"] - values) < 0.02 * table["sd"]).all()
    if units == 50:  # on 3000 units r is 21% too high with own K, and 1% too low with own tau
        assert fitted.estimate.warnings.kinds == (["incidental"] if own == "K" else [])


@pytest.mark.slow
def test_mle_of_a_simulator_comes_near_the_exact_top(fit):
    panel = usual_panel(6, 40, "K")
    fitted = fit(gompertz("K", "gompertz_simulator"), panel, ["K"], column="log_count")
    exact = fit(gompertz("K"), panel, ["K"], column="log_count").estimate.tables["parameters"]
    table = fitted.estimate.tables["parameters"]
    metrics = fitted.estimate.metrics
    reached = log_likelihoods_at(panel, "K", table["mean"]).sum()
    assert reached > top(panel, "K")[0] - 0.5
    assert abs(metrics["log_likelihood"] - reached) < 4 * metrics["log_likelihood_error"] < 1
    assert table["sd"] == pytest.approx(exact["sd"], rel=0.35)


# Units that fail


@dataclass
class Fussy(Normal):
    def log_likelihood(self, y):
        if y.max() > 1000:
            return -math.inf
        if y.min() < -20 and self.mean < -10:
            return {}["absent"]
        return normal_log_likelihood(y, self.mean, self.sd)


def test_units_that_fail_are_named_and_change_no_other(fit):
    panel = normal_panel(5, 20)
    sound = parameters(fit(Normal(), panel[:3], ["mean"]))
    panel[3, 0] = 2000
    panel[4] -= 30
    fitted = fit(Fussy(), panel, ["mean"])
    assert list(fitted.informed) == ["u0", "u1", "u2"]
    assert "explain" in fitted.failures["u3"]
    assert "KeyError" in fitted.failures["u4"]
    for name, row in parameters(fitted).items():
        assert row["mean"] == pytest.approx(sound[name]["mean"], abs=0.01 * row["sd"])


@pytest.mark.slow
def test_a_unit_that_its_own_keys_fit_exactly_is_left_out(fit):
    panel = np.random.default_rng(0).normal(0, 1, (4, 20))
    panel[2] = 1.0
    fitted = fit(Offset(), panel, ["offset", "sd"])
    assert list(fitted.failures) == ["u2"]
    assert "no maximum" in fitted.failures["u2"]


def test_a_fault_that_every_unit_meets_is_the_models(fit):
    with pytest.raises(PisError, match="KeyError"):
        fit(Fussy(), normal_panel(3, 20) - 30, ["mean"])


@pytest.mark.parametrize(
    ("sampler", "words"),
    [("pmmh", "only if all keys are shared"), ({"name": "mle", "profile": ["mean"]}, "only shared keys: sd")],
)
def test_what_a_panel_cannot_do_is_refused(fit, sampler, words):
    with pytest.raises(PisError, match=words):
        fit(Normal(), normal_panel(2, 5), ["mean"], sampler)


# Posteriors


def test_a_proposals_weights_are_unbiased_even_where_it_fits_badly():
    rng = np.random.default_rng(0)
    skewed = np.array([[1.0, 0.0], [0.5, 1.0]]) @ rng.gamma(4, 0.6, (2, 400)) - 2
    proposal = fitted_to(skewed, np.full(400, 1 / 400), 1)._replace(slopes=np.array([[0.3], [0.0]]))
    for count in (2, 8):
        draws, log_densities = proposal.draw(rng.uniform(-1, 1, (1, 20_000)), count, rng)
        log_target = stats.norm.logpdf(draws, 0.5, 0.8).sum(axis=0)
        assert_mean(np.exp(log_target - log_densities).mean(axis=1), 1.0)


def exact_normal_posterior(panel):
    """On a grid of the sd, with each mean integrated out in closed form: the evidence, and the means and sds."""
    log_sds = np.linspace(-2, 2, 400)
    sds = np.exp(log_sds)
    rows = panel.shape[1]
    heights = stats.norm.logpdf(log_sds, 0, 0.5)
    heights += [stats.multivariate_normal(cov=sd**2 * np.eye(rows) + 4).logpdf(panel).sum() for sd in sds]
    weights = np.exp(heights - logsumexp(heights))
    variances = 1 / (rows / sds**2 + 1 / 4)
    means = np.vstack([sds, np.outer(panel.sum(axis=1), variances / sds**2)])
    spreads = (means - (means @ weights)[:, None]) ** 2 @ weights
    spreads[1:] += variances @ weights
    return logsumexp(heights) + math.log(log_sds[1] - log_sds[0]), means @ weights, np.sqrt(spreads)


@pytest.mark.parametrize(("units", "draws"), [(2, 500), pytest.param(20, 1000, marks=pytest.mark.slow)])
def test_learn_gives_the_exact_posterior_and_evidence(fit, units, draws):
    panel = normal_panel(units, 4)
    log_evidence, means, sds = exact_normal_posterior(panel)
    fitted = fit(Normal(), panel, ["mean"], {"name": "learn", "draws": draws})
    estimate = fitted.estimate
    table = estimate.tables["parameters"]
    errors = sds / np.sqrt(table["ess"])
    assert abs(estimate.log_evidence - log_evidence) < 4 * estimate.metrics["log_evidence_error"] < 0.2
    assert (np.abs(table["mean"] - means) < 4 * errors).all()
    assert (np.abs(table["sd"] - sds) < 4 * errors).all()
    assert list(estimate.tables["draws"]) == [*table["parameter"], "weight"]
    assert not estimate.warnings
    assert estimate.agreements


@pytest.mark.slow
def test_learn_follows_a_ridge_between_shared_and_own_keys(fit):
    panel = normal_panel(5, 8)
    design = np.column_stack([np.tile(np.arange(10, 18), 5), np.kron(np.eye(5), np.ones((8, 1)))])
    prior_cov = np.diag([4.0] + [25.0] * 5)
    cov = np.linalg.inv(design.T @ design + np.linalg.inv(prior_cov))
    log_evidence = stats.multivariate_normal(cov=design @ prior_cov @ design.T + np.eye(40)).logpdf(
        panel.ravel()
    )
    estimate = fit(Line(), panel, ["level"], "learn").estimate
    table = estimate.tables["parameters"]
    errors = np.sqrt(np.diag(cov) / table["ess"])
    assert abs(estimate.log_evidence - log_evidence) < 4 * estimate.metrics["log_evidence_error"] < 0.1
    assert (np.abs(table["mean"] - cov @ design.T @ panel.ravel()) < 4 * errors).all()
    assert (np.abs(table["sd"] - np.sqrt(np.diag(cov))) < 4 * errors).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gompertz", "gompertz_simulator"])
def test_learn_on_a_gompertz_panel_matches_quadrature(fit, name):
    panel = usual_panel(3, 12, "K")
    scores = np.linspace(-5, 5, 61)
    log_masses = stats.norm.logpdf(scores) + math.log(scores[1] - scores[0])
    shared = np.exp(scores - 2)
    K = np.exp(scores / 2)
    terms = gompertz_panel.log_likelihoods(
        panel, shared[:, None, None, None], shared[:, None, None], K[:, None], 0.1
    )
    by_unit = logsumexp(terms + log_masses[:, None], axis=2)
    heights = by_unit.sum(axis=2) + log_masses + log_masses[:, None]
    weights = np.exp(heights - logsumexp(heights))
    own_means = np.einsum(
        "rs,rsku,k->u", weights, np.exp(terms + log_masses[:, None] - by_unit[:, :, None]), K
    )
    means = [weights.sum(axis=1) @ shared, weights.sum(axis=0) @ shared, *own_means]

    estimate = fit(gompertz("K", name), panel, ["K"], {"name": "learn", "draws": 1500}, "log_count").estimate
    table = estimate.tables["parameters"]
    assert abs(estimate.log_evidence - logsumexp(heights)) < 4 * estimate.metrics["log_evidence_error"] < 0.2
    assert (np.abs(table["mean"] - means) < 4 * table["sd"] / np.sqrt(table["ess"])).all()


@dataclass
class Product:
    gain: float = 1.0
    size: float = 1.0

    priors = {"gain": ["normal", 0, 2], "size": ["normal", 0, 2]}

    def log_likelihood(self, y):
        """The signs can be changed only all together."""
        return normal_log_likelihood(y[:10], self.gain**2, 0.3) + normal_log_likelihood(
            y[10:], self.gain * self.size, 0.3
        )


@pytest.mark.slow
def test_learn_finds_or_warns_of_a_mode_at_which_the_own_keys_differ(fit):
    panel = np.random.default_rng(0).normal(2, 0.3, (4, 20))
    estimate = fit(Product(), panel, ["size"], {"name": "learn", "draws": 500}).estimate
    draws = estimate.tables["draws"]
    is_even = abs(draws["weight"] @ (draws["gain"] > 0) - 0.5) < 0.1
    assert is_even or ("missed_mass" in estimate.warnings and not estimate.agreements)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["learn", {"name": "pmmh", "iterations": 2000}])
def test_with_every_key_shared_the_posterior_is_that_of_one_sample(fit, sampler):
    panel = np.random.default_rng(0).normal(1, 1, (3, 5))
    logs = np.linspace(-2, 2, 200)
    means = np.linspace(-3, 4, 200)[:, None]
    heights = stats.norm.logpdf(means, 0, 2) + stats.norm.logpdf(logs, 0, 0.5)
    heights += stats.norm.logpdf(panel.reshape(-1, 1, 1), means, np.exp(logs)).sum(axis=0)
    weights = np.exp(heights - logsumexp(heights))
    table = parameters(fit(Normal(), panel, [], sampler))
    for name, values in (("mean", means), ("sd", np.exp(logs))):
        row = table[name]
        assert abs(row["mean"] - (weights * values).sum()) < 4 * row["sd"] / math.sqrt(row["ess"])


# What each unit is left with


@pytest.mark.slow
def test_an_informed_unit_filters_other_rows_at_its_own_keys(tmp_path):
    panel = usual_panel(2, 30, "K")
    data = {"path": str(write_panel(tmp_path / "panel.csv", panel)), "group": "unit"}
    job = build_job({"model": gompertz("K"), "sampler": "mle", "data": data, "per_group": ["K"]})
    units = [Unit(name, unit.model, unit.data, unit.sampler) for name, unit in job.panel.units.items()]
    with np.errstate(all="ignore"):
        fitted = fit_panel(units, ["K"], job.context(0))
    r, sigma, _, K = fitted.estimate.tables["parameters"]["mean"]
    first_row = replace(units[1].data, values=units[1].data.values[:1])
    estimate = fitted.informed["u1"].run(units[1].model, first_row, job.context(0))
    expected = (1 - math.exp(-r)) * math.log(K)
    expected += sigma**2 / (sigma**2 + 0.1**2) * (panel[1, 0] - expected)
    assert estimate.mean[:, 0] == pytest.approx([expected])
    assert estimate.learnt.is_one_point
    assert estimate.log_evidence is None


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["mle", {"name": "learn", "draws": 300}])
def test_workers_change_nothing(tmp_path, sampler):
    data = {"path": str(write_panel(tmp_path / "panel.csv", normal_panel(4, 1500), "y")), "group": "unit"}
    one, two = (
        pis.run(Normal(), sampler, data=data, per_group=["mean"], workers=count).table("parameters")
        for count in (1, 2)
    )
    assert one.equals(two)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["mle", {"name": "learn", "draws": 300}])
def test_a_resumed_fit_repeats_little_and_ends_alike(fit, evaluations, tmp_path, sampler):
    tables = []
    for _ in range(2):
        evaluations.append(0)
        workers = Workers(1, None, Memory(tmp_path, 0), progress=False)
        tables.append(parameters(fit(Normal(), normal_panel(2, 1000), ["mean"], sampler, scheduler=workers)))
    np.testing.assert_equal(*tables)
    assert evaluations[-1] < evaluations[-2] / 2
