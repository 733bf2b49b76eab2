"""What speaks for and against a fit's being the maximum, and why a parameter has no standard error."""

import math
from dataclasses import dataclass

import numpy as np

from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array, Table
from pis.samplers.learning.maximum.errors import Z_90, dependence, pinned_to_edge
from pis.samplers.learning.maximum.profiles import Profile
from pis.samplers.learning.maximum.search import Maximum, Peak, Search, Survey, highest
from pis.samplers.learning.walls import wall_warning

# Differences of log-likelihood. Half a unit is what a move of one standard error costs.
_SHORTFALL_LIMIT = 0.02
_HIGHER_TOP = 0.5  # a point this far above a supposed top, and three errors more, refutes it
_RIVAL_DEPTH = Z_90**2 / 2  # another maximum this high belongs to any 90% region
_ERROR_LIMIT = 0.5
_RIVAL_SDS = 4  # one hill has fallen far below that depth at this distance


@dataclass
class Fit:
    search: Search
    survey: Survey
    maximum: Maximum
    profiles: list[Profile]
    traces: Table | None = None  # of the ways from the starts

    @property
    def is_unsettled(self) -> bool:
        shape = self.maximum.shape
        return shape is not None and not shape.shortfall <= _SHORTFALL_LIMIT

    @property
    def at_the_top(self) -> int:
        """The starts that reached it. A rough search's ends are expected to fall short of the settled top."""
        if self.maximum.shape and _is_above(self.maximum.peak, self.survey.best):
            return 1
        return self.survey.at_the_top

    def names_of(self, coordinates: Array) -> Array:
        """Marks the parameters that move with the marked coordinates."""
        return np.asarray(dependence(self.search.family)[:, coordinates].any(axis=1))

    def listed(self, parameters: Array) -> str:
        return ", ".join(np.array(self.search.family.names)[parameters])


def _is_above(peak: Peak, other: Peak) -> bool:
    return peak.value > other.value + _HIGHER_TOP + 3 * math.hypot(peak.error, other.error)


def agreements(fit: Fit) -> list[str]:
    """In words, for the verdict, which shows them only if nothing is doubted."""
    if fit.at_the_top < 2:
        return []
    reached = f"{fit.at_the_top} of {len(fit.survey.ends)} starts reached the same top"
    if fit.maximum.agreement:
        return [reached, fit.maximum.agreement]
    shape = fit.maximum.shape
    if shape is None or fit.is_unsettled:
        return [reached]
    if np.isfinite(fit.maximum.sds).all():
        return [reached, "there the likelihood has no slope and falls in every direction"]
    return [reached, "no point near it is higher"]


def findings(fit: Fit, errors: Array) -> list[Finding | None]:
    """After a failed search, the likelihood's shape where it ended says nothing of the model."""
    failures = [
        _unsettled_warning(fit),
        _unconfirmed_warning(fit),
        *(_higher_top_warning(profile, fit.maximum.peak) for profile in fit.profiles),
        _noise_warning(fit.maximum.peak),
    ]
    if any(failures):
        return failures
    # Against a wall the curvature says nothing, so the search's own scale bounds the look.
    wall_sds = np.fmin(fit.maximum.sds, fit.search.reach)
    return [
        _one_start_warning(fit.survey),
        _rival_warning(fit),
        *_missing_error_warnings(fit, np.isnan(errors)),
        _open_interval_warning(fit),
        _fault_warning(fit.maximum),
        wall_warning(fit.search.family, fit.maximum.peak.u, wall_sds),
    ]


def _grave(kind: str, message: str, way_out: str) -> Finding:
    return Finding(kind, About.PARAMETERS, Gravity.GRAVE, message, way_out)


def _caution(kind: str, message: str, way_out: str) -> Finding:
    return Finding(kind, About.PARAMETERS, Gravity.CAUTION, message, way_out)


def _unsettled_warning(fit: Fit) -> Finding | None:
    if not fit.is_unsettled:
        return None
    return _grave(
        "not_a_maximum",
        "The search failed: the likelihood still rises where it ended, so there are no standard errors.",
        "Start from these estimates or from others, or try sampler=learn.",
    )


def _unconfirmed_warning(fit: Fit) -> Finding | None:
    starts = len(fit.survey.ends)
    if starts == 1 or (fit.survey.is_convincing and fit.at_the_top > 1):
        return None
    return _grave(
        "unconfirmed",
        f"Only {fit.at_the_top} of {starts} starts reached the highest point that was found, "
        "so there may be a higher one.",
        "Raise sampler.starts, start from these estimates, or narrow the priors' ranges.",
    )


def _higher_top_warning(profile: Profile, best: Peak) -> Finding | None:
    top = highest(profile.peaks)
    if not _is_above(top, best):
        return None
    return _grave(
        "not_the_top",
        f"The profile of {profile.name} reaches {top.value:.2f}, above the maximum that was found.",
        "Raise sampler.starts.",
    )


def _noise_warning(best: Peak) -> Finding | None:
    if not best.error > _ERROR_LIMIT:
        return None
    return _grave(
        "noisy",
        f"The log-likelihood has an error of {best.error:.1f}, which hides the maximum.",
        "Use more particles.",
    )


def _one_start_warning(survey: Survey) -> Finding | None:
    if len(survey.ends) > 1:
        return None
    return _caution(
        "one_start", "One start cannot show that no other maximum is higher.", "Raise sampler.starts."
    )


def _rival_warning(fit: Fit) -> Finding | None:
    family = fit.search.family
    top = fit.maximum.peak
    rivals = [
        end
        for end in fit.survey.ends
        if end.value > top.value - _RIVAL_DEPTH and _is_apart(end.u, fit.maximum).any()
    ]
    if not rivals:
        return None
    rival = highest(rivals)
    differing = np.flatnonzero(fit.names_of(_is_apart(rival.u, fit.maximum)))
    values = family.values(rival.u)
    place = ", ".join(f"{family.names[n]}={values[n]:.6g}" for n in differing)
    height = "as high"
    if not fit.survey.is_level_with(rival, top):
        height = f"only {top.value - rival.value:.2f} lower"
    return _caution(
        "several_modes",
        f"Another maximum is {height}, at {place}. The errors and intervals describe only the one that is given.",
        "Narrow the priors' ranges to the one that you mean, or use sampler=learn.",
    )


def _is_apart(u: Array, maximum: Maximum) -> Array:
    """For each coordinate that has an error: whether u lies far outside its interval."""
    is_apart = np.abs(u - maximum.peak.u) > _RIVAL_SDS * maximum.sds
    if maximum.shape:
        low, high = maximum.shape.intervals.T
        is_apart &= (u < low) | (high < u)
    return is_apart


def _missing_error_warnings(fit: Fit, is_missing: Array) -> list[Finding]:
    """Each parameter without a standard error is named once, with the cause."""
    shape = fit.maximum.shape
    if shape is None:
        return [_flat_warning(fit.listed(is_missing))] if is_missing.any() else []
    warnings = []
    at_edge = pinned_to_edge(fit.search.family, fit.maximum)
    if shape.at_edge.any():
        warnings.append(_edge_warning(fit.listed(at_edge if at_edge.any() else fit.names_of(shape.at_edge))))
    at_wall = fit.names_of(shape.at_wall)
    is_rough = np.isnan(fit.maximum.sds) & np.isfinite(shape.intervals).all(axis=1)
    rough = (at_wall | fit.names_of(is_rough)) & ~at_edge
    if rough.any():
        warnings.append(_rough_warning(fit.listed(rough), bool(at_wall.any())))
    flat = is_missing & ~at_edge & ~rough
    if flat.any():
        warnings.append(_unidentified_warning(fit.listed(flat)))
    return warnings


def _flat_warning(names: str) -> Finding:
    return _caution(
        "flat",
        f"The likelihood is flat in {names}: it is at the edge of its range, or the data cannot tell it from "
        "another parameter.",
        "It has no standard error; try sampler.profile or sampler=learn.",
    )


def _edge_warning(names: str) -> Finding:
    return _caution(
        "edge",
        f"The maximum is at an edge of the prior's range for {names}, where a standard error has no meaning.",
        "Go by the interval, and widen the range if the edge is not a natural one. "
        "The other errors take the edge as known.",
    )


def _rough_warning(names: str, is_wall: bool) -> Finding:
    cause = "ends at values that the model refuses" if is_wall else "has a kink, a step or a level top"
    return _caution(
        "no_curvature",
        f"At its maximum the likelihood of {names} {cause}, so it gives no standard error.",
        "Go by the interval, which is from the profile, or use sampler=learn.",
    )


def _unidentified_warning(names: str) -> Finding:
    return _caution(
        "unidentified",
        f"The likelihood is flat in {names}: other values fit the data as well, so it is undetermined and "
        "there is no standard error.",
        "Hold a parameter at a known value, or use sampler=learn with priors that you believe.",
    )


def _open_interval_warning(fit: Fit) -> Finding | None:
    """An unbounded parameter has no edge for its interval to run to, and its standard error looks reassuring."""
    if fit.maximum.shape is None:
        return None
    is_unbounded = np.array([math.isinf(prior.low) for prior in fit.search.family.priors])
    is_open = is_unbounded & np.isfinite(fit.maximum.sds) & np.isinf(fit.maximum.shape.intervals).any(axis=1)
    if not is_open.any():
        return None
    return _caution(
        "unidentified",
        f"The data leave {fit.listed(fit.names_of(is_open))} undetermined: values however far off fit nearly as "
        "well, so the interval lacks an end, and the standard error describes only the top.",
        "Hold a parameter at a known value, or use sampler=learn with priors that you believe.",
    )


def _fault_warning(maximum: Maximum) -> Finding | None:
    if maximum.shape is None or maximum.shape.fault is None:
        return None
    return Finding(
        "unbuilt",
        About.CODE,
        Gravity.GRAVE,
        message=f"The model fails close to the answer, which may be cut short there. {maximum.shape.fault}",
        way_out="Correct that, or narrow the priors.",
        once=True,
    )
