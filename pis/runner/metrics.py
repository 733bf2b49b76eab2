"""How far an estimate is from the truth and from the exact answer."""

import math
from typing import Any

import numpy as np

from pis.core.summaries import wrap
from pis.core.types import Array, Dataset, Estimate
from pis.models.protocols import periods_of


def rms(values: Array) -> float:
    """Over the entries that are known."""
    known = values[~np.isnan(values)]
    return math.sqrt(known @ known / known.size) if known.size else math.nan


class Scorer:
    """Errors are taken over the model's `scored` variables (default: all), the short way round on circles."""

    def __init__(self, model: Any, data: Dataset) -> None:
        scored = getattr(model, "scored", None)
        self.columns = [model.variables.index(name) for name in scored] if scored else slice(None)
        self.periods, self.truth = periods_of(model)[self.columns], data.truth

    def error(self, values: Array, target: Array) -> Array:
        difference = values[:, self.columns] - target[:, self.columns]
        return wrap(difference, self.periods) if self.periods.any() else difference

    def _coverage(self, estimate: Estimate, truth: Array, levels: list[float]) -> float:
        if estimate.quantiles is None or 0.05 not in levels or 0.95 not in levels:
            return math.nan
        offset = self.error(truth, estimate.mean)
        low, high = (
            self.error(estimate.quantiles[..., levels.index(level)], estimate.mean) for level in (0.05, 0.95)
        )
        known = ~np.isnan(offset + low)
        return float(((low <= offset) & (offset <= high))[known].mean()) if known.any() else math.nan

    def metrics(self, estimate: Estimate, exact: Estimate | None, levels: list[float]) -> dict[str, float]:
        found: dict[str, float] = {}
        if self.truth is not None:
            size = rms(self.truth[:, self.columns])
            for prefix, answer in (("", estimate), ("exact_", exact)):
                if answer is not None:
                    found[f"{prefix}rmse"] = error = rms(self.error(answer.mean, self.truth))
                    found[f"{prefix}nrmse"] = error / size if size else math.nan
            found["coverage"] = self._coverage(estimate, self.truth, levels)
        if exact is not None:
            found["distance_to_exact"] = rms(self.error(estimate.mean, exact.mean))
        if estimate.log_evidence is not None:
            found["log_evidence"] = estimate.log_evidence
        if exact is not None and exact.log_evidence is not None:
            found["exact_log_evidence"] = exact.log_evidence
            if estimate.log_evidence is not None:
                found["evidence_ratio"] = math.exp(min(estimate.log_evidence - exact.log_evidence, 300.0))
        if estimate.smoothed is not None:
            for name, value in self.metrics(estimate.smoothed, exact and exact.smoothed, levels).items():
                prefix = "exact_" if name.startswith("exact_") else ""
                found[f"{prefix}smoothed_{name.removeprefix(prefix)}"] = value
        return found

    def curves(self, estimate: Estimate, exact: Estimate | None) -> dict[str, Array]:
        if self.truth is None or len(self.truth) == 1:
            return {}
        answers = {"mse_by_step": estimate, "exact_mse_by_step": exact}
        return {
            name: (self.error(found.mean, self.truth) ** 2).mean(axis=1)
            for name, found in answers.items()
            if found
        }
