"""How a claim is judged from an experiment's results.

A selector such as "sampler=mpmc" picks jobs by their swept values. Two selectors are compared job by job, on
paired replications; a difference counts when it exceeds two standard errors.
"""

import math
from collections.abc import Callable

from pis.report.plots_common import curve
from pis.runner.sweeps import Sweep, SweptJob

Verdict = tuple[str, str]  # and the evidence for it
Judge = Callable[[Sweep], Verdict]
YES = "reproduces"
PARTLY = "in part"
TIED = "inconclusive"
NO = "does not reproduce"
FOR_OUR_OWN = {YES: "holds", NO: "does not hold"}
_STANDARD_ERRORS = 2
_NEAR_DECIBELS = 1
_COLLAPSED_ESS = 5


def select(sweep: Sweep, selector: str) -> list[SweptJob]:
    wanted = dict(part.split("=") for part in selector.split())
    jobs = [
        job
        for job in sweep.jobs
        if all(job.values[key].lower() in values.split(",") for key, values in wanted.items())
    ]
    if not jobs:  # a claim about no jobs would hold vacuously
        raise ValueError(f"No job has {selector}")
    return jobs


def _verdict(held: int, total: int) -> str:
    if held == total:
        return YES
    return PARTLY if held else NO


def _mean(job: SweptJob, metric: str) -> float:
    return job.metric(metric)[0]


def _pairs(sweep: Sweep, first: str, second: str) -> list[tuple[SweptJob, SweptJob]]:
    return list(zip(select(sweep, first), select(sweep, second), strict=True))


def lower(metric: str, first: str, second: str) -> Judge:
    def judge(sweep: Sweep) -> Verdict:
        gaps = [job.difference(other, metric) for job, other in _pairs(sweep, first, second)]
        below = sum(gap < -_STANDARD_ERRORS * error for gap, error in gaps)
        above = sum(gap > _STANDARD_ERRORS * error for gap, error in gaps)
        tied = len(gaps) - below - above
        verdict = _verdict(below, len(gaps)) if below or above else TIED
        return verdict, f"of {len(gaps)} pair(s), {below} as claimed, {above} reversed, {tied} within error"

    return judge


def at_most(metric: str, selector: str, limit: float) -> Judge:
    def judge(sweep: Sweep) -> Verdict:
        [(value, error)] = [job.metric(metric) for job in select(sweep, selector)]
        evidence = f"{value:.3g}, against {limit:g}"
        if value <= limit:
            return YES, evidence
        if value - _STANDARD_ERRORS * error <= limit:
            return TIED, evidence
        return NO, evidence

    return judge


def near_bound(metric: str, selector: str) -> Judge:
    """Within 1 dB above the CRLB, or below it."""

    def judge(sweep: Sweep) -> Verdict:
        bound = metric.replace("mse", "crlb")
        decibels = [
            10 * math.log10(_mean(job, metric) / _mean(job, bound)) for job in select(sweep, selector)
        ]
        near = sum(gap <= _NEAR_DECIBELS for gap in decibels)
        return _verdict(near, len(decibels)), f"{min(decibels):+.1f} to {max(decibels):+.1f} dB from the CRLB"

    return judge


def grows(metric: str, selector: str, key: str, least: float, most: float) -> Judge:
    """The metric grows as a power of the key that lies in this range, from the first job to the last."""

    def judge(sweep: Sweep) -> Verdict:
        first, *_, last = select(sweep, selector)
        sizes = [float(job.values[key].rpartition("_")[2]) for job in (first, last)]
        power = math.log(_mean(last, metric) / _mean(first, metric)) / math.log(sizes[1] / sizes[0])
        return YES if least <= power <= most else NO, f"grows as the power {power:.1f}"

    return judge


def collapses(selector: str) -> Judge:
    def judge(sweep: Sweep) -> Verdict:
        ends = [curve(job.results, "ess_by_step")["value"].iloc[-1] for job in select(sweep, selector)]
        collapsed = sum(end < _COLLAPSED_ESS for end in ends)
        return _verdict(collapsed, len(ends)), f"mean final ESS at most {max(ends):.1f}"

    return judge


def at_equal_time(metric: str, plain: str, quasi: str) -> Judge:
    """Plain Monte Carlo's error is scaled to the other's time by the square-root law."""

    def judge(sweep: Sweep) -> Verdict:
        ratios = []
        for plain_job, quasi_job in _pairs(sweep, plain, quasi):
            error_ratio = _mean(quasi_job, metric) / _mean(plain_job, metric)
            time_ratio = _mean(quasi_job, "seconds") / _mean(plain_job, "seconds")
            ratios.append(error_ratio * math.sqrt(time_ratio))
        better = sum(ratio < 1 for ratio in ratios)
        return _verdict(better, len(ratios)), "error ratios " + ", ".join(f"{ratio:.2f}" for ratio in ratios)

    return judge
