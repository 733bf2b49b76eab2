"""How well a model fits, from the PIT: each observation's place in its predicted law, which should be uniform.

A misfit is measured as what a simple correction of the predictions would gain, in nats an observation. Its p-value
only rules chance out, since on a long series any useful model is rejected.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pis.core.types import Array, Table

CLEAR_MISFIT = 0.04
_CHANCE = 0.002  # of a false alarm from each of the two measures
_LAGS, _BINS = 3, 10


@dataclass
class Fit:
    table: Table
    level: Literal["good", "remark", "bad"]
    fault: str  # of the worst column, in words


def _correlations(values: Array, lags: int) -> Array:
    """Partial ones, by Levinson's recursion, so that their gains add up."""
    centred = values - values.mean()
    plain = np.array([centred[k:] @ centred[: len(values) - k] for k in range(lags + 1)]) / (
        centred @ centred + 1e-300
    )
    partial, weights = np.zeros(lags), np.empty(0)
    for k in range(lags):
        partial[k] = np.clip(
            (plain[k + 1] - weights @ plain[k:0:-1]) / (1 - weights @ plain[1 : k + 1] + 1e-12), -0.999, 0.999
        )
        weights = np.append(weights - partial[k] * weights[::-1], partial[k])
    return partial


def _column(pit: Array, refitted: bool) -> tuple[dict[str, float], float, str]:
    """Its figures, the p-value of its misfit, and its worst fault. Residuals of a fit may be smaller than the noise."""
    from scipy.special import chdtrc, kolmogorov, ndtri, xlogy

    count, z = len(pit), ndtri(pit.clip(1e-5, 1 - 1e-5))
    square, long = max(z @ z / count, 1e-4), count >= 15
    serial, spells = (
        (_correlations(z, _LAGS), _correlations(np.abs(z), 1)) if long else (np.zeros(1), np.zeros(1))
    )
    gains = {
        f"the predictions are too {'narrow' if square > 1 else 'wide'}": (square - 1 - math.log(square))
        / 2
        * (square > 1 or not refitted),
        f"the predictions are too {'low' if z.mean() > 0 else 'high'}": -math.log(
            max(1 - z.mean() ** 2 / square, 0.01)
        )
        / 2
        * long,
        f"the residuals are not white (correlation {serial[0]:.2f} from one to the next)": -np.log1p(
            -(serial**2)
        ).sum()
        / 2,
        "large errors come in spells": -np.log1p(-(spells**2)).sum() / 2,
    }
    moments, shares = (
        sum(gains.values()),
        np.bincount((pit * _BINS).astype(int).clip(0, _BINS - 1), minlength=_BINS) / count,
    )
    shape = float(xlogy(shares, shares * _BINS).sum()) * (count >= 5 * _BINS)
    chance = min(chdtrc(3 + _LAGS if long else 1, 2 * count * moments), chdtrc(_BINS - 1, 2 * count * shape))
    distance = np.abs(np.sort(pit) - (np.arange(count) + 0.5) / count).max() + 0.5 / count
    figures = {
        "observations": count,
        "misfit": max(moments - (3 + _LAGS) / (2 * count) * long, shape - (_BINS - 1) / (2 * count), 0.0),
        "z_mean": z.mean(),
        "z_sd": z.std(),
        "autocorrelation": serial[0] if long else math.nan,
        "uniformity_p": kolmogorov(distance * (math.sqrt(count) + 0.12 + 0.11 / math.sqrt(count))),
        "independence_p": chdtrc(_LAGS, count * serial @ serial) if long else math.nan,
    }
    return (
        figures,
        chance,
        "the errors have another shape" if shape > 2 * moments else max(gains, key=gains.__getitem__),
    )


def judge_fit(pit: Array, errors: Array, columns: list[str], refitted: bool) -> Fit:
    """pit and errors, in predicted standard deviations, are (rows, columns), with NaN where nothing was observed."""
    kept = [k for k in range(pit.shape[1]) if not np.isnan(pit[:, k]).all()]
    figures, chances, faults = zip(
        *(_column(pit[~np.isnan(pit[:, k]), k], refitted) for k in kept), strict=True
    )
    table = {"column": [columns[k] for k in kept]} | {
        name: [each[name] for each in figures] for name in figures[0]
    }
    sizes = np.where(np.array(chances) < _CHANCE / len(kept), table["misfit"], -1.0)
    worst, typical = int(sizes.argmax()), float(np.nanmedian(np.abs(errors)))
    if typical > 5:  # too far out for ranks, and plain on a few rows
        return Fit(
            table, "bad", f"a typical observation lies {typical:.3g} standard deviations from its prediction"
        )
    if sizes[worst] < 0:
        return Fit(table, "good", "")
    where = f"for {table['column'][worst]}, " * (len(kept) > 1)
    return Fit(
        table,
        "bad" if sizes[worst] > CLEAR_MISFIT else "remark",
        f"{where}{faults[worst]}, which costs about {sizes[worst]:.2g} nats an observation",
    )
