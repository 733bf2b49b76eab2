"""A panel's metrics from its units': sums of logs, errors pooled over all the rows, and the worst of a diagnostic."""

import math
import re
from collections.abc import Mapping

import numpy as np

from pis.core.types import Array, Table
from pis.runner.job import Panel
from pis.runner.metrics import evidence_scores
from pis.runner.replication import Outcome

SUMMED_OVER_UNITS = (
    "log_evidence",
    "exact_log_evidence",
    "evidence_ratio",
    "log_evidence_mse",
    "log_evidence_error",
    "log_likelihood",
    "log_likelihood_error",
)
_SUMS = re.compile(r"(exact_)?log_evidence|log_likelihood|likelihood_calls|seconds")
_INDEPENDENT_ERRORS = re.compile(r"log_(evidence|likelihood)_error")
_ROOT_MEAN_SQUARES = re.compile(r"(\w+_)?(rmse|distance_to_exact)")
_WORST_IS_LEAST = re.compile(r"ess|min_\w+")
_WORST_IS_MOST = re.compile(r"pareto_k|r_hat|(advised_)?particles|stages|log_likelihood_sd|filtered_error")
_OF_THE_BACKTEST = re.compile(r"(naive_)?(log_score|crps)|backtest_coverage|log_score_error")


def _combined(name: str, values: Array, rows: Array) -> float:
    if _SUMS.fullmatch(name):
        return float(values.sum())
    if _INDEPENDENT_ERRORS.fullmatch(name):
        return math.hypot(*values)
    if _ROOT_MEAN_SQUARES.fullmatch(name):
        return math.sqrt(np.average(values**2, weights=rows))
    if _WORST_IS_LEAST.fullmatch(name):
        return float(values.min())
    if _WORST_IS_MOST.fullmatch(name):
        return float(values.max())
    return float(np.average(values, weights=rows))


def _relative_error(errors: Array, relative_errors: Array, rows: Array) -> float:
    """Over the truth's root mean square, which each unit's two errors tell."""
    if not relative_errors.all():
        return float(np.average(relative_errors, weights=rows))
    return math.sqrt(rows @ errors**2 / (rows @ (errors / relative_errors) ** 2))


def joined_metrics(panel: Panel, units: Mapping[str, Outcome]) -> dict[str, float]:
    """One that some unit lacks is left out, since it would not be the panel's."""
    first = next(iter(units.values()))
    names = [name for name in first.metrics if all(name in unit.metrics for unit in units.values())]
    by_name = {name: np.array([unit.metrics[name] for unit in units.values()]) for name in names}
    rows = np.array([panel.rows_of(name) for name in units])
    metrics: dict[str, float] = {}
    for name, values in by_name.items():
        if name.startswith("mean_") and name.removeprefix("mean_") in panel.learnt_names:
            metrics |= {f"{name}[{unit}]": float(value) for unit, value in zip(units, values, strict=True)}
        elif name.endswith("nrmse"):
            metrics[name] = _relative_error(by_name[name.replace("nrmse", "rmse")], values, rows)
        elif not _OF_THE_BACKTEST.fullmatch(name):
            metrics[name] = _combined(name, values, rows)
    return metrics | evidence_scores(metrics.get("log_evidence"), metrics.get("exact_log_evidence"))


def backtest_metrics(tables: dict[str, Table], units: Mapping[str, Outcome]) -> dict[str, float]:
    """Of the predictions one step ahead, in all the units that have any."""
    if "backtest_scores" not in tables:
        return {}
    pooled = {name: values[0] for name, values in tables["backtest_scores"].items()}
    metrics = {name: pooled[name] for name in ("log_score", "naive_log_score", "crps", "naive_crps")}
    metrics["backtest_coverage"] = pooled["coverage"]
    errors_of_totals = [
        unit.metrics["log_score_error"] * unit.tables["backtest_scores"]["rows"][0]
        for unit in units.values()
        if "log_score_error" in unit.metrics
    ]
    if errors_of_totals:
        metrics["log_score_error"] = math.hypot(*errors_of_totals) / pooled["rows"]
    return {name: float(value) for name, value in metrics.items() if math.isfinite(value)}
