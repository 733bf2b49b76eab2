"""What is kept of an ensemble's steps."""

import numpy as np

from pis.contract.asking import observed_periods
from pis.contract.protocols import Observing
from pis.core.summaries import normal_quantiles, summarise
from pis.core.types import Array, Estimate
from pis.samplers.base import Context
from pis.samplers.ensemble.readings import centre
from pis.samplers.filters.collectors import Collector
from pis.samplers.predictive import from_draws, joined

_LEAST_DRAWS = 100
_MOST_DRAWN_CELLS = 20_000_000  # over all steps
_MOST_HELD_CELLS = 500_000  # at one


class NormalMoments(Collector):
    """A Kalman ensemble stands for a Gaussian, and has too few members for quantiles of its own."""

    def __init__(self, steps: int, size: int, levels: Array) -> None:
        self.means, self.variances = np.empty((2, steps, size))
        self.levels = levels

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        centre(state, self.means[t - 1], self.variances[t - 1])

    def finish(self, estimate: Estimate) -> None:
        estimate.mean = self.means
        estimate.sd = np.sqrt(self.variances)
        estimate.quantiles = normal_quantiles(estimate.mean, estimate.sd, self.levels)


class ParticleMoments(Collector):
    def __init__(self, steps: int, size: int, levels: Array) -> None:
        self.means, self.variances = np.empty((2, steps, size))
        self.quantiles = np.empty((steps, size, len(levels)))
        self.levels = levels

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        row = t - 1
        summarise(state, weights, 1.0, self.levels, self.means[row], self.variances[row], self.quantiles[row])

    def finish(self, estimate: Estimate) -> None:
        estimate.mean = self.means
        estimate.sd = np.sqrt(self.variances)
        estimate.quantiles = self.quantiles


class Predictions(Collector):
    """Observes the members before each update, each several times."""

    def __init__(self, model: Observing, y: Array, context: Context) -> None:
        self.model = model
        self.y = y
        self.context = context
        affordable = min(_MOST_DRAWN_CELLS // y.size, _MOST_HELD_CELLS // y.shape[1])
        self.draws = max(_LEAST_DRAWS, min(context.predictive_draws, affordable))
        self.rows: list[Estimate] = []

    def record(self, t: int, state: Array, weights: Array, ancestors: Array | None) -> None:
        repeated = np.tile(state, -(-self.draws // state.shape[1]))
        drawn = self.model.sample_observation(repeated.T, t, self.context.summary_rng)
        draws = np.array(drawn.T[None], float, order="C")
        self.rows.append(
            from_draws(draws, self.y[t - 1 : t], self.context.levels, observed_periods(self.model))
        )

    def finish(self, estimate: Estimate) -> None:
        estimate.predicted = joined(self.rows)
