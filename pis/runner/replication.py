"""One replication: data, sampler, reference, metrics. It depends on the job and its number alone."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import import_module

import numpy as np

from pis.checks.agreement import truth_warning, yardstick_warning
from pis.checks.dimension import dimension_warning
from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import Joining
from pis.core.errors import NumericalError, PisError
from pis.core.findings import About, Finding, Findings, Gravity
from pis.core.random import Purpose, stream
from pis.core.types import Array, Dataset, Estimate, Table, Yardstick
from pis.machine.jit import stopwatch
from pis.reference.yardstick import bounds, yardstick
from pis.runner import stored_rows
from pis.runner.backtesting import add_backtest
from pis.runner.checking import check
from pis.runner.file_rows import FileRows
from pis.runner.job import Job
from pis.runner.joined import check_units
from pis.runner.metrics import Scorer
from pis.runner.scoring import add_scoring
from pis.runner.spread import compared_values
from pis.runner.tables import first_tables
from pis.samplers.base import Context
from pis.samplers.diagnostics import modes_note
from pis.samplers.learning.learner import Learner

_CURVE_POINTS = 1000  # longer curves are thinned, since every replication's is tallied
_MOST_SEARCHED_FOR_MODES = 100  # variables


@dataclass
class Outcome:
    replication: int
    metrics: dict[str, float] = field(default_factory=dict)
    curves: dict[str, tuple[Array, Array]] = field(default_factory=dict)  # name -> positions, values
    warnings: Findings = field(default_factory=Findings)
    tables: dict[str, Table] = field(default_factory=dict)
    reference: str = ""
    error: str = ""
    notes: list[str] = field(default_factory=list)
    agreements: list[str] = field(default_factory=list)
    fit: dict[str, str] = field(default_factory=dict)
    compared: Array | None = None  # on a file: some means and their sds, to see whether replications agree
    unit_evidences: Array | None = None  # of a panel: the log-evidence of each unit
    vague_steps: Array = field(default_factory=lambda: np.empty(0))  # of a unit: those that its start decides


def prepare(job: Job) -> None:
    """Find, once, the references that all replications share."""
    with np.errstate(all="ignore"), FileRows(job.data).in_errors():
        if job.same_data_each_time:
            job.yardstick = _find_yardstick(job, job.dataset(0), 0)
        elif job.data is None and job.settings.reference and job.sampler.uses_reference:
            with suppress(np.linalg.LinAlgError):  # an unstable model has no finite bound
                job.bounds = bounds(job.model, stream(job.settings.seed, 0, Purpose.REFERENCE))


def _find_yardstick(job: Job, data: Dataset, replication: int) -> Yardstick:
    if not job.settings.reference or not job.sampler.uses_reference:
        return Yardstick()
    rng = stream(job.settings.seed, replication, Purpose.REFERENCE)
    return yardstick(job.model.given(data), data, rng, job.smoother is not None)


def _thinned(values: Array) -> tuple[Array, Array]:
    kept = np.arange(0, len(values), math.ceil(len(values) / _CURVE_POINTS))
    return kept + 1, values[kept]


def _modes(model: Model, estimate: Estimate) -> list[str]:
    names = [name for name in model.scored[:_MOST_SEARCHED_FOR_MODES] if name not in model.discrete]
    columns = [model.variables.index(name) for name in names]
    return modes_note(names, estimate.extra["marginals"][0][:, columns], estimate.metrics["ess"])


def _checked(job: Job, model: Model, data: Dataset, estimate: Estimate, has_exact: bool) -> dict[str, str]:
    """A check that breaks down must not cost the answer, unless a forecast was asked for."""
    try:
        if offers(model, Joining):
            return check_units(job, model, data, estimate, has_exact)
        return check(job, model, data, estimate, has_exact)
    except (PisError, np.linalg.LinAlgError) as error:
        if job.settings.forecast:
            raise
        estimate.warnings.add(
            Finding(
                "unchecked",
                About.CHECKS,
                Gravity.CAUTION,
                message=f"The model's fit could not be checked. {error}",
                once=True,
            )
        )
        return {}


def _answers(estimate: Estimate, reference: Yardstick) -> dict[str, Estimate]:
    """All that are scored, under their metrics' prefixes."""
    answers = {"": estimate}
    if reference.exact:
        answers["exact_"] = reference.exact
    return answers | {f"{name}_": answer for name, answer in reference.others.items()}


def _metrics(
    job: Job, scorer: Scorer, estimate: Estimate, reference: Yardstick, context: Context
) -> dict[str, float]:
    metrics = scorer.metrics(estimate, reference.exact, context.levels.tolist())
    for name, answer in reference.others.items():
        metrics |= scorer.accuracy(answer, f"{name}_")
    metrics |= reference.metrics | job.bounds.metrics | estimate.metrics
    if job.settings.reference:
        metrics |= job.sampler.diagnose(scorer.model, scorer.data, context)
    if job.automatic and job.sampler.uses_particles and not job.sampler.chooses_particles:
        metrics.setdefault("particles", context.particles)
    return metrics


def _curves(
    job: Job, scorer: Scorer, estimate: Estimate, reference: Yardstick
) -> dict[str, tuple[Array, Array]]:
    curves = scorer.curves(_answers(estimate, reference))
    curves |= estimate.curves | reference.curves | job.bounds.curves
    curves |= scorer.model.curves(scorer.data, estimate)
    return {name: _thinned(values) for name, values in FileRows(job.data).curves(curves).items()}


def _evaluate(job: Job, replication: int) -> Outcome:
    data = job.dataset(replication)
    if np.isinf(data.values).any():
        raise NumericalError(
            "The simulated data overflow: the model is unstable. Change it, or use fewer model.steps."
        )
    model = job.model.given(data)
    context = job.context(replication)
    for module in job.sampler.late_imports():  # so that they are not timed
        import_module(module)
    with stopwatch() as seconds:
        estimate = job.sampler.run(model, data, context)

    reference = job.yardstick or _find_yardstick(job, data, replication)
    answers = list(_answers(estimate, reference).values())
    if estimate.smoothed:
        answers.append(estimate.smoothed)
    model.conclude(data, answers)
    if "marginals" in estimate.extra:
        estimate.notes = estimate.notes + _modes(model, estimate)

    scorer = Scorer(model, data)
    outcome = Outcome(replication, reference=reference.label)
    metrics = _metrics(job, scorer, estimate, reference, context)
    if job.untaught and (context.detailed or not job.same_data_each_time):
        metrics |= add_backtest(job, data, estimate, replication)
    metrics["seconds"] = seconds[0]
    outcome.curves = _curves(job, scorer, estimate, reference)
    if job.metric:
        job.metric.add(metrics, model, data, estimate, reference.exact)
    outcome.metrics = {name: float(value) for name, value in metrics.items() if math.isfinite(value)}

    estimate.warnings.add(dimension_warning(model, data, estimate, context.particles))
    estimate.warnings.add(yardstick_warning(model, estimate, reference))
    if not job.has_real_data:
        estimate.warnings.add(truth_warning(model, estimate))
    file_rows = FileRows(job.data)
    if context.detailed:
        outcome.fit = _checked(job, model, data, estimate, has_exact=reference.exact is not None)
        if job.is_ranked:
            add_scoring(job, model, data, estimate)
        simulated = not job.same_data_each_time
        tables = first_tables(model, data, estimate, reference.exact, context.levels, simulated)
        outcome.tables = file_rows.tables(tables)
        if job.data is not None and job.read is not None and isinstance(job.sampler, Learner):
            outcome.tables[stored_rows.FILE_NAME] = stored_rows.rows_of(job.read)._asdict()
    if job.same_data_each_time:
        outcome.compared = compared_values(model, estimate)
    outcome.warnings = file_rows.findings([*job.warnings, *estimate.warnings, *reference.warnings])
    outcome.notes = list(map(file_rows.text, estimate.notes + job.notes))
    outcome.agreements = list(map(file_rows.text, estimate.agreements))
    return outcome


def replicate(job: Job, replication: int) -> Outcome:
    try:
        # NaN and overflow are caught where they matter, with a message.
        with np.errstate(all="ignore"), FileRows(job.data).in_errors():
            return _evaluate(job, replication)
    except NumericalError as error:
        return Outcome(replication, error=str(error))
    except np.linalg.LinAlgError as error:
        return Outcome(
            replication, error=f"A matrix became singular ({error}). Check the model's covariances."
        )
