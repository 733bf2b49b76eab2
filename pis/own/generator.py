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

_FEWEST_DRAWS = 200  # below this, calling a kernel costs more than it saves
_SAFE_MEAN = 9e18  # NumPy refuses a Poisson mean a little above it
_SAFE_SDS = 10  # NumPy bounds a negative binomial's Poisson mean this far above its average
_LEAST_DEGREES = 0.1  # of Student's t; with fewer, the gamma draw in its denominator may underflow
_SUM_TOLERANCE = 1e-12  # NumPy's, for a multinomial's chances
_TINY = 1e-300  # keeps 0 / 0 away


def _shape(size: Any, *parameters: Any) -> tuple[int, ...] | None:
    """Of the result, if it is large and the arguments are plain numbers, or arrays of that very shape."""
    shapes = []
    if size is not None:
        shapes.append(size if type(size) is tuple else (size,))
        if not all(type(length) is int and length > 0 for length in shapes[0]):
            return None
    for value in parameters:
        if type(value) is np.ndarray and value.ndim and value.dtype.kind in "if" and value.itemsize <= 8:
            shapes.append(value.shape)
        elif not isinstance(value, int | float | np.integer):
            return None
    if len(set(shapes)) != 1 or math.prod(shapes[0]) < _FEWEST_DRAWS:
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


def _multinomial_shape(n: Any, chances: Array, size: Any) -> tuple[int, ...] | None:
    """Of one category's counts, if it is large and the arguments are plain and valid."""
    if not chances.ndim or not chances.size:
        return None
    shape = _shape(size, n, chances[..., 0]) if chances.ndim > 1 else _shape(size, n)
    if not shape or np.asarray(n).dtype.kind != "i" or _least(n) < 0:
        return None
    in_range = 0 <= chances.min() <= chances.max() <= 1
    return shape if in_range and chances[..., :-1].sum(axis=-1).max() <= 1 + _SUM_TOLERANCE else None


class FastGenerator(np.random.Generator):
    def __reduce__(self) -> tuple[Any, ...]:
        return FastGenerator, (self.bit_generator,)

    def _standard(self, size: Any, dtype: Any, out: Any, *, normal: bool) -> Any:
        """Standard normals, or else uniforms."""
        if size is not None and dtype is np.float64 and out is None:
            drawn = np.empty(size)
            if drawn.size >= _FEWEST_DRAWS:
                fill_seeded(self.bit_generator.random_raw(4), normal, drawn.ravel())
                return drawn
        numpys = super().standard_normal if normal else super().random
        return numpys(size, dtype, out)

    def _by_kernel(self, fill: Callable[..., None], size: Any, *parameters: Any) -> Array | None:
        """None if the draw is NumPy's to make or to refuse. A kernel gives NaN for invalid parameters."""
        if not (shape := _shape(size, *parameters)):
            return None
        drawn = np.empty(shape)
        in_full = [np.full(shape, value, float).ravel() for value in parameters]
        fill(seed_lanes(self), *in_full, drawn.ravel())
        return None if math.isnan(drawn.item(drawn.argmax())) else drawn

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:  # type: ignore[override]
        return self._standard(size, dtype, out, normal=True)

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:  # type: ignore[override]
        return self._standard(size, dtype, out, normal=False)

    def standard_gamma(self, shape: Any, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:  # type: ignore[override]
        is_plain = dtype is np.float64 and out is None and _shape(size, shape) and _is_unsigned(shape)
        drawn = self._by_kernel(fill_gamma, size, shape) if is_plain else None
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
        if (drawn_shape := _shape(size, shape, scale)) and _is_unsigned(scale):
            return scale * self.standard_gamma(shape, drawn_shape)
        return super().gamma(shape, scale, size)

    def standard_t(self, df: Any, size: Any = None) -> Any:  # type: ignore[override]
        if (shape := _shape(size, df)) and _least(df) > _LEAST_DEGREES and np.isfinite(df).all():
            half = _doubles(df) / 2
            return self.standard_normal(shape) * np.sqrt(half / self.standard_gamma(half, shape))
        return super().standard_t(df, size)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:  # type: ignore[override]
        drawn = self._by_kernel(fill_poisson, size, lam)
        return super().poisson(lam, size) if drawn is None else drawn.astype(np.int64)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:  # type: ignore[override]
        drawn = self._by_kernel(fill_binomial, size, n, p) if np.asarray(n).dtype.kind == "i" else None
        return super().binomial(n, p, size) if drawn is None else drawn.astype(np.int64)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:  # type: ignore[override]
        if (shape := _shape(size, n, p)) and _least(n) > 0 and _least(p) > 0:
            successes = _doubles(n)
            chance = _doubles(p)
            odds = (1 - chance) / chance
            highest_mean = odds * (successes + _SAFE_SDS * np.sqrt(successes))
            if _least(odds) >= 0 and highest_mean.max() < _SAFE_MEAN:
                return self.poisson(self.standard_gamma(successes, shape) * odds)
        return super().negative_binomial(n, p, size)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:  # type: ignore[override]
        """Each count is binomial given those before it, and the last takes what is left."""
        chances = np.asarray(pvals, float)
        if not (shape := _multinomial_shape(n, chances, size)):
            return super().multinomial(n, pvals, size)
        counts = np.empty((chances.shape[-1], *shape), np.int64)
        left = n
        chance_left = np.ones(shape)
        for count, chance in zip(counts[:-1], np.moveaxis(chances, -1, 0), strict=False):
            count[:] = self.binomial(left, chance / np.maximum(chance_left, chance + _TINY))
            left = left - count
            chance_left = chance_left - chance
        counts[-1] = left
        return np.moveaxis(counts, 0, -1)
