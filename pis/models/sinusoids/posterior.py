"""The posterior of one series' frequencies, with the amplitudes integrated out, sampled or known."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from pis.core.resampling import draw_ancestors
from pis.core.summaries import wrap
from pis.core.types import Array, Rng, Table
from pis.machine.vector_math import LOG_2PI
from pis.models.sinusoids.colour import gain
from pis.models.sinusoids.estimators import ESTIMATORS, relax
from pis.models.sinusoids.frequencies import FrequencyTarget
from pis.models.sinusoids.prior import Prior
from pis.models.sinusoids.signal import Signal
from pis.models.sinusoids.tones import TONE_DRAWS, find_tones


def scores_and_hopes(
    signal: Signal, prior: Prior, squares: Array, log_determinants: Array | float, width: float
) -> tuple[Array, Array]:
    """The sum of squares may dip within a cell by several times what detuning by half of it costs."""
    spread = float(np.average(signal.times**2, weights=signal.weights.sum(axis=0)))
    least_squares = np.maximum(squares - 8 * signal.energy * (np.pi * width) ** 2 * spread, 0)
    scores = prior.log_noise_integral(signal, squares) - 0.5 * log_determinants
    return scores, prior.log_noise_integral(signal, least_squares) - 0.5 * log_determinants


class MarginalTarget(FrequencyTarget):
    signal: Signal
    starts = ("periodogram", "fft", "yule_walker", "yule_walker_only")

    def __init__(self, signal: Signal, prior: Prior) -> None:
        # Known amplitudes are listed in the frequencies' order from zero, so then the cut must stay there.
        super().__init__(signal, prior.count, movable=prior.amplitudes is None or prior.count == 1)
        self.prior = prior
        self.ridge: Callable[[Array], Array] = partial(prior.ridges, signal)

    def misfit(self, points: Array) -> tuple[Array, Array | float]:
        """The sum of squares, and the log-determinant that integrating the amplitudes out brings."""
        return self.signal.explain(points, self.ridge)

    def log_likelihood(self, points: Array) -> Array:
        squares, log_determinants = self.misfit(points)
        return self.prior.log_noise_integral(self.signal, squares) - 0.5 * log_determinants

    def scores_and_hopes(self, points: Array, width: float) -> tuple[Array, Array]:
        return scores_and_hopes(self.signal, self.prior, *self.misfit(points), width)

    def variables(self, frequencies: Array, coefficients: Array) -> Array:
        """f, a and phase, with phases moved from the middle of the series to t = 0. Each is that of f in the band."""
        real, imaginary = np.split(coefficients, 2, axis=1)
        p, q = real[:, : self.count], imaginary[:, : self.count]
        if len(self.signal.taps) > 1:
            unfiltered = (p + 1j * q) / gain(self.signal.taps, frequencies)
            p, q = unfiltered.real, unfiltered.imag
        at_zero = np.arctan2(q, p) - 2 * np.pi * frequencies * self.signal.middle
        phases = wrap(at_zero + self.signal.phase_into_band(frequencies), 2 * np.pi)
        return np.vstack([frequencies.T / self.signal.unit, np.sqrt(p * p + q * q).T, phases.T]).T

    def report(self, points: Array, rng: Rng | None) -> Array:
        signal = self.signal
        noise = None
        if rng is not None:
            variance = self.prior.draw_noise(signal, points, self.ridge, rng)
            noise = (
                np.sqrt(variance) * rng.standard_normal((2 * (self.count + len(signal.fixed)), len(points)))
            ).T
        return self.variables(points, signal.coefficients(points, self.ridge, noise))

    def _tone_draws(self, points: Array, rng: Rng) -> Array:
        return self.report(points, rng)

    def tables(self, points: Array, weights: Array, rng: Rng) -> dict[str, Table]:
        signal = self.signal
        x = self._tone_draws(points[draw_ancestors(weights, rng, TONE_DRAWS)], rng)
        frequencies, amplitudes, _ = np.split(x, 3, axis=1)
        return {
            "tones": find_tones(
                frequencies, amplitudes, 1 / (signal.span * signal.unit), signal.circular / signal.unit
            )
        }

    @cached_property
    def _peak(self) -> Array:
        marginal = self if type(self) is MarginalTarget else MarginalTarget(self.signal, self.prior)
        return relax(self.signal, self.count, marginal.log_likelihood, marginal.ridge)

    def _first_guess(self, method: str) -> Array:
        if method == "periodogram":
            return self._peak
        return ESTIMATORS[method.removesuffix("_only")](self.signal, self.count)


class KnownAmplitudes(MarginalTarget):
    """Coordinates: the frequencies. The amplitudes belong to them in order."""

    def _coefficients(self, points: Array) -> Array:
        turned = 2 * np.pi * points * self.signal.middle - self.signal.phase_into_band(points)
        centred = self.prior.amplitudes * np.exp(1j * turned)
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
