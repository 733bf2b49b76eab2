"""A triangular map that makes a population about standard normal, so that simple moves suit funnels and bananas.

Each coordinate is normal given those before it. Its mean is linear in them, and in the squares of a few leading ones;
its log-sd is quadratic in those leaders. Without leaders the map is a Cholesky factor.
"""

import numpy as np

from pis.core.types import Array

_MOST_LEADERS, _MOST_BENT = 2, 60
_LEAST_CORRELATION, _SIGNIFICANT = 0.2, 5.0  # high, since many points are near copies


def _standard(rows: Array) -> Array:
    rows = rows - rows.mean(axis=1, keepdims=True)
    return rows / (rows.std(axis=1, keepdims=True) + 1e-300)


def _leaders(u: Array, precision: Array) -> list[int]:
    """The coordinates that the others' residuals depend on, in size or through a bend."""
    size, count = u.shape
    if not 1 < size <= min(_MOST_BENT, count / 20):
        return []
    residuals, u = _standard(precision @ u).clip(-3, 3), u.clip(-3, 3)
    sizes = _standard(np.log(np.abs(residuals) + 0.02))
    links = np.maximum((u @ sizes.T) ** 2, (_standard(u * u) @ residuals.T) ** 2) / count**2
    np.fill_diagonal(links, 0.0)
    links[links < max(_LEAST_CORRELATION**2, 25 / count)] = 0.0
    chosen: list[int] = []
    while len(chosen) < _MOST_LEADERS and links.any():
        chosen.append(int(links.sum(axis=1).argmax()))
        links[chosen[-1]] = links[:, chosen[-1]] = 0.0
    return chosen


def _least_squares(y: Array, terms: Array, weights: Array | float, doubtful: int) -> Array:
    """Of the `doubtful` terms after the constant, those that chance explains are dropped: they would spoil the tails."""
    gram, sums = (terms * weights) @ terms.T + 1e-9 * np.eye(len(terms)), (terms * weights) @ y
    inverse = np.linalg.inv(gram)
    fitted, kept = inverse @ sums, np.ones(len(terms), bool)
    chance = _SIGNIFICANT**2 * np.mean(weights * (y - fitted @ terms) ** 2) * np.diag(inverse)
    kept[1 : 1 + doubtful] = (fitted**2 > chance)[1 : 1 + doubtful]
    fitted[~kept], fitted[kept] = 0.0, np.linalg.solve(gram[np.ix_(kept, kept)], sums[kept])
    return fitted


def _regress(y: Array, for_mean: Array, for_scale: Array) -> tuple[Array, Array]:
    """Weighted least squares for the mean, in turn with the log-sd's from the absolute residuals' logs."""
    sds, floor, doubtful = np.ones(len(y)), 1e-12, len(for_scale) - 1
    for _ in range(3):
        mean = _least_squares(y, for_mean, sds.min() ** 2 / sds**2, doubtful)
        residuals = np.abs(y - mean @ for_mean)
        scale = _least_squares(np.log(residuals + floor), for_scale, 1.0, doubtful)
        sds = np.exp(scale @ for_scale)
        floor = 0.2 * sds
    scale[0] += 0.5 * np.log(np.mean((residuals / sds) ** 2) + 1e-12)
    return mean, scale


class Transport:
    """Points are (size, n). It is fitted to points of equal weight."""

    def __init__(self, points: Array, least_sd: Array, may_bend: bool) -> None:
        size, count = points.shape
        self.centre, self.spread = (
            points.mean(axis=1, keepdims=True),
            np.hypot(points.std(axis=1), least_sd)[:, None],
        )
        u = (points - self.centre) / self.spread
        # The ridge keeps the fit usable with fewer points than dimensions.
        cov = u @ u.T / count
        cov += np.diag(np.maximum(1 - np.diag(cov), 0) + (1e-10 if count > 10 * size else 1 / count))
        precision = np.linalg.inv(cov)
        self.narrowing = (
            np.abs(np.diag(precision)) ** -0.5
        )  # each coordinate's sd given the others, over its own
        self.leaders = _leaders(u, precision) if may_bend else []
        if self.leaders:
            self._bend(u)
        else:
            self.root = np.linalg.cholesky(cov)
            self.whitener = np.linalg.inv(self.root)

    def _terms(self, u: Array) -> tuple[Array, Array]:
        """For the mean and for the log-sd: 1, then each leader's. The log-sd is held level far beyond the population."""
        leading, ones = u[self.leaders], np.ones((1, u.shape[1]))
        held = leading.clip(-5, 5)
        return np.vstack([ones, leading**2]), np.vstack(
            [ones, np.stack([held, held**2], axis=1).reshape(-1, u.shape[1])]
        )

    def _bend(self, u: Array) -> None:
        order = self.leaders + [k for k in range(len(u)) if k not in self.leaders]
        squares, scales = self._terms(u)
        self.whitener, self.bends, self.scales = (
            np.eye(len(u)),
            np.zeros((len(u), len(squares))),
            np.zeros((len(u), len(scales))),
        )
        for place, k in enumerate(order):
            known = min(place, len(self.leaders))
            mean, self.scales[k, : 1 + 2 * known] = _regress(
                u[k], np.vstack([squares[: 1 + known], u[order[:place]]]), scales[: 1 + 2 * known]
            )
            self.bends[k, : 1 + known], self.whitener[k, order[:place]] = (
                mean[: 1 + known],
                -mean[1 + known :],
            )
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
        if not self.leaders:
            return self.centre + self.spread * (self.root @ z), 0.0
        u, first = np.zeros_like(z), self.leaders
        for rows in [first] * len(first) + [list(range(len(z)))]:  # each pass settles one more leader
            squares, scales = self._terms(u)
            log_sds = self.scales[rows] @ scales
            u[rows] = self.root[np.ix_(rows, rows)] @ (self.bends[rows] @ squares + z[rows] * np.exp(log_sds))
        return self.centre + self.spread * u, log_sds.sum(axis=0)
