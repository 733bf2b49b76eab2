"""Sinusoids with data.group: the units share the frequencies, and nothing else."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal, special, stats

import pis
from pis import PisError
from pis.data.panels import findings_of
from tests.helpers import CASES, answer, make_job, named

STAR = {"path": "two_filters.csv", "columns": ["mag"], "errors": ["magerr"], "group": "filtercode"}


def _unit(name, t, tones, rng, mean=0.0, sd=1.0, real=True):
    """Each tone is a frequency, an amplitude and a phase."""
    t = np.asarray(t, float)
    clean = mean + sum(a * np.exp(1j * (2 * np.pi * f * t + phase)) for f, a, phase in tones) + 0j * t
    columns = {"y": clean.real} if real else {"real": clean.real, "imaginary": clean.imag}
    noisy = {key: values + sd * rng.standard_normal(len(t)) for key, values in columns.items()}
    return pd.DataFrame({"unit": name, "time": t, **noisy})


def _data(*units, **keys):
    return {"table": pd.concat(units, ignore_index=True), "index": ["time"], "group": "unit"} | keys


def _model(**keys):
    return named("sinusoids", **{"real": True, "count": 1} | keys)


def _fit(data, sampler=None, forecast=0, reference=False, **keys):
    outcome = answer(_model(**keys), sampler, data, particles=500, forecast=forecast, reference=reference)
    for name in outcome.tables.keys() & {"tones", "amplitudes", "means", "outlook", "predictions", "fit"}:
        setattr(outcome, f"{name}_table", pd.DataFrame(outcome.tables[name]))
    return outcome


def _given(data, **keys):
    job = make_job(_model(**keys), data=data)
    return job.model.given(job.dataset(0))


def _three_units(amplitude=1.0, real=True, seed=0):
    """Of different lengths, times, means, phases and noise."""
    rng = np.random.default_rng(seed)
    return [
        _unit("a", np.arange(30), [(0.21, amplitude, 0.0)], rng, 10 * real, 0.5, real),
        _unit("b", 100.5 + np.arange(18), [(0.21, 2 * amplitude, 1.0)], rng, -4 * real, 1.0, real),
        _unit("c", np.delete(np.arange(24), [3, 9]), [(0.21, 5 * amplitude, -2.0)], rng, 0, 3.0, real),
    ]


def _design(t, frequencies, real):
    waves = np.exp(2j * np.pi * np.outer(t, frequencies))
    waves = np.hstack([waves, 1j * waves])
    return waves.real if real else np.vstack([waves.real, waves.imag])


def _values(unit):
    return unit.drop(columns=["unit", "time"]).to_numpy().T.ravel()


def test_two_filters_give_the_stars_period():
    outcome = _fit(STAR, reference=True)
    tone = outcome.tones_table.iloc[0]
    assert abs(tone["frequency"] - 1 / 3.2175) < 3 * tone["sd"] < 2e-4
    np.testing.assert_allclose(outcome.means_table["mean"], [16.8, 16.0], atol=0.01)
    assert outcome.reference == "grid posterior"
    assert "aliases at 0.689" in str(outcome.notes)
    assert not outcome.warnings


@pytest.mark.parametrize(
    ("sampler", "real"), [("tempered", True), ("tempered", False), ("is_prior", True), ("mixture_pmc", True)]
)
def test_the_posterior_is_that_of_plain_numpy_on_a_grid(sampler, real):
    units = _three_units(amplitude=0.3, real=real)
    grid = (np.arange(600) + 0.5) / 600 * (0.5 if real else 1)
    scores = np.zeros(len(grid))
    noise = 4.0 if real else 2.0
    for unit in units:
        y = _values(unit) - (unit["y"].mean() if real else 0)
        designs = np.array([_design(unit["time"], [f, 0] if real else [f], real) for f in grid])
        cov = noise * np.eye(len(y)) + (3.0 if real else 1.5) * designs @ designs.swapaxes(1, 2)
        scores -= (np.linalg.solve(cov, y[:, None])[..., 0] @ y + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2
    weights = special.softmax(scores)
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    log_evidence = special.logsumexp(scores) - np.log(len(grid))

    model = _model(real=real, noise_var=4.0, amplitude_var=3.0)
    outcome = answer(model, sampler, _data(*units), particles=4000)
    f1 = outcome.last.loc["f1"]
    if real:  # a mean on the circle is another one
        assert (f1["exact_mean"], f1["exact_sd"]) == pytest.approx((mean, sd), abs=0.02 * sd)
    assert outcome.metrics["exact_log_evidence"] == pytest.approx(log_evidence, abs=0.02)
    assert abs(f1["mean"] - f1["exact_mean"]) < 4 * f1["exact_sd"] / np.sqrt(outcome.metrics["ess"])
    assert outcome.metrics["log_evidence"] == pytest.approx(
        log_evidence, abs=4 / np.sqrt(outcome.metrics["ess"])
    )


def test_unknown_noise_makes_a_product_of_student_densities():
    units = _three_units()
    model = _given(_data(*units), count=2, offset=False)
    points = np.array([[0.21, 0.4], [0.05, 0.211], [0.3, 0.31]])
    for point, score in zip(points, model.target(True).log_likelihood(points), strict=True):
        expected = 0.0
        for frame, unit in zip(units, model.units.values(), strict=True):
            design = _design(frame["time"], point, True)
            ridges = np.tile(unit.prior.ridges(unit.signal, point[:, None])[:, 0], 2)
            shape = unit.prior.noise * (np.eye(len(frame)) + design / ridges @ design.T)
            expected += stats.multivariate_t(shape=shape, df=2).logpdf(frame["y"])
        assert score == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("keys", [{}, {"count": 2, "trend": True}, {"ar_order": 1}, {"real": False}])
def test_one_unit_as_a_group_is_no_group(keys):
    rng = np.random.default_rng(0)
    unit = _unit("a", np.arange(60), [(0.13, 30, 1), (0.3, 1, 0)], rng, real=keys.get("real", True))
    grouped = _given(_data(unit), **keys)
    plain = _given({"table": unit.drop(columns="unit"), "index": ["time"]}, **keys)
    points = plain.target(True).sample_prior(50, rng)
    np.testing.assert_allclose(
        grouped.target(True).log_likelihood(points), plain.target(True).log_likelihood(points), rtol=1e-10
    )
    for method in ("mle", "periodogram"):
        np.testing.assert_allclose(
            grouped.point_estimate(method), plain.point_estimate(method)[:, : grouped.count], atol=1e-6
        )


def test_neither_the_order_of_rows_nor_a_units_scale_matters():
    star = pd.read_csv(CASES / "two_filters.csv")[["filtercode", "mjd", "mag"]]
    changed = star.sample(frac=1, random_state=1).sort_values("filtercode", ascending=False, kind="stable")
    is_red = changed["filtercode"] == "zr"
    changed.loc[is_red, "mag"] *= 1000
    first, second = (
        _given({"table": table, "index": ["mjd"], "group": "filtercode"}).target(True)
        for table in (star, changed)
    )
    points = np.vstack([first.sample_prior(50, np.random.default_rng(0)), first.start("periodogram")])
    shift = is_red.sum() * np.log(1000)
    np.testing.assert_allclose(first.log_likelihood(points), second.log_likelihood(points) + shift, atol=1e-5)


@pytest.mark.parametrize("real", [True, False])
def test_amplitudes_phases_means_and_noise_are_by_unit(real):
    outcome = _fit(_data(*_three_units(amplitude=4, real=real)), real=real)
    table = outcome.amplitudes_table
    assert list(table["group"]) == ["a", "b", "c"]
    assert (np.abs(table["amplitude"] - [4, 8, 20]) < 4 * table["amplitude_sd"]).all()
    assert (np.abs(table["phase"] - [0, 1, -2]) < 4 * table["phase_sd"]).all()
    assert (np.abs(table["lead"] - [0, 1, -2]) <= 4 * table["lead_sd"]).all()
    assert table["phase_sd"].max() < 0.4
    means = outcome.means_table.groupby("group").first()
    np.testing.assert_allclose(np.log(means["noise"] / [0.5, 1, 3]), 0, atol=4 / np.sqrt(2 * 15))
    if real:
        assert (np.abs(means["mean"] - [10, -4, 0]) < 4 * means["mean_sd"]).all()
    assert not outcome.warnings


def test_mle_is_the_maximum_that_scipy_finds():
    units = _three_units()

    def cost(f):
        designs = [_design(unit["time"], [f, 0], True)[:, :3] for unit in units]
        squares = [np.linalg.lstsq(x, unit["y"])[1][0] for x, unit in zip(designs, units, strict=True)]
        return np.log(squares) @ [len(unit) - 3 for unit in units]

    best = optimize.minimize_scalar(cost, bounds=(0.2, 0.22), options={"xatol": 1e-9}).x
    outcome = _fit(_data(*units), "mle")
    assert outcome.tones_table["frequency"][0] == pytest.approx(best, abs=1e-5)
    slopes = np.linalg.lstsq(_design(units[1]["time"], [best, 0], True), units[1]["y"])[0]
    assert outcome.amplitudes_table["amplitude"][1] == pytest.approx(np.hypot(slopes[0], slopes[2]), rel=1e-3)


def _many_units(amplitude, seed, units=40, rows=20):
    rng = np.random.default_rng(seed)
    tones = [[(0.17, amplitude, phase)] for phase in rng.uniform(0, 7, units)]
    return _data(*(_unit(f"u{k}", np.arange(rows), tones[k], rng, mean=k) for k in range(units)))


def test_a_tone_that_no_unit_shows_alone_is_found_in_their_sum():
    """A prior as wide as one series' would cost it more, in every unit, than it gains."""
    outcome = _fit(_many_units(0.55, seed=0), count="auto")
    assert outcome.tables["counts"]["probability"][0] < 0.01
    assert outcome.tones_table["frequency"][0] == pytest.approx(0.17, abs=0.01)
    assert not outcome.warnings


def test_the_posterior_of_the_count_equals_the_grids():
    units = _three_units(amplitude=0.35)
    keys = {"noise_var": 4.0, "amplitude_var": 1.0, "offset": False}
    units = [unit.assign(y=unit["y"] - unit["y"].mean()) for unit in units]
    scores = [sum(stats.norm(0, 2).logpdf(unit["y"]).sum() for unit in units)]
    for count in (1, 2):
        model = _given(_data(*units), count=count, **keys)
        scores.append(model.yardstick(model.data, None).exact.log_evidence)
    outcome = answer(_model(count="auto", **keys), None, _data(*units), particles=4000)
    chances = outcome.tables["counts"]["probability"][:3]
    np.testing.assert_allclose(
        chances / chances.sum(),
        special.softmax(scores - np.log(2) * np.arange(3)),
        atol=4 * 0.5 / np.sqrt(outcome.metrics["ess"]),
    )


@pytest.mark.parametrize(
    ("times", "band"),
    [
        ([np.arange(20), 0.5 + np.arange(20)], 0.5),  # each has its own phase, so interleaving tells nothing
        ([2 * np.arange(20), 3 * np.arange(20)], 0.5),
        ([np.arange(200), 0.1 * np.arange(20)], 5),
        ([np.arange(20), 1e7 + np.arange(20)], 0.5),
    ],
)
def test_the_band_comes_from_the_gaps_within_the_units(times, band):
    rng = np.random.default_rng(0)
    tone = [(0.82 * band, 5, 0)]
    outcome = _fit(_data(*(_unit(k, t, tone, rng) for k, t in enumerate(times))), "mle")
    assert f"from 0 to {band} " in str(outcome.notes)
    assert outcome.tones_table["frequency"][0] == pytest.approx(0.82 * band, rel=0.01)


def test_a_unit_that_is_too_short_or_constant_is_named_and_changes_nothing():
    units = _three_units()
    rng = np.random.default_rng(1)
    unusable = [_unit("short", [0, 0.01, 500], [], rng), _unit("flat", np.arange(20), [], rng, 3, 0)]
    with_them = _fit(_data(unusable[0], *units, unusable[1]))
    assert "(short, flat)" in findings_of(with_them.job.read)["unusable_units"].message
    assert with_them.metrics["log_evidence"] == _fit(_data(*units)).metrics["log_evidence"]
    with pytest.raises(PisError, match="too short"):
        _fit(_data(*unusable))


def _coloured(correlations, slope=0.0):
    rng = np.random.default_rng(0)
    units = [
        _unit(f"u{k}", np.arange(150 + 10 * k), [(0.3, 3, k)], rng, 5 * k, 0)
        for k in range(len(correlations))
    ]
    noises = [
        signal.lfilter([1], [1, -correlation], rng.standard_normal(len(unit)))
        for correlation, unit in zip(correlations, units, strict=True)
    ]
    for unit, noise in zip(units, noises, strict=True):
        unit["y"] += noise + slope * unit["time"]
    return units, noises


def test_the_one_unit_that_misfits_is_named():
    outcome = _fit(_data(*_coloured([0, 0.8, 0])[0]))
    assert "1 of 3 units (u1)" in outcome.warnings["misfit"].message
    assert list(outcome.fit_table["group"]) == ["", "u0", "u1", "u2"]


def test_each_unit_is_forecast_with_its_own_trend_and_colour():
    correlations = [0.8, -0.5]
    units, noises = _coloured(correlations, slope=0.2)
    outcome = _fit(_data(*units), forecast=4, ar_order=1, trend=True)
    assert not outcome.warnings
    means = outcome.means_table
    np.testing.assert_allclose(means["ar1"], correlations, atol=0.2)
    assert (np.abs(means["slope"] - 0.2) < 4 * means["slope_sd"]).all()
    assert (np.abs(means["mean"] - [0.2 * 74.5, 5 + 0.2 * 79.5]) < 4 * means["mean_sd"] + 0.1).all()
    assert outcome.outlook_table.columns[-1] == outcome.predictions_table.columns[-1] == "group"
    for k, (_, ahead) in enumerate(outcome.outlook_table.groupby("group")):
        t = len(units[k]) + np.arange(4)
        fading = correlations[k] ** np.arange(1, 5)
        expected = 5 * k + 0.2 * t + 3 * np.cos(2 * np.pi * 0.3 * t + k) + noises[k][-1] * fading
        sd = np.sqrt((1 - fading**2) / (1 - correlations[k] ** 2))
        assert list(ahead["step"]) == list(t + 1)
        assert (np.abs(ahead["mean"] - expected) < sd).all()
        np.testing.assert_allclose((ahead["q95"] - ahead["q05"]) / 3.29, sd, rtol=0.3)


def test_a_unit_that_cannot_be_forecast_costs_no_other_its_forecast():
    units = _three_units()
    units[0].loc[29, "y"] = np.nan
    outcome = _fit(_data(*units), forecast=1, ar_order=1)
    assert "1 of 3 units (a)" in outcome.warnings["no_forecast"].message
    assert list(outcome.outlook_table["group"]) == ["b", "c"]


@pytest.mark.slow
def test_the_interval_covers_although_the_units_are_short():
    below = []
    for seed in range(150):
        rng = np.random.default_rng(1000 + seed)
        f = rng.uniform(0.1, 1.9)
        tones = [[(f, rng.uniform(0.75, 2.25), rng.uniform(0, 7))] for _ in range(5)]
        units = [_unit(k, np.sort(rng.uniform(0, 100, 10)), tones[k], rng, mean=k) for k in range(5)]
        model = _given(_data(*units), time_step=0.25)
        near = (f + np.linspace(-0.005, 0.005, 400)) * model.signal.unit
        below.append(special.softmax(model.target(True).log_likelihood(near[:, None]))[:200].sum())
    coverage = np.mean(np.abs(np.array(below) - 0.5) < 0.45)
    assert coverage == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / len(below)))


@pytest.mark.parametrize(
    ("sampler", "keys", "way_out"),
    [
        ("pmc", {}, "sampler.marginalize=true"),
        ("music", {}, "sampler=mle"),
        ({"name": "mpmc", "start": "fft"}, {}, "periodogram or prior"),
        (None, {"count": 2, "known_amplitudes": True}, "Leave out model.known_amplitudes"),
    ],
)
def test_what_takes_one_series_is_refused(sampler, keys, way_out):
    with pytest.raises(PisError, match=way_out):
        _fit(_data(*_three_units()), sampler, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["mpmc", "multi_mpmc", "gibbs_mpmc", "relocating_mpmc"])
def test_marginalised_pmc_finds_two_shared_tones(sampler):
    rng = np.random.default_rng(0)
    units = [_unit(k, np.arange(30), [(0.1, 2, k), (0.32, 1 + k, 0)], rng, mean=k) for k in range(3)]
    last = _fit(_data(*units), sampler, count=2, reference=True).last
    assert (np.abs(last["mean"] - last["exact_mean"]) < 0.5 * last["exact_sd"]).all()


@pytest.mark.slow
def test_noise_in_many_units_is_no_tone_and_no_misfit():
    outcomes = [_fit(_many_units(0, seed, rows=12), count="auto") for seed in range(6)]
    assert sum(outcome.tables["counts"]["probability"][0] > 0.5 for outcome in outcomes) >= 5
    assert not any(outcome.warnings for outcome in outcomes)


@pytest.mark.slow
def test_a_few_units_do_not_favour_a_surplus_tone():
    outcomes = [_fit(_data(*_three_units(4, seed=seed)), count="auto") for seed in range(8)]
    assert np.median([outcome.tables["counts"]["probability"][1] for outcome in outcomes]) > 0.85


@pytest.mark.slow
def test_the_page_of_many_units_is_short(tmp_path):
    results = pis.run(
        _model(), data=_many_units(2, seed=0), replications=1, forecast=2, out=tmp_path, plots=True
    )
    page = (tmp_path / "report.html").read_text()
    assert "28 more in amplitudes.csv" in page
    assert {"folded_units", "amplitudes", "forecast", "predictions"} <= {
        path.stem for path in tmp_path.glob("*.png")
    }
    assert list(results.group("u7").table("outlook")["step"]) == [21, 22]


@pytest.mark.parametrize(("rows", "is_warned"), [(9, True), (10, False)])
def test_very_short_units_are_warned_of(rows, is_warned):
    results = pis.run(
        _model(), "periodogram", data=_many_units(3.0, seed=0, units=3, rows=rows), replications=1
    )
    assert any("too few to tell its noise" in warning for warning in results.warnings) == is_warned
