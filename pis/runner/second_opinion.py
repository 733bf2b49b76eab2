"""Where no exact answer exists, asks a more general sampler whether it finds the same."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pis.checks.agreement import second_opinion_warning
from pis.checks.dimension import dimension_warning, has_collapsed
from pis.checks.twins import gaps_between, twins_warning
from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import StateSpace
from pis.core.errors import NumericalError
from pis.core.findings import Finding
from pis.core.resampling import USUAL
from pis.core.types import Dataset, Estimate
from pis.runner.job import Job
from pis.samplers.base import Context, Sampler
from pis.samplers.static.importance import StaticSampler
from pis.samplers.static.tempered import Tempered

_FILTER_PARTICLES = 2000
_STATIC_PARTICLES = 1000  # fewer, since each is moved many times
_MOST_PROBLEMS = 10  # rows that are each a problem of their own, and each cost a whole run
_MOST_VARIABLES = 40  # beyond this a general sampler is no judge
_CLEARLY_HIGHER_NATS = 1.0


def second_opinion(
    job: Job, model: Model, data: Dataset, estimate: Estimate, context: Context
) -> Finding | None:
    other = _more_general_sampler(job, model)
    if other is None or len(model.variables) > _MOST_VARIABLES:
        return None
    if model.row_by_row and len(data.values) > _MOST_PROBLEMS:
        return None
    particles = _FILTER_PARTICLES if offers(model, StateSpace) else _STATIC_PARTICLES
    plain = replace(context.bare(), particles=particles, policy=USUAL, own_resampler=None)
    with suppress(NumericalError):
        opinions = [other.run(model, data, plain) for _ in range(2)]
        if any(_is_no_judge(job, model, data, opinion) for opinion in opinions):
            return None
        model.conclude(data, [replace(estimate, tables={}, extra={}), *opinions])
        if not (job.sampler.uses_particles and _has_found_more(estimate, opinions)):
            return second_opinion_warning(model, estimate, opinions)
    return None


def _is_no_judge(job: Job, model: Model, data: Dataset, opinion: Estimate) -> bool:
    """A collapse at a few rows of a small problem shows that it is hard. But ensembles are meant for just those
    problems that a general filter cannot do."""
    if job.sampler.is_approximate:
        return has_collapsed(opinion)
    return dimension_warning(model, data, opinion, _FILTER_PARTICLES) is not None


def twin_opinion(
    job: Job, model: Model, data: Dataset, estimate: Estimate, context: Context
) -> Finding | None:
    """An answer that is already in doubt needs none."""
    twin = job.sampler.twin(estimate)
    if twin is None or any(finding.doubts_sampling for finding in estimate.warnings):
        return None
    with suppress(NumericalError):
        other = twin.run(model, data, context.bare())
        model.conclude(data, [replace(estimate, tables={}, extra={}), other])
        return twins_warning(gaps_between(estimate, other), model.variables)
    return None


def _more_general_sampler(job: Job, model: Model) -> Sampler[Any] | None:
    named = job.second_opinion or job.sampler.second_opinion(model)
    if named or not isinstance(job.sampler, StaticSampler):
        return named
    # Tempering starts from the whole prior, so it is the least likely to miss a mode.
    tempered = Tempered(ess_share=0.5, moves=None)
    if isinstance(job.sampler, Tempered) or tempered.objection(model):
        return None
    return tempered


def _has_found_more(estimate: Estimate, opinions: list[Estimate]) -> bool:
    """An unbiased evidence is seldom much too high, so one above theirs has found what they missed."""
    theirs = max(opinion.log_evidence or -math.inf for opinion in opinions)
    return (estimate.log_evidence or -math.inf) > theirs + _CLEARLY_HIGHER_NATS
