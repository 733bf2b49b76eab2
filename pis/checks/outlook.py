"""The forecast of the observed columns in the file's own units.

Undoing a transform keeps the order of values, so the forecast's quantiles carry over exactly, and its mean too if the
transform is linear. The mean of an exponential takes draws. A price takes joint paths of its returns.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from pis.checks.forecasts import Paths, PathsAttempt
from pis.checks.reruns import Reruns
from pis.contract.asking import offers
from pis.contract.protocols import LinearGaussian
from pis.core.findings import About, Finding, Findings, Gravity
from pis.core.types import Array, Dataset, Estimate
from pis.data.units import LONGEST_HOLIDAY, Returns, Undoing, Units
from pis.samplers.effort import Attempt
from pis.samplers.monte_carlo_error import Error, at_worst, cell_errors, draws_for

LEVELS = np.array([0.05, 0.5, 0.95])

_SDS_IN_THE_BAND = 3.29  # of a Gaussian, between the outer levels
_MOST_SPREAD = 5.0  # times the sd that the band suggests; a lognormal has that at an sd of 1.9 in its log
_SHARE_OF_THE_TOLERANCE = 0.2  # that the paths' own noise may take, since they are cheap beside the filter
_LEAST_PATHS = 1000
_MOST_HELD = 1e7  # numbers at one step
_MOST_DRAWN = 5e7  # over all steps: a few seconds' work
_LEAST_RUNS = 8
_MOST_RUNS = 512  # whose models are all held at once
_MOST_CALLS = 1e5  # of a model's step, over all runs


@dataclass
class Outlook:
    quantiles: Array  # (steps, columns, LEVELS)
    mean: Array  # NaN where a few draws rule it
    error: Error = field(default_factory=Error)  # of quantiles that are not the forecast's own
    warnings: Findings = field(default_factory=Findings)
    notes: list[str] = field(default_factory=list)


def at_levels(estimate: Estimate, levels: Array, wanted: Array) -> Estimate:
    """With only some of its quantiles."""
    if estimate.quantiles is None:
        return estimate
    return replace(
        estimate,
        quantiles=estimate.quantiles[..., np.searchsorted(levels, wanted)],
        predicted=estimate.predicted and at_levels(estimate.predicted, levels, wanted),
    )


def _band_sd(quantiles: Array) -> Array:
    """Between whole numbers a band may have no width, though its law has."""
    width = quantiles[..., -1] - quantiles[..., 0]
    is_count = ~(quantiles % 1).any(axis=-1)
    return np.where(is_count, width + 1, width) / _SDS_IN_THE_BAND


def _steady(mean: Array, sd: Array, quantiles: Array) -> Array:
    """The mean, or NaN where the far tail decides it."""
    return np.where(np.isfinite(sd) & (sd <= _MOST_SPREAD * _band_sd(quantiles)), mean, np.nan)


def _undone_quantiles(ahead: Estimate, units: Units, withheld: int) -> Array:
    assert ahead.quantiles is not None
    return units.undoing(withheld)(ahead.quantiles.swapaxes(1, 2)).swapaxes(1, 2)


def _from_summaries(ahead: Estimate, units: Units, withheld: int, is_gaussian: bool) -> Outlook:
    assert ahead.quantiles is not None
    mean = ahead.mean if is_gaussian else _steady(ahead.mean, ahead.sd, ahead.quantiles)
    return Outlook(_undone_quantiles(ahead, units, withheld), units.undoing(withheld)(mean))


def _quantile_errors(draws: Array, quantiles: Array, draw_weights: Array) -> Array:
    """From how the runs of draws (runs, paths, columns) differ, in the sds that the band suggests."""
    by_column = np.ascontiguousarray(draws.transpose(0, 2, 1))[:, None]

    def shares_below(values: Array) -> Array:
        return np.count_nonzero(by_column[..., None, :] <= values[..., None], axis=-1) / draws.shape[1]

    centre = np.zeros((1, len(quantiles)))  # the means take no part
    pooled = Estimate(centre, _band_sd(quantiles)[None], quantiles[None])
    return cell_errors(np.zeros((len(draws), *centre.shape)), shares_below, pooled, LEVELS, draw_weights)


def _from_draws(
    ahead: Estimate,
    steps: Iterable[Array],
    units: Units,
    undoing: Undoing,
    withheld: int,
    draw_weights: Array,
) -> Outlook:
    """Each step is draws (runs, paths, columns) in the model's units."""
    outlook = Outlook(np.empty((*ahead.mean.shape, len(LEVELS))), np.empty(ahead.mean.shape))
    errors = []
    if not units.needs_paths:
        outlook.quantiles = _undone_quantiles(ahead, units, withheld)
    for row, draws in enumerate(steps):
        if not units.needs_paths:  # centred as the quantiles are, which takes most of the noise from the mean
            draws = draws + (ahead.mean[row] - draws.mean(axis=(0, 1)))
        undone = undoing(draws)
        pooled = undone.reshape(-1, undone.shape[2])
        if units.needs_paths:
            outlook.quantiles[row] = np.quantile(pooled, LEVELS, axis=0, method="inverted_cdf").T
            if len(draws) > 1:
                errors.append(_quantile_errors(undone, outlook.quantiles[row], draw_weights))
            else:
                outlook.error = Error(math.sqrt(draws_for(LEVELS, 1.0) / len(pooled)))
        outlook.mean[row] = _steady(pooled.mean(axis=0), pooled.std(axis=0), outlook.quantiles[row])
    if errors:
        outlook.error = at_worst(np.concatenate(errors, axis=1))
    return outlook


def _paths(reruns: Reruns, past: int, forecast: Attempt) -> Paths:
    """From the forecast's own last states, if it drew any."""
    rows, columns = reruns.data.values.shape
    width = len(reruns.model.variables) + columns
    wanted = draws_for(LEVELS, _SHARE_OF_THE_TOLERANCE * reruns.context.tolerance)
    count = max(_LEAST_PATHS, min(wanted, _MOST_HELD / width, _MOST_DRAWN / (width * (rows - past))))
    if isinstance(forecast, PathsAttempt) and forecast.paths.steps[0] == past + 1:
        return forecast.paths.at_least(count)
    affordable = max(_LEAST_RUNS, min(_MOST_RUNS, int(_MOST_CALLS / (rows - past))))
    effort = replace(forecast.effort, runs=min(forecast.effort.runs, affordable))
    return Paths(reruns, past, effort, math.ceil(count / effort.runs))


def _unsteady_mean_warning(mean: Array) -> Finding | None:
    if not np.isnan(mean).any():
        return None
    return Finding(
        "outlook_mean",
        About.FORECAST,
        Gravity.CAUTION,
        message=f"The outlook leaves {np.isnan(mean).sum()} of its {mean.size} mean(s) empty: the tail is so "
        "heavy that a few draws decide them, and they may not exist.",
        way_out="Use the median.",
        once=True,
    )


def _ages_of_prices(units: Units, withheld: int) -> Array:
    """For each column, the file's rows since its last quote. Zero where there are no returns."""
    ages = [step.holiday_rows()[-1 - withheld] for step in units.steps if isinstance(step, Returns)]
    return ages[0] if ages else np.zeros(1, int)


def _rows_to_last_quote(data: Dataset, past: int, age: int) -> int:
    if not age:
        return past
    file_rows = np.arange(past) if data.inserted is None else np.flatnonzero(~data.inserted[:past])
    return int(file_rows[-1 - age]) + 1


def _stale_price_warning(rows_left_out: int) -> Finding | None:
    if not rows_left_out:
        return None
    return Finding(
        "stale_price",
        About.FORECAST,
        Gravity.GRAVE if rows_left_out > LONGEST_HOLIDAY else Gravity.CAUTION,
        message=f"The outlook goes on from a price that is {rows_left_out} row(s) old, and leaves out its moves "
        "since, so its band is too narrow.",
        way_out="Remove the file's last rows, up to one that has every price, and forecast that many more steps.",
        once=True,
    )


def _with_remarks(outlook: Outlook, units: Units, rows_left_out: int, is_gaussian: bool) -> Outlook:
    outlook.warnings.add(_unsteady_mean_warning(outlook.mean), _stale_price_warning(rows_left_out))
    if not (units.is_linear or is_gaussian):
        outlook.notes.append(
            "The outlook's mean is that of its draws. Where logs have heavy tails the exact mean is infinite, "
            "so prefer the median."
        )
    return outlook


def series_outlook(reruns: Reruns, past: int, forecast: Attempt, units: Units, withheld: int) -> Outlook:
    """The forecast's levels must include LEVELS. `withheld` counts the file's own rows that lie in the future."""
    assert forecast.estimate.predicted is not None
    ahead = at_levels(forecast.estimate.predicted, reruns.context.levels, LEVELS)
    is_gaussian = offers(reruns.model, LinearGaussian) and not reruns.parameters_vary
    ages = _ages_of_prices(units, withheld)
    if units.is_linear:
        outlook = _from_summaries(ahead, units, withheld, is_gaussian)
    else:
        origin = _rows_to_last_quote(reruns.data, past, int(ages.min()))
        paths = _paths(reruns, origin, forecast)
        steps = (step.observations for step in paths if step.observations is not None)
        undoing = units.undoing(withheld)
        for unquoted in islice(steps, past - origin):  # a price moves on through the file's empty last rows
            undoing(unquoted)
        outlook = _from_draws(ahead, steps, units, undoing, withheld, paths.draw_weights)
    return _with_remarks(outlook, units, int(np.ptp(ages)), is_gaussian)


def static_outlook(ahead: Estimate, drawn: Array, units: Units) -> Outlook:
    """From a static model's continuations (draws, steps, columns), and their summary at LEVELS."""
    if units.is_linear:
        outlook = _from_summaries(ahead, units, withheld=0, is_gaussian=False)
    else:
        outlook = _from_draws(ahead, drawn.swapaxes(0, 1)[:, None], units, units.undoing(), 0, np.zeros(1))
    return _with_remarks(outlook, units, int(_ages_of_prices(units, 0).max()), is_gaussian=False)
