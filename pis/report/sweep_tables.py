"""What a sweep is compared on, as CSV tables and as rows of text."""

import math
from typing import Any

from pis.core.types import Table
from pis.report.tables import Rows, companions, with_error
from pis.runner.sweeps import Sweep, label

_ERRORS = ("mse_sum", "mse_f1", "position_rmse", "rmse", "distance_to_exact", "log_evidence", "ess")
_BESIDE = ("outlier_rate", "misclassification", "velocity_rmse", "distance_to_exact", "log_evidence", "ess")


def _present(sweep: Sweep, names: Any) -> list[str]:
    return [name for name in names if any(name in job.results.summary.index for job in sweep.jobs)]


def compared_metrics(sweep: Sweep) -> list[str]:
    """The first is the main one: a user's own, if there is one.

    Models that are fitted to the same data are compared by their evidence."""
    if chosen := _present(sweep, sweep.info["metrics"]):
        return chosen
    shared = [name for name in _ERRORS if all(name in job.results.summary.index for job in sweep.jobs)]
    if any(key.startswith("model.") for key in sweep.keys) and shared[:1] in (
        ["distance_to_exact"],
        ["log_evidence"],
    ):
        shared = ["log_evidence", *shared]
    main = _present(sweep, [*shared, *_ERRORS, "seconds"])[:1]
    prefixes = tuple({job.results.info["config"].get("metric", {}).get("name", "none") for job in sweep.jobs})
    own = [name for job in sweep.jobs for name in job.results.summary.index if name.startswith(prefixes)]
    return list(dict.fromkeys(own[:1] + main + own + _present(sweep, _BESIDE)))[:3]


def bound_of(sweep: Sweep, metric: str) -> str | None:
    """A bound if the jobs have one, else the exact answer's metric."""
    metrics = [name for job in sweep.jobs for name in job.results.summary.index]
    return next(reversed(_present(sweep, companions(metric, metrics))), None)


def _as_table(names: list[str], rows: list[list[Any]]) -> Table:
    return {name: [row[k] for row in rows] for k, name in enumerate(names)}


def sweep_table(sweep: Sweep) -> Table:
    rows = [[*job.values.values(), *row] for job in sweep.jobs for row in job.results.summary.itertuples()]
    return _as_table([*sweep.keys, "metric", "value", "std_error"], rows)


def paired_table(sweep: Sweep) -> Table:
    rows = []
    for job in sweep.jobs:
        if base := sweep.baseline(job):
            ours, theirs = (
                each.results.table("replications").set_index("replication").select_dtypes("number")
                for each in (job, base)
            )
            gaps = (ours - theirs).dropna(axis=1, how="all")
            rows += [
                [*job.values.values(), label(base.values), *row]
                for row in zip(gaps, gaps.mean(), gaps.sem(), strict=True)
            ]
    return _as_table([*sweep.keys, "baseline", "metric", "difference", "std_error"], rows)


def comparison_rows(sweep: Sweep) -> Rows:
    metrics = compared_metrics(sweep)
    names = [metrics[0], *filter(None, [bound_of(sweep, metrics[0])]), *metrics[1:]]
    rows = [
        [*sweep.keys, *names, *["seconds"] * ("seconds" not in names), f"paired difference in {metrics[0]}"]
    ]
    for job in sweep.jobs:
        cells = [with_error(*job.metric(name)) for name in names] + [f"{job.metric('seconds')[0]:.2g}"] * (
            "seconds" not in names
        )
        paired = ""
        if (base := sweep.baseline(job)) and not math.isnan((gap := job.difference(base, metrics[0]))[0]):
            differing = [value for key, value in base.values.items() if job.values[key] != value]
            paired = f"{with_error(*gap)} from {', '.join(differing)}"
        rows.append([*job.values.values(), *cells, paired])
    return rows if any(row[-1] for row in rows[1:]) else [row[:-1] for row in rows]
