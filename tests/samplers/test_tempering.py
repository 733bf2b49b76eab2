"""Hard static problems with known answers."""

import numpy as np
import pytest
from scipy import stats

import pis
from experiments.evidence.problems import PROBLEMS, Funnel, Logistic
from pis.core.differences import jacobian
from pis.runner.replication import replicate
from pis.samplers.static.transport import Transport
from tests.helpers import CASES, assert_mean, make_job, metrics, named


def _two_modes(sampler, **keys):
    return pis.run(
        CASES / "twomodes.yaml", sampler, data=CASES / "twomodes.csv", out=False, workers=1, **keys
    )


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
def test_the_default_finds_the_evidence(name):
    problem = PROBLEMS[name]()
    outcome = replicate(make_job(problem), 1)
    assert not outcome.warnings
    assert abs(outcome.metrics["log_evidence"] - problem.log_evidence()) < 0.2


@pytest.mark.parametrize("sd", [3, 30])
@pytest.mark.slow
def test_the_funnel(sd):
    outcome = replicate(make_job(named(CASES / "hard.yaml", sd=sd), "tempered"), 0)
    first = {key: values[0] for key, values in outcome.tables["estimates"].items()}
    assert abs(outcome.metrics["log_evidence"]) < 0.2
    assert (first["mean"], first["sd"]) == pytest.approx((0, 3), abs=0.15)


def test_too_few_moves_warn():
    assert "unmixed" in replicate(make_job(Funnel(), named("tempered", moves=1), particles=300), 1).warnings


@pytest.mark.slow
def test_the_stated_errors_describe_the_spread_of_runs():
    problem = Logistic()
    job = make_job(problem, particles=200)
    found = [job.sampler.run(job.model, job.dataset(0), job.context(number)) for number in range(1, 31)]
    stated = np.mean([each.metrics["log_evidence_error"] for each in found])
    assert 0.6 < np.std([each.log_evidence for each in found], ddof=1) / stated < 1.6
    ess = np.mean([each.sd**2 for each in found], axis=0) / np.var(
        [each.mean for each in found], axis=0, ddof=1
    )
    assert 0.5 < ess.mean() / np.mean([each.metrics["ess"] for each in found]) < 2.5


def test_the_map_inverts_and_knows_its_volume():
    z = np.random.default_rng(0).standard_normal((3, 3000))
    points = np.array([z[1] * np.exp(z[0]), z[0], z[2] + z[0] ** 2])
    fitted = Transport(points, np.zeros(3), True)
    scores, volumes = fitted.forward(points)
    assert fitted.leaders[0] == 1
    assert all(stats.kstest(row, "norm").statistic < 0.04 for row in scores)
    np.testing.assert_allclose(fitted.backward(scores)[0], points, atol=1e-8)
    slopes = jacobian(lambda x: fitted.backward(x.T)[0].T, scores.T[:50])
    assert np.ptp(np.linalg.slogdet(slopes)[1] - volumes[:50]) < 1e-4


def test_two_modes_are_found_named_and_drawn():
    results = _two_modes("tempered", replications=4, particles=1000)
    assert results.summary.loc["log_evidence", "value"] == pytest.approx(-6.019, abs=0.15)
    assert results.table("estimates")["mean"][0] == pytest.approx(1.90, abs=0.4)
    assert "u, v has several modes" in str(results.info["notes"])
    assert list(results.table("draws")) == ["u", "v"]
    assert "pairs" in results.plots()


@pytest.mark.slow
def test_pmc_warns_when_it_loses_a_mode():
    assert "not to be trusted" in _two_modes("pmc", replications=20, plots=False).info["verdict"][0]


def test_one_mode_is_not_called_several():
    assert replicate(make_job(Funnel(), particles=500), 0).notes == []


def test_relocated_kernels_keep_the_weights_right():
    sampler = named("mpmc", relocate=0.5, kernels=[3.0], pooling="all", start="prior", iterations=5)
    assert_mean(metrics(named("one_sinusoid", snr_db=-3), sampler, 60)["evidence_ratio"], 1.0)


@pytest.mark.slow
def test_relocation_repairs_the_yule_walker_start():
    rates = [
        metrics("ten_sinusoids", named(name, start="yule_walker_only"), 20, particles=900, quantiles=[])[
            "outlier_rate"
        ].sum()
        for name in ("relocating_mpmc", "gibbs_mpmc")
    ]
    assert rates[0] <= 1 < rates[1]
