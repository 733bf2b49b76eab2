"""Which jobs of a sweep meet in a ranking, what it says of them, and which metrics the sweep shows."""

import json
import math
from pathlib import Path
from types import SimpleNamespace as Stub

import numpy as np
import pandas as pd
import pytest

from pis import PisError
from pis.report import contests, results, sweep_tables
from pis.report.contests import Basis, Contest, Entrant
from pis.report.ranking import ranked
from pis.runner.store import FORMAT_VERSION
from pis.runner.sweeps import SweptJob

ROWS = {"step": [1, 2], "horizon": 1, "log_score": -1.0, "crps": 1.0}
SCORING = {"data": "file", "measures": ["density"], "lost_rows": 0, "vague_steps": [], "is_doubted": False}
SCORING |= {"steps": [0, 1, 2], "cells": [0, 1, 2], "log_likelihoods": [0, -1, -2], "log_likelihood_error": 0}
SCORING |= {"parameters": 0, "is_learnt": False, "format_version": FORMAT_VERSION}


class Summary(dict):
    """Each metric's value and standard error, as a job asks a frame for them."""

    @property
    def index(self):
        return list(self)

    @property
    def loc(self):
        return self


def job_of(name, metrics=None, rows=ROWS, **config):
    summary = Summary({key: (value, math.nan) for key, value in (metrics or {}).items()})
    info = {"config": {"backtest": 0} | config}
    stored = Stub(folder=Path(name), summary=summary, info=info, table=lambda _: pd.DataFrame(rows))
    return SweptJob({"model": name}, stored)


def scored(name, backtest=0, metrics=None, **scoring):
    Path(name).mkdir()
    Path(name, "scoring.json").write_text(json.dumps(SCORING | scoring))
    return job_of(name, metrics, backtest=backtest)


def met(*jobs):
    """Each contest as its jobs' names and its basis, and the refusals."""
    held, refusals = contests.contests_of(Stub(jobs=jobs))
    names = ["".join(entrant.job.values["model"] for entrant in contest.entrants) for contest in held]
    return dict(zip(names, [contest.basis for contest in held], strict=True)), " ".join(refusals)


def test_a_sweep_without_scorings_has_nothing_to_explain():
    assert met(job_of("a"), job_of("b")) == ({}, "")


def test_jobs_without_likelihoods_by_row_are_named_and_the_rest_ranked():
    held, refusals = met(scored("a"), scored("b"), scored("c", steps=[]), job_of("d"))
    assert held == {"ab": Basis.LIKELIHOOD}
    assert [sentence.split()[0] for sentence in refusals.split(". ")] == ["model=c", "model=d"]


def test_jobs_meet_only_on_one_file_and_one_backtest():
    jobs = [scored("a"), scored("b"), scored("c", 2, steps=[]), scored("d", 2), scored("e", data="other")]
    assert met(*jobs[:2]) == ({"ab": Basis.LIKELIHOOD}, "")
    assert "different rows" in met(*jobs[:3])[1]
    assert met(*jobs)[0] == {"ab": Basis.LIKELIHOOD, "cd": Basis.LOG_SCORE}


@pytest.mark.parametrize(
    ("measure", "metrics", "held", "words"),
    [
        ("probability", {"crps": 1.0}, {"abc": Basis.CRPS}, "log scores are not used"),
        ("probability", {}, {"ab": Basis.LOG_SCORE}, "Add backtest=N"),
        ("unknown", {}, {"ab": Basis.LOG_SCORE}, "without sample_observation"),
    ],
)
def test_counts_and_densities_meet_only_if_all_have_a_crps(measure, metrics, held, words):
    densities = [scored(name, 2, {"crps": 1.0}) for name in "ab"]
    met_in, refusals = met(*densities, scored("c", 2, metrics, measures=[measure]))
    assert met_in == held
    assert words in refusals


@pytest.mark.parametrize(("measure", "remarks"), [("density", 0), ("unknown", 1)])
def test_models_of_an_unknown_measure_meet_with_a_remark(measure, remarks):
    (contest,), _ = contests.contests_of(Stub(jobs=[scored(name, measures=[measure]) for name in "ab"]))
    assert len(contest.remarks) == remarks


def test_a_contest_whose_rows_are_all_vague_is_dropped():
    others = [scored(name, data="other") for name in "cd"]
    held, refusals = met(scored("a", vague_steps=[1]), scored("b", vague_steps=[2]), *others)
    assert list(held) == ["cd"]
    assert "no row is scored by all" in refusals


def test_a_panels_backtest_counts_steps_on_through_its_units():
    job = job_of("a", rows=ROWS | {"step": [3, 3], "group": ["x", "y"]})
    entrant = Entrant(job, {"lost_rows": 1, "offsets": {"x": 0, "y": 10}})
    assert contests._backtest_rows(entrant, Basis.CRPS).index.tolist() == [4, 14]


LEARNT = {"is_learnt": True, "parameters": 1, "log_evidence": -5, "log_evidence_error": 0}


@pytest.mark.parametrize(
    ("other", "basis", "rows"),
    [
        (LEARNT, Basis.EVIDENCE, 2),
        ({"is_learnt": True}, Basis.PENALISED, 2),
        (LEARNT | {"vague_steps": [1]}, Basis.PENALISED, 1),
        (LEARNT | {"cells": [0, 1, 3]}, Basis.PENALISED, 1),
    ],
)
def test_evidences_compare_only_if_all_have_one_of_the_same_cells_and_vague_rows(other, basis, rows):
    contest = contests._by_likelihood([Entrant(None, SCORING | keys) for keys in (LEARNT, other)])
    assert (contest.basis, contest.sizes.sum()) == (basis, rows)


def ranking_of(leads, basis=Basis.LOG_SCORE, evidences=(0, 0, 0), doubted="", vague_rows=0, size=1):
    """Of the jobs a, b and so on, each of which scores its lead in each of ten stretches."""
    entrants = [
        Entrant(job_of(name, {"log_evidence": evidence}), {"is_doubted": name in doubted})
        for name, evidence, _ in zip("abc", evidences, leads, strict=False)
    ]
    terms = np.repeat(np.array(leads, float)[:, None], 10, axis=1)
    sizes = np.full(10, size)
    return ranked(Contest(entrants, basis, terms, sizes, terms.sum(axis=1), np.zeros(len(leads)), vague_rows))


@pytest.mark.parametrize(
    ("leads", "keys", "conclusion"),
    [
        ([0, 1], {}, "model=b predicts clearly best."),
        ([0, -1, -0.125], {}, "model=a leads, but these data cannot tell it from model=c."),
        (
            [0, -1],
            {"doubted": "b"},
            "model=a leads, but the scores of model=b are in doubt: see the warnings.",
        ),
    ],
)
def test_a_rankings_conclusion_names_the_leader_and_those_that_may_match_it(leads, keys, conclusion):
    assert ranking_of(leads, **keys).sentences() == [conclusion]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"vague_rows": 3}, "3 row(s) are left out"),
        ({"evidences": (0, 0.5, -9)}, "not by the jobs' own log_evidence"),
        ({"basis": Basis.PENALISED}, "backtest=N is the stricter test"),
    ],
)
def test_a_ranking_says_what_limits_it(keys, words):
    _, sentence = ranking_of([0, -1, -2], **keys).sentences()
    assert words in sentence


@pytest.mark.parametrize(
    ("basis", "better", "cells"),
    [
        (Basis.LOG_SCORE, "higher", ["-10.00", "", "-20.00", "-10"]),
        (Basis.CRPS, "lower", ["10", "", "20", "10"]),
    ],
)
def test_a_rankings_rows_show_a_crps_as_a_loss(basis, better, cells):
    ranking = ranking_of([-2, -1], basis, size=2)
    assert ranking.heading.endswith(f"on 20 rows; {better} is better")
    assert ranking.rows(["model"])[1:] == [
        ["1", "b", *cells[:2], "best"],
        ["2", "a", *cells[2:], "clearly worse"],
    ]


def sweep_of(*metrics, key="sampler", asked=(), **config):
    """Each job has the metrics that its text names."""
    jobs = [job_of("a", dict.fromkeys(names.split(), 1.0), **config) for names in metrics]
    return Stub(jobs=jobs, keys=[key], info={"metrics": asked}, baseline=lambda _: None)


@pytest.mark.parametrize(
    ("sweep", "metrics"),
    [
        (sweep_of("seconds"), "seconds"),
        (sweep_of("ess log_evidence crps log_score rmse"), "rmse log_score crps"),
        (sweep_of("rmse ess", "ess"), "ess"),
        (sweep_of("rmse", "ess"), "rmse ess"),
        (sweep_of("rmse ess", "rmse", asked=["absent", "ess"]), "ess"),
        (sweep_of("distance_to_exact log_evidence"), "distance_to_exact log_evidence"),
        (sweep_of("distance_to_exact log_evidence", key="model.Q"), "log_evidence distance_to_exact"),
        (sweep_of("rmse log_evidence", key="model.Q"), "rmse log_evidence"),
        (sweep_of("seconds", key="model.Q"), "seconds"),
        (sweep_of("rmse ess own_a own_b", metric={"name": "own"}), "own_a rmse own_b"),
    ],
)
def test_a_sweep_shows_three_metrics_at_most_and_first_one_that_all_jobs_have(sweep, metrics):
    assert sweep_tables.compared_metrics(sweep) == metrics.split()


def test_a_sweep_that_varies_a_key_of_the_model_among_others_goes_by_the_evidence():
    sweep = sweep_of("distance_to_exact log_evidence")
    sweep.keys.append("model.Q")
    assert sweep_tables.compared_metrics(sweep)[0] == "log_evidence"


@pytest.mark.parametrize(
    ("metrics", "heading"),
    [
        ("rmse exact_rmse pcrlb_rmse ess", "rmse pcrlb_rmse ess seconds"),
        ("rmse exact_rmse", "rmse exact_rmse seconds"),
        ("seconds", "seconds"),
    ],
)
def test_the_main_metric_is_followed_by_its_bound_and_the_time_comes_once(metrics, heading):
    rows = sweep_tables.comparison_rows(sweep_of(metrics, key="model"))
    assert rows[0] == ["model", *heading.split()]


def test_a_paired_difference_names_what_differs_in_its_baseline():
    base = job_of("a", {"rmse": 1.0}, {"replication": [1, 2], "rmse": [1.0, 1.0]})
    other = job_of("b", {"rmse": 4.0}, {"replication": [1, 2], "rmse": [3.0, 5.0]})
    base.values["seed"] = other.values["seed"] = "7"
    sweep = sweep_of(key="model")
    sweep.jobs = [base, other]
    sweep.baseline = lambda job: base if job is other else None
    column = [row[-1] for row in sweep_tables.comparison_rows(sweep)]
    assert column == ["paired difference in rmse", "", "3.0 +- 1.0 from a"]
    assert sweep_tables._paired_cell(sweep, other, "ess") == ""


def test_a_notebook_shows_the_verdict_notes_warnings_and_tables(monkeypatch):
    monkeypatch.setattr(results, "title", lambda _: "")
    monkeypatch.setattr(results, "run_tables", lambda _: {"summary": [["metric"], ["A cell"]]})
    run = Stub(info={"verdict": ["A verdict"], "notes": ["A note"]}, warnings=["A warning"])
    page = results.Results._repr_html_(run)
    assert all(words in page for words in ("A verdict", "A note", "A warning", "A cell"))


def test_a_run_without_draws_says_which_samplers_write_them():
    with pytest.raises(PisError, match="sampler=learn"):
        results.Results.draws(Stub(folder=Path()))
