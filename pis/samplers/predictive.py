"""Predictions of observations, summarised from draws or from a mixture of Gaussians."""

import numpy as np

from pis.contract.protocols import SwitchingLinear
from pis.core.summaries import mixed_quantiles, near, normal_quantiles
from pis.core.types import Array, Estimate


def from_draws(draws: Array, y: Array, levels: Array, periods: Array | None) -> Estimate:
    """draws is (rows, columns, n), and is used up. The observation counts as one more draw, which keeps ranks exact."""
    if periods is not None:
        turns = np.exp(2j * np.pi * draws / np.where(periods, periods, np.inf)[:, None]).mean(axis=2)
        centres = np.angle(turns) / (2 * np.pi) * periods
        draws, y = near(draws, near(centres, y, periods)[..., None], periods[:, None]), y
    draws.sort(axis=2)
    count = draws.shape[2]
    found = Estimate(
        draws.mean(axis=2), draws.std(axis=2), draws[..., np.minimum((levels * count).astype(int), count - 1)]
    )
    found.extra = {
        "below": (draws < y[..., None]).sum(axis=2) / (count + 1),
        "at_most": ((draws <= y[..., None]).sum(axis=2) + 1) / (count + 1),
    }
    return found


def from_gaussians(
    weights: Array, means: Array, sds: Array, y: Array, levels: Array, periods: Array | None
) -> Estimate:
    """Each array is (components, rows, columns)."""
    from scipy.special import ndtr

    means, sds = near(means, y, periods), sds + 1e-300
    mean = (weights * means).sum(axis=0)
    found = Estimate(mean, np.sqrt((weights * (sds**2 + (means - mean) ** 2)).sum(axis=0)))
    found.quantiles = mixed_quantiles(
        normal_quantiles(means, sds, levels), sds, levels, weights[..., None], 30
    )
    found.extra = dict.fromkeys(("below", "at_most"), (weights * ndtr((y - means) / sds)).sum(axis=0))
    return found


def joined(parts: list[Estimate]) -> Estimate:
    """Row after row."""
    mean, sd, quantiles = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("mean", "sd", "quantiles")
    )
    return Estimate(
        mean,
        sd,
        quantiles,
        extra={name: np.concatenate([part.extra[name] for part in parts]) for name in parts[0].extra},
    )


class ModeMoments:
    """One Gaussian for each mode and step, from which a switching model's next observation is predicted."""

    def __init__(self, model: SwitchingLinear) -> None:
        self.model, self.size, count = model, len(model.state_mean), len(model.modes)
        self.shares = [model.mode_start]
        self.moments = [(np.tile(model.state_mean, (count, 1)), np.tile(model.state_cov, (count, 1, 1)))]

    def add(self, gaussians: Array, modes: Array, weights: Array) -> None:
        size, parts = self.size, weights * (modes == np.arange(len(self.model.modes))[:, None])
        self.shares.append(parts.sum(axis=1))
        parts = parts / (self.shares[-1][:, None] + 1e-300)
        merged = parts @ gaussians.T
        gaps = gaussians[:size] - merged[:, :size, None]
        self.moments.append(
            (
                merged[:, :size],
                merged[:, size:].reshape(-1, size, size) + (gaps * parts[:, None]) @ gaps.swapaxes(1, 2),
            )
        )

    def predictions(self, y: Array, levels: Array) -> Estimate:
        means, covs = (
            np.stack(part, axis=1) for part in zip(*self.moments[:-1], strict=True)
        )  # (modes, steps, ...)
        odds = np.array(self.shares[:-1])[..., None] * self.model.mode_transitions
        centres, variances = [], []
        for A, B, Q, C, R in self.model.modes:
            centres.append(((A @ means[..., None])[..., 0] + B) @ C.T)
            variances.append(np.einsum("...ii->...i", C @ (A @ covs @ A.swapaxes(-1, -2) + Q) @ C.T + R))
        weights = odds.transpose(2, 1, 0).reshape(-1, len(y), 1)
        return from_gaussians(
            weights, np.concatenate(centres), np.sqrt(np.concatenate(variances)), y, levels, None
        )
