"""Adding the units' own keys to what a learner reports of the shared ones."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pis.core.findings import Finding
from pis.core.types import Array, Estimate, Table
from pis.samplers.diagnostics import listed
from pis.samplers.learning.panel.keys import name_in
from pis.samplers.learning.tables import add_parameters


class Taught(NamedTuple):
    estimate: Estimate
    points: list[Array]  # for each unit, (all its coordinates, n)
    weights: Array


def own_names(units: Sequence[str], names: Sequence[str]) -> list[str]:
    """Key by key, and within a key unit by unit."""
    return [name_in(unit, name) for name in names for unit in units]


def add_own_parameters(estimate: Estimate, units: Sequence[str], tables: Sequence[Table]) -> None:
    """From a table of parameters for each unit."""
    shared = estimate.tables["parameters"]
    names = tables[0]["parameter"]
    whole: Table = {"parameter": [*shared["parameter"], *own_names(units, names)]}
    for column in shared.keys() - whole.keys():
        own = np.column_stack([np.broadcast_to(table[column], len(names)) for table in tables])
        whole[column] = np.append(np.broadcast_to(shared[column], len(shared["parameter"])), own)
    add_parameters(estimate, {column: whole[column] for column in shared})


def summarised(units: Sequence[str], findings: Sequence[Sequence[Finding | None]]) -> list[Finding]:
    """One of each kind, in the words of the first unit that has it."""
    by_kind: dict[str, dict[str, Finding]] = defaultdict(dict)
    for unit, its_findings in zip(units, findings, strict=True):
        for finding in filter(None, its_findings):
            by_kind[finding.kind][unit] = finding
    summaries = []
    for kind, by_unit in by_kind.items():
        first, finding = next(iter(by_unit.items()))
        place = f"In unit {first}"
        if len(by_unit) > 1:
            place = f"In {len(by_unit)} of {len(units)} units ({listed(list(by_unit))}), as in {first}"
        summaries.append(replace(finding, kind=f"own_{kind}", message=f"{place}: {finding.message}"))
    return summaries
