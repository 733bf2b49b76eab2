"""Ordered, uniform frequencies: their prior, and the moves that find a narrow peak anywhere in the band."""

import math
from functools import cached_property

import numpy as np

from pis.contract.targets import Target
from pis.core.summaries import by_variable, wrap
from pis.core.types import Array, Rng
from pis.machine.jit import kernel
from pis.models.sinusoids.band import Band

_NEAR_FIT = 0.01  # the squared half-width, in Fourier bins, of the Cauchy law about each fitted frequency


@kernel
def _uniform_if_ordered(f: Array, low: float, high: float, log_density: float) -> Array:
    scores = np.empty(f.shape[1])
    last = len(f) - 1
    for n in range(scores.size):
        scores[n] = log_density if (f[0, n] >= low) & (f[last, n] <= high) else -math.inf
    for k in range(last):
        for n in range(scores.size):
            scores[n] = scores[n] if f[k + 1, n] >= f[k, n] else -math.inf
    return scores


class FrequencyTarget(Target):
    """Coordinates: the frequencies. A subclass gives the likelihood."""

    def __init__(self, signal: Band, count: int, movable: bool = True) -> None:
        self.signal = signal
        self.size = self.ordered = self.count = count
        cut = self._quietest_frequency() if signal.circular and movable else 0.0
        self.interval = (cut, cut + signal.band)
        self.log_uniform = math.lgamma(self.count + 1) - self.count * math.log(signal.band)

    def _quietest_frequency(self) -> float:
        """Where the circle is cut to order the frequencies. The prior is the same wherever that is, and a cut
        far from the signal keeps a frequency near 0 or 1 in one piece."""
        grid = self.signal.grid
        nearness = np.exp(-4 * self.count * np.abs(wrap(grid, 1.0)))
        return float(
            grid[np.argmin(np.fft.irfft(np.fft.rfft(self.signal.periodogram() ** 2) * np.fft.rfft(nearness)))]
        )

    def arrange(self, frequencies: Array) -> Array:
        low = self.interval[0]
        return np.sort(low + (frequencies - low) % 1.0 if self.signal.circular else frequencies, axis=-1)

    def sample_prior(self, n: int, rng: Rng) -> Array:
        return np.sort(rng.uniform(*self.interval, (n, self.count)), axis=1)

    def log_prior(self, points: Array) -> Array:
        return _uniform_if_ordered(by_variable(points)[: self.count], *self.interval, self.log_uniform)

    def scores_and_hopes(self, points: Array, width: float) -> tuple[Array, Array]:
        """The log-likelihood, and the most that it may reach within a cell of that width about each point."""
        raise NotImplementedError

    def scales(self, rng: Rng) -> Array:
        """The thesis's 0.1 at 25 samples, shrinking with the width of a peak."""
        return np.full(self.count, 2.5 / self.signal.span)

    @cached_property
    def _peak(self) -> Array:
        """The best frequencies that a search finds."""
        raise NotImplementedError

    def _first_guess(self, method: str) -> Array:
        """By one of `starts`."""
        raise NotImplementedError

    def start(self, method: str) -> Array:
        guess = self.arrange(self._first_guess(method))
        low, high = self.interval  # strictly ordered and inside, so that every kernel has room
        return guess + 1e-9 * (np.linspace(low, high, self.count + 2)[1:-1] - guess)

    def _promise(self) -> Array:
        """How often each cell of the grid deserves a try."""
        return self.signal.periodogram()

    @cached_property
    def _jump_law(self) -> tuple[Array, Array]:
        """A density, constant on each cell of the grid: part flat, part periodogram, part near the best fit."""
        signal = self.signal
        cells = signal.grid + signal.grid[1] / 2
        distances = wrap(cells[:, None] - self._peak, float(signal.circular)) * signal.span
        near_fit = (1 / (_NEAR_FIT + distances**2)).sum(axis=1)
        shapes = np.ones(len(cells)), self._promise() + 1e-300, near_fit
        law = np.mean([shape / shape.sum() for shape in shapes], axis=0)
        return np.cumsum(law), np.log(law * len(law))

    @cached_property
    def _plain_law(self) -> Array:
        """Half flat and half periodogram, cumulated."""
        power = self._promise() + 1e-300
        return np.cumsum(power / power.sum() + 1 / len(power)) / 2

    def relocate(self, points: Array, rng: Rng) -> Array:
        moved = points.copy()
        rows = np.arange(len(points))
        moved[rows, rng.integers(self.count, size=len(rows))] = self._draw_anywhere(
            rows.shape, rng, self._plain_law
        )
        order = np.argsort(moved[:, : self.count], axis=1)
        for columns in np.array(self.blocks[: self.count]).T:  # each frequency takes its coefficients along
            moved[:, columns] = np.take_along_axis(moved[:, columns], order, axis=1)
        return moved

    def _draw_anywhere(self, shape: tuple[int, ...], rng: Rng, law: Array | None = None) -> Array:
        cumulative = self._jump_law[0] if law is None else law
        cells = np.minimum(np.searchsorted(cumulative, rng.random(shape)), len(cumulative) - 1)
        fresh = (cells + rng.random(shape)) * self.signal.grid[1]
        return fresh + (fresh < self.interval[0])

    def _log_law(self, frequencies: Array) -> Array:
        """Relative to the uniform density."""
        return self._jump_law[1].take(self.signal.cells(frequencies))

    def sample_base(self, n: int, rng: Rng) -> Array:
        """From the prior, a long series' narrow peaks are found abruptly, and the evidence comes out too low."""
        return np.sort(self._draw_anywhere((n, self.count), rng), axis=1)

    def log_base_ratio(self, points: Array) -> Array:
        return self._log_law(points.T).sum(axis=0)

    def jump(self, points: Array, rng: Rng) -> tuple[Array, Array]:  # type: ignore[override]
        """Move one frequency anywhere."""
        chosen = np.arange(len(points)), rng.integers(self.count, size=len(points))
        moved = points.copy()
        moved[chosen] = fresh = self._draw_anywhere((len(points),), rng)
        moved.sort(axis=1)
        return moved, self._log_law(points[chosen]) - self._log_law(fresh)
