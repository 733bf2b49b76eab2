"""What mixture PMC learns from its pooled draws: how far to temper, and the proposal for the next round.

The proposal joins three Student-t mixtures:

- the *body*, fitted to the tempered posterior;
- the *scouts*, placed where the body falls furthest short of that posterior, which let it grow along a ridge (as in the
  incremental mixtures of Raftery and Bao 2010);
- the *defence*, fitted to a flattened posterior and given heavy tails, which keeps the weights bounded (Hesterberg 1995).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pis.core.types import Array, Rng
from pis.core.weights import normalise
from pis.samplers.static.mixtures import TINY, Mixture, about_neighbours, fit_mixture
from pis.samplers.static.powers import largest_allowed
from pis.samplers.static.rounds import Pool

MOST_COMPONENTS = 8  # of one fit; each costs a pass over all the pooled draws
_SPARE_DRAWS = 8  # effective draws that a component needs beyond one for each of its parameters
_NEGLIGIBLE_WEIGHT = 1e-3  # of the mean weight; lighter draws would slow a fit and not change it
_LEVELLED = 10  # of n weights, the largest sqrt(n) / this many are levelled: few, but more as n grows
_HALVINGS = 16  # find the power to 1%, even from the least that a float holds

_SCOUTS = 4
_SCOUTED_WEIGHT = 0.1  # of the mean weight; at lighter draws the posterior is too low to be worth a scout

_DEFENCE_SHARE = 0.2
_DEFENCE_FREEDOM = 3.0  # the heaviest Student-t tails, of whole degrees, that have a variance
# Both are divided by sqrt(size): in many dimensions a law that is much wider than the posterior misses it altogether.
_FLATTENING = 3  # the defence is fitted to the log-posterior divided by one plus this
_WIDENING = 0.7  # and its scale is then multiplied by one plus this


def levelled(log_weights: Array) -> tuple[Array, float]:
    """Weights with the largest few made equal, and their ESS. One lucky draw then cannot hold the adaptation up.

    That biases them, so they serve for fitting and never for the answer.
    """
    possible = int((log_weights > -np.inf).sum())
    count: int = min(int(len(log_weights) ** 0.5 / _LEVELLED), max(possible - 1, 0))
    ceiling = np.partition(log_weights, -count - 1)[-count - 1]
    weights, _, ess = normalise(np.minimum(log_weights, ceiling))
    return weights, ess


def next_power(pool: Pool, power: float, least_ess: float) -> float:
    """The highest, from `power` up to 1, at which the pool keeps this ESS."""
    untempered = pool.log_weights(0.0)

    def keeps_ess(trial: float) -> bool:
        _, ess = levelled(untempered + trial * pool.gains)
        return ess >= least_ess

    if power == 1 or keeps_ess(1.0):
        return 1.0
    return largest_allowed(keeps_ess, math.log(max(power, TINY)), 0.0, _HALVINGS)


@dataclass(frozen=True)
class Proposal:
    body: Mixture
    scouts: Mixture
    defence: Mixture

    def mixture(self, scout_share: float) -> Mixture:
        return self.body.joined(self.scouts, scout_share).joined(self.defence, _DEFENCE_SHARE)


def fit_proposal(pool: Pool, power: float, rng: Rng) -> Proposal:
    weights, ess = levelled(pool.log_weights(power))
    body = _fit(pool.points, weights, ess, rng)
    return Proposal(body, _scouts(pool, power, weights, body), _defence(pool, power, rng))


def _fit(points: Array, weights: Array, ess: float, rng: Rng) -> Mixture:
    """With as many components as the ESS can pay for."""
    size = len(points)
    parameters = size * (size + 3) / 2  # of one component's mean and scale matrix
    components = int(np.clip(ess / (parameters + _SPARE_DRAWS), 1, MOST_COMPONENTS))
    kept = weights > _NEGLIGIBLE_WEIGHT / len(weights)
    return fit_mixture(points[:, kept], weights[kept] / weights[kept].sum(), components, rng)


def _scouts(pool: Pool, power: float, weights: Array, body: Mixture) -> Mixture:
    worthwhile = weights > _SCOUTED_WEIGHT / len(weights)
    points = pool.points[:, worthwhile]
    shortfalls = pool.log_tempered(power)[worthwhile] - body.log_density(points)
    worst = np.argsort(shortfalls)[-_SCOUTS:]
    return about_neighbours(points[:, worst], points)


def _defence(pool: Pool, power: float, rng: Rng) -> Mixture:
    """A fit of its own follows the tails wherever they lead, which a widened copy of the body would not."""
    root_size = math.sqrt(len(pool.points))
    log_flattened = pool.log_tempered(power) / (1 + _FLATTENING / root_size)
    weights, ess = levelled(log_flattened - pool.log_proposal)
    fitted = _fit(pool.points, weights, ess, rng)
    widened = replace(fitted, roots=(1 + _WIDENING / root_size) * fitted.roots)
    return widened.with_freedom(_DEFENCE_FREEDOM)
