"""The model with a file's units. Its variables are the shared frequencies, or their number."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from pis.contract.asking import periods_of
from pis.contract.model import WithData
from pis.core.by_unit import merged_remarks
from pis.core.errors import PisError
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array, Dataset, Estimate, Groups, Rng, Table, Yardstick
from pis.data.panels import without_failing
from pis.models.sinusoids.counting import MOST_TONES, SPARE_SLOTS, count_limit_warning
from pis.models.sinusoids.estimators import ESTIMATORS, maximum_likelihood, periodogram_peaks
from pis.models.sinusoids.exact import grid_posterior
from pis.models.sinusoids.groups.posterior import JointCountTarget, JointTarget
from pis.models.sinusoids.groups.prior import MOST_LEVELS, EvidentTone, evident_tones, unit_priors
from pis.models.sinusoids.groups.signal import JointSignal
from pis.models.sinusoids.groups.tables import point_tables
from pis.models.sinusoids.groups.unit import Unit
from pis.models.sinusoids.keys import SinusoidKeys
from pis.models.sinusoids.prior import Prior, file_prior, stated_noise
from pis.models.sinusoids.reporting import add_notes, colour_notes, number_alike, spectrum_table
from pis.models.sinusoids.sampling import common_times, rhythm
from pis.models.sinusoids.series import Series

_LEAST_CALIBRATED_VALUES = 10  # in a usual unit; with six, a 90% interval covered 81% of simulations


def _series_of_all(settings: SinusoidKeys, groups: Groups) -> dict[str, Series]:
    times, step = common_times(list(groups.units.values()), settings.time_step)
    times_of = dict(zip(groups.units, times, strict=True))
    series = {}

    def prepare(name: str, unit: Dataset) -> None:
        series[name] = Series(settings, unit, times_of[name], step)

    without_failing(groups, prepare)
    return series


def usable_series(settings: SinusoidKeys, groups: Groups) -> dict[str, Series]:
    """Sets aside the units that cannot be fitted, such as those too short for their own amplitudes."""
    if settings.known_amplitudes:
        raise PisError("With data.group each unit has its own amplitudes. Leave out model.known_amplitudes.")
    while True:
        tried = len(groups.units)
        series = _series_of_all(settings, groups)
        if len(series) == tried:  # else the band is found again, without those set aside
            return series


class UnitRecording(WithData):
    """One unit, for its checks and its forecast. Its amplitudes are drawn anew, given each draw's frequencies."""

    def __init__(self, settings: SinusoidKeys, unit: Unit) -> None:
        super().__init__(settings, unit.series.data)
        self.unit = unit

    def _frequencies(self, x: Array) -> Array:
        return x[:, -self.unit.prior.count :] * self.unit.signal.unit

    def replicates(self, data: Dataset, x: Array, rng: Rng) -> Array:
        return self.unit.replicates(self._frequencies(x), rng)

    def continued(self, x: Array, steps: int, rng: Rng) -> Array:
        return self.unit.continued(self._frequencies(x), steps, rng)


class GroupedRecording(WithData):
    settings: SinusoidKeys
    target_type: ClassVar[type[JointTarget]]

    def __init__(self, settings: SinusoidKeys, data: Dataset, series: dict[str, Series]) -> None:
        super().__init__(settings, data)
        noises = [stated_noise(settings, one.data, one.signal) for one in series.values()]
        signals = [one.signal for one in series.values()]
        self.signal = JointSignal(signals, np.array(noises) if settings.noise_var else None)
        evident = evident_tones(self.signal, MOST_LEVELS if settings.fitted else MOST_TONES)
        most_slots = max(1, int(self.signal.observed.max()) // 4)
        self.count = settings.fitted or min(len(evident) + SPARE_SLOTS, most_slots)
        priors = self._priors(list(series.values()), evident)
        self.units = {
            name: Unit(one, prior) for (name, one), prior in zip(series.items(), priors, strict=True)
        }

    def _priors(self, series: list[Series], evident: list[EvidentTone]) -> list[Prior]:
        """A single unit has no others to learn from, and is a plain series."""
        if len(series) == 1:
            return [file_prior(self.settings, series[0].data, series[0].signal, self.count)]
        return unit_priors(self.settings, self.signal, evident, self.count)

    @cached_property
    def _target(self) -> JointTarget:
        return self.target_type(self.signal, self.units, self.count)

    def target(self, marginal: bool) -> JointTarget:
        if not marginal:
            raise PisError(
                "data.group needs a sampler that integrates the units' amplitudes out. "
                "Set sampler.marginalize=true, or use sampler=tempered."
            )
        return self._target

    def of_unit(self, name: str) -> UnitRecording:
        return UnitRecording(self.settings, self.units[name])

    @cached_property
    def _rhythm(self) -> float | None:
        return rhythm(self.signal, self.signal.units)

    def conclude(self, data: Dataset, answers: list[Estimate]) -> None:
        colours = merged_remarks({name: colour_notes(unit.signal.taps) for name, unit in self.units.items()})
        any_unit = next(iter(self.units.values()))
        add_notes(answers[0], any_unit.series.data, self.signal, colours, self._rhythm)
        answers[0].warnings.add(self._short_units_warning())

    def _short_units_warning(self) -> Finding | None:
        usual = np.median(self.signal.observed)
        if len(self.units) == 1 or usual >= _LEAST_CALIBRATED_VALUES:
            return None
        return Finding(
            "short_units",
            About.MODEL,
            Gravity.CAUTION,
            message=f"A usual unit has only {usual:g} values, too few to tell its noise, so the frequencies' "
            "intervals may be too narrow.",
            way_out="Give model.noise_var if you know it, or join units that are alike.",
            once=True,
        )

    def tables(self, data: Dataset, estimate: Estimate, exact: Estimate | None) -> dict[str, Table]:
        return {"spectrum": spectrum_table(self.signal)}


class CountedGroups(GroupedRecording):
    """model.count=auto."""

    target_type = JointCountTarget

    def conclude(self, data: Dataset, answers: list[Estimate]) -> None:
        super().conclude(data, answers)
        answers[0].warnings.add(count_limit_warning(answers[0], self.count))


class ObservedGroups(GroupedRecording):
    """With a given number of tones."""

    target_type = JointTarget
    point_methods: ClassVar[tuple[str, ...]] = (*ESTIMATORS, "refined")

    def __init__(self, settings: SinusoidKeys, data: Dataset, series: dict[str, Series]) -> None:
        super().__init__(settings, data, series)
        self.variables = self.scored = settings.variables[: self.count]
        self.periods = dict.fromkeys(self.variables, self.signal.circular / self.signal.unit)

    def point_estimate(self, method: str) -> Array:
        if method == "refined":
            frequencies = self._target.start("periodogram")
        elif method == "mle":
            frequencies = maximum_likelihood(self.signal, self.count)
        elif method == "periodogram":
            frequencies = periodogram_peaks(self.signal, self.count)
        else:
            raise PisError(
                f"{method} takes one series, so it cannot take data.group. Use sampler=mle or sampler=tempered."
            )
        return frequencies[None] / self.signal.unit

    def yardstick(self, data: Dataset, rng: Rng) -> Yardstick:
        return grid_posterior(self._target, periods_of(self), self.signal.rows)

    def conclude(self, data: Dataset, answers: list[Estimate]) -> None:
        super().conclude(data, answers)
        number_alike(self, self.count, data, answers)

    def tables(self, data: Dataset, estimate: Estimate, exact: Estimate | None) -> dict[str, Table]:
        tables = super().tables(data, estimate, exact)
        if "tones" in estimate.tables:
            return tables
        return tables | point_tables(self.signal, self.units, estimate.mean * self.signal.unit)
