"""What a filter of Lorenz-96 is compared with, since nothing exact exists."""

from typing import Any

import numpy as np

from pis.contract.protocols import StateSpace
from pis.core.resampling import USUAL
from pis.core.types import Dataset, Estimate, Rng
from pis.samplers.base import Context
from pis.samplers.ensemble.enkf import EnsembleKalman

SETTLING_STEPS = 200  # that scores leave out, since a filter starts knowing nothing

# The setting of Sakov and Oke (2008), and the errors that DAPPER 1.7.1 lists for it in mods/Lorenz96/sakov2008.py.
_BENCHMARK = {"size": 40, "forcing": 8, "process_sd": 0, "noise_sd": 1, "p_working": 1}
_PUBLISHED = {
    "published_enkf_rmse": 0.18,  # the global transform filter, 24 members
    "published_letkf_rmse": 0.22,  # the localised one, 7 members
    "published_particle_rmse": 0.26,  # a regularised particle filter, 3000 particles
}


def published_scores(keys: dict[str, Any], data: Dataset) -> dict[str, float]:
    """Only where they apply."""
    is_benchmark = all(keys[key] == value for key, value in _BENCHMARK.items())
    is_scored = data.truth is not None and len(data.values) > SETTLING_STEPS
    return dict(_PUBLISHED) if is_benchmark and is_scored and not np.isnan(data.values).any() else {}


def known_failures(never_failing: StateSpace, data: Dataset, rng: Rng) -> Estimate:
    """The usual ensemble Kalman filter, told which readings failed."""
    working = Dataset(np.where(data.extra["failed"], np.nan, data.values), data.columns)
    context = Context(EnsembleKalman.usual_members, USUAL, np.empty(0), rng, rng)
    return EnsembleKalman(radius="auto", inflation="auto").run(never_failing, working, context)
