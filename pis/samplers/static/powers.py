"""How far a likelihood's power can be raised. It may be minute, so it is bisected in logs."""

import math
from collections.abc import Callable


def largest_allowed(allows: Callable[[float], bool], log_low: float, log_high: float, halvings: int) -> float:
    """`allows` holds up to some value in that range, and fails above it."""
    for _ in range(halvings):
        middle = (log_low + log_high) / 2
        if allows(math.exp(middle)):
            log_low = middle
        else:
            log_high = middle
    return math.exp(log_low)
