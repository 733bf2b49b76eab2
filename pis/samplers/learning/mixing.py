"""Rank-normalised split R-hat and effective sample size (Vehtari et al. 2021). Draws are (chains, iterations)."""

import numpy as np
from scipy.special import ndtri

from pis.core.types import Array


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Array) -> Array:
    _, inverse, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[inverse].reshape(draws.shape)
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _variances(chains: Array) -> tuple[float, float]:
    """Within the chains, and pooled."""
    length, within = chains.shape[1], chains.var(axis=1, ddof=1).mean()
    return within, within * (length - 1) / length + chains.mean(axis=1).var(ddof=1)


def r_hat(draws: Array) -> float:
    """The larger of those for the bulk and for the tails."""
    halves = _split(draws)
    pairs = [_variances(_normal_scores(values)) for values in (halves, np.abs(halves - np.median(halves)))]
    return float(np.sqrt(max(pooled / within if within > 1e-20 else np.inf for within, pooled in pairs)))


def bulk_ess(draws: Array) -> float:
    chains = _normal_scores(_split(draws))
    length, (within, pooled) = chains.shape[1], _variances(chains)
    if not within > 1e-20:
        return float(len(draws))
    spectrum = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    correlation = 1 - (within - np.fft.irfft(spectrum)[:, :length].mean(axis=0) / length) / pooled
    correlation[0] = 1.0
    # Geyer's sequence: sums of neighbours, made decreasing and cut at the first negative one.
    pairs = np.minimum.accumulate(correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1))
    return float(chains.size / max(2 * pairs[pairs > 0].sum() - 1, 1 / np.log10(chains.size)))
