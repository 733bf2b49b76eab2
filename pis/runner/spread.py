"""The Monte Carlo error of runs on the same data, and choosing the particles by it."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pis.checks.agreement import in_sds
from pis.contract.asking import offers, periods_of
from pis.contract.model import Model
from pis.contract.protocols import StateSpace
from pis.core.errors import NumericalError
from pis.core.summaries import near, rms
from pis.core.types import Array, Estimate
from pis.runner.job import Job

_MOST_COMPARED = 3000
_TRIALS, _FIRST_TRIAL = (
    8,
    10**6,
)  # numbered apart from the replications, so that they have streams of their own
_MOST_PARTICLE_STEPS = 1e8
_NATS_A_TOLERANCE = 10  # the log-evidence's sd may be this many times the tolerance


def compared_values(model: Model, estimate: Estimate) -> Array:
    """Rows of means, sds and periods: of learnt parameters, then of the scored variables at evenly spaced steps."""
    columns = (
        [model.variables.index(name) for name in model.scored]
        if model.scored != model.variables
        else slice(None)
    )
    every = max(1, math.ceil(estimate.mean.size / _MOST_COMPARED))
    parts = estimate.mean, estimate.sd, np.broadcast_to(periods_of(model), estimate.mean.shape)
    states = np.array([part[::-every, columns].ravel() for part in parts])
    table = estimate.tables.get("parameters")
    return np.hstack([[table["mean"], table["sd"], 0 * table["mean"]], states]) if table else states


def _trials(job: Job, particles: int) -> tuple[Array, Array, Array, bool]:
    """Means (trials, values), their usual sds, the log-evidences, and whether any trial's weights collapsed."""
    data = job.dataset(0)
    model = job.model.given(data)
    contexts = (
        replace(job.context(_FIRST_TRIAL + _TRIALS * particles + k), particles=particles).bare()
        for k in range(_TRIALS)
    )
    found = [job.sampler.run(model, data, context) for context in contexts]
    model.conclude(data, found)
    means, sds, periods = np.array([compared_values(model, each) for each in found]).transpose(1, 0, 2)
    evidences = np.array([each.log_evidence or 0.0 for each in found])
    return (
        means,
        np.vstack([np.sqrt((sds**2).mean(axis=0)), periods[0]]),
        evidences,
        any("collapse" in each.warnings for each in found),
    )


def choose_particles(job: Job) -> tuple[int, str, bool]:
    """Doubles them until trials agree with each other and with the size before. Returns them, how it went, and
    whether they do."""
    particles, tolerance, before, error = job.settings.particles, job.settings.tolerance, None, math.inf
    rows = len(job.data.values) if job.data else job.model.simulated_rows
    most = min(
        job.most_particles,
        _MOST_PARTICLE_STEPS
        / max(
            job.sampler.passes(job.model)
            * (rows if offers(job.model, StateSpace) or job.model.row_by_row else 1),
            50,
        ),
    )
    while True:
        with suppress(NumericalError):
            means, (sds, periods), evidences, collapsed = _trials(job, particles)
            means = near(means, means[0] if before is None else before[0], periods)
            centre, noise = means.mean(axis=0), evidences.std(ddof=1)
            error = rms(in_sds(means.std(axis=0, ddof=1), sds, centre))
            steady = (
                before is not None
                and rms(in_sds(centre - before[0], sds, centre)) <= tolerance
                and abs(evidences.mean() - before[1]) <= 1.5 * _NATS_A_TOLERANCE * tolerance
            )
            if steady and error <= tolerance and noise <= _NATS_A_TOLERANCE * tolerance and not collapsed:
                return (
                    particles,
                    f"particles=auto chose {particles}: the Monte Carlo error is {error:.2g} posterior sds.",
                    True,
                )
            before = centre, evidences.mean()
        if 2 * particles > most:
            limit = "memory" if 2 * particles > job.most_particles else "work"
            return (
                particles,
                (
                    f"particles=auto could not reach tolerance={tolerance:g} within its limit of "
                    f"{limit}: at {particles} particles the error is "
                    f"{error:.2g} posterior sds, or the evidence is unsettled. Check the model's fit, "
                    f"or try another sampler."
                ),
                False,
            )
        particles *= 2
