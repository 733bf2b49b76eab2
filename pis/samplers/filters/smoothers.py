"""Smoothers that watch a filter.

The fixed-lag smoother reads each state off the ancestors of the particles some steps later (Kitagawa and Sato 2001).
Forward filtering with backward sampling draws whole paths from the end (Godsill, Doucet and West 2004).
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pis.contract.asking import offers, periods_of
from pis.contract.protocols import Expecting, StateSpace, TransitionDensity
from pis.core.findings import About, Finding, Gravity
from pis.core.resampling import draw_ancestors
from pis.core.settings import Count, Settings, Whole
from pis.core.summaries import describe
from pis.core.types import Array, Dataset, Estimate, Table
from pis.samplers.base import Context
from pis.samplers.filters.collectors import Collector

# The plot of coalescence is unreadable with more.
_PATHS_SHOWN = 40
_STEPS_SHOWN = 200
_LEAST_ANCESTORS = 20  # fewer leave nothing beyond a band's 5% and 95% points


class _Step(NamedTuple):
    state: Array
    weights: Array
    parents: Array | None  # in the step before; None if it was not resampled


def _floats_a_step(model: StateSpace) -> float:
    """That a _Step keeps of a particle: its state, its weight, and its parent's number at half the size."""
    return len(model.variables) + 1.5


def _coalesced(message: str, way_out: str) -> Finding:
    return Finding("coalesced", About.STATES, Gravity.GRAVE, message=message, way_out=way_out)


class _Smoothing(Collector):
    """Keeps the latest `kept` steps, or all if that is None."""

    def __init__(self, model: StateSpace, data: Dataset, context: Context, kept: int | None) -> None:
        self.model = model
        self.y = data.values
        self.context = context
        self.periods = periods_of(model)
        shape = (len(data.values), len(model.variables))
        self.quantiles = np.empty((*shape, len(context.levels)))
        self.smoothed = Estimate(np.empty(shape), np.empty(shape), self.quantiles)
        self.history: deque[_Step] = deque(maxlen=kept)

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        parents = None if ancestors is None else ancestors.astype(np.int32)
        self.history.append(_Step(state.copy(), weights, parents))

    def summarise(self, t: int, state: Array, weights: Array) -> None:
        mean, variance, quantiles = describe(state.T, weights, self.context.levels, self.periods)
        self.smoothed.mean[t - 1] = mean
        self.smoothed.sd[t - 1] = np.sqrt(variance)
        self.quantiles[t - 1] = quantiles
        if offers(self.model, Expecting):
            extra = self.smoothed.extra
            for name, value in self.model.expectations(self.y[t - 1], state.T, weights).items():
                if name not in extra:
                    extra[name] = np.empty((len(self.y), *np.shape(value)))
                extra[name][t - 1] = value

    def lineage(self) -> Iterator[tuple[Array, Array]]:
        """From the latest step back: its state, and where in it the latest particles' ancestors are."""
        chosen: Array = np.arange(self.context.particles)
        for step in reversed(self.history):
            yield step.state, chosen
            if step.parents is not None:
                chosen = step.parents[chosen]

    def _coalescence_table(self) -> Table:
        """For the last steps: the number of distinct ancestors, and some paths of the first variable."""
        shown = np.unique(np.linspace(0, self.context.particles - 1, _PATHS_SHOWN).astype(int))
        latest_first = range(len(self.y), 0, -1)[:_STEPS_SHOWN]
        rows = []
        for t, (state, chosen) in zip(latest_first, self.lineage(), strict=False):
            rows.append((t, len(np.unique(chosen)), *state[0, chosen[shown]]))
        names = ["step", "ancestors", *(f"path{k + 1}" for k in range(len(shown)))]
        columns = zip(*reversed(rows), strict=True)
        return dict(zip(names, columns, strict=True))

    def finish(self, estimate: Estimate) -> None:
        estimate.smoothed = self.smoothed
        if self.context.detailed:
            estimate.tables["coalescence"] = self._coalescence_table()


class _FixedLag(_Smoothing):
    ancestors_ess = 0.0  # summed over the steps

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        super().record(t, state, weights, ancestors)
        is_last = t == len(self.y)
        for age, (old_state, chosen) in enumerate(self.lineage()):
            if is_last or age + 1 == self.history.maxlen:  # no later step will tell more about it
                shares = np.bincount(chosen, weights, len(weights))
                self.summarise(t - age, old_state, shares)
                self.ancestors_ess += 1 / float(shares @ shares)

    def finish(self, estimate: Estimate) -> None:
        super().finish(estimate)
        ess = self.ancestors_ess / len(self.y)
        estimate.metrics["smoothed_ess"] = ess
        if ess < _LEAST_ANCESTORS:
            message = (
                f"The paths have merged: each smoothed state rests on about {ess:.0f} distinct ancestors, "
                "so its band is too narrow."
            )
            way_out = "Lower smoother.lag, use more particles, or use smoother=ffbs."
            estimate.warnings.add(_coalesced(message, way_out))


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
        super().__init__(model, data, context, kept=None)
        self.moves = moves
        self.promise = promise

    def _moved(self, model: TransitionDensity, t: int, step: _Step, chosen: Array, later: Array) -> Array:
        """The paths' places in step t after the moves, given their `later` states at t + 1."""
        rng = self.context.summary_rng
        count = len(step.weights)
        tilts = self.promise(t, step.state) if self.promise else np.zeros(count)

        def scores_of(places: Array) -> Array:
            return model.log_transition(later.T, step.state.take(places, axis=1).T, t + 1) - tilts[places]

        scores = scores_of(chosen)
        for _ in range(self.moves):
            offered = rng.permutation(draw_ancestors(step.weights, rng))
            new = scores_of(offered)
            accepted = new - scores > -rng.standard_exponential(count)
            chosen = np.where(accepted, offered, chosen)
            scores = np.where(accepted, new, scores)
        return chosen

    def _sample_backwards(self) -> Array:
        """Summarise the paths at each step, and return their places in the first."""
        with_density = self.model if offers(self.model, TransitionDensity) else None
        equal_weights = np.full(self.context.particles, 1 / self.context.particles)
        steps = list(self.history)
        chosen = draw_ancestors(steps[-1].weights, self.context.summary_rng)
        states = steps[-1].state.take(chosen, axis=1)
        self.summarise(len(steps), states, equal_weights)
        for t in range(len(steps) - 1, 0, -1):
            step = steps[t - 1]
            if (parents := steps[t].parents) is not None:
                chosen = parents[chosen]
            if with_density:
                chosen = self._moved(with_density, t, step, chosen, later=states)
            states = step.state.take(chosen, axis=1)
            self.summarise(t, states, equal_weights)
        return chosen

    def finish(self, estimate: Estimate) -> None:
        distinct = len(np.unique(self._sample_backwards()))
        if distinct < _LEAST_ANCESTORS and not offers(self.model, TransitionDensity):
            message = (
                f"The paths have merged into {distinct} at the first step, so the early bands are too narrow."
            )
            estimate.warnings.add(_coalesced(message, "Use more particles."))
        super().finish(estimate)


class FixedLag(Settings):
    lag: Whole

    needs: ClassVar[tuple[Any, ...]] = ()

    def floats_a_particle(self, model: StateSpace, steps: int) -> float:
        return min(self.lag + 1, steps) * _floats_a_step(model)

    def collector(self, model: StateSpace, data: Dataset, context: Context) -> Collector:
        return _FixedLag(model, data, context, self.lag + 1)


class Ffbs(Settings):
    moves: Count

    needs: ClassVar[tuple[Any, ...]] = (TransitionDensity,)

    def floats_a_particle(self, model: StateSpace, steps: int) -> float:
        return steps * _floats_a_step(model)

    def collector(self, model: StateSpace, data: Dataset, context: Context) -> Collector:
        return BackwardSampling(model, data, context, self.moves)
