"""What `mle` reports of its fit: the metrics, the tables, the notes and the warnings."""

import math
from dataclasses import dataclass

import numpy as np

from pis.core.findings import About, Finding, Gravity
from pis.core.types import Estimate, Table
from pis.samplers.learning.maximum.errors import errors_and_intervals
from pis.samplers.learning.maximum.profiles import Profile
from pis.samplers.learning.maximum.search import Maximum, Peak, Search, Survey, highest
from pis.samplers.learning.tables import add_parameters, parameter_table
from pis.samplers.learning.walls import wall_warning

# Differences of log-likelihood. Half a unit is what a move of one standard error costs.
_HIGHER_TOP = 0.5  # a profile that rises this far above the maximum, and three errors more, refutes it
_ERROR_LIMIT = 0.5


@dataclass
class Fit:
    search: Search
    survey: Survey
    maximum: Maximum
    profiles: list[Profile]


def add_fit(estimate: Estimate, fit: Fit) -> None:
    """To the estimate of the states at the maximum."""
    table = _parameter_table(fit)
    estimate.log_evidence = None  # the filter's own, at fitted parameters, is no evidence
    estimate.metrics = _metrics(fit)
    if fit.profiles:
        estimate.tables["profile"] = _profile_table(fit.profiles)
    add_parameters(estimate, table)
    open_notes = [_open_note(profile) for profile in fit.profiles if profile.is_open]
    estimate.notes = [_method_note(fit), *estimate.notes, *open_notes]
    # Against a wall the curvature says nothing, so the search's own scale bounds the look.
    wall_sds = np.fmin(fit.maximum.sds, fit.search.reach)
    estimate.warnings.add(
        *(_higher_top_warning(profile, fit.maximum.peak) for profile in fit.profiles),
        _survey_warning(fit.survey),
        _flat_warning(table),
        wall_warning(fit.search.family, fit.maximum.peak.u, wall_sds),
        _noise_warning(fit.maximum.peak),
    )


def _metrics(fit: Fit) -> dict[str, float]:
    likelihood = fit.search.likelihood
    peak = fit.maximum.peak
    metrics = {"log_likelihood": peak.value}
    if likelihood.is_noisy:
        metrics |= {"log_likelihood_error": peak.error, "particles": likelihood.particles}
    return metrics


def _parameter_table(fit: Fit) -> Table:
    family = fit.search.family
    errors, intervals = errors_and_intervals(family, fit.maximum)
    for profile in fit.profiles:
        intervals[family.names.index(profile.name)] = profile.interval
    return parameter_table(family.names, family.values(fit.maximum.peak.u), errors, intervals)


def _profile_table(profiles: list[Profile]) -> Table:
    peaks = [peak for profile in profiles for peak in profile.peaks]
    return {
        "parameter": [profile.name for profile in profiles for _ in profile.peaks],
        "value": [value for profile in profiles for value in profile.values],
        "log_likelihood": [peak.value for peak in peaks],
        "std_error": [peak.error for peak in peaks],
    }


def _method_note(fit: Fit) -> str:
    return (
        f"Likelihood: {fit.search.likelihood.description}. "
        f"Method: {fit.search.method}; {fit.survey.at_the_top} of {len(fit.survey.ends)} starts reached the top."
    )


def _survey_warning(survey: Survey) -> Finding | None:
    if len(survey.ends) == 1:
        return Finding(
            "one_start",
            About.PARAMETERS,
            Gravity.CAUTION,
            message="One start cannot show that no other maximum is higher.",
            way_out="Raise sampler.starts.",
        )
    if survey.is_convincing:
        return None
    return Finding(
        "unconfirmed",
        About.PARAMETERS,
        Gravity.GRAVE,
        message=f"Only {survey.at_the_top} of {len(survey.ends)} starts reached the highest point that was "
        "found, so there may be a higher one.",
        way_out="Raise sampler.starts, start from these estimates, or narrow the priors' ranges.",
    )


def _open_note(profile: Profile) -> str:
    return f"The profile of {profile.name} stays high on one side, so its interval runs to the edge of its range."


def _higher_top_warning(profile: Profile, best: Peak) -> Finding | None:
    top = highest(profile.peaks)
    if top.value > best.value + _HIGHER_TOP + 3 * math.hypot(top.error, best.error):
        return Finding(
            "not_the_top",
            About.PARAMETERS,
            Gravity.GRAVE,
            message=f"The profile of {profile.name} reaches {top.value:.2f}, above the maximum that was found.",
            way_out="Raise sampler.starts.",
        )
    return None


def _flat_warning(table: Table) -> Finding | None:
    flat = [name for name, error in zip(table["parameter"], table["sd"], strict=True) if math.isnan(error)]
    if not flat:
        return None
    return Finding(
        "flat",
        About.PARAMETERS,
        Gravity.CAUTION,
        message=f"The likelihood is flat in {', '.join(flat)}: it is at the edge of its "
        "range, or the data cannot tell it from another parameter.",
        way_out="It has no standard error; try sampler.profile or sampler=learn.",
    )


def _noise_warning(best: Peak) -> Finding | None:
    if best.error > _ERROR_LIMIT:
        return Finding(
            "noisy",
            About.PARAMETERS,
            Gravity.GRAVE,
            message=f"The log-likelihood has an error of {best.error:.1f}, which hides the maximum.",
            way_out="Use more particles.",
        )
    return None
