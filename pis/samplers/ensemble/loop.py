"""The one loop of the ensemble filters: step the members, update them, record, and widen them where they slip."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pis.contract.protocols import StateSpace
from pis.core.errors import NumericalError
from pis.core.summaries import by_variable
from pis.core.types import Array, Rng
from pis.samplers.ensemble.neighbourhoods import Neighbourhoods, exposures
from pis.samplers.ensemble.readings import Comparison
from pis.samplers.ensemble.watch import Watch
from pis.samplers.filters.collectors import Collector


class Update:
    """How members take in a row. States are (variables, members)."""

    rescue = 1.0  # widens the variables that are slipping

    def localise(self, near: Neighbourhoods | None) -> None:
        """For the rows to come. None lets every reading count in full."""
        raise NotImplementedError

    def apply(self, y: Array, state: Array, t: int) -> tuple[Array, Comparison]:
        """A new array. The row has at least one reading."""
        raise NotImplementedError

    @property
    def strain(self) -> float:
        """The share of its updates so far that fell short, if that is worth a warning; else zero."""
        return 0.0

    def sampling_losses(self) -> Array | float:
        """For each update, the nats that a variable's estimate loses to sampling, if that can be told."""
        return 0.0

    def loosen(self, state: Array) -> None:
        """In place, after the state is recorded and before it is stepped on."""


class Track(NamedTuple):
    scores: Array  # for each row, the sum of its readings' predictive log-densities, each taken alone
    lost_shares: Array  # of the variables
    slipping_shares: Array
    wild: list[tuple[int, int]]  # as in Watch
    last_state: Array


def _check(state: Array, t: int, watch: Watch) -> None:
    flat = state.ravel()
    if np.isfinite(flat @ flat):
        return
    cause = "after the filter had lost the track" if watch.is_slipping.any() else "or the model returned NaN"
    raise NumericalError(
        f"Step {t}: the ensemble overflowed, {cause}. Check the model's keys against the rows up to there, "
        "and let its sensors fail if a reading is wild."
    )


def filter_rows(
    model: StateSpace,
    y: Array,
    members: int,
    update: Update,
    stages: Mapping[int, Neighbourhoods | None],
    watch: Watch,
    rng: Rng,
    before: Sequence[Collector] = (),
    after: Sequence[Collector] = (),
) -> Track:
    """Each of the stages begins after so many updates. The collectors see the members before and after each update."""
    scores, lost_shares, slipping_shares = np.zeros((3, len(y)))
    weights = np.full(members, 1 / members)
    has_readings = np.count_nonzero(~np.isnan(y), axis=1) > 0
    state = by_variable(model.sample_initial(members, rng))
    updates = 0
    near = None
    for row, readings in enumerate(np.ascontiguousarray(y, float)):
        t = row + 1
        state = by_variable(model.sample_transition(state.T, t, rng))
        _check(state, t, watch)
        for collector in before:
            collector.record(t, state, weights, None)
        if has_readings[row]:
            if updates in stages:
                near = stages[updates]
                update.localise(near)
            updates += 1
            state, comparison = update.apply(readings, state, t)
            _check(state, t, watch)
            scores[row] = comparison.scores.sum()
            lost_shares[row] = watch.add(t, comparison)
            if slipping := np.count_nonzero(watch.is_slipping):
                slipping_shares[row] = slipping / len(state)
                # No update would narrow again a variable that the readings do not reach.
                reached = exposures(near, ~np.isnan(readings), len(state))[watch.is_slipping]
                _widen(state, watch.is_slipping, update.rescue ** (reached * watch.urgencies()))
        elif row:
            lost_shares[row] = lost_shares[row - 1]
        for collector in after:
            collector.record(t, state, weights, None)
        if has_readings[row]:
            update.loosen(state)
    return Track(scores, lost_shares, slipping_shares, watch.wild, state)


def _widen(state: Array, chosen: Array, factors: Array) -> None:
    values = state[chosen]
    state[chosen] = values + (factors[:, None] - 1) * (values - values.mean(axis=1, keepdims=True))
