"""The structural model's keys, and the state-space model that they make.

The signal is level + seasons + autoregression + regression, and the states stand in that order.
"""

import math
from functools import cached_property
from typing import Annotated, Any, ClassVar, TypeVar

import numpy as np
from pydantic import Field, InstanceOf, model_validator

from pis.contract import derived
from pis.contract.model import Model, Scheduled, SuitedPrior
from pis.contract.steps import LaterSteps, own_noise, steps_of
from pis.core.errors import PisError
from pis.core.settings import Count, NonNegative, Positive, Whole
from pis.core.types import Array, Dataset, Rng
from pis.models.structural import families, regression, scales
from pis.models.structural.autoregression import autoregression
from pis.models.structural.components import Component, block_diagonal, trend
from pis.models.structural.families import Family
from pis.models.structural.regression import Regressors
from pis.models.structural.seasons import Season, seasons_of

T = TypeVar("T")
Period = Annotated[float, Field(ge=2)]
Partial = Annotated[float, Field(gt=-1, lt=1)]

# Of each state at the start: a diffuse one would dwarf a simulation's steps.
_SIMULATED_VARIANCE = 10.0
_SIMULATED_LOG_VARIANCE = 1.0
_MOST_LAGS = 50
_FIRST_PARTIAL = 0.5
_VAGUE_LOG_VARIANCE = 4.0  # the least that a file of counts is given
_SPARE_ROWS = 4  # beyond one for each vague state and each variance, without which flat priors leave no mean
_VARIANCES = ("level_var", "slope_var", "season_var", "ar_var", "noise_var")


class Structural(
    derived.FromGaussianStart,
    derived.FromLinearDynamics,
    derived.FromLinearObservation,
    derived.SimulatedSeries,
    Scheduled,
):
    slope: bool
    seasons: Period | list[Period] | None
    harmonics: Count | list[Count | None] | None = None
    ar_order: Annotated[Whole, Field(le=_MOST_LAGS)] = 0
    family: Family = "gaussian"
    level_var: NonNegative
    slope_var: NonNegative
    season_var: NonNegative | list[NonNegative]
    ar_var: NonNegative = 1.0
    ar_partials: list[Partial] | None = None
    noise_var: NonNegative
    degrees_of_freedom: Positive = 5.0
    dispersion: NonNegative = 0.1
    m0: float | None
    P0: NonNegative | None
    regressors: InstanceOf[Regressors] | None = None  # from the data

    columns: ClassVar[list[str]] = ["y1"]
    inputs_drive_state: ClassVar[bool] = False
    has_components: ClassVar[bool] = True

    @model_validator(mode="before")
    @classmethod
    def _list_the_partials(cls, keys: dict[str, Any]) -> dict[str, Any]:
        """A prior then covers each of them."""
        order = keys.get("ar_order")
        partials = keys.get("ar_partials")
        if isinstance(partials, int | float):
            return keys | {"ar_partials": [partials]}
        if partials is None and isinstance(order, int) and 0 < order <= _MOST_LAGS:
            return keys | {"ar_partials": [_FIRST_PARTIAL] + [0.0] * (order - 1)}
        return keys

    def model_post_init(self, _: object) -> None:
        if len(self.ar_partials or ()) != self.ar_order:
            raise PisError(
                f"model.ar_partials needs one number for each lag, and model.ar_order={self.ar_order}."
            )
        if self.harmonics and not self.seasons:
            raise PisError("model.harmonics needs a period. Give one with model.seasons.")
        if self.family == "student_t" and self.errors is None and not self.noise_var:
            raise PisError("model.family=student_t needs model.noise_var above zero.")
        _ = self._components  # building them checks their keys

    # The components.

    @cached_property
    def _periods(self) -> list[float]:
        if self.seasons is None:
            return []
        return self.seasons if isinstance(self.seasons, list) else [self.seasons]

    def _for_each_period(self, key: str, value: T | list[T]) -> list[T]:
        if not isinstance(value, list):
            return [value] * len(self._periods)
        if len(value) != len(self._periods):
            raise PisError(
                f"model.{key} lists {len(value)} value(s) for {len(self._periods)} period(s) in model.seasons. "
                "Give one number, or one for each period."
            )
        return value

    @cached_property
    def _seasons(self) -> tuple[Season, ...]:
        counts: list[int | None] = self._for_each_period("harmonics", self.harmonics)
        return seasons_of(tuple(self._periods), tuple(counts))

    @cached_property
    def _start_var(self) -> float:
        if self.P0 is not None:
            return self.P0
        return _SIMULATED_LOG_VARIANCE if self._is_counts else _SIMULATED_VARIANCE

    @cached_property
    def _components(self) -> list[Component]:
        components = [trend(self.level_var, self.slope_var if self.slope else None, self._start_var)]
        variances = self._for_each_period("season_var", self.season_var)
        for season, variance in zip(self._seasons, variances, strict=True):
            components.append(season.component(variance, self._start_var))
        if self.ar_partials:
            components.append(autoregression(self.ar_partials, self.ar_var))
        if self.regressors:
            taken = [name for component in components for name in component.names]
            components.append(self.regressors.component(self._start_var, taken))
        return components

    @cached_property
    def variables(self) -> list[str]:
        return [name for component in self._components for name in component.names]

    @cached_property
    def scored(self) -> list[str]:
        """Each component's total, the slope and the coefficients."""
        return [name for component in self._components for name in component.shown]

    # The data.

    @property
    def _is_counts(self) -> bool:
        return self.family in families.COUNTS

    @cached_property
    def follows(self) -> list[str]:
        return ["inputs"] if self._is_counts else ["inputs", "errors"]

    @cached_property
    def input_columns(self) -> list[str] | None:
        return self.regressors.columns if self.regressors else None

    @cached_property
    def _inputs(self) -> Array:
        """(rows, regressors), from their origins."""
        if self.schedule is None:
            return np.empty((1, 0))
        return self.schedule.inputs - (self.regressors.origins if self.regressors else 0.0)

    def given(self, data: Dataset) -> Model:
        """The first file settles the start, which is all but unknown, and the regressors' scales."""
        if self._is_counts and "simulated" not in data.extra:
            families.check_counts(data, self.family)
        steps = steps_of(data, timed=False)
        inputs = regression.known_inputs(data, steps.inputs)
        changes: dict[str, Any] = {"schedule": steps._replace(inputs=inputs)}
        if inputs.size and self.regressors is None:
            changes["regressors"] = regression.regressors_of(data, inputs)
            data.notes += regression.origin_notes(changes["regressors"])
            data.warnings.add(regression.collinearity_warning(data, inputs, self.slope, self._seasons))
        elif inputs.size and self.regressors:
            changes["regressors"] = self.regressors.settled_on(inputs)
            if isinstance(steps, LaterSteps):
                regression.check_same_scales(self.regressors, changes["regressors"])
        observed = _observed(data)
        if observed.size:
            suited = scales.start_for_counts if self._is_counts else scales.start_for_measurements
            start = suited(observed)
            if self.m0 is None:
                changes["m0"] = start.mean
            if self.P0 is None:
                changes["P0"] = start.variance
        return self.rebuilt(changes)

    def check_observation(self, y: Array) -> None:
        if self._is_counts and (y[0] < 0 or y[0] % 1 > 0):
            raise PisError(f"model.family={self.family} needs counts, and {y[0]:g} is none.")

    def vague_states(self, data: Dataset) -> list[str]:
        observed = _observed(data)
        if not observed.size:
            return []
        least = _VAGUE_LOG_VARIANCE if self._is_counts else derived.least_vague_variance(observed)
        return self._states_from_P0 if self._start_var >= least else []

    @property
    def _states_from_P0(self) -> list[str]:
        """The autoregression has a stationary start, and the regression's total needs none."""
        names = [name for part in self._components if part.names[0] != "ar" for name in part.names]
        return [name for name in names if name != regression.TOTAL]

    def simulate(self, rng: Rng) -> Dataset:
        data = super().simulate(rng)
        data.extra["simulated"] = True
        return data

    # Learning.

    @cached_property
    def idle_parameters(self) -> list[str]:
        is_used = {
            "slope_var": self.slope,
            "season_var": bool(self._periods),
            "ar_var": self.ar_order > 0,
            "ar_partials": self.ar_order > 0,
            "noise_var": self.errors is None and not self._is_counts,
            "degrees_of_freedom": self.family == "student_t",
            "dispersion": self.family == "negative_binomial",
        }
        return [key for key in is_used if not is_used[key]]

    def in_full(self, key: str) -> Array:
        if key == "season_var":
            return np.array(self._for_each_period(key, self.season_var))
        return super().in_full(key)

    def suited_priors(self, data: Dataset | None, usual: dict[str, Any]) -> dict[str, SuitedPrior]:
        """Each season has a variance of its own. Flat priors stay where they are sure to leave a posterior."""
        keys = {key: key for key in _VARIANCES if key in usual}
        if isinstance(self.season_var, list) or len(self._periods) > 1:
            keys.pop("season_var", None)
            if "season_var" in usual:
                keys |= {f"season_var_{place}": "season_var" for place in range(len(self._periods))}
        observed = np.empty(0) if data is None else _observed(data)
        is_short = len(observed) <= len(self._states_from_P0) + len(keys) + _SPARE_ROWS
        priors = {}
        for name, key in keys.items():
            proper = None
            if self._is_counts:
                proper = scales.prior_for_counts(key)
            elif is_short or self.family == "student_t":
                proper = scales.prior_for_measurements(key, observed)
            priors[name] = proper or SuitedPrior(usual[key], None)
        return priors

    # The dynamics.

    @cached_property
    def time_invariant(self) -> bool:
        return self.regressors is None

    @cached_property
    def initial_mean(self) -> Array:
        mean = np.zeros(len(self.variables))
        mean[0] = self.m0 or 0.0
        return mean

    @cached_property
    def initial_cov(self) -> Array:
        """m0 and P0 describe the level with each regressor at its anchor, where the data lie."""
        cov = block_diagonal([component.start_cov for component in self._components])
        if self.regressors is None:
            return cov
        from_anchors = np.eye(len(cov))
        from_anchors[0, -len(self.regressors.columns) :] = self.regressors.origins - self.regressors.anchors
        return from_anchors @ cov @ from_anchors.T

    @cached_property
    def _matrix_without_inputs(self) -> Array:
        return block_diagonal([component.matrix for component in self._components])

    @cached_property
    def transition_matrix(self) -> Array:
        if self.regressors is None:
            return self._matrix_without_inputs
        rows, count = self._inputs.shape
        matrices = np.tile(self._matrix_without_inputs, (rows, 1, 1))
        matrices[:, -count - 1, -count:] = self._inputs  # the total, from the coefficients that follow it
        return matrices

    @cached_property
    def transition_root(self) -> Array:
        return block_diagonal([component.noise_root for component in self._components])

    @cached_property
    def transition_cov(self) -> Array:
        return self.transition_root @ self.transition_root.T

    # The observations.

    @cached_property
    def observation_matrix(self) -> Array:
        return np.array([[float(k == 0) for part in self._components for k in range(len(part.names))]])

    @cached_property
    def observation_cov(self) -> Any:
        """Withdrawn unless the family is Gaussian."""
        if self.family != "gaussian":
            return None
        if self.errors is not None:
            return own_noise(self.errors)
        return np.array([[self.noise_var]])

    @cached_property
    def signal_loadings(self) -> Any:
        """Withdrawn if it is, like the compiled step."""
        return None if self.family == "gaussian" else self.observation_matrix[0]

    @property
    def _shape(self) -> float:
        shapes = {"student_t": self.degrees_of_freedom, "negative_binomial": self.dispersion}
        return shapes.get(self.family, 0.0)

    def _scales_at(self, rows: Array) -> Array:
        """Of Student's t."""
        if self.errors is None:
            return np.full(len(rows), math.sqrt(self.noise_var))
        return self.errors[rows, 0]

    def score_signals(self, y: Array, rows: Array, signals: Array) -> Array:
        scores = np.zeros(signals.shape)
        code = families.CODES[self.family]
        values = np.array(y[:, 0], float)
        families.add_scores_by_row(code, self._shape, values, self._scales_at(rows), signals, scores)
        return scores

    def log_likelihood(self, y: Array, x: Array, t: int) -> Array:
        if self.family == "gaussian":
            return super().log_likelihood(y, x, t)
        if math.isnan(y[0]):
            return np.zeros(len(x))
        return self.score_signals(y[None], np.array([t - 1]), (x @ self.signal_loadings)[None])[0]

    def sample_observation(self, x: Array, t: int, rng: Rng) -> Array:
        if self.family == "gaussian":
            return super().sample_observation(x, t, rng)
        signals = self.observation_mean(x, t)
        if self._is_counts:
            return families.draw_counts(signals, self._shape, rng)
        return signals + self._scales_at(np.array([t - 1])) * rng.standard_t(self._shape, signals.shape)

    @property
    def step_kernel(self) -> Any:
        return None if self.family == "gaussian" else families.step

    @cached_property
    def kernel_parameters(self) -> Array:
        return families.packed_for_step(
            code=families.CODES[self.family],
            shape=self._shape,
            matrix=self._matrix_without_inputs,
            noise_root=self.transition_root,
            loadings=self.observation_matrix[0],
            scales=self._scales_at(np.arange(len(self._inputs))),
            inputs=self._inputs,
        )


def _observed(data: Dataset) -> Array:
    """A file's observations; none of simulated data, whose start is the model's own."""
    return np.empty(0) if "simulated" in data.extra else data.values[~np.isnan(data.values)]
