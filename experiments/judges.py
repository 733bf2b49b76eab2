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
YES, PARTLY, TIED, NO = "reproduces", "in part", "inconclusive", "does not reproduce"
FOR_OUR_OWN = {YES: "holds", NO: "does not hold"}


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
    return YES if held == total else PARTLY if held else NO


def lower(metric: str, first: str, second: str) -> Judge:
    def judge(sweep: Sweep) -> Verdict:
        gaps = [
            a.difference(b, metric) for a, b in zip(select(sweep, first), select(sweep, second), strict=True)
        ]
        below, above = (sum(sign * gap > 2 * error for gap, error in gaps) for sign in (-1, 1))
        return (
            _verdict(below, len(gaps)) if below or above else TIED,
            f"of {len(gaps)} pair(s), {below} as claimed, {above} reversed, {len(gaps) - below - above} "
            "within error",
        )

    return judge


def at_most(metric: str, selector: str, limit: float) -> Judge:
    def judge(sweep: Sweep) -> Verdict:
        [(value, error)] = [job.metric(metric) for job in select(sweep, selector)]
        return (
            YES if value <= limit else TIED if value - 2 * error <= limit else NO,
            f"{value:.3g}, against {limit:g}",
        )

    return judge


def near_bound(metric: str, selector: str) -> Judge:
    """Within 1 dB above the CRLB, or below it."""

    def judge(sweep: Sweep) -> Verdict:
        ratios = [
            job.metric(metric)[0] / job.metric(metric.replace("mse", "crlb"))[0]
            for job in select(sweep, selector)
        ]
        decibels = [10 * math.log10(ratio) for ratio in ratios]
        return _verdict(
            sum(gap <= 1 for gap in decibels), len(ratios)
        ), f"{min(decibels):+.1f} to {max(decibels):+.1f} dB from the CRLB"

    return judge


def grows(metric: str, selector: str, key: str, least: float, most: float) -> Judge:
    """The metric grows as a power of the key that lies in this range, from the first job to the last."""

    def judge(sweep: Sweep) -> Verdict:
        first, *_, last = select(sweep, selector)
        sizes = [float(job.values[key].rpartition("_")[2]) for job in (first, last)]
        power = math.log(last.metric(metric)[0] / first.metric(metric)[0]) / math.log(sizes[1] / sizes[0])
        return _verdict(least <= power <= most, 1), f"grows as the power {power:.1f}"

    return judge


def collapses(selector: str) -> Judge:
    def judge(sweep: Sweep) -> Verdict:
        ends = [curve(job.results, "ess_by_step")["value"].iloc[-1] for job in select(sweep, selector)]
        return _verdict(sum(end < 5 for end in ends), len(ends)), f"mean final ESS at most {max(ends):.1f}"

    return judge


def at_equal_time(metric: str, plain: str, quasi: str) -> Judge:
    """Plain Monte Carlo's error is scaled to the other's time by the square-root law."""

    def judge(sweep: Sweep) -> Verdict:
        ratios = [
            b.metric(metric)[0]
            / a.metric(metric)[0]
            * math.sqrt(b.metric("seconds")[0] / a.metric("seconds")[0])
            for a, b in zip(select(sweep, plain), select(sweep, quasi), strict=True)
        ]
        return _verdict(sum(ratio < 1 for ratio in ratios), len(ratios)), "error ratios " + ", ".join(
            f"{r:.2f}" for r in ratios
        )

    return judge
