"""Panels from the models in panel_model/, and their likelihood and its maximum by code that shares nothing with pis.

A panel is an array (units, rows) of log-counts. r and sigma are shared, and one key, K or tau, is each unit's own.
"""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import minimize

from pis.core.types import Array, Rng

FOLDER = Path(__file__).with_name("panel_model")
TRUTH = {"r": 0.1, "sigma": 0.1, "K": 1.0, "tau": 0.1}  # panelPomp's
OWN_PRIORS: dict[str, Any] = {
    "K": {},
    "tau": {"K": None, "tau": ["lognormal", -2, 1]},
}  # changes to the model's

_LOG_K_SD = 0.5
_STEP = 1e-5


def simulated(units: int, rows: int, rng: Rng, r: Any, sigma: Any, K: Any, tau: Any) -> tuple[Array, Array]:
    """The states and the panel. Each key is a number, or has one for each unit."""
    kept = np.exp(-r)
    states = np.zeros((units, rows + 1))
    for t in range(rows):
        states[:, t + 1] = (1 - kept) * np.log(K) + kept * states[:, t] + sigma * rng.standard_normal(units)
    return states[:, 1:], states[:, 1:] + (tau * rng.standard_normal((rows, units))).T


def usual_panel(units: int, rows: int, own: str, seed: int = 0) -> Array:
    rng = np.random.default_rng(seed)
    keys: dict[str, Any] = dict(TRUTH)
    if own == "K":
        keys["K"] = np.exp(_LOG_K_SD * rng.standard_normal(units))
    return simulated(units, rows, rng, **keys)[1]


def write_panel(path: Path, panel: Any, column: str = "log_count") -> Path:
    """Its units, which may differ in length, are u0, u1 and so on."""
    lines = [f"u{unit},{value}" for unit, series in enumerate(panel) for value in series]
    path.write_text("\n".join([f"unit,{column}", *lines, ""]))
    return path


def log_likelihoods(panel: Array, r: Any, sigma: Any, K: Any, tau: Any) -> Array:
    """Of each unit, by the scalar Kalman filter. The keys broadcast, with the units last."""
    kept = np.exp(-r)
    mean = variance = total = np.zeros(len(panel))
    for y in panel.T:
        mean = (1 - kept) * np.log(K) + kept * mean
        variance = kept**2 * variance + sigma**2
        spread = variance + tau**2
        total = total - ((y - mean) ** 2 / spread + np.log(2 * np.pi * spread)) / 2
        mean = mean + variance / spread * (y - mean)
        variance = variance * tau**2 / spread
    return total


def log_likelihoods_at(panel: Array, own: str, values: Array) -> Array:
    """`values` are r, sigma and then each unit's own key, as in parameters.csv."""
    keys: dict[str, Any] = TRUTH | {"r": values[0], "sigma": values[1], own: values[2:]}
    return log_likelihoods(panel, **keys)


def top(panel: Array, own: str) -> tuple[float, Array]:
    """The maximum and the values there, by L-BFGS in all the keys' logs, from the truth."""

    def depth_and_slope(logs: Array) -> tuple[float, Array]:
        moves = _STEP * np.array([np.arange(len(logs)).clip(max=2) == k for k in range(3)])
        r, sigma, by_unit = (
            log_likelihoods_at(panel, own, np.exp(logs + move))
            - log_likelihoods_at(panel, own, np.exp(logs - move))
            for move in moves
        )
        slope = np.concatenate([[r.sum(), sigma.sum()], by_unit]) / (2 * _STEP)
        return -log_likelihoods_at(panel, own, np.exp(logs)).sum(), -slope

    start = np.log([TRUTH["r"], TRUTH["sigma"], *[TRUTH[own]] * len(panel)])
    end = minimize(depth_and_slope, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-14})
    return -end.fun, np.exp(end.x)
