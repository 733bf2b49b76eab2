"""Whether a panel's posterior has a mode elsewhere, at which the units' own keys differ too.

`learn`'s second search cannot tell, since its proposals for the own keys suit only the mode that it knows. So `mle`'s
starts climb in all the keys, and the posterior is measured afresh wherever one ends outside the draws.
"""

import numpy as np

from pis.core.errors import PisError
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array
from pis.samplers.learning.heights import heights_at
from pis.samplers.learning.learner import Fitted
from pis.samplers.learning.maximum.search import Peak
from pis.samplers.learning.panel.crests import AlongCrests, Crest
from pis.samplers.learning.panel.integrated import Integrated
from pis.samplers.learning.panel.profiled_search import ProfiledSearch

_STARTS = 6
_APART = 5.0  # posterior sds
_NEGLIGIBLE_FALL = 4.0  # of the posterior's height: a mode of the same width then holds under 2%
_REPEATS = 6  # of a height
_UNCHECKED = (
    "A mode at which the units' own keys differ too could have been missed: this likelihood cannot be climbed "
    "to look for one. Compare the answers of two seeds."
)


def look_for_rivals(fitted: Fitted, along: AlongCrests) -> None:
    """It replaces what the second search said for the answer."""
    estimate = fitted.estimate
    integrated = fitted.likelihood
    assert isinstance(integrated, Integrated)
    estimate.agreements = []
    ends = _ends_of_starts(integrated, along)
    if not ends:
        estimate.notes.append(_UNCHECKED)
        return
    mean = fitted.points @ fitted.weights
    cov = np.atleast_2d(np.cov(fitted.points, aweights=fitted.weights, bias=True))
    sds = np.sqrt(np.diag(cov))
    outside: list[Peak] = []
    for end in ends:
        known = [mean, *(other.u for other in outside)]
        if end.value > -np.inf and all((np.abs(end.u - u) > _APART * sds).any() for u in known):
            outside.append(end)
    least_height = _height(integrated, integrated.centre) - _NEGLIGIBLE_FALL if outside else np.inf
    for end in outside:
        if _height(integrated.tuned_about(end.u, cov), end.u) > least_height:
            family = integrated.family
            estimate.warnings.add(_rival_warning(family.named(family.values(end.u).tolist())))
            return
    if "missed_mass" not in estimate.warnings:
        estimate.agreements.append(
            f"{_STARTS} climbs in all the keys, from fresh starts, found no mass that the draws had missed"
        )


def _ends_of_starts(integrated: Integrated, along: AlongCrests) -> list[Peak]:
    """None where the likelihood cannot be climbed."""
    if not all(unit.can_be_smoothed for unit in integrated.units):
        return []
    size = len(integrated.centre)
    tables = [Crest.guessed(proposal.mean, size).table for proposal in integrated.proposals]
    tuned = along.with_crests(integrated.centre, tables).with_each(lambda number, _: integrated.units[number])
    try:
        return ProfiledSearch(tuned).from_starts(list(along.family.draw(_STARTS, along.context.rng).T))
    except PisError:  # a likelihood without a maximum may still have a posterior
        return []


def _height(integrated: Integrated, u: Array) -> float:
    return float(heights_at(integrated, np.repeat(u[:, None], _REPEATS, axis=1)).max())


def _rival_warning(place: str) -> Finding:
    return Finding(
        "missed_mass",
        About.SAMPLING,
        Gravity.GRAVE,
        message=f"The posterior has another mode that the draws have missed, near {place}.",
        way_out="Narrow the priors to the mode that you mean, or learn each in turn and compare their evidence.",
    )
