"""Saying once what holds for many units of a panel, so that hundreds of them make a short page."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from pis.core.findings import About, Finding, Gravity

_MOST_NAMED = 4
_LONGEST_NAME = 40
_NUMBER = re.compile(r"-?\d[\d.,:e+-]*")


def counted_units(names: Sequence[str], total: int) -> str:
    """Such as "2 of 50 units (Leeds, York)"."""
    if len(names) == total:
        return f"all {total} units" if total > 1 else "the one unit"
    shown = [name[:_LONGEST_NAME] for name in names[:_MOST_NAMED]]
    if len(names) > _MOST_NAMED:
        shown.append("...")
    return f"{len(names)} of {total} units ({', '.join(shown)})"


def why_all_fail(reasons: Mapping[str, str]) -> str:
    name, reason = next(iter(reasons.items()))
    if len(set(reasons.values())) == 1:
        return reason
    return f"Every unit fails. In {name[:_LONGEST_NAME]}: {reason}"


def failure_warning(reasons: Mapping[str, str], total: int, kind: str) -> Finding | None:
    if not reasons:
        return None
    return Finding(
        kind,
        About.FILE,
        Gravity.GRAVE,
        message=f"Failed, and left out of all results and sums: {_where(reasons, total)}: {next(iter(reasons.values()))}",
    )


def _where(texts: Mapping[str, str], total: int) -> str:
    """The units that have such a text, and whose is quoted."""
    where = counted_units(list(texts), total)
    if len(set(texts.values())) == 1:
        return where
    return f"{where}; in {next(iter(texts))[:_LONGEST_NAME]}"


def merged_findings(by_unit: Mapping[str, Iterable[Finding]]) -> list[Finding]:
    """One of each kind, in the words of the first unit in which it is gravest."""
    by_kind: dict[str, dict[str, Finding]] = defaultdict(dict)
    for name, findings in by_unit.items():
        for finding in findings:
            by_kind[finding.kind][name] = finding
    merged = []
    for findings_of_kind in by_kind.values():
        gravest_first = sorted(findings_of_kind.items(), key=lambda entry: not entry[1].is_grave)
        quoted = gravest_first[0][1]
        where = _where({name: finding.message for name, finding in gravest_first}, len(by_unit))
        merged.append(replace(quoted, message=f"In {where}: {quoted.message}"))
    return merged


def merged_remarks(by_unit: Mapping[str, Iterable[str]], of_all: bool = False) -> list[str]:
    """Those that differ only in their numbers count as one. One that every unit has word for word stands alone.

    `of_all` leaves out those that some unit lacks.
    """
    by_form: dict[str, dict[str, str]] = defaultdict(dict)
    for name, remarks in by_unit.items():
        for remark in remarks:
            by_form[_NUMBER.sub("#", remark)].setdefault(name, remark)
    merged = []
    for texts in by_form.values():
        quoted = next(iter(texts.values()))
        if len(texts) == len(by_unit) and len(set(texts.values())) == 1:
            merged.append(quoted)
        elif len(texts) == len(by_unit) or not of_all:
            merged.append(_with_aside(quoted, _whose(texts, len(by_unit))))
    return merged


def _whose(texts: Mapping[str, str], total: int) -> str:
    first = next(iter(texts))[:_LONGEST_NAME]
    if len(texts) == 1:
        return f"in {first}"
    if len(set(texts.values())) == 1:
        return f"in {len(texts)} of {total} units"
    return f"in {first}, and the like in {len(texts) - 1} more"


def _with_aside(remark: str, aside: str) -> str:
    if remark.endswith("."):
        return f"{remark[:-1]} [{aside}]."
    return f"{remark} [{aside}]"
