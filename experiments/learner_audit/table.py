"""The counts, by kind of problem and sampler."""

from collections import Counter

from experiments.learner_audit.draw import Kind
from experiments.learner_audit.judge import Record
from pis.report.tables import Rows

SAMPLERS = ("learn", "mle")
_HEADER = [
    "Problems",
    "Sampler",
    "Runs",
    "Refused",
    "No answer",
    "Wrong",
    "Wrong and silent",
    "Accurate",
    "Truly warned",
    "Accurate but warned",
]


def _share(part: int, whole: int) -> str:
    return f"{part} ({part / whole:.1%})" if whole else ""


def _counts(records: list[Record]) -> list[str]:
    """Silent runs are a share of all runs, and false alarms of the accurate ones."""
    count = Counter(record["outcome"] for record in records)
    runs = len(records) - count["unjudged"]
    accurate = count["accurate"] + count["truly warned"] + count["falsely warned"]
    return [
        str(runs),
        str(count["refused"]),
        str(count["out of time"] + count["crashed"]),
        str(count["wrong and loud"] + count["wrong and silent"]),
        _share(count["wrong and silent"], runs),
        str(accurate),
        str(count["truly warned"]),
        _share(count["falsely warned"], accurate),
    ]


def table(records: list[Record]) -> Rows:
    rows = [_HEADER]
    for kind in (*Kind, "all"):
        for sampler in SAMPLERS:
            runs = [run for run in records if kind in ("all", run["kind"]) and run["sampler"] == sampler]
            if runs:
                rows.append([kind.replace("_", " "), sampler, *_counts(runs)])
    return [*rows, ["all", "both", *_counts(records)]]
