"""Rank-normalised split R-hat and effective sample size (Vehtari et al. 2021). Draws are (chains, iterations)."""

import numpy as np
from scipy.special import ndtri

from pis.core.types import Array

_STUCK_VARIANCE = 1e-20  # of normal scores: below it the chains have not moved, but for rounding


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Array) -> Array:
    """Blom's scores, with ties at their mean rank. scipy.stats has the ranks, but is slow to import."""
    _, inverse, counts = np.unique(draws, return_inverse=True, return_counts=True)
    mean_ranks = np.cumsum(counts) - (counts - 1) / 2
    ranks = mean_ranks[inverse].reshape(draws.shape)
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _variances(chains: Array) -> tuple[float, float]:
    """Within the chains, and pooled."""
    length = chains.shape[1]
    within = chains.var(axis=1, ddof=1).mean()
    between = chains.mean(axis=1).var(ddof=1)
    return within, within * (length - 1) / length + between


def _variance_ratio(chains: Array) -> float:
    within, pooled = _variances(_normal_scores(chains))
    return pooled / within if within > _STUCK_VARIANCE else np.inf


def r_hat(draws: Array) -> float:
    """The larger of those for the bulk and for the tails."""
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves))
    return float(np.sqrt(max(_variance_ratio(halves), _variance_ratio(folded))))


def _mean_autocovariance(chains: Array) -> Array:
    """At each lag. The transform is padded so that a chain's end does not meet its start."""
    length = chains.shape[1]
    centred = chains - chains.mean(axis=1, keepdims=True)
    spectrum = np.abs(np.fft.rfft(centred, 2 * length)) ** 2
    return np.fft.irfft(spectrum)[:, :length].mean(axis=0) / length


def bulk_ess(draws: Array) -> float:
    chains = _normal_scores(_split(draws))
    within, pooled = _variances(chains)
    if not within > _STUCK_VARIANCE:
        return float(len(draws))
    correlation = 1 - (within - _mean_autocovariance(chains)) / pooled
    correlation[0] = 1.0
    # Geyer's sequence: sums of neighbours, made decreasing and cut at the first negative one.
    even_length = len(correlation) // 2 * 2
    pairs = np.minimum.accumulate(correlation[:even_length].reshape(-1, 2).sum(axis=1))
    correlation_time = 2 * pairs[pairs > 0].sum() - 1
    shortest_time = 1 / np.log10(chains.size)  # the paper's cap, for chains that alternate
    return float(chains.size / max(correlation_time, shortest_time))
