"""An unknown number of sinusoids, as a posterior of fixed size: each slot holds a tone, or is off.

A slot is off when it lies in a second band above the first. Each further tone is half as likely beforehand.
"""

import math

import numpy as np

from pis.core.findings import About, Finding, Gravity
from pis.core.resampling import draw_ancestors
from pis.core.types import Array, Estimate, Rng, Table
from pis.models.sinusoids.frequencies import FrequencyTarget
from pis.models.sinusoids.posterior import MarginalTarget
from pis.models.sinusoids.prior import Prior
from pis.models.sinusoids.signal import Signal
from pis.models.sinusoids.tones import tone_variables

MOST_TONES = 20
SPARE_SLOTS = 3  # beyond the evident tones, for weak ones
_CROWDED = 0.2  # a probability of the highest count that calls for a warning
STORED_DRAWS = 1000
OFF = 1e30  # a ridge that holds the amplitude at zero


class Slots(FrequencyTarget):
    """The prior and the moves. A subclass calls `_add_second_band` once it is built."""

    def _add_second_band(self) -> None:
        low, self.edge = self.interval
        self.interval = (low, self.edge + self.signal.band)
        self.log_uniform -= self.count * math.log(2)
        self.chances = 0.5 ** np.arange(self.count + 1) / (2 - 0.5**self.count)
        # Uniform slots would give the count a binomial law.
        self.log_tilt = np.log(
            self.chances * 2.0**self.count / [math.comb(self.count, k) for k in range(self.count + 1)]
        )

    def _counts(self, points: Array) -> Array:
        return (points <= self.edge).sum(axis=1)

    def sample_prior(self, n: int, rng: Rng) -> Array:
        off = np.arange(self.count) >= rng.choice(self.count + 1, (n, 1), p=self.chances)
        return np.sort(self.interval[0] + self.signal.band * (rng.random((n, self.count)) + off), axis=1)

    def log_prior(self, points: Array) -> Array:
        return super().log_prior(points) + self.log_tilt[self._counts(points)]

    def _draw_anywhere(self, shape: tuple[int, ...], rng: Rng, law: Array | None = None) -> Array:
        off = self.edge + self.signal.band * rng.random(shape)
        return np.where(rng.random(shape) < 0.5, off, super()._draw_anywhere(shape, rng, law))

    def _log_law(self, frequencies: Array) -> Array:
        return np.where(frequencies > self.edge, 0.0, super()._log_law(frequencies))

    def log_base_ratio(self, points: Array) -> Array:
        return super().log_base_ratio(points) - self.log_tilt[self._counts(points)]

    def report(self, points: Array, rng: Rng | None) -> Array:
        return self._counts(points)[:, None].astype(float)

    def counts_table(self, points: Array, weights: Array) -> Table:
        return {
            "count": range(self.count + 1),
            "probability": np.bincount(self._counts(points), weights, self.count + 1),
        }


class CountTarget(Slots, MarginalTarget):
    signal: Signal

    def __init__(self, signal: Signal, prior: Prior) -> None:
        super().__init__(signal, prior)
        self._add_second_band()
        self.ridge = self._ridges

    def _ridges(self, columns: Array) -> Array:
        return np.where(columns > self.edge, OFF, self.prior.ridges(self.signal, columns))

    def _tone_draws(self, points: Array, rng: Rng) -> Array:
        return np.where(np.tile(points > self.edge, 3), np.nan, MarginalTarget.report(self, points, rng))

    def tables(self, points: Array, weights: Array, rng: Rng) -> dict[str, Table]:
        x = self._tone_draws(points[draw_ancestors(weights, rng, STORED_DRAWS)], rng)
        x[:, : self.count] = self.signal.in_band(x[:, : self.count])
        draws = dict(zip(tone_variables(self.count), x.T, strict=True))
        return super().tables(points, weights, rng) | {
            "counts": self.counts_table(points, weights),
            "draws": {"count": (~np.isnan(x[:, : self.count])).sum(axis=1)} | draws,
        }


def count_limit_warning(estimate: Estimate, slots: int) -> Finding | None:
    counts = estimate.tables.get("counts")
    if not counts or counts["probability"][-1] <= _CROWDED:
        return None
    return Finding(
        "count_limit",
        About.SAMPLING,
        Gravity.GRAVE,
        message=f"The number of tones reaches the most that were tried, {slots}, so there may be more.",
        way_out="Give a larger model.count, or allow for coloured noise with model.ar_order.",
    )
