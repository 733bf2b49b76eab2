"""Gathers from a job and its replications all that the verdict reads."""

from pis.checks.verdict import Record
from pis.contract.asking import offers
from pis.contract.protocols import StateSpace
from pis.core.findings import About, Finding
from pis.core.summaries import rms
from pis.runner.job import Job
from pis.runner.tally import Tally
from pis.samplers.learning.learner import Learner


def record_of(job: Job, tally: Tally, findings: list[Finding]) -> Record:
    learns = isinstance(job.sampler, Learner)
    is_series = offers(job.model, StateSpace)
    return Record(
        findings=findings,
        agreements=_agreements(job, tally),
        error_is_measured=learns or not job.sampler.uses_particles or job.settings.replications > 1,
        fit_level=tally.fit.get("level"),
        fit_fault=tally.fit.get("fault", ""),
        remedy=job.remedy,
        better_sampling=_better_sampling(job),
        could_forecast=is_series and not job.settings.forecast and not job.model.given_type,
        parts=_parts(job),
        is_approximate=job.sampler.is_approximate,
    )


def _parts(job: Job) -> tuple[About, ...]:
    is_present = {
        About.PARAMETERS: isinstance(job.sampler, Learner),
        About.STATES: bool(job.model.variables),
        About.FORECAST: job.settings.forecast > 0,
    }
    return tuple(part for part in is_present if is_present[part])


def _agreements(job: Job, tally: Tally) -> list[str]:
    agreements = []
    if "distance_to_exact" in tally.metrics:
        agreements.append(f"it agrees with its yardstick, the {tally.reference.removeprefix('the ')}")
    spread = tally.spread()
    if spread is not None and job.sampler.uses_particles:
        agreements.append(f"replications differ by {rms(spread):.1g} posterior standard deviations")
    elif isinstance(job.sampler, Learner) and "ess" in tally.metrics:
        agreements.append(f"the draws count as {tally.metrics['ess'].mean:.0f} independent ones")
    return agreements + tally.agreements


def _better_sampling(job: Job) -> str:
    if job.sampler.uses_particles and not job.uses_particles:  # the model gives its likelihood exactly
        return "Do as the warnings say, or try another of learn, mle and pmmh."
    if job.automatic or job.sampler.is_approximate:
        return "Use more particles, or another sampler."
    return "Run again with particles=auto, or with another sampler."
