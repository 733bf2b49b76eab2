"""How far an estimate is from the truth and from the exact answer."""

import math
from typing import Any

import numpy as np

from pis.contract.asking import periods_of
from pis.contract.model import Model
from pis.core.summaries import rms, wrap
from pis.core.types import Array, Dataset, Estimate


class Scorer:
    """Errors are taken over the model's `scored` variables (default: all), the short way round on circles."""

    def __init__(self, model: Model, data: Dataset) -> None:
        self.model, self.data = model, data
        self.columns: Any = slice(None)
        if model.scored != model.variables:
            self.columns = [model.variables.index(name) for name in model.scored]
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

    def accuracy(self, answer: Estimate, prefix: str = "") -> dict[str, float]:
        """Of an estimate, an exact answer or a bound's estimator."""
        found = {}
        if self.truth is not None:
            error, size = rms(self.error(answer.mean, self.truth)), rms(self.truth[:, self.columns])
            found = {"rmse": error, "nrmse": error / size if size else math.nan, "mse": error * error}
        found |= self.model.metrics(self.data, answer)
        return {prefix + name: value for name, value in found.items()}

    def metrics(
        self, estimate: Estimate, exact: Estimate | None, levels: list[float], kind: str = ""
    ) -> dict[str, float]:
        found = self.accuracy(estimate, kind)
        if self.truth is not None:
            found[f"{kind}coverage"] = self._coverage(estimate, self.truth, levels)
        if exact is not None:
            found |= self.accuracy(exact, f"exact_{kind}")
            found[f"{kind}distance_to_exact"] = rms(self.error(estimate.mean, exact.mean))
        if estimate.log_evidence is not None:
            found["log_evidence"] = estimate.log_evidence
        if exact is not None and exact.log_evidence is not None:
            found["exact_log_evidence"] = exact.log_evidence
            if estimate.log_evidence is not None:
                gap = estimate.log_evidence - exact.log_evidence
                found |= {"evidence_ratio": math.exp(min(gap, 300.0)), "log_evidence_mse": gap * gap}
        if estimate.smoothed is not None:
            found |= self.metrics(estimate.smoothed, exact and exact.smoothed, levels, "smoothed_")
        return found

    def curves(self, answers: dict[str, Estimate]) -> dict[str, Array]:
        """Each answer's square error by step, under its prefix."""
        if self.truth is None or len(self.truth) == 1:
            return {}
        squares = {prefix: self.error(answer.mean, self.truth) ** 2 for prefix, answer in answers.items()}
        return {
            f"{prefix}mse_by_step": np.nansum(s, axis=1) / (~np.isnan(s)).sum(axis=1)
            for prefix, s in squares.items()
        }
