"""The `rng` of own models: a NumPy Generator whose large draws go to the vectorised kernels.

It keeps no state but its bit generator's. Whatever is unusual or invalid goes to NumPy, and so do small draws.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pis.core.draws import fill_binomial, fill_gamma, fill_poisson
from pis.core.random import fill_seeded, seed_lanes
from pis.core.types import Array

_LEAST = 200
_SAFE_MEAN = 9e18  # NumPy refuses a Poisson mean a little above it


def _shape(size: Any, *parameters: Any) -> tuple[int, ...] | None:
    """Of the result, if it is large and the arguments are plain."""
    shapes = [
        each.shape
        for each in parameters
        if type(each) is np.ndarray and each.ndim and each.dtype.kind in "if" and each.itemsize <= 8
    ]
    if len(shapes) + sum(isinstance(each, int | float | np.integer) for each in parameters) < len(parameters):
        return None
    if size is not None:
        shapes.insert(0, size if type(size) is tuple else (size,))
        if not all(type(length) is int and length > 0 for length in shapes[0]):
            return None
    if not shapes or math.prod(shapes[0]) < _LEAST or shapes.count(shapes[0]) < len(shapes):
        return None
    return shapes[0]


def _least(value: Any) -> Any:
    return value.min() if type(value) is np.ndarray else value


def _doubles(value: Any) -> Any:
    """NumPy computes in these whatever it is given; small integers would wrap, and short floats round."""
    return value.astype(float, copy=False) if type(value) is np.ndarray else float(value)


def _is_unsigned(value: Any) -> bool:
    """As NumPy asks of a scale or shape: it refuses even -0.0."""
    least = _least(value)
    return bool(least > 0 or (least == 0 and not np.signbit(value).any()))


class FastGenerator(np.random.Generator):
    def __reduce__(self) -> tuple[Any, ...]:
        return FastGenerator, (self.bit_generator,)

    def _plain(self, normal: bool, size: Any, dtype: Any, out: Any) -> Any:
        if (
            size is None
            or dtype is not np.float64
            or out is not None
            or (drawn := np.empty(size)).size < _LEAST
        ):
            return (super().standard_normal if normal else super().random)(size, dtype, out)
        fill_seeded(self.bit_generator.random_raw(4), normal, drawn.ravel())
        return drawn

    def _valid(self, fill: Callable[..., None], size: Any, *parameters: Any) -> Array | None:
        if not (shape := _shape(size, *parameters)):
            return None
        drawn = np.empty(shape)
        fill(
            seed_lanes(self),
            *(np.full(shape, each, float).ravel() for each in parameters),
            drawn.ravel(),
        )
        return None if math.isnan(drawn.item(drawn.argmax())) else drawn

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:  # type: ignore[override]
        return self._plain(True, size, dtype, out)

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:  # type: ignore[override]
        return self._plain(False, size, dtype, out)

    def standard_gamma(self, shape: Any, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:  # type: ignore[override]
        is_plain = dtype is np.float64 and out is None and _shape(size, shape) and _is_unsigned(shape)
        drawn = self._valid(fill_gamma, size, shape) if is_plain else None
        return super().standard_gamma(shape, size, dtype, out) if drawn is None else drawn

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:  # type: ignore[override]
        if (shape := _shape(size, loc, scale)) and _is_unsigned(scale):
            return loc + scale * self.standard_normal(shape)
        return super().normal(loc, scale, size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:  # type: ignore[override]
        if shape := _shape(size, low, high):
            width = _doubles(high) - _doubles(low)
            if _is_unsigned(width) and np.isfinite(width).all():
                return low + width * self.random(shape)
        return super().uniform(low, high, size)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:  # type: ignore[override]
        if (shape := _shape(size, scale)) and _is_unsigned(scale):
            return np.log(self.random(shape)) * -_doubles(scale)
        return super().exponential(scale, size)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:  # type: ignore[override]
        if (whole := _shape(size, shape, scale)) and _is_unsigned(scale):
            return scale * self.standard_gamma(shape, whole)
        return super().gamma(shape, scale, size)

    def standard_t(self, df: Any, size: Any = None) -> Any:  # type: ignore[override]
        if (shape := _shape(size, df)) and _least(df) > 0.1 and np.isfinite(df).all():
            half = _doubles(df) / 2
            return self.standard_normal(shape) * np.sqrt(half / self.standard_gamma(half, shape))
        return super().standard_t(df, size)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:  # type: ignore[override]
        drawn = self._valid(fill_poisson, size, lam)
        return super().poisson(lam, size) if drawn is None else drawn.astype(np.int64)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:  # type: ignore[override]
        drawn = self._valid(fill_binomial, size, n, p) if np.asarray(n).dtype.kind == "i" else None
        return super().binomial(n, p, size) if drawn is None else drawn.astype(np.int64)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:  # type: ignore[override]
        if (shape := _shape(size, n, p)) and _least(n) > 0 and _least(p) > 0:
            successes = _doubles(n)
            chance = _doubles(p)
            odds = (1 - chance) / chance
            highest_mean = odds * (successes + 10 * np.sqrt(successes))  # as NumPy bounds it
            if _least(odds) >= 0 and highest_mean.max() < _SAFE_MEAN:
                return self.poisson(self.standard_gamma(successes, shape) * odds)
        return super().negative_binomial(n, p, size)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:  # type: ignore[override]
        """Each count is binomial given those before it, and the last takes what is left."""
        chances = np.asarray(pvals, float)
        shape = (
            chances.ndim and chances.size and _shape(size, n, chances[..., 0] if chances.ndim > 1 else 0.0)
        )
        if (
            not shape
            or np.asarray(n).dtype.kind != "i"
            or _least(n) < 0
            or not 0 <= chances.min() <= chances.max() <= 1
            or chances[..., :-1].sum(axis=-1).max() > 1 + 1e-12
        ):
            return super().multinomial(n, pvals, size)
        counts, left, room = np.empty((chances.shape[-1], *shape), np.int64), n, np.ones(shape)
        for count, chance in zip(counts[:-1], np.moveaxis(chances, -1, 0), strict=False):
            count[:] = self.binomial(left, chance / np.maximum(room, chance + 1e-300))
            left, room = left - count, room - chance
        counts[-1] = left
        return np.moveaxis(counts, 0, -1)
