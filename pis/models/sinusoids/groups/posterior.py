"""The posterior of the shared frequencies: the product of the units' likelihoods, with all else integrated out."""

import math
from functools import cached_property

import numpy as np

from pis.contract.derived import numbered
from pis.core.errors import PisError
from pis.core.resampling import draw_ancestors
from pis.core.types import Array, Rng, Table
from pis.models.sinusoids.band import LEAST_SQUARES_RIDGE
from pis.models.sinusoids.counting import STORED_DRAWS, Slots
from pis.models.sinusoids.estimators import relax
from pis.models.sinusoids.frequencies import FrequencyTarget
from pis.models.sinusoids.groups.signal import JointSignal
from pis.models.sinusoids.groups.tables import posterior_tables
from pis.models.sinusoids.groups.unit import Unit
from pis.models.sinusoids.posterior import MarginalTarget, scores_and_hopes
from pis.models.sinusoids.tones import TONE_DRAWS


class JointTarget(FrequencyTarget):
    signal: JointSignal
    starts = MarginalTarget.starts

    def __init__(self, signal: JointSignal, units: dict[str, Unit], count: int) -> None:
        super().__init__(signal, count)
        self.units = units

    def _frequencies(self, points: Array) -> Array:
        return points

    def log_likelihood(self, points: Array) -> Array:
        frequencies = self._frequencies(points)
        return sum((unit.log_likelihood(frequencies) for unit in self.units.values()), np.zeros(len(points)))

    def scores_and_hopes(self, points: Array, width: float) -> tuple[Array, Array]:
        totals = np.zeros((2, len(points)))
        for unit in self.units.values():
            totals += scores_and_hopes(unit.signal, unit.prior, *unit.misfit(points), width)
        return totals[0], totals[1]

    @cached_property
    def _peak(self) -> Array:
        return relax(self.signal, self.count, self.log_likelihood, LEAST_SQUARES_RIDGE)

    def _first_guess(self, method: str) -> Array:
        if method != "periodogram":
            raise PisError(
                f"sampler.start={method} takes one series, so it cannot take data.group. Use periodogram or prior."
            )
        return self._peak

    @cached_property
    def _rivals(self) -> Array:
        """One tone's likelihood on the grid, flattened until a peak of half the height still beats the whole band."""
        grid = self.signal.grid
        scores = self.log_likelihood(grid[:, None] + grid[1] / 2)
        height = max(scores.max() - np.median(scores), 1.0)
        return np.exp((scores - scores.max()) * min(1.0, 2 * math.log(len(grid)) / height))

    def _promise(self) -> Array:
        """A sum of periodograms stands on a floor of noise, which would take most of the tries."""
        power = self.signal.periodogram()
        excess = np.maximum(power - np.median(power), 0) + 1e-300
        return excess / excess.sum() + self._rivals / self._rivals.sum()

    def report(self, points: Array, rng: Rng | None) -> Array:
        return points / self.signal.unit

    def tables(self, points: Array, weights: Array, rng: Rng) -> dict[str, Table]:
        drawn = self._frequencies(points[draw_ancestors(weights, rng, TONE_DRAWS)])
        return posterior_tables(self.signal, self.units, drawn, rng)


class JointCountTarget(Slots, JointTarget):
    signal: JointSignal

    def __init__(self, signal: JointSignal, units: dict[str, Unit], count: int) -> None:
        super().__init__(signal, units, count)
        self._add_second_band()

    def _frequencies(self, points: Array) -> Array:
        return np.where(points > self.edge, np.nan, points)

    def tables(self, points: Array, weights: Array, rng: Rng) -> dict[str, Table]:
        drawn = self._frequencies(points[draw_ancestors(weights, rng, STORED_DRAWS)]) / self.signal.unit
        frequencies = dict(zip(numbered("f", self.count), drawn.T, strict=True))
        return super().tables(points, weights, rng) | {
            "counts": self.counts_table(points, weights),
            "draws": {"count": (~np.isnan(drawn)).sum(axis=1)} | frequencies,
        }
