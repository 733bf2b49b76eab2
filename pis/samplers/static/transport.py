"""A triangular map that makes a population about standard normal, so that simple moves suit funnels and bananas.

Each coordinate is normal given those before it. Its mean is linear in them, and in the squares of a few *leaders*; its
log-sd is quadratic in those leaders. Without leaders the map is a Cholesky factor. Such maps serve MCMC in Parno and
Marzouk (2018). Here `u` is the points with each coordinate standardised, and `z` their normal scores.
"""

import numpy as np

from pis.core.types import Array
from pis.samplers.static.mixtures import TINY

_MOST_LEADERS = 2
_MOST_BENT = 60  # coordinates; each costs several regressions on all those before it
_LEAST_POINTS_TO_BEND = 20  # for each coordinate
_LEAST_CORRELATION = 0.2  # a weaker link is not worth a bend
_SIGNIFICANT = 5.0  # standard errors; high, since many points are near copies
_CLIPPED = 3  # sds, so that no outlier makes a leader
_LEVEL_BEYOND = 5  # sds of a leader, past which a quadratic log-sd would explode

# A residual near zero would rule a fit to logs, so this share of its sd is added to its size.
_FLOOR_FOR_LINKS = 0.02
_FLOOR_FOR_FITS = 0.2
_FIRST_FLOOR = 1e-12  # before any sd is known
_ALTERNATIONS = 3  # between the fits of the mean and of the log-sd
_GRAM_RIDGE = 1e-9
_COV_RIDGE = 1e-10
_AMPLE_POINTS = 10  # for each coordinate; with fewer, the covariance needs a real ridge


def _standard(rows: Array) -> Array:
    rows = rows - rows.mean(axis=1, keepdims=True)
    return rows / (rows.std(axis=1, keepdims=True) + TINY)


def _correlations(u: Array) -> Array:
    """With a unit diagonal at least, and a ridge that keeps them usable with fewer points than dimensions."""
    size, count = u.shape
    cov = u @ u.T / count
    ridge = _COV_RIDGE if count > _AMPLE_POINTS * size else 1 / count
    return cov + np.diag(np.maximum(1 - np.diag(cov), 0) + ridge)


def _leaders(u: Array, precision: Array) -> list[int]:
    """The coordinates that the others' residuals depend on, in size or through a bend."""
    size, count = u.shape
    if not 1 < size <= min(_MOST_BENT, count / _LEAST_POINTS_TO_BEND):
        return []
    residuals = _standard(precision @ u).clip(-_CLIPPED, _CLIPPED)
    u = u.clip(-_CLIPPED, _CLIPPED)
    funnels = u @ _standard(np.log(np.abs(residuals) + _FLOOR_FOR_LINKS)).T
    bananas = _standard(u * u) @ residuals.T
    links = np.maximum(funnels**2, bananas**2) / count**2  # squared correlations
    np.fill_diagonal(links, 0.0)
    links[links < max(_LEAST_CORRELATION**2, _SIGNIFICANT**2 / count)] = 0.0
    leaders: list[int] = []
    while len(leaders) < _MOST_LEADERS and links.any():
        leader = int(links.sum(axis=1).argmax())
        leaders.append(leader)
        links[leader] = links[:, leader] = 0.0
    return leaders


def _least_squares(y: Array, terms: Array, weights: Array | float, doubtful: int) -> Array:
    """Of the `doubtful` terms after the constant, those that chance explains are dropped: they would spoil the tails."""
    weighted = terms * weights
    gram = weighted @ terms.T + _GRAM_RIDGE * np.eye(len(terms))
    sums = weighted @ y
    inverse = np.linalg.inv(gram)
    with_all = inverse @ sums
    chance = _SIGNIFICANT**2 * np.mean(weights * (y - with_all @ terms) ** 2) * np.diag(inverse)
    kept = np.ones(len(terms), bool)
    kept[1 : 1 + doubtful] = (with_all**2 > chance)[1 : 1 + doubtful]
    coefficients = np.zeros(len(terms))
    coefficients[kept] = np.linalg.solve(gram[np.ix_(kept, kept)], sums[kept])
    return coefficients


def _regress(y: Array, for_mean: Array, for_scale: Array) -> tuple[Array, Array]:
    """Weighted least squares for the mean, in turn with the log-sd's from the absolute residuals' logs."""
    sds = np.ones(len(y))
    floor: Array | float = _FIRST_FLOOR
    doubtful = len(for_scale) - 1
    for _ in range(_ALTERNATIONS):
        mean = _least_squares(y, for_mean, sds.min() ** 2 / sds**2, doubtful)
        residuals = np.abs(y - mean @ for_mean)
        scale = _least_squares(np.log(residuals + floor), for_scale, 1.0, doubtful)
        sds = np.exp(scale @ for_scale)
        floor = _FLOOR_FOR_FITS * sds
    scale[0] += 0.5 * np.log(np.mean((residuals / sds) ** 2) + _FIRST_FLOOR)  # to a unit variance
    return mean, scale


class Transport:
    """Points are (size, n). It is fitted to points of equal weight."""

    def __init__(self, points: Array, least_sd: Array, may_bend: bool) -> None:
        self.centre = points.mean(axis=1, keepdims=True)
        self.spread = np.hypot(points.std(axis=1), least_sd)[:, None]
        u = (points - self.centre) / self.spread
        cov = _correlations(u)
        precision = np.linalg.inv(cov)
        # Each coordinate's sd given the others, over its own.
        self.narrowing = np.abs(np.diag(precision)) ** -0.5
        self.leaders = _leaders(u, precision) if may_bend else []
        if self.leaders:
            self._bend(u)
        else:
            self.root: Array = np.linalg.cholesky(cov)
            self.whitener: Array = np.linalg.inv(self.root)

    def _terms(self, u: Array) -> tuple[Array, Array]:
        """For the mean: 1, then each leader's square. For the log-sd: 1, then each leader and its square."""
        ones = np.ones((1, u.shape[1]))
        leading = u[self.leaders]
        held = leading.clip(-_LEVEL_BEYOND, _LEVEL_BEYOND)
        in_pairs = np.stack([held, held**2], axis=1).reshape(-1, u.shape[1])
        return np.vstack([ones, leading**2]), np.vstack([ones, in_pairs])

    def _bend(self, u: Array) -> None:
        """Regress each coordinate on those before it, leaders first."""
        size = len(u)
        order = self.leaders + [k for k in range(size) if k not in self.leaders]
        squares, scales = self._terms(u)
        self.whitener = np.eye(size)
        self.bends = np.zeros((size, len(squares)))
        self.scales = np.zeros((size, len(scales)))
        for place, k in enumerate(order):
            earlier = order[:place]
            known_leaders = min(place, len(self.leaders))
            bend_terms = 1 + known_leaders
            scale_terms = 1 + 2 * known_leaders
            mean, scale = _regress(u[k], np.vstack([squares[:bend_terms], u[earlier]]), scales[:scale_terms])
            self.bends[k, :bend_terms] = mean[:bend_terms]
            self.whitener[k, earlier] = -mean[bend_terms:]
            self.scales[k, :scale_terms] = scale
        self.root = np.linalg.inv(self.whitener)

    def forward(self, points: Array) -> tuple[Array, Array | float]:
        """The normal scores, and log |d points / d scores| but for a constant."""
        u = (points - self.centre) / self.spread
        if not self.leaders:
            return self.whitener @ u, 0.0
        squares, scales = self._terms(u)
        log_sds = self.scales @ scales
        return (self.whitener @ u - self.bends @ squares) * np.exp(-log_sds), log_sds.sum(axis=0)

    def backward(self, z: Array) -> tuple[Array, Array | float]:
        """The points, and the same log-volume."""
        if not self.leaders:
            return self.centre + self.spread * (self.root @ z), 0.0
        u = np.zeros_like(z)
        for _ in self.leaders:  # each pass settles one more
            self._solve(z, u, self.leaders)
        log_sds = self._solve(z, u, list(range(len(z))))
        return self.centre + self.spread * u, log_sds.sum(axis=0)

    def _solve(self, z: Array, u: Array, rows: list[int]) -> Array:
        """Set these rows of u, given its leaders as they stand. Returns their log-sds."""
        squares, scales = self._terms(u)
        log_sds = self.scales[rows] @ scales
        u[rows] = self.root[np.ix_(rows, rows)] @ (self.bends[rows] @ squares + z[rows] * np.exp(log_sds))
        return log_sds
