"""A proposal for a posterior whose modes lie far apart: each has a region, with a fit and a share of its own.

One fit to all the draws would spend its components on the heaviest mode, and might bridge two with one.
"""

from dataclasses import dataclass, replace

import numpy as np

from pis.core.types import Array, Rng
from pis.core.weights import normalise
from pis.samplers.static.mixture_proposal import Proposal, fit_proposal, levelled
from pis.samplers.static.mixtures import Mixture
from pis.samplers.static.rounds import Pool

_EVEN_SHARE = 0.15  # of the draws is spread evenly, so that a light region is still measured
_NEGLIGIBLE_MASS = 1e-9
_FIRST_FREEDOM = 4.0
_FIRST_WIDENING = 3.0  # widths along the axes are too small for a mode that lies aslant
_LEAST_ESS_A_COORDINATE = 4


@dataclass(frozen=True)
class Regions:
    proposals: list[Proposal]
    shares: Array

    def mixture(self, scout_share: float) -> Mixture:
        whole = self.proposals[0].mixture(scout_share)
        shares_so_far = self.shares / np.cumsum(self.shares)
        for proposal, share in zip(self.proposals[1:], shares_so_far[1:], strict=True):
            whole = whole.joined(proposal.mixture(scout_share), share)
        return whole

    def refitted(self, pool: Pool, rng: Rng) -> "Regions":
        """A draw lies in the region whose body is densest there. A region without mass is dropped."""
        densities = [proposal.body.log_density(pool.points) for proposal in self.proposals]
        homes = np.argmax(densities, axis=0)
        weights, _, _ = normalise(pool.log_weights(1.0))
        masses = np.bincount(homes, weights, len(self.proposals))
        kept = np.flatnonzero(masses > _NEGLIGIBLE_MASS)
        proposals = [_refitted(self.proposals[k], pool.among(homes == k), rng) for k in kept]
        return Regions(proposals, (1 - _EVEN_SHARE) * masses[kept] + _EVEN_SHARE / len(kept))


def with_modes(proposal: Proposal | Regions, modes: list[tuple[Array, Array]]) -> Regions:
    """Each mode is a centre and its widths. All regions start with equal shares."""
    earlier = proposal.proposals if isinstance(proposal, Regions) else [proposal]
    proposals = earlier + [_about(centre, widths) for centre, widths in modes]
    return Regions(proposals, np.full(len(proposals), 1 / len(proposals)))


def _about(centre: Array, widths: Array) -> Proposal:
    body = Mixture(np.ones(1), centre[None, :, None], np.diag(widths)[None], np.array([_FIRST_FREEDOM]))
    wide = replace(body, roots=_FIRST_WIDENING * body.roots)
    return Proposal(body, scouts=wide, defence=wide)


def _refitted(proposal: Proposal, pool: Pool, rng: Rng) -> Proposal:
    """Weights too uneven to fit are flattened first (Koblents and Míguez 2015)."""
    size, count = pool.points.shape
    least_ess = _LEAST_ESS_A_COORDINATE * (size + 1)
    if count < 2 * least_ess:
        return proposal
    log_weights = pool.log_weights(1.0)
    while levelled(log_weights)[1] < least_ess:
        log_weights = log_weights / 2
    flattened = replace(pool, log_proposal=pool.log_tempered(1.0) - log_weights)
    return fit_proposal(flattened, 1.0, rng)
