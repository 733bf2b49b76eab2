"""One draw of EIS-MT (Das and Vaswani 2009, algorithms 1 and 2), for a given split of the prior's coordinates.

X_s is drawn from the prior; X_rs from a Gaussian about the conditional mode; and X_rr is set to its conditional
mode. IS-Gaussian and EIS are other splits.
"""

from typing import NamedTuple

import numpy as np

from pis.core.errors import PisError
from pis.core.linalg import spread_by_precision
from pis.core.newton import find_modes
from pis.core.types import Array, Rng
from pis.machine.jit import kernel
from pis.samplers.conditional import Likelihood, LinearMap

_NEGLIGIBLE_WEIGHT = 1e-12  # such a particle's variance is not worth solving for


class Split(NamedTuple):
    """Columns of the prior's root."""

    prior: list[int]  # X_s
    drawn: list[int]  # X_rs
    tracked: list[int]  # X_rr


def leading_split(sizes: list[int], rank: int) -> Split:
    """Blocks in the coordinates' order. The first size that is left out takes the remaining ones."""
    if len(sizes) == 3 and sum(sizes) != rank:
        raise PisError(
            f"sampler.split={sizes} adds up to {sum(sizes)}, but the prior has {rank} coordinates. "
            "Leave out the last size and it takes the rest."
        )
    columns = list(range(rank))
    prior_end = sizes[0]
    drawn_end = prior_end + sizes[1] if len(sizes) > 1 else rank
    return Split(columns[:prior_end], columns[prior_end:drawn_end], columns[drawn_end:])


def _squares(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)


@kernel
def _tracked_variance(factors: Array, tracked_root: Array, weights: Array) -> Array:
    """The weighted mean variance, in x, of the leading coordinates of z given the rest (equation 21)."""
    rank, size = tracked_root.shape
    variance = np.zeros(size)
    solved = np.empty((rank, size))
    for n in range(len(factors)):
        if weights[n] < _NEGLIGIBLE_WEIGHT:
            continue
        for i in range(rank):
            row = solved[i]
            for j in range(size):
                row[j] = tracked_root[i, j]
            for k in range(i):
                entry = factors[n, i, k]
                earlier = solved[k]
                for j in range(size):
                    row[j] -= entry * earlier[j]
            for j in range(size):
                row[j] /= factors[n, i, i]
                variance[j] += weights[n] * row[j] ** 2
    return variance


class SplitDraw:
    """centres is one prior mean for all, (d,), or one for each particle; normals is (n, |X_s| + |X_rs|).

    With `eigen`, the tracked directions are those of least variance under each particle's Sigma_IS, as the end of
    section 4 suggests, rather than the coordinates of X_rr.
    """

    def __init__(
        self, likelihood: Likelihood, centres: Array, root: Array, split: Split, normals: Array, eigen: bool
    ) -> None:
        self.split = split
        self.tracked = len(split.tracked)
        prior_normals = normals[:, : len(split.prior)]
        drawn_normals = normals[:, len(split.prior) :]

        given_prior_draws = centres + prior_normals @ root[:, split.prior].T
        # With X_rr first, zero draws leave it at its mode given X_rs (equation 21).
        space = LinearMap(likelihood, given_prior_draws, root[:, split.tracked + split.drawn])
        self.root = space.root
        searches = len(normals) if split.prior or centres.ndim == 2 else 1
        starts = np.zeros((searches, self.root.shape[1]))
        modes, self.factors = find_modes(space.energy, space.derivatives, starts)
        self.directions = self._narrowest_first() if eigen and self.tracked else None

        offsets, log_determinants = self._spread(drawn_normals, slice(self.tracked, None))
        z = modes + offsets
        self.x = space.point(z)
        log_ratios = 0.5 * (_squares(drawn_normals) - _squares(z)) - log_determinants
        self.log_weights = likelihood(self.x) + log_ratios

    def _narrowest_first(self) -> Array:
        """Each Sigma_IS's eigenvectors, in its own standard coordinates."""
        inverse = np.linalg.inv(self.factors)
        return np.linalg.eigh(inverse @ (self.root.T @ self.root) @ inverse.transpose(0, 2, 1)).eigenvectors

    def _spread(self, normals: Array, columns: slice) -> tuple[Array, Array]:
        """Offsets from the modes, with noise in those columns alone; and the factors' log-determinants."""
        standard = np.zeros((len(normals), self.root.shape[1]))
        standard[:, columns] = normals
        if self.directions is not None:
            standard = (self.directions @ standard[..., None])[..., 0]
        return spread_by_precision(self.factors, standard)

    def hidden_variance(self, weights: Array) -> Array:
        """What mode tracking leaves out of the particles' spread."""
        if len(self.factors) != len(weights):  # one search served all
            weights = np.ones(1)
        if self.directions is None:
            return _tracked_variance(self.factors, self.root[:, : self.tracked].T.copy(), weights)
        spread = np.linalg.solve(self.factors.transpose(0, 2, 1), self.directions[..., : self.tracked])
        cov = np.tensordot(spread * weights[:, None, None], spread, ((0, 2), (0, 2)))
        return ((self.root @ cov) * self.root).sum(axis=1)

    def scattered(self, rng: Rng) -> Array:
        """The particles with that spread drawn back in."""
        normals = rng.standard_normal((len(self.x), self.tracked))
        offsets, _ = self._spread(normals, slice(self.tracked))
        return self.x + offsets @ self.root.T
