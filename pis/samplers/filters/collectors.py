"""What watches a filter's steps, to add to its estimate more than the loop's plain moments."""

from collections import defaultdict

import numpy as np

from pis.contract.asking import observed_periods, offers, periods_of
from pis.contract.model import Model
from pis.contract.protocols import Expecting, Observing, StateSpace
from pis.core.resampling import draw_ancestors
from pis.core.summaries import describe
from pis.core.types import Array, Dataset, Estimate
from pis.samplers.base import Context
from pis.samplers.predictive import from_draws, joined

_MOST_HELD = 200_000  # drawn values: steps are summarised in batches, for speed, but in little memory


class Collector:
    """Watches each step of a filter, and then adds what it saw to the estimate."""

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        raise NotImplementedError

    def finish(self, estimate: Estimate) -> None:
        raise NotImplementedError


class _AngleMoments(Collector):
    """Replaces the plain moments of variables that live on a circle."""

    def __init__(self, periods: Array, levels: Array) -> None:
        self.angles = np.flatnonzero(periods)
        self.periods = periods[self.angles]
        self.levels = levels
        self.summaries: list[tuple[Array, Array, Array]] = []

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        self.summaries.append(describe(state[self.angles].T, weights, self.levels, self.periods))

    def finish(self, estimate: Estimate) -> None:
        if estimate.quantiles is None:
            return
        means, variances, quantiles = zip(*self.summaries, strict=True)
        estimate.mean[:, self.angles] = means
        estimate.sd[:, self.angles] = np.sqrt(variances)
        estimate.quantiles[:, self.angles] = quantiles


class _Expectations(Collector):
    """Those that the model asks for."""

    def __init__(self, model: Expecting, size: int, y: Array) -> None:
        self.model = model
        self.size = size
        self.y = y
        self.by_name: dict[str, list[Array]] = defaultdict(list)

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        for name, value in self.model.expectations(self.y[t - 1], state[: self.size].T, weights).items():
            self.by_name[name].append(value)

    def finish(self, estimate: Estimate) -> None:
        estimate.extra |= {name: np.array(values) for name, values in self.by_name.items()}


class _Predictor(Collector):
    """After each step, moves draws of the particles on and observes them."""

    def __init__(self, model: StateSpace, observer: Observing, y: Array, context: Context) -> None:
        self.model = model
        self.observer = observer
        self.y = y
        self.context = context
        self.held: list[Array] = []
        self.batches: list[Estimate] = []
        self._predict(1, model.sample_initial(context.predictive_draws, context.summary_rng))

    def _predict(self, t: int, previous: Array) -> None:
        rng = self.context.summary_rng
        x = self.model.sample_transition(previous, t, rng)
        self.held.append(self.observer.sample_observation(x, t, rng).T)
        if t == len(self.y) or len(self.held) * self.held[0].size > _MOST_HELD:
            self._summarise_until(t)

    def _summarise_until(self, t: int) -> None:
        rows = self.y[t - len(self.held) : t]
        periods = observed_periods(self.model)
        self.batches.append(from_draws(np.array(self.held), rows, self.context.levels, periods))
        self.held = []

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        if t < len(self.y):
            chosen = draw_ancestors(weights, self.context.summary_rng, self.context.predictive_draws)
            self._predict(t + 1, state.take(chosen, axis=1).T)

    def finish(self, estimate: Estimate) -> None:
        estimate.predicted = joined(self.batches)


def collectors_for(model: Model, data: Dataset, context: Context) -> list[Collector]:
    """Only those that are needed, since the loop is compiled only if there are none."""
    collectors: list[Collector] = []
    periods = periods_of(model)
    if periods.any():
        collectors.append(_AngleMoments(periods, context.levels))
    if offers(model, Expecting):
        collectors.append(_Expectations(model, len(periods), data.values))
    if context.predictive_draws and offers(model, StateSpace) and offers(model, Observing):
        collectors.append(_Predictor(model, model, data.values, context))
    return collectors
