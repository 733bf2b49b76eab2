import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, IMMEstimator, KalmanFilter

from pis.config.catalogue import option, options
from pis.config.parts import fitting_samplers, instantiate
from pis.contract.asking import offers
from pis.contract.protocols import StateSpace
from pis.core.resampling import select_without_duplicates
from pis.reference.switching import enumerate_modes
from pis.reference.yardstick import yardstick
from pis.samplers.filters.particle_filter import ParticleFilter
from tests.helpers import (
    assert_less,
    assert_matches_exact,
    assert_mean,
    estimates,
    make_job,
    make_model,
    metrics,
    named,
    shared_file,
)

EXACT_MODELS = ["linear_gaussian", "linear_gaussian_weak", "radar_tracking", "nonlinear_growth"]
EXACT_MODELS += ["stochastic_volatility", "volatility_persistent", "maneuvering_target"]
PAIRS = [
    (model, named(sampler))
    for model in EXACT_MODELS
    for sampler in fitting_samplers(make_model(model))
    if isinstance(instantiate("sampler", option("sampler", sampler)), ParticleFilter)
    and sampler != "liu_west"
]
OPTIONS = [
    ("stochastic_volatility", named("bootstrap", qmc=True)),
    ("nonlinear_growth", named("bootstrap", qmc=True)),
    ("linear_gaussian", named("auxiliary", qmc=True)),
    ("nonlinear_growth", named("bootstrap", moves=2)),
    ("stochastic_volatility", named("student_t", moves=1, defensive=0)),
    ("stochastic_volatility", named("auxiliary", moves=1)),
    ("linear_gaussian", named("laplace", defensive=0)),
    ("radar_tracking", named("auxiliary", moves=1)),
    ("maneuvering_target", named("bootstrap", moves=1)),
    ("maneuvering_target", named("rbpf", mode_proposal="prior", moves=1)),
    ("maneuvering_target", named("rbpf", selection="fearnhead")),
]


def short_series(model):
    data = model.simulate(np.random.default_rng(0))
    data.values[1], data.values[3, 1:2] = np.nan, np.nan
    return data


def _slow_if_alike(model, sampler):
    """These models differ from another in the list by little more than their numbers."""
    is_alike = model in ("linear_gaussian_weak", "volatility_persistent")
    return pytest.param(model, sampler, marks=[pytest.mark.slow] if is_alike else [])


@pytest.mark.parametrize(("model", "sampler"), [_slow_if_alike(*pair) for pair in PAIRS] + OPTIONS, ids=str)
def test_every_filter_matches_the_exact_mean_variance_and_evidence(model, sampler):
    particles = 20 if sampler["name"].startswith("rbpf") else 200
    job = make_job(
        named(model, steps=6),
        sampler,
        particles=particles,
        quantiles=[],
        resampler=named("systematic", threshold=0.9),
    )
    data = short_series(job.model)
    with np.errstate(divide="ignore"):
        exact = yardstick(job.model, data, np.random.default_rng(0)).exact
    found = estimates(job, data, 120)
    if "modes" in exact.extra:  # the mode's moments are its probabilities
        for answer in [exact, *found]:
            answer.mean = np.hstack([answer.mean[:, :-1], answer.extra["modes"]])
            answer.sd = np.hstack(
                [answer.sd[:, :-1], np.sqrt(abs(answer.extra["modes"] * (1 - answer.extra["modes"])))]
            )
    assert_matches_exact(found, exact)


@pytest.mark.parametrize("sampler", ["auxiliary", "linearized", "unscented", "laplace", "student_t"])
@pytest.mark.slow
def test_speed_heading_filters_match_a_large_bootstrap_filter(sampler):
    model = named("speed_heading", steps=4)
    job = make_job(model, sampler, particles=200, quantiles=[])
    data = short_series(job.model)
    [large] = estimates(make_job(model, "bootstrap", particles=1_000_000, quantiles=[]), data)
    assert_matches_exact(estimates(job, data, 60), large)


@pytest.mark.parametrize("name", [name for name in options("model") if offers(make_model(name), StateSpace)])
@pytest.mark.slow
def test_each_models_default_sampler_runs(name):
    found = metrics(named(name, steps=5), None, 1, particles=50)
    assert np.isfinite(found["rmse"]).all()


def test_optimal_has_less_evidence_variance_when_the_observation_is_sharp():
    model = named("linear_gaussian", R=0.01, steps=20)
    data = make_job(model).model.simulate(np.random.default_rng(0))
    logs = [
        np.array([e.log_evidence for e in estimates(make_job(model, s, particles=200), data, 100)])
        for s in ("optimal", "bootstrap")
    ]
    assert_less(*((values - values.mean()) ** 2 for values in logs))


def test_a_fully_adapted_filter_has_equal_weights():
    found = metrics(
        "radar_tracking", "auxiliary", 1, particles=100, resampler=named("systematic", trigger="every")
    )
    assert found["ess"] == pytest.approx(100)


def test_a_look_ahead_that_leaves_one_parent_is_a_collapse_despite_equal_weights():
    job = make_job("linear_gaussian", "auxiliary", particles=500)
    [found] = estimates(job, [0.1, 0.2, 0.1, 0.2, 500.0])
    assert found.curves["ess_by_step"][4] == pytest.approx(500)
    assert "step 5" in found.warnings["collapse"].text
    assert not estimates(job, [0.1, 0.2, 0.1, 0.2, 1.0])[0].warnings


def test_regularisation_and_moves_keep_particles_distinct():
    model = named("linear_gaussian", A=1, Q=1e-12, steps=300)
    y = make_job(model).model.simulate(np.random.default_rng(0))
    jobs = [make_job(model, named("bootstrap", regularize=jitter), particles=20) for jitter in (0, 1)]
    plain, jittered = ([estimate.sd[-1, 0] for estimate in estimates(job, y, 100)] for job in jobs)
    assert min(plain) < 1e-4 and min(jittered) > 1e-3  # the exact spread is 0.05
    job = make_job(named("linear_gaussian", R=0.01), named("bootstrap", moves=20), particles=200)
    proposal, _ = job.sampler.assemble(job.model, None, job.context(0))
    state, weights = np.empty((1, 200)), np.zeros(200)
    proposal.advance(
        proposal.parameters, 1, np.zeros(1), proposal.start(200), np.zeros((1, 200)), state, weights
    )
    copies = np.full(200, weights.argmin())
    state = state[:, copies]
    proposal.rejuvenate(2, state, copies)
    assert len(np.unique(state)) > 190


def test_regularisation_keeps_the_mean_and_variance():
    job = make_job(named("linear_gaussian", steps=6), named("bootstrap", regularize=3), particles=2000)
    data = short_series(job.model)
    assert_matches_exact(estimates(job, data, 60), yardstick(job.model, data, None).exact)


@pytest.mark.slow
def test_rao_blackwellisation_beats_the_bootstrap_filter():
    plain, marginal, few = (
        metrics(
            "maneuvering_target", sampler, 200, particles=count, quantiles=[], reference=sampler == "rbpf"
        )
        for sampler, count in [("bootstrap", 500), ("rbpf", 500), ("rbpf_lookahead", 50)]
    )
    for name in ("position_rmse", "misclassification"):
        assert_less(marginal[name], plain[name], z=2)
    assert_less(few["position_rmse"], plain["position_rmse"], z=0)
    assert_mean(few["misclassification"] - plain["misclassification"], 0.0, z=3)
    assert_less(marginal["known_modes_mse"], marginal["mse"])


def test_duplicate_free_selection_is_unbiased_and_distinct():
    rng = np.random.default_rng(0)
    weights, totals = np.append(rng.dirichlet(np.ones(11)), 0.0), []
    for _ in range(5000):
        chosen, kept = select_without_duplicates(weights, 5, rng)
        assert len(set(chosen)) == 5 and kept.sum() == pytest.approx(1)
        totals.append(np.bincount(chosen, kept, 12))
    assert_mean(totals, weights)


GENERAL = named(
    "maneuvering_target",
    names=["a", "b"],
    A=[[[1, 1], [0, 1]], [[0.5, 0], [0.2, 0.9]]],
    B=[[0, 0], [1, -1]],
    Q=[[[0.1, 0], [0, 0]], [[1, 0.5], [0.5, 1]]],
    C=[[[1, 0]], [[1, 2]]],
    R=[[[0.5]], [[2]]],
    transitions=[[0.8, 0.2], [0.4, 0.6]],
    initial_modes=[0.3, 0.7],
    steps=6,
)


def test_enumeration_of_a_general_switching_model_matches_the_bootstrap_filter():
    job = make_job(GENERAL, "bootstrap", particles=2000)
    data = short_series(job.model)
    exact, found = enumerate_modes(job.model, data.values), estimates(job, data, 100)
    assert_mean([np.exp(e.log_evidence - exact.log_evidence) for e in found], 1.0)
    assert_mean([e.extra["modes"][-1] for e in found], exact.extra["modes"][-1])
    [every_path] = estimates(make_job(GENERAL, named("rbpf", selection="fearnhead"), particles=64), data)
    np.testing.assert_allclose([every_path.mean, every_path.sd], [exact.mean, exact.sd], atol=1e-12)
    assert every_path.log_evidence == pytest.approx(exact.log_evidence)


def test_imm_agrees_with_filterpy():
    job = make_job(GENERAL | {"steps": 30}, "imm")
    model, data = job.model, job.model.simulate(np.random.default_rng(1))
    filters = [KalmanFilter(2, 1) for _ in model.modes]
    for peer, mode in zip(filters, model.modes, strict=True):
        peer.F, peer.B, peer.Q, peer.H, peer.R, peer.P = (
            mode.A,
            mode.B[:, None],
            mode.Q,
            mode.C,
            mode.R,
            model.state_cov.copy(),
        )
    peer, [ours] = IMMEstimator(filters, model.mode_start, model.mode_transitions), estimates(job, data)
    for t, y in enumerate(data.values):
        peer.predict(np.ones((1, 1)))
        peer.update(y)
        np.testing.assert_allclose(
            [*ours.mean[t, :2], *ours.sd[t, :2] ** 2], [*peer.x[:, 0], *np.diag(peer.P)], atol=1e-9
        )
        np.testing.assert_allclose(ours.extra["modes"][t], peer.mu, atol=1e-9)


@pytest.mark.parametrize("sampler", ["kalman", "ekf", "ukf"])
def test_gaussian_filters_are_exact_on_a_linear_model(sampler):
    job = make_job("radar_tracking", sampler)
    data = short_series(job.model)
    [found], exact = estimates(job, data), yardstick(job.model, data, None).exact
    np.testing.assert_allclose([found.mean, found.sd], [exact.mean, exact.sd], atol=1e-7)
    assert found.log_evidence == pytest.approx(exact.log_evidence, abs=1e-6)


def test_ekf_agrees_with_filterpy_and_ukf_with_gaussian_moments():
    job = make_job(named("nonlinear_growth", m0=1.0, steps=5), "ekf")
    data = job.model.simulate(np.random.default_rng(0))
    [ours], peer = estimates(job, data), ExtendedKalmanFilter(1, 1)
    peer.x, peer.P = np.ones((1, 1)), np.full((1, 1), 5.0)
    for t, y in enumerate(data.values, 1):
        slope = 0.5 + 25 * (1 - peer.x**2) / (1 + peer.x**2) ** 2
        peer.x, peer.P = job.model.transition_mean(peer.x, t), slope**2 * peer.P + 10
        peer.update(y, lambda x: x / 10, lambda x: x**2 / 20)
        assert (ours.mean[t - 1, 0], ours.sd[t - 1, 0] ** 2) == pytest.approx(
            (peer.x[0, 0], peer.P[0, 0]), rel=1e-5
        )
    # From x_0 = 0, x_1 ~ N(8, 10); x^2 / 20 then has mean 3.7, variance 6.9 and covariance 8 with x.
    [unscented] = estimates(make_job(named("nonlinear_growth", P0=0), "ukf"), [5.0])
    assert (unscented.mean[0, 0], unscented.sd[0, 0] ** 2) == pytest.approx(
        (8 + 8 * 1.3 / 7.9, 10 - 64 / 7.9)
    )


@pytest.mark.slow
def test_two_modes_track_the_drone_better_than_its_position_differences():
    data = {
        "path": shared_file("UAV_Rot.csv"),
        "columns": ["latitude", "longitude"],
        "transform": "latlon_to_metres",
    }
    data["truth"] = {"vx": "Vx m/s", "vy": "Vy m/s"}
    read = make_job("gps_track", data=data).data
    differenced = np.sqrt(
        np.mean(np.sum((np.diff(read.values, axis=0) - read.truth[1:, [1, 3]]) ** 2, axis=1))
    )
    for sampler in ("rbpf_lookahead", "imm"):
        assert metrics("gps_track", sampler, 1, particles=100, data=data)["velocity_rmse"] < differenced


def test_sobol_points_at_least_halve_a_filters_error():
    model = named("stochastic_volatility", steps=30)
    quasi, plain = (
        metrics(model, named("bootstrap", qmc=qmc), 20, particles=1024)["distance_to_exact"]
        for qmc in (True, False)
    )
    assert_less(2 * quasi, plain)
