"""Parameters' summaries and draws, as every learner stores them."""

import json
import math
from typing import Any

import numpy as np

from pis.core.summaries import describe
from pis.core.types import Array, Estimate, Table

BAND = np.array([0.05, 0.95])
_BULK = np.array([0.001, 0.999])
_MOST_WIDENING = 1.5  # of the bulk's sd by the draws outside it; a Gaussian's is 1.01


def _moments(row: Array, weights: Array) -> tuple[float, float]:
    mean, variance, _ = describe(row[:, None], weights, np.empty(0))
    return mean[0], math.sqrt(variance[0])


def steady_moments(names: list[str], values: Array, weights: Array) -> tuple[Array, Array, list[str]]:
    """Each row's mean and sd, and notes. Where the far tails would rule them, as when none exist, those of the rest."""
    mean = np.empty(len(names))
    sd = np.empty(len(names))
    heavy = []
    for k, row in enumerate(values):
        mean[k], sd[k] = _moments(row, weights)
        low, high = np.quantile(row, _BULK, weights=weights, method="inverted_cdf")
        inside = (low <= row) & (row <= high)
        bulk_mean, bulk_sd = _moments(row[inside], weights[inside])
        if high > low and not sd[k] <= _MOST_WIDENING * bulk_sd:  # an sd that overflowed counts too
            mean[k] = bulk_mean
            sd[k] = bulk_sd
            heavy.append(names[k])
    if not heavy:
        return mean, sd, []
    note = (
        f"The posterior of {', '.join(heavy)} has so heavy a tail that a few draws would rule its mean and sd. "
        "Those given are of the central 99.8%; the quantiles are of all. A narrower prior avoids this."
    )
    return mean, sd, [note]


def parameter_table(
    names: list[str], mean: Array, sd: Array, band: Array, ess: Any = math.nan, r_hat: Any = math.nan
) -> Table:
    return {
        "parameter": names,
        "mean": mean,
        "sd": sd,
        "q05": band[:, 0],
        "q95": band[:, 1],
        "ess": ess,
        "r_hat": r_hat,
    }


def add_parameters(estimate: Estimate, table: Table) -> None:
    means = {f"mean_{name}": mean for name, mean in zip(table["parameter"], table["mean"], strict=True)}
    estimate.metrics = means | estimate.metrics
    estimate.tables["parameters"] = table


def arviz_file(names: list[str], draws: Array) -> Table:
    """draws is (parameters, chains, iterations), of equal weight."""
    content = json.dumps({"posterior": dict(zip(names, draws.tolist(), strict=True))})
    return {"write": lambda path: path.write_text(content, "utf-8")}
