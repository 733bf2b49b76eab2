"""A metric: the largest gap from the exact mean, in exact standard deviations."""

import numpy as np


class Worst:
    def score(self, mean: np.ndarray, exact_mean: np.ndarray, exact_sd: np.ndarray) -> float:
        return float(np.max(np.abs(mean - exact_mean) / exact_sd))
