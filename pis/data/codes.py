"""Spotting numbers that stand for a missing value: they look like a code, and lie far from the rest."""

import re

import numpy as np

from pis.core.types import Array

_NINES = re.compile(r"-?9{2,}(\.9+)?|-9\.9+")
_FILLS = (-32768, -32767, 32767, 65535, -(2**31), 2**31 - 1, -1000, -999.25, -8888, -888, -7777, -777, -200)
_HUGE = 0.999e20  # single precision rounds 1e20
_ENDS = 4  # distinct values looked at on each side
_HUGE_FACTOR = 1e6  # how many times the rest a huge value must be, since some measurements are huge too
_PLAIN_CODE = -99  # codes from here down are seldom measurements, so half the usual gap gives them away
_LEAST_GAP = 0.25  # of the value's size, so that 999 is no code among readings near 1000


def _looks_like_code(value: float) -> bool:
    return bool(_NINES.fullmatch(f"{value:.7g}")) or value in _FILLS or abs(value) >= _HUGE


def _is_far(value: float, low: float, high: float) -> bool:
    """From the other values, which run from `low` to `high`."""
    if abs(value) >= _HUGE:
        return abs(value) > _HUGE_FACTOR * max(-low, high)
    needed_gap = high - low
    if value <= _PLAIN_CODE:
        if low >= 0:  # stands out however widely the positive values range
            return True
        needed_gap /= 2
    gap = max(low - value, value - high)
    return gap > max(needed_gap, _LEAST_GAP * abs(value))


def suspect_codes(values: Array) -> list[float]:
    """Extremes such as -999 or 1e20 that lie far from all the rest, the largest in size first."""
    distinct = np.unique(values[~np.isnan(values)])
    ends = sorted({*distinct[:_ENDS].tolist(), *distinct[-_ENDS:].tolist()})
    candidates = list(filter(_looks_like_code, ends))
    rest = distinct[~np.isin(distinct, candidates)]
    if not len(rest):
        return []
    return sorted((value for value in candidates if _is_far(value, rest[0], rest[-1])), key=abs, reverse=True)
