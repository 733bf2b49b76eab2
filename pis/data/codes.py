"""Numbers that stand for a missing value."""

import re

import numpy as np

from pis.core.types import Array

_NINES = re.compile(r"-?9{2,}(\.9+)?|-9\.9+")
_FILLS = (-32768.0, -32767.0, 32767.0, 65535.0, -1000.0, -8888.0, -888.0, -777.0, -200.0)


def suspect_codes(values: Array) -> list[float]:
    """Extremes such as -999 or 1e20 that lie far from all the rest."""
    rest, found = np.unique(values[~np.isnan(values)]), list[float]()
    for end in (0, 0, -1, -1):
        if len(rest) < 3:
            break
        value, others = float(rest[end]), np.delete(rest, end)
        shaped = _NINES.fullmatch(f"{value:.7g}") or value in _FILLS or abs(value) >= 1e20
        body = [
            each for each in others[:3].tolist() + others[-3:].tolist() if not _NINES.fullmatch(f"{each:.7g}")
        ]
        # A negative code stands out among positive values however widely they range.
        apart = body and min(abs(value - each) for each in body) > 0.5 * np.ptp(body)
        if shaped and (apart or (value < 0 <= min(body, default=-1))):
            found, rest = [*found, value], others
    return found
