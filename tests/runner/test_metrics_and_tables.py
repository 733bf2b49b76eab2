"""Each general metric and column, from made-up answers, against NumPy and SciPy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pis.core.errors import PisError
from pis.core.findings import About, Finding, Findings, Gravity
from pis.runner.file_rows import FileRows
from pis.runner.metrics import Scorer
from pis.runner.replication import Outcome, _thinned
from pis.runner.spread import compared_values
from pis.runner.tables import by_step, first_tables, label_column, quantile_name
from pis.runner.tally import Tally
from tests.stand_ins import BAND, Keys, dataset, estimate_of

RNG = np.random.default_rng(0)
MODEL = Keys(variables=["a", "unscored", "b"], scored=["a", "b"])
TRUTH = RNG.normal(2, 1, (30, 3))


def made_up(log_evidence=None):
    mean = TRUTH + RNG.standard_normal(TRUTH.shape)
    quantiles = mean[..., None] + [-0.5, 1.5]
    return estimate_of(mean, RNG.random(mean.shape), quantiles=quantiles, log_evidence=log_evidence)


def square_error(values, target=TRUTH):
    return np.mean((values - target)[:, ::2] ** 2)


def test_every_metric_of_an_estimate_its_smoother_and_their_yardsticks():
    estimate = replace(made_up(-7.0), smoothed=made_up())
    exact = replace(made_up(-5.5), smoothed=made_up())
    expected = {"log_evidence": -7, "exact_log_evidence": -5.5, "evidence_ratio": np.exp(-1.5)}
    expected["log_evidence_mse"] = 2.25
    for kind, ours, theirs in (("", estimate, exact), ("smoothed_", estimate.smoothed, exact.smoothed)):
        for prefix, answer in ((kind, ours), (f"exact_{kind}", theirs)):
            mse = square_error(answer.mean)
            expected |= {f"{prefix}mse": mse, f"{prefix}rmse": mse**0.5}
            expected[f"{prefix}nrmse"] = np.sqrt(mse / square_error(0))
        is_inside = (ours.quantiles[..., 0] <= TRUTH) & (ours.quantiles[..., 1] >= TRUTH)
        expected[f"{kind}coverage"] = is_inside[:, ::2].mean()
        expected[f"{kind}distance_to_exact"] = square_error(ours.mean, theirs.mean) ** 0.5
    scorer = Scorer(MODEL, dataset(TRUTH, truth=TRUTH))
    assert scorer.metrics(estimate, exact, [0.05, 0.95]) == pytest.approx(expected)
    assert np.isnan(scorer.metrics(estimate, None, [0.05, 0.9])["coverage"])
    curve = scorer.curves({"exact_": exact})["exact_mse_by_step"]
    np.testing.assert_allclose(curve, np.mean((exact.mean - TRUTH)[:, ::2] ** 2, axis=1))


def test_errors_go_the_short_way_round_and_skip_what_is_unknown():
    truth = np.array([[359.0], [10], [np.nan], [5]])
    estimate = estimate_of(
        [[2], [14], [0], [5]], quantiles=np.array([[[-2, 6]], [[11, 17]], [[0, 1]], [[5, 5]]])
    )
    scorer = Scorer(Keys(variables=["a"], periods={"a": 360}), dataset(truth, truth=truth))
    found = scorer.metrics(estimate, None, [0.05, 0.95])
    assert (found["mse"], found["coverage"]) == pytest.approx((25 / 3, 2 / 3))


def test_the_summary_and_curves_are_means_with_their_standard_errors():
    values = RNG.normal(1e6, 1, (7, 3))
    tally = Tally()
    for number, row in enumerate(values):
        tally.add(Outcome(number, metrics={"m": row[0]}, curves={"c": (np.array([1, 5, 9]), row)}))
        if not number:
            assert np.isnan(tally.summary()["std_error"]).all()
        if number == 1:
            assert tally.summary()["std_error"] == pytest.approx([stats.sem(values[:2, 0])])
    tally.add(Outcome(7, error="It broke."))
    summary = tally.summary()
    assert summary["metric"] == ["m", "failed_replications"]
    np.testing.assert_allclose(summary["value"], [values[:, 0].mean(), 1], rtol=1e-14)
    np.testing.assert_allclose(summary["std_error"], [stats.sem(values[:, 0]), np.nan])
    curves = tally.curve_table()
    assert (curves["curve"], curves["position"]) == (["c"] * 3, [1, 5, 9])
    np.testing.assert_allclose(curves["value"], values.mean(axis=0), rtol=1e-14)
    np.testing.assert_allclose(curves["std_error"], stats.sem(values))
    assert tally.findings()[0].message.startswith("1 of 8 replications failed")
    assert tally.failures == ["Replication 8: It broke."]


def test_the_spread_of_replications_is_in_their_pooled_sd_and_on_one_turn():
    tally = Tally()
    assert tally.spread() is None
    for number, (means, sds) in enumerate([([1, 359], [1, 2]), ([2, 2], [2, 2]), ([6, 1], [2, 2])]):
        tally.add(Outcome(number, compared=np.array([means, sds, [0, 360]], float)))
        assert (tally.spread() is None) == (number == 0)
    np.testing.assert_allclose(
        tally.spread(), [np.std([1, 2, 6], ddof=1) / 3**0.5, np.std([-1, 2, 1], ddof=1) / 2]
    )
    assert [finding.kind for finding in tally.findings()] == ["disagreement"]


def test_findings_are_counted_over_replications_unless_they_are_sought_once():
    usual = Finding("usual", About.MODEL, Gravity.CAUTION, "Usual.")
    once = Finding("once", About.MODEL, Gravity.CAUTION, "Once.", once=True)
    tally = Tally()
    for number, findings in enumerate([[once], [usual], [], [usual]]):
        tally.add(Outcome(number, warnings=Findings(findings), notes=[f"note {number}"]))
    messages = [finding.message for finding in tally.findings()]
    assert messages == ["Once.", "In 2 of 4 replications (first in number 2): Usual."]
    assert tally.notes == ["note 0"]


def test_compared_values_have_the_parameters_and_the_last_step():
    estimate = estimate_of(np.arange(9003.0).reshape(-1, 3), tables={"parameters": {"mean": [7], "sd": [8]}})
    values = compared_values(MODEL, estimate)
    assert values[:, :3].tolist() == [[7, 9000, 9002], [8, 1, 1], [0, 0, 0]]
    assert 1500 < values.shape[1] <= 3000


def test_a_long_curve_is_thinned_and_keeps_its_positions():
    assert len(_thinned(np.ones(1000))[0]) == 1000
    positions, values = _thinned(np.arange(1, 1002.0))
    assert positions.tolist() == values.tolist() == list(range(1, 1002, 2))


def test_quantiles_are_named_by_their_digits():
    assert list(map(quantile_name, (0.05, 0.5, 0.975, 0.001))) == ["q05", "q50", "q975", "q001"]


def test_each_column_of_the_estimates_is_at_its_step_and_variable():
    estimate = replace(made_up(), smoothed=made_up())
    exact = replace(made_up(), smoothed=made_up())
    times = np.arange(30.0) ** 2
    data = dataset(TRUTH[:, 0], truth=TRUTH, times=times, labels=[f"day {k}" for k in range(30)])
    data.errors = RNG.random((30, 1))
    data.inputs = RNG.random((30, 1))
    data.input_names = ["u"]
    tables = first_tables(MODEL, data, estimate, exact, BAND, simulated=True)
    for name, ours, theirs in (
        ("estimates", estimate, exact),
        ("smoothed", estimate.smoothed, exact.smoothed),
    ):
        row = pd.DataFrame(tables[name]).set_index(["step", "variable"]).loc[8, "b"].to_dict()
        expected = {
            "mean": ours.mean,
            "sd": ours.sd,
            "q05": ours.quantiles[..., 0],
            "q95": ours.quantiles[..., 1],
        }
        expected |= {"truth": TRUTH, "exact_mean": theirs.mean, "exact_sd": theirs.sd}
        assert row == {key: values[7, 2] for key, values in expected.items()} | {"label": "day 7", "time": 49}
    observed = pd.DataFrame(tables["observations"]).iloc[7].to_dict()
    assert observed == {"time": 49, "u": data.inputs[7, 0], "y1_sd": data.errors[7, 0], "y1": TRUTH[7, 0]}
    assert "observations" not in first_tables(MODEL, data, estimate, exact, BAND, simulated=False)


@pytest.mark.parametrize(("last", "has_times"), [(30.09, False), (30.11, True)])
def test_times_are_stored_if_gaps_differ_by_a_hundredth(last, has_times):
    data = dataset(np.ones(3), times=np.array([10, 20, last]))
    tables = first_tables(Keys(variables=["a"]), data, estimate_of(np.ones((3, 1))), None, BAND, False)
    assert ("time" in tables["estimates"]) == has_times


def test_marginals_and_iterations_are_those_of_the_scored_variables():
    marginals = RNG.random((200, 3))
    means = RNG.random((4, 3))
    estimate = estimate_of([[0, 0, 0]], extra={"marginals": [marginals], "by_iteration": [means]})
    exact = estimate_of([[0, 0, 0]], extra={"marginals": 2 * marginals})
    tables = first_tables(MODEL, dataset([0.0]), estimate, exact, BAND, False)
    assert pd.DataFrame(tables["marginals"]).iloc[201].tolist() == [
        "b",
        0.0075,
        marginals[1, 2],
        2 * marginals[1, 2],
    ]
    assert pd.DataFrame(tables["iterations"]).iloc[5].tolist() == ["b", 2, means[1, 2]]


def test_later_rows_keep_their_steps_and_labels():
    estimate = made_up()
    table = by_step(estimate, slice(28, None), 29, "column", "abc", BAND)
    table |= label_column(table, ["first", "second"])
    cell = [estimate.mean[29, 1], estimate.sd[29, 1], *estimate.quantiles[29, 1]]
    assert pd.DataFrame(table).iloc[4].tolist() == [30, "b", *cell, "second"]


def test_steps_that_a_calendar_put_in_leave_tables_curves_and_messages():
    rows = FileRows(dataset(np.ones(4), inserted=np.array([False, True, True, False])))
    by_row = {"step": np.arange(1, 6), "name": list("abcde")}
    tables = rows.tables({"rows": by_row, "searches": by_row})
    assert (list(tables["rows"]["step"]), tables["rows"]["name"]) == ([1, 2, 3], ["a", "d", "e"])
    assert tables["searches"] is by_row
    curves = rows.curves({"ess_by_step": np.arange(4), "ess_by_iteration": np.arange(4)})
    assert [list(values) for values in curves.values()] == [[0, 3], [0, 1, 2, 3]]
    with pytest.raises(PisError, match=r"^Step 1 \(in the gap after it\) and step 2$"), rows.in_errors():
        raise PisError("Step 3 and step 4")
