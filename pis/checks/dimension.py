"""Tells a particle filter that collapsed for the size of its problem from one that only needs more particles.

The particles that are needed grow exponentially with the number of independent readings in a row (Snyder, Bengtsson,
Bickel and Anderson 2008).
"""

from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import GaussianObservation, LinearGaussian, Located, Sensed, StateSpace
from pis.core.findings import About, Finding, Gravity
from pis.core.types import Dataset, Estimate
from pis.samplers.diagnostics import NOISELESS

DIMENSION = "dimension"

_LARGE = 10  # variables, and readings in a row
_LOW_ESS_SHARE = 0.1  # of the particles
_OFTEN = 0.25  # of the steps; an outlier or a vague start spoils only a few


def has_collapsed(estimate: Estimate) -> bool:
    return "collapse" in estimate.warnings or NOISELESS in estimate.warnings


def dimension_warning(model: Model, data: Dataset, estimate: Estimate, particles: int) -> Finding | None:
    size = len(model.variables)
    columns = data.values.shape[1]
    ess = estimate.curves.get("ess_by_step")
    if min(size, columns) < _LARGE or ess is None or not has_collapsed(estimate):
        return None
    # Without noise, the copies of one particle all have the same weight, so a collapse is over at once.
    is_lasting = NOISELESS in estimate.warnings or (ess < _LOW_ESS_SHARE * particles).mean() > _OFTEN
    if not is_lasting or not offers(model, StateSpace) or not (way_out := _way_out(model)):
        return None
    return Finding(
        DIMENSION,
        About.SAMPLING,
        Gravity.GRAVE,
        message=f"With {size} variables and {columns} readings a row, a particle filter may need more particles "
        "than any machine can hold.",
        way_out=way_out,
    )


def _way_out(model: StateSpace) -> str:
    is_gaussian = offers(model, Sensed) or offers(model, GaussianObservation)
    if is_gaussian and offers(model, LinearGaussian):
        return "Use sampler=kalman, which is exact here."
    if offers(model, Located):
        names = "sampler=enkf or sampler=local" if is_gaussian else "sampler=local"
        return f"Use {names}, for large states."
    if is_gaussian:
        return "Use sampler=enkf, for large states."
    if model.is_own:
        return "Give the model positions and its readings' law, for sampler=enkf or sampler=local (docs/own-models.md)."
    return ""
