"""ranking.csv and paired.csv, from made-up jobs whose differences are known."""

import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pis.checks.paired import paired_error
from pis.report.contests import Basis, Contest, Entrant, _by_backtest, _by_likelihood
from pis.report.ranking import ranked, ranking_table
from pis.report.sweep_tables import paired_table


def entrant(name, backtest=None, error=math.nan, **scoring):
    results = SimpleNamespace(table=lambda _: backtest)
    job = SimpleNamespace(values={"model": name}, results=results, metric=lambda _: (error, math.nan))
    return Entrant(job, {"is_doubted": False, "vague_steps": [], "lost_rows": 0} | scoring)


def contest(differences, basis=Basis.LOG_SCORE, errors=(0.0, 0.0), is_doubted=False):
    terms = np.array([-2 - differences, np.full(len(differences), -2.0)])
    entrants = [entrant("worse", is_doubted=is_doubted), entrant("better")]
    return Contest(entrants, basis, terms, np.ones(len(differences)), terms.sum(axis=1), np.array(errors), 0)


@pytest.mark.parametrize(("basis", "sign"), [(Basis.LOG_SCORE, 1), (Basis.CRPS, -1)])
def test_the_columns_of_a_ranking(basis, sign):
    differences = np.resize([1.5, -0.5], 20)
    table = ranking_table([ranked(contest(differences, basis, (3.0, 4.0)))], ["model"])
    assert table.pop("std_error")[1] == pytest.approx(math.hypot(20 * stats.sem(differences), 5))
    assert table == {
        "model": ["better", "worse"],
        "ranking": [1, 1],
        "rank": [1, 2],
        "basis": [basis.value] * 2,
        "rows": [20, 20],
        "score": [-40 * sign, -50 * sign],
        "difference": [0, -10 * sign],
        "verdict": ["best", "cannot tell"],
    }


@pytest.mark.parametrize(
    ("rows", "lead", "keys", "verdict"),
    [
        (10, 2.9, {}, "cannot tell"),
        (10, 3.1, {}, "clearly worse"),
        (10, 4.9, {"errors": (1.2, 1.6)}, "cannot tell"),
        (10, 5.1, {"errors": (1.2, 1.6)}, "clearly worse"),
        (10, 0.1, {"basis": Basis.CRPS}, "clearly worse"),
        (10, 99, {"is_doubted": True}, "in doubt"),
        (5, 9, {}, "too few rows to tell"),
        (5, 2.9, {"basis": Basis.EVIDENCE}, "cannot tell"),
        (5, 3.1, {"basis": Basis.EVIDENCE}, "clearly worse"),
        (10, 29, {"errors": (99, 0)}, "cannot tell"),
        (10, 31, {"errors": (99, 0)}, "clearly worse"),
    ],
)
def test_a_steady_lead_must_be_twentyfold_and_beyond_monte_carlo_error(rows, lead, keys, verdict):
    ranking = ranked(contest(np.full(rows, lead / rows), **keys))
    assert ranking.places[1].verdict == verdict
    assert ("clearly best" in ranking.sentences()[0]) == (verdict == "clearly worse")


@pytest.mark.parametrize(("share", "verdict"), [(0.98, "cannot tell"), (1.02, "clearly worse")])
def test_a_lead_over_one_rival_must_pass_the_paired_margin(share, verdict):
    noise = np.resize([1.0, -1.0], 20)
    margin = paired_error(noise + 1, np.ones(20), 1, math.log(20)).margin
    assert ranked(contest(noise + share * margin / 20)).places[1].verdict == verdict


def test_backtests_meet_on_the_rows_that_both_score_alike_one_step_ahead():
    columns = ["step", "horizon", "log_score", "crps"]
    first = [[2, 1, -1, 1], [3, 1, -2, 2], [3, 2, -99, 99], [4, 1, -4, 4], [5, 1, -8, 8], [6, 1, -16, 16]]
    second = [[2, 1, -3, 3], [3, 1, -5, 5], [4, 1, -7, 7], [4, 1, -7, 7], [5, 1, -9, 9]]
    entrants = [
        entrant("a", pd.DataFrame(first, columns=columns), error=0.1, vague_steps=[3]),
        entrant("b", pd.DataFrame(second, columns=columns), lost_rows=1),
    ]
    by_score = _by_backtest(entrants, Basis.LOG_SCORE)
    assert (by_score.terms.tolist(), by_score.vague_rows) == ([[-4, -16], [-5, -9]], 1)
    assert (by_score.totals.tolist(), by_score.errors.tolist()) == ([-20, -14], [0.2, 0])
    by_crps = _by_backtest(entrants, Basis.CRPS)
    assert (by_crps.totals.tolist(), by_crps.errors.tolist()) == ([-10, -7], [0, 0])


def likelihoods(name, steps, slope, **scoring):
    scoring = {"parameters": 0, "is_learnt": False, "log_likelihood_error": 0.1, "vague_steps": [1]} | scoring
    return entrant(
        name, steps=steps, cells=steps, log_likelihoods=[slope * step for step in steps], **scoring
    )


@pytest.mark.parametrize(
    ("scoring", "basis", "total", "error"),
    [
        ({}, Basis.LIKELIHOOD, -10, 0.1),
        ({"parameters": 2, "is_learnt": True}, Basis.PENALISED, -12, 0.1),
        (
            {"parameters": 2, "is_learnt": True, "log_evidence": -19, "log_evidence_error": 0.3},
            Basis.EVIDENCE,
            -17,
            0.3,
        ),
    ],
)
def test_likelihoods_meet_on_shared_stretches_after_the_vague_start(scoring, basis, total, error):
    found = _by_likelihood(
        [likelihoods("a", list(range(7)), -1), likelihoods("b", [0, 1, 3, 6], -2, **scoring)]
    )
    assert (found.basis, found.sizes.tolist(), found.vague_rows) == (basis, [2, 3], 1)
    assert (found.totals.tolist(), found.errors.tolist()) == ([-5, total], [0.1, error])


def test_paired_differences_go_by_replication():
    def job(name, replications, values):
        table = pd.DataFrame({"replication": replications, "rmse": values})
        return SimpleNamespace(values={"sampler": name}, results=SimpleNamespace(table=lambda _: table))

    base = job("a", [1, 2, 3, 4], [1, 2, 3, 4.0])
    other = job("b", [1, 3, 4], [2, 6, 9.0])
    sweep = SimpleNamespace(jobs=[base, other], keys=["sampler"], baseline=lambda job: job is other and base)
    table = paired_table(sweep)
    assert (table["sampler"], table["metric"], table["difference"]) == (["b"], ["rmse"], [3])
    assert table["std_error"] == pytest.approx([stats.sem([1, 3, 5])])
