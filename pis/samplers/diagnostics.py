"""Signs that a sampler's answer should not be trusted, in plain words."""

import math
from collections.abc import Sequence

import numpy as np

from pis.core.findings import About, Finding, Gravity
from pis.core.summaries import valleys
from pis.core.types import Array, Table
from pis.machine.jit import lean_kernel
from pis.machine.types import Line
from pis.machine.vector_math import log1p

NOISELESS = "noiseless"  # the kind of finding that says that states without noise have collapsed

_TAIL_CAUTION = 10  # a learner's ESS is discounted by this, since a noisy likelihood hides some of the tail

_STORED_WEIGHTS = 10_000

# An ESS below 5 is a collapse. A small filter, whose ESS is always low, must come nearer to 1.
_COLLAPSED_ESS = 5.0
_PARTICLES_FOR_EACH_ESS = 30

_SURPRISING_DROP = 50  # in log-density: ten standard deviations of a Gaussian
_SURPRISING_DEVIATIONS = 20  # median absolute ones, since wide observations' log-densities vary more

# Vehtari et al. (2024)
_PARETO_LIMIT = 0.7
_PRIOR_SHAPE = 0.5  # towards which the fit is shrunk,
_PRIOR_DRAWS = 10  # as if by so many more draws
_LEAST_GRID = 30  # of rates
_LEAST_TAIL = 20  # weights; fewer say little of a shape
_AMPLE_ESS = 30
# As shares of the largest weight. Below them the tail is tied, or all but its top has underflowed.
_LEAST_QUARTILE = 1e-200
_LEAST_RANGE = 1e-6

_DENSITY_WINDOW = 10  # levels of a marginal, over which its density is averaged
_LEAST_ESS_FOR_MODES = 50
_VALLEY_DEPTH = 3  # a peak's height over its valley's, given endless draws
_CHANCE_DEPTH = 3000  # over the ESS is added to that, since few draws make valleys by chance
_MOST_NAMED = 5


def listed(names: Sequence[str]) -> str:
    """The first few."""
    first = ", ".join(names[:_MOST_NAMED])
    return f"{first} and others" if len(names) > _MOST_NAMED else first


def collapsed_steps(ess: Array, particles: int, margin: float) -> Array:
    return np.flatnonzero(ess < margin * min(_COLLAPSED_ESS, 1 + particles / _PARTICLES_FOR_EACH_ESS))


def collapse_warning(
    ess: Array, particles: int, advice: str, unit: str = "step", margin: float = 1.0
) -> Finding | None:
    collapsed = collapsed_steps(ess, particles, margin)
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
    """An observation whose predictive log-density is far below the usual."""
    middle = len(log_increments) // 2
    usual = np.partition(log_increments, middle)[middle]
    drop = usual - log_increments.min()
    if drop < _SURPRISING_DROP:
        return None
    usual_deviation = np.quantile(np.abs(log_increments - usual), 0.5, method="lower")
    if drop < _SURPRISING_DEVIATIONS * usual_deviation:
        return None
    step = np.argmin(log_increments) + 1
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
    """The likeliest shape at this rate: the mean of log(1 - rate * excess), with the largest weight as 1."""
    slope = -rate / largest[-1]
    total = 0.0
    for n in range(1, largest.size):
        total += log1p(slope * (largest[np.uint64(n)] - largest[0]))
    return total / (largest.size - 1)


@lean_kernel
def tail_shape(largest: Line) -> float:
    """From sorted weights, the first of which is the threshold."""
    size = largest.size - 1
    quartile = (largest[int(size / 4 + 0.5)] - largest[0]) / largest[-1]
    widest = (largest[-1] - largest[0]) / largest[-1]
    if not (quartile >= _LEAST_QUARTILE and widest >= _LEAST_RANGE):
        return math.nan
    # The rate's posterior mean, on Zhang and Stephens's grid. The sums are relative to the highest point so far.
    count = _LEAST_GRID + int(math.sqrt(size))
    peak = -math.inf
    total = 0.0
    weighted = 0.0
    for j in range(count):
        rate = 1 / widest + (1 - math.sqrt(count / (j + 0.5))) / (3 * quartile)
        shape = _mean_log(rate, largest)
        profile = size * (math.log(-rate / shape) - shape - 1)
        if profile > peak:
            fade = math.exp(peak - profile)
            total *= fade
            weighted *= fade
            peak = profile
        share = math.exp(profile - peak)
        total += share
        weighted += share * rate
    shape = _mean_log(weighted / total, largest)
    return (size * shape + _PRIOR_DRAWS * _PRIOR_SHAPE) / (size + _PRIOR_DRAWS)


def pareto_k(weights: Array) -> float:
    """The shape of a generalised Pareto law fitted to the largest weights; NaN if they are too few or tied.

    The tail is that of Vehtari et al. (2024), and the fit is Zhang and Stephens's (2009).
    """
    size = int(min(len(weights) / 5, 3 * math.sqrt(len(weights))))
    if size < _LEAST_TAIL:
        return math.nan
    largest = np.partition(weights, -size - 1)[-size - 1 :]
    return tail_shape(np.sort(largest))


def pareto_limit(draws: int) -> float:
    """The largest shape at which so many draws are reliable, by Vehtari et al."""
    return min(1 - 1 / math.log10(max(draws, 10)), _PARETO_LIMIT)


def learnt_tail_warning(pareto_k: float, ess: float, count: int, way_out: str) -> Finding | None:
    """For a learner's draws."""
    return tail_warning(pareto_k, ess / _TAIL_CAUTION, count, way_out)


def tail_warning(shape: float, ess: float, draws: int, advice: str) -> Finding | None:
    """Many weights near the largest show that the tail is bounded after all."""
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


def _has_several_modes(quantiles: Array, ess: float) -> bool:
    with np.errstate(divide="ignore"):
        density = 1 / (quantiles[_DENSITY_WINDOW:] - quantiles[:-_DENSITY_WINDOW])
    if not np.isfinite(density).all():
        return False
    return bool(valleys(density, _VALLEY_DEPTH + _CHANCE_DEPTH / ess))


def modes_note(names: Sequence[str], marginals: Array, ess: float) -> list[str]:
    """marginals is (levels, variables): quantiles at even levels."""
    if not ess > _LEAST_ESS_FOR_MODES:
        return []
    split = [name for name, column in zip(names, marginals.T, strict=True) if _has_several_modes(column, ess)]
    if not split:
        return []
    return [
        f"The posterior of {listed(split)} has several modes, which a mean and sd do not describe. See draws.csv."
    ]
