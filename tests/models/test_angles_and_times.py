import numpy as np
import pandas as pd
import pytest

import pis
from pis.core.summaries import wrap
from pis.reference.kalman import kalman_filter
from pis.reference.posterior_bound import posterior_bound
from tests.helpers import (
    answer,
    assert_less,
    assert_matches_exact,
    assert_mean,
    estimates,
    make_job,
    make_model,
    metrics,
    named,
)

TURN = 2 * np.pi


class Bearing:
    variables, columns, periods, steps = ("x", "y"), ("range", "bearing"), {"bearing": TURN}, 4
    transition_matrix, transition_cov, observation_cov, initial_cov = 1, 1, (1.0, 0.02**2), 4

    def __init__(self, side=-1):
        self.initial_mean = (100.0 * side, 0.0)

    def observation_mean(self, x, t):
        return np.column_stack([np.hypot(*x.T), np.arctan2(x[:, 1], x[:, 0])])


@pytest.mark.parametrize(
    "sampler", ["ukf", "ekf", "bootstrap", "auxiliary", "linearized", "unscented", "laplace", "eis"]
)
def test_bearings_across_the_seam(sampler):
    found = answer(Bearing(), sampler, "bearing_west.csv", particles=5000)
    assert found.last.loc["y", ["mean", "sd"]].tolist() == pytest.approx([-1.05, 1.25], abs=0.1)
    assert found.metrics["log_evidence"] == pytest.approx(6.47, abs=0.3)


def test_the_bound_is_the_same_on_the_seam():
    west, east = (
        posterior_bound(make_job(Bearing(side)).model, np.random.default_rng(0)) for side in (-1, 1)
    )
    np.testing.assert_allclose(west, east, rtol=0.01)


def test_a_period_that_matches_nothing_is_an_error():
    model = Bearing()
    model.periods = {"baering": TURN}
    with pytest.raises(pis.PisError, match="Did you mean bearing"):
        make_job(model)


COMPASS = {"A": 1, "C": 1, "Q": 100, "R": 64, "m0": 350, "P0": 100}
HEADINGS = np.array([352.0, 358, 371, 355, 366, 380])


class Compass:
    """Without matrices, so that the grid is its yardstick."""

    variables, columns, periods = ("x1",), ("y1",), {"x1": 360, "y1": 360}
    transition_cov, observation_cov, initial_mean, initial_cov = 100, 64, 350, 100

    def transition_mean(self, x, t):
        return x % 360

    def observation_mean(self, x, t):
        return x


@pytest.mark.parametrize("sampler", ["kalman", "optimal", "auxiliary", "grid"])
def test_a_compass_gives_the_answer_of_its_unwrapped_readings(sampler):
    exact = kalman_filter(make_model("linear_gaussian", **COMPASS), HEADINGS[:, None], smooth=True)
    model = named("linear_gaussian", angles={"x1": 360, "y1": 360}, **COMPASS)
    if sampler in ("kalman", "grid"):
        found = answer(
            *((model, "kalman") if sampler == "kalman" else (Compass(), None)),
            HEADINGS % 360,
            smoother="ffbs",
        )
        for table, right in ((found.tables["estimates"], exact), (found.tables["smoothed"], exact.smoothed)):
            np.testing.assert_allclose(wrap(table["exact_mean"] - right.mean[:, 0], 360), 0, atol=1e-3)
            np.testing.assert_allclose(table["exact_sd"], right.sd[:, 0], atol=1e-3)
            assert np.abs(wrap(table["mean"] - right.mean[:, 0], 360)).max() < 1
        assert found.metrics["exact_log_evidence"] == pytest.approx(exact.log_evidence, abs=1e-4)
        return
    found = estimates(make_job(model, sampler, particles=200), HEADINGS % 360, 40)
    for each in found:
        each.mean = exact.mean + wrap(each.mean - exact.mean, 360)
    assert_matches_exact(found, exact)


@pytest.mark.parametrize("sampler", ["bootstrap", "ekf"])
def test_a_bearings_track_is_the_same_in_any_range_and_turns_with_the_scene(sampler):
    data = make_job(named("bearings_only", steps=20)).dataset(0)
    to_seam = np.pi - np.median(data.values)
    places, bearings = data.inputs @ [1, 1j] * np.exp(1j * to_seam), wrap(data.values[:, 0] + to_seam, TURN)
    assert np.ptp(bearings) > 6

    def track(places, bearings, **keys):
        table = pd.DataFrame(
            {"t": data.times, "observer_x": places.real, "observer_y": places.imag, "bearing": bearings}
        )
        means = (
            answer(named("bearings_only", **keys), sampler, table, particles=500).estimates["mean"].to_numpy()
        )
        return means[0::2] + 1j * means[1::2]

    plain = track(places, bearings)
    np.testing.assert_allclose(track(places, bearings % TURN), plain, atol=1e-3)
    np.testing.assert_allclose(
        track(places, (90 - np.degrees(bearings)) % 360, compass=True), plain, atol=1e-3
    )
    np.testing.assert_allclose(
        track(places * np.exp(2j), wrap(bearings + 2, TURN)), plain * np.exp(2j), atol=1e-3
    )


@pytest.mark.slow
def test_bearings_only_reaches_its_bound_where_the_geometry_is_known():
    narrow = named(
        "bearings_only", steps=15, first_bearing_sd=0.004, range_sd=200, speed_sd=0.1, diffusion=1e-4
    )
    found = metrics(narrow, "ukf", 300)
    assert_mean(found["mse"], found["pcrlb_mse"][0])
    found = metrics(named("bearings_only", steps=15), None, 60, particles=3000)
    assert_less(found["pcrlb_mse"], found["mse"])
    assert_mean(found["coverage"], 0.9)


class Walk:
    calls = []

    def sample_initial(self, n, rng, time):
        self.calls.append(("start", time))
        return np.zeros((n, 1))

    def sample_transition(self, x, rng, time, dt, inputs):
        self.calls.append((time, dt, *inputs))
        return x

    def log_likelihood(self, y, x, t, errors):
        self.calls.append((t, *errors))
        return 0 * x[:, 0]


class Earlier:
    """Written when there were no times: `time` is its name for the step, and dt its own constant."""

    def sample_initial(self, n, rng):
        return np.zeros((n, 1))

    def sample_transition(self, x, time, rng, dt=0.25):
        return x + time * dt

    def log_likelihood(self, y, x, time):
        return 0 * x[:, 0]


TABLE = pd.DataFrame({"t": [10, 12, 17], "y": 0.0, "u": [1, 2, 3], "v": [4, 5, 6], "e": [7, 8, 9]})


def test_an_own_model_is_told_what_it_names():
    answer(Walk(), None, {"table": TABLE, "inputs": ["v", "u"], "errors": ["e"]})
    one_pass = [("start", 8), (10, 2, 4, 1), (1, 7), (12, 2, 5, 2), (2, 8), (17, 5, 6, 3), (3, 9)]
    assert one_pass in [Walk.calls[first : first + 7] for first in range(len(Walk.calls))]
    assert set(Walk.calls) == set(one_pass)


def test_an_earlier_model_runs_unchanged_and_hears_of_it():
    found = answer(Earlier(), None, TABLE[["t", "y"]])
    assert found.estimates["mean"].tolist() == pytest.approx([0.25, 0.75, 1.5])
    assert {"untold", "uneven"} <= set(found.warnings.kinds)
    # Both are untold, and which one is named must not depend on the order of a set.
    assert any("The model's dt is not the file's" in warning.message for warning in found.warnings)


class Slope:
    prior_mean, prior_cov = 0, 1

    def log_likelihood(self, y, x, inputs, errors):
        return -0.5 * (((y[:, 0] - x * inputs[:, 0]) / errors[:, 0]) ** 2).sum(axis=1)


def test_a_static_model_gets_all_its_inputs_and_errors():
    found = answer(
        Slope(), "is_gaussian", {"table": TABLE, "columns": ["v"], "inputs": ["u"], "errors": ["e"]}
    )
    precision = 1 + np.sum((TABLE["u"] / TABLE["e"]) ** 2)
    mean = np.sum(TABLE["u"] * TABLE["v"] / TABLE["e"] ** 2) / precision
    assert found.last.loc["x1", "mean"] == pytest.approx(mean, abs=4 / np.sqrt(1000 * precision))


def test_speed_and_heading_over_long_steps():
    times = np.array([0, 1, 2, 6, 6.5])
    track = pd.DataFrame(dict.fromkeys("abcd", times + 1), pd.Index(times, name="t"))
    assert np.exp(answer("speed_heading", "ukf", track).last.loc["log_speed", "mean"]) == pytest.approx(
        2**0.5, rel=0.02
    )
