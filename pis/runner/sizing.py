"""particles=auto: double the particles until trial runs agree with each other, and with those of half as many."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pis.checks.agreement import in_sds
from pis.contract.asking import offers
from pis.contract.protocols import StateSpace
from pis.core.errors import NumericalError
from pis.core.summaries import near, rms
from pis.core.types import Array
from pis.runner.job import Job
from pis.runner.spread import compared_values

_TRIALS = 8
_FIRST_TRIAL = 10**6  # numbered apart from the replications, so that trials have streams of their own
_MOST_PARTICLE_STEPS = 1e8  # in one trial: some seconds of work
_LEAST_STEPS = 50  # what a particle of even the shortest problem is taken to cost
_NATS_A_TOLERANCE = 10  # the log-evidence's sd may be this many times the tolerance
_NATS_OF_DRIFT = 1.5 * _NATS_A_TOLERANCE  # between two sizes, since both means are noisy


@dataclass(frozen=True)
class Choice:
    particles: int
    is_settled: bool
    account: str


@dataclass(frozen=True)
class _Trials:
    """Independent runs of one size."""

    centre: Array  # of each compared value
    sds: Array  # the posterior's
    error: float  # of one run, in posterior sds
    log_evidences: Array
    has_collapsed: bool

    def agree(self, tolerance: float) -> bool:
        is_quiet = self.log_evidences.std(ddof=1) <= _NATS_A_TOLERANCE * tolerance
        return bool(self.error <= tolerance and is_quiet and not self.has_collapsed)

    def agree_with(self, smaller: "_Trials", tolerance: float) -> bool:
        drift = rms(in_sds(self.centre - smaller.centre, self.sds, self.centre))
        evidence_drift = abs(self.log_evidences.mean() - smaller.log_evidences.mean())
        return bool(drift <= tolerance and evidence_drift <= _NATS_OF_DRIFT * tolerance)


def choose_particles(job: Job) -> Choice:
    particles = job.settings.particles
    tolerance = job.settings.tolerance
    most = min(job.most_particles, _most_for_the_work(job))
    latest = None
    while True:
        with suppress(NumericalError):
            smaller = latest
            latest = _try(job, particles, smaller)
            if smaller and latest.agree(tolerance) and latest.agree_with(smaller, tolerance):
                account = (
                    f"particles=auto chose {particles}: the Monte Carlo error is {latest.error:.2g} "
                    "posterior sds."
                )
                return Choice(particles, True, account)
        if 2 * particles > most:
            return _unsettled(job, particles, latest.error if latest else math.inf)
        particles *= 2


def _most_for_the_work(job: Job) -> float:
    steps = job.sampler.passes(job.model)
    if offers(job.model, StateSpace) or job.model.row_by_row:
        steps *= sum(series.rows for series in job.series)
    return _MOST_PARTICLE_STEPS / max(steps, _LEAST_STEPS)


def _runs(job: Job, particles: int) -> tuple[Array, Array, bool]:
    """Each trial's compared values and log-evidence, and whether any collapsed."""
    data = job.dataset(0)
    model = job.model.given(data)
    first = _FIRST_TRIAL + _TRIALS * particles
    estimates = []
    for number in range(first, first + _TRIALS):
        context = replace(job.context(number), particles=particles).bare()
        estimates.append(job.sampler.run(model, data, context))
    model.conclude(data, estimates)
    compared = np.array([compared_values(model, estimate) for estimate in estimates])
    log_evidences = np.array([estimate.log_evidence or 0.0 for estimate in estimates])
    return compared, log_evidences, any("collapse" in estimate.warnings for estimate in estimates)


def _try(job: Job, particles: int, smaller: _Trials | None) -> _Trials:
    """A panel's units are judged together, as its evidence is their sum."""
    compared, log_evidences, collapses = zip(
        *(_runs(series, particles) for series in job.series), strict=True
    )
    means, sds, periods = np.concatenate(compared, axis=2).transpose(1, 0, 2)
    means = near(means, smaller.centre if smaller else means[0], periods[0])
    centre = means.mean(axis=0)
    usual_sds = np.sqrt((sds**2).mean(axis=0))
    return _Trials(
        centre=centre,
        sds=usual_sds,
        error=rms(in_sds(means.std(axis=0, ddof=1), usual_sds, centre)),
        log_evidences=np.sum(log_evidences, axis=0),
        has_collapsed=any(collapses),
    )


def _unsettled(job: Job, particles: int, error: float) -> Choice:
    limit = "memory" if 2 * particles > job.most_particles else "work"
    account = (
        f"particles=auto could not reach tolerance={job.settings.tolerance:g} within its limit of {limit}: "
        f"at {particles} particles the error is {error:.2g} posterior sds, or the evidence is unsettled. "
        "Check the model's fit, or try another sampler."
    )
    return Choice(particles, False, account)
