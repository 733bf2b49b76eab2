"""Each row's prediction from the rows before it, under parameters that were learnt from those rows alone.

A posterior's draws are reweighted by each new row's predictive density, whose weighted mean is that row's score
(Chopin 2002). The learner runs again only when the weights run out (Bürkner, Gabry and Vehtari 2020). The row at which
they do is scored by the ratio of the evidences with and without it, since few of the old draws can explain it. That
also keeps the errors of earlier stretches out of the total.

A maximum of the likelihood is found anew at even spaces, and fixed parameters serve throughout.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pis.checks.backtest.ensemble import Ensemble, Plan
from pis.checks.backtest.filters import followable
from pis.checks.backtest.held_out import HeldOut, first_rows
from pis.checks.backtest.scores import Scores, add_predictions
from pis.contract.asking import observed_periods
from pis.contract.model import Model
from pis.core.errors import NumericalError, PisError
from pis.core.findings import About, Finding
from pis.core.types import Array, Dataset
from pis.samplers.base import Context, Sampler
from pis.samplers.diagnostics import collapsed_steps
from pis.samplers.learning.learner import Learner
from pis.samplers.learning.learnt import Learnt
from pis.samplers.learning.mle import MaximumLikelihood

_LEAST_ESS_SHARE = 0.2  # leaves a stretch's total score an error of 0.07, or of 0.12 under a particle filter
_MOST_EXACT_FITS = 10
_MOST_NOISY_FITS = 4
_HARMLESS_KINDS = ("outlier", "ruled_moments")  # of findings, which leave the draws as good as they were
_ROUGH_STATES = 10.0  # as a tolerance: a learner's states are not wanted here


class Fitted(NamedTuple):
    """The parameters, given so many rows."""

    origin: int
    learnt: Learnt
    log_evidence: float = math.nan  # NaN unless its error is known
    evidence_variance: float = math.nan
    doubts: tuple[Finding, ...] = ()


@dataclass
class Backtest:
    held: HeldOut
    scores: Scores
    fits: list[Fitted] = field(default_factory=list)
    spacing: int | None = None  # of the fits, where that is even
    filter_in_words: str = ""
    variance: float = 0.0  # Monte Carlo, of the total log score one step ahead
    collapsed_rows: list[int] = field(default_factory=list)  # where most runs' particles did


def run_backtest(model: Model, sampler: Sampler[Any], held: HeldOut, context: Context) -> Backtest:
    """The model and the sampler must be suited to the known rows alone."""
    context = context.bare()
    backtest = Backtest(held, Scores(held), spacing=_spacing(sampler, held))
    periods = None if held.cells.units.steps else observed_periods(model)
    fitted: Fitted | None = _fitted(model, sampler, held, held.first, context)
    with context.scheduler.bar(held.end - held.first, "row", "Backtest") as bar:
        while fitted and fitted.origin < held.end:
            backtest.fits.append(fitted)
            ensemble = Ensemble(Plan(held, fitted.learnt, fitted.origin, context))
            stop, is_spent = _end_of_stretch(ensemble, backtest.spacing)
            add_predictions(backtest.scores, ensemble, stop, periods)
            following = None
            if is_spent or stop < held.end:
                following = _fitted(model, sampler, held, stop, context)
            _add_log_scores(backtest, ensemble, stop, following)
            _note_the_filter(backtest, ensemble, stop)
            bar.update(stop - fitted.origin)
            fitted = following
    _take_to_files_units(backtest)
    return backtest


def _spacing(sampler: Sampler[Any], held: HeldOut) -> int | None:
    if not isinstance(sampler, MaximumLikelihood):
        return None
    most_fits = _MOST_NOISY_FITS if sampler.inner.uses_particles else _MOST_EXACT_FITS
    return math.ceil((held.end - held.first) / most_fits)


def _as_given(sampler: Sampler[Any], model: Model, _: Array) -> tuple[Sampler[Any], list[Model]]:
    return sampler, [model]


def _fitted(model: Any, sampler: Sampler[Any], held: HeldOut, origin: int, context: Context) -> Fitted:
    known = first_rows(held.data, origin)
    model = model.given(known)
    if isinstance(sampler, Learner):
        return _learnt_from(known, model, sampler, context)
    models_at = partial(_as_given, followable(sampler, model, known, context), model)
    return Fitted(origin, Learnt(models_at, np.zeros((1, 1)), np.ones(1)))


def _learnt_from(known: Dataset, model: Any, learner: Learner[Any], context: Context) -> Fitted:
    origin = len(known.values)
    if isinstance(learner, MaximumLikelihood):
        learner = learner.model_copy(update={"profile": []})
    try:
        estimate = learner.run(model, known, replace(context, detailed=True, tolerance=_ROUGH_STATES))
    except PisError as error:
        raise type(error)(
            f"The backtest could not learn from the rows up to step {origin}. {error}"
        ) from None
    learnt: Learnt = estimate.learnt
    learnt.models_at = partial(_with_followable_filter, learnt.models_at, _filter_of(learnt, known, context))
    doubts = tuple(finding for finding in estimate.warnings if doubts_the_fit(finding))
    if estimate.log_evidence is None or "log_evidence_error" not in estimate.metrics:
        return Fitted(origin, learnt, doubts=doubts)
    return Fitted(origin, learnt, estimate.log_evidence, estimate.metrics["log_evidence_error"] ** 2, doubts)


def doubts_the_fit(finding: Finding) -> bool:
    is_about_it = finding.about in (About.SAMPLING, About.PARAMETERS)
    return finding.is_grave and is_about_it and finding.kind not in _HARMLESS_KINDS


def _filter_of(learnt: Learnt, known: Dataset, context: Context) -> Sampler[Any]:
    sampler, models = learnt.models_at(learnt.middling())
    return followable(sampler, models[0], known, context) if models else sampler  # type: ignore[arg-type]


def _with_followable_filter(
    models_at: Any, sampler: Sampler[Any], points: Array
) -> tuple[Sampler[Any], list[Model]]:
    return sampler, models_at(points)[1]


def _end_of_stretch(ensemble: Ensemble, spacing: int | None) -> tuple[int, bool]:
    """The first origin that the ensemble does not serve, and whether that is because its weights have run out."""
    plan = ensemble.plan
    if plan.learnt.is_one_point:
        return min(plan.origin + (spacing or plan.held.end), plan.held.end), False
    is_spent = ensemble.ess_shares() < _LEAST_ESS_SHARE
    if not is_spent.any():
        return plan.held.end, False
    return plan.origin + int(np.argmax(is_spent)), True


def _add_log_scores(backtest: Backtest, ensemble: Ensemble, stop: int, following: Fitted | None) -> None:
    """One step ahead, with what they add to the total's Monte Carlo variance."""
    fitted = backtest.fits[-1]
    rows = stop - fitted.origin
    log_evidences = ensemble.log_evidences()[: rows + 1]
    if following and math.isfinite(following.log_evidence - fitted.log_evidence):
        log_evidences[-1] = following.log_evidence - fitted.log_evidence
        # An evidence that ends one stretch and begins the next cancels from the total.
        is_first = len(backtest.fits) == 1 or math.isnan(backtest.fits[-2].log_evidence)
        backtest.variance += following.evidence_variance + (1 if is_first else -1) * fitted.evidence_variance
    elif log_evidences[-1] == -math.inf:
        step = fitted.origin + int(np.argmin(log_evidences))
        raise NumericalError(
            f"Step {step}: in the backtest no particle can explain the observation. Check that row against the "
            "model, allow more noise, or use more particles."
        )
    else:
        backtest.variance += ensemble.variance(rows)
    first = fitted.origin - backtest.held.first
    backtest.scores.log_scores[first : first + rows, 0] = np.diff(log_evidences)


def _note_the_filter(backtest: Backtest, ensemble: Ensemble, stop: int) -> None:
    plan = ensemble.plan
    sampler, _ = plan.learnt.models_at(plan.learnt.middling())
    backtest.filter_in_words = sampler.in_words
    usual_ess = np.median(ensemble.particle_ess[:, : stop - plan.origin], axis=0)
    rows = collapsed_steps(usual_ess, plan.context.particles, margin=1.0)
    backtest.collapsed_rows += (plan.origin + rows).tolist()


def _take_to_files_units(backtest: Backtest) -> None:
    held = backtest.held
    targets = held.targets(np.arange(held.first, held.end))
    rows = targets.clip(max=held.end - 1)
    is_scored = (targets < held.end) & held.cells.is_scored[rows].any(axis=2)
    in_files_units = backtest.scores.log_scores + held.cells.log_jacobians[rows]
    backtest.scores.log_scores = np.where(is_scored, in_files_units, np.nan)
