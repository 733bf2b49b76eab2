"""The Kalman filter on uneven times, inputs, varying matrices and extreme variances."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import pis
from pis.reference.kalman import kalman_filter
from pis.reference.posterior_bound import posterior_bound
from pis.reference.yardstick import yardstick
from tests.helpers import answer, assert_matches_exact, assert_mean, estimates, make_job, make_model, named

RNG = np.random.default_rng(0)
STEPS = 7
TABLE = pd.DataFrame({"t": np.cumsum(RNG.uniform(0.1, 2, STEPS)), "u": RNG.normal(size=STEPS)})
TABLE[["a", "b"]], TABLE[["a_sd", "b_sd"]] = RNG.normal(size=(STEPS, 2)), RNG.uniform(0.7, 2, (STEPS, 2))
TABLE.loc[2, "a"] = TABLE.loc[4, ["a", "b"]] = np.nan
DATA = {"table": TABLE, "columns": ["a", "b"], "inputs": ["u"], "errors": ["a_sd", "b_sd"]}
DRIFT, DIFFUSION = np.array([[-0.3, 1], [-0.5, -0.2]]), np.array([[0.2, 0.1], [0.1, 0.6]])
B, D, C = np.array([0.5, -1]), np.array([0.3, 0]), RNG.normal(size=(STEPS, 2, 2)) / 2
BUILT_IN = named(
    "linear_gaussian",
    drift=DRIFT.tolist(),
    diffusion=DIFFUSION.tolist(),
    B=B.tolist(),
    D=D.tolist(),
    C=C.tolist(),
)


class Own:
    """The same model, with its integrals by quadrature."""

    initial_mean, initial_cov, observation_cov = (0, 0), 1, 1

    def transition_matrix(self, dt):
        return linalg.expm(DRIFT * dt)

    def transition_cov(self, dt):
        return integrate.fixed_quad(
            lambda times: np.dstack([(m := linalg.expm(DRIFT * s)) @ DIFFUSION @ m.T for s in times]),
            0,
            dt,
            n=12,
        )[0]

    def transition_offset(self, dt, inputs):
        return np.linalg.solve(DRIFT, (linalg.expm(DRIFT * dt) - np.eye(2)) @ B) * inputs[0]

    def observation_matrix(self, t):
        return C[t - 1]

    def observation_mean(self, x, t, inputs):
        return x @ C[t - 1].T + D * inputs[0]


def by_statsmodels():
    gaps = np.diff(TABLE["t"])
    own, lengths, u = Own(), np.append(np.sort(gaps)[2], gaps), TABLE[["u"]].to_numpy()
    A, Q = (np.dstack(list(map(method, lengths))) for method in (own.transition_matrix, own.transition_cov))
    offsets = np.column_stack(list(map(own.transition_offset, lengths, u)))
    smoother = KalmanSmoother(2, 2, nobs=STEPS)
    smoother.bind(np.ascontiguousarray(TABLE[["a", "b"]]))
    smoother["design"], smoother["obs_intercept"], smoother["selection"] = (
        C.transpose(1, 2, 0),
        (u * D).T,
        np.eye(2),
    )
    smoother["obs_cov"] = np.dstack([np.diag(row**2) for row in TABLE[["a_sd", "b_sd"]].to_numpy()])
    for name, value in (("transition", A), ("state_cov", Q), ("state_intercept", offsets)):
        smoother[name] = np.roll(value, -1, axis=-1)  # theirs lead from each row to the next
    smoother.initialize_known(offsets[:, 0], A[..., 0] @ A[..., 0].T + Q[..., 0])
    return smoother.smooth()


@pytest.mark.parametrize("model", [BUILT_IN, Own()], ids=["built-in", "own"])
def test_kalman_agrees_with_statsmodels(model):
    job, theirs = make_job(model, data=DATA), by_statsmodels()
    ours = kalman_filter(job.model, job.data.values, smooth=True)
    assert ours.log_evidence == pytest.approx(theirs.llf, abs=1e-9)
    for found, mean, cov in [
        (ours, theirs.filtered_state, theirs.filtered_state_cov),
        (ours.smoothed, theirs.smoothed_state, theirs.smoothed_state_cov),
    ]:
        np.testing.assert_allclose([found.mean, found.sd**2], [mean.T, cov.diagonal()], atol=1e-9)
    for sampler in ("ekf", "ukf"):
        (found,) = estimates(make_job(model, sampler, data=DATA), job.data)
        np.testing.assert_allclose([found.mean, found.sd], [ours.mean, ours.sd], atol=1e-8)


@pytest.mark.parametrize(
    "sampler", ["bootstrap", "optimal", "auxiliary", "linearized", "unscented", "laplace", "eis"]
)
@pytest.mark.slow
def test_particle_filters_converge_to_it(sampler):
    job = make_job(BUILT_IN, sampler, data=DATA, particles=200)
    assert_matches_exact(estimates(job, job.data, 40), kalman_filter(job.model, job.data.values))


def test_the_smoother_and_the_bound_follow():
    job = make_job(Own(), data=DATA, smoother="ffbs", particles=2000)
    exact = kalman_filter(job.model, job.data.values, smooth=True)
    assert_mean([each.smoothed.mean for each in estimates(job, job.data, 20)], exact.smoothed.mean, 4.5)
    full = kalman_filter(job.model, np.zeros((STEPS, 2)))
    np.testing.assert_allclose(posterior_bound(job.model, RNG), full.sd**2, rtol=1e-6)


def test_simulations_have_inputs_and_read_back():
    model = named("linear_gaussian", drift=-0.5, diffusion=0.1, B=3, D=2)
    for data in ({}, {"table": TABLE[["t", "u"]], "inputs": ["u"]}):
        first = pis.run(model, "kalman", data=data, replications=100, plots=False, out=False)
        value, error = first.summary.loc["coverage"]
        assert abs(value - 0.9) < 4 * error

        again = answer(model, "kalman", str(first.folder / "observations.csv"))
        np.testing.assert_allclose(again.estimates["mean"], first.table("estimates")["mean"], atol=1e-12)


@pytest.mark.parametrize(
    ("model", "data", "words"),
    [
        ("linear_gaussian", {"columns": ["a"], "inputs": ["u"]}, "would ignore data.inputs"),
        ("stochastic_volatility", {"columns": ["a"], "errors": ["a_sd"]}, "would ignore data.errors"),
        (named("linear_gaussian", B=1), {"columns": ["a"]}, "data.inputs"),
        (named("linear_gaussian", B=1), {"columns": ["u"], "inputs": ["a"]}, "row 3: an input is missing"),
        ("linear_gaussian", {"columns": ["a"], "errors": ["u"]}, "must be a positive"),
        (named("linear_gaussian", A=[[[1]], [[1]]]), {"columns": ["a"]}, "there are 7 steps"),
        (named("linear_gaussian", R=0), {"columns": ["a"]}, "sampler=kalman"),
        (Own(), {"columns": ["a", "b"]}, "data.inputs"),
    ],
)
def test_what_cannot_be_used_is_refused(model, data, words):
    with pytest.raises(pis.PisError, match=words):
        make_job(model, data={"table": TABLE} | data)


def test_a_wide_prior_on_three_sensors_and_exact_observations():
    wide = answer(
        named("linear_gaussian", A=1, C=[[1], [1], [1]], Q=0.01, R=1e-6, P0=1e11),
        "kalman",
        "three_sensors.csv",
    )
    assert wide.estimates.loc[0, ["mean", "sd"]].tolist() == pytest.approx(
        [3.38 / 3, 1e-3 / np.sqrt(3)], rel=1e-9
    )
    assert wide.metrics["log_evidence"] == pytest.approx(-302.2, abs=0.05)
    exact = answer(named("linear_gaussian", A=0.4, C=1, Q=1, R=0), "kalman", "ar1.csv")
    assert exact.metrics["log_evidence"] == pytest.approx(-4.2517, abs=1e-4)
    with pytest.raises(pis.PisError, match=r"Step 2: .* no density"):
        pis.run(
            named("linear_gaussian", A=[[0.3, 1], [1, 1]], C=[[1, 3], [2, 1]], Q=0, R=0),
            "kalman",
            data=np.ones((3, 2)),
        )


def in_fractions(A, Q, row, R, P0, y):
    """The joint law of the whole path, conditioned in exact arithmetic."""
    exactly, size = np.vectorize(Fraction, otypes=[object]), len(A)
    A, Q, row = exactly(A), exactly(Q), exactly(row)
    mean, cov, log_evidence = exactly(np.zeros(size)), exactly(P0 * np.eye(size)), 0.0
    for value in y:
        cross, mean = A @ cov[-size:], np.append(mean, A @ mean[-size:])
        cov = np.block([[cov, cross.T], [cross, cross[:, -size:] @ A.T + Q]])
        gain, gap = cov[:, -size:] @ row, Fraction(value) - row @ mean[-size:]
        total = row @ gain[-size:] + Fraction(R)
        log_evidence += stats.norm.logpdf(float(gap), scale=np.sqrt(float(total)))
        mean, cov = mean + gain * gap / total, cov - np.outer(gain, gain) / total
    return *(part.astype(float).reshape(-1, size)[1:] for part in (mean, cov.diagonal())), log_evidence


@pytest.mark.parametrize(
    ("A", "Q", "row", "R", "P0", "steps"),
    [
        ([[1, 1], [0, 1]], [[1e-7, 0], [0, 1e-8]], [1, 0], 1e-6, 1e14, 6),
        (
            [[0.9, 0.3, 0], [-0.2, 1, 0.5], [0.1, 0, 0.7]],
            np.diag([0, 1.0, 0]).tolist(),
            [1, 0.3, -2],
            1.0,
            1e20,
            6,
        ),
        ([[0.5, 1], [0, 0]], [[1, 0.25], [0.25, 0.0625]], [1, 0], 0.0, 1.0, 30),
    ],
    ids=["trend", "mixed", "arma"],
)
def test_extreme_variances_match_exact_arithmetic(A, Q, row, R, P0, steps):
    y = np.round(np.random.default_rng(1).normal(size=steps) * 64) / 64 * np.sqrt(R or 1)
    mean, variance, log_evidence = in_fractions(A, Q, row, R, P0, y)
    found = kalman_filter(make_model("linear_gaussian", A=A, Q=Q, C=row, R=R, P0=P0), y[:, None], smooth=True)
    sd = np.sqrt(variance)
    assert (np.abs([found.smoothed.mean - mean, found.smoothed.sd - sd]) < 1e-4 * sd + 1e-13).all()
    assert found.log_evidence == pytest.approx(log_evidence, abs=1e-4)


@pytest.mark.parametrize(
    ("model", "sampler"),
    [("radar_tracking", "kalman"), (named("maneuvering_target", B=[[1, 0.5, -1, 0.2]]), "imm")],
    ids=str,
)
@pytest.mark.slow
def test_a_long_step_is_as_many_empty_ones(model, sampler):
    rows = pd.DataFrame(RNG.normal(size=(12, 4)), pd.Index(np.arange(12), name="t"), list("abcd"))
    rows.iloc[[3, 4, 5, 8]] = np.nan
    full, thin = (answer(model, sampler, table) for table in (rows, rows.dropna()))
    np.testing.assert_allclose(thin.last[["mean", "sd"]], full.last[["mean", "sd"]], atol=1e-9)
    assert thin.metrics["log_evidence"] == pytest.approx(full.metrics["log_evidence"])


@pytest.mark.parametrize("sampler", ["rbpf", "rbpf_lookahead", "bootstrap"])
@pytest.mark.slow
def test_switching_filters_follow_times_and_errors(sampler):
    model = named("maneuvering_target", observed=["x", "y"])
    job = make_job(
        model, sampler, data={key: DATA[key] for key in ("table", "columns", "errors")}, particles=500
    )
    exact = yardstick(job.model, job.data, None).exact
    found = estimates(job, job.data, 40)
    for each in (exact, *found):
        each.mean, each.sd = each.mean[:, :4], each.sd[:, :4]
    assert_matches_exact(found, exact)
