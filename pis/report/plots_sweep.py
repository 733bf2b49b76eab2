"""Plots that compare a sweep's jobs."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pis.report.canvas import PALETTE, TRUTH, colour_of, legend_below, log_scale, panels, shortened
from pis.report.habits import model_habits
from pis.report.plots_common import curve
from pis.report.sweep_tables import bound_of, compared_metrics
from pis.runner.sweeps import Sweep, SweptJob

_MOST_CURVES = 8
_CURVES = ("ess_by_iteration", "mse_by_step", "ess_by_step")


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def _quantity(sweep: Sweep, key: str) -> str | None:
    """What the key's values measure, if they are numbers or cases such as gap_0.01 and gap_0.02."""
    parts = [job.values[key].rpartition("_") for job in sweep.jobs]
    alike = all(name == parts[0][0] and _is_number(number) for name, _, number in parts)
    return (parts[0][0] or key) if alike else None


def _position(job: SweptJob, key: str) -> float:
    return float(job.values[key].rpartition("_")[2])


def _in_decibels(key: str) -> bool:
    return key.endswith("_db")


def _x_key(sweep: Sweep) -> str | None:
    numeric = [key for key in sweep.keys if _quantity(sweep, key)]
    by_preference = (sweep.info["x"], *filter(_in_decibels, numeric), "particles", *numeric)
    return next((key for key in by_preference if key in numeric), None)


def _name(job: SweptJob, without: str | None = None) -> str:
    named = (
        value if not _is_number(value) else f"{key.rpartition('.')[2]} {value}"
        for key, value in job.values.items()
        if key != without
    )
    return ", ".join(named)[-60:]


def _style(k: int) -> dict[str, Any]:
    return {"color": colour_of(k), "marker": "os^D"[k // len(PALETTE) % 4], "ms": 4, "capsize": 2}


def _scale(axis: Any, values: Any, which: str, ratio: float = 8) -> None:
    known = np.array([value for value in values if not math.isnan(value)])
    if len(known) and known.min() > 0 and known.max() >= ratio * known.min():
        log_scale(axis, which)


def _against(axis: Any, sweep: Sweep, key: str, metric: str) -> None:
    bound = bound_of(sweep, metric)
    drawn_bounds = set()
    lines = defaultdict(list)
    for job in sorted(sweep.jobs, key=lambda job: _position(job, key)):
        lines[_name(job, key)].append(job)
    for k, (name, jobs) in enumerate(lines.items()):
        x = [_position(job, key) for job in jobs]
        axis.errorbar(x, *np.transpose([job.metric(metric) for job in jobs]), label=name or None, **_style(k))
        if bound and (values := tuple(job.metric(bound)[0] for job in jobs)) not in drawn_bounds:
            drawn_bounds.add(values)
            axis.plot(x, values, "--", color=TRUTH, lw=1, label=bound, zorder=5)
    axis.set(xlabel=_quantity(sweep, key), ylabel=metric)
    positions = sorted({_position(job, key) for job in sweep.jobs})
    if not _in_decibels(key):  # which are logarithms already
        _scale(axis, positions, "x")
    if len(positions) <= 8:
        axis.set_xticks(positions, [f"{x:g}" for x in positions])
    _scale(axis, [job.metric(name)[0] for job in sweep.jobs for name in (metric, bound or metric)], "y")


def _side_by_side(axis: Any, sweep: Sweep, metric: str, named: bool) -> None:
    bound = bound_of(sweep, metric)
    for k, job in enumerate(sweep.jobs):
        value, error = job.metric(metric)
        axis.errorbar(value, k, xerr=error, **_style(k))
    if bound:
        least = [job.metric(bound)[0] for job in sweep.jobs]
        axis.plot(least, range(len(least)), "|", color=TRUTH, ms=14, label=bound)
    axis.set_yticks(range(len(sweep.jobs)), [_name(job) if named else "" for job in sweep.jobs])
    axis.set(xlabel=metric, ylim=(len(sweep.jobs) - 0.5, -0.5))
    axis.xaxis.set_major_locator(MaxNLocator(4))
    _scale(axis, [job.metric(metric)[0] for job in sweep.jobs], "x", 30)


def comparison(sweep: Sweep) -> Figure:
    key = _x_key(sweep)
    metrics = compared_metrics(sweep)[: 3 if sweep.info["metrics"] else 1]
    height = 3.2 if key else min(1 + 0.25 * len(sweep.jobs), 30)
    figure, axes = panels(
        len(metrics), "Means over the replications, with one standard error", len(metrics), height
    )
    for axis, metric in zip(axes, metrics, strict=True):
        if key:
            _against(axis, sweep, key, metric)
        else:
            _side_by_side(axis, sweep, metric, axis is axes[0])
    legend_below(figure)
    return figure


def error_against_time(sweep: Sweep) -> Figure | None:
    """Where the sweep changes the effort and not the problem."""
    metric = compared_metrics(sweep)[0]
    key = _x_key(sweep)
    lines = defaultdict(list)
    if (
        metric == "seconds"
        or len(sweep.jobs) < 2
        or not all(job.same_data(sweep.jobs[0]) for job in sweep.jobs)
    ):
        return None
    for job in sweep.jobs:
        lines[_name(job, key)].append((job.metric("seconds")[0], *job.metric(metric)))
    figure, (axis,) = panels(1, "What the time buys", height=3)
    for k, (name, points) in enumerate(lines.items()):
        axis.errorbar(*np.transpose(sorted(points)), label=name or None, **_style(k))
    if bound := bound_of(sweep, metric):
        axis.axhline(
            np.nanmean([job.metric(bound)[0] for job in sweep.jobs]), ls="--", color=TRUTH, lw=1, label=bound
        )
    axis.set(xlabel="seconds a replication", ylabel=metric)
    _scale(axis, [job.metric("seconds")[0] for job in sweep.jobs], "x")
    _scale(axis, [job.metric(metric)[0] for job in sweep.jobs], "y")
    legend_below(figure)
    return figure


def _present_curves(sweep: Sweep, names: Iterable[str]) -> list[str]:
    return [name for name in names if any(len(curve(job.results, name)) for job in sweep.jobs)]


def curves(sweep: Sweep) -> Figure | None:
    errors = _present_curves(sweep, [f"{name}_by_iteration" for name in model_habits().main_errors])
    names = errors[:1] + _present_curves(sweep, _CURVES)
    if not names or len(sweep.jobs) > _MOST_CURVES:
        return None
    figure, axes = panels(len(names), "Means over the replications", columns=2, height=3)
    for axis, name in zip(axes, names, strict=True):
        drawn: list[float] = []
        for k, job in enumerate(sweep.jobs):
            if len(rows := curve(job.results, name)):
                axis.plot(rows["position"], rows["value"], color=colour_of(k), lw=1.1, label=_name(job))
                drawn += list(rows["value"])
        axis.set_ylabel(name.split("_by_")[0])
        axis.set_xlabel(name.split("_by_")[1])
        axis.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        _scale(axis, drawn, "y")
    legend_below(figure)
    return figure


def marginals(sweep: Sweep) -> Figure | None:
    jobs = [job for job in sweep.jobs if job.results.has("marginals")]
    if not 1 < len(jobs) <= _MOST_CURVES or not all(job.same_data(jobs[0]) for job in jobs):
        return None
    names = jobs[0].results.table("marginals")["variable"].unique()
    figure, axes = panels(
        len(names), "Marginal CDFs in the first replication", min(len(names), 4), 2, sharey=True
    )
    for axis, name in zip(axes, names, strict=True):
        for k, job in enumerate(jobs):
            rows = job.results.table("marginals").query("variable == @name")
            axis.plot(rows["value"], rows["probability"], color=colour_of(k), lw=1.1, label=_name(job))
        axis.set_xlabel(shortened(name, 30))
        axis.xaxis.set_major_locator(MaxNLocator(3))
    legend_below(figure)
    return figure


PLOTS = (comparison, error_against_time, curves, marginals)
