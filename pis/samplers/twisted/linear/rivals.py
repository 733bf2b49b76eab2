"""Other modes of the path, which a density with heavy tails allows, and which the twist would never visit.

Where the path passes by a run of rows as outliers, it might as well have followed some of them, or have passed by the
rows beyond them too. So the sweeps start again from each such reading, to see whether they settle elsewhere.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array
from pis.samplers.twisted.linear.approximation import Approximation, approximate, settle
from pis.samplers.twisted.linear.signals import observed_rows, scores_at_signals
from pis.samplers.twisted.linear.sites import Sites

_SCAN = np.sinh(np.linspace(-10.0, 10.0, 801))  # in a signal's sds, out to ten thousand
# Of log-density below a row's peak: Student's t with 3 degrees loses as much in one row of 20.
_OUTLYING = 3.0
_MOST_RUNS = 3  # that are tried, the worst first
_INSISTENCE = 100.0  # a row that is to be followed gets so many times its signal's precision
_TOLERANCE = 0.05
_SWEEPS = 20
_APART = 2.0  # sds between two modes, at some row
_NEGLIGIBLE = 3.0  # a mode whose log-evidence is lower by more holds under a twentieth of the mass


class _Outliers(NamedTuple):
    peaks: Array  # (rows,): the signal that each would have
    runs: list[Array]  # of two or more neighbours, in order


def _outliers(whole: Approximation) -> _Outliers:
    """A log-concave density, whose sites all curve downwards, has none."""
    problem = whole.problem
    observed = observed_rows(problem.y)
    rows = observed[whole.sites.curvatures[observed, 0, 0] < 0]
    laws = whole.signal_laws()
    signals = laws.means[rows] + laws.sds[rows] * _SCAN
    scores = scores_at_signals(problem.model, problem.y, problem.matrices, rows, signals[..., None])
    scores = np.where(np.isfinite(scores), scores, -np.inf)
    peaks = np.zeros(len(problem.y))
    losses = np.zeros(len(problem.y))
    peaks[rows] = signals[np.arange(len(rows)), scores.argmax(axis=1)]
    losses[rows] = scores.max(axis=1) - scores[:, len(_SCAN) // 2]

    places = np.flatnonzero(losses[observed] > _OUTLYING)
    runs = np.split(observed[places], np.flatnonzero(np.diff(places) > 1) + 1)
    worst_first = sorted((run for run in runs if len(run) > 1), key=lambda run: -losses[run].sum())
    return _Outliers(peaks, sorted(worst_first[:_MOST_RUNS], key=min))


def _passing_by(whole: Approximation, rows: slice) -> Sites:
    sites = whole.sites.concave().copy()
    sites.slopes[rows] = 0.0
    sites.curvatures[rows] = 0.0
    return sites


def _following(whole: Approximation, rows: Array, peaks: Array) -> Sites:
    sites = whole.sites.concave().copy()
    sites.centres[rows, 0] = peaks[rows]
    sites.slopes[rows] = 0.0
    sites.curvatures[rows, 0] = _INSISTENCE / whole.signal_laws().sds[rows] ** 2
    return sites


def _other_readings(whole: Approximation) -> Iterator[Sites]:
    peaks, runs = _outliers(whole)
    for run in runs:
        for rows in (run, run[:1], run[-1:]):
            yield _following(whole, rows, peaks)
        yield _passing_by(whole, slice(run[-1] + 1))
        yield _passing_by(whole, slice(run[0], None))
    for earlier, later in pairwise(runs):
        yield _passing_by(whole, slice(earlier[0], later[-1] + 1))


def rival_warning(whole: Approximation, log_evidence_of: Callable[[Approximation], float]) -> Finding | None:
    """`log_evidence_of` twists by an approximation, and so finds the mass of its mode. Only one signal is searched."""
    if whole.problem.matrices.shape[1] > 1:
        return None
    laws = whole.signal_laws()
    for sites in _other_readings(whole):
        first = approximate(whole.problem, sites, whole.path)
        if first is None:
            continue
        rival = settle(first, _TOLERANCE, _SWEEPS)
        gaps = np.abs(rival.signal_laws().means - laws.means) / laws.sds
        if gaps.max() > _APART and log_evidence_of(rival) > log_evidence_of(whole) - _NEGLIGIBLE:
            return Finding(
                "rival_paths",
                About.SAMPLING,
                Gravity.GRAVE,
                message=f"Near step {np.argmax(gaps) + 1} the data can be read in several ways, as outliers or as a "
                "move of the state. The twisted filter follows one, so its likelihood is too low and its states too sure.",
                way_out="Model the break, as with an input that is 0 before it and 1 after, or empty the faulty rows.",
                once=True,
            )
    return None
