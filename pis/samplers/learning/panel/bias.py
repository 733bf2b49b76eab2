"""Whether the units' own keys bias the maximum in the shared ones (Neyman and Scott 1948).

Each unit's own keys fit some of its noise. What that gains depends on the shared keys, and so pulls them, by an amount
that does not shrink as units are added, though their standard errors do. Letting each half of a unit's rows have keys
of its own would gain about as much again, which measures the pull: the idea of the split-panel jackknife.

That gain is 2 d' J^-1 d, where J is the unit's information in its own keys, and d is half the difference of the halves'
slopes.
"""

import copy
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pis.core.errors import PisError
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array
from pis.samplers.learning.maximum.errors import dependence
from pis.samplers.learning.maximum.quadratics import is_unbounded
from pis.samplers.learning.maximum.search import Maximum
from pis.samplers.learning.panel.crests import AlongCrests
from pis.samplers.learning.panel.keys import as_own_moves
from pis.samplers.learning.panel.own_tops import OwnTop
from pis.samplers.likelihood.base import Likelihood

_NOTABLE_BIAS = 0.7  # standard errors; a 90% interval then covers about 82%
_CHANCE_ERRORS = 2.0
_LONGEST_LOG = 0.5  # of a probe; a key that its unit hardly determines then counts for little
_USUAL_DIFFERENCE = (
    0.5  # d in standard errors; where it cannot be measured, the term in J gives the bias's order
)
_LEAST_INFORMATION = 0.25  # along a probe, where 1 is usual
# The probes' lengths, in standard errors.
_SMOOTH_PROBE = 0.3
_NOISY_OWN_PROBE = 1.5
_NOISY_SHARED_PROBE = 3.0


def bias_warning(along: AlongCrests, maximum: Maximum, own_tops: list[OwnTop]) -> Finding | None:
    biases = shared_biases(along, maximum, own_tops)
    is_biased = np.abs(biases) > _NOTABLE_BIAS
    if not is_biased.any():
        return None
    family = along.family
    names = np.array(family.names)[dependence(family)[:, is_biased].any(axis=1)]
    return Finding(
        "incidental",
        About.PARAMETERS,
        Gravity.CAUTION,
        message=f"Maximum likelihood is biased in {', '.join(names)}, by up to about {np.abs(biases).max():.1f} "
        "standard errors, so the intervals may miss. Each unit has too few rows for keys of its own, and more "
        "units do not cure that.",
        way_out="Use sampler=learn, with priors that suit the spread of those keys, or share more keys.",
    )


def shared_biases(along: AlongCrests, maximum: Maximum, own_tops: list[OwnTop]) -> Array:
    """Of each shared coordinate, in its standard errors. Zero if it has none, or if chance could explain it."""
    is_rough = not along.can_be_smoothed
    if along.is_noisy and not is_rough:
        along = along.smoothed()
    root = _root(maximum.cov)
    length = _NOISY_SHARED_PROBE if is_rough else _SMOOTH_PROBE
    length = min(length, _LONGEST_LOG / np.abs(root[~is_unbounded(along)]).max(initial=1e-300))
    own_length = _NOISY_OWN_PROBE if is_rough else _SMOOTH_PROBE
    sides = along.placed(maximum.peak.u[:, None] + length * np.hstack([root, -root]))
    probes = [
        _probes(unit, along.is_own, centres, own_length * _root(top.maximum.cov))
        for unit, centres, top in zip(along.units, sides, own_tops, strict=True)
    ]
    try:
        whole = along.units_at(probes, "Looking for bias")
    except PisError:  # at values that the search never tried
        return np.zeros(len(root))
    shape = (len(probes), 2, len(root), -1)  # units, sides, shared axes, own moves
    whole = whole.reshape(shape)
    ahead, behind = np.split(whole[..., 1:], 2, axis=-1)
    information = (2 * whole[..., :1] - ahead - behind) / own_length**2
    differences = np.full(information.shape, _USUAL_DIFFERENCE)
    if (halves := _first_halves_at(along, probes)) is not None:
        ahead, behind = np.split((halves.reshape(shape) - whole / 2)[..., 1:], 2, axis=-1)
        differences = (ahead - behind) / (2 * own_length)
    # To first order in J, and with a product of the two sides for d's square, so that noise adds no bias.
    relative_information = information / information.mean(axis=1, keepdims=True).clip(_LEAST_INFORMATION)
    squares = differences.prod(axis=1, keepdims=True)
    gains = 2 * (differences**2 - squares * relative_information).sum(axis=-1)
    pulls = np.nan_to_num(gains[:, 0] - gains[:, 1], posinf=0, neginf=0) / (2 * length)
    by_unit = np.nan_to_num(pulls @ root.T / maximum.sds)
    biases = by_unit.sum(axis=0)
    errors = by_unit.std(axis=0) * np.sqrt(len(by_unit))
    return np.where(np.abs(biases) > _CHANCE_ERRORS * errors, biases, 0)


def _probes(unit: Likelihood, is_own: Array, centres: Array, own_axes: Array) -> Array:
    """About each centre in turn: itself, the axes' ends ahead, and those behind."""
    axes = as_own_moves(is_own, own_axes)
    axes /= np.abs(axes[~is_unbounded(unit)] / _LONGEST_LOG).max(axis=0, initial=1)
    moves = np.hstack([np.zeros((len(axes), 1)), axes, -axes])
    return (centres[:, :, None] + moves[:, None]).reshape(len(axes), -1)


def _first_halves_at(along: AlongCrests, probes: list[Array]) -> Array | None:
    """None if the model cannot do without the later rows."""
    with suppress(PisError):
        return along.with_each(lambda _, unit: _first_half(unit)).units_at(probes, "Looking for bias")
    return None


def _first_half(unit: Likelihood) -> Likelihood:
    """A filter takes the later rows as missing. A model of keys alone may not know how, and is not given them."""
    data = replace(unit.data, values=unit.data.values.copy())
    observed = np.flatnonzero(~np.isnan(data.values).all(axis=1))
    later = observed[len(observed) // 2 :]
    if unit.has_states:
        data.values[later] = np.nan
        return replace(unit, data=data)
    data.keep(np.delete(np.arange(len(data.values)), later))
    family = copy.copy(unit.family)
    family.model = family.model.given(data)  # which holds each row's inputs and times
    return replace(unit, family=family, data=data)


def _root(cov: Array) -> Array:
    """Zero in the row of a coordinate that has no standard error."""
    sds = np.nan_to_num(np.sqrt(np.diag(cov)))
    variances, directions = np.linalg.eigh(np.nan_to_num(cov / np.outer(sds, sds)))
    return sds[:, None] * directions * np.sqrt(variances.clip(0))
