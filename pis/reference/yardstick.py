"""The best available exact answer or bound for a model, chosen by what the model offers."""

import numpy as np

from pis.contract import protocols as has
from pis.contract.asking import offers
from pis.contract.model import Model
from pis.core.findings import About, Finding, Findings, Gravity
from pis.core.types import Dataset, Rng, Yardstick


def _switching(model: has.SwitchingLinear, data: Dataset) -> Yardstick:
    from pis.reference.switching import MOST_PATHS, enumerate_modes, known_modes

    found = Yardstick()
    if len(data.values) * np.log(len(model.modes)) <= np.log(MOST_PATHS):
        found = Yardstick("exact enumeration", enumerate_modes(model, data.values))
    if data.truth is not None and np.isin(data.truth[:, -1], range(1, len(model.modes) + 1)).all():
        found.others["known_modes"] = known_modes(model, data.values, data.truth[:, -1])
    return found


def bounds(model: Model, rng: Rng) -> Yardstick:
    """Those that hold on average over simulated data, and so are found once a run."""
    if not offers(model, has.GaussianStart):
        return Yardstick()
    from pis.reference.posterior_bound import posterior_bound

    if (least := posterior_bound(model, rng)) is None:
        return Yardstick()
    return Yardstick(metrics={"pcrlb_mse": least.mean()}, curves={"pcrlb_mse_by_step": least.mean(axis=1)})


def yardstick(model: Model, data: Dataset, rng: Rng, smooth: bool = False) -> Yardstick:
    """The imports are late because each brings kernels that other models do not use."""
    if own := model.yardstick(data, rng):
        return own
    if offers(model, has.LinearGaussian):
        from pis.reference.kalman import kalman_filter

        kalman = kalman_filter(model, data.values, smooth)
        return Yardstick(
            "Kalman filter" + " (approximate)" * bool(kalman.warnings), kalman, warnings=kalman.warnings
        )
    if offers(model, has.SwitchingLinear):
        return _switching(model, data)
    starts = offers(model, has.InitialDensity) or offers(model, has.GaussianStart)
    if starts and len(model.variables) == 1 and offers(model, has.TransitionDensity):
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
    return Yardstick()
