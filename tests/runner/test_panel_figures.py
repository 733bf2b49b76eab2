"""How the units' figures become a panel's, against the same sums over all their rows."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from pis.core import by_unit
from pis.core.findings import About, Finding, Gravity
from pis.runner.panel import joining, metrics, scoring, tables
from pis.runner.replication import Outcome
from pis.runner.unit_evidences import UnitEvidences
from tests.stand_ins import estimate_of

PANEL = SimpleNamespace(rows_of={"a": 1, "b": 3}.get, learnt_names=["q"], shared=1, units=["a", "b"])


def units_of(**figures):
    return {
        name: Outcome(0, metrics={metric: values[k] for metric, values in figures.items()})
        for k, name in enumerate("ab")
    }


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("log_evidence exact_log_evidence log_likelihood likelihood_calls seconds", 7),
        ("log_evidence_error log_likelihood_error", 5),
        ("rmse smoothed_rmse distance_to_exact", np.sqrt((9 + 3 * 16) / 4)),
        ("ess min_ess", 3),
        ("pareto_k r_hat particles advised_particles stages log_likelihood_sd filtered_error", 4),
        ("coverage mean_ess", 3.75),
    ],
)
def test_each_metric_is_summed_pooled_or_taken_at_its_worst(names, expected):
    for name in names.split():
        assert metrics.joined_metrics(PANEL, units_of(**{name: (3, 4)}))[name] == pytest.approx(expected)


def test_a_relative_error_is_over_all_the_truths_and_a_units_own_mean_keeps_its_name():
    units = units_of(rmse=(3, 4), nrmse=(3 / 10, 4 / 2), mean_q=(5, 6), crps=(1, 1))
    units["a"].metrics["alone"] = 1
    expected = {"rmse": (57 / 4) ** 0.5, "nrmse": (57 / 112) ** 0.5, "mean_q[a]": 5, "mean_q[b]": 6}
    assert metrics.joined_metrics(PANEL, units) == pytest.approx(expected)
    assert metrics.joined_metrics(PANEL, units_of(rmse=(0, 4), nrmse=(0, 2)))["nrmse"] == 1.5


def test_a_backtests_scores_are_pooled_by_rows_and_by_cells():
    units = units_of(log_score_error=(3, 2))
    names = ("log_score", "naive_log_score", "crps", "naive_crps", "coverage")
    for unit, rows, horizons, score in zip(
        units.values(), ([1, 0], [2, 1]), ([1], [1, 1, 1, 1, 2]), ([1, np.nan], [4, 7]), strict=True
    ):
        unit.tables["backtest"] = {"horizon": np.array(horizons)}
        unit.tables["backtest_scores"] = {"horizon": np.array([1, 2]), "rows": np.array(rows)}
        unit.tables["backtest_scores"] |= dict.fromkeys(names, np.array(score))
    joined = tables.joined_tables(PANEL, units)
    assert joined["backtest_scores"]["rows"].tolist() == [3, 1]
    np.testing.assert_allclose(
        [joined["backtest_scores"][name] for name in names], [[3, 7]] * 2 + [[3.4, 7]] * 3
    )
    assert list(metrics.backtest_metrics(joined, units).values()) == pytest.approx(
        [3, 3, 3.4, 3.4, 3.4, 5 / 3]
    )


def test_the_units_mean_evidences_multiply_and_their_relative_errors_add_in_squares():
    estimates = np.random.default_rng(0).gamma(2, size=(6, 2))
    evidences = UnitEvidences()
    for row in np.log(estimates):
        evidences.add(np.append(row, -np.inf))
    assert evidences.log_mean == pytest.approx(np.log(estimates.mean(axis=0).prod()))
    assert evidences.standard_error == pytest.approx(np.hypot(*stats.sem(estimates) / estimates.mean(axis=0)))


def test_scorings_follow_one_another_and_count_a_shared_key_once():
    first = {"steps": [0, 1], "cells": [0, 2], "log_likelihoods": [0, -1], "log_likelihood_error": 3}
    second = {"steps": [0, 3], "cells": [0, 5], "log_likelihoods": [0, -6], "log_likelihood_error": 4}
    joined = scoring._likelihood({"a": first, "b": second}, {"a": 0, "b": 2})
    np.testing.assert_equal(
        joined,
        {
            "steps": [0, 1, 2, 5],
            "cells": [0, 2, 2, 7],
            "log_likelihoods": [0, -1, -1, -7],
            "log_likelihood_error": 5,
        },
    )
    plain = {"parameters": 3, "is_learnt": True}
    own = [plain | {"log_evidence": -k, "log_evidence_error": k} for k in (3, 4)]
    assert list(scoring._learning(PANEL, own, None).values()) == [5, True, -7, 5]
    learnt = estimate_of([0], log_evidence=-9.0, metrics={"log_evidence_error": 0.1})
    assert list(scoring._learning(PANEL, [plain | {"evidence_offset": 1}] * 2, learnt).values()) == [
        5,
        True,
        -7,
        0.1,
    ]
    assert scoring._learning(PANEL, [plain] * 2, learnt) == {"parameters": 5, "is_learnt": True}


@pytest.mark.parametrize(("wishing", "kinds"), [(1, ["other"]), (2, ["other", joining.form.KINDS[0]])])
def test_a_fifth_of_the_units_must_wish_for_another_form(wishing, kinds):
    units = {str(k): Outcome(0) for k in range(10)}
    for k, kind in enumerate(["other", *[joining.form.KINDS[0]] * wishing]):
        units[str(k)].warnings.add(Finding(kind, About.MODEL, Gravity.CAUTION, ""))
    assert [finding.kind for finding in joining._findings(units)] == kinds


def test_what_many_units_say_is_said_once():
    assert by_unit.counted_units("abcd", 9) == "4 of 9 units (a, b, c, d)"
    assert by_unit.counted_units("abcde", 9) == "5 of 9 units (a, b, c, d, ...)"
    assert [by_unit.counted_units(names, len(names)) for names in ("a", "ab")] == [
        "the one unit",
        "all 2 units",
    ]
    assert by_unit.why_all_fail({"a": "No.", "b": "No."}) == "No."
    assert by_unit.why_all_fail({"a": "No.", "b": "Never."}) == "Every unit fails. In a: No."
    remarks = {
        "a": ["same", "took 1.", "two"],
        "b": ["same", "took 22.", "two"],
        "c": ["same", "took 3.", "one"],
    }
    merged = ["same", "took 1 [in a, and the like in 2 more].", "two [in 2 of 3 units]", "one [in c]"]
    assert (by_unit.merged_remarks(remarks), by_unit.merged_remarks(remarks, of_all=True)) == (
        merged,
        merged[:2],
    )
    findings = {gravity.value: [Finding("k", About.MODEL, gravity, gravity.upper())] for gravity in Gravity}
    (merged,) = by_unit.merged_findings(findings)
    assert merged.is_grave and merged.message == "In all 2 units; in grave: GRAVE"
