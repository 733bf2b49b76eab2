"""One draw of EIS-MT (algorithms 1 and 2), for a given split of the prior's coordinates.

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


class Split(NamedTuple):
    """Columns of the prior's root."""

    prior: list[int]
    drawn: list[int]
    tracked: list[int]


def leading_split(sizes: list[int], rank: int) -> Split:
    """Blocks in the coordinates' order. The first size that is left out takes the remaining ones."""
    if len(sizes) == 3 and sum(sizes) != rank:
        raise PisError(
            f"sampler.split={sizes} adds up to {sum(sizes)}, but the prior has {rank} coordinates. "
            "Leave out the last size and it takes the rest."
        )
    columns, first, second = list(range(rank)), sizes[0], sizes[0] + [*sizes, rank][1]
    return Split(columns[:first], columns[first:second], columns[second:])


@kernel
def _tracked_variance(factors: Array, tracked_root: Array, weights: Array) -> Array:
    """The weighted mean variance, in x, of the leading coordinates of z given the rest (equation 21)."""
    rank, size = tracked_root.shape
    variance, solved = np.zeros(size), np.empty((rank, size))
    for n in range(len(factors)):
        if weights[n] < 1e-12:
            continue
        for i in range(rank):
            row = solved[i]
            for j in range(size):
                row[j] = tracked_root[i, j]
            for k in range(i):
                entry, earlier = factors[n, i, k], solved[k]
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
        count, prior, self.tracked = len(normals), len(split.prior), len(split.tracked)
        searches = count if prior or centres.ndim == 2 else 1
        # With X_rr first, zero draws leave it at its mode given X_rs (equation 21).
        space = LinearMap(
            likelihood,
            centres + normals[:, :prior] @ root[:, split.prior].T,
            root[:, split.tracked + split.drawn],
        )
        self.root, self.directions = space.root, None
        modes, self.factors = find_modes(
            space.energy, space.derivatives, np.zeros((searches, space.root.shape[1]))
        )
        if eigen and self.tracked:
            inverse = np.linalg.inv(self.factors)
            self.directions = np.linalg.eigh(
                inverse @ (self.root.T @ self.root) @ inverse.transpose(0, 2, 1)
            )[1]
        drawn = normals[:, prior:]
        offsets, log_determinants = self._spread(drawn, slice(self.tracked, None))
        z = modes + offsets
        self.x = space.point(z)
        log_ratios = (
            0.5 * (np.einsum("ij,ij->i", drawn, drawn) - np.einsum("ij,ij->i", z, z)) - log_determinants
        )
        self.log_weights = likelihood(self.x) + log_ratios

    def _spread(self, normals: Array, columns: slice) -> tuple[Array, Array]:
        standard = np.zeros((len(normals), self.root.shape[1]))
        standard[:, columns] = normals
        if self.directions is not None:
            standard = (self.directions @ standard[..., None])[..., 0]
        return spread_by_precision(self.factors, standard)

    def hidden_variance(self, weights: Array) -> Array:
        """What mode tracking leaves out of the particles' spread."""
        weights = weights if len(self.factors) == len(weights) else np.ones(1)
        if self.directions is None:
            return _tracked_variance(self.factors, self.root[:, : self.tracked].T.copy(), weights)
        spread = np.linalg.solve(self.factors.transpose(0, 2, 1), self.directions[..., : self.tracked])
        cov = np.tensordot(spread * weights[:, None, None], spread, ((0, 2), (0, 2)))
        return ((self.root @ cov) * self.root).sum(axis=1)

    def scattered(self, rng: Rng) -> Array:
        """The particles with that spread drawn back in."""
        return (
            self.x
            + self._spread(rng.standard_normal((len(self.x), self.tracked)), slice(self.tracked))[0]
            @ self.root.T
        )
