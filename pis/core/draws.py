"""Exact draws from discrete and gamma laws, for many particles at once. Invalid parameters give NaN.

Particles take each stage of an algorithm together, which vectorises; those that were rejected are then packed and
tried again. Every `fill_` takes the lanes, its parameters and the output, all of one length.

Counts with a small mean are drawn by inversion, and others by Hörmann's (1993) transformed rejection: PTRS for
Poisson's law and BTRS for the binomial. The decimals in `_hat`, the squeezes and the tests of acceptance are his.
"""

import math

import numpy as np

from pis.core.random import fill_normal, fill_uniform
from pis.core.types import Array
from pis.machine.jit import inlined, lean_kernel, scratch
from pis.machine.vector_math import LOG_2PI, exp, log, log1p, stirling_tail

BLOCK = 256
_TOGETHER = 64  # particles that search until the last of them is done
_MOST_INVERTED = 30.0  # the mean up to which inversion is the faster
_LONGEST_SEARCH = 1000  # of an inversion; at such means no mass is left long before
_MOST_TRIALS = 1e18  # or the greatest mean; a count must fit a signed word


@lean_kernel
def _invert(u: Array, mass: Array, n: Array, odds: Array, shrinks: float, out: Array) -> None:
    """Sequential search from zero, where P(k + 1) / P(k) = (n - shrinks k) odds / (k + 1)."""
    for k in range(_LONGEST_SEARCH):
        inverse = 1.0 / (k + 1)
        taken = shrinks * k
        searching = 0
        for i in range(out.size):
            following = mass[i] * (n[i] - taken) * odds[i] * inverse
            further = (u[i] > mass[i]) & (following > 0.0)
            u[i] -= mass[i]
            mass[i] = following if further else 0.0
            out[i] += 1.0 if further else 0.0
            searching += further
        if not searching:
            return


@inlined
def _hat(n: float, p: float, poisson: bool) -> tuple[float, float, float, float]:
    """Hörmann's (1993) constants for PTRS or BTRS: the sd, a, b and the centre."""
    sd = math.sqrt(n if poisson else n * p * (1.0 - p))
    b = (0.931 if poisson else 1.15) + 2.53 * sd
    a = -0.059 + 0.02483 * b if poisson else -0.0873 + 0.0248 * b + 0.01 * p
    centre = n + 0.43 if poisson else n * p + 0.5
    return sd, a, b, centre


@inlined
def _poisson_accepts(k: float, mean: float, edge: float, v: float) -> bool:
    _, a, b, _ = _hat(mean, 1.0, True)
    height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
    log_mass = k + 1.0 - mean - k * log1p((k + 1.0 - mean) / mean) - 0.5 * LOG_2PI - stirling_tail(k + 1.0)
    return (k >= 0.0) & (0.5 * log(height * height * (k + 1.0)) <= log_mass)


@inlined
def _binomial_accepts(k: float, n: float, p: float, edge: float, v: float) -> bool:
    """Against the mass relative to the mode's, written so that nothing large cancels."""
    sd, a, b, _ = _hat(n, p, False)
    mode = np.floor((n + 1.0) * p)
    below = mode + 1.0
    above = n - mode + 1.0
    gap = k - mode
    log_ratio = (
        gap * log(above * p / (below * (1.0 - p)))
        - (k + 0.5) * log1p(gap / below)
        - (n - k + 0.5) * log1p(-gap / above)
    )
    log_ratio += (
        stirling_tail(below) + stirling_tail(above) - stirling_tail(k + 1.0) - stirling_tail(n - k + 1.0)
    )
    return (k >= 0.0) & (k <= n) & (log(v * (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b)) <= log_ratio)


@lean_kernel
def _reject(lanes: Array, n: Array, p: Array, places: Array, count: int, poisson: bool, out: Array) -> None:
    """Transformed rejection for the first `count` of n and p, which are used up, into out[places]."""
    u = scratch(BLOCK)
    v = scratch(BLOCK)
    k = scratch(BLOCK)
    done = scratch(BLOCK)
    while count:
        fill_uniform(lanes, u[:count])
        fill_uniform(lanes, v[:count])
        for i in range(count):
            _, a, b, centre = _hat(n[i], p[i], poisson)
            edge = 0.5 - abs(u[i] - 0.5)
            k[i] = np.floor((2.0 * a / edge + b) * (u[i] - 0.5) + centre)
            squeezed = (0.9277 - v[i]) * (b - 2.0) >= 3.6224 if poisson else (0.92 - v[i]) * b >= 4.2
            u[i] = edge
            done[i] = 1.0 if squeezed & (edge >= 0.07) else 0.0
        for tested in range(2):  # pack those that the squeeze left, test them in full, and pack again
            left = 0
            for i in range(count):
                out[int(places[i])] = k[i]
                places[left] = places[i]
                n[left] = n[i]
                p[left] = p[i]
                u[left] = u[i]
                v[left] = v[i]
                k[left] = k[i]
                left += done[i] == 0.0
            count = left
            if tested:
                break
            if poisson:
                for i in range(count):
                    done[i] = 1.0 if _poisson_accepts(k[i], n[i], u[i], v[i]) else 0.0
            else:
                for i in range(count):
                    done[i] = 1.0 if _binomial_accepts(k[i], n[i], p[i], u[i], v[i]) else 0.0


@lean_kernel
def _fill_counts(lanes: Array, sizes: Array, chances: Array, poisson: bool, counts: Array) -> None:
    """A Poisson mean is taken as n, with p = 1. A binomial counts the rarer outcome, so that p is at most a half."""
    u = scratch(BLOCK)
    mass = scratch(BLOCK)
    n = scratch(BLOCK)
    p = scratch(BLOCK)
    odds = scratch(BLOCK)
    out = scratch(BLOCK)
    for start in range(0, counts.size, BLOCK):
        size = sizes[start : start + BLOCK]
        chance = chances[start : start + BLOCK]
        count = counts[start : start + BLOCK]
        width = count.size
        large = 0
        fill_uniform(lanes, u[:width])
        for i in range(width):
            valid = (
                (size[i] >= 0.0)
                & (size[i] < _MOST_TRIALS)
                & (poisson | ((chance[i] >= 0.0) & (chance[i] <= 1.0)))
            )
            n[i] = (size[i] if poisson else np.floor(size[i])) if valid else 0.0
            p[i] = 1.0 if poisson else min(chance[i], 1.0 - chance[i]) if valid else 0.0
            odds[i] = 1.0 if poisson else p[i] / (1.0 - p[i])
            out[i] = 0.0 if valid else math.nan
            is_large = n[i] * p[i] > _MOST_INVERTED
            mass[i] = 0.0 if is_large else exp(-n[i] if poisson else n[i] * log1p(-p[i]))
            large += is_large
        if large < width:  # large means have no mass here, so their search ends at once
            for first in range(0, width, _TOGETHER):
                part = slice(first, min(first + _TOGETHER, width))
                _invert(u[part], mass[part], n[part], odds[part], 0.0 if poisson else 1.0, out[part])
        if large:
            places = u  # its draws are spent
            packed = 0
            for i in range(width):
                n[packed] = n[i]
                p[packed] = p[i]
                places[packed] = i
                packed += n[i] * p[i] > _MOST_INVERTED
            _reject(lanes, n, p, places, packed, poisson, out)
        for i in range(width):
            count[i] = np.floor(size[i]) - out[i] if (chance[i] > 0.5) & (not poisson) else out[i]


@lean_kernel
def fill_binomial(lanes: Array, n: Array, p: Array, out: Array) -> None:
    _fill_counts(lanes, n, p, False, out)


@lean_kernel
def fill_poisson(lanes: Array, mean: Array, out: Array) -> None:
    _fill_counts(lanes, mean, mean, True, out)


@lean_kernel
def fill_gamma(lanes: Array, shapes: Array, draws: Array) -> None:
    """Marsaglia and Tsang (2000). A shape under one is raised by one, and the draw scaled back."""
    z = scratch(BLOCK)
    u = scratch(BLOCK)
    d = scratch(BLOCK)
    places = scratch(BLOCK)
    for start in range(0, draws.size, BLOCK):
        shape = shapes[start : start + BLOCK]
        out = draws[start : start + BLOCK]
        count = out.size
        unusual = 0
        for i in range(count):
            usual = (shape[i] >= 1.0) & (shape[i] < math.inf)
            d[i] = (shape[i] if usual else shape[i] + 1.0 if 0.0 < shape[i] < 1.0 else 1.0) - 1.0 / 3.0
            places[i] = i
            unusual += not usual
        while count:
            fill_normal(lanes, z[:count])
            fill_uniform(lanes, u[:count])
            for i in range(count):
                step = z[i] / math.sqrt(9.0 * d[i])
                growth = step * (3.0 + step * (3.0 + step))
                accepted = (step > -1.0) & (
                    log(u[i]) < 0.5 * z[i] * z[i] + d[i] * (3.0 * log1p(step) - growth)
                )
                z[i] = d[i] * (1.0 + step) ** 3 if accepted else -1.0
            left = 0
            for i in range(count):
                out[int(places[i])] = z[i]
                places[left] = places[i]
                d[left] = d[i]
                left += z[i] < 0.0
            count = left
        if unusual:
            fill_uniform(lanes, u[: out.size])
            for i in range(out.size):
                scaled = out[i] * exp(log(u[i]) / shape[i]) if shape[i] < 1.0 else out[i]
                out[i] = scaled if (shape[i] >= 0.0) & (shape[i] < math.inf) else math.nan
