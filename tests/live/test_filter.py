"""`pis.Filter` gives what `pis.run` gives, survives bad rows and pickling, and keeps nothing of old rows."""

import gc
import pickle
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pis
from pis.config.catalogue import options
from pis.data.times import usual_gap
from tests.helpers import ROOT, assert_mean, estimates, make_job, named, nile

ROWS = 12
TRACK = named("linear_gaussian", drift=[[0, 1], [0, -0.2]], diffusion=[0, 1], C=[1, 0], B=[0, 1], D=0.5)
slow = pytest.mark.slow


@dataclass
class Seasonal:
    """Uses t as a number."""

    def sample_initial(self, n, rng):
        return rng.standard_normal((n, 1))

    def sample_transition(self, x, t, rng):
        return 0.5 * x + np.sin(t) + rng.standard_normal(x.shape)

    def log_likelihood(self, y, x, t):
        if y[0] == 13:
            raise ValueError("unlucky")
        return np.where(np.abs(y[0] - x[:, 0]) < 50, -0.5 * (y[0] - x[:, 0]) ** 2, -np.inf)


@dataclass
class Driven:
    """Uses t beside all that a row can tell."""

    initial_mean = (0.0,)
    initial_cov = 1.0
    observation_matrix = 1.0
    observation_cov = 1.0

    def transition_matrix(self, dt):
        return np.exp(-0.3 * dt)

    def transition_cov(self, dt):
        return 0.1 + dt

    def transition_offset(self, t, time, inputs):
        return inputs[0] + np.sin(t) + np.cos(time)


@dataclass
class Clockwork:
    """Has no noise, so that every filter must agree exactly."""

    compiled: bool = True

    variables = ("x",)
    columns = ("y",)
    substeps = 2

    def start(self, time):
        return time

    def step(self, x, t, dt, interpolated_inputs):
        return 0.5 * x + t * dt + interpolated_inputs[0]

    def score(self, y, x, errors):
        return -0.5 * ((y - x) / errors[0]) ** 2


def with_holes(values):
    values = values.copy()
    values[3] = np.nan
    values[6, 0] = np.nan
    return values


def irregular_table():
    rng = np.random.default_rng(0)
    gaps = rng.uniform(0.5, 2, ROWS).round(2)
    gaps[5:9] = 1.0
    y = with_holes(rng.standard_normal((ROWS, 1)))[:, 0]
    return pd.DataFrame({"time": gaps.cumsum(), "u": rng.standard_normal(ROWS), "sd": gaps / 2, "y": y})


def fed(live, data):
    columns = (data.times, data.inputs, data.errors)
    known = [[None] * len(data.values) if column is None else column for column in columns]
    return [live.update(*row) for row in zip(data.values, *known, strict=True)]


def assert_agrees(model, sampler, table=None, **keys):
    keys = {"particles": 60, "quantiles": [], **keys}
    if table is None:
        job = make_job(model, sampler, **keys)
        data = job.dataset(0)
        data.values = with_holes(data.values)
        data.extra.clear()
    else:
        job = make_job(model, sampler, data={"table": table, "inputs": ["u"], "errors": ["sd"]}, **keys)
        data = job.data
    (whole,) = estimates(job, data)
    job.model.given(data).conclude(data, [whole])
    gap = None if data.times is None else usual_gap(data.times)
    updates = fed(pis.Filter(model, sampler, gap=gap, **keys), data)
    assert np.allclose([update.mean for update in updates], whole.mean, rtol=1e-9)
    assert np.allclose([update.sd for update in updates], whole.sd, rtol=1e-9, equal_nan=True)
    assert updates[-1].log_evidence == pytest.approx(whole.log_evidence, rel=1e-9)
    if job.sampler.uses_particles:
        assert np.allclose([update.ess for update in updates], whole.curves["ess_by_step"])


@pytest.mark.parametrize(
    ("name", "keys", "sampler"),
    [
        ("structural", {"slope": True, "seasons": 4, "m0": 0, "P0": 9}, "kalman"),
        ("structural", {"family": "poisson", "m0": 1, "P0": 1, "level_var": 0.1}, "bootstrap"),
        ("linear_gaussian", {"C": [[1], [2]]}, "optimal"),
        ("linear_gaussian", {}, "auxiliary"),
        ("linear_gaussian", {"A": [[[k / 10]] for k in range(ROWS)]}, "kalman"),
        ("linear_gaussian", {}, named("bootstrap", qmc=True)),
        ("linear_gaussian", {"angles": {"x1": 6, "y1": 6}, "A": 1, "C": 1}, "bootstrap"),
        ("stochastic_volatility", {}, named("bootstrap", regularize=1)),
        ("stochastic_volatility", {"leverage": -0.6}, named("bootstrap", moves=2)),
        ("nonlinear_growth", {}, "ukf"),
        ("bearings_only", {"first_bearing": 1.0}, "ekf"),
        ("speed_heading", {}, "ekf"),
        ("maneuvering_target", {}, "imm"),
        pytest.param("nonlinear_growth", {}, "unscented", marks=slow),
        pytest.param("nonlinear_growth", {}, "laplace", marks=slow),
        pytest.param("maneuvering_target", {}, "bootstrap", marks=slow),
        pytest.param("maneuvering_target", {}, named("rbpf", moves=1), marks=slow),
        pytest.param("maneuvering_target", {}, named("rbpf", selection="fearnhead"), marks=slow),
        pytest.param("maneuvering_target", {}, "rbpf_lookahead", marks=slow),
    ],
)
def test_it_gives_the_numbers_of_a_whole_run(name, keys, sampler):
    assert_agrees(named(name, steps=ROWS, **keys), sampler)


@slow
@pytest.mark.parametrize("name", options("model"))
def test_every_built_in_model_agrees_or_says_that_it_needs_all_its_data(name):
    try:
        pis.Filter(name, "bootstrap")
    except pis.PisError as error:
        assert "beforehand" in str(error)
    else:
        assert_agrees(named(name, steps=ROWS), "bootstrap")


def test_a_trigger_that_counts_steps_goes_on_counting():
    resampler = named("stratified", trigger="every", threshold=5)
    assert_agrees(named("linear_gaussian", steps=ROWS), "bootstrap", resampler=resampler)


@pytest.mark.parametrize(
    ("model", "sampler"),
    [
        (TRACK, "kalman"),
        (Driven(), named("optimal", moves=1)),
        (Driven(), "kalman"),
        (Driven(), "bootstrap"),
        (Clockwork(compiled=False), "bootstrap"),
        pytest.param(Clockwork(), "bootstrap", marks=slow),
    ],
)
def test_times_inputs_and_errors_reach_the_model(model, sampler):
    assert_agrees(model, sampler, irregular_table())


def test_an_own_model_is_told_the_true_step():
    y = with_holes(np.arange(12.0)[:, None] % 3)
    (whole,) = estimates(make_job(Seasonal(), data={"table": y}, particles=300), y)
    live = pis.Filter(Seasonal(), particles=300)
    assert np.allclose([live.update(row).mean for row in y], whole.mean)


@slow
def test_a_compiled_model_has_the_evidence_of_a_whole_run():
    model = {"name": ROOT / "experiments/own_model/epidemic.yaml", "steps": ROWS}
    job = make_job(model, particles=2000)
    data = job.dataset(0)
    ours = [fed(pis.Filter(model, particles=2000, seed=seed), data)[-1].log_evidence for seed in range(12)]
    theirs = [estimate.log_evidence for estimate in estimates(job, data, 12)]
    assert_mean(np.subtract(ours, theirs), 0.0)


BAD_ROWS = [
    ({"y": [1.0, 2.0]}, "2 number"),
    ({"y": []}, "0 number"),
    ({"y": np.ones((2, 2))}, "one row at a time"),
    ({"y": np.inf}, "infinity"),
    ({"y": "1.5"}, "not a number"),
    ({"y": [{}]}, "not a number"),
    ({"y": 1j}, "not a number"),
    ({"y": 1e200}, "Step 6"),
    ({"y": 1.0, "time": 2.0}, "before the last"),
    ({"y": 1.0, "time": np.nan}, "finite number"),
    ({"y": 1.0, "time": "noon"}, "finite number"),
    ({"y": 1.0, "inputs": [1.0]}, "would ignore inputs"),
    ({"y": 1.0, "errors": 1.0}, "errors"),
]


@pytest.mark.parametrize(
    ("model", "sampler", "more"),
    [
        ("linear_gaussian", "kalman", []),
        ("nonlinear_growth", "ukf", []),
        ("linear_gaussian", named("bootstrap", moves=1), []),
        (Seasonal(), "auxiliary", [({"y": 13}, "unlucky"), ({"y": 99}, "Step 6: every particle")]),
    ],
)
def test_a_bad_row_changes_nothing(model, sampler, more):
    resampler = named("systematic", trigger="every")
    clean, troubled = (pis.Filter(model, sampler, particles=50, resampler=resampler) for _ in range(2))
    with pytest.raises(pis.PisError):
        troubled.update(1e200)
    for step, y in enumerate([0.5, None, 1, 2, 0, 1, -1], 1):
        if step == 6:
            for row, words in [*BAD_ROWS, *more]:
                with pytest.raises(pis.PisError, match=words):
                    troubled.update(**row)
            troubled.forecast(2)
            troubled = pickle.loads(pickle.dumps(troubled))
        expected = clean.update(y)
        update = troubled.update(y)
        assert (update.mean == expected.mean).all() and update.log_evidence == expected.log_evidence
        update.mean[:] = 99  # the caller's to change


def test_inputs_errors_and_counts_are_checked():
    live = pis.Filter(TRACK, "kalman")
    live.update(1.0, inputs=0.0, errors=1.0)
    for row, words in [
        ({"errors": 1}, "every row needs 1"),
        ({"inputs": [np.nan], "errors": 1}, "must be known"),
        ({"inputs": 1}, "needs them"),
        ({"inputs": 1, "errors": -1}, "above zero"),
    ]:
        with pytest.raises(pis.PisError, match=words):
            live.update(1.0, **row)
    with pytest.raises(pis.PisError, match="future inputs"):
        live.forecast(2)
    assert len(live.forecast(2, inputs=[1.0, 2.0])) == 6
    with pytest.raises(pis.PisError, match="needs counts"):
        pis.Filter(named("structural", family="poisson", m0=0, P0=1), "bootstrap").update(1.5)


def test_masked_cells_are_missing_and_uneven_times_are_remarked():
    live, other = (pis.Filter(named("linear_gaussian", C=[[1], [2]]), "kalman") for _ in range(2))
    masked = live.update(np.ma.array([1.0, 5.0], mask=[False, True]), time=1)
    assert masked.mean == other.update([1, None]).mean
    live.update(None, time=2)
    with pytest.warns(UserWarning, match="one equal step"):
        live.update(None, time=4)


@pytest.mark.parametrize(
    ("model", "sampler", "keys", "words"),
    [
        ("stochastic_volatility", "twisted", {}, "beforehand.*bootstrap"),
        ("stochastic_volatility", "learn", {}, "start_from=DIR"),
        ("structural", "kalman", {}, "model.m0 and model.P0"),
        ("slam", None, {}, "beforehand"),
        ("linear_gaussian", "kalman", {"data": {"transform": ["demean"]}}, "Transform each row"),
        ("linear_gaussian", "bootstrap", {"particles": "auto"}, "a number"),
        ("linear_gaussian", "bootstrap", {"smoother": "ffbs"}, "later rows"),
        ("linear_gaussian", "kalman", {"gap": 0}, "above zero"),
        ("linear_gaussian", "kalman", {"partcles": 5}, "Did you mean particles"),
    ],
)
def test_what_needs_all_the_data_says_so(model, sampler, keys, words):
    with pytest.raises(pis.PisError, match=words):
        pis.Filter(model, sampler, **keys)


@pytest.mark.parametrize(
    ("model", "sampler", "sds"),
    [
        (named("structural", slope=True), "kalman", 1e-9),
        pytest.param("nonlinear_growth", "ukf", 1e-9, marks=slow),
        pytest.param("maneuvering_target", "imm", 1e-2, marks=slow),
        pytest.param("maneuvering_target", "rbpf", 0.3, marks=slow),
        pytest.param(named("volatility_persistent", leverage=-0.6), "bootstrap", 0.3, marks=slow),
    ],
)
def test_its_forecast_is_that_of_a_run_on_the_same_rows(model, sampler, sds):
    y = make_job(model).dataset(0).values[:20]
    keys = {"data": y, "particles": 4000}
    expected = pis.run(model, sampler, forecast=3, replications=1, reference=False, **keys).table("forecast")
    table = pis.Filter(model, sampler, **keys).forecast(3)
    assert list(table) == list(expected)
    assert table[["step", "variable"]].values.tolist() == expected[["step", "variable"]].values.tolist()
    for column in ("mean", "sd", "q05", "q95"):
        assert table[column].isna().equals(expected[column].isna())
        assert ((table[column] - expected[column]).abs() / expected["sd"]).max() < sds


def test_it_takes_a_runs_parameters_and_start():
    y = nile()[:40]
    fitted = pis.run("structural", "mle", data=y, out="fitted", plots=False)
    live = pis.Filter("structural", start_from="fitted")
    assert live.variables == ["level"]
    last = [live.update(row) for row in y][-1]
    assert last.log_evidence == pytest.approx(fitted.summary.loc["log_likelihood", "value"])
    with pytest.raises(pis.PisError, match=r"model\.slope=False"):
        pis.Filter(named("structural", slope=True), start_from="fitted")


@slow
def test_a_compiled_model_goes_on_in_another_process():
    live = pis.Filter(ROOT / "experiments/own_model/epidemic.yaml", particles=500)
    for cases in (0, 0, 1, 0):
        live.update(cases)
    Path("live.pickle").write_bytes(pickle.dumps(live))
    code = "import pickle; print(pickle.load(open('live.pickle', 'rb')).update(2).log_evidence)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == str(live.update(2).log_evidence), done.stderr


@pytest.mark.parametrize(
    ("model", "sampler", "keys"),
    [("linear_gaussian", "kalman", {}), (Seasonal(), "bootstrap", {}), (TRACK, "kalman", {"inputs": 1.0})],
)
@pytest.mark.slow
def test_it_keeps_nothing_of_old_rows(model, sampler, keys):
    live = pis.Filter(model, sampler, particles=20)
    held = []
    for _ in range(3):
        for _ in range(100):
            live.update(0.5, **keys)
        size = len(pickle.dumps(live))
        gc.collect()
        held.append((size, len(gc.get_objects())))
    assert (np.subtract(held[2], held[1]) < 20).all()


@slow
def test_a_million_updates_leave_memory_flat():
    code = """
import resource, pis
for live in pis.Filter("linear_gaussian", "kalman"), pis.Filter("stochastic_volatility", particles=20):
    for count in 10_000, 1_000_000:
        for _ in range(count):
            live.update(0.5)
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    early, late = np.array(done.stdout.split(), float).reshape(2, 2).T
    assert (late < 1.005 * early).all()  # a float for each row would add over a tenth


def test_named_cells_and_missing_codes_are_read_as_in_a_table():
    model = named("linear_gaussian", A=[[0.5, 0], [0, 0.5]])
    table = pd.DataFrame({"y2": [4.0, 5, 6], "y1": [-4.0, -5, -999]})
    by_place = pis.Filter(model, "kalman")
    expected = [by_place.update(row) for row in ([-4, 4], [-5, 5], [None, 6])][-1].mean
    live = pis.Filter(model, "kalman", data={"table": table[:1], "missing": [-999]})
    live.update(table.iloc[1].to_dict())
    with pytest.raises(pis.PisError, match="not \\['y1'\\]"):
        live.update({"y2": 1.0, "y3": 2.0})
    np.testing.assert_allclose(live.update(table.iloc[2]).mean, expected)
    alone = pis.Filter("linear_gaussian", "kalman", data={"missing": [-999]})
    assert alone.update(-999).log_evidence == 0


def test_a_regressor_that_first_changes_on_another_scale_is_refused():
    history = pd.DataFrame({"y": [1.0, 2, 1, 3], "offer": 0.0})
    live = pis.Filter("structural", "kalman", data={"table": history, "inputs": ["offer"]})
    with pytest.raises(pis.PisError, match="offer never changed"):
        live.update(22.0, inputs=[1e-4])
    assert live.update(22.0, inputs=[1]).mean[-1] == pytest.approx(20, abs=1)
