"""Refuses, before any work, a job whose parts cannot do together what is asked of them."""

import os

from pis.checks.predictions import with_future
from pis.contract.asking import offers, unmet
from pis.contract.model import Model
from pis.contract.protocols import Continuing, GaussianObservation, StateSpace
from pis.core.errors import PisError
from pis.core.linalg import has_full_rank, root
from pis.runner.job import Job
from pis.samplers.learning.learner import Learner

_MOST_GIB = 8.0
_FLOATS_A_GIB = 2**27
_FLOATS_A_RESULT = 30  # for each step and variable: its moments and quantiles, in the estimate and its tables


def check_memory(job: Job, particles: int, floats_a_particle: float) -> float:
    """Refuse before anything large is allocated. Returns the most particles that would be allowed."""
    steps = job.rows + job.settings.forecast
    if job.panel:
        steps = sum(unit.rows + job.settings.forecast for unit in job.panel.units.values())
    limit = float(os.environ.get("PIS_MEMORY_GIB") or _MOST_GIB)
    result_floats = _FLOATS_A_RESULT * steps * len(job.model.variables)
    needed = (particles * floats_a_particle + result_floats) / _FLOATS_A_GIB
    if needed > limit:
        way_out = "Use fewer particles or steps"
        if job.smoother:
            way_out += ", or smoother=fixed_lag"
        raise PisError(
            f"particles={job.settings.particles} over {steps} step(s) would need about {needed:.0f} GiB; the limit is "
            f"{limit:g}. {way_out}, or raise the limit with the environment variable PIS_MEMORY_GIB."
        )
    return (limit * _FLOATS_A_GIB - result_floats) / max(floats_a_particle, 1)


def check_smoother(job: Job, model: Model) -> None:
    filtering = getattr(job.sampler, "inner", job.sampler)
    name = job.config["smoother"]["name"]
    moves_particles = any(vars(filtering).get(key) for key in ("moves", "regularize"))
    if not filtering.can_smooth or moves_particles:
        raise PisError(
            f"smoother={name} needs sampler=kalman, or a particle filter such as bootstrap that is not "
            "Rao-Blackwellised and has no sampler.moves or sampler.regularize."
        )
    if filtering.uses_particles and (lacking := unmet(model, *job.smoother.needs)):
        raise PisError(
            f"smoother={name} needs {lacking}, which singular noise rules out. Use smoother=fixed_lag."
        )


def check_density(job: Job, model: Model) -> None:
    weighs = getattr(job.sampler, "inner", job.sampler).uses_particles
    if weighs and offers(model, GaussianObservation) and not has_full_rank(root(model.observation_cov)):
        raise PisError(
            "The observation's covariance (model.R) is singular, so particles cannot be weighed. "
            "Use the Kalman filter (sampler=kalman, or sampler.likelihood=kalman), or add a small variance."
        )


def check_requests(job: Job) -> None:
    if job.automatic and isinstance(job.sampler, Learner) and not job.sampler.chooses_particles:
        raise PisError(
            "particles=auto does not apply to this sampler. Give a number, or use sampler=learn, which chooses."
        )
    if job.settings.forecast and not offers(job.model, Continuing):
        if not offers(job.model, StateSpace) or job.model.given_type:
            raise PisError("forecast needs a series whose next steps the model can simulate. Leave it out.")
        longer, _ = with_future(job.dataset(0), job.settings.forecast)
        job.model.given(longer)
