"""A panel's evidence over replications: the product of its units' mean evidences (Bretó, Ionides and King 2020).

That is unbiased, as the mean of the products is, but its variance grows with the units in a line, not exponentially.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pis.core.types import Array


@dataclass
class UnitEvidences:
    """Logs of running sums, for each unit."""

    count: int = 0
    log_sums: Any = -math.inf
    log_sums_of_squares: Any = -math.inf

    def add(self, log_evidences: Array) -> None:
        self.count += 1
        self.log_sums = np.logaddexp(self.log_sums, log_evidences)
        self.log_sums_of_squares = np.logaddexp(self.log_sums_of_squares, 2 * log_evidences)

    @property
    def _has_run(self) -> Array:
        """A unit that has failed every time is left out."""
        return np.isfinite(self.log_sums)

    @property
    def log_mean(self) -> float:
        return float(np.sum(self.log_sums[self._has_run] - math.log(self.count)))

    @property
    def standard_error(self) -> float:
        squared_shares = np.exp(self.log_sums_of_squares[self._has_run] - 2 * self.log_sums[self._has_run])
        variance = np.sum(self.count * squared_shares - 1) / (self.count - 1)
        return math.sqrt(max(variance, 0.0))
