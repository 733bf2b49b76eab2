"""The posterior of ordered, uniform frequencies, with the amplitudes integrated out, sampled or known."""

import math
from functools import cached_property, partial

import numpy as np

from pis.contract.targets import Target
from pis.core.resampling import draw_ancestors
from pis.core.summaries import by_variable, wrap
from pis.core.types import Array, Rng, Table
from pis.machine.jit import kernel
from pis.machine.vector_math import LOG_2PI
from pis.models.sinusoids.colour import gain
from pis.models.sinusoids.estimators import ESTIMATORS, relax
from pis.models.sinusoids.prior import Prior
from pis.models.sinusoids.signal import Signal
from pis.models.sinusoids.tones import find_tones

_TONE_DRAWS = 4000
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


class MarginalTarget(Target):
    """Coordinates: the frequencies."""

    starts = ("periodogram", "fft", "yule_walker", "yule_walker_only")

    def __init__(self, signal: Signal, prior: Prior) -> None:
        self.signal = signal
        self.prior = prior
        self.ridge = partial(prior.ridges, signal)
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

    def log_noise_integral(self, squares: Array) -> Array:
        half = self.signal.observed / 2
        noise = self.prior.noise
        if self.prior.noise_known:
            return squares * (-0.5 / noise) - (half * (LOG_2PI + math.log(noise)) - self.signal.log_jacobian)
        return (
            self.signal.log_jacobian
            + math.lgamma(1 + half)
            + math.log(noise)
            - half * LOG_2PI
            - (1 + half) * np.log(noise + squares / 2)
        )

    def misfit(self, points: Array) -> tuple[Array, Array | float]:
        """The sum of squares, and the log-determinant that integrating the amplitudes out brings."""
        return self.signal.explain(points, self.ridge)

    def log_likelihood(self, points: Array) -> Array:
        squares, log_determinants = self.misfit(points)
        return self.log_noise_integral(squares) - 0.5 * log_determinants

    def variables(self, frequencies: Array, coefficients: Array) -> Array:
        """f, a and phase, with phases moved from the middle of the series to t = 0."""
        real, imaginary = np.split(coefficients, 2, axis=1)
        p, q = real[:, : self.count], imaginary[:, : self.count]
        if len(self.signal.taps) > 1:
            unfiltered = (p + 1j * q) / gain(self.signal.taps, frequencies)
            p, q = unfiltered.real, unfiltered.imag
        phases = wrap(np.arctan2(q, p) - 2 * np.pi * frequencies * self.signal.middle, 2 * np.pi)
        return np.vstack([frequencies.T / self.signal.unit, np.sqrt(p * p + q * q).T, phases.T]).T

    def report(self, points: Array, rng: Rng | None) -> Array:
        signal = self.signal
        prior = self.prior
        noise = None
        if rng is not None:
            variance = np.full(len(points), prior.noise)
            if not prior.noise_known:
                variance += signal.explain(points, self.ridge)[0] / 2
                variance /= rng.standard_gamma(1 + signal.observed / 2, len(points))
            noise = (
                np.sqrt(variance) * rng.standard_normal((2 * (self.count + len(signal.fixed)), len(points)))
            ).T
        return self.variables(points, signal.coefficients(points, self.ridge, noise))

    def _tone_draws(self, points: Array, rng: Rng) -> Array:
        return self.report(points, rng)

    def tables(self, points: Array, weights: Array, rng: Rng) -> dict[str, Table]:
        signal = self.signal
        x = self._tone_draws(points[draw_ancestors(weights, rng, _TONE_DRAWS)], rng)
        frequencies, amplitudes, _ = np.split(x, 3, axis=1)
        return {
            "tones": find_tones(
                frequencies, amplitudes, 1 / (signal.span * signal.unit), signal.circular / signal.unit
            )
        }

    def scales(self, rng: Rng) -> Array:
        """The thesis's 0.1 at 25 samples, shrinking with the width of a peak."""
        return np.full(self.count, 2.5 / self.signal.span)

    @cached_property
    def _peak(self) -> Array:
        marginal = self if type(self) is MarginalTarget else MarginalTarget(self.signal, self.prior)
        return relax(self.signal, self.count, marginal.log_likelihood, marginal.ridge)

    def start(self, method: str) -> Array:
        found = self.arrange(
            self._peak
            if method == "periodogram"
            else ESTIMATORS[method.removesuffix("_only")](self.signal, self.count)
        )
        low, high = self.interval  # strictly ordered and inside, so that every kernel has room
        return found + 1e-9 * (np.linspace(low, high, self.count + 2)[1:-1] - found)

    @cached_property
    def _jump_law(self) -> tuple[Array, Array]:
        """A density, constant on each cell of the grid: part flat, part periodogram, part near the best fit."""
        signal = self.signal
        cells = signal.grid + signal.grid[1] / 2
        distances = wrap(cells[:, None] - self._peak, float(signal.circular)) * signal.span
        near_fit = (1 / (_NEAR_FIT + distances**2)).sum(axis=1)
        shapes = np.ones(len(cells)), signal.periodogram() + 1e-300, near_fit
        law = np.mean([shape / shape.sum() for shape in shapes], axis=0)
        return np.cumsum(law), np.log(law * len(law))

    @cached_property
    def _plain_law(self) -> Array:
        """Half flat and half periodogram, cumulated."""
        power = self.signal.periodogram() + 1e-300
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


class KnownAmplitudes(MarginalTarget):
    """Coordinates: the frequencies. The amplitudes belong to them in order."""

    def _coefficients(self, points: Array) -> Array:
        centred = self.prior.amplitudes * np.exp(2j * np.pi * points * self.signal.middle)
        return np.hstack([centred.real, centred.imag])

    def misfit(self, points: Array) -> tuple[Array, float]:
        return self.signal.residual_squares(points, self._coefficients(points)), 0.0

    def report(self, points: Array, rng: Rng | None) -> Array:
        return self.variables(points, self._coefficients(points))


class FullTarget(MarginalTarget):
    """Coordinates: the frequencies, the coefficients, and log s if it is unknown."""

    jump = None  # type: ignore[assignment]

    def __init__(self, signal: Signal, prior: Prior) -> None:
        super().__init__(signal, prior)
        self.linear = slice(self.count, self.count + 2 * (self.count + len(signal.fixed)))
        self.size = self.linear.stop + (not prior.noise_known)

    def _noise(self, points: Array) -> Array:
        return np.full(len(points), self.prior.noise) if self.prior.noise_known else np.exp(points[:, -1])

    def _variances(self, points: Array) -> Array:
        """Of the coefficients; (n, 2 (K + baseline)), or one row for all."""
        ridges = np.tile(self.ridge(self.signal.columns(points[:, : self.count])), (2, 1))
        return ((self.prior.noise if self.prior.noise_known else self._noise(points)) / ridges).T

    def sample_prior(self, n: int, rng: Rng) -> Array:
        points = rng.standard_normal((n, self.size))
        points[:, : self.count] = super().sample_prior(n, rng)
        if not self.prior.noise_known:
            points[:, -1] = np.log(self.prior.noise / rng.standard_exponential(n))
        points[:, self.linear] *= np.sqrt(self._variances(points))
        return points

    def log_prior(self, points: Array) -> Array:
        noise = self._noise(points)
        variances = self._variances(points)
        scores = super().log_prior(points) - 0.5 * (points[:, self.linear] ** 2 / variances).sum(axis=1)
        scores -= 0.5 * (LOG_2PI + np.log(variances)).sum(axis=1)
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
        width = self.count + len(self.signal.fixed)
        by_tone = [[k, self.count + k, self.count + width + k] for k in range(self.count)]
        shared = sorted(set(range(self.size)).difference(*by_tone))
        return [*by_tone, shared] if shared else by_tone

    def scales(self, rng: Rng) -> Array:
        """For coefficients, about the thesis's 0.5 at its prior variance of 5."""
        scales = np.ones(self.size)
        scales[: self.count] = super().scales(rng)
        scales[self.linear] = math.sqrt(self.prior.noise / self.prior.ridge / 10)
        return scales

    def start(self, method: str) -> Array:
        frequencies = super().start(method)[None]
        noise = self.signal.explain(frequencies, self.ridge)[0] / self.signal.observed
        coefficients = self.signal.coefficients(frequencies, self.ridge)
        if method in ("fft", "yule_walker_only"):  # the thesis starts them at zero
            coefficients[:] = 0.0
        return np.concatenate([frequencies[0], coefficients[0], np.log(noise)])[: self.size]
