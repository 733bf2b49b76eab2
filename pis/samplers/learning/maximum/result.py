"""What `mle` reports of its fit: the metrics, the tables, the notes and the warnings."""

import numpy as np

from pis.core.types import Estimate, Table
from pis.samplers.learning.maximum.errors import errors_and_intervals
from pis.samplers.learning.maximum.evidence import Fit, agreements, findings
from pis.samplers.learning.maximum.profiles import Profile
from pis.samplers.learning.tables import add_parameters, parameter_table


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
    estimate.agreements += agreements(fit)
    estimate.warnings.add(*findings(fit, np.asarray(table["sd"])))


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
    if fit.is_unsettled:
        errors[:] = np.nan
        intervals[:] = np.nan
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
    note = (
        f"Likelihood: {fit.search.likelihood.description}. "
        f"Method: {fit.search.method}; {fit.at_the_top} of {len(fit.survey.ends)} starts reached the top."
    )
    if fit.survey.dropped:
        note += f" {fit.survey.dropped} more were dropped for lagging, to save work; sampler.iterations keeps all."
    return note


def _open_note(profile: Profile) -> str:
    return f"The profile of {profile.name} stays high on one side, so its interval runs to the edge of its range."
