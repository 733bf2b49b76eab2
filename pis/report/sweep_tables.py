"""What a sweep is compared on, as CSV tables and as rows of text."""

import math
from typing import Any

from pis.core.types import Table
from pis.report.habits import model_habits
from pis.report.tables import Rows, companions, with_error
from pis.runner.sweeps import Sweep, SweptJob, label

_MOST_COMPARED = 3
_ERRORS = ("position_rmse", "rmse", "log_score", "distance_to_exact", "log_evidence", "ess")
_BESIDE = (
    "misclassification",
    "velocity_rmse",
    "log_score",
    "crps",
    "distance_to_exact",
    "log_evidence",
    "ess",
)


def _present(sweep: Sweep, names: Any) -> list[str]:
    return [name for name in names if any(name in job.results.summary.index for job in sweep.jobs)]


def _main_metric(sweep: Sweep) -> list[str]:
    """One at most, and if possible one that every job has."""
    errors = [*model_habits().main_errors, *_ERRORS]
    shared = [name for name in errors if all(name in job.results.summary.index for job in sweep.jobs)]
    varies_model = any(key.startswith("model.") for key in sweep.keys)
    if varies_model and shared and shared[0] == "distance_to_exact":
        shared.insert(0, "log_evidence")  # without a truth, models are compared by their evidence
    return _present(sweep, [*shared, *errors, "seconds"])[:1]


def _users_metrics(sweep: Sweep) -> list[str]:
    """Their names begin with their plug-in's."""
    prefixes = tuple({job.results.info["config"].get("metric", {}).get("name", "none") for job in sweep.jobs})
    return [name for job in sweep.jobs for name in job.results.summary.index if name.startswith(prefixes)]


def compared_metrics(sweep: Sweep) -> list[str]:
    """The first is the main one: a user's own, if there is one."""
    if chosen := _present(sweep, sweep.info["metrics"]):
        return chosen
    users = _users_metrics(sweep)
    beside = _present(sweep, [*model_habits().side_errors, *_BESIDE])
    return list(dict.fromkeys(users[:1] + _main_metric(sweep) + users + beside))[:_MOST_COMPARED]


def bound_of(sweep: Sweep, metric: str) -> str | None:
    """A bound if the jobs have one, else the exact answer's metric."""
    metrics = [name for job in sweep.jobs for name in job.results.summary.index]
    return next(reversed(_present(sweep, companions(metric, metrics))), None)


def _as_table(names: list[str], rows: list[list[Any]]) -> Table:
    return {name: [row[k] for row in rows] for k, name in enumerate(names)}


def sweep_table(sweep: Sweep) -> Table:
    rows = [[*job.values.values(), *row] for job in sweep.jobs for row in job.results.summary.itertuples()]
    return _as_table([*sweep.keys, "metric", "value", "std_error"], rows)


def _by_replication(job: SweptJob) -> Any:
    return job.results.table("replications").set_index("replication").select_dtypes("number")


def paired_table(sweep: Sweep) -> Table:
    rows = []
    for job in sweep.jobs:
        if base := sweep.baseline(job):
            gaps = (_by_replication(job) - _by_replication(base)).dropna(axis=1, how="all")
            rows += [
                [*job.values.values(), label(base.values), *row]
                for row in zip(gaps, gaps.mean(), gaps.sem(), strict=True)
            ]
    return _as_table([*sweep.keys, "baseline", "metric", "difference", "std_error"], rows)


def _paired_cell(sweep: Sweep, job: SweptJob, metric: str) -> str:
    if not (base := sweep.baseline(job)):
        return ""
    gap, error = job.difference(base, metric)
    if math.isnan(gap):
        return ""
    differing = [value for key, value in base.values.items() if job.values[key] != value]
    return f"{with_error(gap, error)} from {', '.join(differing)}"


def comparison_rows(sweep: Sweep) -> Rows:
    main, *others = compared_metrics(sweep)
    bound = bound_of(sweep, main)
    names = [main, bound, *others] if bound else [main, *others]
    columns = [[key, *(job.values[key] for job in sweep.jobs)] for key in sweep.keys]
    columns += [[name, *(with_error(*job.metric(name)) for job in sweep.jobs)] for name in names]
    if "seconds" not in names:
        columns.append(["seconds", *(f"{job.metric('seconds')[0]:.2g}" for job in sweep.jobs)])
    if any(paired := [_paired_cell(sweep, job, main) for job in sweep.jobs]):
        columns.append([f"paired difference in {main}", *paired])
    return [list(row) for row in zip(*columns, strict=True)]
