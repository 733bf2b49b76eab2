"""The frequencies that are searched, and what a search asks of one series or of several together."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pis.core.types import Array

LEAST_SQUARES_RIDGE = 1e-7  # only keeps coinciding frequencies solvable
_OVERSAMPLING = 8
# The noise's variance over a coefficient's prior variance: one number, or a function of the frequencies (K, n).
Ridge = float | Callable[[Array], Array]


class Band:
    """Frequencies are in cycles a step of `unit`, from zero to `band`."""

    shortlist = 64  # so many of the periodogram's highest cells are fitted exactly

    def __init__(self, real: bool, unit: float, span: float, on_lattice: bool, regular: bool) -> None:
        self.real = real
        self.unit = unit
        self.span = span  # in steps; a Fourier bin is its reciprocal
        self.on_lattice = on_lattice
        self.regular = regular  # on the lattice, without gaps or weights
        self.band = 0.5 if real else 1.0
        self.circular = on_lattice and not real

    @cached_property
    def grid(self) -> Array:
        size = 2 ** int(np.ceil(np.log2(_OVERSAMPLING * self.span)))
        return np.arange(int(size * self.band)) / size

    def cells(self, frequencies: Array) -> Array:
        """Their places in `grid`, whose length is a power of two."""
        return (frequencies * (1 / self.grid[1])).astype(int) & (len(self.grid) - 1)

    def fold(self, frequencies: Array) -> Array:
        return frequencies % 1.0 if self.circular else np.clip(frequencies, 0.0, self.band)

    def within_a_bin(self, is_chosen: Array) -> Array:
        """Whether each cell of the grid is that near a chosen one."""
        reach = int(1 / (self.span * self.grid[1]))
        padded = np.pad(is_chosen, reach, "wrap" if self.circular else "edge")
        return np.convolve(padded, np.ones(2 * reach + 1), "valid") > 0

    def periodogram(self) -> Array:
        """On `grid`."""
        return self.periodogram_after(np.empty(0), 0.0)

    def periodogram_after(self, frequencies: Array, ridge: Ridge) -> Array:
        """Of what one set of frequencies leaves."""
        raise NotImplementedError

    def residual(self, frequencies: Array, ridge: Ridge) -> Array:
        """What one set of frequencies leaves unexplained, as complex numbers, in units of their noise."""
        raise NotImplementedError

    def least_squares(self, frequencies: Array) -> Array:
        """The residual's sum of squares, for each set of frequencies (n, K)."""
        raise NotImplementedError
