"""A backtest's tables, metrics, note and warnings."""

import math

import numpy as np

from pis.checks.backtest.held_out import HeldOut, held_out
from pis.checks.backtest.naive import Naive, naive_scores
from pis.checks.backtest.sequence import Backtest, run_backtest
from pis.checks.measure import Measure, measures_of
from pis.checks.vague_rows import vague_rows
from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import Observing
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array, Dataset, Estimate, Table
from pis.runner.job import Job
from pis.samplers.diagnostics import listed
from pis.samplers.learning.learner import Learner
from pis.samplers.learning.panel import Informed

_MOST_ERROR = 0.5  # of the total log score; a comparison turns on a few nats
_LEAST_SHOWN_ERROR = 1e-6  # less is an exact filter's rounding
KIND = "backtest_"  # begins that of each finding


def add_backtest(job: Job, data: Dataset, estimate: Estimate, replication: int) -> dict[str, float]:
    """Adds its tables, note and warnings to the estimate, and returns its metrics."""
    assert job.untaught is not None
    model, sampler = job.untaught
    held = held_out(data, job.settings.backtest, job.settings.forecast)
    backtest = run_backtest(model, sampler, held, job.context(replication))
    model = model.given(held.data)
    are_counts = np.array([measure is Measure.PROBABILITY for measure in measures_of(model, held.data)])
    naive = naive_scores(model, held, are_counts)
    by_horizon = _by_horizon(backtest, naive)
    estimate.tables |= {"backtest": _by_cell(backtest), "backtest_scores": by_horizon}
    estimate.notes = [*estimate.notes, _note(job, backtest, naive)]
    estimate.warnings.add(
        _rough_warning(backtest),
        _collapse_warning(backtest),
        _learning_warning(backtest),
        _unpredicted_warning(model, backtest),
        _vague_warning(model, held) if job.data else None,
    )
    return _metrics(backtest, by_horizon)


def _scored_cells(held: HeldOut) -> Array:
    """(origins, horizons, columns)."""
    targets = held.targets(np.arange(held.first, held.end))
    return held.cells.is_scored[targets.clip(max=held.end - 1)] & (targets < held.end)[..., None]


def _by_cell(backtest: Backtest) -> Table:
    """A row's log score is shared equally among its cells, so that the column adds up to the total."""
    held = backtest.held
    scores = backtest.scores
    is_scored = _scored_cells(held)
    origins, horizons, columns = np.nonzero(is_scored)
    order = np.lexsort((columns, horizons, origins + horizons))
    cells = (origins[order], horizons[order], columns[order])
    origins, horizons, columns = cells
    rows = held.first + origins + horizons
    return {
        "step": rows + 1,
        "label": np.array(held.data.labels or [""] * held.end, object)[rows],
        "horizon": horizons + 1,
        "column": np.array(held.cells.units.columns, object)[columns],
        "observed": held.cells.original[rows, columns],
        "mean": scores.mean[cells],
        "q05": scores.band[..., 0][cells],
        "q95": scores.band[..., 1][cells],
        "log_score": (scores.log_scores / is_scored.sum(axis=2))[origins, horizons],
        "crps": scores.crps[cells],
    }


def _by_horizon(backtest: Backtest, naive: Naive) -> Table:
    """A mean is left empty if any of its terms is, since those would be the worst."""
    scores = backtest.scores
    is_scored = _scored_cells(backtest.held)
    is_scored_row = is_scored.any(axis=2)

    def over_rows(values: Array) -> Array:
        return np.where(is_scored_row, values, 0.0).sum(axis=0) / is_scored_row.sum(axis=0)

    def over_cells(values: Array) -> Array:
        return np.where(is_scored, values, 0.0).sum(axis=(0, 2)) / is_scored.sum(axis=(0, 2))

    return {
        "horizon": np.arange(backtest.held.horizons) + 1,
        "rows": is_scored_row.sum(axis=0),
        "log_score": over_rows(scores.log_scores),
        "naive_log_score": over_rows(naive.log_scores),
        "crps": over_cells(scores.crps),
        "naive_crps": over_cells(naive.crps),
        "coverage": over_cells(scores.is_covered),
    }


def _total_error(backtest: Backtest) -> float:
    return math.sqrt(max(backtest.variance, 0.0))


def _metrics(backtest: Backtest, by_horizon: Table) -> dict[str, float]:
    """Of the predictions one step ahead."""
    metrics = {name: by_horizon[name][0] for name in ("log_score", "naive_log_score", "crps", "naive_crps")}
    metrics["backtest_coverage"] = by_horizon["coverage"][0]
    if _total_error(backtest) > _LEAST_SHOWN_ERROR:
        metrics["log_score_error"] = _total_error(backtest) / by_horizon["rows"][0]
    return metrics


def _note(job: Job, backtest: Backtest, naive: Naive) -> str:
    fits = len(backtest.fits)
    parameters = "the parameters as given"
    if isinstance(job.sampler, Informed):
        parameters = "the parameters learnt once, from all the units' earlier rows"
    elif backtest.spacing:
        parameters = f"the parameters fitted anew every {backtest.spacing} step(s)"
    elif isinstance(job.sampler, Learner):
        learnt = "once" if fits == 1 else f"{fits} times"
        parameters = f"the posterior given the earlier rows (learnt {learnt}, and reweighted at each row)"
    return (
        f"Backtest of the last {job.settings.backtest} row(s), with {parameters}{_stand_in(backtest)}. "
        f"The naive forecast is {naive.name}."
    )


def _stand_in(backtest: Backtest) -> str:
    words = backtest.filter_in_words
    return f", by {words}" if words.startswith("the ") else ""


def _steps_in_words(rows: list[int]) -> str:
    return listed([f"step {row + 1}" for row in rows])


def _warning(kind: str, gravity: Gravity, message: str, way_out: str) -> Finding:
    return Finding(KIND + kind, About.CHECKS, gravity, message, way_out)


def _rough_warning(backtest: Backtest) -> Finding | None:
    error = _total_error(backtest)
    if error <= _MOST_ERROR:
        return None
    return _warning(
        "rough",
        Gravity.GRAVE,
        f"The backtest's weights are so uneven that its total log score has a Monte Carlo error of {error:.1f} "
        "or more, and errs low.",
        "Use a smaller tolerance, or a filter that suits the model better.",
    )


def _collapse_warning(backtest: Backtest) -> Finding | None:
    if not backtest.collapsed_rows:
        return None
    return _warning(
        "collapse",
        Gravity.GRAVE,
        f"In the backtest the particles' weights collapsed at {_steps_in_words(backtest.collapsed_rows)}, so "
        "the log score there errs low, and the next predictions are unreliable.",
        "Check for an outlier, or use a smaller tolerance or a proposal that sees the observation.",
    )


def _learning_warning(backtest: Backtest) -> Finding | None:
    doubted = [fitted for fitted in backtest.fits if fitted.doubts]
    if not doubted:
        return None
    first = doubted[0]
    return _warning(
        "learning",
        Gravity.GRAVE,
        f"{len(doubted)} of the backtest's {len(backtest.fits)} fit(s) are in doubt. From the rows up to step "
        f"{first.origin}: {first.doubts[0].message}",
        f"{first.doubts[0].way_out} A smaller backtest leaves more rows to learn from.".strip(),
    )


def _unpredicted_warning(model: Model, backtest: Backtest) -> Finding | None:
    empty = np.count_nonzero(_scored_cells(backtest.held) & np.isnan(backtest.scores.crps))
    if not empty:
        return None
    if not offers(model, Observing):
        message = "The backtest has only log scores, since the model cannot draw observations."
        return _warning("unpredicted", Gravity.CAUTION, message, "Give it sample_observation.")
    message = f"The backtest leaves {empty} prediction(s) and their CRPS empty, since their draws overflow."
    return _warning("unpredicted", Gravity.CAUTION, message, "Use a smaller backtest, or a narrower start.")


def _vague_warning(model: Model, held: HeldOut) -> Finding | None:
    rows = [row for row in vague_rows(model, held.data).tolist() if row >= held.first]
    if not rows:
        return None
    return _warning(
        "vague",
        Gravity.CAUTION,
        f"In the backtest, the predictions of {_steps_in_words(rows)} rest on the vague start, since no earlier "
        "row shows some season or input. Their scores are arbitrary.",
        "Use a smaller backtest. A sweep's ranking leaves those rows out.",
    )
