"""Learn what the units share, run each unit's own job, and join their outcomes."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pis.checks.vague_rows import vague_rows
from pis.contract.asking import offers
from pis.contract.protocols import StateSpace
from pis.core.by_unit import why_all_fail
from pis.core.errors import NumericalError, PisError
from pis.core.types import Array
from pis.runner.job import Job
from pis.runner.panel.joining import joined
from pis.runner.panel.learning import Teaching, teach
from pis.runner.replication import Outcome, prepare, replicate
from pis.samplers.likelihood.by_unit import UNITS_A_REQUEST


class _Request(NamedTuple):
    jobs: list[Job]
    replication: int


def prepare_units(job: Job) -> None:
    """A unit whose yardstick fails will fail again in each replication, and be named there."""
    assert job.panel
    for unit in job.panel.units.values():
        with suppress(PisError, np.linalg.LinAlgError):
            prepare(unit)


def replicate_panel(job: Job, replication: int) -> Outcome:
    assert job.panel
    teaching = Teaching(job.panel.units)
    if job.panel.shared:
        try:
            teaching = teach(job, replication)
        except NumericalError as error:
            return Outcome(replication, error=str(error))
    outcomes = dict(
        zip(teaching.jobs, _outcomes(job, list(teaching.jobs.values()), replication), strict=True)
    )
    failures = teaching.failures | {
        name: outcome.error for name, outcome in outcomes.items() if outcome.error
    }
    survivors = {name: outcome for name, outcome in outcomes.items() if not outcome.error}
    if not survivors:
        return Outcome(replication, error=why_all_fail(failures))
    return joined(job, replication, survivors, failures, teaching)


def _outcomes(job: Job, units: list[Job], replication: int) -> Iterator[Outcome]:
    scheduler = job.scheduler
    with scheduler.bar(len(units), "unit") as bar:
        for first in range(0, len(units), UNITS_A_REQUEST):
            jobs = [
                replace(unit, scheduler=scheduler.for_a_task(), is_ranked=job.is_ranked)
                for unit in units[first : first + UNITS_A_REQUEST]
            ]
            for outcome in scheduler.map(_replicate_unit, _Request(jobs, replication), range(len(jobs))):
                yield outcome
                bar.update()


def _replicate_unit(request: _Request, place: int) -> Outcome:
    job = request.jobs[place]
    try:
        outcome = replicate(job, request.replication)
    except PisError as error:
        return Outcome(request.replication, error=str(error))
    if "predictions" in outcome.tables:
        outcome.vague_steps = _vague_steps(job)
    return outcome


def _vague_steps(job: Job) -> Array:
    """As the tables count them."""
    data = job.dataset(0)
    if not offers(job.model, StateSpace):
        return np.empty(0, int)
    rows = vague_rows(job.model.given(data), data)
    return rows + 1 if data.inserted is None else np.cumsum(~data.inserted)[rows]
