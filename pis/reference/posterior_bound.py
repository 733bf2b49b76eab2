"""The posterior Cramér-Rao bound on a filter's mean square error, with expectations over simulated paths."""

import numpy as np

from pis.contract import protocols as has
from pis.contract.asking import observed_periods, offers, periods_of
from pis.contract.steps import at
from pis.core.differences import jacobian
from pis.core.linalg import has_full_rank, root
from pis.core.types import Array, Rng

_PATHS = 2000
_MOST_STEPS, _MOST_VARIABLES = 5000, 12
_MOST_COORDINATES = 300  # of the whole path's noise, where the recursion does not apply


def _information(model: has.StateSpace, x: Array, t: int) -> Array:
    """Each state's Fisher information from one observation, (n, d, d)."""
    if offers(model, has.ObservationInformation):
        return model.observation_information(x, t)
    assert offers(model, has.GaussianObservation)
    slopes = jacobian(model.observation_mean, x, t, periods=observed_periods(model))
    return slopes.transpose(0, 2, 1) @ np.linalg.inv(at(model.observation_cov, t)) @ slopes


def _absorb(cov: Array, information: Array) -> Array:
    """(cov^-1 + information)^-1, for a cov that may be singular."""
    return np.linalg.solve(np.eye(len(cov)) + cov @ information, cov)


def _recursion(model: has.AdditiveNoise, cov: Array, steps: int, rng: Rng) -> Array:
    """Tichavský, Muravchik and Nehorai's recursion, in covariance form.

    With F the dynamics' Jacobian, their D11 is E[F]' Q^-1 E[F] plus the spread of F. That spread is zero for
    linear dynamics, which therefore need no inverse of Q.
    """
    x = model.sample_initial(_PATHS, rng)
    precision, bounds = np.linalg.pinv(model.transition_cov, hermitian=True), []
    for t in range(1, steps + 1):
        slopes = jacobian(model.transition_mean, x, t, periods=periods_of(model))
        slope = slopes.mean(axis=0)
        spread = np.einsum("nia,nib->ab", slopes - slope, at(precision, t) @ (slopes - slope)) / len(x)
        x = model.sample_transition(x, t, rng)
        predicted = slope @ _absorb(cov, spread) @ slope.T + at(model.transition_cov, t)
        cov = _absorb(predicted, _information(model, x, t).mean(axis=0))
        bounds.append(np.diag(cov))
        if t > 1 and model.constant_information and np.allclose(bounds[-2], bounds[-1], 1e-10, 0):
            break
    return np.pad(bounds, ((0, steps - len(bounds)), (0, 0)), mode="edge")


def _whole_path(model: has.NoiseDriven, cov: Array, steps: int, rng: Rng) -> Array:
    """Van Trees's bound with the initial state and all the noise as the parameter: no density is needed."""
    x, start = model.sample_initial(_PATHS // 4, rng), root(cov)
    size = x.shape[1]
    sensitivity, fisher, bounds = np.tile(start, (len(x), 1, 1)), np.eye(start.shape[1]), []
    for t in range(1, steps + 1):
        both = np.hstack([x, rng.standard_normal((len(x), model.noise_size))])

        def move(point: Array, t: int = t) -> Array:
            return model.propagate(point[:, :size], point[:, size:], t)

        slopes, x = jacobian(move, both, periods=periods_of(model)), move(both)
        sensitivity = np.concatenate([slopes[..., :size] @ sensitivity, slopes[..., size:]], axis=2)
        grown = np.eye(sensitivity.shape[2])
        grown[: len(fisher), : len(fisher)] = fisher
        fisher = grown + np.tensordot(
            sensitivity, _information(model, x, t) @ sensitivity, ((0, 1), (0, 1))
        ) / len(x)
        mean = sensitivity.mean(axis=0)
        bounds.append(np.diag(mean @ np.linalg.solve(fisher, mean.T)))
    return np.array(bounds)


def posterior_bound(model: has.GaussianStart, rng: Rng) -> Array | None:
    """The least mean square error of each variable at each step; None if the model has none, or is too large."""
    informative = offers(model, has.GaussianObservation) or offers(model, has.ObservationInformation)
    steps, cov = model.simulated_rows, model.initial_cov
    if not (informative and offers(model, has.NoiseDriven)) or len(cov) > _MOST_VARIABLES:
        return None
    if offers(model, has.AdditiveNoise) and (
        has_full_rank(model.transition_root) or offers(model, has.LinearDynamics)
    ):
        return _recursion(model, cov, steps, rng) if steps <= _MOST_STEPS else None
    return _whole_path(model, cov, steps, rng) if steps * model.noise_size <= _MOST_COORDINATES else None
