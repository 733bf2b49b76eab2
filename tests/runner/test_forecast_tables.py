"""What a forecast and a backtest add to an estimate, from stand-ins for their predictions."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pis.checks.backtest.held_out import HeldOut
from pis.checks.backtest.scores import Scores
from pis.checks.backtest.sequence import Backtest, Fitted
from pis.checks.outlook import Outlook
from pis.core.findings import About, Finding, Findings, Gravity
from pis.runner import backtesting, forecasting
from pis.samplers.learning.learner import Learner
from pis.samplers.learning.panel import Informed
from pis.samplers.monte_carlo_error import Error
from tests.stand_ins import Keys, context_of, dataset, estimate_of, kind_of


def finding(kind):
    return Finding(kind, About.STATES, Gravity.CAUTION, f"{kind}.", "Mend it.")


def forecast(monkeypatch, error=0.0, outlook_error=0.0, warnings=(), file="file", file_warnings=()):
    """The estimate after a forecast of two steps, from three rows."""
    ahead = estimate_of([[1], [2]], predicted=estimate_of([[3], [4]]), warnings=Findings(warnings))
    outlook = Outlook(
        np.arange(6.0).reshape(2, 1, 3), np.array([[7], [8]]), Error(outlook_error), notes=["new"]
    )
    monkeypatch.setattr(forecasting, "forecast_series", lambda *_: Stub(estimate=ahead, error=Error(error)))
    monkeypatch.setattr(forecasting, "series_outlook", lambda *_: outlook)
    monkeypatch.setattr(forecasting, "vague_forecast_warning", lambda *_: finding("vague"))
    outlook.warnings.add(finding("outlook"))
    job = Stub(settings=Stub(forecast=2), sampler=Stub(as_run=lambda _: None), data=file)
    data = dataset([0, 0, 0], warnings=Findings(file_warnings))
    estimate = estimate_of(0, notes=["old"])
    forecasting.add_forecast(job, Keys(variables=["x"]), data, estimate, context_of())
    return estimate


def test_the_forecast_and_its_outlook_go_on_from_the_last_row(monkeypatch):
    estimate = forecast(monkeypatch)
    table = estimate.tables["forecast"]
    assert (table["step"].tolist(), table["mean"].tolist()) == ([4, 4, 5, 5], [1, 3, 2, 4])
    outlook = [list(estimate.tables["outlook"][name]) for name in ("step", "q05", "median", "q95", "mean")]
    assert outlook == [[4, 5], [0, 3], [1, 4], [2, 5], [7, 8]]
    assert estimate.notes == ["old", "new"]


@pytest.mark.parametrize(
    ("keys", "kinds"),
    [
        ({}, ["vague", "outlook"]),
        ({"file": None}, ["outlook"]),
        ({"file_warnings": [finding("unseen_season")]}, ["outlook"]),
        ({"outlook_error": 1.0}, ["vague", "outlook", "rough_outlook"]),
        ({"error": 1.0, "outlook_error": 1.0}, ["rough_forecast", "vague", "outlook"]),
    ],
)
def test_a_forecast_says_each_thing_once(keys, kinds, monkeypatch):
    assert forecast(monkeypatch, **keys).warnings.kinds == kinds


def test_trouble_in_the_forecasts_own_filter_is_about_the_forecast(monkeypatch):
    warning = forecast(monkeypatch, warnings=[finding("noiseless")]).warnings["forecast_noiseless"]
    assert (warning.about, warning.gravity, warning.once) == (About.FORECAST, Gravity.CAUTION, True)


def test_a_static_models_continuation_is_summarised_from_the_next_step_on(monkeypatch):
    drawn = np.linspace(0, 1, 101)[:, None, None] + np.array([[10], [20]])
    monkeypatch.setattr(forecasting, "continue_static", lambda *_: drawn)
    estimate = estimate_of(0)
    forecasting.add_continuation(None, dataset([0, 0, 0]), estimate, 2, context_of())
    for table in (estimate.tables["forecast"], estimate.tables["outlook"]):
        assert table["step"].tolist() == [4, 5]
        assert_allclose([table["mean"], table["q95"]], [[10.5, 20.5], [10.95, 20.95]], atol=0.01)


def test_without_inserted_steps_every_later_row_is_the_files():
    assert forecasting._file_rows_after(dataset(range(5)), 2) == 3


def test_a_forecast_is_tabulated_in_its_reported_form():
    def conclude(_, answers):
        answers[0].mean *= 2

    table = forecasting.forecast_table(Keys(variables=["x"], conclude=conclude), None, estimate_of(3), 0, [])
    assert table["mean"].tolist() == [6]


def backtest_of(**fields):
    """Of the last three of five rows, of which the last is empty."""
    held = HeldOut(dataset([1, 2, 4, 7, np.nan]), 2, 5, 1)
    return Backtest(held, Scores(held), **fields)


@pytest.mark.parametrize(
    ("sampler", "fields", "words"),
    [
        (None, {"filter_in_words": "sampler.likelihood"}, "with the parameters as given. The naive"),
        (None, {"filter_in_words": "the Kalman filter"}, "as given, by the Kalman filter."),
        (None, {"spacing": 4}, "anew every 4 step(s)"),
        (Informed.model_construct(), {"spacing": 4}, "all the units' earlier rows"),
        (Learner.model_construct(), {"fits": [None]}, "(learnt once,"),
        (Learner.model_construct(), {"fits": [None] * 2}, "(learnt 2 times,"),
    ],
)
def test_a_backtests_note_says_where_its_parameters_came_from(sampler, fields, words):
    job = Stub(sampler=sampler, settings=Stub(backtest=3))
    assert words in backtesting._note(job, backtest_of(**fields), Stub(name=""))


def test_a_backtests_learning_is_doubted_by_its_first_doubt():
    fits = [Fitted(2, None), Fitted(3, None, doubts=(finding("a"), finding("b")))]
    assert backtesting._learning_warning(backtest_of(fits=fits[:1])) is None
    warning = backtesting._learning_warning(
        backtest_of(fits=[*fits, Fitted(4, None, doubts=(finding("c"),))])
    )
    assert "2 of the backtest's 3 fit(s)" in warning.message
    assert warning.message.endswith("step 3: a.")


@pytest.mark.parametrize(("draws", "words"), [(True, "leaves 1 prediction(s)"), (None, "only log scores")])
def test_observed_cells_without_a_prediction_are_counted(draws, words):
    backtest = backtest_of()
    model = Keys(sample_observation=draws)
    backtest.scores.crps[0] = 1.0
    assert words in backtesting._unpredicted_warning(model, backtest).message
    backtest.scores.crps[1] = 1.0
    assert backtesting._unpredicted_warning(model, backtest) is None


@pytest.mark.parametrize(("vague", "kind"), [("ab", None), ("abc", "backtest_vague")])
def test_a_vague_start_matters_to_a_backtest_once_it_reaches_a_held_out_row(vague, kind):
    model = Keys(variables="abc", vague_states=lambda _: vague)
    assert kind_of(backtesting._vague_warning(model, backtest_of().held)) == kind


@pytest.mark.parametrize(
    ("variance", "error"), [(-1.0, None), (0.8e-12, None), (1.44e-12, 0.6e-6), (0.04, 0.1)]
)
def test_a_scores_error_is_for_one_row_and_left_out_if_it_is_rounding(variance, error):
    names = ["log_score", "naive_log_score", "crps", "naive_crps", "coverage"]
    by_horizon = dict.fromkeys(names, (1, 9)) | {"rows": (2, 9)}
    metrics = backtesting._metrics(backtest_of(variance=variance), by_horizon)
    assert metrics.pop("log_score_error", None) == pytest.approx(error)
    assert list(metrics.values()) == [1] * 5


@pytest.mark.parametrize(("file", "last"), [("file", ["backtest_vague"]), (None, [])])
def test_a_backtest_adds_its_tables_note_and_warnings(file, last, monkeypatch):
    backtest = backtest_of(collapsed_rows=[2], variance=1.0)
    monkeypatch.setattr(backtesting, "run_backtest", lambda *_: backtest)
    model = Keys(variables="abc", vague_states=lambda _: "abc")
    job = Stub(
        untaught=(model, None), settings=Stub(backtest=3, forecast=0), sampler=None, data=file, context=int
    )
    estimate = estimate_of(0, notes=["old"])
    with np.errstate(all="ignore"):
        backtesting.add_backtest(job, backtest.held.data, estimate, 0)
    assert list(estimate.tables) == ["backtest", "backtest_scores"]
    assert [note.split()[0] for note in estimate.notes] == ["old", "Backtest"]
    assert estimate.warnings.kinds == ["backtest_rough", "backtest_collapse", "backtest_unpredicted", *last]
    assert "at step 3," in estimate.warnings["backtest_collapse"].message
