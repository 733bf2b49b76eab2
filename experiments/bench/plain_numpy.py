"""Batched NumPy and SciPy versions, written as a careful user would write them."""

from typing import Any

import numpy as np
from scipy import optimize, special

from experiments.bench.serve import Run
from pis.config.build import build_job
from pis.core.types import Array, Rng


def _model(data: str, model: Any) -> Any:
    """Only for its constants."""
    job = build_job({"model": model, "data": {"path": data}})
    return job.model.given(job.dataset(0))


def _systematic(weights: Array, rng: Rng) -> Array:
    return np.searchsorted(np.cumsum(weights)[:-1], (rng.random() + np.arange(len(weights))) / len(weights))


def rbpf(data: str, particles: int) -> Run:
    """With the optimal mode proposal and, like ours, a Kalman filter for each particle and mode."""
    y = np.load(data)
    model = _model(data, "maneuvering_target")
    A, B, Q, C, R = (np.array(by_mode)[:, None] for by_mode in zip(*model.modes, strict=True))
    everyone = np.arange(particles)

    def run(seed: int) -> list[float]:
        rng = np.random.default_rng(seed)
        means = np.zeros((particles, 4, 1))
        covs = np.tile(model.state_cov, (particles, 1, 1))
        modes = rng.integers(3, size=particles)
        weights = np.full(particles, 1 / particles)
        log_evidence = 0.0
        moments = []
        for row in y:
            if 1 / (weights @ weights) < particles / 2:
                chosen = _systematic(weights, rng)
                means = means[chosen]
                covs = covs[chosen]
                modes = modes[chosen]
                weights = np.full(particles, 1 / particles)
            centres = A @ means + B[..., None]
            predicted = A @ covs @ A.swapaxes(2, 3) + Q
            cross = C @ predicted
            innovations = row[:, None] - C @ centres
            spreads = cross @ C.swapaxes(2, 3) + R
            solved = np.linalg.solve(spreads, np.concatenate([innovations, cross], axis=3))
            scores = -0.5 * (
                (innovations * solved[..., :1]).sum(axis=(2, 3)) + np.linalg.slogdet(2 * np.pi * spreads)[1]
            )
            edges = np.cumsum(model.mode_transitions[modes].T * np.exp(scores), axis=0)
            modes = (edges[:-1] < rng.random(particles) * edges[-1]).sum(axis=0)
            change = cross[modes, everyone].swapaxes(1, 2) @ solved[modes, everyone]
            means = centres[modes, everyone] + change[..., :1]
            covs = predicted[modes, everyone] - change[..., 1:]
            log_evidence += np.log(weights @ edges[-1])
            weights = weights * edges[-1] / (weights @ edges[-1])
            mean = weights @ means[..., 0]
            moments.append([mean, weights @ ((means[..., 0] - mean) ** 2 + np.einsum("nii->ni", covs))])
        return [log_evidence, *np.mean(moments, axis=0)[:, 0]]

    return run


def mpmc(data: str, particles: int, count: int, noise_var: float) -> Run:
    """It is handed our starting point, whose search is timed on our side alone."""
    y = np.load(data) @ [1, 1j]
    times = np.arange(1, 26)
    amplitude_var = 5
    ridge = noise_var / amplitude_var
    keys = {"name": "sinusoids", "count": count, "noise_var": noise_var, "amplitude_var": amplitude_var}
    target = _model(data, keys).target(True)
    start = target.start("periodogram")
    sds = 0.1 * 0.1 ** np.arange(5)

    def log_likelihood(f: Array) -> Array:
        waves = np.exp(-2j * np.pi * f[:, :, None] * times)
        gram = waves @ waves.conj().swapaxes(1, 2) + ridge * np.eye(count)
        projections = waves @ y
        explained = (
            (projections.conj() * np.linalg.solve(gram, projections[..., None])[..., 0]).sum(axis=1).real
        )
        return explained / noise_var - np.linalg.slogdet(gram)[1]

    def run(seed: int) -> Array:
        rng = np.random.default_rng(seed)
        parents = np.tile(start, (particles, 1))
        shares = np.full((count, 5), 0.2)
        means = []
        for _ in range(20):
            kernels = (rng.random((particles, count, 1)) > np.cumsum(shares, axis=1)[:, :-1]).sum(axis=2)
            edges = np.pad(parents, ((0, 0), (1, 1)), constant_values=((0, 0), target.interval))
            low, high = (
                special.ndtr((side - parents) / sds[kernels]) for side in (edges[:, :-2], edges[:, 2:])
            )
            z = special.ndtri(low + (high - low) * rng.random(parents.shape))
            f = parents + sds[kernels] * z
            log_q = -(0.5 * z**2 + np.log(sds[kernels] * (high - low))).sum(axis=1)
            in_order = (np.diff(f, axis=1) >= 0).all(axis=1)
            weights = special.softmax(np.where(in_order, log_likelihood(f), -np.inf) - log_q)
            shares = 0.05 + 0.75 * np.array([np.bincount(column, weights, 5) for column in kernels.T])
            means.append(weights @ f)
            parents = f[_systematic(weights, rng)]
        return np.sort(np.mean(means, axis=0) % 1)

    return run


def eis_mt(data: str, particles: int) -> Run:
    """BFGS with the analytic gradient for each particle; the split is 1/2/4."""
    snapshots = np.load(data)
    root = _model(data, "temperature").prior_root
    rest = root[:, 1:]

    def terms(z: Array, centre: Array, y: Array) -> tuple[Array, Array, Array]:
        residuals = y - 0.9 * (centre + rest @ z)
        working = np.log(0.8 / 0.5) - 2 * residuals**2
        both = np.logaddexp(working, np.log(0.2 / np.sqrt(2.5)) - y**2 / 5)
        return both, np.exp(working - both), 3.6 * residuals

    def cost(z: Array, centre: Array, y: Array) -> tuple[float, Array]:
        both, share, slope = terms(z, centre, y)
        return z @ z / 2 - both.sum(), z - (share * slope) @ rest

    def solve(y: Array, rng: Rng) -> Array:
        points = []
        scores = []
        for draw in rng.standard_normal((particles, 3)):
            centre = 25 + draw[0] * root[:, 0]
            mode = optimize.minimize(cost, np.zeros(6), (centre, y), jac=True).x
            _, share, slope = terms(mode, centre, y)
            factor = np.linalg.cholesky(
                np.linalg.inv(np.eye(6) + (rest.T * share * (3.24 - (1 - share) * slope**2)) @ rest)
            )
            z = mode + factor[:, :2] @ draw[1:]
            points.append(centre + rest @ z)
            scores.append(draw[1:] @ draw[1:] / 2 + np.log(np.diag(factor)).sum() - cost(z, centre, y)[0])
        return special.softmax(scores) @ points

    def run(seed: int) -> Array:
        rng = np.random.default_rng(seed)
        return np.mean([solve(y, rng) for y in snapshots], axis=0)

    return run
