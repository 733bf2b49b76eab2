"""What a learner leaves in `Estimate.learnt`: its weighted points, from which any number of models can be drawn."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pis.contract.model import Model
from pis.core.resampling import STRATIFIED, draw_ancestors
from pis.core.types import Array, Rng
from pis.samplers.base import Sampler

_HALVINGS = 12  # leave cells that hold about one point


class Chosen(NamedTuple):
    """Points that now count equally."""

    points: Array  # (coordinates, n)
    draw_weights: (
        Array  # that each had among the learner's draws, which tell their error; zero for a lone point
    )


@dataclass
class Learnt:
    models_at: Callable[[Array], tuple[Sampler[Any], list[Model]]]  # with the filter that suits them
    points: Array  # (coordinates, n)
    weights: Array
    particles: int = 0  # that each run needed for the states
    keeps_alive: bool = False  # whether states that have no noise needed jitter

    @property
    def is_one_point(self) -> bool:
        return len(self.weights) == 1

    def evenly_chosen(self, count: int, rng: Rng) -> Chosen:
        """One point from each of `count` equally likely cells, with neighbours in turn."""
        chosen = self._order[draw_ancestors(self.weights[self._order], rng, count, STRATIFIED)]
        if self.is_one_point:
            return Chosen(self.points[:, chosen], np.zeros(count))
        return Chosen(self.points[:, chosen], self.weights[chosen] / self.weights.sum())

    def middling(self) -> Array:
        """The point that is nearest to the medians, as (coordinates, 1)."""
        medians = np.quantile(self.points, 0.5, axis=1, weights=self.weights, method="inverted_cdf")
        gaps = np.abs(self.points - medians[:, None])
        usual_gaps = gaps @ self.weights + np.finfo(float).tiny
        return self.points[:, [np.argmin((gaps / usual_gaps[:, None]).sum(axis=0))]]

    @cached_property
    def _order(self) -> Array:
        """That of a k-d tree's leaves: each cell is halved by weight, along each coordinate in turn."""
        order = np.arange(len(self.weights))
        cells = np.zeros(len(order))
        shares = self.weights / self.weights.sum()
        for depth in range(_HALVINGS):
            along = self.points[depth % len(self.points), order]
            backwards = cells % 2 == 1  # so that one cell tends to end where the next begins
            order = order[np.lexsort((np.where(backwards, -along, along), cells))]
            middles = np.cumsum(shares[order]) - shares[order] / 2
            cells = np.floor(middles * 2 ** (depth + 1))
        return order
