"""Which warnings doubt a wrong answer, and which are true of the problem."""

from enum import StrEnum
from typing import Any


class Fact(StrEnum):
    EDGE = "edge"
    UNIDENTIFIED = "unidentified"
    MODES = "several modes"
    FEW_ROWS = "few rows"
    MISFIT = "misfit"
    UNBOUNDED = "unbounded"  # there is no maximum, and no posterior


# A kind of finding is true if one of its facts holds. Any other kind is a false alarm on an accurate run.
_CLAIMS = {
    "flat": {Fact.EDGE, Fact.UNIDENTIFIED},
    "edge": {Fact.EDGE},
    "boundary": {Fact.EDGE},
    "unidentified": {Fact.UNIDENTIFIED},
    "several_modes": {Fact.MODES},
    "few_rows": {Fact.FEW_ROWS},
    "misfit": {Fact.MISFIT},
}
# States and forecasts rest on the parameters, and forecasts on the states.
_DOUBTED_BY = {
    "parameters": {"sampling", "parameters"},
    "states": {"sampling", "parameters", "states"},
    "forecast": {"sampling", "parameters", "states", "forecast"},
}


def is_true(finding: dict[str, Any], facts: set[Fact]) -> bool:
    return bool(_CLAIMS.get(finding["kind"], set()) & facts)


def is_doubted(part: str, findings: list[dict[str, Any]], facts: set[Fact]) -> bool:
    for finding in findings:
        is_grave = finding["gravity"] == "grave"
        if is_grave and finding["about"] in _DOUBTED_BY[part]:
            return True
        # Where no answer exists, the data and the model are rightly blamed.
        if Fact.UNBOUNDED in facts and is_grave and finding["about"] in ("model", "file"):
            return True
    return False
