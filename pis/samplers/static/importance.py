"""What all samplers of static models share, and importance sampling from the prior."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from pis.contract.asking import offers, periods_of, snapshots, unmet
from pis.contract.model import Model
from pis.contract.protocols import Expecting, GaussianPrior, OwnTarget, PriorDensity, Static
from pis.contract.targets import Target, target_of
from pis.core.errors import PisError
from pis.core.findings import Findings
from pis.core.resampling import NEVER, draw_ancestors
from pis.core.sobol import standard_normals
from pis.core.summaries import MARGINAL_LEVELS, describe, near
from pis.core.types import Array, Dataset, Estimate, Table
from pis.core.weights import normalise
from pis.samplers.base import Context, M, Sampler
from pis.samplers.diagnostics import collapse_warning, pareto_k, tail_warning, weights_table

_MOST_DRAWS = 20_000


@dataclass
class Posterior:
    """Weighted draws for one static problem."""

    x: Array
    weights: Array
    ess: float
    log_evidence: float | None
    hidden_variance: Array | float = 0.0  # of what was integrated out or tracked rather than drawn
    scattered: Callable[[], tuple[Array, Array]] | None = None  # draws that include it, and their weights
    point: Array | None = None  # an estimate other than the weighted mean
    metrics: dict[str, float] = field(default_factory=dict)
    curves: dict[str, Array] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    warnings: Findings = field(default_factory=Findings)
    extra: dict[str, Array] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def weigh(x: Array, log_weights: Array) -> Posterior:
    weights, log_evidence, ess = normalise(log_weights)
    return Posterior(x, weights, ess, log_evidence, metrics={"pareto_k": pareto_k(weights)})


def _draws_table(model: Model, x: Array, weights: Array) -> Table:
    """Too many are thinned by systematic resampling."""
    most = max(100, min(_MOST_DRAWS, 2_000_000 // x.shape[1]))
    if len(x) > most:
        kept, copies = np.unique(draw_ancestors(weights, np.random.default_rng(0), most), return_counts=True)
        x, weights = x[kept], copies / most
    names = [name + "_" * (name == "weight") for name in model.variables]
    return dict(zip(names, x.T, strict=True)) | (
        {"weight": weights / weights.sum()} if np.ptp(weights) else {}
    )


def _average(items: list[dict[str, Any]]) -> dict[str, Any]:
    if len(items) == 1:
        return dict(items[0])
    known = {
        name: [item[name] for item in items if name in item and np.isfinite(item[name]).all()]
        for name in items[0]
    }
    return {name: np.mean(values, axis=0) for name, values in known.items() if values}


class StaticSampler(Sampler[M]):
    needs: ClassVar[tuple[Any, ...]] = (Static,)
    warns_of_collapse: ClassVar[bool] = True
    advice: ClassVar[str] = "Use more particles, or sampler=tempered."

    def solve(self, model: M, y: Array, context: Context) -> Posterior:
        raise NotImplementedError

    def idle_options(self, model: M, context: Context) -> dict[str, str]:
        return {"resampler": "this sampler has no use for one"}

    def second_opinion(self, model: M) -> Sampler[Any] | None:
        """Tempering starts from the whole prior, so it is the least likely to miss a mode."""
        from pis.samplers.static.tempered import Tempered

        other = Tempered(ess_share=0.5, moves=None)
        return None if isinstance(self, Tempered) or other.objection(model) else other

    def _summarise(
        self, model: M, y: Array, found: Posterior, context: Context, alone: bool
    ) -> tuple[Array, Array, Array]:
        periods = periods_of(model)
        mean, variance, quantiles = describe(found.x, found.weights, context.levels, periods)
        draws, weights = found.scattered() if found.scattered else (found.x, found.weights)
        if found.scattered and len(context.levels):
            quantiles = describe(draws, weights, context.levels, periods)[2]
        if offers(model, Expecting):  # the sampler's own, if it has them, are better
            found.extra = model.expectations(y, draws, weights) | found.extra
        if context.detailed and (not model.row_by_row or alone):
            found.extra["marginals"] = describe(draws, weights, MARGINAL_LEVELS, periods)[2].T
        if context.detailed and "draws" not in found.tables:
            found.tables["draws"] = _draws_table(model, near(draws, mean, periods), weights)
        return (
            mean if found.point is None else found.point,
            np.sqrt(variance + found.hidden_variance),
            quantiles,
        )

    def run(self, model: M, data: Dataset, context: Context) -> Estimate:
        solved: list[Posterior] = []
        summaries, tables, later = [], {}, replace(context, detailed=False)
        for y in snapshots(model, data):
            found = self.solve(model, y, context)
            summaries.append(
                self._summarise(model, y, found, later if solved else context, len(data.values) == 1)
            )
            if context.detailed and not solved:
                tables = {"weights": weights_table(found.weights)} | found.tables
            solved.append(replace(found, x=np.empty(0), weights=np.empty(0), scattered=None, tables={}))
        mean, sd, quantiles = map(np.array, zip(*summaries, strict=True))
        estimate = Estimate(mean, sd, quantiles, tables=tables, notes=solved[0].notes)
        ess = np.array([found.ess for found in solved])
        if solved[0].log_evidence is not None:
            estimate.log_evidence = sum(found.log_evidence or 0.0 for found in solved)
        estimate.metrics = {"ess": float(ess.mean())} | _average([found.metrics for found in solved])
        estimate.curves = _average([found.curves for found in solved])
        estimate.extra = {name: np.array([found.extra[name] for found in solved]) for name in solved[0].extra}
        estimate.warnings = Findings(finding for found in solved[::-1] for finding in found.warnings)
        if self.warns_of_collapse:
            estimate.warnings.add(collapse_warning(ess, context.particles, self.advice))
        estimate.warnings.add(
            tail_warning(estimate.metrics.get("pareto_k", 0.0), ess.mean(), context.particles, self.advice)
        )
        if context.detailed and len(ess) > 1:
            estimate.tables["diagnostics"] = {"step": np.arange(len(ess)) + 1, "ess": ess}
        return estimate


class TargetSampler(StaticSampler[Static | OwnTarget]):
    """One that needs only to draw from the prior, and to evaluate it and the likelihood."""

    def objection(self, model: Model) -> str | None:
        if offers(model, OwnTarget) or offers(model, GaussianPrior):
            return None
        return unmet(model, PriorDensity)

    def passes(self, model: Static | OwnTarget) -> float:
        return 1000


def idle_when_always_resampling(context: Context) -> dict[str, str]:
    """For a sampler that takes the resampler's scheme, but not its advice on when to resample."""
    reason = "this sampler resamples every time that it weighs"
    if context.policy == NEVER:
        return {"resampler": reason}
    return dict.fromkeys(("resampler.trigger", "resampler.threshold"), reason)


def reported(
    target: Target, points: Array, weights: Array, ess: float, log_evidence: float | None, context: Context
) -> Posterior:
    """Reporting may be costly, so it skips points that together hold under a millionth of the weight."""
    kept = np.flatnonzero(weights > 1e-6 / len(weights))
    x = target.report(points.T.take(kept, axis=1).T, context.summary_rng)
    found = Posterior(x, weights[kept] / weights[kept].sum(), ess, log_evidence)
    if context.detailed:
        found.tables = {"weights": weights_table(weights)} | target.tables(
            points, weights, context.summary_rng
        )
    return found


class PriorSampler(StaticSampler[Static | OwnTarget]):
    qmc: bool

    in_words = "importance sampling"

    def check(self, model: Static | OwnTarget, context: Context) -> None:
        if self.qmc and not offers(model, GaussianPrior):
            raise PisError(
                "sampler.qmc=true needs a Gaussian prior, to map its points onto. Set it to false."
            )

    def objection(self, model: Model) -> str | None:
        return None if offers(model, OwnTarget) else unmet(model, Static)

    def solve(self, model: Static | OwnTarget, y: Array, context: Context) -> Posterior:
        if self.qmc and offers(model, GaussianPrior):
            root = model.prior_root
            x = (
                model.prior_mean
                + standard_normals(context.particles, root.shape[1], context.rng, True) @ root.T
            )
            return weigh(x, model.log_likelihood(y, x))
        target = target_of(model, y, marginal=True)
        points = target.sample_prior(context.particles, context.rng)
        found = weigh(target.report(points, context.summary_rng), target.log_likelihood(points))
        found.tables = target.tables(points, found.weights, context.summary_rng) if context.detailed else {}
        return found
