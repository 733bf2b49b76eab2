"""The model and the sampler of a backtest, which are suited to the rows before it and know nothing of the rest."""

from typing import Any

from pis.checks.backtest.held_out import held_out
from pis.config.learning import with_priors
from pis.config.start_from import with_parameters_from_before
from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import StateSpace
from pis.core.errors import PisError
from pis.runner.job import Job, Untaught
from pis.samplers.learning.learner import Learner


def untaught(job: Job, unread: Model, model_node: dict[str, Any], stored: dict[str, Any]) -> Untaught:
    """`unread` is the model as configured, before it met any data."""
    if not offers(job.model, StateSpace) or job.model.given_type:
        raise PisError("backtest needs a series whose next steps the model can simulate. Leave it out.")
    if job.sampler.is_approximate:
        raise PisError(
            f"backtest needs each row's density, which sampler={job.config['sampler']['name']} does not give. "
            "Leave it out: predictions.csv has each reading's prediction from the rows before it."
        )
    known = held_out(job.dataset(0), job.settings.backtest, job.settings.forecast).known
    if job.data is None:
        return Untaught(job.model, job.sampler)
    model = unread.given(known)
    if not isinstance(job.sampler, Learner):
        if job.settings.start_from is not None:
            model = with_parameters_from_before(job, model, model_node, known)
        return Untaught(model, job.sampler)
    sampler, model = with_priors(job.sampler.afresh(), model, model_node, known, stored)
    return Untaught(model, sampler)
