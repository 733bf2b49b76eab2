"""Which jobs of a sweep can be compared, and on what: their scores on the rows that all of them predict."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from enum import StrEnum
from functools import reduce
from typing import Any

import numpy as np

from pis.checks.measure import Measure
from pis.core.types import Array
from pis.runner.scoring import FILE
from pis.runner.store import read_json
from pis.runner.sweeps import Sweep, SweptJob, label


class Basis(StrEnum):
    LOG_SCORE = "log_score"
    CRPS = "crps"
    EVIDENCE = "log_evidence"
    PENALISED = "penalised_log_likelihood"
    LIKELIHOOD = "log_likelihood"


@dataclass
class Entrant:
    job: SweptJob
    scoring: dict[str, Any]  # its scoring.json

    @property
    def name(self) -> str:
        return label(self.job.values)

    @property
    def backtest(self) -> int:
        return int(self.job.results.info["config"]["backtest"])

    @property
    def measures(self) -> tuple[str, ...]:
        return tuple(sorted(self.scoring["measures"]))


@dataclass
class Contest:
    """Higher is better, so a CRPS is negated."""

    entrants: list[Entrant]
    basis: Basis
    terms: Array  # (entrants, stretches of rows)
    sizes: Array  # the rows in each stretch
    totals: Array  # the terms' sums, with any penalty
    errors: Array  # Monte Carlo, of the totals
    vague_rows: int  # that were left out
    remarks: list[str] = field(default_factory=list)


def contests_of(sweep: Sweep) -> tuple[list[Contest], list[str]]:
    """Also why the jobs are not all in one, in sentences. Both are empty if the sweep ranks nothing."""
    entrants = [
        Entrant(job, read_json(job.results.folder / FILE))
        for job in sweep.jobs
        if (job.results.folder / FILE).exists()
    ]
    if not entrants:
        return [], []
    entrants = [entrant for entrant in entrants if entrant.backtest or entrant.scoring["steps"]]
    entered = [entrant.job.values for entrant in entrants]
    refusals = [
        f"{label(job.values)} is not ranked, since it has no likelihood by row."
        for job in sweep.jobs
        if job.values not in entered
    ]
    groups = _grouped(entrants, lambda entrant: (entrant.scoring["data"], entrant.backtest))
    if len(groups) > 1:
        refusals.append(
            "Jobs that score different rows or columns are incomparable, so only those that share theirs are ranked."
        )
    contests = []
    for group in groups:
        contests += _contests_on_one_file(group, refusals)
    return contests, list(dict.fromkeys(refusals))


def _grouped(entrants: list[Entrant], key: Callable[[Entrant], Hashable]) -> list[list[Entrant]]:
    groups: dict[Hashable, list[Entrant]] = {}
    for entrant in entrants:
        groups.setdefault(key(entrant), []).append(entrant)
    return list(groups.values())


def _contests_on_one_file(entrants: list[Entrant], refusals: list[str]) -> list[Contest]:
    kinds = _grouped(entrants, lambda entrant: entrant.measures)
    if len(kinds) > 1:
        is_by_crps = all(math.isfinite(entrant.job.metric("crps")[0]) for entrant in entrants)
        refusals.append(_unlike_measures(entrants, is_by_crps))
        if is_by_crps:
            return _with_rows([_by_backtest(entrants, Basis.CRPS)], refusals)
    rivals = [kind for kind in kinds if len(kind) > 1]
    contests = [
        _by_backtest(kind, Basis.LOG_SCORE) if kind[0].backtest else _by_likelihood(kind) for kind in rivals
    ]
    for contest in contests:
        if Measure.UNKNOWN in contest.entrants[0].measures:
            contest.remarks.append(
                "The data are whole numbers. This assumes that all the models give probabilities, or all densities."
            )
    return _with_rows(contests, refusals)


def _with_rows(contests: list[Contest], refusals: list[str]) -> list[Contest]:
    if not all(contest.sizes.sum() for contest in contests):
        refusals.append(
            "The models are incomparable: no row is scored by all of them after their vague starts."
        )
    return [contest for contest in contests if contest.sizes.sum()]


def _unlike_measures(entrants: list[Entrant], is_by_crps: bool) -> str:
    reason = "A probability of counts and a density of levels are incomparable"
    if is_by_crps:
        return f"{reason}, so their log scores are not used."
    if any(Measure.UNKNOWN in entrant.measures for entrant in entrants):
        return f"{reason}, and a model without sample_observation could give either. With it, backtest=N ranks by CRPS."
    return f"{reason}. Add backtest=N, which ranks them by CRPS."


def _vague_steps(entrants: list[Entrant]) -> Array:
    return np.unique([step for entrant in entrants for step in entrant.scoring["vague_steps"]])


def _by_backtest(entrants: list[Entrant], basis: Basis) -> Contest:
    """One step ahead, on the rows of which all score the same cells."""
    by_step = [_backtest_rows(entrant, basis) for entrant in entrants]
    shared = reduce(np.intersect1d, [rows.index for rows in by_step])
    cells = np.array([rows.loc[shared, "count"] for rows in by_step])
    is_vague = np.isin(shared, _vague_steps(entrants))
    steps = shared[(cells == cells[0]).all(axis=0) & ~is_vague]
    sizes = np.ones(len(steps))
    terms = np.array([rows.loc[steps, "sum"] for rows in by_step])
    errors = np.nan_to_num([entrant.job.metric("log_score_error")[0] for entrant in entrants]) * len(steps)
    if basis is Basis.CRPS:
        terms = -terms / by_step[0].loc[steps, "count"].sum()
        errors[:] = 0.0
    return Contest(entrants, basis, terms, sizes, terms.sum(axis=1), errors, int(is_vague.sum()))


def _backtest_rows(entrant: Entrant, basis: Basis) -> Any:
    table = entrant.job.results.table("backtest")
    table = table[table["horizon"] == 1]
    steps = table["step"] + entrant.scoring["lost_rows"]
    if "offsets" in entrant.scoring:  # a panel's units follow one another
        steps += table["group"].map(entrant.scoring["offsets"])
    return table.groupby(steps)[basis.value].agg(["sum", "count"])


def _by_likelihood(entrants: list[Entrant]) -> Contest:
    """Over the stretches between the steps at which all have a total."""
    ends = reduce(np.intersect1d, [entrant.scoring["steps"] for entrant in entrants])
    ends = np.asarray(ends, int)
    terms = np.array([_in_stretches(entrant, "log_likelihoods", ends) for entrant in entrants])
    cells = np.array([_in_stretches(entrant, "cells", ends) for entrant in entrants])
    sizes = np.diff(ends, prepend=0)
    is_vague = np.isin(np.arange(len(ends)), np.searchsorted(ends, _vague_steps(entrants)))
    is_alike = (cells == cells[0]).all(axis=0)
    is_kept = is_alike & (cells[0] > 0) & ~is_vague

    scorings = [entrant.scoring for entrant in entrants]
    penalties = np.array([scoring["parameters"] for scoring in scorings], float)
    errors = np.array([scoring["log_likelihood_error"] for scoring in scorings])
    basis = Basis.PENALISED if penalties.any() else Basis.LIKELIHOOD
    if is_alike.all() and _evidences_compare(scorings):
        basis = Basis.EVIDENCE
        for k, scoring in enumerate(scorings):
            if scoring["is_learnt"]:  # what its priors cost
                penalties[k] = scoring["log_likelihoods"][-1] - scoring["log_evidence"]
                errors[k] = scoring["log_evidence_error"]
    terms = terms[:, is_kept]
    totals = terms.sum(axis=1) - penalties
    return Contest(entrants, basis, terms, sizes[is_kept], totals, errors, int(sizes[is_vague].sum()))


def _in_stretches(entrant: Entrant, name: str, ends: Array) -> Array:
    running = np.array(entrant.scoring[name])[np.searchsorted(entrant.scoring["steps"], ends)]
    return np.diff(running, prepend=0)


def _evidences_compare(scorings: list[dict[str, Any]]) -> bool:
    """Rows that are vague for every model say nothing of its parameters, and so can be taken out of its evidence."""
    learnt = [scoring for scoring in scorings if scoring["is_learnt"]]
    start_alike = all(scoring["vague_steps"] == scorings[0]["vague_steps"] for scoring in scorings)
    return bool(learnt) and start_alike and all("log_evidence" in scoring for scoring in learnt)
