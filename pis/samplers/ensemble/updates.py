"""The two ways to take in a row, each with its guard against an ensemble that grows too sure of itself."""

import math

import numpy as np

from pis.core.random import fill_normal, seed_lanes
from pis.core.types import Array, Rng
from pis.machine.jit import lean_kernel
from pis.samplers.ensemble.loop import Update
from pis.samplers.ensemble.neighbourhoods import Neighbourhoods
from pis.samplers.ensemble.readings import Comparison, GaussianReadings, ScoredReadings, centre
from pis.samplers.ensemble.transform import Transform
from pis.samplers.ensemble.transport import transported

_RESCUE = 0.3  # by which a variable's spread grows at a row when it begins to slip
_RESCUE_MEMBERS = 20  # a larger Kalman ensemble needs less in proportion, and in the limit none

# Where the ensemble explains more than half of the readings' variance, they say much about one another's failures.
_TELLING_OVERLAP = 0.5**2
_RECONSIDERINGS = 3
_SETTLED_CHANGE = 0.05  # in a reading's precision, as a share of a working sensor's

_OFTEN_FLATTENED = 0.2  # of a local filter's updates
_MOST_CREDIT = 1.0  # in log-variance, so that what a vague start taught long ago is not all given back


@lean_kernel
def _inflate(state: Array, inflation: float, before: Array, means: Array, variances: Array) -> None:
    """Never beyond the variances before the update, or what is not read would grow without end."""
    for i in range(len(state)):
        if 0.0 < variances[i] < before[i]:
            factor = min(inflation, math.sqrt(before[i] / variances[i]))
            row = state[i]
            for n in range(len(row)):
                row[n] = means[i] + factor * (row[n] - means[i])


class KalmanUpdate(Update):
    def __init__(
        self,
        readings: GaussianReadings,
        inflation: float,
        size: int,
        members: int,
    ) -> None:
        self.readings = readings
        self.members = members
        self.inflation = inflation
        self.rescue = 1 + _RESCUE * min(1, _RESCUE_MEMBERS / members)
        self.means, self.variances, self.variances_before = np.empty((3, size))

    def localise(self, near: Neighbourhoods | None) -> None:
        self.transform = Transform(near, self.members)

    def apply(self, y: Array, state: Array, t: int) -> tuple[Array, Comparison]:
        readings = self.readings
        seen, of_members = readings.of_members(y, state, t)
        comparison, expected = readings.compare(seen, of_members)
        updated = self.transform.updated(state, *expected)
        if readings.may_fail and comparison.overlaps.mean() > _TELLING_OVERLAP:
            for _ in range(_RECONSIDERINGS):
                seen, of_members = readings.of_members(y, updated, t)
                earlier = expected.precisions
                expected = readings.reconsidered(seen, expected, of_members)
                if readings.most_change(earlier, expected.precisions) < _SETTLED_CHANGE:
                    break
                updated = self.transform.updated(state, *expected)
        centre(state, self.means, self.variances_before)
        centre(updated, self.means, self.variances)
        _inflate(updated, self.inflation, self.variances_before, self.means, self.variances)
        return updated, comparison


@lean_kernel
def _shake(state: Array, sds: Array, noise: Array) -> None:
    """Noise that leaves each mean as it is."""
    count = state.shape[1]
    for i in range(len(state)):
        row = state[i]
        draws = noise[count * i : count * (i + 1)]
        total = 0.0
        for n in range(count):
            total += draws[n]
        for n in range(count):
            row[n] += sds[i] * (draws[n] - total / count)


class ParticleUpdate(Update):
    rescue = 1 + _RESCUE

    def __init__(
        self,
        readings: GaussianReadings | ScoredReadings,
        jitter: float,
        size: int,
        rng: Rng,
    ) -> None:
        self.readings = readings
        self.jitter = jitter
        self.lanes = seed_lanes(rng)
        self.means, self.variances, self.variances_before = np.empty((3, size))
        self.credits = np.zeros(
            size
        )  # the log-variance that updates have taken, and jitter has not given back
        self.ess: list[float] = []  # for each row with readings, as are the next
        self.flattened_shares: list[float] = []

    def localise(self, near: Neighbourhoods | None) -> None:
        assert near is not None
        self.near = near

    def apply(self, y: Array, state: Array, t: int) -> tuple[Array, Comparison]:
        comparison, scores = self.readings.scored(y, state, t)
        updated, ess, flattened_share = transported(self.near, state, scores)
        self.ess.append(ess)
        self.flattened_shares.append(flattened_share)
        centre(state, self.means, self.variances_before)
        centre(updated, self.means, self.variances)
        return updated, comparison

    @property
    def strain(self) -> float:
        share = float(np.mean(self.flattened_shares or 0.0))
        return share if share > _OFTEN_FLATTENED else 0.0

    def sampling_losses(self) -> Array:
        """A mean that is off by one sd over the root of the ESS costs so much."""
        return 0.5 / np.array(self.ess)

    def loosen(self, state: Array) -> None:
        """Only as far as the updates have narrowed each variable, or one that they hardly inform would grow without end."""
        if not self.jitter:
            return
        has_spread = (self.variances > 0) & (self.variances_before > 0)
        self.credits[has_spread] += np.log(self.variances_before[has_spread] / self.variances[has_spread])
        growths = self.credits.clip(0, math.log1p(self.jitter**2))
        self.credits = np.minimum(self.credits - growths, _MOST_CREDIT)
        noise = np.empty(state.size)
        fill_normal(self.lanes, noise)
        _shake(state, np.sqrt(np.expm1(growths) * self.variances), noise)
