"""Fitting a panel's units together, and giving each unit's job the parameters that were learnt for it."""

from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import cast

import numpy as np

from pis.checks.backtest.held_out import held_out
from pis.checks.backtest.sequence import doubts_the_fit
from pis.core.errors import NumericalError
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Dataset, Estimate
from pis.machine.jit import stopwatch
from pis.runner.backtesting import KIND
from pis.runner.job import Job, Untaught
from pis.samplers.base import Context
from pis.samplers.learning.learner import LikelihoodLearner
from pis.samplers.learning.mle import MaximumLikelihood
from pis.samplers.learning.panel import PanelFit, Unit, fit_panel


@dataclass
class Teaching:
    jobs: dict[str, Job]  # by unit, ready to run
    estimate: Estimate | None = None  # of the parameters, if the units share any
    failures: dict[str, str] = field(default_factory=dict)
    seconds: float = 0.0


def _unit(name: str, learning: Job | Untaught, data: Dataset) -> Unit:
    return Unit(name, learning.model.given(data), data, cast(LikelihoodLearner, learning.sampler))


def _fit(job: Job, units: list[Unit], context: Context) -> PanelFit:
    try:
        with np.errstate(all="ignore"):
            return fit_panel(units, job.settings.per_group, context)
    except np.linalg.LinAlgError as error:
        raise NumericalError(f"A matrix became singular ({error}). Check the model's covariances.") from None


def teach(job: Job, replication: int) -> Teaching:
    assert job.panel
    jobs = job.panel.units
    for module in job.sampler.late_imports():  # so that they are not timed
        import_module(module)
    units = [_unit(name, unit, unit.dataset(0)) for name, unit in jobs.items()]
    with stopwatch() as seconds:
        fit = _fit(job, units, job.context(replication))
    informed = {name: replace(jobs[name], sampler=sampler) for name, sampler in fit.informed.items()}
    teaching = Teaching(informed, fit.estimate, fit.failures, seconds[0])
    if job.settings.backtest and replication == 0:
        _teach_for_backtest(job, teaching)
    return teaching


def _teach_for_backtest(job: Job, teaching: Teaching) -> None:
    """From the rows that no unit holds out."""
    settings = job.settings
    units = [
        _unit(name, unit.untaught, held_out(unit.dataset(0), settings.backtest, settings.forecast).known)
        for name, unit in teaching.jobs.items()
        if unit.untaught
    ]
    try:
        fit = _fit(job, list(map(_without_profiles, units)), replace(job.context(0).bare(), detailed=True))
    except NumericalError as error:
        raise type(error)(f"The backtest could not learn from the earlier rows. {error}") from None
    for name, unit in teaching.jobs.items():
        if unit.untaught and name in fit.informed:
            unit.untaught = Untaught(unit.untaught.model, fit.informed[name])
        else:
            unit.untaught = None
    assert teaching.estimate
    teaching.estimate.warnings.add(_doubt_of_backtest(fit))


def _without_profiles(unit: Unit) -> Unit:
    if not isinstance(unit.learner, MaximumLikelihood):
        return unit
    return unit._replace(learner=unit.learner.model_copy(update={"profile": []}))


def _doubt_of_backtest(fit: PanelFit) -> Finding | None:
    doubt = next(filter(doubts_the_fit, fit.estimate.warnings), None)
    if doubt is None:
        return None
    return Finding(
        f"{KIND}learning",
        About.CHECKS,
        Gravity.GRAVE,
        message=f"The backtest's fit to the earlier rows is in doubt: {doubt.message}",
        way_out=f"{doubt.way_out} A smaller backtest leaves more rows to learn from.".strip(),
    )
