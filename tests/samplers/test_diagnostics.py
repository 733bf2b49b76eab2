import numpy as np
import pytest
from scipy import stats

from pis.samplers.diagnostics import pareto_k, pareto_limit
from tests.helpers import assert_mean, estimates, make_job, named


@pytest.mark.parametrize("shape", [0.2, 0.5, 1.0])
def test_pareto_k_recovers_a_known_tail(shape):
    draws = stats.genpareto(shape).rvs((50, 20_000), random_state=0)
    assert_mean([pareto_k(weights) for weights in draws], shape)


def test_equal_or_few_weights_have_no_tail():
    assert np.isnan([pareto_k(np.ones(1000)), pareto_k(np.arange(30.0))]).all()


def test_heavy_tails_are_reported_only_where_the_proposal_is_poor():
    y = [[22.0, 24, 23, 21, 22, 25, 20]]
    poor, good = (
        estimates(make_job(named("temperature"), s, particles=1000), y)[0] for s in ("is_prior", "eis")
    )
    assert "Pareto k" in poor.warnings["heavy_tail"].text and not good.warnings


def test_the_kalman_filter_names_an_outliers_step():
    (estimate,) = estimates(make_job("linear_gaussian", "kalman"), [0.1, 0.2, 70, 0.1, 0, 0, 0, 0])
    assert "step 3" in estimate.warnings["outlier"].text


@pytest.mark.parametrize("draws", [100, 400, 5000])
def test_pareto_k_and_its_limit_are_arvizs(draws):
    from arviz_stats.base import array_stats

    logs = 1.5 * np.random.default_rng(draws).standard_normal(draws)
    assert pareto_k(np.exp(logs)) == pytest.approx(array_stats.psislw(-logs)[1], abs=1e-6)
    assert pareto_limit(draws) == pytest.approx({100: 0.5, 400: 0.6157, 5000: 0.7}[draws], abs=1e-4)
