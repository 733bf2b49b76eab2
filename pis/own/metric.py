"""A user's metric, applied to the sampler's answer and to the yardstick's."""

from copy import copy
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from pis.contract.model import Model
from pis.core.errors import PisError
from pis.core.findings import About, Finding, Gravity
from pis.core.settings import suggest
from pis.core.types import Dataset, Estimate
from pis.own.calls import guarded, parameters_of

_OFFERED = ("mean", "sd", "log_evidence", "truth", "exact_mean", "exact_sd", "y", "variables")


@dataclass
class OwnMetric:
    name: str
    plugin: Any

    def __post_init__(self) -> None:
        self.wanted = [parameter.name for parameter in parameters_of(self.plugin.score)]
        for name in set(self.wanted) - set(_OFFERED):
            raise PisError(
                f"metric={self.name}: score names {name}. {suggest(name, _OFFERED, 'It may name')}"
            )

    def _scores(self, known: dict[str, Any], answer: Estimate) -> dict[str, float]:
        known = known | {"mean": answer.mean, "sd": answer.sd, "log_evidence": answer.log_evidence}
        if any(known[name] is None for name in self.wanted):
            return {}
        what = f"metric={self.name}: score"
        found = guarded(what, self.plugin.score, **{name: copy(known[name]) for name in self.wanted})
        named = (
            {f"{self.name}_{key}": found[key] for key in found}
            if isinstance(found, dict)
            else {self.name: found}
        )
        if not all(isinstance(value, Real | np.bool_) for value in named.values()):
            raise PisError(f"{what} should return a number, or a dict of numbers.")
        return {name: float(value) for name, value in named.items()}

    def add(
        self,
        metrics: dict[str, float],
        model: Model,
        data: Dataset,
        estimate: Estimate,
        exact: Estimate | None,
    ) -> None:
        known: dict[str, Any] = {"truth": data.truth, "y": data.values, "variables": list(model.variables)}
        known |= {"exact_mean": exact and exact.mean, "exact_sd": exact and exact.sd}
        found = self._scores(known, estimate)
        if not found or not np.isfinite(list(found.values())).all():
            estimate.warnings.add(
                Finding(
                    "own_metric",
                    About.CHECKS,
                    Gravity.CAUTION,
                    message=f"metric={self.name} has no value: it is not finite, or this run lacks "
                    f"one of {', '.join(self.wanted)}.",
                )
            )
        if exact is not None and "exact_mean" not in self.wanted:
            found |= {f"exact_{name}": value for name, value in self._scores(known, exact).items()}
        for name in found.keys() & metrics.keys():
            raise PisError(
                f"metric={self.name} gives {name}, which is a metric already. Rename its YAML file."
            )
        metrics |= found
