"""scoring.json: what a sweep needs of a job, beside any backtest, to rank it against other models of its file.

Its steps count the file's rows, with any first one that returns lose. Its likelihoods are in the file's units.
"""

import hashlib
import math
from functools import partial
from typing import Any

import numpy as np

from pis.checks.file_cells import FileCells
from pis.checks.measure import measures_of
from pis.checks.row_terms import Totals, running_totals
from pis.checks.vague_rows import vague_rows
from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import StateSpace
from pis.core.errors import NumericalError
from pis.core.findings import About
from pis.core.types import Array, Dataset, Estimate, Table
from pis.data.units import Demeaned, Units
from pis.runner.backtesting import KIND
from pis.runner.job import Job
from pis.runner.store import FORMAT_VERSION, write_json
from pis.samplers.learning.learner import Learner

FILE = "scoring.json"


def add_scoring(job: Job, model: Model, data: Dataset, estimate: Estimate) -> None:
    """For a series, or a static model whose parameters were learnt."""
    is_series = offers(model, StateSpace) and not job.model.given_type
    if job.data is None or not job.same_data_each_time or not (is_series or isinstance(job.sampler, Learner)):
        return
    cells = FileCells(data)
    as_read = _as_read(cells)
    lost_rows = len(as_read) - cells.file_rows_from(0)
    steps = lost_rows + np.cumsum(cells.is_in_file)  # for each of the model's
    content = {
        "format_version": FORMAT_VERSION,
        "data": _digest(as_read, cells.units.columns),
        "measures": measures_of(model, data),
        "lost_rows": lost_rows,
        "vague_steps": steps[vague_rows(model, data)] if is_series else [],
        "is_doubted": _is_doubted(job, estimate),
    }
    if not job.settings.backtest:
        totals = _series_totals(job, model, data, estimate) if is_series else _static_total(data, estimate)
        content |= _likelihood(totals, cells, steps) | _learning(job, model, estimate, cells)
    estimate.tables[FILE] = scoring_file(content)


def scoring_file(content: dict[str, Any]) -> Table:
    return {"write": partial(write_json, content=content), "content": content}


def _as_read(cells: FileCells) -> Array:
    return cells.units.steps[0].given if cells.units.steps else cells.original[cells.is_in_file]


def _digest(values: Array, columns: list[str]) -> str:
    """Whatever order a model wants the columns in."""
    order = np.argsort(columns)
    numbers = np.nan_to_num(values[:, order], nan=np.inf)
    return hashlib.sha256(numbers.tobytes() + repr(sorted(columns)).encode()).hexdigest()


def _is_doubted(job: Job, estimate: Estimate) -> bool:
    grave = [finding for finding in estimate.warnings if finding.is_grave]
    if job.settings.backtest:
        return any(finding.kind.startswith(KIND) for finding in grave)
    return any(finding.about in (About.SAMPLING, About.PARAMETERS) for finding in grave)


def _series_totals(job: Job, model: Model, data: Dataset, estimate: Estimate) -> Totals | None:
    if job.sampler.is_approximate:  # it has no likelihood, and another filter's would not be this run's
        return None
    try:
        return running_totals(job.sampler, model, estimate.learnt, data, job.context(0))
    except (NumericalError, np.linalg.LinAlgError):
        return None


def _static_total(data: Dataset, estimate: Estimate) -> Totals | None:
    """At the maximum, or at the best draw."""
    at_draws = estimate.tables.get("draws", {}).get("log_likelihood", [math.nan])
    best = estimate.metrics.get("log_likelihood", np.max(at_draws))
    error = estimate.metrics.get("log_likelihood_error", 0.0)
    return Totals(np.array([len(data.values)]), np.array([best]), error) if math.isfinite(best) else None


def _likelihood(totals: Totals | None, cells: FileCells, steps: Array) -> dict[str, Any]:
    """Each entry is of all the rows up to its step, and the first is of none."""
    if totals is None or not len(totals.rows):
        return {"steps": []}
    is_kept = cells.is_in_file[totals.rows - 1]
    last_rows = totals.rows[is_kept] - 1
    log_likelihoods = totals.log_likelihoods[is_kept] + np.cumsum(cells.log_jacobians)[last_rows]
    return {
        "steps": [steps[0] - 1, *steps[last_rows]],
        "cells": [0, *np.cumsum(cells.is_scored.sum(axis=1))[last_rows]],
        "log_likelihoods": [0.0, *log_likelihoods],
        "log_likelihood_error": totals.error,
    }


def _learning(job: Job, model: Model, estimate: Estimate, cells: FileCells) -> dict[str, Any]:
    """The numbers that were fitted, and the evidence if it has a meaning."""
    if not isinstance(job.sampler, Learner):
        return {"parameters": _fitted_means(cells.units), "is_learnt": False}
    family = job.sampler.family(model)
    learning = {"parameters": len(family.start) + _fitted_means(cells.units), "is_learnt": True}
    if family.improper.any():
        return learning
    to_files_units = cells.log_jacobians.sum() - _fitted_means(cells.units)
    if "log_evidence_error" not in estimate.metrics or estimate.log_evidence is None:
        return learning | {"evidence_offset": to_files_units}  # for a panel, whose evidence is all its units'
    return learning | {
        "log_evidence": estimate.log_evidence + to_files_units,
        "log_evidence_error": estimate.metrics["log_evidence_error"],
    }


def _fitted_means(units: Units) -> int:
    return len(units.columns) if any(isinstance(step, Demeaned) for step in units.steps) else 0
