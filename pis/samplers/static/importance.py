"""What all samplers of static models share, and importance sampling from the prior."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from pis.contract.asking import offers, periods_of, snapshots, unmet
from pis.contract.model import Model
from pis.contract.protocols import Expecting, GaussianPrior, PriorDensity, Static
from pis.contract.targets import OwnTarget, Target, target_of
from pis.core.errors import PisError
from pis.core.findings import Findings
from pis.core.resampling import NEVER, draw_ancestors
from pis.core.sobol import standard_normals
from pis.core.summaries import MARGINAL_LEVELS, describe_once, near
from pis.core.types import Array, Dataset, Estimate, Table
from pis.core.weights import normalise
from pis.samplers.base import Context, M, Sampler
from pis.samplers.diagnostics import collapse_warning, pareto_k, tail_warning, weights_table

# The table of draws has at most this many rows and, down to a least number of rows, this many cells.
_MOST_DRAWS = 20_000
_MOST_CELLS = 2_000_000
_LEAST_DRAWS = 100
_UNREPORTED_WEIGHT = 1e-6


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
    most = max(_LEAST_DRAWS, min(_MOST_DRAWS, _MOST_CELLS // x.shape[1]))
    if len(x) > most:
        kept, copies = np.unique(draw_ancestors(weights, np.random.default_rng(0), most), return_counts=True)
        x, weights = x[kept], copies / most
    names = ["weight_" if name == "weight" else name for name in model.variables]
    table = dict(zip(names, x.T, strict=True))
    if np.ptp(weights):
        table["weight"] = weights / weights.sum()
    return table


def _average(items: list[dict[str, Any]]) -> dict[str, Any]:
    """Each entry's mean over the problems in which it is finite."""
    if len(items) == 1:
        return dict(items[0])
    known = {
        name: [item[name] for item in items if name in item and np.isfinite(item[name]).all()]
        for name in items[0]
    }
    return {name: np.mean(values, axis=0) for name, values in known.items() if values}


def _summarise(
    model: Model, y: Array, posterior: Posterior, levels: Array, in_detail: bool, has_marginals: bool
) -> tuple[Array, Array, Array]:
    """The estimate, sds and quantiles. The model's expectations, and any detail, are added to the posterior."""
    periods = periods_of(model)
    mean, variance, quantiles = describe_once(posterior.x, posterior.weights, levels, periods)
    draws, weights = posterior.x, posterior.weights
    if posterior.scattered:
        draws, weights = posterior.scattered()
        if len(levels):
            _, _, quantiles = describe_once(draws, weights, levels, periods)
    if offers(model, Expecting):  # the sampler's own, if it has them, are better
        posterior.extra = model.expectations(y, draws, weights) | posterior.extra
    if in_detail and has_marginals:
        _, _, marginals = describe_once(draws, weights, MARGINAL_LEVELS, periods)
        posterior.extra["marginals"] = marginals.T
    if in_detail and "draws" not in posterior.tables:
        posterior.tables["draws"] = _draws_table(model, near(draws, mean, periods), weights)
    point = mean if posterior.point is None else posterior.point
    return point, np.sqrt(variance + posterior.hidden_variance), quantiles


def _without_draws(posterior: Posterior) -> Posterior:
    """A file of many rows could not hold them all."""
    return replace(posterior, x=np.empty(0), weights=np.empty(0), scattered=None, tables={})


class StaticSampler(Sampler[M]):
    needs: ClassVar[tuple[Any, ...]] = (Static,)
    warns_of_collapse: ClassVar[bool] = True
    advice: ClassVar[str] = "Use more particles, or sampler=tempered."

    def solve(self, model: M, y: Array, context: Context) -> Posterior:
        raise NotImplementedError

    def idle_options(self, model: M, context: Context) -> dict[str, str]:
        return {"resampler": "this sampler has no use for one"}

    def run(self, model: M, data: Dataset, context: Context) -> Estimate:
        """Solves each of the model's problems. Only the first is described in detail."""
        solved: list[Posterior] = []
        summaries = []
        tables: dict[str, Table] = {}
        has_marginals = not model.row_by_row or len(data.values) == 1
        for y in snapshots(model, data):
            posterior = self.solve(model, y, context)
            in_detail = context.detailed and not solved
            summaries.append(_summarise(model, y, posterior, context.levels, in_detail, has_marginals))
            if in_detail:
                tables = {"weights": weights_table(posterior.weights)} | posterior.tables
            solved.append(_without_draws(posterior))
        mean, sd, quantiles = map(np.array, zip(*summaries, strict=True))
        estimate = Estimate(mean, sd, quantiles, tables=tables, notes=solved[0].notes)
        self._add_diagnostics(estimate, solved, context)
        return estimate

    def _add_diagnostics(self, estimate: Estimate, solved: list[Posterior], context: Context) -> None:
        ess = np.array([problem.ess for problem in solved])
        if solved[0].log_evidence is not None:
            estimate.log_evidence = sum(problem.log_evidence or 0.0 for problem in solved)
        estimate.metrics = {"ess": float(ess.mean())} | _average([problem.metrics for problem in solved])
        estimate.curves = _average([problem.curves for problem in solved])
        estimate.extra = {
            name: np.array([problem.extra[name] for problem in solved]) for name in solved[0].extra
        }
        # In reverse, so that the earliest problem's warning of each kind is the one kept.
        estimate.warnings = Findings(finding for problem in reversed(solved) for finding in problem.warnings)
        if self.warns_of_collapse:
            estimate.warnings.add(collapse_warning(ess, context.particles, self.advice))
        tail_shape = estimate.metrics.get("pareto_k", 0.0)
        estimate.warnings.add(tail_warning(tail_shape, ess.mean(), context.particles, self.advice))
        if context.detailed and len(ess) > 1:
            estimate.tables["diagnostics"] = {"step": np.arange(len(ess)) + 1, "ess": ess}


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
    kept = np.flatnonzero(weights > _UNREPORTED_WEIGHT / len(weights))
    x = target.report(points.T.take(kept, axis=1).T, context.summary_rng)
    posterior = Posterior(x, weights[kept] / weights[kept].sum(), ess, log_evidence)
    if context.detailed:
        posterior.tables = {"weights": weights_table(weights)} | target.tables(
            points, weights, context.summary_rng
        )
    return posterior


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
            z = standard_normals(context.particles, model.prior_root.shape[1], context.rng, True)
            x = model.prior_mean + z @ model.prior_root.T
            return weigh(x, model.log_likelihood(y, x))
        target = target_of(model, y, marginal=True)
        points = target.sample_prior(context.particles, context.rng)
        posterior = weigh(target.report(points, context.summary_rng), target.log_likelihood(points))
        if context.detailed:
            posterior.tables = target.tables(points, posterior.weights, context.summary_rng)
        return posterior
