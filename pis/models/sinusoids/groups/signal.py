"""The units' signals as one, for the searches that need no prior."""

import numpy as np

from pis.core.types import Array
from pis.models.sinusoids.band import Band, Ridge
from pis.models.sinusoids.signal import Signal

_SHORTLISTED_WORK = 1e6  # cells times rows; short units' periodograms are a poor guide to their fit
_TINY = 1e-15  # of a unit's energy, which an exact fit is taken to leave


class JointSignal(Band):
    """The longest unit sets the resolution, since each has phases of its own. All are put on its grid.

    Where the noise is unknown, the best fit has the least product of the units' sums of squares, each to the power of
    its degrees of freedom. Powers of their lengths would let a short unit's chance fit decide.
    """

    def __init__(self, units: list[Signal], noises: Array | None) -> None:
        super().__init__(
            real=units[0].real,
            unit=units[0].unit,
            span=max(unit.span for unit in units),
            on_lattice=all(unit.on_lattice for unit in units),
            regular=all(unit.regular for unit in units),
        )
        self.units = units
        self.noises = noises  # each unit's s, if known
        self.rows = sum(len(unit.times) for unit in units)
        self.observed = np.array([unit.observed for unit in units])
        self.energies = np.array([unit.energy for unit in units])
        if len(units) > 1:
            self.shortlist = max(self.shortlist, int(_SHORTLISTED_WORK / self.rows))
        for unit in units:
            unit.grid = self.grid

    def freedom(self, count: int) -> Array:
        """What each unit has left after its baseline and so many tones' amplitudes."""
        first = self.units[0]
        terms = first.offset + bool(first.fixed.any())  # a level, and a slope
        return np.maximum(self.observed - 2 * count - terms * (1 if self.real else 2), 0)

    def _shares(self, count: int) -> Array:
        freedom = self.freedom(count) + 1e-9
        return freedom / freedom.sum()

    def squares_by_unit(self, frequencies: Array) -> Array:
        """(units, n), for sets of frequencies (n, K)."""
        return np.array([unit.least_squares(frequencies) for unit in self.units])

    def least_squares(self, frequencies: Array) -> Array:
        squares = self.squares_by_unit(frequencies)
        if self.noises is not None:
            return (self.noises.mean() / self.noises) @ squares
        return np.exp(self._shares(frequencies.shape[1]) @ np.log(squares))

    def _weights(self, residuals: list[Array], count: int) -> Array:
        """On the units' squares, which then add up to `least_squares`."""
        if self.noises is not None:
            return self.noises.mean() / self.noises
        squares = np.maximum([np.vdot(left, left).real for left in residuals], _TINY * self.energies)
        shares = self._shares(count)
        return np.exp(shares @ np.log(squares)) * shares / squares

    def residual(self, frequencies: Array, ridge: Ridge) -> Array:
        residuals = [unit.residual(frequencies, ridge) for unit in self.units]
        roots = np.sqrt(self._weights(residuals, len(frequencies)))
        return np.concatenate([root * left for root, left in zip(roots, residuals, strict=True)])

    def periodogram_after(self, frequencies: Array, ridge: Ridge) -> Array:
        """The mean of the units' own, once their noise is made alike."""
        weights = self._weights([unit.residual(frequencies, ridge) for unit in self.units], len(frequencies))
        power = np.zeros(len(self.grid))
        for weight, unit in zip(weights, self.units, strict=True):
            power += weight * unit.periodogram_after(frequencies, ridge)
        return power / len(self.units)
