"""The best available exact answer or bound for a model, chosen by what the model offers.

The imports are late because each brings kernels that other models do not use.
"""

import numpy as np

from pis.contract import protocols as has
from pis.contract.asking import offers
from pis.contract.model import Model
from pis.core.findings import About, Finding, Findings, Gravity
from pis.core.types import Dataset, Rng, Yardstick


def _switching(model: has.SwitchingLinear, data: Dataset) -> Yardstick:
    from pis.reference.switching import MOST_PATHS, enumerate_modes, known_modes

    answers = Yardstick()
    if len(data.values) * np.log(len(model.modes)) <= np.log(MOST_PATHS):
        answers = Yardstick("exact enumeration", enumerate_modes(model, data.values))
    if data.truth is not None and np.isin(data.truth[:, -1], range(1, len(model.modes) + 1)).all():
        answers.others["known_modes"] = known_modes(model, data.values, data.truth[:, -1])
    return answers


def bounds(model: Model, rng: Rng) -> Yardstick:
    """Those that hold on average over simulated data, and so are found once a run."""
    if not offers(model, has.GaussianStart):
        return Yardstick()
    from pis.reference.posterior_bound import posterior_bound

    if (least := posterior_bound(model, rng)) is None:
        return Yardstick()
    return Yardstick(metrics={"pcrlb_mse": least.mean()}, curves={"pcrlb_mse_by_step": least.mean(axis=1)})


def _kalman(model: has.LinearGaussian, data: Dataset, smooth: bool) -> Yardstick:
    from pis.reference.kalman import kalman_filter

    exact = kalman_filter(model, data.values, smooth)
    name = "Kalman filter (approximate)" if exact.warnings else "Kalman filter"
    return Yardstick(name, exact, warnings=exact.warnings)


def _grid(model: has.TransitionDensity, data: Dataset, rng: Rng, smooth: bool) -> Yardstick:
    from pis.reference.grid import grid_filter

    if exact := grid_filter(model, data.values, rng, smooth):
        return Yardstick("grid filter", exact)
    unsettled = Finding(
        "no_reference",
        About.CHECKS,
        Gravity.CAUTION,
        message="The grid filter did not converge within its limits of size, so there is no exact answer "
        "to compare with.",
    )
    return Yardstick(warnings=Findings([unsettled]))


def yardstick(model: Model, data: Dataset, rng: Rng, smooth: bool = False) -> Yardstick:
    if from_model := model.yardstick(data, rng):
        return from_model
    if offers(model, has.LinearGaussian):
        return _kalman(model, data, smooth)
    if offers(model, has.SwitchingLinear):
        return _switching(model, data)
    has_known_start = offers(model, has.InitialDensity) or offers(model, has.GaussianStart)
    if has_known_start and len(model.variables) == 1 and offers(model, has.TransitionDensity):
        return _grid(model, data, rng, smooth)
    return Yardstick()
