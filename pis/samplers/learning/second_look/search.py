"""The second search: climbs from fresh starts, which either lead to the posterior as drawn or to another peak.

On a smooth hill one small look is enough. Each look that meets a new peak is followed by a larger one.
"""

import math
from typing import NamedTuple

import numpy as np

from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array
from pis.machine.vector_math import LOG_2PI
from pis.samplers.learning.second_look.climbs import End, climb_from, has_valley, widths_at
from pis.samplers.learning.second_look.known import Known
from pis.samplers.learning.second_look.starts import Start, fresh_starts, twin_starts
from pis.samplers.likelihood.base import Likelihood


class _Effort(NamedTuple):
    fresh_points: int
    fresh_climbs: int
    points_a_line: int
    line_climbs: int


_EXACT_EFFORTS = (_Effort(200, 4, 30, 2), _Effort(600, 6, 150, 3), _Effort(2000, 10, 600, 6))
_NOISY_EFFORTS = (_Effort(120, 3, 16, 1), _Effort(400, 4, 100, 2), _Effort(1200, 6, 400, 4))
_MOST_LOOKS = 6  # the last effort is repeated while it adds mass, or fails to find what is known
_CALLS_A_VERTEX = 40  # of a climb's simplex
_FURTHER_CALLS_A_VERTEX = 100  # for a climb that is on another hill
_SAME_PEAK_WIDTHS = 3.0
_LEAST_LOG_SHARE = -9.0  # of a peak that is worth draws; low, since widths along the axes understate its mass
_NOTABLE_GAIN = 0.05  # in the log-evidence
_RULING_GAIN = 2.0
_LEAST_ARRIVALS = 2


class Peak(NamedTuple):
    u: Array
    height: float
    widths: Array

    @property
    def log_mass(self) -> float:
        """Roughly, as if it were a Gaussian."""
        return self.height + float(np.log(self.widths).sum()) + len(self.u) * LOG_2PI / 2

    def is_near(self, u: Array) -> bool:
        return bool((np.abs(u - self.u) < _SAME_PEAK_WIDTHS * self.widths).all())


class SecondLook:
    def __init__(self) -> None:
        self.looks = 0
        self.peaks: list[Peak] = []  # all that lay outside the posterior as it was known
        self.fresh_climbs = 0
        self.arrivals = 0  # of fresh climbs, in the posterior or on its slope
        self.met_new_peak = False  # in the latest look
        self.gains: list[float] = []  # in the log-evidence, after each look

    def missed_peaks(self, likelihood: Likelihood, known: Known) -> list[Peak]:
        """Look once more. Those that are returned may hold mass, and are short of draws."""
        efforts = _NOISY_EFFORTS if likelihood.is_noisy else _EXACT_EFFORTS
        effort = efforts[min(self.looks, len(efforts) - 1)]
        fresh = fresh_starts(likelihood, effort.fresh_points, effort.fresh_climbs)
        twins = twin_starts(likelihood, known, effort.points_a_line, effort.line_climbs)
        peaks = _peaks_above(likelihood, known, fresh + twins)

        self.looks += 1
        self.fresh_climbs += len(fresh)
        self.arrivals += sum(peak is None for peak in peaks[: len(fresh)])
        new_peaks = []
        for peak in filter(None, peaks):
            if not any(earlier.is_near(peak.u) for earlier in self.peaks):
                self.peaks.append(peak)
                new_peaks.append(peak)
        self.met_new_peak = bool(new_peaks)
        return [peak for peak in new_peaks if _is_missed(peak, known)]

    def record(self, gain: float) -> None:
        """What the latest look's peaks added to the log-evidence."""
        self.gains.append(gain)
        if gain > _RULING_GAIN:  # the earlier climbs arrived at what has proved a small part
            self.arrivals = 0

    def without_adding(self, likelihood: Likelihood, known: Known) -> None:
        """For draws that cannot take a peak in. It looks until it is done, or has cause to warn."""
        while not self.is_done:
            log_masses = [peak.log_mass for peak in self.missed_peaks(likelihood, known)]
            self.record(np.logaddexp.reduce([known.log_evidence, *log_masses]) - known.log_evidence)
            if self._is_still_finding:
                return

    @property
    def is_done(self) -> bool:
        if self.looks == _MOST_LOOKS:
            return True
        if not self.looks or self._is_still_finding or self._is_blind:
            return False
        return not self.met_new_peak or self.looks >= len(_EXACT_EFFORTS)

    @property
    def _is_still_finding(self) -> bool:
        return bool(self.gains) and self.gains[-1] > _NOTABLE_GAIN

    @property
    def _is_blind(self) -> bool:
        """Among many peaks, a search that cannot find the known one again could as well miss its equal."""
        return self.met_new_peak and self.arrivals < _LEAST_ARRIVALS

    def warning(self) -> Finding | None:
        if self._is_still_finding:
            trouble = "was still finding mass that the draws had missed"
        elif self._is_blind:
            trouble = f"met {len(self.peaks)} other peaks and seldom this one, so it may have missed a higher"
        else:
            return None
        return Finding(
            "missed_mass",
            About.SAMPLING,
            Gravity.GRAVE,
            message=f"The posterior may have more modes than were found: a second search {trouble}.",
            way_out="Narrow the priors to the values that are plausible, and compare the answers of two seeds.",
        )

    def agreements(self) -> list[str]:
        if self.warning() or not self.arrivals:
            return []
        climbs = f"{self.arrivals} of {self.fresh_climbs} climbs from fresh starts led to this posterior"
        if max(self.gains) > _NOTABLE_GAIN:
            return [
                f"a second search added mass that the first had missed, and then found no more ({climbs})"
            ]
        return [f"a second search found no mass that the first had missed ({climbs})"]


def _is_missed(peak: Peak, known: Known) -> bool:
    is_weighty = peak.log_mass > known.log_evidence + _LEAST_LOG_SHARE - len(peak.u) / 2
    return is_weighty and not known.covers(peak.u, peak.height)


def _peaks_above(likelihood: Likelihood, known: Known, starts: list[Start]) -> list[Peak | None]:
    """The peak that each start leads to; None for the known posterior."""
    vertices = len(known.top) + 1
    ends = climb_from(likelihood, starts, known.typical_height, _CALLS_A_VERTEX * vertices)
    astray = [k for k, end in enumerate(ends) if not _leads_to_known(likelihood, known, end)]
    restarts = [Start(ends[k].u, widths_at(likelihood, ends[k], known.widths)) for k in astray]
    tops = climb_from(likelihood, restarts, math.inf, _FURTHER_CALLS_A_VERTEX * vertices)
    peaks: list[Peak | None] = [None] * len(starts)
    for k, restart, top in zip(astray, restarts, tops, strict=True):
        if not _leads_to_known(likelihood, known, top):
            peaks[k] = Peak(top.u, top.height, widths_at(likelihood, top, restart.steps))
    return peaks


def _leads_to_known(likelihood: Likelihood, known: Known, end: End) -> bool:
    if end.height >= known.typical_height:
        return known.covers(end.u, end.height - end.noise)
    if end.has_stopped and not likelihood.is_noisy:
        return False
    return not has_valley(likelihood, end, known.nearest_typical(end.u))
