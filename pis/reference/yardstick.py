"""The best available exact answer or bound for a model, chosen by what the model offers."""

from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np

from pis.core.types import Array, Dataset, Estimate, Rng
from pis.models import protocols as has
from pis.models.protocols import offers

LINEAR_GAUSSIAN = (has.GaussianStart, has.LinearDynamics, has.LinearObservation)
_MOST_KALMAN_SENSORS = 60


@dataclass
class Yardstick:
    label: str = ""
    exact: Estimate | None = None
    others: dict[str, Estimate] = field(default_factory=dict)  # scored like the estimate, under this prefix
    metrics: dict[str, float] = field(default_factory=dict)
    curves: dict[str, Array] = field(default_factory=dict)
    warnings: dict[str, str] = field(default_factory=dict)


def _has_grid(model: Any) -> bool:
    starts = offers(model, has.InitialDensity) or offers(model, has.GaussianStart)
    return starts and len(model.variables) == 1 and offers(model, has.TransitionDensity)


def _switching(model: Any, data: Dataset) -> Yardstick:
    from pis.reference.switching import MOST_PATHS, enumerate_modes, known_modes

    found = Yardstick()
    if len(data.values) * np.log(len(model.modes)) <= np.log(MOST_PATHS):
        found = Yardstick("exact enumeration", enumerate_modes(model, data.values))
    if data.truth is not None and np.isin(data.truth[:, -1], range(1, len(model.modes) + 1)).all():
        found.others["known_modes"] = known_modes(model, data.values, data.truth[:, -1])
    return found


def _frequencies(model: Any, data: Dataset) -> Yardstick:
    from pis.reference.frequencies import cramer_rao, grid_posterior

    problem = model.frequency_problem()
    exact = grid_posterior(problem, has.periods_of(model)[: problem.count])
    found = Yardstick("grid posterior" if exact else "", exact)
    if data.truth is not None:
        least = cramer_rao(
            problem.signal, data.truth[0], data.extra["noise"], problem.prior.amplitudes is not None
        )
        found.metrics = model.named_errors(least, "crlb")
    return found


def _static_field(model: Any, data: Dataset, rng: Rng) -> Yardstick:
    from pis.reference.sensor_gibbs import gibbs_sampler
    from pis.reference.sensor_mixture import MOST_SENSORS, exact_mixture

    if data.values.shape[1] <= MOST_SENSORS:
        return Yardstick("exact mixture", exact_mixture(model, data.values))
    approximate = gibbs_sampler(model, data.values, rng)
    return Yardstick("Gibbs sampler (approximate)", approximate, warnings=approximate.warnings)


def _evolving_field(model: Any, data: Dataset) -> Yardstick:
    """A Kalman filter that is told which readings failed: no filter's mean square error is lower."""
    from pis.reference.kalman import kalman_filter

    size = len(model.variables)
    if "failed" not in data.extra or size > _MOST_KALMAN_SENSORS:
        return Yardstick()
    unit = np.eye(size)
    linear = SimpleNamespace(
        initial_mean=np.zeros(size),
        initial_cov=model.initial_cov,
        transition_matrix=model.persistence * unit,
        transition_cov=model.transition_cov,
        observation_matrix=model.gain * unit,
        observation_cov=model.noise_sd**2 * unit,
    )
    told = kalman_filter(
        linear, np.where(data.extra["failed"], np.nan, data.values - model.gain * model.prior_mean)
    )
    told.mean += model.prior_mean
    return Yardstick(others={"known_failures": told})


def _robot(model: Any, data: Dataset) -> Yardstick:
    from pis.reference.pose_grid import pose_grid_filter

    exact = pose_grid_filter(model, data.values) if offers(model, has.PlanarPose) else None
    blind = model.dead_reckoning()
    return Yardstick("grid HMM filter" if exact else "", exact, {"dead_reckoning": blind} if blind else {})


def _linkage(model: Any) -> Yardstick:
    from pis.reference.inheritance import exact_linkage

    exact = exact_linkage(model.related_people(), model.lod_positions)
    return Yardstick("exact enumeration" if exact else "", exact)


def bounds(model: Any, rng: Rng) -> Yardstick:
    """Those that hold on average over simulated data, and so are found once a run."""
    if not offers(model, has.StateSpace):
        return Yardstick()
    from pis.reference.posterior_bound import posterior_bound

    if (least := posterior_bound(model, rng)) is None:
        return Yardstick()
    return Yardstick(metrics={"pcrlb_mse": least.mean()}, curves={"pcrlb_mse_by_step": least.mean(axis=1)})


def yardstick(model: Any, data: Dataset, rng: Rng, smooth: bool = False) -> Yardstick:
    """The imports are late because each brings kernels that other models do not use."""
    if own := getattr(model, "yardstick", None):
        label, exact = own(data, rng)
        return Yardstick(label, exact)
    if offers(model, *LINEAR_GAUSSIAN):
        from pis.reference.kalman import kalman_filter

        return Yardstick("Kalman filter", kalman_filter(model, data.values, smooth))
    if offers(model, has.SwitchingLinear):
        return _switching(model, data)
    if offers(model, has.FrequencyEstimation):
        return _frequencies(model, data)
    if hasattr(model, "dead_reckoning"):
        return _robot(model, data)
    if hasattr(model, "related_people"):
        return _linkage(model)
    if hasattr(model, "incomplete_rows"):
        from pis.reference.data_augmentation import data_augmentation

        return Yardstick("Gibbs sampler (approximate)", data_augmentation(model.incomplete_rows(), rng))
    if _has_grid(model):
        from pis.reference.grid import grid_filter

        if exact := grid_filter(model, data.values, rng, smooth):
            return Yardstick("grid filter", exact)
        message = "The grid filter did not converge within its limits of size, so there is no exact answer to compare with."
        return Yardstick(warnings={"no_reference": message})
    if offers(model, has.FailingSensors):
        return _static_field(model, data, rng) if offers(model, has.Static) else _evolving_field(model, data)
    return Yardstick()
