"""A panel's scoring.json, in which the units follow one another as one long series."""

import hashlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pis.core.findings import About
from pis.core.types import Estimate
from pis.runner.backtesting import KIND
from pis.runner.job import Panel
from pis.runner.replication import Outcome
from pis.runner.scoring import FILE, scoring_file

Scoring = dict[str, Any]


def add_scoring(
    outcome: Outcome, panel: Panel, units: Mapping[str, Outcome], learnt: Estimate | None
) -> None:
    if not all(FILE in unit.tables for unit in units.values()):
        return
    scorings = {name: unit.tables[FILE]["content"] for name, unit in units.items()}
    first = next(iter(scorings.values()))
    # A step is kept free before each unit, for its entry of no rows.
    lengths = [1 + scoring["lost_rows"] + panel.rows_of(name) for name, scoring in scorings.items()]
    offsets = dict(zip(scorings, np.cumsum([0, *lengths]).tolist(), strict=False))
    digests = repr([(name, scoring["data"]) for name, scoring in scorings.items()])
    content = {
        "format_version": first["format_version"],
        "data": hashlib.sha256(digests.encode()).hexdigest(),
        "measures": first["measures"],
        "lost_rows": first["lost_rows"],
        "offsets": offsets,
        "vague_steps": [offsets[name] + step for name in scorings for step in scorings[name]["vague_steps"]],
        "is_doubted": any(scoring["is_doubted"] for scoring in scorings.values())
        or _is_doubted(learnt, first),
    }
    if "steps" in first:
        content |= _likelihood(scorings, offsets) | _learning(panel, list(scorings.values()), learnt)
    outcome.tables[FILE] = scoring_file(content)


def _is_doubted(learnt: Estimate | None, scoring: Scoring) -> bool:
    grave = [finding for finding in learnt.warnings if finding.is_grave] if learnt else []
    if "steps" not in scoring:
        return any(finding.kind.startswith(KIND) for finding in grave)
    return any(finding.about in (About.SAMPLING, About.PARAMETERS) for finding in grave)


def _likelihood(scorings: Mapping[str, Scoring], offsets: Mapping[str, int]) -> Scoring:
    if not all(scoring["steps"] for scoring in scorings.values()):
        return {"steps": []}
    content: Scoring = {
        "steps": [offsets[name] + step for name in scorings for step in scorings[name]["steps"]],
        "log_likelihood_error": math.hypot(
            *(scoring["log_likelihood_error"] for scoring in scorings.values())
        ),
    }
    for name in ("cells", "log_likelihoods"):
        content[name] = np.concatenate(
            [np.diff(each[name], prepend=0) for each in scorings.values()]
        ).cumsum()
    return content


def _learning(panel: Panel, scorings: list[Scoring], learnt: Estimate | None) -> Scoring:
    counted_again = (len(scorings) - 1) * panel.shared
    learning = {
        "parameters": sum(scoring["parameters"] for scoring in scorings) - counted_again,
        "is_learnt": scorings[0]["is_learnt"],
    }
    if all("log_evidence" in scoring for scoring in scorings):
        return learning | {
            "log_evidence": sum(scoring["log_evidence"] for scoring in scorings),
            "log_evidence_error": math.hypot(*(scoring["log_evidence_error"] for scoring in scorings)),
        }
    has_meaning = all("evidence_offset" in scoring for scoring in scorings)
    if not (has_meaning and learnt and learnt.log_evidence and "log_evidence_error" in learnt.metrics):
        return learning
    return learning | {
        "log_evidence": learnt.log_evidence + sum(scoring["evidence_offset"] for scoring in scorings),
        "log_evidence_error": learnt.metrics["log_evidence_error"],
    }
