"""Starts, priors, metrics and tables of the structural, sensor, linkage and missing-data models."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import spatial, stats

from pis.core.errors import PisError
from pis.core.types import FinalParticles
from pis.models.linkage import marker_map, meioses, simulation
from pis.models.linkage.locus_pass import Curve, _log_mean_and_shares
from pis.models.linkage.model import LinkageProblem
from pis.models.missing_normal import parameters
from pis.models.missing_normal.model import _missing_moments
from pis.models.structural import regression, scales, seasons
from pis.models.temperature import priors
from tests.helpers import assert_mean, make_model
from tests.stand_ins import BAND, dataset, estimate_of


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_files_start_is_vague_on_its_own_scale():
    assert scales.start_for_measurements(np.array([3.0, 7.0])) == (3, 4e6)
    assert scales.start_for_measurements(np.array([3.0, 3.0])) == (3, 1e6)
    assert scales.start_for_counts(np.array([0, 4.0])) == pytest.approx((np.log(2.25), (2 + np.log(9)) ** 2))


@pytest.mark.parametrize(
    ("key", "sd"),
    [("level_var", 0.5), ("slope_var", 0.05), ("season_var", 0.1), ("ar_var", 1), ("noise_var", 1)],
)
def test_a_suited_prior_makes_an_sd_half_normal(key, sd):
    for_counts = scales.prior_for_counts(key)
    for_others = scales.prior_for_measurements(
        key, np.array([0, 0, 1, -1, 3, 1.0])
    )  # changes of rms 5 ** 0.5
    for (_, shape, rate), scale in ((for_counts.spec, sd), (for_others.spec, 2 * 5**0.5)):
        assert stats.gamma(shape, scale=1 / rate).median() ** 0.5 == pytest.approx(
            stats.halfnorm(scale=scale).median()
        )
    assert (for_counts.start, for_others.start) == pytest.approx((sd**2 / 25, sd**2))


@pytest.mark.parametrize(("rows", "family"), [(7, "gamma"), (8, "flat_root")])
def test_flat_priors_need_four_rows_beyond_the_states_and_variances(rows, family):
    usual = {"level_var": ["flat_root"], "noise_var": ["flat_root"]}
    suited = make_model("structural").suited_priors(dataset(np.arange(rows)), usual)
    assert [prior.spec[0] for prior in suited.values()] == [family] * 2


@pytest.mark.parametrize(
    ("period", "asked", "count"),
    [(24.0, None, 12), (25.0, None, 4), (12.5, None, 4), (5.5, None, 2), (7.0, 9, 3), (999.0, 200, 200)],
)
def test_a_short_whole_period_gets_all_its_harmonics_and_others_four(period, asked, count):
    assert seasons._harmonic_count(period, asked) == count


@pytest.mark.parametrize("harmonics", [None, 2])
def test_a_seasons_shapes_span_its_paths_without_noise(harmonics):
    (season,) = seasons.seasons_of((6.0,), (harmonics,))
    matrix = season.component(0.0, 1.0).matrix
    paths = np.array([np.linalg.matrix_power(matrix, row)[0] for row in range(15)])
    shapes = np.column_stack([np.ones(15), season.shapes(np.arange(15))])
    assert np.linalg.matrix_rank(np.hstack([shapes, paths])) == shapes.shape[1] == len(matrix) + 1


def test_a_regressors_range_anchor_and_origin():
    inputs = np.array([[-1, 1001, -5, 0, 1], [1, 1002, -5, 0, 2], [3, 1002, -5, 0, 999.0]])
    found = regression.regressors_of(dataset([1, 2, 3], input_names=list("abcde")), inputs)
    assert (found.ranges.tolist(), found.anchors.tolist()) == ([4, 1, 5, 1, 998], [0, 1001, -5, 0, 1])
    assert found.origins.tolist() == [0, 1001, 0, 0, 0]
    assert np.diag(found.component(8.0, []).start_cov)[:2].tolist() == [0, 0.5]
    assert regression._usual_range(np.array([0, 1, 2, 3, 999.0])) == 15
    settled = [
        found.settled_on(inputs + change * np.eye(5)[2]).ranges[2] for change in (0, 2.4, 2.6, 499, 501)
    ]
    assert settled == pytest.approx([5, 2.4, 5, 5, 501])


@pytest.mark.parametrize(
    ("kernel", "correlation"),
    [
        ("squared_exponential", lambda r: np.exp(-(r**2) / 2)),
        ("exponential", lambda r: np.exp(-r)),
        ("matern32", lambda r: stats.gamma(2).sf(3**0.5 * r)),
    ],
)
def test_a_kernel_prior_has_its_covariance(kernel, correlation, rng):
    positions = rng.random((5, 2))
    distances = spatial.distance_matrix(positions, positions)
    for given, length in ((0.2, 0.2), (None, distances.max() / 3)):
        root = priors.from_kernel(positions, kernel, given, 3.0, None)
        np.testing.assert_allclose(root @ root.T, 9 * correlation(distances / length), atol=1e-9)
    leading = priors.from_kernel(positions, kernel, None, 3.0, 2)
    np.testing.assert_allclose((leading**2).sum(axis=0), np.linalg.eigvalsh(root @ root.T)[:2:-1])


def test_a_history_is_shrunk_by_the_oracle_approximation(rng):
    fields = rng.standard_normal((30, 3)) * [1, 2, 6] + 4
    mean, root = priors.from_history(fields, None)
    cov = np.cov(fields.T)
    values = np.linalg.eigvalsh(cov)
    share = (values @ values + values.sum() ** 2) / (31 * 3 * values.var())
    np.testing.assert_allclose(root @ root.T, (1 - share) * cov + share * values.mean() * np.eye(3))
    np.testing.assert_allclose(mean, fields.mean(axis=0))
    assert priors.from_history(fields[:3], 1)[1].shape == (3, 1)
    with pytest.raises(PisError, match="sensor 1 has 2"):
        priors.from_history(fields[:2], 1)


def test_the_default_spectrum_keeps_the_papers_variance_a_sensor():
    assert priors._default_sd(7, 7).tolist() == [3, 5, 2, 2, 1, 1, 1]
    sds = priors._default_sd(70, 10)
    assert (sds @ sds, sds[3] / sds[0], sds[6] / sds[0]) == pytest.approx((450, 0.5, 0.2))


def test_sensors_are_flagged_above_a_half_and_tabled_with_their_places():
    model = make_model("temperature", positions=[[0, 1], [2, 3], [4, 9]])
    failed = np.array([[True, True, False], [False, False, False]])
    data = dataset([[1, 2, 3], [4, 5, np.nan]], extra={"failed": failed})
    estimate = estimate_of(
        np.zeros((2, 3)), extra={"p_failed": np.array([[0.51, 0.49, 0.9], [0.1, 0.2, np.nan]])}
    )
    assert model.metrics(data, estimate) == pytest.approx({"failures_found": 0.5, "false_alarms": 1 / 3})
    table = model.tables(data, estimate, estimate_of(0, extra={"p_failed": np.full((2, 3), 0.7)}))["sensors"]
    assert [column[1] for column in table.values()] == [1, 2, 2, 0.49, 0.7, 1, 2, 3]


def test_a_sensors_failure_has_bayes_probability_and_readings_follow_the_likelihood(rng):
    model = make_model("temperature", sensors=1, prior_sd=1.0)
    x = np.array([[1.0], [3.0]])
    working = 0.8 * stats.norm.pdf(2, 0.9 * x[:, 0], 0.5)
    failed = 0.2 * stats.norm.pdf(2, 0, 2.5**0.5)
    found = model.expectations(np.array([2.0]), x, np.array([0.3, 0.7]))["p_failed"]
    assert found == pytest.approx([np.average(failed / (failed + working), weights=[0.3, 0.7])])
    readings = model.sample_observation(np.full((4000, 1), 3.0), 1, rng)
    assert_mean(np.hstack([readings, readings**2]), [0.8 * 2.7, 0.8 * (2.7**2 + 0.25) + 0.2 * 2.5])


def test_an_evolving_field_tends_to_the_static_prior(rng):
    model = make_model("temperature_dynamic", sensors=1, prior_sd=2.0, mean=5.0, persistence=0.5, steps=8000)
    assert (model.transition_mean(np.array([[7.0]]), 1), model.transition_cov) == (6, pytest.approx(3))
    offsets = model.simulate(rng).truth[:, 0] - 5
    assert_mean(np.column_stack([offsets, offsets**2, offsets * np.roll(offsets, 1)])[::5], [0, 4, 2])


def test_a_normal_samples_parameters_have_their_posterior(rng):
    scatter = np.array([[8, 3], [3, 18.0]])
    means, covs = parameters.draw_parameters(np.ones((6000, 2)), np.tile(scatter, (6000, 1, 1)), 9, rng)
    assert_mean(np.linalg.inv(covs), 8 * np.linalg.inv(scatter))
    assert stats.kstest(means[:, 1], stats.t(7, 1, (18 / 63) ** 0.5).cdf).pvalue > 1e-3
    named = dict(
        zip(parameters.parameter_names(2), parameters.as_parameters(means[:1], scatter[None])[0], strict=True)
    )
    assert (named["sd2"], named["corr1_2"]) == pytest.approx((18**0.5, 0.25))


def test_a_missing_cell_is_regressed_on_its_row_under_each_draw():
    covs = np.array([[[4, 1], [1, 1.0]], [[9, 0], [0, 1]]])
    mean, sd = _missing_moments(
        np.array([np.nan, 3]), np.array([[1, 1], [7, 0.0]]), covs, np.array([0.25, 0.75])
    )
    assert (mean, sd**2) == pytest.approx((6, 0.25 * (3 + 9) + 0.75 * (9 + 1)))


def test_a_row_is_scored_by_students_law_and_joins_each_particles_moments(rng):
    y = np.vstack([rng.standard_normal((6, 3)), [0.5, np.nan, -1]])
    model = make_model("missing_normal").given(data := dataset(y))
    state = model.start_particles(4000, rng)
    state[[0, 3], 1] += 1  # a particle whose earlier cells were drawn otherwise
    means, scatters = (part[:2].copy() for part in model._split(state))
    scores = model.advance_particles(y[6], state, 1, rng)
    laws = [
        stats.multivariate_t(mean[::2], scatter[::2, ::2] * 7 / 18, 3)
        for mean, scatter in zip(means, scatters, strict=True)
    ]
    assert scores[1] - scores[0] == pytest.approx(laws[1].logpdf(y[6, ::2]) - laws[0].logpdf(y[6, ::2]))
    new_means, new_scatters = model._split(state)
    filled = np.where(np.isnan(y), 7 * new_means[0] - 6 * means[0], y)
    np.testing.assert_allclose([*new_scatters[0], new_means[0]], [*6 * np.cov(filled.T), filled.mean(axis=0)])
    estimate = estimate_of(0)
    model.finish(FinalParticles(state, np.full(4000, 1 / 4000), BAND, rng), estimate)
    imputed = model.tables(data, estimate, None)["imputed"]
    assert (imputed["row"], imputed["variable"], estimate.metrics["ess"]) == (
        [7],
        ["y2"],
        pytest.approx(4000),
    )


def test_simulated_rows_have_the_stated_correlation_and_gaps(rng):
    values = make_model("missing_normal", rows=2100, complete=100).simulate(rng).values
    gaps = np.isnan(values).sum(axis=1)
    assert np.sum(gaps == 0) == 100
    assert_mean(gaps[gaps > 0, None] == [1, 2, 3, 4], np.array([91, 49, 25, 16]) / 181)
    products = values[:, :1] * values[:, :3]
    assert_mean(products[~np.isnan(products).any(axis=1)], [1, 0.6, 0.36])


def test_gametes_cross_over_by_haldanes_map(rng):
    assert meioses.recombination(-30.0) == pytest.approx(stats.poisson(0.3).pmf(np.arange(1, 21, 2)).sum())
    strands = np.array(
        [
            simulation._gamete(np.array([[0, 0, 0], [1, 1, 1]]), np.array([40.0, 0, 10]), rng)
            for _ in range(2000)
        ]
    )
    crossed = np.column_stack([strands[:, 1], strands[:, 1] != strands[:, 2], strands[:, 0] != strands[:, 2]])
    assert_mean(crossed, [0.5, meioses.recombination(10), meioses.recombination(30)])


def test_a_simulated_pedigree_has_its_shape_its_carrier_and_mendels_alleles(rng):
    keys = {
        "sibships": [[3], [1, 2]],
        "untyped_generations": 1,
        "penetrances": [0, 1, 1],
        "disease_frequency": 1e-9,
    }
    values = make_model("linkage", markers=2, **keys).simulate(rng).values.astype(int)
    parents = [[0, 0]] * 2 + [[1, 2]] * 3 + [[0, 0], [3, 6], [0, 0], [8, 4], [8, 4]]
    assert values[:, 2:4].tolist() == parents and values[:, 4].tolist() == [1, 2, 1, 2, 1, 2, 1, 1, 1, 2]
    assert values[[0, 1, 5, 7], 5].tolist() == [2, 1, 1, 1]
    assert not values[:2, 6:].any() and values[2:, 6:].min() >= 1
    for child in values[[6, 8, 9]]:
        assert all(set(child[6:8]) & set(values[parent - 1, 6:8]) for parent in child[2:4])


def test_the_curve_lies_about_the_markers_and_the_disease_mid_map():
    model = make_model("linkage", markers=2, lod_points=2, spacing=8)
    assert (model.lod_positions.tolist(), model.anchor) == ([-6, -2, 2, 6, 10, 14], 4)
    assert [make_model("linkage", markers=count).anchor for count in (1, 3, 4)] == [5, 15, 15]


def test_a_lods_error_is_the_delta_methods_for_a_ratio_of_means(rng):
    markers, joint, apart = rng.gamma(3, 1, (3, 50))

    def curve(first, second):
        log_joint, joint_shares = _log_mean_and_shares(np.log(second), np.arange(50))
        found = Curve(
            *_log_mean_and_shares(np.log(first), np.arange(50)), np.array([log_joint]), joint_shares[None]
        )
        return estimate_of(0, metrics={"ess": 1}, extra={"curve": found})

    problem = object.__new__(LinkageProblem)
    vars(problem).update(marker_passes=[None], in_disease_interval=np.array([True]))
    problem.pedigrees = [SimpleNamespace(single_locus=[0, np.log(0.2)], disease=1)]
    shared = problem.combine([curve(markers, joint)])
    assert shared.mean.item() == pytest.approx(np.log10(joint.mean() / markers.mean() / 0.2))
    assert shared.sd.item() * np.log(10) == pytest.approx(
        stats.sem(joint / joint.mean() - markers / markers.mean(), ddof=0)
    )
    separate = problem.combine([curve(markers, joint), curve(joint, apart)])
    assert separate.mean.item() == pytest.approx(np.log10(apart.mean() / markers.mean() / 0.2))
    assert separate.sd.item() * np.log(10) == pytest.approx(
        np.hypot(stats.variation(apart), stats.variation(markers)) / 50**0.5
    )
    problem.settings = make_model("linkage", markers=1, lod_points=1)
    estimate = estimate_of([[1, 3]], [[0.1, 0.2]])
    assert problem.metrics(None, estimate) == {"max_lod": 3, "max_lod_position": 5}
    table = problem.tables(None, estimate, estimate_of([[7, 8]]))["lod"]
    assert [column[1] for column in table.values()] == [5, 3, 0.2, 8]


@pytest.mark.parametrize(
    ("lines", "positions", "notes"),
    [
        ("1 a 0.5|1 b 0.9", [0.5, 0.9], 1),
        ("1 a 0.5|1 b 1.5", [0.5, 1.5], 0),
        ("1 a 2000000|1 b 5000000", [2, 5], 1),
        ("1 a 0 2000000|1 b 0 5000000", [2, 5], 1),
        ("1 a 3.61 2000000|1 b 3.9 5000000", [361, 390], 1),
        ("1 a 3.59 2000000|1 b 3.9 5000000", [3.59, 3.9], 0),
        ("1 a 4.05 2000000|1 b 4.1 5000000", [4.05, 4.1], 0),
        ("1 a 7 2000000|1 c 8 -3000000|1 b 9 5000000", [7, 9], 1),
        ("a 3 0.5 0.51|b 1999", [3, 1999], 0),
    ],
)
def test_a_maps_unit_is_told_from_its_numbers(lines, positions, notes, tmp_path):
    (tmp_path / "map").write_text(lines.replace("|", "\n"))
    found = marker_map.read_map(tmp_path / "map")
    assert (found.names, list(found.positions), len(found.notes)) == (
        ["a", "b"],
        pytest.approx(positions),
        notes,
    )
    assert all(law is None or law.sum() == pytest.approx(1) for law in found.frequencies)


@pytest.mark.parametrize("freedom", [None, 5.0])
def test_volatilitys_density_derivatives_and_information(freedom, rng):
    model = make_model("stochastic_volatility", beta=0.7, degrees_of_freedom=freedom)
    shock = stats.t(5, scale=0.6**0.5) if freedom else stats.norm()

    def exact(y, x):
        return shock.logpdf(y / (0.7 * np.exp(x / 2))) - np.log(0.7) - x / 2

    x = np.array([[-1.0], [2.0]])
    np.testing.assert_allclose(model.log_likelihood(np.array([1.3]), x, 1), exact(1.3, x[:, 0]))
    up, level, down = (exact(1.3, x + step) for step in (1e-3, 0, -1e-3))
    expected = [(up - down) / 2e-3, (up - 2 * level + down) / 1e-6]
    np.testing.assert_allclose(model.likelihood_derivatives(np.array([1.3]), x, 1), expected, rtol=1e-5)
    y = model.sample_observation(np.full((8000, 1), 2.0), 1, rng)
    scores = (exact(y, 2.001) - exact(y, 1.999)) / 2e-3
    assert_mean(np.hstack([scores, scores**2]), [0, model.observation_information(x, 1)[0, 0, 0]])
