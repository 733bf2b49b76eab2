"""Predictions of observations, summarised from draws or from a mixture of Gaussians.

Each has P(Y < y) and P(Y <= y) as extra["below"] and extra["at_most"], from which calibration is judged.
"""

import numpy as np

from pis.contract.protocols import SwitchingLinear
from pis.core.resampling import draw_ancestors
from pis.core.summaries import mixed_quantiles, near, normal_quantiles
from pis.core.types import Array, Estimate, Rng
from pis.reference.switching import ModeBank

_TINY = 1e-300  # keeps a zero sd or share from being divided by
_HALVINGS = 30  # of the range that holds a mixture's quantile, which leaves a billionth of it


def _unwrapped(draws: Array, y: Array, periods: Array) -> Array:
    """Angles in one piece about their circular mean, on the turn that is nearest the observation."""
    lengths = np.where(periods, periods, np.inf)[:, None]
    mean_directions = np.exp(2j * np.pi * draws / lengths).mean(axis=2)
    centres = np.angle(mean_directions) / (2 * np.pi) * periods
    return near(draws, near(centres, y, periods)[..., None], periods[:, None])


def from_draws(draws: Array, y: Array, levels: Array, periods: Array | None) -> Estimate:
    """draws is (rows, columns, n), and is used up. The observation counts as one more draw, which keeps ranks exact."""
    if periods is not None:
        draws = _unwrapped(draws, y, periods)
    draws.sort(axis=2)
    count = draws.shape[2]
    ranks = np.minimum((levels * count).astype(int), count - 1)
    extra = {
        "below": (draws < y[..., None]).sum(axis=2) / (count + 1),
        "at_most": ((draws <= y[..., None]).sum(axis=2) + 1) / (count + 1),
    }
    return Estimate(draws.mean(axis=2), draws.std(axis=2), draws[..., ranks], extra=extra)


def from_gaussians(
    weights: Array, means: Array, sds: Array, y: Array, levels: Array, periods: Array | None
) -> Estimate:
    """Each array is (components, rows, columns)."""
    from scipy.special import ndtr

    means = near(means, y, periods)
    sds = sds + _TINY
    mean = (weights * means).sum(axis=0)
    variance = (weights * (sds**2 + (means - mean) ** 2)).sum(axis=0)
    of_components = normal_quantiles(means, sds, levels)
    quantiles = mixed_quantiles(of_components, sds, levels, weights[..., None], _HALVINGS)
    below = (weights * ndtr((y - means) / sds)).sum(axis=0)
    return Estimate(mean, np.sqrt(variance), quantiles, extra={"below": below, "at_most": below})


def joined(batches: list[Estimate]) -> Estimate:
    """Row after row."""
    return Estimate(
        np.concatenate([batch.mean for batch in batches]),
        np.concatenate([batch.sd for batch in batches]),
        np.concatenate([batch.quantiles for batch in batches]),
        extra={name: np.concatenate([batch.extra[name] for batch in batches]) for name in batches[0].extra},
    )


def draw_from_mixture(
    bank: ModeBank, gaussians: Array, modes: Array, weights: Array, count: int, rng: Rng
) -> Array:
    """States (count, variables) of a switching model, whose last variable is the mode, counted from 1."""
    distinct, copies = np.unique(draw_ancestors(weights, rng, count), return_inverse=True)
    means, covs = bank.split(gaussians[:, distinct])
    variances, axes = np.linalg.eigh(covs.transpose(2, 0, 1))
    roots = axes * np.sqrt(np.maximum(variances, 0.0))[:, None]
    noise = np.einsum("nij,nj->ni", roots[copies], rng.standard_normal((count, bank.size)))
    return np.column_stack([means.T[copies] + noise, modes[distinct][copies] + 1])


class ModeMoments:
    """One Gaussian for each mode and step, from which a switching model's next observation is predicted."""

    def __init__(self, model: SwitchingLinear) -> None:
        self.model = model
        self.size = len(model.state_mean)
        self.shares = [model.mode_start]
        self.means = [np.tile(model.state_mean, (len(model.modes), 1))]
        self.covs = [np.tile(model.state_cov, (len(model.modes), 1, 1))]

    def add(self, gaussians: Array, modes: Array, weights: Array) -> None:
        """Merge the Gaussians that are in each mode. They are laid out as in a ModeBank."""
        size = self.size
        by_mode = weights * (modes == np.arange(len(self.model.modes))[:, None])
        shares = by_mode.sum(axis=1)
        within_mode = by_mode / (shares[:, None] + _TINY)
        merged = within_mode @ gaussians.T
        means = merged[:, :size]
        gaps = gaussians[:size] - means[..., None]
        spread_of_means = (gaps * within_mode[:, None]) @ gaps.swapaxes(1, 2)
        self.shares.append(shares)
        self.means.append(means)
        self.covs.append(merged[:, size:].reshape(-1, size, size) + spread_of_means)

    def predictions(self, y: Array, levels: Array) -> Estimate:
        """A mixture with one component for each pair of a mode and the next."""
        means = np.stack(self.means[:-1], axis=1)  # (modes, steps, d)
        covs = np.stack(self.covs[:-1], axis=1)
        centres = []
        variances = []
        for A, B, Q, C, R in self.model.modes:
            state_means = (A @ means[..., None])[..., 0] + B
            state_covs = A @ covs @ A.swapaxes(-1, -2) + Q
            centres.append(state_means @ C.T)
            variances.append(np.einsum("...ii->...i", C @ state_covs @ C.T + R))
        pairs = np.array(self.shares[:-1])[..., None] * self.model.mode_transitions  # (steps, mode, next)
        weights = pairs.transpose(2, 1, 0).reshape(-1, len(y), 1)
        sds = np.sqrt(np.concatenate(variances))
        return from_gaussians(weights, np.concatenate(centres), sds, y, levels, periods=None)
