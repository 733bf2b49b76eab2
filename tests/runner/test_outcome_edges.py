"""Joining units, scoring and tallying where the units, variables or replications differ among themselves."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pis.checks.file_cells import FileCells
from pis.checks.row_terms import Totals
from pis.core.errors import NumericalError, PisError
from pis.core.findings import About, Finding, Gravity
from pis.data.units import Demeaned, Log, take_step
from pis.report import contests, ranking
from pis.runner import metrics, scoring, spread, tables
from pis.runner.panel import joining, learning, replication
from pis.runner.panel import scoring as panel_scoring
from pis.runner.panel import tables as panel_tables
from pis.runner.replication import Outcome
from pis.runner.tally import Tally
from tests.stand_ins import context_of, dataset, estimate_of


def test_the_first_replication_of_a_panel_has_its_tables_backtest_fit_and_scoring(monkeypatch):
    steps = []
    monkeypatch.setattr(joining, "joined_tables", lambda *_: {"estimates": "stacked"})
    monkeypatch.setattr(joining, "backtest_metrics", lambda *_: {"crps": 0.5})
    monkeypatch.setattr(joining, "_add_fit", lambda *_: steps.append("fit"))
    monkeypatch.setattr(joining, "add_scoring", lambda *_: steps.append("scoring"))
    panel = Stub(units=["a", "b"], failures={}, rows_of=len, file_warnings=lambda _: [], learnt_names=[])
    of_file = Finding("of_file", About.MODEL, Gravity.CAUTION, "Odd.")
    job = Stub(panel=panel, notes=[], warnings=[of_file], settings=Stub(backtest=0))
    units = {
        "a": Outcome(0, {"seconds": 1.0}, agreements=["both agree", "one is exact"]),
        "b": Outcome(0, {"seconds": 1.0}, agreements=["both agree"]),
    }
    teaching = learning.Teaching({})
    outcome = joining.joined(job, 0, units, {}, teaching)
    assert (steps, outcome.tables["estimates"]) == (["fit", "scoring"], "stacked")
    assert outcome.metrics == {"crps": 0.5, "seconds": 2.0}
    assert outcome.warnings.kinds == ["of_file"]
    assert outcome.agreements == ["both agree"]
    assert teaching.seconds == 0


def test_parameters_are_named_by_unit_with_each_keys_together():
    table = {"parameter": ["sd", "rho"], "mean": np.array([1.0, 2.0])}
    units = {name: Outcome(0, tables={"parameters": table}) for name in "ab"}
    joined = panel_tables.joined_tables(None, units)["parameters"]
    assert list(joined["parameter"]) == ["sd[a]", "sd[b]", "rho[a]", "rho[b]"]
    assert list(joined["mean"]) == [1, 1, 2, 2]


def test_every_unit_is_prepared_although_one_fails(monkeypatch):
    prepared = []

    def prepare(unit):
        prepared.append(unit)
        raise PisError("No yardstick.")

    monkeypatch.setattr(replication, "prepare", prepare)
    replication.prepare_units(Stub(panel=Stub(units={"a": 1, "b": 2})))
    assert prepared == [1, 2]


def backtest_job():
    return Stub(settings=Stub(per_group=[], backtest=1, forecast=0), context=lambda _: context_of())


def test_a_singular_matrix_in_a_backtests_shared_fit_is_explained(monkeypatch):
    monkeypatch.setattr(learning, "fit_panel", lambda *_: np.linalg.inv(np.zeros((1, 1))))
    with pytest.raises(NumericalError, match=r"earlier rows\. A matrix became singular"):
        learning._teach_for_backtest(backtest_job(), learning.Teaching({}))


def test_a_unit_that_the_earlier_rows_cannot_teach_has_no_backtest(monkeypatch):
    def fit_panel(units, per_group, context):
        assert context.detailed
        return Stub(informed={}, estimate=estimate_of(0))

    monkeypatch.setattr(learning, "fit_panel", fit_panel)
    untaught = Stub(model=Stub(given=lambda _: None), sampler=None)
    unit = Stub(untaught=untaught, dataset=lambda _: dataset(range(4)))
    learning._teach_for_backtest(backtest_job(), learning.Teaching({"a": unit}, estimate_of(0)))
    assert unit.untaught is None


def unit_scoring(**keys):
    common = {"format_version": 1, "data": "", "measures": [], "lost_rows": 0, "vague_steps": []}
    likelihood = {"steps": [0, 1], "cells": [0, 1], "log_likelihoods": [0, -2.0], "log_likelihood_error": 0}
    return common | likelihood | {"is_doubted": False, "parameters": 3, "is_learnt": True} | keys


def panel_content(*scorings, learnt=None):
    units = {
        name: Outcome(0, tables={scoring.FILE: {"content": content}})
        for name, content in zip("abc", scorings, strict=False)
    }
    outcome = Outcome(0)
    panel_scoring.add_scoring(outcome, Stub(rows_of=len, shared=2), units, learnt)
    return outcome.tables[scoring.FILE]["content"]


@pytest.mark.parametrize(("units", "parameters"), [(1, 3), (3, 5)])
def test_a_panels_likelihood_adds_up_and_each_unit_adds_only_its_own_parameters(units, parameters):
    content = panel_content(*[unit_scoring()] * units)
    assert (content["parameters"], content["log_likelihoods"][-1]) == (parameters, -2 * units)


def test_a_panel_has_no_likelihood_if_one_unit_has_none():
    assert panel_content(unit_scoring(), unit_scoring(steps=[]))["steps"] == []


@pytest.mark.parametrize("key", ["log_evidence", "evidence_offset"])
def test_a_panel_has_no_evidence_if_one_units_has_no_meaning(key):
    learnt = estimate_of(0, log_evidence=-9.0, metrics={"log_evidence_error": 0.1})
    assert "log_evidence" not in panel_content(unit_scoring(**{key: -1.0}), unit_scoring(), learnt=learnt)


def test_a_rankings_likelihood_is_of_the_values_as_they_were_read():
    data = dataset([2, 5])
    take_step(data, Log(data.values))
    take_step(data, Demeaned(data.values))
    cells = FileCells(data)
    assert_array_equal(scoring._as_read(cells), [[2], [5]])
    content = scoring._likelihood(Totals(np.array([1, 2]), np.zeros(2), 0.0), cells, np.array([1, 2]))
    assert content["steps"] == [0, 1, 2]
    assert_allclose(np.exp(content["log_likelihoods"]), [1, 1 / 2, 1 / 10])


def scorer(monkeypatch, periods, truth):
    monkeypatch.setattr(metrics, "periods_of", lambda _: np.array(periods))
    model = Stub(scored="ab", variables="ab", metrics=lambda *_: {"own": 7.0})
    return metrics.Scorer(model, Stub(truth=np.array([truth], float)))


def test_only_the_angle_goes_the_short_way_round_and_the_model_adds_its_own_metrics(monkeypatch):
    scores = scorer(monkeypatch, [360, 0], [359, 0]).accuracy(estimate_of([1, 200]), "exact_")
    assert scores["exact_mse"] == pytest.approx((2**2 + 200**2) / 2)
    assert scores["exact_own"] == 7


@pytest.mark.parametrize(("levels", "coverage"), [([0.05, 0.5, 0.95], 0.5), ([0.05], np.nan)])
def test_coverage_needs_both_ends_of_the_band_among_the_levels(levels, coverage, monkeypatch):
    estimate = estimate_of([0, 0], quantiles=np.tile(np.array(levels) - 0.5, (1, 2, 1)))
    assert_allclose(scorer(monkeypatch, [0, 0], [0, 9]).metrics(estimate, None, levels)["coverage"], coverage)


@pytest.mark.parametrize(("steps", "kept"), [(3000, 3000), (3001, 1501)])
def test_three_thousand_states_at_most_are_compared_and_the_last_is_among_them(steps, kept, monkeypatch):
    monkeypatch.setattr(spread, "periods_of", lambda _: np.zeros(1))
    estimate = estimate_of(np.arange(steps)[:, None])
    compared = spread.compared_values(Stub(scored="x", variables="x"), estimate)
    assert (compared.shape, compared[0, 0]) == ((3, kept), steps - 1)


@pytest.mark.parametrize(("times", "steps"), [([0, 1, 5], 4), ([0, 1], 2), ([0], 1)])
def test_times_are_not_uneven_if_they_are_too_few_or_not_the_steps(times, steps):
    assert not tables._has_uneven_times(np.array(times, float), None, steps)


def test_labels_begin_at_the_tables_first_step():
    assert list(tables.label_column({"step": np.array([7, 8, 9])}, list("abc"))["label"]) == list("abc")


def tally_of(*outcomes):
    tally = Tally()
    for outcome in outcomes:
        tally.add(outcome)
    return tally


@pytest.mark.parametrize(("count", "start"), [(1, "Odd."), (2, "In 2 of 2 replications")])
def test_findings_are_counted_from_two_replications_on(count, start):
    outcome = Outcome(0)
    outcome.warnings.add(Finding("odd", About.MODEL, Gravity.CAUTION, "Odd."))
    (finding,) = tally_of(*[outcome] * count).findings()
    assert finding.message.startswith(start)


def test_failed_replications_are_counted_and_the_first_is_quoted():
    (finding,) = tally_of(Outcome(0), Outcome(1, error="Lost."), Outcome(2, error="Gone.")).findings()
    assert finding.message.startswith("2 of 3 replications failed")
    assert finding.message.endswith("Replication 2: Lost.")


@pytest.mark.parametrize(("bias", "kinds"), [(0.95, []), (1.05, ["low_evidence"])])
def test_a_mean_of_logs_is_called_low_from_one_nat_below_the_log_of_the_mean(bias, kinds):
    gap = np.arccosh(np.exp(bias))  # the mean of exp(gap) and exp(-gap) is its cosh
    outcomes = [
        Outcome(0, {"log_evidence": evidence}, unit_evidences=np.array([evidence]))
        for evidence in (-5 - gap, -5 + gap)
    ]
    assert [finding.kind for finding in tally_of(*outcomes).findings()] == kinds


def test_one_replication_disagrees_with_nothing():
    assert tally_of(Outcome(0, compared=np.array([[1.0], [1.0], [0.0]]))).findings() == []


def entrant(evidence=np.nan, **keys):
    return contests.Entrant(Stub(metric=lambda _: (evidence, 0.0)), unit_scoring(**keys))


def contest_of(entrants, terms, size=1, basis=contests.Basis.LOG_SCORE):
    terms = np.array(terms, float)
    sizes = np.full(terms.shape[1], size)
    return contests.Contest(entrants, basis, terms, sizes, terms.sum(axis=1), np.zeros(2), 0)


def test_totals_that_begin_at_a_later_step_make_a_first_stretch_of_all_rows_up_to_it():
    late = entrant(steps=[3, 5], cells=[1, 3], log_likelihoods=[-2.0, -7.0])
    contest = contests._by_likelihood([late, late])
    assert contest.sizes.tolist() == [3, 2]
    assert contest.terms.tolist() == [[-2, -5]] * 2


def test_an_empty_contest_is_explained_although_another_has_rows():
    full = Stub(sizes=np.ones(2))
    refusals = []
    assert contests._with_rows([full, Stub(sizes=np.empty(0))], refusals) == [full]
    assert len(refusals) == 1


@pytest.mark.parametrize(("evidences", "differs"), [((-1, -2), False), ((-2, -1), True)])
def test_a_ranking_knows_whether_the_jobs_own_evidences_have_another_order(evidences, differs):
    contest = contest_of(list(map(entrant, evidences)), [[-1], [-2]])
    assert ranking.ranked(contest)._differs_from_evidence() == differs


@pytest.mark.parametrize(
    ("loss", "basis", "is_hopeless"), [(29, "log_score", False), (31, "log_score", True), (31, "crps", False)]
)
def test_a_model_is_hopeless_if_it_loses_twentyfold_at_a_typical_row(loss, basis, is_hopeless):
    contest = contest_of([], [[0, 0]], size=10, basis=contests.Basis(basis))
    assert ranking._is_hopeless(contest, np.full(2, loss)) == is_hopeless
