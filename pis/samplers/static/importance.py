"""What all samplers of static models share, and importance sampling from the prior."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from pis.core.summaries import describe
from pis.core.types import Array, Dataset, Estimate, Table
from pis.core.weights import normalise
from pis.models.protocols import Static, periods_of, snapshots
from pis.samplers.base import Context, Sampler
from pis.samplers.diagnostics import collapse_warning, pareto_k, tail_warning, weights_table


@dataclass
class Posterior:
    """Weighted draws for one static problem."""

    x: Array
    weights: Array
    ess: float
    log_evidence: float | None
    hidden_variance: Array | float = 0.0  # of what was integrated out or tracked rather than drawn
    scattered: Callable[[], Array] | None = None  # x with that variance drawn in, for quantiles
    point: Array | None = None  # an estimate other than the weighted mean
    metrics: dict[str, float] = field(default_factory=dict)
    curves: dict[str, Array] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    warnings: dict[str, str] = field(default_factory=dict)
    extra: dict[str, Array] = field(default_factory=dict)


def weigh(x: Array, log_weights: Array) -> Posterior:
    weights, log_evidence, ess = normalise(log_weights)
    return Posterior(x, weights, ess, log_evidence, metrics={"pareto_k": pareto_k(weights)})


def _average(items: list[dict[str, Any]]) -> dict[str, Any]:
    if len(items) == 1:
        return dict(items[0])
    known = {
        name: [item[name] for item in items if name in item and np.isfinite(item[name]).all()]
        for name in items[0]
    }
    return {name: np.mean(values, axis=0) for name, values in known.items() if values}


class StaticSampler(Sampler):
    needs: ClassVar[tuple[Any, ...]] = (Static,)
    advice: ClassVar[str] = "Use more particles, or sampler=tempered."

    def solve(self, model: Any, y: Array, context: Context) -> Posterior:
        raise NotImplementedError

    def run(self, model: Any, data: Dataset, context: Context) -> Estimate:
        periods, problems = periods_of(model), snapshots(model, data)
        shape = len(problems), len(model.variables)
        estimate = Estimate(np.empty(shape), np.empty(shape), np.empty((*shape, len(context.levels))))
        ess, evidences, metrics, curves, extras = np.empty(len(problems)), [], [], [], []
        for row, y in enumerate(problems):
            found = self.solve(model, y, context)
            mean, variance, quantiles = describe(found.x, found.weights, context.levels, periods)
            if found.scattered and len(context.levels):
                quantiles = describe(found.scattered(), found.weights, context.levels, periods)[2]
            estimate.mean[row] = mean if found.point is None else found.point
            estimate.sd[row] = np.sqrt(variance + found.hidden_variance)
            estimate.quantiles[row] = quantiles  # type: ignore[index]
            if expectations := getattr(model, "expectations", None):
                x = found.scattered() if found.scattered and not found.extra else found.x
                found.extra = expectations(y, x, found.weights) | found.extra
            if row == 0 and context.detailed:
                estimate.tables = {"weights": weights_table(found.weights), **found.tables}
            ess[row] = found.ess
            evidences.append(found.log_evidence)
            metrics.append(found.metrics)
            curves.append(found.curves)
            extras.append(found.extra)
            estimate.warnings = found.warnings | estimate.warnings
        if None not in evidences:
            estimate.log_evidence = float(np.sum(evidences))  # type: ignore[arg-type]
        estimate.metrics, estimate.curves = {"ess": float(ess.mean()), **_average(metrics)}, _average(curves)
        estimate.extra = {name: np.array([extra[name] for extra in extras]) for name in extras[0]}
        estimate.warnings |= collapse_warning(ess, context.particles, self.advice)
        estimate.warnings |= tail_warning(estimate.metrics.get("pareto_k", 0.0), self.advice)
        if context.detailed and len(problems) > 1:
            estimate.tables["diagnostics"] = {"step": np.arange(len(ess)) + 1, "ess": ess}
        return estimate


class PriorSampler(StaticSampler):
    def solve(self, model: Any, y: Array, context: Context) -> Posterior:
        x = model.sample_prior(context.particles, context.rng)
        return weigh(x, model.log_likelihood(y, x))
