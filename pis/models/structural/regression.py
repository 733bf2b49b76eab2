"""Regressors. Each coefficient is a state that never moves, and one more state holds their total at each row."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pis.core.errors import PisError
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array, Dataset
from pis.models.structural.components import Component
from pis.models.structural.seasons import Season

TOTAL = "regression"

_FAR_FROM_ZERO = 1e3  # ranges. Beyond, the level and the total would cancel to the loss of their digits
_DISTANCES_A_RANGE = 10  # median distances from the median: more than thousands of Gaussian values span
_FAIR_GUESS = (0.5, 100)  # ranges; the start is then still vague, and safe from rounding
_COLLINEAR = 1e-4  # what the other components leave of a regressor, as a share of its sd


@dataclass(frozen=True)
class Regressors:
    """What is kept of a file's inputs. It stays the same when rows are added or dropped."""

    columns: list[str]
    ranges: Array  # over the rows that have an observation, without the stretch that a few far values add
    anchors: Array  # the value in each range that is nearest to zero
    constants: Array  # the one value of each that has never changed, whose range is a guess; else NaN

    @property
    def origins(self) -> Array:
        """The values at which they add nothing."""
        return np.where(np.abs(self.anchors) > _FAR_FROM_ZERO * self.ranges, self.anchors, 0.0)

    def settled_on(self, inputs: Array) -> "Regressors":
        """A guessed range gives way to the first change that is seen, unless it was near enough."""
        changes = np.nan_to_num(np.abs(inputs - self.constants).max(axis=0))
        least, most = _FAIR_GUESS
        is_wrong = (changes > 0) & ((changes < least * self.ranges) | (changes > most * self.ranges))
        ranges = np.where(is_wrong, changes, self.ranges)
        return replace(self, ranges=ranges, constants=np.where(changes > 0, np.nan, self.constants))

    def component(self, start_var: float, taken: Collection[str]) -> Component:
        """A coefficient times its column's range is as vague as any other state. The total's row is left empty."""
        names = [TOTAL, *_state_names(self.columns, {TOTAL, *taken})]
        matrix = np.eye(len(names))
        matrix[0, 0] = 0.0
        start_cov = np.diag([0.0, *(start_var / self.ranges**2)])
        return Component(names, names, matrix, np.zeros((len(names), 0)), start_cov)


def _state_names(columns: Sequence[str], taken: set[str]) -> list[str]:
    names = []
    for column in columns:
        name = column
        while name in taken:
            name += " (coefficient)"
        taken.add(name)
        names.append(name)
    return names


def _observed_rows(data: Dataset) -> Array:
    """All, where the observations are yet to be simulated."""
    if not data.values.size:
        return np.arange(len(data.values))
    return np.flatnonzero(~np.isnan(data.values[:, 0]))


def known_inputs(data: Dataset, inputs: Array) -> Array:
    """With the gaps bridged on rows that have no observation, where only the total is changed by them."""
    missing = np.isnan(inputs)
    if not missing.any():
        return inputs
    observed = _observed_rows(data)
    for place, column in np.argwhere(missing[observed])[:1]:
        row = observed[place]
        where = data.labels[row] if data.labels else f"row {row + 1}"
        raise PisError(
            f"data.inputs: {data.input_names[column]} is missing at {where}, which has an observation. "
            "Fill it in, or empty that observation too."
        )
    rows = np.arange(len(inputs))
    by_column = zip(inputs.T, ~missing.T, strict=True)
    return np.column_stack([np.interp(rows, rows[known], values[known]) for values, known in by_column])


def _usual_range(values: Array) -> float:
    """One storm among days of drizzle must not narrow the start of the rain's coefficient."""
    distances = np.abs(values - np.median(values))
    if not distances.any():
        return 0.0
    return min(np.ptp(values), _DISTANCES_A_RANGE * float(np.median(distances[distances > 0])))


def regressors_of(data: Dataset, inputs: Array) -> Regressors:
    observed = inputs[_observed_rows(data)]
    lowest = observed.min(axis=0)
    highest = observed.max(axis=0)
    sizes = np.abs(inputs).max(axis=0)
    ranges = np.array([_usual_range(column) for column in observed.T])
    ranges = np.where(ranges > 0, ranges, np.where(sizes > 0, sizes, 1.0))
    constants = np.where(np.ptp(inputs, axis=0) == 0, inputs[0], np.nan)
    return Regressors(list(data.input_names), ranges, np.clip(0.0, lowest, highest), constants)


def check_same_scales(started: Regressors, now: Regressors) -> None:
    """For a filter that is already running, and cannot change its start."""
    for column, guess, change in zip(now.columns, started.ranges, now.ranges, strict=True):
        if change != guess:
            raise PisError(
                f"{column} never changed in the earlier rows, so its coefficient's start was made for changes of "
                f"about {guess:g}, and this one is {change:g}. Rescale it, or pass earlier rows in which it changes."
            )


def origin_notes(regressors: Regressors) -> list[str]:
    return [
        f"{column} lies far from zero, so its effect is measured from {origin:.15g}"
        for column, origin in zip(regressors.columns, regressors.origins, strict=True)
        if origin
    ]


def collinearity_warning(
    data: Dataset, inputs: Array, has_slope: bool, seasons: Sequence[Season]
) -> Finding | None:
    """For the regressors that the other components, or earlier regressors, can imitate exactly."""
    rows = _observed_rows(data)
    rivals = {"is constant on the observed rows, like the level": np.ones((len(rows), 1))}
    if has_slope:
        rivals["is a straight line, like the slope"] = rows[:, None] / len(inputs)
    if seasons:
        rivals["repeats with the seasons"] = np.hstack([season.shapes(rows) for season in seasons])
    faults = []
    for column, name in enumerate(data.input_names):
        values = inputs[rows, column] - inputs[rows[0], column]
        values /= values.std() or 1.0
        if reason := _first_to_explain(values, rivals):
            faults.append(f"{name} {reason}")
        rivals["follows from the inputs before it"] = np.column_stack(
            [rivals.get("follows from the inputs before it", np.empty((len(rows), 0))), values]
        )
    if not faults:
        return None
    return Finding(
        "collinear",
        About.FILE,
        Gravity.GRAVE,
        message=f"The input {'; '.join(faults)}. The data cannot tell them apart, so the vague start alone "
        "decides how they share their effect.",
        way_out="Leave it out of data.inputs.",
    )


def _first_to_explain(values: Array, rivals: dict[str, Array]) -> str | None:
    """Each rival is joined by those before it."""
    shapes = np.empty((len(values), 0))
    for reason, added in rivals.items():
        shapes = np.hstack([shapes, added])
        left = values - shapes @ np.linalg.lstsq(shapes, values)[0]
        if left.std() < _COLLINEAR:
            return reason
    return None
