"""The priors of several units' amplitudes and noise, scaled by the tones that the units show together.

A prior that is too wide costs a tone the same again in every unit, so a tone that only shows in their sum would be
lost. Near an evident tone, the variance is therefore what the units have there on average, or a unit's own if that is
clearly more. Elsewhere it is as wide as a tone that is just evident can bear.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pis.core.types import Array
from pis.models.sinusoids.band import LEAST_SQUARES_RIDGE
from pis.models.sinusoids.estimators import fit_quality, relax
from pis.models.sinusoids.groups.signal import JointSignal
from pis.models.sinusoids.keys import SinusoidKeys
from pis.models.sinusoids.prior import LEAST_RIDGE, Prior, widest_ridge

MOST_LEVELS = 6
_FALSE_ALARM = 0.01  # the chance that noise shows an evident tone, anywhere in the band
_RIVAL = 0.1  # of the highest peak; such a one may be the tone, of which that is an alias
_BORROWED_FREEDOM = 4  # with which the other units bear on a unit's noise
_OWN_FALSE_ALARM = 0.05  # the chance that noise gives any unit a tone of its own
# A noise's prior is widened by this over the degrees of freedom. It is set from the residuals that it then weighs,
# which would make short units too sure. Chosen so that 90% intervals cover on simulated units of 6 to 10 rows.
_CAUTION = 5.0


@dataclass(frozen=True)
class EvidentTone:
    before: Array  # each unit's sum of squares
    after: Array
    chi_squares: Array  # each unit's, with two degrees of freedom under noise alone, however short the unit
    is_near: Array  # whether each cell of the grid is near it, or near a rival


def _threshold(signal: JointSignal, units: int) -> float:
    """Of a chi-square with two degrees of freedom a unit."""
    from scipy.special import chdtri

    return float(chdtri(2 * units, _FALSE_ALARM / (2 * signal.span * signal.band)))


def _chi_squares(signal: JointSignal, before: Array, after: Array, count: int) -> Array:
    """Zero for a unit that is fitted exactly."""
    if signal.noises is not None:
        return (before - after) / signal.noises
    return signal.freedom(count) * np.log(before / after)


def evident_tones(signal: JointSignal, most: int) -> list[EvidentTone]:
    """Added greedily, while they stand out from the noise."""
    evident: list[EvidentTone] = []
    tones = np.empty(0)
    before = signal.energies
    while len(tones) < most:
        more = relax(signal, len(tones) + 1, fit_quality(signal), LEAST_SQUARES_RIDGE, tones, sweeps=1)
        after = signal.squares_by_unit(more[None])[:, 0]
        chi_squares = _chi_squares(signal, before, after, len(more))
        telling = int(np.count_nonzero(chi_squares))
        if not telling or chi_squares.sum() <= _threshold(signal, telling):
            break
        power = signal.periodogram_after(tones, LEAST_SQUARES_RIDGE)
        excess = power - np.median(power)
        is_high = excess > _RIVAL * excess.max()
        is_high[signal.cells(more)] = True
        evident.append(EvidentTone(before, after, chi_squares, signal.within_a_bin(is_high)))
        tones = more
        before = after
    return evident


def _noise_floors(signal: JointSignal, evident: list[EvidentTone]) -> Array:
    """What the tones leave. A short unit's share of its power is drawn towards the others'."""
    from scipy.special import digamma

    powers = signal.energies / signal.observed
    freedom = signal.freedom(len(evident))
    left = evident[-1].after if evident else signal.energies
    log_shares = np.log(left / powers / 2) - digamma(np.maximum(freedom, 1) / 2)  # unbiased for the log
    usual = np.average(log_shares, weights=freedom)
    return powers * np.exp((freedom * log_shares + _BORROWED_FREEDOM * usual) / (freedom + _BORROWED_FREEDOM))


def _background_power(signal: JointSignal) -> float:
    """Over the noise's. It is the highest at which the weakest evident tone still pays for its amplitudes and its
    place in the band; under a lower one, noise would often pass for a further tone."""
    units = len(signal.units)
    weakest = _threshold(signal, units) / (2 * units)
    powers = np.geomspace(weakest - 1, math.exp(weakest), 200)
    gains = units * (weakest * powers / (1 + powers) - np.log1p(powers))
    cost_of_place = math.log(2 * signal.span * signal.band)
    return float(powers[gains >= min(cost_of_place, gains[0])].max())


def _variances(signal: JointSignal, evident: list[EvidentTone], noises: Array) -> Array:
    """Of a coefficient, over the noise's: (units, zones), with a zone for each tone and a last for the rest."""
    units = len(signal.units)
    grams = signal.observed / 2
    variances = np.full((units, len(evident) + 1), _background_power(signal) / grams.mean())
    for zone, tone in enumerate(evident):
        powers = (tone.before - tone.after) / (2 * noises)  # one, on average, for noise
        usual = np.sum(powers - 1) / grams.sum()
        is_clear = tone.chi_squares > 2 * math.log(units / _OWN_FALSE_ALARM)
        clearly_own = np.where(is_clear, (powers - 1) / grams, 0)
        variances[:, zone] = np.maximum(variances[:, zone], np.maximum(usual, clearly_own))
    if len(evident) == MOST_LEVELS:  # more may be as strong as the last
        variances[:, -1] = variances[:, -2]
    return np.maximum.accumulate(variances[:, ::-1], axis=1)[
        :, ::-1
    ]  # a later tone may lie in an earlier zone


def unit_priors(
    settings: SinusoidKeys, signal: JointSignal, evident: list[EvidentTone], count: int
) -> list[Prior]:
    evident = evident[:MOST_LEVELS]
    is_known = signal.noises is not None
    noises = _noise_floors(signal, evident) if signal.noises is None else signal.noises
    caution = np.ones(len(noises))
    if not is_known:
        caution += _CAUTION / np.maximum(signal.freedom(len(evident)), 2)
    priors = [
        Prior(count, widest_ridge(settings, unit, noise), noise, is_known)
        for unit, noise in zip(signal.units, (caution * noises).tolist(), strict=True)
    ]
    if settings.amplitude_var:
        return priors
    zones = np.full(len(signal.grid), len(evident))
    for zone, tone in reversed(list(enumerate(evident))):
        zones[tone.is_near] = zone
    ridges = caution[:, None] / _variances(signal, evident, noises)
    ridges = np.maximum(ridges, LEAST_RIDGE * signal.observed[:, None])
    return [_narrowed(prior, by_zone, zones) for prior, by_zone in zip(priors, ridges, strict=True)]


def _narrowed(prior: Prior, ridges: Array, zones: Array) -> Prior:
    """The baseline's prior is as wide as any tone's, since part of a long cycle can pass for a level."""
    widest = min(prior.ridge, float(ridges.min()))
    return replace(prior, ridge=widest, narrowing=ridges / widest, zones=zones)
