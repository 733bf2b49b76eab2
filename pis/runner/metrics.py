"""How far an estimate is from the truth and from the exact answer."""

import math

import numpy as np

from pis.contract.asking import periods_of
from pis.contract.model import Model
from pis.core.summaries import rms, wrap
from pis.core.types import Array, Dataset, Estimate
from pis.runner.spread import scored_columns

_BAND = (0.05, 0.95)  # whose coverage is reported
_LARGEST_LOG_RATIO = 300.0  # keeps a ratio's square, which the tally sums, finite


class Scorer:
    """Errors are taken over the model's `scored` variables (default: all), the short way round on circles."""

    def __init__(self, model: Model, data: Dataset) -> None:
        self.model = model
        self.data = data
        self.columns = scored_columns(model)
        self.periods = periods_of(model)[self.columns]
        self.truth = data.truth

    def error(self, values: Array, target: Array) -> Array:
        difference = values[:, self.columns] - target[:, self.columns]
        return wrap(difference, self.periods) if self.periods.any() else difference

    def _coverage(self, estimate: Estimate, truth: Array, levels: list[float]) -> float:
        if estimate.quantiles is None or not set(_BAND) <= set(levels):
            return math.nan
        offset = self.error(truth, estimate.mean)
        low, high = (
            self.error(estimate.quantiles[..., levels.index(level)], estimate.mean) for level in _BAND
        )
        is_known = ~np.isnan(offset + low)
        if not is_known.any():
            return math.nan
        is_covered = (low <= offset) & (offset <= high)
        return float(is_covered[is_known].mean())

    def accuracy(self, answer: Estimate, prefix: str = "") -> dict[str, float]:
        """Of an estimate, an exact answer or a bound's estimator."""
        scores = {}
        if self.truth is not None:
            error = rms(self.error(answer.mean, self.truth))
            size = rms(self.truth[:, self.columns])
            scores = {"rmse": error, "nrmse": error / size if size else math.nan, "mse": error * error}
        scores |= self.model.metrics(self.data, answer)
        return {prefix + name: value for name, value in scores.items()}

    def metrics(
        self, estimate: Estimate, exact: Estimate | None, levels: list[float], kind: str = ""
    ) -> dict[str, float]:
        scores = self.accuracy(estimate, kind)
        if self.truth is not None:
            scores[f"{kind}coverage"] = self._coverage(estimate, self.truth, levels)
        if exact is not None:
            scores |= self.accuracy(exact, f"exact_{kind}")
            scores[f"{kind}distance_to_exact"] = rms(self.error(estimate.mean, exact.mean))
        scores |= evidence_scores(estimate.log_evidence, exact.log_evidence if exact else None)
        if estimate.smoothed is not None:
            scores |= self.metrics(estimate.smoothed, exact and exact.smoothed, levels, "smoothed_")
        return scores

    def curves(self, answers: dict[str, Estimate]) -> dict[str, Array]:
        """Each answer's square error by step, under its prefix."""
        if self.truth is None or len(self.truth) == 1:
            return {}
        curves = {}
        for prefix, answer in answers.items():
            squares = self.error(answer.mean, self.truth) ** 2
            curves[f"{prefix}mse_by_step"] = np.nansum(squares, axis=1) / (~np.isnan(squares)).sum(axis=1)
        return curves


def evidence_scores(estimated: float | None, exact: float | None) -> dict[str, float]:
    scores = {}
    if estimated is not None:
        scores["log_evidence"] = estimated
    if exact is not None:
        scores["exact_log_evidence"] = exact
    if estimated is not None and exact is not None:
        gap = estimated - exact
        scores["evidence_ratio"] = math.exp(min(gap, _LARGEST_LOG_RATIO))
        scores["log_evidence_mse"] = gap * gap
    return scores
