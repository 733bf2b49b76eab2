"""The draws of numpy.random.Generator, made from five primitive ones.

Each takes as many primitive draws on every path, so that a block of particles can take them together. A parameter
that NumPy rejects is an error, and so is a NaN.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pis.own.compiled.subset.library import elementwise, flat, is_whole, numpy_sum, require, scipy_softmax

_MOST_COUNTED = 1e18  # the kernels of counts give NaN from here on
_MOST_CHOICES = 2.0**52  # a uniform draw has this many values
_LARGEST_INT64 = 2.0**63 - 1024  # as a float; NumPy's geometric draws stop at the largest
_MULTINOMIAL_SLACK = 1e-9  # for rounding in chances that should add up to one
_CHOICE_SLACK = 2.0**-26  # NumPy's
_LEAST_PIVOT = 1e-13  # as a share of the variance; a smaller one is rounding
_COVARIANCE_SLACK = 1e-6  # as a correlation; dropping such a pivot costs up to its square root


def _sized(draw: Callable[..., Any], size: Any, *parameters: Any) -> Any:
    """A draw of one number, for each item of the size or of the broadcast parameters."""
    if size is None:
        if sum([np.ndim(parameter) for parameter in parameters]) == 0:
            return draw(*parameters)
        return elementwise(draw, *parameters)
    places = np.zeros(size)
    drawn = elementwise(lambda _, *numbers: draw(*numbers), places, *parameters)
    require(
        np.ndim(drawn) == np.ndim(places) and len(flat(drawn)) == len(flat(places)),
        "a draw's parameters do not fit its size",
    )
    return drawn


def _repeated(draw: Callable[[], Any], size: Any) -> Any:
    """A draw that may be a vector, for each item of the size."""
    if size is None:
        return draw()
    places = np.zeros(size)
    drawn = np.array([draw() for _ in flat(places)])
    return drawn.reshape(places.shape + drawn.shape[1:])


def _cholesky(cov: Any) -> Any:
    """A variable that the earlier ones decide gets a column of zeros."""
    count = len(cov)
    root = np.zeros((count, count))

    def unexplained(i: int, j: int) -> Any:
        return cov[i][j] - sum([root[i, k] * root[j, k] for k in range(min(i, j) + 1)])

    for j in range(count):
        pivot = unexplained(j, j)
        inverse_sd = 1 / np.sqrt(pivot if pivot > _LEAST_PIVOT * abs(cov[j][j]) else math.inf)
        for i in range(j, count):
            root[i, j] = unexplained(i, j) * inverse_sd
    sds = [np.sqrt(abs(cov[k][k])) for k in range(count)]
    is_valid = True
    for i in range(count):
        for j in range(count):
            is_valid = is_valid & (abs(unexplained(i, j)) <= _COVARIANCE_SLACK * sds[i] * sds[j])
    require(
        is_valid,
        "rng.multivariate_normal needs a cov that is symmetric and positive semi-definite",
        may_be_overflow=True,
    )
    return root


class Draws:
    """A subclass supplies the five primitives, which are given only valid parameters."""

    def _normal(self) -> float:
        raise NotImplementedError

    def _uniform(self) -> float:
        """Strictly between 0 and 1."""
        raise NotImplementedError

    def _gamma(self, shape: float) -> float:
        raise NotImplementedError

    def _poisson(self, lam: float) -> int:
        raise NotImplementedError

    def _binomial(self, n: float, p: float) -> int:
        raise NotImplementedError

    def _exponential(self) -> float:
        return -math.log(self._uniform())

    def _log_gamma(self, shape: float) -> Any:
        """The log of a gamma draw, where the draw itself might underflow (Marsaglia and Tsang 2000, section 6)."""
        return np.log(self._gamma(shape + 1)) - np.divide(self._exponential(), abs(shape))

    # From the normal

    def standard_normal(self, size: Any = None) -> Any:
        return _sized(lambda: self._normal(), size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        def draw(loc: float, scale: float) -> float:
            require(
                (loc == loc) & (scale >= 0),
                "rng.normal needs scale >= 0, and a loc that is not NaN",
                may_be_overflow=True,
            )
            return float(loc + scale * self._normal())

        return _sized(draw, size, loc, scale)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        def draw(mean: float, sigma: float) -> float:
            require(
                (mean == mean) & (sigma >= 0),
                "rng.lognormal needs sigma >= 0, and a mean that is not NaN",
                may_be_overflow=True,
            )
            return float(np.exp(mean + sigma * self._normal()))

        return _sized(draw, size, mean, sigma)

    def wald(self, mean: Any, scale: Any, size: Any = None) -> Any:
        def draw(mean: float, scale: float) -> float:
            """Michael, Schucany and Haas (1976). Their two roots are mean / ratio and mean * ratio."""
            require(
                (mean > 0) & (mean < math.inf) & (scale > 0),
                "rng.wald needs a finite mean > 0, and scale > 0",
                may_be_overflow=True,
            )
            half = 0.5 * mean / scale * self._normal() ** 2
            ratio = 1 + half + np.sqrt(half) * np.sqrt(half + 2)
            is_lower = self._uniform() * (1 + ratio) <= ratio
            return float(mean / ratio if is_lower else mean * ratio)

        return _sized(draw, size, mean, scale)

    def multivariate_normal(self, mean: Any, cov: Any, size: Any = None) -> Any:
        require(
            np.ndim(mean) == 1 and np.ndim(cov) == 2 and len(mean) == len(cov) == np.shape(cov)[1],
            "rng.multivariate_normal needs a vector as mean, and a square cov of its length",
        )
        for centre in mean:
            require(centre == centre, "rng.multivariate_normal's mean has a NaN", may_be_overflow=True)
        root = _cholesky(cov)

        def draw() -> Any:
            noise = [self._normal() for _ in mean]
            shifts = [sum([root[i, k] * noise[k] for k in range(i + 1)]) for i in range(len(mean))]
            return np.add(mean, shifts)

        return _repeated(draw, size)

    # From the uniform, by inversion

    def random(self, size: Any = None) -> Any:
        return _sized(lambda: self._uniform(), size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        def draw(low: float, high: float) -> float:
            width = high - low
            require(
                (width >= 0) & (width < math.inf),
                "rng.uniform needs low <= high, both finite",
                may_be_overflow=True,
            )
            return float(low + width * self._uniform())

        return _sized(draw, size, low, high)

    def standard_exponential(self, size: Any = None) -> Any:
        return _sized(lambda: self._exponential(), size)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        def draw(scale: float) -> float:
            require(scale >= 0, "rng.exponential needs scale >= 0", may_be_overflow=True)
            return float(scale * self._exponential())

        return _sized(draw, size, scale)

    def laplace(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        def draw(loc: float, scale: float) -> float:
            require(
                (loc == loc) & (scale >= 0),
                "rng.laplace needs scale >= 0, and a loc that is not NaN",
                may_be_overflow=True,
            )
            u = self._uniform()
            distance = -math.log(2 * min(u, 1 - u))
            return float(loc + scale * (-distance if u < 0.5 else distance))

        return _sized(draw, size, loc, scale)

    def logistic(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        def draw(loc: float, scale: float) -> float:
            require(
                (loc == loc) & (scale >= 0),
                "rng.logistic needs scale >= 0, and a loc that is not NaN",
                may_be_overflow=True,
            )
            u = self._uniform()
            return float(loc + scale * math.log(u / (1 - u)))

        return _sized(draw, size, loc, scale)

    def gumbel(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        def draw(loc: float, scale: float) -> float:
            require(
                (loc == loc) & (scale >= 0),
                "rng.gumbel needs scale >= 0, and a loc that is not NaN",
                may_be_overflow=True,
            )
            return float(loc - scale * math.log(self._exponential()))

        return _sized(draw, size, loc, scale)

    def standard_cauchy(self, size: Any = None) -> Any:
        return _sized(lambda: math.tan(math.pi * (self._uniform() - 0.5)), size)

    def weibull(self, a: Any, size: Any = None) -> Any:
        def draw(a: float) -> float:
            require(a >= 0, "rng.weibull needs a >= 0", may_be_overflow=True)
            drawn = np.exp(np.log(self._exponential()) / a)
            return float(drawn if a > 0 else 0.0)

        return _sized(draw, size, a)

    def pareto(self, a: Any, size: Any = None) -> Any:
        def draw(a: float) -> float:
            require(a > 0, "rng.pareto needs a > 0", may_be_overflow=True)
            return float(np.expm1(self._exponential() / a))

        return _sized(draw, size, a)

    def rayleigh(self, scale: Any = 1.0, size: Any = None) -> Any:
        def draw(scale: float) -> float:
            require(scale >= 0, "rng.rayleigh needs scale >= 0", may_be_overflow=True)
            return float(scale * np.sqrt(2 * self._exponential()))

        return _sized(draw, size, scale)

    def triangular(self, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
        def draw(left: float, mode: float, right: float) -> float:
            width = right - left
            require(
                (left <= mode) & (mode <= right) & (width > 0) & (width < math.inf),
                "rng.triangular needs left <= mode <= right and left < right, all finite",
                may_be_overflow=True,
            )
            u = self._uniform()
            rising = left + np.sqrt(u * width * (mode - left))
            falling = right - np.sqrt((1 - u) * width * (right - mode))
            return float(rising if u * width <= mode - left else falling)

        return _sized(draw, size, left, mode, right)

    # From the gamma. `abs` turns a shape of -0.0, which the kernel cannot take, into 0.0.

    def standard_gamma(self, shape: Any, size: Any = None) -> Any:
        def draw(shape: float) -> float:
            require(
                (shape >= 0) & (shape < math.inf),
                "rng.standard_gamma needs a finite shape >= 0",
                may_be_overflow=True,
            )
            return self._gamma(abs(shape))

        return _sized(draw, size, shape)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        def draw(shape: float, scale: float) -> float:
            require(
                (shape >= 0) & (shape < math.inf) & (scale >= 0),
                "rng.gamma needs a finite shape >= 0, and scale >= 0",
                may_be_overflow=True,
            )
            return float(scale * self._gamma(abs(shape)))

        return _sized(draw, size, shape, scale)

    def chisquare(self, df: Any, size: Any = None) -> Any:
        def draw(df: float) -> float:
            require((df > 0) & (df < math.inf), "rng.chisquare needs a finite df > 0", may_be_overflow=True)
            return 2 * self._gamma(df / 2)

        return _sized(draw, size, df)

    def standard_t(self, df: Any, size: Any = None) -> Any:
        def draw(df: float) -> float:
            require((df > 0) & (df < math.inf), "rng.standard_t needs a finite df > 0", may_be_overflow=True)
            return float(self._normal() * np.sqrt(np.divide(df / 2, self._gamma(df / 2))))

        return _sized(draw, size, df)

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        def draw(a: float, b: float) -> float:
            require(
                (a > 0) & (b > 0) & (a + b < math.inf),
                "rng.beta needs a > 0 and b > 0, both finite",
                may_be_overflow=True,
            )
            log_odds = self._log_gamma(a) - self._log_gamma(b)
            lesser_odds = np.exp(-abs(log_odds))
            return float((1.0 if log_odds > 0 else lesser_odds) / (1 + lesser_odds))

        return _sized(draw, size, a, b)

    def dirichlet(self, alpha: Any, size: Any = None) -> Any:
        require(np.ndim(alpha) == 1, "rng.dirichlet needs a vector as alpha")
        total = numpy_sum(alpha)
        is_valid = (total > 0) & (total < math.inf)
        for shape in alpha:
            is_valid = is_valid & (shape >= 0)
        require(
            is_valid, "rng.dirichlet needs a finite alpha >= 0 that is not all zero", may_be_overflow=True
        )
        return _repeated(lambda: scipy_softmax([self._log_gamma(shape) for shape in alpha]), size)

    # Whole numbers

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        def draw(lam: float) -> int:
            require(
                (lam >= 0) & (lam < _MOST_COUNTED), "rng.poisson needs 0 <= lam < 1e18", may_be_overflow=True
            )
            return self._poisson(lam)

        return _sized(draw, size, lam)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        def draw(n: float, p: float) -> int:
            require(
                (n >= 0) & (n < _MOST_COUNTED) & is_whole(n) & (p >= 0) & (p <= 1),
                "rng.binomial needs a whole n with 0 <= n < 1e18, and 0 <= p <= 1",
                may_be_overflow=True,
            )
            return self._binomial(n, p)

        return _sized(draw, size, n, p)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        def draw(n: float, p: float) -> int:
            most_gamma = 2 * n + 50  # exceeded with a chance under exp(-25), by Chernoff's bound
            require(
                (n > 0) & (p > 0) & (p <= 1) & (most_gamma * (1 - p) < _MOST_COUNTED * p),
                "rng.negative_binomial needs n > 0 and 0 < p <= 1, with counts well below 1e18",
                may_be_overflow=True,
            )
            return self._poisson(self._gamma(n) * (1.0 / p - 1.0))

        return _sized(draw, size, n, p)

    def geometric(self, p: Any, size: Any = None) -> Any:
        def draw(p: float) -> int:
            require((p > 0) & (p <= 1), "rng.geometric needs 0 < p <= 1", may_be_overflow=True)
            failures = self._exponential() / -np.log1p(-p)
            return int(min(failures, _LARGEST_INT64)) + 1

        return _sized(draw, size, p)

    def integers(self, low: Any, high: Any = None, size: Any = None, *, endpoint: bool = False) -> Any:
        def draw(low: float, high: float) -> int:
            count = np.trunc(high) - np.trunc(low) + int(endpoint)  # NumPy drops the bounds' fractions
            require(
                (count >= 1) & (count <= _MOST_CHOICES),
                "rng.integers needs low < high, at most 2**52 apart",
                may_be_overflow=True,
            )
            return int(low) + int(count * self._uniform())

        if high is None:
            return _sized(draw, size, 0, low)
        return _sized(draw, size, low, high)

    def _weighted_place(self, p: Any) -> int:
        total = 0.0
        is_valid = True
        for k in range(len(p)):
            total += p[k]
            is_valid = is_valid & (p[k] >= 0)
        require(
            is_valid & (abs(total - 1) <= _CHOICE_SLACK),
            "rng.choice needs p >= 0, adding up to 1",
            may_be_overflow=True,
        )
        point = total * self._uniform()
        passed = 0.0
        place = 0
        for k in range(len(p) - 1):
            passed += p[k]
            place += int(passed <= point)
        return place

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Any:
        require(size is None or replace, "rng.choice cannot be compiled with replace=False")
        count = a if np.ndim(a) == 0 else len(a)
        require(
            (count >= 1) & (count <= _MOST_CHOICES) & is_whole(count),
            "rng.choice needs as a some items, or a whole number from 1 to 2**52",
            may_be_overflow=True,
        )
        if p is not None:
            require(np.ndim(p) == 1 and len(p) == count, "rng.choice needs one p for each item of a")

        def draw() -> Any:
            place = int(count * self._uniform()) if p is None else self._weighted_place(p)
            return place if np.ndim(a) == 0 else a[place]

        return _repeated(draw, size)

    def _multinomial(self, n: float, pvals: Any) -> Any:
        """Each count is binomial given those before it, and the last takes what is left."""
        shares = [pvals[k] for k in range(len(pvals) - 1)]
        is_valid = (n >= 0) & (n < _MOST_COUNTED) & is_whole(n)
        room = 1.0
        for share in shares:
            is_valid = is_valid & (share >= 0)
            room = room - share
        last = pvals[-1]  # often written as one minus the others, so it has their slack
        require(
            is_valid & (room > -_MULTINOMIAL_SLACK) & (last > -_MULTINOMIAL_SLACK) & (last <= 1),
            "rng.multinomial needs a whole n with 0 <= n < 1e18, and pvals >= 0 that add up to at most 1",
            may_be_overflow=True,
        )
        counts = []
        left = int(n)
        room = 1.0
        for share in shares:
            count = self._binomial(left, share / max(room, share + 1e-300))
            counts.append(count)
            left = left - count
            room = room - share
        counts.append(left)
        return np.array(counts)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        require(np.ndim(pvals) > 0 and np.shape(pvals)[-1] > 0, "rng.multinomial needs a vector as pvals")
        if np.ndim(n) == 0 and np.ndim(pvals) == 1:
            return _repeated(lambda: self._multinomial(n, pvals), size)
        width = np.shape(pvals)[-1]
        rows = np.array(pvals).reshape((-1, width))
        row_numbers = np.array(list(range(len(rows)))).reshape(np.shape(pvals)[:-1])
        totals = _sized(lambda total, _: total, size, n, row_numbers)
        places = flat(_sized(lambda _, place: place, size, n, row_numbers))
        counts = [self._multinomial(total, rows[places[k]]) for k, total in enumerate(flat(totals))]
        return np.array(counts).reshape((*np.shape(totals), width))
