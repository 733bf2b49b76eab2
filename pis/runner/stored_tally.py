"""A tally as progress.json holds it, for this release and the earlier ones."""

from dataclasses import asdict, astuple
from typing import Any

import numpy as np

from pis.core.findings import About, Finding, Gravity
from pis.runner.tally import Compared, Curve, Moments, Seen, Tally
from pis.runner.unit_evidences import UnitEvidences

# Releases up to 0.2 stored a warning's kind and text alone. All kinds but these doubted the sampling.
_EARLIER_KINDS = {
    "misfit": (About.MODEL, Gravity.GRAVE),
    "outlier": (About.MODEL, Gravity.CAUTION),
    "flat": (About.PARAMETERS, Gravity.CAUTION),
    "unchecked": (About.CHECKS, Gravity.CAUTION),
    "no_reference": (About.CHECKS, Gravity.CAUTION),
    "reference_unmixed": (About.CHECKS, Gravity.CAUTION),
    "own_metric": (About.CHECKS, Gravity.CAUTION),
}
_EARLIER_ONCE = ("misfit", "miscalibrated", "second_opinion", "unconfirmed", "unchecked")


def to_stored(tally: Tally) -> dict[str, Any]:
    compared = []
    if tally.compared:
        compared = [*_listed(tally.compared.means), tally.compared.summed_variances]
    return {
        "done": tally.done,
        "failed": tally.failed,
        "reference": tally.reference,
        "metrics": {name: _listed(moments) for name, moments in tally.metrics.items()},
        "curves": {name: [*_listed(curve.values), curve.positions] for name, curve in tally.curves.items()},
        "warnings": {kind: [seen.count, seen.first, seen.finding.text] for kind, seen in tally.seen.items()},
        "findings": {kind: asdict(seen.finding) for kind, seen in tally.seen.items()},
        "failures": tally.failures,
        "notes": tally.notes,
        "agreements": tally.agreements,
        "fit": tally.fit,
        "compared": compared,
        "units": [astuple(tally.unit_evidences), _listed(tally.unit_log_evidences)]
        if tally.unit_evidences.count
        else [],
    }


def from_stored(stored: dict[str, Any]) -> Tally:
    tally = Tally(
        done=stored["done"],
        failed=stored["failed"],
        reference=stored["reference"],
        metrics={name: Moments(*moments) for name, moments in stored["metrics"].items()},
        failures=stored["failures"],
        notes=stored.get("notes", []),
        agreements=stored.get("agreements", []),
        fit=stored.get("fit", {}),
    )
    for name, (count, mean, squares, positions) in stored["curves"].items():
        tally.curves[name] = Curve(Moments(count, _floats(mean), _floats(squares)), np.array(positions))
    if stored.get("compared"):
        count, means, squares, variances = stored["compared"]
        tally.compared = Compared(Moments(count, _floats(means), _floats(squares)), _floats(variances))
    if stored.get("units"):
        (count, *log_sums), (_, means, squares) = stored["units"]
        tally.unit_evidences = UnitEvidences(count, *map(_floats, log_sums))
        tally.unit_log_evidences = Moments(count, _floats(means), _floats(squares))
    for kind, (count, first, text) in stored["warnings"].items():
        fields = stored.get("findings", {}).get(kind)
        finding = _finding(fields) if fields else _earlier_finding(kind, text)
        tally.seen[kind] = Seen(finding, first, count)
    return tally


def _listed(moments: Moments) -> list[Any]:
    return [moments.count, moments.mean, moments.squares]


def _floats(values: Any) -> Any:
    return np.array(values, dtype=float)


def _finding(fields: dict[str, Any]) -> Finding:
    fields = fields | {"about": About(fields["about"]), "gravity": Gravity(fields["gravity"])}
    return Finding(**fields)


def _earlier_finding(kind: str, text: str) -> Finding:
    about, gravity = _EARLIER_KINDS.get(kind, (About.SAMPLING, Gravity.GRAVE))
    return Finding(kind, about, gravity, text, once=kind in _EARLIER_ONCE)
