"""A sweep's ranking of the models of one file: which predicts best, by how much, and whether the data can tell."""

import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from pis.checks.paired import LEAST_NATS, paired_error
from pis.core.types import Array, Table
from pis.report.contests import Basis, Contest, Entrant, contests_of
from pis.report.tables import Rows, with_error
from pis.runner.sweeps import Sweep

_MONTE_CARLO_ERRORS = 2.0

_BASES = {
    Basis.LOG_SCORE: "the backtest's total log score",
    Basis.CRPS: "the backtest's mean CRPS",
    Basis.EVIDENCE: "the log-evidence",
    Basis.PENALISED: "the log-likelihood at the fitted parameters, less one for each of them (Akaike's penalty),",
    Basis.LIKELIHOOD: "the log-likelihood at the given parameters",
}


class Verdict(StrEnum):
    BEST = "best"
    WORSE = "clearly worse"
    CLOSE = "cannot tell"
    UNTESTED = "too few rows to tell"
    DOUBTED = "in doubt"


@dataclass(frozen=True)
class Place:
    entrant: Entrant
    score: float
    difference: float  # from the best
    std_error: float
    verdict: Verdict


@dataclass(frozen=True)
class Ranking:
    contest: Contest
    places: list[Place]  # the best first

    @property
    def heading(self) -> str:
        better = "lower" if self.contest.basis is Basis.CRPS else "higher"
        rows = f"{self.contest.sizes.sum():.0f} rows"
        return f"Ranking by {_BASES[self.contest.basis]} on {rows}; {better} is better"

    def rows(self, keys: list[str]) -> Rows:
        body = [
            [
                str(rank),
                *(place.entrant.job.values[key] for key in keys),
                f"{place.score:.4g}" if self.contest.basis is Basis.CRPS else f"{place.score:.2f}",
                with_error(place.difference, place.std_error) if rank > 1 else "",
                place.verdict,
            ]
            for rank, place in enumerate(self.places, start=1)
        ]
        return [["rank", *keys, self.contest.basis, "paired difference from the best", "verdict"], *body]

    def sentences(self) -> list[str]:
        sentences = [self._conclusion(), *self.contest.remarks]
        if self.contest.vague_rows:
            sentences.append(
                f"{self.contest.vague_rows} row(s) are left out, since a vague start decides their scores."
            )
        if self._differs_from_evidence():
            sentences.append("Go by this table, and not by the jobs' own log_evidence.")
        if self.contest.basis is Basis.PENALISED:
            sentences.append("The parameters have seen these rows; backtest=N is the stricter test.")
        return sentences

    def _differs_from_evidence(self) -> bool:
        """Whether that would put the jobs in another order."""
        evidences = [place.entrant.job.metric("log_evidence")[0] for place in self.places]
        return bool((np.diff(evidences) > 0).any())

    def _conclusion(self) -> str:
        best, *others = self.places
        if doubted := [place.entrant.name for place in self.places if place.entrant.scoring["is_doubted"]]:
            return f"{best.entrant.name} leads, but the scores of {'; '.join(doubted)} are in doubt: see the warnings."
        if close := [place.entrant.name for place in others if place.verdict is not Verdict.WORSE]:
            return f"{best.entrant.name} leads, but these data cannot tell it from {'; '.join(close)}."
        return f"{best.entrant.name} predicts clearly best."


def rankings_of(sweep: Sweep) -> tuple[list[Ranking], list[str]]:
    """One for each set of jobs that can be compared, and why there is not just one."""
    contests, refusals = contests_of(sweep)
    return [ranked(contest) for contest in contests], refusals


def ranked(contest: Contest) -> Ranking:
    order = np.argsort(-contest.totals, kind="stable")
    return Ranking(contest, [_place(contest, k, order[0]) for k in order])


def _place(contest: Contest, k: int, best: int) -> Place:
    sign = -1 if contest.basis is Basis.CRPS else 1
    score = sign * float(contest.totals[k])
    if k == best:
        return Place(contest.entrants[k], score, 0.0, math.nan, Verdict.BEST)
    shortfall = float(contest.totals[best] - contest.totals[k])
    differences = contest.terms[best] - contest.terms[k]
    least_margin = 0.0 if contest.basis is Basis.CRPS else LEAST_NATS
    of_rows = paired_error(differences, contest.sizes, len(contest.entrants) - 1, least_margin)
    of_sampling = math.hypot(contest.errors[best], contest.errors[k])
    margin = of_rows.margin
    if math.isnan(margin) and contest.basis is Basis.EVIDENCE:
        margin = LEAST_NATS  # a static model's rows have no terms, but this is a Bayes factor
    verdict = Verdict.CLOSE
    if any(contest.entrants[j].scoring["is_doubted"] for j in (k, best)):
        verdict = Verdict.DOUBTED
    elif math.isnan(margin):
        verdict = Verdict.UNTESTED
    elif shortfall > math.hypot(margin, _MONTE_CARLO_ERRORS * of_sampling) or _is_hopeless(
        contest, differences
    ):
        verdict = Verdict.WORSE
    std_error = math.hypot(of_rows.std_error, of_sampling)
    return Place(contest.entrants[k], score, -sign * shortfall, std_error, verdict)


def _is_hopeless(contest: Contest, differences: Array) -> bool:
    """Far worse at a typical row. Its losses may vary so slowly that the paired test has nothing to go on."""
    if contest.basis is Basis.CRPS or not differences.size:
        return False
    return bool(np.median(differences / contest.sizes) > LEAST_NATS)


def ranking_table(rankings: list[Ranking], keys: list[str]) -> Table:
    """ranking.csv."""
    lines = [
        {key: place.entrant.job.values[key] for key in keys}
        | {
            "ranking": number,
            "rank": rank,
            "basis": ranking.contest.basis.value,
            "rows": int(ranking.contest.sizes.sum()),
            "score": place.score,
            "difference": place.difference,
            "std_error": place.std_error,
            "verdict": place.verdict.value,
        }
        for number, ranking in enumerate(rankings, start=1)
        for rank, place in enumerate(ranking.places, start=1)
    ]
    return {name: [line[name] for line in lines] for name in lines[0]}
