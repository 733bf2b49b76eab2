"""Whether one model's scores beat another's on the same rows, beyond chance (Diebold and Mariano 1995).

Neighbouring rows' differences go together, so the variance of their sum is taken from their slowest cosine waves, and
judged by Student's t with a degree of freedom for each wave (Lazarus, Lewis, Stock and Watson 2018).
"""

import math
from typing import NamedTuple

import numpy as np

from pis.core.types import Array

# Where two models all but agree, rare rows decide between them, and a sample without one has a tiny standard error.
# So a lead must also reach a likelihood ratio of 20, which a true model concedes once in 20 times at most.
LEAST_NATS = math.log(20)

_LEAST_TERMS = 8
_WAVES = 0.4  # times the number of terms to the power 2/3, as that paper advises
_INDEPENDENT_TERMS_A_WAVE = 4  # a quicker wave would miss some of a long correlation
_LEAST_WAVES = 2
_FALSE_ALARMS = 0.02  # in each direction; a long correlation can double that in a short series


class PairedError(NamedTuple):
    """Of a sum of differences. Both are NaN with too few terms."""

    std_error: float
    margin: float  # a lead that chance seldom explains


def paired_error(differences: Array, sizes: Array, rivals: int, least_margin: float) -> PairedError:
    """Each difference is a sum over so many rows. The leader has been picked from itself and so many rivals.

    A few waves can miss a spread, so the error is never put below that of independent terms.
    """
    from scipy.special import stdtrit

    count = len(differences)
    if count < _LEAST_TERMS:
        return PairedError(math.nan, math.nan)
    deviations = differences - sizes * differences.sum() / sizes.sum()
    waves = _wave_count(deviations)
    angles = np.pi * (np.arange(count) + 0.5) / count
    of_waves = 2 * np.mean([(np.cos(wave * angles) @ deviations) ** 2 for wave in range(1, waves + 1)])
    if_independent = count * deviations.var(ddof=1)
    std_error = math.sqrt(max(of_waves, if_independent))
    critical = stdtrit(waves, 1 - _FALSE_ALARMS / rivals)
    by_chance = std_error * (critical + _for_skew(critical, np.sign(differences.sum()) * deviations))
    return PairedError(std_error, math.hypot(by_chance, least_margin))


def _for_skew(critical: float, deviations: Array) -> float:
    """Many small wins and a few large losses make a lead look surer than it is (Johnson 1978)."""
    skew_of_sum = (deviations**3).sum() / (deviations @ deviations or 1.0) ** 1.5
    return float(max(-skew_of_sum, 0.0) * (2 * critical**2 + 1) / 6)


def _wave_count(deviations: Array) -> int:
    count = len(deviations)
    correlation = max(deviations[1:] @ deviations[:-1] / (deviations @ deviations or 1.0), 0.0)
    correlation += (1 + 3 * correlation) / count  # its bias in a short series (Kendall 1954)
    independent_terms = count * (1 - correlation) / (1 + correlation)
    waves = min(_WAVES * count ** (2 / 3), independent_terms / _INDEPENDENT_TERMS_A_WAVE)
    return max(math.ceil(waves), _LEAST_WAVES)
