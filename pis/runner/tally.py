"""Running means and standard errors over replications, in memory that does not grow with their number."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pis.checks.agreement import in_sds
from pis.core.summaries import near
from pis.core.types import Array, Table
from pis.runner.replication import Outcome

_LISTED_FAILURES = 5
_DISAGREEING_SDS, _DISAGREEING_NATS = 0.4, 1.5
_ONCE = (
    "misfit",
    "miscalibrated",
    "second_opinion",
    "unconfirmed",
    "unchecked",
    "covariance",
    "unbuilt",
)  # of the first replication alone


def _welford(moments: list[Any], value: Any) -> None:
    """moments is [count, mean, sum of squared deviations]."""
    moments[0] += 1
    step = value - np.asarray(moments[1]) if isinstance(value, np.ndarray) else value - moments[1]
    moments[1] = moments[1] + step / moments[0]
    moments[2] = moments[2] + step * (value - moments[1])


def _standard_error(count: int, squares: Any) -> Any:
    return (
        np.sqrt(np.asarray(squares) / (count * (count - 1))) if count > 1 else np.asarray(squares) * math.nan
    )


@dataclass
class Tally:
    """Outcomes are added in order of replication, so the sums do not depend on who computed them."""

    done: int = 0
    failed: int = 0
    reference: str = ""
    metrics: dict[str, list[Any]] = field(default_factory=dict)
    curves: dict[str, list[Any]] = field(default_factory=dict)  # as metrics, then the positions
    warnings: dict[str, list[Any]] = field(
        default_factory=dict
    )  # kind -> [count, first replication, message]
    failures: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    fit: dict[str, str] = field(default_factory=dict)
    compared: list[Any] = field(default_factory=list)  # on a file: as metrics, then the summed variances

    def add(self, outcome: Outcome) -> None:
        self.done += 1
        self.reference, self.notes = self.reference or outcome.reference, self.notes or outcome.notes
        self.fit = self.fit or outcome.fit
        if outcome.compared is not None:
            means, sds, periods = outcome.compared
            self.compared = self.compared or [0, means, 0.0, 0.0]
            _welford(self.compared, near(means, np.asarray(self.compared[1]), periods))
            self.compared[3] = self.compared[3] + sds**2
        if outcome.error:
            self.failed += 1
            if len(self.failures) < _LISTED_FAILURES:
                self.failures.append(f"Replication {self.done}: {outcome.error}")
        for name, value in outcome.metrics.items():
            _welford(self.metrics.setdefault(name, [0, 0.0, 0.0]), value)
        with np.errstate(invalid="ignore", over="ignore"):
            for name, (positions, values) in outcome.curves.items():
                _welford(self.curves.setdefault(name, [0, 0.0, 0.0, positions]), values)
        for kind, message in outcome.warnings.items():
            self.warnings.setdefault(kind, [0, self.done, message])[0] += 1

    def spread(self) -> Array | None:
        """Of the replications' means, in posterior standard deviations."""
        if not self.compared or self.compared[0] < 2:
            return None
        count, means, squares, variances = map(np.asarray, self.compared)
        return in_sds(np.sqrt(squares / (count - 1)), np.sqrt(variances / count), means)

    def disagreement(self) -> str:
        if (spread := self.spread()) is None:
            return ""
        count, _, squares = self.metrics.get("log_evidence", [0, 0, 0])
        noise = math.sqrt(squares / (count - 1)) if count > 1 else 0.0
        # The largest of many noisy spreads overstates, so few replications get more room.
        if noise > _DISAGREEING_NATS:
            fault = f"the log-evidence varies by {noise:.3g}"
        elif spread.max() > _DISAGREEING_SDS * (1 + 1 / self.compared[0]):
            fault = f"a mean varies by {spread.max():.2g} posterior standard deviations"
        else:
            return ""
        return f"The replications disagree: from one to the next, {fault}. Use particles=auto, or another sampler."

    def summary(self) -> Table:
        rows = [
            (name, mean, float(_standard_error(n, squares)))
            for name, (n, mean, squares) in self.metrics.items()
        ]
        if self.failed:
            rows.append(("failed_replications", self.failed, math.nan))
        return {name: [row[k] for row in rows] for k, name in enumerate(("metric", "value", "std_error"))}

    def curve_table(self) -> Table:
        table: Table = {"curve": [], "position": [], "value": [], "std_error": []}
        for name, (count, mean, squares, positions) in self.curves.items():
            table["curve"] += [name] * len(positions)
            table["position"] += list(positions)
            table["value"] += list(mean)
            table["std_error"] += list(_standard_error(count, squares))
        return table

    def messages(self) -> list[str]:
        lines = [
            message
            if self.done == 1 or kind in _ONCE
            else f"In {count} of {self.done} replications (first in number {first}): {message}"
            for kind, (count, first, message) in self.warnings.items()
        ]
        lines += filter(None, [self.disagreement()])
        if self.failed:
            lines.append(
                f"{self.failed} of {self.done} replications failed and are left out of the means. "
                f"{self.failures[0]}"
            )
        return lines
