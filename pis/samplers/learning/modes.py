"""Whether a parameter's posterior has several modes, where they lie, and their shares."""

import numpy as np

from pis.core.findings import About, Finding, Gravity
from pis.core.summaries import valleys
from pis.core.types import Array

_LEVELS = np.linspace(0, 1, 401)[1:-1]
_WINDOW = 8  # levels over which the density is averaged, so a mode needs 2% of the mass to show
_VALLEY_DEPTH = 2.5  # a peak's height over its valley's, given endless draws
_CHANCE_DEPTH = 3000  # over the ESS is added to that, since few draws make valleys by chance
_LEAST_ESS = 50
_MOST_NAMED = 4  # parameters, and modes of each


def modes_of(row: Array, weights: Array, ess: float) -> list[tuple[float, float]]:
    """Each mode's median and share. A positive parameter is judged by its log, in which zero is no peak."""
    scaled = np.log(row) if (row > 0).all() else row
    quantiles = np.quantile(scaled, _LEVELS, weights=weights, method="inverted_cdf")
    spans = quantiles[_WINDOW:] - quantiles[:-_WINDOW]
    cuts = []
    if ess > _LEAST_ESS and (spans > 0).all():
        lowest = valleys(1 / spans, _VALLEY_DEPTH + _CHANCE_DEPTH / ess)
        cuts = [quantiles[place] + spans[place] / 2 for place in lowest]
    homes = np.searchsorted(np.sort(cuts), scaled)
    modes = []
    for home in np.unique(homes):
        inside = homes == home
        median = np.quantile(row[inside], 0.5, weights=weights[inside], method="inverted_cdf")
        modes.append((float(median), weights[inside].sum() / weights.sum()))
    return modes


def _in_words(name: str, modes: list[tuple[float, float]]) -> str:
    heaviest = sorted(modes, key=lambda mode: -mode[1])[:_MOST_NAMED]
    places = ", ".join(f"{median:.4g} ({share:.0%})" for median, share in sorted(heaviest))
    if len(modes) > _MOST_NAMED:
        return f"{name} has {len(modes)}, the heaviest near {places}"
    return f"{name} has {len(modes)}, near {places}"


def modes_warning(names: list[str], values: Array, weights: Array, ess: float) -> Finding | None:
    by_name = {name: modes_of(row, weights, ess) for name, row in zip(names, values, strict=True)}
    split = [_in_words(name, modes) for name, modes in by_name.items() if len(modes) > 1]
    if not split:
        return None
    if len(split) > _MOST_NAMED:
        split = [*split[:_MOST_NAMED], "and so have others"]
    return Finding(
        "several_modes",
        About.PARAMETERS,
        Gravity.CAUTION,
        message=f"The posterior has several modes, which a mean and sd do not describe: {'; '.join(split)}.",
        way_out="Use draws.csv, or choose one mode by the priors.",
    )
