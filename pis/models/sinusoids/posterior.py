"""The posterior of ordered frequencies, with the amplitudes integrated out, sampled or known.

Frequencies are uniform. Each real coefficient is N(0, s / ridge), where s is the noise variance of one real
observation: known, or inverse gamma with shape 1.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pis.contract.targets import Target
from pis.core.jit import kernel
from pis.core.summaries import by_variable, wrap
from pis.core.types import Array, Rng
from pis.core.vector_math import LOG_2PI
from pis.models.sinusoids.estimators import relax, yule_walker
from pis.models.sinusoids.signal import Signal


@dataclass(frozen=True)
class Prior:
    count: int
    ridge: float
    noise: float  # s, or if it is unknown, the scale of its prior
    noise_known: bool
    amplitudes: Array | None = None  # complex, at t = 0, if they are known


@kernel
def _uniform_if_ordered(f: Array, low: float, high: float, log_density: float) -> Array:
    scores, last = np.empty(f.shape[1]), len(f) - 1
    for n in range(scores.size):
        scores[n] = log_density if (f[0, n] >= low) & (f[last, n] <= high) else -math.inf
    for k in range(last):
        for n in range(scores.size):
            scores[n] = scores[n] if f[k + 1, n] >= f[k, n] else -math.inf
    return scores


class MarginalTarget(Target):
    """Coordinates: the frequencies."""

    def __init__(self, signal: Signal, prior: Prior) -> None:
        self.signal, self.prior = signal, prior
        self.size = self.ordered = self.count = prior.count
        # Known amplitudes are listed in the frequencies' order from zero, so then the cut must stay there.
        movable = signal.circular and (prior.amplitudes is None or self.count == 1)
        cut = self._quietest_frequency() if movable else 0.0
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

    def _log_noise_integral(self, squares: Array) -> Array:
        half, noise = self.signal.observed / 2, self.prior.noise
        if self.prior.noise_known:
            return squares * (-0.5 / noise) - (half * (LOG_2PI + math.log(noise)) - self.signal.log_jacobian)
        return (
            self.signal.log_jacobian
            + math.lgamma(1 + half)
            + math.log(noise)
            - half * LOG_2PI
            - (1 + half) * np.log(noise + squares / 2)
        )

    def log_likelihood(self, points: Array) -> Array:
        squares, log_determinants = self.signal.explain(points, self.prior.ridge)
        return self._log_noise_integral(squares) - 0.5 * log_determinants

    def variables(self, frequencies: Array, coefficients: Array) -> Array:
        """f, a and phase, with phases moved from the middle of the series to t = 0."""
        p, q = coefficients[:, : self.count], coefficients[:, coefficients.shape[1] // 2 :][:, : self.count]
        phases = wrap(np.arctan2(q, p) - 2 * np.pi * frequencies * self.signal.middle, 2 * np.pi)
        return np.vstack([frequencies.T / self.signal.unit, np.sqrt(p * p + q * q).T, phases.T]).T

    def report(self, points: Array, rng: Rng | None) -> Array:
        signal, prior, noise = self.signal, self.prior, None
        if rng is not None:
            variance = np.full(len(points), prior.noise)
            if not prior.noise_known:
                variance += signal.explain(points, prior.ridge)[0] / 2
                variance /= rng.standard_gamma(1 + signal.observed / 2, len(points))
            noise = (
                np.sqrt(variance) * rng.standard_normal((2 * (self.count + signal.offset), len(points)))
            ).T
        return self.variables(points, signal.coefficients(points, prior.ridge, noise))

    def scales(self, rng: Rng) -> Array:
        """The thesis's 0.1 at 25 samples, shrinking with the width of a peak."""
        return np.full(self.count, 2.5 / self.signal.span)

    @cached_property
    def _peak(self) -> Array:
        marginal = self if type(self) is MarginalTarget else MarginalTarget(self.signal, self.prior)
        return relax(self.signal, self.count, marginal.log_likelihood, self.prior.ridge)

    def start(self, method: str) -> Array:
        found = self.arrange(yule_walker(self.signal, self.count) if method == "yule_walker" else self._peak)
        low, high = self.interval  # strictly ordered and inside, so that every kernel has room
        return found + 1e-9 * (np.linspace(low, high, self.count + 2)[1:-1] - found)

    @cached_property
    def _jump_law(self) -> tuple[Array, Array]:
        """A density, constant on each cell of the grid: part flat, part periodogram, part near the best fit."""
        signal = self.signal
        cells = signal.grid + signal.grid[1] / 2
        distances = wrap(cells[:, None] - self._peak, float(signal.circular)) * signal.span
        parts = np.ones(len(cells)), signal.periodogram() + 1e-300, (1 / (0.01 + distances**2)).sum(axis=1)
        law = np.mean([part / part.sum() for part in parts], axis=0)
        return np.cumsum(law), np.log(law * len(law))

    def _draw_anywhere(self, shape: tuple[int, ...], rng: Rng) -> Array:
        cumulative = self._jump_law[0]
        cells = np.minimum(np.searchsorted(cumulative, rng.random(shape)), len(cumulative) - 1)
        fresh = (cells + rng.random(shape)) * self.signal.grid[1]
        return fresh + (fresh < self.interval[0])

    def _log_law(self, frequencies: Array) -> Array:
        """Relative to the uniform density."""
        return self._jump_law[1].take((frequencies / self.signal.grid[1]).astype(int), mode="wrap")

    def sample_base(self, n: int, rng: Rng) -> Array:
        """From the prior, a long series' narrow peaks are found abruptly, and the evidence comes out too low."""
        return np.sort(self._draw_anywhere((n, self.count), rng), axis=1)

    def log_base_ratio(self, points: Array) -> Array:
        return self._log_law(points.T).sum(axis=0)

    def jump(self, points: Array, rng: Rng) -> tuple[Array, Array]:  # type: ignore[override]
        """Move one frequency anywhere."""
        chosen, moved = (np.arange(len(points)), rng.integers(self.count, size=len(points))), points.copy()
        moved[chosen] = fresh = self._draw_anywhere((len(points),), rng)
        moved.sort(axis=1)
        return moved, self._log_law(points[chosen]) - self._log_law(fresh)


class KnownAmplitudes(MarginalTarget):
    """Coordinates: the frequencies. The amplitudes belong to them in order."""

    def _coefficients(self, points: Array) -> Array:
        centred = self.prior.amplitudes * np.exp(2j * np.pi * points * self.signal.middle)
        return np.hstack([centred.real, centred.imag])

    def log_likelihood(self, points: Array) -> Array:
        return self._log_noise_integral(self.signal.residual_squares(points, self._coefficients(points)))

    def report(self, points: Array, rng: Rng | None) -> Array:
        return self.variables(points, self._coefficients(points))


class FullTarget(MarginalTarget):
    """Coordinates: the frequencies, the coefficients, and log s if it is unknown."""

    jump = None  # type: ignore[assignment]

    def __init__(self, signal: Signal, prior: Prior) -> None:
        super().__init__(signal, prior)
        self.linear = slice(self.count, self.count + 2 * (self.count + signal.offset))
        self.size = self.linear.stop + (not prior.noise_known)

    def _noise(self, points: Array) -> Array:
        return np.full(len(points), self.prior.noise) if self.prior.noise_known else np.exp(points[:, -1])

    def sample_prior(self, n: int, rng: Rng) -> Array:
        points = rng.standard_normal((n, self.size))
        points[:, : self.count] = super().sample_prior(n, rng)
        if not self.prior.noise_known:
            points[:, -1] = np.log(self.prior.noise / rng.standard_exponential(n))
        points[:, self.linear] *= np.sqrt(self._noise(points) / self.prior.ridge)[:, None]
        return points

    def log_prior(self, points: Array) -> Array:
        noise, coefficients = self._noise(points), points[:, self.linear]
        variance = noise / self.prior.ridge
        scores = super().log_prior(points) - 0.5 * (coefficients**2).sum(axis=1) / variance
        scores -= 0.5 * coefficients.shape[1] * (LOG_2PI + np.log(variance))
        return (
            scores
            if self.prior.noise_known
            else scores + np.log(self.prior.noise / noise) - self.prior.noise / noise
        )

    def log_likelihood(self, points: Array) -> Array:
        squares = self.signal.residual_squares(points[:, : self.count], points[:, self.linear])
        noise = self._noise(points)
        return self.signal.log_jacobian - 0.5 * (
            squares / noise + self.signal.observed * (LOG_2PI + np.log(noise))
        )

    def report(self, points: Array, rng: Rng | None) -> Array:
        return self.variables(points[:, : self.count], points[:, self.linear])

    @property
    def blocks(self) -> list[list[int]]:
        width = self.count + self.signal.offset
        own = [[k, self.count + k, self.count + width + k] for k in range(self.count)]
        shared = sorted(set(range(self.size)).difference(*own))
        return own + [shared] * bool(shared)

    def scales(self, rng: Rng) -> Array:
        """For coefficients, about the thesis's 0.5 at its prior variance of 5."""
        scales = np.ones(self.size)
        scales[: self.count] = super().scales(rng)
        scales[self.linear] = math.sqrt(self.prior.noise / self.prior.ridge / 10)
        return scales

    def start(self, method: str) -> Array:
        frequencies = super().start(method)[None]
        noise = self.signal.explain(frequencies, self.prior.ridge)[0] / self.signal.observed
        coefficients = self.signal.coefficients(frequencies, self.prior.ridge)
        return np.concatenate([frequencies[0], coefficients[0], np.log(noise)])[: self.size]
