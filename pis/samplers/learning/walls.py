"""Whether an answer lies against parameters at which a user's constructor fails without meaning to.

A learner counts those as impossible, so the answer is then cut short, however little of the prior they hold.
"""

from typing import Any

import numpy as np

from pis.contract.faults import CodeError, DomainError
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Array
from pis.samplers.learning.family import Family

_SDS = 3.0  # a law that piles up against a wall has its mean well within this many of it


def _failure(family: Family[Any], values: list[float]) -> str | None:
    try:
        built = family.built(values)
    except CodeError as error:  # it names the parameters already
        return str(error)
    return f"{built}\nThe parameters were {family.named(values)}." if isinstance(built, DomainError) else None


def wall_warning(family: Family[Any], centre: Array, sds: Array) -> Finding | None:
    """Both are in free coordinates."""
    if not family.model.is_own:
        return None
    steps = _SDS * np.diag(sds)
    points = centre[:, None] + np.hstack([steps, -steps])
    for values in family.values(points).T.tolist():
        if failure := _failure(family, values):
            return Finding(
                "unbuilt",
                About.CODE,
                Gravity.GRAVE,
                message="Building the model fails close to the answer, which may be cut short there. "
                f"{failure}",
                way_out="Correct that, narrow the priors, or refuse such values with a `raise` of your own.",
                once=True,
            )
    return None


def wall_warning_of_draws(family: Family[Any], u: Array, weights: Array) -> Finding | None:
    """u is (coordinates, n)."""
    centre = np.average(u, axis=1, weights=weights)
    variances = np.average((u - centre[:, None]) ** 2, axis=1, weights=weights)
    return wall_warning(family, centre, np.sqrt(variances))
