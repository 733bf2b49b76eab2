"""How a panel's units are taught, run and joined, on stand-ins for their jobs."""

from dataclasses import dataclass
from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pis.checks.fit import Fit
from pis.core.errors import NumericalError, PisError
from pis.core.findings import About, Finding, Findings, Gravity
from pis.runner.panel import joining, learning, replication, scoring, tables
from pis.runner.panel.learning import Teaching
from pis.runner.replication import Outcome
from pis.samplers.scheduler import Scheduler
from tests.stand_ins import Keys, context_of, dataset, estimate_of, kind_of


@dataclass
class UnitJob:
    name: str
    sampler: object = None
    untaught: object = None
    scheduler: object = None
    is_ranked: bool = False

    def dataset(self, _):
        return dataset(range(9))


def grave(kind, about=About.SAMPLING):
    return Finding(kind, about, Gravity.GRAVE, f"{kind}.")


def panel_job(names="abc", replications=1, backtest=0, uses_particles=True):
    panel = Stub(units={name: UnitJob(name) for name in names}, shared=0, learnt_names=[], failures={})
    vars(panel).update(rows_of=lambda _: 4, file_warnings=lambda _: [])
    settings = Stub(replications=replications, backtest=backtest, forecast=0)
    job = Stub(panel=panel, settings=settings, uses_particles=uses_particles, notes=["job"], warnings=[])
    vars(job).update(dataset=lambda _: dataset([0]), context=lambda _: context_of(), remedy="")
    vars(job).update(scheduler=Scheduler(), is_ranked=True, sampler=Stub(late_imports=tuple))
    return job


def two_units():
    return {
        name: Outcome(0, metrics={"seconds": 1.0, "log_evidence": evidence})
        for name, evidence in [("a", -1.0), ("c", -2.0)]
    }


@pytest.mark.parametrize(
    ("names", "replications", "uses_particles", "total"),
    [("ac", 2, True, -3), ("abc", 2, True, None), ("abc", 1, True, -3), ("abc", 2, False, -3)],
)
def test_a_sum_without_a_failed_unit_is_not_averaged_with_others(names, replications, uses_particles, total):
    job = panel_job(names, replications, uses_particles=uses_particles)
    failures = {"b": "Lost."} if "b" in names else {}
    outcome = joining.joined(job, 1, two_units(), failures, Teaching({}))
    assert outcome.metrics.get("log_evidence") == total
    assert (list(outcome.metrics)[-1], outcome.tables) == ("seconds", {})
    assert outcome.warnings.kinds == (["failed_units"] if failures else [])
    evidences = [-1, -np.inf, -2] if failures else [-1, -2]
    assert_array_equal(outcome.unit_evidences, evidences if uses_particles else None)


@pytest.mark.parametrize("number", [0, 1])
def test_what_was_learnt_comes_first_and_replaces_the_units_evidence(number, monkeypatch):
    monkeypatch.setattr(joining, "compared_parameters", lambda _: np.full((3, 1), 7.0))
    learnt = estimate_of(0, log_evidence=-9.0, metrics={"ess": 5, "r_hat": np.nan}, notes=["learnt"])
    learnt.agreements = ["agrees"]
    learnt.tables["parameters"] = {"mean": [1]}
    learnt.warnings.add(grave("edge"))
    teaching = Teaching({}, learnt, seconds=10.0)
    outcome = joining.joined(panel_job("ac", backtest=3), number, two_units(), {}, teaching)
    assert outcome.metrics == {"log_evidence": -9, "ess": 5, "seconds": 12}
    assert (outcome.notes, outcome.agreements, outcome.compared[0, 0]) == (["learnt", "job"], ["agrees"], 7)
    assert list(outcome.tables) == ([] if number else ["parameters", "groups"])
    assert outcome.warnings.kinds == ["edge_of_panel", "backtest_too_short"][: 2 - number]


@pytest.mark.parametrize(("limit", "kept"), [(45, range(15)), (3, range(0, 15, 2))])
def test_each_unit_has_its_own_places_among_the_compared_values(limit, kept, monkeypatch):
    monkeypatch.setattr(joining, "MOST_COMPARED", limit)
    units = {"b": Stub(compared=np.tile(np.arange(15.0), (3, 1))), "c": Stub(compared=np.empty((3, 0)))}
    failed, present, empty = np.hsplit(joining._compared(panel_job().panel, units, None), 3)
    assert_array_equal(present, [kept] * 3)
    assert_array_equal(np.hstack([failed, empty]).T, [[np.nan, np.nan, 0]] * 2 * len(kept))


@pytest.mark.parametrize(("backtest", "tested", "warns"), [(3, "a", True), (3, "ab", False), (0, "", False)])
def test_units_that_a_backtest_leaves_out_are_named(backtest, tested, warns):
    units = {name: Stub(tables=["backtest"] if name in tested else []) for name in "ab"}
    assert bool(joining._untested_warning(panel_job(backtest=backtest), units)) == warns


def test_the_fit_of_all_units_heads_the_table_and_leaves_out_vague_steps(monkeypatch):
    def fit_of_all(scores, columns, refitted):
        assert (scores, refitted) == ([("predicted", [1])], False)
        return Fit({"column": ["y"]}, "bad", "too narrow")

    monkeypatch.setattr(joining, "scores_of", lambda *arguments: arguments)
    monkeypatch.setattr(joining, "fit_of_all", fit_of_all)
    units = {"a": Outcome(0, tables={"predictions": "predicted"}, vague_steps=[1]), "b": Outcome(0)}
    outcome = Outcome(0, tables={"fit": {"column": ["y"], "group": ["a"]}})
    joining._add_fit(outcome, panel_job(), units)
    assert outcome.tables["fit"] == {"column": ["y", "y"], "group": ["", "a"]}
    assert (outcome.fit["level"], outcome.warnings.kinds) == ("bad", ["joint_misfit"])


def test_the_table_of_units_has_a_line_for_those_that_failed_too():
    panel = panel_job().panel
    panel.failures = {"z": "Unreadable."}
    panel.file_warnings = lambda name: [grave("file")] if name == "a" else []
    unit = Outcome(0, {"ess": 5, "seconds": 1}, warnings=Findings([grave("run")]), fit={"level": "good"})
    np.testing.assert_equal(
        tables.units_table(panel, {"a": unit}, {"b": "Lost."}),
        {
            "group": ["a", "z", "b"],
            "rows": [4, 4, 4],
            "ess": [5, np.nan, np.nan],
            "fit": ["good", "", ""],
            "warnings": ["file. run.", "", ""],
            "error": ["", "Unreadable.", "Lost."],
        },
    )


def test_units_run_in_requests_and_one_that_fails_is_set_aside(monkeypatch):
    def replicate(job, number):
        assert job.is_ranked
        if job.name == 64:
            raise PisError("Lost.")
        return Outcome(number, notes=[job.name], tables={"predictions": {}} if job.name else {})

    monkeypatch.setattr(replication, "replicate", replicate)
    monkeypatch.setattr(replication, "_vague_steps", lambda job: [job.name])
    monkeypatch.setattr(replication, "joined", lambda job, number, units, failures, _: (units, failures))
    units, failures = replication.replicate_panel(panel_job(range(66)), 2)
    assert failures == {64: "Lost."}
    assert {name: unit.notes for name, unit in units.items()} == {k: [k] for k in [*range(64), 65]}
    assert [list(units[name].vague_steps) for name in (0, 1)] == [[], [1]]
    assert "Lost." in replication.replicate_panel(panel_job([64]), 2).error


def test_a_breakdown_of_the_shared_fit_fails_only_its_replication(monkeypatch):
    def teach(*_):
        raise NumericalError("Singular.")

    monkeypatch.setattr(replication, "teach", teach)
    job = panel_job()
    job.panel.shared = 1
    assert replication.replicate_panel(job, 3).error == "Singular."


@pytest.mark.parametrize(("inserted", "steps"), [(None, [1, 3]), (np.array([False, True, False]), [1, 2])])
def test_vague_steps_are_counted_in_the_files_rows(inserted, steps, monkeypatch):
    monkeypatch.setattr(replication, "vague_rows", lambda *_: np.array([0, 2]))
    model = Keys(sample_initial=print, sample_transition=print, log_likelihood=print)
    job = Stub(model=model, dataset=lambda _: dataset([1, 2, 3], inserted=inserted))
    assert_array_equal(replication._vague_steps(job), steps)
    job.model = Keys()
    assert not len(replication._vague_steps(job))


@pytest.mark.parametrize(("backtest", "number", "fits"), [(3, 0, 2), (3, 1, 1), (0, 0, 1)])
def test_the_first_replications_backtest_is_taught_from_the_earlier_rows(backtest, number, fits, monkeypatch):
    fitted = []

    def fit(job, units, context):
        fitted.append({unit.name: unit.rows for unit in units})
        estimate = estimate_of(0, warnings=Findings([grave("edge")] if len(fitted) == 2 else []))
        informed = dict.fromkeys("abc" if len(fitted) == 1 else "a", f"fit {len(fitted)}")
        return Stub(informed=informed, estimate=estimate, failures={})

    monkeypatch.setattr(learning, "_fit", fit)
    monkeypatch.setattr(
        learning, "_unit", lambda name, _, y: Stub(name=name, rows=len(y.values), learner=None)
    )
    job = panel_job(backtest=backtest)
    for name in "ab":
        job.panel.units[name].untaught = learning.Untaught("model", None)
    teaching = learning.teach(job, number)
    assert fitted == [{"a": 9, "b": 9, "c": 9}, {"a": 6, "b": 6}][:fits]
    assert teaching.jobs["a"].sampler == "fit 1"
    if fits == 2:
        assert [unit.untaught and unit.untaught.sampler for unit in teaching.jobs.values()] == [
            "fit 2",
            None,
            None,
        ]
        assert list(map(kind_of, teaching.estimate.warnings)) == ["backtest_learning"]


@pytest.mark.parametrize(
    ("finding", "doubts_likelihood", "doubts_backtest"),
    [
        (grave("edge", About.PARAMETERS), True, False),
        (grave("backtest_learning", About.CHECKS), False, True),
        (Finding("backtest_", About.SAMPLING, Gravity.CAUTION, ""), False, False),
    ],
)
def test_a_scoring_is_doubted_only_for_what_it_rests_on(finding, doubts_likelihood, doubts_backtest):
    learnt = Stub(warnings=[finding])
    assert scoring._is_doubted(learnt, {"steps": []}) == doubts_likelihood
    assert scoring._is_doubted(learnt, {}) == doubts_backtest


def test_a_panels_scoring_keeps_a_step_before_each_unit_and_any_units_doubt():
    def unit(is_doubted):
        content = {"format_version": 1, "data": "", "measures": [], "lost_rows": 2, "vague_steps": [3]}
        return Outcome(0, tables={"scoring.json": {"content": content | {"is_doubted": is_doubted}}})

    outcome = Outcome(0)
    scoring.add_scoring(outcome, panel_job().panel, {"a": unit(False), "b": Outcome(0)}, None)
    assert not outcome.tables
    scoring.add_scoring(outcome, panel_job().panel, {"a": unit(False), "b": unit(True)}, None)
    content = outcome.tables["scoring.json"]["content"]
    assert (content["offsets"], content["vague_steps"]) == ({"a": 0, "b": 7}, [3, 10])
    assert content["is_doubted"]


def test_tables_are_stacked_over_the_units_that_have_them_and_other_files_are_left_out():
    units = {
        "a": Outcome(0, tables={"posterior.npz": {}}),
        "b": Outcome(0, tables={"fit": {"misfit": [1.0]}}),
        "c": Outcome(0, tables={"fit": {"misfit": [2.0]}}),
    }
    np.testing.assert_equal(
        tables.joined_tables(None, units), {"fit": {"misfit": [1, 2], "group": ["b", "c"]}}
    )
