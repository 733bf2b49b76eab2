"""Running means and standard errors over replications, in memory that does not grow with their number."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pis.checks.agreement import disagreement_warning, in_sds, scattered_ensembles_warning
from pis.core.findings import About, Finding, Gravity
from pis.core.summaries import near
from pis.core.types import Array, Table
from pis.runner.replication import Outcome
from pis.runner.unit_evidences import UnitEvidences

_LISTED_FAILURES = 5
_PLAIN_BIAS = 1.0  # nats


@dataclass
class Moments:
    """Welford's running mean and spread, of numbers or of arrays."""

    count: int = 0
    mean: Any = 0.0
    squares: Any = 0.0  # the sum of squared deviations

    def add(self, value: Any) -> None:
        self.count += 1
        step = value - self.mean
        self.mean = self.mean + step / self.count
        self.squares = self.squares + step * (value - self.mean)

    @property
    def sd(self) -> Any:
        if self.count < 2:
            return self.squares * math.nan
        return np.sqrt(self.squares / (self.count - 1))

    @property
    def standard_error(self) -> Any:
        if self.count < 2:
            return self.squares * math.nan
        return np.sqrt(self.squares / (self.count * (self.count - 1)))


@dataclass
class Curve:
    values: Moments
    positions: Array


@dataclass
class Compared:
    """Some posterior means on data that all replications share."""

    means: Moments
    summed_variances: Any = 0.0  # posterior ones


@dataclass
class Seen:
    """A kind of finding, as the first replication to have it put it."""

    finding: Finding
    first: int
    count: int = 0


@dataclass
class Tally:
    """Outcomes are added in order of replication, so the sums do not depend on who computed them."""

    done: int = 0
    failed: int = 0
    reference: str = ""
    metrics: dict[str, Moments] = field(default_factory=dict)
    curves: dict[str, Curve] = field(default_factory=dict)
    seen: dict[str, Seen] = field(default_factory=dict)  # by kind
    failures: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    agreements: list[str] = field(default_factory=list)  # of the first replication to have any
    fit: dict[str, str] = field(default_factory=dict)
    compared: Compared | None = None
    unit_evidences: UnitEvidences = field(default_factory=UnitEvidences)
    unit_log_evidences: Moments = field(default_factory=Moments)

    def add(self, outcome: Outcome) -> None:
        self.done += 1
        self.reference = self.reference or outcome.reference
        self.notes = self.notes or outcome.notes
        self.agreements = self.agreements or outcome.agreements
        self.fit = self.fit or outcome.fit
        if outcome.compared is not None:
            self._compare(*outcome.compared)
        if outcome.error:
            self.failed += 1
            if len(self.failures) < _LISTED_FAILURES:
                self.failures.append(f"Replication {self.done}: {outcome.error}")
        for name, value in outcome.metrics.items():
            self.metrics.setdefault(name, Moments()).add(value)
        with np.errstate(invalid="ignore", over="ignore"):
            for name, (positions, values) in outcome.curves.items():
                self.curves.setdefault(name, Curve(Moments(), positions)).values.add(values)
            if outcome.unit_evidences is not None:
                self.unit_evidences.add(outcome.unit_evidences)
                self.unit_log_evidences.add(outcome.unit_evidences)
        for finding in outcome.warnings:
            self.seen.setdefault(finding.kind, Seen(finding, first=self.done)).count += 1

    def _compare(self, means: Array, sds: Array, periods: Array) -> None:
        if self.compared is None:
            self.compared = Compared(Moments(mean=means))
        self.compared.means.add(near(means, self.compared.means.mean, periods))
        self.compared.summed_variances = self.compared.summed_variances + sds**2

    def spread(self) -> Array | None:
        """Of the replications' means, in posterior standard deviations."""
        if self.compared is None or self.compared.means.count < 2:
            return None
        means = self.compared.means
        spread = in_sds(means.sd, np.sqrt(self.compared.summed_variances / means.count), means.mean)
        is_known = ~np.isnan(means.mean)  # a unit that failed has no means
        return spread[is_known] if is_known.any() else spread

    def summary(self) -> Table:
        table: Table = {
            "metric": list(self.metrics),
            "value": [moments.mean for moments in self.metrics.values()],
            "std_error": [float(moments.standard_error) for moments in self.metrics.values()],
        }
        if self.failed:
            table["metric"].append("failed_replications")
            table["value"].append(self.failed)
            table["std_error"].append(math.nan)
        return table

    def curve_table(self) -> Table:
        table: Table = {"curve": [], "position": [], "value": [], "std_error": []}
        for name, curve in self.curves.items():
            table["curve"] += [name] * len(curve.positions)
            table["position"] += list(curve.positions)
            table["value"] += list(curve.values.mean)
            table["std_error"] += list(curve.values.standard_error)
        return table

    def findings(self, is_approximate: bool = False) -> list[Finding]:
        """Those of single replications with their counts, and then those of the replications together."""
        counted = [self._counted(seen) for seen in self.seen.values()]
        together = [self._disagreement(is_approximate), self._low_evidence(), self._failures()]
        return counted + [finding for finding in together if finding]

    def _counted(self, seen: Seen) -> Finding:
        if self.done == 1 or seen.finding.once:
            return seen.finding
        count = f"In {seen.count} of {self.done} replications (first in number {seen.first})"
        return replace(seen.finding, message=f"{count}: {seen.finding.message}")

    def _disagreement(self, is_approximate: bool) -> Finding | None:
        spread = self.spread()
        if spread is None or self.compared is None:
            return None
        if is_approximate:
            return scattered_ensembles_warning(spread)
        evidence_sd = self.metrics.get("log_evidence", Moments()).sd
        if self.unit_log_evidences.count > 1:  # each unit's are averaged on their own
            evidence_sd = np.nan_to_num(self.unit_log_evidences.sd).max()
        return disagreement_warning(spread, evidence_sd, self.compared.means.count)

    def _low_evidence(self) -> Finding | None:
        """The slight bias of each unit's log adds up."""
        if self.unit_evidences.count < 2 or "log_evidence" not in self.metrics:
            return None
        bias = self.unit_evidences.log_mean - self.metrics["log_evidence"].mean
        if bias < _PLAIN_BIAS:
            return None
        return Finding(
            "low_evidence",
            About.CHECKS,
            Gravity.CAUTION,
            message=f"log_evidence, a mean of logs summed over the units, is about {bias:.1f} too low.",
            way_out="Use log_mean_evidence, or more particles.",
        )

    def _failures(self) -> Finding | None:
        if not self.failed:
            return None
        return Finding(
            "failed",
            About.SAMPLING,
            Gravity.GRAVE,
            message=f"{self.failed} of {self.done} replications failed and are left out of the means. "
            f"{self.failures[0]}",
        )
