"""y_t = sum_k a_k exp(i (2 pi f_k t + phase_k)) + noise, or its real part, at t = 1, 2, ... or a file's times."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pis.contract.asking import periods_of
from pis.contract.derived import numbered
from pis.contract.model import BuiltIn, WithData
from pis.core.errors import PisError
from pis.core.matrices import as_vector
from pis.core.settings import Count, Positive, Vector
from pis.core.summaries import near, wrap
from pis.core.types import Array, Dataset, Estimate, Rng, Table, Yardstick
from pis.data.times import sample_times, usual_gap
from pis.models.sinusoids.estimators import ESTIMATORS, LEAST_SQUARES_RIDGE, fit_quality, relax
from pis.models.sinusoids.exact import cramer_rao, grid_posterior
from pis.models.sinusoids.posterior import FullTarget, KnownAmplitudes, MarginalTarget, Prior
from pis.models.sinusoids.signal import Signal

OUTLIER = 0.1  # cycles a sample (the thesis's figure 8.19)
_THESIS_AMPLITUDE_VAR = 5.0
_MOST_SPAN = 2e6


class Sinusoids(BuiltIn):
    frequencies: Vector | None
    amplitudes: Positive | list[Positive]
    phases: Vector
    snr_db: float
    samples: Count
    real: bool
    count: Count | None
    noise_var: Positive | None
    known_noise: bool
    known_amplitudes: bool
    amplitude_var: Positive | None
    offset: bool | None
    time_step: Positive | None

    rows_key: ClassVar[str] = "samples"
    follows: ClassVar[list[str]] = ["time", "errors"]

    def model_post_init(self, _: object) -> None:
        if not self.true_count:
            raise PisError("model.frequencies is empty. List them, or use null to draw them at random.")
        if self.known_amplitudes and (self.offset or self.fitted != self.true_count):
            raise PisError(
                "model.known_amplitudes needs one of model.amplitudes for each sinusoid, and no offset."
            )

    @property
    def true_count(self) -> int:
        return (self.count or 1) if self.frequencies is None else np.size(self.frequencies)

    @property
    def fitted(self) -> int:
        return self.count or self.true_count

    @cached_property
    def variables(self) -> list[str]:
        return [name for family in ("f", "a", "phase") for name in numbered(family, self.fitted)]

    @cached_property
    def columns(self) -> list[str]:
        return ["y"] if self.real else ["real", "imaginary"]

    @property
    def complex_amplitudes(self) -> Array:
        sizes, phases = (
            as_vector(getattr(self, key), self.true_count, f"model.{key}") for key in ("amplitudes", "phases")
        )
        return sizes * np.exp(1j * phases)

    @property
    def simulated_noise_var(self) -> float:
        power = float(np.mean(np.square(self.amplitudes))) / (1 + self.real)
        return self.noise_var or power * 10 ** (-self.snr_db / 10)

    def simulate(self, rng: Rng) -> Dataset:
        band = 0.5 if self.real else 1.0
        drawn = np.sort(rng.uniform(0, band, self.true_count))
        frequencies = drawn if self.frequencies is None else np.atleast_1d(self.frequencies)
        if frequencies.min() < 0 or frequencies.max() > band:
            raise PisError(
                f"model.frequencies are in cycles a sample, from 0 to {band:g} with model.real={self.real}."
            )
        order = np.argsort(frequencies)
        frequencies, amplitudes = frequencies[order], self.complex_amplitudes[order]
        clean = np.exp(2j * np.pi * np.outer(np.arange(1, self.samples + 1), frequencies)) @ amplitudes
        parts = np.column_stack([clean.real, clean.imag])[:, : len(self.columns)]
        noise = self.simulated_noise_var / parts.shape[1]
        values = parts + np.sqrt(noise) * rng.standard_normal(parts.shape)
        truth = np.concatenate([frequencies, np.abs(amplitudes), np.angle(amplitudes)])[None]
        return Dataset(
            values, self.columns, truth if self.fitted == self.true_count else None, extra={"noise": noise}
        )

    def given(self, data: Dataset) -> "ObservedSinusoids":
        if "problem" not in data.extra or data.extra["problem"].settings != self:
            data.extra["problem"] = ObservedSinusoids(self, data)
        return data.extra["problem"]

    @property
    def given_type(self) -> type:
        return ObservedSinusoids


class ObservedSinusoids(WithData):
    """The model with one series: its times, and priors on its scale."""

    settings: Sinusoids

    def __init__(self, settings: Sinusoids, data: Dataset) -> None:
        super().__init__(settings, data)
        self.count = settings.fitted
        self.scored, simulated = self.variables[: self.count], "noise" in data.extra
        times = sample_times(data)
        if (np.diff(times) == 1).all():  # an index that counts the rows, so phases are those at row zero
            times = np.arange(1.0, len(times) + 1)
        unit = settings.time_step or usual_gap(times)
        slots = np.round((times - times[0]) / unit)
        if slots[-1] and np.abs(np.diff(times) / unit - np.diff(slots)).max() < 1e-3:  # even but for rounding
            unit = settings.time_step or float(np.ptp(times) / slots[-1])
            times = times[0] + unit * slots
        if np.ptp(times) / unit > _MOST_SPAN:
            raise PisError(
                f"The series spans more than {_MOST_SPAN:.0f} time steps. Split it, or raise model.time_step."
            )
        offset = (
            settings.real and not simulated and not settings.known_amplitudes
            if settings.offset is None
            else settings.offset
        )
        self.times = times
        self.signal = signal = Signal(data.values, times, unit, offset, data.errors)
        if signal.observed <= 2 * (self.count + offset) or signal.energy == 0:
            raise PisError(
                f"The series is constant, or too short for model.count={self.count}. "
                "Use more samples or fewer sinusoids."
            )
        self.periods = dict.fromkeys(self.variables[2 * self.count :], 2 * np.pi) | dict.fromkeys(
            self.scored, signal.circular / unit
        )
        self.prior = self._prior(simulated)

    def _prior(self, simulated: bool) -> Prior:
        settings, signal, parts = self.settings, self.signal, len(self.settings.columns)
        if simulated:
            amplitude_var = _THESIS_AMPLITUDE_VAR * max(1.0, float(np.max(settings.amplitudes)) / 2) ** 2
            noise_var = settings.simulated_noise_var if settings.known_noise else None
        else:
            amplitude_var, noise_var = 2 * signal.energy / len(signal.times), settings.noise_var
            if noise_var and self.data.errors is not None:  # it then scales the stated variances
                noise_var *= parts * signal.error_scale
        noise = noise_var / parts if noise_var else self._noise_floor()
        ridge = max(noise * parts / (settings.amplitude_var or amplitude_var), 1e-12 * signal.observed)
        known = settings.complex_amplitudes if settings.known_amplitudes else None
        return Prior(self.count, ridge, noise, noise_var is not None, known)

    def _noise_floor(self) -> float:
        """From a rough fit that does not depend on the count, so that evidences for different counts compare."""
        signal = self.signal
        count = min(6, max(1, signal.observed // 12))
        found = relax(signal, count, fit_quality(signal), LEAST_SQUARES_RIDGE, sweeps=2)
        return float(signal.explain(found[None], LEAST_SQUARES_RIDGE)[0][0]) / max(
            signal.observed - 3 * count, 1
        )

    def target(self, marginal: bool) -> MarginalTarget:
        if self.prior.amplitudes is not None:
            return KnownAmplitudes(self.signal, self.prior)
        return (MarginalTarget if marginal else FullTarget)(self.signal, self.prior)

    def point_estimate(self, method: str) -> Array:
        frequencies = ESTIMATORS[method](self.signal, self.count)[None]
        return self.target(marginal=True).variables(
            frequencies, self.signal.coefficients(frequencies, LEAST_SQUARES_RIDGE)
        )

    def replicates(self, data: Dataset, x: Array, rng: Rng) -> Array:
        """Each draw's tones, with the offset and noise that its residuals show."""
        scales = (
            np.ones(data.values.shape)
            if data.errors is None
            else data.errors / np.sqrt(self.signal.error_scale)
        )
        drawn = np.empty((len(x), *data.values.shape))
        for row, (frequencies, amplitudes, phases) in zip(drawn, x.reshape(len(x), 3, -1), strict=True):
            clean = np.exp(1j * (2 * np.pi * np.outer(self.times, frequencies) + phases)) @ amplitudes
            row[:] = np.column_stack([clean.real, clean.imag])[:, : row.shape[1]]
            if self.signal.offset:
                row += np.nansum((data.values - row) / scales**2, axis=0) / np.sum(
                    ~np.isnan(data.values) / scales**2, axis=0
                )
            variance = (
                self.prior.noise
                if self.prior.noise_known
                else np.nanmean(((data.values - row) / scales) ** 2)
            )
            row += np.sqrt(variance) * scales * rng.standard_normal(row.shape)
        return drawn

    def yardstick(self, data: Dataset, rng: Rng) -> Yardstick:
        exact = grid_posterior(self.target(marginal=True), periods_of(self)[: self.count])
        found = Yardstick("grid posterior" if exact else "", exact)
        if data.truth is not None:
            least = cramer_rao(
                self.signal, data.truth[0], data.extra["noise"], self.prior.amplitudes is not None
            )
            found.metrics = self.named_errors(least, "crlb")
        return found

    def _relabelled(self, x: Array, guide: Array) -> Array:
        """The columns of x in the order whose frequencies, rotated round the circle, are nearest the guide's."""
        period, order = self.periods["f1"], np.arange(self.count)
        rotations = [np.roll(order, shift) for shift in range(self.count if period else 1)]
        best = min(rotations, key=lambda columns: np.sum(wrap(x[columns] - guide, period) ** 2))
        return np.concatenate([best + family * self.count for family in range(3)])

    def conclude(self, data: Dataset, answers: list[Estimate]) -> None:
        """Bring frequencies into the band, and number them alike in all answers."""
        period, first = self.periods["f1"], answers[0].mean[0, : self.count]
        guide = (
            data.truth[0, : self.count]
            if data.truth is not None
            else np.sort(first % period if period else first)
        )
        for answer in answers:
            columns = self._relabelled(answer.mean[0], guide)
            turns = np.zeros(len(columns))
            if period:
                turns[: self.count] = period * np.floor(answer.mean[0, columns[: self.count]] / period)
            answer.mean, answer.sd = answer.mean[:, columns] - turns, answer.sd[:, columns]
            if answer.quantiles is not None:
                answer.quantiles = answer.quantiles[:, columns] - turns[:, None]
            if draws := answer.tables.get("draws"):
                values = near(
                    np.column_stack([draws[self.variables[k]] for k in columns]),
                    answer.mean,
                    periods_of(self),
                )
                draws |= dict(zip(self.variables, values.T, strict=True))
            for name in answer.extra.keys() & {"marginals", "by_iteration"}:
                offsets = answer.extra[name][..., columns] - answer.mean
                answer.extra[name] = answer.mean + wrap(offsets, periods_of(self))

    def named_errors(self, squares: Array, prefix: str) -> dict[str, Any]:
        """From variances or square errors (..., variables). Amplitudes and phases are named only when few."""
        shown = self.variables if self.count <= 3 and self.prior.amplitudes is None else self.scored
        found = {f"{prefix}_{name}": squares[..., k] for k, name in enumerate(shown)}
        return found | ({f"{prefix}_sum": squares[..., : self.count].sum(axis=-1)} if self.count > 1 else {})

    def _square_errors(self, x: Array, truth: Array) -> dict[str, Array]:
        return self.named_errors(wrap(x - truth, periods_of(self)) ** 2, "mse")

    def metrics(self, data: Dataset, estimate: Estimate) -> dict[str, float]:
        if data.truth is None:
            return {}
        found = {
            name: float(values[0]) for name, values in self._square_errors(estimate.mean, data.truth).items()
        }
        outlier = max(found[f"mse_{name}"] for name in self.scored) > OUTLIER**2
        inliers = {"inlier_mse_sum": np.nan if outlier else found["mse_sum"]} if self.count > 1 else {}
        return found | inliers | {"outlier_rate": float(outlier)}

    def curves(self, data: Dataset, estimate: Estimate) -> dict[str, Array]:
        if data.truth is None or "by_iteration" not in estimate.extra:
            return {}
        errors = self._square_errors(estimate.extra["by_iteration"][0], data.truth)
        return {f"{name}_by_iteration": values for name, values in errors.items()}

    def tables(self, data: Dataset, estimate: Estimate, exact: Estimate | None) -> dict[str, Table]:
        power = self.signal.periodogram()
        cells = power.reshape(min(len(power), 4096), -1)  # the highest of each run keeps every peak
        highest = cells.argmax(axis=1) + cells.shape[1] * np.arange(len(cells))
        return {
            "spectrum": {"frequency": self.signal.grid[highest] / self.signal.unit, "power": power[highest]}
        }
