"""Which readings lie near each variable, and how much each counts there.

The taper is that of Gaspari and Cohn (1999, equation 4.10). A radius is the distance at which it has fallen to about
0.6, as a Gaussian's does at one sd. It is zero from 3.64 radii on.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pis.contract.protocols import Located
from pis.core.errors import PisError
from pis.core.findings import About, Finding, Gravity
from pis.core.matrices import as_array
from pis.core.types import Array
from pis.machine.jit import lean_kernel
from pis.machine.packs import WIDTH, load, spread, store

MODULES = ("scipy.spatial",)
READINGS_AT_ONCE = 4  # in the transform's inner loops, so that its sums do not wait for one another
REACH = 3.64  # in radii

_MOST_PROBES = 200  # variables about which readings are counted


class Neighbourhoods(NamedTuple):
    """Variables that lie close together form groups of WIDTH, which kernels take as one pack."""

    variables: Array  # (groups, WIDTH); the last group repeats a variable to fill up
    starts: Array  # (groups + 1,): where each group's entries begin
    readings: Array  # (entries,): all that any of the group's variables can reach
    tapers: Array  # (entries, WIDTH)


def taper(radii: Array) -> Array:
    z = np.minimum(2 * radii / REACH, 2.0)
    near = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    far = 4 - 2 / (3 * np.maximum(z, 1)) + z * (-5 + z * (5 / 3 + z * (5 / 8 + z * (z / 12 - 1 / 2))))
    return np.where(z < 1, near, np.maximum(far, 0.0)) * (z < 2)


def _coordinates(values: Any, name: str, count: int, what: str) -> Array:
    positions = as_array(values, f"The model's {name}")
    if positions.ndim not in (1, 2) or len(positions) != count or not np.isfinite(positions).all():
        raise PisError(
            f"The model's {name} has shape {positions.shape}; it needs a finite number, or a row of "
            f"coordinates, for each of the {count} {what}."
        )
    return positions.reshape(count, -1)


class Layout:
    """A model's positions, checked."""

    def __init__(self, model: Located, columns: int) -> None:
        from scipy.spatial import KDTree

        variables = _coordinates(
            model.variable_positions, "variable_positions", len(model.variables), "variables"
        )
        readings = _coordinates(
            model.observation_positions, "observation_positions", columns, "observed columns"
        )
        periods = np.ravel(as_array(model.position_periods, "The model's position_periods"))
        axes = variables.shape[1]
        if readings.shape[1] != axes or len(periods) not in (1, axes) or not 0 <= periods.min() < np.inf:
            raise PisError(
                f"The model's variable_positions has {axes} coordinate(s). Its observation_positions needs as "
                "many, and position_periods a length for each, which is 0 unless that axis is a ring."
            )
        self.periods = np.broadcast_to(periods, axes).copy()
        self.variables = self._within_one_turn(variables)
        self.readings = self._within_one_turn(readings)
        self.tree = KDTree(self.readings, boxsize=self.periods if self.periods.any() else None)
        self.groups = np.array(list(self._close_groups(np.arange(len(variables)))))
        self.probes = self.variables[:: 1 + len(variables) // _MOST_PROBES]

    def _within_one_turn(self, positions: Array) -> Array:
        lengths = np.where(self.periods, self.periods, 1.0)
        turned = positions % lengths % lengths  # once leaves a whole turn for a tiny negative number
        return np.where(self.periods, turned, positions)

    def _close_groups(self, variables: Array) -> Iterator[Array]:
        """By halving along the widest axis."""
        if len(variables) <= WIDTH:
            yield np.pad(variables, (0, WIDTH - len(variables)), mode="edge")
            return
        positions = self.variables[variables]
        along = variables[np.argsort(positions[:, np.ptp(positions, axis=0).argmax()], kind="stable")]
        half = WIDTH * -(-len(variables) // (2 * WIDTH))
        yield from self._close_groups(along[:half])
        yield from self._close_groups(along[half:])

    def stray_readings_warning(self) -> Finding | None:
        """Most readings lie further from the variables' bounds than those are wide."""
        low = self.variables.min(axis=0)
        high = self.variables.max(axis=0)
        width = np.max(high - low)
        distances = np.linalg.norm(self.readings - self.readings.clip(low, high), axis=1)
        if not np.median(distances) > width > 0:
            return None
        return Finding(
            "stray_readings",
            About.CODE,
            Gravity.GRAVE,
            message="Most of the model's observation_positions lie far outside its variable_positions.",
            way_out="Give both in the same units, from the same origin.",
            once=True,
        )

    def radius_that_reaches(self, count: int) -> float:
        """So many readings, from a typical variable. Beyond all of them it grows on as if there were more."""
        present = min(count, len(self.readings))
        distances, _ = self.tree.query(self.probes, [present])
        reach = float(np.median(distances)) * (count / present) ** (1 / len(self.periods))
        return (reach or self._least_gap()) / REACH

    def _least_gap(self) -> float:
        gaps = np.concatenate(
            [np.diff(np.unique(axis)) for axis in np.vstack([self.variables, self.readings]).T]
        )
        return float(gaps.min()) if gaps.size else 1.0

    def readings_within(self, radius: float) -> float:
        """How many a variable reaches, on average."""
        return float(self.tree.query_ball_point(self.probes, REACH * radius, return_length=True).mean())

    def neighbourhoods(self, radius: float) -> Neighbourhoods:
        readings = []
        tapers = []
        for group in self.groups:
            reached = np.unique(
                np.concatenate(self.tree.query_ball_point(self.variables[group], REACH * radius))
            )
            filled = np.zeros(len(reached) + -len(reached) % READINGS_AT_ONCE, np.intp)
            filled[: len(reached)] = reached
            weights = taper(self._distances(filled, group) / radius)
            weights[len(reached) :] = 0.0
            readings.append(filled)
            tapers.append(weights)
        starts = np.cumsum([0, *map(len, readings)])
        return Neighbourhoods(self.groups, starts, np.concatenate(readings), np.concatenate(tapers))

    def _distances(self, readings: Array, variables: Array) -> Array:
        gaps = np.abs(self.readings[readings, None] - self.variables[variables])
        shortest = np.where(self.periods, np.minimum(gaps, self.periods - gaps), gaps)
        return np.sqrt((shortest * shortest).sum(axis=2))


@lean_kernel
def sum_nearby(
    variables: Array, starts: Array, readings: Array, tapers: Array, values: Array, pack: Array, sums: Array
) -> None:
    """For each variable, the tapered sum of its readings' values. `pack` is room for WIDTH numbers."""
    for group in range(len(variables)):
        total = spread(0.0)
        for entry in range(starts[group], starts[group + 1]):
            total += load(tapers, WIDTH * entry, WIDTH * entry + WIDTH) * values[readings[entry]]
        store(pack, 0, WIDTH, total)
        for lane in range(WIDTH):
            sums[variables[group, lane]] = pack[lane]


def exposures(near: Neighbourhoods | None, is_read: Array, size: int) -> Array:
    """For each variable, from 0 if no reading of the row reaches it to 1 if they count as much as one at its place."""
    sums = np.ones(size)
    if near is not None:
        sum_nearby(*near, is_read.astype(float), np.empty(WIDTH), sums)
    return np.minimum(sums, 1.0)
