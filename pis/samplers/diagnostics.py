"""Signs that a sampler's answer should not be trusted, in plain words."""

import math
from collections.abc import Sequence

import numpy as np

from pis.core.findings import About, Finding, Gravity
from pis.core.summaries import valleys
from pis.core.types import Array, Table
from pis.machine.jit import lean_kernel
from pis.machine.vector_math import log1p

_STORED_WEIGHTS = 10_000
_PARETO_LIMIT, _AMPLE_ESS = 0.7, 30


def collapse_warning(ess: Array, particles: int, advice: str, unit: str = "step") -> Finding | None:
    collapsed = np.flatnonzero(ess < min(5.0, 1 + particles / 30))
    if not len(collapsed):
        return None
    worst = collapsed[np.argmin(ess[collapsed])]
    where = f" at {unit} {collapsed[0] + 1}" if len(ess) > 1 else ""
    if len(collapsed) > 1:
        where += f" and {len(collapsed) - 1} more; the worst is {unit} {worst + 1}"
    return Finding(
        "collapse",
        About.SAMPLING,
        Gravity.GRAVE,
        message=f"The weights collapsed{where}: the effective sample size was {ess[worst]:.1f} of "
        f"{particles} particles, so the estimate and its spread are unreliable there.",
        way_out=advice,
    )


def surprise_warning(log_increments: Array, doubt: str = "") -> Finding | None:
    """An observation whose predictive log-density is far below the usual: by 50 is ten standard deviations."""
    middle = len(log_increments) // 2
    usual = np.partition(log_increments, middle)[middle]
    drop, step = usual - log_increments.min(), np.argmin(log_increments) + 1
    if drop < 50 or drop < 20 * np.quantile(np.abs(log_increments - usual), 0.5, method="lower"):
        return None
    return Finding(
        "outlier",
        About.MODEL,
        Gravity.CAUTION,
        message=f"The observation at step {step} is far from what the filter expected: its log-density is "
        f"{drop:.0f} below the usual.",
        way_out=doubt or "Check that row (an empty cell is skipped), or allow more noise.",
    )


@lean_kernel
def _mean_log(rate: float, largest: Array) -> float:
    total, slope = 0.0, -rate / largest[-1]
    for n in range(1, largest.size):
        total += log1p(slope * (largest[np.uint64(n)] - largest[0]))
    return total / (largest.size - 1)


@lean_kernel
def _tail_shape(largest: Array) -> float:
    """From sorted weights, the first of which is the threshold."""
    size = largest.size - 1
    quartile = (largest[int(size / 4 + 0.5)] - largest[0]) / largest[-1]
    widest = (largest[-1] - largest[0]) / largest[-1]
    if not (quartile >= 1e-200 and widest >= 1e-6):
        return math.nan
    count, peak, total, weighted = 30 + int(math.sqrt(size)), -math.inf, 0.0, 0.0
    for j in range(count):  # the rate's posterior mean, on a grid
        rate = 1 / widest + (1 - math.sqrt(count / (j + 0.5))) / (3 * quartile)
        shape = _mean_log(rate, largest)
        profile = size * (math.log(-rate / shape) - shape - 1)
        if profile > peak:
            fade, peak = math.exp(peak - profile), profile
            total, weighted = fade * total, fade * weighted
        share = math.exp(profile - peak)
        total, weighted = total + share, weighted + share * rate
    shape = _mean_log(weighted / total, largest)
    return (size * shape + 5) / (size + 10)  # shrunk towards 0.5, as if by ten more draws


def pareto_k(weights: Array) -> float:
    """The shape of a generalised Pareto law fitted to the largest weights; NaN if they are too few or tied.

    The tail is that of Vehtari et al. (2024), and the fit is Zhang and Stephens's (2009).
    """
    size = int(min(len(weights) / 5, 3 * math.sqrt(len(weights))))
    if size < 20:
        return math.nan
    return _tail_shape(np.sort(np.partition(weights, -size - 1)[-size - 1 :]))


def pareto_limit(draws: int) -> float:
    return min(1 - 1 / math.log10(max(draws, 10)), _PARETO_LIMIT)


def tail_warning(shape: float, ess: float, draws: int, advice: str) -> Finding | None:
    """The limit is Vehtari et al.'s. Many weights near the largest show that the tail is bounded after all."""
    limit = pareto_limit(draws)
    if not shape > limit or ess > min(_AMPLE_ESS, draws / 4):
        return None
    return Finding(
        "heavy_tail",
        About.SAMPLING,
        Gravity.GRAVE,
        message=f"The weights are heavy-tailed (Pareto k = {shape:.2f}, above {limit:.2g}): rare "
        "draws decide the estimate, and its error may be larger than it looks.",
        way_out=advice,
    )


def weights_table(weights: Array) -> Table:
    """Normalised weights from the largest down, thinned evenly if there are many."""
    ranks = np.unique(np.linspace(0, len(weights) - 1, _STORED_WEIGHTS).astype(int))
    ordered = np.sort(weights)[::-1] / weights.sum()
    return {"rank": ranks + 1, "weight": ordered[ranks], "cumulative": np.cumsum(ordered)[ranks]}


def modes_note(names: Sequence[str], marginals: Array, ess: float) -> list[str]:
    """marginals is (200 levels, variables). Few draws make shallow valleys by chance, so they need deeper ones."""
    with np.errstate(divide="ignore"):
        densities = 1 / (marginals[10:] - marginals[:-10])
    split = [
        name
        for name, density in zip(names, densities.T, strict=True)
        if ess > 50 and np.isfinite(density).all() and valleys(density, 3 + 3000 / ess)
    ]
    listed = ", ".join(split[:5]) + " and others" * (len(split) > 5)
    return [
        f"The posterior of {listed} has several modes, which a mean and sd do not describe. See draws.csv."
    ] * bool(split)
