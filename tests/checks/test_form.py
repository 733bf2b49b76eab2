"""The verdict names the key for counts and for a spread that grows with the level, and seldom where that is untrue."""

import numpy as np
import pytest

import pis
from pis.checks.form import form_warning
from tests.helpers import CASES, named, nile

SERIES = 300


def walks(rng, rows, sd):
    return sd * rng.normal(size=(rows, SERIES)).cumsum(axis=0)


def rising(rng, rows):
    return np.linspace(30, 150, rows)[:, None] + walks(rng, rows, 0.5)


def noise(rng, rows):
    return rng.normal(size=(rows, SERIES))


def volatility(rng, rows):
    log_variance = noise(rng, rows) * 0.3
    for t in range(1, rows):
        log_variance[t] += 0.9 * log_variance[t - 1]
    return np.exp(log_variance / 2)


UNTRUE = {
    "level": lambda rng, rows: 100 + walks(rng, rows, 2) + 5 * noise(rng, rows),
    "trend": lambda rng, rows: rising(rng, rows) + 5 * noise(rng, rows),
    "heavy tails": lambda rng, rows: rising(rng, rows) + 2 * rng.standard_t(3, (rows, SERIES)),
    "unmodelled season": lambda rng, rows: (
        rising(rng, rows) + 8 * np.sin(np.arange(rows) * np.pi / 6)[:, None] + noise(rng, rows)
    ),
    "whole numbers": lambda rng, rows: np.round(900 + walks(rng, rows, 10) + 100 * noise(rng, rows)),
    "whole degrees": lambda rng, rows: np.round(15 + walks(rng, rows, 0.2) + 1.5 * noise(rng, rows)),
}
# A spread that wanders by itself may happen to rise with a trend, and then does grow with the level.
SOMETIMES_TRUE = {
    "spells": lambda rng, rows: rising(rng, rows) + 3 * volatility(rng, rows) * noise(rng, rows)
}
TRUE = {
    "poisson": lambda rng, rows: rng.poisson(3 * np.exp(walks(rng, rows, 0.03))),
    "negative_binomial": lambda rng, rows: rng.poisson(rng.gamma(2, 3 * np.exp(walks(rng, rows, 0.03)))),
    "log": lambda rng, rows: rising(rng, rows) * np.exp(0.1 * noise(rng, rows)),
}


def smoothed_predictions(y):
    """Exponential smoothing at each series' best rate, which is what a learnt local level settles to."""
    rates = np.linspace(0.05, 1, 20)[:, None]
    predicted = np.empty((len(y), len(rates), SERIES))
    predicted[0] = y[0]
    for t in range(1, len(y)):
        predicted[t] = predicted[t - 1] + rates * (y[t - 1] - predicted[t - 1])
    best = ((y[:, None] - predicted) ** 2).sum(axis=0).argmin(axis=0)
    return predicted[:, best, np.arange(SERIES)]


def advice(simulate, rows):
    y = simulate(np.random.default_rng(rows), rows).astype(float)
    pairs = zip(y[1:].T, smoothed_predictions(y)[1:].T, strict=True)
    findings = [form_warning("y", series, mean, np.ones(rows - 1), True) for series, mean in pairs]
    return [finding.way_out for finding in findings if finding]


@pytest.mark.parametrize("rows", [40, 200])
@pytest.mark.parametrize("kind", UNTRUE)
def test_the_remark_is_rare_where_it_is_untrue(kind, rows):
    assert len(advice(UNTRUE[kind], rows)) <= 0.02 * SERIES


def test_spells_of_noise_seldom_pass_for_growth():
    assert len(advice(SOMETIMES_TRUE["spells"], 200)) <= 0.1 * SERIES


@pytest.mark.parametrize("key", TRUE)
def test_the_remark_names_the_key_where_it_is_true(key):
    assert sum(key in way_out for way_out in advice(TRUE[key], 200)) >= 0.9 * SERIES


def verdict_on(data, **model):
    return pis.run(named("structural", **model), "mle", data=data, plots=False, out=False).info["verdict"]


@pytest.mark.slow
def test_the_verdict_names_the_log_until_it_is_taken():
    data = {"path": str(CASES / "multiplicative.csv")}
    assert "data.transform=[log]" in verdict_on(data, slope=True, seasons=12)[2]
    assert "data.transform" not in verdict_on(data | {"transform": ["log"]}, slope=True, seasons=12)[2]


def test_the_verdict_names_the_family_until_it_is_chosen():
    path = str(CASES / "small_counts.csv")
    assert "model.family=poisson" in verdict_on(path)[2]
    keys = {"particles": 100, "replications": 1, "reference": False, "plots": False, "out": False}
    counted = pis.run(named("structural", family="poisson", level_var=0.01), "bootstrap", data=path, **keys)
    assert counted.has("fit")
    assert "looks like small counts" not in str(counted.warnings)


def test_a_river_in_whole_numbers_is_no_count():
    assert verdict_on(nile())[2].startswith("Next: Use the answer")
