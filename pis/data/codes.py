"""Numbers that stand for a missing value."""

import re

import numpy as np

from pis.core.types import Array

_NINES = re.compile(r"-?9{2,}(\.9+)?|-9\.9+")
_FILLS = (-32768, -32767, 32767, 65535, -(2**31), 2**31 - 1, -1000, -999.25, -8888, -888, -7777, -777, -200)
_HUGE = 0.999e20  # single precision rounds 1e20
_ENDS = 4  # distinct values looked at on each side


def _is_shaped(value: float) -> bool:
    return bool(_NINES.fullmatch(f"{value:.7g}")) or value in _FILLS or abs(value) >= _HUGE


def _is_far(value: float, low: float, high: float) -> bool:
    if abs(value) >= _HUGE:
        return abs(value) > 1e6 * max(-low, high)
    if value <= -99 and low >= 0:  # stands out however widely the positive values range
        return True
    gap = max(low - value, value - high)
    return gap > max((0.5 if value <= -99 else 1) * (high - low), 0.25 * abs(value))


def suspect_codes(values: Array) -> list[float]:
    """Extremes such as -999 or 1e20 that lie far from all the rest, the largest in size first."""
    distinct = np.unique(values[~np.isnan(values)])
    ends = sorted({*distinct[:_ENDS].tolist(), *distinct[-_ENDS:].tolist()})
    shaped = list(filter(_is_shaped, ends))
    rest = distinct[~np.isin(distinct, shaped)]
    if not len(rest):
        return []
    return sorted((value for value in shaped if _is_far(value, rest[0], rest[-1])), key=abs, reverse=True)
