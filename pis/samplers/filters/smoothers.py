"""Smoothers that watch a filter: fixed-lag, and forward filtering with backward sampling."""

from collections import deque
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from pis.contract.asking import offers, periods_of
from pis.contract.protocols import Expecting, StateSpace, TransitionDensity
from pis.core.findings import About, Finding, Gravity
from pis.core.resampling import draw_ancestors
from pis.core.settings import Count, Settings, Whole
from pis.core.summaries import describe
from pis.core.types import Array, Dataset, Estimate
from pis.samplers.base import Context
from pis.samplers.filters.particle_filter import Collector

_PATHS_SHOWN, _STEPS_SHOWN = 40, 200
_LEAST_ANCESTORS = 20


class _Smoothing(Collector):
    """Keeps the latest `kept` steps (None: all) as (state, weights, parents)."""

    def __init__(self, model: StateSpace, data: Dataset, context: Context, kept: int | None) -> None:
        self.model, self.y, self.context, self.periods = model, data.values, context, periods_of(model)
        shape = len(data.values), len(model.variables)
        self.smoothed = Estimate(np.empty(shape), np.empty(shape), np.empty((*shape, len(context.levels))))
        self.history: deque[tuple[Array, Array, Array | None]] = deque(maxlen=kept)

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        self.history.append(
            (state.copy(), weights, None if ancestors is None else ancestors.astype(np.int32))
        )

    def summarise(self, t: int, state: Array, weights: Array) -> None:
        smoothed: Any = self.smoothed
        mean, variance, quantiles = describe(state.T, weights, self.context.levels, self.periods)
        smoothed.mean[t - 1] = mean
        smoothed.sd[t - 1] = np.sqrt(variance)
        smoothed.quantiles[t - 1] = quantiles
        if offers(self.model, Expecting):
            for name, value in self.model.expectations(self.y[t - 1], state.T, weights).items():
                if name not in smoothed.extra:
                    smoothed.extra[name] = np.empty((len(self.y), *np.shape(value)))
                smoothed.extra[name][t - 1] = value

    def lineage(self) -> Any:
        """From the latest step back: its state, and where in it the latest particles' ancestors are."""
        chosen = np.arange(self.context.particles)
        for state, _, parents in reversed(self.history):
            yield state, chosen
            chosen = chosen if parents is None else parents[chosen]

    def finish(self, estimate: Estimate) -> None:
        estimate.smoothed = self.smoothed
        if self.context.detailed:
            shown = np.unique(np.linspace(0, self.context.particles - 1, _PATHS_SHOWN).astype(int))
            steps = range(len(self.y), max(len(self.y) - _STEPS_SHOWN, 0), -1)
            rows = [
                (t, len(np.unique(chosen)), *state[0, chosen[shown]])
                for t, (state, chosen) in zip(steps, self.lineage(), strict=False)
            ]
            names = ["step", "ancestors", *(f"path{k + 1}" for k in range(len(shown)))]
            estimate.tables["coalescence"] = dict(zip(names, zip(*rows[::-1], strict=True), strict=True))


class _FixedLag(_Smoothing):
    ancestors_ess = 0.0  # summed over the steps

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        super().record(t, state, weights, ancestors)
        for age, (old, chosen) in enumerate(self.lineage()):
            if t == len(self.y) or age + 1 == self.history.maxlen:
                shares = np.bincount(chosen, weights, len(weights))
                self.summarise(t - age, old, shares)
                self.ancestors_ess += 1 / float(shares @ shares)

    def finish(self, estimate: Estimate) -> None:
        super().finish(estimate)
        ess = estimate.metrics["smoothed_ess"] = self.ancestors_ess / len(self.y)
        if ess < _LEAST_ANCESTORS:
            estimate.warnings.add(
                Finding(
                    "coalesced",
                    About.STATES,
                    Gravity.GRAVE,
                    message=f"The paths have merged: each smoothed state rests on about {ess:.0f} "
                    "distinct ancestors, so its band is too narrow.",
                    way_out="Lower smoother.lag, use more particles, or use smoother=ffbs.",
                )
            )


class BackwardSampling(_Smoothing):
    """Each path starts from its own ancestor and makes a few independence Metropolis moves (Bunch and Godsill
    2013). That leaves the backward kernel invariant at a cost of O(N) a step, where drawing from it is O(N^2).

    `promise(t, state)` is the log of a factor that the filter's weights hold beyond the filtered law. Without a
    transition density the paths stay those of the ancestors.
    """

    def __init__(
        self,
        model: StateSpace,
        data: Dataset,
        context: Context,
        moves: int,
        promise: Callable[[int, Array], Array] | None = None,
    ) -> None:
        super().__init__(model, data, context, None)
        self.moves, self.promise = moves, promise

    def _moved(
        self, model: TransitionDensity, t: int, later: Array, state: Array, weights: Array, chosen: Array
    ) -> Array:
        rng, tilts = (
            self.context.summary_rng,
            self.promise(t, state) if self.promise else np.zeros(len(weights)),
        )
        scores = model.log_transition(later.T, state.take(chosen, axis=1).T, t + 1) - tilts[chosen]
        for _ in range(self.moves):
            offered = rng.permutation(draw_ancestors(weights, rng))
            new = model.log_transition(later.T, state.take(offered, axis=1).T, t + 1) - tilts[offered]
            accepted = new - scores > -rng.standard_exponential(len(weights))
            chosen, scores = np.where(accepted, offered, chosen), np.where(accepted, new, scores)
        return chosen

    def finish(self, estimate: Estimate) -> None:
        count, dense = self.context.particles, self.model if offers(self.model, TransitionDensity) else None
        chosen, equal = (
            draw_ancestors(self.history[-1][1], self.context.summary_rng),
            np.full(count, 1 / count),
        )
        later, later_parents = None, None
        for t, (state, weights, parents) in zip(
            range(len(self.y), 0, -1), reversed(self.history), strict=True
        ):
            chosen = chosen if later_parents is None else later_parents[chosen]
            if later is not None and dense:
                chosen = self._moved(dense, t, later, state, weights, chosen)
            later, later_parents = state.take(chosen, axis=1), parents
            self.summarise(t, later, equal)
        if not dense and (distinct := len(np.unique(chosen))) < _LEAST_ANCESTORS:
            estimate.warnings.add(
                Finding(
                    "coalesced",
                    About.STATES,
                    Gravity.GRAVE,
                    message=f"The paths have merged into {distinct} at the first step, so the early "
                    "bands are too narrow.",
                    way_out="Use more particles.",
                )
            )
        super().finish(estimate)


class FixedLag(Settings):
    lag: Whole

    needs: ClassVar[tuple[Any, ...]] = ()

    def floats_a_particle(self, model: StateSpace, steps: int) -> float:
        return min(self.lag + 1, steps) * (len(model.variables) + 1.5)

    def collector(self, model: StateSpace, data: Dataset, context: Context) -> Collector:
        return _FixedLag(model, data, context, self.lag + 1)


class Ffbs(Settings):
    moves: Count

    needs: ClassVar[tuple[Any, ...]] = (TransitionDensity,)

    def floats_a_particle(self, model: StateSpace, steps: int) -> float:
        return steps * (len(model.variables) + 1.5)

    def collector(self, model: StateSpace, data: Dataset, context: Context) -> Collector:
        return BackwardSampling(model, data, context, self.moves)


Smoother = FixedLag | Ffbs
