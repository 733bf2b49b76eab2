"""A recording with a given or an unknown number of tones: its target, yardstick and reported answers."""

from typing import Any, ClassVar

import numpy as np

from pis.contract.asking import periods_of
from pis.core.errors import PisError
from pis.core.summaries import wrap
from pis.core.types import Array, Dataset, Estimate, Rng, Table, Yardstick
from pis.models.sinusoids.band import LEAST_SQUARES_RIDGE
from pis.models.sinusoids.counting import MOST_TONES, SPARE_SLOTS, CountTarget, count_limit_warning
from pis.models.sinusoids.estimators import ESTIMATORS
from pis.models.sinusoids.exact import cramer_rao, grid_posterior
from pis.models.sinusoids.keys import SinusoidKeys
from pis.models.sinusoids.posterior import FullTarget, KnownAmplitudes, MarginalTarget
from pis.models.sinusoids.prior import evident_count
from pis.models.sinusoids.recording import Recording
from pis.models.sinusoids.reporting import number_alike, split_phase_warning
from pis.models.sinusoids.tones import tone_table

OUTLIER = 0.1  # cycles a sample (the thesis's figure 8.19)


class CountedSinusoids(Recording):
    """model.count=auto. The one variable is the number of tones, and tones.csv lists them."""

    def slots(self) -> int:
        return min(evident_count(self.signal, MOST_TONES) + SPARE_SLOTS, max(1, self.signal.observed // 4))

    def target(self, marginal: bool) -> CountTarget:
        if not marginal:
            raise PisError(
                "model.count=auto needs a sampler that integrates the amplitudes out. Use sampler=tempered."
            )
        return CountTarget(self.signal, self.prior)

    def conclude(self, data: Dataset, answers: list[Estimate]) -> None:
        super().conclude(data, answers)
        answers[0].warnings.add(count_limit_warning(answers[0], self.count))


class ObservedSinusoids(Recording):
    """With a given number of tones."""

    point_methods: ClassVar[tuple[str, ...]] = (*ESTIMATORS, "refined")

    def __init__(self, settings: SinusoidKeys, data: Dataset) -> None:
        super().__init__(settings, data)
        self.scored = self.variables[: self.count]
        period = 1 / self.signal.unit if self.signal.circular else 0.0
        phases = self.variables[2 * self.count :]
        self.periods = dict.fromkeys(phases, 2 * np.pi) | dict.fromkeys(self.scored, period)

    def tables(self, data: Dataset, estimate: Estimate, exact: Estimate | None) -> dict[str, Table]:
        frequencies, amplitudes, _ = estimate.mean.reshape(3, -1)
        points = tone_table(
            [(f, np.nan, a, np.nan) for f, a in zip(frequencies, amplitudes, strict=True)], 0.0
        )
        return super().tables(data, estimate, exact) | {"tones": estimate.tables.get("tones", points)}

    def target(self, marginal: bool) -> MarginalTarget:
        if self.prior.amplitudes is not None:
            return KnownAmplitudes(self.signal, self.prior)
        return (MarginalTarget if marginal else FullTarget)(self.signal, self.prior)

    def point_estimate(self, method: str) -> Array:
        target = self.target(marginal=True)
        frequencies = (
            target.start("periodogram")
            if method == "refined"
            else ESTIMATORS[method](self.signal, self.count)
        )[None]
        return target.variables(frequencies, self.signal.coefficients(frequencies, LEAST_SQUARES_RIDGE))

    def yardstick(self, data: Dataset, rng: Rng) -> Yardstick:
        found = grid_posterior(self.target(marginal=True), periods_of(self), len(self.signal.times))
        if data.truth is not None:
            least = cramer_rao(
                self.signal, data.truth[0], data.extra["noise"], self.prior.amplitudes is not None
            )
            found.metrics = self.named_errors(least, "crlb")
        return found

    def conclude(self, data: Dataset, answers: list[Estimate]) -> None:
        super().conclude(data, answers)
        number_alike(self, self.count, data, answers)
        warning = split_phase_warning(answers[0], self.count, self.periods["f1"], self.signal.phase_a_turn)
        answers[0].warnings.add(warning)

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
        squares = self._square_errors(estimate.mean, data.truth)
        metrics = {name: float(values[0]) for name, values in squares.items()}
        worst = max(metrics[f"mse_{name}"] for name in self.scored) ** 0.5
        is_outlier = worst > OUTLIER
        if self.count > 1:
            metrics["inlier_mse_sum"] = np.nan if is_outlier else metrics["mse_sum"]
        metrics["outlier_rate"] = float(is_outlier)
        metrics["bin_outlier_rate"] = float(worst * self.signal.span > 1)
        return metrics

    def curves(self, data: Dataset, estimate: Estimate) -> dict[str, Array]:
        if data.truth is None or "by_iteration" not in estimate.extra:
            return {}
        errors = self._square_errors(estimate.extra["by_iteration"][0], data.truth)
        return {f"{name}_by_iteration": values for name, values in errors.items()}
