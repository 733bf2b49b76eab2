"""Parameters' summaries and draws, as every learner stores them."""

import json
import math
from typing import Any

import numpy as np

from pis.core.types import Array, Estimate, Table

BAND = np.array([0.05, 0.95])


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
