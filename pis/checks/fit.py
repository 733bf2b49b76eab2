"""How well a model fits, from the PIT: each observation's place in its predicted law, which should be uniform.

A misfit is measured as what a simple correction of the predictions would gain, in nats an observation. Its p-value
only rules chance out, since on a long series any useful model is rejected.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pis.core.types import Array, Table

CLEAR_MISFIT = 0.04  # nats an observation: what an sd that is a fifth too small costs
_CHANCE = 0.002  # of a false alarm from each of the two measures
_LAGS = 3
_BINS = 10
_CORRECTIONS = 3 + _LAGS  # a shift, a scale, spells, and each lag
_ROWS_FOR_PATTERNS = 15  # on fewer, the scale alone is tested
_ROWS_FOR_SHAPE = 5 * _BINS
_EXTREME_PIT = 1e-5  # keeps one wild observation from deciding the fit
_WILD_SDS = 5  # too far out for ranks, and plain on a few rows

# These keep the logs finite on constant or alternating residuals.
_LEAST_MEAN_SQUARE = 1e-4
_LEAST_SHARE_LEFT = 0.01
_MOST_CORRELATION = 0.999


@dataclass
class Fit:
    table: Table
    level: Literal["good", "remark", "bad", "untested"]
    fault: str  # of the worst column, in words


@dataclass(frozen=True)
class _ColumnFit:
    figures: dict[str, float]
    p_value: float  # of its misfit
    fault: str  # the worst, in words


def _partial_correlations(values: Array, lags: int) -> Array:
    """By Levinson's recursion. Unlike plain ones, their gains add up."""
    centred = values - values.mean()
    products = np.array([centred[k:] @ centred[: len(values) - k] for k in range(lags + 1)])
    plain = products / (centred @ centred + np.finfo(float).tiny)
    partial = np.zeros(lags)
    weights = np.empty(0)
    for k in range(lags):
        unexplained = 1 - weights @ plain[1 : k + 1] + 1e-12
        correlation = (plain[k + 1] - weights @ plain[k:0:-1]) / unexplained
        partial[k] = np.clip(correlation, -_MOST_CORRELATION, _MOST_CORRELATION)
        weights = np.append(weights - partial[k] * weights[::-1], partial[k])
    return partial


def _gain_of_regression(correlations: Array) -> float:
    return float(-np.log1p(-(correlations**2)).sum() / 2)


def _gains(z: Array, serial: Array | None, refitted: bool) -> dict[str, float]:
    """What each Gaussian correction of the normal scores would gain, under its fault in words."""
    mean_square = max(z @ z / len(z), _LEAST_MEAN_SQUARE)
    scale_gain = (mean_square - 1 - math.log(mean_square)) / 2
    if mean_square > 1:
        gains = {"the predictions are too narrow": scale_gain}
    else:  # the residuals of a fit may be smaller than the noise
        gains = {"the predictions are too wide": 0.0 if refitted else scale_gain}
    if serial is None:
        return gains
    side = "low" if z.mean() > 0 else "high"
    share_left = max(1 - z.mean() ** 2 / mean_square, _LEAST_SHARE_LEFT)
    gains[f"the predictions are too {side}"] = -math.log(share_left) / 2
    not_white = f"the residuals are not white (correlation {serial[0]:.2f} from one to the next)"
    gains[not_white] = _gain_of_regression(serial)
    gains["large errors come in spells"] = _gain_of_regression(_partial_correlations(np.abs(z), 1))
    return gains


def _gain_of_histogram(pit: Array) -> float:
    from scipy.special import xlogy

    if len(pit) < _ROWS_FOR_SHAPE:
        return 0.0
    bins = (pit * _BINS).astype(int).clip(0, _BINS - 1)
    shares = np.bincount(bins, minlength=_BINS) / len(pit)
    return float(xlogy(shares, shares * _BINS).sum())


def _uniformity_p(pit: Array) -> float:
    """Kolmogorov's test, with Stephens's (1970) correction for few values. scipy.stats is slow to import."""
    from scipy.special import kolmogorov

    count = len(pit)
    distance = np.abs(np.sort(pit) - (np.arange(count) + 0.5) / count).max() + 0.5 / count
    return float(kolmogorov(distance * (math.sqrt(count) + 0.12 + 0.11 / math.sqrt(count))))


def _judge_column(pit: Array, refitted: bool) -> _ColumnFit:
    from scipy.special import chdtrc, ndtri

    count = len(pit)
    z = ndtri(pit.clip(_EXTREME_PIT, 1 - _EXTREME_PIT))
    serial = _partial_correlations(z, _LAGS) if count >= _ROWS_FOR_PATTERNS else None
    gains = _gains(z, serial, refitted)
    moments_gain = sum(gains.values())
    shape_gain = _gain_of_histogram(pit)

    # Twice a total gain is a likelihood ratio, and by chance each correction gains half a nat in all.
    corrections = 1 if serial is None else _CORRECTIONS
    p_value = min(chdtrc(corrections, 2 * count * moments_gain), chdtrc(_BINS - 1, 2 * count * shape_gain))
    moments_by_chance = 0.0 if serial is None else _CORRECTIONS / (2 * count)
    shape_by_chance = (_BINS - 1) / (2 * count)
    figures = {
        "observations": count,
        "misfit": max(moments_gain - moments_by_chance, shape_gain - shape_by_chance, 0.0),
        "z_mean": z.mean(),
        "z_sd": z.std(),
        "autocorrelation": math.nan if serial is None else serial[0],
        "uniformity_p": _uniformity_p(pit),
        "independence_p": math.nan if serial is None else chdtrc(_LAGS, count * serial @ serial),
    }
    if shape_gain > 2 * moments_gain:  # a histogram also sees a shift or a scale, so it must gain far more
        return _ColumnFit(figures, p_value, "the errors have another shape")
    return _ColumnFit(figures, p_value, max(gains, key=gains.__getitem__))


def judge_fit(pit: Array, errors: Array, columns: list[str], refitted: bool, series: int = 1) -> Fit:
    """pit and errors, in predicted standard deviations, are (rows, columns), with NaN where nothing was observed.

    `series` is how many are judged in this way, which share the chance of a false alarm.
    """
    names = []
    fits = []
    for name, column in zip(columns, pit.T, strict=True):
        observed = column[~np.isnan(column)]
        if len(observed):
            names.append(name)
            fits.append(_judge_column(observed, refitted))
    table: Table = {"column": names}
    for figure in fits[0].figures:
        table[figure] = [fit.figures[figure] for fit in fits]

    typical = float(np.nanmedian(np.abs(errors)))
    if typical > _WILD_SDS:
        fault = f"a typical observation lies {typical:.3g} standard deviations from its prediction"
        return Fit(table, "bad", fault)
    beyond_chance = [k for k, fit in enumerate(fits) if fit.p_value < _CHANCE / (series * len(fits))]
    most_rows = max(table["observations"])
    if not beyond_chance and most_rows < _ROWS_FOR_PATTERNS:
        return Fit(
            table, "untested", f"most tests need {_ROWS_FOR_PATTERNS} observations, and it has {most_rows}"
        )
    if not beyond_chance:
        return Fit(table, "good", "")
    worst = max(beyond_chance, key=table["misfit"].__getitem__)
    misfit = table["misfit"][worst]
    fault = f"{fits[worst].fault}, which costs about {misfit:.2g} nats an observation"
    if len(fits) > 1:
        fault = f"for {names[worst]}, {fault}"
    return Fit(table, "bad" if misfit > CLEAR_MISFIT else "remark", fault)
