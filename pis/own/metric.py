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
from pis.own.calls import guarded
from pis.own.told import parameters_of

_OFFERED = ("mean", "sd", "log_evidence", "truth", "exact_mean", "exact_sd", "y", "variables")


@dataclass
class OwnMetric:
    name: str
    plugin: Any

    def __post_init__(self) -> None:
        self.wanted = [parameter.name for parameter in parameters_of(self.plugin.score)]
        for name in self.wanted:
            if name not in _OFFERED:
                raise PisError(
                    f"metric={self.name}: score names {name}. {suggest(name, _OFFERED, 'It may name')}"
                )

    def _scores(self, known: dict[str, Any], answer: Estimate) -> dict[str, float]:
        known = known | {"mean": answer.mean, "sd": answer.sd, "log_evidence": answer.log_evidence}
        if any(known[name] is None for name in self.wanted):
            return {}
        what = f"metric={self.name}: score"
        returned = guarded(what, self.plugin.score, **{name: copy(known[name]) for name in self.wanted})
        if isinstance(returned, dict):
            named = {f"{self.name}_{key}": value for key, value in returned.items()}
        else:
            named = {self.name: returned}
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
        known = {
            "truth": data.truth,
            "y": data.values,
            "variables": list(model.variables),
            "exact_mean": None if exact is None else exact.mean,
            "exact_sd": None if exact is None else exact.sd,
        }
        scores = self._scores(known, estimate)
        if not scores or not np.isfinite(list(scores.values())).all():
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
            scores |= {f"exact_{name}": value for name, value in self._scores(known, exact).items()}
        for name in scores:
            if name in metrics:
                raise PisError(
                    f"metric={self.name} gives {name}, which is a metric already. Rename its YAML file."
                )
        metrics |= scores
